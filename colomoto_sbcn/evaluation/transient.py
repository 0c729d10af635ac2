"""Evaluate a treatment along its timeline exactly: its cost and its risks.

They are worked out backward, for every start at once.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..engine.arrays import Flags, Floats, Grid, Ints, Longs, pack
from ..engine.budget import Budget
from ..engine.mdp.absorbing import AbsorbingChain, Enclosure, exactly
from ..engine.mdp.linear import StiffError
from ..engine.mdp.transient import Holding, Span
from ..explicit.mdp import counts_by_cost
from ..explicit.periodic import Periods, long_run_means
from ..explicit.population import INFEASIBLE, MOST_COST, Member, Population
from ..explicit.solution import OPTIMALITY_GAP, Value, bounded_value, doubt
from ..logic.circuit import FALSE, TRUE, Atom, Evaluator, as_rows, truth_table_columns
from ..model.actions import Choice
from ..model.objective import STEP
from ..model.problem import ControlProblem
from ..policy.fitting import distinct_keys
from ..policy.policy import RulePolicy
from ..policy.timeline import Stage, Treatment, timeline_of
from ..system.system import TerminalCost

_MOST_BITS_TRIED = 16
_NEGLIGIBLE_DISCOUNT = 1e-13
_MOST_PERIODS = 100_000


class TransientAnalysis:
    """Holds the states that a treatment can reach, and works out what it does to them.

    The `watched` bits are kept even if the cost does not depend on them.
    """

    def __init__(
        self,
        problem: ControlProblem,
        treatment: Treatment,
        budget: Budget,
        max_states: float = math.inf,
        watched: Collection[Atom] = (),
        most_operations: float = math.inf,
    ) -> None:
        self.problem, self.timeline = problem, timeline_of(problem, treatment)
        self._law = treatment if isinstance(treatment, RulePolicy) else None
        choices = _actions_of(problem, self._law) if self._law else []
        watched = [*watched, *(self._law.reads if self._law else ())]
        self.member = Member(problem, self.timeline.dosings, budget, max_states, watched, choices)
        self.member.chains.most_operations = most_operations
        self.population, self._rules = Population([self.member]), dict[int, int]()
        self._numbers = {dosing: number for number, dosing in enumerate(self.member.dosings)}
        budget.status.stage = "following the cells"

    @cached_property
    def value(self) -> Value | None:
        """Return the cost, from the starts at which the treatment meets the constraints."""
        member, (values, error) = self.member, self._values
        at_starts = member.at_starts(values[np.newaxis])[0]
        is_feasible = member.is_start & (at_starts < MOST_COST)
        if not (is_feasible.all() if self.problem.distribution else is_feasible.any()):
            return None
        cost = (
            member.costs(values[np.newaxis])[0]
            if is_feasible.all()
            else at_starts[is_feasible].max()
        )
        start_costs = counts_by_cost(member.space.starts, is_feasible, at_starts)
        return bounded_value(float(cost), error, start_costs)

    @property
    def start(self) -> dict[str, int] | None:
        """Return the start with the highest cost, or None for a distribution."""
        if self.problem.distribution:
            return None
        return self.member.space.starts.state(self.member.worst_start(self._values[0]))

    def first_shares(self) -> Floats:
        """Return the distribution at time 0, which for a set of starts is at the worst."""
        is_set = self.problem.initial_count > 1 and not self.problem.distribution
        return self.member.start_behind(self._values[0] if is_set else np.zeros(self.member.size))

    @cached_property
    def _values(self) -> tuple[Floats, float]:
        """Return the cost from each state at time 0, and a bound on its error at the starts."""
        member, objective = self.member, self.problem.objective
        stages = [stage for stage in self.timeline.once if stage.is_paid]
        if objective.horizon:
            return self._paid_before(stages, member.terminal[0]), member.error_of(
                self._spans(stages)
            )
        if objective.discount:
            return self._discounted()
        values, error = self._gains()
        for stage in reversed(stages):  # what they cost does not count in the long run
            dosings = np.array([self.dosing(stage)])
            [values] = member.backward(values[np.newaxis], dosings, member.span(stage.duration))
        return values, error + member.error_of(
            self._spans(stages), member.largest_cost, is_paid=False
        )

    def _paid_before(self, stages: Sequence[Stage], values: Floats) -> Floats:
        for place, stage in reversed([*enumerate(stages)]):
            span = self.member.span(stage.duration)
            values = self.member.total(values, self.dosing(stage), span, is_first=place == 0)
        return values

    def _discounted(self) -> tuple[Floats, float]:
        """Add up the cost for as long as it counts, and bound what comes after that."""
        member, (once, cycle, _) = self.member, self.timeline
        decay = self.problem.objective.decay
        time = math.ceil(-math.log(_NEGLIGIBLE_DISCOUNT) / decay)
        laps = math.ceil(time / sum(stage.duration for stage in cycle))
        if self.timeline.ends_constant:
            cycle, laps = [cycle[0]._replace(duration=time)], 1
        if laps * len(cycle) > _MOST_PERIODS:
            raise StiffError
        stages, fails = [*once, *cycle * laps], self.periods().fails()[0]
        values = self._paid_before(stages, INFEASIBLE * fails)
        rest = _NEGLIGIBLE_DISCOUNT * member.largest_cost * (1 + 1 / decay)
        return values, member.error_of(self._spans(stages), 0.0) + rest

    def _gains(self) -> tuple[Floats, float]:
        """Return the long-run average cost from each state at the start of the cycle."""
        if self.timeline.ends_constant:
            values, errors = self.member.gains(self.dosing(self.timeline.cycle[0]))
            return values, float(errors.max())
        periods = self.periods()
        [values], error = self.long_run(periods, periods.paid())
        return values, error + self.member.error_of(
            self._spans(self.timeline.cycle), 0.0
        ) / self._period

    def long_run(self, periods: Periods, sums: Grid) -> tuple[Grid, float]:
        """Return the long-run means of these sums over a period, and their error at the starts."""
        member = self.member

        def widths(lower: Grid, upper: Grid) -> Floats:
            return member.at_starts(upper - lower).max(axis=1)  # type: ignore[no-any-return]

        def is_open(_: Longs, lower: Grid, upper: Grid) -> Flags:
            return widths(lower, upper) > OPTIMALITY_GAP / 100

        lower, upper = long_run_means(periods, sums / self._period, is_open)
        return (lower + upper) / 2, float(widths(lower, upper).max()) / 2

    @property
    def _period(self) -> float:
        return float(sum(stage.duration for stage in self.timeline.cycle))

    def periods(self, rows: int = 1) -> Periods:
        """Return so many copies of the period that repeats."""
        cycle = self.timeline.cycle
        dosings = np.tile([self.dosing(stage) for stage in cycle], (rows, 1))
        return Periods(self.population, dosings, [stage.duration for stage in cycle])

    def _spans(self, stages: Sequence[Stage]) -> list[Span]:
        return [self.member.span(stage.duration) for stage in stages]

    def dosing(self, stage: Stage) -> int:
        """Return the number of a stage's dosing, or of the rule that its law then follows."""
        if stage.dosing is not None:
            return self._numbers[stage.dosing]
        assert self._law is not None
        step = max([0, *(change for change in self._changes if change <= stage.step)])
        if step not in self._rules:
            actions = _actions_in_states(self._law, self.member, step)
            self._rules[step] = self.member.add_rule(actions, self.timeline.is_sampled)
        return self._rules[step]

    @cached_property
    def _changes(self) -> list[int]:
        return self._law.changes if self._law else []

    def violation(self) -> tuple[float, float]:
        """Return the probability that a constraint is ever broken, and its error if in doubt."""
        member, (once, cycle, _) = self.member, self.timeline
        if not member.may_fail:
            return 0.0, 0.0
        is_safe = TerminalCost(replace(member.space.system, may_end=TRUE)).at(member.space.keys)
        risks, error = (
            self._risks_of_the_cycle()
            if cycle
            else (np.tile(1.0 * ~is_safe.is_feasible, len(member.shares)), 0.0)
        )
        return self._chance(_risk, once, risks, error, np.max)

    def _risks_of_the_cycle(self) -> tuple[Floats, float]:
        member, periods = self.member, self.periods()
        if self.timeline.ends_constant:
            found = [
                _risks_for_ever(member, a) for a in member.actions[periods.dosings[0, 0]].tolist()
            ]
            return np.concatenate([f.values for f in found]), max(
                float(f.errors.max()) for f in found
            )
        bounds = np.vstack([0.0 * (fails := periods.fails()), fails])
        both = self.periods(2)
        laps = 0
        while laps < min(_MOST_PERIODS, 2**periods.most_doublings):
            bounds, laps = both.through(_risk, bounds), laps + 1
            if (
                width := float(member.at_starts(bounds[1:] - bounds[:1]).max())
            ) < OPTIMALITY_GAP / 100:
                break
        return bounds.mean(axis=0), width / 2 + laps * periods.error

    def success(self) -> tuple[float, float]:
        """Return the probability of the target at the horizon, and its error if in doubt."""
        is_met = np.tile(self.member.end_costs < MOST_COST, len(self.member.shares))
        return self._chance(_expected, self.timeline.once, is_met.astype(np.float64), 0.0, np.min)

    def _chance(
        self,
        operation: Callable[..., Grid],
        stages: Sequence[Stage],
        chances: Floats,
        error: float,
        worst: Callable[[Floats], Any],
    ) -> tuple[float, float]:
        """Take probabilities back through the stages, to their mean or their `worst` start."""
        member, spans = self.member, [Span(float(stage.duration)) for stage in stages]
        for stage, span in reversed([*zip(stages, spans, strict=True)]):
            dosings = np.array([self.dosing(stage)])
            [chances] = member.each(partial(operation, span=span), chances[None], dosings, span)
        [at_starts] = member.at_starts(chances[np.newaxis])
        weights = member.space.start_probabilities
        chance = float(worst(at_starts) if weights is None else weights @ at_starts)
        error += sum(
            member.chains.error(span) + member.chains.error(Span(span.duration - 1))
            for span in spans
        )
        return float(f"{min(1.0, max(0.0, chance)):.10g}"), doubt(chance - error, chance + error)


def _expected(holding: Holding, values: Grid, span: Span) -> Grid:
    return holding.backward(values, span)


def _risk(holding: Holding, risks: Grid, span: Span) -> Grid:
    return holding.risk(risks, Span(span.duration))


def _risks_for_ever(member: Member, action: int) -> Enclosure:
    """Return each state's probability of ever breaking a constraint under one action."""
    held = member.chains.held(action)
    context = member.chains.context
    zeros = np.zeros(member.states)
    is_free = held.may_ever_fail() & ~held.is_forbidden
    chain = context.chain(held.policy, share=1.0 * ~held.is_forbidden)
    absorbing = AbsorbingChain(chain, is_free, zeros, member.space.rounding.weights)
    return absorbing.totals(exactly(zeros), exactly(1.0 * held.is_forbidden))


def _actions_of(problem: ControlProblem, law: RulePolicy) -> list[Choice]:
    """Return the actions that a law may take: all on its inputs, if it reads too many bits."""
    if len(reads := law.reads) > _MOST_BITS_TRIED:
        used = {name for (name, level), literal in law.controls.items() if literal != FALSE}
        actions = problem.unconstrained().actions.using(used)
        return (
            replace(actions, modes=actions.modes[:1]) if problem.dynamics.switching else actions
        ).choices()
    columns = dict(zip(reads, truth_table_columns(len(reads)), strict=True))
    values = Evaluator(law.circuit, list(law.controls.values()))(
        columns.__getitem__, 2 ** len(reads)
    )
    rows = np.unique(as_rows(values, 2 ** len(reads)).T, axis=0)
    return list(dict.fromkeys(_choice_of(problem, law, row) for row in rows))


def _actions_in_states(law: RulePolicy, member: Member, step: int) -> Ints:
    """Return the number of the law's action in each state at this step, or one number for all."""
    system = member.space.system
    clock = {(STEP, change): step >= change for change in law.changes}
    keys = member.space.keys if law.nodes_read else member.space.keys[:1]
    controls = law.controls_at(replace(system, constants={**system.constants, **clock}), keys)
    examples, kinds = distinct_keys(pack(controls))
    number = {(frozenset(c.active), c.mode): action for action, c in enumerate(member.choices)}
    choices = (_choice_of(member.problem, law, row) for row in controls[examples])
    return np.array([number[frozenset(c.active), c.mode] for c in choices], np.int32)[kinds]


def _choice_of(problem: ControlProblem, law: RulePolicy, controls: Iterable[int]) -> Choice:
    """Return the action with these controls, which names the first mode if the mode is drawn."""
    choice = law.choice_of(problem.network, controls)
    return choice._replace(mode=problem.network.modes[0]) if problem.dynamics.switching else choice
