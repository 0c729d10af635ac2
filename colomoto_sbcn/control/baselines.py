"""What a controller is compared with: no treatment, and the best constant treatment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..errors import LimitError
from ..model.actions import Action
from ..model.problem import ControlProblem
from ..solver.bits.system import BitSystem, mode_draws
from ..solver.graph.constant import MAX_CONSTANT_ACTIONS, MAX_CONSTANT_SECONDS, constant_costs

_MOST_STATES_BEFORE_SIMULATING = 250_000


@dataclass(frozen=True)
class Baselines:
    """Average costs without feedback. None means that the constraints would be broken."""

    no_treatment: Fraction | float | None
    """Every input at 0, in the first mode."""
    best_constant: Fraction | float | None
    best_constant_action: Action | None
    simulated: bool = False
    """Whether simulation chose the best constant treatment, so that another may be better."""
    standard_error: float = 0.0
    """The larger of the two costs' errors. Above 0, at least one is an estimate."""


def compare(
    problem: ControlProblem, system: BitSystem, feasible_starts: int, budget: Budget
) -> Baselines:
    if (count := system.actions.count()) > MAX_CONSTANT_ACTIONS:
        raise LimitError(
            f"{count:,} constant treatments are above the limit of {MAX_CONSTANT_ACTIONS:,}"
        )
    can_simulate = problem.has_chance and problem.can_be_sampled
    most = _MOST_STATES_BEFORE_SIMULATING if can_simulate else math.inf
    try:
        return _by_listing(
            problem, system, feasible_starts, most, budget.extended(MAX_CONSTANT_SECONDS)
        )
    except LimitError as error:
        if can_simulate:
            return _by_simulation(problem, system, budget.extended(2 * MAX_CONSTANT_SECONDS))
        if isinstance(error, SizeLimitError | TimeLimitError):
            raise LimitError("constant treatments take too long to settle to be compared") from None
        raise


def _by_listing(
    problem: ControlProblem,
    system: BitSystem,
    feasible_starts: int,
    max_states: float,
    budget: Budget,
) -> Baselines:
    choices, draws = system.actions.choices(), len(mode_draws(problem, system))
    costs: Sequence[Fraction | float | None]
    if problem.has_chance:
        from ..solver.chance.enumeration import held_cost

        held = (choices[first : first + draws] for first in range(0, len(choices), draws))
        costs = [held_cost(problem, system, c, feasible_starts, max_states, budget) for c in held]
    else:
        costs = constant_costs(problem, system, choices, feasible_starts, budget)
    feasible = [(cost, action) for action, cost in enumerate(costs) if cost is not None]
    if not feasible:
        return Baselines(None, None, None)
    cost, action = min(feasible)
    return Baselines(costs[0], cost, problem.action_of(choices[action * draws]))


def _by_simulation(problem: ControlProblem, system: BitSystem, budget: Budget) -> Baselines:
    from ..solver.chance_bounds.held import likely_best_held

    solutions = likely_best_held(problem, system, budget)
    if not solutions:
        return Baselines(None, None, None)
    choice = min(solutions, key=lambda held: solutions[held].average_cost)
    best, untreated = solutions[choice], solutions.get(system.actions.choices()[0])
    error = max(best.standard_error, untreated.standard_error if untreated else 0)
    no_treatment = untreated.average_cost if untreated else None
    return Baselines(no_treatment, best.average_cost, problem.action_of(choice), True, error)
