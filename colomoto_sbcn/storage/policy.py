"""Turn a policy, as a table or as rules, into plain data and back."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import words_for
from ..engine.budget import Budget
from ..engine.exploration.table import table_of
from ..model.actions import Choice
from ..model.moves import DRAW
from ..model.numbers import read_stored
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy, TablePolicy
from ..system.merging import Encoding
from .problem import circuit_from_data, circuit_to_data


def table_to_data(policy: TablePolicy) -> dict[str, Any]:
    """Gains that are floats are stored as an array, one for each row."""
    encoding, rows = policy.encoding, int(policy.states.size[0])
    is_exact = not isinstance(policy.costs, np.ndarray)
    later = [[step, packed(actions, "<i4")] for step, actions in policy.later]
    return {
        "reads": encoding.state,
        "held": [[*atom, value] for atom, value in policy.constants.items()],
        "key": circuit_to_data(encoding.circuit, [encoding.safe, *encoding.key]),
        "delay": encoding.delay,
        "choices": policy.choices,
        "gains": [str(gain) for gain in policy.costs] if is_exact else packed(policy.costs, "<f8"),
        "rows": rows,
        "keys": packed(policy.states.keys[:rows], "<i8"),
        "actions": packed(policy.actions, "<i4"),
        **({"ranks": packed(policy.ranks, "<i4")} if is_exact else {}),
        **({"later": later, "solved": policy.solved} if later or policy.solved else {}),
    }


def restore_table(data: dict[str, Any], problem: ControlProblem, budget: Budget) -> TablePolicy:
    reads = tuple((name, level) for name, level in data["reads"])
    constants = {(name, level): bool(value) for name, level, value in data["held"]}
    if not {*reads, *constants} <= set(problem.network.bits):
        raise ValueError("it reads an unknown node")
    circuit, (safe, *key) = circuit_from_data(data["key"], set(reads))
    rows, words = data["rows"], words_for(len(key))
    phases = data.get("later", ())
    budget.reserve(rows * (16 * words + 24 + 4 * len(phases)), f"a table of {rows:,} states")
    table = table_of(unpacked(data["keys"], "<i8", rows * words).reshape(rows, words))
    actions = unpacked(data["actions"], "<i4", rows)
    later = tuple((int(step), unpacked(text, "<i4", rows)) for step, text in phases)
    choices = restore_choices(data["choices"], problem)
    gains: Any
    if problem.is_stochastic:
        gains, ranks = unpacked(data["gains"], "<f8", rows), np.arange(rows, dtype=np.int32)
    else:
        gains = [read_stored(gain, "gains") for gain in data["gains"]]
        ranks = unpacked(data["ranks"], "<i4", rows)
    if (
        table.size[0] != rows
        or any(some.max() >= len(choices) for _, some in [(0, actions), *later])
        or ranks[actions >= 0].max(initial=-1) >= len(gains)
    ):
        raise ValueError("its table is inconsistent")
    encoding = Encoding(circuit, reads, tuple(key), safe, int(data["delay"]))
    solved = tuple(map(int, data.get("solved", ())))
    return TablePolicy(encoding, constants, table, choices, actions, ranks, gains, later, solved)


def rules_to_data(policy: RulePolicy) -> dict[str, Any]:
    """Return the control bits, and one circuit with the rule of each."""
    rules = circuit_to_data(policy.circuit, list(policy.controls.values()))
    return {"controls": list(policy.controls), "rules": rules}


def restore_rules(data: dict[str, Any], problem: ControlProblem) -> RulePolicy:
    """Read rules, which must set the problem's inputs and keep to its sensors."""
    network, controls = problem.network, [(name, level) for name, level in data["controls"]]
    if set(controls) != set(network.actions.atoms()):
        raise ValueError("its law does not set the problem's inputs")
    circuit, literals = circuit_from_data(data["rules"], set(problem.readable(network.bits)))
    return RulePolicy(circuit, dict(zip(controls, literals, strict=True)))


def restore_choices(data: list[Any], problem: ControlProblem) -> list[Choice]:
    for active, mode in data:
        doses = {n: level for n, level in active if not (problem.is_game and n.startswith(DRAW))}
        problem.network.read_choice(doses, mode)
    return [Choice(tuple((name, level) for name, level in active), mode) for active, mode in data]


def packed(array: NDArray[Any], dtype: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode()


def unpacked(text: str, dtype: str, count: int) -> NDArray[Any]:
    size = count * np.dtype(dtype).itemsize
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(text), max(size, 0) + 1)
    if len(data) != size or not stream.eof:
        raise ValueError("an array has the wrong length")
    return np.frombuffer(data, dtype).astype(dtype[1:])
