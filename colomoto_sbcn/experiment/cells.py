"""Define what an experiment can do with cells, and the figures that it reads off them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..engine.arrays import Floats, Grid
from ..explicit.solution import Readings, tidy
from ..logic.circuit import TRUE, Atom, Circuit
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..system.system import System, readouts_in
from .treatment import Stage

COST, TERMINAL_COST, AT_TARGET, IS_ALLOWED = range(4)
FIRST_LEVEL = 4
"""The columns of the figures that come before the levels. With growth, the target is to live."""


class Cells(ABC):
    """Holds the cells of a dish. They all advance together, so a stage may read the whole dish."""

    @abstractmethod
    def give(self, stage: Stage) -> None:
        """Begin a stage, which lasts until the next is given."""

    @abstractmethod
    def advance(self, duration: float, times: Sequence[float]) -> Sequence[Floats]:
        """Advance by `duration`, and `observe` at some rising times from 0 to before that."""

    @abstractmethod
    def observe(self) -> Floats:
        """Return the sum of each of the `Figures` over the cells, for each cell at time 0."""


class Figures:
    """Gives a column to each figure of the cells of a system.

    After `FIRST_LEVEL` come the level of each node that the system has kept, or of those among
    `nodes`, and that of each input. Then come whether each input or mode is in use, and the
    problem's readouts, and with growth last the count. The literals are built in `circuit`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        system: System,
        circuit: Circuit,
        nodes: Collection[str] | None = None,
    ) -> None:
        self._problem = problem
        network, known = problem.network, {*system.state, *system.constants}
        literal_of = circuit.holding(system.constants)
        self.levels: dict[str, int] = {}
        self.entries: list[tuple[int, int]] = []
        """Each literal over the state, with the column to which it adds 1."""
        for node in network.nodes:
            bits = level_atoms(node, network.max_levels[node])
            if known.issuperset(bits) and (nodes is None or node in nodes):
                column = self.levels[node] = FIRST_LEVEL + len(self.levels)
                self.entries += [(literal_of(bit), column) for bit in bits]

        self.controls: list[tuple[Atom, int]] = []
        """Each control bit, with a column to which it adds 1."""
        for name in network.inputs:
            column = self.levels[name] = FIRST_LEVEL + len(self.levels)
            self.controls += [(bit, column) for bit in level_atoms(name, network.max_levels[name])]
        self.width = FIRST_LEVEL + len(self.levels)
        self.in_use: dict[str, int] = {}
        for name, bit in problem.switches().items():
            self.in_use[name] = self._new_column()
            self.controls.append((bit, self.in_use[name]))

        self.readouts: dict[str, int] = {}
        for text, literals in readouts_in(problem, system, circuit).items():
            self.readouts[text] = self._new_column()
            self.entries += [(literal, self.readouts[text]) for literal in literals]
        self.cells = self._new_column() if problem.grows else None
        if self.cells:
            self.entries.append((TRUE, self.cells))

    def _new_column(self) -> int:
        self.width += 1
        return self.width - 1

    def readings(self, means: Floats, errors: Floats, runs: int = 0) -> Readings:
        """Name the figures of one moment, or with one more axis those of a course."""
        means = self.of_the_living(means)
        figures = means.tolist() if means.ndim == 1 else means.T
        level_errors = {name: e for name, e in named(self.levels, errors.tolist()).items() if e}
        levels, readouts = named(self.levels, figures), named(self.readouts, figures)
        found = Readings(levels, level_errors, readouts, runs, figures[COST])
        if self.cells:
            return found._replace(cells=figures[self.cells], cells_error=float(errors[self.cells]))
        return found

    def of_the_living(self, sums: Floats) -> Floats:
        """Turn levels that are summed over a growing dish into means, which are 0 if it is dead."""
        if not self.cells:
            return sums
        means, counts = sums.copy(), sums[..., self.cells, np.newaxis]
        levels = slice(FIRST_LEVEL, self.cells)
        means[..., levels] = tidy(sums[..., levels] / np.where(counts > 0, counts, 1))
        return means

    def course(self, times: Sequence[float], means: Grid, errors: Floats, runs: int) -> Readings:
        """Name the figures at some times. From the horizon on, nothing is given or paid."""
        is_treated = np.array(times) < float(self._problem.objective.horizon or math.inf)
        means = means.copy()
        means[:, [COST, *(column for _, column in self.controls)]] *= is_treated[:, np.newaxis]
        return self.readings(means, errors, runs)._replace(times=np.array(times))


def named(columns: Mapping[str, int], figures: Any) -> dict[str, Any]:
    """Return the figures in some columns, by the names of those."""
    return {name: figures[column] for name, column in columns.items()}
