"""Among the policies of least gain, one of least bias.

As for graphs: a class of least gain uses tight options only, and its bias is the potential less its
mean there. The best classes have the greatest mean, which is a second problem of least gain. The
ways into them are those of least total excess cost.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, StiffError
from .improve import Prices, cheapest_options, tight_options
from .leaving import Destinies
from .regions import EndComponents, end_components
from .rounds import IMPROVEMENT, Rounds, look_ahead
from .setting import Setting
from .staying import Staying, by_state, least_gains_within

_HEIGHTS_OF_A_STOP = (1e5, 1e9, 1e13)


class Refined(NamedTuple):
    policy: Ints
    """It stops only where no endless run exists."""
    biases: Floats
    is_least: bool


def least_bias(
    setting: Setting, components: EndComponents, staying: Staying, destinies: Destinies
) -> Refined:
    process, tolerance = setting.process, IMPROVEMENT * setting.cost_unit
    is_resting = np.append(destinies.is_resting, False)[components.numbers]
    prices = Prices(process.state_costs - by_state(staying.gains, components), 1.0, 0.0, tolerance)
    inner = components.inner & setting.of_options(is_resting)
    tight = tight_options(setting, inner, prices, staying.potential)
    tight[(process.first_option[:-1] + staying.best)[is_resting & (staying.best != STOP)]] = True
    optimal = end_components(process, setting.reverse, tight, setting.budget)
    means = least_gains_within(setting, optimal, -staying.potential, 0.0)
    is_goal = means.best != STOP
    goal_biases = staying.potential + by_state(means.gains, optimal)

    policy, biases, is_settled = _ways_in(setting, destinies, is_goal, goal_biases)
    policy[is_goal & (policy == STOP)] = means.best[is_goal & (policy == STOP)]
    return Refined(policy, biases, is_settled and means.is_settled and staying.is_settled)


def _ways_in(
    setting: Setting, destinies: Destinies, is_goal: Flags, goal_biases: Floats
) -> tuple[Ints, Floats, bool]:
    """A state that finds no way stops at a high value, which is raised until none does."""
    allowed, base = destinies.keeps_gain, setting.process.state_costs - destinies.gains
    on_the_way = allowed & setting.of_options(~is_goal)
    policy = cheapest_options(setting, on_the_way)
    is_on_the_way = policy != STOP
    values, rounds = look_ahead(setting, on_the_way, base, 1.0, policy), Rounds(setting)
    del on_the_way
    for height in _HEIGHTS_OF_A_STOP:
        highest = height * setting.largest_cost * setting.longest_wait + abs(goal_biases).max()
        stop_values, goes_on = np.where(is_on_the_way, highest, goal_biases), True
        while goes_on:
            chain = setting.chain(policy)
            policy[chain.is_recurrent] = STOP
            np.copyto(values, stop_values, where=policy == STOP)
            excess = setting.costs_of(policy) - destinies.gains
            chain.solve(policy != STOP, excess, values, rounds.tolerance)
            del chain, excess
            goes_on = rounds.improve(allowed, base, 1.0, policy, values)
        if not (is_on_the_way & (policy == STOP)).any():
            return policy, values, rounds.is_settled
        rounds = Rounds(setting, is_exact=True)
    raise StiffError
