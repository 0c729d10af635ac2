"""An independent check that a policy has the least gain from every state.

No edge leads to a lower gain, and within a gain g no edge weighs less than g plus the drop in
potential. Summed round any reachable cycle, the potentials cancel, so its mean is at least g. The
policy's own edges meet this with equality, so its cycles have mean g.
"""

from itertools import pairwise

from ...errors import failed_check
from ..arrays import Ints
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from ..weighted_graph import Graph
from .policy import DEAD, EDGES_AHEAD, Policy, Values, look_ahead, over_states


@helper
def _dies_out(graph: Graph, values: Values, lifetime: Ints, state: int) -> bool:
    for edge in range(graph.offsets[state], graph.offsets[state + 1]):
        target = graph.targets[edge]
        if values.rank[target] != DEAD or lifetime[target] >= lifetime[state]:
            return False
    return True


@helper
def _is_optimal(graph: Graph, values: Values, policy: Policy, state: int) -> bool:
    rank, attained = values.rank[state], False
    numerator, denominator = values.numerators[rank], values.denominators[rank]
    for edge in range(graph.offsets[state], graph.offsets[state + 1]):
        look_ahead(graph, values, edge + EDGES_AHEAD)
        target, label = graph.targets[edge], graph.labels[edge]
        if values.rank[target] < rank:
            return False
        if values.rank[target] == rank:
            weight = graph.state_costs[state] + graph.label_costs[label]
            drop = values.potential[state] - values.potential[target]
            slack = denominator * weight - numerator - drop
            if slack < 0:
                return False
            if target == policy.successor[state] and label == policy.label[state]:
                attained = slack == 0
    return attained


@Kernel
def _first_violation(
    graph: Graph, values: Values, first: int, last: int, policy: Policy, lifetime: Ints
) -> int:
    for state in range(first, last):
        if values.rank[state] == DEAD:
            if not _dies_out(graph, values, lifetime, state):
                return state
        elif not _is_optimal(graph, values, policy, state):
            return state
    return -1


def verify(graph: Graph, policy: Policy, values: Values, lifetime: Ints, budget: Budget) -> None:
    gains = zip(values.numerators.tolist(), values.denominators.tolist(), strict=True)
    if any(p * s >= r * q for (p, q), (r, s) in pairwise(gains)):
        raise failed_check("the gains are out of order")
    violation = max(over_states(_first_violation, budget, graph, values, policy, lifetime))
    if violation >= 0:
        raise failed_check(f"the certificate of optimality fails at state {violation}")
