"""Version 1 of a saved controller: its one run, which is replayed as it loads."""

from fractions import Fraction
from typing import Any

import numpy as np

from ..control.result import Result
from ..control.wording import headline
from ..engine.arrays import unpack
from ..engine.budget import Budget
from ..model.numbers import read_weight
from ..model.problem import ControlProblem
from ..solver.feedback import Feedback
from ..solver.graph.run import Run, follow, replay
from ..solver.graph.solution import Solution
from ..solver.treatment import FoundLaw
from .feedback import packed, restore_choices, unpacked


def run_to_data(problem: ControlProblem, run: Run) -> dict[str, Any]:
    network = problem.network
    data: dict[str, Any] = {
        "start": network.levels_of(unpack(run.states[:1], len(network.bits))[0].tolist()),
        "choices": run.choices,
        "steps": len(run.actions),
        "actions": packed(run.actions, "<i4"),
        "cycle_start": run.cycle_start,
    }
    if problem.has_functions:
        data["costs"] = [str(Fraction(cost) / run.scale) for cost in run.costs.tolist()]
    return data


def restore_with_run(
    data: dict[str, Any],
    problem: ControlProblem,
    feedback: Feedback,
    law: FoundLaw | None,
    budget: Budget,
) -> Result:
    run = restore_run(data["run"], problem, feedback, budget)
    classes = [(read_weight(c, "average_costs"), int(n)) for c, n in data["average_costs"].items()]
    solution = Solution(
        method=str(data["method"]),
        feedback=feedback,
        run=run,
        lower_bound=read_weight(data["lower_bound"], "lower_bound"),
        complete=data["transient_optimal"] is True,
        start_costs=dict(sorted(classes)),
        infeasible_states=int(data["infeasible_states"]),
        stopped_by=data["stopped_by"],
        law=law,
    )
    result = Result(problem, solution)
    if result.gap < 0 or any(data[key] != value for key, value in headline(result).items()):
        raise ValueError("its run does not cost what the file says")
    rows = feedback.find(problem.network.bits, run.states[:-1])
    pairs = np.unique(np.column_stack([feedback.actions[rows], run.actions]), axis=0)
    if (rows < 0).any() or any(feedback.choices[a] != run.choices[b] for a, b in pairs):
        raise ValueError("its table does not give its run")
    return result


def restore_run(
    data: dict[str, Any], problem: ControlProblem, feedback: Feedback, budget: Budget
) -> Run:
    start, steps = problem.network.states.state(data["start"]), data["steps"]
    budget.reserve(steps * (len(problem.network.bits) + 24), f"a run of {steps:,} steps")
    choices = restore_choices(data["choices"], problem)
    actions = unpacked(data["actions"], "<i4", steps)
    cycle_starts = [steps] if problem.objective.ends else range(steps)
    if data["cycle_start"] not in cycle_starts or ((actions < 0) | (actions >= len(choices))).any():
        raise ValueError("its run is inconsistent")
    if not problem.has_functions:
        relevant = {*feedback.encoding.state, *feedback.held}
        return replay(problem, start, choices, actions, data["cycle_start"], relevant, budget)
    machine, states, _ = follow(problem, start, choices, actions, budget)
    costs = np.array([read_weight(cost, "costs") for cost in data["costs"]], object).reshape(steps)
    return Run(machine, choices, actions, states, costs, 1, data["cycle_start"])
