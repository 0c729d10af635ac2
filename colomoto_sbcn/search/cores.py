"""A lower bound on a sum of weights, raised by unsatisfiable cores (Morgado et al. 2014, OLL).

The solver is asked for a run that pays for nothing. If it names some literals of which one must
hold, their least weight joins the bound. From then on they are charged only if more than one does.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from ..engine.budget import Budget
from ..logic.satisfiability import Formula
from .unrolling import Unrolling

_CONFLICTS_TO_SHRINK = 1000
_LARGEST_CORE_SHRUNK = 64


class _Count:
    """How many of some literals hold, in unary, built as far as it is needed."""

    def __init__(self, formula: Formula, literals: Sequence[int], weight: int) -> None:
        self._formula, self._literals, self.weight = formula, literals, weight
        self._reached = [formula.TRUE] * (len(literals) + 1)
        """Entry i: whether the first i literals reach the count so far."""

    def one_more(self) -> int:
        formula, reached = self._formula, [-self._formula.TRUE]
        for literal, below in zip(self._literals, self._reached, strict=False):
            reached.append(formula.disj(reached[-1], formula.conj(below, literal)))
        self._reached = reached
        return reached[-1]


class CoreBound:
    """No run that meets `aims` costs less than `value`."""

    def __init__(self, runs: Unrolling, aims: Sequence[int]) -> None:
        self._runs, self._aims = runs, aims
        self._weights = Counter[int]()
        self._count_behind: dict[int, list[_Count]] = {}
        self._pending: list[_Count] = []
        self._least_weight = 0
        """Lighter literals are left free until the heavier ones are settled."""
        self.value = 0
        self.is_impossible = False

    def charge(self, terms: Iterable[tuple[int, int]]) -> None:
        for literal, weight in terms:
            if weight < 0:
                self.value, literal, weight = self.value + weight, -literal, -weight
            self._add(literal, weight)
        self._least_weight = max(self._least_weight, *self._weights.values(), 0)

    def settle(self, take_run: Callable[[], bool], budget: Budget) -> None:
        """Until the last run found costs `value`, or there is none. It can be resumed.

        `take_run` is told of each run found, and says False if it has ruled that run out.
        """
        while True:
            heavy = [-lit for lit, weight in self._weights.items() if weight >= self._least_weight]
            if not self._runs.solve([*self._aims, *heavy], float("inf"), budget):
                if not (core := self._small_core(budget)):
                    self.is_impossible = True
                    return
                self._pay(core)
                continue
            if not take_run():
                continue
            if self._pending:  # left until now, as disjoint cores are quicker to find
                self._charge_counts()
            elif paid := [w for lit, w in self._weights.items() if self._runs.holds(lit)]:
                self._least_weight = (max(paid) + 1) // 2
            else:
                return

    def _small_core(self, budget: Budget) -> list[int]:
        core, place = self._core(), 0
        while place < len(core) <= _LARGEST_CORE_SHRUNK and len(core) > 1:
            rest = [-literal for literal in core if literal != core[place]]
            if self._runs.solve([*self._aims, *rest], _CONFLICTS_TO_SHRINK, budget) is False:
                kept = set(self._core())
                core = [literal for literal in core if literal in kept]
            else:
                place += 1
        return core

    def _core(self) -> list[int]:
        assumed = self._runs.formula.solver.get_core() or ()
        return [-literal for literal in assumed if literal not in self._aims]

    def _pay(self, core: list[int]) -> None:
        weight = min(self._weights[literal] for literal in core)
        self.value += weight
        for literal in core:
            self._weights[literal] -= weight
            if not self._weights[literal]:
                del self._weights[literal]
            self._pending += self._count_behind.pop(literal, ())
        if len(core) > 1:
            count = _Count(self._runs.formula, core, weight)
            count.one_more()  # the first is paid for
            self._pending.append(count)

    def _charge_counts(self) -> None:
        pending, self._pending = self._pending, []
        for count in pending:
            literal = count.one_more()
            self._count_behind.setdefault(literal, []).append(count)
            self._add(literal, count.weight)

    def _add(self, literal: int, weight: int) -> None:
        if weight and literal != -Formula.TRUE:
            self._weights[literal] += weight
            if literal == Formula.TRUE:
                self._pay([literal])
            elif -literal in self._weights:
                self._pay([literal, -literal])
