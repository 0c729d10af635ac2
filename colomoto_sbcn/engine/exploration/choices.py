"""Turn evaluated states into the neighbours and the choice sets of an MDP.

Under synchronous updating all nodes draw at once, and under asynchronous updating one move happens
at a time. Each has its kernel, and the two share their types and the building of a choice set.

The machine is evaluated for every *pair* of an action and a draw of the mode, numbered
``action * draws + draw``.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Grid, Ints, Keys, Longs
from ..runtime.bits import trailing_zeros
from ..runtime.kernels import Kernel, helper
from .table import (
    COUNT,
    END,
    Lists,
    Table,
    append,
    close,
    fetch_slot,
    forget,
    has_room,
    hash_key,
    intern,
    room,
)

FORBIDDEN = np.inf
ACTION_BITS = 20
"""An entry of a choice set is ``row << ACTION_BITS | action``, with the choice's cost."""

NOISE_LINKS = 2


class Moves(NamedTuple):
    """Holds the moves that can happen in a step, each of which flips one bit or none.

    Output i of the machine is a condition. The weight of a move is the sum of those of its
    conditions that hold.
    """

    bits: Ints
    """The bit that each move flips, or -1 for a node that stays as it is."""
    first_condition: Longs
    weights: Floats
    draws: Floats
    """The probability of each mode that may be drawn."""
    sure_moves: int
    """How many leading moves happen in a synchronous step whenever their condition holds."""
    first_move: Longs
    """Where each group of the other moves begins. One move of each group happens."""
    calm: float
    """The probability of a synchronous step without noise."""
    noisy_bits: int
    """How many of the lowest bits noise flips in synchronous steps."""
    keeps_loops: bool = False
    """Whether a synchronous step to the same state is stored, as a horizon needs."""
    keeps_actions: bool = False
    """Whether every allowed action is a choice, as it must be where actions are held."""


class Evaluated(NamedTuple):
    """Holds the conditions and costs of a block of states, with one column per state."""

    conditions: Keys
    """The packed conditions, in row ``(action * draws + draw) * words + word``."""
    costs: Grid
    """The expected cost, or FORBIDDEN, in one row per action."""


class Draft(NamedTuple):
    """Holds the MDP so far, with room to grow."""

    offsets: Longs
    targets: Ints
    common: Ints
    choice_set: Ints
    rows: Lists
    choice_sets: Lists


@helper
def has_room_for_state(
    draft: Draft, table: Table, state: int, actions: int, edges: int, entries: int
) -> bool:
    """Tell whether a state fits that has up to `edges` neighbours, and `entries` in its rows."""
    if min(room(table), len(draft.targets) - draft.offsets[state]) < edges:
        return False
    return has_room(draft.rows, actions + 1, entries) and has_room(draft.choice_sets, 1, actions)


@helper
def weight_of(moves: Moves, move: int, block: Evaluated, pair: int, column: int) -> float:
    """Return a move's weight in the state of `column`, under one pair of action and draw."""
    first_word = pair * ((len(moves.weights) + 63) >> 6)
    weight = 0.0
    for output in range(moves.first_condition[move], moves.first_condition[move + 1]):
        holds = (block.conditions[first_word + (output >> 6), column] >> (output & 63)) & 1
        weight += holds * moves.weights[output]
    return weight


@helper
def flip(keys: Keys, row: int, bit: int) -> None:
    """Flip one bit of a row of `keys`."""
    keys[row, bit >> 6] ^= np.int64(1) << np.int64(bit & 63)


@helper
def copy_key(source: Keys, source_row: int, target: Keys, target_row: int) -> None:
    """Copy a row of `source` to a row of `target`."""
    target[target_row, 0] = source[source_row, 0]  # most keys have no other word
    for word in range(1, source.shape[1]):
        target[target_row, word] = source[source_row, word]


@helper
def close_choice_set(
    moves: Moves, choice_sets: Lists, row_of: Ints, least: Floats, costs: Grid, column: int
) -> int:
    """Store a state's choice set, and return its number.

    Of the allowed actions that have the same row, the cheapest are enough as choices. `least` is
    workspace with one entry per row.
    """
    for action in range(len(row_of)):
        if costs[action, column] != FORBIDDEN:
            least[row_of[action]] = FORBIDDEN
    for action in range(len(row_of)):
        if costs[action, column] != FORBIDDEN:
            least[row_of[action]] = min(least[row_of[action]], costs[action, column])
    for action in range(len(row_of)):
        cost = costs[action, column]
        if cost != FORBIDDEN and (moves.keeps_actions or cost == least[row_of[action]]):
            append(choice_sets, int(row_of[action]) << ACTION_BITS | action, cost)
    return close(choice_sets)


class Scratch(NamedTuple):
    """Holds the workspace for expanding one state."""

    keys: Keys
    """The packed successors of the current state."""
    chances: Floats
    hashes: Longs
    differences: Longs
    """The conditions on which the actions differ, with one bit each."""
    varying: Ints
    """Room for a list of the moves that may depend on the action."""
    move_of: Ints
    """The move of each condition."""
    flipped: Ints
    """The bit in which each neighbour differs from the current state."""
    patterns: Lists
    choice_set_of: Ints
    """The choice set of each pattern."""
    row_of: Ints
    least: Floats
    place_of: Ints
    """For each state, its place among the current state's neighbours, if it is one."""
    totals: Floats
    """For each neighbour, its weight under the current action."""


@helper
def most_outcomes(moves: Moves, block: Evaluated, column: int) -> float:
    """Return an upper bound on a state's neighbours, from the outcomes of all its actions."""
    total, draws = float(NOISE_LINKS), len(moves.draws)
    for pair in range(len(block.costs) * draws):
        outcomes = 1.0
        for group in range(len(moves.first_move) - 1):
            possible = 0
            for move in range(moves.first_move[group], moves.first_move[group + 1]):
                possible += weight_of(moves, move, block, pair, column) > 0
            outcomes *= possible
        total += outcomes
    return total


@helper
def _branch(
    moves: Moves, group: int, block: Evaluated, pair: int, column: int, count: int, into: Scratch
) -> int:
    """Let one node draw in each of the `count` outcomes so far, and return their new number."""
    first, last = moves.first_move[group], moves.first_move[group + 1]
    possible = 0
    for move in range(first, last):
        possible += weight_of(moves, move, block, pair, column) > 0
    copy = possible
    for move in range(first, last):
        chance = weight_of(moves, move, block, pair, column)
        if chance > 0:
            copy -= 1  # the originals are changed last
            for outcome in range(count):
                row = copy * count + outcome
                copy_key(into.keys, outcome, into.keys, row)
                into.chances[row] = into.chances[outcome] * chance
                if moves.bits[move] >= 0:
                    flip(into.keys, row, moves.bits[move])
    return possible * count


@helper
def _outcomes(moves: Moves, block: Evaluated, pair: int, column: int, into: Scratch) -> int:
    """Turn the state in the first row of `into` into its successors, and count them."""
    for move in range(moves.sure_moves):
        if weight_of(moves, move, block, pair, column) > 0:
            flip(into.keys, 0, moves.bits[move])
    count = 1
    for group in range(len(moves.first_move) - 1):
        count = _branch(moves, group, block, pair, column, count, into)
    return count


@helper
def _link_by_noise(bits: int, state: int, table: Table, scratch: Scratch, draft: Draft) -> int:
    """Add the links that stand for noise to a state's common row, and return their number.

    Noise joins all values of its bits. Two links per state, as in a shift register, do so too.
    """
    mask, links = (1 << bits) - 1, NOISE_LINKS if bits else 0
    for link in range(links):
        copy_key(table.keys, state, scratch.keys, 0)
        word = scratch.keys[0, 0]
        scratch.keys[0, 0] = (word & ~mask) | ((word << 1 | link) & mask)
        number = intern(table, scratch.keys, 0, hash_key(scratch.keys, 0))
        draft.targets[draft.offsets[state] + link] = number
        append(draft.rows, link, 0.0)
    return links


@helper
def _add_outcomes(
    count: int, skipped: int, first: int, known: int, table: Table, scratch: Scratch, draft: Draft
) -> int:
    """Add the outcomes' probabilities to the neighbours' totals, and count the neighbours.

    The `known` neighbours so far begin at edge `first`. An outcome equal to `skipped` is left out.
    """
    for outcome in range(count):
        target = intern(table, scratch.keys, outcome, hash_key(scratch.keys, outcome))
        if target == skipped:
            continue
        place = scratch.place_of[target]
        if place >= known or draft.targets[first + place] != target:
            place, known = known, known + 1
            scratch.place_of[target], draft.targets[first + place] = place, target
            scratch.totals[place] = 0
        scratch.totals[place] += scratch.chances[outcome]
    return known


@helper
def _close_row(rows: Lists, totals: Floats, known: int) -> int:
    """Store the positive `totals` as a row, reset them, and return the row's number."""
    for place in range(known):
        if totals[place] > 0:
            append(rows, place, totals[place])
            totals[place] = 0
    return close(rows)


@Kernel
def expand_synchronous(
    moves: Moves,
    block: Evaluated,
    base: int,
    done: int,
    stop: int,
    table: Table,
    scratch: Scratch,
    draft: Draft,
) -> int:
    """Add the states `done` to `stop` under synchronous updating, while there is room.

    Return the first state that was not added. State `base` is the block's first.
    """
    actions, draws = len(block.costs), len(moves.draws)
    for state in range(done, stop):
        column, known, skipped = state - base, 0, -1 if moves.keeps_loops else state
        edges = min(most_outcomes(moves, block, column), len(scratch.totals) + 1)
        if edges > len(scratch.totals) or not has_room_for_state(
            draft, table, state, actions, int(edges), int(edges)
        ):
            return state
        links = _link_by_noise(moves.noisy_bits, state, table, scratch, draft)
        draft.common[state], first = close(draft.rows), draft.offsets[state] + links
        for action in range(actions):
            if block.costs[action, column] == FORBIDDEN:
                continue
            for draw in range(draws):
                copy_key(table.keys, state, scratch.keys, 0)
                scratch.chances[0] = moves.calm * moves.draws[draw]
                count = _outcomes(moves, block, action * draws + draw, column, scratch)
                known = _add_outcomes(count, skipped, first, known, table, scratch, draft)
            scratch.row_of[action] = _close_row(draft.rows, scratch.totals, known)
        draft.choice_set[state] = close_choice_set(
            moves, draft.choice_sets, scratch.row_of, scratch.least, block.costs, column
        )
        draft.offsets[state + 1] = first + known
    return stop


@helper
def _compare_actions(block: Evaluated, draws: int, column: int, differences: Longs) -> int:
    """Mark the conditions on which allowed actions differ, and return the first action or -1."""
    words, actions, first = len(differences), len(block.costs), 0
    while first < actions and block.costs[first, column] == FORBIDDEN:
        first += 1
    rows = draws * words
    for word in range(words):
        differing = 0
        for row in range(word, rows if first < actions else 0, words):
            other = block.conditions[first * rows + row, column]
            for action in range(first + 1, actions):
                own = block.conditions[action * rows + row, column]
                differing |= own ^ other if block.costs[action, column] != FORBIDDEN else 0
        differences[word] = differing
    return first if first < actions else -1


@helper
def _list_varying(moves: Moves, into: Scratch) -> int:
    """List the moves with a condition that depends on the action, and return their number.

    All their conditions are then marked among the differences.
    """
    count, differences = 0, into.differences
    for word in range(len(differences)):
        unseen = differences[word]
        while unseen:
            move = into.move_of[64 * word + trailing_zeros(unseen)]
            unseen ^= unseen & -unseen
            if count == 0 or into.varying[count - 1] != move:
                into.varying[count] = move
                count += 1
    for place in range(count):
        move = into.varying[place]
        for output in range(moves.first_condition[move], moves.first_condition[move + 1]):
            differences[output >> 6] |= np.int64(1) << np.int64(output & 63)
    return count


@helper
def _rate(moves: Moves, move: int, block: Evaluated, action: int, column: int) -> float:
    """Return a move's weight under an action, averaged over the draws of the mode."""
    rate, draws = 0.0, len(moves.draws)
    for draw in range(draws):
        rate += moves.draws[draw] * weight_of(moves, move, block, action * draws + draw, column)
    return rate


@helper
def _list_common(
    moves: Moves, block: Evaluated, action: int, column: int, into: Scratch, rows: Lists
) -> int:
    """List the other moves that can happen, write their rates to `rows`, and count them."""
    count, latest, words, draws = 0, -1, len(into.differences), len(moves.draws)
    is_plain = draws == 1 and len(moves.weights) == len(moves.bits)
    for word in range(words):
        unseen = block.conditions[action * draws * words + word, column]
        for draw in range(1, draws):
            unseen |= block.conditions[(action * draws + draw) * words + word, column]
        unseen &= ~into.differences[word]
        while unseen:
            move = into.move_of[64 * word + trailing_zeros(unseen)]
            unseen ^= unseen & -unseen
            rate = moves.weights[move] if is_plain else _rate(moves, move, block, action, column)
            if move != latest and rate > 0:
                append(rows, count, rate)
                into.flipped[count], latest = moves.bits[move], move
                count += 1
    return count


@helper
def _note_neighbours(table: Table, state: int, count: int, into: Scratch) -> None:
    """Write the key and the hash of `state` with each of the first `count` bits flipped."""
    for place in range(count):
        copy_key(table.keys, state, into.keys, place)
        flip(into.keys, place, into.flipped[place])
        into.hashes[place] = hash_key(into.keys, place)
        fetch_slot(table, into.hashes[place])


@helper
def _close_action_rows(
    moves: Moves, block: Evaluated, column: int, varying: int, scratch: Scratch, draft: Draft
) -> None:
    """Store each allowed action's row of rates for the `varying` moves."""
    for action in range(len(block.costs)):
        if block.costs[action, column] != FORBIDDEN:
            for place in range(varying):
                rate = _rate(moves, scratch.varying[place], block, action, column)
                if rate > 0:
                    append(draft.rows, place, rate)
            scratch.row_of[action] = close(draft.rows)


@helper
def _pattern(moves: Moves, block: Evaluated, column: int, scratch: Scratch, patterns: Lists) -> int:
    """Return the number of a state's pattern, which decides its choice set.

    A pattern consists of each action's varying conditions and its cost.
    """
    words, actions = len(scratch.differences), len(block.costs)
    rows = words * len(moves.draws)
    for word in range(words):
        differing = scratch.differences[word]
        append(patterns, differing, 0.0)
        for row in range(word, rows, words):
            end = patterns.sizes[END]  # `append` would store this anew for each action
            for action in range(actions):
                own = block.conditions[action * rows + row, column]
                patterns.numbers[end + action] = own & differing
                patterns.values[end + action] = block.costs[action, column]
            patterns.sizes[END] = end + actions
    return close(patterns)


@helper
def _choice_set(
    moves: Moves, block: Evaluated, column: int, varying: int, scratch: Scratch, draft: Draft
) -> int:
    """Return the number of a state's choice set, which is built only for a new pattern.

    Few patterns serve most states, so their choice sets are remembered while there is room.
    """
    patterns, words = scratch.patterns, len(scratch.differences)
    if not has_room(patterns, 1, words * (1 + len(block.costs) * len(moves.draws))):
        forget(patterns)
    known = patterns.sizes[COUNT]
    pattern = _pattern(moves, block, column, scratch, patterns)
    if pattern == known:
        _close_action_rows(moves, block, column, varying, scratch, draft)
        choice_set = close_choice_set(
            moves, draft.choice_sets, scratch.row_of, scratch.least, block.costs, column
        )
        scratch.choice_set_of[pattern] = choice_set
    return scratch.choice_set_of[pattern]  # type: ignore[no-any-return]


@Kernel
def expand_asynchronous(
    moves: Moves,
    block: Evaluated,
    base: int,
    done: int,
    stop: int,
    table: Table,
    scratch: Scratch,
    draft: Draft,
) -> int:
    """Add the states `done` to `stop` under asynchronous updating, while there is room.

    Return the first state that was not added. State `base` is the block's first.
    """
    actions, edges, draws = len(block.costs), len(moves.bits), len(moves.draws)
    entries = edges + actions * len(scratch.varying)
    for state in range(done, stop):
        if not has_room_for_state(draft, table, state, actions, edges, entries):
            return state
        column, first_edge = state - base, draft.offsets[state]
        action = _compare_actions(block, draws, column, scratch.differences)
        varying = _list_varying(moves, scratch)
        common = (
            _list_common(moves, block, action, column, scratch, draft.rows) if action >= 0 else 0
        )
        for place in range(varying):
            scratch.flipped[common + place] = moves.bits[scratch.varying[place]]
        _note_neighbours(table, state, common + varying, scratch)
        draft.common[state] = close(draft.rows)
        draft.choice_set[state] = _choice_set(moves, block, column, varying, scratch, draft)
        for place in range(common + varying):
            number = intern(table, scratch.keys, place, scratch.hashes[place])
            draft.targets[first_edge + place] = number
        draft.offsets[state + 1] = first_edge + common + varying
    return stop
