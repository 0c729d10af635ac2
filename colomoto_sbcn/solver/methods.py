"""The methods that `solve` offers."""

from importlib import import_module

from ..engine.budget import Budget
from ..engine.runtime.clock import CLOCK
from ..errors import LimitError, ProblemError
from ..model.problem import ControlProblem
from .bits.system import BitSystem
from .graph.enumeration import howard, karp, solve_listing
from .graph.solution import Solution
from .listing.state_listing import list_compactly

DEFAULT_SECONDS = 60

# What `auto` lists before it turns to bounds: about two seconds' work.
_MOST_STATES_FIRST = 2_000_000
_MOST_STEPS_FIRST = 25_000_000


def bounds(problem: ControlProblem, system: BitSystem, budget: Budget) -> Solution:
    if obstacle := _why_no_bounds(problem):
        raise ProblemError(f'method="bounds" cannot be used: {obstacle}. Use method="howard".')
    return _search(problem, system, budget, may_list_all=False)


def auto(problem: ControlProblem, system: BitSystem, budget: Budget) -> Solution:
    if _why_no_bounds(problem):
        return howard(problem, system, budget)
    most = min(_MOST_STATES_FIRST, 1 + _MOST_STEPS_FIRST // system.actions.count())
    listing = budget.portion(budget.remaining * 0.3)
    try:
        solving = budget.portion(budget.remaining * 0.9)
        return solve_listing(problem, list_compactly(problem, system, listing, most), solving)
    except (LimitError, MemoryError):
        interrupted = False
    except KeyboardInterrupt:
        interrupted = True
    return _search(problem, system, budget, may_list_all=True, interrupted=interrupted)


def _search(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    may_list_all: bool,
    interrupted: bool = False,
) -> Solution:
    with CLOCK.paused():
        import_module("pysat.solvers")
        from .bounds.search import Search  # its solvers are slow to import

    if budget.seconds is None:
        budget = budget.extended(DEFAULT_SECONDS)
    return Search(problem, system, budget, may_list_all).run(interrupted)


def _why_no_bounds(problem: ControlProblem) -> str | None:
    if problem.cost_function:
        return "a cost that is a Python function cannot be bounded"
    if problem.constraint_functions:
        return "a constraint that is a Python function cannot be reasoned about"
    return "it needs a single initial state" if problem.initial_count > 1 else None


METHODS = {"auto": auto, "howard": howard, "karp": karp, "bounds": bounds}
