"""Draw the influence graph: by default, the paths from the inputs to the cost.

The boxes are placed by Graphviz if it is installed, or else in plain layers. Their places and sizes
are in inches.
"""

import shutil
import subprocess
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from ..analysis.influences import (
    ACTIVATES,
    BOTH,
    INHIBITS,
    influence_graph,
    paths_between,
    with_true_signs,
)
from ..analysis.result import Result
from ..errors import LimitError
from ..model.objective import STEP
from .figures import BLUE, GREEN, RED, elided, new_figure
from .report import law_is_slow

Point = tuple[float, float]
Edge = tuple[str, str]

MAX_DRAWN_NODES = 400

_FONT_SIZE = 8
_MOST_SENSORS = 8
_LARGEST_SIDE = 30.0
_READS = "the law reads"
_INPUT, _SENSOR = "#FFD98A", "#CFE8F7"
_EDGES = {  # colour, head, and the head in the legend
    ACTIVATES: (GREEN, "-|>,head_length=0.5,head_width=0.22", ">"),
    INHIBITS: (RED, "|-|,widthA=0,widthB=0.35", "|"),
    BOTH: ("#707070", "]-[,widthA=0,lengthA=0,widthB=0.25,lengthB=0.25", "s"),
    _READS: (BLUE, "->,head_length=0.4,head_width=0.2", ""),
}

_MOST_SECONDS = 30
_PAGE_WIDTH = 7
_BENDS = np.array([0.06, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.75, -0.75, 1, -1])
_GAP, _LAYER_GAP = 0.16, 0.36


class Layout(NamedTuple):
    """Holds the centre of each box and the curve of each edge."""

    places: dict[str, Point]
    curves: dict[Edge, list[Point]]
    """The points of each edge's cubic splines, from box to box."""

    @property
    def width(self) -> float:
        """Return the horizontal distance between the outermost centres."""
        across = [x for x, _ in self.places.values()]
        return max(across) - min(across)


def lay_out(sizes: Mapping[str, Point], edges: Sequence[Edge], loose: Sequence[Edge]) -> Layout:
    """Place boxes of these `sizes`, and route the edges between them.

    The `edges` point down, or right if that fits a page better. The `loose` edges are routed, but
    do not decide the layers.
    """
    downward = _by_graphviz(sizes, edges, loose, "TB")
    if downward and downward.width > _PAGE_WIDTH:
        sideways = _by_graphviz(sizes, edges, loose, "LR") or downward
        return min(downward, sideways, key=lambda layout: layout.width)
    if downward:
        return downward
    places = _in_layers(sizes, edges)
    return Layout(places, {edge: _arc(places, sizes, *edge) for edge in (*edges, *loose)})


def _by_graphviz(
    sizes: Mapping[str, Point], edges: Sequence[Edge], loose: Sequence[Edge], direction: str
) -> Layout | None:
    """Lay out the graph with Graphviz's dot, or return None if that is missing or fails.

    It is told numbers and sizes only, so that no name can be taken for its syntax.
    """
    if not (program := shutil.which("dot")):
        return None
    names, number = list(sizes), {name: index for index, name in enumerate(sizes)}
    lines = [
        f"digraph {{ rankdir={direction}; nodesep={_GAP}; ranksep={_LAYER_GAP}; edge [dir=none];",
        'node [shape=box, fixedsize=true, label=""];',
        *(f"{number[n]} [width={w:.3f}, height={h:.3f}];" for n, (w, h) in sizes.items()),
        *(f"{number[tail]} -> {number[head]};" for tail, head in edges),
        *(f"{number[tail]} -> {number[head]} [constraint=false];" for tail, head in loose),
        "}",
    ]
    try:
        plain = subprocess.run(
            [program, "-Tplain"],
            input="\n".join(lines),
            capture_output=True,
            text=True,
            check=True,
            timeout=_MOST_SECONDS,
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    layout = Layout({}, {})
    for kind, *words in map(str.split, plain.replace("\\\n", "").splitlines()):
        if kind == "node":
            layout.places[names[int(words[0])]] = float(words[1]), float(words[2])
        elif kind == "edge":
            numbers = [float(word) for word in words[3 : 3 + 2 * int(words[2])]]
            edge = names[int(words[0])], names[int(words[1])]
            layout.curves[edge] = list(zip(numbers[::2], numbers[1::2], strict=True))
    return layout if len(layout.places) == len(names) else None


def _in_layers(sizes: Mapping[str, Point], edges: Sequence[Edge]) -> dict[str, Point]:
    """Place each node below all that act on it, ignoring the edges that close a loop."""
    graph = nx.DiGraph()
    graph.add_nodes_from(sorted(sizes, key=lambda node: any(head == node for _, head in edges)))
    graph.add_edges_from(edges)
    depth: dict[str, int] = {}
    for node in reversed(list(nx.dfs_postorder_nodes(graph))):
        depth[node] = 1 + max((depth.get(other, -1) for other in graph.pred[node]), default=-1)
    places: dict[str, Point] = {}
    for steps in range(max(depth.values()) + 1):
        above = {
            node: [places[other][0] for other in graph.pred[node] if other in places] or [0.0]
            for node in sizes
            if depth[node] == steps
        }
        x = -sum(sizes[node][0] + 2 * _GAP for node in above) / 2
        for node in sorted(above, key=lambda node: sum(above[node]) / len(above[node])):
            places[node] = x + sizes[node][0] / 2, -1.8 * _LAYER_GAP * steps
            x += sizes[node][0] + 2 * _GAP
    return places


def _arc(
    places: Mapping[str, Point], sizes: Mapping[str, Point], tail: str, head: str
) -> list[Point]:
    """Return the spline of an edge: the flattest arc of those that cross the fewest boxes."""
    start, end = (complex(*places[node]) for node in (tail, head))
    if tail == head:
        side = start + sizes[tail][0] / 2
        points = side + np.array([0.06j, 0.25 + 0.16j, 0.25 - 0.16j, -0.06j])
        return [(point.real, point.imag) for point in points]
    t = np.linspace(0, 1, 120)
    pulls = ((start + end) / 2 + 1j * _BENDS * (end - start))[:, np.newaxis]
    arcs = (1 - t) ** 2 * start + 2 * t * (1 - t) * pulls + t**2 * end
    inside = {
        node: (abs(arcs.real - x) < sizes[node][0] / 2) & (abs(arcs.imag - y) < sizes[node][1] / 2)
        for node, (x, y) in places.items()
    }
    best = np.argmin(np.sum([hits.any(axis=1) for hits in inside.values()], axis=0))
    first, last = np.flatnonzero(~(inside[tail][best] | inside[head][best]))[[0, -1]]
    arc, pull = arcs[best], pulls[best]
    reach = 2 * ((1 - t) * (pull - start) + t * (end - pull)) * (t[last] - t[first]) / 3
    points = np.array([arc[first], arc[first] + reach[first], arc[last] - reach[last], arc[last]])
    return [(point.real, point.imag) for point in points]


def plot_influences(result: Result, nodes: Sequence[str] | None) -> Figure:
    """Draw the influences among the inputs and `nodes`, and what the law reads.

    With None for `nodes`, it draws the paths from the inputs to the cost.
    """
    problem, network = result.problem, result.problem.network
    whole = influence_graph(problem)
    observed = list(dict.fromkeys(map(network.memory.original, problem.observed_nodes())))
    observed = [node for node in observed if node in whole]
    readings = _readings(result)
    if nodes is None:
        graph = paths_between(whole, network.inputs, observed)
        if len({sensor for sensor, _ in readings}) <= _MOST_SENSORS:
            graph.add_nodes_from(sensor for sensor, _ in readings if sensor in whole)
    else:
        graph = whole.subgraph([*nodes, *network.inputs]).copy()
    if len(graph) > MAX_DRAWN_NODES:
        raise LimitError(
            f"more than {MAX_DRAWN_NODES} nodes cannot be drawn: choose some with nodes="
        )
    graph, sensors = with_true_signs(problem, graph), {sensor for sensor, _ in readings}
    loose = [edge for edge in readings if edge[0] in graph and len(sensors) <= _MOST_SENSORS]
    labels = {name: _wrapped(network.labels[name]) for name in graph}
    sizes = {name: _size_of(label) for name, label in labels.items()}
    layout = lay_out(sizes, list(graph.edges), loose)
    effects = {edge: graph.edges[edge]["effect"] for edge in graph.edges}
    effects |= {edge: _READS for edge in loose if edge not in effects}
    fills = dict.fromkeys(sensors, _SENSOR) | dict.fromkeys(network.inputs, _INPUT)
    low, high = _corners(layout, sizes)
    scale = min(1.0, _LARGEST_SIDE / (high - low).max())
    width, height = (high - low) * scale
    with new_figure(max(width + 0.2, 5.2), height + 1.2) as figure:
        axes = figure.subplots()
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_axis_off()
        for name, place in layout.places.items():
            _draw_box(axes, place, sizes[name], fills.get(name, "white"), name in observed)
            axes.text(*place, labels[name], ha="center", va="center", size=_FONT_SIZE * scale)
        for edge, effect in effects.items():
            _draw_edge(axes, layout.curves[edge], effect)
        figure.suptitle(_title(len(graph), len(whole), nodes is None and bool(network.inputs)))
        keys = _keys(set(effects.values()), {fills.get(name, "") for name in graph})
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    return figure


def _readings(result: Result) -> list[Edge]:
    """Return an edge from each sensor to each input whose rules read it.

    There are none if the law is slow to fit, or meets a limit.
    """
    with suppress(LimitError):
        if not law_is_slow(result, "runs"):
            law, original = result.law(), result.problem.network.memory.original
            pairs = (
                (original(node), name)
                for (name, level), rule in law.controls.items()
                for node, _ in law.circuit.support([rule] * bool(level))
                if node != STEP
            )
            return list(dict.fromkeys(pairs))
    return []


def _title(shown: int, total: int, is_paths: bool) -> str:
    if shown == total:
        return "Influence graph"
    what = "Paths from the inputs to the cost" if is_paths else "Influence graph"
    return f"{what}\n({shown} of {total:,} nodes and inputs)"


def _wrapped(label: str) -> str:
    return textwrap.fill(elided(label, 52), 18, break_long_words=False, break_on_hyphens=False)


def _size_of(label: str) -> Point:
    font, lines = FontProperties(size=_FONT_SIZE), label.split("\n")
    points = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return points / 72 + 0.18, 0.11 + 0.14 * len(lines)


def _corners(layout: Layout, sizes: Mapping[str, Point]) -> tuple[Any, Any]:
    """Return the lower left and upper right corners of the drawing, with a margin."""
    centres = np.array(list(layout.places.values()))
    halves = np.array([sizes[name] for name in layout.places]) / 2
    bends = [point for curve in layout.curves.values() for point in curve]
    points = np.vstack([centres - halves, centres + halves, np.reshape(bends, (-1, 2))])
    return points.min(axis=0) - 0.1, points.max(axis=0) + 0.1


def _draw_box(axes: Axes, place: Point, size: Point, fill: str, is_bold: bool) -> None:
    box = FancyBboxPatch(
        (place[0] - size[0] / 2, place[1] - size[1] / 2),
        *size,
        boxstyle="round,pad=0,rounding_size=0.06",
        facecolor=fill,
        linewidth=1.8 if is_bold else 0.5,
        zorder=2,
    )
    axes.add_patch(box)


def _draw_edge(axes: Axes, curve: list[Point], effect: str) -> None:
    colour, head, _ = _EDGES[effect]
    arrow = FancyArrowPatch(
        path=Path(_short_of_its_box(curve), [Path.MOVETO] + [Path.CURVE4] * (len(curve) - 1)),
        arrowstyle=head,
        color=colour,
        linestyle=":" if effect == _READS else "-",
        linewidth=0.9,
        mutation_scale=10,
    )
    axes.add_patch(arrow).set(zorder=1, gid=effect)


def _short_of_its_box(curve: list[Point]) -> Any:
    """Shorten a curve a little, so that a blunt head stands clear of the box's border."""
    points = np.array(curve)
    before = next((p for p in points[-2::-1] if np.hypot(*(p - points[-1])) > 0.06), points[0])
    direction = points[-1] - before
    points[-2:] -= 0.035 * direction / max(float(np.hypot(*direction)), 1e-9)
    return points


def _keys(effects: set[str], fills: set[str]) -> list[Any]:
    """Return the entries of the legend for the effects and fills that are drawn."""
    roles = {_INPUT: "input", _SENSOR: "sensor"}
    return [
        *(
            Patch(facecolor=f, edgecolor="black", linewidth=0.5, label=r)
            for f, r in roles.items()
            if f in fills
        ),
        Patch(facecolor="white", edgecolor="black", linewidth=1.8, label="in cost or constraint"),
        *(
            Line2D([], [], color=colour, marker=mark, linestyle="-" if mark else ":", label=effect)
            for effect, (colour, _, mark) in _EDGES.items()
            if effect in effects
        ),
    ]
