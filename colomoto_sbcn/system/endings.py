"""Where runs may end, and what they pay there."""

from dataclasses import replace

import numpy as np

from ..engine.arrays import Keys, unpack
from ..engine.game.arena import ValueFunction
from ..logic.circuit import Evaluator, evaluate_rows
from ..model.problem import ControlProblem
from .system import System

_ROWS_AT_ONCE = 1 << 16


def stopping(problem: ControlProblem, system: System) -> System:
    """With no step from the target, if runs end there."""
    if not problem.objective.stops_at_target:
        return system
    return replace(system, allowed=system.circuit.conj(system.allowed, system.may_end ^ 1))


class TerminalCost:
    """Feasible in the states that meet the target and are not forbidden."""

    def __init__(self, system: System) -> None:
        may_end = system.circuit.conj(system.may_end, system.safe)
        self._system = system
        self._evaluate = Evaluator(
            system.circuit, [may_end, *(term[0] for term in system.end_terms)]
        )
        self._weights = np.array([weight for _, weight in system.end_terms], np.int64)

    def at(self, keys: Keys) -> ValueFunction:
        bits = self._system.state
        counts, is_feasible = np.empty(len(keys), np.int64), np.empty(len(keys), np.bool_)
        for first in range(0, len(keys), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            holds = evaluate_rows(self._evaluate, bits, unpack(keys[rows], len(bits)))
            is_feasible[rows] = holds[:, 0]
            counts[rows] = holds[:, 0] * (holds[:, 1:] @ self._weights)
        return ValueFunction(counts, self._system.scale, is_feasible)


def frozen_at_target(system: System) -> System:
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
