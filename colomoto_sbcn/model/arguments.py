"""Read the plainest kinds of argument, whatever is given for them: lists, paths and numbers."""

import inspect
import math
import os
from collections.abc import Callable, Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from ..errors import LimitError, ProblemError, shorten

MAX_ITEMS = 1_000_000


def is_listing(value: object) -> bool:
    """Tell whether `value` can be iterated. An array of no dimensions only claims that it can."""
    is_scalar = getattr(value, "shape", None) == () and not isinstance(value, str)
    return isinstance(value, Iterable) and not is_scalar


def items_of(listing: Iterable[Any], place: str, most: int = MAX_ITEMS) -> list[Any]:
    """Return the items of a listing, which may be endless, and refuse more than `most`."""
    if len(items := list(islice(listing, most + 1))) > most:
        raise LimitError(f"{place} lists more than the limit of {most:,} items: give fewer")
    return items


def is_number(value: object) -> TypeGuard[Any]:
    """Tell whether `value` is a real number. NumPy counts a span of time as one, and we do not."""
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def is_whole(value: object) -> TypeGuard[int]:
    """Tell whether `value` is an integer of Python or NumPy."""
    return isinstance(value, Integral) and not isinstance(value, np.timedelta64)


def as_float(value: object) -> float:
    """Return a number as a float, which is infinite if it is too large, and NaN for all else.

    >>> as_float(2), as_float(-(10**400)), as_float("2"), as_float(True)
    (2.0, -inf, nan, nan)
    """
    if not is_number(value) or isinstance(value, bool):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def read_truth(value: object, name: str) -> bool:
    """Return whether `value` counts as true, and refuse an array or a missing value."""
    try:
        return bool(value)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be True or False, not a {type(value).__name__}") from None


def read_path(value: object, name: str = "path", error: type[Exception] = ProblemError) -> str:
    """Return the text of a path, and refuse what cannot name a file."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(text, str) and text and "\0" not in text and _can_be_encoded(text):
        return str(text)
    raise error(f"{name} must name a file, as text or a Path, not {shorten(repr(value))}")


def _can_be_encoded(path: str) -> bool:
    try:
        os.fsencode(path)
    except UnicodeError:
        return False
    return True


def check_takes(function: Callable[..., Any], name: str, *arguments: str) -> None:
    """Refuse a user's function that cannot be called with these arguments."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise ProblemError(f"{name} takes ({', '.join(arguments)})") from None
    except ValueError:  # compiled functions may have no signature
        pass
