"""Split a CSV file into rows and cells, as people type it and as spreadsheets save it."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

from ..errors import ProblemError, errors_at, shorten
from ..model.numbers import read_weight
from .files import PathLike, decode, read_bytes

_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE = 50
_GROUPED = re.compile(r"[1-9]\d{0,2}(?P<mark>[,. \xa0\u202f'])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
"""A number whose decimal mark shows that the other mark separates its thousands."""
MAY_BE_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")
NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|\d+/\d+", re.ASCII)


@contextmanager
def csv_lines(path: PathLike, limit: int, most_lines: int = -1) -> Iterator[list[str]]:
    """Give the lines of a file of up to `limit` bytes, and name the file in the block's errors.

    Any lines past `most_lines` stay together as one more, for the caller to refuse.
    """
    data = read_bytes(path, ProblemError, limit)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ProblemError(f"{path}: this is a workbook. Save its sheet as CSV.")
    text = decode(data, str(path), ProblemError, errors="strict")
    with errors_at(path):
        try:
            yield text.split("\n", most_lines)
        except csv.Error as fault:
            raise ProblemError(f"not a table in CSV: {fault}") from None


def possible_headers(
    lines: list[str], delimiters: str = _DELIMITERS
) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each first line split in each way: the lines above it, the delimiter and the cells."""
    for above, line in enumerate(lines[:_MOST_LINES_ABOVE]):
        for delimiter in delimiters:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            try:
                cells = next(reader, [])
            except csv.Error:  # with the wrong delimiter, a long header is one overlong cell
                continue
            yield above, delimiter, cells


def numbered_rows(lines: list[str], above: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of the header and of each row below it, after the number of its line."""
    whole_lines = (f"{line}\n" for line in lines[above:])
    reader = csv.reader(whole_lines, delimiter=delimiter, skipinitialspace=True)
    line = above + 1
    for cells in reader:
        yield line, cells
        line = above + reader.line_num + 1


def plain_cell(cell: str) -> str:
    """Strip spaces, and the apostrophe that keeps a spreadsheet from seeing a formula."""
    return re.sub(r"^'(?=\s*[=+@-])", "", cell.strip())


def read_number(cell: str, heading: str) -> Fraction:
    """Read a number with a decimal point or a decimal comma, exactly."""
    place = f'column "{shorten(heading)}"'
    return read_weight(with_point(cell, place), place)


def with_point(cell: str, place: str) -> str:
    """Spell a number with a decimal point, and refuse one whose comma could mark a thousand."""
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped["mark"], "")
    if not NUMBER.fullmatch(cell := cell.lower().replace("\u2212", "-")):
        found = f'"{shorten(cell)}"' if cell else "an empty cell"
        raise ProblemError(f"{place}: expected a plain number, but found {found}")
    if MAY_BE_GROUPED.fullmatch(cell):
        raise ProblemError(
            f'{place}: "{cell}" may be {cell.replace(",", "")} or {cell.replace(",", ".")}: '
            "write one of those"
        )
    return cell.replace(",", ".")
