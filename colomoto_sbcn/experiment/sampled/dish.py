"""Run many schedules on the same cells, which may be of several members, to compare them."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.arrays import Longs
from ...engine.budget import Budget
from ...model.numbers import Time
from ...model.objective import SETTLED
from ...model.problem import ControlProblem
from ...model.schedule import Dosing
from ...system.rates import alike_groups
from ..treatment import Protocol
from .cells import Sample, SampledCells, Stock
from .closed_loop import AlikeProblems
from .costs import Costs, of_all_seeded, run_to_the_end
from .kinds import sampled_cells
from .settling import Work, length_of_preculture, run_for, settle

_MOST_RUNS_AT_ONCE = 1 << 17
_BYTES_PER_RUN = 500
_BYTES_PER_CASE_AND_INPUT = 64
"""For each arm. This leaves the chances of the cases a quarter of the memory."""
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
        """For how long the long run of each group of alike members is followed."""
        free = [replace(problem, actions=problem.unconstrained().actions) for problem in problems]
        for group, members in enumerate(alike_groups(free)):
            alike = AlikeProblems([free[member] for member in members], all_nodes=False)
            self._loops.append(alike.closed_loop(Protocol(dosings, [], []), budget))
            self._group_of[members] = group
            for row, member in enumerate(members):
                self._stocks[member] = Stock(self._loops[-1], free[member], row, [seed, 2, member])
        self._precultures: list[Time] = [0] * len(self._loops)
        if problems[0].culture.preculture == SETTLED:
            for group, loop in enumerate(self._loops):
                stocks = [self._stocks[m] for m in np.flatnonzero(self._group_of == group).tolist()]
                self._precultures[group] = length_of_preculture(loop, stocks, budget)
        self.has_chance = any(loop.has_chance for loop in self._loops)

    def with_even_rates(self, least: float) -> "Dish":
        """Return the dish in continuous time in which no path is rare for being slow."""
        dish = copy.copy(self)
        loops = [loop.with_even_rates(least) for loop in self._loops]
        vars(dish).update(_loops=loops, _lengths={})
        return dish

    def costs(self, protocol: Protocol, members: Longs, size: int = 1) -> Costs:
        """Run every arm on the same fresh cells: a group of `size` for each of `members`."""
        shape = protocol.arms, len(members)
        self.budget.reserve(24 * math.prod(shape), "comparing schedules")
        found, seeded = Costs(np.empty(shape), np.empty(shape, np.bool_)), np.ones(len(members))
        for group, arms, columns, cells in self._cells(protocol, members, size):
            length = self._lengths.get(group, 4 * max(protocol.duration, protocol.period))
            ending = run_to_the_end(cells, partial(run_for, length=length))
            found.paid[arms, columns], found.is_broken[arms, columns] = ending.costs
            if ending.census and not ending.long_run:
                seeded[columns] = ending.census.seeded
        for member in np.unique(members[seeded != 1]):
            own = members == member
            found.paid[:, own] = of_all_seeded(found.paid[:, own], seeded[own])
        return found

    def settle(self, protocol: Protocol, members: Longs, size: int = 1) -> None:
        """Lengthen the long run, if there is one, until these arms seem to have reached it."""
        if not protocol.cycle:
            return
        work = _OPERATIONS_TO_SETTLE / len(self._loops)
        settled = partial(settle, work=Work(0, work, work), budget=self.budget)
        for group, _, _, cells in self._cells(protocol, members, size, reads_all=True):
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

    def _cells(
        self, protocol: Protocol, members: Longs, size: int, reads_all: bool = False
    ) -> Iterator[tuple[int, slice, Longs, SampledCells]]:
        """Yield each group with some arms, and a few fresh cells with their places in `members`."""
        order = np.lexsort([members, self._group_of[members]])
        cuts = 1 + np.flatnonzero(np.diff(self._group_of[members[order]]))
        keys: dict[str, Any] = {"size": size, "reads_all": reads_all, "is_one_dish": True}
        for columns in np.split(order, cuts):
            group = int(self._group_of[members[columns[0]]])
            loop, timed = self._loops[group], protocol.settled_after(self._precultures[group])
            room = self.budget.free_memory // (_BYTES_PER_RUN + len(loop.system.state))
            per_arm = _BYTES_PER_CASE_AND_INPUT * max(1, loop.compiled.program.case_table.size)
            most_arms = max(1, self.budget.free_memory // per_arm)
            at_once = max(2, min(_MOST_RUNS_AT_ONCE, room) // (protocol.arms * size))
            for first in range(0, len(columns), at_once):
                some = columns[first : first + at_once]
                own, counts = np.unique(members[some], return_counts=True)
                pairs = zip(own.tolist(), counts.tolist(), strict=True)
                sample = Sample.joined([self._stocks[m].take(n * size) for m, n in pairs])
                for arm in range(0, protocol.arms, most_arms):
                    arms = slice(arm, arm + most_arms)
                    part = timed.with_arms(np.arange(protocol.arms)[arms])
                    yield group, arms, some, sampled_cells(loop, part, sample, self.budget, **keys)
