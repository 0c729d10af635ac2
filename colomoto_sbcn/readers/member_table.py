"""Read a table with a row for each member of a cohort and a column for each node."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import PurePath
from typing import Any, Generic, NamedTuple, TypeVar

from ..errors import LimitError, ProblemError, count_of, errors_at, joined, shorten
from ..model.arguments import read_path
from ..model.cohort import check_count
from ..model.network import Network
from .csv_file import NUMBER, csv_lines, numbered_rows, plain_cell, possible_headers
from .files import MAX_FILE_BYTES

MAX_COLUMNS = 100_000
MAX_LINES = 1_100_000
"""A spreadsheet may save all of its 1,048,576 rows, though most are empty."""

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xls", ".ods")
NOT_GIVEN = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_QUOTED_WORDS = re.compile(r'"[^"]*"(?: "[^"]*")+ *')
_FIRST_CELL = re.compile(r'[ "]*([^,;\t|"]*)')

V = TypeVar("V", int, float)
_Row = tuple[str, Sequence[str]]
"""A row's place, for messages, and its cells, of which the first is the member's name."""


class MemberTable(NamedTuple, Generic[V]):
    """Holds what a table says of each member."""

    members: dict[str, dict[str, V]]
    """By name, the value of each node that is altered."""
    strays: list[str]
    """The headings that are no nodes."""


def is_table_name(text: str) -> bool:
    """Tell by its suffix whether a text names the file of a table."""
    return PurePath(text).suffix.lower() in _SUFFIXES


def is_frame(written: object) -> bool:
    """Tell whether this is a pandas DataFrame, without the time that importing pandas takes."""
    return hasattr(written, "columns") and hasattr(written, "iloc")


def read_mutations(table: Any, network: Network) -> MemberTable[int]:
    """Read the levels at which each member has nodes fixed, from a DataFrame or a CSV file."""

    def level(cell: str, node: str) -> int:
        top = network.max_levels[node]
        number = _number(cell)
        if number is None or not number.is_integer() or not 0 <= number <= top:
            levels = "0 or 1" if top == 1 else f"from 0 to {top}"
            raise ProblemError(
                f'the level must be {levels}, not "{shorten(cell)}". A loss of function is 0, a '
                f"gain is {top}, and a node that is not altered is empty or NA."
            )
        return int(number)

    return _read(table, _Nodes(network), level)


def read_expression(table: Any, network: Network) -> MemberTable[float]:
    """Read each member's expression of some nodes, from a DataFrame or a CSV file."""

    def expression(cell: str, _: str) -> float:
        number = _number(cell)
        if number is None or not 0 <= number <= 1:
            raise ProblemError(
                f'the expression must be a number from 0 to 1, not "{shorten(cell)}". Normalise '
                "it so that 0.5 is typical. What was not measured is empty or NA."
            )
        return number

    return _read(table, _Nodes(network), expression)


def _number(cell: str) -> float | None:
    """Read a number, if it is one. No value can be a thousand, so a comma is a decimal mark."""
    if "/" in cell or not NUMBER.fullmatch(cell.lower()):
        return None
    return float(cell.replace(",", "."))


class _Nodes:
    """Finds the node that a heading names, in any letter case if that leaves no doubt."""

    def __init__(self, network: Network) -> None:
        own = set(network.own_nodes)
        ids = {name: network.names.find(name) for name in network.names}
        self._exact = {name: node if node in own else None for name, node in ids.items()}
        self._folded: dict[str, str | None] = {}
        for name, node in self._exact.items():
            if self._folded.setdefault(name.casefold(), node) != node:
                self._folded[name.casefold()] = None
        self._labels = [network.labels[node] for node in network.own_nodes]

    def find(self, heading: str) -> str | None:
        """Return the id of the node, or None if the heading is none."""
        heading = plain_cell(heading)
        return self._exact.get(heading, self._folded.get(heading.casefold()))

    def count(self, headings: Iterable[str]) -> int:
        """Return how many different nodes the headings name."""
        return len({self.find(heading) for heading in set(headings)} - {None})

    def no_column(self, row_names: Iterable[str]) -> ProblemError:
        """Return the error for a table in which no column is a node."""
        for name in row_names:
            if self.find(name):
                return ProblemError(
                    f'no column is a node, but the row "{name.strip()}" is. Transpose the table, '
                    "so that a row is a member and a column is a node."
                )
        return ProblemError(
            "no column is a node. The first column names the members, and the others are headed "
            f"by nodes: {joined(self._labels)}. A file's cells are separated by commas, semicolons "
            "or tabs."
        )


def _read(table: Any, nodes: _Nodes, value_of: Callable[[str, str], V]) -> MemberTable[V]:
    if is_frame(table):
        return _members(*_frame_rows(table, nodes), nodes, value_of)
    with csv_lines(read_path(table, "a table that is no DataFrame"), MAX_FILE_BYTES) as lines:
        return _members(*_file_rows(lines, nodes), nodes, value_of)


def _members(
    headings: Sequence[str], rows: Sequence[_Row], nodes: _Nodes, value_of: Callable[[str, str], V]
) -> MemberTable[V]:
    """Read the rows, each of which has a name and then a cell for every heading that is a node."""
    columns = _columns(headings, nodes)
    if not rows:
        raise ProblemError("no row below the headings names a member")
    members: dict[str, dict[str, V]] = {}
    places: dict[str, str] = {}
    for place, (name, *cells) in rows:
        if not name:
            raise ProblemError(f"{place}: the member has no name")
        if name in members:
            raise ProblemError(
                f'{place}: two members are named "{shorten(name)}", here and in {places[name]}'
            )
        places[name] = place
        members[name] = {}
        for (node, heading), cell in zip(columns.items(), cells, strict=True):
            if cell.lower() in NOT_GIVEN:
                continue
            try:
                members[name][node] = value_of(cell, node)
            except ProblemError:
                with errors_at(f'{place}, member "{shorten(name)}", column "{heading}"'):
                    raise
    return MemberTable(members, [h for h in headings if h and not nodes.find(h)])


def _columns(headings: Sequence[str], nodes: _Nodes) -> dict[str, str]:
    """Return the heading of each node that has a column, and refuse a node that has two."""
    columns: dict[str, str] = {}
    for heading in headings:
        node = nodes.find(heading)
        # R and pandas rename the second column "X" to "X.1" as they read a file.
        earlier = node or nodes.find(re.sub(r"\.\d$", "", heading))
        if earlier in columns:
            raise ProblemError(
                f'there are two columns for one node, "{columns[earlier]}" and "{heading}". Keep '
                "one of them."
            )
        if node:
            columns[node] = heading
    return columns


def _check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise LimitError(
            f"the table has more than the limit of {MAX_COLUMNS:,} columns",
            remedy="Keep only those of the model's nodes.",
        )


def _frame_rows(frame: Any, nodes: _Nodes) -> tuple[list[str], list[_Row]]:
    """Return a DataFrame's headings, and its rows as a file would have them."""
    import pandas as pd

    _check_width(len(frame.columns))
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise ProblemError("the table has a MultiIndex. Give each row and each column one name.")
    headings = [str(heading).strip() for heading in frame.columns]
    is_numbered = isinstance(frame.index, pd.RangeIndex) or frame.index.dtype.kind == "i"
    if is_numbered and frame.index.name is None and headings and not nodes.find(headings[0]):
        first = frame.iloc[:, 0]
        if first.dtype.kind in "Oi":  # as `read_csv` leaves the names without `index_col`
            frame = frame.iloc[:, 1:].set_axis(pd.Index(first))
            del headings[0]
    kept = [place for place, heading in enumerate(headings) if nodes.find(heading)]
    if not kept:
        raise nodes.no_column(map(str, frame.index[:MAX_LINES]))
    _columns(headings, nodes)
    frame = frame.iloc[:, kept]
    is_filled = frame.index.notna() | frame.notna().any(axis=1).to_numpy()
    [numbers] = is_filled.nonzero()
    check_count(len(numbers) or 1)
    rows: list[_Row] = []
    for number, cells in zip(numbers, frame[is_filled].itertuples(name=None), strict=True):
        rows.append(
            (f"row {number + 1}", ["" if pd.isna(c) is True else str(c).strip() for c in cells])
        )
    return headings, rows


def _file_rows(lines: list[str], nodes: _Nodes) -> tuple[list[str], list[_Row]]:
    """Return a file's headings after that of the names, and its rows that are not empty."""
    if len(lines) > MAX_LINES:
        raise LimitError(f"the table has more than the limit of {MAX_LINES:,} lines")
    for text in lines:
        if len(text) > MAX_COLUMNS:
            _check_width(max(map(text.count, ",;\t|")))
    above, delimiter = _header(lines, nodes)
    rows = _filled_rows(lines, above, delimiter)
    header_line, headings = next(rows)
    check_quotes(headings, delimiter, header_line)
    below: list[tuple[int, list[str]]] = []
    for line, cells in rows:
        check_quotes(cells, delimiter, line)
        below.append((line, cells))
        check_count(len(below))
    headings = [plain_cell(heading) for heading in headings]
    if _lacks_first_heading(headings, [cells for _, cells in below], nodes):
        headings.insert(0, "")
    for line, cells in below:
        _check_cells(cells, headings, line)
    first = 0
    while below and not headings[first] and not any(cells[first].strip() for _, cells in below):
        first += 1
    if below and nodes.find(headings[first]):
        raise ProblemError(
            f'line {header_line}: the first column must name the members, but "{headings[first]}" '
            "is a node. Put a column of names first, and each heading above its own column."
        )
    _check_headed(headings, below, first)
    kept = [first, *(n for n in range(first + 1, len(headings)) if nodes.find(headings[n]))]
    named = [(f"line {line}", [plain_cell(cells[n]) for n in kept]) for line, cells in below]
    return headings[first + 1 :], [*named]


def _filled_rows(lines: list[str], above: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    return (row for row in numbered_rows(lines, above, delimiter) if "".join(row[1]).strip())


def _header(lines: list[str], nodes: _Nodes) -> tuple[int, str]:
    """Return the number of lines above the headings, and the character between the cells.

    The headings are the line with the most nodes, since a title may name some too.
    """
    spaced = (  # as R's write.table has it
        header
        for header in possible_headers(lines, " ")
        if _QUOTED_WORDS.fullmatch(lines[header[0]])
    )
    scores = Counter[tuple[int, str]]()
    for above, delimiter, cells in chain(possible_headers(lines), spaced):
        scores[above, delimiter] = 2 * nodes.count(cells[1:])
        if cells and nodes.find(cells[0]):
            # It may be the name of a row, unless the next row shows that a heading is left out.
            following = islice(_filled_rows(lines[above + 1 : above + 10], 0, delimiter), 1)
            if any(len(row) == len(cells) + 1 for _, row in following):
                scores[above, delimiter] += 1
    [(best, score)] = scores.most_common(1) or [((0, ""), 0)]
    if not score:
        first_cells = (_FIRST_CELL.match(line) for line in lines[1:] if line)
        raise nodes.no_column(found[1] for found in first_cells if found)
    return best


def _lacks_first_heading(headings: list[str], rows: list[list[str]], nodes: _Nodes) -> bool:
    """Tell whether the header is one cell short, because R gives the rows' names no heading."""
    if not rows or not headings[0] or len(rows[0]) != len(headings) + 1:
        return False
    if nodes.find(headings[0]):
        return True
    if any(len(cells) != len(rows[0]) for cells in rows):
        return False
    if not any(cells[-1].strip() for cells in rows):
        raise ProblemError(
            "each row has one cell more than the header, and ends with an empty one, so "
            f'"{shorten(headings[0])}" may head the names or the column after them. Give the '
            "header as many cells as the rows."
        )
    return True


def check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """Refuse a cell that has swallowed the rows below it. A note may have several lines, though."""
    if "\n" not in "".join(cells):
        return
    least = max(len(cells) - 1, 1)
    for cell in cells:
        if any(later.count(delimiter) >= least for later in cell.split("\n")[1:]):
            raise ProblemError(
                f"line {line}: a quote is opened and not closed, so the rows below it would be "
                "taken for its text. Close the quote, or remove it."
            )


def _check_cells(cells: list[str], headings: list[str], line: int) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    is_short = any(headings[len(cells) :])
    if is_short or "".join(cells[len(headings) :]).strip():
        advice = (
            "Write NA for an empty cell." if is_short else "In a number, write 0.5 and not 0,5."
        )
        raise ProblemError(
            f'line {line}: the row "{shorten(cells[0])}" has {count_of(len(cells), "cell")}, but '
            f"the table has {count_of(len(headings), 'column')}. {advice}"
        )
    cells += [""] * (len(headings) - len(cells))


def _check_headed(headings: list[str], rows: list[tuple[int, list[str]]], first: int) -> None:
    """Refuse a value in a column without a heading, other than the `first`, which has the names."""
    unheaded = [n for n in range(first + 1, len(headings)) if not headings[n]]
    for line, cells in rows:
        for column in unheaded:
            if cells[column].strip():
                raise ProblemError(
                    f'line {line}: "{shorten(cells[column])}" stands in column {column + 1}, which '
                    "has no heading"
                )
