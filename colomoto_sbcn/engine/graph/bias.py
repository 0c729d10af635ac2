"""Among the policies of least gain, one of least bias.

Along tight edges the excess over the gain telescopes, so the bias of a state on an optimal cycle is
its potential less the cycle's mean potential. The best cycles therefore have the greatest mean
potential, which is a second mean-cycle problem, and the best ways into them are shortest paths.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..predecessors import predecessors_on_demand
from ..weighted_graph import Graph
from .components import Cyclic, cyclic_part
from .dead_ends import ENDLESS
from .howard import first_policy, improve, optimise
from .policy import (
    Policy,
    Values,
    cycle_means,
    cycle_roots,
    evaluate,
    fits_64_bits,
    fraction_keys,
    largest_weight,
    tight_edges,
    widen,
)


class Biases(NamedTuple):
    """Least biases, stored as potentials.

    Only one fractional part enters a bias, that of its cycle. A potential holds the whole part
    times the number of distinct fractions, plus the rank of its own, which keeps the order exact.
    """

    values: Values
    fractions: list[Fraction]

    def of(self, state: int) -> Fraction:
        whole, place = divmod(int(self.values.potential[state]), len(self.fractions))
        denominator = int(self.values.denominators[self.values.rank[state]]) // len(self.fractions)
        return (whole + self.fractions[place]) / denominator


def minimise_bias(
    graph: Graph, policy: Policy, values: Values, budget: Budget
) -> tuple[Graph, Biases, Cyclic, Ints]:
    """Refine a policy of least gain in place, using up `values`.

    Also returns the best cycles of each optimal component, and those of their states that no other
    cycle serves better.
    """
    best = _best_cycles(
        cyclic_part(tight_edges(graph, values, budget), budget), policy, values, budget
    )
    roots = cycle_roots(policy, budget)
    graph, biases = _anchor_biases(graph, policy, values, roots, budget)
    evaluate(graph, policy, biases.values, roots, budget)
    own_bias = biases.values.potential[best.members]
    reverse = predecessors_on_demand(graph.offsets, graph.targets, budget)
    while not improve(graph, reverse, policy, biases.values, budget):
        evaluate(graph, policy, biases.values, cycle_roots(policy, budget), budget)
    resting = np.flatnonzero(biases.values.potential[best.members] == own_bias)
    return graph, biases, best, resting.astype(np.int32)


def _by_negated_potential(graph: Graph, potential: Longs) -> Graph:
    no_costs = np.zeros(len(graph.label_costs), potential.dtype)
    return graph._replace(state_costs=-potential, label_costs=no_costs)


def _best_cycles(optimal: Cyclic, policy: Policy, values: Values, budget: Budget) -> Cyclic:
    """Steer each optimal component to its greatest mean potential, and return all such cycles."""
    graph, members = optimal.graph, optimal.members
    if len(graph.targets) == len(members):  # each component is one cycle
        policy.successor[members], policy.label[members] = members[graph.targets], graph.labels
        return optimal
    graph = _by_negated_potential(graph, values.potential[members])
    inner = first_policy(graph, np.full(len(members), ENDLESS, np.int32), budget)
    graph, inner_values = optimise(graph, inner, budget)
    policy.successor[members], policy.label[members] = members[inner.successor], inner.label
    best = cyclic_part(tight_edges(graph, inner_values, budget), budget)
    return best._replace(members=members[best.members])


def _anchor_biases(
    graph: Graph, policy: Policy, values: Values, roots: Ints, budget: Budget
) -> tuple[Graph, Biases]:
    """Replace the potential of each root by its bias."""
    means = cycle_means(_by_negated_potential(graph, values.potential), policy, roots, budget)
    _, firsts, places = np.unique(fraction_keys(means), return_index=True, return_inverse=True)
    fractions = [Fraction(int(means.remainder[i]), int(means.length[i])) for i in firsts]
    scale = len(fractions)
    potential, numerators, denominators = values[1:]
    if not fits_64_bits(graph, largest_weight(graph), scale * int(denominators.max())):
        graph = widen(graph)
        potential, numerators, denominators = (array.astype(object) for array in values[1:])
    whole = potential[roots] + means.whole.astype(potential.dtype)
    potential[roots] = whole * scale + places.astype(potential.dtype)
    scaled = Values(values.rank, potential, numerators * scale, denominators * scale)
    return graph, Biases(scaled, fractions)
