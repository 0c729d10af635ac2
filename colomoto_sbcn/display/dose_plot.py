"""Plot the response to doses: a curve for one drug, and two matrices for a pair."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figures import BLUE, elided, new_figure

_MOST_LABELLED = 8
_LEAST_EXCESS_SHOWN = 5
"""The colours span at least so many percentage points, so that noise does not look like synergy."""


def plot_doses(table: pd.DataFrame, drugs: Sequence[str], readout: str, when: str) -> Figure:
    """Draw a table of `dose_response`. `when` says at which time its shares were read."""
    cells = f"Cells with {elided(readout, 30)} (%)\n{elided(when, 40)}"
    if "share" not in table:
        cells = f"Viability (%)\n{elided(when, 40)}"
        table = table.assign(share=table["viability"], standard_error=table["effect_error"])
    if len(drugs) == 1:
        with new_figure(3.8, 3.0) as figure:
            _draw_curve(figure.subplots(), table, drugs[0], cells)
        return figure
    shares, excess = (
        100 * table.pivot(index=drugs[0], columns=drugs[1], values=column)
        for column in ("share", "bliss_excess")
    )
    most = max(_LEAST_EXCESS_SHOWN, np.nan_to_num(abs(excess.to_numpy())).max())
    error = 100 * np.nan_to_num(table["bliss_error"].to_numpy()).max()
    with new_figure(7.2, 3.3) as figure:
        left, right = figure.subplots(1, 2)
        _draw_matrix(left, shares, cells, "Blues", (0, 100))
        _draw_matrix(
            right, excess, "Bliss excess (points)\nsynergy above 0", "RdBu_r", (-most, most)
        )
        if error:
            note = f"Simulated. The standard error of the excess is at most {error:.2g} points."
            figure.supxlabel(note, fontsize=8)
    return figure


def _dose_label(drug: str) -> str:
    return f"Dose of {elided(drug, 22)} (share of cells)"


def _draw_curve(axes: Axes, table: pd.DataFrame, drug: str, label: str) -> None:
    shares, errors = 100 * table["share"], 100 * table["standard_error"]
    axes.plot(table[drug], shares, color=BLUE, marker="o", markersize=4, clip_on=False)
    axes.fill_between(table[drug], shares - errors, shares + errors, color=BLUE, alpha=0.25, lw=0)
    axes.set(xlabel=_dose_label(drug), ylabel=label, xlim=(0, 1), ylim=(0, max(100, shares.max())))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 6))


def _draw_matrix(
    axes: Axes, matrix: pd.DataFrame, title: str, colours: str, limits: tuple[float, float]
) -> None:
    values = matrix.to_numpy()
    image = axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], origin="lower")
    axes.figure.colorbar(image, ax=axes, shrink=0.8).outline.set_visible(False)  # type: ignore[operator]
    for axis, doses in ((axes.xaxis, matrix.columns), (axes.yaxis, matrix.index)):
        places = range(0, len(doses), -(-len(doses) // _MOST_LABELLED))
        axis.set_ticks(places, [f"{doses[place]:.3g}" for place in places])
        axis.set_label_text(_dose_label(doses.name))
    if len(values) <= _MOST_LABELLED:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * limits[1] else "black"
            text = "" if np.isnan(value) else str(round(value))
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    axes.set_title(title, fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
