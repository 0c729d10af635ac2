"""Find a first lasso, and then cheaper ones, with a SAT solver."""

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import count

from ...engine.budget import Budget
from ...explicit.infeasibility import explain_run
from ...logic.circuit import Atom
from ...logic.satisfiability import WeightedSum
from ...model.actions import MAX_ACTIONS, Choice
from ...model.problem import ControlProblem
from ...system.system import System
from ..unrolling import Unrolling, reserve_steps
from .lassos import Lasso, Lassos

_PERIODS = (1, 2, 3, 4, 6, 5, 8, 10, 12, 7, 9, 14, 16, 11, 13, 15, 18, 20, 24)
_LONGEST_PERIOD = 64


def any_lasso(runs: Unrolling, steps: int, budget: Budget) -> Lasso | None:
    """Return a run whose state after `steps` steps is an earlier one, or None if none is found."""
    closures = [runs.same_state(time, steps) for time in range(steps)]
    switch = runs.formula.fresh()
    runs.formula.require(-switch, *closures)
    if not runs.solve([switch], 2000, budget):
        return None
    return Lasso(runs.sequence(steps), list(map(runs.holds, closures)).index(True))


class LassoFinder:
    """Finds lassos whose cycle starts at step `lead`.

    A run with a shorter transient is covered too, since it can go round its cycle until then.
    """

    def __init__(self, system: System, start: Mapping[Atom, bool], lead: int) -> None:
        self._runs, self.lead = Unrolling(system, start), lead
        self._cycles: dict[int, tuple[int, WeightedSum]] = {}
        self._refuted: dict[int, int] = {}

    def find(self, period: int, mean: Fraction, conflicts: int, budget: Budget) -> Lasso | None:
        """Return a lasso of this period that costs at most `mean` a step, in the system's scale.

        Return None if there is none, or if so many `conflicts` do not find one.
        """
        runs, end, total = self._runs, self.lead + period, math.floor(mean * period)
        if total <= self._refuted.get(period, -math.inf):
            return None
        if period not in self._cycles:
            runs.extend_to(end, budget)
            terms = [term for step in runs.terms[self.lead : end] for term in step]
            self._cycles[period] = (
                runs.same_state(self.lead, end),
                WeightedSum(runs.formula, terms),
            )
        closes, cost = self._cycles[period]
        answer = runs.solve([closes, cost.at_most(total)], conflicts, budget)
        if answer is False:
            self._refuted[period] = total
        return Lasso(runs.sequence(end), self.lead) if answer else None


class SatSearch:
    """Offers the lassos that a SAT solver finds.

    More `effort` allows more conflicts, and a longer transient.
    """

    def __init__(self, problem: ControlProblem, system: System, lassos: Lassos) -> None:
        self._problem, self._system, self._lassos = problem, system, lassos
        self._finder: LassoFinder | None = None

    def find_any(self, budget: Budget) -> None:
        """Offer a first lasso, or raise with an explanation if every run gets stuck."""
        runs = Unrolling(self._system, self._lassos.start)
        longest: list[Choice] = []
        for steps in count(1):
            reserve_steps(self._system, steps, budget)
            runs.extend_to(steps, budget)
            if not runs.solve([], math.inf, budget):
                actions, start = self._system.actions, self._problem.initial[0]
                choices = actions.choices() if actions.count() <= MAX_ACTIONS else None
                raise explain_run(self._problem, start, longest, choices, budget.unlimited())
            longest = runs.sequence(steps)
            if lasso := any_lasso(runs, steps, budget):
                self._lassos.offer(lasso)
                return

    def meet(self, effort: int, budget: Budget) -> None:
        """Look for a cycle that costs the lower bound, in periods that its denominator divides."""
        finder = self._finder_for(effort, budget)
        mean = self._lassos.lower * self._system.scale
        for period in dict.fromkeys([*_PERIODS, mean.denominator]):
            fits = period % mean.denominator == 0 and period <= _LONGEST_PERIOD
            if fits and (lasso := finder.find(period, mean, 2000 << effort, budget)):
                self._lassos.offer(lasso)
                return

    def undercut(self, effort: int, budget: Budget) -> None:
        """Look for cheaper and cheaper cycles of each period, down to the lower bound."""
        finder, scale = self._finder_for(effort, budget), self._system.scale
        for period in _PERIODS:
            while (cost := self._lassos.cost) is not None:
                mean = Fraction(math.ceil(cost * scale * period) - 1, period)
                is_possible = mean >= self._lassos.incumbent.lower * scale
                lasso = is_possible and finder.find(period, mean, 1000 << effort, budget)
                if not (lasso and self._lassos.offer(lasso)):
                    break

    def forget(self) -> None:
        """Give up the solver's memory, and with it what it has learnt."""
        self._finder = None

    def _finder_for(self, effort: int, budget: Budget) -> LassoFinder:
        lead = 32 << min(effort // 2, 3)
        if self._finder is None or self._finder.lead != lead:
            reserve_steps(self._system, lead + max(_PERIODS), budget)
            self._finder = LassoFinder(self._system, self._lassos.start, lead)
        return self._finder
