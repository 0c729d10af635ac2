"""Solve a mean-payoff game by strategy iteration, in exact integers.

The graph solver finds the adversary's best reply to a strategy, with its gain and then its bias.
The controller changes a choice only for a better pair. That lowers the discounted cost for every
discount near 1, so no strategy comes twice. At the end the replies are fixed in turn, and the graph
solver shows that the controller can do no better against them.
"""

from fractions import Fraction

import numpy as np

from ...errors import failed_check
from ..arrays import Longs, owners
from ..budget import Budget
from ..graph.optimum import least_gains, solve_graph
from ..graph.policy import DEAD, Values
from ..sparse_graph import Graph
from .arena import NONE, Arena, best_replies, best_strategy, choices_of


def solve_mean_payoff(arena: Arena, budget: Budget) -> tuple[Longs, list[Fraction], Longs]:
    """Return each state's place in a list of least gains, that list, and an optimal strategy.

    Every choice of `arena` must lead only to states that have choices.
    """
    strategy = best_strategy(arena, arena.costs)
    live = np.flatnonzero(strategy != NONE)
    if not len(live):
        return strategy, [], strategy
    while True:
        values = _reply(arena, strategy, live, budget)
        scores = _scores(arena, values)
        edges = best_strategy(arena, scores)[live]
        if not (is_better := scores[edges] < scores[strategy[live]]).any():
            break
        strategy[live[is_better]] = edges[is_better]
    costs = [-values.gain(rank) for rank in range(len(values.numerators))]
    _verify(arena, best_replies(arena, scores), values, costs, budget)
    return np.where(values.rank == DEAD, NONE, values.rank), costs, strategy


def _graph_of(arena: Arena, edges: Longs, offsets: Longs, sign: int) -> Graph:
    """Return the graph of `edges`, with costs times `sign` and places in `edges` for labels."""
    labels, no_costs = np.arange(len(edges), dtype=np.int32), np.zeros(arena.states, np.int64)
    return Graph(offsets, arena.targets[edges], labels, no_costs, sign * arena.costs[edges])


def _reply(arena: Arena, strategy: Longs, live: Longs, budget: Budget) -> Values:
    """Put the best replies into `strategy`, and return the values of the negated costs."""
    is_chosen = np.zeros(len(arena.first_edge) - 1, np.bool_)
    is_chosen[choices_of(arena, strategy[live])] = True
    edges = np.flatnonzero(is_chosen[owners(arena.first_edge)])
    offsets = np.searchsorted(edges, arena.first_edge[arena.first_choice])
    graph = _graph_of(arena, edges, offsets, -1)
    optimum = solve_graph(graph, np.zeros(len(edges), np.int32), budget)
    strategy[live] = edges[optimum.policy.label[live]]
    return optimum.values


def _scores(arena: Arena, values: Values) -> Longs:
    """Return integers that order the edges by gain, and then by bias."""
    ranks = values.rank[arena.targets].astype(np.int64)
    denominators = values.denominators[ranks]
    if int(denominators.max()) * arena.largest_cost >= 2**61:
        denominators = denominators.astype(object)
    biases = denominators * arena.costs - values.potential[arena.targets]
    return np.unique(biases, return_inverse=True)[1] - ranks * len(ranks)  # type: ignore[no-any-return]


def _verify(
    arena: Arena, replies: Longs, values: Values, costs: list[Fraction], budget: Budget
) -> None:
    """Raise an error unless the controller's least gains against `replies` equal `costs`."""
    _, least = least_gains(_graph_of(arena, replies, arena.first_choice, 1), budget)
    pairs = np.unique(values.rank.astype(np.int64) << 32 | least.rank)
    for ours, theirs in (divmod(pair, 1 << 32) for pair in pairs.tolist()):
        if ours != theirs if DEAD in (ours, theirs) else costs[ours] != least.gain(theirs):
            raise failed_check("the two sides' strategies do not give the game one value")
