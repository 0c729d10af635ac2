"""Costs as exact fractions, and their common scale."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from numbers import Rational, Real

from ..errors import ProblemError, shorten

MAX_SCALED_COST = 10**15
_MAX_EXPONENT = 400


def read_weight(value: object, place: str) -> Fraction:
    """A number as it was written: 0.1 is 1/10, not the nearest binary fraction.

    >>> read_weight(0.1, "cost"), read_weight("1/3", "cost")
    (Fraction(1, 10), Fraction(1, 3))
    """
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, str | Real | Decimal):
        numerator, slash, denominator = str(value).partition("/")
        try:
            return _exact(numerator, place) / (_exact(denominator, place) if slash else 1)
        except (InvalidOperation, ZeroDivisionError):
            pass
    raise ProblemError(f"{place}: the weight must be a number, not {shorten(repr(value))}")


def _exact(text: str, place: str) -> Fraction:
    number = Decimal(text)
    if number.is_nan():
        raise ProblemError(f"{place}: the weight is NaN (not a number)")
    if number.is_infinite():
        raise ProblemError(f"{place}: the weight is infinite. To forbid it, use a constraint.")
    if abs(number.adjusted()) > _MAX_EXPONENT or len(text) > _MAX_EXPONENT:
        raise ProblemError(f"{place}: the weight is too fine or too large for exact arithmetic")
    return Fraction(number)


def exact_text(value: Fraction) -> str:
    """A decimal if one is exact, or else the fraction."""
    decimal = Decimal(value.numerator) / value.denominator
    return f"{decimal:f}" if Fraction(decimal) == value else str(value)


def common_scale(weights: Iterable[tuple[str, Fraction]], summed: bool = True) -> int:
    """The least factor that makes all (place, weight) pairs whole, if the result stays in range."""
    scale, total = 1, Fraction(0)
    for place, weight in weights:
        scale = math.lcm(scale, weight.denominator)
        total = total + abs(weight) if summed else max(total, abs(weight))
        if scale * total > MAX_SCALED_COST or scale > MAX_SCALED_COST:
            raise ProblemError(
                f"{place}: the weights are too fine or too large for exact arithmetic: counted in "
                'their common unit, they pass 10^15. Round them, or write a fraction such as "1/3".'
            )
    return scale


def read_weights(written: object, key: str) -> dict[str, Fraction]:
    if not isinstance(written, Mapping) or not all(isinstance(text, str) for text in written):
        raise ProblemError(f'{key} must map expressions to weights, as in {{"!Apoptosis": 4}}')
    weights = {}
    for text, weight in written.items():
        place = f'{key} "{shorten(text)}"'
        if isinstance(weight, bool):
            raise ProblemError(f"{place}: the weight must be a number, not {weight}")
        weights[text] = read_weight(weight, place)
    return weights


def read_stored(text: object, place: str) -> Fraction:
    """As `read_weight`, but a fraction that we wrote may have thousands of digits."""
    if isinstance(text, str) and re.fullmatch(r"-?\d{1,4200}(/[1-9]\d{0,4200})?", text):
        return Fraction(text)
    return read_weight(text, place)
