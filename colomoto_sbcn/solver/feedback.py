"""A controller as a table."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from ..engine.arrays import Ints, Keys, pack, unpack
from ..engine.exploration.table import Table, find_all
from ..logic.circuit import Atom, Evaluator, evaluate_rows
from ..model.actions import Choice
from .bits.merging import Encoding

INFEASIBLE, DONE = -1, -2
_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Feedback:
    """A table from the key of a state to its action and its cost."""

    encoding: Encoding
    held: Mapping[Atom, bool]
    """The table speaks only of states that have these bits."""
    table: Table
    choices: Sequence[Choice]
    actions: Ints
    """INFEASIBLE where no run meets the constraints, and DONE at a target."""
    ranks: Ints
    gains: Any
    """By rank: fractions, or under chance an array of floats."""
    later: tuple[tuple[int, Ints], ...] = ()
    """Over a horizon: the actions that take over, each with its first step."""
    solved: tuple[int, ...] = ()
    """Entry t counts the rows that hold at step t, unless all do."""

    def actions_at(self, step: int) -> Ints:
        phase = bisect_right(self.later, step, key=itemgetter(0))
        return self.later[phase - 1][1] if phase else self.actions

    def rows_at(self, step: int) -> int:
        return self.solved[step] if step < len(self.solved) else len(self.actions)

    @cached_property
    def _encode(self) -> Evaluator:
        return Evaluator(self.encoding.circuit, self.encoding.key)

    def find(self, atoms: Sequence[Atom], states: Keys) -> Ints:
        """The table's row for each of `states`, whose bits are `atoms`; or -1."""
        columns = [index for index, atom in enumerate(atoms) if atom in self.held]
        expected = np.array([self.held[atoms[index]] for index in columns], np.uint8)
        numbers = np.empty(len(states), np.int32)
        for first in range(0, len(states), _ROWS_AT_ONCE):
            found = numbers[first : first + _ROWS_AT_ONCE]
            bits = unpack(states[first : first + _ROWS_AT_ONCE], len(atoms))
            find_all(self.table, pack(evaluate_rows(self._encode, atoms, bits)), found)
            found[(bits[:, columns] != expected).any(axis=1)] = -1
        return numbers


def solved_rows(layer_ends: Sequence[int], rows: int) -> tuple[int, ...]:
    """`Feedback.solved`, from the layers of a listing."""
    return tuple(layer_ends) if layer_ends and layer_ends[-1] < rows else ()
