"""Hold the parts of a report, and lay them out as plain text."""

from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Holds a titled table, whose first row has the headings."""

    title: str
    rows: list[tuple[str, ...]]


class Sheet(NamedTuple):
    """Holds a report before it is laid out."""

    schedule: Table | None
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]


def as_text(sheet: Sheet) -> str:
    """Lay a report out as plain text."""
    facts = _aligned([(f"{label}:", text) for label, text in sheet.facts], gap=1)
    first, *rest = (
        [table.title, *(f"  {line}" for line in _aligned(table.rows))] if table else []
        for table in (sheet.schedule, *sheet.tables)
    )
    return "\n\n".join("\n".join(lines) for lines in (first, facts, *rest, sheet.notes) if lines)


def _aligned(rows: Sequence[Sequence[str]], gap: int = 3) -> list[str]:
    widths = [max(map(len, column)) + gap for column in zip(*rows, strict=True)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
