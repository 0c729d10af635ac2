"""Plot what a treatment gains in each member of a cohort, as a waterfall."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..advice import option
from ..errors import ProblemError, agreeing, count_of
from ..evaluation.outcome import GAINS, HARMED, UNCHANGED, UNCLEAR, MemberRow, Outcome
from .cohort_report import member_name
from .figures import BLUE, GREY, RED, elided, new_figure
from .plan_report import as_dosed, schedule_line

_MOST_NAMED = 40
_COLOURS = {GAINS: BLUE, HARMED: RED, UNCLEAR: GREY, UNCHANGED: GREY}
_LEGEND = {GAINS: "gain", HARMED: "harmed", UNCLEAR: "no clear change", UNCHANGED: "unchanged"}


def plot_waterfall(result: Outcome) -> Figure:
    """Draw one bar for each member, from the greatest gain down, above what it still costs."""
    rows = result.rows
    order = [m for m, row in enumerate(rows) if math.isfinite(row.gain)]
    if not order:
        members = option("members")
        raise ProblemError(f"every gain is infinite, as the target may be missed. See {members}.")
    order.sort(key=lambda member: -rows[member].gain)
    gains, is_named = [float(rows[m].gain) for m in order], len(order) <= _MOST_NAMED
    with new_figure(min(7.0, 3.8 + 0.2 * len(order)), 5.0) as figure:
        axes, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        markers = _draw_costs(below, [rows[member] for member in order], is_named)
        colours = [_COLOURS[rows[member].effect] for member in order]
        axes.bar(range(len(order)), gains, 0.8 if is_named else 1.0, color=colours, linewidth=0)
        axes.axhline(0, color="black", linewidth=0.6)
        errors = [rows[member].gain_error for member in order]
        label = f"{count_of(len(order), 'member')}, by gain"
        if is_named:
            names = [elided(member_name(result, member), 22) for member in order]
            below.set_xticks(
                range(len(order)), names, rotation=45, ha="right", rotation_mode="anchor"
            )
            label = "Error bars show one standard error" * any(errors)
            if any(errors):
                axes.errorbar(range(len(order)), gains, errors, fmt="none", color="black", lw=0.8)
        else:
            below.set_xticks([])
            label += f" (each to a standard error of at most {max(errors):.2g})" * any(errors)
        if left_out := len(rows) - len(order):
            members, are = count_of(left_out, "member"), agreeing(left_out, "is", "are")
            label += f"\n{members} with an infinite gain or loss {are} left out"
        axes.set_ylabel("Gain (fall in cost)")
        below.set(xlabel=label, xlim=(-0.7, len(order) - 0.3))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.tick_params(axis="x", length=0)
        counts = {effect: sum(row.effect == effect for row in rows) for effect in _COLOURS}
        handles = [
            Patch(color=_COLOURS[effect], label=f"{count:,} {_LEGEND[effect]}")
            for effect, count in counts.items()
            if count
        ]
        if not left_out:
            mean = sum(row.weight * float(row.gain) for row in rows)
            style = {"color": "black", "linewidth": 0.8, "linestyle": (0, (4, 2))}
            handles.append(axes.axhline(mean, label=f"mean {mean:.3g}", **style))  # type: ignore[arg-type]
        figure.legend(handles=handles + markers, loc="outside lower center", ncols=3, frameon=False)
        if schedule := result.schedule:
            title = schedule_line(as_dosed(result.members), schedule)
            figure.suptitle(textwrap.fill(title, int(13 * figure.get_figwidth())), fontsize=9)
    return figure


def _draw_costs(axes: Axes, rows: Sequence[MemberRow], are_few: bool) -> list[Any]:
    """Draw each member's cost without and with the treatment, which a gain alone does not show."""
    places, size = range(len(rows)), 5 if are_few else 1.5
    before, after = [float(row.untreated) for row in rows], [float(row.cost) for row in rows]
    if are_few:
        axes.vlines(places, before, after, color=GREY, linewidth=0.8)
    markers = [
        *axes.plot(places, before, "o", color=GREY, markersize=size * 1.3, label="untreated"),
        *axes.plot(places, after, "o", color="black", markersize=size, label="treated"),
    ]
    axes.set_ylabel("Cost")
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="x", length=0)
    return markers
