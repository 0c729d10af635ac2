"""Evaluate one policy for policy iteration, which leaves the proof to the certificate."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, Chain
from .context import MdpContext, choices_of
from .improvement import RESIDUAL
from .regions import links_of, reachable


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
    gains[chain.is_stopped] = 0
    chain.solve(is_uncertain, np.zeros(context.states), gains, 0.0)
    return gains, is_uncertain


def visited_from(context: MdpContext, policy: Ints, is_start: Flags) -> Flags:
    """Mark the states that `policy` can reach from those that `is_start` marks."""
    links = links_of(context.mdp, choices_of(context, policy), context.budget)
    return reachable(links, is_start, context.budget)
