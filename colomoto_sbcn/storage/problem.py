"""Turn a problem, with its models and their circuits, into plain data and back.

Saved controllers and the checkpoints of screens hold their problem in this form.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any, NoReturn

from ..errors import LimitError
from ..logic.circuit import Atom, Circuit
from ..model.culture import Culture, read_culture
from ..model.dynamics import SYNCHRONOUS, read_dynamics
from ..model.moves import stated_noise
from ..model.network import Setup, build_network, read_drugs
from ..model.numbers import read_probability, read_rate
from ..model.objective import Objective, read_objective
from ..model.problem import ControlProblem, StepFunction, name_of
from ..model.rules import FILE_START, Model, check_max_level, level_atoms
from ..model.stating import build_problem
from .migration import with_lasting_signals
from .updates import updates_from_data, updates_to_data


def circuit_to_data(circuit: Circuit, roots: Sequence[int]) -> dict[str, Any]:
    """Return `roots` and the gates that they depend on as plain data.

    Gate i, from 1, is an atom ``[name, level]`` or the conjunction ``[literal, literal]``.
    """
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
    """Rebuild a circuit that may read only `atoms`, and return it with its roots."""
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


def model_to_data(model: Model) -> dict[str, Any]:
    """Return one mode's model as plain data."""
    roots = [literal for target in model.targets.values() for literal in target]
    return {
        "max_levels": list(model.max_levels.items()),
        "ruled": list(model.targets),
        "targets": circuit_to_data(model.circuit, roots),
        "names": dict(model.names),
        "terms": {node: [list(term) for term in terms] for node, terms in model.terms.items()},
        **(
            {"past": list(model.past.items()), "clock": model.clock}
            if model.past or model.clock
            else {}
        ),
        **({"start": model.named_states[FILE_START]} if FILE_START in model.named_states else {}),
        **({"updates": updates_to_data(model.updates)} if model.updates else {}),
    } | _stochastic_to_data(model)


def _stochastic_to_data(model: Model) -> dict[str, Any]:
    """Return a model's alternative rules, rates, defaults and MaBoSS start as plain data."""
    if not (model.alternatives or model.rates or model.defaults):
        return {}
    drawn = [(node, p, target) for node, own in model.alternatives.items() for p, target in own]
    pieces = [
        (n, way, *piece) for n, both in model.rates.items() for way in (0, 1) for piece in both[way]
    ]
    roots = [
        *(literal for *_, target in drawn for literal in target),
        *(piece[2] for piece in pieces),
    ]
    parts = {
        "conditions": circuit_to_data(model.circuit, roots),
        "alternatives": [[node, str(p)] for node, p, _ in drawn],
        "rates": [[node, way, str(rate)] for node, way, _, rate in pieces],
        "defaults": {
            k: str(v) if isinstance(v, Fraction) else v for k, v in model.defaults.items()
        },
        "named_states": {
            name: start_to_data(start)
            for name, start in model.named_states.items()
            if name == "istate"
        },
    }
    return {"chance": parts}


def _with_stochastic(model: Model, data: dict[str, Any], atoms: set[Atom]) -> Model:
    """Return `model` with the stochastic parts that `_stochastic_to_data` stored."""
    circuit, roots = circuit_from_data(data["conditions"], atoms)
    literals = iter(model.circuit.copy_from(circuit, roots))
    alternatives: dict[str, Any] = {}
    for node, probability in data["alternatives"]:
        rule = read_probability(probability, node), tuple(islice(literals, model.max_levels[node]))
        alternatives[node] = (*alternatives.get(node, ()), rule)
    rates: dict[str, Any] = {}
    for (node, way, rate), literal in zip(data["rates"], literals, strict=True):
        rates.setdefault(node, [(), ()])[way] += ((literal, read_rate(rate, node)),)
    return replace(
        model,
        alternatives=alternatives,
        rates={node: tuple(both) for node, both in rates.items()},
        defaults={
            k: read_probability(v, k) if k == "noise" else v for k, v in data["defaults"].items()
        },
        named_states={
            **model.named_states,
            **{name: start_from_data(start) for name, start in data["named_states"].items()},
        },
    )


def start_to_data(start: Mapping[Any, Any]) -> list[Any]:
    """Return a start or a distribution as pairs, since JSON's keys cannot be levels or tuples."""
    return [
        [
            key,
            [[levels, str(p)] for levels, p in value.items()]
            if isinstance(value, Mapping)
            else value,
        ]
        for key, value in start.items()
    ]


def start_from_data(pairs: list[Any]) -> dict[Any, Any]:
    """Read a start or a distribution from the pairs of `start_to_data`."""

    def hashable(item: Any) -> Any:
        return tuple(item) if isinstance(item, list) else item

    return {
        hashable(key): {hashable(k): read_probability(p, "initial") for k, p in value}
        if isinstance(value, list)
        else value
        for key, value in pairs
    }


def model_from_data(data: dict[str, Any], source: str) -> Model:
    """Rebuild a model, which names `source` as its origin in messages."""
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
    model = Model(source, circuit, levels, dict(reversed(targets.items())), names, terms)
    model = replace(model, past=dict(data.get("past", ())), clock=data.get("clock"))
    if "start" in data:
        model = replace(model, named_states={FILE_START: dict(data["start"])})
    if "chance" in data:
        model = _with_stochastic(model, data["chance"], atoms)
    if "updates" in data:
        model = replace(model, updates=updates_from_data(data["updates"], model))
    return model


def problem_to_data(problem: ControlProblem) -> dict[str, Any]:
    """Return a problem as plain data, keeping only the name of a Python function."""
    network, cost = problem.network, problem.cost

    def named(function: StepFunction) -> dict[str, str]:
        return {"function": name_of(function)}

    drugs = [[drug, [*map(list, aims.items())]] for drug, aims in network.setup.drugs.items()]
    sensors = {} if problem.sensors is None else {"sensors": list(problem.sensors)}
    return {
        "modes": [[mode, model_to_data(model)] for mode, model in network.models.items()],
        "inputs": list(network.setup.inputs),
        "inhibit": list(network.setup.inhibit),
        "activate": list(network.setup.activate),
        "fixed": dict(network.setup.fixed),
        "initial": start_to_data(problem.whole_initial[0])
        if problem.distribution
        else list(problem.whole_initial),
        "cost": named(cost) if callable(cost) else [[text, str(w)] for text, w in cost.items()],
        "constraints": [
            item if isinstance(item, str) else named(item) for item in problem.constraints
        ],
        "max_active": problem.max_active,
        **sensors,
        **(_dynamics_to_data(problem) if problem.is_stochastic or problem.is_game else {}),
        **(_objective_to_data(problem.objective) if problem.objective != Objective() else {}),
        **({"culture": _culture_to_data(problem.culture)} if problem.culture != Culture() else {}),
        **({"pharmacology": _pharmacology_to_data(problem)} if problem.pharmacology else {}),
        **({"drugs": drugs} if drugs else {}),
        **({"absent": dict(network.setup.absent)} if network.setup.absent else {}),
    }


def _objective_to_data(objective: Objective) -> dict[str, Any]:
    keys = {
        "target": objective.target,
        "horizon": time_to_data(objective.horizon),
        "terminal_cost": [[text, str(w)] for text, w in objective.terminal_cost.items()],
        "discount": objective.discount and str(objective.discount),
        "worst_case": objective.worst_case,
    }
    times = {"interval": objective.interval, "washout": objective.washout}
    return {"objective": keys | {key: time_to_data(time) for key, time in times.items() if time}}


def _culture_to_data(culture: Culture) -> dict[str, Any]:
    data = {"preculture": time_to_data(culture.preculture), "time_unit": culture.time_unit}
    for key, written in (("division", culture.division), ("death", culture.death)):
        is_table = isinstance(written, Mapping)
        data[key] = {text: str(rate) for text, rate in written.items()} if is_table else written  # type: ignore[union-attr]
    return data


def _pharmacology_to_data(problem: ControlProblem) -> dict[str, Any]:
    return {
        name: {key: time_to_data(value) for key, value in own.as_written().items()}
        for name, own in problem.pharmacology.items()
    }


def time_to_data(time: object) -> object:
    """Return a time or a dose for JSON: a fraction as its numerator and denominator."""
    return [time.numerator, time.denominator] if isinstance(time, Fraction) else time


def time_from_data(data: Any) -> Any:
    """Read what `time_to_data` has written."""
    return Fraction(*data) if isinstance(data, list) else data


def _dynamics_to_data(problem: ControlProblem) -> dict[str, Any]:
    dynamics, noise = problem.dynamics, stated_noise(problem)
    keys: dict[str, Any] = {
        "updating": dynamics.updating,
        "rates": {node: [*map(str, both)] for node, both in dynamics.rates.items()},
        "switching": {mode: str(p) for mode, p in dynamics.switching.items()},
        "disturbances": {node: str(p) for node, p in dynamics.disturbances.items()},
        "noise": None if dynamics.noiseless else str(dynamics.noise),
    }
    if isinstance(noise, dict):
        keys["noise"] = {node: [*map(str, both)] for node, both in noise.items()}
    return {"dynamics": keys, "is_distribution": bool(problem.distribution)}


def problem_from_data(data: dict[str, Any], source: str, is_old: bool = False) -> ControlProblem:
    """Rebuild a problem, with a stand-in for each Python function that it had.

    A problem that `is_old` was stored by release 1.2.0 or an earlier one.
    """
    models = {mode: model_from_data(model, source) for mode, model in data["modes"]}
    inputs, inhibit, activate = (tuple(data[key]) for key in ("inputs", "inhibit", "activate"))
    drugs = read_drugs({drug: dict(aims) for drug, aims in data.get("drugs", ())})
    setup = Setup(inputs, inhibit, activate, data["fixed"], drugs, data.get("absent", {}))
    network = build_network(models, setup)
    dynamics = read_dynamics(network, **data.get("dynamics", {"updating": SYNCHRONOUS, "noise": 0}))
    cost, objective = data["cost"], dict(data.get("objective", {}))
    objective["terminal_cost"] = dict(objective.get("terminal_cost", ()))
    objective |= {
        key: time_from_data(objective.get(key)) for key in ("horizon", "interval", "washout")
    }
    culture = dict(data.get("culture", {}))
    culture["preculture"] = time_from_data(culture.get("preculture"))
    return build_problem(
        with_lasting_signals(network, dynamics) if is_old else network,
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
        dynamics=dynamics,
        culture=read_culture(**culture),
        pharmacology={
            name: {key: time_from_data(value) for key, value in own.items()}
            for name, own in data.get("pharmacology", {}).items()
        },
    )


class _AbsentFunction:
    """Stands in for a Python function that was not saved, and raises an error if it is called."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *_: object) -> NoReturn:
        raise LimitError(f"the Python function {self.__name__} is not saved with a controller")
