"""Explore the state space of a stochastic model breadth first, and build its MDP."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Grid, Keys, Longs, grow, owners, words_for
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_mdp import ChoiceSets, Mdp, Rows
from .choices import (
    ACTION_BITS,
    FORBIDDEN,
    Draft,
    Evaluated,
    Moves,
    Scratch,
    expand_asynchronous,
    expand_synchronous,
    most_outcomes,
)
from .explore import Layers, best_lanes, new_block
from .machine import BLOCKED, Block, Machine, evaluate_block
from .table import COUNT, END, MAX_KEYS, Lists, Table, close, empty_lists, enlarged, with_room_for

# The memory for exploring and solving an MDP, besides the packed states.
_BYTES_PER_EDGE = 10
_BYTES_PER_UNEQUAL_WEIGHT = 5
_BYTES_PER_STATE = 175
_BYTES_PER_CHOICE = 4
_BYTES_PER_ENTRY = 48
_MOST_PATTERNS = 1 << 14
_ENTRIES_OF_PATTERNS = 1 << 19
_STATES_OF_ROOM = 256
_MOST_EDGES_OF_ROOM = 1 << 16

Pricing = Callable[[Keys, Grid], None]
"""A function that adds to costs in place, with a row per machine action and a column per state."""


class ExploredMdp(NamedTuple):
    """Holds an MDP, with the packed state of each number."""

    mdp: Mdp
    table: Table
    layer_ends: Sequence[int]
    """The `Layers.ends`. States past the last have no choices, as they were not explored."""


@Kernel
def _evaluate(machine: Machine, keys: Keys, block: Block, state_costs: Longs) -> None:
    evaluate_block(machine, keys, block, state_costs)


class MdpExplorer:
    """Explores what can be reached from the states in `table`, dividing costs by `scale`."""

    def __init__(
        self,
        machine: Machine,
        moves: Moves,
        is_asynchronous: bool,
        scale: int,
        table: Table,
        pricing: Pricing | None = None,
    ) -> None:
        self._machine, self._moves, self._scale = machine, moves, float(scale)
        self._table, self._pricing = table, pricing
        self._add_states = expand_asynchronous if is_asynchronous else expand_synchronous
        self._actions = len(machine.action_costs) // len(moves.draws)
        self._block_states = 64 * best_lanes(machine)
        self._block = new_block(machine, self._block_states)
        self._state_costs = np.zeros(0)
        targets, common, choice_set = (np.zeros(0, np.int32) for _ in range(3))
        self._draft = Draft(
            np.zeros(1, np.int64), targets, common, choice_set, empty_lists(), empty_lists()
        )
        self._done = self._choices = 0
        is_uniform = (
            is_asynchronous and len(moves.draws) == 1 and len(moves.weights) == len(moves.bits)
        )
        is_uniform = is_uniform and len(np.unique(moves.weights)) == 1
        self._bytes_per_edge = _BYTES_PER_EDGE + _BYTES_PER_UNEQUAL_WEIGHT * (not is_uniform)
        self._scratch = self._new_scratch(len(moves.bits) + 1)

    @property
    def _states(self) -> int:
        return int(self._table.size[0])

    @property
    def _edges(self) -> int:
        return int(self._draft.offsets[self._done])

    def run(
        self, budget: Budget, max_states: float = math.inf, depth: int | None = None
    ) -> ExploredMdp:
        """Explore to the end, or to `depth` steps, and return the MDP.

        More than `max_states` states raise `SizeLimitError`.
        """
        budget.status.stage, layers = "listing states", Layers(depth)
        while self._done < (last := layers.stop(self._done, self._states)):
            self._check(budget, min(max_states, MAX_KEYS))
            budget.expect(self._states * self._operations_per_state())
            budget.prepare(_evaluate, self._add_states)
            base, stop = self._done, min(last, self._done + self._block_states)
            block = self._evaluated(base, stop)
            while self._done < stop:
                self._make_room(budget, block, base, stop)
                arguments = self._done, stop, self._table, self._scratch, self._draft
                self._done = int(self._add_states(self._moves, block, base, *arguments))
                self._check(budget, min(max_states, MAX_KEYS))
            choice_sets, choice_set = (
                self._draft.choice_sets.starts,
                self._draft.choice_set[base:stop],
            )
            self._choices += int((choice_sets[choice_set + 1] - choice_sets[choice_set]).sum())
        self._leave_the_rest(budget)
        return ExploredMdp(self._finish(), self._table, layers.ends)

    def _leave_the_rest(self, budget: Budget) -> None:
        """Give the unexplored states no edges, no choices and no cost."""
        draft, rest, edges = self._draft, slice(self._done, self._states), self._edges
        if self._done == self._states:
            return
        for array in (draft.offsets, draft.common, draft.choice_set, self._state_costs):
            grow(array, self._states + 1)
        rows, choice_sets = (
            with_room_for(lists, 1, 0, budget) for lists in (draft.rows, draft.choice_sets)
        )
        with np.errstate(all="ignore"):  # hashes wrap around on purpose
            draft.common[rest], draft.choice_set[rest] = close(rows), close(choice_sets)
        draft.offsets[self._done :], self._state_costs[rest] = edges, 0
        self._draft = draft._replace(rows=rows, choice_sets=choice_sets)

    def _operations_per_state(self) -> int:
        edges = self._edges // max(1, self._done)
        return 8 * (len(self._moves.weights) + 2 * len(self._machine.action_costs)) + 20 * edges

    def _check(self, budget: Budget, max_states: float, more_edges: int = 0) -> None:
        budget.count_states(self._states, max_states)
        entries = int(self._draft.rows.sizes[END] + self._draft.choice_sets.sizes[END])
        per_state = _BYTES_PER_STATE + 8 * self._table.keys.shape[1]
        budget.reserve(
            per_state * (self._states + more_edges)
            + self._bytes_per_edge * self._edges
            + _BYTES_PER_CHOICE * self._choices
            + _BYTES_PER_ENTRY * entries,
            f"a process of over {self._states:,} states and {self._edges + more_edges:,} edges",
        )
        budget.check()

    def _evaluated(self, base: int, stop: int) -> Evaluated:
        """Evaluate the states `base` to `stop`, and store their own costs."""
        keys, block, draws = self._table.keys[base:stop], self._block, self._moves.draws
        state_costs = np.empty(len(keys) + 64, np.int64)
        _evaluate(self._machine, keys, block, state_costs)
        grow(self._state_costs, stop)
        self._state_costs[base:stop] = state_costs[: len(keys)] / self._scale
        whole = block.costs[:, : len(keys)]
        costs = np.where(whole == BLOCKED, FORBIDDEN, whole / self._scale)
        if self._pricing:
            self._pricing(keys, costs)
        if len(draws) > 1:
            costs = (costs.reshape(-1, len(draws), len(keys)) * draws[:, np.newaxis]).sum(axis=1)
        return Evaluated(block.successors, np.ascontiguousarray(costs))

    def _make_room(self, budget: Budget, block: Evaluated, base: int, stop: int) -> None:
        """Make room for the next state, and for a good many like it."""
        draft, needed = self._draft, self._actions * len(self._moves.bits)
        if self._add_states is expand_synchronous:
            outcomes = most_outcomes(self._moves, block, self._done - base)
            self._check(budget, MAX_KEYS, int(min(outcomes, sys.maxsize)))
            if (needed := int(outcomes)) > len(self._scratch.totals):
                self._scratch = self._new_scratch(2 * needed)
            budget.expect(20 * needed * (stop - self._done))
            budget.prepare(expand_synchronous)
        edges = needed + min(_MOST_EDGES_OF_ROOM, needed * min(self._done, _STATES_OF_ROOM))
        states = 1 + edges // max(1, needed)
        for array in (draft.offsets, draft.common, draft.choice_set):
            grow(array, stop + 1)
        grow(draft.targets, self._edges + edges)
        self._table = enlarged(self._table, edges, budget)
        self._draft = draft._replace(
            rows=with_room_for(draft.rows, states * (self._actions + 1), edges, budget),
            choice_sets=with_room_for(draft.choice_sets, states, states * self._actions, budget),
        )
        grow(self._scratch.least, len(self._draft.rows.starts))
        if self._add_states is expand_synchronous:
            grow(self._scratch.place_of, len(self._table.keys))

    def _new_scratch(self, outcomes: int) -> Scratch:
        return Scratch(
            keys=np.empty((outcomes, self._table.keys.shape[1]), np.int64),
            chances=np.empty(outcomes),
            hashes=np.empty(outcomes, np.int64),
            differences=np.empty(words_for(len(self._moves.weights)), np.int64),
            varying=np.empty(len(self._moves.bits), np.int32),
            patterns=empty_lists(
                _MOST_PATTERNS, _ENTRIES_OF_PATTERNS + 2 * len(self._block.successors)
            ),
            choice_set_of=np.empty(_MOST_PATTERNS, np.int32),
            row_of=np.empty(self._actions, np.int32),
            least=np.empty(0),
            place_of=np.zeros(0, np.int32),
            totals=np.zeros(outcomes),
        )

    def _finish(self) -> Mdp:
        draft, states = self._draft, self._states
        draft.targets.resize(self._edges, refcheck=False)
        draft.offsets.resize(states + 1, refcheck=False)
        for array in (draft.common, draft.choice_set, self._state_costs):
            array.resize(states, refcheck=False)
        starts, places, weights = _filled_part(draft.rows)
        totals = np.bincount(owners(starts), weights, len(starts) - 1).astype(np.float64)
        rows = Rows(starts, places.astype(np.int32), weights, totals)
        starts, choices, costs = _filled_part(draft.choice_sets)
        row_numbers, actions = (
            part.astype(np.int32) for part in np.divmod(choices, 1 << ACTION_BITS)
        )
        first_choice = np.zeros(states + 1, np.int64)
        np.cumsum(np.diff(starts)[draft.choice_set], out=first_choice[1:])
        return Mdp(
            offsets=draft.offsets,
            targets=draft.targets,
            state_costs=self._state_costs,
            common=draft.common,
            choice_set=draft.choice_set,
            rows=rows,
            choice_sets=ChoiceSets(starts, row_numbers, actions, costs),
            first_choice=first_choice,
        )


def _filled_part(lists: Lists) -> tuple[Longs, Longs, Floats]:
    count, end = lists.sizes[COUNT], lists.sizes[END]
    return lists.starts[: count + 1].copy(), lists.numbers[:end], lists.values[:end].copy()
