"""Provide the steps of policy iteration on an MDP: the warm start, improvement and stopping.

The *slack* of a choice is its cost, less the gain, plus the drift of the values. Values fit a
policy where its choices have slack 0, and a choice with less is better.
"""

import zlib
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..runtime.bits import trailing_zeros
from ..runtime.kernels import Kernel, helper
from ..runtime.lanes import LANES
from ..sparse_mdp import (
    Mdp,
    choice_cost,
    choice_count,
    choice_row,
    has_marked_choice,
    own_edges,
    work_of,
)
from .chain import STOP
from .context import MdpContext
from .dense_choices import DenseChoices, choices_below
from .sharing import run_all, scratch, spans_of

IMPROVEMENT = 1e-9
"""The least gain in slack that justifies a change of choice, in units of cost."""
RESIDUAL = 1e-11
"""The residual to which each equation is solved, in units of cost."""

_MOST_ROUNDS = 2_000
_MOST_SWEEPS_A_ROUND = 4
_MANY_CHANGES, _FEW_CHANGES = 0.03, 0.003
"""In shares of the states. After a sweep that changes many, another costs less than a round. After
one that changes few, the policy is nearly the best."""
_ROUGH_RESIDUAL, _LEAST_ROUGH_GAIN = 0.1, 0.05
"""In units of cost. Once a round's last sweep gains less slack, the values must be precise."""
_MOST_ROUGH_ROUNDS, _FEWEST_STATES_ROUGH = 8, 1000
_WARM_START_SWEEPS = 4
_DISCOUNT = 0.02
_ROUNDING = 16 * EPSILON
_PARTS, _FEWEST_STATES_SPLIT = 2, 4096
"""A sweep is split by these alone, so that its result does not depend on the threads.

A part does not see what another has just improved, so more parts would cost more rounds.
"""


class Prices(NamedTuple):
    """Holds the terms of the slacks other than the drift along the rows."""

    base: Floats
    """For each state, the part that all its choices share, with the noise's drift."""
    choice_share: float
    """The factor on the choices' own costs: 1 if they count, and otherwise 0."""
    outflow: float
    """The weight that leaves a state besides that of its rows: noise, or a discount."""
    tolerance: float


class _Part(NamedTuple):
    """Holds what one thread needs to sweep some of the states."""

    states: Ints
    """In falling order. Each has an allowed choice."""
    values: Floats
    better: Floats
    rises: Floats
    """The difference in value to each neighbour that depends on the choice."""


@helper
def _common_part(
    mdp: Mdp, prices: Prices, values: Floats, state: int, rises: Floats
) -> tuple[float, float, float]:
    """Return the slack and the outflow that a state's choices share, and the terms' total size.

    That size bounds the rounding error. `rises` gets the difference in value to each of the
    neighbours that depend on the choice.
    """
    rows, row, own = mdp.rows, mdp.common[state], values[state]
    first, entry = mdp.offsets[state], rows.starts[row]
    middle = first + rows.starts[row + 1] - entry
    slack, size = prices.base[state], 0.0
    for edge in range(first, middle):
        term = rows.weights[entry + edge - first] * (values[mdp.targets[edge]] - own)
        slack, size = slack + term, size + abs(term)
    for edge in range(middle, mdp.offsets[state + 1]):
        rises[edge - middle] = values[mdp.targets[edge]] - own
    return slack, rows.totals[row] + prices.outflow, size + abs(prices.base[state])


@helper
def _own_part(mdp: Mdp, prices: Prices, choice: int, rises: Floats) -> float:
    """Return the rest of the slack of a choice, given by its place among all choice sets."""
    rows, row = mdp.rows, mdp.choice_sets.rows[choice]
    slack = prices.choice_share * mdp.choice_sets.costs[choice]
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        slack += rows.weights[entry] * rises[rows.places[entry]]
    return slack  # type: ignore[no-any-return]


@helper
def _margin(prices: Prices, size: float, slack: float, outflow: float, own: float) -> float:
    """Return the difference in slack that the tolerance and rounding can account for."""
    return prices.tolerance + _ROUNDING * (size + abs(slack) + outflow * abs(own))


@helper
def _row_total(mdp: Mdp, choice: int) -> float:
    return mdp.rows.totals[mdp.choice_sets.rows[choice]]  # type: ignore[no-any-return]


@Kernel
def _sweep(
    mdp: Mdp, dense: DenseChoices, allowed: Flags, prices: Prices, policy: Ints, part: _Part
) -> float:
    """Give each state of a part its best allowed choice, and return the largest slack gained.

    The improved values go to ``part.better``. If that is ``part.values`` itself, an improvement
    serves the states visited after it.
    """
    largest, rises, values, share = 0.0, part.rises, part.values, prices.choice_share
    for place in range(len(part.states)):
        state = part.states[place]
        own_set, choices = mdp.choice_set[state], choice_count(mdp, state)
        first, current, own = mdp.choice_sets.starts[own_set], policy[state], values[state]
        shared, moving, size = _common_part(mdp, prices, values, state, rises)
        shift = 0.0
        if current != STOP and moving + _row_total(mdp, first + current) > 0:
            slack = shared + _own_part(mdp, prices, first + current, rises)
            shift = slack / (moving + _row_total(mdp, first + current))
        best, too_dear = shift, moving * shift - shared - prices.tolerance
        for group in range((choices + LANES - 1) // LANES):
            cheap = choices_below(dense, own_set, group, share, rises, shift, too_dear)
            cheap &= (1 << min(LANES, choices - LANES * group)) - 1
            while cheap:
                choice = LANES * group + trailing_zeros(cheap)
                cheap &= cheap - 1
                if choice == current or not allowed[mdp.first_choice[state] + choice]:
                    continue
                slack = shared + _own_part(mdp, prices, first + choice, rises)
                outflow = moving + _row_total(mdp, first + choice)
                if slack + prices.tolerance < outflow * best:
                    gained = outflow * shift - slack
                    if gained > _margin(prices, size, slack, outflow, own):
                        best, policy[state], largest = slack / outflow, choice, max(largest, gained)
        # Minus infinity is a cheaper steady state.
        part.better[state] = own + (best if best > -np.inf else shift)
    return largest


@Kernel
def _list_choosing(mdp: Mdp, allowed: Flags, states: Ints) -> int:
    """List the states that have an allowed choice, and return their number."""
    count = 0
    for state in range(len(states)):
        states[count] = state
        count += int(has_marked_choice(mdp, state, allowed))
    return count


class Improver:
    """Improves policies among the `allowed` choices. `states` counts those that have one."""

    def __init__(self, context: MdpContext, allowed: Flags) -> None:
        self._context, self._allowed = context, allowed
        mdp, states = context.mdp, np.empty(context.states, np.int32)
        self.states = context.budget.run(work_of(mdp), _list_choosing, mdp, allowed, states)
        parts = _PARTS if self.states >= _FEWEST_STATES_SPLIT else 1
        self._parts = np.array_split(states[: self.states][::-1].copy(), parts)

    def sweep(
        self, prices: Prices, policy: Ints, values: Floats, better: Floats | None = None
    ) -> float:
        """Improve `policy` in place, and return the largest slack gained, or 0 if nothing changed.

        The improved values are written to `better`, or to `values` if that is None. Then each
        serves the states that are visited after it in the same part.
        """
        if not self.states:
            return 0.0
        context = self._context
        prices = _with_noise(context, prices, values)
        arguments = context.mdp, context.dense_choices, self._allowed, prices, policy
        parts = []
        for states in self._parts:
            own = values.copy() if better is None else values
            rises = scratch(context.most_neighbours)
            parts.append(_Part(states, own, own if better is None else better, rises))
        work = work_of(context.mdp) * self.states // context.states
        gains = run_all(context.budget, work, _sweep, [(*arguments, part) for part in parts])
        for part in parts if better is None else ():
            span = slice(part.states[-1], part.states[0] + 1)
            values[span] = part.better[span]
        return max(gains)

    def warm_start(self, base: Floats, share: float, policy: Ints, values: Floats) -> None:
        """Improve `policy` and `values` in place by a few sweeps of discounted value iteration.

        This gives a first policy whose chain is seldom stiff.
        """
        discount = _DISCOUNT / self._context.longest_wait
        tolerance = IMPROVEMENT * self._context.cost_unit
        for _ in range(_WARM_START_SWEEPS if self.states else 0):
            self.sweep(Prices(base - discount * values, share, discount, tolerance), policy, values)


def _with_noise(context: MdpContext, prices: Prices, values: Floats) -> Prices:
    if context.noise is None:
        return prices
    return Prices(
        prices.base + context.noise_drift(values),
        prices.choice_share,
        prices.outflow + context.noise.outflow,
        prices.tolerance + 128 * _ROUNDING * float(abs(values).max()),
    )


@Kernel
def _keep_tight(
    mdp: Mdp, prices: Prices, values: Floats, allowed: Flags, rises: Floats, start: int, stop: int
) -> None:
    for state in range(start, stop):
        if not has_marked_choice(mdp, state, allowed):
            continue
        first, choice_set = mdp.first_choice[state], mdp.choice_sets.starts[mdp.choice_set[state]]
        shared, moving, size = _common_part(mdp, prices, values, state, rises)
        for choice in range(choice_count(mdp, state)):
            if allowed[first + choice]:
                slack = shared + _own_part(mdp, prices, choice_set + choice, rises)
                outflow = moving + _row_total(mdp, choice_set + choice)
                allowed[first + choice] = slack <= 8 * _margin(
                    prices, size, slack, outflow, values[state]
                )


def tight_choices(context: MdpContext, allowed: Flags, prices: Prices, values: Floats) -> Flags:
    """Mark the allowed choices whose slack is not positive, within the tolerance."""
    mdp, tight = context.mdp, allowed.copy()
    arguments = mdp, _with_noise(context, prices, values), values, tight
    calls = [
        (*arguments, scratch(context.most_neighbours), *span)
        for span in spans_of(mdp, context.budget)
    ]
    run_all(context.budget, work_of(mdp), _keep_tight, calls)
    return tight


@Kernel
def _choose_cheapest(mdp: Mdp, allowed: Flags, is_still: bool, policy: Ints) -> None:
    starts = mdp.rows.starts
    for state in range(len(policy)):
        least, is_moved = np.inf, own_edges(mdp, state) > mdp.offsets[state]
        for choice in range(choice_count(mdp, state)):
            row, cost = choice_row(mdp, state, choice), choice_cost(mdp, state, choice)
            fits = not (is_still and (is_moved or starts[row + 1] > starts[row]))
            if allowed[mdp.first_choice[state] + choice] and fits and cost < least:
                least, policy[state] = cost, choice


def cheapest_choices(context: MdpContext, allowed: Flags, is_still: bool = False) -> Ints:
    """Return the policy of each state's cheapest allowed choice, or STOP where it has none.

    With `is_still`, only choices under which nothing moves are considered.
    """
    mdp, policy = context.mdp, np.full(context.states, STOP, np.int32)
    context.budget.run(work_of(mdp), _choose_cheapest, mdp, allowed, is_still, policy)
    return policy


class Rounds:
    """Decides when policy iteration ends.

    Rounding can make tied policies take turns. Then the rounds end with `is_settled` false.

    A policy that is about to be improved a lot needs only rough values, as in modified policy
    iteration (Puterman 1994, section 6.5). The last rounds always have precise ones.
    """

    def __init__(self, context: MdpContext) -> None:
        self._context, self._policies_seen = context, set[int]()
        self.tolerance = RESIDUAL * context.cost_unit
        self.is_settled = False
        self._rough_rounds_left = _MOST_ROUGH_ROUNDS * (context.states >= _FEWEST_STATES_ROUGH)

    @property
    def rough_tolerance(self) -> float:
        """Return the residual that is enough for values that only the next `improve` reads."""
        return (_ROUGH_RESIDUAL if self._rough_rounds_left else RESIDUAL) * self._context.cost_unit

    def improve(
        self, improver: Improver, base: Floats, share: float, policy: Ints, values: Floats
    ) -> bool:
        """Improve `policy` and `values` in place, and tell whether another round is due."""
        prices = Prices(base, share, 0.0, IMPROVEMENT * self._context.cost_unit)
        better = values.copy()
        gained = gained_last = improver.sweep(prices, policy, better)
        changed = 0.0
        for _ in range(_MOST_SWEEPS_A_ROUND - 1 if gained else 0):
            earlier = policy.copy()
            gained_last = improver.sweep(prices, policy, better)
            changed = np.count_nonzero(policy != earlier) / improver.states
            if changed < _MANY_CHANGES:
                break
        if gained:
            values[:] = better
        if not self._rough_rounds_left:
            return self.goes_on(policy, gained)
        is_far_off = gained_last > _LEAST_ROUGH_GAIN * self._context.cost_unit
        is_far_off = is_far_off and changed > _FEW_CHANGES
        self._rough_rounds_left = (self._rough_rounds_left - 1) * is_far_off
        return True

    def goes_on(self, policy: Ints, gained: float) -> bool:
        """Record a round, and tell whether it gained and led to a new policy, within the cap."""
        signature, seen = zlib.crc32(policy.data), self._policies_seen
        is_repeat, self.is_settled = signature in seen or len(seen) > _MOST_ROUNDS, not gained
        seen.add(signature)
        return bool(gained) and not is_repeat
