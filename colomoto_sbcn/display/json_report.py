"""Report a controller, a plan, an evaluation or a screen as plain data, for programs.

Fractions are strings. What is too large, or does not fit within the limits, is None.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..analysis.baselines import Baselines, baselines_of_plan
from ..analysis.result import Result
from ..analysis.screen_rows import Row, Targets
from ..errors import LimitError
from ..model.numbers import plain_number
from ..model.schedule import Timetable, with_units
from . import wording
from .report import law_is_slow, phenotype_data

if TYPE_CHECKING:
    from ..evaluation.outcome import Outcome
    from ..search.schedules.outcome import Planned

ALTERNATIVE_COLUMNS = (
    "changes", "drugs", "cost", "loss", "standard_error", "optimal", "limit", "schedule",
)  # fmt: skip
_MOST_JSON_LEVELS = 20_000_000


def as_json(result: Result, cover: str = "runs") -> dict[str, Any]:
    """Return the attributes of a controller."""
    with result.one_call(is_report=True):
        return _as_json(result, cover)


def _as_json(result: Result, cover: str) -> dict[str, Any]:
    def steps(phase: str) -> list[dict[str, Any]] | None:
        if result.solution.run is None:
            return None
        size = len(result.trajectory) * len(result.problem.network.max_levels)
        if size > _MOST_JSON_LEVELS:
            return None
        return [
            {"state": step.state, "inputs": step.inputs, "mode": step.mode, "cost": str(step.cost)}
            for step in getattr(result.trajectory, phase)()
        ]

    def law() -> dict[str, Any] | None:
        if law_is_slow(result, cover):
            return None
        network, found = result.problem.network, result.law(cover)
        rules = wording.rule_texts(network, found, result.problem.picks_mode)
        return {"rules": rules, "sensors": found.sensors(network), "cover": cover}

    data = wording.headline(result) | {
        "caveats": wording.caveat_lines(result),
        "transient": _unless_too_large(lambda: steps("transient")),
        "cycle": _unless_too_large(lambda: steps("cycle")),
        "law": _unless_too_large(law),
    }
    runs = _unless_too_large(lambda: result.runs)  # before the baselines, which take their length
    data["baselines"] = _unless_too_large(lambda: _baselines_data(result.baselines))
    if result.problem.is_stochastic and not result.problem.objective.is_total:
        found = _unless_too_large(lambda: result.phenotype)
        data["activity"], data["time_on"] = found and found.activity, found and found.time_on
        data["fates"] = found and [*map(asdict, found.fates)]
        data["settled"] = found and found.is_settled
        data["fair_order_bound"] = result.solution.stages and result.solution.stages.ceiling
    data["phenotypes"] = phenotype_data(result)
    if result.problem.objective.ends and not result.problem.is_stochastic:
        data["final_state"] = result.trajectory.state_after(len(result.trajectory) - 1)
    if runs and runs.is_settled:
        data["settling_time"] = runs.settling_time
    return data


def _unless_too_large(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except LimitError:
        return None


def finite_data(figure: Any) -> Any:
    """Return a figure for JSON, which has no infinity: None stands for it."""
    return None if figure in (math.inf, -math.inf) else wording.as_data(figure)


def _baselines_data(found: Baselines) -> dict[str, Any]:
    figures = ("no_treatment", "best_constant", "standard_error")
    return asdict(found) | {name: finite_data(getattr(found, name)) for name in figures}


def alternative_rows(plan: "Planned") -> list[dict[str, Any]]:
    """Return the simpler schedules, each by the names of `ALTERNATIVE_COLUMNS`."""
    rows = []
    for limit, most, schedule, *figures in plan.alternatives:
        values = schedule.changes, len(schedule.drugs), *figures, f"{limit}={most}", schedule
        rows.append(dict(zip(ALTERNATIVE_COLUMNS, values, strict=True)))
    return rows


def _schedule_data(timetable: Timetable) -> list[dict[str, Any]]:
    return [
        {"start": plain_number(start), "end": plain_number(end), "doses": dosing.as_written()}
        for start, end, dosing in timetable.timed()
    ]


def _outcome_data(outcome: "Outcome") -> dict[str, Any]:
    value, runs = outcome.value, outcome.solution.estimate
    of_members = _members_data(outcome) if outcome.members.is_cohort else {}
    found = outcome.end_readouts
    return {
        "total_cost": finite_data(outcome.total_cost),
        "average_cost": finite_data(outcome.average_cost),
        "standard_error": finite_data(value.standard_error),
        "lower_bound": finite_data(value.lower),
        "upper_bound": finite_data(value.upper),
        "settled": runs is None or runs.is_settled,
        "readouts": found and found.readouts,
        "caveats": wording.caveat_lines(outcome),
        **(_counts_data(outcome) if outcome.problem.counts_cells else {}),
        **of_members,
    }


def _counts_data(outcome: "Outcome") -> dict[str, Any]:
    return {
        "cells": _unless_too_large(lambda: outcome.readouts.cells),
        "cells_error": _unless_too_large(lambda: outcome.readouts.cells_error),
        "viability": _unless_too_large(lambda: finite_data(outcome.viability.ratio)),
    }


def _members_data(outcome: "Outcome") -> dict[str, Any]:
    names = outcome.members.names

    def members() -> list[dict[str, Any]]:
        return [
            {"name": name} | {key: finite_data(figure) for key, figure in row.items()}
            for name, row in zip(names, outcome.member_table(), strict=True)
        ]

    def worst() -> dict[str, Any]:
        member, cost, error = outcome.worst
        return {"name": names[member], "cost": finite_data(cost), "standard_error": error}

    return {"members": _unless_too_large(members), "worst_member": _unless_too_large(worst)}


def plan_data(plan: "Planned") -> dict[str, Any]:
    """Return the attributes of a plan."""
    best, alternatives = plan.best, alternative_rows(plan)
    assert best.schedule is not None
    for row in alternatives:
        row["schedule"] = _schedule_data(row["schedule"])
        row["cost"], row["loss"] = finite_data(row["cost"]), finite_data(row["loss"])
    units = with_units(best.members.problems, best.schedule).units
    return {
        "schedule": _schedule_data(best.schedule),
        "repeat": best.schedule.repeats,
        **({"units": units} if units else {}),
        **_outcome_data(best),
        **spared_data(plan.spared),
        "gap": finite_data(best.gap),
        "optimal": best.value.is_optimal,
        "method": best.solution.method,
        "stopped_by": best.solution.stopped_by,
        "baselines": _baselines_data(baselines_of_plan(plan)),
        "alternatives": alternatives,
    }


def spared_data(spared: "Outcome | None") -> dict[str, Any]:
    """Return the lowest viability of any cells to spare."""
    if spared is None:
        return {}
    viability = _unless_too_large(lambda: finite_data(min(spared.viability_of_each).ratio))
    return {"spared_viability": viability}


def evaluation_data(outcome: "Outcome") -> dict[str, Any]:
    """Return the attributes of an evaluation."""
    final = _unless_too_large(lambda: outcome.final) if outcome.end_readouts else None
    nodes = [node for node in outcome.problem.network.nodes if final and node in final.levels]
    return _outcome_data(outcome) | {
        "exact": outcome.value.lower == math.inf or outcome.value.is_optimal,
        "violation": outcome.solution.violation,
        "success": outcome.solution.success,
        "final": final and {node: final.levels[node] for node in nodes},
        "final_standard_error": final and {node: final.errors.get(node, 0.0) for node in nodes},
    }


def screen_data(table: Any, found: Mapping[Targets, Row]) -> dict[str, Any]:
    """Return the rows of a screen's `table`, with any schedule as in a plan."""
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    for row in rows:
        schedule = found[row["targets"]].schedule
        row.update({column: finite_data(cell) for column, cell in row.items()})
        if "schedule" in row:
            row["schedule"] = schedule and _schedule_data(schedule)
    return {"rows": rows}
