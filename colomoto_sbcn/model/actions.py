"""Describe what the controller may do at one step."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import combinations, product
from typing import NamedTuple

from ..advice import option
from ..console import printable
from ..errors import LimitError
from ..logic.circuit import Atom, mode_atom
from .rules import level_atoms

MAX_ACTIONS = 1 << 17


@dataclass(frozen=True)
class Action:
    """Holds the level of every input, and the mode to run, which is None if it is drawn."""

    inputs: dict[str, int]
    mode: str | None

    def __repr__(self) -> str:
        return printable(f"Action(inputs={self.inputs!r}, mode={self.mode!r})")


class Choice(NamedTuple):
    """Holds an action in compact form."""

    active: tuple[tuple[str, int], ...]
    """The inputs that are not 0, with their levels."""
    mode: str

    def atoms(self) -> list[Atom]:
        """Return the control bits that are on."""
        levels = [atom for name, level in self.active for atom in level_atoms(name, level)]
        return [*levels, mode_atom(self.mode)]

    def spelled_out(self, inputs: Collection[str]) -> Action:
        """Return the action with a level for each of `inputs`."""
        levels = dict(self.active)
        return Action({name: levels.get(name, 0) for name in inputs}, self.mode)


@dataclass(frozen=True)
class ActionSpace:
    """Holds the inputs and modes from which actions are made, and the limits on the inputs."""

    max_levels: Mapping[str, int]
    groups: tuple[tuple[str, ...], ...]
    """Each input is in one group, and at most one input of a group is active."""
    modes: tuple[str, ...]
    max_active: int | None = None
    draws: Mapping[str, tuple[Fraction, ...]] = field(default_factory=dict)
    """The inputs that are drawn or set by an adversary, with the probability of each level."""

    @property
    def inputs(self) -> list[str]:
        """Return the inputs that the controller sets."""
        return [name for group in self.groups for name in group]

    @property
    def has_limits(self) -> bool:
        """Tell whether some inputs may not be on together."""
        return self._most_active() < len(self.inputs)

    def atoms(self) -> list[Atom]:
        """Return all control bits: those of the inputs, then of the draws, then of the modes."""
        levels = [atom for name in self.inputs for atom in level_atoms(name, self.max_levels[name])]
        levels += [
            atom for name, own in self.draws.items() for atom in level_atoms(name, len(own) - 1)
        ]
        return levels + [mode_atom(mode) for mode in self.modes]

    def using(self, inputs: Collection[str]) -> "ActionSpace":
        """Return the actions that leave all inputs but `inputs` at 0."""
        groups = (tuple(name for name in group if name in inputs) for group in self.groups)
        draws = {name: own for name, own in self.draws.items() if name in inputs}
        return replace(self, groups=tuple(group for group in groups if group), draws=draws)

    def count(self) -> int:
        """Count the actions without enumerating them."""
        by_active = [1] + [0] * self._most_active()
        for settings in self._settings():
            for active in range(len(by_active) - 1, 0, -1):
                by_active[active] += by_active[active - 1] * len(settings)
        return sum(by_active) * len(self.modes)

    def choices(self) -> list[Choice]:
        """Return every action, those with fewer active inputs first."""
        if (count := self.count()) > MAX_ACTIONS:
            shown = f"{count:,}" if count < 10**15 else f"over 10^{math.floor(math.log10(count))}"
            raise LimitError(
                f"{len(self.inputs)} inputs give {shown} input combinations, above the limit of "
                f"{MAX_ACTIONS:,} for listing states",
                remedy=f"Lower max_active, or use {option('method', 'bounds')}.",
            )
        settings = self._settings()
        return [
            Choice(active, mode)
            for size in range(self._most_active() + 1)
            for chosen in combinations(settings, size)
            for active in product(*chosen)
            for mode in self.modes
        ]

    def _most_active(self) -> int:
        groups = len(self.groups)
        return groups if self.max_active is None else min(groups, self.max_active)

    def _settings(self) -> list[list[tuple[str, int]]]:
        """Return, for each group, the (input, level) pairs that can be active."""
        return [
            [setting for name in group for setting in level_atoms(name, self.max_levels[name])]
            for group in self.groups
        ]
