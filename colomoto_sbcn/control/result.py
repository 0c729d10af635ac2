"""A solved problem, with what is worked out from it on demand."""

import warnings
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
from ..solver.chance.solution import ChanceSolution, Estimate, Fate, Phenotype
from ..solver.feedback import Feedback
from ..solver.graph.solution import Solution
from ..solver.treatment import FairPlan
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
            return compare(self.problem, reduced_system(self.problem), feasible, budget)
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


class Result(_Solved[Solution]):
    """With several initial states, the single figures and the run are those of the worst one."""

    standard_error = 0.0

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
    @property
    def method(self) -> str:
        return "bounds" if self.solution.law else "howard"

    @property
    def standard_error(self) -> float:
        return self.solution.standard_error

    @cached_property
    def sample(self) -> Estimate | None:
        """Runs of a law whose states were not listed. They give its phenotype."""
        if self.solution.listed or self.solution.sample:
            return self.solution.sample
        from ..solver.laws.estimate import estimate

        sample = estimate(self.problem, self.law().treatment, 0, Budget())
        has_arrived = abs(sample.average_cost - self.average_cost) <= 4 * sample.standard_error
        return sample._replace(is_settled=sample.is_settled and has_arrived)

    @property
    def phenotype(self) -> Phenotype:
        source = self.solution.listed or self.sample
        assert source is not None
        return source.phenotype

    @cached_property
    def fair_plan(self) -> FairPlan | None:
        """Held treatments that do not depend on timing: the law itself, or others at its cost."""
        if self.solution.law:
            return self.solution.law.plan
        from ..solver.chance_bounds.stages import fair_plan

        return fair_plan(self.problem, self.upper_bound)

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
        return self.solution.is_optimal

    @property
    def transient_cost(self) -> float | None:
        return self.solution.listed.transient_cost if self.solution.listed else None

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
        known, names = self.phenotype.activity, self.problem.network.max_levels
        if sample := self.sample:
            if not sample.is_settled:
                warnings.warn(
                    f"the simulated runs had not settled by time {sample.duration:.3g}, so these "
                    "activities may not be those of the long run",
                    stacklevel=4,
                )
            return Activity(dict(known), dict(sample.activity_error))
        if known.keys() >= names.keys():  # then no law is needed, which may be slow to find
            return Activity({name: known[name] for name in names}, dict.fromkeys(names, 0.0))
        from .evaluation import activity_of

        return activity_of(self.shown_problem, self.law().treatment, known)

    @property
    def fates(self) -> tuple[Fate, ...]:
        return tuple(replace(fate, activity=dict(fate.activity)) for fate in self.phenotype.fates)


AnyResult = Result | ChanceResult


def result_of(problem: ControlProblem, solution: Solution | ChanceSolution) -> AnyResult:
    if isinstance(solution, Solution):
        return Result(problem, solution)
    return ChanceResult(problem, solution)
