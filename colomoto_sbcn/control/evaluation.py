"""What a chosen treatment comes to: by listing its closed loop, or else by sampling it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from ..engine.budget import Budget
from ..errors import LimitError
from ..model.problem import ControlProblem
from ..solver.chance.solution import Estimate
from ..solver.laws.estimate import estimate
from ..solver.treatment import Treatment
from .activity import Activity
from .exact_evaluation import exact_cost, exact_violation

MAX_LISTED_STATES = 2_000_000
_MOST_STATES_FOR_ALL_NODES = 300_000


@dataclass(frozen=True, eq=False)
class Assessment:
    problem: ControlProblem
    """With the worst start in place of a set."""
    treatment: Treatment
    seed: int
    average_cost: Fraction | float
    standard_error: float
    violation: float
    is_violation_exact: bool
    known: Mapping[str, float]
    """The activities that are exact so far."""
    sample: Estimate | None

    @property
    def is_settled(self) -> bool:
        return self.sample is None or self.sample.is_settled

    @cached_property
    def activity(self) -> Activity:
        return activity_of(self.problem, self.treatment, self.known, self.seed, self.sample)


def evaluate_treatment(
    problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget
) -> Assessment:
    exact = violation = sample = None
    can_sample = problem.can_be_sampled
    listing, most = (
        (budget.portion(budget.remaining / 2), MAX_LISTED_STATES)
        if can_sample
        else (budget, math.inf)
    )
    try:
        exact = exact_cost(problem, treatment, listing, most)
        violation = exact_violation(problem, treatment, listing, most)
    except (LimitError, MemoryError) as error:
        if not can_sample:
            why = "Python functions" if problem.has_functions else "the worst of a set of starts"
            raise LimitError(
                f"the closed loop cannot be listed ({str(error).partition('. ')[0]}), and {why} "
                'cannot be simulated. Use expressions, and one start or "random" ones.'
            ) from None
    if exact is None or violation is None:
        budget.status.stage = "simulating"
        sample = _estimate(problem, treatment, seed, budget)
    return Assessment(
        problem=problem.starting_at(exact.start) if exact and exact.start else problem,
        treatment=treatment,
        seed=seed,
        average_cost=exact.average_cost if exact else sample.average_cost,  # type: ignore[union-attr]
        standard_error=0.0 if exact else sample.standard_error,  # type: ignore[union-attr]
        violation=sample.violation if sample and violation is None else violation or 0.0,
        is_violation_exact=violation is not None,
        known=exact.phenotype.activity if exact else {},
        sample=sample,
    )


def _estimate(problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget) -> Estimate:
    sample = estimate(problem, treatment, seed, budget)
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
    names = [*problem.network.nodes, *problem.network.inputs]
    if not (sample or known.keys() >= set(names)):
        free = replace(problem, cost={}, terms=(), constraints=())
        try:
            exact = exact_cost(
                free, treatment, Budget(), _MOST_STATES_FOR_ALL_NODES, problem.network.bits
            )
            known = {**exact.phenotype.activity, **known}
        except LimitError:
            sample = _estimate(free, treatment, seed, Budget())
    means = {**(sample.phenotype.activity if sample else {}), **known}
    errors = {**(sample.activity_error if sample else {}), **dict.fromkeys(known, 0.0)}
    return Activity({name: means[name] for name in names}, {name: errors[name] for name in names})
