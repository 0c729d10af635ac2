"""Plan by simulation: a local search, in which each step is a race among neighbouring schedules.

It starts from the constant treatments. Races begin with few runs, and get more once those find
nothing better. The figures that are reported come from fresh runs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...engine.arrays import Floats, Grid, Longs
from ...engine.budget import Budget, SizeLimitError, TimeLimitError
from ...errors import LimitError
from ...evaluation.dish import Dish
from ...evaluation.halving import halving
from ...explicit.solution import Stop
from ...model.actions import ActionSpace
from ...model.objective import SETTLED
from ...model.plan_options import PlanOptions
from ...model.problem import ControlProblem
from ...model.schedule import Timetable
from ...model.stating import readouts
from .fresh_runs import SECONDS_OF_GRACE, FreshRuns
from .neighbours import ScheduleSpace
from .outcome import Alternative, Planned, tighter_options
from .racing import Race, Ranking

_BEST, _CONSTANT = ("", 0), ("max_changes", 0)
_FIRST_RUNS, _RUNS_PER_FIRST = 32, 256
_MOST_FIRST_RUNS = 1 << 13
_NEIGHBOURS, _FEW_NEIGHBOURS = 256, 64
_RUNS_OF_A_FIRST_HEAT = 1024
_QUIET_RACES, _QUIET_RACES_WITHOUT_CHANCE = 1, 12
_SHARES = {"constant": 0.3, "best": 0.7, "simpler": 0.82, "choice": 0.9}
"""The part of the time limit by which each stage of the search must end."""
_SHARE_FOR_RIVALS = 1 / 16
"""The part of the memory for the schedules of one race, which makes several copies of them."""
_RUNS_TO_SETTLE = 128
_FRESH_RUNS = 20_000
_MOST_ALTERNATIVES = 12
_FEW_MEMBERS, _MOST_MEMBERS_ADDED = 8, 8


class SimulatedPlanner:
    """Searches for one schedule for some problems: by their weighted mean, or by their worst.

    For the worst of many, only those race that have been the worst under some good schedule.
    """

    def __init__(
        self,
        problems: Sequence[ControlProblem],
        weights: Sequence[float],
        offered: ActionSpace,
        options: PlanOptions,
        seed: int,
        budget: Budget,
        is_brief: bool,
    ) -> None:
        self._problems, self._weights, self._budget = problems, np.array(weights), budget
        self._is_worst, self._is_brief = options.is_worst, is_brief
        memory = int(_SHARE_FOR_RIVALS * budget.free_memory)
        self._space = space = ScheduleSpace(problems[0].network, offered, options, memory)
        shares = [name for name in space.inputs if options.affordable(name)[0] < 1]
        durations = [float(options.interval)] * options.intervals
        self._dish = Dish(
            problems, space.inputs, shares, durations, seed, budget.overtime(SECONDS_OF_GRACE)
        )
        self._random = np.random.default_rng([seed, 1])
        self._is_random = bool(shares or problems[1:] or problems[0].has_draws)
        self._suspects = list(range(len(problems) if len(problems) <= _FEW_MEMBERS else 0))
        self._found: dict[tuple[str, int], Grid] = {}
        """The best schedule so far under each tighter limit, and under `_BEST` the best of all."""
        self._good = [space.nothing]
        self._reference: float | None = None
        """The cost of the best constant treatment."""
        self._stop: Stop | None = None

    def plan(self) -> Planned:
        """Return the best schedule that is found, by the tolerance, the time limit or Ctrl-C."""
        budget, seconds = self._budget, self._budget.remaining
        stages = {
            "constant": self._try_constants,
            "best": self._search_all,
            "simpler": self._search_simpler,
            "choice": self._choose,
        }
        try:
            for name, stage in stages.items():
                is_last_search = name == "constant" and self._is_constant
                share = _SHARES["best" if is_last_search else name]
                self._attempt(
                    stage,
                    budget.portion(
                        budget.remaining - (1 - share) * seconds if seconds < math.inf else seconds
                    ),
                )
        except KeyboardInterrupt:
            self._stop, budget = Stop.INTERRUPTED, budget.portion(SECONDS_OF_GRACE / 2)
        budget.status.stage = "simulating fresh runs"
        return self._conclude(budget)

    @property
    def _is_constant(self) -> bool:
        return self._space.options.max_changes == 0 or self._space.options.intervals == 1

    def _attempt(self, stage: Callable[[], None], budget: Budget) -> None:
        self._dish.use_budget(budget)
        try:
            stage()
        except TimeLimitError:
            self._stop = Stop.TIME_LIMIT
        except (SizeLimitError, MemoryError):
            self._stop = Stop.MEMORY_LIMIT

    def _draw(self, count: int) -> Longs:
        """Return the members of `count` cells in each group: the suspects, or all in proportion."""
        if self._is_worst:
            return np.repeat(self._suspects, count).reshape(-1, count)
        points = (np.arange(count) + self._random.random()) / count
        return np.searchsorted(np.cumsum(self._weights)[:-1], points, side="right")[np.newaxis]

    def _try_constants(self) -> None:
        self._budget.status.stage = "trying constant treatments"
        space = self._space.within(replace(self._space.options, max_changes=0))
        self._found[_CONSTANT] = self._found[_BEST] = space.nothing
        self._suspect(space.nothing)
        self._settle([space.nothing, *space.near(space.nothing, [], 7, self._random)])
        try:
            self._search(space, _CONSTANT, is_thorough=True)
        finally:
            self._found[_BEST] = self._found[_CONSTANT]

    def _search_all(self) -> None:
        self._budget.status.stage = "searching for a schedule"
        if self._is_constant:
            return
        if self._space.listed() is None:
            self._try_pairs()
        self._search(self._space, _BEST, is_thorough=True)

    def _try_pairs(self) -> None:
        """Race the best constant treatment against two drugs in turn, to start the search from."""
        schedules = [self._found[_BEST], *self._space.in_turn(self._random)]
        race = Race(self._dish, self._draw, schedules, self._reference, self._is_random)
        try:
            race.run(_FIRST_RUNS // 2, _RUNS_OF_A_FIRST_HEAT)
        finally:
            self._good = [*self._take(race.ranking, _BEST, True)[:4], *self._good]

    def _search_simpler(self) -> None:
        self._budget.status.stage = "finding simpler schedules"
        for limit, most, options in self._tighter():
            if (limit, most) not in self._found:
                self._found[limit, most] = self._found.get((limit, most - 1), self._space.nothing)
                self._search(self._space.within(options), (limit, most), is_thorough=False)

    def _tighter(self) -> list[tuple[str, int, PlanOptions]]:
        """Return the tighter options, the tightest first."""
        best = self._space.timetable(self._found.get(_BEST, self._space.nothing))
        lowest = sorted(tighter_options(self._space.options, best), key=lambda own: own[1])
        return [] if self._is_brief else lowest[:_MOST_ALTERNATIVES]

    def _search(self, space: ScheduleSpace, key: tuple[str, int], is_thorough: bool) -> None:
        """Improve the schedule that is found under `key`, until races show none better."""
        listed, first_runs, quiet = space.listed(), _FIRST_RUNS, 0
        others = [*self._found.values(), *self._good]
        needed = (
            _QUIET_RACES
            if self._is_random or listed or not is_thorough
            else _QUIET_RACES_WITHOUT_CHANCE
        )
        while quiet < needed:
            best, count = self._found[key], _NEIGHBOURS if is_thorough else _FEW_NEIGHBOURS
            rivals = (
                space.near(best, others, count, self._random)
                if listed is None
                else [s for s in listed if (s != best).any()]
            )
            race = Race(
                self._dish,
                self._draw,
                [best, *rivals],
                None if key[0] and is_thorough else self._reference,
                self._is_random,
            )
            try:
                runs = max(first_runs, _RUNS_OF_A_FIRST_HEAT // (1 + len(rivals)))
                race.run(runs, _RUNS_PER_FIRST * runs, may_force=first_runs < _MOST_FIRST_RUNS)
            finally:
                others = self._take(race.ranking, key, is_thorough)
            ranking = race.ranking
            is_over = ranking.is_conclusive or not is_thorough or first_runs >= _MOST_FIRST_RUNS
            if ranking.gain > 1 and not (listed and is_over):
                quiet = 0
            elif is_over and not (is_thorough and self._suspect(self._found[key])):
                quiet += 1
            else:
                first_runs = min(_MOST_FIRST_RUNS, 4 * first_runs)

    def _take(self, ranking: Ranking, key: tuple[str, int], is_thorough: bool) -> list[Grid]:
        """Take note of a race's winner, and return the schedules to go on from."""
        if ranking.winner is not None:
            self._found[key] = ranking.winner
        if is_thorough and ranking.cost < math.inf:
            self._budget.status.best_estimate = ranking.cost
            self._reference = ranking.cost if key[0] else self._reference
            self._good = [*ranking.runners_up[:4], *self._good][:12] if key[0] else self._good
        return ranking.runners_up

    def _settle(self, schedules: Sequence[Grid]) -> None:
        members = self._draw(_RUNS_TO_SETTLE if self._is_random else 2)
        self._dish.settle(np.array(schedules), self._dish.cells(members.ravel()))

    def _suspect(self, schedule: Grid) -> bool:
        """Add the worst member under a schedule to those that race, and tell if it is new."""
        if not self._is_worst or len(self._suspects) >= min(
            len(self._problems), _FEW_MEMBERS + _MOST_MEMBERS_ADDED
        ):
            return False
        worst = worst_member(self._dish, schedule, len(self._problems))
        self._suspects += [worst] * (is_new := worst not in self._suspects)
        return is_new

    def _choose(self) -> None:
        """Keep the best constant treatment, unless another schedule is clearly better."""
        self._budget.status.stage = "choosing among the best"
        constant, finalists = self._found[_CONSTANT], _distinct(self._found.values())
        self._settle(finalists)
        if rivals := [schedule for schedule in finalists if (schedule != constant).any()]:
            ranking = Race(self._dish, self._draw, [constant, *rivals], None, self._is_random).run(
                _RUNS_OF_A_FIRST_HEAT, 2 * _FRESH_RUNS, False
            )
            self._found[_BEST] = constant if ranking.winner is None else ranking.winner

    def _conclude(self, budget: Budget) -> Planned:
        """Work out the figures of the best schedule and its rivals, all on the same fresh cells."""
        space, found = self._space, self._found
        best = found.get(_BEST, space.nothing)
        schedules = _distinct([best, *found.values(), *[space.nothing] * (not self._is_brief)])
        fresh = FreshRuns(
            self._dish, schedules, self._picked(schedules, budget), self._draw, budget
        )
        fresh.run(_FRESH_RUNS if self._is_random else 2)
        safe = {
            space.timetable(schedule): row
            for row, schedule in enumerate(schedules)
            if not fresh.is_broken[row]
        }
        if not safe and self._stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if not safe:
            raise LimitError(
                "every schedule that was tried broke a constraint in some simulated cell",
                remedy='Loosen the constraints, raise time_limit, or use method="exact".',
            )
        solutions = {
            timetable: fresh.solution(row, timetable, self._has_readouts, self._is_random)
            for timetable, row in safe.items()
        }
        return Planned(
            replace(next(iter(solutions.values())), stopped_by=self._stop),
            solutions.get(space.timetable(space.nothing)),
            solutions.get(space.timetable(found.get(_CONSTANT, space.nothing))),
            tuple(self._alternatives(safe, fresh)),
            has_all_constants=False,
        )

    def _alternatives(
        self, rows: Mapping[Timetable, int], fresh: FreshRuns
    ) -> Iterator[Alternative]:
        """Yield the simpler schedules among `rows`, of which the first is the plan's own."""
        space, best = self._space, next(iter(rows))
        for limit, most, options in tighter_options(space.options, best):
            allowed = [timetable for timetable in rows if options.allows(timetable)]
            searched = [
                space.timetable(own) for key, own in self._found.items() if key == (limit, most)
            ]
            # Picking by the fresh runs would bias their figures.
            picks = [own for own in searched if own in allowed] or sorted(
                allowed, key=lambda own: -own.changes
            )
            for timetable in picks[:1]:
                loss, error = fresh.difference(rows[timetable], rows[best])
                cost = fresh.cost(rows[timetable])
                yield Alternative(
                    limit, most, timetable, cost, loss, error * self._is_random, False
                )

    @cached_property
    def _has_readouts(self) -> bool:
        """Tell whether the last moment of the runs gives the readouts, and not a mean over time."""
        problem = self._problems[0]
        swings = problem.objective.washout == SETTLED and not problem.dynamics.is_asynchronous
        is_shared = all(readouts(p).keys() == readouts(problem).keys() for p in self._problems)
        return bool(problem.objective.horizon) and is_shared and not (swings or self._is_worst)

    def _picked(self, schedules: Sequence[Grid], budget: Budget) -> list[int] | None:
        """Pick each schedule's worst member by separate runs, which keeps its figure unbiased."""
        if not self._is_worst:
            return None
        picked = []
        for place, schedule in enumerate(schedules):
            self._dish.use_budget(budget.portion(budget.remaining / 2 / (len(schedules) - place)))
            latest = self._suspects[-1] if self._suspects else 0
            picked.append(worst_member(self._dish, schedule, len(self._problems), latest))
        return picked


def _distinct(schedules: Iterable[Grid]) -> list[Grid]:
    return list({schedule.tobytes(): schedule for schedule in schedules}.values())


def worst_member(dish: Dish, schedule: Grid, count: int, fallback: int | None = None) -> int:
    """Return the member that costs most.

    At a time limit it is the worst so far, if there is a `fallback` for when no run has ended.
    """

    def means_of(members: Longs, runs: int) -> Floats:
        costs = dish.costs(schedule[np.newaxis], dish.cells(np.repeat(members, runs)))
        return np.where(costs.is_broken, np.inf, costs.paid).reshape(-1, runs).mean(axis=1)  # type: ignore[no-any-return]

    leaders, runs = [fallback or 0], max(_FIRST_RUNS, _FRESH_RUNS // count // 4)
    try:
        leaders.extend(halving(np.arange(count), means_of, runs))
    except TimeLimitError:
        if fallback is None:
            raise
    return leaders[-1]
