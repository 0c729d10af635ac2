"""Plot measured against predicted values, and their curves over time."""

import math
from typing import Any, Literal, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..engine.arrays import Longs
from ..fitting.baselines import LINEAR, MEAN, entries_by_readout, least_count, top_of
from ..fitting.comparison import Compared
from ..fitting.curves import Curve, curves_of, filled_in, measured_times
from ..model.measurements import Condition, Quantity, Readout
from . import wording
from .comparison_report import condition_text, correlation_text, figure_text
from .figures import BLUE, GREEN, GREY, ORANGE, RED, elided, legend_below, new_figure
from .growth_plot import tick_counts

_COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000", "#8C6D31")
_MARKERS = "os^Dv"
_ALL_MARKERS = "os^DvPX*<>phd8H."
"""One for each named readout, where the colours are those of members."""
_Dashes = Literal["-", "--", ":", "-."]
_LINES: tuple[_Dashes, ...] = get_args(_Dashes)
_ALL_MEMBERS = "#888888"
_MOST_NAMED, _MOST_TIMED_READOUTS, _PANELS_IN_A_ROW = 16, 6, 3
_MOST_DRAWN_SHARPLY = 2000
_DECADES_BELOW = 2
"""How far below the least measured count a log scale follows the predictions."""
_TITLES = {
    Quantity.LEVEL: "Levels",
    Quantity.CELLS: "Cells",
    Quantity.VIABILITY: "Viability",
    Quantity.COST: "Cost",
}

_MemberColours = dict[int | None, str]
_CurveStyles = dict[Condition, tuple[str, str, _Dashes]]
"""The colour, the marker and the dashes of each condition."""


def plot_comparison(compared: Compared) -> Figure:
    """Draw a panel for each kind of readout, and one for each readout that has a time course."""
    groups: dict[Quantity, dict[Readout, Longs]] = {}
    for readout, entries in entries_by_readout(compared.data).items():
        own = np.intersect1d(entries, compared.entries)
        if len(own):
            groups.setdefault(readout.quantity, {})[readout] = own
    every_curve = curves_of(compared)
    curves = filled_in(compared, _chosen(every_curve))
    timed = list(dict.fromkeys(curve.readout for curve in curves))
    count = len(groups) + len(timed)
    columns = 2 if count == 4 else min(count, _PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    is_named = len(groups.get(Quantity.LEVEL, ())) > 1
    members = _member_colours(compared)
    width = 3.5 * columns + 1.2 * is_named + 1.4 * bool(members)
    with new_figure(width, 3.2 * rows + (1.2 if curves else 0.5)) as figure:
        panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for axes, readouts in zip(panels, groups.values(), strict=False):
            _draw_points(axes, compared, readouts, members)
        styles = _curve_styles(curves, members)
        for axes, readout in zip(panels[len(groups) :], timed, strict=True):
            _draw_curves(axes, compared, [own for own in curves if own.readout == readout], styles)
        if curves:
            _name_curves(figure, compared, styles, len(curves), len(every_curve))
        if members:
            _name_members(figure, compared, members)
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
        figure.suptitle(_title(compared), fontsize=9)
    return figure


def _title(compared: Compared) -> str:
    score, baselines = compared.score, compared.baselines
    title = f"{'Held-out RMSE' if compared.is_held_out else 'RMSE'} {figure_text(score.rmse)}"
    if not math.isnan(score.correlation):
        title += f", correlation {correlation_text(score.correlation)}"
    if compared.fold_count:
        mean, linear = (figure_text(baselines[name].rmse) for name in (MEAN, LINEAR))
        title += f"\nBaselines: mean {mean}, linear {linear}"
    return title


def _member_colours(compared: Compared) -> _MemberColours:
    """Return a colour for each member that was measured, or none for one or for too many."""
    measured = {compared.data.conditions[entry].member for entry in compared.entries}
    members = sorted(member for member in measured if member is not None)
    if len(measured) < 2 or len(members) > len(_COLOURS):
        return {}
    colours: _MemberColours = dict(zip(members, _COLOURS, strict=False))
    if None in measured:
        colours[None] = _ALL_MEMBERS
    return colours


def _curve_styles(curves: list[Curve], members: _MemberColours) -> _CurveStyles:
    """Tell conditions apart by colour or, if that shows the member, by marker and line."""
    conditions = list(dict.fromkeys(curve.condition for curve in curves))
    treatments = list(dict.fromkeys(condition.treatment for condition in conditions))
    styles = {}
    for condition, own in zip(conditions, _COLOURS, strict=False):
        place = treatments.index(condition.treatment) if members else 0
        colour = members.get(condition.member, own)
        styles[condition] = colour, _ALL_MARKERS[place], _LINES[place % len(_LINES)]
    return styles


def _chosen(curves: list[Curve]) -> list[Curve]:
    """Return as many curves as can be told apart, from all over the table."""
    conditions = list(dict.fromkeys(curve.condition for curve in curves))
    places = np.linspace(0, len(conditions) - 1, min(len(conditions), len(_COLOURS)))
    kept = {conditions[round(place)] for place in places}
    curves = [curve for curve in curves if curve.condition in kept]
    readouts = list(dict.fromkeys(curve.readout for curve in curves))[:_MOST_TIMED_READOUTS]
    return [curve for curve in curves if curve.readout in readouts]


def _log_floor(compared: Compared, readout: Readout, entries: Longs) -> float | None:
    """Return the lowest count to draw, or None if counts span too little for a log scale."""
    measured, predicted = compared.data.values[entries], compared.predicted.values[entries]
    if not readout.is_count:
        return None
    least = least_count(measured)
    floor = min(least, max(least_count(predicted), least / 10**_DECADES_BELOW))
    spans = 20 if readout.quantity is Quantity.CELLS else 200
    return floor if max(measured.max(), predicted.max()) > spans * floor else None


def _draw_points(
    axes: Axes, compared: Compared, readouts: dict[Readout, Longs], members: _MemberColours
) -> None:
    first, every = next(iter(readouts)), np.concatenate(list(readouts.values()))
    floor = _log_floor(compared, first, every)
    measured, predicted = (
        own.clip(floor or -math.inf) for own in (compared.data.values, compared.predicted.values)
    )
    is_named = 1 < len(readouts) <= _MOST_NAMED
    dots: dict[str, Any] = {"markersize": 4.5, "alpha": 0.7, "markeredgewidth": 0, "linestyle": ""}
    markers = _ALL_MARKERS if members else _MARKERS
    handles = []
    for place, entries in enumerate(readouts.values() if is_named else [every]):
        marker = markers[place % len(markers)]
        plain = _ALL_MEMBERS if members else _COLOURS[place % len(_COLOURS)]
        handles.append(Line2D([], [], marker=marker, color=plain, **dots))
        colours = [members.get(compared.data.conditions[entry].member, plain) for entry in entries]
        for colour in dict.fromkeys(colours):
            own = entries[np.array(colours) == colour]
            style: dict[str, Any] = {
                "color": colour,
                "rasterized": len(every) > _MOST_DRAWN_SHARPLY,
            }
            x, y, errors = predicted[own], measured[own], compared.predicted.errors[own]
            axes.plot(x, y, marker=marker, **dots, **style)
            if errors.any():
                axes.hlines(y, (x - errors).clip(floor or -math.inf), x + errors, lw=0.8, **style)
    both = np.concatenate([measured[every], predicted[every]])
    low, high = both.min(), both.max()
    if floor:
        axes.set(xscale="log", yscale="log")
    elif first.quantity is not Quantity.COST:
        low, high = min(low, 0), max(high, *(top_of(compared.members, own) for own in readouts))
    axes.plot([low, high], [low, high], color=GREY, linewidth=1, zorder=0)
    if floor:
        tick_counts(axes.xaxis)
        tick_counts(axes.yaxis)
    title = (
        _TITLES[first.quantity] if len(readouts) > 1 or not first.key else elided(first.heading, 30)
    )
    axes.set(xlabel="Predicted", ylabel="Measured")
    axes.set_title(title, fontsize=9)
    if is_named:
        names = [elided(own.heading, 20) for own in readouts]
        axes.legend(
            handles,
            names,
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            handletextpad=0,
            borderaxespad=0,
            fontsize=8,
        )


def _draw_curves(axes: Axes, compared: Compared, curves: list[Curve], styles: _CurveStyles) -> None:
    readout, data = curves[0].readout, compared.data
    floor = _log_floor(compared, readout, np.concatenate([own.entries for own in curves]))
    for curve in curves:
        (colour, marker, dashes), lowest = styles[curve.condition], floor or -math.inf
        axes.plot(curve.times, curve.predicted.clip(lowest), dashes, color=colour, linewidth=1.2)
        times, values = measured_times(data, curve.entries), data.values[curve.entries]
        axes.plot(times, values.clip(lowest), marker, color=colour, markersize=3.5, alpha=0.8)
    if floor:
        axes.set_yscale("log")
        tick_counts(axes.yaxis)
    axes.set_xlabel(wording.with_time_unit(compared.members.first, "Time"))
    axes.set_title(f"{elided(readout.heading, 30)} over time", fontsize=9)


def _name_curves(
    figure: Figure, compared: Compared, styles: _CurveStyles, shown: int, count: int
) -> None:
    title = "Points are measured, and lines predicted."
    if shown < count:
        title += f" Shown are {shown} of {count:,} curves."
    legend_below(
        figure,
        [
            Line2D([], [], color=colour, marker=marker, linestyle=dashes, markersize=3.5)
            for colour, marker, dashes in styles.values()
        ],
        [condition_text(compared.members, condition) for condition in styles],
        most_columns=2,
        fontsize=8,
        title=title,
    )


def _name_members(figure: Figure, compared: Compared, members: _MemberColours) -> None:
    names = compared.members.names
    figure.legend(
        [Patch(color=colour) for colour in members.values()],
        ["all members" if member is None else elided(names[member], 20) for member in members],
        loc="outside right center",
        frameon=False,
        handlelength=0.8,
        fontsize=8,
    )
