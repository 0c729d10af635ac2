"""The least expected cost of reaching a goal with probability 1, where no cost is negative.

Values whose drift, plus the cost, is never negative are a lower bound. Where waiting is free that
sum is exactly 0, so those regions count as one state. Values for which it is never positive under
a policy that surely arrives are an upper bound.
"""

from contextlib import suppress

import numpy as np

from ...errors import failed_check
from ..arrays import EPSILON, Flags, Floats, Ints, owners
from ..budget import Budget
from ..noise import Noise
from ..process import Menus, Process, Rounding, Rows
from .bias import Goals, least_bias
from .certificate import least_slacks, options_of
from .chain import STOP, StiffError
from .improve import Prices, tight_options
from .leaving import Destinies, gamble
from .optimum import TieBreak
from .regions import OUTSIDE, EndComponents, attract, confine, end_components
from .setting import Setting
from .staying import by_state, least_by_component
from .totals import TIE, Totals

_BONUSES = (1e-13, 1e-11, 1e-9)
_MARGINS = (1e-15, 1e-13, 1e-11, 1e-9)


def resting_at(process: Process, noise: Noise | None, is_goal: Flags, budget: Budget) -> Setting:
    """The goals have no options in `process`. Each gets one, under which nothing moves."""
    rows, menus = process.rows, process.menus
    still_row, still_menu = np.int32(len(rows.totals)), np.int32(len(menus.starts) - 1)
    resting = process._replace(
        state_costs=np.where(is_goal, 0, process.state_costs),
        common=np.where(is_goal, still_row, process.common),
        menu=np.where(is_goal, still_menu, process.menu),
        rows=Rows(np.append(rows.starts, rows.starts[-1]), *rows[1:3], np.append(rows.totals, 0)),
        menus=Menus(
            np.append(menus.starts, menus.starts[-1] + 1),
            np.append(menus.rows, still_row),
            np.pad(menus.actions, (0, 1)),
            np.pad(menus.costs, (0, 1)),
        ),
        first_option=np.append(0, np.cumsum(np.diff(process.first_option) + is_goal)),
    )
    return Setting(resting, noise, budget)


def solve_reach(setting: Setting, end: Totals, rounding: Rounding, break_ties: TieBreak) -> Totals:
    """The goals are where `end` is feasible. `setting` rests there."""
    setting.budget.status.stage = "finding the cheapest way to the target"
    is_goal, nowhere = end.is_feasible, np.full(setting.states, STOP, np.int32)
    allowed, is_feasible = _lasting(setting, is_goal, must_arrive=True)
    if not (is_feasible & ~is_goal).any():
        return end._replace(phases=[(0, nowhere)])
    goals = Goals(np.where(is_goal, np.int32(0), nowhere), end.costs * is_goal, nowhere, True)
    no_gamble = np.zeros(setting.states, np.bool_)
    destinies = Destinies(np.zeros(setting.states), no_gamble, allowed, no_gamble, nowhere)
    policy, costs, _ = least_bias(setting, destinies, goals)
    policy[is_goal] = STOP
    prices = Prices(setting.process.state_costs, 1.0, 0.0, TIE * setting.cost_unit)
    simpler = break_ties(policy, tight_options(setting, allowed, prices, costs))
    if not setting.chain(simpler).is_recurrent.any():  # free options may wait for ever
        policy = simpler
    setting.budget.status.stage = "checking the certificate"
    upper = _upper(setting, policy, np.where(is_goal, end.upper, costs), is_feasible, rounding)
    lower = _lower(setting, allowed, policy, np.where(is_goal, end.lower, costs), rounding)
    return Totals(is_feasible, costs, lower, upper, [(0, policy)])


def best_chances(setting: Setting, is_goal: Flags) -> tuple[Floats, Flags]:
    """The highest probability of reaching a goal, and where the constraints can surely be met."""
    allowed, is_feasible = _lasting(setting, is_goal, must_arrive=False)
    misses = np.zeros(setting.states)
    if (is_on_the_way := is_feasible & ~is_goal).any():
        traps = end_components(setting.process, setting.reverse, allowed, setting.budget)
        gamble(setting, allowed, traps, np.ones(traps.total), is_on_the_way, misses, 0.0)
    return np.clip(1 - misses, 0, 1), is_feasible


def _lasting(setting: Setting, is_goal: Flags, must_arrive: bool) -> tuple[Flags, Flags]:
    """The options, other than the goals', and the states after which a run can surely go on."""
    process, budget = setting.process, setting.budget
    allowed = np.ones(process.first_option[-1], np.bool_)
    labels = np.zeros(setting.states, np.int32)
    while True:
        confine(process, setting.reverse, labels, allowed, budget)
        is_kept = labels != OUTSIDE
        if must_arrive:
            is_kept = attract(process, setting.reverse, allowed, is_goal, labels.copy(), budget)
        if setting.noise:  # its links end at a goal, but it leads to every state of a block
            is_kept &= is_goal | (setting.noise.block_sums(labels == OUTSIDE) == 0)
        if is_kept[labels != OUTSIDE].all():
            return allowed & setting.of_options(~is_goal), is_kept
        labels[~is_kept] = OUTSIDE


def _upper(
    setting: Setting, policy: Ints, costs: Floats, is_feasible: Flags, rounding: Rounding
) -> Floats:
    """What the equations are short of is paid on top, with a margin for rounding."""
    chain, options, moves = setting.chain(policy), options_of(setting, policy), policy != STOP
    if chain.is_recurrent.any():
        raise failed_check("the controller may never reach the target")
    shortfalls = np.maximum(-least_slacks(setting, options, -1.0, -costs, rounding), 0)
    size = setting.outflows() * _sizes(setting, costs * is_feasible)
    for margin in _MARGINS:
        extra = np.zeros(setting.states)
        chain.solve(moves, 2 * shortfalls + margin * size, extra, 0.0)
        if (least_slacks(setting, options, -1.0, -(costs + extra), rounding) >= 0).all():
            return costs + extra
    raise StiffError


def _sizes(setting: Setting, costs: Floats) -> Floats:
    """What each state's rounding is in proportion to. Noise mixes all the costs."""
    return (abs(costs).max() if setting.noise else abs(costs)) + setting.cost_unit  # type: ignore[no-any-return]


def _lower(
    setting: Setting, allowed: Flags, policy: Ints, costs: Floats, rounding: Rounding
) -> Floats:
    """Each move is made a little cheaper, and the problem solved again. Failing that, 0."""
    process, moves = setting.process, policy != STOP
    size = setting.outflows() * _sizes(setting, costs)
    for bonus in _BONUSES:
        rebates = bonus * size + 2 * rounding.costs
        free = _free_regions(setting, allowed, 4 * rebates)
        lower, stops = costs.copy(), least_by_component(costs, free)
        with suppress(StiffError):
            base = process.state_costs - rebates
            gamble(setting, allowed, free, stops, moves, lower, 0.0, policy, base)
            is_level = lower == by_state(least_by_component(lower, free), free)
            slacks = least_slacks(setting, allowed & ~free.inner, 1.0, lower, rounding)
            if (slacks >= 0).all() and is_level[free.numbers != OUTSIDE].all():
                return np.maximum(lower - EPSILON * abs(lower), 0)  # type: ignore[no-any-return]
    return np.zeros(setting.states)


def _free_regions(setting: Setting, allowed: Flags, trifles: Floats) -> EndComponents:
    """Where a run can stay for ever at a cost that is next to nothing."""
    process, states = setting.process, owners(setting.process.first_option)
    entries = (
        np.arange(len(states))
        + (process.menus.starts[process.menu] - process.first_option[:-1])[states]
    )
    is_free = process.menus.costs[entries] <= (trifles - process.state_costs)[states]
    return end_components(process, setting.reverse, allowed & is_free, setting.budget)
