"""Among the policies of least gain, the one of least bias, then fewest steps, then fewest doses.

Along tight edges the excess over the gain telescopes, so the bias of a state on an optimal cycle is
its potential less the cycle's mean potential. The best cycles therefore have the greatest mean
potential, which is a second mean-cycle problem, and the best ways into them are shortest paths.
"""

from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from .arrays import Ints, Longs
from .budget import Budget
from .graph import (
    ENDLESS,
    Cyclic,
    Graph,
    Predecessors,
    cyclic_part,
    predecessors,
    predecessors_on_demand,
    size_of,
)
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
    lasso,
    tight_edges,
    widen,
)
from .runtime import Kernel, helper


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
    reverse = predecessors_on_demand(graph, budget)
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


class _Routes(NamedTuple):
    steps: Ints
    """To the nearest goal; -1 until known."""
    doses: Longs
    """Active inputs on the way there."""
    queue: Ints


@helper
def _take_shortest(
    offsets: Longs, edges: Policy, label_doses: Ints, routes: _Routes, state: int, policy: Policy
) -> int:
    """Point `state` at its nearest successor, with the fewest doses. Returns those doses."""
    best = (2**31, 0)
    for edge in range(offsets[state], offsets[state + 1]):
        target, label = edges.successor[edge], edges.label[edge]
        rating = (np.int64(routes.steps[target]), label_doses[label] + routes.doses[target])
        if routes.steps[target] >= 0 and rating < best:
            best = rating  # type: ignore[assignment]
            policy.successor[state], policy.label[state] = target, label
    return best[1]


@Kernel
def _fill_routes(
    offsets: Longs,
    edges: Policy,
    reverse: Predecessors,
    label_doses: Ints,
    goals: int,
    routes: _Routes,
    policy: Policy,
) -> None:
    head, tail = 0, goals
    while head < tail:
        state = routes.queue[head]
        if head >= goals:
            routes.doses[state] = _take_shortest(offsets, edges, label_doses, routes, state, policy)
        head += 1
        for edge in range(reverse.offsets[state], reverse.offsets[state + 1]):
            source = reverse.sources[edge]
            if routes.steps[source] < 0:
                routes.steps[source], routes.queue[tail] = routes.steps[state] + 1, source
                tail += 1
    for goal in range(goals):
        _take_shortest(offsets, edges, label_doses, routes, routes.queue[goal], policy)


def _route(
    graph: Graph, goals: Ints, goal_doses: Ints, label_doses: Ints, policy: Policy, budget: Budget
) -> Ints:
    """Send every state to its nearest goal, and each goal back to one. Returns the distances."""
    steps = np.full_like(policy.successor, -1)
    routes = _Routes(steps, np.zeros(len(steps), np.int64), np.empty_like(steps))
    steps[goals], routes.doses[goals], routes.queue[: len(goals)] = 0, goal_doses, goals
    edges, reverse = Policy(graph.targets, graph.labels), predecessors(graph, budget)
    arguments = graph.offsets, edges, reverse, label_doses, len(goals), routes, policy
    budget.run(size_of(graph), partial(_fill_routes, *arguments))
    return steps


def break_ties(
    tight: Graph,
    best: Cyclic,
    resting: Ints,
    label_doses: Ints,
    start: int,
    policy: Policy,
    budget: Budget,
) -> None:
    """Take the shortest way to a best cycle, and for `start` the shortest cycle from there."""
    cycles, members = best.graph, best.members
    inner = Policy(cycles.targets, cycles.labels)
    doses = np.minimum.reduceat(label_doses[cycles.labels], cycles.offsets[:-1])
    steps = _route(tight, members[resting], doses[resting], label_doses, policy, budget)
    if len(cycles.targets) > len(members):
        path = lasso(policy, start)[0] if steps[start] >= 0 else members[:1]
        entry = np.searchsorted(members, path[np.argmax(steps[path] == 0)])
        anchors = _anchors(best, int(entry))
        inner = Policy(np.empty_like(members), np.empty_like(members))
        _route(cycles, anchors, doses[anchors], label_doses, inner, budget)
    policy.successor[members[resting]] = members[inner.successor[resting]]
    policy.label[members[resting]] = inner.label[resting]


def _anchors(best: Cyclic, entry: int) -> Ints:
    """States to close cycles at: `entry` in its component; elsewhere steady states, or any one."""
    sources = np.repeat(np.arange(len(best.members), dtype=np.int32), np.diff(best.graph.offsets))
    steady = sources[sources == best.graph.targets]
    anchors = np.append(steady[best.components[steady] != best.components[entry]], entry)
    names, firsts = np.unique(best.components, return_index=True)
    unserved = firsts[~np.isin(names, best.components[anchors])]
    return np.concatenate([anchors, unserved]).astype(np.int32)
