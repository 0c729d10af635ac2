"""The questions that the search by bounds puts to a SAT solver."""

import math
from fractions import Fraction
from itertools import count

from ...engine.budget import Budget
from ...model.actions import MAX_ACTIONS, Choice
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..graph.infeasibility import explain_run
from .incumbent import Incumbent
from .lassos import LassoFinder, any_lasso
from .unrolling import BYTES_PER_UNROLLED_GATE, Unrolling

_PERIODS = (1, 2, 3, 4, 6, 5, 8, 10, 12, 7, 9, 14, 16, 11, 13, 15, 18, 20, 24)
_LONGEST_PERIOD = 64


class SatSearch:
    """More `effort` allows more conflicts, and a longer way in."""

    def __init__(self, problem: ControlProblem, system: BitSystem, incumbent: Incumbent) -> None:
        self._problem, self._system, self._incumbent = problem, system, incumbent
        self._finder: LassoFinder | None = None

    def find_any(self, budget: Budget) -> None:
        """A first controller, or a proof that every run gets stuck."""
        runs = Unrolling(self._system, self._incumbent.start)
        longest: list[Choice] = []
        for steps in count(1):
            self._reserve(steps, budget)
            runs.extend_to(steps, budget)
            if not runs.solve([], math.inf, budget):
                actions, start = self._system.actions, self._problem.initial[0]
                choices = actions.choices() if actions.count() <= MAX_ACTIONS else None
                raise explain_run(self._problem, start, longest, choices, budget.unlimited())
            longest = runs.schedule(steps)
            if lasso := any_lasso(runs, steps, budget):
                self._incumbent.offer(lasso)
                return

    def meet(self, bound: Fraction, effort: int, budget: Budget) -> None:
        """A cycle that costs exactly `bound`, whose denominator its period must hold."""
        budget.status.stage = "looking for a cycle at the lower bound"
        finder, mean = self._finder_for(effort, budget), bound * self._system.scale
        for period in dict.fromkeys([*_PERIODS, mean.denominator]):
            fits = period % mean.denominator == 0 and period <= _LONGEST_PERIOD
            if fits and (lasso := finder.find(period, mean, 2000 << effort, budget)):
                self._incumbent.offer(lasso)
                return

    def undercut(self, bound: Fraction, effort: int, budget: Budget) -> None:
        """Cheaper and cheaper cycles of each period, down to `bound`."""
        budget.status.stage = "looking for a cheaper cycle"
        finder, scale = self._finder_for(effort, budget), self._system.scale
        for period in _PERIODS:
            while (cost := self._incumbent.cost) is not None:
                mean = Fraction(math.ceil(cost * scale * period) - 1, period)
                lasso = mean >= bound * scale and finder.find(period, mean, 1000 << effort, budget)
                if not (lasso and self._incumbent.offer(lasso)):
                    break

    def forget(self) -> None:
        """Give up the solver's memory, and with it what it has learnt."""
        self._finder = None

    def _finder_for(self, effort: int, budget: Budget) -> LassoFinder:
        lead = 32 << min(effort // 2, 3)
        if self._finder is None or self._finder.lead != lead:
            self._reserve(lead + max(_PERIODS), budget)
            self._finder = LassoFinder(self._system, self._incumbent.start, lead)
        return self._finder

    def _reserve(self, steps: int, budget: Budget) -> None:
        gates = steps * len(self._system.circuit.operands)
        budget.reserve(gates * BYTES_PER_UNROLLED_GATE, "unrolling the rules")
