"""Save a plan as JSON and read it back. docs/formats.md describes the layout.

Checking the figures would take another search, so they are taken on trust once the checksum fits.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..display.json_report import finite_data, plan_data
from ..errors import LimitError, warn
from ..evaluation.outcome import Outcome, Settings, Worst, usual_runs
from ..experiment.sampled.simulation import Effort
from ..explicit.solution import (
    EXACT,
    INTEGRATE,
    SIMULATE,
    Cost,
    Estimate,
    Readings,
    Solution,
    Value,
)
from ..model.cohort import Members, build_members, check_count
from ..model.numbers import read_stored, whole_if_so
from ..model.plan_options import PlanOptions, read_plan_options
from ..model.problem import ControlProblem
from ..model.schedule import Timetable, fitted_timetable, read_timetable
from ..readers.files import PathLike
from ..search.schedules.outcome import Alternative, Planned, outcomes_beside
from .files import check_checksum, format_name, read_saved, saved_text
from .migration import outdated_note
from .problem import problem_from_data, problem_to_data, time_from_data, time_to_data

VERSIONS = (1, 2)


def plan_to_json(plan: Planned) -> str:
    """Return a plan as the text of a file. Its first keys are those of ``plan --json``."""
    best = plan.best
    outcomes = best, plan.untreated, plan.constant, plan.stretch
    data = {
        "format": format_name("plan"),
        "version": VERSIONS[-1],
        **plan_data(plan),
        "outdated": best.outdated,
        "problem": problem_to_data(best.problem),
        "options": options_to_data(plan.options),
        "seed": best.settings.seed,
        "treatments": [outcome and _outcome_to_data(outcome) for outcome in outcomes],
        "simpler": [
            [limit, most, timetable_to_data(schedule), finite_data(cost), finite_data(loss), *rest]
            for limit, most, schedule, cost, loss, *rest in plan.alternatives
        ],
        "has_all_constants": plan.has_all_constants,
        **(_cohort_to_data(best) if best.members.is_cohort else {}),
    }
    return saved_text(data, "plan")


def read_plan(path: PathLike) -> Planned:
    """Read a saved plan, and refuse one that is damaged or of an unknown version."""
    plan = read_saved(path, "plan", VERSIONS, _restore)
    if plan.best.outdated:
        warn(f"{path}: {plan.best.outdated}")
    return plan


def _restore(data: dict[str, Any], source: str) -> Planned:
    check_checksum(data)
    is_old = data["version"] < 2
    problem = problem_from_data(data["problem"], source, is_old)
    members = _members_from_data(data, problem, source, is_old)
    options = options_from_data(data["options"], members, source)
    members = replace(members, by_worst=options.is_worst)

    def schedule_of(phases: list[Any]) -> Timetable:
        return timetable_from_data(phases, problem, options.repeats)

    treatments: list[Any] = [*data["treatments"], None] if is_old else data["treatments"]
    schedules: list[Any] = [own and schedule_of(own["phases"]) for own in treatments]
    method = SIMULATE if treatments[0]["method"] == SIMULATE else "auto"
    effort = Effort(usual_runs(members), goes_on=True)
    best = Outcome(members, schedules[0], Settings(data["seed"], method, effort))
    best.outdated = outdated_note(members.problems) if is_old else data["outdated"]
    outcomes = outcomes_beside(best, options, schedules)
    for schedule, own in reversed([*zip(schedules, treatments, strict=True)]):
        if own:
            outcomes[schedule].take(_solution_from_data(own, problem))
    if members.is_cohort:
        _restore_figures(data, best)
    alternatives = tuple(
        Alternative(
            limit, most, schedule_of(phases), cost_from_data(cost), cost_from_data(loss), *rest
        )
        for limit, most, phases, cost, loss, *rest in data["simpler"]
    )
    untreated, constant, stretch = map(outcomes.get, schedules[1:])
    return Planned(
        options, best, untreated, constant, stretch, alternatives, data["has_all_constants"]
    )


def _members_to_data(members: Members) -> list[Any]:
    """Return each member by the keys in which it differs from the first."""
    first, cohort = problem_to_data(members.first), []
    for name, weight, problem in zip(members.names, members.weights, members.problems, strict=True):
        own = problem_to_data(problem)
        changed = {key: value for key, value in own.items() if value != first.get(key)}
        cohort.append([name, str(weight), changed, sorted(first.keys() - own.keys())])
    return cohort


def _cohort_to_data(outcome: Outcome) -> dict[str, Any]:
    figures = []
    for treated in (outcome, outcome.untreated):
        known = treated.solutions if treated.is_assessed else []
        figures.append(
            [
                [*_value_to_data(own.value), own.violation, _runs_to_data(own.estimate)]
                for own in known
            ]
        )
    return {"cohort": _members_to_data(outcome.members), "member_figures": figures}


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


def _restore_figures(data: dict[str, Any], outcome: Outcome) -> None:
    """Give a cohort's outcome the figures of its members, as far as they were known."""
    for treated, rows in zip((outcome, outcome.untreated), data["member_figures"], strict=True):
        for member, (*figures, violation, runs) in zip(treated.each, rows, strict=bool(rows)):
            value = _value_from_data(figures, outcome.problem)
            estimate = _runs_from_data(runs, value)
            method = SIMULATE if value.lower == -math.inf else EXACT
            if method == SIMULATE and member.problem.pharmacology and not estimate:
                method = INTEGRATE
            member.solution = Solution(method, value, estimate=estimate, violation=violation)
    worst = data["worst_member"]
    if worst:
        number = outcome.members.names.index(worst["name"])
        outcome.worst = Worst(number, cost_from_data(worst["cost"]), float(worst["standard_error"]))


def options_to_data(options: PlanOptions) -> dict[str, Any]:
    """Return the options of `plan` as plain data."""
    return {
        "max_changes": options.max_changes,
        "max_drugs": options.max_drugs,
        "max_time_on": [[name, time_to_data(most)] for name, most in options.max_time_on.items()],
        "doses": [[name, [*map(time_to_data, own)]] for name, own in options.doses.items()],
        "period": time_to_data(whole_if_so(options.duration)) if options.repeats else None,
        "worst": options.is_worst,
        **(_spare_to_data(options) if options.spare else {}),
    }


def _spare_to_data(options: PlanOptions) -> dict[str, Any]:
    assert options.spare is not None
    spare: dict[str, Any] = {"problem": problem_to_data(options.spare.first)}
    if options.spare.is_cohort:
        spare["cohort"] = _members_to_data(options.spare)
    return {"spare": spare, "min_viability": str(options.min_viability)}


def options_from_data(data: dict[str, Any], members: Members, source: str) -> PlanOptions:
    """Read the options of `plan`, and check them against the problem."""
    spare = data.get("spare")
    if spare:
        spare = _members_from_data(
            spare, problem_from_data(spare["problem"], source), source, False
        )
    return read_plan_options(
        members,
        data["max_changes"],
        data["max_drugs"],
        {name: time_from_data(most) for name, most in data["max_time_on"]},
        {name: [*map(time_from_data, own)] for name, own in data["doses"]},
        time_from_data(data["period"]),
        data["worst"],
        spare,
        data.get("min_viability"),
    )


def timetable_to_data(timetable: Timetable) -> list[Any]:
    """Return the phases of a schedule exactly, each as its duration, its doses and its mode."""
    return [
        [time_to_data(duration), [[name, time_to_data(dose)] for name, dose in doses], mode]
        for duration, (doses, mode, _) in timetable.phases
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


def _outcome_to_data(outcome: Outcome) -> dict[str, Any]:
    solution, found = outcome.solution, None
    assert outcome.schedule is not None
    with suppress(LimitError):
        found = outcome.readouts
    return {
        "phases": timetable_to_data(outcome.schedule),
        "method": solution.method,
        "value": _value_to_data(solution.value),
        "stopped_by": solution.stopped_by,
        "runs": _runs_to_data(solution.estimate),
        "outcome": found and [*(list(own.items()) for own in found[:3]), found.runs],
        **(
            {"cells": [found.cells, found.cells_error]} if found and found.cells is not None else {}
        ),
    }


def _solution_from_data(data: dict[str, Any], problem: ControlProblem) -> Solution:
    value, final = _value_from_data(data["value"], problem), None
    if data["outcome"]:
        levels, errors, readouts, runs = data["outcome"]
        final = Readings(dict(levels), dict(errors), dict(readouts), int(runs))
        if "cells" in data:
            final = final._replace(
                cells=float(data["cells"][0]), cells_error=float(data["cells"][1])
            )
    return Solution(
        str(data["method"]),
        value,
        estimate=_runs_from_data(data["runs"], value),
        stopped_by=data["stopped_by"],
        final=final,
    )


def _value_to_data(value: Value) -> list[Any]:
    return [*map(finite_data, value[:3]), value.standard_error]


def _value_from_data(data: list[Any], problem: ControlProblem) -> Value:
    cost, lower, upper, error = data
    if cost is None and problem.is_growth_rate:  # the dish dies out
        return Value(-math.inf, -math.inf, -math.inf, {})
    bounds = cost_from_data(lower, -math.inf), cost_from_data(upper)
    return Value(cost_from_data(cost), *bounds, {}, float(error), problem.cost_unit)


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
