"""Expand states into their edges: one for each successor, with its cheapest action."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Keys, Longs, words_for
from ..runtime.kernels import Kernel, helper
from .machine import BLOCKED, Block, Machine, evaluate_state
from .sliced import evaluate_block
from .table import MISSING, Table, find_batch, hash_key, same_key

_BATCH_WORDS = 1 << 17
_BLOCK_WORDS = 1 << 15  # a block should stay in the second-level cache
_LANES_FOR_VECTORS = 16  # but rows shorter than this are slower still
_SIGNAL_WORDS = 1 << 19
MOST_ACTIONS_SLICED = 4096
_ACTIONS_COMPARED = 32
_SHORTEST_ROW_COMPARED = 256
_PADDING = 8  # rows whose length is a power of two would compete for the same cache sets


class Batch(NamedTuple):
    """Hold one thread's workspace, and the edges that it has found."""

    block: Block
    block_states: int
    max_states: int
    draws: int
    """If above 1, so many consecutive actions of the machine are the outcomes of one action."""
    recent: Ints
    """A small hash table of the current state's edges."""
    state_costs: Longs
    ends: Longs
    """Where each state's edges end."""
    keys: Keys
    hashes: Longs
    targets: Ints
    actions: Ints
    costs: Longs
    pending: Ints
    """Room for a list of edges."""
    differences: Longs
    """Room for a row of the block."""
    kept: Ints
    """Room for a list of actions."""


def new_block(machine: Machine, states: int) -> Block:
    """Allocate a block for `states` states."""
    actions, words = len(machine.action_costs), words_for(len(machine.outputs))
    return Block(
        signals=np.zeros((machine.first_gate + len(machine.left)) * -(-states // 64), np.int64),
        successors=np.empty((actions * words, states + _PADDING), np.int64),
        costs=np.empty((actions, states + _PADDING), np.int64),
    )


def best_lanes(machine: Machine) -> int:
    """Return how many words of 64 states to evaluate at once."""
    actions, words = len(machine.action_costs), words_for(len(machine.outputs))
    signals = machine.first_gate + len(machine.left)
    fitting = _BLOCK_WORDS // (64 * actions * words)
    fitting = max(fitting, min(_LANES_FOR_VECTORS, 8 * _BLOCK_WORDS // (64 * actions * words)))
    lanes = max(1, min(64, fitting, _SIGNAL_WORDS // signals))
    return lanes - lanes % 8 if lanes > 8 else lanes


def new_batch(machine: Machine, draws: int = 1) -> Batch:
    """Allocate one thread's workspace for expanding the states of `machine`."""
    actions, words = len(machine.action_costs), words_for(len(machine.outputs))
    lanes = best_lanes(machine)
    block_states = 64 * lanes if actions <= MOST_ACTIONS_SLICED else 1
    max_states = block_states * max(1, _BATCH_WORDS // (64 * lanes * actions * words))
    edges = max_states * actions
    return Batch(
        block=new_block(machine, block_states),
        block_states=block_states,
        max_states=max_states,
        draws=draws,
        recent=np.empty(1 << (16 * min(actions, 256) + 4 * actions).bit_length(), np.int32),
        state_costs=np.empty(max_states + 64, np.int64),
        ends=np.empty(max_states, np.int64),
        keys=np.empty((edges, words), np.int64),
        hashes=np.empty(edges, np.int64),
        targets=np.empty(edges, np.int32),
        actions=np.empty(edges, np.int32),
        costs=np.empty(edges, np.int64),
        pending=np.empty(edges, np.int32),
        differences=np.zeros(block_states, np.int64),
        kept=np.empty(actions, np.int32),
    )


@helper
def _block_where_same(
    block: Block, words: int, action: int, earlier: int, differences: Longs
) -> None:
    """Block `action` in the states where `earlier` has the same successor and costs no more.

    Most keys have one word, and then take one loop. `differences` is zero before and after.
    """
    for word in range(1, words):
        own = block.successors[action * words + word]
        rival = block.successors[earlier * words + word]
        for state in range(len(differences)):
            differences[state] |= own[state] ^ rival[state]
    costs, rival_costs = block.costs[action], block.costs[earlier]
    own, rival = block.successors[action * words], block.successors[earlier * words]
    for state in range(len(differences)):
        differs = differences[state] | own[state] ^ rival[state] != 0
        costs[state] = costs[state] if differs | (rival_costs[state] > costs[state]) else BLOCKED
    for state in range(len(differences) if words > 1 else 0):
        differences[state] = 0


@helper
def _is_part_of(controls: Keys, part: int, whole: int) -> bool:
    """Tell whether every control bit that action `part` sets is also set by action `whole`."""
    surplus = 0
    for row in range(len(controls)):
        surplus |= controls[row, part >> 6] >> (part & 63) & ~(
            controls[row, whole >> 6] >> (whole & 63)
        )
    return surplus & 1 == 0


@helper
def _block_repeats(controls: Keys, block: Block, words: int, differences: Longs) -> None:
    """Block each action where a subset of its controls gives the same successor as cheaply.

    Most repeats are of this kind, and whole rows are far quicker to compare than to hash.
    """
    for action in range(len(block.costs)):
        for earlier in range(min(action, _ACTIONS_COMPARED)):
            if _is_part_of(controls, earlier, action):
                _block_where_same(block, words, action, earlier, differences)


@helper
def _twin_of(batch: Batch, edge: int, hashed: int, first_edge: int) -> int:
    """Return the state's earlier edge with the same successor, or `edge` if there is none."""
    mask = len(batch.recent) - 1
    slot = np.uint64(hashed & mask)
    while batch.recent[slot] >= first_edge:
        if same_key(batch.keys, batch.recent[slot], batch.keys, edge):
            return batch.recent[slot]  # type: ignore[no-any-return]
        slot = np.uint64((np.int64(slot) + 1) & mask)
    batch.recent[slot] = edge
    return edge


@helper
def _allowed(batch: Batch, column: int, first_action: int, last_action: int) -> int:
    """Write the actions that are not blocked to ``batch.kept``, and return their number.

    It has no branch, as one would often be mispredicted.
    """
    count = 0
    for action in range(np.uint64(first_action), np.uint64(last_action)):
        batch.kept[np.uint64(count)] = action
        count += batch.block.costs[action, np.uint64(column)] != BLOCKED
    return count


@helper
def _collect_some(
    batch: Batch, column: int, first_edge: int, first_action: int, last_action: int, sign: int
) -> int:
    """Append one edge per successor of these actions, and return the new number of edges.

    The edge takes the action of least cost times `sign`, and the earliest among equals.
    """
    block, words, edge, state = batch.block, batch.keys.shape[1], first_edge, np.uint64(column)
    for place in range(_allowed(batch, column, first_action, last_action)):
        action, row = batch.kept[place], np.uint64(edge)
        batch.keys[row, 0] = block.successors[np.uint64(action * words), state]
        for word in range(1, words):
            batch.keys[row, word] = block.successors[action * words + word, state]
        cost, hashed = block.costs[np.uint32(action), state], hash_key(batch.keys, edge)
        twin = _twin_of(batch, edge, hashed, first_edge)
        if twin == edge:
            batch.hashes[row], batch.costs[row], batch.actions[row] = hashed, cost, action
            edge += 1
        elif sign * cost < sign * batch.costs[twin]:
            batch.costs[twin], batch.actions[twin] = cost, action
    return edge


@helper
def _collect(batch: Batch, column: int, first_edge: int) -> int:
    """Append the edges of one evaluated state, and return the new number of edges.

    An action is allowed only if all its outcomes are.
    """
    actions, edge = len(batch.block.costs), first_edge
    if batch.draws == 1:
        return _collect_some(batch, column, edge, 0, actions, 1)
    for first in range(0, actions, batch.draws):
        is_allowed = True
        for action in range(first, first + batch.draws):
            is_allowed = is_allowed and batch.block.costs[action, column] != BLOCKED
        if is_allowed:
            edge = _collect_some(batch, column, edge, first, first + batch.draws, -1)
    return edge


@helper
def _forget_recent(batch: Batch) -> None:
    for slot in range(len(batch.recent)):
        batch.recent[slot] = -1


@helper
def expand_one(machine: Machine, key: Longs, batch: Batch) -> None:
    """Write the edges of one state to `batch`, without looking up their targets."""
    _forget_recent(batch)
    evaluate_state(machine, key, batch.block, batch.state_costs)
    batch.ends[0] = _collect(batch, 0, 0)
    for edge in range(batch.ends[0]):
        batch.targets[edge] = MISSING


@Kernel
def expand(machine: Machine, states: Keys, table: Table, batch: Batch) -> int:
    """Write the edges of `states` to `batch`, and return their number.

    A target that `table` does not know is MISSING.
    """
    _forget_recent(batch)
    edges = 0
    for first in range(0, len(states), batch.block_states):
        keys = states[first : first + batch.block_states]
        evaluate_block(machine, keys, batch.block, batch.state_costs[first:])
        if batch.draws == 1 and len(keys) >= _SHORTEST_ROW_COMPARED:
            _block_repeats(
                machine.controls, batch.block, states.shape[1], batch.differences[: len(keys)]
            )
        for column in range(len(keys)):
            edges = _collect(batch, column, edges)
            batch.ends[first + column] = edges
    find_batch(table, batch.keys[:edges], batch.hashes, batch.targets)
    return edges
