"""Small rules that agree with a table of states and actions."""

from collections.abc import Sequence

from ...engine.arrays import Flags, Ints, Keys, unpack
from ...logic.circuit import FALSE, Atom, Circuit, mode_atom
from ...logic.minimisation import fit
from ...model.actions import Choice
from ...model.network import Network
from ..listing.machines import control_bits
from ..treatment import Treatment, make_consistent
from .sensors import choose_sensors


def fit_treatment(
    network: Network, atoms: Sequence[Atom], states: Keys, actions: Ints, choices: Sequence[Choice]
) -> Treatment:
    """`states` are over `atoms`. No node that it reads can be done without."""
    _, states, rows = choose_sensors(atoms, states, actions)
    controls = network.actions.atoms()
    wanted = control_bits(controls, choices)[:, actions[rows]]
    circuit, literals = Circuit(), {}
    for control, truth in zip(controls, wanted, strict=True):
        is_idle = control == mode_atom(network.modes[0]) or not truth.any()
        literals[control] = FALSE if is_idle else fit_literal(circuit, atoms, states, truth)
    make_consistent(network, circuit, literals)
    return Treatment(circuit, literals)


def fit_literal(circuit: Circuit, atoms: Sequence[Atom], states: Keys, truth: Flags) -> int:
    columns, seen, firsts = choose_sensors(atoms, states, truth)
    points = unpack(seen, len(atoms))[:, columns]
    return fit(circuit, [circuit.atom(atoms[c]) for c in columns], points, truth[firsts])
