"""Advance values and distributions through an MDP while an action is held, with proved errors.

This is the transient analysis of a Markov chain. *Backward*, the values at the end of a time become
the expected values at its start. *Forward*, a distribution at its start becomes that at its end.
Both take many vectors at once, as the rows of an array.

A state in which the action is not allowed has no edges, and keeps whatever reaches it.
"""

import copy
import math
import weakref
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...advice import option
from ..arrays import EPSILON, Flags, Floats, Grid, Ints, Keys, Longs, owners
from ..budget import Budget, TimeLimitError
from ..runtime.lanes import LANES
from ..sparse_mdp import Rounding
from .chain import STOP, Kept, matrix_of, turned_round
from .context import MdpContext
from .linear import Matrix, StiffError
from .regions import Blocks, Links, blocks_of, least_reachable, reachable
from .squaring import Squared, operations_to_square, squared
from .uniformisation import (
    OPERATIONS_OF_A_LARGE_STEP,
    TAIL,
    Series,
    Step,
    poisson_series,
    power_sum,
    power_sum_with_costs,
    prepare,
    step_series,
    terms_for,
)

if TYPE_CHECKING:
    from .weights import Weights

_MOST_TERMS = 5_000_000
_MOST_TERMS_IF_SMALL = 2_000
"""With more terms than these, a chain that is small enough is squared where that is less work."""
_FINE_TAIL = 1e-200
_MOST_OPERATIONS_A_SECOND = 2e9
"""More than one thread manages, so that no job is given up that could be finished."""
_OPERATIONS_OF_A_JOB = 1_000_000
_BYTES_PER_EDGE, _BYTES_PER_STATE, _BYTES_PER_SQUARED_PAIR = 24, 100, 16


class Span(NamedTuple):
    """Says for how long to advance, and at which rate later times count less."""

    duration: float
    decay: float = 0.0


class Fading(NamedTuple):
    """Describes an action whose rates change as concentrations fall."""

    curves: Floats
    """The curve of each input, as `engine.occupancy` takes them."""
    corners: Mapping[frozenset[int], int]
    """For some sets of these inputs and all their subsets, the action with just those on."""


class Transient(ABC):
    """Advances vectors under one way of acting."""

    def aged(self, age: float) -> "Transient":
        """Return the same way of acting, as it is some time after it began."""
        return self

    def paid(self, zeros: Grid, span: Span) -> Grid:
        """Return the cost over the time, in the place of rows of zeros."""
        return self.total(zeros[0], span)[np.newaxis]

    @abstractmethod
    def backward(self, values: Grid, span: Span) -> Grid:
        """Return the expected `values` at the end, from each state at the start."""

    @abstractmethod
    def forward(self, shares: Grid, span: Span) -> Grid:
        """Return the distributions at the end, from the `shares` at the start."""

    @abstractmethod
    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        """Return the cost over the time plus `values` at the end, from the wanted states."""

    @abstractmethod
    def accumulated(self, rewards: Grid, span: Span) -> Grid:
        """Return the expected sums of `rewards` over the time, from each state at the start."""

    @abstractmethod
    def risk(self, risks: Grid, span: Span) -> Grid:
        """Return the probability of breaking a constraint on the way, or later with `risks`."""

    @abstractmethod
    def least(self, values: Grid, span: Span) -> Grid:
        """Return the least of `values` that can be met at the end, from each state at the start.

        It is minus infinity where a constraint can be broken on the way.
        """

    def may_reach(self, is_marked: Flags, span: Span) -> Flags:
        """Tell for each row where a run may break a constraint, or end in a marked state."""
        return self.least(-is_marked.astype(np.float64), span) < 0


class HeldChain(Transient):
    """Holds the Markov chain of one choice in each state, which is STOP where none is allowed."""

    fastest_growth = 0.0
    fastest_change = 0.0
    """The highest rate of division less that of death, or the reverse."""

    def __init__(self, chains: "ActionChains", policy: Ints) -> None:
        # The chains keep this one. A cycle would hold all their memory until a full collection.
        self._chains: ActionChains = weakref.proxy(chains)
        context = chains.context
        self.policy, self.is_forbidden = policy, policy == STOP
        mdp, is_allowed = context.mdp, ~self.is_forbidden
        matrix = matrix_of(mdp, policy, context.budget, None, Kept(loops=True))
        self._matrix = _with_own_weights(matrix)
        chosen, totals = context.chosen(policy), mdp.rows.totals
        self.costs, self._outflows = np.zeros((2, len(policy)))
        if len(mdp.choice_sets.rows):
            self.costs = (mdp.state_costs + mdp.choice_sets.costs.take(chosen)) * is_allowed
            own_rows = mdp.choice_sets.rows.take(chosen)
            self._outflows = (totals.take(mdp.common) + totals.take(own_rows)) * is_allowed
        self._steps: dict[tuple[float, bool], Step] = {}
        self._squared: dict[Span, Squared] = {}
        self._blocks: dict[bool, Blocks] = {}
        self.dense: dict[Span, Grid] = {}
        """The whole matrix of the latest span, if a small one is worth keeping."""

    def backward(self, values: Grid, span: Span) -> Grid:
        return self._sum(values, span, "at_end", is_forward=False)

    def forward(self, shares: Grid, span: Span) -> Grid:
        return self._sum(shares, span, "at_end", is_forward=True)

    def accumulated(self, rewards: Grid, span: Span) -> Grid:
        return self._sum(rewards, span, "on_the_way", is_forward=False)

    def occupancy(self, shares: Grid, span: Span) -> Grid:
        """Return the expected time in each state, from the `shares` at the start."""
        return self._sum(shares, span, "on_the_way", is_forward=True)

    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        if self._chains.context.noise or self._is_squared(span):
            rows = self.backward(values[np.newaxis], span) + self.accumulated(
                self.costs[None], span
            )
            return rows[0]  # type: ignore[no-any-return]
        step, rate = self._step_for(span, False, is_wanted)
        series = self._series(span, rate)
        self._chains.announce(span, step, series, 1)
        return power_sum_with_costs(
            step, series.at_end, values, series.on_the_way, self.costs, self._chains.budget
        )

    def transition_rows(self, states: Longs, span: Span) -> tuple[Grid, float]:
        """Return the distribution at the end from each of `states`, and its relative error.

        Unlike that of `forward`, this error holds for each probability, however small it is.
        """
        shares = np.zeros((len(states), len(self.policy)))
        shares[np.arange(len(states)), states] = 1
        rate = 2 * self._rate(span)  # then no digits are lost in the probability of staying
        terms = terms_for(rate * span.duration, _FINE_TAIL)
        if not self._chains.is_continuous or self._is_squared(span):
            rows = self.forward(shares, span)
        else:
            step, series = self._step(rate, True), self._series(span, rate, _FINE_TAIL)
            self._chains.announce(span, step, series, len(states))
            rows = power_sum(step, series.at_end, shares, self._chains.budget)
        slip = self._chains.slip(self._turned) + self._is_squared(span) * len(self.policy) * EPSILON
        return rows, 4 * terms * slip

    def least(self, values: Grid, span: Span) -> Grid:
        return self._least(
            np.where(self.is_forbidden, -np.inf, values) if self._chains.is_continuous else values,
            span,
            False,
        )

    def may_ever_fail(self) -> Flags:
        """Mark the states from which a constraint may be broken, at any time."""
        context = self._chains.context
        if not self.is_forbidden.any():
            return np.zeros(context.states, np.bool_)
        links = Links(
            *matrix_of(context.mdp, self.policy, context.budget, None, Kept(links=True))[:2]
        )
        return (
            least_reachable(
                links, blocks_of(links, context.budget), -1.0 * self.is_forbidden, context.budget
            )
            < 0
        )

    def may_be_in(self, is_possible: Flags, span: Span) -> Flags:
        """Mark for each row where a run may be at the end, if it `is_possible` at the start."""
        return self._least(-is_possible.astype(np.float64), span, True) < 0

    def risk(self, risks: Grid, span: Span) -> Grid:
        if not self._chains.is_continuous:  # where the last step leads, the next action decides
            risks, span = self.backward(risks, Span(1)), Span(span.duration - 1)
        return self.backward(np.where(self.is_forbidden, 1.0, risks), span)

    def operations(self, span: Span) -> float:
        """Estimate the work of advancing one vector."""
        states = len(self.policy)
        if self._is_squared(span):
            return states**2 / 10
        return self._terms(span) * (2 * states + len(self._matrix.targets))

    def _terms(self, span: Span) -> float:
        if not self._chains.is_continuous:
            return span.duration + 1
        return terms_for((self._rate(span) + span.decay) * span.duration)

    def _is_squared(self, span: Span) -> bool:
        terms, states = self._terms(span), len(self.policy)
        if not self._chains.is_continuous or terms <= _MOST_TERMS_IF_SMALL:
            return False
        sparse = LANES * terms * (2 * states + len(self._matrix.targets))
        return operations_to_square(states, terms) < sparse

    @cached_property
    def fastest(self) -> float:
        """Return the highest rate at which a state is left."""
        return float(self._outflows.max())

    @cached_property
    def generator(self) -> Any:
        """Return the matrix of rates in continuous time, in SciPy's form."""
        from scipy import sparse

        from .weights import sparse_rows

        return sparse_rows(self._matrix) - sparse.diags_array(self._outflows - self.fastest_growth)

    def _rate(self, span: Span, is_wanted: Flags | None = None) -> float:
        """Return the rate to uniformise at: that of the fastest state, or 1 in steps."""
        if not self._chains.is_continuous:
            return 1.0
        fastest = self.fastest if is_wanted is None else float(self._outflows[is_wanted].max())
        return fastest or 1 / span.duration

    @staticmethod
    def _check_terms(span: Span, rate: float) -> None:
        if (rate + span.decay) * span.duration > _MOST_TERMS:
            raise StiffError

    def _series(self, span: Span, rate: float, tail: float = TAIL) -> Series:
        self._check_terms(span, rate)
        if not self._chains.is_continuous:
            return step_series(round(span.duration), span.decay)
        return poisson_series(rate, *span, tail)

    def _step_for(
        self, span: Span, is_forward: bool, is_wanted: Flags | None = None
    ) -> tuple[Step, float]:
        """Return the uniformised matrix, over all that the wanted states reach, and its rate."""
        if is_wanted is not None:
            is_wanted = reachable(Links(*self._matrix[:2]), is_wanted, self._chains.budget)
            rate = self._rate(span, is_wanted)
            return self._step(rate, is_forward, is_wanted), rate
        key = self._rate(span), is_forward
        if key not in self._steps:
            self._steps[key] = self._step(*key)
        return self._steps[key], key[0]

    def _step(self, rate: float, is_forward: bool, is_wanted: Flags | None = None) -> Step:
        matrix = self._turned if is_forward else self._matrix
        stay = 1 - self._outflows / rate
        if not self._chains.is_continuous:  # its loops are edges
            stay = np.where(self.is_forbidden, 1.0, self._chains.idle)
        states = np.arange(len(stay)) if is_wanted is None else np.flatnonzero(is_wanted)
        matrix = matrix._replace(weights=matrix.weights / rate)
        return Step(stay, matrix, states.astype(np.int32), self._chains.keys)

    @cached_property
    def _turned(self) -> Matrix:
        return turned_round(self._matrix, self._chains.budget)[0]

    def _sum(self, vectors: Grid, span: Span, which: str, is_forward: bool) -> Grid:
        """Apply the matrix that `which` names: "at_end" or "on_the_way"."""
        chains = self._chains
        if self._is_squared(span):
            matrix = getattr(self._square(span), which)
            return vectors @ (matrix if is_forward else matrix.T)  # type: ignore[no-any-return]
        step, rate = self._step_for(span, is_forward)
        series = self._series(span, rate)
        chains.announce(span, step, series, len(vectors))
        if not chains.context.noise:
            return power_sum(step, getattr(series, which), vectors, chains.budget)
        sums = np.zeros_like(vectors)
        for weight in getattr(series, which)[::-1]:
            chains.budget.check()
            sums = weight * vectors + step.stay * sums + self._noisy.times(sums, is_forward)
        return sums

    @cached_property
    def _noisy(self) -> "Weights":
        from .weights import Weights, sparse_rows

        noise = self._chains.context.noise
        assert noise is not None
        places, share = np.argsort(noise.layout), 1.0 * ~self.is_forbidden
        return Weights(sparse_rows(self._matrix), noise.probability, noise.bits, places, share)

    def _square(self, span: Span) -> Squared:
        if (found := self._squared.get(span)) is None:
            self._chains.make_room_to_square()
            found = self._squared_anew(span)
            self._squared = {span: found}
            self._chains.note_error(span, found.error)
        return found

    def _squared_anew(self, span: Span) -> Squared:
        rate, chains = 2 * self._rate(span), self._chains
        step = self._step(rate, False)
        return squared(step, rate, *span, 2 * chains.slip(step.matrix), chains.budget)

    def forget_square(self) -> None:
        """Free the dense matrices of the latest span, which can be worked out again."""
        self._squared = {}

    @property
    def has_square(self) -> bool:
        """Tell whether it keeps such matrices."""
        return bool(self._squared)

    def _least(self, values: Grid, span: Span, is_forward: bool) -> Grid:
        """Spread the least of `values` along the edges, once for each distinct row."""
        budget = self._chains.budget
        links = Links(*(self._turned if is_forward else self._matrix)[:2])
        if self._chains.is_continuous:  # in any time at all, a run may take any path
            if is_forward not in self._blocks:
                self._blocks[is_forward] = blocks_of(links, budget)
            spread = partial(least_reachable, links, self._blocks[is_forward], budget=budget)
        else:
            spread = partial(self._least_after_steps, links, round(span.duration), is_forward)
        found = {key: spread(row) for key, row in {r.tobytes(): r for r in values}.items()}
        return np.array([found[row.tobytes()] for row in values]).reshape(values.shape)

    def _least_after_steps(
        self, links: Links, steps: int, is_forward: bool, values: Floats
    ) -> Floats:
        has_edges, noise = np.diff(links.offsets) > 0, self._chains.context.noise
        for _ in range(steps):
            self._chains.budget.check()
            least = values.copy() if self._chains.may_idle else np.full(len(values), np.inf)
            ahead = np.minimum.reduceat(values[links.targets], links.offsets[:-1][has_edges])
            least[has_edges] = np.minimum(least[has_edges], ahead)
            if noise:
                least = np.minimum(least, noise.least_of_others(values))
            if not is_forward:
                least[self.is_forbidden] = -np.inf
            if np.array_equal(least, values):
                break
            values = least
        return values


def _with_own_weights(matrix: Matrix) -> Matrix:
    """Drop the weights of other actions if they are many, as each chain makes a scaled copy."""
    if not len(matrix.entries):
        return matrix._replace(weights=matrix.weights[:1])
    if len(matrix.weights) <= len(matrix.entries):
        return matrix
    weights, entries = np.unique(matrix.weights[matrix.entries], return_inverse=True)
    return matrix._replace(entries=entries.astype(np.int32), weights=weights)


class SampledRule(Transient):
    """Picks an action by the state at the start, and holds it."""

    def __init__(self, chains: "ActionChains", actions: Ints) -> None:
        self._chains, self._actions = chains, actions

    def backward(self, values: Grid, span: Span) -> Grid:
        return self._selected(lambda chain: chain.backward(values, span))

    def forward(self, shares: Grid, span: Span) -> Grid:
        later = np.zeros_like(shares)
        for action in np.unique(self._actions).tolist():
            later += self._chains.held(action).forward(shares * (self._actions == action), span)
        return later

    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        return self._selected(lambda chain: chain.total(values, span, is_wanted))

    def accumulated(self, rewards: Grid, span: Span) -> Grid:
        return self._selected(lambda chain: chain.accumulated(rewards, span))

    def risk(self, risks: Grid, span: Span) -> Grid:
        return self._selected(lambda chain: chain.risk(risks, span))

    def least(self, values: Grid, span: Span) -> Grid:
        return self._selected(lambda chain: chain.least(values, span))

    def _selected(self, compute: Callable[[Transient], Grid]) -> Grid:
        found = np.zeros(())
        for action in np.unique(self._actions).tolist():
            found = np.where(self._actions == action, compute(self._chains.held(action)), found)
        return found


class ActionChains:
    """Holds the chain of each action of an MDP in which every allowed action is a choice.

    In synchronous steps with noise, `idle` is the probability that the noise flips only nodes that
    are not part of the state.
    """

    is_counted = False
    """Whether vectors hold numbers of cells that divide and die."""
    integrator: Callable[["ActionChains", Sequence[int]], Transient]
    """What advances vectors under actions that are `fading`, if any are."""

    def __init__(
        self, context: MdpContext, keys: Keys, rounding: Rounding, is_continuous: bool, idle: float
    ) -> None:
        self.context, self.keys, self.rounding = context, keys, rounding
        self.is_continuous, self.idle, self.may_idle = is_continuous, idle, idle > 0
        self.most_operations = math.inf
        """The most work that advancing one vector may take."""
        self.fading: Mapping[int, Fading] = {}
        """The actions whose rates change with time. Their held chains only have the right edges."""
        self._errors = defaultdict[float, float](float)
        self._held: dict[int, HeldChain] = {}
        self._rules: list[tuple[Ints, bool]] = []
        self._is_forbidden: Callable[[int], Flags] | None = None
        self._bytes = _BYTES_PER_EDGE * len(context.mdp.targets) + _BYTES_PER_STATE * context.states

    @property
    def budget(self) -> Budget:
        return self.context.budget

    def choices(self, action: int) -> Ints:
        """Return each state's choice that takes `action`, or STOP where it is not allowed."""
        if action < 0:
            actions, policy = self.actions_of(action), np.full(self.context.states, STOP, np.int32)
            for own in np.unique(actions).tolist():
                policy = np.where(actions == own, self.choices(own), policy)
            return policy
        sets = self.context.mdp.choice_sets
        entries, by_set = np.flatnonzero(sets.actions == action), np.full(len(sets.starts), STOP)
        by_set[self._set_of[entries]] = entries - sets.starts[self._set_of[entries]]
        policy = by_set.astype(np.int32)[self.context.mdp.choice_set]
        if self._is_forbidden:
            policy[self._is_forbidden(action)] = STOP
        return policy

    def is_allowed(self, action: int) -> Flags:
        """Mark the states in which an action is allowed."""
        return self.choices(action) != STOP  # type: ignore[no-any-return]

    def limited(self, vectors: Grid) -> Grid:
        """Hold `vectors` within what can be followed, in place."""
        return vectors

    def forbidding(self, is_forbidden: Callable[[int], Flags]) -> "ActionChains":
        """Return the same chains, but with each action not allowed in the marked states."""
        chains = copy.copy(self)
        vars(chains).update(_held={}, _is_forbidden=is_forbidden)
        return chains

    def held(self, action: int) -> HeldChain:
        """Return the chain of one action. As many are kept as a part of the memory has room for."""
        if (chain := self._held.get(action)) is None:
            self.budget.reserve(self._bytes, f"a process of {self.context.states:,} states")
            chain = self._chain_of(action)
            if (len(self._held) + 1) * self._bytes <= self.budget.free_memory / 6 or not self._held:
                self._held[action] = chain
        return chain

    def make_room_to_square(self) -> None:
        """Keep the dense matrices of only as many chains as a part of the memory has room for."""
        room = int(self.budget.free_memory / 6 / (_BYTES_PER_SQUARED_PAIR * self.context.states**2))
        for chain in [own for own in list(self._held.values()) if own.has_square][room:]:
            chain.forget_square()

    def _chain_of(self, action: int) -> HeldChain:
        return HeldChain(self, self.choices(action))

    def add_rule(self, actions: Ints, is_sampled: bool) -> int:
        """Number one more action, by which each state takes its own of `actions`.

        If the rule `is_sampled`, it looks only at the start of each time. Rules have the numbers
        below 0.
        """
        self.budget.reserve(self._bytes * (2 + len(self._rules)) / 8, "a time-dependent law")
        self._rules.append((actions, is_sampled))
        return -len(self._rules)

    def actions_of(self, action: int) -> Ints:
        """Return the action that each state takes under an action or a rule."""
        if action < 0:
            return self._rules[-1 - action][0]
        return np.full(self.context.states, action, np.int32)

    def is_sampled(self, action: int) -> bool:
        """Tell whether an action is a rule that looks only at the start of each time."""
        return action < 0 and self._rules[-1 - action][1]

    def transient(self, action: int) -> Transient:
        """Return what advances vectors under an action or a rule."""
        if self.is_sampled(action):
            return SampledRule(self, self.actions_of(action))
        if action in self.fading:
            return self.integrator(self, [action])
        return self.held(action)

    def by_action(
        self, advance: Callable[[Any, Grid], Grid], vectors: Grid, actions: Longs, span: Span
    ) -> Grid:
        """Apply `advance` to each row of `vectors`, with the `transient` of that row's action."""
        results, order = np.empty_like(vectors), np.argsort(actions, kind="stable")
        if self.fading:  # one integration serves many rows, whatever their concentrations
            alike = defaultdict(list)
            for row, action in enumerate(actions.tolist()):
                if action in self.fading:
                    alike[self.fading[action].corners[frozenset()]].append(row)
            for own in alike.values():
                results[own] = advance(self.integrator(self, actions[own].tolist()), vectors[own])
            order = order[~np.isin(actions[order], list(self.fading))]
        groups = np.split(order, np.flatnonzero(np.diff(actions[order])) + 1) if len(order) else []
        operations = self.operations(span)
        prepare(operations * len(vectors), len(vectors), self.budget)

        def job(rows: Longs) -> None:
            results[rows] = advance(self.transient(int(actions[rows[0]])), vectors[rows])

        size = LANES * (1 + int(_OPERATIONS_OF_A_JOB / operations))
        jobs = [
            partial(job, rows[i : i + size]) for rows in groups for i in range(0, len(rows), size)
        ]
        self.run(jobs, operations * len(order))
        return results

    def run(self, jobs: Sequence[Callable[[], None]], operations: float) -> None:
        """Run jobs on the chains: on all threads, unless they are tiny or each uses all."""
        is_large = len(self.context.mdp.targets) >= OPERATIONS_OF_A_LARGE_STEP
        if is_large or operations < 2 * _OPERATIONS_OF_A_JOB:
            for job in jobs:
                job()
        else:
            jobs[0]()  # it loads the kernels that the others need
            self.budget.share_out(jobs[1:])

    def operations(self, span: Span) -> float:
        """Estimate the work of advancing one vector under any action."""
        return self.held(0).operations(span)

    def error(self, span: Span) -> float:
        """Bound the error of all that has been advanced so far for this time.

        It is relative to the greatest value, or to the sum of a distribution.
        """
        return self._errors[span.duration]

    def note_error(self, span: Span, error: float) -> None:
        """Take note of the error of one more job."""
        self._errors[span.duration] = max(self._errors[span.duration], error)

    def slip(self, matrix: Matrix) -> float:
        """Bound the relative error of one product with a chain's matrix or its transpose."""
        longest = self._most_predecessors if not matrix.own_share else 0
        noise = 8 * self.context.noise.bits if self.context.noise else 0
        terms = longest + 2 * self.context.most_neighbours + noise + 8
        return 2 * self.rounding.weights + terms * EPSILON

    def announce(self, span: Span, step: Step, series: Series, rows: int, times: int = 1) -> None:
        """Get ready to advance so many vectors, or refuse at once if that cannot end in time."""
        budget, operations = self.budget, step.operations * len(series.at_end) * times
        seconds = (
            operations * math.ceil(rows / LANES) / (_MOST_OPERATIONS_A_SECOND * budget.threads)
        )
        if operations > self.most_operations or (seconds > 1 and seconds > budget.remaining):
            raise TimeLimitError(
                f"{len(step.states):,} states take too long to follow for a time of "
                f"{span.duration:g}, as the fastest has about {len(series.at_end):,} events in it",
                remedy=f"Raise {option('time_limit')}, or use a shorter time or slower rates.",
            )
        prepare(operations * rows, rows, budget)
        self.note_error(span, series.error + len(series.at_end) * self.slip(step.matrix))

    @cached_property
    def _set_of(self) -> Longs:
        return owners(self.context.mdp.choice_sets.starts)

    @cached_property
    def _most_predecessors(self) -> int:
        return int(np.bincount(self.context.mdp.targets, minlength=1).max())
