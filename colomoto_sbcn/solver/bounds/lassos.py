"""Cheap cycles and ways into them, found by a SAT solver."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...engine.budget import Budget
from ...logic.circuit import Atom
from ...model.actions import Choice
from ..bits.system import BitSystem
from .simulation import Simulator, differences
from .unrolling import Unrolling, WeightedSum

_MOST_STEADY_RUNS = 256
_MOST_STEADY_STEPS = 4096


class Lasso(NamedTuple):
    """A schedule from the initial state, whose steps from `cycle_start` on repeat."""

    schedule: list[Choice]
    cycle_start: int


def steady_lasso(simulator: Simulator, start: Mapping[Atom, bool], budget: Budget) -> Lasso | None:
    """The first run to repeat a state while it holds one action, by Brent's method."""
    actions = np.arange(min(len(simulator.choices), _MOST_STEADY_RUNS))
    state = landmark = simulator.spread(start, len(actions))
    alive, marked_at = (1 << len(actions)) - 1, 0
    for time in range(1, _MOST_STEADY_STEPS):
        budget.check()
        state, allowed, _ = simulator.step(state, actions)
        alive &= allowed
        if closed := alive & ~differences(state, landmark):
            return Lasso([simulator.choices[(closed & -closed).bit_length() - 1]] * time, marked_at)
        if not alive:
            break
        if time >= 2 * marked_at:
            landmark, marked_at = state, time
    return None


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
