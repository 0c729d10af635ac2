"""Drawings of the OSTG and of the influence graph."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..control.result import AnyResult, Result
from ..control.transition_graph import TransitionGraph, state_name
from ..engine.budget import Budget, SizeLimitError
from ..errors import LimitError, shorten
from ..logic.printer import polarities
from ..model.moves import drawn_rules
from ..model.weights import exact_text
from ..solver.bits.system import system_of
from ..solver.listing.state_listing import list_states
from .figures import BLUE, GREEN, GREY, ORANGE, RED, new_figure

MAX_DRAWN_STATES = 5_000
_MOST_LABELLED_STATES = 16
_MOST_DRAWN_NODES = 60
_TOO_MANY = f"the OSTG has more than {MAX_DRAWN_STATES:,} states to draw: save it for Cytoscape"
_CURVE = "arc3,rad=0.13"


def plot_run_in_ostg(result: Result) -> Figure:
    problem = result.problem
    problem.require_no_chance("the OSTG")
    if problem.initial_count > MAX_DRAWN_STATES:
        raise LimitError(_TOO_MANY)
    try:
        listed = list_states(problem, system_of(problem), Budget(), MAX_DRAWN_STATES)
    except SizeLimitError:
        raise LimitError(_TOO_MANY) from None
    run = result.trajectory
    tops = [problem.network.max_levels[node] for node in problem.network.nodes]
    path = [state_name(levels, tops) for levels in run.levels().tolist()]
    return plot_ostg(
        TransitionGraph(problem.network, listed), [*path, path[run.cycle_start]], run.cycle_start
    )


def plot_ostg(ostg: TransitionGraph, path: Sequence[str] = (), cycle_start: int = 0) -> Figure:
    if ostg.num_states > MAX_DRAWN_STATES:
        raise LimitError(_TOO_MANY)
    graph = ostg.to_networkx()
    on_path = {edge: GREEN if i >= cycle_start else ORANGE for i, edge in enumerate(pairwise(path))}
    small = len(graph) <= _MOST_LABELLED_STATES
    with new_figure(*((6.5, 6) if small else (10, 6))) as figure:
        axes = figure.subplots()
        (_draw_in_full if small else _draw_in_layers)(axes, graph, on_path)
        axes.set_title(f"OSTG: {ostg.num_states:,} states, {ostg.num_edges:,} edges")
        if path:
            keys = [(ORANGE, "way in"), (GREEN, "cycle")]
            handles = [
                Line2D([], [], color=colour, linewidth=2.5, label=text) for colour, text in keys
            ]
            figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_in_full(axes: Axes, graph: Any, on_path: dict[tuple[str, str], str]) -> None:
    """States by their index in the paper, and every edge with its weight."""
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
    starts = [state for state, initial in graph.nodes(data="initial") if initial]
    places: dict[str, tuple[float, float]] = {}
    for depth, layer in enumerate(nx.bfs_layers(graph, starts)):
        heights = {s: [places[p][1] for p in graph.pred[s] if p in places] or [0.0] for s in layer}
        for row, state in enumerate(sorted(layer, key=lambda s: sum(heights[s]) / len(heights[s]))):
            places[state] = (depth, (row - (len(layer) - 1) / 2) / len(layer) ** 0.5)
    lines = [(places[source], places[target]) for source, target in graph.edges]
    axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.3, alpha=0.5))
    nx.draw_networkx_nodes(graph, places, ax=axes, node_size=6, node_color=BLUE, hide_ticks=False)
    for (source, target), colour in on_path.items():
        axes.scatter(*places[source], s=160 if source == target else 40, color=colour, zorder=4)
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2.5, "connectionstyle": _CURVE}
        axes.annotate("", places[target], places[source], arrowprops=arrow)
    axes.set(xlabel="fewest steps from the start", yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["left", "right", "top"]].set_visible(False)


def plot_influences(result: AnyResult) -> Figure:
    network = result.problem.network
    whole = nx.DiGraph()
    whole.add_nodes_from(network.max_levels)
    circuit = result.problem.circuit.clone()
    for node in network.nodes:
        rules = (
            drawn_rules(result.problem, circuit, model, node) for model in network.models.values()
        )
        target = [literal for drawn in rules for _, rule in drawn for literal in rule]
        signs: dict[str, set[bool]] = defaultdict(set)
        for (regulator, level), positive in polarities(circuit, target):
            if level:
                signs[regulator].add(positive)
        for regulator, seen in signs.items():
            whole.add_edge(
                regulator, node, colour=GREY if len(seen) > 1 else GREEN if True in seen else RED
            )
    sensors, observed = result.law().sensors, result.problem.observed_nodes()
    marked = list(dict.fromkeys([*sensors, *observed, *network.inputs])) or [network.nodes[0]]
    nearby = (node for layer in nx.bfs_layers(whole.to_undirected(), marked) for node in layer)
    kept = set(
        islice(dict.fromkeys([*marked, *nearby, *whole]), max(_MOST_DRAWN_NODES, len(marked)))
    )
    graph = whole.copy()
    graph.remove_nodes_from(set(whole) - kept)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))

    side = min(11.0, 3.5 + 1.0 * len(graph) ** 0.5)
    with new_figure(side * 1.15, side) as figure:
        axes = figure.subplots()
        places, size = _spread_out(graph), 8 if len(graph) < 30 else 6.5
        colours = [colour for *_, colour in graph.edges(data="colour")]
        nx.draw_networkx_edges(
            graph,
            places,
            ax=axes,
            edge_color=colours,
            alpha=0.6,
            node_size=700,
            connectionstyle=_CURVE,
        )
        for node, (x, y) in places.items():
            fill = (
                "#FFD98A" if node in network.inputs else "#A9D8F5" if node in sensors else "white"
            )
            box = {
                "boxstyle": "round",
                "facecolor": fill,
                "linewidth": 1.8 if node in observed else 0.4,
            }
            axes.text(
                x,
                y,
                textwrap.fill(shorten(network.labels[node], 33), 11),
                ha="center",
                va="center",
                size=size,
                bbox=box,
            )
        axes.update_datalim(list(places.values()))
        axes.margins(0.06)
        axes.set_axis_off()
        some = f": {len(graph)} of {len(whole):,} nodes and inputs" * (len(graph) < len(whole))
        axes.set_title(f"Influence graph{some}")
        figure.legend(handles=_influence_keys(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _spread_out(graph: Any) -> dict[str, tuple[float, float]]:
    """A spring layout, snapped to a staggered grid so that no two labels overlap."""
    springs = nx.spring_layout(graph.to_undirected(), seed=0, iterations=200)
    side = int((1.8 * len(graph)) ** 0.5) + 1
    free = [((x + y % 2 / 2) / side, y / side) for x in range(side) for y in range(side)]
    ranks = [sorted(graph, key=lambda node: springs[node][axis]) for axis in (0, 1)]
    places = {}
    for node in sorted(graph, key=graph.degree, reverse=True):
        wanted = complex(*(order.index(node) / len(graph) for order in ranks))
        places[node] = min(free, key=lambda place: abs(complex(*place) - wanted))
        free.remove(places[node])
    return places


def _influence_keys() -> list[Any]:
    boxes = [
        ("#FFD98A", 0.4, "input"),
        ("#A9D8F5", 0.4, "sensor"),
        ("white", 1.8, "in cost or constraint"),
    ]
    lines = [(GREEN, "activates"), (RED, "inhibits"), (GREY, "both")]
    return [
        key
        for (fill, width, role), (colour, effect) in zip(boxes, lines, strict=True)
        for key in (
            Patch(facecolor=fill, edgecolor="black", linewidth=width, label=role),
            Line2D([], [], color=colour, label=effect),
        )
    ]
