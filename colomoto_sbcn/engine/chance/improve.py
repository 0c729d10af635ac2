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
def _common_part(
    process: Process, prices: Prices, values: Floats, state: int, rises: Floats
) -> tuple[float, float, float]:
    """What the slacks and the weights of a state's options share, and how far a slack may be off.

    `rises` gets the difference in value to each of the neighbours that depend on the option.
    """
    rows, row, own = process.rows, np.uint32(process.common[state]), values[state]
    first, entry = np.uint64(process.offsets[state]), np.uint64(rows.starts[row])
    middle = first + np.uint64(rows.starts[row + 1]) - entry
    slack, size = prices.base[state], 0.0
    for edge in range(first, middle):
        term = rows.weights[entry + edge - first] * (values[np.uint32(process.targets[edge])] - own)
        slack, size = slack + term, size + abs(term)
    for edge in range(middle, np.uint64(process.offsets[state + 1])):
        rises[edge - middle] = values[np.uint32(process.targets[edge])] - own
    return slack, rows.totals[row] + prices.outflow, size + abs(prices.base[state])


@helper
def _own_part(process: Process, prices: Prices, option: int, rises: Floats) -> float:
    """The rest of the slack of an option, given by its place among all menus."""
    rows, row = process.rows, np.uint32(process.menus.rows[np.uint64(option)])
    slack = prices.option_share * process.menus.costs[np.uint64(option)]
    for entry in range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])):
        slack += rows.weights[entry] * rises[np.uint32(rows.places[entry])]
    return slack  # type: ignore[no-any-return]


@helper
def _margin(prices: Prices, size: float, slack: float, outflow: float, own: float) -> float:
    return prices.tolerance + _ROUNDING * (size + abs(slack) + outflow * abs(own))


@helper
def _row_total(process: Process, option: int) -> float:
    return process.rows.totals[np.uint32(process.menus.rows[np.uint64(option)])]  # type: ignore[no-any-return]


@Kernel
def _sweep(
    process: Process,
    allowed: Flags,
    prices: Prices,
    policy: Ints,
    values: Floats,
    better: Floats,
    rises: Floats,
) -> float:
    """Where `better` is `values` itself, an improvement serves the states visited after it."""
    largest = 0.0
    for state in range(len(policy) - 1, -1, -1):
        mask = allowed[process.first_option[state] : process.first_option[state + 1]]
        first = 0
        while first < len(mask) and not mask[first]:
            first += 1
        if first == len(mask):
            continue
        menu, held, own = process.menus.starts[process.menu[state]], policy[state], values[state]
        shared, moving, size = _common_part(process, prices, values, state, rises)
        shift = 0.0
        if held != STOP and moving + _row_total(process, menu + held) > 0:
            slack = shared + _own_part(process, prices, menu + held, rises)
            shift = slack / (moving + _row_total(process, menu + held))
        best = shift
        for option in range(first, len(mask)):
            if not mask[option]:
                continue
            slack = shared + _own_part(process, prices, menu + option, rises)
            outflow = moving + _row_total(process, menu + option)
            if slack + prices.tolerance < outflow * best and option != held:
                gained = outflow * shift - slack
                if gained > _margin(prices, size, slack, outflow, own):
                    best, policy[state], largest = slack / outflow, option, max(largest, gained)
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
    return setting.budget.run(
        work_of(process), _sweep, process, *arguments, better, np.empty(setting.most_neighbours)
    )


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
def _keep_tight(
    process: Process, prices: Prices, values: Floats, allowed: Flags, rises: Floats
) -> None:
    for state in range(len(values)):
        first, menu = process.first_option[state], process.menus.starts[process.menu[state]]
        shared, moving, size = _common_part(process, prices, values, state, rises)
        for option in range(option_count(process, state)):
            if allowed[first + option]:
                slack = shared + _own_part(process, prices, menu + option, rises)
                outflow = moving + _row_total(process, menu + option)
                allowed[first + option] = slack <= 8 * _margin(
                    prices, size, slack, outflow, values[state]
                )


def tight_options(setting: Setting, allowed: Flags, prices: Prices, values: Floats) -> Flags:
    """The allowed options that lose nothing."""
    process, tight = setting.process, allowed.copy()
    prices = _with_noise(setting, prices, values)
    setting.budget.run(
        work_of(process),
        _keep_tight,
        process,
        prices,
        values,
        tight,
        np.empty(setting.most_neighbours),
    )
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
