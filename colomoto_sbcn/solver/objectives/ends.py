"""Where runs may end, and what they pay there."""

from dataclasses import replace

import numpy as np

from ...engine.arrays import Keys, unpack
from ...engine.game.arena import ValueFunction
from ...logic.circuit import Evaluator, evaluate_rows
from ...model.problem import ControlProblem
from ..bits.system import BitSystem

_ROWS_AT_ONCE = 1 << 16


def stopping(problem: ControlProblem, system: BitSystem) -> BitSystem:
    """With no step from the target, if runs end there."""
    if not problem.objective.stops_at_target:
        return system
    return replace(system, allowed=system.circuit.conj(system.allowed, system.may_end ^ 1))


class Ending:
    """Feasible in the states that meet the target and are not forbidden."""

    def __init__(self, system: BitSystem) -> None:
        may_end = system.circuit.conj(system.may_end, system.safe)
        self._system = system
        self._evaluate = Evaluator(
            system.circuit, [may_end, *(term[0] for term in system.end_terms)]
        )
        self._weights = np.array([weight for _, weight in system.end_terms], np.int64)

    def worth(self, keys: Keys) -> ValueFunction:
        bits = self._system.state
        counts, is_feasible = np.empty(len(keys), np.int64), np.empty(len(keys), np.bool_)
        for first in range(0, len(keys), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            holds = evaluate_rows(self._evaluate, bits, unpack(keys[rows], len(bits)))
            is_feasible[rows] = holds[:, 0]
            counts[rows] = holds[:, 0] * (holds[:, 1:] @ self._weights)
        return ValueFunction(counts, self._system.scale, is_feasible)
