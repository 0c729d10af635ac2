"""Simulate the same cells under many schedules, so that the schedules can be compared.

Every schedule gets the same starts, thresholds and random numbers, and schedules that begin alike
share the runs of that beginning. The cells may be of several problems, as in a cohort.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Flags, Grid, Keys, Longs, pack
from ..engine.budget import Budget
from ..logic.circuit import mode_atom
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..policy.dosing import held_bit, holding_policy
from ..system.starts import sampled_starts
from .closed_loop import COST, IS_ALLOWED, TERMINAL_COST, ClosedLoop, alike_groups
from .simulation import MOST_DECAY_IN_A_STRETCH, agree

_STARTS_KEPT = 1 << 15
_MOST_RUNS_AT_ONCE = 1 << 17
_BYTES_PER_RUN = 200
_NEXT_STREAM = np.int64(0x2545F4914F6CDD1D)
_ENOUGH_TRANSITIONS, _MOST_TRANSITIONS = 200, 2000
_MOST_DOUBLINGS, _MOST_LAPS = 40, 64


class Cells(NamedTuple):
    """Holds some cells: the member that each is of, its random numbers and its thresholds."""

    members: Longs
    seeds: Longs
    thresholds: Grid
    starts: Keys

    def some(self, rows: Any) -> "Cells":
        """Return some of the cells."""
        return Cells(self.members[rows], self.seeds[rows], self.thresholds[rows], self.starts[rows])


class Costs(NamedTuple):
    """Holds what each cell pays, with one row for each schedule."""

    paid: Grid
    earlier: Grid
    """The same, if the long run were read in the stretch of time before the last."""
    is_broken: Flags


class Dish:
    """Runs schedules that have stages of the given `durations`.

    A schedule is an array by stage, of the dose of each of `inputs` and then the mode's number.
    Without a horizon, it repeats. `partial` are the inputs that may have doses below 1.
    """

    def __init__(
        self,
        problems: Sequence[ControlProblem],
        inputs: Sequence[str],
        partial: Sequence[str],
        durations: Sequence[float],
        seed: int,
        budget: Budget,
    ) -> None:
        self._problems, self._durations = problems, np.array(durations, np.float64)
        self._partial = [inputs.index(name) for name in partial]
        self._random = np.random.default_rng(seed)
        self._groups = [
            _Group([problems[m] for m in own], own, inputs, self._partial, budget)
            for own in alike_groups(problems)
        ]
        self._group_of = {member: group for group in self._groups for member in group.members}
        self._words = max(group.words for group in self._groups)
        self._kept: dict[int, Keys] = {}
        self.use_budget(budget)
        objective = problems[0].objective
        self.has_long_run = objective.washout == SETTLED or not objective.horizon
        self.tail = 1
        """How often each quarter of the long run repeats the period, or the time of the horizon."""
        self.operations, self.transitions = 0.0, 0

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget."""
        self._budget = budget
        for group in self._groups:
            group.loop.sampler.budget = budget

    @property
    def span(self) -> float:
        """Return about the most by which the costs of two cells can differ, or else 1."""
        time = float(self._problems[0].objective.horizon or 1)
        return (
            max(
                float(g.loop.spans[COST] * time + g.loop.spans[TERMINAL_COST]) for g in self._groups
            )
            or 1.0
        )

    @property
    def duration(self) -> float:
        """Return how long each cell is simulated for."""
        objective, span = self._problems[0].objective, float(self._durations.sum())
        return float(objective.end_time or span * (4 * self.tail + bool(objective.horizon)))

    def cells(self, members: Longs) -> Cells:
        """Draw a fresh cell of each of these members."""
        count, random = len(members), self._random
        starts, order = np.zeros((count, self._words), np.int64), np.argsort(members, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(members[order])) + 1):
            own = self._starts(int(members[rows[0]]), len(rows))
            starts[rows, : own.shape[1]] = own
        seeds = random.integers(-(2**63), 2**63, count)
        return Cells(members, seeds, random.random((count, len(self._partial))), starts)

    def _starts(self, member: int, count: int) -> Keys:
        """Take starts from a store, since drawing a few takes as long as drawing many."""
        if member not in self._kept or len(self._kept[member]) < count:
            size = count + max(64, _STARTS_KEPT * 8 // (7 + len(self._problems)) // self._words)
            bits = self._group_of[member].loop.system.state
            self._kept[member] = sampled_starts(self._problems[member], bits, size, self._random)
        taken, self._kept[member] = np.split(self._kept[member], [count])
        return taken

    def costs(self, schedules: Grid, cells: Cells) -> Costs:
        """Run every schedule on all the cells."""
        shape = len(schedules), len(cells.members)
        self._budget.reserve(24 * math.prod(shape), "comparing schedules")
        found = Costs(np.empty(shape), np.empty(shape), np.empty(shape, np.bool_))
        for group, columns in self._portions(cells, len(schedules)):
            for whole, part in zip(
                found, self._run(group, schedules, cells.some(columns)), strict=True
            ):
                whole[:, columns] = part
        return found

    def costs_and_final(self, schedule: Grid, cells: Cells) -> tuple[Costs, dict[str, float]]:
        """Run one schedule, and add up each readout over the cells at the end."""
        found, sums = list[Costs](), Counter[str]()
        portions = list(self._portions(cells, 1))
        for group, columns in portions:
            found.append(self._run(group, schedule[np.newaxis], cells.some(columns)))
            [figures] = group.loop.sums_of(group.loop.sampler.count()[np.newaxis])
            sums.update({text: figures[column] for text, column in group.loop.readouts.items()})
        order = np.argsort(np.concatenate([columns for _, columns in portions]))
        return Costs(*(np.hstack(parts)[:, order] for parts in zip(*found, strict=True))), dict(
            sums
        )  # type: ignore[arg-type]

    def _portions(self, cells: Cells, schedules: int) -> Iterator[tuple["_Group", Longs]]:
        """Yield each group with a few of its cells at a time, so that their runs fit the memory."""
        most = min(
            _MOST_RUNS_AT_ONCE,
            self._budget.free_memory // (2 * (_BYTES_PER_RUN + 40 * self._words)),
        )
        size, numbers = max(1, most // schedules), np.empty(len(self._problems), np.int64)
        for number, group in enumerate(self._groups):
            numbers[group.members] = number
        order = np.argsort(own := numbers[cells.members], kind="stable")
        for columns in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            for first in range(0, len(columns), size):
                yield self._groups[own[columns[0]]], columns[first : first + size]

    def _run(self, group: "_Group", schedules: Grid, cells: Cells) -> Costs:
        # A stage in which no schedule changes joins the one before, which saves loading the runs.
        firsts = np.flatnonzero(
            np.append(True, (schedules[:, 1:] != schedules[:, :-1]).any(axis=(0, 2)))
        )
        stages = list(
            zip(
                schedules.transpose(1, 0, 2)[firsts],
                np.add.reduceat(self._durations, firsts).tolist(),
                strict=True,
            )
        )
        runs, span = _Runs(group, cells, len(schedules)), float(self._durations.sum())
        if group.problem.objective.horizon:
            costs = runs.to_the_end(stages, self.tail * span)
        else:
            laps = stages * self.tail if stages[1:] else [(stages[0][0], span * self.tail)]
            runs.paid_over(laps)
            earlier, latest = (
                runs.paid_over(laps * times) / (times * self.tail * span) for times in (1, 2)
            )
            costs = Costs(latest, earlier, runs.is_broken)
        self.operations = self.operations + runs.operations
        self.transitions = self.transitions + runs.transitions
        return costs

    def settle(self, schedules: Grid, cells: Cells) -> None:
        """Lengthen the long run until these schedules seem to have reached it, or work runs out."""
        before = 0.0
        for _ in range(_MOST_DOUBLINGS if self.has_long_run else 0):
            start = self.transitions
            costs = self.costs(schedules, cells)
            transitions = (self.transitions - start) / costs.paid.size
            is_at_rest = transitions == before and all(
                g.loop.sampler.is_at_rest for g in self._groups if g.has_run
            )
            is_long = is_at_rest or transitions > _ENOUGH_TRANSITIONS
            repeats = not self._problems[0].objective.horizon
            if is_settled(costs) and (is_long or (repeats and self.tail >= _MOST_LAPS / 8)):
                return
            if transitions > _MOST_TRANSITIONS or (repeats and self.tail >= _MOST_LAPS):
                return
            self.tail, before = 2 * self.tail, transitions


def is_settled(costs: Costs) -> bool:
    """Tell whether each schedule costs the same in the last two stretches, within noise."""
    return agree(costs.earlier.T, costs.paid.T)


class _Group:
    """Holds the closed loop of the `members` that run as one program, with every control held."""

    def __init__(
        self,
        problems: Sequence[ControlProblem],
        members: list[int],
        inputs: Sequence[str],
        partial: list[int],
        budget: Budget,
    ) -> None:
        self.problem, self.members, self.has_run = problems[0], members, False
        network = self.problem.network
        modes = self.problem.network.modes if self.problem.picks_mode else ()
        controls = [
            (c, atom)
            for c, n in enumerate(inputs)
            for atom in level_atoms(n, network.max_levels[n])
        ]
        policy = holding_policy(
            network, dict.fromkeys([*(atom for _, atom in controls), *map(mode_atom, modes)])
        )
        # Whoever makes the schedules keeps to the limits on the inputs.
        free = [replace(problem, actions=problem.unconstrained().actions) for problem in problems]
        self.loop = ClosedLoop(free, policy, budget, watches_all=False, all_nodes=False)
        place = {bit: place for place, bit in enumerate(self.loop.system.state)}
        self._levels = [
            (c, atom[1], place[held_bit(atom)]) for c, atom in controls if held_bit(atom) in place
        ]
        self._modes = [
            (n, place[bit]) for n, m in enumerate(modes) if (bit := held_bit(mode_atom(m))) in place
        ]
        self._partial = [
            (partial.index(c), c, place) for c, _, place in self._levels if c in partial
        ]
        self._is_held = np.array([[bit[0] not in network.max_levels for bit in place]]).reshape(
            1, -1
        )
        self.words = pack(self._is_held).shape[1]

    def dose(self, states: Keys, dosings: Grid, thresholds: Grid) -> None:
        """Give one dosing to each row of `states`, which are by row, cell and word."""
        is_on = np.zeros((len(dosings), self._is_held.shape[1]), np.bool_)
        for column, level, place in self._levels:
            is_on[:, place] = dosings[:, column] >= level
        for number, place in self._modes:
            is_on[:, place] = dosings[:, -1] == number
        states &= ~pack(self._is_held)
        states |= pack(is_on)[:, np.newaxis]
        for own, column, place in self._partial:
            acts = thresholds[:, own] < dosings[:, column, np.newaxis]
            states[:, :, place >> 6] |= acts.astype(np.int64) << (place & 63)


class _Runs:
    """Advances cells under several schedules, with one set of runs for each distinct beginning."""

    def __init__(self, group: _Group, cells: Cells, schedules: int) -> None:
        self._group, self._cells, self._sampler = group, cells, group.loop.sampler
        self._members = np.searchsorted(group.members, cells.members).astype(np.int32)
        self._states, self._seeds = cells.starts[np.newaxis, :, : group.words], cells.seeds
        self._rows = np.zeros(schedules, np.int64)
        """The beginning that each schedule has."""
        self.is_broken = np.zeros((schedules, len(cells.members)), np.bool_)
        self._time, self.operations, self.transitions, group.has_run = 0.0, 0.0, 0, True

    def _begin(self, dosings: Grid) -> None:
        """Begin a stage, in which schedules with different dosings part."""
        keys = np.ascontiguousarray(np.column_stack([self._rows, dosings]))
        _, examples, rows = np.unique(
            keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True
        )
        states, self._rows = self._states[self._rows[examples]], rows
        self._group.dose(states, dosings[examples], self._cells.thresholds)
        self._seeds = self._seeds + _NEXT_STREAM  # runs that have parted draw alike again
        seeds, members = np.tile(self._seeds, len(examples)), np.tile(self._members, len(examples))
        self._sampler.start(states.reshape(-1, states.shape[2]), seeds, members)
        self._states = self._sampler.runs.states.reshape(states.shape)

    def _advance(self, duration: float, column: int) -> Grid:
        sampler, before = self._sampler, (self._sampler.operations, self._sampler.transitions)
        means = self._by_schedule(sampler.advance(duration)[:, column])
        self.is_broken |= self._by_schedule(sampler.runs.is_broken)
        self.operations += sampler.operations - before[0]
        self.transitions += sampler.transitions - before[1]
        return means

    def _by_schedule(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(len(self._states), -1)[self._rows]

    def paid_over(self, stages: Sequence[tuple[Grid, float]]) -> Grid:
        """Run through some stages, and return the discounted cost of each run over them."""
        paid, decay = np.zeros(self.is_broken.shape), self._group.problem.objective.decay
        for dosings, duration in stages:
            self._begin(dosings)
            count = max(1, math.ceil(decay * duration / MOST_DECAY_IN_A_STRETCH))
            count = round(duration) if decay and self._group.loop.is_in_steps else count
            for _ in range(count):
                weight = stretch = duration / count
                if decay and not self._group.loop.is_in_steps:
                    weight = -math.expm1(-decay * stretch) / decay
                paid += math.exp(-decay * self._time) * weight * self._advance(stretch, COST)
                self._time += stretch
        return paid

    def to_the_end(self, stages: Sequence[tuple[Grid, float]], quarter: float) -> Costs:
        """Run to the horizon and through the washout: four quarters, if it must settle."""
        paid, objective = self.paid_over(stages), self._group.problem.objective
        if objective.washout:
            self._begin(0 * stages[0][0])
        if objective.washout == SETTLED:
            _, earlier, latest = [
                self._advance(times * quarter, TERMINAL_COST) for times in (1, 1, 2)
            ]
        else:
            if objective.washout:
                self._advance(float(objective.washout), COST)
            figures = self._sampler.look()
            earlier = latest = self._by_schedule(figures[:, TERMINAL_COST])
            self.is_broken |= self._by_schedule(figures[:, IS_ALLOWED]) == 0
        factor = math.exp(-objective.decay * self._time)
        return Costs(paid + factor * latest, paid + factor * earlier, self.is_broken)
