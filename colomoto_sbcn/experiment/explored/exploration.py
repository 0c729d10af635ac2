"""Explore the states of a problem under actions that are held, as experiments need them.

A small problem in continuous time is explored apart from its rates, and the latest such are kept.
So the same problem with other rates needs no new circuit and no new exploration.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...engine.arrays import EPSILON, Flags, Floats, owners
from ...engine.budget import Budget
from ...engine.mdp.transient import ActionChains
from ...explicit.mdp_exploration import MdpStateSpace, explore_mdp, levels_at
from ...logic.circuit import TRUE, Atom, Circuit, Evaluator
from ...model.actions import Choice
from ...model.moves import flips_at_updates, noisy_nodes
from ...model.problem import ControlProblem, function_cost
from ...policy.closing import within_limits
from ...system.machines import control_bits
from ...system.rates import Structure, has_plain_rates, motion_of, question_of
from ...system.reduction import reduced
from ...system.system import (
    System,
    evaluate_keys,
    frozen_where,
    stochastic_system_of,
    substitute,
    without_the_dead,
)

_MOST_STATES_UPDATED, _MOST_UPDATES_OF_STATES = 65_536, 10_000_000
_MOST_BITS_KEPT = 14
_MOST_MOVES_OF_A_BIT = 30
_PLACES = 1 << 10
"""More than the places of all bits, times the moves of one."""


class Explored(NamedTuple):
    """Holds a reduced system with its constraints, and its explored states."""

    system: System
    space: MdpStateSpace
    structure: Structure | None = None
    """With updates, it has the rates of the system's moves. In the space all rates are 1."""


def explore_actions(
    problem: ControlProblem,
    choices: Sequence[Choice],
    budget: Budget,
    max_states: float,
    *,
    watched: Collection[Atom],
    obeys: bool,
) -> Explored:
    """Explore under these actions alone. What they all agree on is a constant, and reduces more."""
    budget.check()
    if problem.updates and max_states < math.inf:  # every state takes work at every update
        steps = float((problem.time_in_dish or 0) / problem.updates.max_time)
        max_states = min(max_states, _MOST_STATES_UPDATED, _MOST_UPDATES_OF_STATES / steps)

    def explore(system: System) -> Explored:
        system = _reduced_under(problem, system, choices, watched)
        explored = system if obeys else replace(system, safe=TRUE, allowed=TRUE)
        if problem.updates:
            explored = _with_flips_at_updates(problem, explored)
        stated = problem if obeys else problem.unconstrained()
        columns = _columns(problem, system, choices)
        space = explore_mdp(stated, explored, budget, max_states, columns, holds_actions=True)
        return Explored(system, space)

    if problem.updates:
        structure = Structure([problem], budget)
        return explore(structure.system)._replace(structure=structure)
    if has_plain_rates(problem) and len(problem.network.bits) <= _MOST_BITS_KEPT:
        starts = problem.cubes, problem.distribution
        key = motion_of(problem), question_of(problem), starts, [*choices], {*watched}, obeys
        for known in list(_LATEST):
            found = known.with_rates_of(problem) if known.key == key else None
            if found:
                budget.count_states(len(found.space.keys), max_states)
                return found
        structure = Structure([problem], budget)
        moves_by_bit = Counter(move[:2] for move in structure.system.moves)
        if max(moves_by_bit.values(), default=0) <= _MOST_MOVES_OF_A_BIT:
            known = _StatesForAnyRates(key, structure, explore)
            _LATEST.appendleft(known)
            return known.with_rates_of(problem)  # type: ignore[return-value]
    return explore(stochastic_system_of(problem))


def _with_flips_at_updates(problem: ControlProblem, system: System) -> System:
    """Return a system that reaches all that its moves and the updates do."""
    flips = [move for move in flips_at_updates(problem, system.circuit) if move[:2] in system.state]
    moves = (move._replace(weight=Fraction(1)) for move in system.moves)
    return replace(system, moves=(*moves, *flips))


class _StatesForAnyRates:
    """Holds states that were explored with a code in place of each rate.

    An edge has the sum of the codes of its moves, which all flip one bit. The k-th move of the bit
    at some place has the code ``2**k * _PLACES + place``, so the sum says which moves they are.
    """

    def __init__(
        self, key: object, structure: Structure, explore: Callable[[System], Explored]
    ) -> None:
        self.key = key
        self._structure = structure
        system, coded = structure.system, []
        numbers: list[list[int]] = [[] for _ in system.state]
        for move in system.moves:
            place = system.state.index(move[:2])
            coded.append(move._replace(weight=Fraction(2 ** len(numbers[place]) * _PLACES + place)))
            numbers[place].append(int(move.weight))
        self._explored = explore(replace(system, moves=tuple(coded)))

        rows = self._explored.space.mdp.rows
        sums, self._cases = np.unique(rows.weights, return_inverse=True)
        self._row_of = owners(rows.starts)
        self._has_move = np.zeros((len(sums), structure.rates.shape[1]))
        for case, total in enumerate(sums.tolist()):
            mask, places = divmod(int(total), _PLACES)
            own = numbers[places // mask.bit_count()]
            self._has_move[case, own] = [(mask >> k) & 1 for k in range(len(own))]
        self._rounding = (3 + self._has_move.sum(axis=1).max(initial=0)) * EPSILON

    def with_rates_of(self, problem: ControlProblem) -> Explored | None:
        """Return the states with a problem's rates, or None if other rates are 0 in it."""
        rates = self._structure.rates_of(problem)
        if ((rates > 0) != (self._structure.rates[0] > 0)).any():
            return None
        system, space, _ = self._explored
        weights: Floats = (self._has_move @ rates)[self._cases]
        totals = np.bincount(self._row_of, weights, len(space.mdp.rows.totals)).astype(np.float64)
        mdp = space.mdp._replace(rows=space.mdp.rows._replace(weights=weights, totals=totals))
        rounding = space.rounding._replace(weights=float(self._rounding))
        return Explored(system, replace(space, mdp=mdp, rounding=rounding))


_LATEST = deque[_StatesForAnyRates](maxlen=8)


def _reduced_under(
    problem: ControlProblem, system: System, choices: Sequence[Choice], watched: Collection[Atom]
) -> System:
    is_drawn = bool(problem.dynamics.switching)
    atoms = [atom for atom in system.actions.atoms() if atom[1] or not is_drawn]
    limits = within_limits(problem, system.circuit, {a: system.circuit.atom(a) for a in atoms})
    system = replace(system, allowed=system.circuit.conj(system.allowed, limits))
    is_on = control_bits(atoms, choices)
    agreed = {a: bool(on[0]) for a, on in zip(atoms, is_on, strict=True) if on.all() == on.any()}
    system = substitute(system, agreed)
    if problem.objective.stops_at_target:
        system = frozen_where(system, system.may_end)
    system = without_the_dead(system)
    return reduced(problem, system, [*watched, *(a for a in atoms if a not in agreed)])


def _columns(problem: ControlProblem, system: System, choices: Sequence[Choice]) -> list[Choice]:
    """Pair each action with every mode that may be drawn."""
    if not problem.dynamics.switching:
        return list(choices)
    return [choice._replace(mode=mode) for choice in choices for mode in system.actions.modes]


def chains_of(problem: ControlProblem, space: MdpStateSpace, budget: Budget) -> ActionChains:
    """Return the Markov chain of each action."""
    dynamics, idle = problem.dynamics, Fraction(0)
    if not dynamics.is_asynchronous and dynamics.noise < 1:
        calm = 1 - dynamics.noise
        seen = space.noise.bits if space.noise else 0
        idle = calm**seen - calm ** len(noisy_nodes(problem))
    return ActionChains(
        space.context(budget), space.keys, space.rounding, dynamics.is_asynchronous, float(idle)
    )


def forbidden_states(
    problem: ControlProblem,
    system: System,
    space: MdpStateSpace,
    choices: Sequence[Choice],
    budget: Budget,
) -> Callable[[int], Flags]:
    """Return a function that marks the states in which an action breaks a constraint."""

    def is_forbidden(action: int) -> Flags:
        is_allowed = np.ones(len(space.keys), np.bool_)
        for column in _columns(problem, system, [choices[action]]):
            circuit, is_on = Circuit(), set(column.atoms())
            controls = circuit.holding({atom: atom in is_on for atom in system.actions.atoms()})
            evaluator = Evaluator(
                circuit, circuit.copy_from(system.circuit, [system.allowed], controls)
            )
            is_allowed &= evaluate_keys(evaluator, space.system.state, space.keys)[:, 0] > 0
            if problem.constraint_functions:
                for state, levels in enumerate(
                    levels_at(problem.network, space.system, space.keys)
                ):
                    budget.check()
                    is_allowed[state] &= function_cost(problem, levels, column) is not None
        return ~is_allowed

    return is_forbidden
