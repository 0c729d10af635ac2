"""Read a schedule from a table, as a person types it in a spreadsheet and saves it as CSV."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import zip_longest
from typing import NamedTuple

from ..errors import LimitError, ProblemError, errors_at, joined, shorten
from ..model.numbers import Time, read_time
from ..model.schedule import (
    MAX_PHASES,
    NOTHING,
    ON,
    Dose,
    Dosing,
    Timetable,
    in_cycles,
    read_dosing,
    timetable_of,
)
from .csv_file import NUMBER, csv_lines, numbered_rows, plain_cell, possible_headers, read_number
from .files import PathLike

MAX_SCHEDULE_BYTES = 8 * 2**20
START, END, REPEAT = OWN_COLUMNS = ("start", "end", "repeat")
INPUT_SUFFIX = " (input)"
"""What follows the name of an input that could pass for an own column, or for having a unit."""

DOSE_WORDS = {"": 0, "-": 0, "false": 0, "no": 0, "off": 0, "true": 1, "yes": 1, "on": 1, "x": 1}
REMARKS = ("note", "remark", "comment", "description")
_TIME_HEADING = re.compile(
    r"(?:(?P<start>start|from)|end|to)(?: time)?(?: ?[(\[](?!input)(?P<unit>[\w. ]+)[)\]])?", re.I
)
_UNIT = re.compile(
    r"(?: \[(?P<any>[^\[\]]+)\]"
    r"| ?[(\[] ?(?P<usual>[fpnuµμm]?M|[fpnuµμm]?(?:g|mol|I?U)/[umµμ]?[lL]) ?[)\]])\Z"
)
"""Any unit in square brackets, or a usual one in round brackets, which names often have too."""


class _Row(NamedTuple):
    """Holds one phase as a line gives it."""

    start: Time
    end: Time
    line: int
    dosing: Dosing
    repeats: Dose | None
    percentages: frozenset[str]


def read_schedule_file(path: PathLike) -> Timetable:
    """Read a table with the columns start and end, and one for each input.

    Times that no row covers are untreated, and an empty cell is a dose of 0. A heading may end in
    the unit of its concentrations, as in ``X_off [uM]``.
    """
    with csv_lines(path, MAX_SCHEDULE_BYTES) as lines:
        rows = sorted(_rows(lines), key=lambda row: row[:3])
        timetable = _timetable(rows)
        percentages = frozenset().union(*(row.percentages for row in rows))
        return _with_inputs(replace(timetable, percentages=percentages))


def needs_suffix(name: str) -> bool:
    """Tell whether the name of an input would be misread as a heading, without `INPUT_SUFFIX`."""
    return name.lower() in OWN_COLUMNS or bool(_UNIT.search(name))


def _input_and_unit(heading: str) -> tuple[str, str]:
    found, unit = _UNIT.search(heading), ""
    if found and found.start():
        heading, unit = heading[: found.start()].rstrip(), found["any"] or found["usual"]
    name = heading.removesuffix(INPUT_SUFFIX)
    return name if needs_suffix(name) else heading, unit.strip()


def _with_inputs(by_heading: Timetable) -> Timetable:
    """Return the timetable with inputs in place of the headings, and with their units."""
    parts = {heading: _input_and_unit(heading) for heading in by_heading.drugs}
    counts = Counter(name for name, _ in parts.values())
    # Of "Ca [ER]" and "Ca [cytosol]", the brackets can only be a part of the names.
    names = {
        heading: name if counts[name] == 1 else heading for heading, (name, _) in parts.items()
    }
    units = {name: unit for name, unit in parts.values() if unit and counts[name] == 1}
    return replace(by_heading.renamed(names), units=units)


def _header(lines: list[str]) -> tuple[int, str]:
    """Return the number of lines above the headings, and the character between the cells."""
    for above, delimiter, cells in possible_headers(lines):
        if {START, END} <= set(_headings(cells)):
            return above, delimiter
    raise ProblemError(
        f'no line has the headings "{START}" and "{END}". A schedule has those two columns, and '
        "one for each input."
    )


def _headings(cells: list[str]) -> list[str]:
    """Return the headings, with those of the table's own columns spelt as `OWN_COLUMNS`."""
    headings = [h.lower() if h.lower() in OWN_COLUMNS else h for h in map(plain_cell, cells)]
    if {START, END} <= set(headings):
        return headings
    times = {h: found for h in headings if (found := _TIME_HEADING.fullmatch(h))}
    if len({(found["unit"] or "").lower() for found in times.values()} - {""}) > 1:
        raise ProblemError(f"the columns {joined(times)} have different units: use one")
    return [(START if times[h]["start"] else END) if h in times else h for h in headings]


def _rows(lines: list[str]) -> Iterator[_Row]:
    above, delimiter = _header(lines)
    rows = numbered_rows(lines, above, delimiter)
    _, cells = next(rows)
    _check_quotes(cells, delimiter, above + 1)
    headings = _headings(cells)
    if twice := [name for name, count in Counter(headings).items() if name and count > 1]:
        raise ProblemError(f'line {above + 1}: there are two columns "{shorten(twice[0])}"')
    count = 0
    for line, cells in rows:
        _check_quotes(cells, delimiter, line)
        if "".join(cells).strip():
            count += 1
            if count > MAX_PHASES:
                raise LimitError(f"the schedule has more than the limit of {MAX_PHASES:,} rows")
            with errors_at(f"line {line}"):
                yield _row(headings, [*map(plain_cell, cells)], line)
    if not count and set(headings) - {"", *OWN_COLUMNS}:
        raise ProblemError(
            f"line {above + 1}: the headings name inputs, but no row below them gives a dose. For "
            "no treatment, give no schedule."
        )


def _check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """Refuse a cell that has swallowed the rows below it. A note may have several lines, though."""
    between = re.escape(delimiter)
    time = rf'(?:^|{between}) *"*\d[\d./e]*+(?:,\d+)??"* *(?={between}|$)'
    for cell in cells:
        if any(len(re.findall(time, later)) > 1 for later in cell.split("\n")[1:]):
            raise ProblemError(
                f"line {line}: a quote is opened and not closed, so the rows below it would be "
                "taken for its text. Close the quote, or remove it."
            )


def _row(headings: list[str], cells: list[str], line: int) -> _Row:
    if strays := [cell for heading, cell in zip_longest(headings, cells) if cell and not heading]:
        raise ProblemError(
            f'"{shorten(strays[0])}" stands in a column without a heading. If it is part of a '
            "number, write 0.5 and not 0,5."
        )
    named = {heading: cell or "" for heading, cell in zip_longest(headings, cells) if heading}
    start, end = (
        read_time(read_number(named.pop(key), key), key, may_be_zero=True) for key in (START, END)
    )
    if end < start:
        raise ProblemError(
            f"the duration is negative: it ends at {float(end):g}, before its start at "
            f"{float(start):g}"
        )
    repeat = named.pop(REPEAT, "")
    given = {heading: cell for heading, cell in named.items() if not _is_remark(cell, heading)}
    dosing = read_dosing(
        {heading: read_dose_cell(cell, heading) for heading, cell in given.items()}
    )
    percentages = frozenset(heading for heading, cell in given.items() if cell.endswith("%"))
    if start == end and dosing != NOTHING:
        raise ProblemError(
            f"it starts and ends at {float(start):g}, so its doses would never be given. A row "
            f"lasts from its start until its end: for one unit of time, end at {float(end + 1):g}."
        )
    return _Row(
        start, end, line, dosing, read_dose_cell(repeat, REPEAT) if repeat else None, percentages
    )


def _is_remark(cell: str, heading: str) -> bool:
    """Tell whether a cell is free text. What could be a dose counts as one, whatever its column."""
    could_be_dose = cell.lower() in DOSE_WORDS or NUMBER.fullmatch(cell.lower().rstrip("% "))
    return heading.lower().removesuffix("s") in REMARKS and not could_be_dose


def read_dose_cell(cell: str, heading: str) -> Dose:
    if cell.lower() in DOSE_WORDS:
        return ON if DOSE_WORDS[cell.lower()] else 0
    if cell.endswith("%"):
        return read_number(cell[:-1].strip(), heading) / 100
    return read_number(cell, heading)


def _timetable(rows: list[_Row]) -> Timetable:
    phases, now, last = list[tuple[Time, Dosing]](), Fraction(0), 0
    for row in rows:
        if row.start < now:
            raise ProblemError(
                f"line {row.line}: it starts at {float(row.start):g}, before line {last} ends. "
                "Give all that is on at one time in one row."
            )
        phases += [(row.start - now, NOTHING), (row.end - row.start, row.dosing)]
        now, last = Fraction(row.end), row.line
    repeats = {row.repeats for row in rows} - {None}
    if len(repeats) > 1:
        raise ProblemError(
            f'column "{REPEAT}": it is of the whole schedule, so give 1 or 0 throughout, or one '
            "number of cycles"
        )
    if repeats == {1}:  # as `Schedule.save` writes it
        return timetable_of(phases, repeats=now > 0)
    with errors_at(f'column "{REPEAT}"'):
        return in_cycles(timetable_of(phases), repeats.pop() if repeats else 1)
