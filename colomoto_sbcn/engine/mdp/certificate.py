"""Propose bounds on the gain, and keep the best of those that pass a check.

The check is independent of the iteration, and allows for rounding. Summed over a long run, the
drift of any values cancels. So within an end component no policy has a gain below the least of cost
plus drift, and in a class none above the greatest. Between them, a function whose drift is never
negative can only rise in expectation, so it is a lower bound if it is one in the end components.
The upper bound is the mirror image, for the one policy.

Any values give valid bounds. Wrong ones can only make them loose.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import failed_check
from ..arrays import EPSILON, Flags, Floats
from ..runtime.kernels import Kernel, helper
from ..sparse_mdp import (
    Mdp,
    Rounding,
    choice_cost,
    choice_count,
    choice_row,
    has_marked_choice,
    own_edges,
    work_of,
)
from .average import Quotient, by_state, least_by_component, solve_shortest_path
from .context import MdpContext, choices_of
from .linear import StiffError
from .outcome import Outcome
from .regions import OUTSIDE, EndComponents
from .sharing import run_all, spans_of

_BONUSES = (1e-11, 1e-13, 2e-14)
"""The relative slacks to try. A large one survives rounding, but adds up over a long transient."""
_CLOSE_ENOUGH = 1e-8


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


@helper
def _is_level(mdp: Mdp, state: int, values: Floats) -> bool:
    """Tell whether all neighbours have the state's own value, so that every drift is exactly 0."""
    for edge in range(mdp.offsets[state], mdp.offsets[state + 1]):
        if values[mdp.targets[edge]] - values[state] != 0:
            return False
    return True


@Kernel
def _fill_least(
    mdp: Mdp,
    choices: Flags,
    sign: float,
    values: Floats,
    error: float,
    least: Floats,
    start: int,
    stop: int,
) -> None:
    for state in range(start, stop):
        first, own = mdp.offsets[state], own_edges(mdp, state)
        if not has_marked_choice(mdp, state, choices):
            continue
        if sign == 0 and _is_level(mdp, state, values):
            least[state] = 0
            continue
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
    run_all(
        context.budget,
        work_of(mdp),
        _fill_least,
        [(*arguments, *span) for span in spans_of(mdp, context.budget)],
    )
    if context.noise:
        least += context.noise_drift(values) - 2 * context.noise.rounding(values)
        least -= 2 * EPSILON * np.where(least < np.inf, abs(least), 0)
    return np.where(np.isnan(least), -np.inf, least - abs(sign) * rounding.costs)


def never_falls(context: MdpContext, choices: Flags, values: Floats, rounding: Rounding) -> bool:
    """Tell whether the drift of `values` is provably at least 0 under all `choices`."""
    if -np.inf < values.min() == values.max() < np.inf:  # every drift is exactly 0
        return True
    return bool((least_slacks(context, choices, 0.0, values, rounding) >= 0).all())


def lower_bounds(
    context: MdpContext,
    allowed: Flags,
    components: EndComponents,
    potential: Floats,
    quotient: Quotient,
    least_reachable: Callable[[Floats], Floats],
    rounding: Rounding,
) -> Floats:
    """Return, for each state in the safe region, a gain that no policy beats."""
    slacks = least_slacks(context, components.inner, 1.0, potential, rounding)
    floors = np.maximum(least_by_component(slacks, components), -2 * context.largest_cost)
    plain = least_reachable(by_state(floors, components, np.inf))
    plain[plain == np.inf] = 0
    is_inside = components.numbers != OUTSIDE

    def is_valid(candidate: Floats) -> bool:
        fits = bool((candidate <= by_state(floors, components))[is_inside].all())
        return fits and never_falls(context, allowed, candidate, rounding)

    def with_bonus(bonus: float) -> Floats:
        values = np.where(quotient.is_uncertain, quotient.gains, plain)
        solve_shortest_path(
            context,
            allowed,
            components,
            floors,
            quotient.is_uncertain,
            values,
            bonus,
            quotient.exits,
        )
        return np.maximum(values, plain)

    return _best_valid(plain, quotient.gains, quotient.is_uncertain, with_bonus, is_valid)


def upper_bounds(context: MdpContext, outcome: Outcome, rounding: Rounding) -> Floats:
    """Return, for each state that the policy does not stop in, a gain that it does not exceed."""
    chain, choices = outcome.chain, choices_of(context, outcome.policy)
    # All is negated, to be the mirror image of the lower bound.
    slacks = least_slacks(context, choices, -1.0, -outcome.biases, rounding)
    floors = np.maximum(chain.over_parts(np.minimum, slacks), -2 * context.largest_cost)
    floors = np.where(chain.is_class, floors, np.inf)[chain.parts.numbers]
    plain = chain.least_ahead(floors)

    def is_valid(candidate: Floats) -> bool:
        return bool((candidate <= floors).all()) and never_falls(
            context, choices, candidate, rounding
        )

    def with_bonus(bonus: float) -> Floats:
        values = np.where(outcome.is_uncertain, -outcome.gains, plain)
        chain.solve(outcome.is_uncertain, -bonus * context.outflows(), values, 0.0)
        return np.maximum(values, plain)

    return -_best_valid(plain, -outcome.gains, outcome.is_uncertain, with_bonus, is_valid)


def _best_valid(
    plain: Floats,
    estimate: Floats,
    is_uncertain: Flags,
    with_bonus: Callable[[float], Floats],
    is_valid: Callable[[Floats], bool],
) -> Floats:
    """Raise the lower bound `plain` towards `estimate`, with each bonus that proves valid."""
    if not is_valid(plain):
        raise failed_check("the certificate of the gains fails")
    best, size = plain, float(abs(plain).max() + abs(estimate).max())
    for bonus in _BONUSES:
        if (estimate - best <= _CLOSE_ENOUGH * np.maximum(1, abs(estimate)))[is_uncertain].all():
            break
        with suppress(StiffError):
            if is_valid(candidate := with_bonus(bonus * size)):
                best = np.maximum(best, candidate)
    return best
