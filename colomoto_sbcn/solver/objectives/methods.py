"""Which method solves a total or a game."""

import math
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

from ...engine.budget import Budget, SizeLimitError, TimeLimitError
from ...engine.runtime.clock import CLOCK
from ...errors import LimitError, ProblemError
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..stopping import INTERRUPTED, no_controller
from .listed import listing_of
from .search import ScheduleSearch
from .solution import ObjectiveSolution

_ONLY_LISTING = (
    "only target and horizon have a search, from one start and without chance, an adversary or "
    "Python functions"
)


def solve_objective(
    method: str,
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    most_states_first: int,
    with_a_limit: Callable[[Budget], Budget],
) -> ObjectiveSolution:
    is_drawn = problem.is_stochastic or problem.is_game or problem.initial_count > 1
    can_search = problem.objective.ends and not (is_drawn or problem.has_functions)
    if method == "karp":
        raise ProblemError(f'method="karp" cannot be used with {problem.objective_key}')
    if method == "bounds" and not can_search:
        raise ProblemError(f'method="bounds" cannot be used: {_ONLY_LISTING}. Use method="howard".')
    if not can_search:
        return _by_listing_alone(problem, system, budget)
    if method == "howard":
        return listing_of(problem, system, budget).solution()
    stopped_by = None
    if method == "auto":
        try:
            early = budget.portion(0.6 * budget.remaining)
            return listing_of(problem, system, early, most_states_first).solution()
        except (LimitError, MemoryError):
            pass
        except KeyboardInterrupt:
            stopped_by = INTERRUPTED
    with CLOCK.paused():
        import_module("pysat.solvers")
    return _search(problem, system, with_a_limit(budget), method == "auto", stopped_by)


def _by_listing_alone(
    problem: ControlProblem, system: BitSystem, budget: Budget
) -> ObjectiveSolution:
    try:
        return listing_of(problem, system, budget).solution()
    except (SizeLimitError, TimeLimitError) as error:
        cause = str(error).partition(" From one initial state")[0]
        raise type(error)(
            f"{cause} This problem needs its states listed: {_ONLY_LISTING}."
        ) from None


def _search(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    may_list: bool,
    stopped_by: str | None,
) -> ObjectiveSolution:
    search = ScheduleSearch(problem, system)
    try:
        with suppress(TimeLimitError):
            search.best.hold_each_action(budget.portion(0 if stopped_by else budget.remaining / 5))
        if may_list and not stopped_by:
            with suppress(LimitError):
                search.run(budget.portion(budget.remaining / 3))
            with suppress(LimitError, MemoryError):
                if not search.is_proved:
                    later = budget.portion(budget.remaining / 2)
                    return listing_of(problem, system, later, math.inf).solution()
        if not stopped_by:
            search.run(budget)
    except (SizeLimitError, MemoryError):
        stopped_by = "memory_limit"
    except TimeLimitError:
        pass
    except KeyboardInterrupt:
        stopped_by = INTERRUPTED
    if solution := search.solution(stopped_by or "time_limit", budget.unlimited()):
        return solution
    raise (
        KeyboardInterrupt
        if stopped_by == INTERRUPTED
        else no_controller(stopped_by or "time_limit")
    )
