"""A solved problem, with what is worked out from it on demand."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, NoReturn, TypeVar

from ..engine.arrays import pack_one, unpack
from ..engine.budget import Budget
from ..errors import InfeasibleError, LimitError, ProblemError
from ..model.actions import Action
from ..model.problem import ControlProblem
from ..solver.bits.reduction import reduced_system
from ..solver.chance.solution import OPTIMALITY_GAP, ChanceSolution, Fate
from ..solver.graph.solution import Solution
from .activity import Activity
from .baselines import Baselines, compare
from .law import FeedbackLaw, synthesise
from .steps import Trajectory
from .timing import Timing, under_asynchronous_updating

S = TypeVar("S", Solution, ChanceSolution)


@dataclass(frozen=True, eq=False, repr=False)
class _Solved(Generic[S]):
    problem: ControlProblem
    solution: S
    laws: dict[str, FeedbackLaw] = field(default_factory=dict, init=False)
    """Those made so far, by cover."""

    @property
    def lower_bound(self) -> Any:
        return self.solution.lower_bound

    def average_cost_from(self, state: Any) -> Any:
        feedback = self.solution.feedback
        gain = feedback.gains[feedback.ranks.item(self._row_of(state))]
        return gain if isinstance(gain, Fraction) else float(gain)

    @property
    def baselines(self) -> Baselines:
        if isinstance(self._baselines, str):
            raise LimitError(self._baselines)
        return self._baselines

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
        feedback = self.solution.feedback
        choice = feedback.choices[feedback.actions.item(self._row_of(state))]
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
            is_partial = isinstance(self.solution, Solution) and not self.solution.complete
            why = "it is off its run" if is_partial else "it cannot be reached"
            raise ProblemError(f"the controller does not cover this state: {why}. Solve from it.")
        if feedback.actions[row] < 0:
            raise InfeasibleError("no infinite run from this state meets the constraints")
        return row


class Result(_Solved[Solution]):
    """With several initial states, the single figures and the run are those of the worst one."""

    @property
    def average_cost(self) -> Fraction:
        return self.solution.run.average_cost

    @property
    def upper_bound(self) -> Fraction:
        return self.average_cost

    @property
    def method(self) -> str:
        return self.solution.method

    @property
    def gap(self) -> Fraction:
        return self.average_cost - self.solution.lower_bound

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

    @cached_property
    def activity(self) -> Activity:
        network, run = self.problem.network, self.trajectory
        means = dict(
            zip(
                network.nodes,
                run.levels(slice(run.cycle_start, None)).mean(axis=0).tolist(),
                strict=True,
            )
        )
        means |= dict.fromkeys(network.inputs, 0.0)
        for first, last, choice in run.spells(run.cycle_start, len(run)):
            for name, level in choice.active:
                means[name] += level * (last + 1 - first) / (len(run) - run.cycle_start)
        return Activity(means, dict.fromkeys(means, 0.0))

    @property
    def fates(self) -> tuple[Fate, ...]:
        means = self.activity.means
        return (
            Fate(
                1.0, float(self.average_cost), {n: means[n] for n in self.problem.observed_nodes()}
            ),
        )


class ChanceResult(_Solved[ChanceSolution]):
    method = "howard"

    @property
    def average_cost(self) -> float:
        return self.solution.average_cost

    @property
    def upper_bound(self) -> float:
        return self.solution.upper_bound

    @property
    def gap(self) -> float:
        return self.solution.upper_bound - self.solution.lower_bound

    @property
    def optimal(self) -> bool:
        return self.gap <= OPTIMALITY_GAP * max(1, abs(self.average_cost))

    @property
    def transient_cost(self) -> float:
        return self.solution.transient_cost

    @property
    def transient_optimal(self) -> bool:
        return self.optimal and self.solution.has_least_bias

    @property
    def trajectory(self) -> NoReturn:
        raise ProblemError(
            "under chance or asynchronous updating a controller has no single run. See its "
            "activity, its fates, plot() or to_dataframe()."
        )

    @cached_property
    def activity(self) -> Activity:
        known, names = self.solution.phenotype.activity, self.problem.network.max_levels
        if known.keys() >= names.keys():  # then no law is needed, which may be slow to find
            return Activity({name: known[name] for name in names}, dict.fromkeys(names, 0.0))
        from .evaluation import activity_of

        return activity_of(self.shown_problem, self.law().treatment, known)

    @property
    def fates(self) -> tuple[Fate, ...]:
        return tuple(
            replace(fate, activity=dict(fate.activity)) for fate in self.solution.phenotype.fates
        )


AnyResult = Result | ChanceResult
