"""Minimise the long-run average cost of an MDP: first the gain, and then the bias.

The least gain is first found within each end component, by policy iteration on all of them at once.
Every state of a component can reach its best class, but perhaps only after so long that the
equations cannot be solved. So a state that is in a worse class stops instead, at a high value,
until a choice does better. At the end no choice has a negative slack, which proves the gain whether
or not some states still stop.

The end-component quotient then decides which component to make for, and which to leave. Most states
can almost surely reach the best gain that they can reach at all, which the graph shows with no
arithmetic. The others are *uncertain*, and pose a stochastic shortest path problem. In it each end
component is one state, which stops or leaves by its best exit, so that every policy stops in the
end.

The least bias is found as for graphs. A class of least gain uses tight choices only, and its bias
is the potential less its mean there. The best classes have the greatest mean, which is a second
problem of least gain. The best transients are those of least total excess cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .chain import STOP, Chain
from .context import MdpContext
from .improvement import (
    IMPROVEMENT,
    Improver,
    Prices,
    Rounds,
    cheapest_choices,
    tight_choices,
)
from .linear import StiffError
from .regions import OUTSIDE, EndComponents, attract, confine, end_components

_HEIGHT_OF_A_STOP = 1e4
_MOST_DRIFT = 1e7
"""The limit on a value times a rate. Above it, rounding would keep the bounds apart."""

_HEIGHTS_OF_A_STOP = (1e5, 1e9, 1e13)


class Staying(NamedTuple):
    """Holds the least gain of staying in each end component, and a policy that attains it."""

    gains: Floats
    """The least gain of each component."""
    potential: Floats
    """Values under which no inner choice has a negative slack."""
    policy: Ints
    """A policy whose recurrent states are those of the best classes. It may stop elsewhere."""
    best: Ints
    """The choices in the best classes, and STOP at all other states."""
    is_settled: bool


def by_state(values: Floats, components: EndComponents, outside: float = 0.0) -> Floats:
    """Return the value of each state's component, or `outside` for a state that is in none."""
    return np.append(values, outside).take(components.numbers)  # type: ignore[no-any-return]


def least_by_component(values: Floats, components: EndComponents) -> Floats:
    """Return the least of `values` over the states of each component."""
    least = np.full(components.total + 1, np.inf)
    np.minimum.at(least, components.numbers, values)
    return least[:-1]


def least_gains_within(
    context: MdpContext, components: EndComponents, state_costs: Floats, choice_share: float
) -> Staying:
    """Return the least gain of staying in each end component.

    The cost of a choice is its state's, plus `choice_share` times its own.
    """
    is_inside = components.numbers != OUTSIDE
    inside, states = context.among(is_inside)
    if inside is context:
        return _least_gains(context, components, state_costs, choice_share)
    inner = components.inner[context.of_choices(is_inside)]
    own = EndComponents(components.numbers[states], components.total, inner)
    found = _least_gains(inside, own, state_costs[states], choice_share)
    potential = np.zeros(context.states)
    policy, best = np.full((2, context.states), STOP, np.int32)
    potential[states], policy[states], best[states] = found.potential, found.policy, found.best
    return found._replace(potential=potential, policy=policy, best=best)


def _least_gains(
    context: MdpContext, components: EndComponents, state_costs: Floats, choice_share: float
) -> Staying:
    search = _Search(context, components, state_costs, choice_share)
    policy = cheapest_choices(context, components.inner)
    # A steady state that costs no more than any other step needs no iteration.
    is_open = search.gains > least_by_component(search.costs_of(policy), components)
    if not is_open.any():
        return Staying(search.gains, search.values, search.best, search.best, True)

    is_due = np.append(is_open, False).take(components.numbers)
    improver = Improver(context, components.inner & context.of_choices(is_due))
    rounds = Rounds(context)
    policy[~is_due] = STOP
    improver.warm_start(state_costs, choice_share, policy, np.zeros(context.states))
    span = np.ptp(search.costs_of(policy)[is_due]) + context.cost_unit
    precise = _MOST_DRIFT * context.cost_unit / float(context.outflows()[is_due].max())
    height, goes_on = min(_HEIGHT_OF_A_STOP * span * context.longest_wait, precise), True
    while goes_on:
        search.evaluate(policy, is_due, height, rounds)
        excess = state_costs - by_state(search.gains, components)
        goes_on = rounds.improve(improver, excess, choice_share, policy, search.values)
        del excess
    policy = np.where(is_due, policy, search.best)
    return Staying(search.gains, search.values, policy, search.best, rounds.is_settled)


class _Search:
    """Tracks the best class so far in each component, at first its cheapest steady state if any."""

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
        self.values, self._is_first = np.zeros(context.states), True

    def costs_of(self, policy: Ints, stopped: float = np.inf) -> Floats:
        """Return each state's cost under `policy`, or `stopped` where it stops."""
        costs = self._context.costs_of(policy, self._state_costs, self._choice_share)
        costs[policy == STOP] = stopped
        return costs

    def evaluate(self, policy: Ints, is_due: Flags, height: float, rounds: Rounds) -> None:
        """Stop the classes that are worse than the best, and fit the values to `policy`."""
        costs = self.costs_of(policy, stopped=0.0)
        chain, values = self._context.chain(policy), self.values
        is_best = self._keep_best(chain, policy, self._class_gains(chain, costs, rounds))
        best = np.flatnonzero(is_best)
        highest = np.full(len(chain.is_class), -np.inf)
        np.maximum.at(highest, chain.parts.numbers[best], values[best])
        values[best] -= highest[chain.parts.numbers[best]]
        policy[chain.is_recurrent & ~is_best] = STOP
        values[is_due & (policy == STOP)] = height
        costs -= by_state(self.gains, self._components)
        chain.solve((policy != STOP) & ~is_best, costs, values, rounds.rough_tolerance)

    def _class_gains(self, chain: Chain, costs: Floats, rounds: Rounds) -> Floats:
        """Return the gain of each part that is a class, or infinity for one that is passed over.

        The first policy often has a large class, which a steady state beats by far. So it stops
        unsolved, and if it is the better one, a later round comes back to it.
        """
        is_first, self._is_first = self._is_first, False
        if is_first and rounds.rough_tolerance > rounds.tolerance:
            to_beat = by_state(self.gains, self._components)[chain.is_moving]
            if (to_beat < np.inf).all():
                members, starts = chain.parts.members, chain.parts.starts
                return np.where(np.diff(starts) > 1, np.inf, costs[members[starts[:-1]]])
        return chain.solve_classes(costs, self.values, rounds.tolerance)

    def _keep_best(self, chain: Chain, policy: Ints, part_gains: Floats) -> Flags:
        """Record the classes that are as good as any so far, and mark their states."""
        components, tie = self._components, self._context.tie
        own = np.where(chain.is_class, part_gains, np.inf).take(chain.parts.numbers)
        found = least_by_component(own, components)
        is_new = (found <= self.gains + tie) & (found < np.inf)
        self.gains = np.where(is_new, found, self.gains)
        is_best = chain.is_recurrent & (own <= by_state(self.gains, components) + tie)
        is_renewed = np.append(is_new, False).take(components.numbers)
        self.best[is_renewed] = np.where(is_best, policy, STOP)[is_renewed]
        return is_best


class Quotient(NamedTuple):
    """Holds the solution of the end-component quotient."""

    gains: Floats
    """The least gain of each state."""
    is_uncertain: Flags
    """The states that cannot almost surely reach the best gain that they can reach at all."""
    keeps_gain: Flags
    """The choices that do not raise the gain."""
    is_resting: Flags
    """Whether staying in each component is as good as leaving it."""
    exits: Ints
    """The choices of the stochastic shortest path, and STOP elsewhere."""


def solve_quotient(
    context: MdpContext,
    allowed: Flags,
    components: EndComponents,
    gains: Floats,
    least_reachable: Callable[[Floats], Floats],
) -> Quotient:
    """Return the least gain of every state, given the `gains` of staying in each component."""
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
    """Return `gains`, with those that differ by no more than their errors made equal."""
    distinct, places = np.unique(gains, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > context.tie
    return distinct[is_first][np.cumsum(is_first) - 1][places]  # type: ignore[no-any-return]


def _certain_part(
    context: MdpContext, allowed: Flags, least: Floats, is_goal: Flags
) -> tuple[Flags, Flags]:
    """Mark the choices and states that can almost surely reach a goal of the `least` gain."""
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
    """Fill in the least `values` of the uncertain states, and return the choices that they take.

    This is a stochastic shortest path problem, in which a component may stop at its entry of
    `gains`. Each move earns `bonus`, which leaves every choice a slack of that much for rounding to
    use. `hint` has choices to start from. With `state_costs`, the steps are paid for too.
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
    improver = Improver(context, leaving)
    while True:
        chain = context.chain(policy, stand_in, share=1.0 - is_inside)
        costs = context.costs_of(policy, prices.base, prices.choice_share)
        chain.solve(policy != STOP, costs, values, 0.0)
        del chain, costs
        values[:] = values.take(stand_in)
        better, earlier = values.copy(), policy.copy()
        gained = improver.sweep(prices, policy, values, better)
        changed = np.flatnonzero(is_merged & (policy != earlier))
        changed = changed[np.argsort(-better[changed], kind="stable")]
        exit_of = np.full(components.total + 1, -1, np.int32)
        exit_of[numbers[changed]] = changed  # the last is the best
        is_rerouted = exit_of.take(numbers) >= 0
        stand_in[is_rerouted] = exit_of[numbers[is_rerouted]]
        policy[stand_in != np.arange(context.states)] = STOP
        if not rounds.goes_on(policy, gained):
            return earlier


class Refined(NamedTuple):
    """Holds a policy of least gain, its biases, and whether the search for the least settled."""

    policy: Ints
    """The choice of each state, or STOP outside the safe region."""
    biases: Floats
    is_least: bool


class Goals(NamedTuple):
    """Holds the best recurrent classes, and a warm start for the transients into them."""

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
    is_resting = np.append(quotient.is_resting, False).take(components.numbers)
    prices = Prices(mdp.state_costs - by_state(staying.gains, components), 1.0, 0.0, tolerance)
    tight = components.inner & context.of_choices(is_resting)
    tight = tight_choices(context, tight, prices, staying.potential)
    del prices
    best = np.flatnonzero(is_resting & (staying.best != STOP))
    tight[mdp.first_choice[best] + staying.best[best]] = True
    optimal = end_components(mdp, context.reverse, tight, context.budget)
    means = least_gains_within(context, optimal, -staying.potential, 0.0)
    is_goal = means.best != STOP
    # Where some states still stop, the potential tells how to avoid those, and misleads.
    is_telling = quotient.is_resting.copy()
    is_telling[components.numbers[is_resting & (staying.policy == STOP)]] = False
    is_hinted = np.append(is_telling, False).take(components.numbers) & ~is_goal
    hints = np.where(is_hinted, staying.policy, np.int32(STOP))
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
    is_transient, improver = policy != STOP, Improver(context, allowed)
    for height in _HEIGHTS_OF_A_STOP:
        highest = height * context.largest_cost * context.longest_wait + abs(goal_biases).max()
        rounds, goes_on = Rounds(context), True
        while goes_on:
            excess = context.costs_of(policy, base)
            chain = context.chain(policy)
            policy[chain.is_recurrent] = STOP
            values[is_transient & (policy == STOP)] = highest
            values[is_goal] = np.where(policy[is_goal] == STOP, goal_biases, values[is_goal])
            chain.solve(policy != STOP, excess, values, rounds.rough_tolerance)
            del chain, excess
            goes_on = rounds.improve(improver, base, 1.0, policy, values)
        if not (is_transient & (policy == STOP)).any():
            policy = np.where(policy == STOP, goals.policy, policy)
            return Refined(policy, values, rounds.is_settled and goals.is_settled)
    raise StiffError


def _first_policy(context: MdpContext, transient: Flags, base: Floats, goals: Goals) -> Ints:
    is_known = goals.hints != STOP
    policy = np.where(is_known, goals.hints, cheapest_choices(context, transient))
    improver = Improver(context, transient & context.of_choices(~is_known))
    improver.warm_start(base, 1.0, policy, goals.values)
    return policy
