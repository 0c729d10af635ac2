"""The neighbours and options of states under synchronous updating: all nodes draw at once."""

from ..arrays import Floats
from ..runtime.kernels import Kernel, helper
from .lists import Lists, append, close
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
from .table import Table, hash_key, intern

NOISE_LINKS = 2


@helper
def most_outcomes(moves: Moves, block: Evaluated, column: int) -> float:
    """A limit on the neighbours of a state: the outcomes of all its choices."""
    total, draws = float(NOISE_LINKS), len(moves.draws)
    for action in range(len(block.costs) * draws):
        outcomes = 1.0
        for group in range(len(moves.first_move) - 1):
            possible = 0
            for move in range(moves.first_move[group], moves.first_move[group + 1]):
                possible += weight_of(moves, move, block, action, column) > 0
            outcomes *= possible
        total += outcomes
    return total


@helper
def _branch(
    moves: Moves, group: int, block: Evaluated, action: int, column: int, count: int, into: Scratch
) -> int:
    """Let one node draw in each of the `count` outcomes so far. Returns their new number."""
    first, last = moves.first_move[group], moves.first_move[group + 1]
    possible = 0
    for move in range(first, last):
        possible += weight_of(moves, move, block, action, column) > 0
    copy = possible
    for move in range(first, last):
        chance = weight_of(moves, move, block, action, column)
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
def _outcomes(moves: Moves, block: Evaluated, action: int, column: int, into: Scratch) -> int:
    """Turn the state in the first row of `into` into its successors, and count them."""
    for move in range(moves.sure_moves):
        if weight_of(moves, move, block, action, column) > 0:
            flip(into.keys, 0, moves.bits[move])
    count = 1
    for group in range(len(moves.first_move) - 1):
        count = _branch(moves, group, block, action, column, count, into)
    return count


@helper
def _link_by_noise(bits: int, state: int, table: Table, scratch: Scratch, draft: Draft) -> int:
    """Noise joins all values of its bits. Two links a state, as in a shift register, do so too."""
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
    """Add their chances to the `known` neighbours from edge `first` on, or to new ones."""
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
    for place in range(known):
        if totals[place] > 0:
            append(rows, place, totals[place])
            totals[place] = 0
    return close(rows)


@Kernel
def list_draws(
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
    choices, draws = len(block.costs), len(moves.draws)
    for state in range(done, stop):
        column, known, skipped = state - base, 0, -1 if moves.keeps_loops else state
        edges = min(most_outcomes(moves, block, column), len(scratch.totals) + 1)
        if edges > len(scratch.totals) or not has_room_for_state(
            draft, table, state, choices, int(edges)
        ):
            return state
        links = _link_by_noise(moves.noisy_bits, state, table, scratch, draft)
        draft.common[state], first = close(draft.rows), draft.offsets[state] + links
        for choice in range(choices):
            if block.costs[choice, column] == FORBIDDEN:
                continue
            for draw in range(draws):
                copy_key(table.keys, state, scratch.keys, 0)
                scratch.chances[0] = moves.calm * moves.draws[draw]
                count = _outcomes(moves, block, choice * draws + draw, column, scratch)
                known = _add_outcomes(count, skipped, first, known, table, scratch, draft)
            scratch.row_of[choice] = _close_row(draft.rows, scratch.totals, known)
        draft.menu[state] = close_menu(
            draft.menus, scratch.row_of, scratch.least, block.costs, column
        )
        draft.offsets[state + 1] = first + known
    return stop
