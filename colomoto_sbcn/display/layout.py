"""Places for the boxes of a directed graph, in inches: by Graphviz, or else in plain layers."""

import shutil
import subprocess
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

Point = tuple[float, float]
Edge = tuple[str, str]

_MOST_SECONDS = 30
_PAGE_WIDTH = 7
_BENDS = np.array([0.06, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.75, -0.75, 1, -1])
_GAP, _LAYER_GAP = 0.16, 0.36


class Layout(NamedTuple):
    places: dict[str, Point]
    curves: dict[Edge, list[Point]]
    """The points of each edge's cubic splines, from box to box."""

    @property
    def width(self) -> float:
        across = [x for x, _ in self.places.values()]
        return max(across) - min(across)


def lay_out(sizes: Mapping[str, Point], edges: Sequence[Edge], loose: Sequence[Edge]) -> Layout:
    """`edges` point down, or right if that fits a page better. `loose` ones are only routed."""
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
    """It is told numbers and sizes only, so no name can be taken for its syntax."""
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
    """Each node below all that act on it, but for the edges that close a loop."""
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
    """The flattest that passes behind the fewest boxes."""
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
