"""Hold the explored states of one problem, and advance vectors over them under each dosing.

Cells differ in their thresholds for partial doses. Each kind of cell has a stretch of one vector.

Constraints must hold surely, which no probability in floats can show. So a value from which one
may be broken is `INFEASIBLE`, and a share that is possible at all is kept above `_LEAST_SHARE`. The
product of the two is still far above any cost, so one dot product gives the cost and the verdict.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ...engine.arrays import EPSILON, Flags, Floats, Grid, Ints, Longs
from ...engine.budget import Budget
from ...engine.mdp.absorbing import Enclosure
from ...engine.mdp.chain import STOP
from ...engine.mdp.context import MdpContext
from ...engine.mdp.linear import StiffError
from ...engine.mdp.long_run import LongRunChain
from ...engine.mdp.transient import ActionChains, Span
from ...engine.runtime.clock import CLOCK
from ...explicit.mdp_exploration import MdpStateSpace
from ...logic.circuit import TRUE, Atom, Circuit, Evaluator
from ...model.actions import Choice
from ...model.numbers import Time
from ...model.objective import SETTLED
from ...model.problem import ControlProblem
from ...model.schedule import NOTHING, Dosing
from ...system.system import System, TerminalCost, evaluate_keys
from ..exposure import kinds_of_cell
from ..treatment import Protocol, Stage
from .exploration import chains_of, explore_actions, forbidden_states
from .mixtures import Actions

INFEASIBLE = 1e280
MOST_COST = 1e90
"""A cost above this stands for a broken constraint."""

_LEAST_SHARE = 1e-100
_MOST_ERROR_OF_AN_ORIGIN = 1e-7
_FEW_STATES = 4096
_BYTES_PER_FADING_ENTRY, _BYTES_TO_INTEGRATE = 45, 300
"""SciPy holds several forms of each corner's matrix, and the stages of a step for each state."""
_VECTORS_AT_LEAST = 12
_BYTES_AT_LEAST, _BYTES_PER_STATE, _BYTES_PER_EDGE = 20_000, 150, 16


class Member:
    """Holds the cells of one problem under some dosings, which are numbered in their order.

    The states are explored once, for all actions that any of these cells gets, and for `choices`.
    The `watched` bits are kept even if the cost does not depend on them. Unless the member
    `obeys` the constraints, its cells go on after they have broken one. With a preculture or a
    washout, `NOTHING` must be among the dosings.
    """

    most_cost = MOST_COST
    """A value above this stands for a broken constraint."""
    most_count = math.inf
    """A cost above this has not been followed to its end."""
    _least_share = _LEAST_SHARE

    def __init__(
        self,
        problem: ControlProblem,
        dosings: Sequence[Dosing],
        budget: Budget,
        max_states: float = math.inf,
        *,
        watched: Collection[Atom] = (),
        choices: Sequence[Choice] = (),
        obeys: bool = True,
    ) -> None:
        self.problem = problem
        self.dosings = list(dosings)
        self.shares, kinds = kinds_of_cell(problem, dosings)
        budget.reserve(100 * len(dosings) * len(kinds), "a list of the doses in each cell")
        self._numbered = numbered = Actions(problem, dosings, budget)
        for choice in choices:
            numbered.of_choice(choice)
        self.actions = [np.array([numbered.of_dosing(d, kind) for kind in kinds]) for d in dosings]
        """For each dosing, the action of each kind of cell."""
        self.choices = numbered.choices

        # The constraints hold only from time 0, and read the doses that are given.
        preculture, is_mixed = problem.culture.preculture, numbered.is_mixed
        obeys_later = obeys and bool(preculture or is_mixed or problem.updates)
        self.system, self.space, self._structure = explore_actions(
            problem,
            list(numbered.explored),
            budget,
            max_states / len(kinds),
            watched=watched,
            obeys=obeys and not obeys_later,
        )
        if is_mixed:
            self.space = numbered.mixed(self.space)
        self.states = len(self.space.keys)
        self.size = self.states * len(kinds)
        budget.reserve(8 * _VECTORS_AT_LEAST * self.size, f"{len(kinds):,} kinds of cell")
        ending = TerminalCost(self.space.system).at(self.space.keys)
        self.end_costs = np.where(ending.is_feasible, ending.counts / ending.unit, INFEASIBLE)
        """What each state pays where runs end."""
        has_all = (np.diff(self.space.mdp.first_choice) == len(self.choices)).all()
        self.may_fail = not (has_all and ending.is_feasible.all())
        self.chances = self.space.start_probabilities
        """The probability of each start, or None for one start or a set of them."""
        self._origins: Grid | None = None
        """After a preculture, the distribution at time 0 that each start has become."""
        self.origin_error = 0.0
        plain = chains_of(problem, self.space, budget)
        if numbered.fading:
            corners = max(len(own.corners) for own in numbered.fading.values())
            entries = len(self.space.mdp.targets) + self.states
            budget.reserve(
                _BYTES_PER_FADING_ENTRY * corners * entries + _BYTES_TO_INTEGRATE * self.states,
                f"following {self.states:,} states while a concentration falls",
            )
            with CLOCK.paused():  # SciPy's integrators are slow to import
                from ...engine.mdp.fading import FadingChain

            plain.fading, plain.integrator = numbered.fading, FadingChain
        self._set_up(plain)
        if preculture and not problem.is_coupled:  # coupled cells are only followed forward
            self._preculture()
        if obeys_later and problem.constraint_names:
            self._stop_at_violations()
            self.end_costs[np.flatnonzero(~self.is_safe)] = INFEASIBLE

    def _set_up(self, plain: ActionChains) -> None:
        self.chains = plain

    def _preculture(self) -> None:
        count = self.space.starts.count
        if self.chances is None:
            self.chains.budget.reserve(32 * count * self.states, "the preculture of every start")
            first = np.eye(count, self.states)
        else:
            first = np.append(self.chances, np.zeros(self.states - count))[np.newaxis]
            self.chances = np.ones(1)
        self._origins = self._precultured(first)

    def _precultured(self, first: Grid) -> Grid:
        """Return what each row of shares has become at time 0."""
        time, action = self.problem.culture.preculture, self.actions[self.dosings.index(NOTHING)][0]
        if time == SETTLED:
            return np.array([self._settled(shares, action) for shares in first])
        span = self.span(time or 0, is_paid=False)
        later = self.chains.by_action(
            partial(self._forward, span=span),
            first,
            np.full(len(first), action),
            span,
        )
        self.origin_error = self.chains.error(span)
        return later

    def _settled(self, first: Floats, action: int) -> Floats:
        shares, _, error = self.long_run(action)[0].distribution(first)
        if error > _MOST_ERROR_OF_AN_ORIGIN:
            raise StiffError
        self.origin_error = max(self.origin_error, error)
        return shares

    @property
    def bytes(self) -> int:
        """Estimate the memory that the explored states hold."""
        edges = len(self.space.mdp.targets)
        return _BYTES_AT_LEAST + _BYTES_PER_STATE * self.states + _BYTES_PER_EDGE * edges

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget."""
        self.chains.context.budget = budget

    def stopping_at_violations(self) -> "Member":
        """Return the same states, in which cells stay where they break a constraint."""
        member = copy.copy(self)
        member._stop_at_violations()  # noqa: SLF001
        return member

    def _stop_at_violations(self) -> None:
        budget = self.chains.budget
        is_forbidden = forbidden_states(self.problem, self.system, self.space, self.choices, budget)
        choices = self.choices
        by_choice = {choice: action for action, choice in enumerate(choices)}
        known, corners = cache(is_forbidden), self._numbered.corners
        if self.chains.fading:
            self.chains = self.chains.forbidding(
                lambda action: known(by_choice[choices[action]]) & (action not in corners)
            )
        else:
            self.chains = self.chains.forbidding(is_forbidden)
        self.may_fail = True

    @cached_property
    def is_safe(self) -> Flags:
        """Mark the states that no constraint forbids outright."""
        system = replace(self.system, state=self.space.system.state, may_end=TRUE)
        return TerminalCost(system).at(self.space.keys).is_feasible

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

        def advance(transient: Any, rows: Grid) -> Grid:
            if not self.may_fail:
                return transient.backward(rows, span)  # type: ignore[no-any-return]
            fails = rows > self.most_cost
            expected = transient.backward(np.where(fails, 0.0, rows), span)
            return np.where(transient.may_reach(fails, span), INFEASIBLE, expected)

        return self.each(advance, values, dosings, span)

    def forward(self, shares: Grid, dosings: Longs, span: Span) -> Grid:
        """Return the discounted distributions at the end of `span`."""
        return self.each(partial(self._forward, span=span), shares, dosings, span)

    def _forward(self, chain: Any, shares: Grid, span: Span) -> Grid:
        later = chain.forward(shares, span)
        if not (self.may_fail or (self.problem.culture.preculture and self.problem.expressions)):
            return later  # type: ignore[no-any-return]
        return chain.may_be_in(shares > 0, span) * np.maximum(later, self._least_share)  # type: ignore[no-any-return]

    def paid(self, dosings: Longs, span: Span) -> Grid:
        """Return what each dosing costs over `span`, from each state at its start."""
        actions, places = np.unique(np.array(self.actions)[dosings], return_inverse=True)

        def advance(transient: Any, zeros: Grid) -> Grid:
            return transient.paid(zeros, span) if self.largest_cost else zeros

        costs = self.chains.by_action(advance, np.zeros((len(actions), self.states)), actions, span)
        return costs[places.ravel()].reshape(len(dosings), -1)

    def total(self, values: Grid, dosings: Longs, span: Span, is_first: bool) -> Grid:
        """Return the cost of one stage plus `values`. That of the first is only right at starts."""
        if self.may_fail or len(values) * len(self.shares) > 2:
            return self.backward(values, dosings, span) + self.paid(dosings, span)
        return self._few_totals(values, dosings, span, is_first and self._origins is None)

    def _few_totals(self, values: Grid, dosings: Longs, span: Span, is_first: bool) -> Grid:
        is_wanted = None
        if is_first and len(self.choices) > 1 and self.states > _FEW_STATES:
            is_wanted = np.arange(self.states) < self.space.starts.count
        actions = np.array(self.actions)[dosings].ravel().tolist()
        pairs = zip(actions, values.reshape(-1, self.states), strict=True)
        totals = [
            self.chains.transient(action).total(own, span, is_wanted) for action, own in pairs
        ]
        return np.reshape(totals, values.shape)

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
        """Return what is paid from the horizon on, with a bound on its error."""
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

    def after_the_stages(self, protocol: Protocol) -> tuple[list[Stage], Floats]:
        """Return the stages to go back through from a horizon, and what is paid after them.

        A washout is part of the `terminal` cost, unless drugs linger in it.
        """
        lingers = any(dosing.residues for dosing in protocol.dosings)
        if lingers and not protocol.cycle:
            return protocol.once, np.tile(self.end_costs, len(self.shares))
        return [stage for stage in protocol.once if stage.is_paid or lingers], self.terminal[0]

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
        relative = sum(map(self.chains.error, spans)) + self.origin_error
        relative += (self.size + 4 * len(self.space.system.state) + 4 * len(spans) + 32) * EPSILON
        return error + relative * (later + time * self.largest_cost) + time * rounding.costs

    def relative_error_of(self, spans: Sequence[Span]) -> float:
        """Bound the further error of such a cost, as a share of itself."""
        return 0.0

    @cached_property
    def largest_cost(self) -> float:
        """Return a bound on the size of the cost of a step, or of a unit of time."""
        mdp = self.space.mdp
        return float(sum(abs(c).max(initial=0) for c in (mdp.state_costs, mdp.choice_sets.costs)))

    @cached_property
    def _largest_end_cost(self) -> float:
        return float(abs(self.end_costs[self.end_costs < MOST_COST]).max(initial=0))

    @cached_property
    def is_dead(self) -> Flags:
        """Mark the starts from which no cell lives at time 0."""
        return np.zeros(
            self.space.starts.count if self._origins is None else len(self._origins), np.bool_
        )

    @cached_property
    def is_start(self) -> Flags:
        """Mark the starts that count: of a set, the living that no constraint forbids outright."""
        if self.problem.distribution or self.space.system.safe == TRUE:
            return ~self.is_dead
        return ~self.is_dead & self.is_safe[: len(self.is_dead)]

    def at_starts(self, values: Grid) -> Grid:
        """Return, for each row, the mean over the kinds of cell at each start."""
        by_kind = values.reshape(len(values), -1, self.states)
        if self._origins is None:
            by_kind = by_kind[:, :, : self.space.starts.count]
        else:
            by_kind = by_kind @ self._origins.T
        return np.einsum("k,rks->rs", self.shares, by_kind)  # type: ignore[no-any-return]

    def costs(self, values: Grid) -> Floats:
        """Return each row's mean over a distribution of starts, or its value at the worst start."""
        if self.chances is not None:
            return self.at_starts(values) @ np.maximum(self.chances, self._least_share)
        if not self.is_start.any():
            return np.full(len(values), INFEASIBLE)
        return self.at_starts(values)[:, self.is_start].max(axis=1)  # type: ignore[no-any-return]

    def worst_start(self, values: Floats) -> int:
        """Return the number of the start with the highest of `values`."""
        return int(np.argmax(np.where(self.is_start, self.at_starts(values[None])[0], -np.inf)))

    def start_behind(self, values: Floats) -> Floats:
        """Return the distribution at time 0 at which `values` give their `costs`."""
        if self.chances is None:
            weights = 1.0 * (np.arange(len(self.is_dead)) == self.worst_start(values))
        else:
            weights = np.maximum(self.chances, self._least_share)
        return np.outer(self.shares, self._mixed(weights)).ravel()

    def all_starts(self) -> Floats:
        """Return shares of the states at time 0, in which every start that counts has a part."""
        return self._mixed(
            np.where(self.is_start, 1.0 if self.chances is None else self.chances, 0.0)
        )

    def _mixed(self, weights: Floats) -> Floats:
        """Return the shares of the states at time 0, given a weight for each start."""
        if self._origins is None:
            return np.append(weights * ~self.is_dead, np.zeros(self.states - len(weights)))
        return weights @ self._origins


def holds_in(
    space: MdpStateSpace, system: System, literals: list[int], controls: Mapping[Atom, bool]
) -> Flags:
    """Tell in one row for each state which of a system's literals hold under some controls."""
    circuit = Circuit()
    copies = circuit.copy_from(system.circuit, literals, circuit.holding(controls))
    return evaluate_keys(Evaluator(circuit, copies), space.system.state, space.keys) > 0
