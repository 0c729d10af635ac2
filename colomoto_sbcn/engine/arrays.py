"""Define the engine's array types, and small operations on them.

The runtime derives each kernel's compiled signature from these annotations.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Flags = Annotated[NDArray[np.bool_], "boolean", 1]
Bytes = Annotated[NDArray[np.uint8], "uint8", 1]
Ints = Annotated[NDArray[np.int32], "int32", 1]
Longs = Annotated[NDArray[np.int64], "int64", 1]
Floats = Annotated[NDArray[np.float64], "float64", 1]
Grid = Annotated[NDArray[np.float64], "float64", 2]
Keys = Annotated[NDArray[np.int64], "int64", 2]
"""One packed bit vector per row: bit i lies in word ``i // 64``, at place ``i % 64``."""


_RESERVE_BYTES = 1 << 25
_BYTES_AT_ONCE = 1 << 22

EPSILON = 2.0**-52
"""Twice the relative error of one rounding."""


def words_for(bits: int) -> int:
    """Return the number of 64-bit words that hold `bits` bits, which is at least 1."""
    return max(1, -(-bits // 64))


def pack(bits: NDArray[np.generic]) -> Keys:
    """Pack rows of zeros and ones into rows of 64-bit words."""
    rows, width = bits.shape
    packed = np.zeros((rows, 8 * words_for(width)), np.uint8)
    packed[:, : -(-width // 8)] = np.packbits(bits.astype(np.bool_), axis=1, bitorder="little")
    return packed.view("<i8")


def pack_one(bits: Iterable[int]) -> Keys:
    """Pack one vector of zeros and ones into a single row."""
    return pack(np.array([list(bits)], np.bool_))


def unpack(keys: Keys, width: int) -> NDArray[np.uint8]:
    """Return the first `width` bits of each key as a row of zeros and ones."""
    octets = np.ascontiguousarray(keys, "<i8").view(np.uint8)
    return np.unpackbits(octets, axis=1, count=width, bitorder="little")


def bits_at(keys: Keys, columns: Sequence[int]) -> NDArray[np.uint8]:
    """Return some bits of each key as a row of zeros and ones, without unpacking the others."""
    octets, places = np.ascontiguousarray(keys, "<i8").view(np.uint8), np.array(columns, np.int64)
    bits = octets.take(places >> 3, axis=1)
    bits >>= (places & 7).astype(np.uint8)
    bits &= 1
    return bits


def in_portions(rows: int, bytes_per_row: int) -> Iterator[slice]:
    """Split `rows` rows into slices, each of which takes a few megabytes."""
    size = 1 + _BYTES_AT_ONCE // max(1, bytes_per_row)
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def grow(array: NDArray[np.generic], size: int) -> None:
    """Resize `array` in place, with room to spare, if it has fewer than `size` entries."""
    # Resizing in place lets the allocator remap pages, where a copy would double the peak.
    if len(array) < size:
        array.resize(size + size // 8 + 1024, refcheck=False)


def reserved(array: Ints) -> Ints:
    """Return a copy of `array` with much spare room at its end.

    The room costs nothing until it is used, and then comes in huge pages.
    """
    roomy = np.empty(max(len(array), _RESERVE_BYTES // array.itemsize), array.dtype)
    roomy[: len(array)] = array
    return roomy


def owners(starts: Longs) -> Longs:
    """Return the row of each entry, for compressed rows that begin at `starts`."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def queue_of(is_due: Flags) -> tuple[Ints, int]:
    """Return a queue of the marked states, with room for all states, and its length."""
    queue, due = np.empty(len(is_due), np.int32), np.flatnonzero(is_due)
    queue[: len(due)] = due
    return queue, len(due)


def outward(low: Fraction, high: Fraction) -> tuple[float, float]:
    """Round `low` down and `high` up to the nearest floats."""
    below, above = float(low), float(high)
    return (
        below if below <= low else math.nextafter(below, -math.inf),
        above if above >= high else math.nextafter(above, math.inf),
    )
