"""Work out exactly what a given policy costs. Searches, baselines and `evaluate` all ask here.

A policy is evaluated by closing the loop with it, and solving the closed loop like any other
problem. With one action in each state, the least cost is the policy's own. What goes by the clock
is an experiment instead.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from ..engine.budget import Budget
from ..engine.runtime.clock import CLOCK
from ..experiment.exposure import action_in_cell, partial_doses
from ..experiment.treatment import Treatment, constant_dosing, protocol_of
from ..explicit import explore
from ..explicit.graph import GraphModel
from ..explicit.graph_exploration import explore_each_action
from ..explicit.model import Detail, ExplicitModel, Request, explore_phases
from ..explicit.solution import BOUNDS, Cost, Solution, Value, tidy
from ..logic.circuit import Atom
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..policy.closing import close_loop, with_policy_in_functions
from ..policy.policy import RulePolicy, constant_policy
from ..system.reduction import reduced, whole_system
from ..system.system import System

if TYPE_CHECKING:
    from ..experiment.explored.costs import ExploredProtocol

MAX_CONSTANT_ACTIONS = 1024
MAX_CONSTANT_SECONDS = 10
_MOST_STATES_OF_A_CHAIN = 250_000
_MOST_STARTS_UNMERGED = 1 << 16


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
    if closed_loop_law(problem, policy) is None:
        [explored] = explore_treatments(problem, [policy], budget, request.max_states, obeys=True)
        return explored.value and Solution(BOUNDS, explored.value, explored.start, policy)
    model = closed_loop_model(problem, policy, budget, request, system, watched)
    return model.value and model.solution(BOUNDS)


def closed_loop_law(problem: ControlProblem, treatment: Treatment) -> RulePolicy | None:
    """Return the law whose closed loop gives a treatment's cost, or None if it goes by the clock.

    Under a constant treatment, an interval makes no difference.
    """
    objective = problem.objective
    if problem.is_cultured:
        return None
    if isinstance(treatment, RulePolicy):
        is_timed = problem.is_sampled_data and (objective.horizon or treatment.reads)
        return None if is_timed else treatment
    dosing = constant_dosing(problem, treatment)
    if dosing is None or partial_doses(problem, [dosing]):
        return None
    # Only a closed loop gives fractions, plays an adversary and merges many starts.
    is_plain = problem.is_stochastic and problem.initial_count <= _MOST_STARTS_UNMERGED
    if objective.horizon and (problem.is_sampled_data or is_plain):
        return None
    return constant_policy(problem.network, action_in_cell(problem.network, dosing, {}))


def explore_treatments(
    problem: ControlProblem,
    treatments: Sequence[Treatment],
    budget: Budget,
    max_states: float,
    *,
    watched: Collection[Atom] = (),
    obeys: bool = False,
) -> "list[ExploredProtocol]":
    """Explore at once the states that some treatments reach."""
    with CLOCK.paused():
        from ..experiment.explored.protocols import explore_protocols

    protocols = [protocol_of(problem, treatment) for treatment in treatments]
    return explore_protocols(problem, protocols, budget, max_states, watched=watched, obeys=obeys)


def closed_loop_model(
    problem: ControlProblem,
    policy: RulePolicy,
    budget: Budget,
    request: Request,
    system: System | None = None,
    watched: Collection[Atom] = (),
) -> ExplicitModel[Any]:
    """Explore the closed loop of a policy."""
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
