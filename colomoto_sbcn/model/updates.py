"""Hold what UPMaBoSS does to a population between two runs of its cells, as a ``.upp`` says it."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from .formulas import Formula, Share, names_in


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
    holds_division: bool = False
    """Whether the division node is fixed, so that no update clears it."""

    @property
    def cleared(self) -> str | None:
        """Return the node that each update sets to 0."""
        return None if self.holds_division else self.division

    @property
    def is_coupled(self) -> bool:
        """Tell whether a rate or a redraw can differ from one update to the next."""
        return bool(self.rates) or any(names_in(own.formula) for own in self.redraws.values())

    def without(self, nodes: Container[str]) -> "Updates":
        """Return the updates that leave these nodes alone, with only the parameters still read."""
        rates = {key: formula for key, formula in self.rates.items() if key[0] not in nodes}
        redraws = {node: own for node, own in self.redraws.items() if node not in nodes}
        is_held = self.division is not None and self.division in nodes
        changed = replace(self, rates=rates, redraws=redraws, holds_division=is_held)
        return without_unread_parameters(changed)

    def parameters_behind(self, formulas: Iterable[Formula]) -> list[str]:
        """Return the parameters on which some formulas depend, in their order."""
        read = {name for formula in formulas for name in names_in(formula)}
        for name, own in reversed([*self.parameters.items()]):
            if name in read:
                read.update(names_in(own.formula))
        return [name for name in self.parameters if name in read]

    @property
    def shares(self) -> dict[Share, str]:
        """Return the shares of the population that are read, each with a place that reads it."""
        assignments = [*self.parameters.values(), *self.redraws.values()]
        return {
            name: own.place
            for own in assignments
            for name in names_in(own.formula)
            if isinstance(name, Share)
        }


def without_unread_parameters(updates: Updates) -> Updates:
    """Return the updates without the parameters on which no rate and no redraw depends."""
    formulas = [*updates.rates.values(), *(own.formula for own in updates.redraws.values())]
    read = updates.parameters_behind(formulas)
    return replace(
        updates,
        parameters={name: updates.parameters[name] for name in read},
        first_values={name: updates.first_values[name] for name in read},
    )
