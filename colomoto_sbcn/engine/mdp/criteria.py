"""Solve an MDP under each criterion that has no horizon: the average, a discount, or a target.

A Markov chain needs only to be evaluated. Otherwise the criterion's own algorithm is run, and its
certificate nearly always proves the result. If rounding prevents that, its figures cannot be
trusted. Plain policy iteration (Puterman 1994, sections 6.4 and 9.2) then goes on from its policy,
with proved evaluations. So the cost is always that of the policy that is returned.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints, Longs
from ..sparse_mdp import Rounding
from .absorbing import PRECISION, AbsorbingChain, Enclosure, between, exactly
from .certificate import least_slacks
from .chain import STOP
from .context import BoundedValues, MdpContext
from .discounted import solve_discounted
from .improvement import IMPROVEMENT, RESIDUAL, Improver, Prices, cheapest_choices, tight_choices
from .linear import StiffError
from .long_run import LongRunChain
from .optimum import Solved, TieBreak, safe_choices, solve_average
from .outcome import outcome_of, visited_from
from .reach import feasible_part, solve_reach
from .regions import attract

_MOST_ROUNDS = 30
_MOST_ACTIONS_HELD = 16

Listener = Callable[[Floats], None]


class Criterion(ABC):
    """Finds a policy of least cost for one kind of objective."""

    def __init__(self, context: MdpContext, rounding: Rounding) -> None:
        self._context, self._rounding = context, rounding

    @cached_property
    def feasible(self) -> tuple[Flags, Flags]:
        """Mark the choices and the states from which all that is asked can be done."""
        return safe_choices(self._context)

    def optimum(self, break_ties: TieBreak, tell_lower: Listener) -> BoundedValues:
        """Return each state's cost under the best policy that is found, with proved bounds.

        `tell_lower` may be given the lower bounds early, if they are proved before the policy is.
        """
        is_feasible, found = self.feasible[1], None
        if not self._context.has_choices:
            costs = self._evaluate(policy := self._first_policy())
            return BoundedValues(is_feasible, costs.values, costs.lower, costs.upper, [(0, policy)])
        with suppress(StiffError):
            found = self._solve(break_ties, tell_lower)
            size = np.maximum(1, np.minimum(abs(found.lower), abs(found.upper)))
            if (found.upper - found.lower <= 10 * PRECISION * size)[is_feasible].all():
                np.clip(found.costs, found.lower, found.upper, out=found.costs)
                return found
        policy, costs = self._improved(found.phases[0][1] if found else self._first_policy())
        # A change that is tiny in one visit is lost to rounding, though it may add up over many.
        for held in self._held_policies():
            with suppress(StiffError):
                rival = self._evaluate(held)
                if _is_as_good(rival, costs) and not _is_as_good(costs, rival):
                    policy, costs = self._improved(held)
        lower = found.lower if found else np.full(len(policy), -np.inf)
        lower = np.maximum(self._floor(policy), lower)
        upper = costs.upper
        if found and np.array_equal(policy, found.phases[0][1]):
            upper = np.minimum(upper, found.upper)
        values = np.clip(costs.values, lower, upper)
        return BoundedValues(is_feasible, values, lower, upper, [(0, policy)], costs.lower)

    def _improved(self, policy: Ints) -> tuple[Ints, Enclosure]:
        """Improve `policy` until nothing changes, or rounding makes it worse."""
        costs = self._evaluate(policy)
        with suppress(StiffError):
            for _ in range(_MOST_ROUNDS):
                if not self._improve(better := policy.copy(), costs.values):
                    break
                if not _is_as_good(found := self._evaluate(better), costs):
                    break
                policy, costs = better, found
        return policy, costs

    def _held_policies(self) -> Iterator[Ints]:
        """Yield, for each of the first actions, the policy that takes it wherever it can."""
        context, allowed = self._context, self.feasible[0]
        actions = context.mdp.choice_sets.actions[context.entries_of_choices()]
        cheapest = cheapest_choices(context, allowed)
        for action in np.unique(actions)[:_MOST_ACTIONS_HELD]:
            held = cheapest_choices(context, allowed & (actions == action))
            yield np.where(held == STOP, cheapest, held)

    def _first_policy(self) -> Ints:
        return cheapest_choices(self._context, self.feasible[0])

    def _least_cost(self) -> float:
        """Return a lower bound on the cost of any step."""
        cheapest = cheapest_choices(self._context, self.feasible[0])
        least = self._context.costs_of(cheapest)[cheapest != STOP].min(initial=np.inf)
        return float(least) - 2 * self._rounding.costs

    def _step(self, allowed: Flags, prices: Prices, policy: Ints, values: Floats) -> bool:
        return bool(Improver(self._context, allowed).sweep(prices, policy, values, values.copy()))

    @abstractmethod
    def _solve(self, break_ties: TieBreak, tell_lower: Listener) -> BoundedValues:
        """Run the criterion's own algorithm."""

    @abstractmethod
    def _evaluate(self, policy: Ints) -> Enclosure:
        """Return each state's cost under `policy`."""

    @abstractmethod
    def _improve(self, policy: Ints, costs: Floats) -> bool:
        """Improve a policy that has these costs, in place, and tell whether it changed."""

    @abstractmethod
    def _floor(self, policy: Ints) -> float:
        """Return a lower bound that holds for every state. `policy` is the best that is known."""


def _is_as_good(costs: Enclosure, others: Enclosure) -> bool:
    return bool((costs.upper <= others.upper + PRECISION * np.maximum(1, abs(others.values))).all())


class Average(Criterion):
    """Minimises the long-run average cost, and then the bias."""

    _solved: Solved | None = None
    _latest: tuple[Ints, LongRunChain] | None = None

    def chain_of(self, policy: Ints) -> LongRunChain:
        """Return the chain of `policy`, which keeps what has been worked out about it."""
        if self._latest is None or not np.array_equal(self._latest[0], policy):
            guesses = (self._solved.gains, self._solved.biases) if self._solved else ()
            chain = LongRunChain(self._context, policy, self._rounding, *guesses)
            self._latest = policy.copy(), chain
        return self._latest[1]

    def visited_chain(self, policy: Ints, is_start: Flags) -> tuple[LongRunChain, Longs | slice]:
        """Return the chain of `policy` as far as it is visited from the starts, and its states."""
        is_visited = visited_from(self._context, policy, is_start)
        context, states = self._context.among(is_visited)
        if context is self._context:
            return self.chain_of(np.where(is_visited, policy, np.int32(STOP))), states
        solved = self._solved
        guesses = (solved.gains[states], solved.biases[states]) if solved else ()
        return LongRunChain(context, policy[states], self._rounding, *guesses), states

    def rough_biases(self, policy: Ints) -> Floats:
        """Return the biases of `policy` without a proof, which is enough to rank states by."""
        if self._solved and np.array_equal(self._solved.policy, policy):
            return self._solved.biases
        with suppress(StiffError):
            return outcome_of(self._context, policy, self.chain_of(policy).potential).biases
        return np.zeros(self._context.states)

    def has_least_bias(self, policy: Ints) -> bool:
        """Tell whether the search for the least bias settled on `policy`, or had no choice."""
        solved = self._solved
        return not self._context.has_choices or bool(
            solved and solved.has_least_bias and np.array_equal(solved.policy, policy)
        )

    def _solve(self, break_ties: TieBreak, tell_lower: Listener) -> BoundedValues:
        allowed, is_feasible = self.feasible
        found = solve_average(self._context, allowed, self._rounding, break_ties, tell_lower)
        self._solved = found
        return BoundedValues(
            is_feasible, found.gains, found.lower, found.upper, [(0, found.policy)]
        )

    def _evaluate(self, policy: Ints) -> Enclosure:
        self._context.budget.status.stage = "finding the long run"
        return self.chain_of(policy).gains

    def _improve(self, policy: Ints, costs: Floats) -> bool:
        context, allowed = self._context, self.feasible[0]
        # Gains that differ by rounding must tie, or the biases would never get their turn.
        levels = np.round(costs / context.largest_cost, 9)
        by_gain = Prices(np.zeros(context.states), 0.0, 0.0, 0.0)
        if self._step(allowed, by_gain, policy, levels):
            return True
        by_bias = Prices(context.mdp.state_costs - costs, 1.0, 0.0, IMPROVEMENT * context.cost_unit)
        tight = tight_choices(context, allowed, by_gain, levels)
        return self._step(tight, by_bias, policy, self.chain_of(policy).biases.values)

    def _floor(self, policy: Ints) -> float:
        with suppress(StiffError):
            biases = self.chain_of(policy).biases.values
            slacks = least_slacks(self._context, self.feasible[0], 1.0, biases, self._rounding)
            return max(self._least_cost(), float(slacks.min()))
        return self._least_cost()


class Discounted(Criterion):
    """Minimises the discounted cost, which is `factor` times the total cost with a `leak`."""

    def __init__(self, context: MdpContext, rounding: Rounding, leak: float, factor: float) -> None:
        super().__init__(context, rounding)
        self._leak, self._factor = leak, factor

    def _solve(self, break_ties: TieBreak, tell_lower: Listener) -> BoundedValues:
        arguments = self._leak, self._factor, self._rounding, break_ties
        allowed, is_feasible = self.feasible
        return solve_discounted(self._context, allowed, is_feasible, *arguments)

    def _evaluate(self, policy: Ints) -> Enclosure:
        context, ones = self._context, np.ones(self._context.states)
        paid = context.costs_of(policy) * self._factor
        costs = Enclosure(paid, self._factor * self._rounding.costs + 4 * EPSILON * abs(paid))
        rounding = self._rounding.weights + 4 * EPSILON
        chain = AbsorbingChain(context.chain(policy), policy != STOP, self._leak * ones, rounding)
        tolerance = min(1.0, self._leak) * RESIDUAL * context.cost_unit
        with suppress(StiffError):
            return chain.totals(costs, exactly(0 * ones), tolerance)
        lower, upper = costs.lower.min() / self._leak, costs.upper.max() / self._leak
        return between(lower * ones, upper * ones)

    def _improve(self, policy: Ints, costs: Floats) -> bool:
        context, x = self._context, costs / self._factor
        tolerance = min(1.0, self._leak) * IMPROVEMENT * context.cost_unit
        prices = Prices(context.mdp.state_costs - self._leak * x, 1.0, self._leak, tolerance)
        return self._step(self.feasible[0], prices, policy, x)

    def _floor(self, policy: Ints) -> float:
        floor = self._least_cost() * self._factor / self._leak
        return floor - 8 * EPSILON * abs(floor)


class Reach(Criterion):
    """Minimises the cost of reaching a goal almost surely: a state at which `end` is feasible.

    `context` must come from `resting_at`.
    """

    def __init__(self, context: MdpContext, rounding: Rounding, end: BoundedValues) -> None:
        super().__init__(context, rounding)
        self._end = end

    @cached_property
    def feasible(self) -> tuple[Flags, Flags]:
        """Mark the choices and the states from which a goal can be reached almost surely."""
        return feasible_part(self._context, self._end.is_feasible, must_arrive=True)

    def _first_policy(self) -> Ints:
        context, policy = self._context, np.full(self._context.states, STOP, np.int32)
        is_goal = self._end.is_feasible
        attract(context.mdp, context.reverse, self.feasible[0], is_goal, policy, context.budget)
        return policy

    def _solve(self, break_ties: TieBreak, tell_lower: Listener) -> BoundedValues:
        return solve_reach(self._context, *self.feasible, self._end, self._rounding, break_ties)

    def _evaluate(self, policy: Ints) -> Enclosure:
        context, end, zeros = self._context, self._end, np.zeros(self._context.states)
        if (chain := context.chain(policy)).is_recurrent.any():  # free choices may wait for ever
            raise StiffError
        # No part of a cost is negative, so one that is rounded to 0 is 0.
        paid = context.costs_of(policy)
        costs = Enclosure(paid, np.where(paid == 0, 0.0, self._rounding.costs))
        ends = between(end.lower, end.upper).where(end.is_feasible, exactly(zeros))
        return AbsorbingChain(chain, policy != STOP, zeros, self._rounding.weights).totals(
            costs, ends
        )

    def _improve(self, policy: Ints, costs: Floats) -> bool:
        prices = Prices(
            self._context.mdp.state_costs, 1.0, 0.0, IMPROVEMENT * self._context.cost_unit
        )
        return self._step(self.feasible[0], prices, policy, costs)

    def _floor(self, policy: Ints) -> float:
        return 0.0
