"""Plan over the explored states: the constant treatments, the best schedule, and simpler ones."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...engine.budget import Budget, TimeLimitError
from ...errors import InfeasibleError, LimitError, failed_check
from ...evaluation.outcome import Outcome, Settings, usual_runs
from ...experiment.explored.costs import growth_value
from ...experiment.explored.growth_rate import growth_rates
from ...experiment.explored.population import Population
from ...experiment.explored.stages import Stages
from ...experiment.treatment import Stage
from ...explicit.solution import (
    EXACT,
    Solution,
    Stop,
    Value,
    bounded_value,
    bounds_meet,
    difference,
    in_fractions,
)
from ...model.culture import too_many_cells
from ...model.plan_options import PlanOptions
from ...model.schedule import NOTHING, Timetable
from .branching import BranchAndBound
from .outcome import Alternative, Planned, outcomes_beside, tighter_options
from .repeating import RepeatingSearch
from .shortlist import Shortlist

_SHARE_FOR_ALTERNATIVES = 0.1
_OPERATIONS_FOR_TIES = 2e8
"""The work that may follow the proof of a cost, to find the least dose at that cost."""
_OPERATIONS_FOR_AN_ALTERNATIVE = 2e9
_MOST_SEARCHED_ALTERNATIVES = 24
_FEW_STATES, _ARMS_AT_ONCE = 4096, 64


class ExactPlanner:
    """Holds a population under every dosing on offer, of which `NOTHING` is the first."""

    def __init__(
        self, population: Population, options: PlanOptions, settings: Settings, budget: Budget
    ) -> None:
        self._population = population
        self._dosings = population.members[0].dosings
        self._options = options
        self._settings = settings
        self._is_brief = not settings.all_nodes
        self._budget = budget.holding(
            sum(member.bytes for member in population.members), "the explored states"
        )
        self._shortlist = Shortlist(options, self._budget.status, population.cohort.first.cost_unit)
        self._has_all_constants, self._stop = False, Stop.TIME_LIMIT
        self._lower = -math.inf

    def plan(self) -> Planned:
        """Return the best schedule that is found by the limits, or by Ctrl-C."""
        budget, options, bounds = self._budget, self._options, dict[tuple[str, int], float]()
        stretches = []
        try:
            self._attempt(budget, self._try_constants)
            budget.status.stage = "searching for a schedule"
            main = budget.share(1 - _SHARE_FOR_ALTERNATIVES)
            self._attempt(main, lambda: self._search(options, is_main=True))
            budget.status.stage = "finding simpler schedules"
            stretches = [] if self._is_brief else options.single_stretches(self._dosings)
            self._attempt(budget.share(1 / 2), partial(self._try, stretches))
            for limit, most, tighter in self._tighter()[:_MOST_SEARCHED_ALTERNATIVES]:
                part = budget.share(1 / 2)
                bounds[limit, most] = self._attempt(part, partial(self._search, tighter))
        except KeyboardInterrupt:
            self._stop = Stop.INTERRUPTED
        return self._conclude(stretches, bounds)

    def _conclude(
        self, stretches: list[Timetable], bounds: Mapping[tuple[str, int], float]
    ) -> Planned:
        options, shortlist, members = self._options, self._shortlist, self._population.cohort
        best = shortlist.best(options)
        if best is None:
            raise self._nothing_found()
        if shortlist.costs[best] > self._population.most_count:
            raise too_many_cells("horizon", self._population.most_count)
        solution = self._solution(best, self._lower)
        if not solution.value.is_optimal:
            solution = replace(solution, stopped_by=self._stopped_by)
        others = [
            options.constant(NOTHING) if options.constant(NOTHING) in shortlist.costs else None,
            shortlist.best(replace(options, max_changes=0)),
            min(filter(shortlist.costs.__contains__, stretches), key=shortlist.score, default=None),
        ]
        effort = self._settings.effort._replace(runs=usual_runs(members))
        outcome = Outcome(members, best, self._settings._replace(method="auto", effort=effort))
        outcomes = outcomes_beside(outcome, options, others)
        for schedule, own in outcomes.items():
            assert schedule is not None
            own.take(solution if own is outcome else self._solution(schedule))
        untreated, constant, stretch = map(outcomes.get, others)
        alternatives = tuple(self._alternatives(solution.value, bounds))
        return Planned(
            options, outcome, untreated, constant, stretch, alternatives, self._has_all_constants
        )

    @property
    def _stopped_by(self) -> Stop | None:
        """Return what ended a search that has no proof."""
        return self._stop

    def _tighter(self) -> list[tuple[str, int, PlanOptions]]:
        best = self._shortlist.best(self._options)
        return list(tighter_options(self._options, best)) if best and not self._is_brief else []

    def _attempt(self, budget: Budget, work: Callable[[], float]) -> float:
        """Return what `work` does within a budget, or minus infinity if it meets a limit."""
        self._population.use_budget(budget)
        try:
            budget.check()
            return work()
        except (LimitError, MemoryError) as error:
            if not self._shortlist.costs and not self._has_all_constants:
                raise
            if not isinstance(error, TimeLimitError):
                self._stop = Stop.MEMORY_LIMIT
            return -math.inf

    def _try_constants(self) -> float:
        self._budget.status.stage = "trying constant treatments"
        constants = map(self._options.constant, self._dosings)
        self._try(list(filter(self._options.allows, constants)))
        self._has_all_constants = True
        return 0.0

    def _try(self, schedules: Sequence[Timetable]) -> float:
        """Put on the shortlist some schedules of a phase or two, each phase advanced at once."""
        population, options = self._population, self._options
        terminal = population.terminal
        number = {dosing: place for place, dosing in enumerate(self._dosings)}
        found: dict[Timetable, tuple[float, float]] = {}

        def evaluate(arms: list[Timetable]) -> None:
            stages = [
                Stage(phases[0].duration, np.array([number[phase.dosing] for phase in phases]))
                for phases in zip(*(arm.phases for arm in arms), strict=True)
            ]
            durations = [stage.duration for stage in stages]
            if population.cohort.first.is_growth_rate:
                [lower], [upper] = growth_rates(Stages(population, stages))
                found[arms[0]] = (lower + upper) / 2, (upper - lower) / 2
            elif options.repeats:
                [[dosing]] = [stage.arms for stage in stages]
                gains, errors = population.joined(lambda m, _: np.array(m.gains(dosing)))
                found[arms[0]] = float(population.costs(gains[np.newaxis])[0]), float(errors.max())
            else:
                costs = population.costs(Stages(population, stages).totals(terminal))
                for arm, cost in zip(arms, costs.tolist(), strict=True):
                    found[arm] = cost, population.error_of(durations, cost)

        alike = defaultdict(list)
        for schedule in schedules:
            alike[schedule.phases[0].duration].append(schedule)
        # Alone, an arm is advanced only over the states that it reaches.
        size = 1 if options.repeats or population.size > _FEW_STATES else _ARMS_AT_ONCE
        jobs = [
            partial(evaluate, arms[first : first + size])
            for arms in alike.values()
            for first in range(0, len(arms), size)
        ]
        try:
            population.run(jobs, options.duration)
        finally:
            for schedule in schedules:
                if schedule in found and found[schedule][0] < population.most_cost:
                    self._shortlist.add(schedule, *found[schedule])
        return 0.0

    def _search(self, options: PlanOptions, is_main: bool = False) -> float:
        """Search within `options`, and return a lower bound on the cost of all that they allow."""
        shortlist, lower = self._shortlist, -math.inf
        is_constant = options.max_changes == 0 or options.intervals == 1
        if is_constant or (options.max_drugs == 0 and all(d.mode is None for d in self._dosings)):
            allowed = [t for t in shortlist.costs if options.allows(t)]
            if self._has_all_constants:
                lower = min(
                    (shortlist.costs[t] - shortlist.errors[t] for t in allowed), default=math.inf
                )
            self._lower = lower if is_main else self._lower
            return lower
        kind = RepeatingSearch if options.repeats else BranchAndBound
        search = kind(self._population, self._dosings, options, shortlist)
        until = math.inf if is_main else _OPERATIONS_FOR_AN_ALTERNATIVE
        if is_main and options.repeats:
            self._lower = lower = self._population.least_average_cost()
        for bound in search.bounds():
            lower = max(lower, self._less_its_error(bound, options))
            if is_main:
                self._budget.status.lower_bound = self._lower = lower
            if (best := shortlist.best(options)) and bounds_meet(
                lower, shortlist.costs[best] + shortlist.errors[best], shortlist.unit
            ):
                until = min(until, 2 * search.operations + _OPERATIONS_FOR_TIES)
            if search.operations > until:
                break
        return lower

    def _less_its_error(self, bound: float, options: PlanOptions) -> float:
        """Turn a search's bound on the score into one on the true cost."""
        population, shortlist = self._population, self._shortlist
        if bound > population.most_cost:
            return math.inf
        if population.cohort.first.is_growth_rate:  # its bounds allow for rounding
            return bound
        error = population.error_of([options.interval] * options.intervals, bound)
        if options.repeats:
            return bound - error / float(options.duration)
        return bound - error - shortlist.most_trifles * shortlist.size_of(bound)  # type: ignore[no-any-return]

    def _solution(self, timetable: Timetable, lower: float | None = None) -> Solution:
        """Return a schedule's cost and its own bounds, or with `lower` that for all schedules."""
        cost, error = self._shortlist.costs[timetable], self._shortlist.errors[timetable]
        value = bounded_value(cost, error, {}, self._shortlist.unit)
        if self._population.cohort.first.is_growth_rate:
            value = growth_value(cost - error, cost + error, {})
        elif cost > self._population.most_count:
            value = Value(math.inf, self._population.most_count, math.inf, {})
        if lower is not None and value.cost > -math.inf:
            if lower > value.upper + error:
                raise failed_check("the lower bound is above the cost of a schedule")
            value = value._replace(lower=min(lower, value.cost))
        problems = [member.problem for member in self._population.members]
        if len(problems) == 1:
            value = in_fractions(problems[0], timetable, value)
        return Solution(EXACT, value)

    def _alternatives(
        self, value: Value, bounds: Mapping[tuple[str, int], float]
    ) -> Iterator[Alternative]:
        for limit, most, tighter in self._tighter():
            if timetable := self._shortlist.best(tighter):
                own = self._solution(
                    timetable, max(self._lower, bounds.get((limit, most), -math.inf))
                ).value
                loss = difference(max(own.cost, value.cost), value.cost, value.unit)
                error = own.standard_error + value.standard_error
                yield Alternative(limit, most, timetable, own.cost, loss, error, own.is_optimal)

    def _nothing_found(self) -> BaseException:
        if self._stop is Stop.INTERRUPTED:
            return KeyboardInterrupt()
        if self._lower < math.inf:
            return LimitError(
                f"{self._stop} was reached with no schedule found and no proof that none exists",
                remedy=f"Raise {self._stop}, or loosen the constraints.",
            )
        problem = self._population.members[0].problem
        names = dict.fromkeys(
            n for m in self._population.members for n in m.problem.constraint_names
        )
        if self._options.spare:
            names["min_viability"] = None
        starts = " from every start" if problem.initial_count > 1 else ""
        return InfeasibleError(
            f"no schedule within the options surely meets {' and '.join(names)}{starts}. "
            "Constraints hold in every cell and at every instant, also during a washout."
        )
