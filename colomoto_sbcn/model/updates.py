"""Hold what UPMaBoSS does to a population between two runs of its cells, as a ``.upp`` says it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from .formulas import Formula, names_in

MAX_STEPS = 10_000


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


def without_unread_parameters(updates: Updates) -> Updates:
    """Return the updates without the parameters on which no rate and no redraw depends."""
    formulas = [*updates.rates.values(), *(own.formula for own in updates.redraws.values())]
    read = {name for formula in formulas for name in names_in(formula)}
    for name, own in reversed(list(updates.parameters.items())):
        if name in read:
            read.update(names_in(own.formula))
    return replace(
        updates,
        parameters={name: own for name, own in updates.parameters.items() if name in read},
        first_values={name: own for name, own in updates.first_values.items() if name in read},
    )
