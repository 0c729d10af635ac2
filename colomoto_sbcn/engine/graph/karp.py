"""Find a minimum mean cycle by Karp's algorithm.

This is Algorithm 2 of Gao et al. 2020, with the paper's symbols.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...advice import option
from ...errors import LimitError
from ..arrays import Ints, Longs, owners
from ..budget import Budget
from ..sparse_graph import Graph
from .policy import largest_weight


def minimum_mean_cycle(
    graph: Graph, sources: Longs, budget: Budget
) -> tuple[Fraction, list[int]] | None:
    """Return μ* and the edges of the trajectory s*, up to where it first closes.

    The result is None if no cycle can be reached from `sources`.
    """
    V = len(graph.state_costs)
    infinity = 4 * (V + 1) * largest_weight(graph)
    fits = 4 * infinity * V < 2**63
    table_bytes = (12 if fits else 48) * (V + 1) * V
    if table_bytes > budget.memory:
        limit, howard = option("memory_limit"), option("method", "howard")
        raise LimitError(
            f"Karp's table for {V:,} states takes {table_bytes / 1e6:,.0f} MB, above {limit} "
            f"({budget.memory / 1e6:,.0f} MB). Use {howard}, which needs no such table."
        )
    budget.status.stage = "filling Karp's table"
    F = np.full((V + 1, V), infinity, np.int64 if fits else object)
    F[0, sources] = 0
    tails = owners(graph.offsets)
    B = _fill_table(graph, tails, F, infinity, budget)
    if (F[V] == infinity).all():
        return None
    mu, v_star = _solve_karp_equation(F, infinity, budget)

    # Task (ii): follow the back pointers from v*, which gives the |V|-edge path p*.
    p_star, vertex = [0] * V, v_star
    for k in range(V, 0, -1):
        p_star[k - 1] = int(B[k, vertex])
        vertex = tails[p_star[k - 1]]

    # Task (iii): every cycle on p* has mean μ* (Chaturvedi and McConnell 2017). Take the first.
    visited, beta = {int(vertex)}, 0
    while (head := int(graph.targets[p_star[beta]])) not in visited:
        visited.add(head)
        beta += 1
    return mu, p_star[: beta + 1]


def _fill_table(graph: Graph, tails: Longs, F: NDArray[Any], infinity: int, budget: Budget) -> Ints:
    """Fill in F and return B, which is task (i).

    F[k, j] is the least weight of k edges that end in j, and B[k, j] is the last of them.
    """
    B = np.zeros(F.shape, np.int32)
    w = (graph.state_costs[tails] + graph.label_costs[graph.labels]).astype(F.dtype)
    for k in range(1, len(F)):
        budget.check()
        edges = np.flatnonzero(F[k - 1, tails] != infinity)
        heads, weights = graph.targets[edges], F[k - 1, tails[edges]] + w[edges]
        np.minimum.at(F[k], heads, weights)
        minimisers = weights == F[k, heads]
        B[k, heads[minimisers]] = edges[minimisers]
    return B


def _solve_karp_equation(F: NDArray[Any], infinity: int, budget: Budget) -> tuple[Fraction, int]:
    """Return μ* and its minimiser v*.

    μ* is the minimum over v of the maximum over k of ``(F[|V|, v] - F[k, v]) / (|V| - k)``.
    """
    V = len(F) - 1
    numerators = np.full(V, -infinity, F.dtype)
    denominators = np.ones(V, F.dtype)
    for k in range(V):
        budget.check()
        difference = F[V] - F[k]
        greater = (F[k] != infinity) & (difference * denominators > numerators * (V - k))
        numerators[greater], denominators[greater] = difference[greater], V - k
    return min(
        (Fraction(int(numerators[v]), int(denominators[v])), int(v))
        for v in np.flatnonzero(F[V] != infinity)
    )
