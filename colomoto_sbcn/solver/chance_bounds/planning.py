"""Laws with a proved cost: held treatments in turn, or a sure way into a goal."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile, groupby

import numpy as np

from ...engine.budget import Budget, TimeLimitError
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..chance.solution import rounded
from ..treatment import FairPlan, Treatment, held_treatment
from .incumbent import BestLaw
from .judging import Candidate
from .paths import Turn
from .plans import Goal, Rule, as_treatment
from .stages import Stage, StageSearch, described, goal_of
from .steering import Steering
from .subspaces import FREE, Subspaces, is_inside
from .way_in import ways_in

_FIRST_LANES = 40_000
_MOST_GOALS_TOGETHER = 6
_LAWS_TRIED = 3


class Planner:
    def __init__(
        self,
        problem: ControlProblem,
        system: BitSystem,
        spaces: Subspaces,
        choices: Sequence[Choice],
        best: BestLaw,
    ) -> None:
        self._problem, self._system, self._spaces = problem, system, spaces
        self._choices, self._best = choices, best
        self._origin = spaces.of_values(agreed_bits(problem))
        self._stages = StageSearch(spaces, choices, [self._origin])
        self._efforts: dict[tuple[int, ...], int] = {}
        self._by_chance: dict[int, tuple[Treatment, Goal, list[Rule] | None]] = {}
        """By a law's id: its goal, and turns beside which any other action will do."""
        self.unproved: list[Treatment] = []
        """A law that heads for a cheap goal, but is not known to get there."""

    def hold_one(self, budget: Budget) -> None:
        self._extend_stages(1, -np.inf, budget)

    def hold_in_turn(self, effort: int, enough: float, budget: Budget) -> None:
        self._extend_stages(_FIRST_LANES << effort, enough, budget)

    def _extend_stages(self, lanes: int, enough: float, budget: Budget) -> None:
        earlier = self._stages.best
        with suppress(TimeLimitError):
            self._stages.run(lanes, enough, budget)
        if (last := self._stages.best) and last is not earlier:
            goal = goal_of(self._spaces, self._problem.network, last, budget.unlimited())
            self._offer_goal(goal, described(goal, last))

    @property
    def stages(self) -> list[Stage]:
        """One for each subspace in which held treatments can make every run end."""
        return list(self._stages.ends.values())

    def _offer_goal(self, goal: Goal, plan: FairPlan | None = None) -> None:
        treatment = as_treatment(self._problem.network, goal.rules)
        self._best.offer(Candidate(treatment, goal.floor, goal.ceiling, plan))

    def reach(self, goals: Sequence[Goal], effort: int, budget: Budget) -> None:
        """The cheapest come first. Those of one cost are tried together."""
        for _, equals in groupby(goals, lambda goal: rounded(goal.ceiling)):
            together = list(equals)[-_MOST_GOALS_TOGETHER:]
            key = tuple(map(id, together))
            if together[0].ceiling < self._best.to_beat and self._efforts.get(key, -1) < effort:
                self._efforts[key] = effort
                self._reach(together, effort, budget)

    def _reach(self, goals: list[Goal], effort: int, budget: Budget) -> None:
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
            self._reach_by_chance(joint, effort, budget)
        return None

    def _reach_by_chance(self, goal: Goal, effort: int, budget: Budget) -> None:
        ways = ways_in(self._spaces, self._choices, self._origin, goal.entrances, effort, budget)
        if not ways:
            return
        turns, allowed = ways[-1]
        usual = Turn(np.full_like(self._origin, FREE), turns[0].choice if turns else allowed[0])
        needed = list(dropwhile(lambda turn: turn.choice == usual.choice, turns[::-1]))[::-1]
        law = as_treatment(self._problem.network, [*goal.rules, *self._rules_of([*needed, usual])])
        is_free = len(ways[0].allowed) == self._spaces.flows.actions.count()
        self._by_chance[id(law)] = law, goal, self._rules_of(ways[0].turns) if is_free else None
        self._best.offer(Candidate(law, goal.floor, goal.ceiling))

    def _rules_of(self, turns: Sequence[Turn]) -> list[Rule]:
        network = self._problem.network
        return [Rule(self._spaces.values_of(s), held_treatment(network, c)) for s, c in turns]

    def steer(self, goals: Sequence[Goal], effort: int, budget: Budget) -> None:
        """To the first of `goals`, which has no way in yet."""
        if not (goals and self._problem.dynamics.is_asynchronous):
            return
        goal = goals[0]
        steering = Steering(self._problem, self._system, self._choices, goal)
        laws = [steering.whole_law(outside) for outside in steering.breed(budget)[:_LAWS_TRIED]]
        self.unproved = laws[:1]
        for law in laws:
            if steering.surely_arrives(law, effort, budget):
                self._best.offer(Candidate(law, goal.floor, goal.ceiling))
                return

    def rivals_of(self, law: Treatment, budget: Budget) -> Iterator[Treatment]:
        """If `law` gets to its goal by chance: bred laws that surely get there too."""
        if id(law) not in self._by_chance:
            return
        _, goal, turns = self._by_chance[id(law)]
        steering = Steering(self._problem, self._system, self._choices, goal)
        for outside in steering.breed(budget.portion(0.7 * budget.remaining))[:1]:
            with suppress(TimeLimitError):
                if steering.surely_arrives(short := steering.whole_law(outside), 0, budget):
                    yield short
                    return
            if turns is not None:
                yield steering.whole_law(outside, turns)

    def _stage_into(self, goal: Goal) -> Stage | None:
        stages = self.stages
        ends = np.array([s.end for s in stages], np.uint8).reshape(len(stages), len(self._origin))
        arrives = np.flatnonzero(np.any([is_inside(ends, e) for e in goal.entrances], axis=0))
        return stages[arrives[0]] if len(arrives) else None
