"""Probabilities and rates, from the ways in which users write them."""

from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import TypeVar

from ..errors import ProblemError, SBCNError, shorten
from .weights import read_weight

K = TypeVar("K")

SMALLEST = Fraction(1, 10**15)
"""Of the probabilities and rates that are not 0. Their products must not underflow."""
LARGEST_RATE = 10**15

_NEATEST_DENOMINATOR = 10**6
_SUM_TOLERANCE = Fraction(1, 10**9)


def _read_number(value: object, place: str, noun: str, error: type[SBCNError]) -> Fraction:
    try:
        number = None if isinstance(value, bool) else read_weight(value, place)
    except ProblemError:
        number = None
    if number is None:
        raise error(f"{place}: the {noun} must be a number, not {shorten(repr(value))}")
    neat = number.limit_denominator(_NEATEST_DENOMINATOR)
    is_rounded = isinstance(value, float | Decimal) and abs(number) < LARGEST_RATE
    number = neat if is_rounded and float(neat) == float(number) else number  # 1 / 3 is a third
    if number > 0 and number < SMALLEST:
        raise error(f"{place}: the {noun} {float(number):g} is below the limit of 1e-15")
    return number


def read_probability(value: object, place: str, error: type[SBCNError] = ProblemError) -> Fraction:
    """
    >>> read_probability(0.3, "p"), read_probability(1 / 3, "p")
    (Fraction(3, 10), Fraction(1, 3))
    """
    probability = _read_number(value, place, "probability", error)
    if not 0 <= probability <= 1:
        raise error(f"{place}: the probability must be from 0 to 1, not {shorten(str(value))}")
    return probability


def read_rate(value: object, place: str, error: type[SBCNError] = ProblemError) -> Fraction:
    rate = _read_number(value, place, "rate", error)
    if rate < 0:
        raise error(f"{place}: the rate must not be negative, but is {shorten(str(value))}")
    if rate > LARGEST_RATE:
        raise error(f"{place}: the rate {shorten(str(value))} is above the limit of 1e15")
    return rate


def summing_to_one(
    probabilities: Mapping[K, Fraction],
    place: str,
    error: type[SBCNError] = ProblemError,
    tolerance: Fraction = _SUM_TOLERANCE,
) -> dict[K, Fraction]:
    """Those above 0, scaled to make up for their rounding."""
    total = sum(probabilities.values(), Fraction(0))
    if abs(total - 1) > tolerance:
        raise error(f"{place}: the probabilities must sum to 1, not {float(total):.10g}")
    return {key: probability / total for key, probability in probabilities.items() if probability}
