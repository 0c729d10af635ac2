"""Solve a stochastic problem, in floats between proved bounds.

`MdpModel._optimum` picks the engine's criterion for the objective, which gives each state's cost
with its bounds. The figures of the start, the set or the distribution follow from those.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..engine.arrays import EPSILON, Flags, Floats, Ints, Longs
from ..engine.budget import Budget, SizeLimitError
from ..engine.mdp.chain import STOP
from ..engine.mdp.context import BoundedValues, MdpContext
from ..engine.mdp.criteria import Average, Criterion, Discounted, Reach
from ..engine.mdp.horizon import solve_horizon
from ..engine.mdp.linear import StiffError
from ..engine.mdp.long_run import LongRunChain
from ..engine.mdp.reach import best_chances, resting_at
from ..errors import InfeasibleError
from ..logic.circuit import TRUE
from ..model.actions import Choice
from ..model.distributions import is_uniform
from ..model.moves import noisy_nodes
from ..model.problem import ControlProblem
from ..policy.closing import close_loop
from ..policy.policy import DONE, INFEASIBLE
from ..system.reduction import reduced
from ..system.starts import Starts
from ..system.system import System, TerminalCost, drawn_system_of, outcomes_of, stopping
from .infeasibility import explain_risk, no_way
from .mdp_exploration import MdpStateSpace, explore_mdp, explore_merged_mdp
from .model import ExplicitModel, LongRun, Request
from .solution import OPTIMALITY_GAP, Solution, Value, open_error, tidy
from .ties import simplest_policy, visited_states

_MOST_STATES_UNMERGED = 20_000
_MOST_OUTCOMES_MERGED = 64


class MdpModel(ExplicitModel[MdpStateSpace]):
    """Solves a Markov decision process, or the Markov chain of a closed loop."""

    on_lower_bound: Callable[[float], object] | None = None
    """Called with the bound on the average cost as soon as it is proved, before the policy is."""

    @classmethod
    def explore(
        cls, problem: ControlProblem, system: System, budget: Budget, request: Request
    ) -> "MdpModel":
        """Explore `system` as far as the objective needs, merging states where that is sound."""

        def explore_plainly(max_states: float) -> "MdpModel":
            space = explore_mdp(
                problem, stopping(problem, system), budget, max_states, seeds=request.seeds
            )
            return cls(problem, space, budget, request)

        is_mergeable = _has_plain_draws(problem) and is_uniform(problem.distribution)
        if request.may_merge and problem.objective.is_total and is_mergeable:
            with suppress(SizeLimitError):
                return explore_plainly(min(request.max_states, _MOST_STATES_UNMERGED))
            drawn = drawn_system_of(problem)
            drawn = close_loop(problem, request.policy, drawn) if request.policy else drawn
            if (
                outcomes_of(drawn := stopping(problem, reduced(problem, drawn)))
                <= _MOST_OUTCOMES_MERGED
            ):
                space = explore_merged_mdp(problem, drawn, budget, request.max_states)
                return cls(problem, space, budget, request)
        return explore_plainly(request.max_states)

    @cached_property
    def value(self) -> Value | None:
        if not self.space.starts.count:
            return None
        is_feasible, costs, lower, upper, _, own_lower = self._optimum
        start_costs = counts_by_cost(self.space.starts, is_feasible, costs)
        if sum(start_costs.values()) < (
            self.problem.initial_count if self.problem.distribution else 1
        ):
            return None
        low, high = self._bounds_at_start(is_feasible, lower, upper)
        own_low = (
            low
            if own_lower is None
            else max(low, self._bounds_at_start(is_feasible, own_lower, upper)[0])
        )
        if error := open_error(own_low, high):
            return Value(high - error, low, high, start_costs, error)
        weights, count = self.space.start_probabilities, self.space.starts.count
        cost = (
            costs[:count][is_feasible[:count]].max() if weights is None else _mean(weights, costs)
        )
        cost = float(tidy(np.clip(cost, own_low, high)))
        return Value(cost, min(low, cost), max(high, cost), start_costs)

    @cached_property
    def context(self) -> MdpContext:
        """Return the MDP as the engine takes it. If runs stop at a target, they rest there."""
        space = self.space
        if self.problem.objective.stops_at_target:
            return resting_at(space.mdp, space.noise, self.end.is_feasible, self.budget)
        return space.context(self.budget)

    @cached_property
    def end(self) -> BoundedValues:
        """Return where a run may end, and what it pays there."""
        values = TerminalCost(self.space.system).at(self.space.keys)
        costs = values.counts / values.unit
        errors = 2 * EPSILON * abs(costs)
        return BoundedValues(values.is_feasible, costs, costs - errors, costs + errors, [])

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within `budget`, that of the engine too."""
        self.budget = self.context.budget = budget

    def continue_with(self, later: Self) -> None:
        """Take the later model's values and bounds at step 0 for the terminal costs."""
        is_feasible, costs, lower, upper = map(self.at_last_states, later._optimum[:4])
        self.end = BoundedValues(is_feasible, costs, lower, upper, [])

    @cached_property
    def _optimum(self) -> BoundedValues:
        objective, context = self.problem.objective, self.context
        if objective.steps:
            return self._over_the_horizon(context, self.end, float(objective.factor))
        is_feasible = self._criterion.feasible[1]
        is_served = is_feasible[: self.space.starts.count]
        if not (is_served.all() if self.problem.distribution else is_served.any()):
            zeros = np.zeros(context.states)
            return BoundedValues(is_feasible, zeros, zeros, zeros, [])

        def tell(lower: Floats) -> None:
            if self.on_lower_bound:
                self.on_lower_bound(self._bounds_at_start(is_feasible, lower, lower)[0])

        return self._criterion.optimum(partial(simplest_policy, self.space, context), tell)

    @cached_property
    def _criterion(self) -> Criterion:
        objective, arguments = self.problem.objective, (self.context, self.space.rounding)
        if objective.ends:
            return Reach(*arguments, self.end)
        if not objective.discount:
            return self._average
        if self.problem.dynamics.is_asynchronous:
            return Discounted(*arguments, objective.decay, 1.0)
        factor = 1 / objective.factor
        return Discounted(*arguments, float(factor - 1), float(factor))

    @cached_property
    def _average(self) -> Average:
        return Average(self.context, self.space.rounding)

    @cached_property
    def _runs(self) -> tuple[LongRunChain, Longs | slice]:
        """Return the policy's chain on the states that it visits from the `_origin`, and those."""
        return self._average.visited_chain(self._policy, self._origin_of_all() > 0)

    def _origin_of_all(self) -> Floats:
        return np.pad(self._origin, (0, self.context.states - len(self._origin)))

    def _over_the_horizon(
        self, context: MdpContext, end: BoundedValues, discount: float
    ) -> BoundedValues:
        problem, space = self.problem, self.space
        seen = space.noise.bits if space.noise else 0
        may_idle = problem.dynamics.noise < 1 and len(noisy_nodes(problem)) > seen
        steps = problem.objective.steps or 0
        return solve_horizon(context, end, steps, discount, may_idle, space.rounding)

    @property
    def _policy(self) -> Ints:
        """Return each state's best choice at step 0."""
        return self._optimum.phases[0][1]

    @cached_property
    def _origin(self) -> Floats:
        """Return the probabilities of the first states that the single figures are from.

        Of a set, that is the feasible start with the highest cost, and then the highest bias.
        """
        if self.space.start_probabilities is not None:
            return self.space.start_probabilities
        is_feasible, costs = self._optimum[:2]
        feasible = np.flatnonzero(is_feasible[: self.space.starts.count])
        highest = costs[feasible].max()
        worst = feasible[costs[feasible] >= highest - 1e-9 * max(1, abs(highest))]
        if len(worst) > 1 and not self.problem.objective.is_total:
            costs = self._average.rough_biases(self._policy)
        return np.pad([1.0], (int(worst[np.argmax(costs[worst])]), 0))

    def _start(self) -> Mapping[str, int] | None:
        return None if self.problem.distribution else self.space.starts.state(len(self._origin) - 1)

    def _bounds_at_start(
        self, is_feasible: Flags, lower: Floats, upper: Floats
    ) -> tuple[float, float]:
        """Bound the worst start of a set, or the mean of a distribution with its rounding."""
        count, weights = self.space.starts.count, self.space.start_probabilities
        if weights is None:
            low, high = (float(own[:count][is_feasible[:count]].max()) for own in (lower, upper))
            return low, high
        size = _mean(weights, abs(lower[:count]) + abs(upper[:count]))
        error = 4 * (len(self.space.system.state) + 8) * EPSILON * size
        return _mean(weights, lower) - error, _mean(weights, upper) + error

    def _with_table(self, solution: Solution) -> Solution:
        problem, costs = self.problem, self._optimum.costs
        errors = {"cost_from": self._error_of_table()}
        if not problem.objective.is_total:  # before the table, which would add to the peak
            with suppress(StiffError):
                chain, states = self._runs
                transient, error = (
                    _mean(self._origin_of_all()[states], side) for side in chain.biases
                )
                errors["transient_cost"] = error = open_error(transient - error, transient + error)
                is_least = (
                    self._average.has_least_bias(self._policy) and not solution.is_from_search
                )
                solution = replace(
                    solution,
                    transient_cost=float(tidy(transient)),
                    is_transient_least=is_least and not error,
                )
        can_be_retraced = self.space.encoding.delay or (
            problem.objective.steps and _has_plain_draws(problem) and not problem.is_sampled_data
        )
        is_visited = None if can_be_retraced else self.visited()
        table = self._table(np.arange(len(costs), dtype=np.int32), tidy(costs), is_visited)
        return replace(solution, table=table, error_bounds={k: e for k, e in errors.items() if e})

    def _error_of_table(self) -> float:
        """Return the greatest error of a state's cost, among those that exceed the tolerance."""
        is_feasible, costs, lower, upper, _, own_lower = self._optimum
        lower = lower if own_lower is None else np.maximum(lower, own_lower)
        is_in_doubt = is_feasible & (upper - lower > OPTIMALITY_GAP * np.maximum(1, abs(costs)))
        return float(np.maximum(upper - costs, costs - lower)[is_in_doubt].max(initial=0))

    def _optimal_actions(self) -> tuple[Sequence[Choice], list[tuple[int, Ints]]]:
        context, by_step = self.context, []
        for step, policy in self._optimum.phases:
            actions = context.mdp.choice_sets.actions[context.chosen(policy)]
            actions[policy == STOP] = INFEASIBLE
            if self.problem.objective.stops_at_target:
                actions[self.end.is_feasible] = DONE
            by_step.append((step, actions))
        return self.space.choices, by_step

    def _long_run(self) -> LongRun:
        self.budget.status.stage = "finding the long run"
        chain, visited = self._runs
        shares, classes, error = chain.distribution(self._origin_of_all()[visited])
        places = np.flatnonzero(shares)
        states = np.arange(self.context.states)[visited][places]
        numbers = np.unique(classes[places], return_inverse=True)[1]
        return LongRun(states, shares[places], numbers, self._optimum.costs[states], error)

    def visited(self) -> Flags:
        """Mark the states that the policy reaches, or all for a horizon or a noisy total."""
        objective, context = self.problem.objective, self.context
        if objective.steps or (objective.is_total and context.noise):
            return np.ones(context.states, np.bool_)
        return visited_states(self.space, context, self._policy)

    def recurrent(self) -> Flags:
        """Mark the states of the policy's recurrent classes."""
        return self.context.chain(self._policy).is_recurrent

    def _edges(self) -> tuple[Longs, Ints]:
        return self.space.mdp.offsets, self.space.mdp.targets

    def _infeasibility(self) -> InfeasibleError:
        problem, starts, weights = self.problem, self.space.starts, self.space.start_probabilities
        if not problem.objective.is_total:
            return explain_risk(problem, starts, weights, self._optimum.is_feasible[: starts.count])
        if problem.objective.target is None or not starts.count:
            return no_way(problem)
        best, is_feasible = self._best_probabilities()
        best, is_feasible = best[: starts.count], is_feasible[: starts.count]
        if weights is None:
            return no_way(problem, best[is_feasible].max() if is_feasible.any() else None)
        is_whole = starts.totals(is_feasible.astype(np.int64), 2)[1] == problem.initial_count
        return no_way(problem, float(weights @ best) if is_whole else None)

    def _best_probabilities(self) -> tuple[Floats, Flags]:
        """Return the best probability of the target, and where the constraints can be met."""
        if self.problem.objective.stops_at_target:
            return best_chances(self.context, self.end.is_feasible)
        space, misses = self.space, np.where(self.end.is_feasible, 0.0, 1.0)
        mdp, anywhere = space.mdp, TerminalCost(replace(space.system, may_end=TRUE)).at(space.keys)
        choice_sets = mdp.choice_sets._replace(costs=0 * mdp.choice_sets.costs)
        free = mdp._replace(state_costs=0 * mdp.state_costs, choice_sets=choice_sets)
        end = BoundedValues(anywhere.is_feasible, misses, misses, misses, [])
        values = self._over_the_horizon(MdpContext(free, space.noise, self.budget), end, 1.0)
        return np.clip(1 - values.costs, 0, 1), values.is_feasible


def _mean(probabilities: Floats, values: Floats) -> float:
    """Average the first of `values`. A state of probability 0 may have any value."""
    likely = np.flatnonzero(probabilities)
    return float(np.sum(probabilities[likely] * values[likely])) + 0.0


def counts_by_cost(starts: Starts, is_feasible: Flags, costs: Floats) -> dict[float, int]:
    """Count the feasible initial states at each cost. Costs that differ by rounding are one."""
    own = np.where(is_feasible[: starts.count], costs[: starts.count], np.inf)
    costs, classes = np.unique(own, return_inverse=True)
    is_first = ~(
        np.diff(costs, prepend=-np.inf) <= 1e-8 * np.maximum(1, np.minimum(abs(costs), 1e300))
    )
    totals = starts.totals((np.cumsum(is_first) - 1)[classes], int(is_first.sum()))
    return {c: n for c, n in zip(tidy(costs[is_first]).tolist(), totals, strict=True) if c < np.inf}


def _has_plain_draws(problem: ControlProblem) -> bool:
    """Tell whether a step is a function of the state, the action and a few draws."""
    dynamics = problem.dynamics
    draws = {*problem.network.random_nodes, *dynamics.disturbances}
    is_plain = not (dynamics.is_asynchronous or dynamics.noise or problem.has_functions)
    return is_plain and 2 ** len(draws) <= _MOST_OUTCOMES_MERGED
