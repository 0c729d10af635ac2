"""Solve a large stiff block of an absorbing chain, by aggregation over its metastable sets.

One state of each metastable set is kept. The other states soon reach a kept one, so their equations
are not stiff, and iteration solves them to a proved relative error in every entry. What is left is
the stochastic complement on the kept states (Meyer 1989), which is small, and is eliminated.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import EPSILON, Floats, Longs
from ..budget import Budget
from .fallback import solve_by_krylov
from .gth import Factors
from .linear import StiffError
from .weights import Weights

FLOOR = 1e-280
"""A value that is added to every entry of a solution, so that none underflows."""

_MOST_KEPT = 256
_STRONG = 0.3
"""The least weight of an edge within a metastable set, as a share of the state's greatest."""
_STEPS_TO_SETTLE = 40
_MOST_SWEEPS = 2_000
_MOST_ROUNDS = 12
_WORK_VECTORS = 80


class Aggregation:
    """Holds a large block, reduced to one state of each metastable set.

    It has the interface of `Factors`. Each solve may raise the `error`.
    """

    def __init__(self, weights: Weights, exits: Floats, budget: Budget) -> None:
        self._weights, self._kept = weights, _metastable_states(weights, exits)
        kept, is_kept = self._kept, np.isin(np.arange(weights.size), self._kept)
        self.bytes = 8 * weights.size * (len(kept) + _WORK_VECTORS)
        budget.reserve(self.bytes, "solving a stiff chain")
        self._rest = rest = np.flatnonzero(~is_kept)
        onward = (exits + self._from_kept(np.ones(len(kept))))[rest]
        self._iteration = _Iteration(weights.among(rest), onward, budget)
        self._arrivals = np.empty((len(kept) + 1, len(rest)))
        complement = np.empty((len(kept) + 1, len(kept)))
        for place in range(len(kept) + 1):  # the last stands for leaving the block
            direct = self._from_kept(np.eye(1, len(kept), place)[0]) if place < len(kept) else exits
            self._arrivals[place] = self._iteration.solve(direct[rest])
            complement[place] = direct[kept] + self._from_rest(self._arrivals[place])[kept]
        self._factors = Factors(complement[:-1].T, complement[-1], budget)

    @property
    def error(self) -> float:
        """Return a bound on the relative error of each entry of the solutions so far."""
        sums = self._weights.rounding + self._weights.size * EPSILON
        return self._factors.error + (2 * len(self._kept) + 3) * (self._iteration.error + sums)

    def solve(self, rhs: Floats, is_transposed: bool = False) -> Floats:
        """Return the solution of the equations, or of their transpose."""
        kept, rest, arrivals, x = self._kept, self._rest, self._arrivals[:-1], np.empty(len(rhs))
        if is_transposed:
            x[kept] = self._factors.solve(rhs[kept] + arrivals @ rhs[rest], True)
            x[rest] = self._iteration.solve((rhs + self._from_kept(x[kept], True))[rest], True)
        else:
            before = self._iteration.solve(rhs[rest])
            x[kept] = self._factors.solve((rhs + self._from_rest(before))[kept])
            x[rest] = before + x[kept] @ arrivals
        return x

    def _from_kept(self, values: Floats, is_transposed: bool = False) -> Floats:
        spread = np.bincount(self._kept, values, self._weights.size).astype(np.float64)
        return self._weights.times(spread, is_transposed)

    def _from_rest(self, values: Floats) -> Floats:
        spread = np.bincount(self._rest, values, self._weights.size).astype(np.float64)
        return self._weights.times(spread)


def _metastable_states(weights: Weights, exits: Floats) -> Longs:
    """Return the most visited state of each set of states that no strong edge leaves."""
    edges, outflows = weights.rows.tocoo(), exits + weights.times(np.ones(weights.size))
    greatest = exits.copy()
    np.maximum.at(greatest, edges.row, edges.data)
    is_strong = edges.data >= _STRONG * greatest[edges.row]
    sources, targets = edges.row[is_strong], edges.col[is_strong]
    strong = sparse.csr_array((edges.data[is_strong], (sources, targets)), edges.shape)
    count, sets = connected_components(strong, connection="strong")
    is_closed = np.ones(count, np.bool_)
    is_closed[sets[sources[sets[sources] != sets[targets]]]] = False
    is_closed[sets[exits >= _STRONG * outflows]] = False

    visits = np.ones(weights.size)
    for _ in range(_STEPS_TO_SETTLE):
        visits = (visits + weights.times(visits / outflows, is_transposed=True)) / 2
    states = np.argsort(-visits, kind="stable")
    states = states[is_closed[sets[states]]]
    firsts = np.sort(np.unique(sets[states], return_index=True)[1])
    return np.asarray(states[firsts[:_MOST_KEPT]], np.int64)


class _Iteration:
    """Solves an absorbing chain that is not stiff, to a small relative error in every entry.

    Let each residual be at most e times ``outflow * x``, and let z solve the equations with that
    product on the right. Then the error is at most e times z, as the inverse has no negative entry.
    """

    def __init__(self, weights: Weights, exits: Floats, budget: Budget) -> None:
        self._weights, self._budget = weights, budget
        self._outflows = exits + weights.times(np.ones(weights.size))
        self._rounding = 3 * weights.rounding
        self.error = 0.0

    def solve(self, rhs: Floats, is_transposed: bool = False) -> Floats:
        """Return the solution, and raise `error` to at least its relative error."""
        x, residual = self._iterate(rhs / self._outflows + FLOOR, is_transposed, self._rounding)
        for goal in (1e-4, self._rounding):
            z, _ = self._iterate(x, is_transposed, goal)
            met = float(((z - self._step(z, is_transposed) - self._rounding * z) / x).min())
            if met > 0.5:
                error = (residual + self._rounding) * float((z / x).max()) / met
                self.error = max(self.error, error)
                return x
        raise StiffError

    def _step(self, x: Floats, is_transposed: bool) -> Floats:
        self._budget.check()
        return self._weights.times(x, is_transposed) / self._outflows

    def _iterate(self, rhs: Floats, is_transposed: bool, goal: float) -> tuple[Floats, float]:
        """Solve ``x = rhs + step(x)``, and return x with its greatest relative residual.

        Sweeps find the order of magnitude of each entry. GCROT(m, k) then finds relative changes.
        """
        x, residuals = rhs, rhs
        for attempt in range(_MOST_ROUNDS + 1):
            for _ in range(_MOST_SWEEPS):
                swept = rhs + self._step(x, is_transposed)
                if abs(residuals := swept / x - 1).max() < 0.5:
                    break
                x = swept
            else:
                raise StiffError
            if abs(residuals).max() <= goal or attempt == _MOST_ROUNDS:
                break
            x = x * np.maximum(1 + self._changes(x, residuals, is_transposed, goal), 0.1)
        return x, float(abs(residuals).max())

    def _changes(self, x: Floats, residuals: Floats, is_transposed: bool, goal: float) -> Floats:
        def apply(changes: Floats) -> Floats:
            return changes - self._step(x * changes, is_transposed) / x

        return solve_by_krylov(apply, residuals, rtol=1e-7, atol=goal / 4, maxiter=15)
