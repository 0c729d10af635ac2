"""Propose bounds on the gains, and keep the best of those that pass the certificate."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import failed_check
from ..arrays import Flags, Floats
from ..sparse_mdp import Rounding
from .certificate import choices_of, least_slacks, never_falls
from .chain import StiffError
from .context import MdpContext
from .gain import Quotient, by_state, least_by_component, solve_shortest_path
from .outcome import Outcome
from .regions import OUTSIDE, EndComponents
from .walks import least_reachable

_BONUSES = (1e-11, 1e-13, 2e-14)
"""The relative slacks to try. A large one survives rounding, but adds up over a long transient."""
_CLOSE_ENOUGH = 1e-8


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
    plain = least_reachable(chain.links, chain.parts, floors, context.budget)
    plain[plain == np.inf] = 0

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
