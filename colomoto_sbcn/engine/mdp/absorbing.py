"""Compute what a chain does until it leaves some states, with proved errors.

A small residual alone proves nothing: the error is the residual summed over the time until the
chain leaves. So iteration comes with a checked bound on that time. Where the product is too large,
as in every chain that is metastable, the equations are solved again by `Elimination`.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from .chain import Chain
from .linear import StiffError

if TYPE_CHECKING:
    from .elimination import Elimination

PRECISION = 1e-7
"""The error to aim for, times the size of a figure if that is above 1."""


class Enclosure(NamedTuple):
    """Holds values, each with a proved bound on its distance from the true one."""

    values: Floats
    errors: Floats

    @property
    def lower(self) -> Floats:
        return self.values - self._outwards

    @property
    def upper(self) -> Floats:
        return self.values + self._outwards

    @property
    def _outwards(self) -> Floats:
        """Return the errors, with room for the rounding of a sum with the values."""
        return self.errors + 2 * EPSILON * (abs(self.values) + self.errors) * (self.errors > 0)

    @property
    def is_precise(self) -> Flags:
        return self.errors <= PRECISION * np.maximum(1, abs(self.values))

    def where(self, is_own: Flags, other: "Enclosure") -> "Enclosure":
        """Return these entries where `is_own` holds, and those of `other` elsewhere."""
        return Enclosure(*(np.where(is_own, *pair) for pair in zip(self, other, strict=True)))

    def take(self, places: Ints) -> "Enclosure":
        """Return the entries at `places`."""
        return Enclosure(self.values.take(places), self.errors.take(places))


def exactly(values: Floats) -> Enclosure:
    """Return an enclosure of values that have no error."""
    return Enclosure(values, np.zeros(len(values)))


def between(lower: Floats, upper: Floats) -> Enclosure:
    """Return the enclosure that has these bounds."""
    rounding = 2 * EPSILON * np.maximum(abs(lower), abs(upper)) * (lower != upper)
    return Enclosure((lower + upper) / 2, (upper - lower) / 2 + rounding)


class AbsorbingChain:
    """Holds a chain with its free states, which every run leaves or leaks from in the end.

    The free states must form whole parts. `rounding` is the relative error of the weights.
    """

    def __init__(self, chain: Chain, is_free: Flags, leak: Floats, rounding: float) -> None:
        self._chain, self._is_free, self.leak, self._rounding = chain, is_free, leak, rounding

    def totals(self, rewards: Enclosure, values: Enclosure, tolerance: float = 0.0) -> Enclosure:
        """Return the expected sum of `rewards` until a run leaves, plus the value that it finds.

        At the free states, `values` are a first guess. `tolerance` is the residual to iterate to.
        """
        if not self._is_free.any():
            return values
        found = _first_precise(
            lambda: self._iterated_totals(rewards, values, tolerance),
            lambda: self._eliminated_totals(rewards, values),
        )
        return found if self._is_free.all() else found.where(self._is_free, values)

    def exits(self, start: Floats) -> tuple[Floats, float]:
        """Return the probability of leaving into each state, and a bound on all errors together."""

        def iterate() -> tuple[Enclosure, bool]:
            times, residuals = self._iterated_times(start, 0 * start, 1e-14 * start.max())
            inflows, errors = self._chain.turned[0].residuals(
                start, 0 * start, times, self._rounding
            )
            errors = np.where(self._is_free, residuals, errors)
            return Enclosure(inflows, errors), errors.sum() <= PRECISION

        def eliminate() -> Enclosure:
            times = self.elimination.solve(start, is_transposed=True)
            errors = self.elimination.errors(times, self._rounding) * self._is_free
            flows = (self.elimination.weights.times(x, is_transposed=True) for x in (times, errors))
            return Enclosure(start + next(flows), next(flows) * ~self._is_free)

        inflows, errors = _first_precise(iterate, eliminate)
        return np.where(self._is_free, 0, np.maximum(inflows, 0)), float(errors.sum())

    def times(self, start: Floats, guess: Floats, tolerance: float) -> Enclosure:
        """Return the expected time in each state, for free parts that no edge leaves.

        The errors hold only when they are summed over a part.
        """
        numbers = self._chain.parts.numbers

        def iterate() -> tuple[Enclosure, bool]:
            times, residuals = self._iterated_times(start, guess, tolerance)
            self._chain.drop_turned()  # it would add to the peak of the durations
            errors = residuals * self._chain.over_parts(np.maximum, self._durations)[numbers]
            is_precise = np.bincount(numbers, errors) <= PRECISION * np.bincount(numbers, times)
            return Enclosure(times, errors), bool(is_precise.all())

        return _first_precise(iterate, lambda: self.eliminated_times(start))

    def eliminated_times(self, start: Floats) -> Enclosure:
        """Return the expected time in each state by elimination, which bounds each error."""
        times = self.elimination.solve(start, is_transposed=True)
        return Enclosure(times, self.elimination.errors(times, self._rounding) * self._is_free)

    @cached_property
    def elimination(self) -> "Elimination":
        return self._chain.elimination(self._is_free, self.leak)

    def _iterated_totals(
        self, rewards: Enclosure, values: Enclosure, tolerance: float
    ) -> tuple[Enclosure, bool]:
        chain, is_free, x = self._chain, self._is_free, values.values.copy()
        chain.iterate(is_free, rewards.values, x, tolerance, self.leak)
        residuals, errors = chain.residuals(rewards.values, self.leak, x, self._rounding)
        largest = (abs(residuals) + errors + rewards.errors)[is_free].max()
        del residuals, errors
        errors = largest * self._durations + is_free * values.errors[~is_free].max(initial=0)
        found = Enclosure(x, errors)
        return found, bool(found.is_precise.all())

    def _eliminated_totals(self, rewards: Enclosure, values: Enclosure) -> Enclosure:
        elimination, fixed = self.elimination, exactly(0 * self.leak).where(self._is_free, values)
        x, size = elimination.solve_signed(rewards.values, fixed.values)
        inherited, _ = elimination.solve_signed(rewards.errors, fixed.errors)
        return Enclosure(x, inherited + elimination.errors(size + inherited, self._rounding))

    def _iterated_times(
        self, start: Floats, guess: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Return the time in each state, and bounds on the residuals that hold in sum."""
        (turned, outflows), times = self._chain.turned, guess * self._is_free
        turned.iterate(self._is_free, start, times, tolerance, outflows + self.leak)
        np.maximum(times, 0, out=times)
        rounding = self._rounding + EPSILON * int(np.diff(self._chain.matrix.offsets).max())
        residuals, errors = turned.residuals(start, outflows + self.leak, times, rounding)
        return times, (abs(residuals) + errors) * self._is_free

    @cached_property
    def _durations(self) -> Floats:
        """Return a proved upper bound on the expected time until a run leaves, from each state."""
        chain, ones, durations = self._chain, np.ones(len(self.leak)), np.zeros(len(self.leak))
        chain.iterate(self._is_free, ones, durations, 0.01, self.leak)
        residuals, errors = chain.residuals(ones, self.leak, durations, self._rounding)
        if not (shortfall := (residuals + errors)[self._is_free].max()) < 0.9:
            raise StiffError
        return durations * (1.001 / (1 - shortfall))  # type: ignore[no-any-return]


def _first_precise(
    iterate: Callable[[], tuple[Enclosure, bool]], eliminate: Callable[[], Enclosure]
) -> Enclosure:
    """Return the result of iteration if it is precise, and else the better of the two."""
    rough = None
    with suppress(StiffError), np.errstate(all="ignore"):
        rough, is_precise = iterate()
        if is_precise:
            return rough
    try:
        found = eliminate()
    except StiffError:
        if rough is None or not np.isfinite(rough).all():
            raise
        return rough
    return rough if rough is not None and rough.errors.sum() < found.errors.sum() else found
