"""Search for a stochastic problem's best policy: by stages, goals, relaxations and evolution."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from ...bounds.flows import flows_of
from ...bounds.subspaces import Subspaces
from ...engine.budget import GRACE, Budget, SizeLimitError
from ...experiment.sampled.simulation import Effort, Simulation
from ...explicit.mdp import MdpModel
from ...explicit.model import Request
from ...explicit.solution import FullObservation, Solution, Stop, Value
from ...model.actions import MAX_ACTIONS
from ...model.problem import ControlProblem
from ...policy.policy import RulePolicy, constant_policy
from ...system.system import System
from ..genetic import GeneticSearch
from ..search import Search, Turn, some_choices
from .finalists import Candidate, Finalists
from .goals import Goals
from .lower_bound import FrequencyBound
from .steering import Synthesiser

_SECONDS_TO_FINISH = 12.0
_LEAST_SECONDS_TO_FINISH = 2.0
_SECONDS_TO_SPARE = 3.0
_SECONDS_TO_HASTEN = 10.0
_EVOLVED_FINALISTS = 2
_CONSTANT_FINALISTS = 3
_FEW_BITS = 10
"""With no more bits than these, any transient is short."""
_SHARE_OF_AN_ESTIMATE = 1 / 20
_FIRST_EXPLORED_STATES = 20_000
_SOLVED_STATES_A_SECOND = 70_000
_GENERATIONS_WITHOUT_GAIN = 25


class StochasticSearch(Search[Candidate]):
    """Finds a policy of least expected average cost.

    It always tries to explore a growing number of states. With `may_explore`, it tries once, with
    as many as the time allows.
    """

    def __init__(
        self, problem: ControlProblem, system: System, budget: Budget, may_explore: bool
    ) -> None:
        super().__init__(problem, system, budget, may_explore)
        self._flows = flows_of(problem, system)
        self._spaces = Subspaces(self._flows)
        self._choices = some_choices(self._flows.actions)
        graced = budget.with_grace()
        self._relaxations = FrequencyBound(problem, self._spaces, self._incumbent, graced)
        parts = problem, system, self._spaces, self._choices, self._incumbent
        self._synthesiser, self._goals = Synthesiser(*parts), Goals(*parts)
        self._synthesiser.try_one_stage(graced)
        self._all_nodes: Value | None = None
        """The exact value when every node is seen, if the states could be explored."""
        self._has_evolved = False

    @cached_property
    def _genetic(self) -> GeneticSearch:
        readable = self._problem.readable(self._flows.state)
        return GeneticSearch(self._problem, self._flows, readable, self._choices)

    @property
    def _enough(self) -> float:
        """Return a cost at which a policy meets the lower bound."""
        lower = float(self._incumbent.lower)
        return lower + 1e-9 * max(1, abs(lower))

    def _start(self) -> float:
        return min(_SECONDS_TO_FINISH, self._budget.remaining / 5)

    def _turns(self, effort: int) -> Iterator[Turn]:
        stages = partial(self._synthesiser.extend_stages, effort, self._enough)
        yield Turn(3, "holding treatments in turn", stages)
        yield Turn(2, "raising the lower bound", partial(self._raise_lower_bound, effort))
        yield Turn(2, "looking for a sure way in", partial(self._reach_goals, effort))
        yield Turn(1, "trying constant treatments", self._goals_from_runs)
        yield Turn(1, "solving within trap spaces", partial(self._solve_within_ends, effort))
        yield Turn(2, "improving short laws", partial(self._evolve, effort))
        if effort:
            steer = partial(self._synthesiser.steer, self._goals.worthwhile(), effort)
            yield Turn(2, "steering to a cheap goal", steer)
        if not (self._all_nodes or self._system.actions.count() > MAX_ACTIONS):
            share = math.inf if self._may_explore else 2
            yield Turn(share, "listing states", partial(self._explore_all, effort))

    def _finish(self, stop: Stop) -> Solution | None:
        incumbent, is_calm = self._incumbent, stop is not Stop.INTERRUPTED
        spare = min(_SECONDS_TO_SPARE, (self._budget.seconds or 0) / 20)
        left = self._budget.remaining - spare if is_calm else 0
        least = min(_LEAST_SECONDS_TO_FINISH, self._budget.remaining + GRACE)
        budget, others = self._budget.extended(max(left, least)), list[RulePolicy]()
        if not incumbent.is_proved:
            gathering = budget.share(1 / 3)
            self._attempt(lambda part: others.extend(self._unproved_policies(part)), gathering)
        elif is_calm and len(self._flows.state) > _FEW_BITS:
            seconds = min(_SECONDS_TO_HASTEN, 0.8 * budget.remaining)
            self._attempt(self._hasten, budget.at_most(seconds))
        finalists = Finalists(self._problem, self._system, may_explore=is_calm)
        solution = finalists.best_of(incumbent.best, others, float(incumbent.lower), budget)
        if solution and solution.value.standard_error == math.inf:
            # The mean of runs that have not settled is no cost, so the proved one stands for it.
            upper, starts = solution.value.upper, self._problem.initial_count
            value = solution.value._replace(cost=upper, start_costs={upper: starts})
            solution = replace(solution, value=value)
        if solution is None or self._problem.sensors is None:
            return solution
        is_optimum = any(value and value.is_optimal for value in (self._all_nodes, solution.value))
        return replace(solution, full_observation=FullObservation(incumbent.lower, is_optimum))

    def _hasten(self, budget: Budget) -> None:
        """Prefer a shorter, evolved policy of the same proved cost, unless it is slower."""
        proved = self._incumbent.best
        assert proved is not None
        budget.status.stage = "improving the way in"

        def early_cost(policy: RulePolicy) -> float:
            runs = Simulation(self._problem, policy, 1).estimate(
                budget, Effort(work=_SHARE_OF_AN_ESTIMATE)
            )
            return runs.cost + runs.standard_error * (3 if policy is slow else 0)

        slow = proved.policy
        for policy in self._synthesiser.rivals_of(slow, budget):
            if policy.keeps_to_sensors(self._problem) and early_cost(policy) <= early_cost(slow):
                self._incumbent.best = proved._replace(policy=policy)

    def _unproved_policies(self, budget: Budget) -> Iterator[RulePolicy]:
        """Yield the policies that did well in simulation, but have no proved cost yet."""
        yield from (p for p in self._synthesiser.unproved if p.keeps_to_sensors(self._problem))
        budget.check()  # the genetic search may still have to be set up
        self._genetic.rank_constants(budget)
        for choice in self._genetic.constants[:_CONSTANT_FINALISTS]:
            yield constant_policy(self._problem.network, choice)
        if self._has_evolved:
            yield from self._genetic.best_policies(budget)[:_EVOLVED_FINALISTS]

    def _raise_lower_bound(self, effort: int, budget: Budget) -> None:
        """Solve ever larger relaxations, and look for goals where their solutions stay."""
        # A programme that is cut short is lost, so each may overrun the turn.
        patience = budget.extended(min(5 * budget.remaining, 0.7 * self._for_turns.remaining))
        relaxations = self._relaxations
        while (
            not relaxations.is_exhausted and budget.remaining > 0 and relaxations.tighten(patience)
        ):
            self._incumbent.stop_if_proved()
            subspace, dose = relaxations.support()
            self._goals.explore([subspace], self._enough, patience)
            self._goals.solve_within(subspace, dose, effort, patience)
            if effort == 0 and any(g.ceiling <= self._enough for g in self._goals.worthwhile()):
                return

    def _goals_from_runs(self, budget: Budget) -> None:
        """Look for goals from the states in which the runs of good policies end."""
        genetic = self._genetic
        genetic.rank_constants(
            budget.extended(min(5 * budget.remaining, self._for_turns.remaining))
        )
        self._goals.explore(map(self._spaces.of_values, genetic.ends), self._enough, budget)

    def _evolve(self, effort: int, budget: Budget) -> None:
        self._has_evolved = True
        while self._genetic.stalled < _GENERATIONS_WITHOUT_GAIN << effort // 2:
            self._genetic.generation(budget)

    def _reach_goals(self, effort: int, budget: Budget) -> None:
        self._synthesiser.reach(self._goals.worthwhile(), effort, budget)

    def _solve_within_ends(self, effort: int, budget: Budget) -> None:
        self._reach_goals(effort, budget)
        self._goals.solve_within_ends(self._synthesiser.stages, effort, budget)
        self._reach_goals(effort, budget)

    def _explore_all(self, effort: int, budget: Budget) -> None:
        most: float = _FIRST_EXPLORED_STATES << 2 * effort
        if self._may_explore:
            if effort:
                return
            # This is the last hope of a proof, so it may take the time kept for estimates.
            budget = budget.extended(self._budget.remaining - _LEAST_SECONDS_TO_FINISH)
            most = _SOLVED_STATES_A_SECOND * budget.remaining

        def take_bound(bound: float) -> None:
            self._incumbent.raise_lower(bound)
            self._incumbent.stop_if_proved()  # the least bias can take longer than all the rest

        with suppress(SizeLimitError):
            exploring = budget.share(1 / 5)
            model = MdpModel.explore(self._problem, self._system, exploring, Request(most))
            model.use_budget(budget)
            model.on_lower_bound = take_bound
            solution = model.solution()
            self._all_nodes = solution.value
            self._exact = solution if self._problem.sensors is None else None
