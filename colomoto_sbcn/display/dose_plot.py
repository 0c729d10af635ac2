"""Plot the response to doses: a curve for one drug, and two matrices for a pair."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .dose_report import mixture_note, rounded
from .figures import BLUE, GREY, RED, elided, new_figure

_MOST_LABELLED = 10
_LINE = 0.15
_VALUE, _ERROR = "the value drawn", "the error drawn"
_LEAST_EXCESS_SHOWN = 5
"""The colours span at least so many percentage points, so that noise does not look like synergy."""


def plot_doses(table: pd.DataFrame, attrs: Mapping[str, Any]) -> Figure:
    """Draw a table of `dose_response`, which its `attrs` describe."""
    drugs, readout = attrs["drugs"], elided(attrs["readout"], 30)
    if "score" in table:
        label, values, errors = f"Score: {readout}", table["score"], table["standard_error"]
        limits = min(0, values.min()), max(0, values.max()) or 1
    elif "share" in table:
        label = f"Cells with {readout} (%)"
        values, errors, limits = 100 * table["share"], 100 * table["standard_error"], (0, 100)
    else:
        label, values, errors = (
            "Viability (%)",
            100 * table["viability"],
            100 * table["effect_error"],
        )
        limits = 0, 100
    label += f"\n{elided(attrs['when'], 40)}"
    table = table.assign(**{_VALUE: values, _ERROR: errors})
    notes = [elided(note, 90) for note in attrs["notes"] + mixture_note(attrs)]
    if len(drugs) == 1:
        has_gr = bool(attrs["gr50"]) and table["gr"].notna().all()
        with new_figure(7.2 if has_gr else 4.2, 3.0 + _LINE * len(notes)) as figure:
            panels = figure.subplots(1, 2 if has_gr else 1, squeeze=False)[0]
            _draw_curve(panels[0], table, attrs, attrs["ic50"])
            panels[0].set(ylabel=label, ylim=(limits[0], max(limits[1], values.max())))
            if has_gr:
                _draw_gr(panels[1], table, attrs)
            figure.supxlabel("\n".join(notes), fontsize=8)
        return figure
    # Effects may have no meaning for a score, so a pair is then judged by its better drug.
    if "score" in table:
        kind, title, scale, least = "hsa", "Excess over the better drug", 1, np.ptp(limits) / 20
    else:
        kind, title, scale, least = "bliss", "Bliss excess (points)", 100, _LEAST_EXCESS_SHOWN
    matrix = table.pivot(index=drugs[0], columns=drugs[1], values=_VALUE)
    excess = scale * table.pivot(index=drugs[0], columns=drugs[1], values=f"{kind}_excess")
    most = max(least, np.nan_to_num(abs(excess.to_numpy())).max())
    error = scale * np.nan_to_num(table[f"{kind}_error"].to_numpy()).max()
    if error:
        points = "" if "score" in table else " points"
        notes.append(f"Simulated. The standard error of the excess is at most {error:.2g}{points}.")
    size = 1 if max(matrix.shape) <= 6 else 1.25
    with new_figure(7.2 * size, 3.3 * size + _LINE * len(notes)) as figure:
        left, right = figure.subplots(1, 2)
        _draw_matrix(left, matrix, label, "Blues", limits)
        _draw_matrix(right, excess, f"{title}\nsynergy above 0", "RdBu_r", (-most, most))
        for axes in (left, right):
            axes.set(xlabel=_dose_label(drugs[1], attrs), ylabel=_dose_label(drugs[0], attrs))
        figure.supxlabel("\n".join(notes), fontsize=8)
    return figure


def _dose_label(drug: str, attrs: Mapping[str, Any]) -> str:
    name = elided(drug, 22)
    if drug in attrs["units"]:
        return f"{name} ({elided(attrs['units'][drug], 16) or 'concentration'})"
    return f"Dose of {name}" if drug in attrs["ic50"] else f"Dose of {name} (share of cells)"


def _draw_curve(
    axes: Axes, table: pd.DataFrame, attrs: Mapping[str, Any], midpoints: Mapping[str, float]
) -> None:
    [drug] = attrs["drugs"]
    if drug in attrs["units"] and table[drug].any():
        # A log scale has no 0, so the untreated cells are a level line.
        for untreated in table[_VALUE][table[drug] == 0]:
            axes.axhline(untreated, color=GREY, linewidth=1, clip_on=False, label="untreated")
            axes.legend(frameon=False, loc="best")
        table = table[table[drug] > 0]
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        is_narrow = table[drug].max() < 10 * table[drug].min()
        axes.xaxis.set_minor_formatter("{x:g}" if is_narrow else "")
    else:
        axes.set_xlim(0, 1)
    values, errors = table[_VALUE], table[_ERROR]
    axes.plot(table[drug], values, color=BLUE, marker="o", markersize=4, clip_on=False)
    axes.fill_between(table[drug], values - errors, values + errors, color=BLUE, alpha=0.25, lw=0)
    for dose in filter(np.isfinite, midpoints.values()):
        axes.axvline(dose, color=RED, linewidth=1, linestyle=(0, (4, 2)))
    axes.set_xlabel(_dose_label(drug, attrs))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 6))


def _draw_gr(axes: Axes, table: pd.DataFrame, attrs: Mapping[str, Any]) -> None:
    _draw_curve(axes, table.assign(**{_VALUE: table["gr"], _ERROR: 0}), attrs, attrs["gr50"])
    axes.axhline(0, color="#DDDDDD", linewidth=0.8, zorder=0)
    axes.set(ylabel="GR\nthe dish shrinks below 0", ylim=(-1, max(1, table["gr"].max())))


def _draw_matrix(
    axes: Axes, matrix: pd.DataFrame, title: str, colours: str, limits: tuple[float, float]
) -> None:
    values = matrix.to_numpy()
    image = axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], origin="lower")
    axes.figure.colorbar(image, ax=axes, shrink=0.8).outline.set_visible(False)  # type: ignore[operator]
    for axis, doses in ((axes.xaxis, matrix.columns), (axes.yaxis, matrix.index)):
        places = range(0, len(doses), -(-len(doses) // _MOST_LABELLED))
        axis.set_ticks(places, [rounded(doses[place], 3) for place in places])
    if len(matrix.columns) > 6:
        axes.tick_params("x", labelrotation=45)
    if max(values.shape) <= _MOST_LABELLED:
        decimals = 0 if np.ptp(limits) >= 2 * _LEAST_EXCESS_SHOWN else 2
        for (row, column), value in np.ndenumerate(values):
            is_dark = np.mean(image.cmap(image.norm(value))[:3]) < 0.55
            text = "" if np.isnan(value) else f"{round(value, decimals) + 0:g}"
            style = {"color": "white" if is_dark else "black", "fontsize": 7 if decimals else 8}
            axes.text(column, row, text, style, ha="center", va="center")
    axes.set_title(title, fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
