"""List the moves among the explored states of a UPMaBoSS model, apart from their rates.

A *term* is one move under one setting of the controls that it reads. Its rate is that of the move,
times the share of the time for which the controls are set so.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ...engine.arrays import Flags, Floats, Grid, Ints, Longs, pack_one
from ...engine.budget import Budget
from ...engine.exploration.table import find_all
from ...engine.mdp.growing import GrowingChains
from ...engine.mdp.transient import ActionChains
from ...engine.mdp.updating import Edges, Step, Update, UpdatedChains
from ...engine.occupancy import chances_of
from ...logic.circuit import Atom
from ...model.schedule import Dosing
from ...system.machines import control_bits
from ...system.rates import Structure
from ..coupling import Coupling
from ..exposure import curves_of
from .states import Member, holds_in

_BYTES_PER_EDGE = 80


class UpdatedStates:
    """Holds the `edges` and the `update` of a member's states."""

    def __init__(self, member: Member, structure: Structure, budget: Budget) -> None:
        self._member = member
        self._problem = problem = member.problem
        assert problem.updates is not None
        self.max_time = float(problem.updates.max_time)
        self.time_tick = float(problem.updates.time_tick)
        given = {name for dosing in member.dosings for name, _ in dosing.doses + dosing.residues}
        self._graded = sorted(given.intersection(problem.pharmacology))

        moves = list[int]()
        is_set, cases, edges, count = [], [], [], 0
        neighbours = {bit: self._flipped(bit) for bit in member.space.system.state}
        for move in member.system.moves:
            budget.check()
            targets = neighbours[move.node, move.level]
            for controls, is_given in self._settings(move.literal):
                holds = holds_in(member.space, member.system, [move.literal], controls)[:, 0]
                sources = np.flatnonzero(holds & (targets >= 0))
                count += len(sources)
                budget.reserve(_BYTES_PER_EDGE * count, f"a process of {member.states:,} states")
                if len(sources):
                    edges.append((sources, targets[sources], np.full(len(sources), len(moves))))
                    moves.append(int(move.weight))
                    is_set.append(is_given)
                    on = [controls.get((name, 1)) for name in self._graded]
                    cases.append([0 if own is None else 2 * own - 1 for own in on])
        self.edges = Edges.joined(member.states, edges)
        constant, multiples = structure.varying()
        self._constant, self._multiples = constant[moves], multiples[:, moves]
        self._is_set = np.array(is_set, np.bool_).reshape(len(moves), len(member.choices)).T
        """For each action and each term, whether the controls without pharmacology fit."""
        self._cases = np.array(cases, np.int64).reshape(len(moves), len(self._graded))

        at_updates = list(member.system.growth.at_updates)
        dies, divides, *shares = holds_in(member.space, member.system, at_updates, {}).T
        self.in_shares = np.array(shares, np.float64).reshape(-1, member.states).T
        """Whether each state counts for each of the `shares_read`."""
        cleared, bit = np.arange(member.states), (problem.updates.cleared or "", 1)
        if bit in neighbours:
            cleared[divides] = neighbours[bit][divides]
        self._redrawn = [node for node in problem.updates.redraws if (node, 1) in neighbours]
        levels = [(self._is_on((node, 1)), neighbours[node, 1]) for node in self._redrawn]
        self.update = Update(1.0 * ~dies * (1 + divides), cleared, levels)

    def _mask(self, bit: Atom) -> Longs:
        return pack_one(own == bit for own in self._member.space.system.state)

    def _is_on(self, bit: Atom) -> Flags:
        system = self._member.system
        return holds_in(self._member.space, system, [system.circuit.atom(bit)], {})[:, 0]

    def _flipped(self, bit: Atom) -> Ints:
        """Return the state that differs from each in one bit, or below 0 if that is not reached."""
        space, numbers = self._member.space, np.empty(self._member.states, np.int32)
        find_all(space.table, space.keys ^ self._mask(bit), numbers)
        return numbers

    def _settings(self, literal: int) -> Iterator[tuple[dict[Atom, bool], Flags]]:
        """Yield each setting of the controls that a literal reads, with the actions that fit it."""
        system = self._member.system
        read = sorted(set(system.circuit.support([literal])) - set(system.state))
        drawn = [atom for atom in read if atom[0] in self._graded]
        held = [atom for atom in read if atom not in drawn]
        by_action = np.zeros((len(self._member.choices), len(held)), np.bool_)
        if held:
            by_action[:] = control_bits(held, self._member.choices).T
        for levels in dict.fromkeys(map(tuple, by_action.tolist())):
            for draws in product((False, True), repeat=len(drawn)):
                controls = dict(zip([*held, *drawn], [*levels, *draws], strict=True))
                yield controls, (by_action == levels).all(axis=1)

    def curves(self, dosings: Sequence[Dosing]) -> Grid:
        """Return the curves of the concentrations, with one row for each dosing."""
        return np.array([curves_of(self._problem, dosing, self._graded) for dosing in dosings])

    def rates(self, actions: Longs, curves: Grid, age: float, coupling: Coupling) -> Grid:
        """Return the rate of each term, with one row for each dish, some time into a stage."""
        rates = self._constant + coupling.rates @ self._multiples
        return rates * self._is_set[actions] * chances_of(self._cases, curves, age)  # type: ignore[no-any-return]

    def redraws(self, coupling: Coupling) -> list[Floats]:
        """Return the probabilities that `update` takes."""
        return [coupling.redraws[node] for node in self._redrawn]

    def chains(self, plain: ActionChains, ceiling: float) -> GrowingChains:
        """Return the chain of each action at the first rates, which without coupling stay so."""
        member, first = self._member, Coupling(self._problem, 1)
        dosings = {int(own[0]): d for own, d in zip(member.actions, member.dosings, strict=True)}

        def step_under(action: int) -> Step:
            [rates] = self.rates(np.array([action]), self.curves([dosings[action]]), 0.0, first)
            return Step(self.edges.matrix(rates[np.newaxis]), self.max_time, self.time_tick)

        chances = []
        if not self._problem.is_coupled:
            first.update(np.ones(1), np.zeros((1, 0)))
            chances = self.redraws(first)
        return UpdatedChains(plain, step_under, self.max_time, self.update, chances, ceiling)
