"""Turn a solution into plain data and back. docs/formats.md describes the layout.

A run is replayed as it loads, and must give the stored figures. Checking other figures would take
another solve, so they are taken on trust once the file's checksum fits.
"""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..display.wording import as_data
from ..engine.budget import Budget
from ..explicit.solution import (
    Cost,
    Estimate,
    FairStages,
    Fate,
    FullObservation,
    Phenotype,
    Solution,
    Value,
)
from ..model.numbers import read_stored, read_weight
from ..model.problem import ControlProblem
from ..policy.policy import TablePolicy
from ..system.run import Run, cost_of_run, follow, replay, transient_cost_of
from .policy import (
    packed,
    restore_choices,
    restore_rules,
    restore_table,
    rules_to_data,
    table_to_data,
    unpacked,
)


def solution_to_data(problem: ControlProblem, solution: Solution) -> dict[str, Any]:
    """Return the parts of a solution that its headline figures leave out."""
    table, run = solution.table, solution.run and run_to_data(problem, solution.run)
    data: dict[str, Any] = {"feedback": table and table_to_data(table)}
    if solution.rules:
        seen, stages = solution.full_observation, solution.stages
        data["law"] = rules_to_data(solution.rules) | {
            "plan": stages and _stages_to_data(stages),
            "all_nodes_bound": seen and as_data(seen.bound),
            "is_all_nodes_optimum": bool(seen and seen.is_optimum),
        }
    visited = None if table is None or table.is_visited is None else packed(table.is_visited, "<u1")
    if problem.is_total_or_game:
        return data | {"start": solution.start, "run": run, "visited": visited}
    if run:
        return data | {"run": run}
    long_run: dict[str, Any] = {
        "start": solution.start,
        "has_least_bias": solution.is_transient_least,
    }
    if solution.phenotype:
        long_run |= {"visited": visited, **_phenotype_to_data(solution.phenotype)}
    if solution.estimate:
        long_run["sample"] = _estimate_to_data(solution.estimate)
    return data | {"long_run": long_run}


def restore_solution(data: dict[str, Any], problem: ControlProblem, budget: Budget) -> Solution:
    """Read a solution from a whole saved controller."""

    def read_cost(written: Any) -> Cost:
        return float(written) if problem.is_stochastic else read_stored(written, "a cost")

    cost = read_cost(data["total_cost" if problem.objective.is_total else "average_cost"])
    counts = dict(sorted((read_cost(c), int(n)) for c, n in data["average_costs"].items()))
    upper, error = read_cost(data.get("upper_bound", str(cost))), data.get("standard_error", 0.0)
    is_average = problem.is_stochastic and not problem.objective.is_total
    law, rest = data.get("law"), data["long_run"] if is_average else data
    table = run = None
    if data["feedback"] is not None or not (law and is_average):
        table = restore_table(data["feedback"], problem, budget)
        if visited := rest.get("visited"):
            is_visited = unpacked(visited, "<u1", len(table.actions)).astype(np.bool_)
            table = replace(table, is_visited=is_visited)
        if not problem.is_stochastic:
            run = restore_run(data["run"], problem, table, budget)
            _check_run(problem, table, run, max(counts))
    start = rest.get("start", run and run.start(problem.network))
    transient = data["transient_cost"]
    solution = Solution(
        method=str(data["method"]),
        value=Value(cost, read_cost(data["lower_bound"]), upper, counts, error),
        start=start and problem.network.states.state(start),
        table=table,
        run=run,
        phenotype=_restore_phenotype(rest) if table and is_average else None,
        estimate=_restore_estimate(rest["sample"]) if "sample" in rest else None,
        transient_cost=transient_cost_of(problem, run) if run else transient and float(transient),
        is_transient_least=rest.get("has_least_bias", data["transient_optimal"]) is True,
        stopped_by=data["stopped_by"],
    )
    if law is None:
        return solution
    bound, is_optimum = law["all_nodes_bound"], law["is_all_nodes_optimum"] is True
    return replace(
        solution,
        rules=restore_rules(law, problem),
        stages=law["plan"] and _restore_stages(law["plan"], problem),
        full_observation=None if bound is None else FullObservation(read_cost(bound), is_optimum),
    )


def run_to_data(problem: ControlProblem, run: Run) -> dict[str, Any]:
    data: dict[str, Any] = {
        "start": run.start(problem.network),
        "choices": run.choices,
        "steps": len(run.actions),
        "actions": packed(run.actions, "<i4"),
        "cycle_start": run.cycle_start,
    }
    if problem.has_functions:
        data["costs"] = [str(Fraction(cost) / run.scale) for cost in run.costs.tolist()]
    return data


def restore_run(
    data: dict[str, Any], problem: ControlProblem, table: TablePolicy, budget: Budget
) -> Run:
    start, steps = problem.network.states.state(data["start"]), data["steps"]
    budget.reserve(steps * (len(problem.network.bits) + 24), f"a run of {steps:,} steps")
    choices = restore_choices(data["choices"], problem)
    actions = unpacked(data["actions"], "<i4", steps)
    cycle_starts = [steps] if problem.objective.ends else range(steps)
    if data["cycle_start"] not in cycle_starts or ((actions < 0) | (actions >= len(choices))).any():
        raise ValueError("its run is inconsistent")
    if not problem.has_functions:
        relevant = {*table.encoding.state, *table.constants}
        return replay(problem, start, choices, actions, data["cycle_start"], relevant, budget)
    machine, states, _ = follow(problem, start, choices, actions, budget)
    costs = np.array([read_weight(cost, "costs") for cost in data["costs"]], object).reshape(steps)
    return Run(machine, choices, actions, states, costs, 1, data["cycle_start"])


def _check_run(problem: ControlProblem, table: TablePolicy, run: Run, worst: Cost) -> None:
    if cost_of_run(problem, run) != worst:
        raise ValueError("its run does not cost what the file says")
    if problem.is_total_or_game:  # version 2, which has a checksum
        return
    rows = table.find(problem.network.bits, run.states[:-1])
    pairs = np.unique(np.column_stack([table.actions[rows], run.actions]), axis=0)
    if (rows < 0).any() or any(table.choices[a] != run.choices[b] for a, b in pairs):
        raise ValueError("its table does not give its run")


def _stages_to_data(fair: FairStages) -> dict[str, Any]:
    stages = [[[[*bit, on] for bit, on in values.items()], c] for values, c in fair.stages]
    return {"stages": stages, "ceiling": fair.ceiling}


def _restore_stages(data: dict[str, Any], problem: ControlProblem) -> FairStages:
    stages = tuple(
        ({(node, level): on for node, level, on in values}, restore_choices([choice], problem)[0])
        for values, choice in data["stages"]
    )
    return FairStages(stages, float(data["ceiling"]))


def _phenotype_to_data(phenotype: Phenotype) -> dict[str, Any]:
    """Return the phenotype in lists, as a tool may sort the keys of an object."""
    return {
        "activity": list(phenotype.activity.items()),
        "time_on": list(phenotype.time_on.items()),
        "fates": [[f.probability, f.average_cost, [*f.activity.items()]] for f in phenotype.fates],
    }


def _restore_phenotype(data: dict[str, Any], errors: Iterable[Any] = ()) -> Phenotype:
    fates = tuple(Fate(share, cost, dict(levels)) for share, cost, levels in data["fates"])
    return Phenotype(dict(data["activity"]), dict(data["time_on"]), fates, dict(errors))


def _estimate_to_data(runs: Estimate) -> dict[str, Any]:
    assert runs.phenotype is not None
    return {
        "average_cost": runs.cost,
        "standard_error": runs.standard_error,
        "violation": runs.violation,
        "phenotype": _phenotype_to_data(runs.phenotype),
        "activity_error": list(runs.phenotype.errors.items()),
        "is_settled": runs.is_settled,
        "duration": runs.duration,
        "rise": runs.rise,
    }


def _restore_estimate(data: dict[str, Any]) -> Estimate:
    keys = "average_cost", "standard_error", "violation", "is_settled", "duration"
    cost, error, violation, is_settled, duration = (data[key] for key in keys)
    phenotype = _restore_phenotype(data["phenotype"], data["activity_error"])
    return Estimate(cost, error, violation, is_settled, duration, phenotype, data["rise"])
