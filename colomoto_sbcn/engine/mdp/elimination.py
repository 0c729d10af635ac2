"""Solve an absorbing chain, however stiff, to a proved relative error in every entry.

The strongly connected blocks are solved one after another: small ones by elimination without
subtraction, and large ones by aggregation. This is slower than iteration, so it serves where that
fails or proves too little.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Flags, Floats, Longs
from ..budget import Budget
from .aggregation import FLOOR, Aggregation
from .gth import Factors
from .linear import StiffError
from .regions import Links, blocks_of
from .weights import Weights

MOST_ELIMINATED = 2_048
"""The most states of a block that is eliminated. The proved error grows with their square."""

_LEAST_BATCH = 64
_BYTES_AN_ENTRY = 24
_BYTES_AN_EDGE = 64


class _Batch(NamedTuple):
    """Holds one block or a few small ones, with their edges into the batches before them."""

    states: slice
    solver: Factors | Aggregation
    onward: sparse.coo_array


class Elimination:
    """Solves the equations of a chain's free states, which every run leaves or leaks from.

    Their matrix is ``diag(leak + outflows) - weights``, over the free states.
    """

    def __init__(self, weights: Weights, is_free: Flags, leak: Floats, budget: Budget) -> None:
        self.weights, self._budget = weights, budget
        size = _BYTES_AN_EDGE * weights.rows.nnz + _BYTES_AN_ENTRY * _LEAST_BATCH * weights.size
        budget.reserve(size, "solving a stiff chain")
        self._states, ends = _batches(weights, np.flatnonzero(is_free), budget)
        inner = weights.among(self._states)
        exits = (leak + weights.times(np.where(is_free, 0.0, 1.0)))[self._states]
        self._batches = []
        for first, last in pairwise(ends):
            states = slice(first, last)
            onward = inner.rows[states][:, :first].tocoo()
            leaving = exits[states] + np.bincount(onward.row, onward.data, last - first)
            self._batches.append(
                _Batch(states, _solver(inner.among(states), leaving, budget), onward)
            )
            size += self._batches[-1].solver.bytes
            budget.reserve(size, "solving a stiff chain")

    def solve(self, rhs: Floats, is_transposed: bool = False) -> Floats:
        """Solve for a right-hand side that is nowhere negative. The other states get 0."""
        x, whole = rhs[self._states], np.zeros(len(rhs))
        if not x.any():
            return whole
        with np.errstate(all="ignore"):
            for states, solver, onward in self._batches[:: -1 if is_transposed else 1]:
                self._budget.check()
                if is_transposed:
                    x[states] = solver.solve(x[states], True)
                    np.add.at(x, onward.col, onward.data * x[states][onward.row])
                else:
                    np.add.at(x[states], onward.row, onward.data * x[onward.col])
                    x[states] = solver.solve(x[states])
        if not x.max() < 1 / FLOOR:
            raise StiffError
        whole[self._states] = x
        return whole

    def solve_signed(self, rhs: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """Return the solution if the other states have the values `fixed`, and its terms' size.

        `fixed` must be 0 at the free states. The error is relative to the size, not the solution.
        """
        plus, minus = (
            self.solve(np.maximum(sign * rhs, 0) + self.weights.times(np.maximum(sign * fixed, 0)))
            for sign in (1, -1)
        )
        return plus - minus, plus + minus

    def errors(self, x: Floats, rounding: float) -> Floats:
        """Bound the errors of a solution so far, if the weights have this relative `rounding`."""
        relative = 2 * (len(self._states) + 2) * (rounding + self.weights.rounding)
        underflow = self._underflow * max(1.0, float(x.sum()))
        if not (relative := relative + sum(batch.solver.error for batch in self._batches)) < 0.1:
            raise StiffError
        return math.expm1(1.25 * relative) * x + underflow

    @cached_property
    def _underflow(self) -> float:
        """Bound the effect of weights that were lost to underflow, or raised to `FLOOR`."""
        ones = np.ones(self.weights.size)
        speed = max(1.0, float(self.weights.times(ones).max()))
        return 1e20 * FLOOR * speed * max(1.0, float(self.solve(ones).max()))


def _batches(weights: Weights, states: Longs, budget: Budget) -> tuple[Longs, list[int]]:
    """Order the states so that edges lead backwards between blocks, and cut them into batches."""
    links = weights.among(states).links()
    blocks = blocks_of(Links(links.indptr.astype(np.int64), links.indices.astype(np.int32)), budget)
    ends = [0]
    for first, last in pairwise(blocks.starts.tolist()):
        if last - ends[-1] > _LEAST_BATCH and first > ends[-1]:
            ends.append(first)
    return states[blocks.members], [*ends, len(states)]


def _solver(weights: Weights, exits: Floats, budget: Budget) -> Factors | Aggregation:
    fits = _BYTES_AN_ENTRY * weights.size**2 <= budget.free_memory / 2
    with np.errstate(all="ignore"):
        if weights.size <= (MOST_ELIMINATED if fits else _LEAST_BATCH):
            return Factors(weights.dense(), exits, budget)
        return Aggregation(weights, exits, budget)
