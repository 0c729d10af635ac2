"""Find how fast the powers of a matrix with no negative entry grow, and where their rows tend.

The matrix advances numbers of cells by one period. Only the states that can be reached count, and
the logarithm of its spectral radius there is the growth in each period. The identity is added to
it, which keeps its eigenvectors and ends the swings of a cycle.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Grid
from ..budget import Budget
from .linear import StiffError

MOST_DENSE_STATES = 512

_MOST_SQUARINGS, _FEWEST_SQUARINGS = 50, 6
_MOST_DOUBLINGS_OF_STEPS = 16
_NEGLIGIBLE = 1e-150
_SETTLED, _SETTLED_RISE, _DRIFT = 1e-9, 1e-6, 1e-14
_DWINDLING = 0.75

Advance = Callable[[Grid], Grid]
"""A function that advances each row of numbers of cells by one period."""


def log_radii(
    matrices: Floats, is_start: Flags, precision: float, of_interest: Floats, budget: Budget
) -> tuple[Floats, Floats]:
    """Bound the log of each dense matrix's radius, to `precision` if it is `of_interest` or less.

    The k-th power of the radius is at most the greatest row sum of the matrix's k-th power, and at
    least its greatest diagonal entry. The bounds are minus infinity if all cells die out.
    """
    matrices, states = _reachable_part(matrices, is_start), matrices.shape[1]
    rough = _rough_log_radii(matrices, budget)
    lower, upper = np.full(len(matrices), -np.inf), rough.copy()
    rows = np.flatnonzero(rough > -np.inf)
    powers = matrices[rows] / np.exp(rough[rows])[:, None, None] + np.eye(states)
    logs = np.zeros(len(rows))
    for squaring in range(_MOST_SQUARINGS):
        if not len(rows):
            break
        powers, logs = _squared(powers, logs, 2 ** (squaring + 1), budget)
        diagonals = powers.diagonal(axis1=1, axis2=2).max(axis=1)
        slip = 2 * (states + 4) * EPSILON
        with np.errstate(divide="ignore"):
            least = logs + np.log(diagonals) / 2 ** (squaring + 1) - slip
            low = rough[rows] + np.log(np.maximum(0, np.expm1(least)))
        lower[rows] = np.maximum(lower[rows], low)
        upper[rows] = np.minimum(upper[rows], rough[rows] + np.log(np.expm1(logs + slip)))
        is_open = (upper[rows] - lower[rows] > precision) & (lower[rows] <= of_interest[rows])
        if not is_open.all():
            rows, powers, logs = rows[is_open], powers[is_open], logs[is_open]
    return lower, upper


def _reachable_part(matrices: Floats, is_start: Flags) -> Floats:
    """Clear the rows of the states that no start leads to."""
    is_reached = np.broadcast_to(is_start, matrices.shape[:2])
    while True:
        more = is_reached | ((is_reached[:, None, :] @ matrices)[:, 0] > 0)
        if (more == is_reached).all():
            return matrices * is_reached[:, :, None]  # type: ignore[no-any-return]
        is_reached = more


def _squared(powers: Floats, logs: Floats, exponent: int, budget: Budget) -> tuple[Floats, Floats]:
    """Square some powers, and scale the greatest row sum of each to 1.

    `logs` has the log of each scale so far over its exponent, which is now the one given.
    """
    budget.check()
    return _scaled(powers @ powers, logs, exponent)


def _scaled(powers: Floats, logs: Floats, exponent: int) -> tuple[Floats, Floats]:
    sums = powers.sum(axis=2).max(axis=1)
    with np.errstate(divide="ignore"):
        logs = logs + np.log(sums) / exponent
    powers = powers / np.where(sums > 0, sums, 1)[:, None, None]
    powers[powers < _NEGLIGIBLE] = 0  # products of such entries would be slow to underflow
    return powers, logs


def _rough_log_radii(matrices: Floats, budget: Budget) -> Floats:
    """Return upper bounds from a power that is high enough to be 0 if any is."""
    powers, logs = _scaled(matrices, np.zeros(len(matrices)), 1)
    for squaring in range(max(_FEWEST_SQUARINGS, matrices.shape[1].bit_length())):
        powers, logs = _squared(powers, logs, 2 ** (squaring + 1), budget)
    return logs + 2 * (matrices.shape[1] + 4) * EPSILON  # type: ignore[no-any-return]


def log_radius(
    advance: Advance, shares: Floats, precision: float, budget: Budget
) -> tuple[float, float]:
    """Bound the log of the radius without a dense matrix, after Collatz and Wielandt.

    If a period multiplies no entry of a positive vector by more than some factor, the radius is at
    most that. If it multiplies every entry of a part of it by at least some factor, it is no less.
    """
    for later in _by_steps(advance, shares, budget):
        is_reached = later > 0
        later = np.where(is_reached, np.maximum(later, _NEGLIGIBLE), 0.0)
        [image] = advance(later[np.newaxis])
        if not image.any():
            return -math.inf, -math.inf
        if image[~is_reached].any():
            continue
        upper = float((image[is_reached] / later[is_reached]).max())
        least, kept = upper * math.exp(-precision), np.zeros(0)
        while later.any() and not np.array_equal(kept, later):
            kept, later = later, later * (image >= least * later)
            [image] = advance(later[np.newaxis])
        if later.any():
            return math.log(least), math.log(upper)
    raise StiffError


def settled_shares(advance: Advance, shares: Floats, budget: Budget) -> Floats:
    """Return the shares of the living once doubling the time no longer changes them, or all 0.

    No share may still be rising, however small it is: it might take over.
    """
    is_small = len(shares) <= MOST_DENSE_STATES
    before = shares
    for doubling, later in enumerate(
        (_by_squares if is_small else _by_steps)(advance, shares, budget)
    ):
        drift = _DRIFT * 2**doubling  # rounding parts states that grow alike
        is_rising = (later > before * (1 + _SETTLED_RISE + drift) + _NEGLIGIBLE).any()
        if not is_rising and abs(later - before).sum() < _SETTLED + drift:
            return _as_shares(later * (later > _DWINDLING * before))  # those would come to nothing
        before = later
    raise StiffError


def _by_squares(advance: Advance, shares: Floats, budget: Budget) -> Iterator[Floats]:
    """Yield the shares after twice as many periods each time."""
    matrices = _reachable_part(advance(np.eye(len(shares)))[np.newaxis], shares > 0)
    [rough] = logs = _rough_log_radii(matrices, budget)
    powers = matrices / math.exp(rough) + np.eye(len(shares)) if rough > -math.inf else 0 * matrices
    for _ in range(_MOST_SQUARINGS):
        yield _as_shares(shares @ powers[0])
        powers, logs = _squared(powers, logs, 1, budget)


def _by_steps(advance: Advance, shares: Floats, budget: Budget) -> Iterator[Floats]:
    """Yield the shares after about twice as many periods each time."""
    plain = shares = _as_shares(shares)
    is_mortal = True
    for doubling in range(_MOST_DOUBLINGS_OF_STEPS):
        for _ in range(2**doubling):
            budget.check()
            later = advance(np.array([shares, plain] if is_mortal else [shares]))
            # The added identity would keep alive a dish in which every path ends in death.
            is_mortal = is_mortal and not later[-1][plain > 0].all()
            plain = _as_shares(later[-1])
            shares = _as_shares(shares + _as_shares(later[0])) * plain.any()
        yield shares


def _as_shares(counts: Floats) -> Floats:
    return counts / (counts.sum() or 1)  # type: ignore[no-any-return]
