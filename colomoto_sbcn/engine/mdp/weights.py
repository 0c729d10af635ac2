"""Multiply by a chain's weights without subtracting, so that tiny results keep their digits."""

import numpy as np
from scipy import sparse

from ..arrays import EPSILON, Floats, Grid, Longs
from .linear import Matrix


class Weights:
    """Holds the weights between distinct states: a sparse matrix, and any synchronous noise.

    Noise flips each of `bits` bits with the probability `noise`, and each state gets its `share` of
    that. It joins the states whose `places` differ only in their lowest `bits` bits.
    """

    def __init__(
        self, rows: sparse.csr_array, noise: float, bits: int, places: Longs, share: Floats
    ) -> None:
        self.rows, self.size = rows, len(places)
        self._noise, self._bits, self._share = noise, bits, share
        groups, self._groups = np.unique(places >> bits, return_inverse=True)
        self._places = self._groups << bits | places & ((1 << bits) - 1)
        self._width = len(groups) << bits

    @property
    def rounding(self) -> float:
        """Return a bound on the relative error of an entry of a product, on either side."""
        terms = max(np.diff(self.rows.indptr).max(), np.bincount(self.rows.indices, None, 1).max())
        return float(EPSILON * (terms + 4 + self._bits * (4 + 1 / (1 - self._noise))))

    def among(self, states: Longs | slice) -> "Weights":
        """Return the weights between some of the states, which are numbered anew."""
        rows = self.rows[states][:, states]
        return Weights(rows, self._noise, self._bits, self._places[states], self._share[states])

    def times(self, x: Floats, is_transposed: bool = False) -> Floats:
        """Return the product of the matrix of weights, or its transpose, and each row of `x`."""
        product: Floats = ((self.rows.T if is_transposed else self.rows) @ x.T).T
        if not self._bits:
            return product
        if is_transposed:
            return product + self._noise_times(self._share * x)
        return product + self._share * self._noise_times(x)

    def dense(self) -> Grid:
        """Return the matrix of weights."""
        matrix: Grid = self.rows.toarray()
        if self._bits:
            by_flips = self._spread(np.eye(1, 1 << self._bits)[0])
            for row, place, share in zip(matrix, self._places, self._share, strict=True):
                flips = self._places ^ place
                is_joined = flips < len(by_flips)
                row[is_joined] += share * by_flips[flips[is_joined]]
        return matrix

    def links(self) -> sparse.csr_array:
        """Return a sparse matrix that has the same strongly connected components."""
        order = np.argsort(self._groups, kind="stable")
        is_joined = np.diff(self._groups[order]) == 0
        pairs = order[:-1][is_joined], order[1:][is_joined]
        chain = sparse.csr_array((np.ones(len(pairs[0])), pairs), self.rows.shape)
        return self.rows + chain + chain.T

    def _noise_times(self, x: Floats) -> Floats:
        ordered = np.zeros((*x.shape[:-1], self._width))
        ordered[..., self._places] = x
        return self._spread(ordered.ravel()).reshape(ordered.shape).take(self._places, axis=-1)

    def _spread(self, x: Floats) -> Floats:
        """Sum `x` over all ways of flipping at least one bit, each with its probability."""
        moved, noise = np.zeros(len(x)), self._noise
        for bit in range(self._bits):
            either = (moved + (1 - noise) ** bit * x).reshape(-1, 2, 1 << bit)
            moved = (1 - noise) * moved + noise * either[:, ::-1].ravel()
        return moved


def sparse_rows(matrix: Matrix) -> sparse.csr_array:
    """Return a chain's matrix in SciPy's form."""
    entries = matrix.entries if len(matrix.entries) else np.zeros(len(matrix.targets), np.int32)
    shape = (len(matrix.offsets) - 1,) * 2
    # SciPy sorts its arrays in place, so it must not share the chain's.
    return sparse.csr_array(
        (matrix.weights[entries], matrix.targets, matrix.offsets), shape, copy=True
    )
