"""Hold a population of cells that all get the same dosing, over their explored states.

Cells differ in their thresholds for partial doses, and in a cohort in their model. Each *kind* of
cell has a stretch of one long vector, so a dosing is one linear map of the whole population.

Constraints must hold surely, which no probability in floats can show. So a value from which one
may be broken is `INFEASIBLE`, and a share that is possible at all is kept above `_LEAST_SHARE`. The
product of the two is still far above any cost, so one dot product gives the cost and the verdict.
"""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np

from ..engine.arrays import EPSILON, Flags, Floats, Grid, Ints, Longs
from ..engine.budget import Budget, SizeLimitError
from ..engine.mdp.absorbing import Enclosure
from ..engine.mdp.chain import STOP
from ..engine.mdp.context import MdpContext
from ..engine.mdp.criteria import Average
from ..engine.mdp.linear import StiffError
from ..engine.mdp.long_run import LongRunChain
from ..engine.mdp.transient import ActionChains, Span
from ..logic.circuit import TRUE, Atom
from ..model.actions import Choice
from ..model.moves import noisy_nodes
from ..model.numbers import Time
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING, Dosing, threshold_classes
from ..policy.closing import within_limits
from ..system.machines import control_bits
from ..system.reduction import reduced
from ..system.system import System, TerminalCost, frozen_at_target, stochastic_system_of, substitute
from .mdp_exploration import MdpStateSpace, explore_mdp

INFEASIBLE = 1e280
MOST_COST = 1e90
"""A cost above this stands for a broken constraint."""
MAX_KINDS = 4096

_LEAST_SHARE = 1e-100
_VECTORS_AT_LEAST = 12
_BYTES_PER_STATE, _BYTES_PER_EDGE = 150, 16


class Member:
    """Holds the cells of one problem under some dosings, which are numbered in their order.

    A vector has one stretch for each combination of thresholds, with an entry for each state. The
    states are explored once, for all actions that any of these cells gets, and for `choices`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        dosings: Sequence[Dosing],
        budget: Budget,
        max_states: float = math.inf,
        watched: Collection[Atom] = (),
        choices: Sequence[Choice] = (),
    ) -> None:
        self.problem, self.dosings = problem, list(dosings)
        self.shares, thresholds = _kinds_of(dosings)
        budget.reserve(100 * len(dosings) * len(thresholds), "a list of the doses in each cell")
        taken = [[dosing.in_cell(problem.network, own) for own in thresholds] for dosing in dosings]
        self.choices = list(dict.fromkeys([*choices, *(c for some in taken for c in some)]))
        number = {choice: action for action, choice in enumerate(self.choices)}
        self.actions = [np.array([number[choice] for choice in some]) for some in taken]
        """For each dosing, the action of each kind of cell."""
        self.space = _explored(problem, self.choices, budget, max_states / len(thresholds), watched)
        self.states = len(self.space.keys)
        self.size = self.states * len(thresholds)
        budget.reserve(8 * _VECTORS_AT_LEAST * self.size, f"{len(thresholds):,} kinds of cell")
        self.chains = _chains_of(problem, self.space, budget)
        mdp, ending = self.space.mdp, TerminalCost(self.space.system).at(self.space.keys)
        self.end_costs = np.where(ending.is_feasible, ending.counts / ending.unit, INFEASIBLE)
        """What each state pays where runs end."""
        has_all = (np.diff(mdp.first_choice) == len(self.choices)).all()
        self.may_fail = not (has_all and ending.is_feasible.all())

    @property
    def bytes(self) -> int:
        """Estimate the memory that the explored states hold."""
        return _BYTES_PER_STATE * self.states + _BYTES_PER_EDGE * len(self.space.mdp.targets)

    def span(self, duration: Time | float, is_paid: bool = True) -> Span:
        """Return the span of a stage. Nothing is discounted after the horizon."""
        return Span(float(duration), self.problem.objective.decay if is_paid else 0.0)

    def add_rule(self, actions: Ints, is_sampled: bool) -> int:
        """Number one more dosing, by which each state takes its own of `actions`."""
        is_constant = (actions == actions[0]).all()
        action = int(actions[0]) if is_constant else self.chains.add_rule(actions, is_sampled)
        self.actions.append(np.full(len(self.shares), action))
        return len(self.actions) - 1

    def each(
        self, advance: Callable[[Any, Grid], Grid], vectors: Grid, dosings: Longs, span: Span
    ) -> Grid:
        """Apply `advance` to each kind's stretch of each row, under that row's dosing."""
        actions = np.array(self.actions)[dosings].ravel()
        rows = np.ascontiguousarray(vectors).reshape(-1, self.states)
        return self.chains.by_action(advance, rows, actions, span).reshape(vectors.shape)

    def backward(self, values: Grid, dosings: Longs, span: Span) -> Grid:
        """Return the expected `values` at the end of `span`, from each state at its start."""

        def advance(holding: Any, rows: Grid) -> Grid:
            if not self.may_fail:
                return holding.backward(rows, span)  # type: ignore[no-any-return]
            fails = rows > MOST_COST
            expected = holding.backward(np.where(fails, 0.0, rows), span)
            return np.where(holding.may_reach(fails, span), INFEASIBLE, expected)

        return self.each(advance, values, dosings, span)

    def forward(self, shares: Grid, dosings: Longs, span: Span) -> Grid:
        """Return the discounted distributions at the end of `span`."""

        def advance(chain: Any, rows: Grid) -> Grid:
            later = chain.forward(rows, span)
            if not self.may_fail:
                return later  # type: ignore[no-any-return]
            return chain.may_be_in(rows > 0, span) * np.maximum(later, _LEAST_SHARE)  # type: ignore[no-any-return]

        return self.each(advance, shares, dosings, span)

    def paid(self, dosings: Longs, span: Span) -> Grid:
        """Return what each dosing costs over `span`, from each state at its start."""
        actions, places = np.unique(np.array(self.actions)[dosings], return_inverse=True)

        def advance(holding: Any, zeros: Grid) -> Grid:
            return holding.total(zeros[0], span)[np.newaxis] if self.largest_cost else zeros

        costs = self.chains.by_action(advance, np.zeros((len(actions), self.states)), actions, span)
        return costs[places.ravel()].reshape(len(dosings), self.size)

    def total(self, values: Floats, dosing: int, span: Span, is_first: bool = False) -> Floats:
        """Return the cost of one stage plus `values`. That of the first is only right at starts."""
        if self.may_fail or len(self.shares) > 2:
            dosings = np.array([dosing])
            return (self.backward(values[np.newaxis], dosings, span) + self.paid(dosings, span))[0]  # type: ignore[no-any-return]
        is_part = is_first and len(self.choices) > 1  # a single action reaches all that is explored
        is_wanted = np.arange(self.states) < self.space.starts.count if is_part else None
        pairs = zip(self.actions[dosing].tolist(), values.reshape(-1, self.states), strict=True)
        return np.concatenate([self.chains.holding(a).total(v, span, is_wanted) for a, v in pairs])

    def long_run(self, action: int, rewards: Floats | None = None) -> tuple[LongRunChain, Flags]:
        """Return the chain of an action that is kept for ever, and where that breaks a constraint.

        With `rewards`, the chain has those in place of its costs.
        """
        context, chain = self.chains.context, self.chains.held(action)
        fails = chain.may_ever_fail()
        if rewards is not None:
            mdp = context.mdp
            free = mdp.choice_sets._replace(costs=0 * mdp.choice_sets.costs)
            mdp = mdp._replace(state_costs=np.where(fails, 0.0, rewards), choice_sets=free)
            context = MdpContext(mdp, context.noise, context.budget)
        policy = np.where(fails, np.int32(STOP), chain.policy)
        return LongRunChain(context, policy, self.space.rounding), fails

    def gains(self, dosing: int, rewards: Floats | None = None) -> Enclosure:
        """Return the long-run mean of the cost, or of `rewards`, if a dosing is kept for ever."""
        found = {}
        for action in np.unique(self.actions[dosing]).tolist():
            chain, fails = self.long_run(action, rewards)
            values, errors = (0 * fails, 0 * fails) if fails.all() else chain.gains
            found[action] = np.where(fails, INFEASIBLE, values), np.where(fails, 0.0, errors)
        return Enclosure(*np.hstack([found[action] for action in self.actions[dosing].tolist()]))

    @cached_property
    def terminal(self) -> tuple[Floats, float]:
        """Return what is paid from the horizon on, with a bound on its error.

        With a washout, `NOTHING` must be among the dosings.
        """
        washout, costs = self.problem.objective.washout, np.tile(self.end_costs, len(self.shares))
        error = 2 * EPSILON * self._largest_end_cost
        if washout is None:
            return costs, error
        nothing = self.dosings.index(NOTHING)
        if washout == SETTLED:
            values, errors = self.gains(nothing, self.end_costs)
            return values, error + float(errors.max())
        span = self.span(washout, is_paid=False)
        [values] = self.backward(costs[np.newaxis], np.array([nothing]), span)
        return values, error + self.chains.error(span) * self._largest_end_cost

    def error_of(
        self, spans: Sequence[Span], largest_later: float | None = None, is_paid: bool = True
    ) -> float:
        """Bound the error of a cost that has been added up over these spans, and the terminal cost.

        With `largest_later`, values of that size follow the spans in place of the terminal cost.
        """
        time, rounding = is_paid * sum(span.duration for span in spans), self.space.rounding
        if spans and spans[0].decay:
            time = min(time, 1 + 1 / spans[0].decay)
        later, error = largest_later, 0.0
        if later is None:
            later, error = self._largest_end_cost, self.terminal[1]
        relative = sum(map(self.chains.error, spans))
        relative += (self.size + 4 * len(self.space.system.state) + 4 * len(spans) + 32) * EPSILON
        return error + relative * (later + time * self.largest_cost) + time * rounding.costs

    @cached_property
    def largest_cost(self) -> float:
        """Return a bound on the size of the cost of a step, or of a unit of time."""
        mdp = self.space.mdp
        return float(sum(abs(c).max(initial=0) for c in (mdp.state_costs, mdp.choice_sets.costs)))

    @cached_property
    def _largest_end_cost(self) -> float:
        return float(abs(self.end_costs[self.end_costs < MOST_COST]).max(initial=0))

    @cached_property
    def is_start(self) -> Flags:
        """Mark the starts that count: of a set, those that no constraint forbids outright."""
        space = self.space
        if space.start_probabilities is not None:
            return np.ones(space.starts.count, np.bool_)
        return (
            TerminalCost(replace(space.system, may_end=TRUE))
            .at(space.keys[: space.starts.count])
            .is_feasible
        )

    def at_starts(self, values: Grid) -> Grid:
        """Return, for each row, the mean over the kinds of cell at each start."""
        by_kind = values.reshape(len(values), -1, self.states)[:, :, : self.space.starts.count]
        return np.einsum("k,rks->rs", self.shares, by_kind)  # type: ignore[no-any-return]

    def costs(self, values: Grid) -> Floats:
        """Return each row's mean over a distribution of starts, or its value at the worst start."""
        if (chances := self.space.start_probabilities) is not None:
            return self.at_starts(values) @ np.maximum(chances, _LEAST_SHARE)
        if not self.is_start.any():
            return np.full(len(values), INFEASIBLE)
        return self.at_starts(values)[:, self.is_start].max(axis=1)  # type: ignore[no-any-return]

    def worst_start(self, values: Floats) -> int:
        """Return the number of the start with the highest of `values`."""
        return int(np.argmax(np.where(self.is_start, self.at_starts(values[None])[0], -np.inf)))

    def start_behind(self, values: Floats) -> Floats:
        """Return the distribution at time 0 at which `values` give their `costs`."""
        first, chances = np.zeros(self.states), self.space.start_probabilities
        if chances is None:
            first[self.worst_start(values)] = 1
        else:
            first[: len(chances)] = np.maximum(chances, _LEAST_SHARE)
        return np.outer(self.shares, first).ravel()


def _kinds_of(dosings: Sequence[Dosing]) -> tuple[Floats, list[dict[str, Fraction]]]:
    """Return the share and the thresholds of each kind of cell that the dosings tell apart."""
    classes = threshold_classes(dosings)
    if math.prod(map(len, classes.values())) > MAX_KINDS:
        raise SizeLimitError(
            f"the partial doses tell apart more than the limit of {MAX_KINDS:,} kinds of cell",
            remedy='Use fewer different doses, or method="simulate".',
        )
    kinds = [dict(zip(classes, cuts, strict=True)) for cuts in product(*classes.values())]
    shares = [math.prod(classes[name][cut] for name, cut in kind.items()) for kind in kinds]
    return np.array(shares, np.float64), kinds


def _explored(
    problem: ControlProblem,
    choices: Sequence[Choice],
    budget: Budget,
    max_states: float,
    watched: Collection[Atom],
) -> MdpStateSpace:
    """Explore under these actions alone. What they all agree on is a constant, and reduces more."""
    budget.check()
    system, is_drawn = stochastic_system_of(problem), bool(problem.dynamics.switching)
    atoms = [atom for atom in system.actions.atoms() if atom[1] or not is_drawn]
    limits = within_limits(problem, system.circuit, {a: system.circuit.atom(a) for a in atoms})
    system = replace(system, allowed=system.circuit.conj(system.allowed, limits))
    is_on = control_bits(atoms, choices)
    agreed = {a: bool(on[0]) for a, on in zip(atoms, is_on, strict=True) if on.all() == on.any()}
    system = substitute(system, agreed)
    system = frozen_at_target(system) if problem.objective.stops_at_target else system
    system = reduced(problem, system, [*watched, *(a for a in atoms if a not in agreed)])
    return explore_mdp(
        problem, system, budget, max_states, _columns(problem, system, choices), holds_actions=True
    )


def _columns(problem: ControlProblem, system: System, choices: Sequence[Choice]) -> list[Choice]:
    """Pair each action with every mode that may be drawn."""
    if not problem.dynamics.switching:
        return list(choices)
    return [choice._replace(mode=mode) for choice in choices for mode in system.actions.modes]


def _chains_of(problem: ControlProblem, space: MdpStateSpace, budget: Budget) -> ActionChains:
    dynamics, idle = problem.dynamics, Fraction(0)
    if not dynamics.is_asynchronous and dynamics.noise < 1:
        calm, seen = 1 - dynamics.noise, space.noise.bits if space.noise else 0
        idle = calm**seen - calm ** len(noisy_nodes(problem))
    return ActionChains(
        space.context(budget), space.keys, space.rounding, dynamics.is_asynchronous, float(idle)
    )


class Population:
    """Holds the members of a cohort side by side, or just one problem.

    Its cost is the weighted mean of theirs, or with `is_worst` the highest.
    """

    def __init__(
        self, members: Sequence[Member], weights: Sequence[float] = (1.0,), is_worst: bool = False
    ) -> None:
        self.members, self._weights, self._is_worst = members, np.array(weights), is_worst
        self._paid: dict[Time, Grid] = {}
        ends = [0, *accumulate(member.size for member in members)]
        self._stretches, self.size = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    def joined(self, compute: Callable[[Member, slice], Any]) -> Grid:
        """Join the vectors that `compute` makes of each member and its stretch."""
        parts = [compute(*pair) for pair in zip(self.members, self._stretches, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)  # type: ignore[no-any-return]

    @property
    def budget(self) -> Budget:
        """Return the budget that all work on the population keeps to."""
        return self.members[0].chains.budget

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget."""
        for member in self.members:
            member.chains.context.budget = budget

    def run(self, jobs: Sequence[Callable[[], None]], duration: Time) -> None:
        """Run jobs that each advance one vector by `duration`, on all threads if that pays."""
        largest = max(self.members, key=lambda member: member.states)
        largest.chains.run(jobs, len(jobs) * self.operations(duration))

    def least_average_cost(self) -> float:
        """Return a lower bound on the long-run average cost: that of feedback without pause."""

        def of_member(member: Member, _: slice) -> Floats:
            criterion = Average(member.chains.context, member.space.rounding)
            if not criterion.feasible[1].any():
                return np.full(member.size, INFEASIBLE)
            found = criterion.optimum(lambda policy, _: policy, lambda _: None)
            return np.tile(np.where(found.is_feasible, found.lower, INFEASIBLE), len(member.shares))

        with suppress(StiffError):
            least = float(self.costs(self.joined(of_member)[np.newaxis])[0])
            return (
                math.inf
                if least > MOST_COST
                else least - self.size * EPSILON * max(m.largest_cost for m in self.members)
            )
        return -math.inf

    def operations(self, duration: Time) -> float:
        """Estimate the work of advancing one vector by `duration`."""
        return sum(len(m.shares) * m.chains.operations(m.span(duration)) for m in self.members)

    def each(
        self,
        operation: Callable[[Any, Grid, Span], Grid],
        vectors: Grid,
        dosings: Longs,
        duration: Time,
    ) -> Grid:
        """Apply an operation of `Holding` to each row, under that row's dosing."""

        def of_member(member: Member, own: slice) -> Grid:
            span = member.span(duration)
            return member.each(
                lambda h, rows: operation(h, rows, span), vectors[:, own], dosings, span
            )

        return self.joined(of_member)

    def backward(self, values: Grid, dosings: Longs, duration: Time) -> Grid:
        """Return the expected `values` after `duration`, with each row under its own dosing."""
        return self.joined(lambda m, own: m.backward(values[:, own], dosings, m.span(duration)))

    def forward(self, shares: Grid, dosings: Longs, duration: Time) -> Grid:
        """Return the discounted distributions after `duration`, each under its own dosing."""
        return self.joined(lambda m, own: m.forward(shares[:, own], dosings, m.span(duration)))

    def paid(self, dosings: Longs, duration: Time) -> Grid:
        """Return what each dosing costs over `duration`, from each state at its start."""
        return self.joined(lambda member, _: member.paid(dosings, member.span(duration)))

    def paid_by_all(self, duration: Time) -> Grid:
        """Return `paid` for every dosing, which is kept for later calls."""
        if duration not in self._paid:
            count = len(self.members[0].dosings)
            self.budget.reserve(24 * count * self.size, f"{count:,} dosings in each state")
            self._paid[duration] = self.paid(np.arange(count), duration)
        return self._paid[duration]

    @cached_property
    def terminal(self) -> Floats:
        """Return what is paid from the horizon on."""
        return self.joined(lambda member, _: member.terminal[0])

    def error_of(self, durations: Sequence[Time]) -> float:
        """Bound the error of a cost that has been added up over stages of these durations."""
        return max(m.error_of([m.span(time) for time in durations]) for m in self.members)

    def member_costs(self, values: Grid) -> Grid:
        """Return the cost of each member, in one column each, for each row of values at time 0."""
        return self.joined(lambda member, own: member.costs(values[:, own])[:, np.newaxis])

    def combined(self, costs: Grid) -> Floats:
        """Return the population's cost for each row of its members' costs."""
        return costs.max(axis=1) if self._is_worst else costs @ self._weights  # type: ignore[no-any-return]

    def costs(self, values: Grid) -> Floats:
        """Return the cost for each row of values at time 0."""
        return self.combined(self.member_costs(values))

    def start_behind(self, values: Floats) -> Floats:
        """Return the distribution at time 0 at which `values` give their cost.

        At any other values, it gives no more than theirs.
        """
        weights = self._weights
        if self._is_worst:
            weights = np.eye(1, len(weights), int(np.argmax(self.member_costs(values[None]))))[0]
        weight_of = dict(zip(self.members, weights.tolist(), strict=True))
        return self.joined(lambda m, own: weight_of[m] * m.start_behind(values[own]))
