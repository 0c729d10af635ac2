"""Explore the state space breadth first, and build its weighted graph.

This is Algorithm 1 of Gao et al. 2020, the construction of the optimal state transition graph
(OSTG). Each state is expanded into one edge for each successor, with its cheapest action. The
exploration may stop at a given depth, or give up when it is unlikely to end in time.

The table numbers states as it meets them, so it is the queue too. Threads only read it. One thread
then adds their new states in order, so the numbering never depends on the thread count.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Keys, Longs, grow, reserved, words_for
from ..budget import MAX_STATES, Budget, TimeLimitError
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import BYTES_PER_EDGE, BYTES_PER_STATE, Graph
from .machine import BLOCKED, Block, Machine, evaluate_block, evaluate_state, operations_per_state
from .table import (
    MISSING,
    Table,
    bytes_per_state,
    enlarged,
    find_batch,
    hash_key,
    intern,
    intern_batch,
    room,
    same_key,
    table_of,
    with_room,
)

_BATCH_WORDS = 1 << 17
_BLOCK_WORDS = 1 << 15  # a block should stay in the second-level cache
_LANES_FOR_VECTORS = 16  # but rows shorter than this are slower still
_SIGNAL_WORDS = 1 << 19
MOST_ACTIONS_SLICED = 4096
_ACTIONS_COMPARED = 32
_SHORTEST_ROW_COMPARED = 256
_PADDING = 8  # rows whose length is a power of two would compete for the same cache sets

_BYTES_PER_WORD_OF_A_BATCH = 64
_SHARE_FOR_WORKSPACES = 0.1

_GROWTH_BETWEEN_LOOKS = 1.25
_FEWEST_SECONDS = 1.0

_OPERATIONS_WORTH_A_BLOCK = 25_000
_EDGES_WORTH_A_RESERVE = 100_000
OPERATIONS_AT_ONCE = 200_000_000
_INTERPRETED_OPERATIONS_AT_ONCE = 50_000


class Batch(NamedTuple):
    """Holds one thread's workspace, and the edges that it has found."""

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
    columns = states + _PADDING * (states > 1)
    return Block(
        signals=np.zeros((machine.first_gate + len(machine.left)) * -(-states // 64), np.int64),
        successors=np.empty((actions * words, columns), np.int64),
        costs=np.empty((actions, columns), np.int64),
    )


def block_bytes(machine: Machine, states: int) -> int:
    """Return the memory of a block for `states` states."""
    rows = len(machine.action_costs) * (1 + words_for(len(machine.outputs)))
    signals = (machine.first_gate + len(machine.left)) * -(-states // 64)
    return 8 * (signals + rows * (states + _PADDING * (states > 1)))


def _words_affordable(budget: Budget) -> int:
    """Return how many words of successors each thread may work on at once."""
    return int(_SHARE_FOR_WORKSPACES * budget.memory / budget.threads / _BYTES_PER_WORD_OF_A_BATCH)


def best_lanes(machine: Machine, budget: Budget) -> int:
    """Return how many words of 64 states to evaluate at once."""
    actions, words = len(machine.action_costs), words_for(len(machine.outputs))
    signals = machine.first_gate + len(machine.left)
    fitting = _BLOCK_WORDS // (64 * actions * words)
    fitting = max(fitting, min(_LANES_FOR_VECTORS, 8 * _BLOCK_WORDS // (64 * actions * words)))
    affordable = _words_affordable(budget) // (64 * actions * words + signals // 8)
    lanes = max(1, min(64, fitting, affordable, _SIGNAL_WORDS // signals))
    return lanes - lanes % 8 if lanes > 8 else lanes


def new_batch(machine: Machine, budget: Budget, draws: int = 1) -> tuple[Batch, Budget]:
    """Allocate one thread's workspace for expanding states, and return the budget that is left."""
    actions, words = len(machine.action_costs), words_for(len(machine.outputs))
    lanes, affordable = best_lanes(machine, budget), _words_affordable(budget)
    is_sliced = actions == 1 or (
        actions <= MOST_ACTIONS_SLICED and 16 * actions * words <= affordable
    )
    block_states = 64 * lanes if is_sliced else 1
    blocks = min(_BATCH_WORDS, affordable) // (64 * lanes * actions * words)
    max_states = block_states * max(1, blocks)
    edges = max_states * actions
    # Each edge may bring a new key to the table before the budget is asked again.
    size = block_bytes(machine, block_states) + edges * (16 * words + 48) + 80 * actions
    budget = budget.holding(size, f"trying {actions:,} input combinations")
    batch = Batch(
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
    return batch, budget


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
    slot = hashed & mask
    while batch.recent[slot] >= first_edge:
        if same_key(batch.keys, batch.recent[slot], batch.keys, edge):
            return batch.recent[slot]  # type: ignore[no-any-return]
        slot = (slot + 1) & mask
    batch.recent[slot] = edge
    return edge


@helper
def _allowed(batch: Batch, column: int, first_action: int, last_action: int) -> int:
    """Write the actions that are not blocked to ``batch.kept``, and return their number.

    It has no branch, as one would often be mispredicted.
    """
    count = 0
    for action in range(first_action, last_action):
        batch.kept[count] = action
        count += batch.block.costs[action, column] != BLOCKED
    return count


@helper
def _collect_some(
    batch: Batch, column: int, first_edge: int, first_action: int, last_action: int, sign: int
) -> int:
    """Append one edge per successor of these actions, and return the new number of edges.

    The edge takes the action of least cost times `sign`, and the earliest among equals.
    """
    block, words, edge = batch.block, batch.keys.shape[1], first_edge
    for place in range(_allowed(batch, column, first_action, last_action)):
        action = batch.kept[place]
        batch.keys[edge, 0] = block.successors[action * words, column]
        for word in range(1, words):
            batch.keys[edge, word] = block.successors[action * words + word, column]
        cost, hashed = block.costs[action, column], hash_key(batch.keys, edge)
        twin = _twin_of(batch, edge, hashed, first_edge)
        if twin == edge:
            batch.hashes[edge], batch.costs[edge], batch.actions[edge] = hashed, cost, action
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


class Layers:
    """Tracks the layers of a breadth-first exploration, which stops at `depth` if given."""

    def __init__(self, depth: int | None) -> None:
        self._depth = depth
        self.ends: list[int] = []
        """Entry t counts the states within t steps of a start. It is empty without a depth."""

    def stop(self, done: int, states: int) -> int:
        """Return the state number up to which to explore, with `done` of `states` explored."""
        if self._depth is None:
            return states
        if not self.ends or (done == self.ends[-1] < states and len(self.ends) < self._depth):
            self.ends.append(states)
        return self.ends[-1]


class Outlook:
    """Predicts whether a breadth-first exploration will end in time.

    Its queue rises and then falls. While it still rises, most of the work lies ahead.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._seconds = budget, budget.remaining
        self._done = self._queue = 0

    def check(self, done: int, found: int) -> None:
        """Raise `TimeLimitError` if the rest, at the pace so far, would outlast the budget."""
        if done < _GROWTH_BETWEEN_LOOKS * self._done or not done:
            return
        queue, spent = found - done, self._seconds - self._budget.remaining
        left = queue + (found if queue > self._queue else 0)
        self._done, self._queue = done, queue
        if spent > _FEWEST_SECONDS and spent * left / done > self._budget.remaining:
            raise TimeLimitError("the states cannot all be listed in the time that is left")


class StateGraph(NamedTuple):
    """Holds a graph, with the packed state of each number and the action of each label."""

    graph: Graph
    table: Table
    label_actions: Ints
    layer_ends: Sequence[int] = ()
    """The `Layers.ends`. States past the last have no edges, as they were not explored."""


class _Rows(NamedTuple):
    """Holds the graph so far, with room to grow."""

    offsets: Longs
    state_costs: Longs
    targets: Ints
    labels: Ints
    label_table: Table
    """Distinct (cost, action) pairs. Label a is action a at its usual cost."""
    label_key: Keys


@helper
def _label_of(rows: _Rows, cost: int, action: int) -> int:
    if cost == rows.label_table.keys[action, 0]:
        return action
    rows.label_key[0, 0], rows.label_key[0, 1] = cost, action
    return intern(rows.label_table, rows.label_key, 0, hash_key(rows.label_key, 0))


@helper
def _copy_edges(batch: Batch, targets: Ints, labels: Ints) -> int:
    """Copy a batch's edges, note those with unnumbered targets as pending, and count these."""
    unknown = 0
    for edge in range(len(targets)):
        targets[edge], labels[edge] = batch.targets[edge], batch.actions[edge]
        batch.pending[unknown] = edge
        unknown += batch.targets[edge] == MISSING
    return unknown


@helper
def _append(
    batch: Batch, first: int, count: int, costs_vary: bool, table: Table, rows: _Rows
) -> None:
    """Store the edges of states ``first`` to ``first + count``, and number new successors."""
    base, edges = rows.offsets[first], batch.ends[count - 1]
    targets, labels = rows.targets[base : base + edges], rows.labels[base : base + edges]
    unknown = batch.pending[: _copy_edges(batch, targets, labels)]
    intern_batch(table, batch.keys, batch.hashes, unknown, targets)
    for edge in range(edges if costs_vary else 0):
        labels[edge] = _label_of(rows, batch.costs[edge], batch.actions[edge])
    for state in range(count):
        rows.offsets[first + state + 1] = base + batch.ends[state]
        rows.state_costs[first + state] = batch.state_costs[state]


_append_batch = Kernel(_append)


@Kernel
def _advance(
    machine: Machine, batch: Batch, done: int, stop: int, short: int, table: Table, rows: _Rows
) -> int:
    """Explore state by state up to `stop`, while the queue is `short` and there is room."""
    while done < stop and 0 < table.size[0] - done <= short:
        free_edges = min(room(table), len(rows.targets) - rows.offsets[done])
        if len(machine.mixed_terms):
            free_edges = min(free_edges, room(rows.label_table))
        if free_edges < len(machine.action_costs):
            break
        expand_one(machine, table.keys[done], batch)
        _append(batch, done, 1, len(machine.mixed_terms) > 0, table, rows)
        done += 1
    return done


class Explorer:
    """Explores what can be reached from the states in `table`, within `depth` steps if given."""

    def __init__(
        self, machine: Machine, table: Table, draws: int = 1, depth: int | None = None
    ) -> None:
        self._layers = Layers(depth)
        self._machine = machine
        self._table = table
        self._done = 0
        self._draws, self._batches = draws, list[Batch]()
        self._short_queue = max(8, _OPERATIONS_WORTH_A_BLOCK // operations_per_state(machine))
        self._bytes_per_state = bytes_per_state(table.keys.shape[1], BYTES_PER_STATE)
        usual_labels = np.column_stack([machine.action_costs, np.arange(len(machine.action_costs))])
        self._rows = _Rows(
            offsets=np.zeros(1, np.int64),
            state_costs=np.empty(0, np.int64),
            targets=np.empty(0, np.int32),
            labels=np.empty(0, np.int32),
            label_table=table_of(usual_labels),
            label_key=np.empty((1, 2), np.int64),
        )

    @property
    def _states(self) -> int:
        return int(self._table.size[0])

    @property
    def _edges(self) -> int:
        return int(self._rows.offsets[self._done])

    def run(
        self, budget: Budget, max_states: float = math.inf, may_give_up: bool = False
    ) -> StateGraph:
        """Explore to the end, and return the graph.

        More than `max_states` states raise `SizeLimitError`. With `may_give_up`, `TimeLimitError`
        is raised as soon as the exploration is unlikely to end in time.
        """
        budget.status.stage, outlook = "listing states", Outlook(budget)
        budget = self._add_batch(budget)
        if self._batches[0].block_states == 1:
            self._short_queue = MAX_STATES
        while True:
            self._check(budget, max_states)
            stop = self._layers.stop(self._done, self._states)
            if self._done == stop:
                return self.finish()
            if may_give_up:
                outlook.check(self._done, self._states)
            if self._states - self._done > self._short_queue:
                budget = self._expand_in_blocks(budget, stop)
            else:
                self._expand_one_by_one(budget, stop if self._layers.ends else max_states + 1)

    def _add_batch(self, budget: Budget) -> Budget:
        """Allocate one more workspace, and return the budget that is left."""
        batch, budget = new_batch(self._machine, budget, self._draws)
        self._batches.append(batch)
        return budget

    def _check(self, budget: Budget, max_states: float) -> None:
        budget.count_states(self._states, max_states, self._edges, self._table.keys.shape[1])
        budget.reserve(
            BYTES_PER_EDGE * self._edges + self._bytes_per_state * self._states,
            f"a graph of over {self._states:,} states and {self._edges:,} edges",
        )
        budget.check()
        budget.expect(self._states * operations_per_state(self._machine))

    def _expand_one_by_one(self, budget: Budget, limit: float) -> None:
        machine = self._machine
        budget.prepare(_advance)
        quota = OPERATIONS_AT_ONCE if _advance.compiled else _INTERPRETED_OPERATIONS_AT_ONCE
        affordable = _words_affordable(budget) // len(self._batches[0].block.successors)
        states = 1 + min(quota // operations_per_state(machine), affordable, 1024 + self._done // 4)
        stop = int(min(self._done + states, limit))
        self._make_room(budget, stop, len(machine.action_costs))
        arguments = machine, self._batches[0], self._done, stop, self._short_queue
        self._done = int(_advance(*arguments, self._table, self._rows))

    def _expand_in_blocks(self, budget: Budget, stop: int) -> Budget:
        """Expand one batch on each thread, and return the budget that their workspaces leave."""
        budget.prepare(expand, _append_batch)
        most = self._batches[0].max_states
        even_share = -(-(stop - self._done) // budget.threads)
        size = min(most, max(even_share, most // 8))
        firsts = range(self._done, stop, size)[: budget.threads]
        while len(self._batches) < len(firsts):
            budget = self._add_batch(budget)
        shares = [self._table.keys[first : min(first + size, stop)] for first in firsts]
        jobs = [
            partial(expand, self._machine, share, self._table, batch)
            for share, batch in zip(shares, self._batches, strict=False)
        ]
        edges = sum(budget.run_together(jobs))
        self._make_room(budget, self._done + sum(map(len, shares)), int(edges))
        costs_vary = len(self._machine.mixed_terms) > 0
        for share, batch in zip(shares, self._batches, strict=False):
            _append_batch(batch, self._done, len(share), costs_vary, self._table, self._rows)
            self._done += len(share)
        return budget

    def _make_room(self, budget: Budget, states: int, new_edges: int) -> None:
        if self._edges < _EDGES_WORTH_A_RESERVE <= self._edges + new_edges:
            targets, labels = map(reserved, (self._rows.targets, self._rows.labels))
            self._rows = self._rows._replace(targets=targets, labels=labels)
        rows = self._rows
        grow(rows.offsets, states + 1)
        grow(rows.state_costs, states)
        grow(rows.targets, self._edges + new_edges)
        grow(rows.labels, self._edges + new_edges)
        if len(self._machine.mixed_terms):
            self._rows = rows._replace(label_table=with_room(rows.label_table, new_edges))
        self._table = enlarged(self._table, new_edges, budget)

    def finish(self) -> StateGraph:
        """Return the graph so far, in which states that were not explored have no edges."""
        rows, edges = self._rows, self._edges
        rows.offsets.resize(self._states + 1, refcheck=False)
        rows.state_costs.resize(self._states, refcheck=False)
        rows.offsets[self._done :], rows.state_costs[self._done :] = edges, 0
        rows.targets.resize(edges, refcheck=False)
        rows.labels.resize(edges, refcheck=False)
        costs, actions = rows.label_table.filled.T
        graph = Graph(rows.offsets, rows.targets, rows.labels, rows.state_costs, costs.copy())
        return StateGraph(graph, self._table, actions.astype(np.int32), self._layers.ends)
