"""Number distinct items in order of arrival, with open-addressing hash tables.

`Table` numbers packed keys. `Lists` numbers lists of (integer, float) pairs, so that equal ones are
stored once.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Keys, Longs, words_for
from ..budget import Budget, prepare
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD

MISSING = -1

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_OPERATIONS_A_KEY = 20
_BYTES_WHILE_GROWING = 50
_MOST_KEYS_MOVED_IN_PYTHON = 1024
_HALF_WORD = np.uint64(32)
_SLOT_BITS = 2**31 - 1

COUNT, END = 0, 1


class Table(NamedTuple):
    """Holds distinct keys in the order of their numbers, and the slots that find them."""

    keys: Keys
    slots: Ints
    """Each slot is MISSING, or a key's number with a tag of some hash bits above it.

    The tag means that other keys are seldom fetched in vain. At most five eighths are in use.
    """
    size: Longs
    """The number of keys, as an array of one entry so that kernels can change it."""

    @property
    def filled(self) -> Keys:
        """Return the rows of `keys` that are in use."""
        return self.keys[: self.size[0]]


# Most keys have one word, so the first is taken before each loop.


@helper
def hash_key(keys: Keys, row: int) -> int:
    """Return a 32-bit hash of one row of `keys`."""
    mixed = np.uint64(keys[row, 0]) * _MULTIPLIER
    for word in range(1, keys.shape[1]):
        mixed = (mixed ^ (mixed >> _HALF_WORD) ^ np.uint64(keys[row, word])) * _MULTIPLIER
    mixed = (mixed ^ (mixed >> _HALF_WORD)) * _MULTIPLIER
    return np.int64(mixed >> _HALF_WORD)  # type: ignore[return-value]


@helper
def same_key(keys: Keys, row: int, others: Keys, other_row: int) -> bool:
    """Tell whether a row of `keys` equals a row of `others`."""
    difference = keys[row, 0] ^ others[other_row, 0]
    for word in range(1, keys.shape[1]):
        difference |= keys[row, word] ^ others[other_row, word]
    return difference == 0  # type: ignore[no-any-return]


@helper
def _tag(table: Table, hashed: int) -> int:
    return hashed & _SLOT_BITS & -len(table.slots)


@helper
def _number_in(table: Table, slot: int) -> int:
    entry = np.int64(table.slots[slot])
    return entry & (len(table.slots) - 1) if entry >= 0 else MISSING  # type: ignore[return-value]


@helper
def _next_candidate(table: Table, hashed: int, start: int) -> int:
    """Return the first slot from `start` on that is free, or whose tag fits."""
    mask, tag = len(table.slots) - 1, _tag(table, hashed)
    slot = start & mask
    while np.int64(table.slots[slot]) ^ tag > mask:
        slot = (slot + 1) & mask
    return slot


@helper
def _slot_of(table: Table, keys: Keys, row: int, hashed: int) -> int:
    """Return the slot that holds the key, or the free one where it belongs."""
    slot = _next_candidate(table, hashed, hashed)
    while table.slots[slot] >= 0 and not same_key(table.keys, _number_in(table, slot), keys, row):
        slot = _next_candidate(table, hashed, slot + 1)
    return slot


@helper
def intern(table: Table, keys: Keys, row: int, hashed: int) -> int:
    """Return the key's number, after adding it if it is new.

    The caller must have made room.
    """
    slot = _slot_of(table, keys, row, hashed)
    if table.slots[slot] == MISSING:
        number = table.size[0]
        table.keys[number, 0] = keys[row, 0]
        for word in range(1, keys.shape[1]):
            table.keys[number, word] = keys[row, word]
        table.slots[slot] = _tag(table, hashed) | number
        table.size[0] = number + 1
    return _number_in(table, slot)


@hint_helper
def fetch_slot(table: Table, hashed: int) -> None:
    """Prefetch the first slot that a look-up of this hash will read."""
    prefetch(table.slots, hashed & (len(table.slots) - 1))


@hint_helper
def _fetch_slot_of(table: Table, keys: Keys, row: int) -> None:
    fetch_slot(table, hash_key(keys, row))


@hint_helper
def _fetch_key(table: Table, number: int) -> None:
    prefetch(table.keys, number * table.keys.shape[1])
    prefetch(table.keys, (number + 1) * table.keys.shape[1] - 1)


@helper
def find_batch(table: Table, keys: Keys, hashes: Longs, numbers: Ints) -> None:
    """Write each key's number, or MISSING, given the keys' hashes.

    One pass compares the tags and a second the keys behind them, so that both can prefetch.
    """
    last = len(keys) - 1
    for row in range(len(keys)):
        fetch_slot(table, hashes[min(row + AHEAD, last)])
        numbers[row] = _number_in(table, _next_candidate(table, hashes[row], hashes[row]))
    for row in range(len(keys)):
        _fetch_key(table, numbers[min(row + AHEAD, last)])
        if (numbers[row] >= 0) & (not same_key(table.keys, max(numbers[row], 0), keys, row)):
            numbers[row] = _number_in(table, _slot_of(table, keys, row, hashes[row]))


@helper
def intern_batch(table: Table, keys: Keys, hashes: Longs, rows: Ints, numbers: Ints) -> None:
    """Number the keys in `rows`, adding those that are new."""
    for place in range(len(rows)):
        fetch_slot(table, hashes[rows[min(place + AHEAD, len(rows) - 1)]])
        numbers[rows[place]] = intern(table, keys, rows[place], hashes[rows[place]])


@helper
def room(table: Table) -> int:
    """Return how many more keys the table can take."""
    return len(table.keys) - table.size[0]  # type: ignore[no-any-return]


@Kernel
def _rehash(table: Table) -> None:
    mask = len(table.slots) - 1
    for number in range(table.size[0]):
        fetch_slot(table, hash_key(table.keys, min(number + AHEAD, table.size[0] - 1)))
        hashed = hash_key(table.keys, number)
        slot = hashed & mask
        while table.slots[slot] != MISSING:
            slot = (slot + 1) & mask
        table.slots[slot] = _tag(table, hashed) | number


@Kernel
def _intern_all(table: Table, keys: Keys, numbers: Ints) -> None:
    for row in range(len(keys)):
        _fetch_slot_of(table, keys, min(row + AHEAD, len(keys) - 1))
        numbers[row] = intern(table, keys, row, hash_key(keys, row))


@Kernel
def _find_all(table: Table, keys: Keys, numbers: Ints) -> None:
    for row in range(len(keys)):
        numbers[row] = _number_in(table, _slot_of(table, keys, row, hash_key(keys, row)))


def intern_all(table: Table, keys: Keys, numbers: Ints) -> None:
    """Write each key's number, after adding those that are new.

    The caller must have made room.
    """
    prepare(_OPERATIONS_A_KEY * len(keys), _intern_all)
    _intern_all(table, keys, numbers)


def find_all(table: Table, keys: Keys, numbers: Ints) -> None:
    """Write each key's number, or MISSING."""
    prepare(_OPERATIONS_A_KEY * len(keys), _find_all)
    _find_all(table, keys, numbers)


def first_rows(table: Table, numbers: Ints) -> Longs:
    """Return the place in `numbers` at which each key of the table first occurs.

    `numbers` must be all that the table has given out since it was empty.
    """
    return np.searchsorted(np.maximum.accumulate(numbers), np.arange(table.size[0], dtype=np.int32))


def bytes_per_state(words: int, for_solving: int) -> int:
    """Return the memory that a state takes: while it is solved, or while its table is copied."""
    return 8 * words + max(for_solving, _BYTES_WHILE_GROWING + 8 * words)


def empty_table(bits: int) -> Table:
    """Return an empty table for keys of `bits` bits."""
    keys = np.zeros((512, words_for(bits)), np.int64)
    return Table(keys, np.full(1024, MISSING, np.int32), np.zeros(1, np.int64))


def with_room(table: Table, extra: int) -> Table:
    """Return a table with the same keys and room for `extra` more.

    The old table must not be used again.
    """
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
    """Return a table that numbers distinct `keys` by their rows."""
    table = with_room(empty_table(64 * keys.shape[1]), len(keys))
    intern_all(table, np.array(keys, np.int64, order="C"), np.empty(len(keys), np.int32))
    return table


def enlarged(table: Table, extra: int, budget: Budget) -> Table:
    """Return the result of `with_room`, computed under the budget of a solve."""
    if room(table) >= extra:
        return table
    if table.size[0] > _MOST_KEYS_MOVED_IN_PYTHON:
        budget.prepare(_rehash)
    return budget.run(int(table.size[0]), with_room, table, extra)


class Lists(NamedTuple):
    """Holds distinct lists in compressed rows, and the hash slots that find them."""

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
    """Hash a list. Its entries are mixed apart and then added, so none waits for another."""
    total = np.uint64(0)
    for entry in range(first, last):
        value, place = np.uint64(lists.value_bits[entry]), np.uint64(entry - first + 1)
        mixed = (value ^ (value >> _HALF_WORD) ^ place) * _MULTIPLIER
        mixed += np.uint64(lists.numbers[entry])
        mixed = (mixed ^ (mixed >> _HALF_WORD)) * _MULTIPLIER
        total += mixed ^ (mixed >> _HALF_WORD)
    total = (total ^ (total >> _HALF_WORD)) * _MULTIPLIER
    return np.int64(total >> _HALF_WORD) & (len(lists.slots) - 1)  # type: ignore[return-value]


@helper
def _equals(lists: Lists, known: int, first: int, last: int) -> bool:
    shift = lists.starts[known] - first
    if lists.starts[known + 1] != last + shift:
        return False
    difference = 0
    for entry in range(first, last):
        difference |= lists.numbers[entry] ^ lists.numbers[entry + shift]
        difference |= lists.value_bits[entry] ^ lists.value_bits[entry + shift]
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
