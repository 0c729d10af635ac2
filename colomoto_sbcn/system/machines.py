"""Translate circuits and named actions into the engine's arrays."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Longs, pack, words_for
from ..engine.budget import Budget
from ..engine.exploration.machine import Machine
from ..logic.circuit import Atom, Circuit, Evaluator, evaluate_rows, mode_atom
from ..model.actions import MAX_ACTIONS, ActionSpace, Choice
from ..model.rules import level_atoms
from .merging import Encoding
from .system import System, gates_reading, outcomes_of

_BYTES_PER_ACTION = 250
_BYTES_PER_CONTROL = 8


def holding_actions(system: System, budget: Budget) -> Budget:
    """Reserve the memory for a list of all actions, and return the budget that is left."""
    count = system.actions.count() * outcomes_of(system)
    if count > MAX_ACTIONS:  # listing them is refused, with a better remedy
        return budget
    size = count * (_BYTES_PER_ACTION + _BYTES_PER_CONTROL * len(system.actions.atoms()))
    return budget.holding(size, f"a list of {count:,} input combinations")


def input_limits(actions: ActionSpace) -> list[tuple[list[Atom], int]]:
    """Return lists of control bits, each with the most of them that may be on together.

    There is one for each group of inputs, and then one for `max_active` if that is set.
    """
    groups = [[(name, 1) for name in group if actions.max_levels[name]] for group in actions.groups]
    limits = [(group, 1) for group in groups]
    if actions.max_active is not None:
        limits.append(([bit for group in groups for bit in group], actions.max_active))
    return limits


def to_machine(system: System, choices: Sequence[Choice]) -> Machine:
    """Compile `system` into the engine's gate program, with `choices` as its actions."""
    circuit, controls = system.circuit, system.actions.atoms()
    literals = [literal for literal, _ in system.terms]
    cone = circuit.cone([*system.next_state, system.allowed, *literals])
    dynamic = gates_reading(circuit, cone, set(controls))
    reads_state = gates_reading(circuit, circuit.cone(literals), set(system.state))
    gates = [gate for gate in cone if circuit.operands[gate]]
    static = [gate for gate in gates if gate not in dynamic]
    gates = static + [gate for gate in gates if gate in dynamic]

    first_control = 1 + 64 * words_for(len(system.state))
    first_gate = first_control + len(controls)
    signal_of_atom = {atom: 1 + index for index, atom in enumerate(system.state)}
    signal_of_atom |= {atom: first_control + index for index, atom in enumerate(controls)}
    signal = np.zeros(len(circuit.operands), np.int32)
    signal[gates] = np.arange(first_gate, first_gate + len(gates))
    atoms = [gate for gate in cone if gate in circuit.atom_at]
    signal[atoms] = [signal_of_atom[circuit.atom_at[gate]] for gate in atoms]

    def renumbered(written: Sequence[object]) -> NDArray[np.int32]:
        array = np.array(written, np.int32)
        return 2 * signal[array >> 1] + (array & 1)  # type: ignore[no-any-return]

    on_state = [term for term in system.terms if term[0] >> 1 not in dynamic]
    on_action = [term for term in system.terms if term[0] >> 1 in dynamic]
    mixed = [term for term in on_action if term[0] >> 1 in reads_state]
    on_action = [term for term in on_action if term[0] >> 1 not in reads_state]
    operands = renumbered([circuit.operands[gate] for gate in gates]).reshape(-1, 2)
    bits = control_bits(controls, choices)
    return Machine(
        state_bits=len(system.state),
        first_control=first_control,
        first_gate=first_gate,
        static_gates=len(static),
        left=operands[:, 0].copy(),
        right=operands[:, 1].copy(),
        outputs=renumbered(system.next_state),
        allowed=int(renumbered([system.allowed])[0]),
        state_terms=renumbered([literal for literal, _ in on_state]),
        state_weights=np.array([weight for _, weight in on_state], np.int64),
        mixed_terms=renumbered([literal for literal, _ in mixed]),
        mixed_weights=np.array([weight for _, weight in mixed], np.int64),
        action_costs=_action_costs(circuit, on_action, controls, bits),
        controls=pack(bits),
        gate_controls=_controls_behind(circuit, gates, controls),
    )


def _controls_behind(circuit: Circuit, gates: Sequence[int], controls: Sequence[Atom]) -> Longs:
    """Return, for each gate, a mask of the controls that it depends on.

    The controls from the 64th on share the last bit.
    """
    place = {atom: index for index, atom in enumerate(controls)}
    masks = [0] * len(circuit.operands)
    for gate, atom in circuit.atom_at.items():
        masks[gate] = 1 << min(place[atom], 63) if atom in place else 0
    for gate in gates:
        left, right = circuit.operands[gate] or (0, 0)
        masks[gate] = masks[left >> 1] | masks[right >> 1]
    return np.array([masks[gate] for gate in gates], np.uint64).view(np.int64)


def only_action(machine: Machine, action: int) -> Machine:
    """Return the machine with `action` as its only action."""
    controls = (machine.controls[:, [action >> 6]] >> (action & 63)) & 1
    return machine._replace(action_costs=machine.action_costs[[action]], controls=controls.copy())


def encoding_machine(encoding: Encoding) -> Machine:
    """Return a machine whose one action takes a safe state to its key."""
    no_actions = ActionSpace({}, (), ("",))
    system = System(
        encoding.circuit, encoding.state, encoding.key, no_actions, encoding.safe, encoding.safe,
        (), 1, {},
    )  # fmt: skip
    return to_machine(system, no_actions.choices())


def control_bits(controls: Sequence[Atom], choices: Sequence[Choice]) -> NDArray[np.bool_]:
    """Return which control bits each action sets: one row per bit, one column per action."""
    row_of = {atom: row for row, atom in enumerate(controls)}
    bits = np.zeros((len(controls), len(choices)), np.bool_)
    columns_with = defaultdict[Atom, list[int]](list)
    for column, (active, mode) in enumerate(choices):
        for setting in active:
            columns_with[setting].append(column)
        columns_with[mode_atom(mode)].append(column)
    for (name, level), columns in columns_with.items():
        for atom in level_atoms(name, level) or [(name, level)]:
            if atom in row_of:
                bits[row_of[atom], columns] = True
    return bits


def _action_costs(
    circuit: Circuit, terms: list[tuple[int, int]], controls: list[Atom], bits: NDArray[np.bool_]
) -> Longs:
    """Return what each action pays for the `terms`, which must read no bit of the state."""
    holds = evaluate_rows(Evaluator(circuit, [literal for literal, _ in terms]), controls, bits.T)
    weights = np.array([weight for _, weight in terms], np.int64)
    return np.einsum("at,t->a", holds, weights)  # type: ignore[no-any-return]
