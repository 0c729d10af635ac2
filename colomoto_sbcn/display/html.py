"""Lay a report out as HTML for a notebook, with every text escaped."""

from collections.abc import Iterable
from html import escape

from ..errors import shorten
from .sheet import Sheet, Table

_LONGEST_CELL = 1000
_CELL = 'style="text-align:left;vertical-align:top"'


def as_html(sheet: Sheet) -> str:
    """Lay a report out as a card."""
    facts = [_cell("th", label) + _cell("td", text) for label, text in sheet.facts]
    parts = [
        f"<b>{escape(sheet.title)}</b>",
        *map(_titled_table, sheet.lead),
        _table(facts),
        *map(_titled_table, sheet.tables),
    ]
    if sheet.notes:
        parts.append(f"<p><i>{escape(' '.join(sheet.notes), quote=False)}</i></p>")
    # The classes keep MathJax from reading a "$" in a name as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _titled_table(table: Table) -> str:
    rows = [_row("td", row) for row in table.rows]
    if table.headings:
        rows.insert(0, _row("th", table.headings))
    return f"<p>{escape(table.title, quote=False)}</p>{_table(rows)}"


def _table(rows: list[str]) -> str:
    if not rows:
        return ""
    return f'<table style="margin-left:0"><tr>{"</tr><tr>".join(rows)}</tr></table>'


def _row(tag: str, cells: Iterable[str]) -> str:
    return "".join(_cell(tag, cell) for cell in cells)


def _cell(tag: str, text: str) -> str:
    return f"<{tag} {_CELL}>{escape(shorten(text, _LONGEST_CELL))}</{tag}>"
