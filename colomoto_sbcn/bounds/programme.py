"""Solve a linear programme over probability tables, and prove an exact bound from its duals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import highspy
import numpy as np

from ..engine.arrays import Floats, Longs
from ..engine.budget import Budget
from ..engine.runtime.threads import in_background

_FINEST_DUALS = 1 << 32
_BYTES_PER_COLUMN = 5_000


@dataclass(frozen=True)
class Programme:
    """Holds a linear programme with integer entries, which minimises ``costs @ x``.

    `rows`, `columns` and `entries` give a sparse matrix A. ``A @ x`` equals `limits` on the first
    `equalities` rows, and is at most that on the rest. The first variables lie in [0, 1]. The
    others form tables, which begin at `table_starts` and each sum to 1.
    """

    costs: Longs
    rows: Longs
    columns: Longs
    entries: Longs
    limits: Longs
    equalities: int
    table_starts: Longs


def reserve_columns(columns: int, budget: Budget) -> None:
    """Raise if a programme with so many columns would not fit in the memory limit."""
    budget.reserve(columns * _BYTES_PER_COLUMN, "the linear programme")


def solve_roughly(
    programme: Programme, solver: str, budget: Budget
) -> tuple[Floats, Floats] | None:
    """Return the values and the duals in floating point, or None if HiGHS finds no optimum."""
    highs = highspy.Highs()
    unit = max(1.0, float(np.abs(programme.costs).max(initial=0)) / 1024)
    for option, value in (("output_flag", False), ("solver", solver), ("threads", 1)):
        highs.setOptionValue(option, value)
    highs.passModel(_as_highs(programme, unit))
    highs.HandleUserInterrupt = True
    running = in_background(highs.run)
    try:
        budget.wait_for(running)
    finally:
        highs.cancelSolve()
        running.exception()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return np.array(solution.col_value), unit * np.array(solution.row_dual)[: len(programme.limits)]


def _as_highs(programme: Programme, unit: float) -> Any:
    """Return the programme as a HiGHS model, with costs in `unit` and a row for each table."""
    starts, width, height = programme.table_starts, len(programme.costs), len(programme.limits)
    tabled = np.arange(starts[0], width)
    rows = np.concatenate([programme.rows, height + np.searchsorted(starts, tabled, "right") - 1])
    columns = np.concatenate([programme.columns, tabled])
    order = np.argsort(rows, kind="stable")
    upper = np.concatenate([programme.limits, np.ones(len(starts))])
    lower = upper.copy()
    lower[programme.equalities : height] = -np.inf
    model: Any = highspy.HighsLp()
    model.num_col_, model.num_row_ = width, len(upper)
    model.col_cost_ = programme.costs / unit
    model.col_lower_ = np.zeros(width)
    model.col_upper_ = np.where(np.arange(width) < starts[0], 1, np.inf)
    model.row_lower_, model.row_upper_ = lower, upper
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = np.searchsorted(rows[order], np.arange(len(upper) + 1))
    model.a_matrix_.index_ = columns[order]
    model.a_matrix_.value_ = np.concatenate([programme.entries, np.ones(len(tabled))])[order]
    return model


def proved_bound(programme: Programme, duals: Floats) -> Fraction:
    """Return a lower bound on the optimum that rests on integer arithmetic alone.

    Any multipliers of the right sign give a bound, so wrong duals can only weaken it. The duals are
    tried as the small fractions that they usually are, and on a fine grid.
    """
    return max(_lagrangian(programme, duals, denominator) for denominator in _denominators(duals))


def _denominators(duals: Floats) -> Iterator[int]:
    """Yield the denominator of the fine grid, then a smaller one if one suits the duals."""
    yield _FINEST_DUALS
    common = 1
    while common < _FINEST_DUALS:
        scaled = duals * common
        off_grid = scaled[np.abs(scaled - np.round(scaled)) > 1e-7 * common**0.5]
        factor = Fraction(off_grid[0]).limit_denominator(10_000).denominator if len(off_grid) else 1
        if factor == 1:
            yield common
            return
        common *= factor


def _lagrangian(programme: Programme, duals: Floats, denominator: int) -> Fraction:
    """Return the exact Lagrangian bound for the duals, rounded to multiples of 1/`denominator`."""
    largest = (np.abs(duals).sum() + np.abs(programme.costs).max() + 1) * denominator
    fits = largest * np.abs(programme.entries).max(initial=1) < 2**62
    kind = np.int64 if fits else object
    multipliers = np.array([round(dual * denominator) for dual in duals.tolist()], kind)
    multipliers[programme.equalities :] = np.minimum(multipliers[programme.equalities :], 0)
    reduced = programme.costs.astype(kind) * denominator
    np.subtract.at(
        reduced, programme.columns, programme.entries.astype(kind) * multipliers[programme.rows]
    )
    starts = programme.table_starts
    total = sum(np.minimum(reduced[: starts[0]], 0).tolist())
    total += sum(np.minimum.reduceat(reduced, starts).tolist())
    total += sum(map(math.prod, zip(multipliers.tolist(), programme.limits.tolist(), strict=True)))
    return Fraction(total, denominator)
