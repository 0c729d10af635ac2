"""Build policies with a proved cost, from stages or by reaching a goal almost surely.

The paths of a reachability proof can need so many lucky updates that no run takes them in a
lifetime. So a genetic search also looks for a short policy that enters the goal soon, which is then
proved to get there.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import dropwhile, groupby

import numpy as np

from ...bounds.flows import Flows, flows_of
from ...bounds.subspaces import FREE, Subspaces, is_inside
from ...engine.budget import Budget, TimeLimitError
from ...explicit.solution import FairStages, rounded
from ...logic.circuit import Circuit
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...policy.closing import chosen_controls, close_loop
from ...policy.policy import RulePolicy, constant_policy
from ...system.reduction import agreed_bits
from ...system.system import System, rewired
from ..genetic import GeneticSearch
from .finalists import Candidate
from .goals import (
    Goal,
    Rule,
    Stage,
    StageSearch,
    SubspaceSearch,
    any_applies,
    as_policy,
    described,
    goal_of,
)
from .reachability import ReachabilityProof, RequiredAction, reach_strategies

_SHARE_ARRIVED = 0.98
_GENERATIONS_WITHOUT_GAIN = 15
_FIRST_LANES = 40_000
_MOST_GOALS_TOGETHER = 6
_POLICIES_TRIED = 3


class Steering:
    """Evolves policies that lead into one goal soon, and proves that they get there."""

    def __init__(
        self, problem: ControlProblem, system: System, choices: Sequence[Choice], goal: Goal
    ) -> None:
        self._problem, self._system, self._goal = problem, system, goal
        flows = self._flows_outside_the_goal()
        self._genetic = GeneticSearch(problem, flows, problem.readable(flows.state), choices)

    def evolve(self, budget: Budget) -> list[RulePolicy]:
        """Return policies for the states outside the goal, the quickest first."""
        return self._genetic.evolve(_GENERATIONS_WITHOUT_GAIN, budget, 1 - _SHARE_ARRIVED)

    def whole_policy(self, outside: RulePolicy, required: Sequence[Rule] = ()) -> RulePolicy:
        """Return the policy that follows the goal's rules, else `required`, else `outside`."""
        return as_policy(self._problem.network, [*self._goal.rules, *required, Rule({}, outside)])

    def arrives_almost_surely(self, policy: RulePolicy, effort: int, budget: Budget) -> bool:
        """Tell whether the policy is proved to be safe and to reach the goal almost surely."""
        closed = close_loop(self._problem, policy, self._system)
        spaces = Subspaces(flows_of(self._problem, closed))
        only = spaces.flows.actions.choices()
        lanes = spaces.lanes(spaces.of_values(agreed_bits(self._problem)), spaces.any_dose(only))
        spaces.close(lanes, budget)
        proof = ReachabilityProof(spaces, only, self._goal.entrances, effort, budget)
        is_safe = bool(np.all(spaces.is_safe(lanes)))
        return is_safe and proof.covers(spaces.rows(lanes)[0], 3 + effort, 12 << effort)

    def _flows_outside_the_goal(self) -> Flows:
        """Return flows in which the goal's rules override any action, and being outside costs 1."""
        problem, system, circuit = self._problem, self._system, Circuit()
        inside = chosen_controls(
            problem, as_policy(problem.network, self._goal.rules), system, circuit
        )
        applies = any_applies(circuit, self._goal.rules)
        controls = {a: circuit.choose(applies, own, circuit.atom(a)) for a, own in inside.items()}
        flows = flows_of(problem, rewired(system, system.state, circuit, controls))
        return replace(
            flows, terms=((any_applies(flows.circuit, self._goal.rules) ^ 1, Fraction(1)),)
        )


@dataclass(eq=False)
class Synthesiser(SubspaceSearch):
    """Offers the incumbent policies with a proved cost, which lead from the start into a goal."""

    def __post_init__(self) -> None:
        self._origin = self._spaces.of_values(agreed_bits(self._problem))
        self._stages = StageSearch(self._spaces, self._choices, [self._origin])
        self._efforts: dict[tuple[int, ...], int] = {}
        self._from_proofs: dict[int, tuple[RulePolicy, Goal, list[Rule] | None]] = {}
        """By a policy's id: the policy, its goal, and the rules that reach the goal.

        With those rules any action will do elsewhere. They are None if no such rules are known.
        """
        self.unproved: list[RulePolicy] = []
        """At most one policy that heads for a cheap goal, but is not known to get there."""

    def try_one_stage(self, budget: Budget) -> None:
        """Try each constant treatment from the start, and offer the best."""
        self._search_stages(1, -np.inf, budget)

    def extend_stages(self, effort: int, enough: float, budget: Budget) -> None:
        """Search on for stages, for longer with more `effort`, or until they cost `enough`."""
        self._search_stages(_FIRST_LANES << effort, enough, budget)

    def _search_stages(self, lanes: int, enough: float, budget: Budget) -> None:
        earlier = self._stages.best
        with suppress(TimeLimitError):
            self._stages.run(lanes, enough, budget)
        if (last := self._stages.best) and last is not earlier:
            goal = goal_of(self._spaces, self._problem.network, last, budget.unlimited())
            self._offer_goal(goal, described(goal, last))

    @property
    def stages(self) -> list[Stage]:
        """Return a stage for each subspace in which stages can make every run end."""
        return list(self._stages.ends.values())

    def _offer(self, candidate: Candidate) -> None:
        """Offer a policy to the incumbent. Among equals, one that holds at any timing wins."""
        if candidate.policy.keeps_to_sensors(self._problem):
            self._incumbent.offer(candidate, candidate.ceiling, candidate.stages is None)

    def _offer_goal(self, goal: Goal, stages: FairStages | None = None) -> None:
        policy = as_policy(self._problem.network, goal.rules)
        self._offer(Candidate(policy, goal.floor, goal.ceiling, stages))

    def reach(self, goals: Sequence[Goal], effort: int, budget: Budget) -> None:
        """Try to reach each of `goals` that beats the incumbent, once for each `effort`.

        The cheapest must come first. Goals of the same cost are tried together.
        """
        for _, equals in groupby(goals, lambda goal: rounded(goal.ceiling)):
            together = list(equals)[-_MOST_GOALS_TOGETHER:]
            key = tuple(map(id, together))
            if (
                together[0].ceiling < self._incumbent.to_beat
                and self._efforts.get(key, -1) < effort
            ):
                self._efforts[key] = effort
                self._reach(together, effort, budget)

    def _reach(self, goals: list[Goal], effort: int, budget: Budget) -> None:
        """Offer a policy that starts in a goal, gets there by stages, or does so almost surely."""
        for goal in goals:
            if any(is_inside(self._origin, entrance) for entrance in goal.entrances):
                return self._offer_goal(goal)
            if stage := self._stage_into(goal):
                return self._offer_goal(
                    goal_of(self._spaces, self._problem.network, stage, budget, goal)
                )
        joint = Goal(
            tuple(rule for goal in goals for rule in goal.rules),
            tuple(entrance for goal in goals for entrance in goal.entrances),
            min(goal.floor for goal in goals),
            max(goal.ceiling for goal in goals),
        )
        if self._problem.dynamics.is_asynchronous:
            self._reach_almost_surely(joint, effort, budget)
        return None

    def _reach_almost_surely(self, goal: Goal, effort: int, budget: Budget) -> None:
        """Offer a policy that follows the paths of a reachability proof, if one is found."""
        strategies = reach_strategies(
            self._spaces, self._choices, self._origin, goal.entrances, effort, budget
        )
        if not strategies:
            return
        required, allowed = strategies[-1]
        usual = RequiredAction(
            np.full_like(self._origin, FREE), required[0].choice if required else allowed[0]
        )
        needed = list(dropwhile(lambda step: step.choice == usual.choice, required[::-1]))[::-1]
        policy = as_policy(self._problem.network, [*goal.rules, *self._rules_of([*needed, usual])])
        is_free = len(strategies[0].allowed) == self._spaces.flows.actions.count()
        self._from_proofs[id(policy)] = (
            policy,
            goal,
            self._rules_of(strategies[0].required) if is_free else None,
        )
        self._offer(Candidate(policy, goal.floor, goal.ceiling))

    def _rules_of(self, required: Sequence[RequiredAction]) -> list[Rule]:
        network = self._problem.network
        return [Rule(self._spaces.values_of(s), constant_policy(network, c)) for s, c in required]

    def steer(self, goals: Sequence[Goal], effort: int, budget: Budget) -> None:
        """Evolve policies toward the first of `goals`, and offer one that is proved to arrive."""
        if not (goals and self._problem.dynamics.is_asynchronous):
            return
        goal = goals[0]
        steering = Steering(self._problem, self._system, self._choices, goal)
        policies = [
            steering.whole_policy(outside) for outside in steering.evolve(budget)[:_POLICIES_TRIED]
        ]
        self.unproved = policies[:1]
        for policy in policies:
            if steering.arrives_almost_surely(policy, effort, budget):
                self._offer(Candidate(policy, goal.floor, goal.ceiling))
                return

    def rivals_of(self, policy: RulePolicy, budget: Budget) -> Iterator[RulePolicy]:
        """Yield an evolved policy that also reaches the goal of `policy` almost surely.

        There is none unless `policy` follows the paths of a reachability proof.
        """
        if id(policy) not in self._from_proofs:
            return
        _, goal, required = self._from_proofs[id(policy)]
        steering = Steering(self._problem, self._system, self._choices, goal)
        for outside in steering.evolve(budget.share(0.7))[:1]:
            with suppress(TimeLimitError):
                if steering.arrives_almost_surely(
                    short := steering.whole_policy(outside), 0, budget
                ):
                    yield short
                    return
            if required is not None:
                yield steering.whole_policy(outside, required)

    def _stage_into(self, goal: Goal) -> Stage | None:
        """Return the first stage found whose runs all end in an entrance of the goal, or None."""
        stages = self.stages
        ends = np.array([s.end for s in stages], np.uint8).reshape(len(stages), len(self._origin))
        arrives = np.flatnonzero(np.any([is_inside(ends, e) for e in goal.entrances], axis=0))
        return stages[arrives[0]] if len(arrives) else None
