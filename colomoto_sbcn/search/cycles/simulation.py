"""Simulate many runs of a deterministic system at once, each in one bit of Python's integers."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Longs
from ...logic.circuit import Atom, Evaluator, as_rows, to_bitsets
from ...model.actions import Choice
from ...system.machines import control_bits
from ...system.system import System


class Simulator:
    """Steps many runs at once, each under its own action.

    A state has one integer for each bit of the system, in which bit i belongs to run i.
    """

    def __init__(self, system: System, choices: Sequence[Choice]) -> None:
        self.system, self.choices = system, choices
        self._controls = system.actions.atoms()
        self._control_bits = control_bits(self._controls, choices)
        roots = [system.allowed, *system.next_state, *(literal for literal, _ in system.terms)]
        self._evaluate = Evaluator(system.circuit, roots)

    def spread(self, state: Mapping[Atom, bool], runs: int) -> list[int]:
        """Return the state in which all of `runs` runs are in `state`."""
        return [((1 << runs) - 1) * state[bit] for bit in self.system.state]

    def step(self, state: list[int], actions: Longs) -> tuple[list[int], int, list[int]]:
        """Return the next state, the runs whose step is allowed, and where each cost term holds."""
        controls = to_bitsets(self._control_bits.take(actions, axis=1))
        values = dict(zip(self._controls, controls, strict=True))
        values.update(zip(self.system.state, state, strict=True))
        allowed, *rest = self._evaluate(values.__getitem__, len(actions))
        return rest[: len(state)], allowed, rest[len(state) :]

    def costs(self, terms: list[int], runs: int) -> NDArray[np.float64]:
        """Return the cost of a step in each run, in the system's scale.

        Floats suffice, since they only rank candidates, which are then replayed exactly.
        """
        weights = np.array([weight for _, weight in self.system.terms], np.float64)
        return np.einsum("t,tr->r", weights, as_rows(terms, runs))  # type: ignore[no-any-return]


def differences(state: list[int], other: list[int]) -> int:
    """Return the runs in which two states differ."""
    return reduce(operator.or_, map(operator.xor, state, other), 0)
