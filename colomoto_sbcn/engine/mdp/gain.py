"""The least gain within each end component, by policy iteration on all of them at once.

Every state of a component can reach its best class, but perhaps only after an age, and equations
with such times in them cannot be solved. So a state that is in a worse class stops instead, at a
high value, until an option does better. At the end no option has a negative slack, which proves the
gain whether or not some states still stop.

The least gain of every state: which end component to make for, and which to leave.

Most states can surely reach the best gain that they can reach at all, which the graph shows with no
arithmetic. The others take a gamble. For them each end component is one state, which stops or
leaves by its best exit, so that every policy stops in the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, Chain
from .context import MdpContext
from .improvement import Prices, Rounds, cheapest_choices, improve, tight_choices, warm_start
from .regions import OUTSIDE, EndComponents, attract, confine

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
    context: MdpContext, components: EndComponents, state_costs: Floats, choice_share: float
) -> Staying:
    """The cost of an option is its state's, plus `choice_share` of its own."""
    search = _Search(context, components, state_costs, choice_share)
    policy = cheapest_choices(context, components.inner)
    # A steady state that costs no more than any other step needs no iteration.
    is_open = search.gains > least_by_component(search.costs_of(policy), components)
    if not is_open.any():
        return Staying(search.gains, search.values, search.best, search.best, True)

    is_due = np.append(is_open, False)[components.numbers]
    allowed, rounds = components.inner & context.of_choices(is_due), Rounds(context)
    policy[~is_due] = STOP
    warm_start(context, allowed, state_costs, choice_share, policy, np.zeros(context.states))
    span = np.ptp(search.costs_of(policy)[is_due]) + context.cost_unit
    precise = _MOST_DRIFT * context.cost_unit / float(context.outflows()[is_due].max())
    height, goes_on = min(_HEIGHT_OF_A_STOP * span * context.longest_wait, precise), True
    while goes_on:
        search.evaluate(policy, is_due, height, rounds.tolerance)
        excess = state_costs - by_state(search.gains, components)
        goes_on = rounds.improve(allowed, excess, choice_share, policy, search.values)
        del excess
    policy = np.where(is_due, policy, search.best)
    return Staying(search.gains, search.values, policy, search.best, rounds.is_settled)


class _Search:
    """The best class so far in each component, at first its cheapest steady state if it has one."""

    def __init__(
        self,
        context: MdpContext,
        components: EndComponents,
        state_costs: Floats,
        choice_share: float,
    ) -> None:
        self._context, self._components = context, components
        self._state_costs, self._choice_share = state_costs, choice_share
        self.best = cheapest_choices(context, components.inner, is_still=True)
        costs = self.costs_of(self.best)
        self.gains = least_by_component(costs, components)
        self.best[costs != by_state(self.gains, components, -np.inf)] = STOP
        self.values = np.zeros(context.states)

    def costs_of(self, policy: Ints, stopped: float = np.inf) -> Floats:
        context = self._context
        costs = (
            self._state_costs
            + self._choice_share * context.mdp.choice_sets.costs[context.chosen(policy)]
        )
        costs[policy == STOP] = stopped
        return costs

    def evaluate(self, policy: Ints, is_due: Flags, height: float, tolerance: float) -> None:
        """Stop the classes that are worse than the best, and fit the values to `policy`."""
        costs = self.costs_of(policy, stopped=0.0)
        chain, values = self._context.chain(policy), self.values
        is_best = self._keep_best(chain, policy, chain.solve_classes(costs, values, tolerance))
        values[is_best] -= chain.over_parts(np.maximum, values)[chain.parts.numbers[is_best]]
        policy[chain.is_recurrent & ~is_best] = STOP
        values[is_due & (policy == STOP)] = height
        costs -= by_state(self.gains, self._components)
        chain.solve((policy != STOP) & ~is_best, costs, values, tolerance)

    def _keep_best(self, chain: Chain, policy: Ints, part_gains: Floats) -> Flags:
        """Returns the states of the classes that are as good as any so far."""
        components, tie = self._components, self._context.tie
        own = np.where(chain.is_class, part_gains, np.inf)[chain.parts.numbers]
        found = least_by_component(own, components)
        is_new = (found <= self.gains + tie) & (found < np.inf)
        self.gains = np.where(is_new, found, self.gains)
        is_best = chain.is_recurrent & (own <= by_state(self.gains, components) + tie)
        is_renewed = np.append(is_new, False)[components.numbers]
        self.best[is_renewed] = np.where(is_best, policy, STOP)[is_renewed]
        return is_best


class Quotient(NamedTuple):
    gains: Floats
    """By state."""
    is_uncertain: Flags
    keeps_gain: Flags
    """The options that do not raise the gain."""
    is_resting: Flags
    """By component: whether staying is as good as leaving."""
    exits: Ints
    """The options that the gambles take, and STOP elsewhere."""


def solve_quotient(
    context: MdpContext,
    allowed: Flags,
    components: EndComponents,
    gains: Floats,
    least_reachable: Callable[[Floats], Floats],
) -> Quotient:
    """`gains` are those of staying in each component."""
    levels = _levelled(gains, context)
    own = by_state(levels, components, np.inf)
    least = least_reachable(own)
    keeps_gain, is_certain = _certain_part(context, allowed, least, (own == least) & (own < np.inf))
    is_uncertain = ~is_certain & (least < np.inf)
    values, exits = np.where(is_certain, least, 0), np.full(context.states, STOP, np.int32)
    if is_uncertain.any():
        exits = solve_shortest_path(context, allowed, components, levels, is_uncertain, values, 0.0)
        scale = float(abs(values).max()) * float(context.outflows().max())
        prices = Prices(np.zeros(context.states), 0.0, 0.0, 1e-13 * scale)
        keeps_gain |= tight_choices(
            context, allowed & context.of_choices(is_uncertain), prices, values
        )
        keeps_gain[(context.mdp.first_choice[:-1] + exits)[exits != STOP]] = True
    reached = least_by_component(values, components)
    return Quotient(
        values, is_uncertain, keeps_gain, levels - reached <= 1e-12 * abs(levels), exits
    )


def _levelled(gains: Floats, context: MdpContext) -> Floats:
    """Gains that differ by no more than their errors become equal."""
    distinct, places = np.unique(gains, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > context.tie
    return distinct[is_first][np.cumsum(is_first) - 1][places]  # type: ignore[no-any-return]


def _certain_part(
    context: MdpContext, allowed: Flags, least: Floats, is_goal: Flags
) -> tuple[Flags, Flags]:
    """The options and the states from which a goal with the `least` gain is reached surely."""
    mdp, budget, is_alive = context.mdp, context.budget, least < np.inf
    levels = np.unique(least[is_goal])
    labels = np.where(is_alive, np.searchsorted(levels, least), OUTSIDE).astype(np.int32)
    kept, unused = allowed.copy(), np.empty_like(labels)
    while True:
        confine(mdp, context.reverse, labels, kept, budget)
        is_certain = attract(mdp, context.reverse, kept, is_goal, unused, budget)
        if is_certain[labels != OUTSIDE].all():
            return kept, is_certain
        labels[~is_certain] = OUTSIDE


def solve_shortest_path(
    context: MdpContext,
    allowed: Flags,
    components: EndComponents,
    gains: Floats,
    is_uncertain: Flags,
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
    is_merged = is_uncertain & is_inside
    leaving = allowed & ~components.inner & context.of_choices(is_uncertain)
    policy = cheapest_choices(context, leaving)
    if hint is not None:
        policy = np.where(hint == STOP, policy, hint)
    policy[is_inside] = STOP
    values[is_merged] = gains[numbers[is_merged]]
    prices = Prices(-bonus * context.outflows(), 0.0, 0.0, 0.0)
    if state_costs is not None:
        prices = Prices(prices.base + state_costs, 1.0, 0.0, 0.0)
    rounds, stand_in = Rounds(context), np.arange(context.states, dtype=np.int32)
    while True:
        chain = context.chain(policy, stand_in, share=1.0 - is_inside)
        own_costs = prices.choice_share * context.mdp.choice_sets.costs[context.chosen(policy)]
        chain.solve(policy != STOP, prices.base + own_costs, values, 0.0)
        del chain, own_costs
        values[:] = values[stand_in]
        better, earlier = values.copy(), policy.copy()
        gained = improve(context, leaving, prices, policy, values, better)
        changed = np.flatnonzero(is_merged & (policy != earlier))
        changed = changed[np.argsort(-better[changed], kind="stable")]
        exit_of = np.full(components.total + 1, -1, np.int32)
        exit_of[numbers[changed]] = changed  # the last is the best
        is_rerouted = exit_of[numbers] >= 0
        stand_in[is_rerouted] = exit_of[numbers[is_rerouted]]
        policy[stand_in != np.arange(context.states)] = STOP
        if not rounds.goes_on(policy, gained):
            return earlier
