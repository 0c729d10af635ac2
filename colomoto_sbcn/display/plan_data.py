"""Turn a plan or an evaluation into plain data, for JSON and for tables."""

import math
from contextlib import suppress
from typing import Any

from ..analysis.cohort import CohortResult
from ..analysis.plan import PlanResult
from ..analysis.result import Result
from ..errors import LimitError
from ..model.numbers import plain_number
from ..model.schedule import Timetable
from . import wording
from .plan_report import outcome_of

ALTERNATIVE_COLUMNS = (
    "changes", "drugs", "cost", "loss", "standard_error", "optimal", "limit", "schedule",
)  # fmt: skip


def alternative_rows(plan: PlanResult) -> list[dict[str, Any]]:
    """Return the simpler schedules, each by the names of `ALTERNATIVE_COLUMNS`."""
    return [
        {
            "changes": other.schedule.changes,
            "drugs": len(other.schedule.drugs),
            "cost": other.cost,
            "loss": other.loss,
            "standard_error": other.standard_error,
            "optimal": other.is_optimal,
            "limit": f"{other.limit}={other.most}",
            "schedule": other.schedule,
        }
        for other in plan.found.alternatives
    ]


def _cohort_data(result: Result) -> dict[str, Any]:
    """Return the members of a cohort and its worst one, which are None past a limit."""
    if not isinstance(result, CohortResult):
        return {}
    names, data = result.members.names, dict[str, Any](members=None, worst_member=None)
    with suppress(LimitError):
        data["members"] = [
            {"name": name}
            | row._asdict()
            | {key: finite_data(getattr(row, key)) for key in ("cost", "untreated", "gain")}
            for name, row in zip(names, result.rows, strict=True)
        ]
        member, cost, error = result.worst
        worst = {"name": names[member], "cost": finite_data(cost), "standard_error": error}
        data["worst_member"] = worst
    return data


def schedule_data(timetable: Timetable) -> list[dict[str, Any]]:
    """Return the phases of a schedule as data for JSON."""
    return [
        {"start": plain_number(start), "end": plain_number(end), "doses": dosing.as_written()}
        for start, end, dosing in timetable.timed()
    ]


def _figures(result: Result) -> dict[str, Any]:
    names = "total_cost", "average_cost", "standard_error", "lower_bound", "upper_bound"
    runs, outcome = result.solution.estimate, outcome_of(result)
    return {name: finite_data(result.figures[name]) for name in names} | {
        "settled": runs is None or runs.is_settled,
        "readouts": outcome and outcome.readouts,
        "caveats": wording.caveat_lines(result),
    }


def finite_data(figure: Any) -> Any:
    """Return a figure for JSON, which has no infinity: None stands for it."""
    return None if figure in (math.inf, -math.inf) else wording.as_data(figure)


def plan_data(plan: PlanResult) -> dict[str, Any]:
    """Return a plan as plain data, with fractions as strings."""
    result, schedule, baselines = plan.result, plan.found.best.schedule, plan.baselines
    assert schedule is not None
    action = baselines.best_constant_action
    return {
        "schedule": schedule_data(schedule),
        "repeat": schedule.repeats,
        **_figures(result),
        "gap": finite_data(result.gap),
        "optimal": result.value.is_optimal,
        "method": result.solution.method,
        "stopped_by": result.solution.stopped_by,
        "baselines": {
            "no_treatment": finite_data(baselines.no_treatment),
            "best_constant": finite_data(baselines.best_constant),
            "best_constant_action": action and {"inputs": action.inputs, "mode": action.mode},
            "standard_error": baselines.standard_error,
        },
        "alternatives": [
            row
            | {"schedule": schedule_data(row["schedule"])}
            | {key: finite_data(row[key]) for key in ("cost", "loss")}
            for row in alternative_rows(plan)
        ],
        **_cohort_data(result),
    }


def evaluation_data(result: Result) -> dict[str, Any]:
    """Return an evaluation as plain data, with fractions as strings."""
    solution, final = result.solution, None
    with suppress(LimitError):
        final = result.final if outcome_of(result) else None
    nodes = [node for node in result.problem.network.nodes if final and node in final.levels]
    return _figures(result) | {
        "exact": result.value.lower == math.inf or result.value.is_optimal,
        "violation": solution.violation,
        "success": solution.success,
        "final": final and {node: final.levels[node] for node in nodes},
        "final_standard_error": final and {node: final.errors.get(node, 0.0) for node in nodes},
        **_cohort_data(result),
    }
