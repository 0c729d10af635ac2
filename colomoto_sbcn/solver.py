"""Choose the algorithm for a problem and a method from one table, or refuse, and run it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from pkgutil import resolve_name
from typing import NamedTuple

from .advice import call, option
from .engine.budget import Budget, SizeLimitError, TimeLimitError
from .engine.runtime.clock import CLOCK
from .errors import LimitError, ProblemError, unknown
from .explicit import explore
from .explicit.graph import GraphModel, KarpModel
from .explicit.graph_exploration import UNMERGED
from .explicit.model import Request
from .explicit.solution import BOUNDS, HOWARD, KARP, Solution, Stop
from .model.objective import ObjectiveKind
from .model.populations import without_updates
from .model.problem import ControlProblem, DynamicsKind
from .system.reduction import reduced_system
from .system.system import System

METHODS = ("auto", HOWARD, KARP, BOUNDS)
DEFAULT_SECONDS = 60
# What `auto` explores before it turns to a search: a few seconds' work.
_MOST_STATES_FIRST = 2_000_000
_MOST_STOCHASTIC_STATES_FIRST = 250_000
_MOST_STEPS_FIRST = 25_000_000


class Algorithms(NamedTuple):
    """Lists the further methods for one kind of problem. Every kind can be solved by `howard`."""

    karp: type[GraphModel] | None = None
    search: str | None = None
    """The class that `bounds` runs. It is named, since the searches are slow to import."""
    takes_sensors: bool = False
    first_shares: tuple[float, float] = (0.3, 0.9)
    """The parts of a time limit by which `auto` must have explored, and solved, or else search."""


_CYCLES = "cycles.search:CycleSearch"
_PATHS = "paths:PathSearch"
_STOCHASTIC = "stochastic.search:StochasticSearch"
_Dynamics, _Objective = DynamicsKind, ObjectiveKind

ALGORITHMS: Mapping[tuple[DynamicsKind, ObjectiveKind], Algorithms] = {
    (_Dynamics.SYNCHRONOUS, _Objective.AVERAGE): Algorithms(KarpModel, _CYCLES, takes_sensors=True),
    (_Dynamics.SYNCHRONOUS, _Objective.TARGET): Algorithms(
        search=_PATHS, takes_sensors=True, first_shares=(0.6, 0.6)
    ),
    (_Dynamics.SYNCHRONOUS, _Objective.HORIZON): Algorithms(search=_PATHS, first_shares=(0.6, 0.6)),
    (_Dynamics.SYNCHRONOUS, _Objective.DISCOUNT): Algorithms(takes_sensors=True),
    (_Dynamics.STOCHASTIC, _Objective.AVERAGE): Algorithms(search=_STOCHASTIC, takes_sensors=True),
    (_Dynamics.STOCHASTIC, _Objective.TARGET): Algorithms(takes_sensors=True),
    (_Dynamics.STOCHASTIC, _Objective.HORIZON): Algorithms(),
    (_Dynamics.STOCHASTIC, _Objective.DISCOUNT): Algorithms(takes_sensors=True),
    (_Dynamics.ASYNCHRONOUS, _Objective.AVERAGE): Algorithms(
        search=_STOCHASTIC, takes_sensors=True
    ),
    (_Dynamics.ASYNCHRONOUS, _Objective.TARGET): Algorithms(takes_sensors=True),
    (_Dynamics.ASYNCHRONOUS, _Objective.DISCOUNT): Algorithms(takes_sensors=True),
    (_Dynamics.GAME, _Objective.AVERAGE): Algorithms(),
    (_Dynamics.GAME, _Objective.TARGET): Algorithms(),
    (_Dynamics.GAME, _Objective.HORIZON): Algorithms(),
    (_Dynamics.GAME, _Objective.DISCOUNT): Algorithms(),
    (_Dynamics.SAMPLED_DATA, _Objective.AVERAGE): Algorithms(),
    (_Dynamics.SAMPLED_DATA, _Objective.HORIZON): Algorithms(),
}
"""A pair that is missing is refused. A test holds docs/objectives.md against this table."""


def algorithms_for(problem: ControlProblem) -> Algorithms:
    """Return the problem's row of the table, or refuse a problem that no method takes."""
    if problem.updates:
        raise ProblemError(
            f"solve cannot take the population that {problem.updates.source} updates: a feedback "
            f"law is for one cell. Use {call('plan')} for a schedule. {without_updates()}"
        )
    if problem.is_cultured:
        key = "pharmacology" if problem.pharmacology else "a preculture"
        raise ProblemError(
            f"solve cannot take {'division or death' if problem.grows else key}: a "
            f"feedback law is for one cell, and these keys are for a dish. Use {call('plan')} for "
            "a schedule, or leave them out."
        )
    check_sensors(problem)
    algorithms = ALGORITHMS.get((problem.dynamics_kind, problem.objective.kind))
    if algorithms is None:
        raise ProblemError(
            f"interval cannot be used with {problem.objective.kind} in solve, unless there is a "
            "horizon. Give a horizon and a terminal_cost, or leave interval out."
        )
    return algorithms


def check_sensors(problem: ControlProblem) -> None:
    """Refuse sensors where no method takes them."""
    algorithms = ALGORITHMS.get((problem.dynamics_kind, problem.objective.kind), Algorithms())
    if problem.sensors is not None and not (algorithms.takes_sensors or problem.is_cultured):
        raise _refusal("sensors", problem, lambda row: row.takes_sensors)


def solve_problem(problem: ControlProblem, system: System, method: str, budget: Budget) -> Solution:
    """Solve `problem`, whose reduced form is `system`, by one of the `METHODS`."""
    if not isinstance(method, str) or method not in METHODS:
        raise ProblemError(unknown("method", method, METHODS))
    algorithms = algorithms_for(problem)
    if method == KARP:
        if algorithms.karp is None:
            raise _refusal('method="karp"', problem, lambda row: row.karp)
        if problem.sensors is not None:
            raise ProblemError(f"{option('method', 'karp')} cannot be used with sensors")
        return algorithms.karp.explore(problem, system, budget, UNMERGED).solution(KARP)

    obstacle = _why_no_search(problem, algorithms)
    if problem.sensors is not None:
        return _with_sensors(
            problem, system, budget, must_explore=bool(obstacle) or method == HOWARD
        )
    if method == BOUNDS:
        if obstacle:
            raise ProblemError(
                f"{option('method', 'bounds')} cannot be used: {obstacle}. Use "
                f"{option('method', 'howard')}."
            )
        return _search(problem, system, budget, may_explore=False)
    if method == HOWARD or obstacle:
        return _exactly(problem, system, budget, obstacle)

    exploring, solving = (budget.share(s) for s in algorithms.first_shares)
    try:
        model = explore(problem, system, exploring, Request(_most_states_first(problem, system)))
        model.use_budget(solving)
        return model.solution()
    except (LimitError, MemoryError):
        model, is_interrupted = None, False  # the search needs the memory
    except KeyboardInterrupt:
        model, is_interrupted = None, True
    return _search(problem, system, budget, may_explore=True, is_interrupted=is_interrupted)


def _exactly(
    problem: ControlProblem, system: System, budget: Budget, obstacle: str | None
) -> Solution:
    """Explore and solve every reachable state. At a limit, say whether a search could help."""
    try:
        if problem.is_sampled_data:
            from .search.sampled_data import explore_sampled

            return explore_sampled(problem, system, budget, Request()).solution()
        return explore(problem, system, budget, Request()).solution()
    except (SizeLimitError, TimeLimitError) as error:
        advice = (
            f"With {option('method', 'auto')} or {option('method', 'bounds')}, a search returns "
            "its best so far"
        )
        if obstacle:
            advice = f"This problem needs its states listed: {obstacle}"
        raise type(error)(f"{error} {advice}.") from None


def _search(
    problem: ControlProblem,
    system: System,
    budget: Budget,
    may_explore: bool,
    is_interrupted: bool = False,
) -> Solution:
    with CLOCK.paused():
        import_module("pysat.solvers")
        search = resolve_name(f"{__package__}.search.{algorithms_for(problem).search}")
    solution: Solution = search(problem, system, _with_a_limit(budget), may_explore).run(
        is_interrupted
    )
    return solution


def _with_sensors(
    problem: ControlProblem, system: System, budget: Budget, must_explore: bool
) -> Solution:
    """Solve with all nodes seen, and search from that bound for a policy over the sensors."""
    with CLOCK.paused():
        from .search.sensors import RELAXED, SensorSearch

    most = math.inf if must_explore else _most_states_first(problem, system)
    first = budget if must_explore else budget.share(0.3)
    try:
        root = explore(problem, system, first, RELAXED._replace(max_states=most))
        all_nodes = root.solution().value
    except LimitError:
        if must_explore:
            raise
    else:
        budget = _with_a_limit(budget)
        return SensorSearch(problem, system, budget, all_nodes, root).run()
    if problem.is_stochastic:  # its search keeps to the sensors by itself
        return _search(problem, system, budget, may_explore=True)
    budget, seeing = _with_a_limit(budget), replace(problem, sensors=None)
    half = budget.share(1 / 2)
    seen = solve_problem(seeing, reduced_system(seeing), "auto", half)
    if seen.stopped_by is Stop.INTERRUPTED:
        budget = budget.at_most(0)
    return SensorSearch(problem, system, budget, seen.value, None).run()


def _why_no_search(problem: ControlProblem, algorithms: Algorithms) -> str | None:
    if algorithms.search is None:
        return f"there is no search with {_culprit(problem, lambda row: row.search)}"
    if problem.cost_function:
        return "a cost that is a Python function cannot be bounded"
    if problem.constraint_functions:
        return "a constraint that is a Python function cannot be reasoned about"
    if problem.initial_count > 1 and not problem.distribution:
        return "a search needs a single initial state, or a distribution"
    return None


def _refusal(
    what: str, problem: ControlProblem, offers: Callable[[Algorithms], object]
) -> ProblemError:
    return ProblemError(f"{what} cannot be used with {_culprit(problem, offers)}")


def _culprit(problem: ControlProblem, offers: Callable[[Algorithms], object]) -> str:
    """Name the keys that put the problem in a row for which `offers` is false."""
    objective = problem.objective.kind
    if not any(offers(row) for (_, kind), row in ALGORITHMS.items() if kind is objective):
        return objective
    dynamics = "worst_case" if problem.is_game else problem.sources_of_chance
    if problem.is_sampled_data:
        keys = problem.objective
        return (
            "interval"
            if keys.interval
            else "washout"
            if keys.washout
            else f"horizon and {dynamics}"
        )
    if any(offers(row) for (kind, _), row in ALGORITHMS.items() if kind is problem.dynamics_kind):
        return f"{objective} and {dynamics}"
    return dynamics


def _most_states_first(problem: ControlProblem, system: System) -> int:
    most = _MOST_STOCHASTIC_STATES_FIRST if problem.is_stochastic else _MOST_STATES_FIRST
    return min(most, 1 + _MOST_STEPS_FIRST // system.actions.count())


def _with_a_limit(budget: Budget) -> Budget:
    return budget.extended(DEFAULT_SECONDS) if budget.seconds is None else budget
