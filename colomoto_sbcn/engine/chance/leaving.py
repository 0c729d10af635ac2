"""The least gain of every state: which end component to make for, and which to leave.

Most states can surely reach the best gain that they can reach at all, which the graph shows with no
arithmetic. The others take a gamble. For them each end component is one state, which stops or
leaves by its best exit, so that every policy stops in the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP
from .improve import Prices, cheapest_options, improve, tight_options
from .regions import OUTSIDE, EndComponents, attract, confine
from .rounds import Rounds
from .setting import Setting
from .staying import by_state, least_by_component


class Destinies(NamedTuple):
    gains: Floats
    """By state."""
    is_gamble: Flags
    keeps_gain: Flags
    """The options that do not raise the gain."""
    is_resting: Flags
    """By component: whether staying is as good as leaving."""
    exits: Ints
    """The options that the gambles take, and STOP elsewhere."""


def best_destinies(
    setting: Setting,
    allowed: Flags,
    components: EndComponents,
    gains: Floats,
    least_reachable: Callable[[Floats], Floats],
) -> Destinies:
    """`gains` are those of staying in each component."""
    levels = _levelled(gains, setting)
    own = by_state(levels, components, np.inf)
    least = least_reachable(own)
    keeps_gain, is_sure = _sure_part(setting, allowed, least, (own == least) & (own < np.inf))
    is_gamble = ~is_sure & (least < np.inf)
    values, exits = np.where(is_sure, least, 0), np.full(setting.states, STOP, np.int32)
    if is_gamble.any():
        exits = gamble(setting, allowed, components, levels, is_gamble, values, 0.0)
        scale = float(abs(values).max()) * float(setting.outflows().max())
        prices = Prices(np.zeros(setting.states), 0.0, 0.0, 1e-13 * scale)
        keeps_gain |= tight_options(
            setting, allowed & setting.of_options(is_gamble), prices, values
        )
        keeps_gain[(setting.process.first_option[:-1] + exits)[exits != STOP]] = True
    reached = least_by_component(values, components)
    return Destinies(values, is_gamble, keeps_gain, levels - reached <= 1e-12 * abs(levels), exits)


def _levelled(gains: Floats, setting: Setting) -> Floats:
    """Gains that differ by no more than their errors become equal."""
    distinct, places = np.unique(gains, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > setting.tie
    return distinct[is_first][np.cumsum(is_first) - 1][places]  # type: ignore[no-any-return]


def _sure_part(
    setting: Setting, allowed: Flags, least: Floats, is_goal: Flags
) -> tuple[Flags, Flags]:
    """The options and the states from which a goal with the `least` gain is reached surely."""
    process, budget, is_alive = setting.process, setting.budget, least < np.inf
    levels = np.unique(least[is_goal])
    labels = np.where(is_alive, np.searchsorted(levels, least), OUTSIDE).astype(np.int32)
    kept, unused = allowed.copy(), np.empty_like(labels)
    while True:
        confine(process, setting.reverse, labels, kept, budget)
        is_sure = attract(process, setting.reverse, kept, is_goal, unused, budget)
        if is_sure[labels != OUTSIDE].all():
            return kept, is_sure
        labels[~is_sure] = OUTSIDE


def gamble(
    setting: Setting,
    allowed: Flags,
    components: EndComponents,
    gains: Floats,
    is_gamble: Flags,
    values: Floats,
    bonus: float,
    hint: Ints | None = None,
    state_costs: Floats | None = None,
) -> Ints:
    """Fill in the least `values` of the gambles, and return the options that they take.

    Each move earns `bonus`, which leaves every option a slack of that much for rounding to use.
    `hint` has options to start from. With `state_costs`, the way is paid for too.
    """
    numbers, is_inside = components.numbers, components.numbers != OUTSIDE
    is_merged = is_gamble & is_inside
    leaving = allowed & ~components.inner & setting.of_options(is_gamble)
    policy = cheapest_options(setting, leaving)
    if hint is not None:
        policy = np.where(hint == STOP, policy, hint)
    policy[is_inside] = STOP
    values[is_merged] = gains[numbers[is_merged]]
    prices = Prices(-bonus * setting.outflows(), 0.0, 0.0, 0.0)
    if state_costs is not None:
        prices = Prices(prices.base + state_costs, 1.0, 0.0, 0.0)
    rounds, stand_in = Rounds(setting), np.arange(setting.states, dtype=np.int32)
    while True:
        chain = setting.chain(policy, stand_in, share=1.0 - is_inside)
        own_costs = prices.option_share * setting.process.menus.costs[setting.chosen(policy)]
        chain.solve(policy != STOP, prices.base + own_costs, values, 0.0)
        del chain, own_costs
        values[:] = values[stand_in]
        better, earlier = values.copy(), policy.copy()
        gained = improve(setting, leaving, prices, policy, values, better)
        changed = np.flatnonzero(is_merged & (policy != earlier))
        changed = changed[np.argsort(-better[changed], kind="stable")]
        exit_of = np.full(components.total + 1, -1, np.int32)
        exit_of[numbers[changed]] = changed  # the last is the best
        is_rerouted = exit_of[numbers] >= 0
        stand_in[is_rerouted] = exit_of[numbers[is_rerouted]]
        policy[stand_in != np.arange(setting.states)] = STOP
        if not rounds.goes_on(policy, gained):
            return earlier
