"""A target or a horizon past listing: a SAT solver looks for cheaper runs, and rules them out.

Costs on the way to a target are not negative, so the cheapest run of any length, whether or not it
has arrived, is a lower bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Ints, Keys, Longs, pack_one
from ...engine.budget import Budget
from ...engine.game.discounted import discounted, require_printable
from ...engine.listing.machine import BLOCKED, Machine
from ...engine.listing.simulate import simulate
from ...errors import failed_check
from ...logic.circuit import FALSE
from ...logic.sums import WeightedSum
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.choices import some_choices
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..bounds.unrolling import BYTES_PER_UNROLLED_GATE, Unrolling
from ..laws.closed_system import frozen_at_target
from ..listing.machines import to_machine
from ..listing.run_listing import listing_of_run
from .ends import worth_of_ending
from .exact import Play
from .solution import ObjectiveSolution, no_way

_FIRST_STEPS = 8
_STEPS_HELD = 256
_FIRST_CONFLICTS = 1000
_GATES_PER_DIGIT = 8


class _Found(NamedTuple):
    cost: Fraction
    choices: list[Choice]
    actions: Ints
    states: Keys
    costs: Longs


class _Sum(NamedTuple):
    """The cost of the unrolled runs, which counts in 1 / `unit`."""

    terms: list[tuple[int, int]]
    total: WeightedSum
    unit: int
    has_arrived: int


class ScheduleSearch:
    """From one start, without chance. It can be run again, with more time."""

    def __init__(self, problem: ControlProblem, system: BitSystem) -> None:
        objective = problem.objective
        require_printable((objective.horizon or 0) * np.log2(float(objective.factor.denominator)))
        self._problem, self._system, self._start = problem, system, agreed_bits(problem)
        self._unrolled = frozen_at_target(system) if objective.stops_at_target else system
        self._runs = Unrolling(self._unrolled, self._start)
        self._steps, self._conflicts = objective.horizon or _FIRST_STEPS, _FIRST_CONFLICTS
        self._sum: _Sum | None = None
        self._best: _Found | None = None
        self._lower = self._least_conceivable()

    @property
    def is_proved(self) -> bool:
        return self._best is not None and self._best.cost <= self._lower

    def hold_each_action(self, budget: Budget) -> None:
        if self._system.may_end == FALSE:
            raise no_way(self._problem)
        budget.status.stage, choices = (
            "trying constant treatments",
            some_choices(self._system.actions),
        )
        machine, steps = to_machine(self._system, choices), self._problem.objective.horizon
        for action in range(len(choices)):
            held = np.full(steps or _STEPS_HELD, action, np.int32)
            self._offer(machine, choices, held, budget if action else budget.unlimited())

    def run(self, budget: Budget) -> None:
        """Until it has a proof, or the budget raises."""
        budget.status.stage = "looking for a cheaper run"
        while not self.is_proved:
            summed = self._sum = self._sum or self._summed(budget)
            self._narrow(summed, budget, seeks=True)
            if self._narrow(summed, budget, seeks=False):
                self._steps, self._sum = 2 * self._steps, None
            else:
                self._conflicts *= 2

    def solution(self, stopped_by: str, budget: Budget) -> ObjectiveSolution | None:
        if self._best is None:
            return None
        listed = listing_of_run(self._problem, self._system, *self._best[1:])
        found = Play(self._problem, listed, 1, budget).solution("bounds")
        if found.figures.cost < self._lower:
            raise failed_check("the lower bound is above the cost of a controller")
        figures = found.figures._replace(lower=self._lower)
        return replace(found, figures=figures, stopped_by=stopped_by)

    def _least_conceivable(self) -> Fraction:
        system, objective = self._system, self._problem.objective
        if objective.target is not None:
            return Fraction(0)
        step, end = (sum(min(w, 0) for _, w in some) for some in (system.terms, system.end_terms))
        return discounted([step] * self._steps, objective.factor, Fraction(end)) / system.scale

    def _summed(self, budget: Budget) -> _Sum:
        system, runs, steps = self._unrolled, self._runs, self._steps
        kept, whole = self._problem.objective.factor.as_integer_ratio()
        digits = sum(w.bit_length() + steps * (whole - 1).bit_length() for _, w in system.terms)
        gates = steps * (len(system.circuit.operands) + _GATES_PER_DIGIT * digits)
        budget.reserve(gates * BYTES_PER_UNROLLED_GATE, "unrolling the rules")
        runs.extend_to(steps, budget)
        last = dict(zip(system.state, runs.states[steps], strict=True))
        roots = [system.may_end, *(literal for literal, _ in system.end_terms)]
        has_arrived, *holds = runs.formula.encode(system.circuit, roots, last.__getitem__)
        at_the_end = [
            (runs.formula.conj(has_arrived, literal), weight)
            for literal, (_, weight) in zip(holds, system.end_terms, strict=True)
        ]
        terms = [
            (literal, weight * kept**step * whole ** (steps - step))
            for step, some in enumerate([*runs.terms, at_the_end])
            for literal, weight in some
        ]
        total = WeightedSum(runs.formula, terms, budget.check)
        return _Sum(terms, total, system.scale * whole**steps, has_arrived)

    def _narrow(self, summed: _Sum, budget: Budget, seeks: bool) -> bool:
        """Bisect the cost. Where the solver gives up, go up if it `seeks` runs, and else down.

        True if a run that has not arrived keeps the bound low, so that more steps are needed.
        """
        runs, is_open_ended = self._runs, self._problem.objective.stops_at_target
        aims = [summed.has_arrived] if seeks or not is_open_ended else []
        most = sum(max(weight, 0) for _, weight in summed.terms)
        high = min(most, int(self._best.cost * summed.unit) - 1) if self._best else most
        low, probe, is_short = int(self._lower * summed.unit), high, False
        while low <= high and not self.is_proved:
            answer = runs.solve([*aims, summed.total.at_most(probe)], self._conflicts, budget)
            if answer:
                high = sum(weight for literal, weight in summed.terms if runs.holds(literal)) - 1
                is_short = not runs.holds(summed.has_arrived)
                self._offer_schedule(runs.schedule(self._steps), budget)
            elif answer is None and not seeks:
                high = probe - 1
            else:
                low = probe + 1
                if answer is False and not (seeks and is_open_ended):
                    self._rule_out(Fraction(low, summed.unit), probe == most, budget)
            probe = (low + high) // 2
        return is_short

    def _rule_out(self, below: Fraction, is_every_run: bool, budget: Budget) -> None:
        if is_every_run and self._best is None:
            raise no_way(self._problem)
        self._lower = min(below, self._best.cost) if self._best else below
        if is_every_run and self._best:
            raise failed_check("a run that was found has been ruled out")
        budget.status.lower_bound = self._lower

    def _offer_schedule(self, schedule: Sequence[Choice], budget: Budget) -> None:
        choices = sorted(set(schedule), key=lambda choice: (len(choice.active), choice))
        actions = np.array([*map(choices.index, schedule)], np.int32)
        self._offer(to_machine(self._system, choices), choices, actions, budget.unlimited())

    def _offer(
        self, machine: Machine, choices: list[Choice], actions: Ints, budget: Budget
    ) -> None:
        system, objective = self._system, self._problem.objective
        [first] = pack_one(self._start[bit] for bit in system.state)
        states, costs = simulate(machine, first, actions, budget)
        end = worth_of_ending(system, states)
        steps = objective.horizon or int(np.argmax(end.is_feasible))
        if not end.is_feasible[steps] or (costs[:steps] == BLOCKED).any():
            return
        rest = Fraction(int(end.counts[steps]))
        cost = discounted(costs[:steps].tolist(), objective.factor, rest) / system.scale
        if self._best is None or cost < self._best.cost:
            self._best = _Found(cost, choices, actions[:steps], states[: steps + 1], costs[:steps])
            budget.status.upper_bound = cost
            if not steps:  # the start is the target
                self._lower = cost
