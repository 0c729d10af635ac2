"""One set of rules as plain data."""

import re
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any

from ..logic.circuit import Atom
from ..model.numbers import read_probability, read_rate
from ..model.rules import Model, check_max_level, level_atoms
from .circuit import circuit_from_data, circuit_to_data


def model_to_data(model: Model) -> dict[str, Any]:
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
    } | _chance_to_data(model)


def _chance_to_data(model: Model) -> dict[str, Any]:
    """Nothing for a model that release 1.0.0 could have read."""
    if not (model.alternatives or model.rates or model.defaults):
        return {}
    drawn = [
        (node, chance, target) for node, own in model.alternatives.items() for chance, target in own
    ]
    pieces = [
        (n, way, *piece) for n, both in model.rates.items() for way in (0, 1) for piece in both[way]
    ]
    roots = [
        *(literal for *_, target in drawn for literal in target),
        *(piece[2] for piece in pieces),
    ]
    chance = {
        "conditions": circuit_to_data(model.circuit, roots),
        "alternatives": [[node, str(chance)] for node, chance, _ in drawn],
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
    return {"chance": chance}


def _with_chance(model: Model, data: dict[str, Any], atoms: set[Atom]) -> Model:
    circuit, roots = circuit_from_data(data["conditions"], atoms)
    literals = iter(model.circuit.copy_from(circuit, roots))
    alternatives: dict[str, Any] = {}
    for node, chance in data["alternatives"]:
        rule = read_probability(chance, node), tuple(islice(literals, model.max_levels[node]))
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
        named_states={name: start_from_data(start) for name, start in data["named_states"].items()},
    )


def start_to_data(start: Mapping[Any, Any]) -> list[Any]:
    """As pairs, since JSON's keys cannot be levels or tuples."""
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
    def hashable(item: Any) -> Any:
        return tuple(item) if isinstance(item, list) else item

    return {
        hashable(key): {hashable(k): read_probability(p, "initial") for k, p in value}
        if isinstance(value, list)
        else value
        for key, value in pairs
    }


def model_from_data(data: dict[str, Any], source: str) -> Model:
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
    return _with_chance(model, data["chance"], atoms) if "chance" in data else model
