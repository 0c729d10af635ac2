"""A solved problem, with what is worked out from it on demand."""

from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

from ..engine.arrays import pack_one
from ..engine.budget import Budget
from ..errors import InfeasibleError, LimitError, ProblemError
from ..model.actions import Action
from ..model.problem import ControlProblem
from ..solver.bits.reduction import reduced_system
from ..solver.graph.solution import Solution
from .baselines import Baselines, compare
from .law import FeedbackLaw, synthesise
from .steps import Trajectory


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """With several initial states, the single figures and the run are those of the worst one."""

    problem: ControlProblem
    solution: Solution
    laws: dict[str, FeedbackLaw] = field(default_factory=dict, init=False)
    """Those made so far, by cover."""

    @property
    def average_cost(self) -> Fraction:
        return self.solution.run.average_cost

    @property
    def lower_bound(self) -> Fraction:
        return self.solution.lower_bound

    @property
    def gap(self) -> Fraction:
        return self.average_cost - self.lower_bound

    @property
    def optimal(self) -> bool:
        return self.gap == 0

    @property
    def transient_cost(self) -> Fraction:
        return self.solution.run.transient_cost

    @property
    def transient_optimal(self) -> bool:
        return self.solution.complete

    @cached_property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.problem.network, self.solution.run)

    @property
    def baselines(self) -> Baselines:
        if isinstance(self._baselines, str):
            raise LimitError(self._baselines)
        return self._baselines

    def action_at(self, state: Any) -> Action:
        feedback = self.solution.feedback
        choice = feedback.choices[feedback.actions.item(self._row_of(state))]
        return choice.spelled_out(self.problem.network.inputs)

    def average_cost_from(self, state: Any) -> Fraction:
        feedback = self.solution.feedback
        return feedback.gains[feedback.ranks.item(self._row_of(state))]

    def law(self, cover: str = "runs") -> FeedbackLaw:
        if cover not in self.laws:
            self.laws[cover] = synthesise(self.problem, self.solution, cover)
        return self.laws[cover]

    @cached_property
    def _baselines(self) -> Baselines | str:
        """Or why they are out of reach, so that each report does not try again."""
        feasible, budget = sum(self.solution.average_costs.values()), Budget()
        try:
            return compare(self.problem, reduced_system(self.problem), feasible, budget)
        except LimitError as error:
            return str(error)

    def _row_of(self, state: Any) -> int:
        network, feedback = self.problem.network, self.solution.feedback
        levels = network.states.state(state)
        packed = pack_one(levels[node] >= level for node, level in network.bits)
        row = int(feedback.find(network.bits, packed)[0])
        if row < 0 and (constraint := self.problem.forbidding(levels)):
            raise InfeasibleError(f'this state is forbidden by the constraint "{constraint}"')
        if row < 0:
            why = "it cannot be reached" if self.solution.complete else "it is off its run"
            raise ProblemError(f"the controller does not cover this state: {why}. Solve from it.")
        if feedback.actions[row] < 0:
            raise InfeasibleError("no infinite run from this state meets the constraints")
        return row
