"""Find a policy of least bias among those of least gain.

As for graphs, a class of least gain uses tight choices only, and its bias is the potential less its
mean there. The best classes have the greatest mean, which is a second problem of least gain. The
best transients are those of least total excess cost.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, StiffError
from .context import MdpContext
from .gain import Quotient, Staying, by_state, least_gains_within
from .improvement import IMPROVEMENT, Prices, Rounds, cheapest_choices, tight_choices, warm_start
from .regions import EndComponents, end_components

_HEIGHTS_OF_A_STOP = (1e5, 1e9, 1e13)


class Refined(NamedTuple):
    """Hold a policy of least gain, its biases, and whether the search for the least settled."""

    policy: Ints
    """The choice of each state, or STOP outside the safe region."""
    biases: Floats
    is_least: bool


class Goals(NamedTuple):
    """Hold the best recurrent classes, and a warm start for the transients into them."""

    policy: Ints
    """The choices in the best classes, and STOP at all other states."""
    values: Floats
    """The biases in the best classes. Elsewhere the potential, which is often near the bias."""
    hints: Ints
    """The choices that were best for staying in an end component, or STOP."""
    is_settled: bool


def best_classes(
    context: MdpContext, components: EndComponents, staying: Staying, quotient: Quotient
) -> Goals:
    """Return the recurrent classes of least bias among those of least gain."""
    mdp, tolerance = context.mdp, IMPROVEMENT * context.cost_unit
    is_resting = np.append(quotient.is_resting, False)[components.numbers]
    prices = Prices(mdp.state_costs - by_state(staying.gains, components), 1.0, 0.0, tolerance)
    tight = components.inner & context.of_choices(is_resting)
    tight = tight_choices(context, tight, prices, staying.potential)
    del prices
    best = np.flatnonzero(is_resting & (staying.best != STOP))
    tight[mdp.first_choice[best] + staying.best[best]] = True
    optimal = end_components(mdp, context.reverse, tight, context.budget)
    means = least_gains_within(context, optimal, -staying.potential, 0.0)
    is_goal = means.best != STOP
    hints = np.where(is_resting & ~is_goal, staying.policy, np.int32(STOP))
    values = staying.potential + by_state(means.gains, optimal)
    values[~is_goal & (hints == STOP)] = 0
    return Goals(means.best, values, hints, means.is_settled and staying.is_settled)


def least_bias(context: MdpContext, quotient: Quotient, goals: Goals) -> Refined:
    """Return a policy that reaches the best classes with the least bias, overwriting `goals`.

    A state that finds no path to them stops at a high value, which is raised until none stops.
    """
    allowed, is_goal, values = quotient.keeps_gain, goals.policy != STOP, goals.values
    base, goal_biases = context.mdp.state_costs - quotient.gains, values[is_goal]
    policy = _first_policy(context, allowed & context.of_choices(~is_goal), base, goals)
    is_transient = policy != STOP
    for height in _HEIGHTS_OF_A_STOP:
        highest = height * context.largest_cost * context.longest_wait + abs(goal_biases).max()
        rounds, goes_on = Rounds(context), True
        while goes_on:
            excess = context.costs_of(policy) - quotient.gains
            chain = context.chain(policy)
            policy[chain.is_recurrent] = STOP
            values[is_transient & (policy == STOP)] = highest
            values[is_goal] = np.where(policy[is_goal] == STOP, goal_biases, values[is_goal])
            chain.solve(policy != STOP, excess, values, rounds.tolerance)
            del chain, excess
            goes_on = rounds.improve(allowed, base, 1.0, policy, values)
        if not (is_transient & (policy == STOP)).any():
            policy = np.where(policy == STOP, goals.policy, policy)
            return Refined(policy, values, rounds.is_settled and goals.is_settled)
    raise StiffError


def _first_policy(context: MdpContext, transient: Flags, base: Floats, goals: Goals) -> Ints:
    is_known = goals.hints != STOP
    policy = np.where(is_known, goals.hints, cheapest_choices(context, transient))
    warm_start(context, transient & context.of_choices(~is_known), base, 1.0, policy, goals.values)
    return policy
