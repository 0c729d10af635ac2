"""What every solved problem offers: its actions, its law and its baselines."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, TypeVar

from ..engine.arrays import pack_one, unpack
from ..engine.budget import Budget
from ..errors import InfeasibleError, LimitError, ProblemError
from ..model.actions import Action
from ..model.problem import ControlProblem
from ..solver.bits.reduction import reduced_system
from ..solver.chance.solution import ChanceSolution
from ..solver.feedback import Feedback
from ..solver.graph.solution import Solution
from .activity import Activity
from .baselines import Baselines, compare
from .law import FeedbackLaw, synthesise
from .timing import Timing, under_asynchronous_updating
from .untreated import untreated_activity

S = TypeVar("S", Solution, ChanceSolution)


@dataclass(frozen=True, eq=False, repr=False)
class Solved(Generic[S]):
    problem: ControlProblem
    solution: S
    laws: dict[str, FeedbackLaw] = field(default_factory=dict, init=False)
    """Those made so far, by cover."""

    @property
    def lower_bound(self) -> Any:
        return self.solution.lower_bound

    @property
    def feedback(self) -> Feedback | None:
        """None if the controller's states were not listed."""
        if isinstance(self.solution, Solution):
            return self.solution.feedback
        return self.solution.listed.feedback if self.solution.listed else None

    def average_cost_from(self, state: Any) -> Any:
        feedback, row = self._row_of(state)
        gain = feedback.gains[feedback.ranks.item(row)]
        return gain if isinstance(gain, Fraction) else float(gain)

    @property
    def baselines(self) -> Baselines:
        if isinstance(self._baselines, str):
            raise LimitError(self._baselines)
        return self._baselines

    @cached_property
    def untreated(self) -> Activity | None:
        """Of the cost's nodes, from the same start."""
        return untreated_activity(self.shown_problem) if self.problem.cost_nodes() else None

    @cached_property
    def timing(self) -> Timing | None:
        """Of a synchronous controller."""
        return under_asynchronous_updating(self.shown_problem, self.law().treatment)

    @property
    def start(self) -> Mapping[str, int] | None:
        """The one that the single figures are of, or None for a distribution."""
        if isinstance(self.solution, ChanceSolution):
            return self.solution.start
        network = self.problem.network
        return network.levels_of(
            unpack(self.solution.run.states[:1], len(network.bits))[0].tolist()
        )

    @property
    def shown_problem(self) -> ControlProblem:
        return self.problem if self.start is None else self.problem.starting_at(self.start)

    def action_at(self, state: Any) -> Action:
        if law := self.solution.law:
            choice = law.treatment.choice_at(self.problem.network, self._allowed_levels(state))
        else:
            feedback, row = self._row_of(state)
            choice = feedback.choices[feedback.actions.item(row)]
        return self.problem.action_of(choice)

    def law(self, cover: str = "runs") -> FeedbackLaw:
        if cover not in self.laws:
            self.laws[cover] = synthesise(self.problem, self.solution, cover)
        return self.laws[cover]

    @cached_property
    def _baselines(self) -> Baselines | str:
        """Or why they are out of reach, so that each report does not try again."""
        feasible, budget = sum(self.solution.average_costs.values()), Budget()
        try:
            return compare(self.problem, reduced_system(self.problem), feasible, budget).baselines
        except LimitError as error:
            return str(error)

    def _allowed_levels(self, state: Any) -> dict[str, int]:
        levels = self.problem.network.states.state(state)
        if constraint := self.problem.forbidding(levels):
            raise InfeasibleError(f'this state is forbidden by the constraint "{constraint}"')
        return levels

    def _row_of(self, state: Any) -> tuple[Feedback, int]:
        network, feedback = self.problem.network, self.feedback
        levels = network.states.state(state)
        if feedback is None:
            raise ProblemError(
                "the states of this controller were not listed. Use "
                "evaluate(problem.replace(initial=state), controller)."
            )
        packed = pack_one(levels[node] >= level for node, level in network.bits)
        row = int(feedback.find(network.bits, packed)[0])
        if row < 0:
            self._allowed_levels(levels)
            is_partial = isinstance(self.solution, Solution) and not self.solution.complete
            why = "it is off its run" if is_partial or self.solution.law else "it cannot be reached"
            raise ProblemError(f"the controller does not cover this state: {why}. Solve from it.")
        if feedback.actions[row] < 0:
            raise InfeasibleError("no infinite run from this state meets the constraints")
        return feedback, row
