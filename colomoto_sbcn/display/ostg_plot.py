"""Draw the optimal state transition graph."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..analysis.result import Result
from ..analysis.transition_graph import TransitionGraph, state_name
from ..engine.budget import SizeLimitError
from ..errors import LimitError, count_of, shorten
from ..explicit.graph_exploration import explore_graph
from ..explicit.model import Request
from ..model.numbers import exact_text
from ..system.system import system_of
from .figures import BLUE, GREEN, GREY, ORANGE, new_figure

MAX_DRAWN_STATES = 5_000
_MOST_LABELLED_STATES = 16
_TOO_MANY = (
    f"the graph has more than {MAX_DRAWN_STATES:,} states to draw. Plot the run instead, or, if "
    "the graph is not far larger, save it for Cytoscape."
)
_CURVE = "arc3,rad=0.13"


def plot_run_in_ostg(result: Result) -> Figure:
    """Build a problem's optimal state transition graph, and draw it with the result's run."""
    problem = result.problem
    problem.require_deterministic("the optimal state transition graph")
    if problem.initial_count > MAX_DRAWN_STATES:
        raise LimitError(_TOO_MANY)
    try:
        space = explore_graph(
            problem, system_of(problem), result.budget(), Request(MAX_DRAWN_STATES, may_merge=False)
        )
    except SizeLimitError:
        raise LimitError(_TOO_MANY) from None
    run = result.trajectory
    tops = [problem.network.max_levels[node] for node in problem.network.nodes]
    path = [state_name(levels, tops) for levels in run.levels().tolist()]
    path.append(state_name(list(run.state_after(len(run) - 1).values()), tops))
    return plot_ostg(TransitionGraph(problem.network, space), path, run.cycle_start)


def plot_ostg(ostg: TransitionGraph, path: Sequence[str] = (), cycle_start: int = 0) -> Figure:
    """Draw the graph, and pick out a `path` of states whose cycle begins at `cycle_start`."""
    if ostg.num_states > MAX_DRAWN_STATES:
        raise LimitError(_TOO_MANY)
    graph = ostg.to_networkx()
    on_path = {edge: GREEN if i >= cycle_start else ORANGE for i, edge in enumerate(pairwise(path))}
    small = len(graph) <= _MOST_LABELLED_STATES
    with new_figure(*((6.5, 6) if small else (10, 6))) as figure:
        axes = figure.subplots()
        (_draw_in_full if small else _draw_in_layers)(axes, graph, on_path)
        size = f"{count_of(ostg.num_states, 'state')}, {count_of(ostg.num_edges, 'edge')}"
        axes.set_title(f"Optimal state transition graph: {size}")
        if path:
            keys = [(ORANGE, "way in"), (GREEN, "cycle")][: 1 + (cycle_start < len(path) - 1)]
            handles = [
                Line2D([], [], color=colour, linewidth=2.5, label=text) for colour, text in keys
            ]
            figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_in_full(axes: Axes, graph: Any, on_path: dict[tuple[str, str], str]) -> None:
    """Draw a small graph: each state with its index in the paper, each edge with its weight."""
    order = list(dict.fromkeys([*(source for source, _ in on_path), *graph]))
    places = nx.circular_layout(order)
    fills = ["#FFE9B8" if graph.nodes[state]["initial"] else "white" for state in graph]
    nx.draw_networkx_nodes(
        graph, places, ax=axes, node_size=1100, node_color=fills, edgecolors="#444"
    )
    labels = {
        state: shorten(str(index), 7) + (f"\n{state}" if len(state) <= 5 else "")
        for state, index in graph.nodes(data="index")
    }
    nx.draw_networkx_labels(graph, places, labels, ax=axes, font_size=8)
    style: dict[str, Any] = {"ax": axes, "node_size": 1100, "connectionstyle": _CURVE}
    colours = [on_path.get(edge, GREY) for edge in graph.edges]
    widths = [2.5 if edge in on_path else 1 for edge in graph.edges]
    nx.draw_networkx_edges(graph, places, edge_color=colours, width=widths, arrowsize=14, **style)
    weights = {(source, target): exact_text(w) for source, target, w in graph.edges(data="weight")}
    box = {"boxstyle": "round,pad=0.1", "color": "white"}
    nx.draw_networkx_edge_labels(
        graph, places, weights, font_size=8, rotate=False, label_pos=0.35, bbox=box, **style
    )
    axes.margins(0.1)
    axes.set_axis_off()


def _draw_in_layers(axes: Axes, graph: Any, on_path: dict[tuple[str, str], str]) -> None:
    """Draw a large graph without labels, in breadth-first layers."""
    starts = [state for state, initial in graph.nodes(data="initial") if initial]
    flow, measure = graph, "fewest steps from the start"
    if len(starts) > len(graph) / 2:  # they would all stand on one line
        starts = [min(part) for part in nx.attracting_components(graph)]
        flow, measure = graph.reverse(copy=False), "fewest steps to one state of a closed part"
    places: dict[str, tuple[float, float]] = {}
    for depth, layer in enumerate(nx.bfs_layers(flow, starts)):
        heights = {s: [places[p][1] for p in flow.pred[s] if p in places] or [0.0] for s in layer}
        for row, state in enumerate(sorted(layer, key=lambda s: sum(heights[s]) / len(heights[s]))):
            places[state] = (depth, (row - (len(layer) - 1) / 2) / len(layer) ** 0.5)
    lines = [(places[source], places[target]) for source, target in graph.edges]
    axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.3, alpha=0.5))
    nx.draw_networkx_nodes(graph, places, ax=axes, node_size=6, node_color=BLUE, hide_ticks=False)
    for (source, target), colour in on_path.items():
        axes.scatter(*places[source], s=160 if source == target else 40, color=colour, zorder=4)
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2.5, "connectionstyle": _CURVE}
        axes.annotate("", places[target], places[source], arrowprops=arrow)
    axes.set(xlabel=measure, yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["left", "right", "top"]].set_visible(False)
