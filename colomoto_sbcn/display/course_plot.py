"""Mean activities, doses and cost over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..evaluation.simulation import TimeCourse
from ..model.network import Network
from ..model.problem import ControlProblem
from .figures import BLUE, GREEN, GREY, ORANGE, RED, elided, new_figure

_MOST_LINES = 12
_COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")


def plot_course(
    problem: ControlProblem,
    course: TimeCourse,
    average_cost: float,
    title: str,
    nodes: Sequence[str] = (),
) -> Figure:
    """By default the nodes that the problem names, or else those that change the most."""
    network = problem.network
    changing = sorted(network.nodes, key=lambda node: -np.ptp(course.levels[node]))
    nodes = nodes or problem.observed_nodes()[:_MOST_LINES] or changing[: len(_COLOURS)]
    doses = sorted(network.inputs, key=lambda name: -course.levels[name].mean())[:_MOST_LINES]
    doses = [name for name in network.inputs if name in doses and course.levels[name].any()]
    heights = [2.6, *[1.6] * bool(doses), 1.1]
    with new_figure(7.5, sum(heights) + 0.9) as figure:
        *panels, cost = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for axes, names, label in zip(
            panels, (nodes, doses), ("mean level", "mean dose"), strict=False
        ):
            _draw_levels(axes, network, course, names)
            axes.set_ylabel(label)
        cost.plot(course.times, course.costs, color="black", linewidth=1.2)
        if not problem.objective.is_total:
            label = "at worst" if problem.is_game else "long run"
            cost.axhline(average_cost, color=GREY, linestyle=":", label=label)
            cost.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        unit = "time" if problem.dynamics.is_asynchronous else "step"
        cost.set(
            xlabel=f"{unit} (means of {course.runs:,} simulated runs)",
            ylabel="cost",
            xlim=(0, None),
        )
        figure.suptitle(f"{title}, {problem.dynamics.updating} updating", wrap=True)
    return figure


def _draw_levels(axes: Axes, network: Network, course: TimeCourse, names: Sequence[str]) -> None:
    lines = []
    for place, name in enumerate(names):
        lap, colour = divmod(place, len(_COLOURS))
        style = ("-", "--", ":")[lap % 3]
        lines += axes.plot(course.times, course.levels[name], style, color=_COLOURS[colour])
    top = max([1, *(network.max_levels[name] for name in names)])
    axes.set_ylim(-0.04 * top, 1.04 * top)
    labels = [elided(network.labels[name], 32) for name in names]
    axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
