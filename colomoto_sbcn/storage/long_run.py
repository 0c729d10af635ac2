"""Version 2 of a saved controller, under chance: its long run, and a checksum of the whole.

Checking its figures would take another solve, so they are taken on trust once the checksum fits.
"""

import hashlib
import json
from typing import Any

import numpy as np

from ..control.result import ChanceResult
from ..model.problem import ControlProblem
from ..solver.chance.solution import ChanceSolution, Estimate, Fate, Listed, Phenotype
from ..solver.feedback import Feedback
from ..solver.treatment import FoundLaw
from .feedback import packed, unpacked


def long_run_to_data(result: ChanceResult) -> dict[str, Any]:
    solution = result.solution
    data: dict[str, Any] = {"start": solution.start, "has_least_bias": solution.has_least_bias}
    if listed := solution.listed:
        data |= {
            "visited": packed(listed.is_visited, "<u1"),
            **_phenotype_to_data(listed.phenotype),
        }
    if sample := solution.sample:
        parts = {
            "phenotype": _phenotype_to_data(sample.phenotype),
            "activity_error": list(sample.activity_error.items()),
        }
        data["sample"] = sample._asdict() | parts
    return data


def _phenotype_to_data(phenotype: Phenotype) -> dict[str, Any]:
    """In lists, as a tool may sort the keys of an object."""
    return {
        "activity": list(phenotype.activity.items()),
        "time_on": list(phenotype.time_on.items()),
        "fates": [[f.probability, f.average_cost, [*f.activity.items()]] for f in phenotype.fates],
    }


def _restore_phenotype(data: dict[str, Any]) -> Phenotype:
    fates = tuple(Fate(chance, cost, dict(levels)) for chance, cost, levels in data["fates"])
    return Phenotype(dict(data["activity"]), dict(data["time_on"]), fates)


def checksum(data: dict[str, Any]) -> str:
    """Whatever the order of keys and the spacing."""
    content = {key: value for key, value in data.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def restore_under_chance(
    data: dict[str, Any], problem: ControlProblem, feedback: Feedback | None, law: FoundLaw | None
) -> ChanceResult:
    long_run, listed, sample = data["long_run"], None, None
    if feedback:
        is_visited = unpacked(long_run["visited"], "<u1", len(feedback.actions)).astype(np.bool_)
        transient_cost = float(data["transient_cost"])
        listed = Listed(feedback, is_visited, transient_cost, _restore_phenotype(long_run))
    if runs := long_run.get("sample"):
        parts = {
            "phenotype": _restore_phenotype(runs["phenotype"]),
            "activity_error": dict(runs["activity_error"]),
        }
        sample = Estimate(**runs | parts)
    solution = ChanceSolution(
        start=long_run["start"] and problem.network.states.state(long_run["start"]),
        average_cost=float(data["average_cost"]),
        lower_bound=float(data["lower_bound"]),
        upper_bound=float(data["upper_bound"]),
        start_costs=dict(sorted((float(c), int(n)) for c, n in data["average_costs"].items())),
        infeasible_states=int(data["infeasible_states"]),
        listed=listed,
        has_least_bias=long_run["has_least_bias"] is True,
        law=law,
        sample=sample,
        stopped_by=data["stopped_by"],
    )
    return ChanceResult(problem, solution)
