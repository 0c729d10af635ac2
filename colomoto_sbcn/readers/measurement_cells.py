"""Split a table of measurements into headings and rows of cells, from a DataFrame or a file."""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import LimitError, ProblemError, count_of, shorten
from .csv_file import NUMBER, numbered_rows, plain_cell, possible_headers
from .member_table import MAX_LINES, check_quotes, is_frame

MAX_ROWS = 100_000
MAX_COLUMNS = 2_000
MAX_CELLS = 2_000_000
_LINES_NEAR_THE_TOP = 50

_PANDAS_UNHEADED = re.compile(r"Unnamed: \d+")
_LINES_TO_JUDGE_BY = 100
_NAMES_OF_LABELS = ("", "index", "row", "id", "well", "sample")


class Row(NamedTuple):
    """Holds a row that is not empty."""

    place: str
    """What messages call it."""
    label: Hashable
    """What results call it."""
    position: int
    cells: list[Any]
    """Text, but for the objects in a DataFrame's column of schedules."""
    line: int | None = None
    """In a file, its line, from 1."""


class Cells(NamedTuple):
    """Holds a table that has a cell for each heading in each row."""

    headings: list[str]
    rows: list[Row]
    row_count: int
    """It includes rows of empty cells, as pandas does."""


def as_frame(written: object) -> Any:
    """Return a DataFrame, a dict of columns or a list of dicts as a DataFrame, or else None."""
    if is_frame(written):
        return written
    is_records = isinstance(written, list | tuple) and all(isinstance(r, Mapping) for r in written)
    if not (is_records or isinstance(written, Mapping)):
        return None
    import pandas as pd

    try:
        return pd.DataFrame(written)
    except (ValueError, TypeError, OverflowError):
        raise ProblemError(
            "a dict of measurements needs a list for each column, and all of one length, as in "
            '{"X_off": [0, 1], "Y": [0.9, 0.2]}'
        ) from None


def frame_cells(
    frame: Any, is_heading: Callable[[str], bool], check: Callable[[], None] = lambda: None
) -> Cells:
    """Return the cells of a DataFrame. A named index is a column, unless it only labels rows."""
    if frame.columns.nlevels > 1:
        raise ProblemError("the columns have a MultiIndex. Give each column one name.")
    _check_size(len(frame), len(frame.columns))
    headings = ["" if _PANDAS_UNHEADED.fullmatch(str(h)) else str(h) for h in frame.columns]
    columns = [frame.iloc[:, number] for number in range(len(headings))]
    for level, name in enumerate(frame.index.names):
        if isinstance(name, str) and name not in headings:
            values = frame.index.get_level_values(level)
            if is_heading(plain_cell(name)) or not _are_labels(name, values):
                headings.append(name)
                columns.append(values)
    by_column = []
    for column in columns:
        check()
        by_column.append(_column_cells(column))
    by_row = zip(*by_column, strict=True)
    rows = [
        Row(f"row {shorten(str(label))}", label, position, list(cells))
        for position, (label, cells) in enumerate(zip(frame.index, by_row, strict=False))
        if any(cell != "" for cell in cells)
    ]
    return Cells([plain_cell(heading) for heading in headings], rows, len(frame))


def _are_labels(name: str, values: Any) -> bool:
    """Tell whether an index only names the rows. Numbers or groups may be doses or times."""
    is_text = values.dtype.kind not in "iufm"
    return name.lower() in _NAMES_OF_LABELS or (is_text and values.is_unique)


def _column_cells(column: Any) -> list[Any]:
    """Spell the values of a column as a file would have them."""
    values = column.to_numpy() if column.dtype.kind == "f" else column.tolist()
    try:
        gaps = column.isna()
    except ArithmeticError:  # pandas cannot test a signalling NaN
        raise ProblemError(
            f'column "{shorten(str(column.name))}" holds what is no number'
        ) from None
    return [
        "" if is_gap else _frame_cell(value) for value, is_gap in zip(values, gaps, strict=True)
    ]


def _frame_cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")  # pandas makes floats of whole numbers beside a gap
    is_schedule = hasattr(value, "phases") or hasattr(type(value), "schedule")
    return value if is_schedule else plain_cell(str(value))


def file_cells(lines: list[str], is_heading: Callable[[str], bool]) -> Cells:
    """Return the cells of a file, below the line in which most cells are headings."""
    if len(lines) > MAX_LINES:
        raise LimitError(f"the table has more than the limit of {MAX_LINES:,} lines")
    for line_text in lines[:_LINES_NEAR_THE_TOP]:  # splitting such a line takes much memory
        if len(line_text) > MAX_CELLS:
            _check_size(1, sum(map(line_text.count, ",;\t|")))
    above, delimiter = _header(lines, is_heading)
    numbered = numbered_rows(lines, above, delimiter)
    header_line, headings = next(numbered)
    check_quotes(headings, delimiter, header_line)
    rows, count = list[Row](), 0
    for line, cells in numbered:
        if "".join(cells).strip():
            check_quotes(cells, delimiter, line)
            _check_size(len(rows) + 1, max(len(headings), len(cells)))
            plain = [plain_cell(cell) for cell in cells]
            rows.append(Row(f"line {line}", count, count, plain, line=line))
        if len(cells) > 1 or "".join(cells).strip():
            count += 1
    return Cells(_aligned([plain_cell(heading) for heading in headings], rows), rows, count)


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise LimitError(
            f"the table has more than the limit of {MAX_ROWS:,} rows",
            remedy="Give the mean of the replicates, or fewer times.",
        )
    if columns > MAX_COLUMNS:
        raise LimitError(f"the table has more than the limit of {MAX_COLUMNS:,} columns")
    if rows * columns > MAX_CELLS:
        raise LimitError(
            f"the table has more than the limit of {MAX_CELLS:,} cells",
            remedy="Give the mean of the replicates, or fewer columns.",
        )


def _header(lines: list[str], is_heading: Callable[[str], bool]) -> tuple[int, str]:
    """Return the number of lines above the headings, and the character between the cells."""
    scores, of_numbers = {}, set()
    for above, delimiter, cells in possible_headers(lines):
        filled = {plain_cell(cell) for cell in cells[:MAX_COLUMNS]} - {""}
        below = [line for line in lines[above + 1 : above + _LINES_TO_JUDGE_BY] if line.strip()]
        is_in_use = len(cells) == 1 or not below or any(delimiter in line for line in below)
        if filled and all(NUMBER.fullmatch(cell.lower()) for cell in filled):
            if len(cells) > 1 and all(cells[:2]):
                of_numbers.add((above, delimiter))
        elif filled and is_in_use:
            scores[above, delimiter] = sum(map(is_heading, filled)), len(cells)
    if not scores:
        raise ProblemError("no line has headings, such as the names of inputs and nodes")
    above, delimiter = max(scores, key=scores.__getitem__)
    if lost := [line for line, own in of_numbers if own == delimiter and line < above]:
        raise ProblemError(
            f"line {min(lost) + 1} has numbers, but stands above the headings in line {above + 1}. "
            "Give one table, with its headings first."
        )
    return above, delimiter


def _aligned(headings: list[str], rows: list[Row]) -> list[str]:
    """Return a heading for each cell, and refuse a row whose cells may be in other columns."""
    widths = {len(row.cells) for row in rows}
    for row in rows:
        is_short = any(headings[len(row.cells) :])
        surplus = row.cells[len(headings) :]
        if is_short or any(surplus) or (surplus and len(widths) > 1):
            advice = "In a number, write 0.5 and not 0,5. Give each column a heading."
            advice = "Write NA for an empty cell." if is_short else advice
            raise ProblemError(
                f"{row.place}: the row has {count_of(len(row.cells), 'cell')}, but the table has "
                f"{count_of(len(headings), 'column')}. {advice}"
            )
        row.cells[len(headings) :] = []
        row.cells.extend([""] * (len(headings) - len(row.cells)))
    return headings
