"""Plot a schedule: its doses as bars over time, above what becomes of the cells."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import ProblemError
from ..evaluation.outcome import Outcome, pooled
from ..experiment.treatment import protocol_of
from ..explicit.solution import Readings
from ..model.problem import ControlProblem
from ..model.schedule import Dosing, Timetable
from ..model.stating import level_named_by, readouts
from .figures import BLUE, ORANGE, RED, elided, new_figure
from .growth_plot import draw_clones, draw_counts, draw_spared
from .plan_report import dosing_text
from .wording import time_text, with_time_unit

_MOST_PANELS = 4
_MOST_BARS = 2000
_BAR = 0.72
_WASHOUT = "#EDEDED"
_STYLES: Sequence[dict[str, Any]] = (
    {"color": BLUE, "linewidth": 2.2, "zorder": 3},
    {"color": RED, "linewidth": 1.4, "linestyle": (0, (4, 2)), "zorder": 4},
    {"color": "#555555", "linewidth": 1.4, "linestyle": (0, (1, 1.5)), "zorder": 5},
)


def plot_schedule(
    first: Outcome,
    constant: Outcome | None,
    untreated: Outcome | None,
    title: str,
    nodes: Sequence[str] = (),
    duration: float | None = None,
    spared: Outcome | None = None,
) -> Figure:
    """Draw the schedule of the `first` result, and its curves beside those of the other two.

    The panels are of `nodes`, or by default of what the cost reads. Counts come before them.
    """
    problem = first.problem
    if not (nodes or readouts(problem) or problem.grows):
        nodes = (problem.observed_nodes() or problem.network.as_loaded.nodes)[:_MOST_PANELS]
    held = ""
    if constant and constant.schedule:
        held = dosing_text(problem, constant.schedule.phases[0].dosing)
    outcomes = {
        "This schedule" if first.schedule else "This law": first,
        f"Constant: {held}": constant,
        "All inputs at 0" if problem.network.setup.inputs else "No treatment": untreated,
    }
    times = first.times(duration)
    each = {
        label: outcome.course_of_each(times, all_nodes=bool(nodes)) if outcome else None
        for label, outcome in outcomes.items()
    }
    courses = {label: pooled(first.members, own) if own else None for label, own in each.items()}
    (own, *_), (clones, *_), end = courses.values(), each.values(), times[-1]
    assert own is not None and clones is not None
    bars = _bars(problem, first.schedule, end) if first.schedule else {"by the law": []}
    panels = list(nodes) or list(own.readouts)[:_MOST_PANELS]
    counts = [2.3] * problem.grows + [1.5] * bool(spared)
    heights = [0.3 + 0.27 * max(1, len(bars)), *counts]
    heights += [2.1 if len(panels) == 1 and not counts else 1.35] * len(panels)
    with new_figure(6.4, sum(heights) + 1.25) as figure:
        doses, *rest = figure.subplots(
            len(heights), sharex=True, height_ratios=heights, squeeze=False
        )[:, 0]
        _draw_bars(doses, bars)
        if problem.grows:
            draw_counts(rest[0], courses, _STYLES)
            draw_clones(rest[0], first, clones)
        if spared:
            draw_spared(rest[1], spared, times, _STYLES)
        for axes, name in zip(rest[len(counts) :], panels, strict=True):
            _draw_panel(axes, problem, courses, name, is_node=bool(nodes))
        _mark_washout([doses, *rest], problem, end)
        unit = with_time_unit(problem, "Time" if problem.dynamics.is_asynchronous else "Step")
        if own.runs:
            unit += f", from {own.runs:,} simulated cells"
        [doses, *rest][-1].set(xlabel=elided(unit, 70), xlim=(0, end))
        if rest:
            figure.legend(
                *rest[0].get_legend_handles_labels(),
                loc="outside lower center",
                ncols=3,
                frameon=False,
            )
        figure.suptitle(title, wrap=True, fontsize=10)
    return figure


def _bars(
    problem: ControlProblem, timetable: Timetable, until: float
) -> dict[str, list[tuple[float, float, float, str]]]:
    """Return the bars of each input and mode that is used: start, end, height and label."""
    network, start = problem.network, 0.0
    bars: dict[str, list[tuple[float, float, float, str]]] = {}
    protocol = protocol_of(problem, timetable)
    for end, stage in islice(protocol.timed(), _MOST_BARS):
        dosing, given = protocol.given[stage.arms[0]], {}
        assert isinstance(dosing, Dosing)
        for name, amount in dosing.doses:
            top = network.max_levels[name]
            text = "" if amount == top == 1 else time_text(amount)
            given[network.labels[name]] = float(amount / top), text
        if dosing.mode:
            given[f"mode {dosing.mode}"] = 1.0, ""
        for label, dose in given.items():
            own = bars.setdefault(label, [])
            goes_on = own and own[-1][1:] == (start, *dose)
            own.append((own.pop()[0] if goes_on else start, min(end, until), *dose))
        start = end
        if start >= until:
            break
    return bars


def _draw_bars(axes: Axes, bars: Mapping[str, list[tuple[float, float, float, str]]]) -> None:
    for row, own in enumerate(bars.values()):
        floor = -row - _BAR / 2
        axes.axhline(floor, color="#CCCCCC", linewidth=0.6, zorder=1)
        for start, end, height, label in own:
            axes.bar(start, _BAR * height, end - start, floor, align="edge", color=ORANGE, zorder=2)
            if label and len(own) <= 24:
                middle = floor + _BAR * (height / 2 if height > 0.5 else height + 0.25)
                axes.text((start + end) / 2, middle, label, ha="center", va="center", fontsize=7)
    axes.set_yticks(
        [-row for row in range(max(1, len(bars)))],
        [elided(label, 28) for label in bars] or ["no drug"],
    )
    axes.set_ylim(0.4 - max(1, len(bars)), 0.6)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _draw_panel(
    axes: Axes,
    problem: ControlProblem,
    courses: Mapping[str, Readings | None],
    name: str,
    is_node: bool,
) -> None:
    network = problem.network
    node = name if is_node else level_named_by(name, network.names)
    top = network.max_levels[network.names.find(node)] if node else 1
    scale = 100 if top <= 1 else 1
    for (label, course), style in zip(courses.items(), _STYLES, strict=False):
        if course:
            if (means := (course.levels if is_node else course.readouts).get(name)) is None:
                raise ProblemError(f'nodes: not every member of the cohort has "{name}"')
            axes.plot(course.times, scale * means, label=elided(label, 44), clip_on=False, **style)
    axes.set_title(elided(network.labels[name] if is_node else name, 70), loc="left", fontsize=9)
    axes.set(
        ylabel=f"{'Of the living' if problem.grows else 'Cells'} (%)" if top <= 1 else "Mean level",
        ylim=(0, scale * max(1, top)),
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 4))


def _mark_washout(panels: Sequence[Axes], problem: ControlProblem, end: float) -> None:
    horizon = float(problem.objective.horizon or end)
    if horizon >= end:
        return
    for axes in panels:
        axes.axvspan(horizon, end, color=_WASHOUT, linewidth=0, zorder=0)
    place = panels[0].get_xaxis_transform()
    panels[0].text(
        (horizon + end) / 2,
        1,
        "washout",
        ha="center",
        va="bottom",
        color="#555555",
        transform=place,
    )
