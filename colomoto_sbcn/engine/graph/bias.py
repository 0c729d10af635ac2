"""Find a policy of least bias among those of least gain.

An edge is *tight* if it meets the optimality equations with equality. An optimal cycle can use no
other. Along tight edges the excess over the gain telescopes, so the bias of a state on an optimal
cycle is its potential less the cycle's mean potential. The best cycles therefore have the greatest
mean potential, which is a second mean-cycle problem, and the best transients are shortest paths.

Ties among the policies of least bias go to the fewest steps, and then to the fewest doses.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, Graph, Predecessors, predecessors, size_of, strong_components
from .howard import Improver, first_policy, optimise
from .policy import (
    DEAD,
    EDGES_AHEAD,
    GraphPolicy,
    Means,
    Values,
    cycle_means,
    edges_of,
    evaluate,
    fits_64_bits,
    forest_of,
    fraction_keys,
    largest_weight,
    lasso,
    look_ahead,
    over_states,
    rank_of,
    shared_excess,
    widen,
)
from .pruning import IN_SAFE_REGION, Peeling, peel


@Kernel
def _mark_tight(
    first: int, last: int, graph: Graph, values: Values, keep: Flags, degrees: Longs
) -> None:
    for state in range(first, last):
        rank, degree = values.rank[state], 0
        if rank == DEAD:
            continue
        denominator = values.denominators[rank]
        own = values.potential[state] - shared_excess(graph, values, state, rank)
        for edge in edges_of(graph, state):
            look_ahead(graph, values, edge, EDGES_AHEAD)
            target = graph.targets[edge]
            cost = graph.label_costs[graph.labels[edge]]
            is_level = denominator * cost + values.potential[target] == own
            is_tight = keep[edge] = is_level & (rank_of(values, target) == rank)
            degree += is_tight
        degrees[state] = degree


@Kernel
def _copy_kept(first: int, last: int, graph: Graph, keep: Flags, part: Graph) -> None:
    """Copy the kept edges of the states `first` to `last` into `part`.

    Each edge is written, and then overwritten unless it is kept, which takes no branch.
    """
    edge, place = graph.offsets[first], part.offsets[first]
    while place < part.offsets[last]:
        part.targets[place], part.labels[place] = graph.targets[edge], graph.labels[edge]
        edge, place = edge + 1, place + keep[edge]


def tight_edges(graph: Graph, values: Values, budget: Budget) -> Graph:
    """Return the graph with only the edges that are tight under `values`."""
    keep, offsets = np.zeros(len(graph.targets), np.bool_), np.zeros_like(graph.offsets)
    over_states(_mark_tight, budget, values.potential, graph, values, keep, offsets[1:])
    edges = np.cumsum(offsets, out=offsets)[-1]
    if edges == len(keep):
        return graph
    targets, labels = np.empty(edges, np.int32), np.empty(edges, np.int32)
    part = graph._replace(offsets=offsets, targets=targets, labels=labels)
    over_states(_copy_kept, budget, graph.state_costs, graph, keep, part)
    return part


@Kernel
def _mark_cycle_edges(
    offsets: Longs, targets: Ints, component: Ints, keep: Flags, degrees: Ints
) -> None:
    for state in range(len(component)):
        for edge in range(offsets[state], offsets[state + 1]):
            keep[edge] = component[targets[edge]] == component[state]
            degrees[state] += keep[edge]


class Cyclic(NamedTuple):
    """Holds the part of a graph that lies on cycles, with its states renumbered."""

    graph: Graph
    members: Ints
    """Each state's number in the whole graph."""
    components: Ints


def cyclic_part(graph: Graph, budget: Budget) -> Cyclic:
    """Return the states and edges of a graph that lie on cycles."""
    states = len(graph.state_costs)
    component = strong_components(graph.offsets, graph.targets, budget).roots
    keep, degrees = np.empty(len(graph.targets), np.bool_), np.zeros(states, np.int32)
    arguments = graph.offsets, graph.targets, component, keep, degrees
    budget.run(size_of(graph), _mark_cycle_edges, *arguments)
    members = np.flatnonzero(degrees).astype(np.int32)
    if len(members) == states and keep.all():
        return Cyclic(graph, members, component)
    renumbered = np.empty(states, np.int32)
    renumbered[members] = np.arange(len(members), dtype=np.int32)
    part = Graph(
        np.concatenate([[0], np.cumsum(degrees[members], dtype=np.int64)]),
        renumbered[graph.targets[keep]],
        graph.labels[keep],
        graph.state_costs[members],
        graph.label_costs,
    )
    return Cyclic(part, members, component[members])


class Biases(NamedTuple):
    """Holds the least biases, stored as potentials.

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
    """Holds the edges and the cycles that a policy of least bias may use."""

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


class _Routes(NamedTuple):
    """Holds the length and the doses of each state's path to its nearest goal."""

    steps: Ints
    """The number of steps to the nearest goal, or -1 until it is known."""
    doses: Longs
    """The number of active inputs along that path."""


@helper
def _take_shortest(
    offsets: Longs,
    edges: GraphPolicy,
    label_doses: Ints,
    routes: _Routes,
    state: int,
    policy: GraphPolicy,
) -> int:
    """Point `state` at its successor nearest a goal, with the fewest doses, and return those."""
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
    edges: GraphPolicy,
    reverse: Predecessors,
    label_doses: Ints,
    queue: Ints,
    goals: int,
    routes: _Routes,
    policy: GraphPolicy,
) -> None:
    """Route the states by a breadth-first search back from the first `goals` in `queue`."""
    head, tail = 0, goals
    while head < tail:
        state = queue[head]
        if head >= goals:
            routes.doses[state] = _take_shortest(offsets, edges, label_doses, routes, state, policy)
        head += 1
        for edge in range(reverse.offsets[state], reverse.offsets[state + 1]):
            source = reverse.sources[edge]
            if routes.steps[source] < 0:
                routes.steps[source], queue[tail] = routes.steps[state] + 1, source
                tail += 1
    for goal in range(goals):
        _take_shortest(offsets, edges, label_doses, routes, queue[goal], policy)


@hint_helper
def _fetch_ahead(
    offsets: Longs,
    edges: GraphPolicy,
    peeled: Ints,
    place: int,
    routes: _Routes,
    policy: GraphPolicy,
) -> None:
    far, near = peeled[max(place - 2 * AHEAD, 0)], peeled[max(place - AHEAD, 0)]
    prefetch(offsets, far)
    prefetch(routes.steps, far)
    prefetch(routes.doses, far)
    prefetch(policy.successor, far)
    prefetch(policy.label, far)
    prefetch(edges.successor, offsets[near])
    prefetch(edges.label, offsets[near])
    upcoming = min(offsets[peeled[max(place - AHEAD // 2, 0)]], len(edges.successor) - 1)
    prefetch(routes.steps, edges.successor[upcoming])
    prefetch(routes.doses, edges.successor[upcoming])


@Kernel
def _extend_routes(
    offsets: Longs,
    edges: GraphPolicy,
    label_doses: Ints,
    peeled: Ints,
    routes: _Routes,
    policy: GraphPolicy,
) -> None:
    """Route the peeled states, each after all its successors."""
    for place in range(len(peeled) - 1, -1, -1):
        _fetch_ahead(offsets, edges, peeled, place, routes, policy)
        state = peeled[place]
        if offsets[state] < offsets[state + 1]:
            routes.doses[state] = _take_shortest(offsets, edges, label_doses, routes, state, policy)
            routes.steps[state] = routes.steps[policy.successor[state]] + 1


def _route(
    graph: Graph, goals: Ints, goal_doses: Ints, label_doses: Ints, budget: Budget
) -> tuple[GraphPolicy, _Routes]:
    """Send every state to its nearest goal, and each goal back to one."""
    steps = np.full(len(graph.state_costs), -1, np.int32)
    policy = GraphPolicy(np.empty_like(steps), np.empty_like(steps))
    routes = _Routes(steps, np.zeros(len(steps), np.int64))
    queue = np.empty_like(steps)
    steps[goals], routes.doses[goals], queue[: len(goals)] = 0, goal_doses, goals
    edges = GraphPolicy(graph.targets, graph.labels)
    reverse = predecessors(graph.offsets, graph.targets, budget)
    arguments = graph.offsets, edges, reverse, label_doses, queue, len(goals), routes, policy
    budget.run(size_of(graph), _fill_routes, *arguments)
    return policy, routes


def _route_all(
    ways: Ways,
    goals: Ints,
    goal_doses: Ints,
    label_doses: Ints,
    policy: GraphPolicy,
    budget: Budget,
) -> Ints:
    """Route the core and then the peeled states to their goals, and return the distances."""
    tight, (peeled, members, core) = ways.tight, ways.peeling
    places = np.searchsorted(members, goals).astype(np.int32)
    inner, inner_routes = _route(core, places, goal_doses, label_doses, budget)
    if not len(peeled):
        is_live = inner_routes.steps >= 0
        np.copyto(policy.successor, inner.successor, where=is_live)
        np.copyto(policy.label, inner.label, where=is_live)
        return inner_routes.steps
    policy.successor[members], policy.label[members] = members[inner.successor], inner.label
    routes = _Routes(np.full_like(policy.successor, -1), np.empty(len(policy.label), np.int64))
    routes.steps[members], routes.doses[members] = inner_routes
    edges = GraphPolicy(tight.targets, tight.labels)
    arguments = tight.offsets, edges, label_doses, peeled, routes, policy
    budget.run(size_of(tight), _extend_routes, *arguments)
    return routes.steps


def break_ties(ways: Ways, label_doses: Ints, policy: GraphPolicy, budget: Budget) -> None:
    """Make `policy` take the shortest path to a best cycle, and from state 0 the shortest cycle."""
    best, resting = ways.best, ways.resting
    cycles, members = best.graph, best.members
    inner = GraphPolicy(cycles.targets, cycles.labels)
    doses = np.minimum.reduceat(label_doses[cycles.labels], cycles.offsets[:-1])
    steps = _route_all(ways, members[resting], doses[resting], label_doses, policy, budget)
    if len(cycles.targets) > len(members):
        path = lasso(policy, 0)[0] if steps[0] >= 0 else members[:1]
        entry = np.searchsorted(members, path[np.argmax(steps[path] == 0)])
        anchors = _anchors(best, int(entry))
        inner, _ = _route(cycles, anchors, doses[anchors], label_doses, budget)
    policy.successor[members[resting]] = members[inner.successor[resting]]
    policy.label[members[resting]] = inner.label[resting]


def _anchors(best: Cyclic, entry: int) -> Ints:
    """Return the states at which to close cycles.

    These are `entry` in its component, and elsewhere the steady states or, failing those, any one.
    """
    sources = np.repeat(np.arange(len(best.members), dtype=np.int32), np.diff(best.graph.offsets))
    steady = sources[sources == best.graph.targets]
    anchors = np.append(steady[best.components[steady] != best.components[entry]], entry)
    names, firsts = np.unique(best.components, return_index=True)
    unserved = firsts[~np.isin(names, best.components[anchors])]
    return np.concatenate([anchors, unserved]).astype(np.int32)
