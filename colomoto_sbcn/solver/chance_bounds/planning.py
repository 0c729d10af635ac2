"""Laws with a proved cost: find a cheap goal, then a sure way into it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile

import numpy as np

from ...engine.budget import Budget, SizeLimitError, TimeLimitError
from ...engine.chance.chain import StiffError
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..treatment import Stages, Treatment, held_treatment
from .confinement import best_within, bits_that_matter
from .judging import Candidate
from .paths import Turn
from .plans import Goal, Rule, as_treatment
from .stages import Stage, StageSearch, described, goal_of
from .steering import Steering
from .subspaces import FREE, Subspace, Subspaces, is_inside
from .way_in import ways_in

_FIRST_LANES = 40_000
_LANES_FROM_A_SEED = 4_000
_MOST_GOALS_TOGETHER = 6
_FIRST_FREE_BITS = 10
_MOST_FREE_BITS = 15
_LAWS_TRIED = 3


class Planner:
    """`offer` is given each law that is found, and says what a later one has to cost less than."""

    def __init__(
        self,
        problem: ControlProblem,
        system: BitSystem,
        spaces: Subspaces,
        choices: Sequence[Choice],
        offer: Callable[[Candidate | None], float],
    ) -> None:
        self._problem, self._system, self._spaces = problem, system, spaces
        self._choices, self._offer = choices, offer
        self._origin = spaces.of_values(agreed_bits(problem))
        self._stages = StageSearch(spaces, choices, [self._origin])
        self._goals: list[Goal] = []
        self._tried: set[object] = set()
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
        self._stages.run(lanes, enough, budget)
        if (best := self._stages.best) and self._is_new(id(best), self._stages.ceiling):
            goal = goal_of(self._spaces, self._problem.network, best, budget)
            self._offer_goal(goal, described(goal, best))

    def _is_new(self, *key: object) -> bool:
        is_new = key not in self._tried
        self._tried.add(key)
        return is_new

    def _offer_goal(self, goal: Goal, stages: Stages = ()) -> None:
        treatment = as_treatment(self._problem.network, goal.rules)
        self._offer(Candidate(treatment, goal.floor, goal.ceiling, stages))

    def explore(self, seeds: Iterable[Subspace], enough: float, budget: Budget) -> None:
        """Goals that held treatments give, from states that need not be reachable."""
        search = StageSearch(self._spaces, self._choices, seeds)
        search.run(_LANES_FROM_A_SEED, enough, budget)
        if search.best and search.ceiling < self._offer(None):
            known = (
                e for g in self._goals if g.ceiling <= search.ceiling + 1e-9 for e in g.entrances
            )
            if not any(is_inside(search.best.end, entrance) for entrance in known):
                self._goals.append(
                    goal_of(self._spaces, self._problem.network, search.best, budget)
                )

    def solve_within(self, subspace: Subspace, dose: Subspace, effort: int, budget: Budget) -> None:
        """The goal that an exact solve gives, with the actions that fit `dose`."""
        fits = is_inside(self._spaces.doses(self._choices), dose)
        if not (choices := [c for c, fit in zip(self._choices, fits, strict=True) if fit]):
            return
        held, free = bits = bits_that_matter(self._spaces, subspace, choices)
        is_small = len(free) <= min(_FIRST_FREE_BITS + 2 * effort, _MOST_FREE_BITS)
        if is_small and self._is_new(frozenset(held.items()), tuple(free), tuple(choices)):
            with suppress(SizeLimitError, StiffError):
                arguments = self._problem, self._system, self._spaces, bits, choices
                if goal := best_within(*arguments, self._offer(None), budget):
                    self._goals.append(goal)

    def solve_within_ends(self, effort: int, budget: Budget) -> None:
        """In the trap spaces where held treatments end, with the inputs that were held."""
        ends = list(self._stages.ends.values())
        if not ends:
            return
        lanes = self._spaces.lanes(
            np.array([s.end for s in ends]), self._spaces.doses([s.choice for s in ends])
        )
        for place in np.argsort(self._spaces.extreme_costs(lanes), kind="stable")[
            : 4 << effort
        ].tolist():
            dose = self._spaces.any_dose([self._choices[0], ends[place].choice])
            self.solve_within(ends[place].end, dose, effort, budget)

    def has_goal_at(self, cost: float) -> bool:
        return any(goal.ceiling <= cost for goal in self._goals)

    def reach_goals(self, effort: int, budget: Budget) -> None:
        """The cheapest first. Those of one cost are tried together."""
        self._goals = sorted(
            (g for g in self._goals if g.ceiling < self._offer(None)), key=lambda g: g.ceiling
        )
        for goal in self._goals:
            near = [
                g
                for g in self._goals
                if abs(g.ceiling - goal.ceiling) <= 1e-8 * max(1, abs(g.ceiling))
            ]
            near = near[-_MOST_GOALS_TOGETHER:]
            key = tuple(map(id, near))
            if goal.ceiling < self._offer(None) and self._efforts.get(key, -1) < effort:
                self._efforts[key] = effort
                self._reach(near, effort, budget)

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
        self._offer(Candidate(law, goal.floor, goal.ceiling))

    def _rules_of(self, turns: Sequence[Turn]) -> list[Rule]:
        network = self._problem.network
        return [Rule(self._spaces.values_of(s), held_treatment(network, c)) for s, c in turns]

    def steer_to_a_goal(self, effort: int, budget: Budget) -> None:
        """For the cheapest one that has no way in yet."""
        goals = [goal for goal in self._goals if goal.ceiling < self._offer(None)]
        if not (goals and self._problem.dynamics.is_asynchronous):
            return
        goal = min(goals, key=lambda goal: goal.ceiling)
        steering = Steering(self._problem, self._system, self._choices, goal)
        laws = [steering.whole_law(outside) for outside in steering.breed(budget)[:_LAWS_TRIED]]
        self.unproved = laws[:1]
        for law in laws:
            if steering.surely_arrives(law, effort, budget):
                self._offer(Candidate(law, goal.floor, goal.ceiling))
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
        stages = list(self._stages.ends.values())
        ends = np.array([stage.end for stage in stages], np.uint8).reshape(
            len(stages), len(self._origin)
        )
        arrives = np.flatnonzero(np.any([is_inside(ends, e) for e in goal.entrances], axis=0))
        return stages[arrives[0]] if len(arrives) else None
