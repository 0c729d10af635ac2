"""Advance the expected numbers of cells that divide and die, with errors relative to each entry.

The matrices have no negative entry, but their rows do not sum to 1. In continuous time, the fastest
growth of any state is split off as a factor. What is left is a chain that may lose cells, and it is
uniformised as usual.

Sums and products of numbers of one sign round each entry by a small share of itself. What is cut
off a series is small only beside the greatest entry, so a series is lengthened until that is small
beside the least entry too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Grid, Ints, owners
from .linear import Matrix
from .squaring import Squared
from .transient import ActionChains, HeldChain, Span
from .uniformisation import Series, Step, poisson_series, power_sum, power_sum_with_costs

_TRUNCATION = 1e-12
"""What the end of a series may hold, as a share of the least entry of its sum."""
_LEAST_TAIL, _TAIL_TO_SQUARE = 1e-280, 1e-40
_MOST_LOG_GROWTH = 20
"""By how much one series may multiply the cells."""
_MOST_STATES_KEPT_DENSE = 256
_DENSE_MATRICES = 5


class Living(NamedTuple):
    """Says for each state whether a cell in it lives, and how it grows."""

    is_alive: Flags
    is_dividing: Flags
    """A cell divides as it enters these states from the others."""
    rates_under: Callable[[int], Floats]
    """For an action, the rate of division less that of death."""


class GrowingChains(ActionChains):
    """Holds the chains of cells that divide and die. No entry of a result passes the `ceiling`."""

    is_counted = True

    def __init__(self, plain: ActionChains, living: Living, ceiling: float) -> None:
        vars(self).update(vars(plain), _held={})
        self.living = living
        self.ceiling = ceiling
        self.fastest_growth = 0.0
        """A bound on the rate of growth, under every action that has been used so far."""

    def _chain_of(self, action: int) -> HeldChain:
        actions, rates = self.actions_of(action), np.zeros(self.context.states)
        for own in np.unique(actions).tolist() if action < 0 else [action]:
            rates = np.where(actions == own, self.living.rates_under(own), rates)
        kind = _InTime if self.is_continuous else _InSteps
        chain = kind(self, self.choices(action), rates * self.living.is_alive)
        self.fastest_growth = max(self.fastest_growth, chain.fastest_growth)
        return chain

    def limited(self, vectors: Grid) -> Grid:
        """Hold `vectors` within the ceiling, in place."""
        return np.clip(vectors, -self.ceiling, self.ceiling, out=vectors)  # type: ignore[no-any-return]


class _InSteps(HeldChain):
    """Multiplies a cell by exp(rate) of the state that it leaves, and by 2 if it divides."""

    _chains: GrowingChains

    def __init__(self, chains: GrowingChains, policy: Ints, rates: Floats) -> None:
        super().__init__(chains, policy)
        self._factors = np.exp(rates) * chains.living.is_alive
        self._has_events = bool(chains.living.is_dividing.any())
        self.fastest_growth = max(0.0, float(rates.max()) + math.log(1 + self._has_events))

    def _sum(self, vectors: Grid, span: Span, which: str, is_forward: bool) -> Grid:
        return self._stepped(vectors, span, is_forward, 0.0)

    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        return self._stepped(values[np.newaxis], span, False, self.costs)[0]  # type: ignore[no-any-return]

    def _stepped(self, vectors: Grid, span: Span, is_forward: bool, costs: Floats | float) -> Grid:
        chains, one = self._chains, Span(1, span.decay)
        before, after = chains.living.is_alive, self._factors
        divides_before, divides_after = chains.living.is_dividing, ~chains.living.is_dividing
        if is_forward:
            before, after = after, before  # type: ignore[assignment]
            divides_before, divides_after = divides_after, divides_before
        for _ in range(round(span.duration)):
            vectors = vectors * before
            later = super()._sum(vectors, one, "at_end", is_forward)
            if self._has_events:
                daughters = super()._sum(vectors * divides_before, one, "at_end", is_forward)
                later += daughters * divides_after
            vectors = chains.limited(later * after + costs)
        if span.duration > 1:
            chains.note_error(span, span.duration * (chains.error(one) + 32 * EPSILON))
        return vectors

    def _least(self, values: Grid, span: Span, is_forward: bool) -> Grid:
        is_alive = self._chains.living.is_alive
        if is_alive.all():
            return super()._least(values, span, is_forward)
        for _ in range(round(span.duration)):  # noise must not bring the dead back
            values = super()._least(values * is_alive, Span(1), is_forward)
            values = np.where(is_alive, values, 0.0)
        return values


class _InTime(HeldChain):
    """Doubles the weight of each move by which a cell divides, and drops those by which it dies."""

    _chains: GrowingChains

    def __init__(self, chains: GrowingChains, policy: Ints, rates: Floats) -> None:
        super().__init__(chains, policy)
        rates, gains = rates * ~self.is_forbidden, np.zeros(len(rates))
        if chains.living.is_dividing.any() or not chains.living.is_alive.all():
            self._matrix, gains = _with_events(self._matrix, chains.living)
        self.fastest_growth = max(0.0, float((rates + gains).max()))
        self.fastest_change = max(self.fastest_growth, float(-rates.min()))
        self._outflows = self._outflows - rates + self.fastest_growth

    def _rate(self, span: Span, is_wanted: Flags | None = None) -> float:
        return max(super()._rate(span, is_wanted), 2 * self.fastest_growth)

    def _series(self, span: Span, rate: float, tail: float = _TRUNCATION) -> Series:
        return super()._series(span._replace(decay=span.decay - self.fastest_growth), rate, tail)

    def _sum(self, vectors: Grid, span: Span, which: str, is_forward: bool) -> Grid:
        states = len(self.policy)
        if self._is_squared(span):
            matrix = self._square(span).at_end
        elif span in self.dense:
            matrix = self.dense[span]
        elif states <= min(len(vectors), _MOST_STATES_KEPT_DENSE):
            matrix = self._by_series(np.eye(states), span, is_forward=True)
            self.dense = {span: matrix}
        else:
            return self._by_series(vectors, span, is_forward)
        with np.errstate(over="ignore"):
            return self._chains.limited(vectors @ (matrix if is_forward else matrix.T))

    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        if self._is_squared(span):
            with np.errstate(over="ignore"):
                paid = self._square(span).on_the_way @ self.costs
            return self._chains.limited(self.backward(values[np.newaxis], span) + paid)[0]  # type: ignore[no-any-return]
        return self._by_series(values[np.newaxis], span, False, is_wanted, is_paid=True)[0]  # type: ignore[no-any-return]

    def _by_series(
        self,
        vectors: Grid,
        span: Span,
        is_forward: bool,
        is_wanted: Flags | None = None,
        is_paid: bool = False,
    ) -> Grid:
        chains, step, rate = self._chains, *self._step_for(span, is_forward, is_wanted)
        self._check_terms(span, rate)
        pieces = max(1, math.ceil(self.fastest_growth * span.duration / _MOST_LOG_GROWTH))
        piece = span._replace(duration=span.duration / pieces)
        most_paid = is_paid * piece.duration * float(abs(self.costs).max())
        error = len(self.policy) * EPSILON
        for _ in range(pieces):
            sizes = abs(vectors)
            most = (sizes.sum(axis=1) if is_forward else sizes.max(axis=1)) + most_paid
            most *= math.exp(self.fastest_growth * piece.duration)
            tail, needed = math.inf, tail_for(sizes, most)
            while needed < tail:
                tail = max(_LEAST_TAIL, needed / 1000)
                series = self._series(piece, rate, tail)
                chains.announce(span, step, series, len(vectors), pieces)
                later = self._summed(step, series, vectors, is_paid)
                needed = tail_for(abs(later), most)
            vectors = chains.limited(later)
            error += series.error + len(series.at_end) * chains.slip(step.matrix) + _TRUNCATION
        chains.note_error(span, error)
        return vectors

    def _summed(self, step: Step, series: Series, vectors: Grid, is_paid: bool) -> Grid:
        budget = self._chains.budget
        if not is_paid:
            return power_sum(step, series.at_end, vectors, budget)
        at_end, on_the_way, _ = series
        return power_sum_with_costs(step, at_end, vectors[0], on_the_way, self.costs, budget)[None]

    def _squared_anew(self, span: Span) -> Squared:
        """Square the matrix of a short time. Each square doubles the relative error."""
        chains, states, budget = self._chains, len(self.policy), self._chains.budget
        budget.reserve(8 * _DENSE_MATRICES * states**2, f"a stiff process of {states:,} states")
        step, rate = self._step_for(span, is_forward=False)
        squarings = max(0, math.ceil(math.log2((rate + span.decay) * span.duration)))
        decay = span.decay - self.fastest_growth
        series = poisson_series(rate, span.duration / 2**squarings, decay, _TAIL_TO_SQUARE)
        chains.announce(span, step, series, states)
        matrix = power_sum(step, series.at_end, np.eye(states), budget).T
        times = power_sum(step, series.on_the_way, np.eye(states), budget).T
        with np.errstate(over="ignore"):
            for _ in range(squarings):
                budget.check()
                times = chains.limited(times + matrix @ times)
                matrix = chains.limited(matrix @ matrix)
        # The short time has at most one jump on average, and later terms count for little.
        error = 2**squarings * (2 * chains.slip(step.matrix) + (states + 64) * EPSILON)
        return Squared(matrix, times, math.expm1(min(error, 100)))


def _with_events(matrix: Matrix, living: Living) -> tuple[Matrix, Floats]:
    """Weigh each move by the cells that it leaves, and return each state's rate of dividing."""
    sources, targets = owners(matrix.offsets), matrix.targets
    divides = living.is_dividing[targets] & ~living.is_dividing[sources]
    cells = (1 + divides) * living.is_alive[targets]
    weights, entries = matrix.weights, matrix.entries
    if not len(entries):
        entries = np.zeros(len(targets), np.int32)
    twice = np.flatnonzero(cells == 2)
    gains = np.bincount(sources[twice], weights[entries[twice]], len(living.is_alive)).astype(
        np.float64
    )
    entries = (entries + cells * len(weights)).astype(np.int32)
    return matrix._replace(entries=entries, weights=np.outer([0, 1, 2], weights).ravel()), gains


def tail_for(sizes: Grid, most: Floats) -> float:
    """Return the power of 10 that may be cut off sums of at `most` this, to keep these entries."""
    least = sizes.min(axis=1, where=sizes > 0, initial=np.inf)
    ratios = np.minimum(least, most)[most > 0] / most[most > 0]
    tail = _TRUNCATION * float(ratios.min(initial=1))
    return 10.0 ** math.floor(math.log10(tail)) if tail > _LEAST_TAIL else _LEAST_TAIL
