"""A problem with its models as plain data, so that it can be stored or sent to a worker."""

from typing import Any, NoReturn

from ..errors import LimitError
from ..model.dynamics import SYNCHRONOUS
from ..model.network import build_network
from ..model.objective import Objective, read_objective
from ..model.problem import ControlProblem, StepFunction, name_of
from ..model.setup import Setup
from ..model.stating import build_problem, level_named_by
from .model import model_from_data, model_to_data, start_from_data, start_to_data


def problem_to_data(problem: ControlProblem) -> dict[str, Any]:
    """Of a Python function, only the name is kept."""
    network, cost = problem.network, problem.cost

    def named(function: StepFunction) -> dict[str, str]:
        return {"function": name_of(function)}

    sensors = {} if problem.sensors is None else {"sensors": list(problem.sensors)}
    return {
        "modes": [[mode, model_to_data(model)] for mode, model in network.models.items()],
        "inputs": list(network.setup.inputs),
        "inhibit": list(network.setup.inhibit),
        "activate": list(network.setup.activate),
        "fixed": dict(network.setup.fixed),
        "initial": start_to_data(problem.initial[0])
        if problem.distribution
        else list(problem.initial),
        "cost": named(cost) if callable(cost) else [[text, str(w)] for text, w in cost.items()],
        "constraints": [
            item if isinstance(item, str) else named(item) for item in problem.constraints
        ],
        "max_active": problem.max_active,
        **sensors,
        **(_dynamics_to_data(problem) if problem.is_stochastic or problem.is_game else {}),
        **(_objective_to_data(problem.objective) if problem.objective != Objective() else {}),
    }


def _objective_to_data(objective: Objective) -> dict[str, Any]:
    keys = {
        "target": objective.target,
        "horizon": objective.horizon,
        "terminal_cost": [[text, str(w)] for text, w in objective.terminal_cost.items()],
        "discount": objective.discount and str(objective.discount),
        "worst_case": objective.worst_case,
    }
    return {"objective": keys}


def _dynamics_to_data(problem: ControlProblem) -> dict[str, Any]:
    dynamics = problem.dynamics
    keys = {
        "updating": dynamics.updating,
        "rates": {node: [*map(str, both)] for node, both in dynamics.rates.items()},
        "switching": {mode: str(chance) for mode, chance in dynamics.switching.items()},
        "disturbances": {node: str(chance) for node, chance in dynamics.disturbances.items()},
        "noise": None if dynamics.noiseless else str(dynamics.noise),
    }
    return {"dynamics": keys, "is_distribution": bool(problem.distribution)}


def problem_from_data(data: dict[str, Any], source: str) -> ControlProblem:
    models = {mode: model_from_data(model, source) for mode, model in data["modes"]}
    setup = Setup(
        tuple(data["inputs"]), tuple(data["inhibit"]), tuple(data["activate"]), data["fixed"]
    )
    cost, objective = data["cost"], dict(data.get("objective", {}))
    objective["terminal_cost"] = dict(objective.get("terminal_cost", ()))
    return build_problem(
        build_network(models, setup),
        initial=start_from_data(data["initial"])
        if data.get("is_distribution")
        else data["initial"],
        cost=_AbsentFunction(cost["function"]) if isinstance(cost, dict) else dict(cost),
        constraints=[
            c if isinstance(c, str) else _AbsentFunction(c["function"]) for c in data["constraints"]
        ],
        max_active=data["max_active"],
        sensors=data.get("sensors"),
        objective=read_objective(**objective),
        **data.get("dynamics", {"updating": SYNCHRONOUS, "noise": 0}),
    )


class _AbsentFunction:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *_: object) -> NoReturn:
        raise LimitError(f"the Python function {self.__name__} is not saved with a controller")


def version_for(problem: ControlProblem) -> int:
    """Of the files that hold this problem."""
    keys = () if callable(problem.cost) else problem.cost
    has_levels = any(level_named_by(text, problem.network.names) for text in keys)
    is_new = problem.is_stochastic or problem.sensors is not None or problem.network.memory
    return 2 if is_new or has_levels or problem.objective != Objective() else 1
