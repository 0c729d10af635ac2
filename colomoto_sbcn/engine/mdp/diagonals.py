"""Lay a sparse matrix out as diagonals within slices of rows, for products with one vector.

Nodes move independently, so states come in subcubes whose members make the same moves. If a
subcube fills a *slice* of `LANES` adjacent rows, the edges of one move lie on a diagonal, and one
masked vector instruction adds them all. Any other edge is a diagonal with a single entry.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Keys, Longs, in_portions, pack_one, unpack
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..runtime.lanes import LANES
from .linear import Matrix, weight_at

SPARE_TARGETS = 48
"""The targets of `Diagonals` go on so far past the last, so that a kernel may look ahead."""

_LANE_BITS = LANES.bit_length() - 1
_EDGES_SAMPLED = _FEW_STATES = 1024
_ODD_MULTIPLIER = np.int64(0x2545F4914F6CDD1D)
_BYTES_TO_RANK_A_STATE = 64


class Diagonals(NamedTuple):
    """Holds a matrix with one row for each slice, and one edge for each of its diagonals.

    The target of a diagonal is the column of its lane 0. The first and the last slice have no
    states, so that no diagonal reaches past the ends of a vector.
    """

    matrix: Matrix
    masks: Ints
    """The lanes in which each diagonal has an entry."""


class Slices(NamedTuple):
    """Holds a vector whose equal slices may be stored only once."""

    entries: Floats
    numbers: Ints
    """For each slice of the vector, the slice of `entries` that equals it."""


def every_slice(vector: Floats) -> Slices:
    """Return a vector with all its slices stored."""
    return Slices(vector, np.arange(len(vector) // LANES, dtype=np.int32))


def distinct_slices(vector: Floats) -> Slices:
    """Store the equal slices of a vector once, if that leaves at most half of them.

    Costs and rates depend on few nodes or take few values, so most of their slices repeat.
    """
    rows = vector.reshape(-1, LANES)
    factors = np.random.default_rng(0).integers(2**62, size=2 * LANES)
    hashes, portions = np.empty(len(rows), np.int64), list(in_portions(len(rows), 64 * LANES))
    for some in portions:  # by half words, as many floats differ only in their highest bits
        hashes[some] = rows[some].view(np.int32) @ factors
    _, firsts, numbers = np.unique(hashes, return_index=True, return_inverse=True)
    if 2 * len(firsts) > len(rows):
        return every_slice(vector)
    distinct = rows[firsts]
    if not all(np.array_equal(distinct[numbers[some]], rows[some]) for some in portions):
        return every_slice(vector)
    return Slices(distinct.ravel(), numbers.astype(np.int32))


def rows_for(states: int) -> int:
    """Return the length of a vector over so many states, with the two empty slices."""
    return (-(-states // LANES) + 2) * LANES


def in_subcubes(matrix: Matrix, keys: Keys, states: Ints) -> Ints:
    """Order `states` so that as many slices as can be are subcubes of the busiest bits."""
    if len(states) <= _FEW_STATES:  # then the lowest bits will do
        return states[np.argsort(keys[states, 0])]
    bits, ranks = _busiest_bits(matrix, keys), np.empty(len(states), np.int64)
    for some in in_portions(len(states), _BYTES_TO_RANK_A_STATE):
        ranks[some] = _ranks(keys.take(states[some], axis=0), bits)
    order = np.argsort(ranks)
    subcubes = ranks.take(order)
    subcubes >>= _LANE_BITS
    ends = np.flatnonzero(subcubes[1:] != subcubes[:-1])
    sizes = np.diff(ends, prepend=-1, append=len(states) - 1)
    is_whole, ordered = np.repeat(sizes == LANES, sizes), states.take(order)
    return np.concatenate([ordered[is_whole], ordered[~is_whole]])


def _ranks(keys: Keys, bits: list[int]) -> Longs:
    """Return a number for each key, with `bits` in its lowest places and the other bits above."""
    others = keys & ~pack_one(bit in bits for bit in range(64 * keys.shape[1]))
    ranks = others[:, 0]
    for word in others.T[1:]:  # a collision makes the order less good, but never wrong
        ranks = ranks * _ODD_MULTIPLIER + word
    for bit in bits:
        ranks = ranks << 1 | keys[:, bit >> 6] >> (bit & 63) & 1
    return ranks


def _busiest_bits(matrix: Matrix, keys: Keys) -> list[int]:
    """Return the bits that a sample of the edges flips most often."""
    edges = np.arange(0, len(matrix.targets), 1 + len(matrix.targets) // _EDGES_SAMPLED)
    sources = np.searchsorted(matrix.offsets, edges, side="right") - 1
    flips = unpack(keys[sources] ^ keys[matrix.targets[edges]], 64 * keys.shape[1])
    return np.argsort(flips.sum(axis=0), kind="stable")[-_LANE_BITS:].tolist()  # type: ignore[no-any-return]


@helper
def _fits(matrix: Matrix, edge: int, lane: int, into: Diagonals, diagonal: int) -> bool:
    """Tell whether a diagonal has the weight of an edge, and is still free in the edge's lane."""
    is_free = (into.masks[diagonal] >> lane) & 1 == 0
    if len(matrix.entries) == 0:
        return is_free  # type: ignore[no-any-return]
    return is_free and weight_at(into.matrix, diagonal) == weight_at(matrix, edge)


@hint_helper
def _fetch_ahead(matrix: Matrix, states: Ints, place: int) -> None:
    last = len(states) - 1
    prefetch(matrix.offsets, states[min(place + 2 * LANES, last)])
    prefetch(matrix.targets, matrix.offsets[states[min(place + LANES, last)]])


@Kernel
def _fill(matrix: Matrix, states: Ints, rows: Ints, latest: Longs, into: Diagonals) -> None:
    """Put each edge on a diagonal. `latest` has the newest one that begins in each column."""
    count, offsets = 0, into.matrix.offsets
    for place in range(len(states)):
        state, own_slice, lane = states[place], 1 + place // LANES, place % LANES
        _fetch_ahead(matrix, states, place)
        for edge in range(matrix.offsets[state], matrix.offsets[state + 1]):
            column = rows[matrix.targets[edge]] - lane
            diagonal = latest[column]
            if diagonal < offsets[own_slice] or not _fits(matrix, edge, lane, into, diagonal):
                diagonal = latest[column] = count
                into.matrix.targets[count], into.masks[count] = column, 0
                if len(matrix.entries):
                    into.matrix.entries[count] = matrix.entries[edge]
                count += 1
            into.masks[diagonal] |= 1 << lane
        offsets[own_slice + 1] = count
    offsets[-1] = count


def diagonals_of(matrix: Matrix, states: Ints, budget: Budget) -> Diagonals:
    """Return the rows of `states` in that order. Their edges must lead to none but them."""
    size, rows = rows_for(len(states)), np.empty(len(matrix.offsets) - 1, np.int32)
    rows[states] = np.arange(LANES, LANES + len(states))
    # Most of this room is never touched, and so takes no memory.
    targets, entries, masks = map(np.empty_like, (matrix.targets, matrix.entries, matrix.targets))
    offsets = np.zeros(size // LANES + 1, np.int64)
    found = Diagonals(matrix._replace(offsets=offsets, targets=targets, entries=entries), masks)
    budget.run(len(targets), _fill, matrix, states, rows, np.full(size, -1, np.int64), found)
    targets.resize(offsets[-1] + SPARE_TARGETS, refcheck=False)
    for array in (entries, masks):
        array.resize(min(len(array), offsets[-1]), refcheck=False)
    return found
