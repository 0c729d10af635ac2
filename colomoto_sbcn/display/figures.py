"""Provide the colours, the figure settings and the short labels that all plots share."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import pyplot
from matplotlib.figure import Figure

from .progress import in_notebook

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#B0B0B0"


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
