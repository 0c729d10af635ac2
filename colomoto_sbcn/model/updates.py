"""Hold what UPMaBoSS does to a population between two runs of its cells, as a ``.upp`` says it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from .formulas import Formula


@dataclass(frozen=True)
class Assignment:
    """Holds a formula, with the file and the line that state it."""

    formula: Formula
    place: str = field(compare=False)


@dataclass(frozen=True)
class Updates:
    """Holds the updates of one model. Every number that never changes is put into the formulas."""

    source: str = field(compare=False)
    steps: int
    max_time: Fraction
    """The time from one update to the next."""
    time_tick: Fraction
    """Each cell stops at a uniformly random time within so long before an update."""
    division: str | None = None
    """The node whose cells an update doubles, and which it then clears."""
    death: str | None = None
    """The node whose cells an update removes."""
    parameters: Mapping[str, Assignment] = field(default_factory=dict)
    """The parameters that change. Each reads those before it as they are now, itself as it was."""
    first_values: Mapping[str, float] = field(default_factory=dict)
    """The value of each of those until the first update."""
    rates: Mapping[tuple[str, int], Formula] = field(default_factory=dict)
    """The rates that read those parameters, by node and by place among its pieces up and then down.

    In `Model.rates`, such a piece has its rate until the first update, which may be 0.
    """
    redraws: Mapping[str, Assignment] = field(default_factory=dict)
    """The nodes that each update draws anew, with the probability of level 1."""
