"""Solving one set. This is what runs on a worker.

What a set costs when all of its targets are held on.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..analysis.baselines import compare
from ..analysis.result import Result, assess
from ..engine.budget import Budget
from ..engine.runtime import cache
from ..errors import InfeasibleError, LimitError, SBCNError
from ..evaluation.evaluator import MAX_CONSTANT_SECONDS, evaluate_constants
from ..explicit.solution import Cost, Stop
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..policy.policy import constant_policy
from ..solver import solve_problem
from ..system.reduction import reduced_system, whole_system
from ..system.system import System
from .candidates import ScreenSpec, Targets
from .orphans import end_with

OPTIMAL = "optimal"
NOT_PROVED = "not proved"
INFEASIBLE = "infeasible"
LIMIT = "limit"
FAILED = "failed"

_MOST_SPECS_KEPT = 4
_CANDIDATES_WORTH_COMPILING = 8
_specs: dict[str, ScreenSpec] = {}


class Row(NamedTuple):
    status: str
    cost: Cost | None = None
    """Under the problem's objective."""
    lower_bound: Cost | None = None
    transient_cost: Cost | None = None
    constant_cost: Cost | None = None
    message: str = ""
    infeasible_states: int | None = None
    """The initial states that no controller serves. The costs are those of the others."""
    upper_bound: Cost | None = None
    standard_error: float = 0.0
    held_cost: Cost | None = None

    @property
    def is_proved(self) -> bool:
        return self.status in (OPTIMAL, INFEASIBLE)


class Workplace(NamedTuple):
    """What a worker is told with each set."""

    memory: int | None = None
    """For one set. None leaves it to the worker."""
    cache: Path | None = None
    """Where machine code is shared, if not in the usual place."""
    screen_process: int | None = None


def solve_set(spec: ScreenSpec, targets: Targets, workplace: Workplace | None = None) -> Row:
    """A set that fails is a row like any other."""
    try:
        return _solve(spec, targets, workplace)
    except InfeasibleError as error:
        return Row(INFEASIBLE, message=str(error), infeasible_states=spec.problem.initial_count)
    except (LimitError, MemoryError) as error:
        return Row(LIMIT, message=str(error) or "out of memory")
    except Exception as error:
        return Row(FAILED, message=str(error) if isinstance(error, SBCNError) else repr(error))


def _solve(spec: ScreenSpec, targets: Targets, workplace: Workplace | None) -> Row:
    problem = spec.problem_with(targets)
    budget = Budget(spec.time_limit, workplace.memory if workplace else None)
    if workplace and len(spec.prices) >= _CANDIDATES_WORTH_COMPILING:
        budget.expect(math.inf)  # the sets may each be small, but they are many
    budget.threads = 1  # the cores go to other sets
    system = reduced_system(problem)
    solution = solve_problem(problem, system, "auto", budget)
    if solution.stopped_by is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    constant, result, notes = None, Result(problem, solution), []
    if not result.value.is_optimal:
        notes.append(f"stopped by {solution.stopped_by or 'rounding'}")
    elif not (result.transient_optimal or problem.objective.is_total):
        notes.append("the transient cost is not proved least")
    if solution.estimate and not solution.estimate.is_settled:
        notes.append("the simulated runs had not settled")
    feasible = solution.value.feasible_starts
    known: Mapping[Choice, Cost | None] = {}
    with suppress(LimitError):
        baselines, known = compare(problem, system, feasible, budget)
        constant = baselines.best_constant
        notes += ["constant_cost is simulated"] * baselines.simulated
    held, remark = held_cost(spec, targets, problem, system, feasible, known, budget)
    return Row(
        OPTIMAL if result.value.is_optimal else NOT_PROVED,
        result.value.cost,
        result.value.lower,
        result.solution.transient_cost,
        constant,
        "; ".join(filter(None, [*notes, remark])),
        result.infeasible_states,
        result.value.upper,
        result.value.standard_error,
        held,
    )


def with_held_cost(spec: ScreenSpec, targets: Targets, row: Row) -> Row:
    """For a row that release 1.0.0 stored."""
    if row.infeasible_states is None or row.cost is None:
        return row
    problem = spec.problem_with(targets)
    feasible = problem.initial_count - row.infeasible_states
    held, remark = held_cost(
        spec, targets, problem, reduced_system(problem), feasible, {}, Budget()
    )
    return row._replace(held_cost=held, message="; ".join(filter(None, [row.message, remark])))


def install(spec: ScreenSpec, workplace: Workplace) -> None:
    """Keep the plan in this worker."""
    end_with(workplace.screen_process)
    _specs[spec.token] = spec
    for stale in list(_specs)[:-_MOST_SPECS_KEPT]:
        _specs.pop(stale, None)


def work(spec: ScreenSpec | str, targets: Targets, workplace: Workplace) -> Row | None:
    """Solve a set, given its plan or the token of one. None if that plan is not installed here."""
    end_with(workplace.screen_process)
    known = _specs.get(spec) if isinstance(spec, str) else spec
    if known is None:
        return None
    with cache.using(workplace.cache):
        return solve_set(known, targets, workplace)


def held_cost(
    spec: ScreenSpec,
    targets: Targets,
    problem: ControlProblem,
    system: System,
    feasible_starts: int,
    known: Mapping[Choice, Cost | None],
    budget: Budget,
) -> tuple[Cost | None, str]:
    """Return the cost with all `targets` on, or None if that is not allowed, and any remark.

    `problem` is that of `targets`, and `system` its reduction, on which some costs are `known`.
    """
    if not spec.may_hold(targets):
        return None, ""
    if problem.objective.stops_at_target:  # what a dropped input costs depends on the run
        system = whole_system(problem)
    kept = [name for name in system.actions.inputs if name in targets]
    choice = Choice(tuple((name, 1) for name in kept), system.actions.modes[0])
    budget, remark = budget.extended(MAX_CONSTANT_SECONDS), ""
    try:
        if choice in known:
            cost = known[choice]
        elif problem.is_stochastic and not problem.objective.is_total:
            found = assess(problem, constant_policy(problem.network, choice), 0, budget).solution
            cost = None if found.violation else found.value.cost
            if found.estimate and found.value.standard_error and not found.violation:
                remark = "held_cost is simulated" + ", and had not settled" * (
                    not found.estimate.is_settled
                )
        else:
            cost = evaluate_constants(problem, system, [choice], feasible_starts, budget)[choice]
    except LimitError:
        return None, "held_cost takes too long to find"
    return spec.with_prices(cost, set(targets) - set(kept)), remark
