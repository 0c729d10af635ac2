"""A problem at the level of bits: one circuit for its next state, its constraints and its cost."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from ...logic.circuit import FALSE, TRUE, Atom, Circuit
from ...model.actions import ActionSpace
from ...model.problem import ControlProblem


@dataclass(frozen=True)
class BitSystem:
    circuit: Circuit
    state: tuple[Atom, ...]
    next_state: tuple[int, ...]
    actions: ActionSpace
    safe: int
    """The constraints on the state alone."""
    allowed: int
    """All constraints on this step, and `safe` at the next state."""
    terms: tuple[tuple[int, int], ...]
    """(literal, weight), with weights multiplied by `scale`."""
    scale: int
    held: Mapping[Atom, bool]
    """Bits that were taken out of the state because they never change."""

    @property
    def observed(self) -> list[int]:
        """What the cost and the constraints read."""
        return [self.safe, self.allowed, *(literal for literal, _ in self.terms)]


def system_of(problem: ControlProblem) -> BitSystem:
    """The problem as it stands, with every node and every action."""
    network, circuit = problem.network, problem.circuit.clone()
    safe = circuit.all_of(item.literal for item in problem.expressions if item.on_state_alone)
    next_bit = dict(zip(network.bits, network.next_bits, strict=True))
    [safe_next] = circuit.copy_from(circuit, [safe], next_bit.__getitem__)
    allowed = circuit.all_of([*(item.literal for item in problem.expressions), safe_next])
    terms = tuple((literal, int(w * problem.scale)) for literal, w in problem.terms if w)
    return BitSystem(
        circuit, network.bits, network.next_bits, problem.actions, safe, allowed, terms,
        problem.scale, {},
    )  # fmt: skip


def restrict(
    system: BitSystem, state: Sequence[Atom], held: Mapping[Atom, bool], actions: ActionSpace
) -> BitSystem:
    """`system` over bits and actions that are known to be the only ones that matter."""
    dropped = {*system.state, *system.actions.atoms()} - {*state, *actions.atoms()}
    restricted = rebuild(system, state, {atom: held.get(atom, False) for atom in dropped})
    return replace(restricted, actions=actions, held=held)


def substitute(system: BitSystem, constants: Mapping[Atom, bool]) -> BitSystem:
    """`system` with constants for some bits in every rule. All bits keep their rules."""
    return rebuild(system, system.state, constants)


def rebuild(system: BitSystem, state: Sequence[Atom], constants: Mapping[Atom, bool]) -> BitSystem:
    """`system` in a new circuit, with only the rules of `state`, and `constants` put in."""
    circuit = Circuit()
    next_bit = dict(zip(system.state, system.next_state, strict=True))

    def replacement(atom: Atom) -> int:
        return (TRUE if constants[atom] else FALSE) if atom in constants else circuit.atom(atom)

    roots = system.observed + [next_bit[bit] for bit in state]
    safe, allowed, *rest = circuit.copy_from(system.circuit, roots, replacement)
    weights = (weight for _, weight in system.terms)
    return replace(
        system,
        circuit=circuit,
        state=tuple(state),
        next_state=tuple(rest[len(system.terms) :]),
        safe=safe,
        allowed=allowed,
        terms=tuple(term for term in zip(rest, weights, strict=False) if term[0] != FALSE),
    )


def gates_reading(circuit: Circuit, cone: Iterable[int], atoms: Collection[Atom]) -> set[int]:
    """The gates of `cone` that depend on any of `atoms`, these included."""
    found: set[int] = set()
    for gate in cone:
        operands = circuit.operands[gate]
        if operands is None:
            if circuit.atom_at[gate] in atoms:
                found.add(gate)
        elif operands[0] >> 1 in found or operands[1] >> 1 in found:
            found.add(gate)
    return found
