"""The methods that `solve` offers. The searches are imported late, as their solvers are slow to."""

import math
from dataclasses import replace
from importlib import import_module

from ..engine.budget import Budget
from ..engine.runtime.clock import CLOCK
from ..errors import LimitError, ProblemError
from ..model.problem import ControlProblem
from .bits.reduction import reduced_system
from .bits.system import BitSystem
from .chance.solution import ChanceSolution
from .graph.enumeration import karp, solve_listing
from .graph.solution import Solution
from .listing.state_listing import list_compactly
from .objectives.solution import ObjectiveSolution
from .stopping import INTERRUPTED

METHODS = ("auto", "howard", "karp", "bounds")
DEFAULT_SECONDS = 60

# What `auto` lists before it turns to bounds: a few seconds' work.
_MOST_STATES_FIRST = 2_000_000
_MOST_STATES_FIRST_UNDER_CHANCE = 250_000
_MOST_STEPS_FIRST = 25_000_000

AnySolution = Solution | ChanceSolution


def solve_by(
    method: str, problem: ControlProblem, system: BitSystem, budget: Budget
) -> AnySolution | ObjectiveSolution:
    if problem.objective_key:
        from .objectives.methods import solve_objective

        most = _most_states_first(problem, system)
        return solve_objective(method, problem, system, budget, most, _with_a_limit)
    obstacle = _why_no_bounds(problem)
    if method == "karp":
        problem.require_deterministic('method="karp"')
        if problem.sensors is not None:
            raise ProblemError('method="karp" cannot be used with sensors')
        return karp(problem, system, budget)
    if problem.sensors is not None:
        return _with_sensors(
            problem, system, budget, must_list=bool(obstacle) or method == "howard"
        )
    if method == "bounds":
        if obstacle:
            raise ProblemError(f'method="bounds" cannot be used: {obstacle}. Use method="howard".')
        return _search(problem, system, budget, may_list_all=False)
    if method == "howard" or obstacle:
        return _by_listing(problem, system, math.inf, budget, budget)
    listing, solving = (budget.portion(budget.remaining * share) for share in (0.3, 0.9))
    try:
        return _by_listing(problem, system, _most_states_first(problem, system), listing, solving)
    except (LimitError, MemoryError):
        interrupted = False
    except KeyboardInterrupt:
        interrupted = True
    return _search(problem, system, budget, may_list_all=True, interrupted=interrupted)


def _most_states_first(problem: ControlProblem, system: BitSystem) -> int:
    most = _MOST_STATES_FIRST_UNDER_CHANCE if problem.is_stochastic else _MOST_STATES_FIRST
    return min(most, 1 + _MOST_STEPS_FIRST // system.actions.count())


def _by_listing(
    problem: ControlProblem, system: BitSystem, max_states: float, listing: Budget, solving: Budget
) -> AnySolution:
    if not problem.is_stochastic:
        return solve_listing(problem, list_compactly(problem, system, listing, max_states), solving)
    from .chance.enumeration import list_problem, solve_process_listing

    return solve_process_listing(
        problem, list_problem(problem, system, listing, max_states), solving
    )


def _search(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    may_list_all: bool,
    interrupted: bool = False,
) -> AnySolution:
    with CLOCK.paused():
        import_module("pysat.solvers")
        from .bounds.search import Search
        from .chance_bounds.search import ChanceSearch
    search = ChanceSearch if problem.is_stochastic else Search
    return search(problem, system, _with_a_limit(budget), may_list_all).run(interrupted)


def _with_a_limit(budget: Budget) -> Budget:
    return budget.extended(DEFAULT_SECONDS) if budget.seconds is None else budget


def _with_sensors(
    problem: ControlProblem, system: BitSystem, budget: Budget, must_list: bool
) -> AnySolution:
    with CLOCK.paused():
        from .sensing.relaxed import solve_relaxed
        from .sensing.search import SensorSearch
    seeing = replace(problem, sensors=None)
    most = math.inf if must_list else _most_states_first(problem, system)
    try:
        root = solve_relaxed(
            problem, system, most, budget if must_list else budget.portion(0.3 * budget.remaining)
        )
    except LimitError:
        if must_list:
            raise
    else:
        if root is None:  # this raises, with the constraints at fault
            return _by_listing(seeing, system, math.inf, budget, budget)
        return SensorSearch(
            problem, system, (root.lower, root.upper), root, _with_a_limit(budget)
        ).run()
    if problem.is_stochastic:
        return _search(problem, system, budget, may_list_all=True)
    budget = _with_a_limit(budget)
    seen = solve_by("auto", seeing, reduced_system(seeing), budget.portion(budget.remaining / 2))
    assert isinstance(seen, Solution)
    if seen.stopped_by == INTERRUPTED:
        budget = budget.portion(0)
    return SensorSearch(
        problem, system, (seen.lower_bound, seen.run.average_cost), None, budget
    ).run()


def _why_no_bounds(problem: ControlProblem) -> str | None:
    if problem.cost_function:
        return "a cost that is a Python function cannot be bounded"
    if problem.constraint_functions:
        return "a constraint that is a Python function cannot be reasoned about"
    if problem.initial_count > 1 and not problem.distribution:
        return "it needs a single initial state, or a distribution"
    return None
