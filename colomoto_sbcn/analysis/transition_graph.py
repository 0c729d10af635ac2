"""Hold and export the paper's optimal state transition graph, with nothing reduced away."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

from ..engine.arrays import unpack
from ..errors import LimitError
from ..explicit.graph_exploration import GraphStateSpace
from ..model.actions import Choice
from ..model.algebra import delta_index
from ..model.network import Network

if TYPE_CHECKING:
    from networkx import DiGraph

MAX_EXPORTED_EDGES = 5_000_000


@dataclass(frozen=True)
class TransitionGraph:
    """Holds an unreduced state space, in which each edge has its cheapest action."""

    network: Network
    space: GraphStateSpace

    @property
    def num_states(self) -> int:
        """Return the number of states."""
        return len(self.space.graph.state_costs)

    @property
    def num_edges(self) -> int:
        """Return the number of edges."""
        return len(self.space.graph.targets)

    def name_of(self, state: int) -> str:
        """Return the levels of the state with this number, as `state_name` writes them."""
        network = self.network
        [bits] = unpack(self.space.table.keys[state : state + 1], len(network.bits))
        levels = network.levels_of(bits.tolist())
        return state_name([*levels.values()], [network.max_levels[node] for node in levels])

    def to_networkx(self) -> "DiGraph":
        """Return the graph for NetworkX, with each vertex named by `state_name`."""
        import networkx

        if self.num_edges > MAX_EXPORTED_EDGES:
            raise LimitError(
                f"{self.num_edges:,} edges are above the limit of {MAX_EXPORTED_EDGES:,} for export"
            )
        network, space = self.network, self.space
        tops = [network.max_levels[node] for node in network.nodes]
        graph = networkx.DiGraph(variables=network.nodes, updating="synchronous")
        rows = unpack(space.table.keys[: self.num_states], len(network.bits))
        for number, bits in enumerate(rows):
            levels = list(network.levels_of(bits.tolist()).values())
            initial = number < space.starts.count
            graph.add_node(
                state_name(levels, tops), index=delta_index(levels, tops), initial=initial
            )
        names = list(graph)
        for source, target, weight, choice in self.edges():
            action = choice.spelled_out(network.inputs)
            graph.add_edge(
                names[source], names[target], weight=weight, inputs=action.inputs, mode=action.mode
            )
        return graph

    def edges(self) -> Iterator[tuple[int, int, Fraction, Choice]]:
        """Yield the source, target, weight and action of each edge."""
        space, graph = self.space, self.space.graph
        for source in range(self.num_states):
            for edge in range(graph.offsets[source], graph.offsets[source + 1]):
                label = graph.labels[edge]
                weight = Fraction(
                    int(graph.state_costs[source] + graph.label_costs[label]), space.scale
                )
                choice = space.choices[space.label_actions[label]]
                yield source, int(graph.targets[edge]), weight, choice


def state_name(levels: list[int], max_levels: list[int]) -> str:
    """Return a state's levels as a string, with commas if a level can have two digits."""
    return ("," if max(max_levels) > 9 else "").join(map(str, levels))
