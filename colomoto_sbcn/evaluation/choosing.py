"""Decide between exploring the states and simulating the cells. Every caller decides here."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf
from typing import TypeVar

from ..advice import option
from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..errors import LimitError, ProblemError
from ..explicit.solution import EXACT, SIMULATE
from ..model.problem import ControlProblem

MOST_STATES = 2_000_000
"""The most states that are explored for a cost, where the cells could be simulated instead."""
MOST_STATES_OF_ALL_NODES = 300_000
"""The same, for the levels of nodes that the cost does not depend on."""

_SECONDS_TO_BUILD_A_BIT = 4e-4

T = TypeVar("T")


def explore_or_simulate(
    problems: Sequence[ControlProblem],
    budget: Budget,
    explore: Callable[[Budget, float], T],
    simulate: Callable[[], T],
    *,
    method: str = "auto",
    most_states: float | None = None,
    share: float = 1 / 2,
) -> T:
    """Return what `explore` finds within a budget and a number of states, or else `simulate`.

    Exploring gets a `share` of the time and `most_states`, or all there is if nothing else will do.
    """
    obstacle = next(filter(None, map(_why_not_simulated, problems)), None)
    if method == SIMULATE and obstacle:
        raise ProblemError(
            f"{option('method', 'simulate')} cannot be used with {obstacle}. Use "
            f"{option('method', 'exact')}, or expressions "
            'and one start or "random" ones.'
        )
    if method == SIMULATE:
        return simulate()
    if method == EXACT or obstacle:
        try:
            return explore(budget, inf)
        except LimitError as error:
            raise _with_advice(error, obstacle) from None
    part = budget.share(share)
    # Building a closed loop cannot be interrupted, so it must not take all of the time.
    if part.remaining >= _SECONDS_TO_BUILD_A_BIT * len(problems[0].network.bits):
        with suppress(LimitError, MemoryError):
            return explore(part, MOST_STATES if most_states is None else most_states)
    return simulate()


def _why_not_simulated(problem: ControlProblem) -> str | None:
    if problem.is_game:
        return "worst_case"
    if problem.has_functions:
        return "Python functions"
    return None if problem.can_be_sampled else "the worst of a set of starts"


def _with_advice(error: LimitError, obstacle: str | None) -> LimitError:
    advice = (
        f"With {option('method', 'auto')} or {option('method', 'simulate')}, the cells are "
        "simulated instead."
    )
    if obstacle:
        advice = f"The states must be listed, as {obstacle} cannot be simulated."
    kind = type(error) if isinstance(error, SizeLimitError | TimeLimitError) else LimitError
    advised = kind(f"{str(error).rstrip('.')}. {advice}")
    advised.cause = error.cause
    return advised
