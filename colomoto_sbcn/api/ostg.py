"""Build the optimal state transition graph of Gao et al. 2020, with nothing reduced away."""

import os
from typing import TYPE_CHECKING

from ..analysis.transition_graph import TransitionGraph
from ..display.html import as_html
from ..display.progress import Progress
from ..errors import count_of
from ..explicit.graph_exploration import explore_graph
from ..model.arguments import read_path
from ..system.system import system_of
from .calls import check_made_by, public, public_methods
from .limits import limited
from .problem import Problem, problem_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from networkx import DiGraph


@public_methods
class OSTG:
    """Holds the reachable states, and the cheapest action for each edge between them.

    Make one with `ostg`.

    Examples
    --------
    >>> from colomoto_sbcn import example, ostg
    >>> graph = ostg(example("example1"))
    >>> graph.num_states, graph.num_edges
    (7, 17)
    """

    def __init__(self, record: TransitionGraph) -> None:
        check_made_by("OSTG", "ostg", isinstance(record, TransitionGraph))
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

        Examples
        --------
        >>> from colomoto_sbcn import example, ostg
        >>> graph = ostg(example("example1"))
        >>> graph.to_networkx().nodes["111"]["index"]
        1
        """
        return self._record.to_networkx()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the graph to a file.

        Parameters
        ----------
        path
            A ``.graphml``, or a ``.sif`` for Cytoscape.

        Examples
        --------
        >>> from colomoto_sbcn import example, ostg
        >>> graph = ostg(example("example1"))
        >>> graph.save("graph.graphml")
        """
        from ..writers.graphs import save_graph

        save_graph(self.to_networkx(), read_path(path))

    def plot(self) -> "Figure":
        """Draw the graph.

        ``controller.plot("ostg")`` also picks out the optimal run.

        Examples
        --------
        >>> from colomoto_sbcn import example, ostg
        >>> graph = ostg(example("example1"))
        >>> graph.plot().savefig("graph.pdf")
        """
        from ..display.ostg_plot import plot_ostg

        return plot_ostg(self._record)

    def __repr__(self) -> str:
        return f"<OSTG: {count_of(self.num_states, 'state')}, {count_of(self.num_edges, 'edge')}>"

    def _repr_html_(self) -> str:
        from ..display.cards import graph_sheet

        return as_html(graph_sheet(self._record))


@public
def ostg(
    problem: Problem,
    *,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Progress = None,
) -> OSTG:
    """Build the optimal state transition graph: Algorithm 1 of Gao et al. 2020.

    `solve` needs no call to this, and works on a smaller graph.

    Parameters
    ----------
    problem
        It must be synchronous, without chance.
    time_limit, memory_limit, progress
        As for `solve`.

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
