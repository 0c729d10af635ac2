"""The least gain within each end component, by policy iteration on all of them at once.

Every state of a component can reach its best class, but perhaps only after an age, and equations
with such times in them cannot be solved. So a state that is in a worse class stops instead, at a
high value, until an option does better. At the end no option has a negative slack, which proves the
gain whether or not some states still stop.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, Chain
from .improve import cheapest_options
from .regions import EndComponents
from .rounds import Rounds, look_ahead
from .setting import Setting

_HEIGHT_OF_A_STOP = 1e4
_MOST_DRIFT = 1e7
"""Of a value times a rate. Above it, rounding would keep the bounds apart."""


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
    search = _Search(setting, components, state_costs, option_share)
    policy = cheapest_options(setting, components.inner)
    # A steady state that costs no more than any other step needs no iteration.
    is_open = search.gains > least_by_component(search.costs_of(policy), components)
    if not is_open.any():
        return Staying(search.gains, search.values, search.best, search.best, True)

    is_due = np.append(is_open, False)[components.numbers]
    allowed, rounds = components.inner & setting.of_options(is_due), Rounds(setting)
    policy[~is_due] = STOP
    look_ahead(setting, allowed, state_costs, option_share, policy, np.zeros(setting.states))
    span = np.ptp(search.costs_of(policy)[is_due]) + setting.cost_unit
    precise = _MOST_DRIFT * setting.cost_unit / float(setting.outflows()[is_due].max())
    height, goes_on = min(_HEIGHT_OF_A_STOP * span * setting.longest_wait, precise), True
    while goes_on:
        search.evaluate(policy, is_due, height, rounds.tolerance)
        excess = state_costs - by_state(search.gains, components)
        goes_on = rounds.improve(allowed, excess, option_share, policy, search.values)
        del excess
    policy = np.where(is_due, policy, search.best)
    return Staying(search.gains, search.values, policy, search.best, rounds.is_settled)


class _Search:
    """The best class so far in each component, at first its cheapest steady state if it has one."""

    def __init__(
        self, setting: Setting, components: EndComponents, state_costs: Floats, option_share: float
    ) -> None:
        self._setting, self._components = setting, components
        self._state_costs, self._option_share = state_costs, option_share
        self.best = cheapest_options(setting, components.inner, is_still=True)
        costs = self.costs_of(self.best)
        self.gains = least_by_component(costs, components)
        self.best[costs != by_state(self.gains, components, -np.inf)] = STOP
        self.values = np.zeros(setting.states)

    def costs_of(self, policy: Ints, stopped: float = np.inf) -> Floats:
        setting = self._setting
        costs = (
            self._state_costs
            + self._option_share * setting.process.menus.costs[setting.chosen(policy)]
        )
        costs[policy == STOP] = stopped
        return costs

    def evaluate(self, policy: Ints, is_due: Flags, height: float, tolerance: float) -> None:
        """Stop the classes that are worse than the best, and fit the values to `policy`."""
        costs = self.costs_of(policy, stopped=0.0)
        chain, values = self._setting.chain(policy), self.values
        is_best = self._keep_best(chain, policy, chain.solve_classes(costs, values, tolerance))
        values[is_best] -= chain.over_parts(np.maximum, values)[chain.parts.numbers[is_best]]
        policy[chain.is_recurrent & ~is_best] = STOP
        values[is_due & (policy == STOP)] = height
        costs -= by_state(self.gains, self._components)
        chain.solve((policy != STOP) & ~is_best, costs, values, tolerance)

    def _keep_best(self, chain: Chain, policy: Ints, part_gains: Floats) -> Flags:
        """Returns the states of the classes that are as good as any so far."""
        components, tie = self._components, self._setting.tie
        own = np.where(chain.is_class, part_gains, np.inf)[chain.parts.numbers]
        found = least_by_component(own, components)
        is_new = (found <= self.gains + tie) & (found < np.inf)
        self.gains = np.where(is_new, found, self.gains)
        is_best = chain.is_recurrent & (own <= by_state(self.gains, components) + tie)
        is_renewed = np.append(is_new, False)[components.numbers]
        self.best[is_renewed] = np.where(is_best, policy, STOP)[is_renewed]
        return is_best
