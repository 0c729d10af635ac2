"""Check, independently of the solver, that a policy has the least gain from every state.

No edge leads to a lower gain, and within a gain g no edge weighs less than g plus the drop in
potential. Summed round any reachable cycle, the potentials cancel, so its mean is at least g. The
policy's own edges meet this with equality, so its cycles have mean g.
"""

from itertools import pairwise

from ...errors import failed_check
from ..arrays import Ints
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import Graph
from .policy import (
    ALL_BITS,
    DEAD,
    EDGES_AHEAD,
    GraphPolicy,
    Values,
    edges_of,
    look_ahead,
    over_states,
    rank_of,
)


@helper
def _dies_out(graph: Graph, values: Values, lifetime: Ints, state: int) -> bool:
    """Tell whether every edge of a state leads to a dead state of shorter lifetime."""
    for edge in range(graph.offsets[state], graph.offsets[state + 1]):
        target = graph.targets[edge]
        if values.rank[target] != DEAD or lifetime[target] >= lifetime[state]:
            return False
    return True


@helper
def _is_optimal(graph: Graph, values: Values, policy: GraphPolicy, state: int) -> bool:
    """Tell whether the policy's edge attains a state's values, and no edge beats them."""
    rank, is_beaten, is_attained = values.rank[state], False, False
    numerator, denominator = values.numerators[rank], values.denominators[rank]
    own_cost, own_potential = graph.state_costs[state], values.potential[state]
    successor, own_label = policy.successor[state], policy.label[state]
    for edge in edges_of(graph, state):
        look_ahead(graph, values, edge, EDGES_AHEAD)
        target, label = graph.targets[edge], graph.labels[edge]
        drop = own_potential - values.potential[target]
        slack = denominator * (own_cost + graph.label_costs[label]) - numerator - drop
        rank_there = rank_of(values, target)
        is_level = rank_there == rank
        is_beaten |= (rank_there < rank) | (is_level & (slack < 0))
        is_attained |= is_level & (slack == 0) & (target == successor) & (label == own_label)
    return is_attained and not is_beaten


@Kernel
def _first_violation(
    first: int, last: int, graph: Graph, values: Values, policy: GraphPolicy, lifetime: Ints
) -> int:
    for state in range(first, last):
        if values.rank[state] == DEAD:
            if not _dies_out(graph, values, lifetime, state):
                return state
        elif not _is_optimal(graph, values, policy, state):
            return state
    return -1


def verify(
    graph: Graph, policy: GraphPolicy, values: Values, lifetime: Ints, budget: Budget
) -> None:
    """Raise an error unless `values` prove that `policy` has the least gain everywhere."""
    gains = zip(values.numerators.tolist(), values.denominators.tolist(), strict=True)
    if any(p * s >= r * q for (p, q), (r, s) in pairwise(gains)):
        raise failed_check("the gains are out of order")
    is_uniform = (values.rank == values.rank[:1]).all()
    arguments = graph, values._replace(rank_mask=0 if is_uniform else ALL_BITS), policy, lifetime
    violation = max(over_states(_first_violation, budget, values.potential, *arguments))
    if violation >= 0:
        raise failed_check(f"the certificate of optimality fails at state {violation}")
