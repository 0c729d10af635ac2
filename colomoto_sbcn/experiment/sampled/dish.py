"""Run many schedules on the same cells, which may be of several members, to compare them."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...engine.arrays import Longs
from ...engine.budget import Budget
from ...model.problem import ControlProblem
from ...model.schedule import Dosing
from ...system.rates import alike_groups
from ..treatment import Protocol
from .cells import Sample, SampledCells, Stock
from .closed_loop import AlikeProblems
from .costs import Costs, run_to_the_end
from .settling import Work, run_for, settle

_MOST_RUNS_AT_ONCE = 1 << 17
_BYTES_PER_RUN = 500
_OPERATIONS_TO_SETTLE = 3e8
_FEWEST_LAPS = 32


class Dish:
    """Runs protocols that give only inputs, levels and modes that some `dosings` have.

    Whoever makes the schedules keeps to the limits on the inputs.
    """

    def __init__(
        self,
        problems: Sequence[ControlProblem],
        dosings: Sequence[Dosing],
        seed: int,
        budget: Budget,
    ) -> None:
        self.budget = budget
        self._loops = []
        self._stocks: dict[int, Stock] = {}
        self._group_of = np.zeros(len(problems), np.int64)
        self._lengths: dict[int, float] = {}
        """For how long the long run of each group is followed."""
        free = [replace(problem, actions=problem.unconstrained().actions) for problem in problems]
        for group, members in enumerate(alike_groups(free)):
            alike = AlikeProblems([free[member] for member in members], all_nodes=False)
            self._loops.append(alike.closed_loop(Protocol(dosings, [], []), budget))
            self._group_of[members] = group
            for row, member in enumerate(members):
                self._stocks[member] = Stock(self._loops[-1], free[member], row, [seed, 2, member])
        self.has_chance = any(loop.has_chance for loop in self._loops)

    def with_even_rates(self, least: float) -> "Dish":
        """Return the dish in continuous time in which no path is rare for being slow."""
        dish = copy.copy(self)
        loops = [loop.with_even_rates(least, self.budget) for loop in self._loops]
        vars(dish).update(_loops=loops, _lengths={})
        return dish

    def costs(self, protocol: Protocol, members: Longs) -> Costs:
        """Run every arm on the same fresh cells, of which there is one of each of `members`."""
        shape = len((protocol.once or protocol.cycle)[0].arms), len(members)
        self.budget.reserve(24 * math.prod(shape), "comparing schedules")
        found = Costs(np.empty(shape), np.empty(shape, np.bool_))
        for group, columns, sample in self._samples(members, shape[0]):
            loop = self._loops[group]
            length = self._lengths.get(group, 4 * max(protocol.duration, protocol.period))
            cells = SampledCells(loop, protocol, sample, self.budget)
            costs = run_to_the_end(cells, partial(run_for, length=length)).costs
            found.paid[:, columns], found.is_broken[:, columns] = costs
        return found

    def settle(self, protocol: Protocol, members: Longs) -> None:
        """Lengthen the long run, if there is one, until these arms seem to have reached it."""
        if not protocol.cycle:
            return
        work = _OPERATIONS_TO_SETTLE / len(self._loops)
        settled = partial(settle, work=Work(0, work, work), budget=self.budget)
        for group, _, sample in self._samples(members, len(protocol.cycle[0].arms)):
            cells = SampledCells(self._loops[group], protocol, sample, self.budget, reads_all=True)
            long_run = run_to_the_end(cells, settled).long_run
            assert long_run is not None
            length = long_run.length
            if long_run.is_settled and not long_run.is_final:
                length /= 2  # the quarter before had settled too
            # Each quarter must be whole periods, also of schedules that are not constant.
            laps = max(_FEWEST_LAPS, 4 * math.ceil(length / protocol.period / 4))
            if protocol.cycle[0].is_paid or cells.loop.compiled.draws:
                length = laps * protocol.period
            self._lengths[group] = max(length, self._lengths.get(group, 0))

    def _samples(self, members: Longs, arms: int) -> Iterator[tuple[int, Longs, Sample]]:
        """Yield each group with a few fresh cells at a time, and their places in `members`."""
        order = np.lexsort([members, self._group_of[members]])
        cuts = 1 + np.flatnonzero(np.diff(self._group_of[members[order]]))
        for columns in np.split(order, cuts):
            group = int(self._group_of[members[columns[0]]])
            per_run = _BYTES_PER_RUN + len(self._loops[group].system.state)
            size = max(2, min(_MOST_RUNS_AT_ONCE, self.budget.free_memory // per_run) // arms)
            for first in range(0, len(columns), size):
                some = columns[first : first + size]
                own, counts = np.unique(members[some], return_counts=True)
                pairs = zip(own.tolist(), counts.tolist(), strict=True)
                yield group, some, Sample.joined([self._stocks[m].take(n) for m, n in pairs])
