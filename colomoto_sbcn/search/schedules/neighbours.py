"""Make the schedules that a simulated search tries: all of them, or random changes of a good one.

A schedule is an array by interval, of the dose of each input and then the number of the mode.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise, product

import numpy as np

from ...engine.arrays import Grid, Longs
from ...model.actions import ActionSpace
from ...model.network import Network
from ...model.plan_options import PlanOptions
from ...model.schedule import NOTHING, Dosing, Timetable, dosing_of

_MOST_LISTED = 1400
_MOST_PAIRS = 4096
_MOST_DOSINGS_IN_STRETCHES = 200
_FEWEST_RIVALS = 8
_TRIES_FOR_EACH = 4
_ROUNDING = 1 + 1e-12


class ScheduleSpace:
    """Holds the schedules over the `offered` inputs and modes that some options allow.

    The rivals that it makes for one race are few enough to take about `memory` bytes.
    """

    def __init__(
        self, network: Network, offered: ActionSpace, options: PlanOptions, memory: int
    ) -> None:
        self._network, self._offered, self.options = network, offered, options
        self._memory = memory
        self.inputs = [name for name in offered.inputs if options.affordable(name)]
        self._doses = [
            {float(dose): dose for dose in options.affordable(name)} for name in self.inputs
        ]
        self._modes = [network.modes.index(mode) for mode in offered.modes]
        self._most_time = np.array(
            [options.max_time_on.get(n, math.inf) / options.interval for n in self.inputs],
            np.float64,
        )
        self._most_active = len(self.inputs) if offered.max_active is None else offered.max_active
        self._most_drugs = len(self.inputs) if options.max_drugs is None else options.max_drugs
        self._most_changes = (
            options.intervals if options.max_changes is None else options.max_changes
        )
        self._rivals = [
            [column for column, other in enumerate(self.inputs) if other in rivals]
            for rivals in map(network.rivals_of, self.inputs)
        ]
        self.nothing = np.zeros((options.intervals, len(self.inputs) + 1))
        self._most_rivals = max(_FEWEST_RIVALS, memory // self.nothing.nbytes)

    def within(self, options: PlanOptions) -> "ScheduleSpace":
        """Return the space of other limits on the changes and drugs."""
        return ScheduleSpace(self._network, self._offered, options, self._memory)

    def timetable(self, schedule: Grid) -> Timetable:
        """Return a schedule as a timetable."""
        return self.options.timetable([self._dosing(row) for row in schedule.tolist()])

    def array(self, timetable: Timetable) -> Grid:
        """Return a timetable as a schedule."""
        return np.array([self._row(dosing) for dosing in self.options.by_interval(timetable)])

    def _row(self, dosing: Dosing) -> list[float]:
        doses, modes = dict(dosing.doses), self._network.modes
        mode = modes.index(dosing.mode or modes[0])
        return [*(float(doses.get(name, 0)) for name in self.inputs), mode]

    def numbered(self, schedules: Grid) -> tuple[list[Dosing], Longs]:
        """Return the distinct dosings of some schedules, and their numbers by interval."""
        rows = np.ascontiguousarray(schedules.reshape(-1, schedules.shape[2]))
        keys = rows.view(f"V{rows[0].nbytes}").ravel()
        _, examples, numbers = np.unique(keys, return_index=True, return_inverse=True)
        dosings = [self._dosing(row) for row in rows[examples].tolist()]
        return dosings, numbers.reshape(schedules.shape[:2])

    def single_dosings(self) -> list[Dosing]:
        """Return no treatment, each dose of each input alone, and each mode alone."""
        doses = [{name: dose} for name in self.inputs for dose in self.options.affordable(name)]
        modes = [self._network.modes[mode] for mode in self._modes if mode]
        return [NOTHING, *map(dosing_of, doses), *(Dosing((), mode) for mode in modes)]

    def single_stretches(self, best: Grid) -> list[Grid]:
        """Return the options' `single_stretches`: of all dosings if few, or else of likely ones."""
        dosings = [*self.single_dosings(), *(dosing for _, dosing in self.timetable(best).phases)]
        if self.options.actions(self._offered).count() <= _MOST_DOSINGS_IN_STRETCHES:
            dosings = self.options.dosings(self._network, self._offered)
        stretches = self.options.single_stretches(dosings)[: self._most_rivals]
        return [self.array(timetable) for timetable in stretches]

    def without_a_drug(self, schedule: Grid) -> list[Grid]:
        """Return the schedules that lack one drug, or the other modes."""
        columns = np.arange(schedule.shape[1])
        return [schedule * (columns != column) for column in np.flatnonzero(schedule.any(axis=0))]

    def with_less(self, schedule: Grid) -> list[Grid]:
        """Return the schedules that lack one drug, one phase, or one drug in one phase."""
        columns = np.flatnonzero(schedule.any(axis=0)).tolist()
        phases = [slice(*ends) for ends in pairwise(cuts_of(schedule))]
        parts = [*product([slice(None), *phases], columns), *product(phases, [slice(None)])]
        found = []
        for part in parts[: self._most_rivals]:
            less = schedule.copy()
            less[part] = 0
            if schedule[part].any() and self.allows(less):
                found.append(less)
        return found

    def _dosing(self, row: list[float]) -> Dosing:
        doses = {
            name: own[dose]
            for name, own, dose in zip(self.inputs, self._doses, row, strict=False)
            if dose
        }
        return dosing_of(doses, self._network.modes[int(row[-1])] if row[-1] else None)

    def allows(self, schedule: Grid) -> bool:
        """Tell whether a schedule keeps to the limits on changes, drugs and time on."""
        times = schedule[:, :-1].sum(axis=0)
        is_within = (
            np.count_nonzero(times) <= self._most_drugs
            and (times <= self._most_time * _ROUNDING).all()
        )
        return bool(is_within and changes_of(schedule) <= self._most_changes)

    def listed(self) -> list[Grid] | None:
        """Return every schedule, or None if they are too many to race."""
        count, is_constant = self.options.actions(self._offered).count(), self._most_changes == 0
        choices = 1 if is_constant else self.options.intervals
        if choices * math.log(count) > math.log(min(_MOST_LISTED, self._most_rivals)):
            return None
        rows = [self._row(dosing) for dosing in self.options.dosings(self._network, self._offered)]
        picks = (
            ([row] for row in rows) if is_constant else product(rows, repeat=self.options.intervals)
        )
        return list(filter(self.allows, (self.nothing + pick for pick in picks)))

    def in_turn(self, random: np.random.Generator) -> list[Grid]:
        """Return the schedules that give one drug for the first half, and another for the rest.

        No small change leads to such a schedule, if each of its drugs is useless alone.
        """
        half, singles = len(self.nothing) // 2, [(0, 0.0, math.inf)]
        for column, (doses, time) in enumerate(zip(self._doses, self._most_time, strict=True)):
            singles.append((column, max(doses), time * _ROUNDING / max(doses)))
        singles += [(-1, float(mode), math.inf) for mode in self._modes if mode]
        count, found = len(singles), []
        pairs = min(count**2, _MOST_PAIRS, self._most_rivals)
        for number in sorted(random.choice(count**2, pairs, replace=False)):
            (one, dose, time), (other, next_dose, next_time) = map(
                singles.__getitem__, divmod(number, count)
            )
            schedule = self.nothing.copy()
            schedule[half - int(min(half, time)) : half, one] = dose
            schedule[half : half + int(min(len(schedule), next_time)), other] = next_dose
            if changes_of(schedule) > 0 and self.allows(schedule):
                found.append(schedule)
        return found

    def near(
        self, best: Grid, others: Sequence[Grid], count: int, random: np.random.Generator
    ) -> list[Grid]:
        """Return up to `count` schedules: simpler ones, mixtures with `others`, and mutants."""
        changer, count = _Changer(self, [best, *others], random), min(count, self._most_rivals)
        found: dict[bytes, Grid] = {best.tobytes(): best}
        changed = (changer.changed() for _ in range(_TRIES_FOR_EACH * count))
        for schedule in chain(others, islice(self._nearest(best), count // 2), changed):
            if len(found) <= count and schedule.tobytes() not in found and self.allows(schedule):
                found[schedule.tobytes()] = schedule
            if len(found) > count:
                break
        return list(found.values())[1:]

    def _nearest(self, best: Grid) -> Iterator[Grid]:
        """Yield the schedules that lack one drug, or have one change moved or left out."""
        yield from self.without_a_drug(best)
        cuts = cuts_of(best)
        for before, cut, after in zip(cuts, cuts[1:], cuts[2:], strict=False):
            for first, last, source in (
                (cut - 1, cut, cut),
                (cut, cut + 1, cut - 1),
                (before, cut, cut),
                (cut, after, cut - 1),
            ):
                changed = best.copy()
                changed[first:last] = best[source]
                yield changed

    def give(
        self, schedule: Grid, rows: slice, column: int, dose: float, random: np.random.Generator
    ) -> None:
        """Give an input over some intervals, in place, and take away what must make room for it."""
        schedule[rows, self._rivals[column]], is_own = 0, np.arange(len(self.inputs)) == column
        schedule[rows, column], doses = dose, schedule[:, :-1]
        others = [
            c
            for c in random.permutation(len(self.inputs)).tolist()
            if c != column and doses[:, c].any()
        ]
        for other in others:
            if np.count_nonzero(doses.any(axis=0)) > self._most_drugs:
                doses[:, other] = 0
            doses[np.count_nonzero(doses, axis=1) > self._most_active, other] = 0
        doses[np.count_nonzero(doses, axis=1) > self._most_active] *= ~is_own

    def make_affordable(self, schedule: Grid, kept: slice, random: np.random.Generator) -> None:
        """Drop doses in place until each input is within its budget, those in `kept` last."""
        for column in np.flatnonzero(schedule[:, :-1].sum(axis=0) > self._most_time * _ROUNDING):
            orders = (
                np.arange(count := len(schedule)),
                np.arange(count)[::-1],
                random.permutation(count),
            )
            order = orders[random.integers(3)].tolist()
            order = sorted(order, key=range(len(schedule))[kept].__contains__, reverse=True)
            schedule[order, column] *= (
                np.cumsum(schedule[order, column]) <= self._most_time[column] * _ROUNDING
            )

    def any_dose(self, random: np.random.Generator) -> tuple[int, float]:
        """Draw an input's column with one of its doses, or the last column with a mode."""
        column = int(random.integers(len(self.inputs) + (len(self._modes) > 1 or not self.inputs)))
        doses = self._modes if column == len(self.inputs) else list(self._doses[column])
        return column, doses[random.integers(len(doses))]


def changes_of(schedule: Grid) -> int:
    """Count the changes of a schedule."""
    return int((schedule[1:] != schedule[:-1]).any(axis=1).sum())


def cuts_of(schedule: Grid) -> list[int]:
    """Return the first interval of each phase, and then the number of intervals."""
    return [
        0,
        *(1 + np.flatnonzero((schedule[1:] != schedule[:-1]).any(axis=1))).tolist(),
        len(schedule),
    ]


class _Changer:
    """Makes random changes to the first of some good schedules, and at times to another."""

    def __init__(
        self, space: ScheduleSpace, good: Sequence[Grid], random: np.random.Generator
    ) -> None:
        self._space, self._good, self._random = space, good, random
        self._moves: list[Callable[[Grid, slice], None]] = [
            *[self._add] * 4,
            *[self._remove] * 2,
            self._replace,
            self._copy,
            self._mix,
            self._mix,
            self._shift,
            self._restart,
        ]

    def changed(self) -> Grid:
        """Return a schedule that is one or two moves away."""
        random = self._random
        schedule = (self._good[0] if random.random() < 0.8 else self._any_good()).copy()
        for _ in range(1 + (random.random() < 0.3)):
            rows = self._rows(schedule)
            self._moves[random.integers(len(self._moves))](schedule, rows)
            self._space.make_affordable(schedule, rows, random)
        return schedule

    def _any_good(self) -> Grid:
        return self._good[int(self._random.integers(len(self._good)))]

    def _rows(self, schedule: Grid) -> slice:
        """Draw a run of intervals: a single one, or one whose ends are often those of phases."""
        random, cuts, kind = self._random, cuts_of(schedule), self._random.random()
        if self._space.options.max_changes == 0:
            return slice(None)
        if kind < 0.25:
            return slice(first := int(random.integers(len(schedule))), first + 1)
        one = (
            cuts[random.integers(len(cuts))] if kind < 0.85 else random.integers(len(schedule) + 1)
        )
        pool = [cut for cut in (cuts if kind < 0.5 else range(len(schedule) + 1)) if cut != one]
        return slice(*sorted([int(one), pool[random.integers(len(pool))]]))

    def _add(self, schedule: Grid, rows: slice) -> None:
        column, dose = self._space.any_dose(self._random)
        if column == schedule.shape[1] - 1:
            schedule[rows, column] = dose
        else:
            self._space.give(schedule, rows, column, dose, self._random)

    def _remove(self, schedule: Grid, rows: slice) -> None:
        if len(given := np.flatnonzero(schedule[rows].any(axis=0))):
            schedule[rows, self._random.choice(given)] = 0

    def _replace(self, schedule: Grid, rows: slice) -> None:
        schedule[rows] = 0
        for _ in range(self._random.integers(3)):
            self._add(schedule, rows)

    def _copy(self, schedule: Grid, rows: slice) -> None:
        schedule[rows] = self._any_good()[self._random.integers(len(schedule))]

    def _mix(self, schedule: Grid, rows: slice) -> None:
        schedule[rows] = self._any_good()[rows]

    def _shift(self, schedule: Grid, rows: slice) -> None:
        """Move the doses of some intervals one earlier or later."""
        rows = slice(rows.start, None) if self._random.random() < 0.5 else rows
        schedule[rows] = np.roll(schedule[rows], self._random.choice([-1, 1]), axis=0)

    def _restart(self, schedule: Grid, rows: slice) -> None:
        """Begin anew with two or three phases, which reaches what no small change leads to."""
        self._replace(schedule, slice(None))
        self._add(schedule, slice(None))
        self._replace(schedule, rows)
