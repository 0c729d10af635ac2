"""What the solvers of a total cost under chance share."""

from typing import NamedTuple

from ..arrays import Flags, Floats, Ints

TIE = 1e-12
"""In units of cost: a slack that may be given up for a shorter law."""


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
