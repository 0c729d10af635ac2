"""What a controller is compared with: no treatment, and the best constant treatment."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..errors import LimitError
from ..model.actions import Action
from ..model.problem import ControlProblem
from ..solver.bits.system import BitSystem, mode_draws
from ..solver.graph.constant import MAX_CONSTANT_ACTIONS, MAX_CONSTANT_SECONDS, constant_costs


@dataclass(frozen=True)
class Baselines:
    """Average costs without feedback. None means that the constraints would be broken."""

    no_treatment: Fraction | float | None
    """Every input at 0, in the first mode."""
    best_constant: Fraction | float | None
    best_constant_action: Action | None


def compare(
    problem: ControlProblem, system: BitSystem, feasible_starts: int, budget: Budget
) -> Baselines:
    if (count := system.actions.count()) > MAX_CONSTANT_ACTIONS:
        raise LimitError(
            f"{count:,} constant treatments are above the limit of {MAX_CONSTANT_ACTIONS:,}"
        )
    choices, draws = system.actions.choices(), len(mode_draws(problem, system))
    budget = budget.extended(MAX_CONSTANT_SECONDS)
    costs: Sequence[Fraction | float | None]
    try:
        if problem.has_chance:
            from ..solver.chance.enumeration import held_cost

            held = (choices[first : first + draws] for first in range(0, len(choices), draws))
            costs = [
                held_cost(problem, system, columns, feasible_starts, budget) for columns in held
            ]
        else:
            costs = constant_costs(problem, system, choices, feasible_starts, budget)
    except (SizeLimitError, TimeLimitError):
        raise LimitError("constant treatments take too long to settle to be compared") from None
    feasible = [(cost, action) for action, cost in enumerate(costs) if cost is not None]
    if not feasible:
        return Baselines(None, None, None)
    cost, action = min(feasible)
    return Baselines(costs[0], cost, problem.action_of(choices[action * draws]))
