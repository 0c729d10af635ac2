"""What one policy comes to: its gains and biases, and where its runs spend their time."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .certificate import options_of
from .chain import STOP, Chain, StiffError
from .regions import links_of
from .rounds import RESIDUAL
from .setting import Setting
from .walks import least_reachable, reachable

_FIRST_LEAK = 1e-4


class Outcome(NamedTuple):
    policy: Ints
    chain: Chain
    gains: Floats
    biases: Floats
    is_gamble: Flags
    """The states from which classes of different gains can be reached."""


def outcome_of(setting: Setting, policy: Ints, guess: Floats) -> Outcome:
    """`policy` never leads to a state that stops. `guess` is a start for the biases."""
    chain, costs, biases = setting.chain(policy), setting.costs_of(policy), guess.copy()
    gains, is_gamble = _gains(setting, chain, costs, biases)
    tolerance = RESIDUAL * setting.cost_unit
    means = chain.solve_classes(biases.copy(), np.zeros(setting.states), 100 * tolerance)
    biases[chain.is_recurrent] -= means[chain.parts.numbers[chain.is_recurrent]]
    chain.solve(~chain.is_recurrent & (policy != STOP), costs - gains, biases, tolerance)
    return Outcome(policy, chain, gains, biases, is_gamble)


def gains_of(setting: Setting, policy: Ints) -> Floats:
    potential = np.zeros(setting.states)
    return _gains(setting, setting.chain(policy), setting.costs_of(policy), potential)[0]


def _gains(
    setting: Setting, chain: Chain, costs: Floats, potential: Floats
) -> tuple[Floats, Flags]:
    tolerance = RESIDUAL * setting.cost_unit
    own = chain.solve_classes(costs, potential, tolerance)[chain.parts.numbers]

    def least_ahead(values: Floats) -> Floats:
        values = np.where(chain.is_recurrent, values, np.inf)
        return least_reachable(chain.links, chain.parts, values, setting.budget)

    gains = least_ahead(own)
    is_gamble = -least_ahead(-own) - gains > 10 * tolerance
    gains[chain.is_stopped] = 0
    chain.solve(is_gamble, np.zeros(setting.states), gains, 0.0)
    return gains, is_gamble


def visited_from(setting: Setting, policy: Ints, is_start: Flags) -> Flags:
    links = links_of(setting.process, options_of(setting, policy), setting.budget)
    return reachable(links, is_start, setting.budget)


class LongRun(NamedTuple):
    shares: Floats
    """Of the time, in the long run, for each state."""
    classes: Ints
    """A number for each state. The recurrent states of one class have the same."""


def long_run(setting: Setting, policy: Ints, start: Floats) -> LongRun:
    """`start` gives each state's probability at time 0."""
    policy = np.where(visited_from(setting, policy, start > 0), policy, np.int32(STOP))
    chain = setting.chain(policy)
    numbers, is_recurrent, parts = chain.parts.numbers, chain.is_recurrent, len(chain.is_class)
    turned, own_leak = chain.turned()
    if np.count_nonzero(chain.is_class) == 1:
        reached = chain.is_class.astype(np.float64)
    else:
        times = np.zeros(setting.states)
        turned.solve(~is_recurrent & (policy != STOP), start, times, 1e-14 * start.max(), own_leak)
        inflows = np.where(is_recurrent, start + turned.drift(times), 0)
        reached = np.bincount(numbers, np.maximum(inflows, 0), parts).astype(np.float64)
    shares = _stationary(chain, turned, own_leak, setting.outflows())
    shares *= (reached / np.maximum(np.bincount(numbers, shares, parts), 1e-300))[numbers]
    if not abs(shares.sum() - 1) < 1e-6:
        raise StiffError
    return LongRun(shares / shares.sum(), numbers)


def _stationary(chain: Chain, turned: Chain, own_leak: Floats, outflows: Floats) -> Floats:
    """Each class's stationary distribution, up to a factor.

    One state is held at 1. That is only well posed for a common one, which a first solve finds.
    """
    numbers, shares = chain.parts.numbers, np.zeros(len(outflows))
    is_moving = chain.is_recurrent & (np.diff(chain.parts.starts) > 1)[numbers]
    if is_moving.any():
        speed = chain.over_parts(np.maximum, outflows)[numbers]
        leak = _FIRST_LEAK * speed
        turned.solve(is_moving, leak, shares, 1e-2 * float(leak[is_moving].min()), own_leak + leak)
        highest = chain.over_parts(np.maximum, shares)[numbers]
        peaks = np.flatnonzero(is_moving & (shares == highest))
        held = peaks[np.unique(numbers[peaks], return_index=True)[1]]
        shares[is_moving] /= highest[is_moving]
        leak = np.zeros(len(numbers))
        leak[held] = speed[held]
        turned.solve(is_moving, leak, shares, 1e-14 * float(leak[held].min()), own_leak + leak)
    return np.where(is_moving, np.maximum(shares, 0), chain.is_recurrent)


def chance_of_ending(setting: Setting, policy: Ints, hazards: Floats) -> Floats:
    """The probability of ever ending, if a visit to a state ends the run with its hazard.

    Where `policy` stops, the run is safe for ever.
    """
    policy = np.where(hazards < 1, policy, np.int32(STOP))
    chain = setting.chain(policy, share=1 - hazards)
    is_exit = np.where((hazards > 0) | (policy == STOP), -1.0, 0.0)
    may_end = least_reachable(chain.links, chain.parts, is_exit, setting.budget) < 0
    chances = np.where(hazards < 1, 0.0, 1.0)
    chain.solve(may_end & (policy != STOP), hazards, chances, 0.0, leak=hazards)
    return np.clip(chances, 0, 1)
