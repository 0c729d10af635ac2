"""Find the set bits of a word. This is the form that runs as Python."""

from typing import Any


def trailing_zeros(word: Any) -> int:
    """Return the place of the lowest set bit of a word other than 0, in one instruction."""
    return (int(word) & -int(word)).bit_length() - 1
