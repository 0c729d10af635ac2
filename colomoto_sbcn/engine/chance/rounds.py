"""When policy iteration ends, and how exactly each round solves its equations."""

import zlib

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..process import work_of
from .improve import Prices, improve
from .setting import Setting

IMPROVEMENT = 1e-9
"""In units of cost: the least slack that is worth a change of option."""
RESIDUAL = 1e-11

_MOST_ROUNDS = 2_000
_SWEEPS_A_ROUND = 3
_SWEEPS_AHEAD = 6
_DISCOUNT = 0.02


class Rounds:
    """Exact equations are wasted on a policy that is about to change, so early rounds are rough."""

    def __init__(self, setting: Setting, is_exact: bool = False) -> None:
        self._setting, self.finest = setting, RESIDUAL * setting.cost_unit
        self.tie = 0.1 * IMPROVEMENT * setting.cost_unit + 256 * EPSILON * setting.largest_cost
        """Gains that are this close count as equal."""
        is_small = work_of(setting.process) < 20_000
        self.tolerance = self.finest if is_small or is_exact else 1e-4 * setting.largest_cost
        """For the residuals of this round."""
        self.is_settled = False
        self._policies_seen: set[int] = set()

    def improve(
        self, allowed: Flags, base: Floats, share: float, policy: Ints, values: Floats
    ) -> bool:
        """Improve `policy` from its `values`, and say if another round is due."""
        prices = Prices(base, share, 0.0, self.tolerance * IMPROVEMENT / RESIDUAL)
        kept = values.copy()
        gained = improve(self._setting, allowed, prices, policy, values)
        for _ in range(_SWEEPS_A_ROUND - 1 if gained else 0):
            improve(self._setting, allowed, prices, policy, values)
        if not gained:
            values[:] = kept
        return self.goes_on(policy, gained)

    def goes_on(self, policy: Ints, gained: float) -> bool:
        """Rounding can make tied policies take turns. Then the rounds end unsettled."""
        signature = zlib.crc32(policy.data)
        is_repeat = signature in self._policies_seen or len(self._policies_seen) > _MOST_ROUNDS
        self._policies_seen.add(signature)
        if self.tolerance == self.finest:
            self.is_settled = not gained
            return bool(gained) and not is_repeat
        if is_repeat or not gained:
            self._policies_seen.clear()
        rough = 0 if is_repeat else min(self.tolerance, 1e-5 * gained)
        self.tolerance = max(self.finest, rough)
        return True


def look_ahead(
    setting: Setting, allowed: Flags, base: Floats, share: float, policy: Ints
) -> Floats:
    """A first policy that is seldom stiff, from a few sweeps of discounted value iteration."""
    values, discount = np.zeros(setting.states), _DISCOUNT / setting.longest_wait
    for _ in range(_SWEEPS_AHEAD):
        prices = Prices(base - discount * values, share, discount, IMPROVEMENT * setting.cost_unit)
        improve(setting, allowed, prices, policy, values)
    return values
