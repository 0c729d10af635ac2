"""The neighbours and options of states under asynchronous updating: one move at a time."""

import numpy as np

from ..arrays import Longs
from ..runtime.kernels import Kernel, helper
from .lists import COUNT, Lists, append, close, forget, has_room
from .options import (
    FORBIDDEN,
    Draft,
    Evaluated,
    Moves,
    Scratch,
    close_menu,
    copy_key,
    flip,
    has_room_for_state,
    weight_of,
)
from .table import Table, fetch_slot, hash_key, intern


@helper
def _compare_choices(block: Evaluated, draws: int, column: int, differences: Longs) -> int:
    """Mark the conditions on which allowed choices differ. Returns the first of them, or -1."""
    words, first = len(differences), -1
    for word in range(words):
        differences[word] = 0
    for choice in range(len(block.costs)):
        if block.costs[choice, column] == FORBIDDEN:
            continue
        first = choice if first < 0 else first
        for draw in range(draws):
            for word in range(words):
                own = block.conditions[(choice * draws + draw) * words + word, column]
                other = block.conditions[(first * draws + draw) * words + word, column]
                differences[word] |= own ^ other
    return first


@helper
def _varies(moves: Moves, move: int, differences: Longs) -> bool:
    """If one condition of the move varies, all are marked."""
    differs = 0
    for output in range(moves.first_condition[move], moves.first_condition[move + 1]):
        differs |= (differences[output >> 6] >> (output & 63)) & 1
    for output in range(moves.first_condition[move], moves.first_condition[move + 1]):
        differences[output >> 6] |= np.int64(differs) << np.int64(output & 63)
    return differs != 0


@helper
def _rate(moves: Moves, move: int, block: Evaluated, choice: int, column: int) -> float:
    rate, draws = 0.0, len(moves.draws)
    for draw in range(draws):
        rate += moves.draws[draw] * weight_of(moves, move, block, choice * draws + draw, column)
    return rate


@helper
def _note_neighbour(table: Table, state: int, bit: int, scratch: Scratch, place: int) -> None:
    copy_key(table.keys, state, scratch.keys, place)
    flip(scratch.keys, place, bit)
    scratch.hashes[place] = hash_key(scratch.keys, place)
    fetch_slot(table, scratch.hashes[place])


@helper
def _close_option_rows(
    moves: Moves, block: Evaluated, column: int, varying: int, scratch: Scratch, draft: Draft
) -> None:
    for choice in range(len(block.costs)):
        if block.costs[choice, column] != FORBIDDEN:
            for place in range(varying):
                rate = _rate(moves, scratch.varying[place], block, choice, column)
                if rate > 0:
                    append(draft.rows, place, rate)
            scratch.row_of[choice] = close(draft.rows)


@helper
def _pattern(moves: Moves, block: Evaluated, column: int, scratch: Scratch, patterns: Lists) -> int:
    """The number of all that decides a state's menu: each choice's varying conditions and cost."""
    words = len(scratch.differences)
    rows = words * len(moves.draws)
    for choice in range(len(block.costs)):
        cost = block.costs[choice, column]
        append(patterns, block.conditions[choice * rows, column] & scratch.differences[0], cost)
        for row in range(1, rows):
            word = block.conditions[choice * rows + row, column]
            append(patterns, word & scratch.differences[row % words], cost)
    for word in range(words):
        append(patterns, scratch.differences[word], 0.0)
    return close(patterns)


@helper
def _menu(
    moves: Moves, block: Evaluated, column: int, varying: int, scratch: Scratch, draft: Draft
) -> int:
    """Few patterns serve most states, so their menus are remembered while there is room."""
    patterns, words = scratch.patterns, len(scratch.differences)
    if not has_room(patterns, 1, words * (1 + len(block.costs) * len(moves.draws))):
        forget(patterns)
    known = patterns.sizes[COUNT]
    pattern = _pattern(moves, block, column, scratch, patterns)
    if pattern == known:
        _close_option_rows(moves, block, column, varying, scratch, draft)
        menu = close_menu(draft.menus, scratch.row_of, scratch.least, block.costs, column)
        scratch.menu_of[pattern] = menu
    return scratch.menu_of[pattern]  # type: ignore[no-any-return]


@Kernel
def list_jumps(
    moves: Moves,
    block: Evaluated,
    base: int,
    done: int,
    stop: int,
    table: Table,
    scratch: Scratch,
    draft: Draft,
) -> int:
    """Add states up to `stop`, or until room runs out. State `base` is the block's first."""
    choices = len(block.costs)
    for state in range(done, stop):
        if not has_room_for_state(draft, table, state, choices, choices * len(moves.bits)):
            return state
        column, common, varying = state - base, 0, 0
        first = _compare_choices(block, len(moves.draws), column, scratch.differences)
        for move in range(len(moves.bits) if first >= 0 else 0):
            if _varies(moves, move, scratch.differences):
                scratch.varying[varying] = move
                varying += 1
                continue
            rate = _rate(moves, move, block, first, column)
            if rate > 0:
                append(draft.rows, common, rate)
                _note_neighbour(table, state, moves.bits[move], scratch, common)
                common += 1
        draft.common[state] = close(draft.rows)
        for place in range(varying):
            bit = moves.bits[scratch.varying[place]]
            _note_neighbour(table, state, bit, scratch, common + place)
        draft.menu[state] = _menu(moves, block, column, varying, scratch, draft)
        for place in range(common + varying):
            number = intern(table, scratch.keys, place, scratch.hashes[place])
            draft.targets[draft.offsets[state] + place] = number
        draft.offsets[state + 1] = draft.offsets[state] + common + varying
    return stop
