"""Apply a weighted sum of the powers of a sparse stochastic matrix to vectors.

With Poisson weights this is uniformisation (Jensen 1953), which advances a chain in continuous time
without its matrix exponential. With one weight, it takes synchronous steps. The sum is evaluated by
Horner's rule, for one vector at a time or for `LANES` of them at once.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Floats, Grid, Ints
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..runtime.lanes import LANES, plus_scaled, scaled, store
from .linear import Matrix, weight_at

TAIL = 1e-14
"""The Poisson probability that is usually cut off."""
OPERATIONS_OF_A_LARGE_STEP = 100_000
"""From this size on, the threads share each step. Below it, they take different vectors."""

_OPERATIONS_AT_ONCE = 20_000_000
_OPERATIONS_AT_ONCE_IN_PYTHON = 50_000
_FEWEST_FOR_LANES = 3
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
    """
    mean = (rate + decay) * duration
    mode, last = int(mean), terms_for(mean, tail / 1000)
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    chances = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    chances /= chances.sum()
    beyond = np.append(np.cumsum(chances[:0:-1])[::-1], 0)
    count = 1 + int(np.argmax(np.cumsum(beyond[::-1])[::-1] < tail * min(1, mean)))
    survives = np.exp(-math.log1p(decay / rate) * np.arange(count))
    on_the_way = survives * beyond[:count] / (rate + decay)
    return Series(survives * chances[:count], on_the_way, 2 * tail + 4 * last * EPSILON)


def step_series(steps: int, decay: float) -> Series:
    """Return the weights for so many synchronous steps."""
    survives, is_last = np.exp(-decay * np.arange(steps + 1)), np.arange(steps + 1) == steps
    return Series(survives * is_last, survives * ~is_last, 4 * (1 + decay * steps) * EPSILON)


class Step(NamedTuple):
    """Holds a stochastic matrix or its transpose, as a diagonal and the other weights."""

    stay: Floats
    matrix: Matrix
    states: Ints
    """The rows to work out. Their edges must lead to none but them."""

    @property
    def operations(self) -> int:
        """Estimate the work of one product with a vector."""
        return len(self.states) * (2 + len(self.matrix.targets) // len(self.stay))


class _Horner(NamedTuple):
    """Holds a sum in progress. The partial sum from power k on is in ``sums[k % 2]``."""

    vector: Floats
    weights: Floats
    costs: Floats
    cost_weights: Floats
    sums: Grid


@Kernel
def _add_powers(step: Step, horner: _Horner, highest: int, lowest: int) -> None:
    """Add the terms from `highest` down to `lowest`, for one vector and the costs."""
    offsets, targets = step.matrix.offsets, step.matrix.targets
    for power in range(highest, lowest - 1, -1):
        later, sums = horner.sums[1 - (power & 1)], horner.sums[power & 1]
        weight, cost_weight = horner.weights[power], horner.cost_weights[power]
        for place in range(len(step.states)):
            state = np.uint32(step.states[place])
            total = weight * horner.vector[state] + cost_weight * horner.costs[state]
            total += step.stay[state] * later[state]
            for edge in range(offsets[state], offsets[np.uint32(state + 1)]):
                total += weight_at(step.matrix, edge) * later[np.uint32(targets[np.uint64(edge)])]
            sums[state] = total


@Kernel
def _add_powers_in_lanes(step: Step, horner: _Horner, highest: int, lowest: int) -> None:
    """Add the terms from `highest` down to `lowest`, for `LANES` vectors and no costs."""
    offsets, targets = step.matrix.offsets, step.matrix.targets
    for power in range(highest, lowest - 1, -1):
        later, sums = horner.sums[1 - (power & 1)], horner.sums[power & 1]
        weight = horner.weights[power]
        for place in range(len(step.states)):
            state = np.uint32(step.states[place])
            total = plus_scaled(
                scaled(weight, horner.vector, state), step.stay[state], later, state
            )
            for edge in range(offsets[state], offsets[np.uint32(state + 1)]):
                total = plus_scaled(
                    total, weight_at(step.matrix, edge), later, targets[np.uint64(edge)]
                )
            store(sums, state, total)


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
        _run(
            _add_powers_in_lanes,
            step,
            _Horner(memory[2], weights, weights, weights, memory[:2]),
            budget,
        )
        sums[first : first + LANES] = memory[0].reshape(size, LANES)[:, : len(some)].T
    return sums


def power_sum_with_costs(
    step: Step, weights: Floats, vector: Floats, cost_weights: Floats, costs: Floats, budget: Budget
) -> Floats:
    """Return the `power_sum` of `vector` plus that of `costs`, in the time of one."""
    sums = np.zeros((2, len(vector)))
    horner = _Horner(
        np.ascontiguousarray(vector), weights, np.ascontiguousarray(costs), cost_weights, sums
    )
    _run(_add_powers, step, horner, budget)
    return sums[0]  # type: ignore[no-any-return]


def _aligned_zeros(size: int) -> Floats:
    """Return zeros that begin at a cache line, so that no row of lanes straddles one more."""
    memory = np.zeros(size + _CACHE_LINE // 8)
    return memory[-memory.ctypes.data % _CACHE_LINE // 8 :][:size]


def _run(
    kernel: "Kernel[[Step, _Horner, int, int], None]", step: Step, horner: _Horner, budget: Budget
) -> None:
    """Add all terms, a few at a time, so that the limits are looked at in between."""
    operations, powers = step.operations, len(horner.weights)
    if operations >= OPERATIONS_OF_A_LARGE_STEP and budget.threads > 1:
        parts = [step._replace(states=some) for some in np.array_split(step.states, budget.threads)]
        for power in reversed(range(powers)):
            budget.check()
            budget.run_together([partial(kernel, part, horner, power, power) for part in parts])
        return
    at_once = _OPERATIONS_AT_ONCE if kernel.compiled else _OPERATIONS_AT_ONCE_IN_PYTHON
    count = 1 + at_once // max(1, operations)
    for highest in range(powers - 1, -1, -count):
        budget.check()
        kernel(step, horner, highest, max(0, highest - count + 1))
