"""Save a plan as JSON and read it back. docs/formats.md describes the layout.

Checking the figures would take another search, so they are taken on trust once the checksum fits.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..analysis.cohort import UNTREATED, CohortResult, Worst
from ..analysis.plan import PlanResult, result_of_plan
from ..analysis.result import Result
from ..display.plan_data import finite_data, plan_data
from ..errors import LimitError, warn
from ..explicit.solution import BOUNDS, Cost, Estimate, Final, Solution, Value
from ..model.cohort import Members, build_members, check_count
from ..model.numbers import read_stored, whole_if_so
from ..model.plan_options import PlanOptions, read_plan_options
from ..model.problem import ControlProblem
from ..model.schedule import Timetable, fitted_timetable, read_timetable
from ..readers.files import PathLike
from ..search.schedules.outcome import Alternative, Planned
from .files import check_checksum, format_name, read_saved, saved_text
from .migration import outdated_note
from .problem import problem_from_data, problem_to_data, time_from_data, time_to_data

VERSIONS = (1, 2)


def plan_to_json(plan: PlanResult) -> str:
    """Return a plan as the text of a file. Its first keys are those of ``plan --json``."""
    found = plan.found
    data = {
        "format": format_name("plan"),
        "version": VERSIONS[-1],
        **plan_data(plan),
        "outdated": plan.result.outdated,
        "problem": problem_to_data(plan.result.problem),
        "options": options_to_data(plan.options),
        "seed": plan.result.seed,
        "treatments": [
            result and _result_to_data(result)
            for result in (plan.result, plan.untreated, plan.constant)
        ],
        "simpler": [
            [limit, most, timetable_to_data(schedule), finite_data(cost), finite_data(loss), *rest]
            for limit, most, schedule, cost, loss, *rest in found.alternatives
        ],
        "has_all_constants": found.has_all_constants,
        **(_cohort_to_data(plan.result) if isinstance(plan.result, CohortResult) else {}),
    }
    return saved_text(data, "plan")


def read_plan(path: PathLike) -> PlanResult:
    """Read a saved plan, and refuse one that is damaged or of an unknown version."""
    plan = read_saved(path, "plan", VERSIONS, _restore)
    if plan.result.outdated:
        warn(f"{path}: {plan.result.outdated}")
    return plan


def _restore(data: dict[str, Any], source: str) -> PlanResult:
    check_checksum(data)
    is_old = data["version"] < 2
    problem = problem_from_data(data["problem"], source, is_old)
    members = _members_from_data(data, problem, source, is_old)
    options = options_from_data(data["options"], members)
    best, untreated, constant = (
        own and _solution_from_data(own, problem, options) for own in data["treatments"]
    )
    alternatives = tuple(
        Alternative(
            limit,
            most,
            timetable_from_data(phases, problem, options.repeats),
            cost_from_data(cost),
            cost_from_data(loss),
            *rest,
        )
        for limit, most, phases, cost, loss, *rest in data["simpler"]
    )
    found = Planned(best, untreated, constant, alternatives, data["has_all_constants"])
    outdated = outdated_note(members.problems) if is_old else data["outdated"]
    result = replace(result_of_plan(members, best, data["seed"]), outdated=outdated)
    if isinstance(result, CohortResult):
        _restore_figures(data, result)
    return PlanResult(result, options, found)


def _cohort_to_data(result: CohortResult) -> dict[str, Any]:
    """Return each member by the keys in which it differs from the first, with its figures."""
    members, first = result.members, problem_to_data(result.problem)
    cohort = []
    for name, weight, problem in zip(members.names, members.weights, members.problems, strict=True):
        own = problem_to_data(problem)
        changed = {key: value for key, value in own.items() if value != first.get(key)}
        cohort.append([name, str(weight), changed, sorted(first.keys() - own.keys())])
    figures = [
        [[*_value_to_data(own.value), own.violation, _runs_to_data(own.estimate)] for own in known]
        for key in (result.key, UNTREATED)
        for known in [result.assessed.get(key, ())]
    ]
    return {"cohort": cohort, "member_figures": figures}


def _members_from_data(
    data: dict[str, Any], first: ControlProblem, source: str, is_old: bool
) -> Members:
    if "cohort" not in data:
        return Members((first,))
    check_count(len(data["cohort"]))
    problems, weights = dict[str, ControlProblem](), {}
    for name, weight, changed, absent in data["cohort"]:
        own = {key: value for key, value in data["problem"].items() if key not in absent} | changed
        problems[str(name)] = problem_from_data(own, source, is_old) if problems else first
        weights[str(name)] = read_stored(weight, "a weight")
    return build_members(problems, weights)


def _restore_figures(data: dict[str, Any], result: CohortResult) -> None:
    """Give a cohort's result the figures of its members, as far as they were known."""
    for key, rows in zip((result.key, UNTREATED), data["member_figures"], strict=True):
        if len(rows) == len(result.members):
            result.assessed[key] = [
                Solution(BOUNDS, value, estimate=_runs_from_data(runs, value), violation=violation)
                for *figures, violation, runs in rows
                for value in [_value_from_data(figures)]
            ]
    if worst := data["worst_member"]:
        member = result.members.names.index(worst["name"])
        error = float(worst["standard_error"])
        result.worst_known[result.key] = Worst(member, cost_from_data(worst["cost"]), error)


def options_to_data(options: PlanOptions) -> dict[str, Any]:
    """Return the options of `plan` as plain data."""
    return {
        "max_changes": options.max_changes,
        "max_drugs": options.max_drugs,
        "max_time_on": [[name, time_to_data(most)] for name, most in options.max_time_on.items()],
        "doses": [[name, [*map(time_to_data, own)]] for name, own in options.doses.items()],
        "period": time_to_data(whole_if_so(options.duration)) if options.repeats else None,
        "worst": options.is_worst,
    }


def options_from_data(data: dict[str, Any], members: Members) -> PlanOptions:
    """Read the options of `plan`, and check them against the problem."""
    return read_plan_options(
        members,
        data["max_changes"],
        data["max_drugs"],
        {name: time_from_data(most) for name, most in data["max_time_on"]},
        {name: [*map(time_from_data, own)] for name, own in data["doses"]},
        time_from_data(data["period"]),
        data["worst"],
    )


def timetable_to_data(timetable: Timetable) -> list[Any]:
    """Return the phases of a schedule exactly, each as its duration, its doses and its mode."""
    return [
        [time_to_data(duration), [[name, time_to_data(dose)] for name, dose in doses], mode]
        for duration, (doses, mode) in timetable.phases
    ]


def timetable_from_data(data: list[Any], problem: ControlProblem, repeats: bool) -> Timetable:
    """Read the phases of a schedule, and check them against the problem."""
    phases = [
        (
            time_from_data(duration),
            {name: time_from_data(dose) for name, dose in doses}
            | ({f"@{mode}": 1} if mode else {}),
        )
        for duration, doses, mode in data
    ]
    return fitted_timetable(problem, read_timetable(phases, repeats))


def _result_to_data(result: Result) -> dict[str, Any]:
    solution, runs, outcome = result.solution, result.solution.estimate, None
    assert solution.schedule is not None
    with suppress(LimitError):
        outcome = result.outcome
    return {
        "phases": timetable_to_data(solution.schedule),
        "method": solution.method,
        "value": _value_to_data(solution.value),
        "stopped_by": solution.stopped_by,
        "runs": _runs_to_data(runs),
        "outcome": outcome and [*(list(own.items()) for own in outcome[:3]), outcome.runs],
    }


def _solution_from_data(
    data: dict[str, Any], problem: ControlProblem, options: PlanOptions
) -> Solution:
    value, outcome = _value_from_data(data["value"]), data["outcome"]
    final = outcome and Final(dict(outcome[0]), dict(outcome[1]), dict(outcome[2]), int(outcome[3]))
    return Solution(
        str(data["method"]),
        value,
        estimate=_runs_from_data(data["runs"], value),
        stopped_by=data["stopped_by"],
        schedule=timetable_from_data(data["phases"], problem, options.repeats),
        final=final,
    )


def _value_to_data(value: Value) -> list[Any]:
    return [*map(finite_data, value[:3]), value.standard_error]


def _value_from_data(data: list[Any]) -> Value:
    cost, lower, upper, error = data
    return Value(
        cost_from_data(cost),
        cost_from_data(lower, -math.inf),
        cost_from_data(upper),
        {},
        float(error),
    )


def _runs_to_data(runs: Estimate | None) -> list[Any] | None:
    return [runs.violation, runs.is_settled, runs.duration, runs.runs] if runs else None


def _runs_from_data(data: list[Any] | None, value: Value) -> Estimate | None:
    if not data:
        return None
    violation, is_settled, duration, count = data
    cost = float(value.cost)
    return Estimate(cost, value.standard_error, violation, is_settled, duration, runs=count)


def cost_from_data(written: Any, infinite: float = math.inf) -> Cost:
    """Read what `finite_data` has written."""
    if written is None:
        return infinite
    return read_stored(written, "a cost") if isinstance(written, str) else float(written)
