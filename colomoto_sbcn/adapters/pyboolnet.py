"""Convert models to and from PyBoolNet's prime implicants.

For each node, PyBoolNet lists the cubes that turn it off, then those that turn it on.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ModelError, SBCNError
from ..logic.circuit import Circuit
from ..logic.minimisation import prime_implicants
from ..model.arguments import is_number
from ..model.rules import Model, in_file_order
from ..readers.files import read_rule_text
from ..writers.bnet import to_bnet
from .tools import require

_WIDEST_RULE = 8


def recognises(thing: Any) -> bool:
    """Tell whether `thing` has the shape of PyBoolNet's dict of primes."""

    def is_primes(rule: Any) -> bool:
        return (
            isinstance(rule, list | tuple)
            and len(rule) == 2
            and all(isinstance(cubes, list | tuple) for cubes in rule)
            and all(isinstance(cube, dict) for cubes in rule for cube in cubes)
        )

    return isinstance(thing, dict) and bool(thing) and all(map(is_primes, thing.values()))


def read_file(path: Path) -> Model:
    """Read a BNET file through PyBoolNet."""
    primes = _primes_of(read_rule_text(path))
    if not primes:
        raise ModelError(f"{path}: pyboolnet finds no rules in it")
    return from_object(primes, str(path))


def from_object(primes: dict[str, Any], source: str) -> Model:
    """Convert PyBoolNet's primes to a model."""
    circuit, levels = Circuit(), dict.fromkeys(primes, 1)
    read = (node for _, on in primes.values() for cube in on for node in cube)
    if odd := [node for node in (*primes, *read) if not (isinstance(node, str) and node)]:
        raise ModelError(f"{source}: a node's name must be text, not {odd[0]!r}")

    def literal(node: str, value: Any) -> int:
        if not (is_number(value) or isinstance(value, np.bool_)) or value not in (0, 1):
            raise ModelError(f'{source}: a prime implicant gives "{node}" the value {value!r}')
        levels.setdefault(node, 1)
        return circuit.atom((node, 1)) ^ (not value)

    targets = {
        node: (circuit.any_of(circuit.all_of(literal(*i) for i in cube.items()) for cube in on),)
        for node, (_, on) in primes.items()
    }
    return Model(source, circuit, in_file_order(levels, targets), targets)


def to_object(model: Model) -> dict[str, Any]:
    """Return the primes of a Boolean model.

    PyBoolNet takes minutes for a rule with 15 regulators, so those of wide rules are computed here.
    """
    circuit = model.circuit
    wide = {n: f for n, (f,) in model.targets.items() if len(circuit.support([f])) > _WIDEST_RULE}
    narrow = replace(model, targets={n: f for n, f in model.targets.items() if n not in wide})
    primes = _primes_of(to_bnet(narrow))
    if not primes or primes.keys() != model.max_levels.keys():
        raise SBCNError("PyBoolNet could not compute the prime implicants of the closed loop")
    for node, rule in wide.items():
        primes[node] = [
            [{name: value for (name, _), value in cube.items()} for cube in cubes]
            for cubes in (prime_implicants(circuit, rule ^ 1), prime_implicants(circuit, rule))
        ]
    return primes


def _primes_of(text: str) -> dict[str, Any]:
    """Return the primes that PyBoolNet computes for a BNET text."""
    exchange = require("pyboolnet.file_exchange")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.bnet"
        path.write_text(text + "\n", encoding="utf-8", errors="replace")
        primes: dict[str, Any] = exchange.bnet2primes(str(path))
    return primes
