"""Version 2 of a saved controller, for a total or a game.

Its run is replayed as it loads. Its other figures are taken on trust once the checksum fits.
"""

from typing import Any

import numpy as np

from ..control.objective_result import ObjectiveResult
from ..engine.budget import Budget
from ..model.numbers import read_stored
from ..model.problem import ControlProblem
from ..solver.chance.solution import Cost
from ..solver.feedback import Feedback
from ..solver.objectives.runs import cost_of_run
from ..solver.objectives.solution import Figures, ObjectiveSolution
from .feedback import packed, unpacked
from .run import restore_run, run_to_data


def objective_to_data(result: ObjectiveResult) -> dict[str, Any]:
    run, visited = result.solution.run, result.solution.is_visited
    return {
        "start": result.start,
        "run": run and run_to_data(result.problem, run),
        "visited": None if visited is None else packed(visited, "<u1"),
    }


def restore_objective(
    data: dict[str, Any], problem: ControlProblem, feedback: Feedback, budget: Budget
) -> ObjectiveResult:
    def cost(written: Any) -> Cost:
        return float(written) if problem.is_stochastic else read_stored(written, "a cost")

    figures = Figures(
        start=data["start"] and problem.network.states.state(data["start"]),
        cost=cost(data["total_cost" if problem.objective.is_total else "average_cost"]),
        lower=cost(data["lower_bound"]),
        upper=cost(data["upper_bound"]),
        start_costs=dict(sorted((cost(c), int(n)) for c, n in data["average_costs"].items())),
    )
    run = None if problem.is_stochastic else restore_run(data["run"], problem, feedback, budget)
    if run and cost_of_run(problem, run) != max(figures.start_costs):
        raise ValueError("its run does not cost what the file says")
    visited = data["visited"] and unpacked(data["visited"], "<u1", len(feedback.actions))
    solution = ObjectiveSolution(
        method=str(data["method"]),
        figures=figures,
        infeasible_states=int(data["infeasible_states"]),
        feedback=feedback,
        run=run,
        is_visited=None if visited is None else visited.astype(np.bool_),
        stopped_by=data["stopped_by"],
    )
    return ObjectiveResult(problem, solution)
