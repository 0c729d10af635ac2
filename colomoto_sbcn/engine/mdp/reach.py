"""Find the least expected cost of reaching a goal almost surely, where no cost is negative.

Values whose drift, plus the cost, is never negative are a lower bound. Where waiting is free that
sum is exactly 0, so those regions count as one state. Values for which it is never positive under a
policy that arrives almost surely are an upper bound.
"""

from contextlib import suppress

import numpy as np

from ...errors import failed_check
from ..arrays import EPSILON, Flags, Floats, Ints, owners
from ..budget import Budget
from ..sparse_mdp import ChoiceSets, Mdp, Noise, Rounding, Rows
from .absorbing import AbsorbingChain, Enclosure, exactly
from .average import Goals, Quotient, by_state, least_bias, least_by_component, solve_shortest_path
from .certificate import least_slacks
from .chain import STOP
from .context import TIE, BoundedValues, MdpContext, choices_of
from .improvement import Prices, tight_choices
from .linear import StiffError
from .optimum import TieBreak
from .regions import OUTSIDE, EndComponents, attract, confine, end_components, least_reachable

_BONUSES = (1e-13, 1e-11, 1e-9)
_MARGINS = (1e-15, 1e-13, 1e-11, 1e-9)
_LEAST_CHANCE = 1e-300
"""What may happen must not be rounded to what cannot."""


def resting_at(mdp: Mdp, noise: Noise | None, is_goal: Flags, budget: Budget) -> MdpContext:
    """Return the context of `mdp` with one free choice at each goal, under which nothing moves.

    The goals must have no choices in `mdp`.
    """
    rows, choice_sets = mdp.rows, mdp.choice_sets
    still_row, still_choice_set = np.int32(len(rows.totals)), np.int32(len(choice_sets.starts) - 1)
    resting = mdp._replace(
        state_costs=np.where(is_goal, 0, mdp.state_costs),
        common=np.where(is_goal, still_row, mdp.common),
        choice_set=np.where(is_goal, still_choice_set, mdp.choice_set),
        rows=Rows(np.append(rows.starts, rows.starts[-1]), *rows[1:3], np.append(rows.totals, 0)),
        choice_sets=ChoiceSets(
            np.append(choice_sets.starts, choice_sets.starts[-1] + 1),
            np.append(choice_sets.rows, still_row),
            np.pad(choice_sets.actions, (0, 1)),
            np.pad(choice_sets.costs, (0, 1)),
        ),
        first_choice=np.append(0, np.cumsum(np.diff(mdp.first_choice) + is_goal)),
    )
    return MdpContext(resting, noise, budget)


def solve_reach(
    context: MdpContext,
    allowed: Flags,
    is_feasible: Flags,
    end: BoundedValues,
    rounding: Rounding,
    break_ties: TieBreak,
) -> BoundedValues:
    """Return the least expected costs of reaching a goal, with their bounds and a policy.

    The goals are the states at which `end` is feasible. `context` must come from `resting_at`.
    """
    context.budget.status.stage = "finding the cheapest way to the target"
    is_goal, nowhere = end.is_feasible, np.full(context.states, STOP, np.int32)
    if not (is_feasible & ~is_goal).any():
        return end._replace(phases=[(0, nowhere)])
    goals = Goals(np.where(is_goal, np.int32(0), nowhere), end.costs * is_goal, nowhere, True)
    nowhere_uncertain = np.zeros(context.states, np.bool_)
    quotient = Quotient(
        np.zeros(context.states), nowhere_uncertain, allowed, nowhere_uncertain, nowhere
    )
    policy, costs, _ = least_bias(context, quotient, goals)
    policy[is_goal] = STOP
    prices = Prices(context.mdp.state_costs, 1.0, 0.0, TIE * context.cost_unit)
    simpler = break_ties(policy, tight_choices(context, allowed, prices, costs))
    if not context.chain(simpler).is_recurrent.any():  # free choices may wait for ever
        policy = simpler
    context.budget.status.stage = "checking the certificate"
    upper = _upper(context, policy, np.where(is_goal, end.upper, costs), is_feasible, rounding)
    lower = _lower(context, allowed, policy, np.where(is_goal, end.lower, costs), rounding)
    return BoundedValues(is_feasible, costs, lower, upper, [(0, policy)])


def best_chances(context: MdpContext, is_goal: Flags) -> tuple[Floats, Flags]:
    """Return the highest probability of reaching a goal, and where the constraints can be met."""
    allowed, is_feasible = feasible_part(context, is_goal, must_arrive=False)
    misses = np.zeros(context.states)
    if (is_on_the_way := is_feasible & ~is_goal).any():
        traps = end_components(context.mdp, context.reverse, allowed, context.budget)
        solve_shortest_path(
            context, allowed, traps, np.ones(traps.total), is_on_the_way, misses, 0.0
        )
    return np.clip(1 - misses, 0, 1), is_feasible


def feasible_part(context: MdpContext, is_goal: Flags, must_arrive: bool) -> tuple[Flags, Flags]:
    """Mark the choices, except the goals', and the states from which a run never gets stuck.

    With `must_arrive`, it must also reach a goal almost surely.
    """
    mdp, budget = context.mdp, context.budget
    allowed = np.ones(mdp.first_choice[-1], np.bool_)
    labels = np.zeros(context.states, np.int32)
    while True:
        confine(mdp, context.reverse, labels, allowed, budget)
        is_kept = labels != OUTSIDE
        if must_arrive:
            is_kept = attract(mdp, context.reverse, allowed, is_goal, labels.copy(), budget)
        if context.noise:  # noise reaches a whole block, though its links end at a goal
            is_kept &= is_goal | (context.noise.block_sums(labels == OUTSIDE) == 0)
        if is_kept[labels != OUTSIDE].all():
            return allowed & context.of_choices(~is_goal), is_kept
        labels[~is_kept] = OUTSIDE


def _upper(
    context: MdpContext, policy: Ints, costs: Floats, is_feasible: Flags, rounding: Rounding
) -> Floats:
    """Return a proved upper bound on the expected cost of `policy`.

    What the equations are short of is paid on top of `costs`, with a margin for rounding.
    """
    chain, choices, moves = context.chain(policy), choices_of(context, policy), policy != STOP
    if chain.is_recurrent.any():
        raise failed_check("the controller may never reach the target")
    shortfalls = np.maximum(-least_slacks(context, choices, -1.0, -costs, rounding), 0)
    size = context.outflows() * _sizes(context, costs * is_feasible)
    for margin in _MARGINS:
        extra = np.zeros(context.states)
        chain.solve(moves, 2 * shortfalls + margin * size, extra, 0.0)
        if (least_slacks(context, choices, -1.0, -(costs + extra), rounding) >= 0).all():
            return costs + extra
    raise StiffError


def _sizes(context: MdpContext, costs: Floats) -> Floats:
    """Return the scale of each state's rounding error, which under noise is the largest cost's."""
    return (abs(costs).max() if context.noise else abs(costs)) + context.cost_unit  # type: ignore[no-any-return]


def _lower(
    context: MdpContext, allowed: Flags, policy: Ints, costs: Floats, rounding: Rounding
) -> Floats:
    """Return a proved lower bound on the expected cost of every policy, or 0 if none is found.

    Each move is made a little cheaper, and the problem is solved again.
    """
    mdp, moves = context.mdp, policy != STOP
    size = context.outflows() * _sizes(context, costs)
    for bonus in _BONUSES:
        rebates = bonus * size + 2 * rounding.costs
        free = _free_regions(context, allowed, 4 * rebates)
        lower, stops = costs.copy(), least_by_component(costs, free)
        with suppress(StiffError):
            base = mdp.state_costs - rebates
            solve_shortest_path(context, allowed, free, stops, moves, lower, 0.0, policy, base)
            is_level = lower == by_state(least_by_component(lower, free), free)
            slacks = least_slacks(context, allowed & ~free.inner, 1.0, lower, rounding)
            if (slacks >= 0).all() and is_level[free.numbers != OUTSIDE].all():
                return np.maximum(lower - EPSILON * abs(lower), 0)  # type: ignore[no-any-return]
    return np.zeros(context.states)


def _free_regions(context: MdpContext, allowed: Flags, negligible: Floats) -> EndComponents:
    """Return the end components in which a run can stay at a negligible cost."""
    mdp, states = context.mdp, owners(context.mdp.first_choice)
    entries = context.entries_of_choices()
    is_free = mdp.choice_sets.costs[entries] <= (negligible - mdp.state_costs)[states]
    return end_components(mdp, context.reverse, allowed & is_free, context.budget)


def chance_of_ending(
    context: MdpContext, policy: Ints, hazards: Floats, rounding: Rounding
) -> Enclosure:
    """Return the probability of ever ending, if each visit ends a run with the state's hazard.

    Where `policy` stops, the run is safe for ever.
    """
    policy = np.where(hazards < 1, policy, np.int32(STOP))
    chain = context.chain(policy, share=1 - hazards)

    def may_reach(is_marked: Flags) -> Flags:
        marks = np.where(is_marked, -1.0, 0.0)
        return least_reachable(chain.links, chain.parts, marks, context.budget) < 0

    is_safe = ~may_reach((hazards > 0) | (policy == STOP)) | ((policy == STOP) & (hazards < 1))
    # The links of noise end at a state that stops, so they may hide a way to safety.
    is_open = ~is_safe & (policy != STOP) & (is_safe.any() if context.noise else may_reach(is_safe))
    chances = exactly(np.where(is_safe | is_open, 0.0, 1.0))
    with suppress(StiffError):
        open_part = AbsorbingChain(chain, is_open, hazards, rounding.weights)
        found, errors = open_part.totals(Enclosure(hazards, rounding.weights * hazards), chances)
        return Enclosure(np.maximum(found, _LEAST_CHANCE * may_reach(hazards > 0)), errors)
    return Enclosure(chances.values + is_open / 2, is_open / 2)
