"""Provide the colours, the figure settings and the short labels that all plots share."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from .progress import in_notebook

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#B0B0B0"

_LETTERS_IN_A_LINE, _MOST_LINES = 64, 4
_BETWEEN_DOSES = re.compile(r" (?=\+ )|(?<=[,;:]) ")
_LEGEND_WIDTH = 0.97
"""The share of a figure's width that its legend may take."""


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Provide a figure on which a "$" in a name is not taken for a formula."""
    with pyplot.rc_context({"text.parse_math": False, "font.size": 9}):
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
        yield figure
    if in_notebook():
        pyplot.close(figure)  # the cell shows the figure that is returned; once is enough


def elided(label: str, most: int) -> str:
    """Shorten a label in the middle, since its end tells ``X_on`` from ``X_off``."""
    kept = (most - 1) // 2
    return label if len(label) <= most else f"{label[:kept]}…{label[-kept:]}"


def legend_below(
    figure: Figure,
    handles: Sequence[Artist],
    labels: Sequence[str],
    most_columns: int,
    fontsize: float = 9,
    title: str | None = None,
) -> None:
    """Add a legend in as many columns as fit. With fewer, the figure grows to make room."""
    labels = [_in_lines(label) for label in labels]
    style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "title": title}
    room, heights = _LEGEND_WIDTH * figure.bbox.width, []
    columns = most_columns
    while True:
        legend = figure.legend(handles, labels, ncols=columns, fontsize=fontsize, **style)
        box = legend.get_window_extent()
        heights.append(box.height / figure.dpi)
        if box.width <= room or fontsize <= 1:
            break
        legend.remove()
        if columns > 1:
            columns -= 1
        else:
            fontsize -= 0.5
    figure.set_figheight(figure.get_figheight() + max(0, heights[-1] - heights[0]))


def _in_lines(label: str) -> str:
    """Break a long label between its drugs, so that each keeps its dose."""
    first, *rest = (elided(part, _LETTERS_IN_A_LINE) for part in _BETWEEN_DOSES.split(label))
    lines = [first]
    for part in rest:
        if len(lines[-1]) + len(part) < _LETTERS_IN_A_LINE:
            lines[-1] += f" {part}"
        else:
            lines.append(part)
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"… {lines[-1]}"]
    return "\n".join(lines)
