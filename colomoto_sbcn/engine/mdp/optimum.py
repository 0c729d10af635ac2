"""Solve an MDP for the least long-run average cost and then the least bias, with a proof.

The stages are to prune, find the end components, minimise the gain, refine, and prove bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import failed_check
from ..arrays import Flags, Floats, Ints
from ..sparse_mdp import Rounding
from .average import (
    Goals,
    Quotient,
    Refined,
    best_classes,
    least_bias,
    least_gains_within,
    solve_quotient,
)
from .certificate import lower_bounds, upper_bounds
from .chain import STOP
from .context import MdpContext
from .improvement import IMPROVEMENT, Prices, tight_choices
from .linear import StiffError
from .outcome import Outcome, outcome_of
from .regions import OUTSIDE, blocks_of, confine, end_components, least_reachable, links_of

_MOST_REPAIRS = 4

TieBreak = Callable[[Ints, Flags], Ints]
"""A function from a policy, and all choices as good as its own, to a preferred policy."""


class Solved(NamedTuple):
    """Holds a policy with each state's gain and bias, and proved bounds on the least gain."""

    policy: Ints
    """The choice of each state, or STOP outside the safe region."""
    gains: Floats
    biases: Floats
    lower: Floats
    upper: Floats
    has_least_bias: bool


def safe_choices(context: MdpContext) -> tuple[Flags, Flags]:
    """Mark the choices and the states from which the constraints can be met for ever."""
    mdp = context.mdp
    allowed = np.ones(mdp.first_choice[-1], np.bool_)
    labels = np.zeros(context.states, np.int32)
    if not np.diff(mdp.first_choice).all():
        confine(mdp, context.reverse, labels, allowed, context.budget)
    return allowed, labels != OUTSIDE


def solve_average(
    context: MdpContext,
    allowed: Flags,
    rounding: Rounding,
    break_ties: TieBreak,
    tell_lower: Callable[[Floats], None] = lambda _: None,
) -> Solved:
    """Return a policy of least gain and then least bias, with bounds on the gains.

    `allowed` marks the safe choices, of which there must be some. `tell_lower` is given the lower
    bounds as soon as they are proved.
    """
    budget = context.budget
    quotient, goals, lower = _least_gains(context, allowed, rounding)
    tell_lower(lower)
    budget.status.stage = "finding the best way in"
    refined = least_bias(context, quotient, goals)
    del goals
    outcome = _with_ties_broken(context, refined, quotient, break_ties)
    del quotient
    outcome = outcome or outcome_of(context, refined.policy, refined.biases)
    has_least_bias = refined.is_least
    del refined
    budget.status.stage = "checking the certificate"
    upper = upper_bounds(context, outcome, rounding)
    if (lower > upper)[outcome.policy != STOP].any():
        raise failed_check("a lower bound is above the cost of a controller")
    return Solved(outcome.policy, outcome.gains, outcome.biases, lower, upper, has_least_bias)


def _least_gains(
    context: MdpContext, allowed: Flags, rounding: Rounding
) -> tuple[Quotient, Goals, Floats]:
    """Return the least gains, the best classes that have them, and the proved lower bounds."""
    mdp, budget = context.mdp, context.budget
    budget.status.stage = "finding the end components"
    blocks = blocks_of(links_of(mdp, allowed, budget), budget)
    components = end_components(mdp, context.reverse, allowed, budget, blocks.numbers)

    def least_ahead(values: Floats) -> Floats:
        return least_reachable(links_of(mdp, allowed, budget), blocks, values, budget)

    budget.status.stage = "finding the least gains"
    staying = least_gains_within(context, components, mdp.state_costs, 1.0)
    quotient = solve_quotient(context, allowed, components, staying.gains, least_ahead)
    goals = best_classes(context, components, staying, quotient)
    budget.status.stage = "checking the certificate"
    arguments = components, staying.potential, quotient, least_ahead, rounding
    return quotient, goals, lower_bounds(context, allowed, *arguments)


def _with_ties_broken(
    context: MdpContext, refined: Refined, quotient: Quotient, break_ties: TieBreak
) -> Outcome | None:
    """Return the outcome of the preferred policy among tied ones, or None to keep `refined`.

    Tied choices can close a class that waits for ever, so each such class gets its choices back.
    """
    base = context.mdp.state_costs - quotient.gains
    prices = Prices(base, 1.0, 0.0, IMPROVEMENT * context.cost_unit)
    tied = tight_choices(context, quotient.keeps_gain, prices, refined.biases)
    policy = break_ties(refined.policy, tied)
    for _ in range(_MOST_REPAIRS):
        if np.array_equal(policy, refined.policy):
            break
        with suppress(StiffError):
            outcome = outcome_of(context, policy, refined.biases)
            is_worse = _exceeds(outcome.biases, refined.biases) | _exceeds(
                outcome.gains, quotient.gains
            )
            if not (is_worse := is_worse & (policy != STOP)).any():
                return outcome
            is_trapped = is_worse & outcome.chain.is_recurrent & (policy != refined.policy)
            policy = np.where(is_trapped if is_trapped.any() else is_worse, refined.policy, policy)
    return None


def _exceeds(values: Floats, least: Floats) -> Flags:
    return values > least + 1e-7 * np.maximum(1, abs(least))
