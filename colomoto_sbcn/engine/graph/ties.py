"""Among the policies of least bias, the one with the fewest steps, then the fewest doses."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Longs
from ..budget import Budget
from ..predecessors import Predecessors, predecessors
from ..runtime.kernels import Kernel, helper
from ..weighted_graph import Graph, size_of
from .components import Cyclic
from .policy import Policy, lasso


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
    edges, reverse = (
        Policy(graph.targets, graph.labels),
        predecessors(graph.offsets, graph.targets, budget),
    )
    arguments = graph.offsets, edges, reverse, label_doses, len(goals), routes, policy
    budget.run(size_of(graph), _fill_routes, *arguments)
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
