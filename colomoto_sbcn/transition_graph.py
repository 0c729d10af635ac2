"""`ostg`: the paper's optimal state transition graph, with nothing reduced away."""

import os
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

from .actions import Choice
from .algebra import delta_index
from .engine.arrays import unpack
from .errors import LimitError
from .limits import Progress, limited
from .problem import Problem, require_problem
from .solver.bits.system import system_of
from .solver.listing.state_listing import StateListing, list_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from networkx import DiGraph

MAX_EXPORTED_EDGES = 5_000_000


class OSTG:
    """The reachable states. Each edge has its cheapest action. Make one with `ostg`."""

    def __init__(self, problem: Problem, listed: StateListing) -> None:
        self._problem, self._listed = problem, listed

    @property
    def num_states(self) -> int:
        return len(self._listed.states.graph.state_costs)

    @property
    def num_edges(self) -> int:
        return len(self._listed.states.graph.targets)

    def to_networkx(self) -> "DiGraph":
        """A graph whose vertices are strings of levels, in the order of the network's nodes.

        Vertices have the paper's ``index`` and say if they are ``initial``. Edges have an exact
        ``weight``, ``inputs`` and ``mode``.
        """
        import networkx

        if self.num_edges > MAX_EXPORTED_EDGES:
            raise LimitError(
                f"{self.num_edges:,} edges are above the limit of {MAX_EXPORTED_EDGES:,} for export"
            )
        network, listed = self._problem.network, self._listed
        tops = [network.max_levels[node] for node in network.nodes]
        graph = networkx.DiGraph(variables=network.nodes, updating="synchronous")
        rows = unpack(listed.states.table.keys[: self.num_states], len(network._bits))
        for number, bits in enumerate(rows):
            levels = list(network._levels_of(bits.tolist()).values())
            initial = number < listed.starts.count
            graph.add_node(
                state_name(levels, tops), index=delta_index(levels, tops), initial=initial
            )
        names = list(graph)
        for source, target, weight, choice in self._edges():
            action = choice.spelled_out(network.inputs)
            graph.add_edge(
                names[source], names[target], weight=weight, inputs=action.inputs, mode=action.mode
            )
        return graph

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``.graphml``, or ``.sif`` for Cytoscape."""
        from .formats.graphs import save_graph

        save_graph(self.to_networkx(), path)

    def plot(self) -> "Figure":
        """Draw the graph. ``controller.plot("ostg")`` also picks out the optimal run."""
        from .display.graph_plots import plot_ostg

        return plot_ostg(self)

    def __repr__(self) -> str:
        return f"<OSTG: {self.num_states:,} states, {self.num_edges:,} edges>"

    def _edges(self) -> Iterator[tuple[int, int, Fraction, Choice]]:
        listed, graph = self._listed, self._listed.states.graph
        for source in range(self.num_states):
            for edge in range(graph.offsets[source], graph.offsets[source + 1]):
                label = graph.labels[edge]
                weight = Fraction(
                    int(graph.state_costs[source] + graph.label_costs[label]), listed.scale
                )
                choice = listed.choices[listed.states.label_actions[label]]
                yield source, int(graph.targets[edge]), weight, choice


def state_name(levels: list[int], max_levels: list[int]) -> str:
    return ("," if max(max_levels) > 9 else "").join(map(str, levels))


def ostg(
    problem: Problem,
    *,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Progress = None,
) -> OSTG:
    """Build the optimal state transition graph: Algorithm 1 of Gao et al. 2020.

    The options are those of `solve`, which needs no call to this and works on a smaller graph.

    Examples
    --------
    >>> from colomoto_sbcn import example
    >>> ostg(example("tlgl"))
    <OSTG: 468 states, 1,552 edges>
    """
    require_problem(problem)
    with limited(time_limit, memory_limit, progress) as budget:
        return OSTG(problem, list_states(problem, system_of(problem), budget))
