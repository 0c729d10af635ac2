"""A problem with its models as plain data, so that it can be stored or sent to a worker."""

import re
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import LimitError
from ..logic.circuit import Atom, Circuit
from ..model.network import build_network
from ..model.problem import ControlProblem, StepFunction
from ..model.rules import Model, check_max_level, level_atoms
from ..model.setup import Setup
from ..model.stating import build_problem


def circuit_to_data(circuit: Circuit, roots: Sequence[int]) -> dict[str, Any]:
    """Gate i, from 1, is an atom ``[name, level]`` or the conjunction ``[literal, literal]``."""
    cone = circuit.cone(roots)
    place = {0: 0} | {gate: index for index, gate in enumerate(cone, start=1)}

    def renumbered(literals: Sequence[int]) -> list[int]:
        return [2 * place[literal >> 1] + (literal & 1) for literal in literals]

    gates = [
        renumbered(operands)
        if (operands := circuit.operands[gate])
        else list(circuit.atom_at[gate])
        for gate in cone
    ]
    return {"gates": gates, "roots": renumbered(roots)}


def circuit_from_data(data: dict[str, Any], atoms: set[Atom]) -> tuple[Circuit, list[int]]:
    circuit, image = Circuit(), {0: 0, 1: 1}
    for first, second in data["gates"]:
        if isinstance(first, str) and (first, second) not in atoms:
            raise ValueError(f"a rule reads the unknown variable {first!r}")
        is_atom = isinstance(first, str)
        literal = (
            circuit.atom((first, second)) if is_atom else circuit.conj(image[first], image[second])
        )
        image.update({len(image): literal, len(image) + 1: literal ^ 1})
    return circuit, [image[root] for root in data["roots"]]


def _model_to_data(model: Model) -> dict[str, Any]:
    roots = [literal for target in model.targets.values() for literal in target]
    return {
        "max_levels": list(model.max_levels.items()),
        "ruled": list(model.targets),
        "targets": circuit_to_data(model.circuit, roots),
        "names": dict(model.names),
        "terms": {node: [list(term) for term in terms] for node, terms in model.terms.items()},
    }


def _model_from_data(data: dict[str, Any], source: str) -> Model:
    levels = {node: check_max_level(top, source) for node, top in data["max_levels"]}
    atoms = {atom for node, top in levels.items() for atom in level_atoms(node, top)}
    circuit, roots = circuit_from_data(data["targets"], atoms)
    targets = {}
    for node in reversed(data["ruled"]):
        targets[node] = tuple(reversed([roots.pop() for _ in range(levels[node])]))
    terms = {
        node: tuple((q, str(uri)) for q, uri in pairs) for node, pairs in data["terms"].items()
    }
    if not all(re.fullmatch(r"bq(biol|model):[A-Za-z]+", q) for t in terms.values() for q, _ in t):
        raise ValueError("a MIRIAM qualifier is not valid")
    names = {node: str(name) for node, name in data["names"].items()}
    return Model(source, circuit, levels, dict(reversed(targets.items())), names, terms)


def problem_to_data(problem: ControlProblem) -> dict[str, Any]:
    """Of a Python function, only the name is kept."""
    network, cost = problem.network, problem.cost

    def named(function: StepFunction) -> dict[str, str]:
        return {"function": getattr(function, "__name__", type(function).__name__)}

    return {
        "modes": [[mode, _model_to_data(model)] for mode, model in network.models.items()],
        "inputs": list(network.setup.inputs),
        "inhibit": list(network.setup.inhibit),
        "activate": list(network.setup.activate),
        "fixed": dict(network.setup.fixed),
        "initial": list(problem.initial),
        "cost": named(cost) if callable(cost) else [[text, str(w)] for text, w in cost.items()],
        "constraints": [
            item if isinstance(item, str) else named(item) for item in problem.constraints
        ],
        "max_active": problem.max_active,
    }


def problem_from_data(data: dict[str, Any], source: str) -> ControlProblem:
    models = {mode: _model_from_data(model, source) for mode, model in data["modes"]}
    setup = Setup(
        tuple(data["inputs"]), tuple(data["inhibit"]), tuple(data["activate"]), data["fixed"]
    )
    cost = data["cost"]
    return build_problem(
        build_network(models, setup),
        initial=data["initial"],
        cost=_AbsentFunction(cost["function"]) if isinstance(cost, dict) else dict(cost),
        constraints=[
            c if isinstance(c, str) else _AbsentFunction(c["function"]) for c in data["constraints"]
        ],
        max_active=data["max_active"],
    )


class _AbsentFunction:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *_: object) -> NoReturn:
        raise LimitError(f"the Python function {self.__name__} is not saved with a controller")
