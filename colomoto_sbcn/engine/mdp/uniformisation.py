"""Apply a weighted sum of the powers of a sparse stochastic matrix to vectors.

With Poisson weights this is uniformisation (Jensen 1953), which advances a chain in continuous time
without its matrix exponential. With one weight, it takes synchronous steps. The sum is evaluated by
Horner's rule, for one vector at a time or for `LANES` of them at once.
"""

import math
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Floats, Grid, Ints, Keys
from ..budget import Budget
from ..runtime.kernels import Kernel, hint_helper, prefetch
from ..runtime.lanes import LANES, multiplied, plus_masked, plus_scaled, scaled, store
from ..runtime.lockstep import Turn, end_round, jobs_in_lockstep, may_begin
from .diagonals import (
    SPARE_TARGETS,
    Diagonals,
    Slices,
    diagonals_of,
    distinct_slices,
    every_slice,
    in_subcubes,
    rows_for,
)
from .linear import Matrix, weight_at

TAIL = 1e-14
"""The Poisson probability that is usually cut off."""
OPERATIONS_OF_A_LARGE_STEP = 100_000
"""From this size on, the threads share each step. Below it, they take different vectors."""

_OPERATIONS_AT_ONCE = 20_000_000
_OPERATIONS_AT_ONCE_IN_PYTHON = 50_000
_OPERATIONS_OF_A_DIAGONAL = 3
_FEWEST_FOR_LANES = 4
_DIAGONALS_AHEAD = 128
_MOST_STATES_IN_CACHE = 1_000_000
"""Past this, the vectors of a sum outgrow most caches, and a product mostly waits for memory."""
_FEWEST_TERMS_TO_SHARE_SLICES = 32
_STATES_SORTED_TOGETHER = 16_384
_CACHE_LINE = 64


class Series(NamedTuple):
    """Holds the weight of each power of the matrix, with the discount included."""

    at_end: Floats
    """The weights that give the distribution at the end."""
    on_the_way: Floats
    """The weights that give the time that is spent in each state until then."""
    error: float
    """A bound on the error of either set of weights in all, relative to their sum."""


def terms_for(mean: float, tail: float = TAIL) -> int:
    """Return a count above which a Poisson variable lies with less than the probability `tail`.

    This is Bernstein's inequality.
    """
    log = -math.log(tail)
    return math.ceil(mean + log / 3 + math.sqrt(log**2 / 9 + 2 * log * mean))


@lru_cache(maxsize=256)
def poisson_series(rate: float, duration: float, decay: float, tail: float = TAIL) -> Series:
    """Return the weights for `duration` of a chain that is uniformised at `rate`.

    The probabilities are built outwards from the mode, so that none that matters underflows (Fox
    and Glynn 1988). A discount at the rate `decay` is one more kind of jump, which ends the run.
    Below 0 it is growth, and then `tail` is a share of the grown weights.
    """
    mean = (rate + decay) * duration
    mode, last = int(mean), terms_for(max(mean, rate * duration), tail / 1000)
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    chances = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    chances /= chances.sum()
    beyond = np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    count = 1 + int(np.argmax(np.cumsum(beyond[::-1])[::-1] < tail * min(1, mean)))
    if decay < 0:
        count = len(poisson_series(rate, duration, 0.0, tail).at_end)
    survives = np.exp(-math.log1p(decay / rate) * np.arange(count))
    on_the_way = survives * beyond[:count] / (rate + decay)
    return Series(survives * chances[:count], on_the_way, 2 * tail + 4 * last * EPSILON)


def step_series(steps: int, decay: float) -> Series:
    """Return the weights for so many synchronous steps."""
    survives, is_last = np.exp(-decay * np.arange(steps + 1)), np.arange(steps + 1) == steps
    return Series(survives * is_last, survives * ~is_last, 4 * (1 + decay * steps) * EPSILON)


class Step:
    """Holds a stochastic matrix or its transpose, as a diagonal and the other weights.

    Only the rows of `states` are worked out. Their edges must lead to none but them. `keys` are the
    packed bits of all states.
    """

    def __init__(self, stay: Floats, matrix: Matrix, states: Ints, keys: Keys) -> None:
        self.stay, self.matrix, self.states, self._keys = stay, matrix, states, keys
        self.operations = len(states) * (2 + len(matrix.targets) // len(stay))
        """The work of one product with a vector."""
        self._diagonals: Diagonals | None = None

    @cached_property
    def by_length(self) -> Ints:
        """Order the states for many vectors: among equal rows, the processor foresees each end."""
        lengths = np.diff(self.matrix.offsets)[self.states].clip(max=255).astype(np.uint8)
        ordered = self.states.copy()
        for first in range(0, len(ordered), _STATES_SORTED_TOGETHER):
            some = slice(first, first + _STATES_SORTED_TOGETHER)
            ordered[some] = ordered[some][np.argsort(lengths[some], kind="stable")]
        return ordered

    @cached_property
    def by_subcube(self) -> Ints:
        """Order the states for one vector."""
        return in_subcubes(self.matrix, self._keys, self.states)

    def diagonals(self, budget: Budget) -> Diagonals:
        """Return the matrix without its main diagonal, with the states `renumbered`."""
        if self._diagonals is None:
            self._diagonals = diagonals_of(self.matrix, self.by_subcube, budget)
        return self._diagonals

    @property
    def fits_in_cache(self) -> bool:
        """Tell whether the vectors of a sum are likely to stay in the processor's cache."""
        return len(self.states) <= _MOST_STATES_IN_CACHE

    @cached_property
    def stay_slices(self) -> Slices:
        """Return the main diagonal, with the states `renumbered`."""
        stay = self.renumbered(self.stay)
        return every_slice(stay) if self.fits_in_cache else distinct_slices(stay)

    def renumbered(self, vector: Floats) -> Floats:
        """Return the entries of the states `by_subcube`, between slices of zeros."""
        entries = _aligned_zeros(rows_for(len(self.states)))
        vector.take(self.by_subcube, out=entries[LANES:][: len(self.states)], mode="clip")
        return entries


class _Horner(NamedTuple):
    """Holds a sum in progress. The partial sum from power k on is in ``sums[k % 2]``."""

    stay: Floats
    vector: Floats
    weights: Floats
    costs: Floats
    cost_weights: Floats
    sums: Grid


class _SliceNumbers(NamedTuple):
    """Tells where a `_Horner` has each slice of its vectors, if equal ones are stored once."""

    stay: Ints
    vector: Ints
    costs: Ints


@hint_helper
def _fetch_columns_ahead(matrix: Matrix, diagonal: int, later: Floats) -> None:
    column = matrix.targets[diagonal + SPARE_TARGETS]
    prefetch(later, column)
    prefetch(later, column + _CACHE_LINE // 8)


@hint_helper
def _fetch_ahead(matrix: Matrix, diagonal: int) -> None:
    prefetch(matrix.targets, diagonal + _DIAGONALS_AHEAD)


@Kernel
def _add_powers(diagonals: Diagonals, horner: _Horner, turn: Turn) -> None:
    """Add one term a round, from the highest power down, for one vector and the costs."""
    matrix, masks = diagonals
    for number in range(turn.first_round, turn.last_round):
        if not may_begin(turn, number):
            return
        power = len(horner.weights) - 1 - number
        later, sums = horner.sums[1 - (power & 1)], horner.sums[power & 1]
        weight, cost_weight = horner.weights[power], horner.cost_weights[power]
        for own in range(turn.first, turn.last):
            total = multiplied(horner.stay, later, own)
            total = plus_scaled(total, weight, horner.vector, own)
            total = plus_scaled(total, cost_weight, horner.costs, own)
            for diagonal in range(matrix.offsets[own], matrix.offsets[own + 1]):
                _fetch_ahead(matrix, diagonal)
                column, mask = matrix.targets[diagonal], masks[diagonal]
                total = plus_masked(total, weight_at(matrix, diagonal), later, column, mask)
            store(sums, own, total)
        end_round(turn, number)


@Kernel
def _add_powers_from_memory(
    diagonals: Diagonals, horner: _Horner, numbers: _SliceNumbers, turn: Turn
) -> None:
    """Do as `_add_powers`, but read less and fetch it ahead. Within the cache, that is slower."""
    matrix, masks = diagonals
    for number in range(turn.first_round, turn.last_round):
        if not may_begin(turn, number):
            return
        power = len(horner.weights) - 1 - number
        later, sums = horner.sums[1 - (power & 1)], horner.sums[power & 1]
        weight, cost_weight = horner.weights[power], horner.cost_weights[power]
        for own in range(turn.first, turn.last):
            total = multiplied(horner.stay[LANES * numbers.stay[own] :], later[LANES * own :], 0)
            total = plus_scaled(total, weight, horner.vector, numbers.vector[own])
            total = plus_scaled(total, cost_weight, horner.costs, numbers.costs[own])
            for diagonal in range(matrix.offsets[own], matrix.offsets[own + 1]):
                _fetch_columns_ahead(matrix, diagonal, later)
                column, mask = matrix.targets[diagonal], masks[diagonal]
                total = plus_masked(total, weight_at(matrix, diagonal), later, column, mask)
            store(sums, own, total)
        end_round(turn, number)


@Kernel
def _add_powers_in_lanes(matrix: Matrix, states: Ints, horner: _Horner, turn: Turn) -> None:
    """Add one term a round, from the highest power down, for `LANES` vectors and no costs."""
    offsets, targets = matrix.offsets, matrix.targets
    for number in range(turn.first_round, turn.last_round):
        if not may_begin(turn, number):
            return
        power = len(horner.weights) - 1 - number
        later, sums = horner.sums[1 - (power & 1)], horner.sums[power & 1]
        weight = horner.weights[power]
        for place in range(turn.first, turn.last):
            state = states[place]
            total = scaled(weight, horner.vector, state)
            total = plus_scaled(total, horner.stay[state], later, state)
            for edge in range(offsets[state], offsets[state + 1]):
                total = plus_scaled(total, weight_at(matrix, edge), later, targets[edge])
            store(sums, state, total)
        end_round(turn, number)


def prepare(operations: float, rows: int, budget: Budget) -> None:
    """Get the kernels ready for so much work on so many vectors, before threads share it."""
    budget.expect(operations)
    budget.prepare(_add_powers, *[_add_powers_in_lanes] * (rows >= _FEWEST_FOR_LANES))


def power_sum(step: Step, weights: Floats, vectors: Grid, budget: Budget) -> Grid:
    """Return, for each row of `vectors`, the sum over k of ``weights[k]`` times P^k times it."""
    sums, size = np.empty_like(vectors), vectors.shape[1]
    for first in range(0, len(vectors), LANES):
        some = vectors[first : first + LANES]
        if len(some) < _FEWEST_FOR_LANES:
            sums[first:] = [
                power_sum_with_costs(step, weights, v, 0 * weights, v, budget) for v in some
            ]
            break
        memory = _aligned_zeros(3 * size * LANES).reshape(3, -1)
        memory[2].reshape(size, LANES)[:, : len(some)] = some.T
        horner = _Horner(step.stay, memory[2], weights, weights, weights, memory[:2])
        add = partial(_add_powers_in_lanes, step.matrix, step.by_length, horner)
        _run(add, len(step.states), len(weights), step.operations, budget)
        sums[first : first + LANES] = memory[0].reshape(size, LANES)[:, : len(some)].T
    return sums


def power_sum_with_costs(
    step: Step, weights: Floats, vector: Floats, cost_weights: Floats, costs: Floats, budget: Budget
) -> Floats:
    """Return the `power_sum` of `vector` plus that of `costs`, in the time of one."""
    diagonals, stay = step.diagonals(budget), step.stay_slices
    slices = len(stay.numbers)
    partial_sums = _aligned_zeros(2 * slices * LANES).reshape(2, -1)
    if step.fits_in_cache:
        vector, costs = step.renumbered(vector), step.renumbered(costs)
        horner = _Horner(stay.entries, vector, weights, costs, cost_weights, partial_sums)
        add = partial(_add_powers, diagonals, horner)
    else:
        sliced = distinct_slices if len(weights) >= _FEWEST_TERMS_TO_SHARE_SLICES else every_slice
        end = sliced(step.renumbered(vector))
        way = end if costs is vector else sliced(step.renumbered(costs))
        horner = _Horner(
            stay.entries, end.entries, weights, way.entries, cost_weights, partial_sums
        )
        numbers = _SliceNumbers(stay.numbers, end.numbers, way.numbers)
        add = partial(_add_powers_from_memory, diagonals, horner, numbers)
        budget.prepare(_add_powers_from_memory)
    operations = min(step.operations, _OPERATIONS_OF_A_DIAGONAL * (slices + len(diagonals.masks)))
    _run(add, slices, len(weights), operations, budget)
    sums = np.zeros(len(step.stay))
    sums[step.by_subcube] = partial_sums[0, LANES:][: len(step.states)]
    return sums


def _aligned_zeros(size: int) -> Floats:
    """Return zeros that begin at a cache line, so that no row of lanes straddles one more."""
    memory = np.zeros(size + _CACHE_LINE // 8)
    return memory[-memory.ctypes.data % _CACHE_LINE // 8 :][:size]


def _run(add: "partial[None]", parts: int, powers: int, operations: int, budget: Budget) -> None:
    """Add all terms in all `parts`, a few at a time, with a look at the limits in between."""
    is_compiled = getattr(add.func, "compiled", None) is not None
    at_once = _OPERATIONS_AT_ONCE if is_compiled else _OPERATIONS_AT_ONCE_IN_PYTHON
    threads = 1
    if is_compiled:
        threads = min(budget.threads, 1 + operations // OPERATIONS_OF_A_LARGE_STEP)
    count = 1 + at_once // max(1, operations)
    budget.run_together(jobs_in_lockstep(add, parts, powers, threads, count, budget.check))
