"""A problem at the level of bits, and the reductions that keep its optimum."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from ..actions import ActionSpace
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, mode_atom
from ..problem import Problem


@dataclass(frozen=True)
class System:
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


def system_of(problem: Problem) -> System:
    """The problem as it stands, with every node and every action."""
    network, circuit = problem.network, problem._circuit.clone()
    safe = circuit.all_of(item.literal for item in problem._expressions if item.on_state_alone)
    next_bit = dict(zip(network._bits, network._next_bits, strict=True))
    [safe_next] = circuit.copy_from(circuit, [safe], next_bit.__getitem__)
    allowed = circuit.all_of([*(item.literal for item in problem._expressions), safe_next])
    terms = tuple((literal, int(w * problem._scale)) for literal, w in problem._terms if w)
    return System(
        circuit, network._bits, network._next_bits, problem._actions, safe, allowed, terms,
        problem._scale, {},
    )  # fmt: skip


def reduce(
    system: System, start: Mapping[Atom, bool], inputs: Collection[str] | None = None
) -> System:
    """Drop what never changes, and what influences neither cost nor constraints.

    `start` holds the bits on which all initial states agree. Inputs outside `inputs` stay at 0.
    """
    actions = system.actions if inputs is None else system.actions.using(inputs)
    controls = dict.fromkeys(set(system.actions.atoms()) - set(actions.atoms()), False)
    if len(actions.modes) == 1:
        controls[mode_atom(actions.modes[0])] = True
    held = _constant_bits(system, start, controls)
    simplified = _rebuild(system, [bit for bit in system.state if bit not in held], held | controls)
    relevant = _influences(simplified)
    actions = actions.using({name for name, level in relevant if level})
    if relevant.isdisjoint(map(mode_atom, actions.modes)):
        actions = replace(actions, modes=actions.modes[:1])
    state = [bit for bit in simplified.state if bit in relevant]
    return restrict(simplified, state, {**system.held, **held}, actions)


def restrict(
    system: System, state: Sequence[Atom], held: Mapping[Atom, bool], actions: ActionSpace
) -> System:
    """`system` over bits and actions that are known to be the only ones that matter."""
    dropped = {*system.state, *system.actions.atoms()} - {*state, *actions.atoms()}
    restricted = _rebuild(system, state, {atom: held.get(atom, False) for atom in dropped})
    return replace(restricted, actions=actions, held=held)


def substitute(system: System, constants: Mapping[Atom, bool]) -> System:
    """`system` with constants for some bits in every rule. All bits keep their rules."""
    return _rebuild(system, system.state, constants)


def _rebuild(system: System, state: Sequence[Atom], constants: Mapping[Atom, bool]) -> System:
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


def _constant_bits(
    system: System, start: Mapping[Atom, bool], controls: Mapping[Atom, bool]
) -> dict[Atom, bool]:
    """The largest set of start values that keep one another in place, whatever else happens.

    Three-valued propagation: assume that all are held, then release those that are not.
    """
    circuit = system.circuit
    held = {bit: start[bit] for bit in system.state if bit in start}
    is_false = {FALSE}
    readers = defaultdict(list)
    false_literal_of = {}
    for gate in circuit.cone(system.next_state):
        if operands := circuit.operands[gate]:
            left, right = operands
            readers[left >> 1].append(gate)
            readers[right >> 1].append(gate)
            if left in is_false or right in is_false:
                is_false.add(2 * gate)
            elif left ^ 1 in is_false and right ^ 1 in is_false:
                is_false.add(2 * gate + 1)
        elif (value := held.get(atom := circuit.atom_at[gate], controls.get(atom))) is not None:
            is_false.add(2 * gate + value)
            false_literal_of[atom] = 2 * gate + value
    relies_on = defaultdict(list)
    for bit, literal in zip(system.state, system.next_state, strict=True):
        if bit in held:
            relies_on[literal ^ held[bit]].append(bit)
    doubted = [literal for literal in relies_on if literal not in is_false]
    while doubted:
        literal = doubted.pop()
        lost = []
        for bit in relies_on.pop(literal, ()):
            del held[bit]
            lost += [false_literal_of[bit]] if bit in false_literal_of else []
        for gate in readers[literal >> 1]:
            left, right = circuit.operands[gate] or (FALSE, FALSE)
            if left not in is_false and right not in is_false:
                lost.append(2 * gate)
            if left ^ 1 not in is_false or right ^ 1 not in is_false:
                lost.append(2 * gate + 1)
        for candidate in lost:
            if candidate in is_false:
                is_false.remove(candidate)
                doubted.append(candidate)
    return held


def _influences(system: System) -> set[Atom]:
    """The bits that the cost or the constraints can ever notice."""
    circuit = system.circuit
    next_bit = dict(zip(system.state, system.next_state, strict=True))

    def is_price(literal: int, weight: int) -> bool:
        # An input whose only effect is to be paid for is best left at 0.
        atom = circuit.atom_at.get(literal >> 1)
        return (
            atom is not None and atom not in next_bit and atom[1] > 0 and weight > 0 == literal & 1
        )

    roots = [system.safe, system.allowed]
    roots += [literal for literal, weight in system.terms if not is_price(literal, weight)]
    pending = [root >> 1 for root in roots]
    seen = set()
    while pending:
        gate = pending.pop()
        if gate in seen:
            continue
        seen.add(gate)
        if operands := circuit.operands[gate]:
            pending += [operands[0] >> 1, operands[1] >> 1]
        elif gate and circuit.atom_at[gate] in next_bit:
            pending.append(next_bit[circuit.atom_at[gate]] >> 1)
    return {circuit.atom_at[gate] for gate in seen if gate in circuit.atom_at}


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
