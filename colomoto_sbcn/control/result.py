"""A solved problem, with what is worked out from it on demand."""

import warnings
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NoReturn

from ..engine.budget import Budget
from ..errors import LimitError, ProblemError
from ..model.problem import ControlProblem
from ..solver.chance.solution import ChanceSolution, Estimate, Fate, Phenotype
from ..solver.graph.solution import Solution
from ..solver.objectives.solution import ObjectiveSolution
from ..solver.treatment import FairPlan
from .activity import Activity
from .objective_result import ObjectiveResult
from .solved import Solved
from .steps import NO_SINGLE_RUN, Trajectory


class Result(Solved[Solution]):
    """With several initial states, the single figures and the run are those of the worst one."""

    standard_error = 0.0

    @property
    def cost(self) -> Fraction:
        return self.solution.run.average_cost

    @property
    def upper_bound(self) -> Fraction:
        return self.cost

    @property
    def method(self) -> str:
        return self.solution.method

    @property
    def optimal(self) -> bool:
        return self.cost == self.solution.lower_bound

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
        return self.trajectory.activity()

    @property
    def treated(self) -> Activity | None:
        """It covers the nodes of the cost. None if the run cannot be listed."""
        with suppress(LimitError):
            return self.activity
        return None

    @property
    def fates(self) -> tuple[Fate, ...]:
        return (self.activity.as_fate(float(self.cost), self.problem.observed_nodes()),)


class ChanceResult(Solved[ChanceSolution]):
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
        has_arrived = abs(sample.average_cost - self.cost) <= 4 * sample.standard_error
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
    def cost(self) -> float:
        return self.solution.average_cost

    @property
    def upper_bound(self) -> float:
        return self.solution.upper_bound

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
        raise ProblemError(NO_SINGLE_RUN)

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
    def treated(self) -> Activity:
        """It covers the nodes of the cost."""
        known, sample = self.phenotype.activity, self.sample
        if not known.keys() >= set(self.problem.cost_nodes()):
            return self.activity
        if sample is None:
            return Activity(known, dict.fromkeys(known, 0.0))
        return Activity(known, sample.activity_error, sample.is_settled)

    @property
    def fates(self) -> tuple[Fate, ...]:
        return tuple(replace(fate, activity=dict(fate.activity)) for fate in self.phenotype.fates)


AnyResult = Result | ChanceResult | ObjectiveResult


def result_of(
    problem: ControlProblem, solution: Solution | ChanceSolution | ObjectiveSolution
) -> AnyResult:
    if isinstance(solution, ObjectiveSolution):
        return ObjectiveResult(problem, solution)
    if isinstance(solution, Solution):
        return Result(problem, solution)
    return ChanceResult(problem, solution)
