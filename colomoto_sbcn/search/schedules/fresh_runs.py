"""Estimate the costs of some schedules, on runs that played no part in choosing them."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ...engine.arrays import Grid, Longs
from ...engine.budget import Budget, TimeLimitError
from ...errors import LimitError
from ...evaluation.dish import Costs, Dish, is_settled
from ...explicit.solution import SIMULATE, Estimate, Final, Solution, Value
from ...model.schedule import Timetable

SECONDS_OF_GRACE = 1.0
_FEWEST_FRESH_RUNS = 32


class FreshRuns:
    """Runs some schedules on the same cells, or each on its own `picked` member."""

    def __init__(
        self,
        dish: Dish,
        schedules: Sequence[Grid],
        picked: list[int] | None,
        draw: Callable[[int], Longs],
        budget: Budget,
    ) -> None:
        self._dish, self._schedules, self._budget = dish, schedules, budget
        self._picked, self._draw = picked, draw
        self._readouts = [Counter[str]() for _ in schedules]
        self._batches: list[list[Costs]] = []

    def run(self, most: int) -> None:
        """Run batches of cells up to `most` in all, and stop before one that would end too late."""
        budget, done, count = self._budget, 0, min(most, _FEWEST_FRESH_RUNS)
        self._dish.use_budget(budget.overtime(max(0, -budget.remaining) / 2 + SECONDS_OF_GRACE))
        try:
            while count:
                before = budget.remaining
                self._batch(count)
                done = done + count
                pace = (before - budget.remaining) / count if before < math.inf else 0
                count = min(most - done, 4 * done)
                count *= pace * count < budget.remaining + SECONDS_OF_GRACE / 2
        except TimeLimitError:
            if not done:
                raise LimitError(
                    f"not even {count} cells can be simulated to time {self._dish.duration:.3g} "
                    "within time_limit",
                    remedy="Raise time_limit, or use a shorter time or slower rates.",
                ) from None
        by_schedule = (
            Costs(*map(np.hstack, zip(*own, strict=True)))
            for own in zip(*self._batches, strict=True)
        )
        self._costs = list(by_schedule)
        self.is_broken = [bool(costs.is_broken.any()) for costs in self._costs]

    def _batch(self, count: int) -> None:
        dish, picked = self._dish, self._picked
        cells = [dish.cells(self._draw(count)[0])] * len(self._schedules) if picked is None else []
        own = {member: dish.cells(np.full(count, member)) for member in dict.fromkeys(picked or ())}
        cells += map(own.__getitem__, picked or ())
        found = list(map(dish.costs_and_final, self._schedules, cells))
        self._batches.append([costs for costs, _ in found])
        for sums, (_, more) in zip(self._readouts, found, strict=True):
            sums.update(more)

    def cost(self, row: int) -> float:
        """Return the mean cost of one schedule."""
        return float(self._costs[row].paid.mean())

    def difference(self, row: int, other: int | None = None) -> tuple[float, float]:
        """Return how much more one schedule costs than another, or than nothing, with its error."""
        paid = self._costs[row].paid[0] - (0 if other is None else self._costs[other].paid[0])
        # Runs that all agree may still have missed a fate that one in their number would meet.
        spread = max(float(np.ptp([costs.paid for costs in self._costs])), self._dish.span)
        return float(paid.mean()), max(
            float(paid.std(ddof=1)) / math.sqrt(len(paid)), spread / len(paid)
        )

    def solution(
        self, row: int, timetable: Timetable, has_readouts: bool, is_random: bool
    ) -> Solution:
        """Return one schedule with its estimate."""
        (cost, error), costs = self.difference(row), self._costs[row]
        count, error = costs.paid.size, error * is_random
        final = Final(
            {},
            {},
            {text: float(total) / count for text, total in self._readouts[row].items()},
            count,
        )
        runs = Estimate(
            cost,
            error,
            0.0,
            is_settled(costs),
            self._dish.duration,
            final=final if has_readouts else None,
            runs=count,
        )
        return Solution(
            SIMULATE, Value(cost, -math.inf, math.inf, {}, error), estimate=runs, schedule=timetable
        )
