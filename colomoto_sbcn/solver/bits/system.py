"""A problem at the level of bits: one circuit for its next state, its constraints and its cost."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from ...logic.circuit import FALSE, TRUE, Atom, Circuit, mode_atom
from ...model.actions import ActionSpace
from ...model.moves import Move, moves_of, noisy_nodes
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
    moves: tuple[Move, ...] = ()
    """Under chance. `next_state` then shows which bits may flip, and `allowed` is of one step."""

    @property
    def observed(self) -> list[int]:
        """What the cost and the constraints read."""
        return [self.safe, self.allowed, *(literal for literal, _ in self.terms)]


def system_of(problem: ControlProblem) -> BitSystem:
    """The problem as it stands, with every node and every action, in synchronous steps."""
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


def chance_system_of(problem: ControlProblem) -> BitSystem:
    """The same with its moves. Its modes are those that the controller or chance may pick."""
    system, dynamics = system_of(problem), problem.dynamics
    circuit = system.circuit
    moves = moves_of(problem, circuit)
    may_flip = dict.fromkeys(system.state, FALSE)
    for node, level, literal, _ in moves:
        if level:
            may_flip[node, level] = circuit.disj(may_flip[node, level], literal)
    may_flip |= {(node, 1): TRUE for node in noisy_nodes(problem)}
    modes = tuple(dynamics.switching) or system.actions.modes
    system = replace(
        system,
        next_state=tuple(circuit.xor(circuit.atom(bit), flips) for bit, flips in may_flip.items()),
        actions=replace(system.actions, modes=modes),
        allowed=circuit.all_of(item.literal for item in problem.expressions),
        moves=tuple(moves),
    )
    return substitute(
        system, {mode_atom(m): False for m in problem.network.modes if m not in modes}
    )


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
    return rewired(
        system, state, circuit, {atom: TRUE if on else FALSE for atom, on in constants.items()}
    )


def rewired(
    system: BitSystem, state: Sequence[Atom], circuit: Circuit, literals: Mapping[Atom, int]
) -> BitSystem:
    """`system` in `circuit`, with only the rules of `state`, and `literals` in place of atoms."""
    next_bit = dict(zip(system.state, system.next_state, strict=True))

    def replacement(atom: Atom) -> int:
        return literals[atom] if atom in literals else circuit.atom(atom)

    kept = {*state, *((node, 0) for node, _ in state)} if system.moves else set()
    moves = [move for move in system.moves if (move.node, move.level) in kept]
    roots = [*(move.literal for move in moves), *system.observed, *(next_bit[bit] for bit in state)]
    copies = circuit.copy_from(system.circuit, roots, replacement)
    safe, allowed, *rest = copies[len(moves) :]
    weights = (weight for _, weight in system.terms)
    return replace(
        system,
        circuit=circuit,
        state=tuple(state),
        next_state=tuple(rest[len(system.terms) :]),
        safe=safe,
        allowed=allowed,
        terms=tuple(term for term in zip(rest, weights, strict=False) if term[0] != FALSE),
        moves=tuple(
            move._replace(literal=copy)
            for move, copy in zip(moves, copies, strict=False)
            if copy != FALSE
        ),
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


def mode_draws(problem: ControlProblem, system: BitSystem) -> list[Fraction]:
    """The probability of each of the system's modes, or just 1 if there is nothing to draw."""
    switching, modes = problem.dynamics.switching, system.actions.modes
    return [switching[mode] for mode in modes] if switching and len(modes) > 1 else [Fraction(1)]
