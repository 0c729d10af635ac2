"""Reduce a system, keeping its optimum: drop what never changes and what does not matter."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction

from ..logic.circuit import FALSE, Atom, Circuit, mode_atom
from ..model.problem import ControlProblem
from .system import System, rebuild, restrict, stochastic_system_of, system_of


def reduced_system(problem: ControlProblem) -> System:
    """Return the problem's reduced system, in which the sensors count as mattering."""
    return reduced(problem, whole_system(problem), problem.bits_of(problem.sensors or ()))


def whole_system(problem: ControlProblem) -> System:
    """Return the problem's unreduced system, with its moves if the problem is stochastic."""
    return stochastic_system_of(problem) if problem.is_stochastic else system_of(problem)


def reduced(problem: ControlProblem, system: System, watched: Collection[Atom] = ()) -> System:
    """Reduce `system` for the problem's starts, unless a Python function might read anything."""
    if problem.has_functions:
        return system
    rewards = [term[0] for term in problem.prices if not _is_paid_for(problem.circuit, *term)]
    watched = [*watched, *problem.circuit.support(rewards)]
    return reduce(system, agreed_bits(problem), watched=watched)


def _is_paid_for(circuit: Circuit, literal: int, weight: Fraction | int) -> bool:
    """Tell whether a term only charges for a level. An input that does no more is best at 0."""
    atom = circuit.atom_at.get(literal >> 1)
    return atom is not None and atom[1] > 0 and weight >= 0 and not literal & 1


def agreed_bits(problem: ControlProblem) -> dict[Atom, bool]:
    """Return the bits that have the same value in all initial states."""
    network, cubes = problem.network, problem.cubes
    lowest = {n: min(cube[i][0] for cube in cubes) for i, n in enumerate(network.nodes)}
    highest = {n: max(cube[i][-1] for cube in cubes) for i, n in enumerate(network.nodes)}
    return {
        (node, level): lowest[node] >= level
        for node, level in network.bits
        if not lowest[node] < level <= highest[node]
    }


def reduce(
    system: System,
    start: Mapping[Atom, bool],
    inputs: Collection[str] | None = None,
    watched: Collection[Atom] = (),
) -> System:
    """Drop what never changes, and what influences neither cost nor constraints.

    `start` holds the bits on which all initial states agree. Inputs outside `inputs` stay at 0. The
    `watched` bits and controls count as mattering. Unlike merging, this is also valid for a system
    with moves.
    """
    actions = system.actions if inputs is None else system.actions.using(inputs)
    controls = dict.fromkeys(set(system.actions.atoms()) - set(actions.atoms()), False)
    if len(actions.modes) == 1:
        controls[mode_atom(actions.modes[0])] = True
    constants = _constant_bits(system, start, controls)
    simplified = rebuild(
        system, [bit for bit in system.state if bit not in constants], constants | controls
    )
    relevant = _influences(simplified, watched)
    actions = actions.using({name for name, level in relevant if level})
    if relevant.isdisjoint(map(mode_atom, actions.modes)):
        actions = replace(actions, modes=actions.modes[:1])
    state = [bit for bit in simplified.state if bit in relevant]
    return restrict(simplified, state, {**system.constants, **constants}, actions)


def _constant_bits(
    system: System, start: Mapping[Atom, bool], controls: Mapping[Atom, bool]
) -> dict[Atom, bool]:
    """Return the largest set of start values that keep one another in place, whatever happens.

    This is three-valued propagation: assume that all are constant, then release those that are not.
    """
    circuit = system.circuit
    constants = {bit: start[bit] for bit in system.state if bit in start}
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
        elif (
            value := constants.get(atom := circuit.atom_at[gate], controls.get(atom))
        ) is not None:
            is_false.add(2 * gate + value)
            false_literal_of[atom] = 2 * gate + value
    relies_on = defaultdict(list)
    for bit, literal in zip(system.state, system.next_state, strict=True):
        if bit in constants:
            relies_on[literal ^ constants[bit]].append(bit)
    doubted = [literal for literal in relies_on if literal not in is_false]
    while doubted:
        literal = doubted.pop()
        lost = []
        for bit in relies_on.pop(literal, ()):
            del constants[bit]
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
    return constants


def _influences(system: System, watched: Collection[Atom]) -> set[Atom]:
    """Return the atoms that can ever influence the cost, the constraints or a `watched` bit."""
    circuit = system.circuit
    next_bit = dict(zip(system.state, system.next_state, strict=True))

    def is_price(literal: int, weight: int) -> bool:
        is_node = circuit.atom_at.get(literal >> 1) in next_bit
        return not is_node and _is_paid_for(circuit, literal, weight)

    conditions = defaultdict(list)
    for move in system.moves:
        conditions[move.node].append(move.literal >> 1)
    roots = [
        system.safe,
        system.allowed,
        system.may_end,
        *(literal for literal, _ in system.end_terms),
        *system.growth.literals,
        *(circuit.atom(bit) for bit in watched),
    ]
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
            bit = circuit.atom_at[gate]
            pending += [next_bit[bit] >> 1, *conditions.get(bit[0], ())]
    return {circuit.atom_at[gate] for gate in seen if gate in circuit.atom_at}
