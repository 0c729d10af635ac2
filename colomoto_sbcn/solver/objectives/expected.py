"""Totals under chance, from a listing: the answers are floats between proved bounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...engine.arrays import EPSILON, Flags, Floats, Ints
from ...engine.budget import Budget, SizeLimitError
from ...engine.mdp.chain import STOP
from ...engine.mdp.context import BoundedValues, MdpContext
from ...engine.mdp.discounted import solve_discounted
from ...engine.mdp.horizon import solve_horizon
from ...engine.mdp.reach import best_chances, resting_at, solve_reach
from ...errors import InfeasibleError
from ...logic.circuit import TRUE
from ...model.distributions import is_uniform
from ...model.moves import noisy_nodes
from ...model.problem import ControlProblem
from ..bits.columns import outcomes_of
from ..bits.merging import Encoding, plain_encoding
from ..bits.system import BitSystem
from ..chance.enumeration import list_problem
from ..chance.starts import counts_by_cost, origin_of, proved_bounds, tidy
from ..chance.ties import simplest_policy, visited_states
from ..feedback import DONE, INFEASIBLE, Feedback, solved_rows
from ..listing.process_listing import ProcessListing, list_merged_process
from .ends import Ending, stopping
from .solution import Figures, ObjectiveSolution, no_way

_MOST_STATES_UNMERGED = 20_000
_MOST_OUTCOMES_MERGED = 64


class Expectation:
    """A listing, and the least expected total on it. `end` is what the last step leads to."""

    def __init__(
        self,
        problem: ControlProblem,
        listed: ProcessListing,
        budget: Budget,
        encoding: Encoding | None = None,
    ) -> None:
        self._problem, self.listed, self._budget = problem, listed, budget
        self._encoding = encoding or plain_encoding(listed.system)
        worth = Ending(listed.system).worth(listed.keys)
        costs = worth.counts / worth.unit
        errors = 2 * EPSILON * abs(costs)
        self.end = BoundedValues(worth.is_feasible, costs, costs - errors, costs + errors, [])

    @classmethod
    def of(
        cls,
        problem: ControlProblem,
        system: BitSystem,
        with_draws: Callable[[], BitSystem],
        budget: Budget,
        max_states: float,
    ) -> "Expectation":
        """`with_draws` makes the same system with its draws as inputs, which can be merged."""
        system = stopping(problem, system)
        if _has_plain_draws(problem) and is_uniform(problem.distribution):
            with suppress(SizeLimitError):
                few = min(max_states, _MOST_STATES_UNMERGED)
                return cls(problem, list_problem(problem, system, budget, few), budget)
            if outcomes_of(drawn := stopping(problem, with_draws())) <= _MOST_OUTCOMES_MERGED:
                listed, encoding = list_merged_process(problem, drawn, budget, max_states)
                return cls(problem, listed, budget, encoding)
        return cls(problem, list_problem(problem, system, budget, max_states), budget)

    @cached_property
    def totals(self) -> BoundedValues:
        objective, rounding = self._problem.objective, self.listed.rounding
        if objective.horizon:
            return self._over_the_horizon(self._context, self.end, float(objective.factor))
        ties = partial(simplest_policy, self.listed, self._context)
        if objective.ends:
            return solve_reach(self._context, self.end, rounding, ties)
        if self._problem.dynamics.is_asynchronous:
            return solve_discounted(self._context, objective.decay, 1.0, rounding, ties)
        factor = 1 / objective.factor
        return solve_discounted(self._context, float(factor - 1), float(factor), rounding, ties)

    @cached_property
    def figures(self) -> Figures | None:
        """None if no start is feasible, or if one of a distribution is not."""
        if not self.listed.starts.count:
            return None
        listed, (is_feasible, costs, lower, upper, _) = self.listed, self.totals
        start_costs = counts_by_cost(listed, is_feasible, costs)
        served = sum(start_costs.values())
        if served < (self._problem.initial_count if self._problem.distribution else 1):
            return None
        origin = origin_of(listed, is_feasible, costs, costs)
        low, high = proved_bounds(listed, is_feasible, lower, upper)
        cost = float(tidy(np.clip(origin.mean(costs), low, high)))
        return Figures(origin.state, cost, min(low, cost), max(high, cost), {**start_costs})  # type: ignore[dict-item]

    def solution(self) -> ObjectiveSolution:
        if (figures := self.figures) is None:
            raise self._no_way()
        listed, totals = self.listed, self.totals
        (_, actions), *later = ((step, self._actions(policy)) for step, policy in totals.phases)
        if self._problem.objective.stops_at_target:
            actions[self.end.is_feasible] = DONE
        feedback = Feedback(
            self._encoding,
            listed.system.held,
            listed.table,
            listed.choices,
            actions,
            np.arange(len(actions), dtype=np.int32),
            tidy(totals.costs),
            tuple(later),
            solved_rows(listed.layer_ends, len(actions)),
        )
        unserved = self._problem.initial_count - figures.served
        return ObjectiveSolution("howard", figures, unserved, feedback, None, self._visited())

    @cached_property
    def _context(self) -> MdpContext:
        listed = self.listed
        if self._problem.objective.stops_at_target:
            return resting_at(listed.mdp, listed.noise, self.end.is_feasible, self._budget)
        return listed.context(self._budget)

    def _over_the_horizon(
        self, context: MdpContext, end: BoundedValues, discount: float
    ) -> BoundedValues:
        problem, listed = self._problem, self.listed
        seen = listed.noise.bits if listed.noise else 0
        may_idle = problem.dynamics.noise < 1 and len(noisy_nodes(problem)) > seen
        steps = problem.objective.horizon or 0
        return solve_horizon(context, end, steps, discount, may_idle, listed.rounding)

    def _actions(self, policy: Ints) -> Ints:
        context = self._context
        actions = context.mdp.choice_sets.actions[context.chosen(policy)]
        return np.where(policy == STOP, np.int32(INFEASIBLE), actions)

    def _visited(self) -> Flags | None:
        """More than that under noise, and over a horizon in which too much is drawn to retrace."""
        problem, context = self._problem, self._context
        if self._encoding.delay or (problem.objective.horizon and _has_plain_draws(problem)):
            return None
        if context.noise or problem.objective.horizon:
            return np.ones(context.states, np.bool_)
        return visited_states(self.listed, context, self.totals.phases[0][1])

    def _no_way(self) -> InfeasibleError:
        problem, starts = self._problem, self.listed.starts
        unlisted = problem.initial_count - starts.totals(np.zeros(starts.count, np.int64), 1)[0]
        if problem.objective.target is None or not starts.count:
            return no_way(problem)
        chances, is_feasible = self._best_chances()
        chances, is_feasible = chances[: starts.count], is_feasible[: starts.count]
        if (weights := self.listed.start_chances) is None:
            return no_way(problem, chances[is_feasible].max() if is_feasible.any() else None)
        return no_way(
            problem, float(weights @ chances) if is_feasible.all() and not unlisted else None
        )

    def _best_chances(self) -> tuple[Floats, Flags]:
        """Of meeting the target, and where the constraints can surely be met."""
        if self._problem.objective.stops_at_target:
            return best_chances(self._context, self.end.is_feasible)
        listed, misses = self.listed, np.where(self.end.is_feasible, 0.0, 1.0)
        mdp, anywhere = listed.mdp, replace(listed.system, may_end=TRUE)
        choice_sets = mdp.choice_sets._replace(costs=0 * mdp.choice_sets.costs)
        free = mdp._replace(state_costs=0 * mdp.state_costs, choice_sets=choice_sets)
        end = BoundedValues(
            Ending(anywhere).worth(listed.keys).is_feasible, misses, misses, misses, []
        )
        totals = self._over_the_horizon(MdpContext(free, listed.noise, self._budget), end, 1.0)
        return np.clip(1 - totals.costs, 0, 1), totals.is_feasible


def _has_plain_draws(problem: ControlProblem) -> bool:
    """Whether a step is a function of the state, the action and a few draws."""
    dynamics = problem.dynamics
    draws = {*problem.network.random_nodes, *dynamics.disturbances}
    is_plain = not (dynamics.is_asynchronous or dynamics.noise or problem.has_functions)
    return is_plain and 2 ** len(draws) <= _MOST_OUTCOMES_MERGED
