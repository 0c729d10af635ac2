"""An open-addressing hash table that numbers packed keys in order of arrival."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Keys, Longs, words_for
from ..budget import Budget, prepare
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch

MISSING = -1
MAX_KEYS = 2**31 - 2**24

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_AHEAD = 32
_OPERATIONS_A_KEY = 20
_MOST_KEYS_MOVED_IN_PYTHON = 1024
_HALF_WORD = np.uint64(32)


class Table(NamedTuple):
    keys: Keys
    slots: Ints
    """A key's number, or MISSING. At most five eighths are in use."""
    size: Longs
    """One entry, so that kernels can change it."""


# Most keys have one word, so the first is taken before each loop. Unsigned indices spare the
# compiler a test for negative ones.


@helper
def hash_key(keys: Keys, row: int) -> int:
    mixed = np.uint64(keys[np.uint64(row), 0]) * _MULTIPLIER
    for word in range(1, keys.shape[1]):
        mixed = (mixed ^ (mixed >> _HALF_WORD) ^ np.uint64(keys[row, word])) * _MULTIPLIER
    mixed = (mixed ^ (mixed >> _HALF_WORD)) * _MULTIPLIER
    return np.int64(mixed >> _HALF_WORD)  # type: ignore[return-value]


@helper
def same_key(keys: Keys, row: int, others: Keys, other_row: int) -> bool:
    difference = keys[np.uint64(row), 0] ^ others[np.uint64(other_row), 0]
    for word in range(1, keys.shape[1]):
        difference |= keys[row, word] ^ others[other_row, word]
    return difference == 0  # type: ignore[no-any-return]


@helper
def _slot_of(table: Table, keys: Keys, row: int, hashed: int) -> int:
    """The slot that holds the key, or the free one where it belongs."""
    mask = len(table.slots) - 1
    slot = hashed & mask
    while table.slots[slot] != MISSING and not same_key(table.keys, table.slots[slot], keys, row):
        slot = (slot + 1) & mask
    return slot


@helper
def intern(table: Table, keys: Keys, row: int, hashed: int) -> int:
    """The key's number, after adding it if it is new. The caller has made room."""
    slot = _slot_of(table, keys, row, hashed)
    if table.slots[slot] == MISSING:
        number = table.size[0]
        table.keys[number, 0] = keys[row, 0]
        for word in range(1, keys.shape[1]):
            table.keys[number, word] = keys[row, word]
        table.slots[slot] = number
        table.size[0] = number + 1
    return table.slots[slot]  # type: ignore[no-any-return]


@hint_helper
def _fetch_slot(table: Table, hashes: Longs, offset: int, rows: Ints, place: int) -> None:
    row = np.uint32(rows[np.uint64(min(place + _AHEAD, len(rows) - 1))])
    prefetch(table.slots, (hashes[row] + offset) & (len(table.slots) - 1))


@hint_helper
def _fetch_key(table: Table, numbers: Ints, rows: Ints, place: int) -> None:
    row = np.uint32(rows[np.uint64(min(place + _AHEAD, len(rows) - 1))])
    prefetch(table.keys, numbers[row] * table.keys.shape[1])


@helper
def _read_slots(table: Table, hashes: Longs, offset: int, rows: Ints, numbers: Ints) -> None:
    for place in range(len(rows)):
        _fetch_slot(table, hashes, offset, rows, place)
        row = np.uint32(rows[place])
        numbers[row] = table.slots[np.uint64((hashes[row] + offset) & (len(table.slots) - 1))]


@helper
def _keep_mismatches(table: Table, keys: Keys, rows: Ints, numbers: Ints) -> int:
    kept = 0
    for place in range(len(rows)):
        _fetch_key(table, numbers, rows, place)
        row = rows[np.uint64(kept)] = rows[place]
        number = numbers[np.uint32(row)]
        kept += (number != MISSING) & (not same_key(table.keys, max(number, 0), keys, row))
    return kept


@helper
def find_batch(table: Table, keys: Keys, hashes: Longs, rows: Ints, numbers: Ints) -> None:
    """Look up many keys, one probe of each at a time, so that no branch waits for memory."""
    for row in range(len(keys)):
        rows[row] = row
    unsettled, offset = len(keys), 0
    while unsettled:
        _read_slots(table, hashes, offset, rows[:unsettled], numbers)
        unsettled, offset = _keep_mismatches(table, keys, rows[:unsettled], numbers), offset + 1


@helper
def intern_batch(table: Table, keys: Keys, hashes: Longs, rows: Ints, numbers: Ints) -> None:
    """Number the keys in `rows`, adding those that are new."""
    for place in range(len(rows)):
        _fetch_slot(table, hashes, 0, rows, place)
        numbers[rows[place]] = intern(table, keys, rows[place], hashes[rows[place]])


@helper
def room(table: Table) -> int:
    return len(table.keys) - table.size[0]  # type: ignore[no-any-return]


@Kernel
def _rehash(table: Table) -> None:
    mask = len(table.slots) - 1
    for number in range(table.size[0]):
        prefetch(table.slots, hash_key(table.keys, min(number + _AHEAD, table.size[0] - 1)) & mask)
        slot = hash_key(table.keys, number) & mask
        while table.slots[slot] != MISSING:
            slot = (slot + 1) & mask
        table.slots[slot] = number


@Kernel
def _intern_all(table: Table, keys: Keys, numbers: Ints) -> None:
    for row in range(len(keys)):
        numbers[row] = intern(table, keys, row, hash_key(keys, row))


@Kernel
def _find_all(table: Table, keys: Keys, numbers: Ints) -> None:
    for row in range(len(keys)):
        numbers[row] = table.slots[_slot_of(table, keys, row, hash_key(keys, row))]


def intern_all(table: Table, keys: Keys, numbers: Ints) -> None:
    """Write each key's number, after adding those that are new. The caller has made room."""
    prepare(_OPERATIONS_A_KEY * len(keys), _intern_all)
    _intern_all(table, keys, numbers)


def find_all(table: Table, keys: Keys, numbers: Ints) -> None:
    """Write each key's number, or MISSING."""
    prepare(_OPERATIONS_A_KEY * len(keys), _find_all)
    _find_all(table, keys, numbers)


def empty_table(bits: int) -> Table:
    keys = np.zeros((512, words_for(bits)), np.int64)
    return Table(keys, np.full(1024, MISSING, np.int32), np.zeros(1, np.int64))


def with_room(table: Table, extra: int) -> Table:
    """A table that takes `extra` more keys. The old one must not be used again."""
    if room(table) >= extra:
        return table
    size = int(table.size[0])
    slots = 1 << (8 * (size + extra) // 5).bit_length()
    keys = np.empty((slots // 8 * 5, table.keys.shape[1]), np.int64)  # unused pages cost nothing
    keys[:size] = table.keys[:size]
    grown = Table(keys, np.full(slots, MISSING, np.int32), table.size)
    prepare(_OPERATIONS_A_KEY * size, _rehash)
    _rehash(grown)
    return grown


def table_of(keys: Keys) -> Table:
    """A table that numbers distinct `keys` by their rows."""
    table = with_room(empty_table(64 * keys.shape[1]), len(keys))
    intern_all(table, np.array(keys, np.int64, order="C"), np.empty(len(keys), np.int32))
    return table


def enlarged(table: Table, extra: int, budget: Budget) -> Table:
    """`with_room` during a solve."""
    if room(table) >= extra:
        return table
    if table.size[0] > _MOST_KEYS_MOVED_IN_PYTHON:
        budget.prepare(_rehash)
    return budget.run(int(table.size[0]), with_room, table, extra)
