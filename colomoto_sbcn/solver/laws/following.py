"""A system whose controller has to follow a law, so that the exact methods can judge that law."""

from dataclasses import replace

from ...logic.circuit import FALSE, Atom, Circuit
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits, reduce
from ..bits.system import BitSystem, rewired
from ..treatment import Treatment


def following(problem: ControlProblem, system: BitSystem, treatment: Treatment) -> BitSystem:
    """The law reads only bits of `system`, and sets only its controls."""
    circuit = Circuit()
    law = chosen_controls(problem, system, treatment, circuit)
    closed = rewired(system, system.state, circuit, law)
    obeys = (circuit.xor(circuit.atom(atom), literal) ^ 1 for atom, literal in law.items())
    closed = replace(closed, allowed=circuit.all_of([closed.allowed, *obeys]))
    if problem.has_functions:
        return closed
    used = {name for (name, level), literal in law.items() if level and literal != FALSE}
    return reduce(closed, agreed_bits(problem), used)


def chosen_controls(
    problem: ControlProblem, system: BitSystem, treatment: Treatment, circuit: Circuit
) -> dict[Atom, int]:
    """The law's rule, in `circuit`, for each control of `system` that is not left to chance."""
    picks_mode = len(system.actions.modes) > 1 and not problem.dynamics.switching
    atoms = [atom for atom in system.actions.atoms() if atom[1] or picks_mode]
    literals = circuit.copy_from(
        treatment.circuit,
        [treatment.controls[atom] for atom in atoms],
        circuit.holding(system.held),
    )
    return dict(zip(atoms, literals, strict=True))
