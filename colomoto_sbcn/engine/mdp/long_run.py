"""Compute the gains, the long-run distribution and the biases of one policy, with proved errors."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..sparse_mdp import Rounding
from .absorbing import PRECISION, AbsorbingChain, Enclosure, between, exactly
from .chain import STOP
from .context import MdpContext
from .improvement import RESIDUAL
from .linear import StiffError

_FIRST_LEAK = 1e-4
_RARE = 0.1


class LimitingDistribution(NamedTuple):
    """Holds the long-run distribution of a Markov chain, and its recurrent classes."""

    shares: Floats
    """The long-run share of the time that is spent in each state."""
    classes: Ints
    """A number for each state. The recurrent states of one class have the same."""
    error: float
    """A bound on the error of the share of any set of states, also within one class."""


class LongRunChain:
    """Holds the Markov chain of a policy that never leads to a state that stops.

    `gains` and `biases` are first guesses. A figure that cannot be found gets its widest bounds.
    """

    def __init__(
        self,
        context: MdpContext,
        policy: Ints,
        rounding: Rounding,
        gains: Floats | None = None,
        biases: Floats | None = None,
    ) -> None:
        self._context, self._rounding, self._chain = context, rounding, context.chain(policy)
        self._policy, self._zeros = policy, np.zeros(context.states)
        self._numbers, self._tolerance = self._chain.parts.numbers, RESIDUAL * context.cost_unit
        self._is_transient = ~self._chain.is_recurrent & (policy != STOP)
        self._first_gains, self._rough_times = gains, self._zeros
        self.potential = self._zeros.copy() if biases is None else biases.copy()

    @property
    def _costs(self) -> Floats:
        return self._context.costs_of(self._policy)

    @cached_property
    def gains(self) -> Enclosure:
        """Return each state's gain, which lies between those of the classes that it can reach."""
        chain, own = self._chain, self._class_gains()
        inherent = min(PRECISION, 2 * float(own.errors[chain.is_class].max()))
        least = chain.least_ahead(own.lower.take(self._numbers))
        most = -chain.least_ahead(-own.upper.take(self._numbers))
        is_uncertain = self._is_transient & (most - least > 10 * self._tolerance + inherent)
        plain = between(least, most)
        del least, most
        plain = gains = own.take(self._numbers).where(chain.is_recurrent, plain)
        if not is_uncertain.any():
            return plain
        with suppress(StiffError):
            if self._first_gains is not None:
                gains = gains._replace(
                    values=np.where(is_uncertain, self._first_gains, gains.values)
                )
            rest = AbsorbingChain(self._chain, is_uncertain, self._zeros, self._rounding.weights)
            found = rest.totals(exactly(self._zeros), gains)
            return found.where(found.errors <= plain.errors, plain)
        return plain

    def distribution(self, start: Floats) -> LimitingDistribution:
        """Return the long-run distribution, from the probabilities `start` at time 0."""
        numbers, is_class = self._numbers, self._chain.is_class
        reached, error = is_class.astype(np.float64), 0.0
        if np.count_nonzero(is_class) > 1:
            try:
                inflows, error = self._transients.exits(start)
                reached = np.where(is_class, np.bincount(numbers, inflows, len(is_class)), 0.0)
            except StiffError:
                error = 1.0
        if not (total := reached.sum()) > 0:
            reached, total = is_class.astype(np.float64), np.count_nonzero(is_class)
        within, errors = self._stationary
        error = min(1.0, 2 * error + float(errors.max()))
        return LimitingDistribution(within * (reached / total)[numbers], numbers, error)

    @cached_property
    def biases(self) -> Enclosure:
        """Return each state's bias, or raise `StiffError`."""
        is_moving, values, errors = self._chain.is_moving, self._zeros, self._zeros
        if is_moving.any():
            values, errors = self._class_biases()
        values = np.where(is_moving, values, self.potential * self._is_transient)
        known = Enclosure(values, errors * is_moving)
        return self._transients.totals(self._excess(), known, self._tolerance)

    def _excess(self) -> Enclosure:
        """Return each state's cost less its gain."""
        gains, rounding = self.gains, self._rounding.costs + EPSILON * self._context.largest_cost
        return Enclosure(self._costs - gains.values, gains.errors + rounding)

    def _class_biases(self) -> Enclosure:
        """Sum the excess until a pinned state is reached, and take off the mean of those sums."""
        chain, numbers, (shares, errors) = self._chain, self._numbers, self._stationary
        classes, peaks = self._classes, chain.peaks(shares)
        is_pinned = classes.leak > 0
        if (self._sums(shares * is_pinned)[numbers[peaks]] < _RARE * shares[peaks]).any():
            leak = self._speeds * peaks
            classes = AbsorbingChain(chain, chain.is_moving, leak, self._rounding.weights)
            is_pinned = leak > 0
        first = self.potential - self._sums(self.potential * is_pinned).take(numbers)
        first *= chain.is_moving
        sums = classes.totals(self._excess(), Enclosure(first, self._zeros), self._tolerance)
        means = self._means(sums.values, shares, errors)
        errors = (chain.over_parts(np.maximum, sums.errors) + means.errors).take(numbers)
        return Enclosure(sums.values - means.values.take(numbers), sums.errors + errors)

    def _class_gains(self) -> Enclosure:
        """Return the gain of each part that is a class.

        Whatever the potential, a gain lies between the extremes of cost plus drift in its class.
        """
        chain, costs, potential = self._chain, self._costs, self.potential
        gains = self._extremes(costs, costs)
        if not self._chain.is_moving.any():
            return gains
        with np.errstate(all="ignore"):
            try:
                chain.iterate_classes(costs, potential, self._tolerance)
                slacks, errors = chain.residuals(
                    costs, self._zeros, potential, self._rounding.weights
                )
                found = self._extremes(slacks - errors, slacks + errors)
                gains = found.where(found.errors < gains.errors, gains)
            except StiffError:
                potential[:] = 0
        if not gains.is_precise[chain.is_class].all():
            with suppress(StiffError):
                times = self._classes.eliminated_times(self._classes.leak)
                found = self._weighted_means(costs, times)
                gains = found.where(self._has_moves & (found.errors < gains.errors), gains)
        return gains

    def _extremes(self, lows: Floats, highs: Floats) -> Enclosure:
        """Enclose, for each part, the least of `lows` and the greatest of `highs`."""
        over_parts = self._chain.over_parts
        middle, errors = between(over_parts(np.minimum, lows), over_parts(np.maximum, highs))
        return Enclosure(middle, errors + self._rounding.costs)

    def _weighted_means(self, costs: Floats, times: Enclosure) -> Enclosure:
        """Return the mean cost of each class, where each time has its own error."""
        least = np.maximum(self._sums(np.maximum(times.lower, 0)), 1e-300)
        means = self._sums(times.values * costs) / np.maximum(self._sums(times.values), 1e-300)
        rounding = (
            self._rounding.costs + self._summing * self._sums(times.values * abs(costs)) / least
        )
        deviations = abs(costs - means.take(self._numbers))
        return Enclosure(means, self._sums(times.errors * deviations) / least + rounding)

    def _means(self, values: Floats, shares: Floats, errors: Floats) -> Enclosure:
        """Return the mean of `values` in each class, whose `shares` have these `errors`."""
        spread = 2 * self._extremes(values, values).errors
        rounding = self._summing * self._sums(shares * abs(values))
        return Enclosure(self._sums(shares * values), errors * spread + rounding)

    def _sums(self, values: Floats) -> Floats:
        return self._chain.over_parts(np.add, values)

    @property
    def _summing(self) -> Floats:
        """Return the relative rounding error of a sum over each part."""
        return EPSILON * (np.diff(self._chain.parts.starts) + 2.0)

    @property
    def _has_moves(self) -> Flags:
        """Tell, for each part, whether it is a class of several states."""
        return self._chain.is_class & (np.diff(self._chain.parts.starts) > 1)

    @cached_property
    def _stationary(self) -> tuple[Floats, Floats]:
        """Return each state's share of its class's time, and the error of any sum in each class."""
        chain, is_moving = self._chain, self._chain.is_moving
        if not is_moving.any():
            return chain.is_recurrent.astype(np.float64), np.zeros(len(chain.is_class))
        leak = self._classes.leak
        guess, self._rough_times = self._rough_times, self._zeros  # it is needed only once
        try:
            times = self._classes.times(leak, guess, 1e-14 * float(leak[leak > 0].min()))
        except StiffError:
            times = Enclosure(even := is_moving.astype(np.float64), even)
        chain.drop_turned()  # it would add to the peak of the biases
        totals = np.where(self._has_moves, self._sums(times.values), 1)
        errors = np.minimum(1, self._sums(times.errors) / totals + self._summing)
        shares = np.where(is_moving, times.values / totals.take(self._numbers), chain.is_recurrent)
        return shares, errors * self._has_moves

    def _pins(self) -> tuple[Floats, Floats]:
        """Return a leak at a frequent state of each class, and a guess of the time in all states.

        With the leak as the inflow too, that state's time is 1. Short runs from everywhere find it.
        """
        chain, shares = self._chain, self._zeros.copy()
        (turned, outflows), leak = chain.turned, _FIRST_LEAK * self._speeds
        try:
            tolerance = 1e-2 * float(leak[chain.is_moving].min())
            turned.iterate(chain.is_moving, leak, shares, tolerance, outflows + leak)
        except StiffError:
            shares = chain.is_moving.astype(np.float64)
        highest = np.where(chain.is_moving, chain.over_parts(np.maximum, shares)[self._numbers], 1)
        return self._speeds * chain.peaks(shares), shares / highest

    @property
    def _speeds(self) -> Floats:
        return self._chain.over_parts(np.maximum, self._context.outflows())[self._numbers]

    @cached_property
    def _classes(self) -> AbsorbingChain:
        """Return the classes with a leak at one state of each, which makes them absorbing."""
        leak, self._rough_times = self._pins()
        return AbsorbingChain(self._chain, self._chain.is_moving, leak, self._rounding.weights)

    @cached_property
    def _transients(self) -> AbsorbingChain:
        return AbsorbingChain(self._chain, self._is_transient, self._zeros, self._rounding.weights)
