"""Work out what a given policy costs. Searches, baselines, screens and `evaluate` all ask here.

A policy is evaluated by closing the loop with it, and solving the closed loop like any other
problem. With one action in each state, the least cost is the policy's own. What goes by the clock
is followed along its timeline instead.
"""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from ..engine.budget import Budget
from ..engine.runtime.clock import CLOCK
from ..errors import LimitError
from ..explicit import explore
from ..explicit.graph import GraphModel
from ..explicit.graph_exploration import explore_each_action
from ..explicit.model import Detail, ExplicitModel, Request, explore_phases
from ..explicit.solution import (
    BOUNDS,
    Cost,
    Estimate,
    Phenotype,
    Solution,
    Value,
    in_fractions,
    tidy,
)
from ..logic.circuit import Atom
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..model.schedule import Timetable
from ..policy.closing import close_loop, with_policy_in_functions
from ..policy.policy import RulePolicy, constant_policy
from ..policy.timeline import Treatment, timeline_of
from ..system.reduction import reduced, whole_system
from ..system.system import System

if TYPE_CHECKING:
    from .transient import TransientAnalysis

MAX_EVALUATED_STATES = 2_000_000
MAX_CONSTANT_ACTIONS = 1024
MAX_CONSTANT_SECONDS = 10
_MOST_STATES_OF_A_CHAIN = 250_000
_OPERATIONS_A_STATE = 10_000
"""The work that following a stage may take, for each state that may be explored."""


def evaluate_policy(
    problem: ControlProblem,
    policy: Treatment,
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
    if isinstance(policy, Timetable) or goes_by_the_clock(problem, policy):
        return _along_timeline(problem, policy, budget, request, watched)
    model = _closed_loop_model(problem, policy, budget, request, system, watched)
    return model.value and model.solution(BOUNDS)


def goes_by_the_clock(problem: ControlProblem, treatment: Treatment) -> bool:
    """Tell whether a treatment must be followed along its timeline, as no closed loop can hold it.

    Under a constant treatment, an interval makes no difference.
    """
    if isinstance(treatment, Timetable):
        return True
    return problem.is_sampled_data and bool(problem.objective.horizon or treatment.reads)


def follow(
    problem: ControlProblem,
    treatment: Treatment,
    budget: Budget,
    max_states: float,
    watched: Collection[Atom] = (),
) -> "TransientAnalysis":
    """Explore the states along a treatment's timeline. With `max_states`, limit the work too."""
    with CLOCK.paused():
        from .transient import TransientAnalysis

    return TransientAnalysis(
        problem, treatment, budget, max_states, watched, _OPERATIONS_A_STATE * max_states
    )


def solution_of(treatment: Treatment, value: Value) -> Solution:
    """Return the solution that holds a treatment and its value."""
    if isinstance(treatment, Timetable):
        return Solution(BOUNDS, value, schedule=treatment)
    return Solution(BOUNDS, value, rules=treatment)


def _along_timeline(
    problem: ControlProblem,
    treatment: Treatment,
    budget: Budget,
    request: Request,
    watched: Collection[Atom],
) -> Solution | None:
    analysis = follow(problem, treatment, budget, request.max_states, watched)
    if analysis.value is None:
        return None
    value = analysis.value
    value = in_fractions(problem, treatment, value) if isinstance(treatment, Timetable) else value
    solution = replace(solution_of(treatment, value), start=analysis.start)
    if request.detail == Detail.VALUE or problem.objective.is_total or not watched:
        return solution
    from .course import Course

    levels, errors, *_ = Course(analysis, watched).final()
    bound = max(errors.values(), default=0.0)
    return replace(solution, phenotype=Phenotype(levels, {}, (), errors, True, bound))


def _closed_loop_model(
    problem: ControlProblem,
    policy: RulePolicy,
    budget: Budget,
    request: Request,
    system: System | None = None,
    watched: Collection[Atom] = (),
) -> ExplicitModel[Any]:
    budget.check()
    problem, request = problem.with_objective(interval=None), request._replace(policy=policy)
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
    policy: Treatment,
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
        budget.count_states(1, max_states)
        exact = evaluate_policy(problem.unconstrained(), policy, budget, request, watched=watched)
        if exact is None or exact.value.feasible_starts < problem.initial_count:
            exact = solution_of(policy, Value(math.inf, math.inf, math.inf, {}))
        return _with_figure(exact, "violation", *_violation(problem, policy, budget, max_states))
    except (LimitError, MemoryError):
        if simulate is None:
            raise
    budget.status.stage = "simulating"
    runs = simulate()
    value = Value(runs.cost, -math.inf, math.inf, {}, runs.standard_error)
    violation = 1.0 if _has_too_many_on(problem, policy) else runs.violation
    return replace(exact or solution_of(policy, value), estimate=runs, violation=violation)


def _violation(
    problem: ControlProblem, treatment: Treatment, budget: Budget, max_states: float
) -> tuple[float, float]:
    """Return the probability of breaking a constraint or a limit on the inputs, with its error."""
    if _has_too_many_on(problem, treatment):
        return 1.0, 0.0
    may_exceed = isinstance(treatment, RulePolicy) and treatment.uses_inputs
    if not (problem.constraint_names or (may_exceed and problem.actions.has_limits)):
        return 0.0, 0.0
    if isinstance(treatment, Timetable) or goes_by_the_clock(problem, treatment):
        return follow(problem, treatment, budget, max_states).violation()
    from .probabilities import violation_probability

    return violation_probability(problem, treatment, budget, max_states)


def _has_too_many_on(problem: ControlProblem, treatment: Treatment) -> bool:
    """Tell whether a schedule ever has more doses above 0 than `max_active`."""
    if not isinstance(treatment, Timetable) or problem.max_active is None:
        return False
    return any(len(d.doses) > problem.max_active for d in timeline_of(problem, treatment).dosings)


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
    policy, runs = solution.schedule or solution.rules, solution.estimate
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
    problem: ControlProblem, policy: Treatment, budget: Budget, max_states: float
) -> tuple[float, float]:
    """Return the probability of the target with its error, for a policy that may miss it."""
    if isinstance(policy, Timetable) or goes_by_the_clock(problem, policy):
        return follow(problem, policy, budget, max_states).success()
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
