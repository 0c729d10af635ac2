"""Cheap cycles and ways into them, found by a SAT solver."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from ...engine.budget import Budget
from ...logic.circuit import Atom
from ...logic.satisfiability import WeightedSum
from ...model.actions import Choice
from ..bits.system import BitSystem
from .unrolling import Unrolling


class Lasso(NamedTuple):
    """A schedule from the initial state, whose steps from `cycle_start` on repeat."""

    schedule: list[Choice]
    cycle_start: int


def any_lasso(runs: Unrolling, steps: int, budget: Budget) -> Lasso | None:
    """A run whose state after `steps` steps is an earlier one."""
    closures = [runs.same_state(time, steps) for time in range(steps)]
    switch = runs.formula.fresh()
    runs.formula.require(-switch, *closures)
    if not runs.solve([switch], 2000, budget):
        return None
    return Lasso(runs.schedule(steps), list(map(runs.holds, closures)).index(True))


class LassoFinder:
    """Lassos whose cycle starts at step `lead`. A shorter way in can always go round and wait."""

    def __init__(self, system: BitSystem, start: Mapping[Atom, bool], lead: int) -> None:
        self._runs, self.lead = Unrolling(system, start), lead
        self._cycles: dict[int, tuple[int, WeightedSum]] = {}
        self._refuted: dict[int, int] = {}

    def find(self, period: int, mean: Fraction, conflicts: int, budget: Budget) -> Lasso | None:
        """One whose cycle costs at most `mean` a step, in the system's scale."""
        runs, end, total = self._runs, self.lead + period, math.floor(mean * period)
        if total <= self._refuted.get(period, -math.inf):
            return None
        if period not in self._cycles:
            runs.extend_to(end, budget)
            terms = [term for step in runs.terms[self.lead : end] for term in step]
            self._cycles[period] = (
                runs.same_state(self.lead, end),
                WeightedSum(runs.formula, terms),
            )
        closes, cost = self._cycles[period]
        answer = runs.solve([closes, cost.at_most(total)], conflicts, budget)
        if answer is False:
            self._refuted[period] = total
        return Lasso(runs.schedule(end), self.lead) if answer else None
