"""Evaluate one policy: its gains and biases, and where its runs spend their time."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, Chain, StiffError
from .context import MdpContext, choices_of
from .improvement import RESIDUAL
from .regions import least_reachable, links_of, reachable

_FIRST_LEAK = 1e-4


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


def gains_of(context: MdpContext, policy: Ints) -> Floats:
    """Return the gain of each state under `policy`."""
    potential = np.zeros(context.states)
    return _gains(context, context.chain(policy), context.costs_of(policy), potential)[0]


def _gains(
    context: MdpContext, chain: Chain, costs: Floats, potential: Floats
) -> tuple[Floats, Flags]:
    """Return each state's gain, and whether it can reach classes of different gains."""
    tolerance = RESIDUAL * context.cost_unit
    own = chain.solve_classes(costs, potential, tolerance)[chain.parts.numbers]

    def least_ahead(values: Floats) -> Floats:
        values = np.where(chain.is_recurrent, values, np.inf)
        return least_reachable(chain.links, chain.parts, values, context.budget)

    gains = least_ahead(own)
    is_uncertain = -least_ahead(-own) - gains > 10 * tolerance
    gains[chain.is_stopped] = 0
    chain.solve(is_uncertain, np.zeros(context.states), gains, 0.0)
    return gains, is_uncertain


def visited_from(context: MdpContext, policy: Ints, is_start: Flags) -> Flags:
    """Mark the states that `policy` can reach from those that `is_start` marks."""
    links = links_of(context.mdp, choices_of(context, policy), context.budget)
    return reachable(links, is_start, context.budget)


class LimitingDistribution(NamedTuple):
    """Holds the long-run distribution of a Markov chain, and its recurrent classes."""

    shares: Floats
    """The long-run share of the time that is spent in each state."""
    classes: Ints
    """A number for each state. The recurrent states of one class have the same."""


def limiting_distribution(context: MdpContext, policy: Ints, start: Floats) -> LimitingDistribution:
    """Return the long-run distribution of `policy`, from the probabilities `start` at time 0."""
    policy = np.where(visited_from(context, policy, start > 0), policy, np.int32(STOP))
    chain = context.chain(policy)
    numbers, is_recurrent, parts = chain.parts.numbers, chain.is_recurrent, len(chain.is_class)
    turned, own_leak = chain.turned()
    if np.count_nonzero(chain.is_class) == 1:
        reached = chain.is_class.astype(np.float64)
    else:
        times = np.zeros(context.states)
        turned.solve(~is_recurrent & (policy != STOP), start, times, 1e-14 * start.max(), own_leak)
        inflows = np.where(is_recurrent, start + turned.drift(times), 0)
        reached = np.bincount(numbers, np.maximum(inflows, 0), parts).astype(np.float64)
    shares = _stationary(chain, turned, own_leak, context.outflows())
    shares *= (reached / np.maximum(np.bincount(numbers, shares, parts), 1e-300))[numbers]
    if not abs(shares.sum() - 1) < 1e-6:
        raise StiffError
    return LimitingDistribution(shares / shares.sum(), numbers)


def _stationary(chain: Chain, turned: Chain, own_leak: Floats, outflows: Floats) -> Floats:
    """Return each class's stationary distribution, up to a factor.

    One state is pinned at 1. That is only well posed for a frequent one, which a first solve finds.
    """
    numbers, shares = chain.parts.numbers, np.zeros(len(outflows))
    is_moving = chain.is_recurrent & (np.diff(chain.parts.starts) > 1)[numbers]
    if is_moving.any():
        speed = chain.over_parts(np.maximum, outflows)[numbers]
        leak = _FIRST_LEAK * speed
        turned.solve(is_moving, leak, shares, 1e-2 * float(leak[is_moving].min()), own_leak + leak)
        highest = chain.over_parts(np.maximum, shares)[numbers]
        peaks = np.flatnonzero(is_moving & (shares == highest))
        pinned = peaks[np.unique(numbers[peaks], return_index=True)[1]]
        shares[is_moving] /= highest[is_moving]
        leak = np.zeros(len(numbers))
        leak[pinned] = speed[pinned]
        turned.solve(is_moving, leak, shares, 1e-14 * float(leak[pinned].min()), own_leak + leak)
    return np.where(is_moving, np.maximum(shares, 0), chain.is_recurrent)


def chance_of_ending(context: MdpContext, policy: Ints, hazards: Floats) -> Floats:
    """Return the probability of ever ending, if each visit ends a run with the state's hazard.

    Where `policy` stops, the run is safe for ever.
    """
    policy = np.where(hazards < 1, policy, np.int32(STOP))
    chain = context.chain(policy, share=1 - hazards)
    is_exit = np.where((hazards > 0) | (policy == STOP), -1.0, 0.0)
    may_end = least_reachable(chain.links, chain.parts, is_exit, context.budget) < 0
    chances = np.where(hazards < 1, 0.0, 1.0)
    chain.solve(may_end & (policy != STOP), hazards, chances, 0.0, leak=hazards)
    return np.clip(chances, 0, 1)
