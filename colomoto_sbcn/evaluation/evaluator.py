"""Work out what a given policy costs. Searches, baselines, screens and `evaluate` all ask here.

A policy is evaluated by closing the loop with it, and solving the closed loop like any other
problem. With one action in each state, the least cost is the policy's own.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

from ..engine.budget import Budget
from ..errors import LimitError
from ..explicit import explore
from ..explicit.graph import GraphModel
from ..explicit.graph_exploration import explore_each_action
from ..explicit.model import Detail, Request, explore_phases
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
    request = request._replace(policy=policy)
    if request.detail > Detail.VALUE:
        watched = [*watched, *policy.reads]
    closed = close_loop(problem, policy, system or whole_system(problem))
    closed = reduced(problem, closed, watched)
    if policy.changes:
        models = explore_phases(problem, policy, closed, partial(explore, budget=budget), request)
        for later, earlier in pairwise(reversed(models)):
            earlier.continue_with(later)
        model = models[0]
    else:
        model = explore(with_policy_in_functions(problem, policy), closed, budget, request)
    return model.value and model.solution(BOUNDS)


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
        return _with_probabilities(exact, problem, policy, budget, max_states)
    except (LimitError, MemoryError):
        if simulate is None:
            raise
    budget.status.stage = "simulating"
    runs = simulate()
    value = Value(runs.cost, -math.inf, math.inf, {}, runs.standard_error)
    solution = exact or Solution(BOUNDS, value, rules=policy)
    return replace(solution, estimate=runs, violation=runs.violation)


def _with_probabilities(
    solution: Solution, problem: ControlProblem, policy: RulePolicy, budget: Budget, most: float
) -> Solution:
    """Add the probabilities of breaking a constraint and of reaching the target, where in doubt."""
    may_break = problem.constraints or (policy.uses_inputs and problem.actions.has_limits)
    may_miss = solution.value.cost == math.inf
    if not (may_break or may_miss):
        return solution
    from .probabilities import success_probability, violation_probability

    violation = violation_probability(problem, policy, budget, most) if may_break else (0.0, 0.0)
    success = success_probability(problem, policy, budget, most) if may_miss else (None, 0.0)
    errors = {"violation": violation[1], "success": success[1]}
    errors = {**solution.error_bounds, **{name: error for name, error in errors.items() if error}}
    return replace(solution, violation=violation[0], success=success[0], error_bounds=errors)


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
