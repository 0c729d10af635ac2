"""Read a table of measurements: a DataFrame, a CSV file or a MIDAS file."""

import os
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..advice import either
from ..engine.budget import Budget
from ..errors import (
    LimitError,
    ProblemError,
    SBCNError,
    agreeing,
    errors_at,
    joined,
    shorten,
    unknown,
    warn,
)
from ..model.arguments import read_path
from ..model.cohort import Members
from ..model.measurements import Condition, Measurements, Quantity, Readout
from ..model.numbers import Time
from ..model.schedule import (
    NOTHING,
    Dose,
    Dosing,
    Timetable,
    checked_dose,
    dosing_of,
    fitted_dosing,
    fitted_timetable,
    held_for_ever,
    require_schedules,
)
from .csv_file import MAY_BE_GROUPED, csv_lines, with_point
from .files import MAX_FILE_BYTES
from .measurement_cells import MAX_CELLS, Cells, Row, as_frame, file_cells, frame_cells
from .measurement_columns import MIDAS, Column, Headings, Role, check_key
from .measurement_values import checked_time, dose_in, is_empty, time_in, value_in
from .member_table import MAX_LINES
from .schedule_file import read_schedule_file

MAX_TREATMENTS = 10_000
_CELLS_BETWEEN_CHECKS = 5_000
_BYTES_PER_CELL = 150
_MOST_CELLS_AT_START = 5
"""At time 0, `cells` is 1 but for noise. A higher one is a raw count."""
_MAY_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_TELLING_COMMA = re.compile(r"-?\d+,\d+")
_DECIMAL_COMMA = re.compile(r"\d,\d+(?![.\d])")

T = TypeVar("T")
ScheduleReader = Callable[[Any], Timetable]
"""Reads a `Path`, or an object from a DataFrame."""


def read_measurements(
    written: Any,
    members: Members,
    read_schedule: ScheduleReader = read_schedule_file,
    budget: Budget | None = None,
) -> Measurements:
    """Read a table, and check it against the problem or the cohort.

    Schedule objects and saved plans belong to higher floors, so a user's table comes through
    `api.measurements.measurements_record`, which gives the `read_schedule` for them.
    """
    headings, frame = Headings(members), as_frame(written)
    if frame is not None:
        with errors_at("data"):
            if budget:
                budget.reserve(_BYTES_PER_CELL * min(frame.size, MAX_CELLS), "reading the table")
            cells = frame_cells(frame, headings.is_known, budget.check if budget else lambda: None)
            for level in range(frame.index.nlevels):
                labels = list(map(str, frame.index.get_level_values(level)))
                _check_no_names(labels, cells, members, "the index")
            return _Reader(cells, headings, members, Path(), read_schedule).read(
                "the table", budget
            )
    if not isinstance(written, str | os.PathLike):
        raise ProblemError(
            f"data must be a DataFrame or the path of a CSV file, not a {type(written).__name__}"
        )
    path = read_path(written, "data")
    with csv_lines(path, MAX_FILE_BYTES, MAX_LINES) as lines:
        cells = file_cells(lines, headings.is_known)
        return _Reader(cells, headings, members, Path(path).parent, read_schedule).read(
            path, budget
        )


def _check_no_names(labels: list[str], cells: Cells, members: Members, place: str) -> None:
    """Refuse rows that are labelled by members, which would be taken for the whole cohort's."""
    is_named = any(not label.isdecimal() for label in labels) and set(labels) <= set(members.names)
    if is_named and not any(map(Headings(members).names_members, cells.headings)):
        raise ProblemError(f'{place} has the names of members: call it "member"')


class _Reader:
    """Reads the rows of one table. What many rows have alike is read and checked once."""

    def __init__(
        self,
        cells: Cells,
        headings: Headings,
        members: Members,
        folder: Path,
        read_schedule: ScheduleReader,
    ) -> None:
        self._cells, self._members, self._problem = cells, members, members.first
        self._folder, self._read_schedule = folder, read_schedule
        self._numbers = {name: number for number, name in enumerate(members.names)}
        self._notes: list[str] = []
        self._known: dict[tuple[int, Hashable], Any] = {}
        self._treatments: dict[Hashable, Timetable] = {}
        self._checked: set[tuple[str, int | None]] = set()
        self._columns = dict(self._read_headings(headings))
        self._with_role = {
            role: [n for n, own in self._columns.items() if own.role is role] for role in Role
        }
        self._times = {self._columns[n].name: n for n in self._with_role[Role.TIME]}
        self._check_readouts()
        self._check_cell_lines()
        self._settle_decimal_marks()

    def read(self, source: str, budget: Budget | None) -> Measurements:
        """Return the entries of all rows."""
        entries, stride = [], 1 + _CELLS_BETWEEN_CHECKS // len(self._cells.headings)
        for count, row in enumerate(self._cells.rows, start=1):
            if budget and count % stride == 0:
                budget.check()
            entries += [(row, *entry) for entry in self._entries(row)]
        if not entries:
            raise ProblemError("no row has a measured value")
        rows, conditions, readouts, values = zip(*entries, strict=True)
        data = Measurements(
            source,
            rows=tuple(row.label for row in rows),
            conditions=self._with_end_times(conditions, readouts),
            readouts=readouts,
            values=np.array(values, np.float64),
            positions=tuple(row.position for row in rows),
            row_count=self._cells.row_count,
            lines=tuple(row.line for row in rows if row.line is not None),
        )
        data = self._without_zeros_at_start(data)
        self._note_gaps(data)
        return replace(data, notes=tuple(self._notes))

    def _read_headings(self, headings: Headings) -> Iterator[tuple[int, Column]]:
        seen: dict[Hashable, str] = {}
        headings.note_all(self._cells.headings)
        for number, heading in enumerate(self._cells.headings):
            if not heading:
                self._check_unheaded(number)
                continue
            # R and pandas rename the second column "X" to "X.1" as they read a file.
            is_renamed = re.sub(r"\.\d+$", "", heading) in seen.values()
            if is_renamed and not headings.is_known(heading):
                heading = re.sub(r"\.\d+$", "", heading)
            with errors_at(f'column "{shorten(heading)}"'):
                column = headings.column(heading)
                headings.check_unit(column)
            what = column.readout and (column.readout.key or column.readout.quantity)
            identity = column.role, column.name, what
            if identity in seen and column.role is not Role.REMARK:
                raise ProblemError(
                    f'the columns "{shorten(seen[identity])}" and "{shorten(heading)}" are for the '
                    "same thing. Keep one, and give each replicate a row of its own."
                )
            seen[identity] = heading
            if headings.shadows(heading):
                self._notes.append(f'The column "{heading}" is read as the model\'s "{heading}".')
            if column.role is Role.TIME and column.unit and not self._problem.culture.time_unit:
                self._notes.append(
                    f"The problem has no time_unit, so one unit of its time is 1 {column.unit}."
                )
            yield number, column

    def _check_unheaded(self, number: int) -> None:
        """Refuse values without a heading, other than the labels that pandas and R write first."""
        filled = [row for row in self._cells.rows if not is_empty(row.cells[number])]
        labels = [str(row.cells[number]) for row in filled]
        has_fractions = any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in labels)
        if filled and (any(self._cells.headings[:number]) or has_fractions):
            raise ProblemError(
                f'{filled[0].place}: "{shorten(labels[0])}" stands in column {number + 1}, which '
                "has no heading"
            )
        if filled:
            _check_no_names(labels, self._cells, self._members, f"column {number + 1}")
            self._notes.append(f"Column {number + 1} has no heading, and is passed over.")

    def _check_readouts(self) -> None:
        """Refuse a table without readouts, or whose times do not go with them."""
        readouts = {n: self._readout(n).heading for n in self._with_role[Role.READOUT]}
        if not readouts:
            raise ProblemError(
                "no column says what was measured. Head one with a node, an expression, cells, "
                "viability or cost."
            )
        for name, number in self._times.items():
            if name and name not in readouts.values():
                raise ProblemError(f'{self._place(number)}: there is no column "DV:{name}"')
        for number, name in readouts.items():
            if self._times and not self._times.keys() & {"", name}:
                raise ProblemError(
                    f'{self._place(number)}: add "DA:{name}" or "DA:ALL" for its time'
                )

    def _check_cell_lines(self) -> None:
        """Pass over the one cell line of a MIDAS file, unless it is a member."""
        lines = self._with_role[Role.CELL_LINE]
        strays = [number for number in lines if self._columns[number].name not in self._numbers]
        if strays and len(lines) > 1:
            with errors_at(self._place(strays[0])):
                raise self._no_member(self._columns[strays[0]].name)
        if strays:
            lines.clear()
        if strays and self._members.is_cohort and not self._with_role[Role.MEMBER]:
            self._notes.append(
                f'The cell line "{self._columns[strays[0]].name}" is no member, so it is compared '
                "with all members together."
            )
        if lines and self._with_role[Role.MEMBER]:
            raise ProblemError('give the column "member" or columns of cell lines, and not both')

    def _settle_decimal_marks(self) -> None:
        """Where other numbers have decimal commas, read 2,359 so too, and refuse 1.000."""
        roles = Role.DOSE, Role.TIME, Role.READOUT
        numbers = [number for role in roles for number in self._with_role[role]]
        texts = {str(row.cells[number]) for row in self._cells.rows for number in numbers}
        doubtful = set(filter(_MAY_BE_THOUSANDS.fullmatch, texts))
        with_commas = set(filter(_DECIMAL_COMMA.search, texts))
        settled = set(filter(MAY_BE_GROUPED.fullmatch, with_commas))
        has_no_telling_comma = not any(map(_TELLING_COMMA.fullmatch, with_commas - settled))
        if has_no_telling_comma or any("." in text for text in texts):
            settled.clear()
        if not (with_commas and (doubtful or settled)):
            return
        for row, number in product(self._cells.rows, numbers):
            cell = str(row.cells[number])
            if cell in settled:
                row.cells[number] = cell.replace(",", ".")
            elif cell in doubtful:
                raise ProblemError(
                    f"{row.place}, {self._place(number)}: other numbers have a decimal comma, so "
                    f'"{cell}" may be {cell.replace(".", "")}. Write it without the point.'
                )

    def _readout(self, number: int) -> Readout:
        readout = self._columns[number].readout
        assert readout
        return readout

    def _place(self, number: int) -> str:
        return f'column "{shorten(self._cells.headings[number])}"'

    def _cell(self, row: Row, number: int, read: Callable[[Any, int], T]) -> T:
        """Read a cell, unless its column has had the same, and name its place in any error."""
        cell = row.cells[number]
        key = number, cell if isinstance(cell, str) else id(cell)
        if key not in self._known:
            try:
                is_object = not isinstance(cell, str) and number in self._with_role[Role.SCHEDULE]
                self._known[key] = read(cell if is_object else str(cell), number)
            except SBCNError:
                with errors_at(f"{row.place}, {self._place(number)}"):
                    raise
        found: T = self._known[key]
        return found

    def _optional(self, row: Row, role: Role, read: Callable[[Any, int], T]) -> T | None:
        numbers = self._with_role[role]
        return self._cell(row, numbers[0], read) if numbers else None

    def _entries(self, row: Row) -> Iterator[tuple[Condition, Readout, float]]:
        treatment, member = self._treatment(row), self._member_of(row)
        times = {name: self._cell(row, n, self._time) for name, n in self._times.items()}
        for number in self._with_role[Role.READOUT]:
            value, readout = self._cell(row, number, self._value), self._readout(number)
            if value is None:
                continue
            time = times.get(readout.heading)
            time = times.get("") if time is None else time
            try:
                time = checked_time(time, readout.quantity, self._problem)
                self._check_measurable(readout, member)
                if readout.quantity is Quantity.CELLS and time == 0:
                    _check_relative(value)
            except SBCNError:
                with errors_at(f"{row.place}, {self._place(number)}"):
                    raise
            yield Condition(treatment, time, member), readout, value

    def _time(self, cell: str, _: int) -> Time | None:
        return time_in(cell, self._problem)

    def _value(self, cell: str, number: int) -> float | None:
        return value_in(cell, self._columns[number])

    def _check_measurable(self, readout: Readout, member: int | None) -> None:
        """Refuse a level that reads a node which a member lacks."""
        if not readout.key or (readout.key, member) in self._checked:
            return
        self._checked.add((readout.key, member))
        problems = self._members.problems
        numbers = range(len(problems)) if member is None else [member]
        for number in {problems[n].network.nodes: n for n in numbers}.values():
            with self._members.errors_of(number):
                check_key(problems[number].network, readout.key)

    def _treatment(self, row: Row) -> Timetable:
        given = {n: self._cell(row, n, self._dose) for n in self._with_role[Role.DOSE]}
        doses = {self._columns[number].name: dose for number, dose in given.items()}
        dosing = dosing_of(doses, self._optional(row, Role.MODE, self._mode))
        schedule = self._optional(row, Role.SCHEDULE, self._schedule)
        if schedule is not None and dosing != NOTHING:
            other = next((n for n, dose in given.items() if dose), None)
            place = self._place(self._with_role[Role.MODE][0] if other is None else other)
            raise ProblemError(
                f"{row.place}, {place}: the row also has a schedule. Give all of its treatment in "
                "the schedule, or all in columns."
            )
        key = dosing if schedule is None else schedule
        if key not in self._treatments:
            if len(self._treatments) == MAX_TREATMENTS:
                raise LimitError(
                    f"the table has more than the limit of {MAX_TREATMENTS:,} different treatments",
                    remedy="Split it, or round the doses.",
                )
            with errors_at(row.place):
                held = held_for_ever(fitted_dosing(self._problem, dosing))
            self._treatments[key] = held if schedule is None else schedule
        return self._treatments[key]

    def _dose(self, cell: str, number: int) -> Dose:
        column = self._columns[number]
        written = dose = dose_in(cell, column, self._members)
        for member, problem in enumerate(self._members.problems if written else ()):
            with self._members.errors_of(member):
                dose = checked_dose(problem, column.name, written)
                if dose != int(dose):
                    require_schedules(problem, "a partial dose")
        return dose

    def _mode(self, cell: str, _: int) -> str | None:
        modes = self._problem.network.modes
        if cell not in modes and is_empty(cell):
            return None
        if not self._problem.picks_mode:
            raise ProblemError("the problem has no modes to pick from")
        mode = _spelt(cell.removeprefix("@"), modes) or cell
        return fitted_dosing(self._problem, Dosing(mode=mode)).mode

    def _schedule(self, cell: Any, _: int) -> Timetable | None:
        if is_empty(cell):
            return None
        is_path = isinstance(cell, str)
        written = self._read_schedule(self._folder / read_path(cell, "it") if is_path else cell)
        for member, problem in enumerate(self._members.problems):
            with self._members.errors_of(member):
                require_schedules(problem, "a schedule")
                timetable = fitted_timetable(problem, written)
        dosings = {dosing for _, dosing in timetable.phases}
        if dosings <= {NOTHING} or (timetable.repeats and len(dosings) == 1):
            return held_for_ever(dosings.pop() if dosings else NOTHING)
        return timetable

    def _member_of(self, row: Row) -> int | None:
        lines = self._with_role[Role.CELL_LINE]
        if not lines:
            return self._optional(row, Role.MEMBER, self._member)
        marked = [self._columns[n].name for n in lines if self._cell(row, n, _is_marked)]
        if len(marked) != 1:
            raise ProblemError(
                f"{row.place}: just one of {joined(map(self._place, lines))} must have a 1"
            )
        return self._numbers[marked[0]]

    def _member(self, cell: str, _: int) -> int | None:
        if cell in self._numbers:
            return self._numbers[cell]
        if is_empty(cell):
            return None
        name = _spelt(cell, self._members.names)
        if name is None:
            raise self._no_member(cell)
        return self._numbers[name]

    def _no_member(self, name: str) -> ProblemError:
        if self._members.is_cohort:
            return ProblemError(unknown("member", name, self._members.names))
        return ProblemError(
            f'"{shorten(name)}" would be a member of a cohort, and this is one problem. Give a '
            f"{either(python='Cohort', command='table [cohort]')}, or keep the rows of one member "
            "and leave out the column."
        )

    def _with_end_times(
        self, conditions: tuple[Condition, ...], readouts: tuple[Readout, ...]
    ) -> tuple[Condition, ...]:
        """Give the end to rows without a time if others have one, so that replicates match."""
        objective = self._problem.objective
        untimed = [
            condition.time is None and readout.quantity is not Quantity.COST
            for condition, readout in zip(conditions, readouts, strict=True)
        ]
        if not any(untimed) or all(condition.time is None for condition in conditions):
            return conditions
        self._notes.append("Some rows have no time, and are read when the problem says.")
        if objective.end_time is None:
            return conditions
        return tuple(
            condition._replace(time=objective.end_time) if is_untimed else condition
            for condition, is_untimed in zip(conditions, untimed, strict=True)
        )

    def _without_zeros_at_start(self, data: Measurements) -> Measurements:
        """Leave out time 0 of a MIDAS file, if the values are changes since then."""
        is_midas = any(MIDAS.fullmatch(self._cells.headings[n]) for n in self._times.values())
        at_start = np.array([condition.time == 0 for condition in data.conditions])
        if not (is_midas and at_start.any()) or data.values[at_start].any():
            return data
        if at_start.all():
            raise ProblemError("all values are zeros at time 0, so nothing was measured")
        zeros = int(at_start.sum())
        one = "The value at time 0 is 0, as normalising makes it, and is left out."
        several = (
            f"The {zeros:,} values at time 0 are all 0, as normalising makes them, and are "
            "left out."
        )
        self._notes.append(agreeing(zeros, one, several))
        return data.some(np.flatnonzero(~at_start))

    def _note_gaps(self, data: Measurements) -> None:
        """Note what a spreadsheet's merged cells or raw counts would look like."""
        members = {condition.member for condition in data.conditions}
        if None in members and len(members) > 1:
            self._notes.append("Some rows have no member, and are of all members together.")
        counts = data.values[[readout.quantity is Quantity.CELLS for readout in data.readouts]]
        are_many = counts.max(initial=0) >= 1000
        if are_many and (counts.min() >= 100 or not (counts % 1).any()):
            self._notes.append(
                "The values of cells look like raw counts. They are read as the cells that have "
                "come from each one at time 0, so divide raw counts by the number seeded."
            )
            warn(self._notes[-1])


def _check_relative(cells: float) -> None:
    if cells > _MOST_CELLS_AT_START:
        raise ProblemError(
            f"cells are counted for each one at time 0, so they start at 1 and not at {cells:g}. "
            "Divide all counts by that at time 0."
        )


def _is_marked(cell: str, _: int) -> bool:
    mark = "0" if is_empty(cell) else with_point(cell, "the mark").removesuffix(".0")
    if mark not in ("0", "1"):
        raise ProblemError(f'a cell line is marked with 1 or 0, not "{shorten(cell)}"')
    return mark == "1"


def _spelt(written: str, names: tuple[str, ...]) -> str | None:
    """Return the one name that is meant, in another letter case or as pandas saves 1 as 1.0."""
    if written in names:
        return written
    spellings = written.casefold(), re.sub(r"^(\d+)\.0$", r"\1", written)
    found = [name for name in names if name.casefold() in spellings]
    return found[0] if len(found) == 1 else None
