"""Improve the incumbent's lasso by simulating many variants of it at once.

A genetic search over periodic sequences of actions lowers the average cost. Sparse doses with a
long period are often best, and are what SAT and small subsets of inputs miss. Small changes to the
transient then lower the transient cost.
"""

from fractions import Fraction

import numpy as np

from ...engine.arrays import Floats, Longs
from ...engine.budget import Budget
from ...logic.circuit import as_rows
from .lassos import Lasso, Lassos
from .simulation import Simulator, differences

_POPULATION = 2048
_PARENTS = 64
_LONGEST_PERIOD = 40
_SETTLING_STEPS = 48
_MEASURED_STEPS = 96
_GENERATIONS_WITHOUT_GAIN = 12
_LONGEST_LASSO = 600
_STEPS_TO_REJOIN = 32
_MOST_VARIANTS = 8192
_BYTES_PER_STEP = 40


class PeriodicGeneticSearch:
    """Evolves periodic sequences of actions, from the state where the incumbent's cycle starts.

    A sequence is a row of action numbers, of which only as many as its period count.
    """

    def __init__(self, simulator: Simulator, lassos: Lassos) -> None:
        self._simulator, self._lassos = simulator, lassos
        self._random = np.random.default_rng(0)
        self._number_of = {choice: number for number, choice in enumerate(simulator.choices)}

    def run(self, goal: Fraction, budget: Budget) -> None:
        """Evolve random sequences and the incumbent's cycle, until that stalls or meets `goal`."""
        lassos, simulator = self._lassos, self._simulator
        (steps, cycle_start), origin = lassos.lasso, lassos.cycle_state
        sequences, periods = self._founders(
            [self._number_of.get(c, 0) for c in steps[cycle_start:]]
        )
        record, stalled = np.inf, 0
        while stalled < _GENERATIONS_WITHOUT_GAIN and lassos.cost != goal:
            costs = self._mean_costs(
                simulator.spread(origin, _POPULATION), sequences, periods, budget
            )
            parents = np.unique(costs + 1e-6 * periods, return_index=True)[1][:_PARENTS]
            best, stalled = parents[0], stalled + 1
            if costs[best] < record:
                record, stalled = costs[best], 0
                cycle = [simulator.choices[action] for action in sequences[best, : periods[best]]]
                lassos.offer(Lasso(steps[:cycle_start] + cycle, cycle_start))
            sequences, periods = self._offspring(sequences[parents], periods[parents])

    def _founders(self, cycle: list[int]) -> tuple[Longs, Longs]:
        """Return random sequences and their periods. Half of the time `cycle` is among them."""
        random, shape = self._random, (_POPULATION, _LONGEST_PERIOD)
        palettes = random.integers(len(self._number_of), size=(_POPULATION, 3))
        sequences = np.take_along_axis(palettes, random.integers(3, size=shape), axis=1)
        sequences *= random.random(shape) < random.random((_POPULATION, 1))
        periods = random.integers(1, _LONGEST_PERIOD // 2, size=_POPULATION)
        if random.random() < 0.5:  # a good cycle crowds out ideas that start worse
            sequences[0] = np.resize(cycle, _LONGEST_PERIOD)
            periods[0] = min(len(cycle), _LONGEST_PERIOD)
        return sequences, periods

    def _offspring(self, parents: Longs, periods: Longs) -> tuple[Longs, Longs]:
        """Return the next sequences and their periods: the parents and mutants of them."""
        random, rows, steps = self._random, np.arange(_POPULATION), np.arange(_LONGEST_PERIOD)
        mothers = (random.random(_POPULATION) ** 2 * len(parents)).astype(np.int64)
        old = periods[mothers]
        # Start at any phase, then drop or repeat one step, or double the period.
        growth = random.choice([-1, 0, 0, 0, 1, _LONGEST_PERIOD], size=_POPULATION)
        new = np.clip(old + np.minimum(growth, old), 1, _LONGEST_PERIOD)
        places = (steps + random.integers(old)[:, np.newaxis]) % old[:, np.newaxis]
        children = parents[mothers[:, np.newaxis], places]
        for probability in (0.8, 0.4, 0.2):
            anything = random.integers(len(self._number_of), size=_POPULATION)
            copied = children[rows, random.integers(new)]
            action = np.choose(
                random.integers(4, size=_POPULATION), [anything, anything, copied, 0]
            )
            mutated = random.random(_POPULATION) < probability
            children[rows[mutated], random.integers(new)[mutated]] = action[mutated]
        children[: len(parents)], new[: len(parents)] = parents, periods
        return children, new

    def _mean_costs(
        self, state: list[int], sequences: Longs, periods: Longs, budget: Budget
    ) -> Floats:
        """Return each sequence's mean cost over whole periods, after some steps to settle.

        It is infinite if the run breaks a constraint.
        """
        rows, window = np.arange(_POPULATION), _MEASURED_STEPS // periods * periods
        total, alive = np.zeros(_POPULATION), (1 << _POPULATION) - 1
        for time in range(_SETTLING_STEPS + _MEASURED_STEPS):
            budget.check()
            state, allowed, terms = self._simulator.step(state, sequences[rows, time % periods])
            alive &= allowed
            if time >= _SETTLING_STEPS:
                total += self._simulator.costs(terms, _POPULATION) * (
                    time - _SETTLING_STEPS < window
                )
        return np.where(as_rows([alive], _POPULATION)[0], total / window, np.inf)


def shorten_transient(lassos: Lassos, simulator: Simulator, budget: Budget) -> None:
    """Lower the incumbent's transient cost until no single change helps, or the budget raises."""
    while len(lassos.lasso.sequence) <= _LONGEST_LASSO:
        lasso = lassos.lasso
        choices = list(dict.fromkeys([*simulator.choices, *lasso.sequence]))
        better = _best_variant(lassos, Simulator(simulator.system, choices), budget)
        if better is None or not lassos.offer(better):
            return


def _best_variant(lassos: Lassos, simulator: Simulator, budget: Budget) -> Lasso | None:
    """Return the variant of least transient cost that rejoins the cycle, or None if none gains."""
    sequence, cycle_start = lassos.lasso
    cycle, number_of = sequence[cycle_start:], {c: i for i, c in enumerate(simulator.choices)}
    original = sequence[:cycle_start] + cycle * -(-_STEPS_TO_REJOIN // len(cycle))
    most_runs = min(_MOST_VARIANTS, budget.memory // (_BYTES_PER_STEP * len(original)))
    variants, ends = _variants(
        np.array([number_of[c] for c in original]), cycle_start, len(number_of), most_runs
    )
    runs, mean = len(ends), float((lassos.cost or 0) * simulator.system.scale)
    state, goal = (simulator.spread(s, runs) for s in (lassos.start, lassos.cycle_state))
    excess, valid = np.zeros(runs), np.ones(runs, np.bool_)
    for time, actions in enumerate(variants):
        budget.check()
        state, allowed, terms = simulator.step(state, actions)
        astray = differences(state, goal)
        is_allowed, is_astray = as_rows([allowed, astray], runs).astype(np.bool_)
        valid &= (is_allowed | (time >= ends)) & ~(is_astray & (time == ends - 1))
        excess += np.where(time < ends, simulator.costs(terms, runs) - mean, 0)
    best = int(np.argmin(np.where(valid, excess, np.inf)))
    if best == 0:
        return None
    transient = [simulator.choices[action] for action in variants[: ends[best], best]]
    return Lasso(transient + cycle, len(transient))


def _variants(original: Longs, transient: int, actions: int, most: int) -> tuple[Longs, Longs]:
    """Return variants with steps of the transient cut or changed, and their lengths.

    Each column is a sequence of actions, and the first is the original.
    """
    cuts = [(0, 0)] + [
        (first, min(length, transient - first))
        for first in range(transient)
        for length in (1, 2, 3, 4, 6, 8, transient)
    ]
    cuts = list(dict.fromkeys(cuts))
    shorter = [
        np.resize(np.delete(original, slice(first, first + length)), len(original))
        for first, length in cuts
    ]
    actions = max(1, min(actions, most // (transient + 1)))
    changed = np.tile(original, (transient * actions, 1))
    rows = np.arange(len(changed))
    changed[rows, rows // actions] = rows % actions
    ends = [len(original) - length for _, length in cuts] + [len(original)] * len(changed)
    return np.ascontiguousarray(np.vstack([shorter, changed]).T), np.array(ends)
