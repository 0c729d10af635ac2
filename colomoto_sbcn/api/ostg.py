"""Build the optimal state transition graph of Gao et al. 2020, with nothing reduced away."""

import os
from typing import TYPE_CHECKING

from ..analysis.transition_graph import TransitionGraph
from ..display.progress import Progress
from ..explicit.graph_exploration import explore_graph
from ..model.arguments import read_path
from ..system.system import system_of
from .calls import public, public_methods
from .limits import limited
from .problem import Problem, problem_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from networkx import DiGraph


@public_methods
class OSTG:
    """Holds the reachable states, and the cheapest action for each edge between them.

    Make one with `ostg`.
    """

    def __init__(self, record: TransitionGraph) -> None:
        self._record = record

    @property
    def num_states(self) -> int:
        """Return the number of reachable states."""
        return self._record.num_states

    @property
    def num_edges(self) -> int:
        """Return the number of edges."""
        return self._record.num_edges

    def to_networkx(self) -> "DiGraph":
        """Return the graph as a NetworkX ``DiGraph``.

        Vertices are strings of levels, in the order of the network's nodes. They have the paper's
        ``index`` and say if they are ``initial``. Edges have an exact ``weight``, ``inputs`` and
        ``mode``.
        """
        return self._record.to_networkx()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the graph as ``.graphml``, or as ``.sif`` for Cytoscape."""
        from ..writers.graphs import save_graph

        save_graph(self.to_networkx(), read_path(path))

    def plot(self) -> "Figure":
        """Draw the graph.

        ``controller.plot("ostg")`` also picks out the optimal run.
        """
        from ..display.ostg_plot import plot_ostg

        return plot_ostg(self._record)

    def __repr__(self) -> str:
        return f"<OSTG: {self.num_states:,} states, {self.num_edges:,} edges>"


@public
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
    record = problem_record(problem)
    record.require_deterministic("ostg()")
    with limited(time_limit, memory_limit, progress) as budget:
        return OSTG(
            TransitionGraph(record.network, explore_graph(record, system_of(record), budget))
        )
