"""Share runs among the threads, count their work, and keep them within the limits."""

import copy
import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import LimitError, count_of
from ..arrays import Bytes, Flags, Floats, Grid, Ints, Keys
from ..budget import Budget
from ..occupancy import CURVE, chances_of
from ..runtime.kernels import Kernel, helper
from .gillespie import advance_in_time, new_cell
from .program import (
    NO_SLOPES,
    Advance,
    Exposure,
    Figures,
    Program,
    Runs,
    Slopes,
    add_figures,
    count_literals,
    holds,
    load_run,
)
from .steps import Draws, advance_in_steps
from .tables import Rates, Tables, tables_of

_OPERATIONS_PER_TRANSITION = 100
_OPERATIONS_AT_ONCE = 100_000_000
_OPERATIONS_AT_ONCE_IN_PYTHON = 100_000
_OPERATIONS_WORTH_A_THREAD = 500_000
_OPERATIONS_OF_A_JOB = 4_000_000
_JOBS_A_THREAD = 16
_CACHE_LINE = 64
_BYTES_TO_GROUP_A_RATE = 64
_GAUSS_POINTS = (1 + np.polynomial.legendre.leggauss(2)[0]) / 2


class WorkLimitError(LimitError):
    """Reports that runs have used up the operations allowed to them."""


@Kernel
def _mark_moves(program: Program, gates: Ints, runs: Runs, signals: Bytes, can_move: Flags) -> None:
    """Mark the moves whose condition holds in a run, with one stretch for each member."""
    moves = len(program.conditions)
    for run in range(len(runs.seeds)):
        load_run(program, gates, runs, run, signals)
        for move in range(moves):
            if holds(signals, program.conditions[move]):
                can_move[runs.members[run] * moves + move] = True


@helper
def _is_like_next(runs: Runs, run: int) -> bool:
    differing = 0
    for word in range(runs.states.shape[1]):
        differing |= runs.states[run, word] ^ runs.states[run + 1, word]
    return differing == 0


@Kernel
def _look(program: Program, gates: Ints, runs: Runs, signals: Bytes, advance: Advance) -> None:
    """Add the figures as they are now to the runs' sums, and to the counts or the tallies."""
    is_loaded, weight, size = False, 0.0, advance.exposure.runs_a_row
    for row in range(len(runs.seeds) // size):
        chances, end = advance.exposure.chances[row], (row + 1) * size
        for run in range(end - size, end):
            if not is_loaded:
                load_run(program, gates, runs, run, signals)
            is_loaded = run + 1 < end and _is_like_next(runs, run)
            add_figures(advance.figures, signals, chances, 1.0, runs.sums[run])
            weight += runs.weights[run]
            if not program.growth.is_counted:
                count_literals(program.figures, signals, advance.counts[0])
            elif not is_loaded:
                add_figures(program.figures, signals, chances, weight, advance.tallies[0])
                weight = 0.0


class Compiled:
    """Holds a program with all that is worked out once for its runs.

    `draws` is None in continuous time.
    """

    def __init__(self, program: Program, draws: Draws | None, budget: Budget) -> None:
        self.program = program
        self.draws = draws
        self.tables: tuple[Tables, Rates] | None = None
        if draws is None:
            tables, self.cases = tables_of(program, budget)
            members = len(program.rates)
            size = _BYTES_TO_GROUP_A_RATE * members * max(self.cases.size, len(self.cases.moves))
            budget.reserve(size, f"simulating {count_of(members, 'member')} at once")
            self.tables = tables, self.cases.rates_from(program.rates)
        self.gates = np.arange(len(program.left), dtype=np.int32)
        self.per_load = 1 + program.state_bits + len(program.left) + len(program.conditions)
        """The operations of evaluating everything once."""
        self.per_transition = _OPERATIONS_PER_TRANSITION
        if self.tables:
            self.per_transition += int(np.diff(self.tables[0].starts).max())

    def with_rates(self, rates: Grid) -> "Compiled":
        """Return the same program in continuous time, at other rates."""
        assert self.tables is not None
        other = copy.copy(self)
        other.program = self.program._replace(rates=rates)
        other.tables = self.tables[0], self.cases.rates_from(rates)
        return other

    def with_growth(self, rates: Floats) -> "Compiled":
        """Return the same program in continuous time, with other rates for the terms of growth."""
        assert self.tables is not None
        other, (tables, of_moves) = copy.copy(self), self.tables
        other.program = self.program._replace(growth=self.program.growth._replace(rates=rates))
        other.tables = tables._replace(growth=tables.growth._replace(rates=rates)), of_moves
        return other

    @cached_property
    def is_deterministic(self) -> bool:
        """Tell whether a run's state decides its next state."""
        draws = self.draws
        if draws is None or len(draws.modes) > 1 or len(draws.noisy_bits):
            return False
        return bool((self.program.rates == 1).all() and not self.program.cases.any())

    @cached_property
    def gates_of_figures(self) -> Ints:
        """Return the gates that the figures read."""
        program = self.program
        is_read = np.zeros(program.first_gate + len(program.left), np.bool_)
        is_read[program.figures.literals >> 1] = True
        for gate in reversed(range(len(program.left))):
            if is_read[program.first_gate + gate]:
                is_read[program.left[gate] >> 1] = is_read[program.right[gate] >> 1] = True
        return np.flatnonzero(is_read[program.first_gate :]).astype(np.int32)

    def first_figures(self, width: int) -> Figures:
        """Return the figures of the first columns. The entries must be sorted by column."""
        literals, columns, weights, _, cases = self.program.figures
        count = np.searchsorted(columns, width)
        return Figures(literals[:count], columns[:count], weights[:count], width, cases[:count])

    def sums_of(self, counts: Keys | Grid, chances: Grid) -> Grid:
        """Turn rows of counts of literals, and of `chances` of cases, into sums of the figures."""
        figures = self.program.figures
        counts = counts * chances[:, figures.cases]
        sums = np.zeros((figures.width, len(counts)))
        np.add.at(sums, figures.columns, (counts * figures.weights).T)
        return sums.T

    def new_signals(self) -> Bytes:
        """Return the workspace in which one thread evaluates the gates."""
        return np.zeros(self.program.first_gate + len(self.gates) + _CACHE_LINE, np.uint8)


class _SumInOrder:
    """Adds up arrays by their numbers, so that rounding does not depend on which comes first."""

    def __init__(self) -> None:
        self.total: Any = 0
        self._added = 0
        self._waiting: dict[int, Any] = {}

    def add(self, number: int, array: Any) -> None:
        """Add an array, as soon as all those with lower numbers have been."""
        self._waiting[number] = array
        while self._added in self._waiting:
            self.total += self._waiting.pop(self._added)
            self._added += 1


class Sampler:
    """Advances `runs` of a program. Each adds up as many figures as its `sums` have columns."""

    def __init__(self, compiled: Compiled, runs: Runs, budget: Budget) -> None:
        self._compiled = compiled
        self.runs = runs
        self.budget = budget
        self.transitions = 0
        self.operations = 0.0
        """The work so far, by a measure that does not depend on the machine."""
        self.most_operations = math.inf
        """The work at which `advance` raises `WorkLimitError`."""
        self.pace = float(compiled.program.rates.sum(axis=1).max())
        """The transitions of one run per unit of time. At first it is the most possible."""
        self.slopes: Slopes = NO_SLOPES
        self.expose(np.zeros((1, CURVE * compiled.program.case_table.shape[1])))

    def use_rates(self, rates: Grid) -> None:
        """Go on in continuous time at other rates, with one row for each member of the runs."""
        self._compiled = self._compiled.with_rates(rates)

    def expose(self, curves: Grid) -> None:
        """Give the inputs with pharmacology these curves, in one row for each part of the runs."""
        self._curves = curves.copy()

    def _chances_at(self, times: Sequence[float]) -> Grid:
        """Return the probability of each case at some times from now, in the first row."""
        table = self._compiled.program.case_table
        if len(table) == 1 or not len(times):
            return np.ones((len(times), len(table)))
        return np.array([chances_of(table, self._curves[:1], time)[0] for time in times])

    def _exposure_over(self, duration: float) -> Exposure:
        table, curves = self._compiled.program.case_table, self._curves
        chances = np.ones((len(curves), 1))
        if len(table) > 1:
            times = [0.0] if self._compiled.draws else duration * _GAUSS_POINTS
            chances = np.mean([chances_of(table, curves, time) for time in times], axis=0)
        runs_a_row = max(1, len(self.runs.seeds) // len(curves))
        return Exposure(table, curves, runs_a_row, chances, self.runs.time_left.copy())

    def possible_rates(self) -> Floats:
        """Return the least rate at which each move can happen in a run now, or else infinity."""
        compiled, rates = self._compiled, self._compiled.program.rates
        can_move = np.zeros(rates.size, np.bool_)
        arguments = compiled.program, compiled.gates, self.runs, compiled.new_signals(), can_move
        self.budget.unlimited().run(self.operations_for(0), _mark_moves, *arguments)
        is_possible = can_move.reshape(rates.shape) & (rates > 0)
        return np.where(is_possible, rates, np.inf).min(axis=0)  # type: ignore[no-any-return]

    def operations_for(self, duration: float) -> float:
        """Estimate the operations needed to advance all runs by `duration`."""
        compiled = self._compiled
        moving = compiled.per_load if compiled.draws else compiled.per_transition * self.pace
        return len(self.runs.seeds) * (compiled.per_load + duration * moving)

    def look(self, width: int | None = None) -> tuple[Grid, Floats]:
        """Return the first figures of each run as they are now, and the sums of all figures.

        By default they are as many as the runs add up.
        """
        compiled = self._compiled
        width = self.runs.sums.shape[1] if width is None else width
        runs = self.runs._replace(sums=np.zeros((len(self.runs.seeds), width)))
        entries = len(compiled.program.figures.literals)
        advance = self._advance_of(self._exposure_over(0.0), 0.0, np.zeros(1), entries)
        advance = advance._replace(figures=compiled.first_figures(width))
        arguments = compiled.program, compiled.gates_of_figures, runs, compiled.new_signals()
        self.budget.unlimited().run(0, _look, *arguments, advance)
        self.operations += self.operations_for(0)
        if compiled.program.growth.is_counted:
            return runs.sums, advance.tallies[0, : compiled.program.figures.width]
        return runs.sums, compiled.sums_of(advance.counts, advance.exposure.chances[:1])[0]

    def advance(
        self,
        duration: float | Floats,
        times: Sequence[float] = (),
        decay: float = 0.0,
        early: float | Floats = 0.0,
    ) -> Grid:
        """Advance all runs, and return the sum of each figure over them at each of `times`.

        The times rise, from 0 to before `duration`. Without any, each run may have a duration of
        its own, or stop `early` by its own time while the concentrations go on falling. After a
        `LimitError` the runs are at different times, and of no more use.
        """
        compiled, runs = self._compiled, self.runs
        is_weighted, longest = compiled.program.growth.is_counted, float(np.max(duration))
        times_left = np.append(longest - np.array(times), -1)
        runs.time_left[:] = duration - early
        if is_weighted:
            runs.time_left[runs.weights <= 0] = 0
        chances = self._chances_at(times)
        if compiled.tables is None:
            counts = self._share_out(
                longest, decay, times_left, len(compiled.program.figures.literals)
            )[:-1]
            return (
                counts[:, : compiled.program.figures.width]
                if is_weighted
                else compiled.sums_of(counts, chances)
            )
        tables = compiled.tables[0]
        counts = self._share_out(longest, decay, times_left, len(tables.starts))[:-1]
        all_runs = (
            counts[:, len(tables.starts) - 1 : len(tables.starts)]
            if is_weighted
            else len(runs.seeds)
        )
        counts = (counts if is_weighted else np.cumsum(counts, axis=0))[:, tables.figures >> 1]
        return compiled.sums_of(np.where(tables.figures & 1, all_runs - counts, counts), chances)

    def _advance_of(
        self, exposure: Exposure, decay: float, times_left: Floats, width: int
    ) -> Advance:
        program = self._compiled.program
        figures = self._compiled.first_figures(self.runs.sums.shape[1])
        counts = np.zeros((len(times_left) + 1, width), np.int64)[:-1]  # padded for other threads
        rows = len(times_left) * program.growth.is_counted
        return Advance(
            figures,
            decay,
            times_left,
            counts,
            np.zeros((rows, max(width, program.figures.width))),
            exposure,
            self.slopes,
        )

    def _share_out(self, duration: float, decay: float, times_left: Floats, width: int) -> Any:
        """Advance all runs on all threads, and add up the threads' counts or tallies."""
        budget, runs, compiled = self.budget, self.runs, self._compiled
        kernel = advance_in_steps if compiled.draws else advance_in_time
        expected = self.operations_for(duration)
        # Steps have a known cost, so too many are refused before the first.
        before = self.operations + (expected if compiled.draws else self.operations_for(0))
        per_transition = 0 if compiled.draws else compiled.per_transition
        exposure = self._exposure_over(duration)
        counts, transitions = _SumInOrder(), 0
        lock, is_over = threading.Lock(), threading.Event()

        def check_work() -> float:
            spent = before + per_transition * transitions
            if spent > self.most_operations:
                raise WorkLimitError("the runs take too much work")
            return spent

        def finish(job: int, first: int, last: int) -> None:
            nonlocal transitions
            advance = self._advance_of(exposure, decay, times_left, width)
            while runs.time_left[first:last].max() > 0 and not is_over.is_set():
                budget.expect(check_work())
                budget.prepare(kernel)
                budget.check()
                work = _OPERATIONS_AT_ONCE if kernel.compiled else _OPERATIONS_AT_ONCE_IN_PYTHON
                done = self._advance_some(first, last, work, advance)
                with lock:
                    transitions += done
            with lock:
                counts.add(job, advance.tallies if len(advance.tallies) else advance.counts)

        count = len(runs.seeds)
        jobs = np.clip(expected / _OPERATIONS_OF_A_JOB / budget.threads, 1, _JOBS_A_THREAD)
        jobs = min(count, budget.threads * int(jobs), expected / _OPERATIONS_WORTH_A_THREAD)
        blocks = pairwise(np.linspace(0, count, max(1, int(jobs)) + 1).astype(int).tolist())
        budget.expect(self.operations + expected)
        budget.prepare(kernel)
        try:
            budget.share_out(partial(finish, job, *own) for job, own in enumerate(blocks))
        finally:
            is_over.set()  # after Ctrl-C, the other threads stop too
        self.operations = check_work()
        self.transitions += transitions
        self._curves[:, ::CURVE] *= np.exp(-duration * self._curves[:, 2::CURVE])
        self.pace = transitions / (count * duration)
        return counts.total

    def _advance_some(self, first: int, last: int, operations: int, advance: Advance) -> int:
        compiled, draws = self._compiled, self._compiled.draws
        if draws:
            flips = np.empty(len(draws.noisy_bits) + len(draws.first_move) + _CACHE_LINE, np.int32)
            most = 1 + operations // compiled.per_load
            arguments = compiled.program, compiled.gates, draws, self.runs, first, last, most
            is_met = np.zeros(len(compiled.program.case_table) + _CACHE_LINE, np.uint8)
            return advance_in_steps(*arguments, advance, compiled.new_signals(), is_met, flips)
        assert compiled.tables is not None
        most = 1 + operations // compiled.per_transition
        cell = new_cell(*compiled.tables)
        return advance_in_time(*compiled.tables, self.runs, first, last, most, advance, cell)
