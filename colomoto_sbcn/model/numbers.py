"""Read weights, probabilities and rates as exact fractions, and scale weights to integers."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from numbers import Rational, Real
from typing import TypeVar

from ..errors import LimitError, ProblemError, SBCNError, shorten
from .arguments import is_number, is_whole

MAX_SCALED_COST = 10**15
_MAX_EXPONENT = 400
_LEAST_PLAIN = 1e-100
"""A float from this size to its inverse needs none of the checks of other numbers."""

K = TypeVar("K")
Time = int | Fraction
"""A number of steps, or a span of continuous time. It is an `int` where it is whole."""
SHORTEST_TIME, LONGEST_TIME = Fraction(1, 10**9), 10**9

SMALLEST = Fraction(1, 10**15)
"""The least probability or rate above 0 that is accepted, so that products do not underflow."""
LARGEST_RATE = 10**15
INSTANT_RATE = 10**9
"""The rate above which a flip is as good as immediate: its wait is far within the tolerance."""

_NEATEST_DENOMINATOR = 10**6
_SUM_TOLERANCE = Fraction(1, 10**9)


def read_weight(value: object, place: str) -> Fraction:
    """Read a number exactly as it was written: 0.1 is 1/10, not the nearest binary fraction.

    >>> read_weight(0.1, "cost"), read_weight("1/3", "cost")
    (Fraction(1, 10), Fraction(1, 3))
    """
    if type(value) is Fraction:
        return value
    if type(value) is float and _LEAST_PLAIN < abs(value) < 1 / _LEAST_PLAIN:
        return Fraction(Decimal(repr(value)))
    if is_number(value) and isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, str | Real | Decimal):
        numerator, slash, denominator = str(value).partition("/")
        try:
            return _exact(numerator, place) / (_exact(denominator, place) if slash else 1)
        except (InvalidOperation, ZeroDivisionError):
            pass
    raise ProblemError(f"{place}: the weight must be a number, not {shorten(repr(value))}")


def _exact(text: str, place: str) -> Fraction:
    """Read a decimal as a fraction, refusing NaN, infinity and extreme sizes."""
    number = Decimal(text)
    if number.is_nan():
        raise ProblemError(f"{place}: the weight is NaN (not a number)")
    if number.is_infinite():
        raise ProblemError(f"{place}: the weight is infinite. To forbid it, use a constraint.")
    if abs(number.adjusted()) > _MAX_EXPONENT or len(text) > _MAX_EXPONENT:
        raise ProblemError(f"{place}: the weight is too fine or too large for exact arithmetic")
    return Fraction(number)


def exact_text(value: Fraction) -> str:
    """Write `value` as a decimal if that is exact, or else as a fraction."""
    decimal = Decimal(value.numerator) / value.denominator
    return f"{decimal:f}" if Fraction(decimal) == value else str(value)


def common_scale(weights: Iterable[tuple[str, Fraction]], summed: bool = True) -> int:
    """Return the least factor that makes the weights of all (place, weight) pairs whole.

    Raise `ProblemError` if the factor or the scaled weights pass `MAX_SCALED_COST`. With `summed`
    the limit applies to the sum of their magnitudes, and otherwise to the largest.
    """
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
    """Read a mapping from expressions to weights, which errors refer to as `key`."""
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
    """Read a stored number like `read_weight`, but allow a fraction of thousands of digits."""
    if isinstance(text, str) and re.fullmatch(r"-?\d{1,4200}(/[1-9]\d{0,4200})?", text):
        return Fraction(text)
    return read_weight(text, place)


def _read_number(value: object, place: str, noun: str, error: type[SBCNError]) -> Fraction:
    """Read a probability or a rate, taking a float for the simple fraction that rounds to it."""
    try:
        number = None if isinstance(value, bool) else read_weight(value, place)
    except ProblemError:
        number = None
    if number is None:
        raise error(f"{place}: the {noun} must be a number, not {shorten(repr(value))}")
    if number.denominator <= _NEATEST_DENOMINATOR:
        return number
    is_rounded = isinstance(value, float | Decimal) and abs(number) < LARGEST_RATE
    neat = number.limit_denominator(_NEATEST_DENOMINATOR) if is_rounded else number
    number = neat if float(neat) == float(number) else number  # 1 / 3 is a third
    if number > 0 and number < SMALLEST:
        raise error(f"{place}: the {noun} {float(number):g} is below the limit of 1e-15")
    return number


def read_probability(value: object, place: str, error: type[SBCNError] = ProblemError) -> Fraction:
    """Read a number from 0 to 1 as an exact fraction.

    >>> read_probability(0.3, "p"), read_probability(1 / 3, "p")
    (Fraction(3, 10), Fraction(1, 3))
    """
    probability = _read_number(value, place, "probability", error)
    if not 0 <= probability.numerator <= probability.denominator:
        raise error(f"{place}: the probability must be from 0 to 1, not {shorten(str(value))}")
    return probability


def read_start_probability(value: object, place: str) -> Fraction:
    """Read the probability of a start, taking one below `SMALLEST` for 0.

    Starts that are fitted to data have such tails. Unlike a rare flip, which happens in the end, a
    rare start only ever counts for its own weight.

    >>> read_start_probability(2e-96, "initial")
    Fraction(0, 1)
    """
    if isinstance(value, str | Real | Decimal):
        with suppress(ValueError, TypeError, OverflowError):  # the next reading names the fault
            if abs(float(value)) < float(SMALLEST) and not isinstance(value, bool):
                return Fraction(0)
    return read_probability(value, place)


def read_rate(value: object, place: str, error: type[SBCNError] = ProblemError) -> Fraction:
    """Read a number from 0 to `LARGEST_RATE` as an exact fraction."""
    rate = _read_number(value, place, "rate", error)
    if rate.numerator < 0:
        raise error(f"{place}: the rate must not be negative, but is {shorten(str(value))}")
    if rate.numerator > LARGEST_RATE * rate.denominator:
        raise error(f"{place}: the rate {shorten(str(value))} is above the limit of 1e15")
    return rate


def read_time(value: object, place: str, may_be_zero: bool = False) -> Time:
    """Read a span of time exactly, and forgive the rounding of a sum of floats.

    >>> read_time(3.0, "horizon"), read_time(0.1 + 0.2, "horizon")
    (3, Fraction(3, 10))
    """
    try:
        time = None if isinstance(value, bool | str) else read_weight(value, place)
    except ProblemError:
        time = None
    if time is None or time < 0 or not (time or may_be_zero):
        kind = "a number, 0 or more" if may_be_zero else "a positive number"
        raise ProblemError(f"{place} must be {kind}, not {shown(value)}")
    if time and not SHORTEST_TIME <= time <= LONGEST_TIME:
        raise LimitError(f"{place} is beyond the limit: a time must lie between 1e-9 and 1e9")
    neat = time.limit_denominator(_NEATEST_DENOMINATOR)
    return whole_if_so(neat if abs(neat - time) <= time / 10**14 else time)


def whole_if_so(number: int | Fraction) -> int | Fraction:
    """Return a whole number as an `int`, and any other as it is."""
    return int(number) if number.denominator == 1 else number


def plain_number(number: int | Fraction) -> int | float:
    """Return a time or a dose as users write it: an `int` if it is whole, and else a float."""
    return int(number) if number.denominator == 1 else float(number)


def summing_to_one(
    probabilities: Mapping[K, Fraction],
    place: str,
    error: type[SBCNError] = ProblemError,
    tolerance: Fraction = _SUM_TOLERANCE,
) -> dict[K, Fraction]:
    """Return the probabilities above 0, rescaled to sum to exactly 1.

    Raise `error` if their sum is further from 1 than `tolerance`, which allows for rounding.
    """
    if (total := sum(probabilities.values(), Fraction(0))) == 1:
        return {key: probability for key, probability in probabilities.items() if probability}
    if abs(total - 1) > tolerance:
        raise error(f"{place}: the probabilities must sum to 1, not {float(total):.10g}")
    return {key: probability / total for key, probability in probabilities.items() if probability}


def read_count(value: object, name: str, least: int = 0) -> int:
    """Read a whole number that is 0 or more, or if `least` is 1, positive."""
    if is_whole(value) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    kind = "a positive whole number" if least else "a whole number, 0 or more"
    raise ProblemError(f"{name} must be {kind}, not {shown(value)}")


def shown(value: object) -> str:
    """Quote a user's value in a message."""
    return shorten(repr(value) if isinstance(value, str) else str(value))


def summed_by_key(pairs: Iterable[tuple[K, Fraction]]) -> dict[K, Fraction]:
    """Add up the weights of equal keys."""
    totals: dict[K, Fraction] = {}
    for key, weight in pairs:
        totals[key] = totals[key] + weight if key in totals else weight
    return totals
