"""How policy iteration starts, and when it ends."""

import zlib

from ..arrays import Flags, Floats, Ints
from .improve import Prices, improve
from .setting import Setting

IMPROVEMENT = 1e-9
"""In units of cost: the least slack that is worth a change of option."""
RESIDUAL = 1e-11
"""In units of cost: how well each equation is solved."""

_MOST_ROUNDS = 2_000
_SWEEPS_A_ROUND = 2
_SWEEPS_AHEAD = 4
_DISCOUNT = 0.02


class Rounds:
    """Rounding can make tied policies take turns. Then the rounds end, but not settled."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._policies_seen = setting, set[int]()
        self.tolerance = RESIDUAL * setting.cost_unit
        self.is_settled = False

    def improve(
        self, allowed: Flags, base: Floats, share: float, policy: Ints, values: Floats
    ) -> bool:
        """Improve `policy` from its `values`, and say if another round is due."""
        prices = Prices(base, share, 0.0, IMPROVEMENT * self._setting.cost_unit)
        better = values.copy()
        gained = improve(self._setting, allowed, prices, policy, better)
        if gained:
            for _ in range(_SWEEPS_A_ROUND - 1):
                improve(self._setting, allowed, prices, policy, better)
            values[:] = better
        return self.goes_on(policy, gained)

    def goes_on(self, policy: Ints, gained: float) -> bool:
        signature, seen = zlib.crc32(policy.data), self._policies_seen
        is_repeat, self.is_settled = signature in seen or len(seen) > _MOST_ROUNDS, not gained
        seen.add(signature)
        return bool(gained) and not is_repeat


def look_ahead(
    setting: Setting, allowed: Flags, base: Floats, share: float, policy: Ints, values: Floats
) -> None:
    """A first policy that is seldom stiff, from a few sweeps of discounted value iteration."""
    discount = _DISCOUNT / setting.longest_wait
    for _ in range(_SWEEPS_AHEAD if allowed.any() else 0):
        prices = Prices(base - discount * values, share, discount, IMPROVEMENT * setting.cost_unit)
        improve(setting, allowed, prices, policy, values)
