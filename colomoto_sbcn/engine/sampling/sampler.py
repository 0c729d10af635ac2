"""Share runs among the threads, count their work, and keep them within the limits."""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ...errors import LimitError
from ..arrays import Bytes, Floats, Grid, Ints, Keys, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel
from .gillespie import advance_in_time, new_cell
from .program import Program, Runs, Tally, add_figures, holds, load_run
from .steps import Draws, advance_in_steps
from .tables import tables_of

_OPERATIONS_PER_TRANSITION = 100
_OPERATIONS_AT_ONCE = 100_000_000
_OPERATIONS_AT_ONCE_IN_PYTHON = 100_000
_OPERATIONS_WORTH_A_THREAD = 500_000
_JOBS_A_THREAD = 16
_CACHE_LINE = 64


class WorkLimitError(LimitError):
    """Reports that runs have used up the operations allowed to them."""


@Kernel
def _can_move(program: Program, gates: Ints, runs: Runs, signals: Bytes) -> bool:
    for run in range(len(runs.seeds)):
        load_run(program, gates, runs, run, signals)
        for move in range(len(program.conditions)):
            if (
                holds(signals, program.conditions[move])
                and program.weights[runs.members[run], move]
            ):
                return True
    return False


@Kernel
def _look(program: Program, gates: Ints, runs: Runs, signals: Bytes, counts: Floats) -> int:
    """Add the watched figures as they are now to `sums`, and the shown literals to `counts`."""
    for run in range(len(runs.seeds)):
        load_run(program, gates, runs, run, signals)
        add_figures(program.watched, signals, runs.sums[run])
        for place in range(len(counts)):
            counts[place] += holds(signals, program.shown[place])
    return 0


class Sampler:
    """Simulates runs of `program`, from the states that `start` is given.

    `draws` is None in continuous time.
    """

    def __init__(self, program: Program, draws: Draws | None, budget: Budget) -> None:
        self._program, self._draws, self.budget = program, draws, budget
        self._tables = None if draws else tables_of(program, budget)
        self._gates = np.arange(len(program.left), dtype=np.int32)
        self._whole = 1 + program.state_bits
        self._whole += len(program.left) + len(program.conditions) + len(program.watched.literals)
        """The operations of evaluating everything once."""
        self._per_transition = _OPERATIONS_PER_TRANSITION
        if self._tables:
            self._per_transition += int(np.diff(self._tables[0].starts).max())
        self.most_operations = math.inf
        """The work since `start` at which `advance` raises `WorkLimitError`."""
        self._pace = float(program.weights.sum(axis=1).max())
        """The transitions of one run per unit of time. At first it is the most possible."""
        self._highest_pace = self._pace

    def start(self, states: Keys, seeds: Longs, members: Ints | None = None) -> None:
        """Begin one run from each of `states`, in place of any earlier ones."""
        count = len(states)
        members = np.zeros(count, np.int32) if members is None else members
        sums = np.zeros((count, self._program.watched.width))
        self.runs = Runs(
            states.copy(), seeds, members, np.zeros(count, np.bool_), sums, np.zeros(count)
        )
        self.transitions, self._pace = 0, self._highest_pace
        self.operations = 0.0
        """The work so far, by a measure that does not depend on the machine."""

    @property
    def is_at_rest(self) -> bool:
        """Tell whether no run can ever move again."""
        if self._pace > 0 or (self._draws and len(self._draws.noisy_bits)):
            return False
        arguments = self._program, self._gates, self.runs, self._signals()
        return not self.budget.unlimited().run(self.operations_for(0), _can_move, *arguments)

    def operations_for(self, duration: float) -> float:
        """Estimate the operations needed to advance all runs by `duration`."""
        moving = self._whole if self._draws else self._per_transition * self._pace
        return len(self.runs.seeds) * (self._whole + duration * moving)

    def look(self) -> Grid:
        """Return the watched figures as they are now, with one row per run."""
        self._look(np.zeros(0))
        return self.runs.sums.copy()

    def count(self) -> Floats:
        """Count the runs in which each shown literal holds now."""
        self._look(counts := np.zeros(len(self._program.shown)))
        return counts

    def _look(self, counts: Floats) -> None:
        self.runs.sums[:] = 0
        arguments = self._program, self._gates_looked_at, self.runs, self._signals(), counts
        self.budget.unlimited().run(0, _look, *arguments)
        self.operations += self.operations_for(0)

    @cached_property
    def _gates_looked_at(self) -> Ints:
        program = self._program
        is_read = np.zeros(program.first_gate + len(program.left), np.bool_)
        is_read[program.watched.literals >> 1] = is_read[program.shown >> 1] = True
        for gate in reversed(range(len(program.left))):
            if is_read[program.first_gate + gate]:
                is_read[program.left[gate] >> 1] = is_read[program.right[gate] >> 1] = True
        return np.flatnonzero(is_read[program.first_gate :]).astype(np.int32)

    def advance(self, duration: float) -> Grid:
        """Advance all runs, and return the mean of each watched figure over that time.

        The result has one row per run. After a `LimitError` the runs are at different times, and of
        no more use.
        """
        self._advance(duration, ())
        return self.runs.sums / duration

    def counts_at(self, times: Sequence[float]) -> Grid:
        """Advance all runs through some rising times above 0, and `count` at each of them."""
        if self._tables is None:
            return np.array(
                [(self.advance(b - a), self.count())[1] for a, b in pairwise([0, *times])]
            )
        shown, counts = self._tables[0].shown, self._advance(times[-1], times)
        return np.where(
            shown & 1, len(self.runs.seeds) - counts[:, shown >> 1], counts[:, shown >> 1]
        ).astype(np.float64)

    def _advance(self, duration: float, times: Sequence[float]) -> Keys:
        """Advance all runs, and return how many have each signal on at each of `times`."""
        budget, runs, count = self.budget, self.runs, len(self.runs.seeds)
        kernel = advance_in_steps if self._draws else advance_in_time
        expected = self.operations_for(duration)
        # Steps have a known cost, so too many are refused before the first.
        before = self.operations + (expected if self._draws else self.operations_for(0))
        runs.time_left[:], runs.sums[:] = duration, 0
        times_left = np.append(
            np.minimum(duration - np.array(times), np.nextafter(duration, 0)), -1
        )
        total = np.zeros(
            (len(times), len(self._tables[0].starts) - 1 if self._tables else 0), np.int64
        )
        jobs = max(
            1,
            int(min(count, budget.threads * _JOBS_A_THREAD, expected / _OPERATIONS_WORTH_A_THREAD)),
        )
        blocks = list(pairwise(np.linspace(0, count, jobs + 1).astype(int).tolist()))
        done, lock, is_over = [0], threading.Lock(), threading.Event()

        def spent() -> float:
            return before + (0 if self._draws else self._per_transition * done[0])

        def finish(first: int, last: int) -> None:
            tally = Tally(times_left, np.zeros_like(total))
            while runs.time_left[first:last].max() > 0 and not is_over.is_set():
                if spent() > self.most_operations:
                    raise WorkLimitError("the runs take too much work")
                budget.expect(max(spent(), self.operations + expected))
                budget.prepare(kernel)
                budget.check()
                work = _OPERATIONS_AT_ONCE if kernel.compiled else _OPERATIONS_AT_ONCE_IN_PYTHON
                transitions = self._advance_some(first, last, work, tally)
                with lock:
                    done[0] += transitions
            with lock:
                total[:] += tally.counts

        budget.expect(self.operations + expected)
        budget.prepare(kernel)
        try:
            budget.share_out(partial(finish, *block) for block in blocks)
        finally:
            is_over.set()  # after Ctrl-C, the other threads stop too
        if spent() > self.most_operations:
            raise WorkLimitError("the runs take too much work")
        self.transitions += done[0]
        self._pace, self.operations = done[0] / (count * duration), spent()
        return total

    def _signals(self) -> Bytes:
        return np.zeros(self._program.first_gate + len(self._program.left) + _CACHE_LINE, np.uint8)

    def _advance_some(self, first: int, last: int, operations: int, tally: Tally) -> int:
        program, runs = self._program, self.runs
        if draws := self._draws:
            flips = np.empty(len(draws.noisy_bits) + len(draws.first_move) + _CACHE_LINE, np.int32)
            most = 1 + operations // self._whole
            return advance_in_steps(
                program, self._gates, draws, runs, first, last, most, self._signals(), flips
            )
        assert self._tables is not None
        most, cell = 1 + operations // self._per_transition, new_cell(*self._tables)
        return advance_in_time(*self._tables, program.watched, runs, first, last, most, tally, cell)
