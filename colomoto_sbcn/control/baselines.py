"""What a controller is compared with: no treatment, and the best constant treatment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..errors import LimitError
from ..model.actions import Action, Choice
from ..model.problem import ControlProblem
from ..solver.bits.system import BitSystem, mode_draws
from ..solver.graph.constant import MAX_CONSTANT_ACTIONS, MAX_CONSTANT_SECONDS, constant_costs


@dataclass(frozen=True)
class Baselines:
    """Costs without feedback. None means that a constraint would be broken, or a target missed."""

    no_treatment: Fraction | float | None
    """Every input at 0, in the first mode."""
    best_constant: Fraction | float | None
    best_constant_action: Action | None
    simulated: bool = False
    """Whether simulation chose the best constant treatment, so that another may be better."""
    standard_error: float = 0.0
    """The larger of the two costs' errors. Above 0, at least one is an estimate."""
    settled: bool = True
    """False if simulated runs were still changing when they ended."""


class Comparison(NamedTuple):
    baselines: Baselines
    costs: Mapping[Choice, Fraction | float | None]
    """The exact ones that were found on the way."""


def compare(
    problem: ControlProblem, system: BitSystem, feasible_starts: int, budget: Budget
) -> Comparison:
    if (count := system.actions.count()) > MAX_CONSTANT_ACTIONS:
        raise LimitError(
            f"{count:,} constant treatments are above the limit of {MAX_CONSTANT_ACTIONS:,}"
        )
    try:
        costs = _exact_costs(
            problem, system, feasible_starts, budget.extended(MAX_CONSTANT_SECONDS)
        )
    except LimitError as error:
        if problem.is_stochastic and problem.can_be_sampled and not problem.objective_key:
            patience = budget.extended(3 * MAX_CONSTANT_SECONDS)
            return Comparison(_by_simulation(problem, system, patience), {})
        if isinstance(error, SizeLimitError | TimeLimitError):
            raise LimitError("constant treatments take too long to settle to be compared") from None
        raise
    feasible = {choice: cost for choice, cost in costs.items() if cost is not None}
    if not feasible:
        return Comparison(Baselines(None, None, None), costs)
    best = min(feasible, key=feasible.__getitem__)
    baselines = Baselines(next(iter(costs.values())), feasible[best], problem.action_of(best))
    return Comparison(baselines, costs)


def _exact_costs(
    problem: ControlProblem, system: BitSystem, feasible_starts: int, budget: Budget
) -> Mapping[Choice, Fraction | float | None]:
    """No treatment comes first."""
    choices, draws = system.actions.choices(), len(mode_draws(problem, system))
    if problem.objective_key:
        from ..solver.objectives.listed import held_costs

        return held_costs(problem, choices[::draws], feasible_starts, budget)
    if not problem.is_stochastic:
        costs = constant_costs(problem, system, choices, feasible_starts, budget)
        return dict(zip(choices, costs, strict=True))
    from ..solver.chance.enumeration import held_cost
    from ..solver.chance_bounds.held import exact_held_costs

    if problem.can_be_sampled:
        return exact_held_costs(problem, system, budget)
    held = (choices[first : first + draws] for first in range(0, len(choices), draws))
    return {c[0]: held_cost(problem, system, c, feasible_starts, math.inf, budget) for c in held}


def _by_simulation(problem: ControlProblem, system: BitSystem, budget: Budget) -> Baselines:
    from ..solver.chance_bounds.held import likely_best_held

    solutions = likely_best_held(problem, system, budget)
    if not solutions:
        return Baselines(None, None, None)
    choice = min(solutions, key=lambda held: solutions[held].average_cost)
    best, untreated = solutions[choice], solutions.get(system.actions.choices()[0])
    error = max(best.standard_error, untreated.standard_error if untreated else 0)
    no_treatment = untreated.average_cost if untreated else None
    settled = all(s.sample.is_settled for s in (best, untreated) if s and s.sample)
    action = problem.action_of(choice)
    return Baselines(no_treatment, best.average_cost, action, True, error, settled)
