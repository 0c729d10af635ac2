"""Check bounds on the gain, independently of the iteration and with rounding allowed for.

Summed over a long run, the drift of any values cancels. So within an end component no policy has a
gain below the least of cost plus drift, and in a class none above the greatest. Between them, a
function whose drift is never negative can only rise in expectation, so it is a lower bound if it is
one in the end components. The upper bound is the mirror image, for the one policy.

Any values give valid bounds. Wrong ones can only make them loose.
"""

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..runtime.kernels import Kernel, helper
from ..sparse_mdp import Mdp, Rounding, choice_cost, choice_count, choice_row, own_edges, work_of
from .chain import STOP
from .context import MdpContext


@helper
def _sum_row(
    mdp: Mdp, row: int, first_edge: int, state: int, values: Floats
) -> tuple[float, float]:
    """Return the drift of `values` along one row, and the sum of its terms' absolute values."""
    total = size = 0.0
    for entry in range(mdp.rows.starts[row], mdp.rows.starts[row + 1]):
        target = mdp.targets[first_edge + mdp.rows.places[entry]]
        term = mdp.rows.weights[entry] * (values[target] - values[state])
        total, size = total + term, size + abs(term)
    return total, size


@Kernel
def _fill_least(
    mdp: Mdp, choices: Flags, sign: float, values: Floats, error: float, least: Floats
) -> None:
    for state in range(len(values)):
        first, own = mdp.offsets[state], own_edges(mdp, state)
        common, common_size = _sum_row(mdp, mdp.common[state], first, state, values)
        relative = error + (mdp.offsets[state + 1] - first + 8) * EPSILON
        for choice in range(choice_count(mdp, state)):
            if choices[mdp.first_choice[state] + choice]:
                drift, size = _sum_row(mdp, choice_row(mdp, state, choice), own, state, values)
                cost = sign * (mdp.state_costs[state] + choice_cost(mdp, state, choice))
                bound = cost + common + drift - relative * (abs(cost) + common_size + size)
                least[state] = min(least[state], bound) if bound > -np.inf else -np.inf


def least_slacks(
    context: MdpContext, choices: Flags, sign: float, values: Floats, rounding: Rounding
) -> Floats:
    """Return, for each state, a lower bound on ``sign * cost + drift`` over its `choices`."""
    mdp, least = context.mdp, np.full(context.states, np.inf)
    arguments = mdp, choices, sign, values, rounding.weights, least
    context.budget.run(work_of(mdp), _fill_least, *arguments)
    if context.noise:
        least += context.noise_drift(values) - 2 * context.noise.rounding(values)
        least -= 2 * EPSILON * np.where(least < np.inf, abs(least), 0)
    return np.where(np.isnan(least), -np.inf, least - abs(sign) * rounding.costs)


def never_falls(context: MdpContext, choices: Flags, values: Floats, rounding: Rounding) -> bool:
    """Tell whether the drift of `values` is provably at least 0 under all `choices`."""
    return bool((least_slacks(context, choices, 0.0, values, rounding) >= 0).all())


def choices_of(context: MdpContext, policy: Ints) -> Flags:
    """Mark the choices that `policy` takes, among all choices of all states."""
    first_choice = context.mdp.first_choice
    choices = np.zeros(first_choice[-1], np.bool_)
    choices[(first_choice[:-1] + policy)[policy != STOP]] = True
    return choices
