"""Break ties among the policies of least bias: fewest steps first, then fewest doses."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, hint_helper, prefetch
from ..sparse_graph import AHEAD, Graph, Predecessors, predecessors, size_of
from .bias import Ways
from .policy import GraphPolicy, lasso
from .tight import Cyclic


class _Routes(NamedTuple):
    """Hold the length and the doses of each state's path to its nearest goal."""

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
