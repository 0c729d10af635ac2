"""Explore the state space breadth first, and build its weighted graph.

This is Algorithm 1 of Gao et al. 2020, the construction of the optimal state transition graph
(OSTG). It may stop at a given depth, or give up when it is unlikely to end in time.

The table numbers states as it meets them, so it is the queue too. Threads only read it. One thread
then adds their new states in order, so the numbering never depends on the thread count.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Keys, Longs, grow, reserved
from ..budget import Budget, SizeLimitError, TimeLimitError
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import BYTES_PER_EDGE, BYTES_PER_STATE, Graph
from .expand import MOST_ACTIONS_SLICED, Batch, expand, expand_one, new_batch
from .machine import Machine, operations_per_state
from .table import (
    MAX_KEYS,
    MISSING,
    Table,
    enlarged,
    hash_key,
    intern,
    intern_batch,
    room,
    table_of,
    with_room,
)

_GROWTH_BETWEEN_LOOKS = 1.25
_FEWEST_SECONDS = 1.0

_OPERATIONS_WORTH_A_BLOCK = 25_000
_EDGES_WORTH_A_RESERVE = 100_000
_OPERATIONS_AT_ONCE = 200_000_000
_INTERPRETED_OPERATIONS_AT_ONCE = 50_000


class Layers:
    """Track the layers of a breadth-first exploration, which stops at `depth` unless it is None."""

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
    """Predict whether a breadth-first exploration will end in time.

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
    """Hold a graph, with the packed state of each number and the action of each label."""

    graph: Graph
    table: Table
    label_actions: Ints
    layer_ends: Sequence[int] = ()
    """The `Layers.ends`. States past the last have no edges, as they were not explored."""


class _Rows(NamedTuple):
    """Hold the graph so far, with room to grow."""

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
        batch.pending[np.uint64(unknown)] = edge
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
    """Explore what can be reached from the states in `table`, within `depth` steps if given."""

    def __init__(
        self, machine: Machine, table: Table, draws: int = 1, depth: int | None = None
    ) -> None:
        self._layers = Layers(depth)
        self._machine = machine
        self._table = table
        self._done = 0
        self._batches = [new_batch(machine, draws)]
        self._short_queue = max(8, _OPERATIONS_WORTH_A_BLOCK // operations_per_state(machine))
        if len(machine.action_costs) > MOST_ACTIONS_SLICED:
            self._short_queue = MAX_KEYS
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
        while True:
            self._check(budget, min(max_states, MAX_KEYS))
            stop = self._layers.stop(self._done, self._states)
            if self._done == stop:
                return self.finish()
            if may_give_up:
                outlook.check(self._done, self._states)
            if self._states - self._done > self._short_queue:
                self._expand_in_blocks(budget, stop)
            else:
                self._expand_one_by_one(budget, stop if self._layers.ends else max_states + 1)

    def _check(self, budget: Budget, max_states: float) -> None:
        budget.status.states = self._states
        if self._states > max_states:
            raise SizeLimitError(f"more than {max_states:,} states can be reached")
        per_state = BYTES_PER_STATE + 8 * self._table.keys.shape[1]
        budget.reserve(
            BYTES_PER_EDGE * self._edges + per_state * self._states,
            f"a graph of over {self._states:,} states and {self._edges:,} edges",
        )
        budget.check()
        budget.expect(self._states * operations_per_state(self._machine))

    def _expand_one_by_one(self, budget: Budget, limit: float) -> None:
        machine = self._machine
        budget.prepare(_advance)
        quota = _OPERATIONS_AT_ONCE if _advance.compiled else _INTERPRETED_OPERATIONS_AT_ONCE
        states = 1 + min(quota // operations_per_state(machine), 1024 + self._done // 4)
        stop = int(min(self._done + states, limit))
        self._make_room(budget, stop, len(machine.action_costs))
        arguments = machine, self._batches[0], self._done, stop, self._short_queue
        self._done = int(_advance(*arguments, self._table, self._rows))

    def _expand_in_blocks(self, budget: Budget, stop: int) -> None:
        budget.prepare(expand, _append_batch)
        most, draws = self._batches[0].max_states, self._batches[0].draws
        even_share = -(-(stop - self._done) // budget.threads)
        size = min(most, max(even_share, most // 8))
        firsts = range(self._done, stop, size)[: budget.threads]
        self._batches += [new_batch(self._machine, draws) for _ in firsts[len(self._batches) :]]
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
