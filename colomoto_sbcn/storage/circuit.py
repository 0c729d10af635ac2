"""A circuit as plain data."""

from collections.abc import Sequence
from typing import Any

from ..logic.circuit import Atom, Circuit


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
