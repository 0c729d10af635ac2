"""Count a stream of states by the key that a machine gives each, keeping none of the states."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Keys, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_graph import BYTES_PER_STATE
from .explore import Batch, expand, new_batch
from .machine import Machine
from .table import MISSING, Table, bytes_per_state, empty_table, enlarged, intern, room


class _Tally(NamedTuple):
    counts: Longs
    origins: Longs


@Kernel
def _count(batch: Batch, states: int, first_index: int, table: Table, tally: _Tally) -> None:
    edge = 0
    for state in range(states):
        if batch.ends[state] == edge:
            continue
        number = batch.targets[edge]
        if number == MISSING:
            known = table.size[0]
            number = intern(table, batch.keys, edge, batch.hashes[edge])
            if number == known:
                tally.origins[number] = first_index + state
        tally.counts[number] += 1
        edge += 1


class KeyCounter:
    """Counts states by their output under a machine that has one action.

    States in which that action is not allowed are left out.
    """

    def __init__(self, machine: Machine, budget: Budget) -> None:
        self.table = empty_table(len(machine.outputs))
        self._machine = machine
        self._batches, self._budget = list[Batch](), budget
        for _ in range(budget.threads):
            batch, self._budget = new_batch(machine, self._budget)
            self._batches.append(batch)
        self._tally = _Tally(*np.zeros((2, len(self.table.keys)), np.int64))
        self._seen = 0

    @property
    def chunk_size(self) -> int:
        """Return the most states that one chunk may have."""
        return self._batches[0].max_states

    @property
    def origins(self) -> Longs:
        """Return, for each key, the place in the stream of its first state."""
        return self._tally.origins[: self.table.size[0]]

    def take_counts(self) -> Longs:
        """Return how many states have had each key since the last call."""
        counts = self._tally.counts[: self.table.size[0]].copy()
        self._tally.counts[: len(counts)] = 0
        return counts

    def add(self, chunks: Sequence[Callable[[], Keys]]) -> None:
        """Count the states of up to one chunk per thread.

        Each chunk is a function that makes its states, on the thread that reads them.
        """
        self._budget.status.states = self._seen
        self._budget.check()
        self._budget.prepare(expand, _count)
        jobs = [partial(self._encode, *job) for job in zip(chunks, self._batches, strict=False)]
        for states, batch in zip(self._budget.run_together(jobs), self._batches, strict=False):
            self._make_room(states)
            _count(batch, states, self._seen, self.table, self._tally)
            self._seen += states

    def _encode(self, chunk: Callable[[], Keys], batch: Batch) -> int:
        states = chunk()
        expand(self._machine, states, self.table, batch)
        return len(states)

    def _make_room(self, extra: int) -> None:
        if room(self.table) >= extra:
            return
        size = int(self.table.size[0])
        per_state = bytes_per_state(self.table.keys.shape[1], BYTES_PER_STATE)
        self._budget.reserve(per_state * size, f"a graph of over {size:,} states")
        self.table = enlarged(self.table, extra, self._budget)
        grown = np.zeros((2, len(self.table.keys)), np.int64)
        grown[0, :size], grown[1, :size] = self._tally.counts[:size], self._tally.origins[:size]
        self._tally = _Tally(*grown)
