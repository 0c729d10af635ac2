"""Find a policy of least bias among those of least gain.

Along tight edges the excess over the gain telescopes, so the bias of a state on an optimal cycle is
its potential less the cycle's mean potential. The best cycles therefore have the greatest mean
potential, which is a second mean-cycle problem, and the best transients are shortest paths.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..sparse_graph import Graph
from .forest import Means, cycle_means, evaluate, forest_of, fraction_keys
from .howard import Improver, optimise
from .policy import GraphPolicy, Values, fits_64_bits, largest_weight, widen
from .pruning import IN_SAFE_REGION, Peeling, peel
from .tight import Cyclic, cyclic_part, tight_edges
from .warm_start import first_policy


class Biases(NamedTuple):
    """Hold the least biases, stored as potentials.

    Only one fractional part enters a bias, that of its cycle. A potential holds the whole part
    times the number of distinct fractions, plus the rank of its own, which keeps the order exact.
    """

    values: Values
    fractions: list[Fraction]

    def of(self, state: int) -> Fraction:
        """Return the bias of a live state."""
        whole, place = divmod(int(self.values.potential[state]), len(self.fractions))
        denominator = int(self.values.denominators[self.values.rank[state]]) // len(self.fractions)
        return (whole + self.fractions[place]) / denominator


class Ways(NamedTuple):
    """Hold the edges and the cycles that a policy of least bias may use."""

    tight: Graph
    peeling: Peeling
    """The peeling of `tight`."""
    best: Cyclic
    """The best cycles of each optimal component."""
    resting: Ints
    """The places in `best` of the states that no other cycle serves better."""


def minimise_bias(
    graph: Graph, policy: GraphPolicy, values: Values, budget: Budget
) -> tuple[Graph, Biases, Ways]:
    """Refine a policy of least gain, in place, to one of least bias.

    `values` is overwritten. Return the graph, with unbounded weights if the biases need them, the
    biases, and the edges and cycles that attain them.
    """
    tight = tight_edges(graph, values, budget)
    peeling = peel(tight, budget)
    optimal = cyclic_part(peeling.core, budget)
    optimal = optimal._replace(members=peeling.members[optimal.members])
    best, roots, means = _best_cycles(optimal, policy, values, budget)
    graph, biases = _anchor_biases(graph, values, roots, means)
    if len(biases.fractions) == 1 and not means.whole.any():  # the potentials were biases already
        return (
            graph,
            biases,
            Ways(tight, peeling, best, np.arange(len(best.members), dtype=np.int32)),
        )
    # Unless a cycle gains a whole unit of potential, no edge that loses one can be of use.
    useful = graph
    if (means.whole >= 0).all():
        useful = graph._replace(offsets=tight.offsets, targets=tight.targets, labels=tight.labels)
    del tight, peeling, optimal
    evaluate(graph, policy, biases.values, forest_of(policy, budget), budget)
    own_bias, improver = biases.values.potential[best.members], Improver(budget)
    while not improver.improve(useful, policy, biases.values):
        evaluate(graph, policy, biases.values, forest_of(policy, budget), budget)
    del improver
    resting = np.flatnonzero(biases.values.potential[best.members] == own_bias).astype(np.int32)
    tight = tight_edges(useful, biases.values, budget)
    return graph, biases, Ways(tight, peel(tight, budget), best, resting)


def _by_negated_potential(graph: Graph, potential: Longs) -> Graph:
    no_costs = np.zeros(len(graph.label_costs), potential.dtype)
    return graph._replace(state_costs=-potential, label_costs=no_costs)


def _best_cycles(
    optimal: Cyclic, policy: GraphPolicy, values: Values, budget: Budget
) -> tuple[Cyclic, Ints, Means]:
    """Steer each optimal component to its greatest mean potential, and return all such cycles.

    Also return the roots of the policy's cycles, and the means that turn their potentials into
    biases.
    """
    members, best = optimal.members, optimal
    graph = _by_negated_potential(optimal.graph, values.potential[members])
    inner = GraphPolicy(graph.targets, graph.labels)
    if len(graph.targets) > len(members):  # otherwise each component is one cycle
        inner = first_policy(graph, np.full(len(members), IN_SAFE_REGION, np.int32), budget)
        widened, inner_values = optimise(graph, inner, budget)
        best = cyclic_part(tight_edges(widened, inner_values, budget), budget)
        best = best._replace(members=members[best.members])
    policy.successor[members], policy.label[members] = members[inner.successor], inner.label
    roots = forest_of(inner, budget).roots
    return best, members[roots], cycle_means(graph, inner, roots, budget)


def _anchor_biases(graph: Graph, values: Values, roots: Ints, means: Means) -> tuple[Graph, Biases]:
    """Replace the potential of each root by its bias."""
    _, firsts, places = np.unique(fraction_keys(means), return_index=True, return_inverse=True)
    fractions = [Fraction(int(means.remainder[i]), int(means.length[i])) for i in firsts]
    scale = len(fractions)
    potential, numerators, denominators = values[1:4]
    if not fits_64_bits(graph, largest_weight(graph), scale * int(denominators.max())):
        graph = widen(graph)
        potential, numerators, denominators = (array.astype(object) for array in values[1:4])
    whole = potential[roots] + means.whole.astype(potential.dtype)
    potential[roots] = whole * scale + places.astype(potential.dtype)
    scaled = Values(
        values.rank, potential, numerators * scale, denominators * scale, values.rank_mask
    )
    return graph, Biases(scaled, fractions)
