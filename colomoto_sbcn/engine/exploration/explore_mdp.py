"""Explore the state space of a stochastic model breadth first, and build its MDP."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Grid, Keys, Longs, grow, owners, words_for
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_mdp import BYTES_PER_EDGE, BYTES_PER_STATE, ChoiceSets, Mdp, Rows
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
from .explore import OPERATIONS_AT_ONCE, Layers, best_lanes, block_bytes, new_block
from .machine import BLOCKED, Block, Machine, evaluate_block
from .table import (
    COUNT,
    END,
    Lists,
    Table,
    bytes_per_state,
    close,
    empty_lists,
    enlarged,
    with_room_for,
)

# The memory for exploring and solving an MDP, besides that of its states and edges.
_BYTES_PER_UNEQUAL_WEIGHT = 5
_BYTES_PER_CHOICE = 4
_BYTES_PER_ENTRY = 48
_BYTES_PER_COST = 32
_BYTES_PER_ACTION = 80
_BYTES_PER_PAIR = 16
_MOST_PATTERNS = 1 << 14
_ENTRIES_OF_PATTERNS = 1 << 19
_STATES_OF_ROOM = 256
_MOST_EDGES_OF_ROOM = 1 << 16
_EDGES_TO_JUDGE_BY = 1 << 21
_EDGES_AN_ENTRY = 3
"""A probability that is stored for one state alone takes as much memory as so many edges."""
_MOST_CONDITIONS_IN_PYTHON = 20_000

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


_most_outcomes = Kernel(most_outcomes)


def _steered_moves(machine: Machine, moves: Moves) -> int:
    """Return an upper bound on the number of moves whose weight depends on the action."""
    signals = machine.outputs >> 1
    is_control = (machine.first_control <= signals) & (signals < machine.first_gate)
    is_steered = is_control | (signals >= machine.first_gate + machine.static_gates)
    return min(len(moves.bits), int(is_steered.sum()))


class MdpExplorer:
    """Explores what can be reached from the states in `table`, dividing costs by `scale`."""

    def __init__(
        self,
        machine: Machine,
        moves: Moves,
        is_asynchronous: bool,
        scale: int,
        table: Table,
        budget: Budget,
        pricing: Pricing | None = None,
    ) -> None:
        self._machine, self._moves, self._scale = machine, moves, float(scale)
        self._table, self._pricing = table, pricing
        self._add_states = expand_asynchronous if is_asynchronous else expand_synchronous
        self._actions = len(machine.action_costs) // len(moves.draws)
        self._block_states, pairs = 64 * best_lanes(machine, budget), len(machine.action_costs)
        self._pattern_entries = min(_ENTRIES_OF_PATTERNS, budget.memory // (20 * _BYTES_PER_PAIR))
        self._pattern_entries += 2 * pairs * words_for(len(machine.outputs))
        self._budget = budget.holding(
            block_bytes(machine, self._block_states)
            + pairs * (_BYTES_PER_COST * self._block_states + _BYTES_PER_ACTION)
            + _BYTES_PER_PAIR * self._pattern_entries * is_asynchronous,
            f"trying {self._actions:,} input combinations",
        )
        self._block = new_block(machine, self._block_states)
        # Padded as the block is, since rows a power of two apart would share their cache lines.
        self._costs = np.empty(self._block.costs.shape)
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
        self._bytes_per_edge = BYTES_PER_EDGE + _BYTES_PER_UNEQUAL_WEIGHT * (not is_uniform)
        self._scratch = self._new_scratch(len(moves.bits) + 1)

    @property
    def _states(self) -> int:
        return int(self._table.size[0])

    @property
    def _edges(self) -> int:
        return int(self._draft.offsets[self._done])

    def run(self, max_states: float = math.inf, depth: int | None = None) -> ExploredMdp:
        """Explore to the end, or to `depth` steps, and return the MDP.

        More than `max_states` states raise `SizeLimitError`, and so do too many edges for them.
        """
        budget, layers = self._budget, Layers(depth)
        budget.status.stage = "listing states"
        while self._done < (last := layers.stop(self._done, self._states)):
            self._check(max_states, last)
            budget.expect(self._states * self._operations_per_state())
            budget.prepare(_evaluate, self._add_states)
            base, stop = self._done, min(last, self._done + self._block_states)
            block = self._evaluated(base, stop)
            while self._done < stop:
                until = min(stop, self._done + self._make_room(block, base, stop, max_states))
                arguments = self._done, until, self._table, self._scratch, self._draft
                self._done = int(self._add_states(self._moves, block, base, *arguments))
                self._check(max_states, last)
            choice_sets = self._draft.choice_sets.starts
            choice_set = self._draft.choice_set[base:stop]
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

    def _check(
        self, max_states: float, last: int = 0, more_edges: int = 0, more_entries: int = 0
    ) -> None:
        """Ask the budget for the process so far and for more. States up to `last` are queued."""
        budget, words, edges = self._budget, self._table.keys.shape[1], self._edges + more_edges
        if self._add_states is expand_synchronous and self._edges > _EDGES_TO_JUDGE_BY:
            so_far = self._edges + _EDGES_AN_ENTRY * int(self._draft.rows.sizes[END])
            edges = max(edges, so_far * last // self._done)  # the queue is like those before
        budget.count_states(self._states, max_states, edges, words)
        entries = int(self._draft.rows.sizes[END] + self._draft.choice_sets.sizes[END])
        budget.reserve(
            bytes_per_state(words, BYTES_PER_STATE) * (self._states + more_edges)
            + self._bytes_per_edge * self._edges
            + _BYTES_PER_CHOICE * self._choices
            + _BYTES_PER_ENTRY * entries
            + _BYTES_PER_PAIR * more_entries,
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
        whole, costs = block.costs[:, : len(keys)], self._costs[:, : len(keys)]
        np.divide(whole, self._scale, out=costs)
        np.copyto(costs, FORBIDDEN, where=whole == BLOCKED)
        if self._pricing:
            self._pricing(keys, costs)
        if len(draws) > 1:
            by_draw = costs.reshape(-1, len(draws), len(keys)) * draws[:, np.newaxis]
            costs[: self._actions] = by_draw.sum(axis=1)
        return Evaluated(block.successors, self._costs[: self._actions])

    def _most_for_a_state(self, block: Evaluated, column: int) -> tuple[int, int]:
        """Return upper bounds on the edges of a state, and on the entries of its rows."""
        moves = self._moves
        if self._add_states is expand_asynchronous:
            return len(moves.bits), len(moves.bits) + self._actions * len(self._scratch.varying)
        if len(self._machine.action_costs) * len(moves.weights) > _MOST_CONDITIONS_IN_PYTHON:
            self._budget.prepare(_most_outcomes)
        outcomes = int(min(_most_outcomes(moves, block, column), sys.maxsize))
        return outcomes, outcomes

    def _make_room(self, block: Evaluated, base: int, stop: int, max_states: float) -> int:
        """Make room for a good many states like the next, and return how many to add at once."""
        draft, budget = self._draft, self._budget
        edges, entries = self._most_for_a_state(block, self._done - base)
        self._check(max_states, more_edges=edges, more_entries=entries)
        operations = 20 * edges + len(self._machine.action_costs) * len(self._moves.weights)
        if self._add_states is expand_synchronous:
            if edges > len(self._scratch.totals):
                self._scratch = self._new_scratch(2 * edges)
            budget.expect(operations * (stop - self._done))
            budget.prepare(expand_synchronous)
        spare = min(_MOST_EDGES_OF_ROOM, budget.memory // (20 * BYTES_PER_STATE))
        states = 1 + min(spare // max(1, entries), self._done, _STATES_OF_ROOM)
        edges, entries = states * edges, states * entries
        for array in (draft.offsets, draft.common, draft.choice_set):
            grow(array, stop + 1)
        grow(draft.targets, self._edges + edges)
        self._table = enlarged(self._table, edges, budget)
        self._draft = draft._replace(
            rows=with_room_for(draft.rows, states * (self._actions + 1), entries, budget),
            choice_sets=with_room_for(draft.choice_sets, states, states * self._actions, budget),
        )
        grow(self._scratch.least, len(self._draft.rows.starts))
        if self._add_states is expand_synchronous:
            grow(self._scratch.place_of, len(self._table.keys))
        return 1 + OPERATIONS_AT_ONCE // max(1, operations)

    def _new_scratch(self, outcomes: int) -> Scratch:
        return Scratch(
            keys=np.empty((outcomes, self._table.keys.shape[1]), np.int64),
            chances=np.empty(outcomes),
            hashes=np.empty(outcomes, np.int64),
            differences=np.empty(words_for(len(self._moves.weights)), np.int64),
            varying=np.empty(_steered_moves(self._machine, self._moves), np.int32),
            move_of=owners(self._moves.first_condition).astype(np.int32),
            flipped=np.empty(len(self._moves.bits), np.int32),
            patterns=empty_lists(_MOST_PATTERNS, self._pattern_entries),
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
