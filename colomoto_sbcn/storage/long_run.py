"""Version 2 of a saved controller, under chance: its long run, and a checksum of the whole.

Checking its figures would take another solve, so they are taken on trust once the checksum fits.
"""

import hashlib
import json
from typing import Any

import numpy as np

from ..control.result import ChanceResult
from ..model.problem import ControlProblem
from ..solver.chance.solution import ChanceSolution, Fate, Phenotype
from ..solver.feedback import Feedback
from .feedback import packed, unpacked


def long_run_to_data(result: ChanceResult) -> dict[str, Any]:
    solution = result.solution
    return {
        "start": solution.start,
        "visited": packed(solution.is_visited, "<u1"),
        "has_least_bias": solution.has_least_bias,
        "activity": list(solution.phenotype.activity.items()),
        "time_on": list(solution.phenotype.time_on.items()),
        "fates": [
            [fate.probability, fate.average_cost, [*fate.activity.items()]]
            for fate in solution.phenotype.fates
        ],
    }


def checksum(data: dict[str, Any]) -> str:
    """Whatever the order of keys and the spacing."""
    content = {key: value for key, value in data.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def restore_under_chance(
    data: dict[str, Any], problem: ControlProblem, feedback: Feedback
) -> ChanceResult:
    if data["checksum"] != checksum(data):
        raise ValueError("its content does not match its checksum")
    long_run = data["long_run"]
    fates = tuple(Fate(chance, cost, dict(levels)) for chance, cost, levels in long_run["fates"])
    solution = ChanceSolution(
        feedback=feedback,
        is_visited=unpacked(long_run["visited"], "<u1", len(feedback.actions)).astype(np.bool_),
        start=long_run["start"] and problem.network.states.state(long_run["start"]),
        average_cost=float(data["average_cost"]),
        lower_bound=float(data["lower_bound"]),
        upper_bound=float(data["upper_bound"]),
        transient_cost=float(data["transient_cost"]),
        has_least_bias=long_run["has_least_bias"] is True,
        average_costs=dict(sorted((float(c), int(n)) for c, n in data["average_costs"].items())),
        infeasible_states=int(data["infeasible_states"]),
        phenotype=Phenotype(dict(long_run["activity"]), dict(long_run["time_on"]), fates),
    )
    return ChanceResult(problem, solution)
