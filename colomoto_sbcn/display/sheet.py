"""Hold the parts of a report, and lay them out as plain text."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple


class Table(NamedTuple):
    """Holds a titled table. Without rows, it is just a sentence."""

    title: str
    rows: Sequence[tuple[str, ...]] = ()
    headings: tuple[str, ...] = ()
    is_aligned: bool = True
    """Whether plain text has columns. If not, each row reads as a line."""
    continues: bool = False
    """Whether it is of one paragraph with the table before."""


class Sheet(NamedTuple):
    """Holds a report before it is laid out."""

    title: str
    lead: Sequence[Table] = ()
    """The tables that stand above the facts."""
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()


def as_text(sheet: Sheet) -> str:
    """Lay a report out as plain text."""
    facts = _aligned([(f"{label}:", text) for label, text in sheet.facts], gap=1)
    paragraphs = [*_paragraphs(sheet.lead), facts, *_paragraphs(sheet.tables), sheet.notes]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _paragraphs(tables: Sequence[Table]) -> list[list[str]]:
    paragraphs: list[list[str]] = []
    for table in tables:
        if table.continues:
            paragraphs[-1] += table_lines(table)
        else:
            paragraphs.append(table_lines(table))
    return paragraphs


def table_lines(table: Table) -> list[str]:
    """Lay a table out as plain text, below its title."""
    rows = [table.headings, *table.rows] if table.headings else table.rows
    lines = _aligned(rows) if table.is_aligned else [" ".join(filter(None, row)) for row in rows]
    return [table.title, *(f"  {line}" for line in lines)]


def _aligned(rows: Sequence[Sequence[str]], gap: int = 3) -> list[str]:
    widths = [max(map(len, column)) + gap for column in zip_longest(*rows, fillvalue="")]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
