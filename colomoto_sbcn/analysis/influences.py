"""Build the influence graph, and find the part of it by which the inputs reach the cost."""

import math
from collections import defaultdict
from collections.abc import Collection
from itertools import product
from typing import Any

import networkx as nx

from ..logic.circuit import Circuit
from ..logic.printer import polarities
from ..logic.satisfiability import can_hold
from ..model.moves import drawn_rules
from ..model.problem import ControlProblem

ACTIVATES, INHIBITS, BOTH = "activates", "inhibits", "both"

_MOST_NODES = 32
_MOST_EDGES = 48
_LONGEST_DETOUR = 6


def influence_graph(problem: ControlProblem) -> Any:
    """Return the graph with an edge from each regulator to each node whose rule reads it.

    Each edge has an ``effect``, judged by the text of the rule. A delayed value counts as its node.
    """
    network, circuit, graph = problem.network, problem.circuit.clone(), nx.DiGraph()
    graph.add_nodes_from([*network.own_nodes, *network.inputs])
    for node in network.own_nodes:
        signs: dict[str, set[bool]] = defaultdict(set)
        for (regulator, level), positive in polarities(circuit, _rules_of(problem, circuit, node)):
            if level and (regulator := network.memory.original(regulator)) in graph:
                signs[regulator].add(positive)
        for regulator, seen in signs.items():
            graph.add_edge(regulator, node, effect=_effect_of(seen))
    return graph


def with_true_signs(problem: ControlProblem, graph: Any) -> Any:
    """Return `graph` with the effect of each edge that reads both ways decided by a SAT solver.

    A rule such as ``A | !A & B`` names A with both signs, though A only activates. An edge that
    has no effect at all is left out.
    """
    graph, network, circuit = graph.copy(), problem.network, problem.circuit.clone()
    for regulator, node in [edge for edge, own in graph.edges.items() if own["effect"] == BOTH]:
        rules, signs = _rules_of(problem, circuit, node), set[bool]()
        for name, level in circuit.support(rules):
            if level and network.memory.original(name) == regulator:
                low, high = (_at_level(circuit, rules, name, k) for k in (level - 1, level))
                changes = {True: _rises(circuit, low, high), False: _rises(circuit, high, low)}
                signs |= {sign for sign, change in changes.items() if can_hold(circuit, change)}
        if signs:
            graph.edges[regulator, node]["effect"] = _effect_of(signs)
        else:
            graph.remove_edge(regulator, node)
    return graph


def _rules_of(problem: ControlProblem, circuit: Circuit, node: str) -> list[int]:
    """Return the condition for each level of a node, under each rule that it may follow."""
    models = problem.network.rules.values()
    drawn = (pair for model in models for pair in drawn_rules(problem, circuit, model, node))
    return [literal for _, rule in drawn for literal in rule]


def _at_level(circuit: Circuit, rules: list[int], name: str, level: int) -> list[int]:
    """Return `rules` with one variable held at a level."""
    held = {(own, k): k <= level for own, k in circuit.support(rules) if own == name and k}
    return circuit.copy_from(circuit, rules, circuit.holding(held))


def _rises(circuit: Circuit, before: list[int], after: list[int]) -> int:
    """Return the condition that some rule holds `after` that did not `before`."""
    return circuit.any_of(circuit.conj(a ^ 1, b) for a, b in zip(before, after, strict=True))


def _effect_of(signs: set[bool]) -> str:
    return BOTH if len(signs) > 1 else ACTIVATES if True in signs else INHIBITS


def paths_between(graph: Any, sources: Collection[str], sinks: Collection[str]) -> Any:
    """Return a part of `graph`, small enough to draw, that leads from `sources` to `sinks`.

    It takes the shortest paths, and then ever longer detours while the drawing stays legible. A
    small graph is returned whole.
    """
    if len(graph) <= _MOST_NODES // 2 and len(graph.edges) <= _MOST_EDGES:
        return graph.copy()
    detours = _detours(graph, sources, sinks) if sources and sinks else {}
    detours = detours or _distances(graph, sources, sinks)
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


def _distances(graph: Any, sources: Collection[str], sinks: Collection[str]) -> dict[Any, float]:
    """Return, for each edge, how many steps before `sinks` it ends.

    Without sinks, it is how many steps after `sources` it starts.
    """
    if sinks:
        steps = nx.multi_source_dijkstra_path_length(graph.reverse(copy=False), set(sinks))
        return {(tail, head): steps[head] for tail, head in graph.in_edges(steps)}
    steps = nx.multi_source_dijkstra_path_length(graph, set(sources or [next(iter(graph))]))
    return {(tail, head): steps[tail] for tail, head in graph.edges(steps)}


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
