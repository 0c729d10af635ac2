"""Finds cheap goals, with no regard for how to get there."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ...engine.budget import Budget, SizeLimitError
from ...engine.mdp.chain import StiffError
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from .confinement import best_within, bits_that_matter
from .incumbent import BestLaw
from .plans import Goal
from .stages import Stage, StageSearch, goal_of
from .subspaces import Subspace, Subspaces, is_inside

_LANES_FROM_A_SEED = 4_000
_FIRST_FREE_BITS = 10
_MOST_FREE_BITS = 15
_FIRST_ENDS = 4


class Goals:
    def __init__(
        self,
        problem: ControlProblem,
        system: BitSystem,
        spaces: Subspaces,
        choices: Sequence[Choice],
        best: BestLaw,
    ) -> None:
        self._problem, self._system, self._spaces = problem, system, spaces
        self._choices, self._best = choices, best
        self._found: list[Goal] = []
        self._solved: set[object] = set()

    def worthwhile(self) -> list[Goal]:
        """Those that would beat the best law, the cheapest first."""
        cheap = (goal for goal in self._found if goal.ceiling < self._best.to_beat)
        return sorted(cheap, key=lambda goal: goal.ceiling)

    def explore(self, seeds: Iterable[Subspace], enough: float, budget: Budget) -> None:
        """By held treatments, from states that need not be reachable."""
        search = StageSearch(self._spaces, self._choices, seeds)
        search.run(_LANES_FROM_A_SEED, enough, budget)
        if search.best is None or search.ceiling >= self._best.to_beat:
            return
        as_good = (goal for goal in self._found if goal.ceiling <= search.ceiling + 1e-9)
        if not any(is_inside(search.best.end, e) for goal in as_good for e in goal.entrances):
            self._found.append(goal_of(self._spaces, self._problem.network, search.best, budget))

    def solve_within(self, subspace: Subspace, dose: Subspace, effort: int, budget: Budget) -> None:
        """By an exact solve, with the actions that fit `dose`."""
        fits = is_inside(self._spaces.doses(self._choices), dose)
        if not (choices := [c for c, fit in zip(self._choices, fits, strict=True) if fit]):
            return
        held, free = bits = bits_that_matter(self._spaces, subspace, choices)
        key = frozenset(held.items()), tuple(free), tuple(choices)
        if key in self._solved or len(free) > min(_FIRST_FREE_BITS + 2 * effort, _MOST_FREE_BITS):
            return
        with suppress(SizeLimitError, StiffError):
            arguments = self._problem, self._system, self._spaces, bits, choices
            if goal := best_within(*arguments, self._best.to_beat, budget):
                self._found.append(goal)
        self._solved.add(key)

    def solve_within_ends(self, stages: Sequence[Stage], effort: int, budget: Budget) -> None:
        """Where the cheapest of `stages` end, with the inputs that they hold."""
        if not stages:
            return
        spaces, ends = self._spaces, np.array([stage.end for stage in stages])
        ceilings = spaces.extreme_costs(
            spaces.lanes(ends, spaces.doses([s.choice for s in stages]))
        )
        for place in np.argsort(ceilings, kind="stable")[: _FIRST_ENDS << effort]:
            dose = spaces.any_dose([self._choices[0], stages[place].choice])
            self.solve_within(ends[place], dose, effort, budget)
