"""Draw growth curves on a log scale: of a dish, of its clones, and of the cells to spare."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..engine.arrays import Floats
from ..evaluation.outcome import Outcome
from ..explicit.solution import Readings
from .cohort_report import member_name
from .figures import GREY, elided

_FEW_DECADES = 300
_CLONE_COLOURS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31", "#7B5EA7")
_MOST_CURVES = 60
_PLAIN = 1e-4, 1e5
_NEARLY_LEVEL, _NARROW = 3, 20
"""Below these ratios of its ends, an axis needs even ticks, or some between the powers of 10."""

Styles = Sequence[Mapping[str, Any]]


def draw_counts(axes: Axes, courses: Mapping[str, Readings | None], styles: Styles) -> None:
    """Draw the count of the whole dish under each treatment."""
    for (label, course), style in zip(courses.items(), styles, strict=False):
        if course:
            _draw_curve(axes, course.times, course.cells, label=label, **style)


def draw_clones(axes: Axes, outcome: Outcome, courses: Sequence[Readings]) -> None:
    """Draw what each clone adds to the count. The largest at the end are named."""
    if not outcome.members.is_cohort:
        return
    counts = [share * own.cells for share, own in zip(outcome.members.shares, courses, strict=True)]
    order = sorted(range(len(counts)), key=lambda member: -counts[member][-1])
    for place, member in enumerate(order[:_MOST_CURVES]):
        style: dict[str, Any] = {"color": GREY, "linewidth": 0.4, "zorder": 1}
        if place < len(_CLONE_COLOURS):
            label = f"of which {elided(member_name(outcome, member), 22)}"
            style = {"color": _CLONE_COLOURS[place], "linewidth": 1, "zorder": 6, "label": label}
        _draw_curve(axes, courses[0].times, counts[member], **style)


def draw_spared(axes: Axes, spared: Outcome, times: Sequence[float], styles: Styles) -> None:
    """Draw the count of each kind of cell to spare, with the schedule and without."""
    for outcome, style in ((spared, styles[0]), (spared.untreated, styles[-1])):
        for course in outcome.course_of_each(times, all_nodes=False)[:_MOST_CURVES]:
            _draw_curve(axes, course.times, course.cells, **style)
    label_counts(axes, "Spared cells")


def _draw_curve(axes: Axes, times: Floats, counts: Floats, **style: Any) -> None:
    """Draw a count. A log scale has no 0, so a cross marks where the cells die out."""
    is_alive = counts > 0
    axes.plot(times, np.where(is_alive, counts, np.nan), **style)
    if is_alive.any() and not is_alive[-1]:
        last = np.flatnonzero(is_alive)[-1]
        axes.plot(times[last], counts[last], "x", color=style["color"], clip_on=False)


def label_counts(axes: Axes, label: str) -> None:
    """Give the axes a log scale, with ticks that suit all the curves that have been drawn."""
    axes.set_yscale("log")
    axes.axhline(1, color="#DDDDDD", linewidth=0.8, zorder=0)
    tick_counts(axes.yaxis)
    axes.set_ylabel(f"{label}\n(1 at time 0)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 4))


def tick_counts(axis: Axis) -> None:
    """Give a log axis ticks that suit its range, once all has been drawn."""
    low, high = axis.get_view_interval()
    if high < _NEARLY_LEVEL * low:
        axis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))  # each has a tick at 1
    elif high < _NARROW * low:
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif high < _FEW_DECADES * low:  # or the 1 may be the only label
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    if high < _FEW_DECADES * low or _PLAIN[0] < low < high < _PLAIN[1]:
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
