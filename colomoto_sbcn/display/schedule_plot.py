"""Plot a schedule: its doses and concentrations over time, above what becomes of the cells."""

from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..engine.arrays import Floats
from ..errors import ProblemError
from ..evaluation.outcome import Outcome, pooled
from ..experiment.treatment import protocol_of
from ..explicit.solution import Readings
from ..model.pharmacology import Pharmacology
from ..model.problem import ControlProblem
from ..model.schedule import Dosing, Timetable, concentration_unit
from ..model.stating import level_named_by, readouts
from .figures import BLUE, ORANGE, RED, elided, legend_below, new_figure
from .growth_plot import draw_clones, draw_counts, draw_spared, label_counts
from .growth_report import shows_count
from .plan_report import as_dosed, dosing_text
from .wording import time_text, with_time_unit

_MOST_PANELS = 4
_MOST_BARS = 2000
_BAR = 0.72
_MARGIN = 0.15
"""The inches that stay free at the left and the right."""
_POINTS_OF_DECAY = 60
_MOST_HALF_LIVES = 6
_DARK_ORANGE = "#9A6200"
_WASHOUT = "#EDEDED"
_STYLES: Sequence[dict[str, Any]] = (
    {"color": BLUE, "linewidth": 2.2, "zorder": 3},
    {"color": RED, "linewidth": 1.4, "linestyle": (0, (4, 2)), "zorder": 4},
    {"color": "#555555", "linewidth": 1.4, "linestyle": (0, (1, 1.5)), "zorder": 5},
)

_Phase = tuple[float, float, Dosing]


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
    problem = as_dosed(first.members)
    if not (nodes or readouts(problem) or shows_count(problem)):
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
    phases = _phases(problem, first.schedule, end) if first.schedule else []
    graded = _graded(first.members.problems, phases)
    bars = _bars(problem, phases, graded) if first.schedule else {"by the law": []}
    has_bars = bool(bars) or not graded
    panels = list(nodes) or list(own.readouts)[:_MOST_PANELS]
    counts = [2.3] * shows_count(problem) + [1.5] * bool(spared)
    heights = [0.3 + 0.27 * max(1, len(bars))] if has_bars else []
    heights += [0.85] * len(graded) + counts
    heights += [2.1 if len(panels) == 1 and not counts else 1.35] * len(panels)
    with new_figure(6.4, sum(heights) + 1.25) as figure:
        every = list(
            figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        )
        rest = every[has_bars + len(graded) :]
        if has_bars:
            _draw_bars(every[0], bars)
        for axes, (name, kinds) in zip(every[has_bars:], graded.items(), strict=False):
            _draw_concentration(axes, problem, name, kinds, phases)
        if shows_count(problem):
            draw_counts(rest[0], courses, _STYLES)
            draw_clones(rest[0], first, clones)
            label_counts(rest[0], "Living cells")
        if spared:
            draw_spared(rest[len(counts) - 1], spared, times, _STYLES)
        for axes, name in zip(rest[len(counts) :], panels, strict=True):
            _draw_panel(axes, problem, courses, name, is_node=bool(nodes))
        _mark_washout(every, problem, end)
        unit = with_time_unit(problem, "Time" if problem.dynamics.is_asynchronous else "Step")
        if own.runs:
            unit += f", from {own.runs:,} simulated cells"
        every[-1].set(xlabel=elided(unit, 70), xlim=(0, end))
        if rest:
            handles, labels = rest[0].get_legend_handles_labels()
            legend_below(figure, handles, labels, most_columns=3)
        figure.set_layout_engine("constrained", w_pad=_MARGIN)
        figure.suptitle(title, wrap=True, fontsize=10)
    return figure


def _phases(problem: ControlProblem, timetable: Timetable, until: float) -> list[_Phase]:
    """Return the start, the end and the dosing of all that is drawn, with any washout."""
    protocol, phases, start = protocol_of(problem, timetable), [], 0.0
    for end, stage in islice(protocol.timed(), _MOST_BARS):
        dosing = protocol.given[stage.arms[0]]
        assert isinstance(dosing, Dosing)
        phases.append((start, min(end, until), dosing))
        start = end
        if start >= until:
            break
    return phases


def _graded(
    problems: Sequence[ControlProblem], phases: Sequence[_Phase]
) -> dict[str, list[Pharmacology]]:
    """Return the drugs given that have an EC50 or a half-life, with a record for each half-life."""
    graded = {}
    for name in dict.fromkeys(name for *_, dosing in phases for name, _ in dosing.doses):
        kinds = [own.pharmacology[name] for own in problems if name in own.pharmacology]
        by_half_life = {own.half_life: own for own in kinds if own.ec50 or own.half_life}
        if by_half_life:
            graded[name] = list(by_half_life.values())[:_MOST_HALF_LIVES]
    return graded


def _concentrations(
    drug: Pharmacology, doses: Sequence[tuple[float, float, float]]
) -> tuple[Floats, Floats]:
    """Return times and the concentrations then, for doses that each have a start and an end."""
    points, left = [(0.0, 0.0)], 0.0
    for start, end, dose in doses:
        times, levels = [start, end], [dose, dose]
        if drug.half_life and left > dose:
            # Points are spent where it falls, which may be a small part of the phase.
            falling = min(end - start, 12 * float(drug.half_life))
            times = [*np.linspace(start, start + falling, _POINTS_OF_DECAY), end]
            levels = [max(dose, drug.left_after(left, time - start)) for time in times]
        points += zip(times, levels, strict=True)
        left = levels[-1]
    return tuple(np.transpose(points))


def _draw_concentration(
    axes: Axes,
    problem: ControlProblem,
    name: str,
    kinds: Sequence[Pharmacology],
    phases: Sequence[_Phase],
) -> None:
    """Shade the doses of a drug, below the line of its concentration."""
    doses = [(start, end, float(dict(own.doses).get(name, 0))) for start, end, own in phases]
    starts, ends, heights = zip(*doses, strict=True)
    axes.stairs(heights, [*starts, ends[-1]], fill=True, color=ORANGE, alpha=0.45, linewidth=0)
    for drug in kinds:
        axes.plot(*_concentrations(drug, doses), color=_DARK_ORANGE, linewidth=1.4, clip_on=False)
    unit = concentration_unit(problem, name)
    axes.set_title(elided(problem.network.labels[name], 40), loc="left", fontsize=9)
    axes.set(ylabel="Dose" if unit is None else elided(unit, 12) or "Conc.", ylim=(0, max(heights)))
    axes.set_yticks([0, max(heights)], ["0", time_text(max(heights))])
    if len(set(heights)) > 2 and len(doses) <= 24:
        for start, end, dose in doses:
            if 0 < dose < max(heights):
                middle = (start + end) / 2
                axes.text(middle, dose, time_text(dose), ha="center", va="bottom", fontsize=7)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 4))


def _bars(
    problem: ControlProblem, phases: Sequence[_Phase], graded: Collection[str]
) -> dict[str, list[tuple[float, float, float, str]]]:
    """Return the bars of the modes and inputs, but for the `graded`: start, end, height, label."""
    network = problem.network
    bars: dict[str, list[tuple[float, float, float, str]]] = {}
    for start, end, dosing in phases:
        given = {}
        for name, amount in dosing.doses:
            if name in graded:
                continue
            top = network.max_levels[name]
            text = "" if amount == top == 1 else time_text(amount)
            given[network.labels[name]] = float(amount / top), text
        if dosing.mode:
            given[f"mode {dosing.mode}"] = 1.0, ""
        for label, dose in given.items():
            own = bars.setdefault(label, [])
            goes_on = own and own[-1][1:] == (start, *dose)
            own.append((own.pop()[0] if goes_on else start, end, *dose))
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
    among = "Of the living" if shows_count(problem) else "Cells"
    for (label, course), style in zip(courses.items(), _STYLES, strict=False):
        if course:
            if (means := (course.levels if is_node else course.readouts).get(name)) is None:
                raise ProblemError(f'nodes: not every member of the cohort has "{name}"')
            axes.plot(course.times, scale * means, label=label, clip_on=False, **style)
    axes.set_title(elided(network.labels[name] if is_node else name, 70), loc="left", fontsize=9)
    axes.set(
        ylabel=f"{among} (%)" if top <= 1 else "Mean level",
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
