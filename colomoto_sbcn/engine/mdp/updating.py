"""Advance the counts of a population that is updated at set times, as in UPMaBoSS.

In a *step* the cells run, and each stops at a uniformly random time within the last tick. That is
uniformisation with the Poisson weights averaged over the tick. An *update* then removes the dead,
doubles those that divide, and draws some nodes anew.

A move at `AT_ONCE` or faster takes no time. The states that have one are passed through, as the
vanishing states of a generalised stochastic Petri net are (Ajmone Marsan et al. 1984).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import EPSILON, Flags, Floats, Grid, Ints, Longs
from ..budget import Budget
from .growing import GrowingChains, tail_for
from .linear import StiffError
from .squaring import MOST_STATES
from .transient import ActionChains, HeldChain, Span
from .uniformisation import poisson_series, terms_for

AT_ONCE = 1e9

_TAIL, _TAIL_TO_SQUARE, _LEAST_TAIL = 1e-16, 1e-40, 1e-280
_MOST_EVENTS, _MOST_EVENTS_IF_SMALL = 5_000_000, 3000
_MOST_STATES_KEPT_DENSE = 256
_MOST_DOUBLINGS_AT_ONCE = 12
"""A cell makes at most 2 to this power of moves at once, or else it never comes to rest."""
_NEGLIGIBLE = 1e-20
_TERMS_BETWEEN_CHECKS = 64
_TOLERANCE = 1e-10


class Edges(NamedTuple):
    """Holds the moves among some states in compressed rows, each with the term of its rate."""

    offsets: Longs
    targets: Longs
    terms: Longs

    @staticmethod
    def joined(states: int, parts: Iterable[tuple[Any, Any, Any]]) -> "Edges":
        """Join some lists of sources, targets and terms."""
        sources, targets, terms = np.hstack([np.zeros((3, 0), np.int64), *parts])
        order = np.argsort(sources, kind="stable")
        offsets = np.searchsorted(sources[order], np.arange(states + 1))
        return Edges(offsets, targets[order], terms[order])

    def matrix(self, rates: Grid, can_move: Grid | None = None) -> Any:
        """Return the rates among the states of some dishes, in one block for each row of rates."""
        states, dishes = len(self.offsets) - 1, np.arange(len(rates))[:, np.newaxis]
        weights = rates.take(self.terms, axis=1)
        if can_move is not None:
            weights *= np.repeat(can_move, np.diff(self.offsets), axis=1)
        offsets = np.append(self.offsets[:-1] + len(self.terms) * dishes, weights.size)
        targets, size = (self.targets + states * dishes).ravel(), states * len(rates)
        return sparse.csr_array((weights.ravel(), targets, offsets), shape=(size, size))

    def most_dishes(self, rates: Grid, duration: float) -> int:
        """Return how many dishes may share a matrix: few, if that may have to be squared."""
        fastest = rates.sum(axis=1, where=rates < AT_ONCE).max(initial=0)
        if fastest * duration <= _MOST_EVENTS_IF_SMALL:
            return len(rates)
        return max(1, _MOST_STATES_KEPT_DENSE // 4 // (len(self.offsets) - 1))


def _without_vanishing_states(rates: Any) -> tuple[Any, Any]:
    """Return where each state leads at once, or None, and the rates among the other states."""
    is_instant = rates.data >= AT_ONCE
    if not is_instant.any():
        return None, rates
    instant = sparse.csr_array((rates.data * is_instant, rates.indices, rates.indptr), rates.shape)
    outflows = instant.sum(axis=1)
    is_lasting = sparse.diags_array(1.0 * (outflows == 0))
    leads = sparse.diags_array(1 / np.maximum(outflows, 1)) @ instant + is_lasting
    for _ in range(_MOST_DOUBLINGS_AT_ONCE):
        if (leads @ (outflows > 0)).max() < _NEGLIGIBLE:
            leads = sparse.csr_array(leads @ is_lasting)
            return leads, sparse.csr_array(is_lasting @ rates @ leads)
        leads = leads @ leads
    raise StiffError


@lru_cache(maxsize=64)
def _weights(rate: float, max_time: float, time_tick: float, tail: float) -> tuple[Floats, float]:
    """Return the probability of each number of jumps until a cell stops, and their error."""
    within = poisson_series(rate, time_tick, 0.0, tail)
    if time_tick >= max_time:
        return within.on_the_way / time_tick, within.error
    before = poisson_series(rate, max_time - time_tick, 0.0, tail)
    weights = np.convolve(before.at_end, within.on_the_way) / time_tick
    count = 1 + terms_for(rate * max_time, tail)
    return weights[:count], before.error + within.error + len(weights) * EPSILON


class Step:
    """Holds the matrix that takes cells from one update to where they stop before the next."""

    def __init__(self, rates: Any, max_time: float, time_tick: float) -> None:
        self.rates, self._max_time, self._time_tick = rates, max_time, time_tick
        self._leads, self._slow = _without_vanishing_states(rates)
        self._outflows = self._slow.sum(axis=1)
        # Rounded up, so that steps at nearly the same rates share their weights.
        fastest = max(float(self._outflows.max()), 0.25 / max_time)
        self._rate = 2 ** (math.ceil(8 * math.log2(fastest)) / 8) * (1 + 1e-9)
        self._states = rates.shape[0]
        is_stiff = self._rate * max_time > _MOST_EVENTS_IF_SMALL
        self._is_squared = is_stiff and self._states <= MOST_STATES
        self._dense: tuple[Grid, float] | None = None

    @property
    def operations(self) -> float:
        """Estimate the work of advancing one vector."""
        if self._is_squared:
            return float(self._states**2 * (10 + self._states / 10))
        return float(terms_for(self._rate * self._max_time) * (self._slow.nnz + 3 * self._states))

    @cached_property
    def _jumps(self) -> Any:
        return self._slow / self._rate, 1 - self._outflows[:, np.newaxis] / self._rate

    @cached_property
    def _slip(self) -> float:
        """Bound the relative error of one product with the matrix of jumps."""
        most = np.diff(self._slow.indptr).max() + np.bincount(self._slow.indices, minlength=1).max()
        return float(2 * most + 32) * EPSILON

    def advanced(
        self, vectors: Grid, is_forward: bool, budget: Budget, is_proved: bool = True
    ) -> tuple[Grid, float]:
        """Advance each row. If it `is_proved`, the error is a bound relative to each entry."""
        if is_forward and self._leads is not None:
            vectors = vectors @ self._leads
        is_small = self._states <= min(8 * len(vectors), _MOST_STATES_KEPT_DENSE)
        if self._dense is None and self._is_squared:
            self._dense = self._squared(budget)
        elif self._dense is None and is_small and is_proved:
            self._dense = self._by_series(np.eye(self._states), True, budget, is_proved)
        if self._dense:
            matrix, error = self._dense
            later = vectors @ (matrix if is_forward else matrix.T)
            error += self._states * EPSILON
        else:
            later, error = self._by_series(vectors, is_forward, budget, is_proved)
        if not is_forward and self._leads is not None:
            later = later @ self._leads.T
        return later, error

    def _by_series(
        self, vectors: Grid, is_forward: bool, budget: Budget, is_proved: bool
    ) -> tuple[Grid, float]:
        if self._rate * self._max_time > _MOST_EVENTS:
            raise StiffError
        if not is_proved:
            weights, _ = _weights(self._rate, self._max_time, self._time_tick, _TAIL)
            return self._power_sum(weights, vectors, is_forward, budget), 0.0
        sizes = abs(vectors)
        most = sizes.sum(axis=1) if is_forward else sizes.max(axis=1)
        tail, needed = math.inf, tail_for(sizes, most)
        while needed < tail:
            tail = max(_LEAST_TAIL, needed / 1000)
            weights, error = _weights(self._rate, self._max_time, self._time_tick, tail)
            later = self._power_sum(weights, vectors, is_forward, budget)
            needed = tail_for(abs(later), most)
        return later, error + len(weights) * self._slip + 3e-12

    def _power_sum(self, weights: Floats, vectors: Grid, is_forward: bool, budget: Budget) -> Grid:
        jumps, stay = self._jumps
        jumps, columns = jumps.T if is_forward else jumps, np.ascontiguousarray(vectors.T)
        sums = np.zeros_like(columns)
        for number, weight in enumerate(weights[::-1].tolist()):
            if number % _TERMS_BETWEEN_CHECKS == 0:
                budget.check()
            later = jumps @ sums
            later += stay * sums
            later += weight * columns
            sums = later
        return sums.T

    def _squared(self, budget: Budget) -> tuple[Grid, float]:
        """Square the matrices of a short time. Each square doubles the relative error."""
        budget.reserve(48 * self._states**2, f"a stiff process of {self._states:,} states")
        identity, error = np.eye(self._states), 0.0

        def over(duration: float) -> tuple[Grid, Grid]:
            nonlocal error
            squarings = max(0, math.ceil(math.log2(self._rate * duration)))
            series = poisson_series(self._rate, duration / 2**squarings, 0.0, _TAIL_TO_SQUARE)
            at_end, times = (self._power_sum(own, identity, True, budget) for own in series[:2])
            for _ in range(squarings):
                budget.check()
                at_end /= at_end.sum(axis=1, keepdims=True)
                times, at_end = times + at_end @ times, at_end @ at_end
            error += 2**squarings * (2 * self._slip + 2 * self._states * EPSILON)
            return at_end, times

        matrix = over(self._time_tick)[1] / self._time_tick
        if self._time_tick < self._max_time:
            matrix = over(self._max_time - self._time_tick)[0] @ matrix
        return matrix, math.expm1(min(error, 100))


def stopped_while_fading(
    rates_at: Callable[[float], Any],
    counts: Grid,
    max_time: float,
    time_tick: float,
    budget: Budget,
) -> Grid:
    """Return where the cells of some dishes stop, if their rates change during the step."""
    from scipy.integrate import solve_ivp

    size = counts.size
    atol = np.tile(np.repeat(1e-16 * counts.sum(axis=1) + 1e-300, counts.shape[1]), 2)

    def slope(time: float, both: Floats, is_stopping: bool) -> Floats:
        budget.check()
        leads, rates = _without_vanishing_states(rates_at(time))
        outflows = rates.sum(axis=1)
        if outflows.max() * max_time > _MOST_EVENTS_IF_SMALL:
            raise StiffError
        running = both[:size] if leads is None else both[:size] @ leads
        stopping = running / time_tick if is_stopping else np.zeros(size)
        return np.concatenate([running @ rates - running * outflows, stopping])

    both, cut = np.append(counts, np.zeros(size)), max(0.0, max_time - time_tick)
    for span, is_stopping in (((0.0, cut), False), ((cut, max_time), True)):
        if span[0] < span[1]:
            keys = {"t_eval": span[1:], "args": (is_stopping,), "rtol": _TOLERANCE, "atol": atol}
            solved = solve_ivp(slope, span, both, "DOP853", **keys)
            if not solved.success:
                raise StiffError
            both = solved.y[:, 0]
    return np.maximum(both[size:], 0).reshape(counts.shape)


class Update:
    """Holds what an update does to the cells in each state."""

    def __init__(
        self, cells: Floats, cleared: Longs, redrawn: Sequence[tuple[Flags, Ints]]
    ) -> None:
        """A cell leaves so many `cells`, in the state that is `cleared` of its division.

        For each node that is `redrawn`, a pair says where it is on, and where a flip of it leads.
        """
        self.cells, self._redrawn = cells, redrawn
        self._cleared = cleared
        self._into = sparse.csr_array((cells, (cleared, np.arange(len(cells)))), (len(cells),) * 2)
        self.error = (4 + 4 * len(redrawn)) * EPSILON

    def divided(self, counts: Grid) -> Grid:
        """Return the counts after death and division."""
        return (self._into @ counts.T).T  # type: ignore[no-any-return]

    def redrawn(self, counts: Grid, chances: Sequence[Floats]) -> Grid:
        """Return the counts after the redraws, given each node's chance of level 1 in each row."""
        for (is_on, flipped), own in zip(self._redrawn, chances, strict=True):
            on = own[:, np.newaxis]
            counts = (counts + counts[:, flipped]) * np.where(is_on, on, 1 - on)
        return counts

    def backward(self, values: Grid, chances: Sequence[Floats]) -> Grid:
        """Return what a cell in each state is worth before the update, given its worth after it."""
        for (is_on, flipped), own in zip(self._redrawn, chances, strict=True):
            weighted = values * np.where(is_on, own[:, np.newaxis], 1 - own[:, np.newaxis])
            values = weighted + weighted[:, flipped]
        return values[:, self._cleared] * self.cells  # type: ignore[no-any-return]


class UpdatedChains(GrowingChains):
    """Holds the chains of a population without coupling, which are linear."""

    def __init__(
        self,
        plain: ActionChains,
        step_under: Callable[[int], Step],
        max_time: float,
        update: Update,
        chances: Sequence[Floats],
        ceiling: float,
    ) -> None:
        vars(self).update(vars(plain), _held={})
        self.step_under, self.max_time = step_under, max_time
        self.update, self.chances = update, chances
        self.ceiling = ceiling
        self.fastest_growth = math.log(max(1.0, update.cells.max())) / max_time

    def _chain_of(self, action: int) -> HeldChain:
        return _UpdatedChain(self, action)


class _UpdatedChain(HeldChain):
    """Advances by whole steps, each with its update. A step is paid for as it starts."""

    _chains: UpdatedChains

    def __init__(self, chains: UpdatedChains, action: int) -> None:
        super().__init__(chains, chains.choices(action))
        self._action = action

    @cached_property
    def _one_step(self) -> Step:
        return self._chains.step_under(self._action)

    def _count(self, span: Span) -> int:
        return round(span.duration / self._chains.max_time)

    def operations(self, span: Span) -> float:
        return max(1, self._count(span)) * self._one_step.operations

    def backward(self, values: Grid, span: Span) -> Grid:
        return self._stepped(values, span, False, 0.0)

    def forward(self, shares: Grid, span: Span) -> Grid:
        return self._stepped(shares, span, True, 0.0)

    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        time = self._chains.max_time
        weight = -math.expm1(-span.decay * time) / span.decay if span.decay else time
        return self._stepped(values[np.newaxis], span, False, weight * self.costs)[0]  # type: ignore[no-any-return]

    def _stepped(self, vectors: Grid, span: Span, is_forward: bool, costs: Floats | float) -> Grid:
        chains, update, error = self._chains, self._chains.update, 0.0
        for _ in range(self._count(span)):
            chains.budget.check()
            if not is_forward:
                vectors = update.backward(vectors, chains.chances)
            vectors, own = self._one_step.advanced(vectors, is_forward, chains.budget)
            if is_forward:
                vectors = update.redrawn(update.divided(vectors), chains.chances)
            vectors = chains.limited(math.exp(-span.decay * chains.max_time) * vectors + costs)
            error += own + update.error + 4 * EPSILON
        chains.note_error(span, error)
        return vectors

    def may_reach(self, is_marked: Flags, span: Span) -> Flags:
        for _ in range(self._count(span)):
            before = (
                self._chains.update.backward(is_marked.astype(np.float64), self._chains.chances) > 0
            )
            is_marked = self._spread(before | self.is_forbidden, self._one_step.rates.T)
        return is_marked

    def may_be_in(self, is_possible: Flags, span: Span) -> Flags:
        update = self._chains.update
        for _ in range(self._count(span)):
            stopped = self._spread(is_possible, self._one_step.rates)
            is_possible = (
                update.redrawn(update.divided(stopped.astype(np.float64)), self._chains.chances) > 0
            )
        return is_possible

    def _spread(self, is_marked: Flags, links: Any) -> Flags:
        """Mark in each row all that the links lead to from the marked states."""
        while True:
            self._chains.budget.check()
            more = is_marked | (is_marked @ links > 0)
            if (more == is_marked).all():
                return is_marked
            is_marked = more
