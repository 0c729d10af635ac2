"""Solve a block of a chain with SciPy, as the fallback solver where the kernel fails."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..arrays import EPSILON, Floats, Ints
from ..budget import Budget
from .linear import Equations, Matrix, StiffError
from .weights import sparse_rows

_MOST_STATES_FACTORED = 5_000
_ROUNDS = 6


def solve_with_scipy(
    matrix: Matrix, members: Ints, equations: Equations, block: int, x: Floats, budget: Budget
) -> bool:
    """Solve one block afresh, in place, and tell whether that succeeded."""
    rows, is_closed = sparse_rows(matrix)[members], not np.isnan(equations.gains[block])
    leak, rhs = equations.leak[members], equations.rhs[members]
    system = sparse.diags_array(matrix.own_share * rows.sum(axis=1) + leak) - rows[:, members]
    if is_closed:
        system = sparse.hstack([system.tocsc()[:, :-1], np.ones((len(members), 1))])
    sources = np.repeat(np.arange(len(members)), np.diff(rows.indptr))
    x[members], gain, earlier = 0, 0.0, np.inf
    try:
        solve = _solver(sparse.csc_array(system), budget)
    except RuntimeError:  # singular, as far as floats can tell
        return False
    for _ in range(_ROUNDS):
        own, others = x[members], x[rows.indices]
        drift = np.bincount(
            sources, rows.data * (others - matrix.own_share * own[sources]), len(members)
        )
        size = np.bincount(sources, rows.data * (abs(others) + abs(own[sources])), len(members))
        residual = rhs - gain - leak * own + drift
        if (
            abs(residual)
            <= equations.tolerance + 64 * EPSILON * (size + abs(rhs) + abs(leak * own))
        ).all():
            equations.gains[block] = gain if is_closed else np.nan
            return True
        if abs(residual).max() > earlier:
            break
        correction, earlier = solve(residual), 0.9 * abs(residual).max()
        if not np.isfinite(correction).all():
            break
        if is_closed:
            gain, correction[-1] = gain + correction[-1], 0
        x[members] += correction
    return False


def _solver(system: Any, budget: Budget) -> Callable[[Floats], Any]:
    """Return a function that solves `system`: by LU if it is small, and else by GCROT(m, k)."""
    size = system.shape[0]
    if size <= _MOST_STATES_FACTORED:
        return linalg.splu(system).solve  # type: ignore[no-any-return]
    # Factors of these graphs fill in completely, so only a triangle is used.
    triangle = sparse.tril(system, format="csc")
    sweep = linalg.splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0).solve
    keywords = {"rtol": 1e-10, "maxiter": 60, "callback": lambda _: budget.check()}
    preconditioner = linalg.LinearOperator(system.shape, sweep, dtype=float)
    return lambda rhs: solve_by_krylov(system.dot, rhs, M=preconditioner, **keywords)


def solve_by_krylov(apply: Callable[[Floats], Floats], rhs: Floats, **options: Any) -> Floats:
    """Solve ``apply(x) = rhs`` by SciPy's GCROT(m, k), or raise `StiffError` if it breaks down."""
    operator = linalg.LinearOperator((len(rhs),) * 2, apply, dtype=float)
    with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        # Older SciPy takes rtol for atol too, unless that is given.
        x: Floats = linalg.gcrotmk(operator, rhs, **{"atol": 0.0, **options})[0]
        if np.isfinite(x).all():
            return x
    raise StiffError
