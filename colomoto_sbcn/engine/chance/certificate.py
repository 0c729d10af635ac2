"""Bounds on the gain, checked apart from the iteration and with rounding allowed for.

Summed over a long run, the drift of any values cancels. So within an end component no policy has a
gain below the least of cost plus drift, and in a class none above the greatest. Between them, a
function whose drift is never negative can only rise in expectation, so it is a lower bound if it is
one in the end components. The upper bound is the mirror image, for the one policy.

Any values give valid bounds. Wrong ones can only make them loose.
"""

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..process import Process, Rounding, option_cost, option_count, option_row, own_edges, work_of
from ..runtime.kernels import Kernel, helper
from .chain import STOP
from .setting import Setting


@helper
def _sum_row(
    process: Process, row: int, first_edge: int, state: int, values: Floats
) -> tuple[float, float]:
    total = size = 0.0
    for entry in range(process.rows.starts[row], process.rows.starts[row + 1]):
        target = process.targets[first_edge + process.rows.places[entry]]
        term = process.rows.weights[entry] * (values[target] - values[state])
        total, size = total + term, size + abs(term)
    return total, size


@Kernel
def _fill_least(
    process: Process, options: Flags, sign: float, values: Floats, error: float, least: Floats
) -> None:
    for state in range(len(values)):
        first, own = process.offsets[state], own_edges(process, state)
        common, common_size = _sum_row(process, process.common[state], first, state, values)
        relative = error + (process.offsets[state + 1] - first + 8) * EPSILON
        for option in range(option_count(process, state)):
            if options[process.first_option[state] + option]:
                drift, size = _sum_row(
                    process, option_row(process, state, option), own, state, values
                )
                cost = sign * (process.state_costs[state] + option_cost(process, state, option))
                bound = cost + common + drift - relative * (abs(cost) + common_size + size)
                least[state] = min(least[state], bound) if bound > -np.inf else -np.inf


def least_slacks(
    setting: Setting, options: Flags, sign: float, values: Floats, rounding: Rounding
) -> Floats:
    """For each state, at most the least `sign` times cost, plus drift, of its `options`."""
    process, least = setting.process, np.full(setting.states, np.inf)
    arguments = process, options, sign, values, rounding.weights, least
    setting.budget.run(work_of(process), _fill_least, *arguments)
    if setting.noise:
        least += setting.noise_drift(values) - 2 * setting.noise.rounding(values)
        least -= 2 * EPSILON * np.where(least < np.inf, abs(least), 0)
    return np.where(np.isnan(least), -np.inf, least - abs(sign) * rounding.costs)


def never_falls(setting: Setting, options: Flags, values: Floats, rounding: Rounding) -> bool:
    """Whether the drift of `values` is at least 0 under all `options`."""
    return bool((least_slacks(setting, options, 0.0, values, rounding) >= 0).all())


def options_of(setting: Setting, policy: Ints) -> Flags:
    first_option = setting.process.first_option
    options = np.zeros(first_option[-1], np.bool_)
    options[(first_option[:-1] + policy)[policy != STOP]] = True
    return options
