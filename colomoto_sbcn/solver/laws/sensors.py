"""Few nodes that are enough to tell apart the states that need different actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Keys, Longs, pack, unpack
from ...engine.exploration.table import empty_table, first_rows, intern_all, with_room
from ...logic.circuit import Atom

_PAIRS_PER_ROUND = 1024
_ROWS_AT_ONCE = 1 << 18


def choose_sensors(
    atoms: Sequence[Atom], states: Keys, labels: NDArray[Any]
) -> tuple[list[int], Keys, Longs]:
    """The columns of the chosen nodes, the distinct states seen through them, and a row for each.

    The nodes separate a growing sample of conflicting pairs, until no conflict is left. None
    can be dropped, because each is alone in separating some pair.
    """
    nodes = list(dict.fromkeys(node for node, _ in atoms))
    node_of = np.array([nodes.index(node) for node, _ in atoms], np.int64)
    first_columns = np.unique(node_of, return_index=True)[1]
    differences = np.zeros((0, len(nodes)), np.bool_)
    while True:
        measured = np.isin(node_of, _hitting_set(differences))
        seen = states & pack(measured[np.newaxis])
        firsts, group = _group(seen)
        conflicts = np.flatnonzero(labels != labels[firsts][group])
        if not len(conflicts):
            return np.flatnonzero(measured).tolist(), seen[firsts], firsts
        sample = conflicts[:: 1 + len(conflicts) // _PAIRS_PER_ROUND]
        bits = unpack(states[sample] ^ states[firsts[group[sample]]], len(atoms))
        differences = np.vstack([differences, np.logical_or.reduceat(bits, first_columns, axis=1)])


def _group(keys: Keys) -> tuple[Longs, NDArray[np.int32]]:
    """The first row with each distinct key, and each row's place among those."""
    table, group = empty_table(64 * keys.shape[1]), np.empty(len(keys), np.int32)
    for first in range(0, len(keys), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        table = with_room(table, len(keys[rows]))
        intern_all(table, keys[rows], group[rows])
    return first_rows(table, group), group


def _hitting_set(differences: NDArray[np.bool_]) -> list[int]:
    """Columns, chosen greedily and then thinned out, such that each row is true in one of them."""
    chosen, remaining = [], differences
    while len(remaining):
        chosen.append(int(np.argmax(remaining.sum(axis=0))))
        remaining = remaining[~remaining[:, chosen[-1]]]
    hits = differences[:, chosen].sum(axis=1)
    for column in chosen.copy():
        if (hits > differences[:, column]).all():
            hits -= differences[:, column]
            chosen.remove(column)
    return chosen
