"""Count what the beginnings and the ends of schedules use up, and tell which fit together.

The *usage* of a part of a schedule is a row of numbers: whether each drug is given, the dose times
time of each that has a budget, and the total dose. Limits that cannot bind have no columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Flags, Floats, Grid, Longs
from ...model.plan_options import PlanOptions
from ...model.schedule import Dosing

_ROUNDING = 1 + 1e-12


class Beginnings(NamedTuple):
    """Holds the first intervals of some schedules."""

    dosings: Longs
    """The number of each interval's dosing, with one row for each schedule."""
    usage: Grid
    changes: Longs

    def some(self, rows: Longs) -> "Beginnings":
        """Return some of the beginnings."""
        return Beginnings(self.dosings[rows], self.usage[rows], self.changes[rows])


class Limits:
    """Applies the limits of some options to schedules that are made of numbered dosings.

    The usage of an end has more columns in front: its changes after each dosing. So the least of
    two usages, entry by entry, fits wherever either of them does.
    """

    def __init__(self, options: PlanOptions, dosings: Sequence[Dosing]) -> None:
        names = list(dict.fromkeys(name for dosing in dosings for name, _ in dosing.doses))
        doses = np.array([[float(dict(d.doses).get(n, 0)) for n in names] for d in dosings])
        doses = doses.reshape(len(dosings), len(names))
        budgeted = [names.index(name) for name in options.max_time_on if name in names]
        self._most_time = np.array(
            [float(options.max_time_on[names[i]] / options.interval) for i in budgeted]
        )
        self._most_changes = (
            options.intervals if options.max_changes is None else options.max_changes
        )
        self._most_drugs = len(names) if options.max_drugs is None else options.max_drugs
        self._flags = len(names) * (self._most_drugs < len(names))
        self._afters = len(dosings) * (self._most_changes < options.intervals - 1)
        self._adds = np.column_stack(
            [doses[:, : self._flags] > 0, doses[:, budgeted], doses.sum(axis=1)]
        )
        self.offered = np.flatnonzero(self._is_within(self._adds))
        """The dosings that keep to the limits by themselves."""

    def no_beginning(self) -> Beginnings:
        """Return the one beginning of no intervals."""
        return Beginnings(np.zeros((1, 0), np.int64), 0 * self._adds[:1], np.zeros(1, np.int64))

    def no_end(self) -> Grid:
        """Return the usage of the one end of no intervals."""
        return np.zeros((1, self._afters + self._adds.shape[1]))

    def continued(self, beginnings: Beginnings, rows: Longs, dosings: Longs) -> Beginnings:
        """Return some of the beginnings, each with one more interval."""
        before = beginnings.dosings[rows]
        changes = beginnings.changes[rows] + (before[:, -1] != dosings if before.shape[1] else 0)
        usage = self._added(beginnings.usage[rows], dosings)
        return Beginnings(np.column_stack([before, dosings]), usage, changes)

    def allows(self, beginnings: Beginnings) -> Flags:
        """Tell which beginnings keep to the limits so far."""
        return self._is_within(beginnings.usage) & (beginnings.changes <= self._most_changes)

    def preceded(self, ends: Grid) -> tuple[Longs, Longs, Grid]:
        """Put each dosing before each end, and return the dosing, end and usage of all that fit."""
        dosings = np.repeat(self.offered, len(ends))
        rows = np.tile(np.arange(len(ends)), len(self.offered))
        if self._afters:
            is_within = ends[rows, dosings] <= self._most_changes
            dosings, rows = dosings[is_within], rows[is_within]
        usage = self._added(ends[rows, self._afters :], dosings)
        is_within = self._is_within(usage)
        dosings, rows, usage = dosings[is_within], rows[is_within], usage[is_within]
        if self._afters:
            changes = ends[rows, dosings, np.newaxis] + (
                dosings[:, np.newaxis] != np.arange(self._afters)
            )
            usage = np.hstack([changes, usage])
        return dosings, rows, usage

    def misfits(self, beginnings: Beginnings, ends: Grid) -> Flags | None:
        """Mark the pairs of a beginning and an end that break a limit, or give None if none can."""
        found, flags, own = [], slice(self._flags), ends[:, self._afters :]
        if self._afters and beginnings.dosings.shape[1]:
            left = self._most_changes - beginnings.changes
            found.append(left[:, np.newaxis] < ends[:, beginnings.dosings[:, -1]].T)
        if self._flags:
            used = beginnings.usage[:, flags]
            found.append(
                (1 - used) @ own[:, flags].T > (self._most_drugs - used.sum(axis=1))[:, np.newaxis]
            )
        for column, most in enumerate(self._most_time * _ROUNDING, start=self._flags):
            found.append(own[:, column] > most - beginnings.usage[:, column, np.newaxis])
        return np.logical_or.reduce(found) if found else None

    def changes_with(self, beginnings: Beginnings, dosings: Longs) -> Longs:
        """Return the changes of each beginning, in one row each, with each of `dosings` next."""
        last = beginnings.dosings[:, -1:] if beginnings.dosings.shape[1] else dosings
        return beginnings.changes[:, np.newaxis] + (last != dosings)  # type: ignore[no-any-return]

    def total_doses(self, usage: Grid) -> Floats:
        """Return the sum of all doses over the intervals, for beginnings or for ends."""
        return usage[:, -1]

    def _added(self, usage: Grid, dosings: Longs) -> Grid:
        more = usage + self._adds[dosings]
        more[:, : self._flags] = more[:, : self._flags] > 0
        return more  # type: ignore[no-any-return]

    def _is_within(self, usage: Grid) -> Flags:
        is_within = (usage[:, self._flags : -1] <= self._most_time * _ROUNDING).all(axis=1)
        if self._flags:
            is_within &= usage[:, : self._flags].sum(axis=1) <= self._most_drugs
        return is_within  # type: ignore[no-any-return]
