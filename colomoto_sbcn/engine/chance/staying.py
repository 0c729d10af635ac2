"""The least gain within each end component, by policy iteration on all of them at once.

Every state of a component can reach its best class, but perhaps only after an age, and equations
with such times in them cannot be solved. So a state that is in a worse class stops instead, at a
high value, until an option does better. At the end no option has a negative slack, which proves the
gain whether or not some states still stop.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .chain import STOP
from .improve import cheapest_options
from .regions import EndComponents
from .rounds import Rounds, look_ahead
from .setting import Setting

_HEIGHT_OF_A_STOP = 1e4


class Staying(NamedTuple):
    gains: Floats
    """By component."""
    potential: Floats
    """Values under which no inner option has a negative slack."""
    policy: Ints
    """Its recurrent states are those of the best classes. It may stop elsewhere."""
    best: Ints
    """The options of the best classes, and STOP at all other states."""
    is_settled: bool


def by_state(values: Floats, components: EndComponents, outside: float = 0.0) -> Floats:
    return np.append(values, outside)[components.numbers]  # type: ignore[no-any-return]


def least_by_component(values: Floats, components: EndComponents) -> Floats:
    least = np.full(components.total + 1, np.inf)
    np.minimum.at(least, components.numbers, values)
    return least[:-1]


def least_gains_within(
    setting: Setting, components: EndComponents, state_costs: Floats, option_share: float
) -> Staying:
    """The cost of an option is its state's, plus `option_share` of its own."""

    def costs_of(policy: Ints) -> Floats:
        costs = state_costs + option_share * setting.process.menus.costs[setting.chosen(policy)]
        return np.where(policy == STOP, np.inf, costs)

    policy = cheapest_options(setting, components.inner)
    still = cheapest_options(setting, components.inner, is_still=True)
    gains = least_by_component(costs_of(still), components)
    best = np.where(costs_of(still) == by_state(gains, components, -np.inf), still, np.int32(STOP))
    # A steady state that costs no more than any other step needs no iteration.
    is_open = gains > least_by_component(costs_of(policy), components)
    is_due = np.append(is_open, False)[components.numbers]
    values = np.zeros(setting.states)
    if not is_open.any():
        return Staying(gains, values, best, best, True)

    allowed, rounds = components.inner & setting.of_options(is_due), Rounds(setting)
    policy[~is_due] = STOP
    look_ahead(setting, allowed, state_costs, option_share, policy)
    span = np.ptp(costs_of(policy)[is_due]) + setting.cost_unit
    height = _HEIGHT_OF_A_STOP * span * setting.longest_wait
    while True:
        chain, costs = setting.chain(policy), np.where(is_due, costs_of(policy), 0)
        costs[policy == STOP] = 0
        class_gains = chain.solve_classes(costs, values, rounds.finest)[chain.parts.numbers]
        found = least_by_component(np.where(chain.is_recurrent, class_gains, np.inf), components)
        is_new = is_open & (found <= gains + rounds.tie)
        gains = np.where(is_new, found, gains)
        gain = by_state(gains, components)
        is_best = chain.is_recurrent & (class_gains <= gain + rounds.tie)
        is_renewed = np.append(is_new, False)[components.numbers]
        best[is_renewed] = np.where(is_best, policy, STOP)[is_renewed]

        values[is_best] -= chain.over_parts(np.maximum, values)[chain.parts.numbers][is_best]
        policy[chain.is_recurrent & ~is_best] = STOP
        values[is_due & (policy == STOP)] = height
        chain.solve((policy != STOP) & ~is_best, costs - gain, values, rounds.tolerance)
        del chain
        if not rounds.improve(allowed, state_costs - gain, option_share, policy, values):
            return Staying(gains, values, np.where(is_due, policy, best), best, rounds.is_settled)
