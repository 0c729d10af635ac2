"""Plan by simulation: a local search, in which each step is a race among neighbouring schedules.

It starts from the constant treatments. Races begin with few runs, and get more once those find
nothing better. What is found is then judged as `evaluate` would, on fresh runs.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...advice import option
from ...engine.arrays import Grid
from ...engine.budget import GRACE, Budget, SizeLimitError, TimeLimitError
from ...engine.runtime.clock import CLOCK
from ...errors import LimitError
from ...evaluation.outcome import Outcome, Settings, usual_runs
from ...experiment.sampled.simulation import Effort
from ...explicit.solution import SIMULATE, Stop
from ...model.actions import ActionSpace
from ...model.cohort import Members
from ...model.plan_options import PlanOptions
from ...model.schedule import Timetable
from .neighbours import ScheduleSpace, changes_of
from .outcome import Alternative, Planned, outcomes_beside, tighter_options
from .racing import STANDARD_ERRORS, Race, Ranking
from .trials import Trials

_Key = tuple[str, int]
_BEST, _CONSTANT, _STRETCH = ("", 0), ("max_changes", 0), ("stretch", 0)
_FIRST_RUNS, _RUNS_PER_FIRST = 32, 256
_MOST_FIRST_RUNS = 1 << 13
_NEIGHBOURS, _FEW_NEIGHBOURS = 256, 64
_RUNS_OF_A_FIRST_HEAT = 1024
_QUIET_RACES, _QUIET_RACES_WITHOUT_CHANCE = 1, 12
_SHARE_FOR_RIVALS = 1 / 16
"""The part of the memory for the schedules of one race, which makes several copies of them."""
_FRESH_RUNS = 20_000
_MOST_ALTERNATIVES = 12
_SECONDS_TO_JUDGE_A_MEMBER, _SECONDS_TO_JUDGE_A_GROWTH_RATE = 0.01, 2.0


class SimulatedPlanner:
    """Searches for one schedule for a cohort: by its weighted mean, or by its worst member."""

    def __init__(
        self,
        members: Members,
        offered: ActionSpace,
        options: PlanOptions,
        settings: Settings,
        budget: Budget,
    ) -> None:
        self._members = members
        self._budget = budget
        self._is_brief = not settings.all_nodes
        fewest = _FIRST_RUNS if self._is_brief else usual_runs(members)
        effort = Effort(max(fewest, _FRESH_RUNS // len(members)), goes_on=True, stops_early=True)
        self._settings = settings._replace(method=SIMULATE, effort=effort)
        memory = int(_SHARE_FOR_RIVALS * budget.free_memory)
        self._space = space = ScheduleSpace(members.first.network, offered, options, memory)
        began = CLOCK.now()
        self._trials = Trials(members, space, settings.seed, budget.overtime())
        each = _SECONDS_TO_JUDGE_A_MEMBER
        if members.first.is_growth_rate:
            each = _SECONDS_TO_JUDGE_A_GROWTH_RATE
        self._seconds_to_judge = 2 * (CLOCK.now() - began) + each * len(members)
        self._random = np.random.default_rng([settings.seed, 1])
        self._found = {_BEST: space.nothing, _CONSTANT: space.nothing}
        """The best schedule so far: of all, and under each tighter limit."""
        self._losses: dict[Timetable, tuple[float, float]] = {}
        """How much more than the best some simpler schedules cost, with a standard error."""
        self._good = [space.nothing]
        self._reference: float | None = None
        """The cost of the best constant treatment."""
        self._stop: Stop | None = None

    def plan(self) -> Planned:
        """Return the best schedule that is found, by the tolerance, the time limit or Ctrl-C."""
        planned = None
        try:
            while planned is None:  # the search goes on without what has broken a constraint
                self._search_in_stages()
                planned = self._judge(self._budget)
        except KeyboardInterrupt:
            self._stop = Stop.INTERRUPTED
            while planned is None:
                planned = self._judge(self._budget.at_most(GRACE / 2 + self._seconds_to_judge))
        return planned

    def _search_in_stages(self) -> None:
        budget, options = self._budget, self._space.options
        kept = min(self._seconds_to_judge, budget.remaining / 2)
        searching = budget.share(0.9).overtime(-max(0, kept))
        if options.max_changes == 0 or options.intervals == 1:
            self._attempt(self._try_constants, searching.share(0.8))
        else:
            self._attempt(self._try_constants, searching.share(0.3))
            self._attempt(self._search_all, searching.share(0.6))
        self._attempt(self._search_simpler, searching.share(0.5))
        self._attempt(self._simplify, searching)

    def _attempt(self, stage: Callable[[], None], budget: Budget) -> None:
        self._trials.use_budget(budget)
        try:
            stage()
        except TimeLimitError:
            self._stop = Stop.TIME_LIMIT
        except (SizeLimitError, MemoryError):
            self._stop = Stop.MEMORY_LIMIT

    def _try_constants(self) -> None:
        self._budget.status.stage = "trying constant treatments"
        space = self._space.within(replace(self._space.options, max_changes=0))
        self._trials.add_worst_member(space.nothing)
        self._trials.settle([space.nothing, *space.near(space.nothing, [], 7, self._random)])
        try:
            self._search(space, _CONSTANT, is_thorough=True)
        finally:
            self._found[_BEST] = self._found[_CONSTANT]

    def _search_all(self) -> None:
        self._budget.status.stage = "searching for a schedule"
        if self._space.listed() is None:
            self._try_pairs()
        self._search(self._space, _BEST, is_thorough=True)

    def _try_pairs(self) -> None:
        """Race the best constant treatment against two drugs in turn, to start the search from."""
        schedules = [self._found[_BEST], *self._space.in_turn(self._random)]
        race = Race(self._trials, schedules, self._reference)
        try:
            race.run(_FIRST_RUNS // 2, _RUNS_OF_A_FIRST_HEAT)
        finally:
            self._good = [*self._take(race.ranking, _BEST, True)[:4], *self._good]

    def _search_simpler(self) -> None:
        if self._is_brief:
            return
        self._budget.status.stage = "finding simpler schedules"
        space = self._space
        stretches = space.single_stretches(self._found[_BEST])
        if stretches:
            race = Race(self._trials, [space.nothing, *stretches], self._reference)
            self._found[_STRETCH] = space.nothing
            self._take(race.run(_FIRST_RUNS, _RUNS_PER_FIRST * _FIRST_RUNS), _STRETCH, False)
        tighter = tighter_options(space.options, space.timetable(self._found[_BEST]))
        for limit, most, options in sorted(tighter, key=lambda own: own[1])[:_MOST_ALTERNATIVES]:
            if (limit, most) not in self._found:
                self._found[limit, most] = self._found.get((limit, most - 1), space.nothing)
                self._search(space.within(options), (limit, most), is_thorough=False)

    def _search(self, space: ScheduleSpace, key: _Key, is_thorough: bool) -> None:
        """Improve the schedule that is found under `key`, until races show none better."""
        listed, first_runs, quiet = space.listed(), _FIRST_RUNS, 0
        others = [*self._found.values(), *self._good]
        needed = _QUIET_RACES
        if is_thorough and not (self._trials.is_random or listed):
            needed = _QUIET_RACES_WITHOUT_CHANCE
        while quiet < needed:
            best = self._found[key]
            if listed is None:
                count = _NEIGHBOURS if is_thorough else _FEW_NEIGHBOURS
                rivals = space.near(best, others, count, self._random)
            else:
                rivals = _without(listed, best)
            reference = None if key == _CONSTANT and is_thorough else self._reference
            race = Race(self._trials, [best, *rivals], reference)
            try:
                runs = max(first_runs, _RUNS_OF_A_FIRST_HEAT // (1 + len(rivals)))
                race.run(runs, _RUNS_PER_FIRST * runs, may_force=first_runs < _MOST_FIRST_RUNS)
            finally:
                others = self._take(race.ranking, key, is_thorough)
            ranking = race.ranking
            is_over = ranking.is_conclusive or not is_thorough or first_runs >= _MOST_FIRST_RUNS
            if ranking.gain > 1 and not (listed and is_over):
                quiet = 0
            elif is_over and not (is_thorough and self._trials.add_worst_member(self._found[key])):
                quiet += 1
            else:
                first_runs = min(_MOST_FIRST_RUNS, 4 * first_runs)

    def _take(self, ranking: Ranking, key: _Key, is_thorough: bool) -> list[Grid]:
        """Take note of a race's winner, and return the schedules to go on from."""
        if ranking.winner is not None:
            self._found[key] = ranking.winner
        if is_thorough and ranking.cost < math.inf:
            self._budget.status.best_estimate = ranking.cost
            if key == _CONSTANT:
                self._reference = ranking.cost
                self._good = [*ranking.runners_up[:4], *self._good][:12]
        return ranking.runners_up

    def _simplify(self) -> None:
        """Try the best without each drug and phase, and keep only what clearly helps.

        The best constant treatment is kept likewise, and any other schedule that costs less.
        """
        self._budget.status.stage = "choosing among the best"
        space, found = self._space, self._found
        self._trials.settle(_distinct(found.values()))
        others = [*found.values(), space.nothing]
        self._losses = self._simplified(_BEST, space.with_less, [found[_CONSTANT]], others)
        if not changes_of(found[_BEST]):
            found[_CONSTANT] = found[_BEST]
        for key in (_CONSTANT, _STRETCH):  # either may yet become the plan
            is_other = key in found and (found[key] != found[_BEST]).any()
            if is_other and len(space.timetable(found[key]).drugs) > 1:
                self._simplified(key, space.without_a_drug, [], [])

    def _simplified(
        self, key: _Key, less: Callable[[Grid], list[Grid]], simple: list[Grid], others: list[Grid]
    ) -> dict[Timetable, tuple[float, float]]:
        """Replace a schedule by `less` of it or a `simple` one, until each is clearly worse.

        Return the losses beside it of the last that were tried, with their standard errors.
        """
        given_up, found = list[Timetable](), {}
        while self._space.timetable(self._found[key]) not in given_up:
            best = self._found[key]
            given_up.append(self._space.timetable(best))
            simpler = _distinct([best, *simple, *less(best)])
            schedules = _distinct([*simpler, *others])
            if self._is_brief:  # it reports no losses, and a near tie takes the most runs
                simple, others = (_without(own, best) for own in (simple, others))
            timetables = [self._space.timetable(schedule) for schedule in schedules]
            for losses in Race(self._trials, schedules).losses(_RUNS_OF_A_FIRST_HEAT, _FRESH_RUNS):
                as_good = [
                    number
                    for number, (loss, error) in losses.items()
                    if (loss <= STANDARD_ERRORS * error if number < len(simpler) else loss < 0)
                    and timetables[number] not in given_up
                ]
                chosen = min(as_good, key=losses.__getitem__, default=0)
                found = {
                    timetables[number]: (loss - losses[chosen][0], error)
                    for number, (loss, error) in losses.items()
                }
                self._found[key] = schedules[chosen]
        return found

    def _judge(self, budget: Budget) -> Planned | None:
        """Evaluate what was found, or rule out the best and return None if it proves unsafe."""
        budget.status.stage = "simulating fresh runs"
        space, found = self._space, self._found
        if self._trials.is_unsafe(found[_BEST]):
            self._rule_out(found[_BEST])
            return None
        nothing = None if self._is_brief else space.nothing
        schedules = [found[_BEST], nothing, found[_CONSTANT], found.get(_STRETCH)]
        timetables = [
            None if own is None or self._trials.is_unsafe(own) else space.timetable(own)
            for own in schedules
        ]
        first = Outcome(self._members, space.timetable(found[_BEST]), self._settings)
        outcomes = outcomes_beside(first, space.options, timetables)
        first.assess(budget, list(outcomes.values()))
        if first.solution.violation:
            self._rule_out(found[_BEST])
            return None
        first.require_settled()
        safe = {own: outcome for own, outcome in outcomes.items() if not outcome.solution.violation}
        _, untreated, constant, stretch = map(safe.get, timetables)
        # Noise may put a simpler schedule first after all, and then the plan is that one.
        settled = [own for own in safe.values() if own.value.standard_error < math.inf]
        best = min(settled, key=lambda outcome: outcome.value.cost)
        best.take(replace(best.solution, stopped_by=self._stop))
        best.untreated = first.untreated
        alternatives = tuple(self._alternatives(best, first, settled))
        planned = Planned(space.options, best, untreated, constant, stretch, alternatives, False)
        if planned.spared and planned.spared.falls_short_of(space.options.min_viability, budget):
            assert best.schedule is not None
            self._rule_out(space.array(best.schedule))
            return None
        return planned

    def _rule_out(self, schedule: Grid) -> None:
        """Drop an unsafe schedule wherever it was the best, and what was compared with it."""
        if not schedule.any() and self._trials.is_unsafe(schedule):
            raise self._nothing_is_safe()
        self._trials.rule_out(schedule)
        constant = self._found[_CONSTANT]
        if self._trials.is_unsafe(constant):
            constant = self._space.nothing
        self._found = {_BEST: constant, _CONSTANT: constant}
        self._losses = {}

    def _nothing_is_safe(self) -> BaseException:
        if self._stop is Stop.INTERRUPTED:
            return KeyboardInterrupt()
        return LimitError(
            "every schedule that was tried broke a constraint in some simulated cell",
            remedy=(
                f"Loosen the constraints, raise {option('time_limit')}, or use "
                f"{option('method', 'exact')}."
            ),
        )

    def _alternatives(
        self, best: Outcome, compared: Outcome, judged: list[Outcome]
    ) -> Iterator[Alternative]:
        """Yield the best simpler schedules, from their losses beside the one `compared`."""
        figures = {}
        for schedule, (loss, error) in self._losses.items():
            figures[schedule] = float(compared.value.cost) + loss, error
        for outcome in judged:
            assert outcome.schedule is not None
            error = math.hypot(outcome.value.standard_error, best.value.standard_error)
            figures[outcome.schedule] = float(outcome.value.cost), error
        assert best.schedule is not None
        least = float(best.value.cost)
        for limit, most, options in tighter_options(self._space.options, best.schedule):
            allowed = [own for own in figures if options.allows(own) and figures[own][0] >= least]
            if allowed and not self._is_brief:
                schedule = min(allowed, key=figures.__getitem__)
                cost, error = figures[schedule]
                yield Alternative(limit, most, schedule, cost, cost - least, error, False)


def _distinct(schedules: Iterable[Grid]) -> list[Grid]:
    return list({schedule.tobytes(): schedule for schedule in schedules}.values())


def _without(schedules: list[Grid], one: Grid) -> list[Grid]:
    return [schedule for schedule in schedules if (schedule != one).any()]
