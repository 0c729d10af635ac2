"""The least expected discounted cost, by policy iteration.

A discount is a leak: ``cost + drift(x) - leak * x = 0``. If that sum is at least s under every
option, no policy costs less than ``x + s / leak``. The upper bound is the mirror image.
"""

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from ..process import Rounding
from .certificate import least_slacks, options_of
from .chain import STOP
from .improve import Prices, cheapest_options, improve, tight_options
from .optimum import TieBreak, endless_options
from .rounds import IMPROVEMENT, Rounds
from .setting import Setting
from .totals import TIE, Totals


def solve_discounted(
    setting: Setting, leak: float, factor: float, rounding: Rounding, break_ties: TieBreak
) -> Totals:
    """The costs are x times `factor`."""
    setting.budget.status.stage = "finding the least discounted cost"
    allowed, is_feasible = endless_options(setting)
    policy, x = cheapest_options(setting, allowed), np.zeros(setting.states)
    rounds, fineness = Rounds(setting), min(1.0, leak)
    leaks, goes_on = np.full(setting.states, leak), bool(is_feasible.any())
    while goes_on:
        costs, tolerance = setting.costs_of(policy), fineness * rounds.tolerance
        setting.chain(policy).solve(policy != STOP, costs, x, tolerance, leaks)
        base, enough = setting.process.state_costs - leak * x, IMPROVEMENT * setting.cost_unit
        gained = improve(
            setting, allowed, Prices(base, 1.0, leak, fineness * enough), policy, x, x.copy()
        )
        goes_on = rounds.goes_on(policy, gained)
    if is_feasible.any():
        prices = Prices(
            setting.process.state_costs - leak * x, 1.0, leak, fineness * TIE * setting.cost_unit
        )
        policy = break_ties(policy, tight_options(setting, allowed, prices, x))

    def bound(options: Flags, sign: float) -> Floats:
        slacks = least_slacks(setting, options, sign, sign * x, rounding) - leak * sign * x
        shift = slacks[is_feasible].min(initial=0) / leak
        error = 16 * EPSILON * (abs(x).max() + abs(shift))
        return factor * (x + sign * (shift - error))  # type: ignore[no-any-return]

    lower, upper = bound(allowed, 1.0), bound(options_of(setting, policy), -1.0)
    return Totals(is_feasible, factor * x, lower, upper, [(0, policy)])
