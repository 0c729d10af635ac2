"""Find the best schedule up to a horizon by branch and bound, meeting in the middle.

The beginning of a schedule is a distribution, its end is a vector of values, and its cost is their
dot product. Going back from the horizon, we keep a set of at most `width` vectors for each
interval, such that every end costs at least as much as one of them. Going forward, a beginning is
dropped once its products with all of those are above the best cost so far.

With a width of 1 the one vector is the value of sampled-data feedback. With enough width, only
dominated ends are merged and the bound is exact. The width grows from round to round.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats, Grid, Longs
from ...engine.dominance import merged
from ...experiment.explored.population import VIABILITY_TOLERANCE, Population
from ...experiment.explored.stages import Stages
from ...experiment.explored.states import INFEASIBLE
from ...experiment.treatment import Stage
from ...model.plan_options import PlanOptions
from ...model.schedule import Dosing
from .shortlist import Shortlist
from .usage import Beginnings, Limits

_GROWTH = 4
_FORWARD_PER_BACKWARD = 3
_LEAST_OPERATIONS = 3e7
_DENSE_PER_SPARSE = 8
"""How many multiplications of a dense product take as long as one of a sparse product."""
_OPERATIONS_A_PAIR, _OPERATIONS_A_CALL = 5, 300_000
_MOST_AT_ONCE, _FEWEST_AT_ONCE = 256, 16
_MOST_PRODUCTS_AT_ONCE = 1 << 21
_MOST_SAMPLES = 64
_SMOOTHING = 0.01
_LEAST_LOSS, _MOST_LOSS = 1e-6, 1e3
"""What a merge may lose, beside the spread of the ends."""


class _Ends(NamedTuple):
    """Holds lower bounds on the ends that start at one interval, sorted by their first dosing."""

    values: Grid
    usage: Grid
    dosings: Longs
    """The distinct first dosings."""
    firsts: Longs
    """The first row of each of those."""


class _Nodes(NamedTuple):
    """Holds beginnings of equal length, with a distribution and a cost from each of the starts."""

    beginnings: Beginnings
    shares: Floats
    """The discounted distributions, by beginning, start and state."""
    paid: Grid


class _Branches(NamedTuple):
    """Holds continuations of some nodes by one interval, with the least bound first."""

    parents: _Nodes
    rows: Longs
    dosings: Longs
    bounds: Floats

    def part(self, some: slice) -> "_Branches":
        """Return some of the continuations."""
        return _Branches(self.parents, self.rows[some], self.dosings[some], self.bounds[some])


class BranchAndBound:
    """Searches the schedules over the numbered `dosings` of a population that `options` allow.

    For the worst of many starts or members, only those count that have been the worst under some
    schedule so far. So it is with the cells to spare. That can only lower a bound, and each whole
    schedule is checked against all.
    """

    def __init__(
        self,
        population: Population,
        dosings: Sequence[Dosing],
        options: PlanOptions,
        shortlist: Shortlist,
    ) -> None:
        self._population, self._dosings, self._shortlist = population, dosings, shortlist
        self._options, self._limits = options, Limits(options, dosings)
        self._terminal = population.terminal
        self._paid = population.paid_by_all(options.interval)
        self._starts = population.start_behind(self._terminal)[np.newaxis]
        self._is_spared = np.zeros(1, np.bool_)
        """Which of the starts are of cells to spare, whose cost only says what is allowed."""
        self._samples: dict[int, Grid] = {}
        """Some distributions at each depth, which tell the merging what states matter."""
        self._to_beat = shortlist.score(shortlist.best(options))
        self._loss = 0.0
        self._vector_operations = population.operations(options.interval)
        self.operations = 0.0
        """The work so far, by a measure that does not depend on the machine."""

    def bounds(self) -> Iterator[float]:
        """Search, and now and then yield a lower bound on the score. The last one is the least."""
        width = 1
        while True:
            before = self.operations
            levels, is_exact = self._relaxed(width)
            work = max(_LEAST_OPERATIONS, _FORWARD_PER_BACKWARD * (self.operations - before))
            is_last = is_exact or not self._has_room_for(_GROWTH * width)
            until = math.inf if is_last else self.operations + work
            for bound in self._branch(levels):
                yield bound
                if self.operations > until and self._to_beat < math.inf:
                    break
            else:
                yield self._to_beat
                return
            width *= _GROWTH

    def _has_room_for(self, width: int) -> bool:
        size = self._population.size + self._limits.no_end().shape[1]
        vectors = len(self._limits.offered) * width * (self._options.intervals + 6)
        return bool(8 * vectors * size < self._population.budget.free_memory / 2)

    def _relaxed(self, width: int) -> tuple[list[_Ends], bool]:
        """Return the bounds on the ends from each interval, and whether they are exact."""
        values, usage = self._terminal[np.newaxis], self._limits.no_end()
        levels, is_exact, self._loss = list[_Ends](), True, 0.0
        for depth in reversed(range(self._options.intervals)):
            dosings, rows, usage = self._limits.preceded(usage)
            size = 8 * len(rows) * (values.shape[1] + usage.shape[1]) * (depth + len(levels) + 6)
            self._population.budget.reserve(size, "the search for a schedule")
            values = self._population.backward(values[rows], dosings, self._options.interval)
            values += self._paid[dosings]
            self._count_work(len(rows))
            levels.append(_Ends(values, usage, *np.unique(dosings, return_index=True)))
            if depth and len(values) > width:
                values, usage = self._thinned(values, usage, self._samples.get(depth), width)
                is_exact = is_exact and not self._loss
        return levels[::-1], is_exact

    def _thinned(
        self, values: Grid, usage: Grid, samples: Grid | None, width: int
    ) -> tuple[Grid, Grid]:
        """Merge ends into at most `width`, with about the least loss at the usual distributions."""
        weights = np.full(values.shape[1], _SMOOTHING / values.shape[1])
        weights += 0 if samples is None else samples.mean(axis=0)
        scores = (
            np.minimum(values, values[values < self._population.most_cost].max(initial=0)) @ weights
        )
        rows, columns = np.argsort(scores, kind="stable"), np.argsort(-weights, kind="stable")
        spread, least = float(np.ptp(scores)) or 1.0, self._shortlist.change_price / 100
        vectors = np.ascontiguousarray(np.hstack([usage[rows], values[rows].take(columns, axis=1)]))
        of_usage = [spread] * (usage.shape[1] - 1) + [self._shortlist.dose_price]
        weights, budget = np.concatenate([of_usage, weights[columns]]), self._population.budget
        self._loss, kept = self._loss / 4 * (self._loss > _LEAST_LOSS), None
        while width > 1 and self._loss < _MOST_LOSS:
            self.operations += _OPERATIONS_A_PAIR * len(vectors) * width
            if (
                kept := merged(vectors, weights, least + self._loss * spread, width, budget)
            ) is not None:
                break
            self._loss = max(_LEAST_LOSS, self._loss * (2 if self._loss > 1e-3 else 8))
        if kept is None:
            self._loss, kept = 1.0, vectors.min(axis=0, keepdims=True)
        return kept[:, usage.shape[1] :].take(np.argsort(columns), axis=1), kept[
            :, : usage.shape[1]
        ]

    def _branch(self, levels: list[_Ends]) -> Iterator[float]:
        """Search depth first, a batch of nodes at a time, and yield the least open bound."""
        size = max(len(level.values) for level in levels) + self._population.size
        stack, has_dived = [self._root(levels[0])], False
        while stack:
            branches = stack.pop()
            branches = branches.part(slice(int(np.searchsorted(branches.bounds, self._to_beat))))
            if not len(branches.rows):
                has_dived = True
                continue
            count = self._at_once(size) if has_dived else min(self._at_once(size), _FEWEST_AT_ONCE)
            stack.append(branches.part(slice(count, None)))
            parents, rows, dosings, bounds = branches.part(slice(count))
            beginnings = self._limits.continued(parents.beginnings, rows, dosings)
            if (depth := beginnings.dosings.shape[1]) < len(levels):
                stack.append(
                    self._branches(self._advanced(parents, rows, beginnings), levels[depth])
                )
            elif not self._take(beginnings.dosings[0], float(bounds[0])):
                stack, has_dived = [self._root(levels[0])], False
            if has_dived:
                yield min([self._to_beat, *(float(b.bounds[0]) for b in stack if len(b.bounds))])

    def _at_once(self, size: int) -> int:
        """Return how many nodes make a batch, if each has `size` products and shares."""
        by_cache = max(_FEWEST_AT_ONCE, _MOST_PRODUCTS_AT_ONCE // (size * len(self._starts)))
        per_node = 32 * len(self._starts) * (size + self._options.intervals * self._population.size)
        return max(1, min(_MOST_AT_ONCE, by_cache, self._population.budget.free_memory // per_node))

    def _root(self, ends: _Ends) -> _Branches:
        paid = np.zeros((1, len(self._starts)))
        return self._branches(
            _Nodes(self._limits.no_beginning(), self._starts[np.newaxis], paid), ends
        )

    def _advanced(self, parents: _Nodes, rows: Longs, beginnings: Beginnings) -> _Nodes:
        dosings, shares = beginnings.dosings[:, -1], parents.shares[rows]
        paid = parents.paid[rows] + np.einsum("ngs,ns->ng", shares, self._paid[dosings])
        flat, each = shares.reshape(-1, shares.shape[2]), np.repeat(dosings, shares.shape[1])
        later = self._population.forward(flat, each, self._options.interval)
        self._count_work(len(flat))
        depth, some = beginnings.dosings.shape[1], later[:: 1 + len(later) // 16]
        self._samples[depth] = np.vstack([some, self._samples.get(depth, some[:0])])[:_MOST_SAMPLES]
        return _Nodes(beginnings, later.reshape(shares.shape), paid)

    def _count_work(self, vectors: int) -> None:
        calls = min(vectors, len(self._dosings)) * len(self._population.members)
        self.operations += vectors * self._vector_operations + calls * _OPERATIONS_A_CALL

    def _branches(self, nodes: _Nodes, ends: _Ends) -> _Branches:
        """Bound the score of each node with each next dosing, and keep those that may win."""
        (beginnings, shares, paid), prices, limits = nodes, self._shortlist, self._limits
        self._population.budget.check()
        with np.errstate(over="ignore"):
            scores = shares.reshape(-1, shares.shape[2]) @ ends.values.T
        self.operations += scores.size * (_OPERATIONS_A_PAIR + shares.shape[2] / _DENSE_PER_SPARSE)
        scores += paid.reshape(-1, 1)
        if shares.shape[1] > 1:
            scores = scores.reshape(*paid.shape, -1)
            is_too_toxic = (scores[:, self._is_spared] > VIABILITY_TOLERANCE).any(axis=1)
            scores = np.where(is_too_toxic, INFEASIBLE, scores[:, ~self._is_spared].max(axis=1))
        np.minimum(scores, INFEASIBLE, out=scores)
        scores += prices.size_of(scores) * (prices.dose_price * limits.total_doses(ends.usage))
        if (misfits := limits.misfits(beginnings, ends.usage)) is not None:
            scores[misfits] = INFEASIBLE
        bounds = np.minimum.reduceat(scores, ends.firsts, axis=1)
        trifles = prices.change_price * limits.changes_with(beginnings, ends.dosings)
        trifles = trifles + prices.dose_price * limits.total_doses(beginnings.usage)[:, np.newaxis]
        bounds += prices.size_of(bounds) * trifles
        rows, columns = np.nonzero(bounds < min(self._to_beat, self._population.most_cost))
        order = np.argsort(bounds[rows, columns], kind="stable")
        return _Branches(
            nodes, rows[order], ends.dosings[columns[order]], bounds[rows, columns][order]
        )

    def _take(self, numbers: Longs, score: float) -> bool:
        """Put a whole schedule on the shortlist, and tell whether its worst start was known."""
        population, interval = self._population, self._options.interval

        def step(later: Grid, stage: Stage) -> Grid:
            self._count_work(1)
            return population.backward(later, stage.arms, interval) + self._paid[stage.arms]  # type: ignore[no-any-return]

        stages = Stages(population, [Stage(interval, arms) for arms in numbers[:, np.newaxis]])
        values = stages.back(step, self._terminal[np.newaxis])
        cost = float(population.costs(values)[0])
        if cost < population.most_cost:
            timetable = self._options.timetable([self._dosings[number] for number in numbers])
            self._shortlist.add(
                timetable, cost, population.error_of([interval] * len(numbers), cost)
            )
            self._to_beat = min(self._to_beat, self._shortlist.score(timetable))
        not_spared = population.start_not_spared(values[0])
        start = population.start_behind(values[0]) if not_spared is None else not_spared
        if cost <= score or (self._starts == start).all(axis=1).any():
            if not_spared is None:
                self._to_beat = min(self._to_beat, score)
            return True
        self._starts = np.vstack([self._starts, start])
        self._is_spared = np.append(self._is_spared, not_spared is not None)
        return False
