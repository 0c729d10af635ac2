"""Branch and bound over what a law does at each reading of its sensors.

A branch fixes some controls at some readings, and lets the controller see every node otherwise.
Solving that gives a lower bound. If its controller acts in two ways at one reading, the branch is
split there. If it does not, it is a law over the sensors.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ...engine.arrays import pack, unpack
from ...engine.budget import Budget
from ...logic.circuit import Atom
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..chance.solution import Cost, rounded
from ..laws.fitting import fit_treatment
from ..listing.machines import control_bits
from ..treatment import Treatment
from .relaxed import Relaxed, solve_relaxed

_WEIGHT_OF_RECURRENT = 1000


class _Decision(NamedTuple):
    reading: tuple[tuple[Atom, bool], ...]
    control: Atom
    is_on: bool


class Branching:
    """`offer` is given laws. `is_beaten` says whether no law with such a bound is wanted."""

    def __init__(
        self,
        problem: ControlProblem,
        system: BitSystem,
        root: Relaxed,
        offer: Callable[[Treatment, Budget], None],
        is_beaten: Callable[[Cost], bool],
    ) -> None:
        self._problem, self._system, self._root = problem, system, root
        self._offer, self._is_beaten = offer, is_beaten
        self._numbers = count()
        self._open: list[tuple[Cost, int, Cost, tuple[_Decision, ...]]] = [(0, 0, root.lower, ())]
        self._closed: list[Cost] = []

    @property
    def is_complete(self) -> bool:
        return not self._open

    @property
    def lower_bound(self) -> Cost | None:
        """None if no law serves the starts."""
        return min([*self._closed, *(bound for _, _, bound, _ in self._open)], default=None)

    def run(self, budget: Budget) -> None:
        """The least bound first, and among equals the newest. A limit loses no branch."""
        while self._open:
            budget.check()
            _, _, bound, decisions = self._open[0]
            children: list[_Decision] = []
            if not self._is_beaten(bound):
                relaxed = self._solve(decisions, budget)
                if relaxed is None or relaxed.served < self._root.served:
                    heapq.heappop(self._open)
                    continue
                bound = max(bound, relaxed.lower)
                children = [] if self._is_beaten(bound) else self._split(relaxed, budget)
            if not children:
                self._closed = [min([bound, *self._closed])]
            key = rounded(bound)
            others = [(key, -next(self._numbers), bound, (*decisions, child)) for child in children]
            remaining = self._open[1:] + others
            heapq.heapify(remaining)
            self._open = remaining

    def _solve(self, decisions: tuple[_Decision, ...], budget: Budget) -> Relaxed | None:
        if not decisions:
            return self._root
        circuit = self._system.circuit.clone()
        obeyed = (
            circuit.any_of(
                [
                    *(circuit.atom(bit) ^ on for bit, on in reading),
                    circuit.atom(control) ^ (not is_on),
                ]
            )
            for reading, control, is_on in decisions
        )
        system = replace(
            self._system, circuit=circuit, allowed=circuit.all_of([self._system.allowed, *obeyed])
        )
        return solve_relaxed(self._problem, system, np.inf, budget)

    def _split(self, relaxed: Relaxed, budget: Budget) -> list[_Decision]:
        """Offer the law that takes the commonest action at each reading. The likelier is last."""
        columns = [c for c, (node, _) in enumerate(relaxed.atoms) if self._problem.may_read(node)]
        sensed = [relaxed.atoms[column] for column in columns]
        seen = pack(unpack(relaxed.states, len(relaxed.atoms))[:, columns])
        readings, reading_of = np.unique(seen, axis=0, return_inverse=True)
        used, action_of = np.unique(relaxed.actions, return_inverse=True)
        votes = np.zeros((len(readings), len(used)))
        np.add.at(
            votes, (reading_of.ravel(), action_of), 1 + _WEIGHT_OF_RECURRENT * relaxed.is_recurrent
        )
        commonest = used[votes.argmax(axis=1)]
        self._offer(
            fit_treatment(self._problem.network, sensed, readings, commonest, relaxed.choices),
            budget,
        )
        controls = self._system.actions.atoms()
        on = votes @ control_bits(controls, [relaxed.choices[action] for action in used]).T
        off = votes.sum(axis=1, keepdims=True) - on
        reading, control = np.unravel_index(np.argmax(np.minimum(on, off)), on.shape)
        if not (on[reading, control] and off[reading, control]):
            return []
        values = tuple(
            zip(sensed, map(bool, unpack(readings[[reading]], len(sensed))[0]), strict=True)
        )
        likelier = bool(on[reading, control] > off[reading, control])
        return [_Decision(values, controls[control], is_on) for is_on in (not likelier, likelier)]
