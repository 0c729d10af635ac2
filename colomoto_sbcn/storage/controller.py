"""Save a controller as JSON and read it back: its solution, its run and its policy.

docs/formats.md describes the layout. A run is replayed as it loads, and must give the stored
figures. Checking other figures would take another solve, so they are taken on trust once the file's
checksum fits.
"""

import base64
import zlib
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analysis.result import Result
from ..display.wording import as_data, headline, updating_note
from ..engine.arrays import words_for
from ..engine.budget import Budget
from ..engine.exploration.table import table_of
from ..errors import warn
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
from ..model.actions import Choice
from ..model.moves import DRAW
from ..model.numbers import read_stored, read_weight
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy, TablePolicy
from ..readers.files import PathLike
from ..solver import algorithms_for
from ..system.merging import Encoding
from ..system.run import Run, cost_of_run, follow, replay, transient_cost_of
from .files import check_checksum, format_name, read_saved, saved_text
from .migration import outdated_note
from .problem import (
    circuit_from_data,
    circuit_to_data,
    problem_from_data,
    problem_to_data,
)

VERSIONS = (1, 2, 3, 4)


def to_json(result: Result) -> str:
    """Return a result as the text of a saved controller."""
    data = {
        "format": format_name("controller"),
        "version": VERSIONS[-1],
        "note": updating_note(result.problem),
        "outdated": result.outdated,
        **headline(result),
        "stopped_by": result.solution.stopped_by,
        "problem": problem_to_data(result.problem),
        **solution_to_data(result.problem, result.solution),
    }
    return saved_text(data, "controller")


def read_controller(path: PathLike) -> Result:
    """Read a saved controller, and refuse one that is damaged or of an unknown version."""
    result = read_saved(path, "controller", VERSIONS, _restore)
    if result.outdated:
        warn(f"{path}: {result.outdated}")
    return result


def _restore(data: dict[str, Any], source: str) -> Result:
    """Rebuild a result from a file's data, and check that the data is consistent."""
    is_old = data["version"] < 4
    problem = problem_from_data(data["problem"], source, is_old)
    algorithms_for(problem)
    # Version 1 has no checksum, but only plain problems, whose run gives every figure.
    is_plain = not (problem.is_stochastic or problem.is_total_or_game)
    has_checksum = data["version"] > 1 or "checksum" in data or not is_plain
    if has_checksum:
        check_checksum(data)
    outdated = outdated_note([problem]) if is_old else data["outdated"]
    result = Result(problem, restore_solution(data, problem, Budget()), outdated=outdated)
    if not has_checksum:
        is_consistent = result.gap >= 0 and result.value.cost == max(result.value.start_costs)
        if not is_consistent or any(data.get(k, own) != own for k, own in headline(result).items()):
            raise ValueError("its run does not cost what the file says")
    return result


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
    if solution.error_bounds:
        data["error_bounds"] = dict(solution.error_bounds)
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

    name = "total_cost" if problem.objective.is_total else "average_cost"
    cost = read_cost(data[name])
    counts = dict(sorted((read_cost(c), int(n)) for c, n in data[f"{name}s"].items()))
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
        error_bounds={name: float(size) for name, size in data.get("error_bounds", {}).items()},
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
    """Return a run as plain data: its start and its actions.

    Its costs are stored only if the problem has Python functions, which are not saved.
    """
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
    """Rebuild a run by replaying its stored actions from its start."""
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
    """Check that the run costs `worst`, and for a plain average that it follows the table."""
    if cost_of_run(problem, run) != worst:
        raise ValueError("its run does not cost what the file says")
    if problem.is_total_or_game:  # its file has a checksum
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
        **({"error_bound": phenotype.error_bound} if phenotype.error_bound else {}),
    }


def _restore_phenotype(data: dict[str, Any], errors: Iterable[Any] = ()) -> Phenotype:
    fates = tuple(Fate(share, cost, dict(levels)) for share, cost, levels in data["fates"])
    activity, bound = dict(data["activity"]), float(data.get("error_bound", 0))
    errors = dict.fromkeys(activity, bound) if bound else dict(errors)
    return Phenotype(activity, dict(data["time_on"]), fates, errors, True, bound)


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
        "settling_time": runs.settling_time,
    }


def _restore_estimate(data: dict[str, Any]) -> Estimate:
    keys = "average_cost", "standard_error", "violation", "is_settled", "duration"
    cost, error, violation, is_settled, duration = (data[key] for key in keys)
    phenotype = _restore_phenotype(data["phenotype"], data["activity_error"])
    rest = data["rise"], data.get("settling_time")
    return Estimate(cost, error, violation, is_settled, duration, phenotype, *rest)


def table_to_data(policy: TablePolicy) -> dict[str, Any]:
    """Return a table policy as plain data.

    Costs that are floats are stored as an array, with one for each row.
    """
    encoding, rows = policy.encoding, int(policy.states.size[0])
    is_exact = not isinstance(policy.costs, np.ndarray)
    later = [[step, packed(actions, "<i4")] for step, actions in policy.later]
    return {
        "reads": encoding.state,
        "held": [[*atom, value] for atom, value in policy.constants.items()],
        "key": circuit_to_data(encoding.circuit, [encoding.safe, *encoding.key]),
        "delay": encoding.delay,
        "choices": policy.choices,
        "gains": [str(gain) for gain in policy.costs] if is_exact else packed(policy.costs, "<f8"),
        "rows": rows,
        "keys": packed(policy.states.keys[:rows], "<i8"),
        "actions": packed(policy.actions, "<i4"),
        **({"ranks": packed(policy.ranks, "<i4")} if is_exact else {}),
        **({"later": later, "solved": policy.solved} if later or policy.solved else {}),
    }


def restore_table(data: dict[str, Any], problem: ControlProblem, budget: Budget) -> TablePolicy:
    """Read a table policy, and check that it fits the problem and is consistent."""
    reads = tuple((name, level) for name, level in data["reads"])
    constants = {(name, level): bool(value) for name, level, value in data["held"]}
    if not {*reads, *constants} <= set(problem.network.bits):
        raise ValueError("it reads an unknown node")
    circuit, (safe, *key) = circuit_from_data(data["key"], set(reads))
    rows, words = data["rows"], words_for(len(key))
    phases = data.get("later", ())
    budget.reserve(rows * (16 * words + 24 + 4 * len(phases)), f"a table of {rows:,} states")
    table = table_of(unpacked(data["keys"], "<i8", rows * words).reshape(rows, words))
    actions = unpacked(data["actions"], "<i4", rows)
    later = tuple((int(step), unpacked(text, "<i4", rows)) for step, text in phases)
    choices = restore_choices(data["choices"], problem)
    gains: Any
    if problem.is_stochastic:
        gains, ranks = unpacked(data["gains"], "<f8", rows), np.arange(rows, dtype=np.int32)
    else:
        gains = [read_stored(gain, "gains") for gain in data["gains"]]
        ranks = unpacked(data["ranks"], "<i4", rows)
    if (
        table.size[0] != rows
        or any(some.max() >= len(choices) for _, some in [(0, actions), *later])
        or ranks[actions >= 0].max(initial=-1) >= len(gains)
    ):
        raise ValueError("its table is inconsistent")
    encoding = Encoding(circuit, reads, tuple(key), safe, int(data["delay"]))
    solved = tuple(map(int, data.get("solved", ())))
    return TablePolicy(encoding, constants, table, choices, actions, ranks, gains, later, solved)


def rules_to_data(policy: RulePolicy) -> dict[str, Any]:
    """Return the control bits, and one circuit with the rule of each."""
    rules = circuit_to_data(policy.circuit, list(policy.controls.values()))
    return {"controls": list(policy.controls), "rules": rules}


def restore_rules(data: dict[str, Any], problem: ControlProblem) -> RulePolicy:
    """Read rules, which must set the problem's inputs and keep to its sensors."""
    network, controls = problem.network, [(name, level) for name, level in data["controls"]]
    if set(controls) != set(network.actions.atoms()):
        raise ValueError("its law does not set the problem's inputs")
    circuit, literals = circuit_from_data(data["rules"], set(problem.readable(network.bits)))
    return RulePolicy(circuit, dict(zip(controls, literals, strict=True)))


def restore_choices(data: list[Any], problem: ControlProblem) -> list[Choice]:
    """Read a list of choices, and check their inputs and modes against the network."""
    for active, mode in data:
        doses = {n: level for n, level in active if not (problem.is_game and n.startswith(DRAW))}
        problem.network.read_choice(doses, mode)
    return [Choice(tuple((name, level) for name, level in active), mode) for active, mode in data]


def packed(array: NDArray[Any], dtype: str) -> str:
    """Return an array as text: its bytes in `dtype`, compressed and in base64."""
    return base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode()


def unpacked(text: str, dtype: str, count: int) -> NDArray[Any]:
    """Read the array that `packed` wrote, which must have exactly `count` entries."""
    size = count * np.dtype(dtype).itemsize
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(text), max(size, 0) + 1)
    if len(data) != size or not stream.eof:
        raise ValueError("an array has the wrong length")
    return np.frombuffer(data, dtype).astype(dtype[1:])
