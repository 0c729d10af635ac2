"""The law of a search as plain data."""

from typing import Any

from ..control.wording import as_data
from ..model.numbers import read_weight
from ..model.problem import ControlProblem
from ..solver.treatment import FairPlan, FoundLaw, Treatment
from .circuit import circuit_from_data, circuit_to_data
from .feedback import restore_choices


def law_to_data(law: FoundLaw) -> dict[str, Any]:
    controls = law.treatment.controls
    return {
        "controls": list(controls),
        "rules": circuit_to_data(law.treatment.circuit, list(controls.values())),
        "plan": law.plan and _plan_to_data(law.plan),
        "all_nodes_bound": as_data(law.all_nodes_bound),
        "is_all_nodes_optimum": law.is_all_nodes_optimum,
    }


def restore_law(data: dict[str, Any] | None, problem: ControlProblem) -> FoundLaw | None:
    if data is None:
        return None
    network, bound = problem.network, data["all_nodes_bound"]
    controls = [(name, level) for name, level in data["controls"]]
    if set(controls) != set(network.actions.atoms()):
        raise ValueError("its law does not set the problem's inputs")
    readable = set(problem.readable(network.bits))
    circuit, literals = circuit_from_data(data["rules"], readable)
    return FoundLaw(
        Treatment(circuit, dict(zip(controls, literals, strict=True))),
        data["plan"] and _restore_plan(data["plan"], problem),
        read_weight(bound, "all_nodes_bound") if isinstance(bound, str) else bound,
        data["is_all_nodes_optimum"] is True,
    )


def _plan_to_data(plan: FairPlan) -> dict[str, Any]:
    stages = [[[[*bit, on] for bit, on in values.items()], c] for values, c in plan.stages]
    return {"stages": stages, "ceiling": plan.ceiling}


def _restore_plan(data: dict[str, Any], problem: ControlProblem) -> FairPlan:
    stages = tuple(
        ({(node, level): on for node, level, on in values}, restore_choices([choice], problem)[0])
        for values, choice in data["stages"]
    )
    return FairPlan(stages, float(data["ceiling"]))
