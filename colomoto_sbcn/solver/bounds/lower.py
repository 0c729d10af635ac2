"""The lower bound, raised step by step as time allows."""

from collections.abc import Mapping
from fractions import Fraction

from ...engine.budget import Budget
from ...logic.circuit import TRUE, Atom
from .invariants import Clause, find_invariants
from .programme import reserve_columns
from .refinement import refine
from .relaxation import Relaxation
from .signals import signals_in_steps
from .simulation import Simulator

_SETTLING_STEPS = 24
_HIGHEST_ORDER = 6
_NEATEST_DENOMINATOR = 10**6


class LowerBound:
    def __init__(self, simulator: Simulator, start: Mapping[Atom, bool]) -> None:
        self._simulator, self._start, self._system = simulator, start, simulator.system
        least = (w if literal == TRUE else min(w, 0) for literal, w in self._system.terms)
        self.value = Fraction(sum(least), self._system.scale)
        self._invariants: list[Clause] | None = None
        self._relaxation: Relaxation | None = None
        self._is_solved = False
        self._order = 2
        self.is_exhausted = False

    def useful_inputs(self) -> frozenset[str]:
        """Those that the programme's solution uses."""
        if self._relaxation is None:
            return frozenset()
        circuit, how_often = self._relaxation.signals.circuit, self._relaxation.how_often
        return frozenset(
            n for n in self._system.actions.inputs if how_often(circuit.atom((n, 1))) > 1e-6
        )

    def learn_invariants(self, budget: Budget) -> None:
        if self._invariants is None:
            self._invariants = find_invariants(
                self._simulator, self._start, _SETTLING_STEPS, budget
            )
            self._relaxation = None
            self._is_solved = False
            self._order = 2
            self.is_exhausted = False

    def tighten(self, budget: Budget) -> None:
        """Solve the next, larger programme."""
        if self._relaxation is None:
            self._relaxation = Relaxation(
                signals_in_steps(self._system, self._invariants or []), budget
            )
        relaxation = self._relaxation
        while self._is_solved and self._order <= _HIGHEST_ORDER:
            self._is_solved = not refine(
                relaxation, self._order, max(500, relaxation.size // 2), budget
            )
            self._order += self._is_solved
        reserve_columns(relaxation.size, budget)
        bound = None if self._is_solved else relaxation.solve(budget)
        self._is_solved, self.is_exhausted = True, bound is None
        if bound is not None:
            self.raise_to(_neat(bound / self._system.scale, self._system.scale), budget)

    def raise_to(self, bound: Fraction, budget: Budget) -> None:
        budget.status.lower_bound = self.value = max(self.value, bound)


def _neat(bound: Fraction, scale: int) -> Fraction:
    """Round an unwieldy bound down."""
    if bound.denominator <= _NEATEST_DENOMINATOR * scale:
        return bound
    return Fraction(bound * 1000 * scale // 1, 1000 * scale)
