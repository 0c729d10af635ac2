"""What both kinds of updating share as they turn one evaluated state into its options."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Grid, Ints, Keys, Longs
from ..runtime.kernels import helper
from .lists import Lists, append, close, has_room
from .table import Table, room

FORBIDDEN = np.inf
ACTION_BITS = 20
"""An entry of a menu is ``row << ACTION_BITS | action``, with the option's cost."""


class Moves(NamedTuple):
    """What can happen in a step. A move flips one bit, or none.

    Output i of the machine is a condition. The weight of a move is the sum of those of its
    conditions that hold. The machine has one action for each choice and each draw of the mode.
    """

    bits: Ints
    """-1 for a node that stays as it is."""
    first_condition: Longs
    weights: Floats
    draws: Floats
    """The probability of each mode that chance may draw."""
    sure_moves: int
    """In synchronous steps, the first moves each happen whenever their condition holds."""
    first_move: Longs
    """The others come in groups, of which one move happens."""
    calm: float
    """The probability of a synchronous step without noise."""
    noisy_bits: int
    """The lowest bits, which noise flips in synchronous steps."""
    keeps_loops: bool = False
    """Whether a synchronous step to the same state is listed, as a horizon needs."""


class Evaluated(NamedTuple):
    """A block of states, one in each column."""

    conditions: Keys
    """Row ``(choice * draws + draw) * words + word``."""
    costs: Grid
    """One row a choice: its expected cost, or FORBIDDEN."""


class Draft(NamedTuple):
    """The process so far, with room to grow."""

    offsets: Longs
    targets: Ints
    common: Ints
    menu: Ints
    rows: Lists
    menus: Lists


@helper
def has_room_for_state(draft: Draft, table: Table, state: int, choices: int, edges: int) -> bool:
    """Whether a state fits that has up to `edges` neighbours, and as many entries in its rows."""
    if min(room(table), len(draft.targets) - draft.offsets[state]) < edges:
        return False
    return has_room(draft.rows, choices + 1, edges) and has_room(draft.menus, 1, choices)


@helper
def weight_of(moves: Moves, move: int, block: Evaluated, action: int, column: int) -> float:
    first_word = action * ((len(moves.weights) + 63) >> 6)
    weight = 0.0
    for output in range(moves.first_condition[move], moves.first_condition[move + 1]):
        holds = (block.conditions[first_word + (output >> 6), column] >> (output & 63)) & 1
        weight += holds * moves.weights[output]
    return weight


@helper
def flip(keys: Keys, row: int, bit: int) -> None:
    keys[row, bit >> 6] ^= np.int64(1) << np.int64(bit & 63)


@helper
def copy_key(source: Keys, source_row: int, target: Keys, target_row: int) -> None:
    for word in range(source.shape[1]):
        target[target_row, word] = source[source_row, word]


@helper
def close_menu(menus: Lists, row_of: Ints, least: Floats, costs: Grid, column: int) -> int:
    """Of the choices that have one row, only the cheapest are options. `least` is by row."""
    for choice in range(len(row_of)):
        if costs[choice, column] != FORBIDDEN:
            least[row_of[choice]] = FORBIDDEN
    for choice in range(len(row_of)):
        if costs[choice, column] != FORBIDDEN:
            least[row_of[choice]] = min(least[row_of[choice]], costs[choice, column])
    for choice in range(len(row_of)):
        cost = costs[choice, column]
        if cost != FORBIDDEN and cost == least[row_of[choice]]:
            append(menus, int(row_of[choice]) << ACTION_BITS | choice, cost)
    return close(menus)


class Scratch(NamedTuple):
    keys: Keys
    """The successors in hand."""
    chances: Floats
    hashes: Longs
    differences: Longs
    """The conditions on which the choices differ."""
    varying: Ints
    patterns: Lists
    menu_of: Ints
    """By pattern."""
    row_of: Ints
    least: Floats
    place_of: Ints
    """By state: where it is among the neighbours in hand, if it is one."""
    totals: Floats
    """By neighbour: its weight under the choice in hand."""
