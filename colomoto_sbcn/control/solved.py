"""What every solved problem offers: its actions, its law and its baselines."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from typing import Any, Generic, TypeVar

from ..engine.arrays import pack_one, unpack
from ..engine.budget import Budget
from ..errors import InfeasibleError, LimitError, ProblemError, shorten
from ..model.actions import Action, Choice
from ..model.problem import ControlProblem
from ..solver.bits.reduction import reduced_system
from ..solver.chance.solution import ChanceSolution
from ..solver.feedback import DONE, INFEASIBLE, Feedback
from ..solver.graph.solution import Solution
from ..solver.objectives.solution import ObjectiveSolution
from .activity import Activity
from .baselines import Baselines, compare
from .law import FeedbackLaw, synthesise
from .timing import Timing, under_asynchronous_updating
from .untreated import untreated_activity

S = TypeVar("S", Solution, ChanceSolution, ObjectiveSolution)


@dataclass(frozen=True, eq=False, repr=False)
class Solved(ABC, Generic[S]):
    problem: ControlProblem
    solution: S
    laws: dict[str, FeedbackLaw] = field(default_factory=dict, init=False)
    """Those made so far, by cover."""

    @property
    @abstractmethod
    def cost(self) -> Any:
        """Under the problem's objective."""

    @property
    def average_cost(self) -> Any:
        return None if self.problem.objective.is_total else self.cost

    @property
    def total_cost(self) -> Any:
        return self.cost if self.problem.objective.is_total else None

    @property
    def lower_bound(self) -> Any:
        return self.solution.lower_bound

    @property
    @abstractmethod
    def upper_bound(self) -> Any: ...

    @property
    def gap(self) -> Any:
        return self.upper_bound - self.lower_bound

    @property
    def feedback(self) -> Feedback | None:
        """None if the controller's states were not listed."""
        if not isinstance(self.solution, ChanceSolution):
            return self.solution.feedback
        return self.solution.listed.feedback if self.solution.listed else None

    def cost_from(self, state: Any) -> Any:
        feedback, row = self._row_of(state, 0)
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
        if isinstance(self.solution, ObjectiveSolution):
            return self.solution.figures.start
        network = self.problem.network
        return network.levels_of(
            unpack(self.solution.run.states[:1], len(network.bits))[0].tolist()
        )

    @property
    def shown_problem(self) -> ControlProblem:
        return self.problem if self.start is None else self.problem.starting_at(self.start)

    def problem_from(self, state: Any, step: Any) -> ControlProblem:
        """What is left of the problem."""
        self._check_step(step)
        problem = self.problem.starting_at(self._allowed_levels(state))
        horizon = problem.objective.horizon
        objective = replace(problem.objective, horizon=horizon and horizon - int(step))
        return replace(problem, objective=objective, lost_constants={})

    def _check_step(self, step: Any) -> None:
        steps = self.problem.objective.horizon or math.inf
        if not isinstance(step, Integral) or isinstance(step, bool) or not 0 <= int(step) < steps:
            limit = f"from 0 to {steps - 1:,}" if steps < math.inf else "0 or more"
            raise ProblemError(f"step must be a whole number, {limit}, not {shorten(repr(step))}")

    def action_at(self, state: Any, step: Any = 0) -> Action:
        """At a target there is nothing left to do, so all inputs are 0."""
        self._check_step(step)
        if law := self.solution.law:
            choice = law.treatment.choice_at(self.problem.network, self._allowed_levels(state))
        else:
            feedback, row = self._row_of(state, int(step))
            action = feedback.actions_at(int(step)).item(row)
            nothing = Choice((), self.problem.network.modes[0])
            choice = nothing if action == DONE else feedback.choices[action]
        return self.problem.action_of(choice)

    def law(self, cover: str = "runs") -> FeedbackLaw:
        if cover not in self.laws:
            self.laws[cover] = synthesise(self.problem, self.solution, cover)
        return self.laws[cover]

    @cached_property
    def _baselines(self) -> Baselines | str:
        """Or why they are out of reach, so that each report does not try again."""
        feasible, budget = sum(self.solution.start_costs.values()), Budget()
        try:
            return compare(self.problem, reduced_system(self.problem), feasible, budget).baselines
        except LimitError as error:
            return str(error)

    def _allowed_levels(self, state: Any) -> dict[str, int]:
        levels = self.problem.network.states.state(state)
        if constraint := self.problem.forbidding(levels):
            raise InfeasibleError(f'this state is forbidden by the constraint "{constraint}"')
        return levels

    def _row_of(self, state: Any, step: int) -> tuple[Feedback, int]:
        network, feedback = self.problem.network, self.feedback
        levels = network.states.state(state)
        if feedback is None:
            raise ProblemError(
                "the states of this controller were not listed. Use "
                "evaluate(problem.replace(initial=state), controller)."
            )
        packed = pack_one(levels[node] >= level for node, level in network.bits)
        row = int(feedback.find(network.bits, packed)[0])
        is_partial = not isinstance(self.solution, ChanceSolution) and not self.solution.complete
        is_stuck = row >= 0 and feedback.actions_at(step)[row] == INFEASIBLE
        if not 0 <= row < feedback.rows_at(step) or (is_stuck and is_partial):
            self._allowed_levels(levels)
            why = "it is off its run" if is_partial or self.solution.law else "it cannot be reached"
            timed = bool(self.problem.objective.horizon)
            raise ProblemError(
                f"the controller does not cover this state: {why}{f' at step {step}' * timed}. Use "
                f"controller.continue_from(state{', step' * timed})."
            )
        if is_stuck and self.problem.objective_key:
            raise InfeasibleError("no controller is sure to do what is asked from this state")
        if is_stuck:
            raise InfeasibleError("no infinite run from this state meets the constraints")
        return feedback, row
