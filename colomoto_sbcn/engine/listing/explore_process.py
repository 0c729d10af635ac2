"""Breadth-first listing of a Markov decision process."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Grid, Keys, Longs, grow, owners, words_for
from ..budget import Budget, SizeLimitError
from ..process import Menus, Process, Rows
from ..runtime.kernels import Kernel
from .draws import list_draws, most_outcomes
from .expand import best_lanes, new_block
from .jumps import list_jumps
from .layers import Layers
from .lists import COUNT, END, Lists, close, empty_lists, with_room_for
from .machine import BLOCKED, Block, Machine
from .options import ACTION_BITS, FORBIDDEN, Draft, Evaluated, Moves, Scratch
from .sliced import evaluate_block
from .table import MAX_KEYS, Table, enlarged

# What listing and solving a process take in all, besides the packed states.
_BYTES_PER_EDGE = 10
_BYTES_PER_UNEQUAL_WEIGHT = 5
_BYTES_PER_STATE = 175
_BYTES_PER_OPTION = 4
_BYTES_PER_ENTRY = 48
_MOST_PATTERNS = 1 << 14
_ENTRIES_OF_PATTERNS = 1 << 19
_STATES_OF_ROOM = 256
_MOST_EDGES_OF_ROOM = 1 << 16

Pricing = Callable[[Keys, Grid], None]
"""Adds to the costs, one row an action of the machine, of the states in the columns."""


class ListedProcess(NamedTuple):
    process: Process
    table: Table
    layer_ends: Sequence[int]
    """As in `Layers`. States past the last have no options, as they were not explored."""


@Kernel
def _evaluate(machine: Machine, keys: Keys, block: Block, state_costs: Longs) -> None:
    evaluate_block(machine, keys, block, state_costs)


class ProcessExplorer:
    """Lists what can be reached from the states in `table`. Costs are divided by `scale`."""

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
        self._add_states = list_jumps if is_asynchronous else list_draws
        self._choices = len(machine.action_costs) // len(moves.draws)
        self._block_states = 64 * best_lanes(machine)
        self._block = new_block(machine, self._block_states)
        self._state_costs = np.zeros(0)
        targets, common, menu = (np.zeros(0, np.int32) for _ in range(3))
        self._draft = Draft(
            np.zeros(1, np.int64), targets, common, menu, empty_lists(), empty_lists()
        )
        self._done = self._options = 0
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
    ) -> ListedProcess:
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
            menus, menu = self._draft.menus.starts, self._draft.menu[base:stop]
            self._options += int((menus[menu + 1] - menus[menu]).sum())
        self._leave_the_rest(budget)
        return ListedProcess(self._finish(), self._table, layers.ends)

    def _leave_the_rest(self, budget: Budget) -> None:
        draft, rest, edges = self._draft, slice(self._done, self._states), self._edges
        if self._done == self._states:
            return
        for array in (draft.offsets, draft.common, draft.menu, self._state_costs):
            grow(array, self._states + 1)
        rows, menus = (with_room_for(lists, 1, 0, budget) for lists in (draft.rows, draft.menus))
        with np.errstate(all="ignore"):  # hashes wrap around on purpose
            draft.common[rest], draft.menu[rest] = close(rows), close(menus)
        draft.offsets[self._done :], self._state_costs[rest] = edges, 0
        self._draft = draft._replace(rows=rows, menus=menus)

    def _operations_per_state(self) -> int:
        edges = self._edges // max(1, self._done)
        return 8 * (len(self._moves.weights) + 2 * len(self._machine.action_costs)) + 20 * edges

    def _check(self, budget: Budget, max_states: float, more_edges: int = 0) -> None:
        budget.status.states = self._states
        if self._states > max_states:
            raise SizeLimitError(f"more than {max_states:,} states can be reached")
        entries = int(self._draft.rows.sizes[END] + self._draft.menus.sizes[END])
        per_state = _BYTES_PER_STATE + 8 * self._table.keys.shape[1]
        budget.reserve(
            per_state * (self._states + more_edges)
            + self._bytes_per_edge * self._edges
            + _BYTES_PER_OPTION * self._options
            + _BYTES_PER_ENTRY * entries,
            f"a process of over {self._states:,} states and {self._edges + more_edges:,} edges",
        )
        budget.check()

    def _evaluated(self, base: int, stop: int) -> Evaluated:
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
        """For the next state, and for a good many like it."""
        draft, needed = self._draft, self._choices * len(self._moves.bits)
        if self._add_states is list_draws:
            outcomes = most_outcomes(self._moves, block, self._done - base)
            self._check(budget, MAX_KEYS, int(min(outcomes, sys.maxsize)))
            if (needed := int(outcomes)) > len(self._scratch.totals):
                self._scratch = self._new_scratch(2 * needed)
            budget.expect(20 * needed * (stop - self._done))
            budget.prepare(list_draws)
        edges = needed + min(_MOST_EDGES_OF_ROOM, needed * min(self._done, _STATES_OF_ROOM))
        states = 1 + edges // max(1, needed)
        for array in (draft.offsets, draft.common, draft.menu):
            grow(array, stop + 1)
        grow(draft.targets, self._edges + edges)
        self._table = enlarged(self._table, edges, budget)
        self._draft = draft._replace(
            rows=with_room_for(draft.rows, states * (self._choices + 1), edges, budget),
            menus=with_room_for(draft.menus, states, states * self._choices, budget),
        )
        grow(self._scratch.least, len(self._draft.rows.starts))
        if self._add_states is list_draws:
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
            menu_of=np.empty(_MOST_PATTERNS, np.int32),
            row_of=np.empty(self._choices, np.int32),
            least=np.empty(0),
            place_of=np.zeros(0, np.int32),
            totals=np.zeros(outcomes),
        )

    def _finish(self) -> Process:
        draft, states = self._draft, self._states
        draft.targets.resize(self._edges, refcheck=False)
        draft.offsets.resize(states + 1, refcheck=False)
        for array in (draft.common, draft.menu, self._state_costs):
            array.resize(states, refcheck=False)
        starts, places, weights = _filled_part(draft.rows)
        totals = np.bincount(owners(starts), weights, len(starts) - 1).astype(np.float64)
        rows = Rows(starts, places.astype(np.int32), weights, totals)
        starts, options, costs = _filled_part(draft.menus)
        row_numbers, actions = (
            part.astype(np.int32) for part in np.divmod(options, 1 << ACTION_BITS)
        )
        first_option = np.zeros(states + 1, np.int64)
        np.cumsum(np.diff(starts)[draft.menu], out=first_option[1:])
        return Process(
            offsets=draft.offsets,
            targets=draft.targets,
            state_costs=self._state_costs,
            common=draft.common,
            menu=draft.menu,
            rows=rows,
            menus=Menus(starts, row_numbers, actions, costs),
            first_option=first_option,
        )


def _filled_part(lists: Lists) -> tuple[Longs, Longs, Floats]:
    count, end = lists.sizes[COUNT], lists.sizes[END]
    return lists.starts[: count + 1].copy(), lists.numbers[:end], lists.values[:end].copy()
