"""Totals and games by listing: with every action, or with a treatment in their place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ...engine.budget import Budget
from ...model.actions import Choice
from ...model.objective import STEP
from ...model.problem import ControlProblem, StepFunction
from ..bits.reduction import reduced, whole_system
from ..bits.system import BitSystem, drawn_system_of
from ..chance.solution import Cost
from ..laws.closed_system import obeying
from ..treatment import Treatment, held_treatment
from .exact import Play
from .expected import Expectation
from .solution import Figures

Closing = Callable[[BitSystem], BitSystem]


def listing_of(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    max_states: float = math.inf,
    close: Closing = lambda system: system,
) -> Play | Expectation:
    """`system` is the problem's, after `close` and the reductions."""
    if not problem.is_stochastic:
        return Play.of(problem, system, budget, max_states)

    def with_draws() -> BitSystem:
        return reduced(problem, close(drawn_system_of(problem)))

    return Expectation.of(problem, system, with_draws, budget, max_states)


def figures_under(
    problem: ControlProblem, treatment: Treatment, budget: Budget, max_states: float = math.inf
) -> Figures | None:
    """Of a treatment that does not read the step, from the starts at which it is feasible."""
    close = partial(obeying, problem, treatment)
    system = reduced(problem, close(whole_system(problem)))
    return listing_of(told_of(problem, treatment), system, budget, max_states, close).figures


def held_costs(
    problem: ControlProblem, choices: Sequence[Choice], feasible_starts: int, budget: Budget
) -> dict[Choice, Cost | None]:
    """None for an action that fails from any of the `feasible_starts` that feedback can serve."""
    costs: dict[Choice, Cost | None] = {}
    for choice in choices:
        found = figures_under(problem, held_treatment(problem.network, choice), budget)
        costs[choice] = found.cost if found and found.served >= feasible_starts else None
    return costs


def free_of_limits(problem: ControlProblem) -> ControlProblem:
    """So that a treatment has a cost even if it breaks them."""
    groups = tuple((name,) for name in problem.actions.inputs)
    actions = replace(problem.actions, groups=groups, max_active=None)
    return replace(problem.unconstrained(), actions=actions)


def told_of(problem: ControlProblem, treatment: Treatment, step: int = 0) -> ControlProblem:
    """With Python functions that see the treatment's action, which its system no longer shows."""

    def told(function: StepFunction, state: dict[str, int], _: object, drawn: str) -> Any:
        action = problem.action_of(treatment.choice_at(problem.network, state | {STEP: step}))
        return function(state, action.inputs, action.mode or drawn)

    cost = partial(told, problem.cost) if callable(problem.cost) else problem.cost
    constraints = tuple(partial(told, c) if callable(c) else c for c in problem.constraints)
    return replace(problem, cost=cost, constraints=constraints)
