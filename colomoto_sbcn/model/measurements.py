"""Hold a table of measurements, as one entry for each value that was measured."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Longs
from .numbers import Time
from .schedule import Timetable


class Quantity(Enum):
    """Names the kind of thing that is measured."""

    LEVEL = auto()
    """The mean level of a node, or the share of the living cells in which an expression holds."""
    CELLS = auto()
    VIABILITY = auto()
    COST = auto()


class Readout(NamedTuple):
    """Holds what one column measures."""

    heading: str
    """What results call it."""
    quantity: Quantity
    key: str = ""
    """Of a level, its key as `terminal_cost` takes it. It reads at least one node, and no input."""

    @property
    def is_count(self) -> bool:
        """Tell whether it may span many decades, so that it is fitted on a log scale."""
        return self.quantity in (Quantity.CELLS, Quantity.VIABILITY)


class Condition(NamedTuple):
    """Says under what a value was measured."""

    treatment: Timetable
    """It has been fitted to the problem. Doses that are held from time 0 repeat for ever."""
    time: Time | None = None
    """When it was read, or None for when the problem says."""
    member: int | None = None
    """The number of a cohort's member, or None for all cells together."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """Holds the entries row by row, in the data's order."""

    source: str
    rows: tuple[Hashable, ...]
    """The label of each entry's row."""
    conditions: tuple[Condition, ...]
    readouts: tuple[Readout, ...]
    values: Floats
    notes: tuple[str, ...] = ()
    """What a report should say about how the table was read."""
    positions: tuple[int, ...] = ()
    """Where each entry's row stands in the table. The labels of a DataFrame's rows may repeat."""
    row_count: int = 0
    """The rows of the table, with those that have given no entry."""
    lines: tuple[int, ...] = ()
    """If the table is a file, the line of each entry, as errors and spreadsheets number it."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def row_positions(self) -> tuple[int, ...]:
        """Return `positions`, or for entries that come from no table, the order of their rows."""
        if self.positions:
            return self.positions
        order = {row: position for position, row in enumerate(dict.fromkeys(self.rows))}
        return tuple(order[row] for row in self.rows)

    def some(self, entries: Longs) -> "Measurements":
        """Return some of the entries."""
        return replace(
            self,
            rows=tuple(self.rows[entry] for entry in entries),
            conditions=tuple(self.conditions[entry] for entry in entries),
            readouts=tuple(self.readouts[entry] for entry in entries),
            values=self.values[np.asarray(entries)],
            positions=tuple(self.positions[entry] for entry in entries) if self.positions else (),
            lines=tuple(self.lines[entry] for entry in entries) if self.lines else (),
        )
