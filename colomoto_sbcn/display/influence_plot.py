"""The influence graph: by default, the paths from the inputs to the cost."""

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from ..analysis.influences import ACTIVATES, BOTH, INHIBITS, influence_graph, paths_between
from ..analysis.result import Result
from ..errors import LimitError
from ..model.objective import STEP
from .figures import BLUE, GREEN, RED, elided, new_figure
from .layout import Edge, Layout, Point, lay_out
from .report import law_is_slow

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


def plot_influences(result: Result, nodes: Sequence[str] | None) -> Figure:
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
    sensors = {sensor for sensor, _ in readings}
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
    """From each sensor to the inputs whose rules read it."""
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
    """A blunt head must stand clear of the box's border."""
    points = np.array(curve)
    before = next((p for p in points[-2::-1] if np.hypot(*(p - points[-1])) > 0.06), points[0])
    direction = points[-1] - before
    points[-2:] -= 0.035 * direction / max(float(np.hypot(*direction)), 1e-9)
    return points


def _keys(effects: set[str], fills: set[str]) -> list[Any]:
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
