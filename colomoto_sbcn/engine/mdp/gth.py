"""Solve a dense absorbing chain by the elimination of Grassmann, Taksar and Heyman (1985).

The matrix is ``diag(exits + weights.sum(axis=1)) - weights``. Each pivot is summed afresh from the
weights that are left, so nothing is ever subtracted, and stiffness costs no digits.

The proof of the error follows O'Cinneide (1993). Each entry of the inverse is a ratio of two sums
of products of up to n weights. So weights with a relative error e give it one of at most 2 n e. A
step of the elimination is exact but for such an error in the weights that are left.
"""

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import EPSILON, Floats, Grid
from ..budget import Budget
from .linear import StiffError

_PANEL = 32
"""The number of states that are eliminated before the rest of the matrix is updated."""
_ROWS_AN_UPDATE = 256


class Factors:
    """Holds the LU factors of a dense absorbing chain.

    For a right-hand side that is nowhere negative, `error` bounds the relative error of each entry
    of the solution, if the weights are exact.
    """

    def __init__(self, weights: Grid, exits: Floats, budget: Budget) -> None:
        size, matrix = len(exits), np.column_stack([weights, exits])
        pivots = np.empty(size)
        for first in range(0, size, _PANEL):
            budget.check()
            last = min(size, first + _PANEL)
            for state in range(first, last):
                pivots[state] = _eliminate(matrix, first, state)
            for top in range(last, size, _ROWS_AN_UPDATE):
                rows = matrix[top : top + _ROWS_AN_UPDATE]
                rows[:, last:] += rows[:, first:last] @ matrix[first:last, last:]
        self._factors = np.negative(matrix[:, :-1], order="F")
        np.fill_diagonal(self._factors, pivots)
        self.bytes = self._factors.nbytes
        self.error = (_PANEL + 8) * size**2 * EPSILON

    def solve(self, rhs: Floats, is_transposed: bool = False) -> Floats:
        """Return the solution of the equations, or of their transpose."""
        if not len(rhs):  # SciPy 1.13 refuses an empty system
            return rhs
        for is_lower in (not is_transposed, is_transposed):
            rhs = solve_triangular(
                self._factors, rhs, int(is_transposed), is_lower, not is_lower, check_finite=False
            )
        return rhs


def _eliminate(matrix: Grid, first: int, state: int) -> float:
    """Bring a state's row and column up to date, make the row sum to 1, and return its sum."""
    done, later = slice(first, state), slice(state + 1, None)
    matrix[state, later] += matrix[state, done] @ matrix[done, later]
    matrix[later, state] += matrix[later, done] @ matrix[done, state]
    if not (pivot := float(matrix[state, later].sum())) > 0:
        raise StiffError
    matrix[state, later] /= pivot
    return pivot
