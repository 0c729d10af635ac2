"""Bring the rates of a ``.bnd`` into our range, and tell which of them stand for mutations."""

import math
import operator
from collections.abc import Collection, Mapping
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

from ...errors import ModelError, warn
from ...logic.circuit import TRUE, Circuit
from ...model.numbers import INSTANT_RATE, LARGEST_RATE, read_rate
from ...model.rules import Pieces
from .cases import Cases, merged_cases, possible, truth_of, varies
from .cfg import SLOWEST
from .values import Value, Varying, first_of

_FORCING_RATE = 1e50
"""The least rate taken for a mutation, which pyMaBoSS writes as a practically infinite rate."""
_SAFE_DECADES = 6
"""How many powers of ten faster a flip must be to win its race, within the tolerance of costs."""
_DECADES_TRIED = range(12, 2, -1)


class Flips(NamedTuple):
    """Holds a node's logic, or None if it has none, and its rates."""

    logic: int | None
    up: Cases
    down: Cases

    @property
    def is_varying(self) -> bool:
        """Tell whether an update may change a rate."""
        return varies(self.up) or varies(self.down)

    @property
    def values(self) -> list[Value]:
        """Return the value of each piece up, and then of each piece down."""
        return [rate for rate in (*self.up, *self.down) if rate != 0]


def checked_rate(circuit: Circuit, cases: Cases, start: tuple[str, int], place: str) -> Cases:
    """Return the rate at which a node leaves a level, its `start`, with 0 for one below our range.

    A value that the rate has only at the other level is never used, so it may be anything.
    """
    cases = possible(circuit, cases) if len(cases) > 2 else cases
    odd = [r for r in cases if isinstance(r, Varying) or (r and not SLOWEST <= r <= LARGEST_RATE)]
    if not odd:
        return cases
    node, level = start
    is_at_level = circuit.atom((node, 1)) ^ level ^ 1
    used = possible(circuit, {rate: circuit.conj(cases[rate], is_at_level) for rate in odd})
    for rate in used:
        _check_odd_rate(rate, place)
    never = {r for r in odd if r not in used or (isinstance(r, float) and abs(r) < SLOWEST)}
    return merged_cases(circuit, ((0.0 if r in never else r, holds) for r, holds in cases.items()))


def _check_odd_rate(value: Value, place: str) -> None:
    """Refuse a rate that is no number or is negative, and warn of one that is taken for 0."""
    rate = first_of(value)
    if not math.isfinite(rate):
        raise ModelError(f"{place}: it divides by 0, or is no number for another reason")
    if rate <= -SLOWEST:
        raise ModelError(f"{place}: the rate must not be negative, but is {rate}")
    if isinstance(value, Varying) and rate > LARGEST_RATE:
        raise ModelError(
            f"{place}: a rate that updates change is {rate:g}, above the limit of 1e15"
        )
    if isinstance(value, float) and rate < SLOWEST:
        warn(f'{place}: the rate {rate:g} is below 1e-15, so it is read as "never"')


def forced_levels(flips: Mapping[str, Flips]) -> dict[str, int]:
    """Return the level at which the rates of a mutation hold each node, from the start.

    A flip that another node's could beat is not taken for a mutation.
    """
    held = {
        node: (level, min(map(first_of, toward)))
        for node, own in flips.items()
        for level, (toward, away) in enumerate(((own.down, own.up), (own.up, own.down)))
        if set(away) == {0} and min(map(first_of, toward)) >= _FORCING_RATE
    }
    rivals = (first_of(r) for node, own in flips.items() if node not in held for r in own.values)
    least = max(rivals, default=0) * 10**_SAFE_DECADES
    return {node: level for node, (level, rate) in held.items() if rate >= least}


def rates_in_range(rates: Collection[float], source: str) -> dict[float, Fraction]:
    """Return the fraction that stands for each rate, which is the rate itself if all are in range.

    Otherwise the rates that mean "at once" are lowered. Their ratios decide which flip comes first,
    so only the wide gaps between them are narrowed, and no further than is needed.
    """
    lowered: dict[float, float] = {}
    if max(rates, default=0) > LARGEST_RATE:
        ordinary = max([1.0, *(rate for rate in rates if rate <= INSTANT_RATE)])
        ladder = [ordinary, *sorted(rate for rate in rates if rate > INSTANT_RATE)]
        lowered = dict(zip(ladder, _narrowed(ladder, source), strict=True))
    return {rate: read_rate(lowered.get(rate, rate), source, ModelError) for rate in rates}


def _narrowed(ladder: list[float], source: str) -> list[float]:
    """Return rising rates with their widest ratios cut down, so that the last is in range."""
    for decades in _DECADES_TRIED:
        ratios = (min(high / low, 10.0**decades) for low, high in pairwise(ladder))
        narrowed = list(accumulate(ratios, operator.mul, initial=ladder[0]))
        if narrowed[-1] > LARGEST_RATE:
            continue
        if decades < _SAFE_DECADES:
            warn(
                f"{source}: to fit the limit of 1e15, the fastest rates are brought to within a "
                f"factor of 1e{decades} of each other. A slower flip then wins a race about once "
                f"in {10**decades:,}."
            )
        return narrowed
    raise ModelError(
        f"{source}: the rates from {ladder[0]:g} to {ladder[-1]:g} have too many different sizes "
        'to fit the limit of 1e15. Write one number for all that mean "at once".'
    )


def pieces_of(cases: Cases, in_range: Mapping[float, Fraction]) -> Pieces:
    """Return the cases of a rate that are above 0 or that vary, as (literal, rate) pairs."""
    return tuple(
        (holds, _first_rate(rate) if isinstance(rate, Varying) else in_range[rate])
        for rate, holds in cases.items()
        if rate != 0
    )


def _first_rate(rate: Varying) -> Fraction:
    return read_rate(rate.first, "a rate", ModelError) if rate.first >= SLOWEST else Fraction(0)


def leaks(logic: int, up: Cases, down: Cases) -> bool:
    """Tell whether the node can always follow its logic, and can also go against it."""
    rises, falls = truth_of(up), truth_of(down)
    follows = rises in (logic, TRUE) and falls in (logic ^ 1, TRUE)
    return follows and (rises, falls) != (logic, logic ^ 1)
