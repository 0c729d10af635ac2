"""Plan over the explored states by a local search, if drugs linger or the cells are coupled.

What an interval does then depends on the doses before it, so the branch and bound does not apply.
Whole schedules are worked out side by side instead, and nothing is proved of the others.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...engine.arrays import Floats, Grid
from ...engine.budget import Budget
from ...errors import LimitError
from ...evaluation.outcome import Settings
from ...experiment.explored.living import GrowingMember, SparedMember, explore_member
from ...experiment.explored.population import VIABILITY_TOLERANCE, Population
from ...experiment.explored.protocols import explore_protocols
from ...experiment.explored.stages import Stages
from ...experiment.explored.states import Member
from ...experiment.residues import with_residues
from ...experiment.treatment import protocol_of, protocol_of_arms
from ...explicit.solution import INTEGRATE, Solution, Stop, without_bounds
from ...model.actions import ActionSpace
from ...model.plan_options import PlanOptions
from ...model.schedule import NOTHING, Timetable
from .exact import ExactPlanner
from .neighbours import ScheduleSpace

_NEIGHBOURS, _FEW_NEIGHBOURS = 256, 64
_QUIET_ROUNDS = 4
_KEPT = 8
_ENTRIES_AT_ONCE, _PERIODS_AT_ONCE = 100_000, 8
_SHARE_FOR_RIVALS = 1 / 16


class IntegratedPlanner(ExactPlanner):
    """Improves the best constant treatment, until several rounds of neighbours are no better."""

    def __init__(
        self,
        population: Population,
        offered: ActionSpace,
        options: PlanOptions,
        settings: Settings,
        budget: Budget,
    ) -> None:
        super().__init__(population, options, settings, budget)
        memory = int(_SHARE_FOR_RIVALS * budget.free_memory)
        self._space = ScheduleSpace(population.cohort.first.network, offered, options, memory)
        self._random = np.random.default_rng([settings.seed, 1])
        self._tried: set[Timetable] = set()
        self._is_over = False

    def _search(self, options: PlanOptions, is_main: bool = False) -> float:
        space, shortlist = self._space.within(options), self._shortlist
        listed = space.listed()
        if listed is not None:
            self._try([space.timetable(schedule) for schedule in listed])
        elif is_main:
            self._try([space.timetable(schedule) for schedule in space.in_turn(self._random)])
        quiet = 0
        while listed is None and quiet < (_QUIET_ROUNDS if is_main else 1):
            best = shortlist.best(options)
            others = [
                space.array(own) for own in sorted(shortlist.costs, key=shortlist.score)[:_KEPT]
            ]
            count = _NEIGHBOURS if is_main else _FEW_NEIGHBOURS
            start = space.array(best) if best else space.nothing
            self._try(list(map(space.timetable, space.near(start, others, count, self._random))))
            quiet = quiet + 1 if shortlist.best(options) == best else 0
        self._is_over |= is_main
        return -math.inf

    def _try(self, schedules: Sequence[Timetable]) -> float:
        population = self._population
        new = [own for own in dict.fromkeys(schedules) if own not in self._tried]
        size = 1 + _ENTRIES_AT_ONCE // max(member.size for member in population.members)
        if self._options.repeats:  # each is worked out alone, and a limit must not lose many
            size = min(size, _PERIODS_AT_ONCE)
        for first in range(0, len(new), size):
            some = new[first : first + size]
            costs = np.column_stack([self._costs(own, some) for own in population.members])
            treated, spared = np.hsplit(costs, [len(population.cohort)])
            is_safe = (spared <= VIABILITY_TOLERANCE).all(axis=1)
            is_safe &= (treated < population.most_cost).all(axis=1)
            judged = population.cohort.judged(np.minimum(treated, population.most_cost))
            for row in np.flatnonzero(is_safe):
                self._shortlist.add(some[row], float(judged[row]), 0.0)
            self._tried.update(some)
        return 0.0

    def _costs(self, member: Member, schedules: list[Timetable]) -> Floats:
        """Return what some schedules cost one member, whose residues are its own."""
        problem, budget = member.problem, self._population.budget
        if self._options.repeats:
            protocols = [protocol_of(problem, schedule) for schedule in schedules]
            explored = explore_protocols(problem, protocols, budget, math.inf, obeys=True)
            values = [own.value for own in explored]
            is_feasible = [own and own.feasible_starts == problem.initial_count for own in values]
            pairs = zip(values, is_feasible, strict=True)
            return np.array([float(own.cost) if own and ok else math.inf for own, ok in pairs])
        arrays: list[Grid] = [self._space.array(schedule) for schedule in schedules]
        if problem.updates:
            return self._costs_in_dishes(member, arrays)
        dosings, arms = self._space.numbered(np.array(arrays))
        protocol = with_residues(problem, protocol_of_arms(problem, dosings, arms))
        dosings = [*protocol.dosings, NOTHING]
        if isinstance(member, SparedMember):
            least = float(self._options.min_viability or 0)
            member = SparedMember(problem, dosings, budget, math.inf, least)
        else:
            member = explore_member(problem, dosings, budget)
        stages, later = member.after_the_stages(protocol)
        return member.costs(Stages(Population([member]), stages).totals(later))

    def _costs_in_dishes(self, member: Member, schedules: list[Grid]) -> Floats:
        """Follow a UPMaBoSS model forward under some schedules, and under no treatment."""
        from ...experiment.explored.dishes import Dishes

        problem, is_spared = member.problem, isinstance(member, SparedMember)
        dosings, arms = self._space.numbered(np.array([self._space.nothing, *schedules]))
        protocol = with_residues(problem, protocol_of_arms(problem, dosings, arms))
        if not set(protocol.dosings) <= set(member.dosings):
            member = explore_member(problem, protocol.dosings, self._population.budget)
        assert isinstance(member, GrowingMember)
        dishes = Dishes(member, protocol).finished()
        if is_spared:
            untreated, *counts = dishes.living()
            least = float(self._options.min_viability or 0)
            return least - np.array(counts) / untreated if untreated else np.zeros(len(counts))
        return np.where(dishes.violations() > 0, math.inf, dishes.costs()[0])[1:]

    def _solution(self, timetable: Timetable, lower: float | None = None) -> Solution:
        solution = super()._solution(timetable)
        return Solution(INTEGRATE, without_bounds(solution.value))

    @property
    def _stopped_by(self) -> Stop | None:
        return None if self._is_over and self._stop is Stop.TIME_LIMIT else self._stop

    def _nothing_found(self) -> BaseException:
        if self._stopped_by:
            return super()._nothing_found()
        return LimitError(
            "no schedule that was tried surely meets the constraints and spares enough cells",
            remedy="Loosen the constraints or min_viability, or offer other doses.",
        )
