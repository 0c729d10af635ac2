"""What a chosen treatment comes to: by listing its closed loop, or else by sampling it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeVar

from ..engine.budget import Budget
from ..errors import LimitError, ProblemError
from ..model.problem import ControlProblem
from ..solver.chance.solution import Estimate
from ..solver.laws.estimate import estimate
from ..solver.laws.total_estimate import TotalEstimate, estimate_total
from ..solver.objectives.listed import figures_under, free_of_limits
from ..solver.objectives.phases import schedule_figures
from ..solver.treatment import Treatment
from .activity import Activity
from .exact_evaluation import exact_cost, worst_activity
from .violation import exact_violation

MAX_LISTED_STATES = 2_000_000
_MOST_STATES_FOR_ALL_NODES = 300_000


E = TypeVar("E", Estimate, TotalEstimate)


@dataclass(frozen=True, eq=False)
class Assessment:
    problem: ControlProblem
    """With the worst start in place of a set."""
    treatment: Treatment
    seed: int
    cost: Fraction | float
    """Under the problem's objective."""
    standard_error: float
    violation: float
    is_violation_exact: bool
    known: Mapping[str, float]
    """The activities that are exact so far."""
    sample: Estimate | TotalEstimate | None

    @property
    def is_settled(self) -> bool:
        return self.sample is None or self.sample.is_settled

    @cached_property
    def activity(self) -> Activity:
        sample = self.sample if isinstance(self.sample, Estimate) else None
        return activity_of(self.problem, self.treatment, self.known, self.seed, sample)


def evaluate_treatment(
    problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget
) -> Assessment:
    exact = violation = None
    can_sample = problem.can_be_sampled and not problem.is_game
    listing, most = (
        (budget.portion(budget.remaining / 2), MAX_LISTED_STATES)
        if can_sample
        else (budget, math.inf)
    )
    try:
        exact = _by_listing(problem, treatment, listing, most)
        violation = exact_violation(problem, treatment, listing, most)
    except (LimitError, MemoryError) as error:
        if not can_sample:
            raise _beyond_reach(problem, error) from None
    if exact is not None and violation is not None:
        cost, start, known = exact
        shown = problem.starting_at(start) if start else problem
        return Assessment(shown, treatment, seed, cost, 0.0, violation, True, known, None)
    budget.status.stage = "simulating"
    sample: Estimate | TotalEstimate
    if problem.objective.is_total:
        sample = _with_a_warning(estimate_total(problem, treatment, seed, budget))
    else:
        sample = _with_a_warning(estimate(problem, treatment, seed, budget))
    cost, _, known = exact or (sample[0], None, {})
    doubt = 0.0 if exact else sample.standard_error
    return Assessment(problem, treatment, seed, cost, doubt, sample.violation, False, known, sample)


def _by_listing(
    problem: ControlProblem, treatment: Treatment, budget: Budget, max_states: float
) -> tuple[Fraction | float, Mapping[str, int] | None, Mapping[str, float]]:
    """The cost, the worst start, and some long-run activities. A missed target costs infinity."""
    if not problem.objective_key:
        exact = exact_cost(problem, treatment, budget, max_states)
        return exact.average_cost, exact.start, exact.phenotype.activity
    figures_of = schedule_figures if treatment.changes else figures_under
    figures = figures_of(free_of_limits(problem), treatment, budget, max_states)
    if figures is None or figures.served < problem.initial_count:
        return math.inf, None, {}
    return figures.cost, figures.start, {}


def _beyond_reach(problem: ControlProblem, error: Exception) -> LimitError:
    cause = f"the closed loop cannot be listed ({str(error).partition('. ')[0]})"
    if problem.is_game:
        return LimitError(f"{cause}, and an adversary cannot be simulated")
    why = "Python functions" if problem.has_functions else "the worst of a set of starts"
    return LimitError(
        f'{cause}, and {why} cannot be simulated. Use expressions, and one start or "random" ones.'
    )


def _with_a_warning(sample: E) -> E:
    if not sample.is_settled:
        warnings.warn(
            f"the simulated runs had not settled by time {sample.duration:.3g}, so estimates may "
            "be off by more than their standard errors. A longer time_limit lets them run on.",
            stacklevel=4,
        )
    return sample


def activity_of(
    problem: ControlProblem,
    treatment: Treatment,
    known: Mapping[str, float],
    seed: int = 0,
    sample: Estimate | None = None,
) -> Activity:
    """Nodes that do not matter to the cost were dropped, and are worked out only now."""
    if treatment.changes:
        raise ProblemError(
            "a schedule ends at its horizon, so it has no long run. See plot() or to_dataframe()."
        )
    if problem.is_game and not problem.objective.is_total:
        return worst_activity(problem, treatment, problem.network.nodes, Budget())
    problem = problem.in_the_long_run()
    names = [*problem.network.nodes, *problem.network.inputs]
    if not (sample or known.keys() >= set(names)):
        free = replace(problem, cost={}, terms=(), constraints=())
        try:
            exact = exact_cost(
                free, treatment, Budget(), _MOST_STATES_FOR_ALL_NODES, problem.network.bits
            )
            known = {**exact.phenotype.activity, **known}
        except LimitError:
            sample = _with_a_warning(estimate(free, treatment, seed, Budget()))
    means = {**(sample.phenotype.activity if sample else {}), **known}
    errors = {**(sample.activity_error if sample else {}), **dict.fromkeys(known, 0.0)}
    return Activity({name: means[name] for name in names}, {name: errors[name] for name in names})
