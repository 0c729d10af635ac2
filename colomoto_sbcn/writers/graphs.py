"""Write the optimal state transition graph as GraphML, or as Cytoscape's SIF."""

import re
from pathlib import Path
from typing import Any

import networkx as nx

from ..errors import SBCNError
from ..readers.files import PathLike
from .escaping import xml_safe
from .files import write_atomically


def save_graph(graph: Any, path: PathLike) -> None:
    """Write a graph in the format that the suffix of `path` names."""
    writers = {".graphml": _to_graphml, ".sif": _to_sif}
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise SBCNError(f"{path}: a graph is saved as .graphml or .sif")
    write_atomically(path, writers[suffix](graph))


def _inputs(edge: dict[str, Any]) -> str:
    return ",".join(f"{name}={level}" for name, level in edge["inputs"].items() if level)


def _to_graphml(graph: Any) -> str:
    """Return the graph as GraphML, with fractions and long integers, which it lacks, as text."""
    flat = nx.DiGraph(
        variables=xml_safe(" ".join(graph.graph["variables"])), updating="synchronous"
    )
    for state, data in graph.nodes(data=True):
        flat.add_node(state, index=str(data["index"]), initial=data["initial"])
    for source, target, data in graph.edges(data=True):
        flat.add_edge(
            source,
            target,
            weight=float(data["weight"]),
            exact_weight=str(data["weight"]),
            inputs=xml_safe(_inputs(data)),
            mode=xml_safe(data["mode"]),
        )
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *nx.generate_graphml(flat), ""])


def _to_sif(graph: Any) -> str:
    """Return the graph as SIF, with each edge's weight and action in its interaction's name.

    SIF has no attributes to hold them.
    """
    lines = []
    for source, target, data in graph.edges(data=True):
        interaction = f"weight={data['weight']};inputs={_inputs(data)};mode={data['mode']}"
        lines.append("\t".join([source, re.sub(r"\s", "_", interaction), target]))
    return "\n".join([*lines, *nx.isolates(graph), ""])
