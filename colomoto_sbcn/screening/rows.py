"""Solve one set of a screen into its row, in this process or on a worker."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from ..analysis.baselines import Baselines, Comparison, compare
from ..analysis.screen_rows import FAILED, INFEASIBLE, LIMIT, NOT_PROVED, OPTIMAL, Row, Targets
from ..engine.budget import Budget, SizeLimitError
from ..errors import InfeasibleError, LimitError, SBCNError
from ..evaluation.evaluator import MAX_CONSTANT_SECONDS, evaluate_constants
from ..evaluation.member import MemberOutcome
from ..explicit.solution import SIMULATE, Stop, Value
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..parallel.tasks import Workplace
from ..policy.policy import constant_policy
from ..solver import solve_problem
from ..system.reduction import reduced_system, whole_system
from ..system.system import System
from .candidates import ScreenSpec
from .plan_rows import CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED, held_row, planned_row

_CANDIDATES_WORTH_COMPILING = 8


@dataclass(frozen=True)
class ScreenJob:
    """Offers a screen as a job for `run_tasks`, whose tasks are its sets."""

    name: ClassVar[str] = "screen"
    task_name: ClassVar[str] = "set"

    spec: ScreenSpec

    @property
    def token(self) -> str:
        return self.spec.token

    @property
    def has_functions(self) -> bool:
        return any(problem.has_functions for problem in self.spec.members.problems)

    def answer(self, task: Targets, workplace: Workplace | None) -> Row:
        """Return the row of one set."""
        return solve_set(self.spec, task, workplace)

    def failure(self, message: str) -> Row:
        """Return the row of a set that has killed its worker."""
        return Row(FAILED, message=message)


def solve_set(spec: ScreenSpec, targets: Targets, workplace: Workplace | None = None) -> Row:
    """Return the row of one set, which records a failure rather than raising it."""
    try:
        return _solve(spec, targets, workplace)
    except InfeasibleError as error:
        return Row(INFEASIBLE, message=str(error), infeasible_states=spec.problem.initial_count)
    except (LimitError, MemoryError) as error:
        is_of_size = isinstance(error, SizeLimitError | MemoryError)
        return Row(LIMIT, message=str(error) or "out of memory", has_met_memory_limit=is_of_size)
    except Exception as error:
        return Row(FAILED, message=str(error) if isinstance(error, SBCNError) else repr(error))


def _solve(spec: ScreenSpec, targets: Targets, workplace: Workplace | None) -> Row:
    memory = spec.planning.memory_limit if spec.planning else None
    budget = Budget(spec.time_limit, memory or (workplace.memory if workplace else None))
    if workplace and len(spec.prices) >= _CANDIDATES_WORTH_COMPILING:
        budget.expect(math.inf)  # the sets may each be small, but they are many
    budget.threads = 1  # the cores go to other sets
    if spec.holds_each_set:
        return held_row(spec, targets, budget)
    if spec.planning:
        return planned_row(spec, targets, budget)
    problem = spec.problem_with(targets)
    system = reduced_system(problem)
    solution = solve_problem(problem, system, "auto", budget)
    if solution.stopped_by is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    value, notes = solution.value, []
    if not value.is_optimal:
        notes.append(f"stopped by {solution.stopped_by or 'rounding'}")
    elif not (solution.is_transient_least or problem.objective.is_total):
        notes.append("the transient cost is not proved least")
    if value.standard_error and not solution.estimate:
        notes.append(f"the cost is known only to within {value.standard_error:.2g}")
    if doubt := solution.error_bounds.get("transient_cost"):
        notes.append(f"transient_cost is known only to within {doubt:.2g}")
    if solution.estimate and not solution.estimate.is_settled:
        notes.append("the simulated runs had not settled")
    baselines, known = Comparison(Baselines(None, None, None), {})
    with suppress(LimitError):
        more_time = budget.extended(math.inf)  # `time_limit` is for the solve; this has its own
        baselines, known = compare(problem, system, value.feasible_starts, more_time)
    if baselines.simulated:
        notes.append(CONSTANT_IS_SIMULATED)
    elif baselines.standard_error:
        notes.append(f"constant_cost is known only to within {baselines.standard_error:.2g}")
    row = Row(
        OPTIMAL if value.is_optimal else NOT_PROVED,
        value.cost,
        value.lower,
        solution.transient_cost,
        baselines.best_constant,
        "; ".join(notes),
        problem.initial_count - value.feasible_starts,
        value.upper,
        value.standard_error,
        is_simulated=baselines.simulated,
        has_met_memory_limit=solution.stopped_by is Stop.MEMORY_LIMIT,
    )
    return with_held_cost(row, spec, targets, problem, system, known, budget)


def with_held_cost(
    row: Row,
    spec: ScreenSpec,
    targets: Targets,
    problem: ControlProblem,
    system: System,
    known: Mapping[Choice, Value | None],
    budget: Budget,
) -> Row:
    """Add the cost of keeping all `targets` on, unless that is not allowed.

    `problem` is that of `targets`, and `system` its reduction, on which some costs are `known`.
    """
    if (
        (unserved := row.infeasible_states) is None
        or row.cost is None
        or not spec.allows_all_on(targets)
    ):
        return row
    # What a dropped input costs may depend on the run, or on the problem's own cost.
    dropped = set(targets) - set(system.actions.inputs)
    if problem.objective.stops_at_target or dropped & spec.charged:
        system = whole_system(problem)
    kept = [name for name in system.actions.inputs if name in targets]
    levels = tuple((name, problem.network.max_levels[name]) for name in kept)
    choice = Choice(levels, system.actions.modes[0])
    budget, note = budget.extended(MAX_CONSTANT_SECONDS), ""
    try:
        if choice in known:
            value = known[choice]
        elif problem.is_stochastic and not problem.objective.is_total:
            found = MemberOutcome(problem, constant_policy(problem.network, choice)).assess(budget)
            value = None if found.violation else found.value
            if value and value.standard_error == math.inf:
                value, note = None, "the runs for held_cost had not settled"
            elif value and found.method == SIMULATE:
                row, note = row._replace(is_simulated=True), HELD_IS_SIMULATED
        else:
            feasible = problem.initial_count - unserved
            value = evaluate_constants(problem, system, [choice], feasible, budget)[choice]
    except LimitError:
        value, note = None, "held_cost takes too long to find"
    if value and value.standard_error and not note:
        note = f"held_cost is known only to within {value.standard_error:.2g}"
    cost = spec.with_prices(value.cost, set(targets) - set(kept)) if value else None
    return row._replace(held_cost=cost, message="; ".join(filter(None, [row.message, note])))
