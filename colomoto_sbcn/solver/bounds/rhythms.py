"""Upper bounds from periodic schedules, bred from the best ones so far.

Sparse doses with a long period are often best, and are what SAT and small subsets miss.
"""

from fractions import Fraction

import numpy as np

from ...engine.arrays import Floats, Longs
from ...engine.budget import Budget
from ...logic.circuit import as_rows
from .incumbent import Incumbent
from .lassos import Lasso
from .simulation import Simulator

_POPULATION = 2048
_PARENTS = 64
_LONGEST_PERIOD = 40
_SETTLING_STEPS = 48
_MEASURED_STEPS = 96
_GENERATIONS_WITHOUT_GAIN = 12


class Breeder:
    """A schedule is a row of action numbers, of which the first `period` count."""

    def __init__(self, simulator: Simulator, incumbent: Incumbent) -> None:
        self._simulator, self._incumbent = simulator, incumbent
        self._random = np.random.default_rng(0)
        self._number_of = {choice: number for number, choice in enumerate(simulator.choices)}

    def run(self, goal: Fraction, budget: Budget) -> None:
        """Breed from the incumbent's cycle and from random schedules, until that stalls."""
        incumbent, simulator = self._incumbent, self._simulator
        (steps, cycle_start), origin = incumbent.lasso, incumbent.cycle_state
        schedules, periods = self._founders(
            [self._number_of.get(c, 0) for c in steps[cycle_start:]]
        )
        record, stalled = np.inf, 0
        while stalled < _GENERATIONS_WITHOUT_GAIN and incumbent.cost != goal:
            costs = self._mean_costs(
                simulator.spread(origin, _POPULATION), schedules, periods, budget
            )
            parents = np.unique(costs + 1e-6 * periods, return_index=True)[1][:_PARENTS]
            best, stalled = parents[0], stalled + 1
            if costs[best] < record:
                record, stalled = costs[best], 0
                cycle = [simulator.choices[action] for action in schedules[best, : periods[best]]]
                incumbent.offer(Lasso(steps[:cycle_start] + cycle, cycle_start))
            schedules, periods = self._offspring(schedules[parents], periods[parents])

    def _founders(self, cycle: list[int]) -> tuple[Longs, Longs]:
        random, shape = self._random, (_POPULATION, _LONGEST_PERIOD)
        palettes = random.integers(len(self._number_of), size=(_POPULATION, 3))
        schedules = np.take_along_axis(palettes, random.integers(3, size=shape), axis=1)
        schedules *= random.random(shape) < random.random((_POPULATION, 1))
        periods = random.integers(1, _LONGEST_PERIOD // 2, size=_POPULATION)
        if random.random() < 0.5:  # a good cycle crowds out ideas that start worse
            schedules[0] = np.resize(cycle, _LONGEST_PERIOD)
            periods[0] = min(len(cycle), _LONGEST_PERIOD)
        return schedules, periods

    def _offspring(self, parents: Longs, periods: Longs) -> tuple[Longs, Longs]:
        random, rows, steps = self._random, np.arange(_POPULATION), np.arange(_LONGEST_PERIOD)
        mothers = (random.random(_POPULATION) ** 2 * len(parents)).astype(np.int64)
        old = periods[mothers]
        # Start at any phase, then drop or repeat one step, or double the period.
        growth = random.choice([-1, 0, 0, 0, 1, _LONGEST_PERIOD], size=_POPULATION)
        new = np.clip(old + np.minimum(growth, old), 1, _LONGEST_PERIOD)
        places = (steps + random.integers(old)[:, np.newaxis]) % old[:, np.newaxis]
        children = parents[mothers[:, np.newaxis], places]
        for chance in (0.8, 0.4, 0.2):
            anything = random.integers(len(self._number_of), size=_POPULATION)
            copied = children[rows, random.integers(new)]
            action = np.choose(
                random.integers(4, size=_POPULATION), [anything, anything, copied, 0]
            )
            mutated = random.random(_POPULATION) < chance
            children[rows[mutated], random.integers(new)[mutated]] = action[mutated]
        children[: len(parents)], new[: len(parents)] = parents, periods
        return children, new

    def _mean_costs(
        self, state: list[int], schedules: Longs, periods: Longs, budget: Budget
    ) -> Floats:
        """Over whole periods, once the run has had time to settle."""
        rows, window = np.arange(_POPULATION), _MEASURED_STEPS // periods * periods
        total, alive = np.zeros(_POPULATION), (1 << _POPULATION) - 1
        for time in range(_SETTLING_STEPS + _MEASURED_STEPS):
            budget.check()
            state, allowed, terms = self._simulator.step(state, schedules[rows, time % periods])
            alive &= allowed
            if time >= _SETTLING_STEPS:
                total += self._simulator.costs(terms, _POPULATION) * (
                    time - _SETTLING_STEPS < window
                )
        return np.where(as_rows([alive], _POPULATION)[0], total / window, np.inf)
