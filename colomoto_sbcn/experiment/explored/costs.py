"""Work out exactly what a protocol costs and risks, backward over the explored states."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...engine.arrays import Flags, Floats, Grid, Ints, Longs, pack
from ...engine.mdp.absorbing import AbsorbingChain, Enclosure, exactly
from ...engine.mdp.linear import StiffError
from ...engine.mdp.perron import settled_shares
from ...engine.mdp.transient import Span, Transient
from ...explicit.mdp import counts_by_cost
from ...explicit.solution import OPTIMALITY_GAP, Value, bounded_value, open_error, without_bounds
from ...model.actions import Choice
from ...model.culture import too_many_cells
from ...model.objective import STEP
from ...model.problem import ControlProblem
from ...model.schedule import Dosing
from ...policy.fitting import distinct_keys
from ...policy.policy import RulePolicy
from ..treatment import Protocol, Stage
from .growth_rate import advance_of, growth_rates, shortened
from .living import GrowingMember
from .periodic import long_run_means
from .population import Population
from .stages import Operation, Stages
from .states import INFEASIBLE, MOST_COST, Member

_NEGLIGIBLE_DISCOUNT = 1e-13
_MOST_PERIODS = 100_000


class ExploredProtocol:
    """Holds a protocol of one arm, with the explored states that it can reach."""

    def __init__(self, member: Member, protocol: Protocol) -> None:
        self.member = member
        self.problem = member.problem
        self.protocol = protocol
        number_of = {dosing: number for number, dosing in enumerate(member.dosings)}
        numbers = []
        for given in protocol.given:
            if isinstance(given, Dosing):
                numbers.append(number_of[given])
            else:
                assert protocol.law is not None
                actions = _actions_in_states(protocol.law, member, given.step)
                numbers.append(member.add_rule(actions, protocol.is_sampled))
        self.numbers = np.array(numbers)
        """The member's number for each thing that the protocol gives."""

    def stages(self, stages: Iterable[Stage], member: Member | None = None) -> Stages:
        """Return some of the protocol's stages, to go back through."""
        renumbered = [stage._replace(arms=self.numbers[stage.arms]) for stage in stages]
        return Stages(Population([member or self.member]), renumbered)

    @property
    def _last_dosing(self) -> int:
        return int(self.numbers[self.protocol.cycle[0].arms[0]])

    @property
    def is_integrated(self) -> bool:
        """Tell whether a concentration falls, so that no error is proved."""
        return any(dosing.residues for dosing in self.protocol.dosings)

    @cached_property
    def value(self) -> Value | None:
        """Return the cost, from the starts at which it is finite."""
        value = self._bounded_value()
        return without_bounds(value) if value and self.is_integrated else value

    def _bounded_value(self) -> Value | None:
        member = self.member
        values, error = self._values
        [at_starts] = member.at_starts(values[np.newaxis])
        is_feasible = member.is_start & (at_starts < member.most_cost)
        if (is_feasible | member.is_dead).all():
            cost = float(member.costs(values[np.newaxis])[0])
            if abs(cost) > member.most_count:
                raise too_many_cells("horizon", member.most_count)
            spans = self._spans([stage for stage in self.protocol.once if stage.is_paid])
            error += member.relative_error_of(spans) * abs(cost)
            start_costs = {cost: self.problem.initial_count}
            return bounded_value(cost, error, start_costs, self.problem.cost_unit)
        if self.problem.distribution or not is_feasible.any():
            return None
        start_costs = counts_by_cost(member.space.starts, is_feasible, at_starts)
        return bounded_value(float(at_starts[is_feasible].max()), error, start_costs)

    @property
    def start(self) -> dict[str, int] | None:
        """Return the start with the highest cost, or None for a distribution."""
        if self.problem.distribution:
            return None
        if self.problem.initial_count == 1:
            return self.member.space.starts.state(0)
        return self.member.space.starts.state(self.member.worst_start(self._values[0]))

    def first_shares(self) -> Floats:
        """Return the distribution at time 0, which for a set of starts is at the worst."""
        is_set = self.problem.initial_count > 1 and not self.problem.distribution
        return self.member.start_behind(self._values[0] if is_set else np.zeros(self.member.size))

    @cached_property
    def _values(self) -> tuple[Floats, float]:
        """Return the cost from each start, and a bound on its error."""
        member, objective = self.member, self.problem.objective
        stages = self.protocol.once
        if objective.horizon:
            stages, later = member.after_the_stages(self.protocol)
            [values] = self.stages(stages).totals(later)
            return values, member.error_of(self._spans(stages))
        if objective.discount:
            return self._discounted()
        gains, error = self._gains()
        # What the first stages cost does not count in the long run.
        [values] = self.stages(stages).back(
            lambda later, stage: member.backward(later, stage.arms, member.span(stage.duration)),
            gains[np.newaxis],
        )
        error += member.error_of(self._spans(stages), member.largest_cost, is_paid=False)
        return values, error

    def _discounted(self) -> tuple[Floats, float]:
        """Add up the cost for as long as it counts, and bound what comes after that."""
        member, protocol, decay = self.member, self.protocol, self.problem.objective.decay
        time = math.ceil(-math.log(_NEGLIGIBLE_DISCOUNT) / decay)
        cycle, laps = protocol.cycle, math.ceil(time / protocol.period)
        if protocol.ends_constant:
            cycle, laps = [cycle[0]._replace(duration=time)], 1
        if laps * len(cycle) > _MOST_PERIODS:
            raise StiffError
        stages = [*protocol.once, *cycle * laps]
        [fails] = self.stages(protocol.cycle).fails()
        [values] = self.stages(stages).totals(INFEASIBLE * fails)
        rest = _NEGLIGIBLE_DISCOUNT * member.largest_cost * (1 + 1 / decay)
        return values, member.error_of(self._spans(stages), 0.0) + rest

    def _gains(self) -> tuple[Floats, float]:
        """Return the long-run average cost from each state at the start of the cycle."""
        member, protocol = self.member, self.protocol
        if protocol.ends_constant:
            values, errors = member.gains(self._last_dosing)
            return values, float(errors.max())
        period = self.stages(protocol.cycle)
        paid = period.summed(lambda stage: member.paid(stage.arms, member.span(stage.duration)))
        [values], error = self.long_run(period, paid)
        return values, error + member.error_of(self._spans(protocol.cycle), 0.0) / protocol.period

    def long_run(self, period: Stages, sums: Grid) -> tuple[Grid, float]:
        """Return the long-run means of these sums over a period, and their error at the starts."""

        def widths(lower: Grid, upper: Grid) -> Floats:
            return self.member.at_starts(upper - lower).max(axis=1)  # type: ignore[no-any-return]

        def is_open(_: Longs, lower: Grid, upper: Grid) -> Flags:
            return widths(lower, upper) > OPTIMALITY_GAP / 100

        lower, upper = long_run_means(period, sums / self.protocol.period, is_open)
        return (lower + upper) / 2, float(widths(lower, upper).max()) / 2

    def _spans(self, stages: Sequence[Stage]) -> list[Span]:
        return [self.member.span(stage.duration) for stage in stages]

    def violation(self) -> tuple[float, float]:
        """Return the probability that a constraint is ever broken, and its `open_error`."""
        member, protocol = self.member.stopping_at_violations(), self.protocol
        if not protocol.cycle:
            risks, error = np.tile(1.0 * ~member.is_safe, len(member.shares)), 0.0
        elif protocol.ends_constant:
            actions = member.actions[self._last_dosing].tolist()
            risks, errors = np.hstack([_risks_for_ever(member, action) for action in actions])
            error = float(errors.max())
        else:
            risks, error = self._risks_of_repeats(member)
        return self._chance(member, _risk, (risks, error), np.max)

    def _risks_of_repeats(self, member: Member) -> tuple[Floats, float]:
        """Narrow the risk from below and from above, one period at a time."""
        period = self.stages(self.protocol.cycle, member)
        fails, both = period.fails(), period.rows(np.zeros(2, np.int64))
        bounds = np.vstack([0.0 * fails, fails])
        laps, width = 0, math.inf
        while width >= OPTIMALITY_GAP / 100 and laps < min(_MOST_PERIODS, 2**period.most_doublings):
            bounds = both.through(_risk, bounds)
            width = float(member.at_starts(bounds[1:] - bounds[:1]).max())
            laps += 1
        return bounds.mean(axis=0), width / 2 + laps * period.error

    def success(self) -> tuple[float, float]:
        """Return the probability of the target at the horizon, and its `open_error`."""
        is_met = np.tile(self.member.end_costs < MOST_COST, len(self.member.shares))
        return self._chance(self.member, _expected, (is_met.astype(np.float64), 0.0), np.min)

    def _chance(
        self,
        member: Member,
        operation: Operation,
        at_end: tuple[Floats, float],
        worst: Callable[[Floats], Any],
    ) -> tuple[float, float]:
        """Take probabilities and their error back to time 0, to their mean or `worst` start."""
        chances, error = at_end
        stages = self.stages(self.protocol.once, member)
        [at_starts] = member.at_starts(stages.through(operation, chances[np.newaxis]))
        weights = member.chances
        chance = float(worst(at_starts) if weights is None else weights @ at_starts)
        for span in self._spans(self.protocol.once):
            error += member.chains.error(span) + member.chains.error(Span(span.duration - 1))
        return float(f"{min(1.0, max(0.0, chance)):.10g}"), open_error(
            chance - error, chance + error
        )


class GrowingForEver(ExploredProtocol):
    """Holds a protocol that never ends, of cells that divide and die. Its cost is a growth rate."""

    member: GrowingMember

    def _bounded_value(self) -> Value | None:
        first = self._after_the_first_stages(self.member.all_starts())
        [lower], [upper] = growth_rates(self.stages(self.protocol.cycle), first=first)
        if lower > MOST_COST:
            return None
        return growth_value(lower, upper, {upper: self.problem.initial_count})

    def _after_the_first_stages(self, shares: Floats) -> Floats:
        for stage in self.stages(self.protocol.once).stages:
            [shares] = advance_of(self.member, [stage])(shares[np.newaxis])
            shares /= shares.sum() or 1
        return shares

    @property
    def period(self) -> Sequence[Stage]:
        """Return the stages that repeat, with the member's numbers of the dosings."""
        return shortened(self.member, self.stages(self.protocol.cycle).stages)

    def settled(self) -> Floats:
        """Return the shares of the living at the start of a period, in the long run."""
        first = self._after_the_first_stages(self.first_shares()[:-1])
        advance = advance_of(self.member, self.period)
        return settled_shares(advance, first, self.member.chains.budget)

    @cached_property
    def _values(self) -> tuple[Floats, float]:
        """Return figures by which to rank the starts: their descendants after a long time."""
        member, period = self.member, Stages(Population([self.member]), self.period)

        def advance(rows: Grid) -> Grid:
            return period.rows(np.zeros(len(rows), np.int64)).advanced(rows)

        counts = np.append(1.0 * member.living.is_alive, 0.0)
        counts = settled_shares(advance, counts, member.chains.budget)
        return self.stages(self.protocol.once).advanced(counts[np.newaxis])[0], 0.0


def growth_value(lower: float, upper: float, start_costs: Mapping[Any, int]) -> Value:
    """Return the value of a growth rate that lies within these bounds."""
    if upper < -MOST_COST:
        return Value(-math.inf, -math.inf, -math.inf, start_costs)
    if lower < -MOST_COST:
        raise StiffError
    return bounded_value(float(lower + upper) / 2, float(upper - lower) / 2, start_costs)


def _expected(transient: Transient, values: Grid, span: Span) -> Grid:
    return transient.backward(values, Span(span.duration))


def _risk(transient: Transient, risks: Grid, span: Span) -> Grid:
    return transient.risk(risks, Span(span.duration))


def _risks_for_ever(member: Member, action: int) -> Enclosure:
    """Return each state's probability of ever breaking a constraint under one action."""
    held = member.chains.held(action)
    context = member.chains.context
    zeros = np.zeros(member.states)
    is_free = held.may_ever_fail() & ~held.is_forbidden
    chain = context.chain(held.policy, share=1.0 * ~held.is_forbidden)
    absorbing = AbsorbingChain(chain, is_free, zeros, member.space.rounding.weights)
    return absorbing.totals(exactly(zeros), exactly(1.0 * held.is_forbidden))


def _actions_in_states(law: RulePolicy, member: Member, step: int) -> Ints:
    """Return the number of the law's action in each state at this step, or one number for all."""
    system = member.space.system
    clock = {(STEP, change): step >= change for change in law.changes}
    keys = member.space.keys if law.nodes_read else member.space.keys[:1]
    controls = law.controls_at(replace(system, constants={**system.constants, **clock}), keys)
    examples, kinds = distinct_keys(pack(controls))
    number = {(frozenset(c.active), c.mode): action for action, c in enumerate(member.choices)}
    choices = (choice_of(member.problem, law, row) for row in controls[examples])
    return np.array([number[frozenset(c.active), c.mode] for c in choices], np.int32)[kinds]


def choice_of(problem: ControlProblem, law: RulePolicy, controls: Iterable[int]) -> Choice:
    """Return the action with these controls, which names the first mode if the mode is drawn."""
    choice = law.choice_of(problem.network, controls)
    return choice._replace(mode=problem.network.modes[0]) if problem.dynamics.switching else choice
