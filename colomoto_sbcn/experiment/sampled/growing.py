"""Hold cells that divide and die as weighted runs, which are resampled in independent groups.

No daughter is followed. A run's weight is the expected number of its cell's descendants. Now and
then the runs of a group are drawn anew by their weights, so that they go where the cells are (Del
Moral 2004). That leaves each group's count without bias, so the groups give the standard error.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.arrays import Flags, Floats, Grid, Longs
from ...model.problem import ControlProblem
from ..cells import AT_TARGET, COST, FIRST_LEVEL, IS_ALLOWED, TERMINAL_COST
from ..exposure import price_of
from ..treatment import Protocol, Stage
from .cells import Census, SampledCells
from .closed_loop import ClosedLoop

_USUAL_GROUPS, _FEWEST_GROUPS = 32, 8
_USUAL_SIZE, _LARGEST_SIZE = 32, 4096
_DISHES, _LARGEST_DISH = 16, 1 << 17
_EVEN_ENOUGH = 0.8
"""The effective share of a group's runs above which they are not drawn anew."""
_OPERATIONS_A_PAUSE, _OPERATIONS_A_RUN = 300_000, 100
_PARTS_FOR_LEVELS = 8
_LARGEST_LOG = 640
_LEAST_IN_A_TALLY = 1e-100
_TIMES_SEEN = 10
"""What is expected less often than this in all runs together counts as rare."""


def group_size(loop: ClosedLoop, runs: int) -> int:
    """Return how many of so many runs make one group. Without growth, each stands alone."""
    if not loop.problem.grows:
        return 1
    if loop.problem.is_coupled:  # each group is a dish, and a small one is biased
        return min(_LARGEST_DISH, max(1, runs // _DISHES))
    size = max(runs // _USUAL_GROUPS, min(_USUAL_SIZE, runs // _FEWEST_GROUPS))
    return min(_LARGEST_SIZE, max(1, size))


def rare_starts(
    problem: ControlProblem, loop: ClosedLoop, runs: int
) -> Iterator[tuple[float, ControlProblem]]:
    """Yield each start of some nodes that so many runs may miss, as its chance and its problem."""
    factors = problem.distribution or ()
    for place, (nodes, joint) in enumerate(factors):
        for levels, chance in joint.items():
            if chance < _TIMES_SEEN / runs and loop.nodes_that_matter.intersection(nodes):
                cube = dict(zip(problem.network.nodes, problem.cubes[0], strict=True))
                cube |= {node: (level,) for node, level in zip(nodes, levels, strict=True)}
                others = *factors[:place], *factors[place + 1 :]
                yield (
                    float(chance),
                    replace(problem, cubes=((*cube.values(),),), distribution=others),
                )


class GrowingCells(SampledCells):
    """Gives the figures of each group in the place of a run's, for each of its cells at time 0.

    A group of one run is never drawn anew, and so is a plain line of descent.
    """

    def _set_up(self, protocol: Protocol) -> None:
        self._has_period = bool(protocol.cycle) and not protocol.ends_constant
        runs = len(self._sample.seeds)
        self._weights = np.ones((1, self.count, self.size))
        """By row, group and run. Their mean in a group is 1, or 0 if it has died out."""
        self._logs = np.zeros((1, self.count))
        """The log of each group's count."""
        self._ancestors = np.arange(runs).reshape(self._weights.shape)
        self._seeded = np.ones(self.count)
        self._random = np.random.default_rng(self._sample.seeds[:4].view(np.uint64))
        self._price = np.zeros(1)
        self._stretch: Grid | None = None
        """What `means_over` has added up so far."""
        self._unseen = 0.0
        if self.loop.compiled.program.growth.dies:
            self._reweigh(self._by_group(self.sampler.look()[0][:, AT_TARGET]))

    def _start_the_clock(self) -> None:
        super()._start_the_clock()
        [self._seeded] = self._counts()
        self._unseen /= self._seeded.mean() or 1
        self._logs = np.where(self._logs > -np.inf, 0.0, -np.inf)
        if self._scoring:  # counts are for each cell that lives now, whatever the parameters
            self.sampler.runs.scores[:] -= self._mean_scores(self.run_weights)

    @property
    def run_weights(self) -> Grid:
        counts = self._counts() * self._seeded / (self._seeded.mean() or 1)
        return (self._weights * counts[:, :, np.newaxis]).reshape(len(counts), -1)

    def _mean_scores(self, weights: Grid) -> Grid:
        totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return ((weights / totals)[:, np.newaxis] @ self._by_row(self.sampler.runs.scores))[:, 0]  # type: ignore[no-any-return]

    def _advance_runs(self, duration: float | Floats, times: Sequence[float]) -> Grid:
        if not self._scoring:
            return super()._advance_runs(duration, times)
        weights, of_paths = self.run_weights, slice(self._scoring.size)
        before = self._mean_scores(weights)
        tallies = super()._advance_runs(duration, times)
        # What the paths add to the scores has the mean 0, so all of its sample mean is noise.
        noise = (self._mean_scores(weights) - before)[:, np.newaxis, of_paths]
        self._by_row(self.sampler.runs.scores)[:, :, of_paths] -= noise
        return tallies

    def _by_group(self, array: Any) -> Any:
        return array.reshape(-1, self.count, self.size, *array.shape[1:])

    def _counts(self) -> Grid:
        return np.exp(np.minimum(self._logs, _LARGEST_LOG))  # type: ignore[no-any-return]

    def give(self, stage: Stage) -> None:
        super().give(stage)
        self._price = np.zeros(len(stage.arms))
        if self.loop.problem.prices and stage.is_paid:  # then no law is given
            numbers, places = np.unique(stage.arms, return_inverse=True)
            given: list[Any] = [self._given[number] for number in numbers]
            prices = [price_of(self.loop.problem, own, float(stage.duration)) for own in given]
            self._price = np.array(prices)[places]

    def _keep(self, rows: Longs, count: int) -> None:
        super()._keep(rows, count)
        self._weights, self._logs = self._weights[rows, :count], self._logs[rows, :count]
        self._ancestors, self._seeded = self._ancestors[rows, :count], self._seeded[:count]

    def advance(self, duration: Any, times: Sequence[float]) -> Any:
        longest, length = float(np.max(duration)), self._time_between_pauses
        if longest and not self.loop.compiled.draws:
            length = longest / math.ceil(longest / length)
        observed, start = list[Floats](), 0.0
        while start < longest * (1 - 1e-12):
            end = min(longest, start + length)
            due = [max(0.0, time - start) for time in times[len(observed) :] if time < end]
            observed.extend(self._advance_a_little(np.clip(duration - start, 0, end - start), due))
            start = end
        return observed + [self.observe() for _ in times[len(observed) :]]

    @property
    def _time_between_pauses(self) -> float:
        time, reads_all = (
            self.loop.time_between_resamplings,
            self.sampler.runs.sums.shape[1] > FIRST_LEVEL,
        )
        if reads_all and self._has_period:  # a mean over a time leans to when the cells are many
            time /= _PARTS_FOR_LEVELS
        return max(1, math.floor(time)) if self.loop.compiled.draws else time

    def _advance_a_little(self, duration: Any, times: Sequence[float]) -> Grid:
        runs, objective = self.sampler.runs, self.loop.problem.objective
        counts, time = self._counts(), float(np.max(duration))
        scales, unit = self._scales() if times else (np.ones(counts.shape), 0.0)
        runs.weights[:] = (self._weights * scales[:, :, np.newaxis]).ravel()
        runs.sums[:] = 0
        self._note_rare_moves(time, counts)
        tallies = self._advance_runs(duration, times)
        self.sampler.operations += self._operations_to_reweigh
        self.sampler.transitions += len(runs.seeds)  # selection changes the dish as moves do
        sums = self._by_group(runs.sums).mean(axis=2) / scales[:, :, np.newaxis]
        weights = self._by_group(runs.weights) * (math.exp(self._decay * time) / scales[:, :, None])
        logs = self._reweigh(weights)
        if not weights.any():  # a fate that one in their number would meet may have been missed
            self._unseen += float(counts.mean()) / self._all_runs
        if self._is_paid:
            price = self._price * objective.weight_of(time, self.loop.compiled.draws is None)
            self.paid += self.discount * ((counts * sums[:, :, COST])[self._rows] + price[:, None])
            self.discount *= math.exp(-self._decay * time)
        if self._stretch is not None:
            self._add_to_stretch(sums, logs, time)
        tallies *= unit * np.exp(self._decay * np.array(times))[:, np.newaxis]
        tallies[:, COST] += self._price[0]
        return tallies

    @property
    def _operations_to_reweigh(self) -> int:
        return _OPERATIONS_A_PAUSE + _OPERATIONS_A_RUN * len(self.sampler.runs.seeds)

    def operations_for(self, duration: float) -> float:
        pause = self.sampler.operations_for(0) + self._operations_to_reweigh
        return super().operations_for(duration) + pause * duration / self._time_between_pauses

    def _scales(self) -> tuple[Grid, float]:
        """Return what the runs of each group count for in a sum over all, and that sum's unit."""
        shares = self._counts() * self._seeded / (self._seeded.sum() or 1)
        most = float(shares.max()) or 1.0
        return np.maximum(shares / most, _LEAST_IN_A_TALLY), most / self.size

    def _reweigh(self, weights: Floats) -> Grid:
        """Take the runs' new weights, and return the log of the growth of each group."""
        means = weights.mean(axis=2)
        with np.errstate(divide="ignore"):
            logs = np.log(means)
        self._logs = self._logs + logs
        self._weights = weights / np.where(means > 0, means, 1)[:, :, np.newaxis]
        is_uneven = (self._weights**2).mean(axis=2) > 1 / _EVEN_ENOUGH
        points = self._random.random(self.count)  # the same in all rows, which keeps them alike
        if is_uneven.any():
            self._resample(is_uneven, points)
        return logs  # type: ignore[no-any-return]

    def _resample(self, is_uneven: Flags, points: Floats) -> None:
        """Draw the marked groups anew, systematically. A run that is drawn keeps its place."""
        ends = np.cumsum(self._weights[is_uneven], axis=1)
        ends = ends / ends[:, -1:] * self.size + points[np.nonzero(is_uneven)[1], np.newaxis]
        copies = np.diff(np.minimum(ends.astype(np.int64), self.size), axis=1, prepend=0).ravel()
        places = (self.size * np.flatnonzero(is_uneven)[:, None] + np.arange(self.size)).ravel()
        self._copy(np.repeat(places, np.maximum(copies - 1, 0)), places[copies == 0])
        self._weights[is_uneven] = 1

    def _copy(self, sources: Longs, places: Longs) -> None:
        states, ancestors = self.sampler.runs.states, self._ancestors.reshape(-1)
        states[places], ancestors[places] = states[sources], ancestors[sources]
        if self._scoring:
            self.sampler.runs.scores[places] = self.sampler.runs.scores[sources]

    def _note_rare_moves(self, duration: float, counts: Grid) -> None:
        """Bound the cells that descend from a move which the runs may never have made."""
        time = float(self.loop.problem.time_in_dish or 0)
        if time:
            rate = self.loop.rate_of_moves_below(_TIMES_SEEN / time / self._all_runs, self.sampler)
            growth = math.exp(min(_LARGEST_LOG, self.loop.fastest_growth * duration))
            unseen = (self._unseen + rate * duration * float(counts.mean())) * growth
            self._unseen = min(unseen, math.exp(_LARGEST_LOG))

    def _add_to_stretch(self, sums: Floats, logs: Grid, duration: float) -> None:
        """Add the means over the living, and as the cost the growth. Refill what has died out."""
        assert self._stretch is not None
        if sums.shape[2] > FIRST_LEVEL:
            counts = sums[:, :, -1:]
            self._stretch += duration * (sums / np.where(counts > 0, counts, 1))[self._rows]
        is_extinct = logs == -np.inf
        growth = np.where(is_extinct, math.log(0.5 / self.size), logs)[self._rows]
        self._stretch[:, :, COST] += growth + duration * self._price[:, np.newaxis]
        members, runs = self._sample.members[:: self.size], np.arange(self.size)
        for row, group in np.argwhere(is_extinct).tolist() if self.size > 1 else ():
            living = np.flatnonzero(~is_extinct[row] & (members == members[group]))
            if len(living):
                other = self._random.choice(living)
                first, place = (self.size * (row * self.count + own) for own in (other, group))
                self._copy(first + runs, place + runs)
                self._weights[row, group] = self._weights[row, other]
                self._logs[row, group] = self._logs[row, other]

    def means_over(self, duration: float) -> Grid:
        self._stretch = np.zeros((*self.paid.shape, self.sampler.runs.sums.shape[1]))
        self.experiment.advance_to(self.experiment.time + duration)
        means, self._stretch = self._stretch / duration, None
        return means

    def observe(self) -> Floats:
        return self._look_at_runs(width=0)[1]

    def _look_at_runs(self, width: int) -> tuple[Grid, Floats]:
        scales, unit = self._scales()
        self.sampler.runs.weights[:] = (self._weights * scales[:, :, np.newaxis]).ravel()
        figures, tallies = self.sampler.look(width)
        tallies *= unit
        tallies[COST] += self._price[0]
        return figures, tallies

    def look(self) -> tuple[Grid, Floats]:
        figures, tallies = self._look_at_runs(max(FIRST_LEVEL, self.sampler.runs.sums.shape[1]))
        figures = self._by_group(figures)
        own = np.einsum("rgs,rgsf->rgf", self._weights, figures) / self.size
        own *= self._counts()[:, :, np.newaxis]
        own[:, :, TERMINAL_COST] += float(self.loop.problem.end_price)
        own[:, :, AT_TARGET] = 1
        own[:, :, IS_ALLOWED] = ((figures[..., IS_ALLOWED] > 0) | (self._weights == 0)).all(axis=2)
        return own[self._rows], tallies

    def census(self) -> Census:
        weights = (self._weights[0] * self._scales()[0][0, :, np.newaxis]).ravel()
        families = np.bincount(self._ancestors[0].ravel(), weights)
        lineages = families.sum() ** 2 / (families @ families or 1)
        return Census(self._seeded, self._counts()[0], max(1.0, float(lineages)), self._unseen)

    @property
    def is_broken(self) -> Flags:
        return self._by_group(self.sampler.runs.is_broken).any(axis=2)[self._rows]  # type: ignore[no-any-return]

    @property
    def shortest_stretch(self) -> float:
        if self.experiment.protocol.ends_constant:
            return min(super().shortest_stretch, self._time_between_pauses)
        return super().shortest_stretch

    @property
    def may_end_for_good(self) -> bool:
        return False  # the weights go on changing
