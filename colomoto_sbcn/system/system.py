"""Represent a problem at the level of bits: one circuit for its next state, constraints and cost.

The functions here build such a `System` and derive others from it. `Columns` pairs every action
with every outcome of its draws, as the engine's machines take them. `TerminalCost` says where runs
may end, and what they pay there.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Keys, bits_at, in_portions
from ..engine.game.arena import ValueFunction
from ..errors import LimitError
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator, evaluate_rows, mode_atom
from ..model.actions import MAX_ACTIONS, ActionSpace, Choice
from ..model.culture import Growth
from ..model.moves import Move, flips_at_updates, moves_of, next_bits_by_draw, noisy_nodes
from ..model.numbers import summed_by_key
from ..model.problem import ControlProblem
from ..model.stating import readouts


@dataclass(frozen=True)
class System:
    """Holds the rules, constraints and cost of a problem as literals of one circuit."""

    circuit: Circuit
    state: tuple[Atom, ...]
    next_state: tuple[int, ...]
    """The literal of each bit of `state` after one step."""
    actions: ActionSpace
    safe: int
    """The literal of the constraints that read the state alone."""
    allowed: int
    """The literal of all constraints on this step, and of `safe` at the next state."""
    terms: tuple[tuple[int, int], ...]
    """The cost of a step as (literal, weight) pairs, with weights multiplied by `scale`."""
    scale: int
    constants: Mapping[Atom, bool]
    """The bits that were taken out of the state because they never change."""
    moves: tuple[Move, ...] = ()
    """The moves of a stochastic system.

    With moves, `next_state` flips every bit that may flip, and `allowed` leaves out the next state.
    """
    may_end: int = TRUE
    """The literal of the target."""
    end_terms: tuple[tuple[int, int], ...] = ()
    """The terminal cost, in the form of `terms`."""
    growth: Growth = Growth()  # noqa: RUF009

    @property
    def observed(self) -> list[int]:
        """Return the literals of the constraints, the target, the costs, division and death."""
        charged = (literal for literal, _ in self.terms + self.end_terms)
        return [self.safe, self.allowed, self.may_end, *charged, *self.growth.literals]

    def observing(self, literals: Iterable[int]) -> "System":
        """Return the system with `literals` in place of `observed`, dropping FALSE terms."""
        safe, allowed, may_end, *others = literals
        rest = iter(others)
        terms, end_terms = (
            tuple((literal, weight) for _, weight in some if (literal := next(rest)) != FALSE)
            for some in (self.terms, self.end_terms)
        )
        return replace(
            self,
            safe=safe,
            allowed=allowed,
            may_end=may_end,
            terms=terms,
            end_terms=end_terms,
            growth=self.growth.with_literals(list(rest)),
        )


def system_of(problem: ControlProblem) -> System:
    """Return the unreduced system of synchronous steps, with a game's draws as inputs."""
    return drawn_system_of(problem) if problem.is_game else _system(problem, with_draws=False)


def drawn_system_of(problem: ControlProblem) -> System:
    """Return the unreduced system with an input for each draw, in the modes that can run."""
    return _in_drawn_modes(problem, _system(problem, with_draws=True))


def _system(problem: ControlProblem, with_draws: bool) -> System:
    network, circuit = problem.network, problem.circuit.clone()
    next_bits, draws = (
        next_bits_by_draw(problem, circuit) if with_draws else (network.next_bits, {})
    )
    safe = circuit.all_of(item.literal for item in problem.expressions if item.on_state_alone)
    next_bit = dict(zip(network.bits, next_bits, strict=True))
    [safe_next] = circuit.copy_from(circuit, [safe], next_bit.__getitem__)
    terms, end_terms = (
        tuple((literal, int(weight * problem.scale)) for literal, weight in some if weight)
        for some in (problem.terms, problem.end_terms)
    )
    return System(
        circuit=circuit,
        state=network.bits,
        next_state=next_bits,
        actions=replace(problem.actions, draws=draws),
        safe=safe,
        allowed=circuit.all_of([*(item.literal for item in problem.expressions), safe_next]),
        terms=terms,
        scale=problem.scale,
        constants={},
        may_end=problem.may_end,
        end_terms=end_terms,
        growth=problem.growth,
    )


def stochastic_system_of(
    problem: ControlProblem, moves_in: Callable[[ControlProblem, Circuit], list[Move]] = moves_of
) -> System:
    """Return the unreduced system with its moves, in the modes that can be picked or drawn."""
    system = _system(problem, with_draws=False)
    circuit = system.circuit
    moves = moves_in(problem, circuit)
    may_flip = dict.fromkeys(system.state, FALSE)
    for node, level, literal, _ in (*moves, *flips_at_updates(problem, circuit)):
        if level:
            may_flip[node, level] = circuit.disj(may_flip[node, level], literal)
    may_flip |= {(node, 1): TRUE for node in noisy_nodes(problem)}
    system = replace(
        system,
        next_state=tuple(circuit.xor(circuit.atom(bit), flips) for bit, flips in may_flip.items()),
        allowed=circuit.all_of(item.literal for item in problem.expressions),
        moves=tuple(moves),
    )
    return _in_drawn_modes(problem, system)


def _in_drawn_modes(problem: ControlProblem, system: System) -> System:
    """Drop the modes that random switching never draws."""
    modes = tuple(problem.dynamics.switching) or system.actions.modes
    never = {mode_atom(mode): False for mode in system.actions.modes if mode not in modes}
    return substitute(replace(system, actions=replace(system.actions, modes=modes)), never)


def restrict(
    system: System, state: Sequence[Atom], constants: Mapping[Atom, bool], actions: ActionSpace
) -> System:
    """Return `system` over the given bits and actions, which must be the only ones that matter."""
    dropped = {*system.state, *system.actions.atoms()} - {*state, *actions.atoms()}
    restricted = rebuild(system, state, {atom: constants.get(atom, False) for atom in dropped})
    return replace(restricted, actions=actions, constants=constants)


def substitute(system: System, constants: Mapping[Atom, bool]) -> System:
    """Return `system` with constants for some bits in every rule. All bits keep their rules."""
    return rebuild(system, system.state, constants)


def rebuild(system: System, state: Sequence[Atom], constants: Mapping[Atom, bool]) -> System:
    """Return `system` with only the rules of `state`, and with `constants` put in."""
    if not constants and len(state) == len(system.state):  # nothing to copy: only the order differs
        next_bit = dict(zip(system.state, system.next_state, strict=True))
        return replace(
            system, state=tuple(state), next_state=tuple(map(next_bit.__getitem__, state))
        )
    literals = {atom: TRUE if on else FALSE for atom, on in constants.items()}
    return rewired(system, state, Circuit(), literals)


def rewired(
    system: System, state: Sequence[Atom], circuit: Circuit, literals: Mapping[Atom, int]
) -> System:
    """Copy `system` into `circuit`, with only the rules of `state` and `literals` for atoms."""
    next_bit = dict(zip(system.state, system.next_state, strict=True))

    def replacement(atom: Atom) -> int:
        return literals[atom] if atom in literals else circuit.atom(atom)

    kept = {*state, *((node, 0) for node, _ in state)} if system.moves else set()
    moves = [move for move in system.moves if (move.node, move.level) in kept]
    roots = [*(move.literal for move in moves), *system.observed, *(next_bit[bit] for bit in state)]
    copies = circuit.copy_from(system.circuit, roots, replacement)
    first_bit = len(copies) - len(state)
    return replace(
        system.observing(copies[len(moves) : first_bit]),
        circuit=circuit,
        state=tuple(state),
        next_state=tuple(copies[first_bit:]),
        moves=tuple(
            move._replace(literal=copy)
            for move, copy in zip(moves, copies, strict=False)
            if copy != FALSE
        ),
    )


def gates_reading(circuit: Circuit, cone: Iterable[int], atoms: Collection[Atom]) -> set[int]:
    """Return the gates of `cone` that are among `atoms` or depend on any of them."""
    found: set[int] = set()
    for gate in cone:
        operands = circuit.operands[gate]
        if operands is None:
            if circuit.atom_at[gate] in atoms:
                found.add(gate)
        elif operands[0] >> 1 in found or operands[1] >> 1 in found:
            found.add(gate)
    return found


def mode_draws(problem: ControlProblem, system: System) -> list[Fraction]:
    """Return the probability of each of the system's modes, or just 1 if no mode is drawn."""
    switching, modes = problem.dynamics.switching, system.actions.modes
    return [switching[mode] for mode in modes] if switching and len(modes) > 1 else [Fraction(1)]


class Columns(NamedTuple):
    """Holds every action paired with every outcome of its draws."""

    choices: list[Choice]
    """The pairs, with the outcomes of one action next to one another."""
    chances: list[Fraction]
    """The probability of each outcome, which is the same for every action."""

    @property
    def draws(self) -> int:
        """Return the number of outcomes of one action."""
        return len(self.chances)

    @property
    def actions(self) -> list[Choice]:
        """Return each action once, with its first outcome."""
        return self.choices[:: self.draws]


def outcomes_of(system: System) -> int:
    """Count the joint outcomes of the nodes' draws in one step."""
    return math.prod(map(len, system.actions.draws.values()))


def columns_of(problem: ControlProblem, system: System) -> Columns:
    """Pair every action with every outcome of the draws, or raise `LimitError` if too many."""
    choices, draws = system.actions.choices(), system.actions.draws
    if len(choices) * outcomes_of(system) > MAX_ACTIONS:
        raise LimitError(
            f"{len(draws)} nodes draw their rule, which with the actions gives more than the limit "
            f"of {MAX_ACTIONS:,} outcomes of one state",
            remedy="Use fewer, or a lower max_active.",
        )
    if not draws:  # a second list would double the memory
        return Columns(choices, list(mode_draws(problem, system)))
    picks = list(product(*(enumerate(probabilities) for probabilities in draws.values())))
    drawn = [tuple((n, k) for n, (k, _) in zip(draws, pick, strict=True) if k) for pick in picks]
    return Columns(
        [Choice(active + levels, mode) for active, mode in choices for levels in drawn],
        [
            math.prod((probability for _, probability in pick), start=of_mode)
            for of_mode in mode_draws(problem, system)
            for pick in picks
        ],
    )


def in_each_draw(problem: ControlProblem, system: System) -> list[tuple[Fraction, System]]:
    """Return the probability and the system of each mode that may be drawn, in one new circuit."""
    circuit, modes, draws = Circuit(), system.actions.modes, mode_draws(problem, system)
    if not problem.dynamics.switching:
        return [(draws[0], rewired(system, system.state, circuit, {}))]
    return [
        (
            probability,
            rewired(system, system.state, circuit, {mode_atom(m): int(m == mode) for m in modes}),
        )
        for mode, probability in zip(modes, draws, strict=True)
    ]


def merged_moves(draws: Sequence[tuple[Fraction, System]]) -> list[Move]:
    """Return the moves of all modes, with their rates averaged by the modes' probabilities.

    This is right in continuous time, where each update draws the mode anew.
    """
    rates = summed_by_key((m[:3], p * m.weight) for p, system in draws for m in system.moves)
    return [Move(*key, rate) for key, rate in rates.items()]


def stopping(problem: ControlProblem, system: System) -> System:
    """Forbid every step from the target, if runs end there."""
    if not problem.objective.stops_at_target:
        return system
    return replace(system, allowed=system.circuit.conj(system.allowed, system.may_end ^ 1))


def evaluate_keys(evaluator: Evaluator, state: Sequence[Atom], keys: Keys) -> NDArray[np.uint8]:
    """Evaluate at each of `keys`, which pack the bits `state`, and return a column per root."""
    place, reads = {bit: index for index, bit in enumerate(state)}, evaluator.reads
    return evaluate_rows(evaluator, reads, bits_at(keys, [place[bit] for bit in reads]))


class TerminalCost:
    """Evaluates the terminal cost, and whether a run may end in a state."""

    def __init__(self, system: System) -> None:
        may_end = system.circuit.conj(system.may_end, system.safe)
        self._system = system
        self._evaluate = Evaluator(
            system.circuit, [may_end, *(term[0] for term in system.end_terms)]
        )
        self._weights = np.array([weight for _, weight in system.end_terms], np.int64)

    def at(self, keys: Keys) -> ValueFunction:
        """Return the cost of ending in each state, which is feasible if safe and at the target."""
        bits = self._system.state
        counts, is_feasible = np.empty(len(keys), np.int64), np.empty(len(keys), np.bool_)
        for rows in in_portions(len(keys), len(bits) + 8 * len(self._weights)):
            holds = evaluate_keys(self._evaluate, bits, keys[rows])
            is_feasible[rows] = holds[:, 0]
            counts[rows] = holds[:, 0] * (holds[:, 1:] @ self._weights)
        return ValueFunction(counts, self._system.scale, is_feasible)


def frozen_where(system: System, has_ended: int) -> System:
    """Return `system` with no move, cost or constraint on the action once a literal holds.

    Synchronous noise goes on.
    """
    circuit = system.circuit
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


def without_the_dead(system: System) -> System:
    """Return `system` in which the dead do not move, pay or break a constraint."""
    circuit, dies = system.circuit, system.growth.dies
    if dies == FALSE:
        return system
    end_terms = tuple((circuit.conj(dies ^ 1, literal), w) for literal, w in system.end_terms)
    system = replace(system, safe=circuit.disj(dies, system.safe), end_terms=end_terms)
    return frozen_where(system, dies)


def readouts_in(problem: ControlProblem, system: System, circuit: Circuit) -> dict[str, list[int]]:
    """Copy into `circuit` those of the problem's `readouts` that read no dropped node."""
    literal_of, found = circuit.holding(system.constants), {}
    for text, literals in readouts(problem).items():
        copies = circuit.copy_from(problem.circuit, literals, literal_of)
        if set(circuit.support(copies)) <= set(system.state):
            found[text] = copies
    return found
