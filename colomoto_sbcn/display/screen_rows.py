"""What the plots of a screen need of its rows."""

from collections.abc import Mapping
from typing import NamedTuple

from ..solver.chance.solution import Cost


class PlottedRow(NamedTuple):
    cost: Cost | None
    is_proved: bool
    """Optimal, or infeasible."""
    infeasible_states: int | None
    standard_error: float
    lower_bound: Cost | None
    transient_cost: Cost | None
    held_cost: Cost | None
    """Without the prices of its targets."""


Outcomes = Mapping[tuple[str, ...], PlottedRow]
