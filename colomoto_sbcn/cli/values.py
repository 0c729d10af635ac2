"""Check the values of options, as far as that can be done without the problem."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from ..api.limits import read_memory_limit
from ..errors import SBCNError, shorten


class UsageError(SBCNError):
    """Reports a command line that is wrong, whatever its files hold."""


def _refusal(text: str, wanted: str) -> ArgumentTypeError:
    return ArgumentTypeError(f'give {wanted}, not "{shorten(text)}"')


def whole(least: int, also: int | None = None) -> Callable[[str], int]:
    """Return the reader of a whole number that is `least` or more, or else `also`."""
    wanted = f"a whole number of {least} or more" + ("" if also is None else f", or {also}")

    def read(text: str) -> int:
        try:
            number = int(text)
        except ValueError:
            raise _refusal(text, wanted) from None
        if number < least and number != also:
            raise _refusal(text, wanted)
        return number

    return read


def _number(wanted: str, is_valid: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            raise _refusal(text, wanted) from None
        if not is_valid(number):
            raise _refusal(text, wanted)
        return number

    return read


seconds = _number("a positive number of seconds", lambda number: number > 0)
positive = _number("a positive number", lambda number: 0 < number < math.inf)
share = _number("a share from 0 to 1", lambda number: 0 <= number <= 1)
not_negative = _number("a number of 0 or more", lambda number: 0 <= number < math.inf)


def memory(text: str) -> str:
    """Check a size of memory."""
    try:
        read_memory_limit(text)
    except SBCNError:
        raise _refusal(text, "a size with its unit, such as 4GB") from None
    return text


def file_of(*suffixes: str) -> Callable[[str], str]:
    """Return the reader of a path that must have one of `suffixes`, of which "" stands for none."""
    *others, last = filter(None, suffixes)
    listed = f"{', '.join(others)} or {last}" if others else last

    def read(path: str) -> str:
        if Path(path).suffix.lower() not in suffixes:
            raise _refusal(path, f"a file that ends in {listed}")
        return path

    return read
