"""What the solvers of a total cost under chance return."""

from typing import NamedTuple

from ..arrays import Flags, Floats, Ints


class Totals(NamedTuple):
    """By state. The figures mean nothing where it is not feasible."""

    is_feasible: Flags
    costs: Floats
    lower: Floats
    """Proved for every policy."""
    upper: Floats
    """Proved for the one that was found."""
    phases: list[tuple[int, Ints]]
    """That policy's options, each with the first step at which they hold."""
