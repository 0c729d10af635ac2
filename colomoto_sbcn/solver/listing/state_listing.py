"""The graph of everything that a system can reach from a problem's initial states."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Ints, Keys
from ...engine.budget import Budget, SizeLimitError
from ...engine.exploration.explore import Explorer, StateGraph
from ...engine.exploration.table import table_of
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.merging import Encoding, merged_form, plain_encoding
from ..bits.system import BitSystem
from .callables import explore_in_python
from .machines import to_machine
from .starts import Starts, number_starts, only_start, project

# Merging blurs the count of steps that breaks ties, so small graphs go without it.
_MOST_STATES_UNMERGED = 2_000
_MOST_STEPS_UNMERGED = 100_000


class Extent(NamedTuple):
    draws: int = 1
    """Above 1, so many choices in a row are the outcomes of one action."""
    depth: int | None = None
    """The most steps to take."""
    seeds: Keys | None = None
    """The states to list from, in place of the problem's starts."""


_WHOLE = Extent()


@dataclass(frozen=True)
class StateListing:
    system: BitSystem
    """The system before any merging."""
    encoding: Encoding
    choices: list[Choice]
    starts: Starts
    states: StateGraph
    scale: int
    explored: BitSystem | None = None
    """The system whose states the keys are, unless that is `system`."""

    @property
    def label_doses(self) -> Ints:
        doses = np.array([len(choice.active) for choice in self.choices], np.int32)
        return doses[self.states.label_actions]


def list_states(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    max_states: float = math.inf,
    merged: tuple[BitSystem, Encoding] | None = None,
    choices: list[Choice] | None = None,
    extent: Extent = _WHOLE,
) -> StateListing:
    """One vertex for each state of `system`, or of its `merged` form."""
    explored, encoding = merged or (system, plain_encoding(system))
    choices = choices or system.actions.choices()
    if extent.seeds is None:
        table, starts = number_starts(problem, encoding, budget)
    else:
        table, starts = table_of(extent.seeds), only_start(problem, ())
    if problem.has_functions:
        keys = table.filled
        states, scale = explore_in_python(problem, system, choices, keys, budget)
        return StateListing(system, encoding, choices, starts, states, scale)
    explorer = Explorer(to_machine(explored, choices), table, extent.draws, extent.depth)
    del table  # the explorer replaces it as it grows
    states = explorer.run(budget, max_states)
    return StateListing(system, encoding, choices, starts, states, system.scale, explored)


def list_compactly(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    max_states: float = math.inf,
    choices: list[Choice] | None = None,
    extent: Extent = _WHOLE,
) -> StateListing:
    """Like `list_states`, with equivalent states merged unless the graph is small."""
    choices = choices or system.actions.choices()
    if problem.has_functions:
        return list_states(problem, system, budget, choices=choices)
    small = min(_MOST_STATES_UNMERGED, _MOST_STEPS_UNMERGED // len(choices), max_states)
    if sum(part.size for part in project(problem, system.state)) <= small:
        try:
            return list_states(problem, system, budget, small, None, choices, extent)
        except SizeLimitError:
            pass
    return list_states(problem, system, budget, max_states, merged_form(system), choices, extent)
