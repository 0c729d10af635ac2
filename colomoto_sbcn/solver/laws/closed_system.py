"""A problem with a treatment in place of its actions: a Markov chain, as bits and gates."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...engine.arrays import Keys, pack
from ...logic.circuit import FALSE, TRUE, Atom, Circuit, mode_atom
from ...model.actions import ActionSpace
from ...model.moves import Move
from ...model.objective import STEP
from ...model.problem import ControlProblem
from ..bits.system import BitSystem, chance_system_of, mode_draws, rewired
from ..treatment import Treatment


class ClosedSystem(NamedTuple):
    system: BitSystem
    """Its only actions are the modes that chance may draw, and it forbids nothing."""
    breaks: int
    """The literal of a step that breaks a constraint."""


def closed_system(problem: ControlProblem, treatment: Treatment) -> ClosedSystem:
    system = obeying(problem, treatment, chance_system_of(problem))
    return ClosedSystem(replace(system, safe=TRUE, allowed=TRUE), system.allowed ^ 1)


def obeying(problem: ControlProblem, treatment: Treatment, system: BitSystem) -> BitSystem:
    """An unreduced `system` with the treatment put in. It keeps its constraints.

    The bits by which a schedule reads the step join the state, and never change by themselves.
    """
    circuit, switching = Circuit(), problem.dynamics.switching
    literals = circuit.copy_from(treatment.circuit, list(treatment.controls.values()))
    controls = dict(zip(treatment.controls, literals, strict=True))
    controls = {atom: literal for atom, literal in controls.items() if atom[1] or not switching}
    system = rewired(system, system.state, circuit, controls)
    groups = [
        [controls.get((name, 1), FALSE) for name in group] for group in problem.actions.groups
    ]
    limits = [(group, 1) for group in groups]
    if problem.max_active is not None:
        limits.append(([literal for group in groups for literal in group], problem.max_active))
    is_within = (circuit.count_at_least(literals, most + 1) ^ 1 for literals, most in limits)
    modes = system.actions.modes if switching else system.actions.modes[:1]
    clock = [(STEP, step) for step in treatment.changes]
    return replace(
        system,
        state=(*system.state, *clock),
        next_state=(*system.next_state, *map(circuit.atom, clock)),
        actions=ActionSpace({}, (), modes, draws=system.actions.draws),
        allowed=circuit.all_of([system.allowed, *is_within]),
    )


def frozen_at_target(system: BitSystem) -> BitSystem:
    """Once the target holds, nothing moves, is paid or is forbidden. Synchronous noise goes on."""
    circuit, has_ended = system.circuit, system.may_end
    bits = zip(system.state, system.next_state, strict=True)
    return replace(
        system,
        next_state=tuple(circuit.choose(has_ended, circuit.atom(bit), on) for bit, on in bits),
        allowed=circuit.choose(has_ended, system.safe, system.allowed),
        terms=tuple((circuit.conj(has_ended ^ 1, literal), w) for literal, w in system.terms),
        moves=tuple(
            move._replace(literal=circuit.conj(has_ended ^ 1, move.literal)) if move.level else move
            for move in system.moves
        ),
    )


def in_each_draw(problem: ControlProblem, system: BitSystem) -> list[tuple[Fraction, BitSystem]]:
    """The system under each mode that chance may draw, all in one new circuit."""
    circuit, modes, draws = Circuit(), system.actions.modes, mode_draws(problem, system)
    if not problem.dynamics.switching:
        return [(draws[0], rewired(system, system.state, circuit, {}))]
    return [
        (
            chance,
            rewired(system, system.state, circuit, {mode_atom(m): int(m == mode) for m in modes}),
        )
        for mode, chance in zip(modes, draws, strict=True)
    ]


def merged_moves(draws: Sequence[tuple[Fraction, BitSystem]]) -> list[Move]:
    """In continuous time each update draws anew, so the rates of the modes add up."""
    rates: dict[tuple[str, int, int], Fraction] = {}
    for chance, system in draws:
        for node, level, literal, weight in system.moves:
            rates[node, level, literal] = rates.get((node, level, literal), 0) + chance * weight
    return [Move(*key, rate) for key, rate in rates.items()]


def sampled_starts(
    problem: ControlProblem, bits: Sequence[Atom], runs: int, random: np.random.Generator
) -> Keys:
    """From a problem with one start, or with a distribution."""
    levels: dict[str, Any] = {
        n: o[0] for n, o in zip(problem.network.nodes, problem.cubes[0], strict=True)
    }
    levels[STEP] = 0
    for nodes, chances in problem.distribution or ():
        if len(chances) > 1:
            picks = random.choice(
                len(chances), runs, p=[float(chance) for chance in chances.values()]
            )
            levels |= zip(nodes, np.array(list(chances))[picks].T, strict=True)
    values = np.zeros((runs, len(bits)), np.bool_)
    for place, (node, level) in enumerate(bits):
        values[:, place] = levels[node] >= level
    return pack(values)
