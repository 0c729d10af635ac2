"""A target or a horizon past listing: a SAT solver finds runs, and rules out cheaper ones.

Costs on the way to a target are not negative, so the cheapest run of any one length, whether or not
it has arrived, is a lower bound. Such runs may not repeat a state, or free waiting would keep it 0.
"""

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...engine.budget import Budget, TimeLimitError
from ...engine.game.discounted import discounted, require_printable
from ...errors import failed_check
from ...logic.circuit import FALSE
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..bounds.unrolling import BYTES_PER_UNROLLED_GATE, Unrolling
from ..laws.closed_system import frozen_at_target
from ..listing.run_listing import listing_of_run
from .best_run import BestRun
from .cores import CoreBound
from .exact import Play
from .solution import ObjectiveSolution, no_way

_FIRST_STEPS = 16
_FIRST_TURN_SECONDS = 0.25


class _ProvedError(Exception):
    """Ends a turn that is no longer needed."""


class ScheduleSearch:
    """From one start, without chance. It can be run again, with more time."""

    def __init__(self, problem: ControlProblem, system: BitSystem) -> None:
        objective = problem.objective
        require_printable((objective.horizon or 0) * np.log2(float(objective.factor.denominator)))
        if system.may_end == FALSE:
            raise no_way(problem)
        self._problem, self._system, self.best = problem, system, BestRun(problem, system)
        self._unrolled = frozen_at_target(system) if objective.stops_at_target else system
        self._runs = Unrolling(self._unrolled, agreed_bits(problem))
        self._steps, self._seconds = objective.horizon or _FIRST_STEPS, _FIRST_TURN_SECONDS
        self._unit = system.scale * objective.factor.denominator**self._steps
        self._bounds: list[CoreBound] = []
        """Those not settled at this length: of the runs that arrive, then perhaps of all."""
        self._proof: CoreBound | None = None
        """The one of them that holds for runs of every length."""
        self._floor = self._least_conceivable()

    @property
    def lower(self) -> Fraction:
        return (
            max(self._floor, Fraction(self._proof.value, self._unit))
            if self._proof
            else self._floor
        )

    @property
    def is_proved(self) -> bool:
        found = self.best.found
        return found is not None and (found.cost <= self.lower or not len(found.actions))

    def run(self, budget: Budget) -> None:
        """Until it has a proof, or the budget raises."""
        with suppress(_ProvedError):
            while not self.is_proved:
                self._bounds = self._bounds or self._unroll(budget)
                for bound in list(self._bounds):
                    with suppress(TimeLimitError):
                        self._settle(bound, budget.portion(2 * self._seconds))
                self._stop_if_proved(budget)
                with suppress(TimeLimitError):
                    self.best.vary(budget.portion(self._seconds))
                budget.check()
                self._seconds *= 1.5

    def solution(self, stopped_by: str, budget: Budget) -> ObjectiveSolution | None:
        if self.best.found is None:
            return None
        listed = listing_of_run(self._problem, self._system, *self.best.found[1:])
        found = Play(self._problem, listed, 1, budget).solution("bounds")
        if found.figures.cost < self.lower:
            raise failed_check("the lower bound is above the cost of a controller")
        lower = found.figures.cost if self.is_proved else self.lower
        return replace(found, figures=found.figures._replace(lower=lower), stopped_by=stopped_by)

    def _least_conceivable(self) -> Fraction:
        system, objective = self._system, self._problem.objective
        if objective.target is not None:
            return Fraction(0)
        step, end = (sum(min(w, 0) for _, w in some) for some in (system.terms, system.end_terms))
        return discounted([step] * self._steps, objective.factor, Fraction(end)) / system.scale

    def _unroll(self, budget: Budget) -> list[CoreBound]:
        """Twice as far each time, if runs may be of any length."""
        system, runs, objective = self._unrolled, self._runs, self._problem.objective
        steps = 2 * self._steps if self._proof else self._steps
        gates = steps * len(system.circuit.operands)
        budget.reserve(gates * BYTES_PER_UNROLLED_GATE, "unrolling the rules")
        runs.extend_to(steps, budget)
        roots = [system.may_end, *(literal for literal, _ in system.end_terms)]
        has_arrived, *holds = self._at_step(steps, roots)
        at_the_end = [
            (runs.formula.conj(has_arrived, literal), weight)
            for literal, (_, weight) in zip(holds, system.end_terms, strict=True)
        ]
        kept, whole = objective.factor.as_integer_ratio()
        terms = [
            (literal, weight * kept**step * whole ** (steps - step))
            for step, some in enumerate([*runs.terms, at_the_end])
            for literal, weight in some
        ]
        bounds = [
            CoreBound(runs, aims) for aims in [[has_arrived], []][: 1 + objective.stops_at_target]
        ]
        for bound in bounds:
            bound.charge(terms)
        self._floor, self._steps, self._proof = self.lower, steps, bounds[-1]
        return bounds

    def _settle(self, bound: CoreBound, budget: Budget) -> None:
        def take_run() -> bool:
            self.best.offer(self._runs.schedule(self._steps), budget)
            self._stop_if_proved(budget)
            return not (self._problem.objective.stops_at_target and self._forbid_loops())

        budget.status.stage = "ruling out cheaper runs"
        bound.settle(take_run, budget)
        if bound.is_impossible and bound is self._proof:
            raise no_way(self._problem)
        self._bounds.remove(bound)

    def _forbid_loops(self) -> bool:
        """Those of the last run, if it has any before it arrives. No best run needs one."""
        runs, formula, last_at, has_loop = self._runs, self._runs.formula, dict[bytes, int](), False
        for step, literals in enumerate(runs.states[: self._steps + 1]):
            [has_arrived] = self._at_step(step, [self._unrolled.may_end])
            earlier = last_at.get(state := bytes(map(runs.holds, literals)))
            if earlier is not None and not runs.holds(has_arrived):
                formula.require(has_arrived, *map(formula.xor, runs.states[earlier], literals))
                has_loop = True
            last_at[state] = step
        return has_loop

    def _at_step(self, step: int, roots: list[int]) -> list[int]:
        known = dict(zip(self._unrolled.state, self._runs.states[step], strict=True))
        return self._runs.formula.encode(self._unrolled.circuit, roots, known.__getitem__)

    def _stop_if_proved(self, budget: Budget) -> None:
        budget.status.lower_bound = self.lower
        if self.is_proved:
            raise _ProvedError
