"""Solve a weighted graph: prune it, minimise the gain and then the bias, and verify."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Ints
from ..budget import Budget
from ..sparse_graph import Graph, size_of
from .bias import Biases, break_ties, minimise_bias
from .certificate import verify
from .howard import first_policy, optimise
from .policy import DEAD, GraphPolicy, Values
from .pruning import IN_SAFE_REGION, lifetimes

_OPERATIONS_PER_EDGE = 25


class Optimum(NamedTuple):
    """Holds an optimal policy, with the gain, bias and lifetime of every state."""

    policy: GraphPolicy
    biases: Biases
    lifetime: Ints

    @property
    def values(self) -> Values:
        """Return the gains, with the biases as potentials."""
        return self.biases.values


def solve_graph(
    graph: Graph, label_doses: Ints, budget: Budget, first_edges: Sequence[int] = ()
) -> Optimum:
    """Return a policy of least gain, and then of least bias, from every state.

    Ties are broken in favour of state 0. `label_doses` counts each label's active inputs. The first
    policy takes `first_edges`.
    """
    budget.status.stage = "finding the best cycle"
    budget.expect(_OPERATIONS_PER_EDGE * size_of(graph))
    lifetime = lifetimes(graph, budget)
    policy = first_policy(graph, lifetime, budget)
    for edge in first_edges:
        source = np.searchsorted(graph.offsets, edge, side="right") - 1
        policy.successor[source], policy.label[source] = graph.targets[edge], graph.labels[edge]
    if (lifetime == IN_SAFE_REGION).any():
        graph, values = optimise(graph, policy, budget)
        budget.status.stage = "finding the best way in"
        graph, biases, ways = minimise_bias(graph, policy, values, budget)
        del values
        break_ties(ways, label_doses, policy, budget)
        del ways
    else:
        biases = Biases(_all_dead(len(lifetime)), [])
    budget.status.stage = "checking the certificate"
    verify(graph, policy, biases.values, lifetime, budget)
    return Optimum(policy, biases, lifetime)


def least_gains(graph: Graph, budget: Budget) -> tuple[GraphPolicy, Values]:
    """Return a policy of least gain and its verified values, without minimising the bias."""
    budget.expect(_OPERATIONS_PER_EDGE * size_of(graph))
    lifetime = lifetimes(graph, budget)
    policy, values = first_policy(graph, lifetime, budget), _all_dead(len(lifetime))
    if (lifetime == IN_SAFE_REGION).any():
        graph, values = optimise(graph, policy, budget)
    verify(graph, policy, values, lifetime, budget)
    return policy, values


def _all_dead(states: int) -> Values:
    no_gains = np.empty(0, np.int64)
    return Values(np.full(states, DEAD, np.int32), np.zeros(states, np.int64), no_gains, no_gains)
