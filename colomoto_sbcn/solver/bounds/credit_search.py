"""The bounds that the search tries to prove by `induction`, and what it makes of a failure."""

import math
from fractions import Fraction
from functools import cached_property
from itertools import accumulate

import numpy as np

from ...engine.arrays import pack_one
from ...engine.budget import Budget
from ...engine.exploration.machine import simulate
from ...model.actions import Choice
from ..bits.system import BitSystem
from ..listing.machines import to_machine
from .credit import TooManyCostsError
from .cycles import Merged, merged_for_cycles
from .incumbent import Incumbent
from .induction import Induction
from .lassos import Lasso
from .lower import LowerBound

_STEPS_ACROSS_THE_GAP = 3


class CreditSearch:
    def __init__(self, system: BitSystem, incumbent: Incumbent, lower: LowerBound) -> None:
        self._system, self._incumbent, self._lower = system, incumbent, lower
        self._attempts: dict[Fraction, Induction] = {}
        self._is_possible = True

    def close_gap(self, budget: Budget) -> None:
        """Prove that the controller is optimal, or else find a cheaper one and try again."""
        while self._has_gap:
            self._try(self._upper, budget)

    def narrow_gap(self, budget: Budget) -> None:
        """Prove bounds below the controller's cost, which is often far easier."""
        while self._has_gap:
            low, high = self._lower.value, self._upper
            begun = [mean for mean in self._attempts if low < mean < high]
            self._try(min(begun, default=_step_from(low, high, self._system.scale)), budget)

    def forget(self) -> None:
        self._attempts.clear()

    @property
    def _upper(self) -> Fraction:
        return self._incumbent.cost or Fraction(0)

    @property
    def _has_gap(self) -> bool:
        has_controller = self._incumbent.solution is not None
        return self._is_possible and has_controller and self._lower.value < self._upper

    @cached_property
    def _merged(self) -> Merged:
        return merged_for_cycles(self._system, self._incumbent.start)

    def _try(self, mean: Fraction, budget: Budget) -> None:
        budget.status.stage = "proving a lower bound by induction"
        low, high = self._lower.value, self._upper
        self._attempts = {m: attempt for m, attempt in self._attempts.items() if low < m <= high}
        try:
            if mean not in self._attempts:
                self._attempts[mean] = Induction(
                    self._merged.system, self._merged.start, mean, budget
                )
        except TooManyCostsError:
            self._is_possible = False
            return
        schedule = self._attempts[mean].run(budget)
        if schedule is None:
            self._lower.raise_to(mean, budget)
        elif lasso := _cheapest_lasso(self._merged, schedule, budget):
            self._incumbent.offer(lasso)


def _step_from(low: Fraction, high: Fraction, scale: int) -> Fraction:
    """A plain fraction part of the way up, as each unit of credit is more to reason about."""
    step = (high - low) / _STEPS_ACROSS_THE_GAP
    units = scale * math.ceil(1 / (step * scale))
    return Fraction(math.ceil((low + step) * units), units)


def _cheapest_lasso(merged: Merged, schedule: list[Choice], budget: Budget) -> Lasso | None:
    """Of those that a run closes on its way."""
    steps = np.arange(len(schedule), dtype=np.int32)
    [first] = pack_one(merged.start.values())
    states, costs = simulate(to_machine(merged.system, schedule), first, steps, budget)
    paid, last_seen, cycles = [0, *accumulate(costs.tolist())], dict[bytes, int](), []
    for time, state in enumerate(map(np.ndarray.tobytes, states)):
        if (before := last_seen.get(state)) is not None:
            cycles.append((Fraction(paid[time] - paid[before], time - before), time, before))
        last_seen[state] = time
    if not cycles:
        return None
    _, end, cycle_start = min(cycles)
    return Lasso(schedule[:end], cycle_start)
