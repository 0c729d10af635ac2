"""Render networks, problems and controllers as HTML for a notebook, with every text escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from ..analysis.result import Result
from ..errors import joined, shorten
from ..model.network import Network
from ..model.problem import ControlProblem
from . import wording
from .report import contents
from .sheet import Sheet, Table

_MOST_NAMES = 24
_CELL = 'style="text-align:left;vertical-align:top"'


def network_html(network: Network) -> str:
    """Return a card with the network's nodes, inputs and modes."""

    def names(variables: Sequence[str]) -> str:
        tops = network.max_levels
        shown = (network.labels[v] + (f" (0-{tops[v]})" if tops[v] > 1 else "") for v in variables)
        return joined(shown, _MOST_NAMES) or "none"

    rows = [
        (f"Nodes ({len(network.nodes):,})", names(network.nodes)),
        (f"Inputs ({len(network.inputs):,})", names(network.inputs)),
        (f"Modes ({len(network.modes):,})", joined(network.modes, _MOST_NAMES)),
        *wording.ruleless_facts(network, _MOST_NAMES),
    ]
    return _card("Network", _table(rows))


def problem_html(problem: ControlProblem) -> str:
    """Return a card that states the problem."""
    title = f"Control problem on {len(problem.network.nodes):,} nodes"
    return _card(title, _table(wording.problem_facts(problem, _MOST_NAMES)))


def controller_html(result: Result) -> str:
    """Return a card with the controller's figures, phenotype, run or fates, and law."""
    facts, sections, notes = contents(result)
    closing = f"<p><i>{escape(' '.join(notes), quote=False)}</i></p>"
    return _card("Controller", _table(facts), *map(_block, sections), closing)


def sheet_html(title: str, sheet: Sheet) -> str:
    """Return a card with the report of a plan or of an evaluation."""
    closing = f"<p><i>{escape(' '.join(sheet.notes), quote=False)}</i></p>"
    schedule = _grid(sheet.schedule) if sheet.schedule else ""
    return _card(title, schedule, _table(sheet.facts), *map(_grid, sheet.tables), closing)


def _grid(table: Table) -> str:
    lines = (
        "".join(f"<{tag} {_CELL}>{escape(cell)}</{tag}>" for cell in row)
        for place, row in enumerate(table.rows)
        for tag in ["td" if place else "th"]
    )
    rows = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<p>{escape(table.title)}</p><table style="margin-left:0">{rows}</table>'


def _card(title: str, *parts: str) -> str:
    # The classes keep MathJax from reading a "$" in a name as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>{"".join(parts)}</div>'
    )


def _table(rows: Iterable[tuple[str, str]]) -> str:
    cells = (
        f"<tr><th {_CELL}>{escape(label)}</th><td {_CELL}>{escape(shorten(text, 1000))}</td></tr>"
        for label, text in rows
    )
    return f'<table style="margin-left:0">{"".join(cells)}</table>'


def _block(lines: list[str]) -> str:
    text = escape("\n".join(lines))
    return (
        f'<pre style="white-space:pre-wrap;max-height:24em;overflow:auto;margin:1em 0">{text}</pre>'
    )
