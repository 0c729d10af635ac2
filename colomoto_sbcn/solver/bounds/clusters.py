"""Small groups of variables, each with the table of values that they can take together."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...logic.circuit import as_rows, truth_table_columns
from .signals import Signals, Variable

Feature = tuple[Variable, ...]
"""Variables that are all on: sorted, and shifted so that the earliest is at time 0."""


def shifted(variables: Iterable[Variable]) -> Feature:
    ordered = sorted(variables)
    earliest = min(time for _, time in ordered)
    return tuple((signal, time - earliest) for signal, time in ordered)


class Cluster(NamedTuple):
    variables: Feature
    table: NDArray[np.bool_]
    """One row a variable, one column for each way in which they can stand."""


class ClusterMaker:
    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self._required = set(signals.required)
        self._partners = defaultdict(set)
        for first, second in signals.pairs:
            self._partners[first].add(second)

    def free_variables(self, variables: Feature) -> list[Variable]:
        """Those that the others do not determine."""
        inside, signals = set(variables), self.signals
        return [
            v
            for v in variables
            if v[0] not in signals.definitions or not inside.issuperset(signals.leaves_of(v))
        ]

    def order(self, variable: Variable) -> tuple[int, bool, int]:
        """A variable comes after those that it reads: earlier steps, the state, lower gates."""
        signal, time = variable
        return time, signal not in self.signals.circuit.atom_at, signal

    def make(self, variables: Feature) -> Cluster:
        free = self.free_variables(variables)
        size = 1 << len(free)
        values = dict(zip(free, truth_table_columns(len(free)), strict=True))
        for signal, time in sorted(set(variables) - set(free), key=self.order):
            leaves, lag, evaluate = self.signals.definitions[signal]
            inputs = {("", leaf): values[leaf, time - lag] for leaf in leaves}
            [values[signal, time]] = evaluate(inputs.__getitem__, size)
        table = as_rows([values[variable] for variable in variables], size).astype(np.bool_)
        return Cluster(variables, table[:, self._possible(variables, table)])

    def _possible(self, variables: Feature, table: NDArray[np.bool_]) -> NDArray[np.bool_]:
        by_time: dict[int, dict[int, NDArray[np.bool_]]] = defaultdict(dict)
        for (signal, time), row in zip(variables, table, strict=True):
            by_time[time] |= {2 * signal: row, 2 * signal + 1: ~row}
        possible = np.ones(table.shape[1], np.bool_)
        for holds in by_time.values():
            for literal, row in holds.items():
                if literal in self._required:
                    possible &= row
                for partner in self._partners[literal].intersection(holds):
                    possible &= row | holds[partner]
            for literals, most in self.signals.limits:
                present = [holds[literal] for literal in literals if literal in holds]
                if len(present) > most:
                    possible &= np.sum(present, axis=0) <= most
        return possible
