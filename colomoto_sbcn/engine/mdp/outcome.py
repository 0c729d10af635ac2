"""Evaluate one policy for policy iteration, which leaves the proof to the certificate."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, queue_of
from ..runtime.kernels import Kernel, helper
from ..sparse_mdp import Mdp, choice_row, own_edges, work_of
from .chain import STOP, Chain
from .context import MdpContext
from .improvement import RESIDUAL


class Outcome(NamedTuple):
    """Holds a policy with its Markov chain, and the gain and bias of each state."""

    policy: Ints
    chain: Chain
    gains: Floats
    biases: Floats
    is_uncertain: Flags
    """The states from which classes of different gains can be reached."""


def outcome_of(context: MdpContext, policy: Ints, guess: Floats) -> Outcome:
    """Return the gains and biases of `policy`, starting from `guess` for the biases.

    `policy` must never lead to a state that stops.
    """
    chain, costs, biases = context.chain(policy), context.costs_of(policy), guess.copy()
    gains, is_uncertain = _gains(context, chain, costs, biases)
    tolerance = RESIDUAL * context.cost_unit
    means = chain.solve_classes(biases.copy(), np.zeros(context.states), 100 * tolerance)
    biases[chain.is_recurrent] -= means[chain.parts.numbers[chain.is_recurrent]]
    chain.solve(~chain.is_recurrent & (policy != STOP), costs - gains, biases, tolerance)
    return Outcome(policy, chain, gains, biases, is_uncertain)


def _gains(
    context: MdpContext, chain: Chain, costs: Floats, potential: Floats
) -> tuple[Floats, Flags]:
    """Return each state's gain, and whether it can reach classes of different gains."""
    tolerance = RESIDUAL * context.cost_unit
    own = chain.solve_classes(costs, potential, tolerance)[chain.parts.numbers]
    gains = chain.least_ahead(own)
    is_uncertain = -chain.least_ahead(-own) - gains > 10 * tolerance
    chain.solve(is_uncertain, np.zeros(context.states), gains, 0.0)
    return gains, is_uncertain


def visited_from(context: MdpContext, policy: Ints, is_start: Flags) -> Flags:
    """Mark the states that `policy` can reach from those that `is_start` marks."""
    mdp, is_visited = context.mdp, is_start.copy()
    context.budget.run(work_of(mdp), _visit, mdp, policy, is_visited, *queue_of(is_start))
    return is_visited


@helper
def _visit_row(
    mdp: Mdp, row: int, first_edge: int, is_visited: Flags, queue: Ints, tail: int
) -> int:
    """Queue the new neighbours in a row, and return the new length of the queue."""
    for entry in range(mdp.rows.starts[row], mdp.rows.starts[row + 1]):
        target = mdp.targets[first_edge + mdp.rows.places[entry]]
        if not is_visited[target]:
            is_visited[target], queue[tail] = True, target
            tail += 1
    return tail


@Kernel
def _visit(mdp: Mdp, policy: Ints, is_visited: Flags, queue: Ints, tail: int) -> None:
    head = 0
    while head < tail < len(queue):
        state = queue[head]
        head += 1
        if policy[state] != STOP:
            row = choice_row(mdp, state, policy[state])
            tail = _visit_row(mdp, mdp.common[state], mdp.offsets[state], is_visited, queue, tail)
            tail = _visit_row(mdp, row, own_edges(mdp, state), is_visited, queue, tail)
