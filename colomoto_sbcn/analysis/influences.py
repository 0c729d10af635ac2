"""Build the influence graph, and find the part of it by which the inputs reach the cost."""

import math
from collections import defaultdict
from collections.abc import Collection
from itertools import product
from typing import Any

import networkx as nx

from ..logic.printer import polarities
from ..model.moves import drawn_rules
from ..model.problem import ControlProblem

ACTIVATES, INHIBITS, BOTH = "activates", "inhibits", "both"

_MOST_NODES = 32
_MOST_EDGES = 48
_LONGEST_DETOUR = 6


def influence_graph(problem: ControlProblem) -> Any:
    """Return the graph with an edge from each regulator to each node whose rule reads it.

    Each edge has an ``effect``. A delayed value counts as its node.
    """
    network, circuit, graph = problem.network, problem.circuit.clone(), nx.DiGraph()
    graph.add_nodes_from([*network.own_nodes, *network.inputs])
    for node in network.own_nodes:
        rules = (drawn_rules(problem, circuit, model, node) for model in network.models.values())
        target = [literal for drawn in rules for _, rule in drawn for literal in rule]
        signs: dict[str, set[bool]] = defaultdict(set)
        for (regulator, level), positive in polarities(circuit, target):
            if level and (regulator := network.memory.original(regulator)) in graph:
                signs[regulator].add(positive)
        for regulator, seen in signs.items():
            effect = BOTH if len(seen) > 1 else ACTIVATES if True in seen else INHIBITS
            graph.add_edge(regulator, node, effect=effect)
    return graph


def paths_between(graph: Any, sources: Collection[str], sinks: Collection[str]) -> Any:
    """Return a part of `graph`, small enough to draw, that leads from `sources` to `sinks`.

    It takes the shortest paths, and then ever longer detours while the drawing stays legible. A
    small graph is returned whole.
    """
    if len(graph) <= _MOST_NODES // 2 and len(graph.edges) <= _MOST_EDGES:
        return graph.copy()
    detours = _detours(graph, sources, sinks) if sources and sinks else {}
    detours = detours or _distances(
        graph.reverse(copy=False) if sinks else graph,
        sinks or sources or [next(iter(graph))],
        bool(sinks),
    )
    part = nx.DiGraph()
    part.add_nodes_from([*sources, *sinks])
    for detour in sorted({d for d in detours.values() if d <= _LONGEST_DETOUR}):
        edges = [(*edge, graph.edges[edge]) for edge, own in detours.items() if own == detour]
        wider = part.copy()
        wider.add_edges_from(edges)
        if len(wider) > _MOST_NODES or len(wider.edges) > _MOST_EDGES:
            return part if part.edges else _one_path_each(wider, sources, sinks)
        part = wider
    return part


def _detours(graph: Any, sources: Collection[str], sinks: Collection[str]) -> dict[Any, float]:
    """Return, for each edge, how many steps longer than the shortest a path through it is.

    The pair of source and sink that loses least counts.
    """
    after = {source: nx.shortest_path_length(graph, source=source) for source in sources}
    before = {sink: nx.shortest_path_length(graph, target=sink) for sink in sinks}
    detours: dict[Any, float] = {}
    for source, sink in product(sources, sinks):
        near, far = after[source], before[sink]
        for tail, head in graph.edges(near) if sink in near else ():
            if head in far and tail not in (sink, head):
                detour = near[tail] + 1 + far[head] - near[sink]
                detours[tail, head] = min(detours.get((tail, head), math.inf), detour)
    return detours


def _distances(graph: Any, origins: Collection[str], is_reversed: bool) -> dict[Any, float]:
    """Return, for each edge, how many steps from `origins` it starts.

    If `graph` is a reversed one, the edges are turned back.
    """
    steps = nx.multi_source_dijkstra_path_length(graph, set(origins))
    return {
        (head, tail) if is_reversed else (tail, head): steps[tail]
        for tail, head in graph.edges(steps)
    }


def _one_path_each(graph: Any, sources: Collection[str], sinks: Collection[str]) -> Any:
    """Keep just one shortest path from each source, and one to each sink.

    This is for graphs in which even the shortest paths are too many to draw.
    """
    if not (sources and sinks):
        return graph
    onward = nx.multi_source_dijkstra_path(graph.reverse(copy=False), set(sinks))
    back = nx.multi_source_dijkstra_path(graph, set(sources))
    paths = [onward.get(source, [])[::-1] for source in sources]
    paths += [back.get(sink, []) for sink in sinks]
    part = graph.edge_subgraph(edge for path in paths for edge in nx.utils.pairwise(path)).copy()
    part.add_nodes_from([*sources, *sinks])
    return part
