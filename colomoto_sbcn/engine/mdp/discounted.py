"""Find the least expected discounted cost by policy iteration.

A discount is a leak: ``cost + drift(x) - leak * x = 0``. If that sum is at least s under every
choice, no policy costs less than ``x + s / leak``. The upper bound is the mirror image.
"""

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from ..sparse_mdp import Rounding
from .certificate import least_slacks
from .chain import STOP
from .context import TIE, BoundedValues, MdpContext, choices_of
from .improvement import IMPROVEMENT, Improver, Prices, Rounds, cheapest_choices, tight_choices
from .optimum import TieBreak


def solve_discounted(
    context: MdpContext,
    allowed: Flags,
    is_feasible: Flags,
    leak: float,
    factor: float,
    rounding: Rounding,
    break_ties: TieBreak,
) -> BoundedValues:
    """Return the least discounted costs, with their bounds and a policy.

    The costs are the solution x of the equations with `leak`, times `factor`.
    """
    context.budget.status.stage = "finding the least discounted cost"
    policy, x = cheapest_choices(context, allowed), np.zeros(context.states)
    rounds, fineness = Rounds(context), min(1.0, leak)
    leaks, goes_on = np.full(context.states, leak), bool(is_feasible.any())
    improver = Improver(context, allowed)
    while goes_on:
        costs, tolerance = context.costs_of(policy), fineness * rounds.tolerance
        context.chain(policy).solve(policy != STOP, costs, x, tolerance, leaks)
        base, enough = context.mdp.state_costs - leak * x, IMPROVEMENT * context.cost_unit
        gained = improver.sweep(Prices(base, 1.0, leak, fineness * enough), policy, x, x.copy())
        goes_on = rounds.goes_on(policy, gained)
    if is_feasible.any():
        prices = Prices(
            context.mdp.state_costs - leak * x, 1.0, leak, fineness * TIE * context.cost_unit
        )
        policy = break_ties(policy, tight_choices(context, allowed, prices, x))

    def bound(choices: Flags, sign: float) -> Floats:
        slacks = least_slacks(context, choices, sign, sign * x, rounding) - leak * sign * x
        shift = slacks[is_feasible].min(initial=0) / leak
        error = 16 * EPSILON * (abs(x).max() + abs(shift))
        return factor * (x + sign * (shift - error))  # type: ignore[no-any-return]

    lower, upper = bound(allowed, 1.0), bound(choices_of(context, policy), -1.0)
    return BoundedValues(is_feasible, factor * x, lower, upper, [(0, policy)])
