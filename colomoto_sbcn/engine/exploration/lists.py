"""Number lists of (integer, float) pairs, so that equal ones are stored once."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from .table import MISSING

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(32)
COUNT, END = 0, 1


class Lists(NamedTuple):
    """Hold distinct lists in compressed rows, and the hash slots that find them."""

    starts: Longs
    numbers: Longs
    values: Floats
    value_bits: Longs
    """The memory of `values` seen as integers, for hashing and comparing."""
    slots: Ints
    sizes: Longs
    """The COUNT of lists, and the END of the one being written."""


@helper
def append(lists: Lists, number: int, value: float) -> None:
    """Append a pair to the list being written."""
    end = lists.sizes[END]
    lists.numbers[end], lists.values[end] = number, value
    lists.sizes[END] = end + 1


@helper
def _first_slot(lists: Lists, first: int, last: int) -> int:
    mixed = np.uint64(1)
    for entry in range(np.uint64(first), np.uint64(last)):
        value = np.uint64(lists.value_bits[entry])
        mixed = (
            mixed ^ np.uint64(lists.numbers[entry]) ^ (value >> _HALF_WORD) * _MULTIPLIER ^ value
        ) * _MULTIPLIER
        mixed ^= mixed >> _HALF_WORD
    return np.int64(mixed >> np.uint64(1)) & (len(lists.slots) - 1)  # type: ignore[return-value]


@helper
def _equals(lists: Lists, known: int, first: int, last: int) -> bool:
    shift = lists.starts[known] - first
    if lists.starts[known + 1] != last + shift:
        return False
    difference = 0
    for entry in range(first, last):
        own, other = np.uint64(entry), np.uint64(entry + shift)
        difference |= lists.numbers[own] ^ lists.numbers[other]
        difference |= lists.value_bits[own] ^ lists.value_bits[other]
    return difference == 0


@helper
def close(lists: Lists) -> int:
    """End the list being written, and return its number, or that of an equal earlier list."""
    count = lists.sizes[COUNT]
    first, last = lists.starts[count], lists.sizes[END]
    slot = _first_slot(lists, first, last)
    while lists.slots[slot] != MISSING and not _equals(lists, lists.slots[slot], first, last):
        slot = (slot + 1) & (len(lists.slots) - 1)
    if lists.slots[slot] == MISSING:
        lists.slots[slot], lists.starts[count + 1], lists.sizes[COUNT] = count, last, count + 1
    else:
        lists.sizes[END] = first
    return lists.slots[slot]  # type: ignore[no-any-return]


@helper
def has_room(lists: Lists, more: int, entries: int) -> bool:
    """Tell whether `more` new lists fit, with `entries` entries in all."""
    fits = lists.sizes[END] + entries <= len(lists.numbers)
    return fits and lists.sizes[COUNT] + more < len(lists.starts)  # type: ignore[no-any-return]


@helper
def forget(lists: Lists) -> None:
    """Remove all lists."""
    lists.sizes[COUNT] = lists.sizes[END] = 0
    for slot in range(len(lists.slots)):
        lists.slots[slot] = MISSING


@Kernel
def _fill_slots(lists: Lists) -> None:
    for number in range(lists.sizes[COUNT]):
        slot = _first_slot(lists, lists.starts[number], lists.starts[number + 1])
        while lists.slots[slot] != MISSING:
            slot = (slot + 1) & (len(lists.slots) - 1)
        lists.slots[slot] = number


def empty_lists(capacity: int = 1, entries: int = 0) -> Lists:
    """Return an empty store for fewer than `capacity` lists, which must be a power of two."""
    starts = np.zeros(capacity, np.int64)
    numbers = np.empty(entries, np.int64)
    values = np.empty(entries)
    slots = np.full(2 * capacity, MISSING, np.int32)
    return Lists(starts, numbers, values, values.view(np.int64), slots, np.zeros(2, np.int64))


def with_room_for(lists: Lists, more: int, entries: int, budget: Budget) -> Lists:
    """Return the same lists with room for `more` new ones, of `entries` entries in all."""
    if has_room(lists, more, entries):
        return lists
    count, end = lists.sizes.tolist()
    grown = empty_lists(1 << (count + more).bit_length(), 2 * end + entries)
    grown.starts[: count + 1], grown.sizes[:] = lists.starts[: count + 1], lists.sizes
    grown.numbers[:end], grown.values[:end] = lists.numbers[:end], lists.values[:end]
    budget.run(end, _fill_slots, grown)
    return grown
