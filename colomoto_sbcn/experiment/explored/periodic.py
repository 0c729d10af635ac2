"""Bound the long-run mean of a reward under dosings that repeat, without solving any equation.

Let P advance values by one period. The long-run mean of r equals that of P^k r, so from any state
it lies between the least and the greatest of P^k r over the states that can be reached. Those
extremes are advanced by k periods in turn. As k doubles, P^k r levels out within each recurrent
class, runs arrive in their classes, and the two bounds meet.
"""

from collections.abc import Callable

import numpy as np

from ...engine.arrays import Flags, Grid, Longs
from ...engine.mdp.squaring import MOST_STATES
from .stages import MOST_DOUBLINGS, Stages
from .states import INFEASIBLE

_FEWEST_PERIODS_SQUARED = 32

Judge = Callable[[Longs, Grid, Grid], Flags]
"""A function of some rows with their lower and upper bounds, which marks those to go on with."""


def long_run_means(periods: Stages, rewards: Grid, goes_on: Judge) -> tuple[Grid, Grid]:
    """Bound each row's long-run mean of `rewards`, from each state at the start of a period.

    The bounds are `INFEASIBLE` where a constraint may be broken.
    """
    means, size = _Means(periods, rewards, goes_on), periods.population.size
    rows, last = np.arange(len(rewards)), periods.most_doublings
    if size <= MOST_STATES:
        last = max(_FEWEST_PERIODS_SQUARED, size // 4).bit_length()
    rows = means.narrow(rows, range(0, last, 2), _Stepping(periods))
    while len(rows) and size <= MOST_STATES:  # the few that mix slowly, one period at a time
        dosings = periods.dosings[rows]
        is_alike = (dosings == dosings[0]).all(axis=1)
        means.narrow(rows[is_alike], range(last, MOST_DOUBLINGS), _Squaring(periods))
        rows = rows[~is_alike]
    return means.lower, means.upper


class _Stepping:
    """Advances values by many periods, one after another."""

    def __init__(self, periods: Stages) -> None:
        self._periods = periods
        # Skipping each period with probability 1/2 keeps the means, and ends the swings of a cycle.
        self._is_lazy = not all(
            member.chains.is_continuous for member in periods.population.members
        )

    def advance(self, rows: Longs, values: Grid, doubling: int) -> Grid:
        """Advance the `values` of these rows by 2 to the power of `doubling` periods."""
        periods = self._periods.rows(rows)
        for _ in range(2**doubling if len(rows) else 0):
            later = periods.advanced(values)
            values = (values + later) / 2 if self._is_lazy else later
        return values


class _Squaring(_Stepping):
    """Advances the values of rows that have the same period, by the powers of its matrix."""

    _power: Grid | None = None
    _doubling = 0

    def advance(self, rows: Longs, values: Grid, doubling: int) -> Grid:
        if not len(rows):
            return values
        size, budget = values.shape[1], self._periods.population.budget
        if self._power is None:
            budget.reserve(8 * 5 * size**2, f"a slow process of {size:,} states")
            self._power = super().advance(np.full(size, rows[0]), np.eye(size), 0)
        for self._doubling in range(self._doubling + 1, doubling + 1):  # noqa: B020
            self._power = budget.run(size**3 / 30, np.matmul, self._power, self._power)
        return values @ self._power


class _Means:
    """Holds the bounds on the long-run means, and the rewards as far as they have been advanced."""

    def __init__(self, periods: Stages, rewards: Grid, goes_on: Judge) -> None:
        self._periods, self._goes_on, self._fails = periods, goes_on, periods.fails()
        self._rewards = np.where(self._fails, 0.0, rewards)
        self._largest = float(abs(self._rewards).max())
        self.lower = np.where(self._fails, INFEASIBLE, self._rewards.min(axis=1, keepdims=True))
        self.upper = np.where(self._fails, INFEASIBLE, self._rewards.max(axis=1, keepdims=True))

    def narrow(self, rows: Longs, doublings: range, stepping: _Stepping) -> Longs:
        """Narrow the bounds of `rows` once for each of `doublings`, and return those left open."""
        for doubling in doublings:
            if not len(rows := self._open(rows)):
                break
            self._rewards[rows] = rewards = stepping.advance(rows, self._rewards[rows], doubling)
            twice = np.tile(rows, 2)
            least = self._periods.rows(twice).least_ever(np.vstack([rewards, -rewards]))
            least[self._fails[twice]] = 0
            varies = np.ptp(least, axis=1) > 0
            least[varies] = stepping.advance(twice[varies], least[varies], doubling)
            least -= 2 ** (doubling + 2) * self._periods.error * self._largest
            low, high = np.where(
                self._fails[rows], INFEASIBLE, [least[: len(rows)], -least[len(rows) :]]
            )
            self.lower[rows] = np.maximum(self.lower[rows], low)
            self.upper[rows] = np.minimum(self.upper[rows], high)
        return self._open(rows)

    def _open(self, rows: Longs) -> Longs:
        return rows[self._goes_on(rows, self.lower[rows], self.upper[rows])] if len(rows) else rows
