"""The improvement step of policy iteration.

The *slack* of an option is its cost, less the gain, plus the drift of the values. Values fit a
policy where its options have slack 0, and an option with less is better.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..process import Process, option_cost, option_count, option_row, own_edges, work_of
from ..runtime.kernels import Kernel, helper
from .chain import STOP
from .setting import Setting

_ROUNDING = 16 * EPSILON


class Prices(NamedTuple):
    """What the slacks are made of."""

    base: Floats
    """For each state, the part that all its options share, with the noise's drift."""
    option_share: float
    """1 if the options' own costs count, and otherwise 0."""
    outflow: float
    """What moves beyond the rows: noise, or a discount."""
    tolerance: float


@helper
def row_drift(
    process: Process, row: int, first_edge: int, values: Floats, own: float
) -> tuple[float, float, float]:
    """The drift of a row, its total weight, and the size of the terms of that drift."""
    drift = outflow = size = 0.0
    for entry in range(
        np.uint64(process.rows.starts[row]), np.uint64(process.rows.starts[row + 1])
    ):
        weight = process.rows.weights[entry]
        target = process.targets[np.uint64(first_edge + process.rows.places[entry])]
        term = weight * (values[np.uint32(target)] - own)
        drift, outflow, size = drift + term, outflow + weight, size + abs(term)
    return drift, outflow, size


@helper
def _slack(
    process: Process,
    prices: Prices,
    values: Floats,
    state: int,
    option: int,
    common: tuple[float, float, float],
) -> tuple[float, float, float]:
    """An option's slack, its total weight, and how far that slack may be off."""
    row, own = option_row(process, state, option), values[state]
    drift, outflow, size = row_drift(process, row, own_edges(process, state), values, own)
    cost = prices.base[state] + prices.option_share * option_cost(process, state, option)
    outflow += common[1] + prices.outflow
    margin = prices.tolerance + _ROUNDING * (abs(cost) + size + common[2] + outflow * abs(own))
    return cost + drift + common[0], outflow, margin


@Kernel
def _sweep(
    process: Process, allowed: Flags, prices: Prices, policy: Ints, values: Floats, better: Floats
) -> float:
    """Where `better` is `values` itself, an improvement serves the states visited after it."""
    largest = 0.0
    for state in range(len(policy) - 1, -1, -1):
        first, held, own = process.first_option[state], policy[state], values[state]
        is_open = False
        for option in range(option_count(process, state)):
            is_open = is_open or allowed[first + option]
        if not is_open:
            continue
        common = row_drift(process, process.common[state], process.offsets[state], values, own)
        shift = 0.0
        if held != STOP:
            slack, outflow, _ = _slack(process, prices, values, state, held, common)
            shift = slack / outflow if outflow > 0 else 0.0
        best = shift
        for option in range(option_count(process, state)):
            if allowed[first + option] and option != held:
                slack, outflow, margin = _slack(process, prices, values, state, option, common)
                excess = slack - outflow * shift
                if excess < -margin and slack / outflow < best:
                    best, policy[state], largest = slack / outflow, option, max(largest, -excess)
        better[state] = own + (best if best > -np.inf else shift)  # -inf: a cheaper steady state
    return largest


def improve(
    setting: Setting,
    allowed: Flags,
    prices: Prices,
    policy: Ints,
    values: Floats,
    better: Floats | None = None,
) -> float:
    """Change `policy` in place. Returns the largest slack gained, or 0 if nothing has changed."""
    arguments = allowed, _with_noise(setting, prices, values), policy, values
    process, better = setting.process, values if better is None else better
    return setting.budget.run(work_of(process), _sweep, process, *arguments, better)


def _with_noise(setting: Setting, prices: Prices, values: Floats) -> Prices:
    if setting.noise is None:
        return prices
    return Prices(
        prices.base + setting.noise_drift(values),
        prices.option_share,
        prices.outflow + setting.noise.outflow,
        prices.tolerance + 128 * _ROUNDING * float(abs(values).max()),
    )


@Kernel
def _keep_tight(process: Process, prices: Prices, values: Floats, allowed: Flags) -> None:
    for state in range(len(values)):
        first, own = process.first_option[state], values[state]
        common = row_drift(process, process.common[state], process.offsets[state], values, own)
        for option in range(option_count(process, state)):
            if allowed[first + option]:
                slack, _, margin = _slack(process, prices, values, state, option, common)
                allowed[first + option] = slack <= 8 * margin


def tight_options(setting: Setting, allowed: Flags, prices: Prices, values: Floats) -> Flags:
    """The allowed options that lose nothing."""
    process, tight = setting.process, allowed.copy()
    prices = _with_noise(setting, prices, values)
    setting.budget.run(work_of(process), _keep_tight, process, prices, values, tight)
    return tight


@Kernel
def _choose_cheapest(process: Process, allowed: Flags, is_still: bool, policy: Ints) -> None:
    starts = process.rows.starts
    for state in range(len(policy)):
        least, is_moved = np.inf, own_edges(process, state) > process.offsets[state]
        for option in range(option_count(process, state)):
            row, cost = option_row(process, state, option), option_cost(process, state, option)
            fits = not (is_still and (is_moved or starts[row + 1] > starts[row]))
            if allowed[process.first_option[state] + option] and fits and cost < least:
                least, policy[state] = cost, option


def cheapest_options(setting: Setting, allowed: Flags, is_still: bool = False) -> Ints:
    """STOP where none is allowed. With `is_still`, only options under which nothing moves."""
    process, policy = setting.process, np.full(setting.states, STOP, np.int32)
    setting.budget.run(work_of(process), _choose_cheapest, process, allowed, is_still, policy)
    return policy
