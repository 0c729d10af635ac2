"""Find the best repeating schedule, by trying all: those next to the best so far first.

Schedules are evaluated in batches, and each only until its bounds show that it cannot win.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from ...engine.arrays import Flags, Floats, Grid, Longs
from ...experiment.explored.growth_rate import growth_rates
from ...experiment.explored.periodic import long_run_means
from ...experiment.explored.population import Population
from ...experiment.explored.stages import Stages
from ...experiment.explored.states import MOST_COST
from ...experiment.treatment import Stage
from ...model.plan_options import PlanOptions
from ...model.schedule import Dosing
from .shortlist import Shortlist
from .usage import Limits

_PRECISION = 2e-8
_MOST_AT_ONCE = 1024
_VALUES_AT_ONCE = 1 << 19
_OPERATIONS_A_SCHEDULE = 30
"""About how many periods a schedule is followed for."""


class RepeatingSearch:
    """Searches the periods over the numbered `dosings` of a population that `options` allow."""

    def __init__(
        self,
        population: Population,
        dosings: Sequence[Dosing],
        options: PlanOptions,
        shortlist: Shortlist,
    ) -> None:
        self._population, self._dosings, self._shortlist = population, dosings, shortlist
        self._options, self._limits = options, Limits(options, dosings)
        self._at_once = min(_MOST_AT_ONCE, 1 + _VALUES_AT_ONCE // population.size)
        self._lowest = math.inf
        """The least lower bound of the schedules that have been tried."""
        self.operations = 0.0

    def bounds(self) -> Iterator[float]:
        """Search, and yield no bound until all schedules have been tried, and then the least."""
        is_long = len(self._limits.offered) ** self._options.intervals > 4 * self._at_once
        best = None
        while is_long and best is not (best := self._shortlist.best(self._options)) and best:
            for batch in self._neighbours(
                [*map(self._dosings.index, self._options.by_interval(best))]
            ):
                self._try(batch)
                yield -math.inf
        for batch in self._all():
            self._try(batch)
            yield -math.inf
        yield self._lowest

    def _neighbours(self, numbers: list[int]) -> Iterator[Longs]:
        """Yield the periods that have one other dosing over one run of intervals."""
        runs, batch = combinations_with_replacement(range(len(numbers)), 2), list[list[int]]()
        for first, last in sorted(runs, key=lambda run: run[1] - run[0])[: 8 * len(numbers)]:
            for number in self._limits.offered.tolist():
                changed = [*numbers[:first], *[number] * (last + 1 - first), *numbers[last + 1 :]]
                if self._options.allows(
                    self._options.timetable([self._dosings[n] for n in changed])
                ):
                    batch.append(changed)
                if len(batch) == self._at_once:
                    yield np.array(batch)
                    batch = []
        if batch:
            yield np.array(batch)

    def _all(self) -> Iterator[Longs]:
        """Yield every period that keeps to the limits, in batches."""
        limits, stack = self._limits, [self._limits.no_beginning()]
        while stack:
            beginnings = stack.pop()
            if beginnings.dosings.shape[1] == self._options.intervals:
                yield beginnings.dosings
                continue
            self._population.budget.check()
            rows, places = np.divmod(
                np.arange(len(beginnings.changes) * len(limits.offered)), len(limits.offered)
            )
            longer = limits.continued(beginnings, rows, limits.offered[places])
            kept = np.flatnonzero(limits.allows(longer))
            for first in reversed(range(0, len(kept), self._at_once)):
                stack.append(longer.some(kept[first : first + self._at_once]))

    def _try(self, numbers: Longs) -> None:
        """Evaluate a batch of periods, and put on the shortlist those that may be the best."""
        population, options, shortlist = self._population, self._options, self._shortlist
        best = shortlist.best(options)
        to_beat = shortlist.costs[best] + shortlist.errors[best] if best else MOST_COST

        periods = Stages(population, [Stage(options.interval, arms) for arms in numbers.T])
        if population.cohort.first.is_growth_rate:
            (lows, highs), error = growth_rates(periods, to_beat), 0.0
        else:
            lows, highs = self._average_costs(periods, to_beat)
            durations = [options.interval] * options.intervals
            error = population.error_of(durations) / float(options.duration)
        self.operations += (
            _OPERATIONS_A_SCHEDULE * numbers.size * population.operations(options.interval)
        )
        self._lowest = min(self._lowest, float(lows.min()))
        to_beat = min(to_beat, float(highs.min()))
        for row in np.flatnonzero((lows <= to_beat) & (highs < MOST_COST)).tolist():
            low, high = float(lows[row]), float(highs[row])
            # Costs that cannot be told apart must tie, so that the lesser dose wins.
            cost = to_beat if high - to_beat <= _PRECISION * max(1, abs(low)) else high
            timetable = options.timetable([self._dosings[number] for number in numbers[row]])
            if best and abs(cost - shortlist.costs[best]) <= _PRECISION * max(1, abs(low)):
                cost = shortlist.costs[best]
            shortlist.add(timetable, cost, max(cost - low, high - cost) + error)

    def _average_costs(self, periods: Stages, to_beat: float) -> tuple[Floats, Floats]:
        """Bound the cost of each arm: closely, unless it is above `to_beat` or another's."""
        population, options = self._population, self._options

        def goes_on(_: Longs, lower: Grid, upper: Grid) -> Flags:
            nonlocal to_beat
            low, high = population.costs(lower), population.costs(upper)
            to_beat = min(to_beat, float(high.min()))
            return (low <= to_beat) & (high - low > _PRECISION * np.maximum(1, abs(low)))  # type: ignore[no-any-return]

        paid = population.paid_by_all(options.interval)
        rewards = periods.summed(lambda stage: paid[stage.arms]) / float(options.duration)
        lower, upper = long_run_means(periods, rewards, goes_on)
        return population.costs(lower), population.costs(upper)
