"""Work out what a given policy costs. Searches, baselines, screens and `evaluate` all ask here.

A policy is evaluated by closing the loop with it, and solving the closed loop like any other
problem. With one action in each state, the least cost is the policy's own.
"""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from ..engine.budget import Budget
from ..errors import LimitError
from ..explicit import explore
from ..explicit.graph import GraphModel
from ..explicit.graph_exploration import explore_each_action
from ..explicit.model import Detail, ExplicitModel, Request, explore_phases
from ..explicit.solution import BOUNDS, Cost, Estimate, Solution, Value, tidy
from ..logic.circuit import Atom
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..policy.closing import close_loop, with_policy_in_functions
from ..policy.policy import RulePolicy, constant_policy
from ..system.reduction import reduced, whole_system
from ..system.system import System

MAX_CONSTANT_ACTIONS = 1024
MAX_CONSTANT_SECONDS = 10
_MOST_STATES_OF_A_CHAIN = 250_000


def evaluate_policy(
    problem: ControlProblem,
    policy: RulePolicy,
    budget: Budget,
    request: Request,
    system: System | None = None,
    watched: Collection[Atom] = (),
) -> Solution | None:
    """Return the policy's exact cost, from the starts at which it meets the constraints.

    Parameters
    ----------
    request
        The most states to explore, and how much to work out. Past that, `LimitError` is raised.
    system
        The problem's system, if the caller has one that holds all that the policy reads and sets.
    watched
        Bits that the phenotype must cover, even if the cost does not depend on them.

    Returns
    -------
    Solution or None
        None if the policy is feasible from no start, or not from all of a distribution.
    """
    model = _closed_loop_model(problem, policy, budget, request, system, watched)
    return model.value and model.solution(BOUNDS)


def _closed_loop_model(
    problem: ControlProblem,
    policy: RulePolicy,
    budget: Budget,
    request: Request,
    system: System | None = None,
    watched: Collection[Atom] = (),
) -> ExplicitModel[Any]:
    budget.check()
    request = request._replace(policy=policy)
    if request.detail > Detail.VALUE:
        watched = [*watched, *policy.reads]
    closed = close_loop(problem, policy, system or whole_system(problem))
    closed = reduced(problem, closed, watched)
    if not policy.changes:
        return explore(with_policy_in_functions(problem, policy), closed, budget, request)
    models = explore_phases(problem, policy, closed, partial(explore, budget=budget), request)
    for later, earlier in pairwise(reversed(models)):
        earlier.continue_with(later)
    return models[0]


def assess_policy(
    problem: ControlProblem,
    policy: RulePolicy,
    budget: Budget,
    max_states: float,
    watched: Collection[Atom] = (),
    simulate: Callable[[], Estimate] | None = None,
    may_merge: bool = False,
) -> Solution:
    """Return the cost of a policy that may break the constraints, and the probability that it does.

    What cannot be found within the `budget` and `max_states` is left to `simulate`, or without
    that raises `LimitError`. A policy that may miss the target costs infinity. If states are
    merged, the solution has no phenotype.
    """
    request = Request(max_states, Detail.LONG_RUN, may_merge)
    exact = None
    try:
        exact = evaluate_policy(problem.unconstrained(), policy, budget, request, watched=watched)
        if exact is None or exact.value.feasible_starts < problem.initial_count:
            exact = Solution(BOUNDS, Value(math.inf, math.inf, math.inf, {}), rules=policy)
        if not (problem.constraints or (policy.uses_inputs and problem.actions.has_limits)):
            return exact
        from .probabilities import violation_probability

        return _with_figure(
            exact, "violation", *violation_probability(problem, policy, budget, max_states)
        )
    except (LimitError, MemoryError):
        if simulate is None:
            raise
    budget.status.stage = "simulating"
    runs = simulate()
    value = Value(runs.cost, -math.inf, math.inf, {}, runs.standard_error)
    solution = exact or Solution(BOUNDS, value, rules=policy)
    return replace(solution, estimate=runs, violation=runs.violation)


def with_success(
    solution: Solution,
    problem: ControlProblem,
    budget: Budget,
    max_states: float,
    simulate: Callable[[], Estimate] | None,
) -> Solution:
    """Add the probability of reaching the target to what `assess_policy` has found.

    It stays None if neither exploration nor simulation can find it within the limits.
    """
    policy, runs = solution.rules, solution.estimate
    assert policy is not None
    if solution.value.upper < math.inf:
        return replace(solution, success=1.0)
    if runs is None:
        with suppress(LimitError, MemoryError):
            success, error = _success(problem.unconstrained(), policy, budget, max_states)
            return _with_figure(solution, "success", success, error)
        with suppress(LimitError):
            runs = simulate() if simulate else None
    return replace(solution, estimate=runs, success=runs.success if runs else None)


def _success(
    problem: ControlProblem, policy: RulePolicy, budget: Budget, max_states: float
) -> tuple[float, float]:
    """Return the probability of the target with its error, for a policy that may miss it."""
    if problem.is_stochastic:
        from .probabilities import success_probability

        return success_probability(problem, policy, budget, max_states)
    if not problem.distribution:  # the worst start fails for certain
        return 0.0, 0.0
    model = _closed_loop_model(problem, policy, budget, Request(max_states, Detail.VALUE))
    assert isinstance(model, GraphModel)
    return float(model.probability_of_feasible_start), 0.0


def _with_figure(solution: Solution, name: str, figure: float, error: float) -> Solution:
    changes: dict[str, Any] = {name: figure}
    errors = {**solution.error_bounds, name: error} if error else solution.error_bounds
    return replace(solution, error_bounds=errors, **changes)


def evaluate_constants(
    problem: ControlProblem,
    system: System,
    choices: Sequence[Choice],
    feasible_starts: int,
    budget: Budget,
    max_states: float = math.inf,
) -> dict[Choice, Value | None]:
    """Return the value of each action when it is kept for ever, with no treatment first.

    The value is None if the action fails from any of the `feasible_starts` that feedback can serve.
    Actions that are proved to lose to another may be left out.
    """
    request = Request(max_states, Detail.VALUE)

    def if_feasible(value: Value | None) -> Value | None:
        return value if value and value.feasible_starts >= feasible_starts else None

    def value_of(choice: Choice) -> Value | None:
        policy = constant_policy(problem.network, choice)
        solution = evaluate_policy(problem, policy, budget, request, system)
        return if_feasible(solution.value) if solution else None

    if problem.is_total_or_game or problem.has_functions:
        return {choice: value_of(choice) for choice in choices}
    if not problem.is_stochastic:  # the same answers, without rebuilding the circuit for each
        spaces = explore_each_action(problem, system, choices, budget)
        values = (GraphModel(problem, space, budget, request).value for space in spaces)
        return dict(zip(choices, map(if_feasible, values), strict=True))
    if not problem.can_be_sampled:
        return {choice: value_of(choice) for choice in choices}
    from .trap_spaces import constant_cost_ranges

    # Trap spaces settle most actions or rule them out, so that few have to be explored.
    request = request._replace(max_states=min(max_states, _MOST_STATES_OF_A_CHAIN))
    ranges = constant_cost_ranges(problem, system, choices, budget)
    least: Cost = min((ceiling for _, ceiling, is_safe in ranges if is_safe), default=math.inf)
    found: dict[Choice, Value | None] = {}
    for choice, (floor, ceiling, is_safe) in zip(choices, ranges, strict=True):
        if is_safe and tidy(floor) == tidy(ceiling):
            found[choice] = Value(float(tidy(ceiling)), floor, ceiling, {})
        elif floor <= least or not found:
            found[choice] = value_of(choice)
        if value := found.get(choice):
            least = min(least, value.cost + value.standard_error)
    return found
