"""Takes turns at plans, the lower bound and bred laws, with more time each round."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import count

from ...engine.budget import Budget, SizeLimitError
from ...errors import LimitError, failed_check
from ...model.actions import MAX_ACTIONS
from ...model.problem import ControlProblem
from ..bits.choices import some_choices
from ..bits.system import BitSystem
from ..bounds.footprint import Footprint
from ..chance.enumeration import list_problem, solve_process_listing
from ..chance.solution import ChanceSolution, are_close
from ..laws.estimate import estimate
from ..stopping import INTERRUPTED, ProvedError, no_controller
from ..treatment import Treatment, held_treatment
from .breeding import LawBreeder
from .finish import Finish
from .flows import flows_of
from .goals import Goals
from .incumbent import BestLaw
from .lower import FrequencyBound
from .planning import Planner
from .subspaces import Subspaces

_FIRST_TURN_SECONDS = 0.5
_SECONDS_TO_FINISH = 12.0
_SECONDS_OF_GRACE = 2.0
_SECONDS_TO_SPARE = 3.0
_SECONDS_TO_HASTEN = 10.0
_BRED_FINALISTS = 2
_HELD_FINALISTS = 3
_HIGHEST_EFFORT = 16
_FEW_BITS = 10
"""With no more than these, any way in is short."""
_SHARE_OF_AN_ESTIMATE = 1 / 20
_FIRST_LISTED_STATES = 20_000
_SOLVED_STATES_A_SECOND = 70_000
_GENERATIONS_WITHOUT_GAIN = 25


class ChanceSearch:
    """With `may_list_all`, the listing that is tried is as large as the time allows."""

    def __init__(
        self, problem: ControlProblem, system: BitSystem, budget: Budget, may_list_all: bool
    ) -> None:
        self._problem, self._system, self._budget = problem, system, budget
        self._footprint, self._may_list_all = Footprint(budget.memory), may_list_all
        self._flows = flows_of(problem, system)
        self._spaces = Subspaces(self._flows)
        self._choices = some_choices(self._flows.actions)
        self._lower = FrequencyBound(problem, self._spaces, budget.unlimited())
        self._lower.raise_to(self._lower.value, budget)
        self._best = BestLaw(problem, budget.status)
        self._planner = Planner(problem, system, self._spaces, self._choices, self._best)
        self._goals = Goals(problem, system, self._spaces, self._choices, self._best)
        self._whole: ChanceSolution | None = None
        self._main = budget
        """Without the time that is kept for judging the laws."""
        self._has_bred = self._met_memory_limit = False

    def run(self, interrupted: bool = False) -> ChanceSolution:
        """`interrupted` says that Ctrl-C came before the search began."""
        budget = self._budget
        self._planner.hold_one(budget.unlimited())
        with suppress(KeyboardInterrupt):
            if not interrupted:
                stopped_by = self._run_to_the_end()
                spare = min(_SECONDS_TO_SPARE, (budget.seconds or 0) / 20)
                left = max(budget.remaining - spare, _SECONDS_OF_GRACE)
                return self._solution(stopped_by, budget.extended(left))
        return self._solution(INTERRUPTED, budget.extended(_SECONDS_OF_GRACE))

    def _solution(self, stopped_by: str, budget: Budget) -> ChanceSolution:
        if self._whole and self._problem.sensors is None and not self._is_proved:
            return self._whole
        laws, is_calm = list[Treatment](), stopped_by != INTERRUPTED
        if not self._is_proved:
            gathering = budget.portion(budget.remaining / 4)
            self._attempt(lambda part: laws.extend(self._bred_laws(part)), gathering)
        elif is_calm and len(self._flows.state) > _FEW_BITS:
            seconds = min(_SECONDS_TO_HASTEN, 0.8 * budget.remaining)
            self._attempt(self._hasten, budget.portion(seconds))
        finish = Finish(self._problem, self._system, may_list=is_calm)
        solution = finish.best_of(self._best.candidate, laws, self._lower.value, budget)
        if solution is None and not is_calm:
            raise KeyboardInterrupt
        if solution is None:
            raise no_controller(stopped_by)
        if solution.lower_bound > solution.upper_bound:
            raise failed_check("the lower bound is above the cost of a controller")
        law = solution.law
        if law and self._problem.sensors is not None:
            is_optimum = bool(self._whole and self._whole.is_optimal) or solution.is_optimal
            law = replace(law, all_nodes_bound=self._lower.value, is_all_nodes_optimum=is_optimum)
        return replace(solution, law=law, stopped_by=stopped_by)

    def _hasten(self, budget: Budget) -> None:
        """A bred law of the same proved cost is shorter. It wins unless it is slower."""
        planned = self._best.candidate
        assert planned is not None
        budget.status.stage = "improving the way in"

        def early_cost(law: Treatment) -> float:
            sample = estimate(self._problem, law, 1, budget.unlimited(), _SHARE_OF_AN_ESTIMATE)
            return sample.average_cost + sample.standard_error * (3 if law is slow else 0)

        slow = planned.treatment
        for law in self._planner.rivals_of(slow, budget):
            if self._best.may_use(law) and early_cost(law) <= early_cost(slow):
                self._best.candidate = planned._replace(treatment=law)

    def _bred_laws(self, budget: Budget) -> Iterator[Treatment]:
        yield from filter(self._best.may_use, self._planner.unproved)
        self._breeder.rank_held(budget.extended(max(budget.remaining, _SECONDS_OF_GRACE)))
        for choice in self._breeder.held[:_HELD_FINALISTS]:
            yield held_treatment(self._problem.network, choice)
        if self._has_bred:
            yield from self._breeder.best_laws(budget)[:_BRED_FINALISTS]

    @property
    def _is_proved(self) -> bool:
        best = self._best.candidate
        return best is not None and are_close(self._lower.value, best.ceiling)

    @property
    def _is_over(self) -> bool:
        return self._is_proved or (self._whole is not None and self._problem.sensors is None)

    @cached_property
    def _breeder(self) -> LawBreeder:
        readable = self._problem.readable(self._flows.state)
        return LawBreeder(self._problem, self._flows, readable, self._choices)

    def _run_to_the_end(self) -> str:
        budget = self._budget
        main = self._main = budget.portion(
            budget.remaining - min(_SECONDS_TO_FINISH, budget.remaining / 5)
        )
        for effort in (min(lap, _HIGHEST_EFFORT) for lap in count()):
            for share, stage, turn in self._turns(effort):
                if main.remaining <= 0 or self._is_over:
                    break
                if not share:
                    continue
                budget.status.stage = stage
                self._attempt(
                    partial(turn, effort), main.portion(share * _FIRST_TURN_SECONDS * 2**effort)
                )
            if main.remaining <= 0 or self._is_over or (self._met_memory_limit and effort >= 3):
                break
        return "memory_limit" if self._met_memory_limit and main.remaining > 0 else "time_limit"

    def _turns(self, effort: int) -> list[tuple[float, str, Callable[[int, Budget], None]]]:
        """One round: each turn, with its share of the time."""
        return [
            (3, "holding treatments in turn", self._hold_in_turn),
            (2, "raising the lower bound", self._raise_lower_bound),
            (2, "looking for a sure way in", self._reach_goals),
            (1, "trying constant treatments", self._explore),
            (1, "solving within trap spaces", self._solve_within_ends),
            (2, "improving short laws", self._breed),
            (2 * bool(effort), "steering to a cheap goal", self._steer),
            (math.inf if self._may_list_all else 2, "listing states", self._list_all),
        ]

    def _attempt(self, turn: Callable[[Budget], None], budget: Budget) -> None:
        try:
            turn(self._footprint.confine(budget))
        except (SizeLimitError, MemoryError):
            self._met_memory_limit = True
        except LimitError:
            pass

    @property
    def _enough(self) -> float:
        return self._lower.value + 1e-9 * max(1, abs(self._lower.value))

    def _hold_in_turn(self, effort: int, budget: Budget) -> None:
        self._planner.hold_in_turn(effort, self._enough, budget)

    def _raise_lower_bound(self, effort: int, budget: Budget) -> None:
        """A programme that is cut short is lost, so each may overrun the turn."""
        patience = budget.extended(min(5 * budget.remaining, 0.7 * self._main.remaining))
        while (
            not self._lower.is_exhausted and budget.remaining > 0 and self._lower.tighten(patience)
        ):
            if self._is_proved:
                return
            subspace, dose = self._lower.support()
            self._goals.explore([subspace], self._enough, patience)
            self._goals.solve_within(subspace, dose, effort, patience)
            if effort == 0 and any(g.ceiling <= self._enough for g in self._goals.worthwhile()):
                return

    def _explore(self, _: int, budget: Budget) -> None:
        """From where the runs of good laws end."""
        breeder = self._breeder
        breeder.rank_held(budget.extended(min(5 * budget.remaining, self._main.remaining)))
        self._goals.explore(map(self._spaces.of_values, breeder.ends), self._enough, budget)

    def _breed(self, effort: int, budget: Budget) -> None:
        breeder, self._has_bred = self._breeder, True
        while breeder.stalled < _GENERATIONS_WITHOUT_GAIN << effort // 2:
            breeder.generation(budget)

    def _reach_goals(self, effort: int, budget: Budget) -> None:
        self._planner.reach(self._goals.worthwhile(), effort, budget)

    def _steer(self, effort: int, budget: Budget) -> None:
        self._planner.steer(self._goals.worthwhile(), effort, budget)

    def _solve_within_ends(self, effort: int, budget: Budget) -> None:
        self._reach_goals(effort, budget)
        self._goals.solve_within_ends(self._planner.stages, effort, budget)
        self._reach_goals(effort, budget)

    def _list_all(self, effort: int, budget: Budget) -> None:
        if self._whole or self._system.actions.count() > MAX_ACTIONS:
            return
        most: float = _FIRST_LISTED_STATES << 2 * effort
        if self._may_list_all:
            if effort:
                return
            # This is the last chance of a proof, so it may take the time kept for estimates.
            budget = budget.extended(self._budget.remaining - _SECONDS_OF_GRACE)
            most = _SOLVED_STATES_A_SECOND * budget.remaining

        def raise_lower_bound(bound: float) -> None:
            self._lower.raise_to(bound, budget)
            if self._is_proved:
                raise ProvedError  # the least bias can take longer than all the rest

        with suppress(SizeLimitError, ProvedError):
            listed = list_problem(
                self._problem, self._system, budget.portion(budget.remaining / 5), most
            )
            self._whole = solve_process_listing(self._problem, listed, budget, raise_lower_bound)
