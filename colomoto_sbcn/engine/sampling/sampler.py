"""Advance many random runs together, on all threads.

A seed gives the same runs on any number of threads.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from ..arrays import Bytes, Grid, Keys, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel
from .runs import (
    Draws,
    Program,
    Runs,
    advance_in_steps,
    advance_in_time,
    holds,
    load_run,
    readers_of,
)

_OPERATIONS_PER_TRANSITION = 100
_OPERATIONS_AT_ONCE = 100_000_000
_CACHE_LINE = 64


@Kernel
def _can_move(program: Program, runs: Runs, signals: Bytes) -> bool:
    for run in range(len(runs.seeds)):
        load_run(program, runs, run, signals)
        for condition in program.conditions:
            if holds(signals, condition):
                return True
    return False


class Sampler:
    """Simulate one run of `program` from each of `states`.

    `draws` is None in continuous time.
    """

    def __init__(
        self, program: Program, draws: Draws | None, states: Keys, seeds: Longs, budget: Budget
    ) -> None:
        self._program, self._draws, self.budget = program, draws, budget
        self._readers = None if draws else readers_of(program)
        time_on = np.zeros((len(states), len(program.watched)))
        self.runs = Runs(states.copy(), seeds, np.zeros(len(states), np.bool_), time_on)
        self.transitions = 0
        self.operations = 0.0
        """The work so far, by a measure that does not depend on the machine."""
        self._pace = float(program.weights.sum())
        """The transitions of one run per unit of time. At first it is the most possible."""

    @property
    def is_at_rest(self) -> bool:
        """Tell whether no run can ever move again."""
        if self._pace > 0 or (self._draws and len(self._draws.noisy_bits)):
            return False
        signals = np.zeros(self._program.first_gate + len(self._program.left), np.uint8)
        return not self.budget.unlimited().run(
            self.operations_for(0), _can_move, self._program, self.runs, signals
        )

    def operations_for(self, duration: float) -> float:
        """Estimate the operations needed to advance all runs by `duration`."""
        program = self._program
        whole = (
            len(program.left) + len(program.conditions) + len(program.watched) + program.state_bits
        )
        moving = whole if self._draws else _OPERATIONS_PER_TRANSITION * self._pace
        return len(self.runs.seeds) * (whole + duration * moving)

    def advance(self, duration: float) -> Grid:
        """Advance all runs, and return the share of `duration` for which each literal held.

        The result has one row per run, and one column per watched literal.
        """
        budget, count, transitions = self.budget, len(self.runs.seeds), 0
        budget.expect(self.operations + self.operations_for(duration))
        budget.prepare(advance_in_steps if self._draws else advance_in_time)
        turns = 1 + int(self.operations_for(duration) / (_OPERATIONS_AT_ONCE * budget.threads))
        cuts = np.linspace(0, count, min(count, turns * budget.threads) + 1).astype(int).tolist()
        jobs = [
            partial(self._advance_some, first, last, duration) for first, last in pairwise(cuts)
        ]
        for turn in range(0, len(jobs), budget.threads):
            budget.check()
            transitions += sum(budget.run_together(jobs[turn : turn + budget.threads]))
        self.transitions = self.transitions + transitions
        self._pace = transitions / (count * duration)
        self.operations += self.operations_for(duration)
        return self.runs.time_on / duration

    def _advance_some(self, first: int, last: int, duration: float) -> int:
        program = self._program
        signals = np.zeros(program.first_gate + len(program.left) + _CACHE_LINE, np.uint8)
        if draws := self._draws:
            flips = np.empty(len(draws.noisy_bits) + len(draws.first_move) + _CACHE_LINE, np.int32)
            return advance_in_steps(
                program, draws, self.runs, first, last, int(duration), signals, flips
            )
        assert self._readers is not None
        tree = np.zeros(2 << max(1, (len(program.conditions) - 1).bit_length()))
        return advance_in_time(
            program, self._readers, self.runs, first, last, duration, signals, tree
        )
