"""Plot a controller's run, the mean of simulated runs, and the initial states by cost."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..analysis.result import Result
from ..errors import ProblemError, count_of, shorten, unknown
from ..evaluation.trajectory import Step, Trajectory
from ..explicit.solution import Readings
from ..model.network import Network, as_names
from ..model.problem import ControlProblem
from .figures import BLUE, GREEN, GREY, ORANGE, RED, elided, new_figure
from .influence_plot import plot_influences
from .ostg_plot import plot_run_in_ostg
from .wording import brief, cost_name, cost_text, no_dose

_MOST_NODES = 60
_MOST_STEPS = 400
_MOST_CLASSES = 30
_MOST_LINES = 12
_WIDEST_LINE = 11
_TOUCHING = 0.02
_COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")


def plot_controller(result: Result, kind: str, nodes: Any) -> Figure:
    """Draw the plot of this `kind`, with the `nodes` that a user has chosen."""
    of_nodes: dict[str, Callable[[Any, list[str] | None], Figure]] = {
        "run": _plot_mean_run if result.problem.is_stochastic else _plot_run,
        "influence": plot_influences,
    }
    of_states: dict[str, Callable[[Any], Figure]] = {
        "ostg": plot_run_in_ostg,
        "classes": _plot_classes,
    }
    if not isinstance(kind, str) or kind not in of_nodes | of_states:
        raise ProblemError(unknown("plot", kind, of_nodes | of_states))
    if kind in of_states and nodes is not None:
        raise ProblemError(f'the plot "{kind}" draws states, so it takes no nodes')
    with result.one_call():
        if kind in of_nodes:
            return of_nodes[kind](result, chosen_nodes(result.problem.network, nodes))
        return of_states[kind](result)


def chosen_nodes(network: Network, written: Any) -> list[str] | None:
    """Return the ids of the nodes that a user asks for, or None to leave that to the plot.

    Inputs are left out, as they are always drawn.
    """
    if isinstance(written, str) and written == "all" and written not in network.names:
        return list(network.nodes)
    names = (
        network.names.find(n, ProblemError, "nodes")
        for n in as_names(written, "nodes", ProblemError)
    )
    return [name for name in dict.fromkeys(names) if name not in network.inputs] or None


def _plot_mean_run(result: Result, nodes: list[str] | None) -> Figure:
    course = result.course()
    return plot_course(
        result.problem, course, float(result.value.cost), _title(result), nodes or ()
    )


def _title(result: Result) -> str:
    gap = f"{result.gap:.2g}" if isinstance(result.gap, float) else brief(result.gap)
    proof = "optimal" if result.value.is_optimal else f"not proved optimal, gap {gap}"
    cost = cost_text(result) if result.value.standard_error else brief(result.value.cost)
    return f"{cost_name(result.problem)} {cost} ({proof})"


def _times_shown(run: Trajectory) -> NDArray[np.int64]:
    """Return the step of the run that each column shows, repeating a short cycle."""
    if run.ends:
        return np.arange(min(len(run), _MOST_STEPS))
    period = len(run) - run.cycle_start
    laps = max(2, -(-4 // period)) if period <= 20 else 1
    times = np.arange(min(run.cycle_start + laps * period, _MOST_STEPS))
    return np.where(times < len(run), times, run.cycle_start + (times - run.cycle_start) % period)


def _plot_run(result: Result, chosen: list[str] | None) -> Figure:
    """Draw a single run: heat maps of the nodes and the doses, above each step's cost."""
    network, run = result.problem.network, result.trajectory
    times = _times_shown(run)
    levels = run.levels(slice(_MOST_STEPS))[times].T
    changes = run.changes()
    rows = [*map(network.nodes.index, chosen)] if chosen else _rows_worth_showing(result, changes)
    steps = [Step(run, time) for time in times.tolist()]
    names, doses = _doses(result, steps)
    costs, mark = [float(step.cost) for step in steps], "cycle"
    if run.ends and len(run) <= _MOST_STEPS:
        levels = np.column_stack([levels, [*run.state_after(len(run) - 1).values()]])
        times, doses = np.append(times, len(run)), np.pad(doses, ((0, 0), (0, 1)))
        costs, mark = [*costs, float(run.terminal_cost(result.problem))], "end"

    heights = [0.17 * len(rows) + 0.2, 0.17 * max(len(names), 1) + 0.1, 0.7]
    with new_figure(min(12, max(5.5, 3.2 + 0.2 * len(times))), sum(heights) + 1.3) as figure:
        nodes, treatment, cost = figure.subplots(3, sharex=True, height_ratios=heights)
        shown = [network.nodes[row] for row in rows]
        top = max(1, *(network.max_levels[node] for node in shown))
        image = _heat_map(nodes, levels[rows], [network.labels[node] for node in shown], top, BLUE)
        if top > 1:
            figure.colorbar(
                image, ax=nodes, label="level", ticks=MaxNLocator(integer=True), shrink=0.6
            )
        figure.supxlabel(_left_out(changes, rows), fontsize=8)
        _heat_map(treatment, doses, names or [no_dose(network)], 1, ORANGE)
        cost.bar(range(len(costs)), costs, color=GREY)
        if result.average_cost is not None:
            cost.axhline(float(result.average_cost), color=GREEN, linestyle=":")
        cut = f" (the first {_MOST_STEPS} of {len(run):,})" * (len(run) > _MOST_STEPS)
        cost.set(xlabel=f"step{cut}", ylabel="cost", xlim=(-0.5, len(times) - 0.5))
        cost.xaxis.set_major_locator(MaxNLocator(integer=True))
        if run.cycle_start < len(times):
            end = min(len(run) + run.ends, len(times))
            _mark_steps([nodes, treatment, cost], run.cycle_start, end, mark)
        figure.suptitle(f"{_title(result)}, synchronous updating", wrap=True)
    return figure


def _rows_worth_showing(result: Result, changes: NDArray[np.int64]) -> list[int]:
    """Return the indices of the nodes to draw by default, which are those that change.

    Of many, those that the problem names are kept first, then those that change most. If none
    changes, it returns the named nodes, or else any.
    """
    problem, network = result.problem, result.problem.network
    named = {*problem.observed_nodes(), *network.setup.inhibit, *network.setup.activate}
    named.update(*network.setup.drugs.values())
    ranked = sorted(
        (row for row, node in enumerate(network.nodes) if node not in network.memory),
        key=lambda row: (network.nodes[row] not in named, -changes[row]),
    )
    moving = [row for row in ranked if changes[row]]
    still = [row for row in ranked if network.nodes[row] in named] or ranked
    return sorted((moving or still)[:_MOST_NODES])


def _left_out(changes: NDArray[np.int64], rows: list[int]) -> str:
    """Return the caption that counts the nodes that are not drawn."""
    others = np.delete(changes, rows)
    moving = int(np.count_nonzero(others))
    still, parts = len(others) - moving, []
    if still:
        parts.append(count_of(still, "node that never changes", "nodes that never change"))
    if moving:
        parts.append(count_of(moving, "node that changes", "nodes that change"))
    return f"Not shown: {' and '.join(parts)}." * bool(parts)


def _doses(result: Result, steps: list[Step]) -> tuple[list[str], NDArray[Any]]:
    """Return labels and heat map rows for the inputs that are used, and for several modes."""
    network = result.problem.network
    doses = [step.inputs for step in steps]
    rows = {
        network.labels[name]: [dose[name] / max(1, network.max_levels[name]) for dose in doses]
        for name in network.inputs
    }
    rows = {name: row for name, row in rows.items() if any(row)}
    if len(network.modes) > 1:
        rows |= {f"@{mode}": [step.mode == mode for step in steps] for mode in network.modes}
    return list(rows), np.array(list(rows.values()) or [[0] * len(steps)], float)


def _heat_map(axes: Axes, values: NDArray[Any], labels: list[str], top: int, colour: str) -> Any:
    colours = LinearSegmentedColormap.from_list(
        "levels", ["#F4F4F4", colour], top + 1 if top > 1 else 256
    )
    edges = [np.arange(size + 1) - 0.5 for size in reversed(values.shape)]
    limits = (-0.5, top + 0.5) if top > 1 else (0, 1)
    line = 0.5 if values.shape[1] <= 80 else 0
    image = axes.pcolormesh(
        *edges,
        values,
        cmap=colours,
        vmin=limits[0],
        vmax=limits[1],
        edgecolors="white",
        linewidth=line,
    )
    axes.set_yticks(range(len(labels)), [elided(label, 36) for label in labels], fontsize=8)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(length=0)
    return image


def _mark_steps(panels: list[Axes], first: int, end: int, text: str) -> None:
    """Frame the steps from `first` to before `end` in each panel, and label them with `text`."""
    for axes in panels:
        axes.axvspan(first - 0.5, end - 0.5, fill=False, edgecolor=GREEN, linewidth=2, zorder=3)
    place = panels[0].get_xaxis_transform()
    panels[0].text(
        (first + end - 1) / 2, 1, text, color=GREEN, ha="center", va="bottom", transform=place
    )


def _plot_classes(result: Result) -> Figure:
    """Draw the share of the initial states that has each cost."""
    classes = [(brief(cost), count) for cost, count in result.value.start_costs.items()]
    if len(classes) > _MOST_CLASSES:
        rest = classes[_MOST_CLASSES - 1 :]
        classes[_MOST_CLASSES - 1 :] = [(f"{rest[0][0]} to {rest[-1][0]}", sum(n for _, n in rest))]
    colours = [GREEN] + [BLUE] * (len(classes) - 1)
    if result.infeasible_states:
        classes.append(("infeasible", result.infeasible_states))
        colours.append(GREY)
    total, name = result.problem.initial_count, cost_name(result.problem).lower()
    with new_figure(6.5, 1.3 + 0.3 * len(classes)) as figure:
        axes = figure.subplots()
        bars = axes.barh(range(len(classes)), [100 * n / total for _, n in classes], color=colours)
        axes.bar_label(bars, [f"n = {shorten(f'{n:,}', 24)}" for _, n in classes], padding=3)
        axes.set_yticks(range(len(classes)), [label for label, _ in classes])
        axes.invert_yaxis()
        axes.margins(x=0.2)
        axes.set_xticks([tick for tick in axes.get_xticks() if 0 <= tick <= 100])
        axes.set(xlabel="% of initial states", ylabel=name)
        axes.set_title(f"Initial states by {name} (the least in green)", wrap=True)
    return figure


def plot_course(
    problem: ControlProblem,
    course: Readings,
    average_cost: float,
    title: str,
    nodes: Sequence[str] = (),
) -> Figure:
    """Draw the mean levels, doses and cost over time.

    By default, `nodes` are those that the problem names, or else those that change the most.
    """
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
            xlabel=f"{unit} (means of {course.runs:,} simulated runs)" if course.runs else unit,
            ylabel="cost",
            xlim=(0, None),
        )
        figure.suptitle(f"{title}, {problem.dynamics.updating} updating", wrap=True)
    return figure


def _draw_levels(axes: Axes, network: Network, course: Readings, names: Sequence[str]) -> None:
    lines, widths = [], _line_widths([course.levels[name] for name in names])
    for place, name in enumerate(names):
        lap, colour = divmod(place, len(_COLOURS))
        style = ("-", "--", ":")[lap % 3]
        lines += axes.plot(
            course.times, course.levels[name], style, color=_COLOURS[colour], lw=widths[place]
        )
    top = max([1, *(network.max_levels[name] for name in names)])
    axes.set_ylim(-0.08 * top, 1.08 * top)
    labels = [elided(network.labels[name], 32) for name in names]
    axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _line_widths(curves: Sequence[NDArray[Any]]) -> list[float]:
    """Make each line wider than the later ones that run on top of it, so that all are seen."""
    covers = [0] * len(curves)
    for place in reversed(range(len(curves))):
        for later in range(place + 1, min(len(curves), place + 1 + _MOST_LINES)):
            is_close = abs(curves[place] - curves[later]) < _TOUCHING
            if (is_close[1:] & is_close[:-1]).sum() > len(is_close) / 20:
                covers[place] = max(covers[place], covers[later] + 1)
    step = min(3.5, _WIDEST_LINE / max([1, *covers]))
    return [1.5 + step * count for count in covers]
