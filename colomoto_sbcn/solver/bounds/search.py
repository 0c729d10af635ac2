"""Takes turns at the upper and the lower bound, with more time each round, until they meet."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import count

from ...engine.budget import Budget, SizeLimitError, TimeLimitError
from ...engine.memory import return_freed_memory
from ...errors import InfeasibleError, LimitError, failed_check
from ...model.actions import MAX_ACTIONS
from ...model.problem import ControlProblem
from ..bits.choices import some_choices
from ..bits.system import BitSystem
from ..graph.constant import MAX_CONSTANT_SECONDS
from ..graph.enumeration import howard
from ..graph.solution import Solution
from ..stopping import INTERRUPTED, ProvedError, no_controller
from .credit_search import CreditSearch
from .cycles import list_while_hopeful, merged_for_cycles
from .footprint import Footprint
from .held import HeldActions
from .incumbent import Incumbent
from .lassos import Lasso
from .lower import LowerBound
from .rhythms import Breeder
from .sat_search import SatSearch
from .shortcuts import shorten_way_in
from .simulation import Simulator
from .subsets import SubsetSearch

_FIRST_TURN_SECONDS = 0.5
_SECONDS_FOR_THE_WAY_IN = 3.0
_SECONDS_OF_GRACE = 1.0
_FIRST_SUBSET_STATES = 5_000
_SHARE_FOR_LISTING = 0.9
_SOLVE_PER_LISTING = 5
"""The most times as long that policy iteration takes on a graph, which gives a good way in."""

Turn = Callable[[Budget], None]


class Search:
    """With `may_list_all`, listing every state is one of the ways tried to close the gap."""

    def __init__(
        self, problem: ControlProblem, system: BitSystem, budget: Budget, may_list_all: bool
    ) -> None:
        self._problem, self._system, self._budget = problem, system, budget
        self._footprint = Footprint(budget.memory)
        self._may_list_all = may_list_all and system.actions.count() <= MAX_ACTIONS
        self._incumbent = Incumbent(problem, system, budget)
        self._simulator = Simulator(system, some_choices(system.actions))
        self._lower = LowerBound(self._simulator, self._incumbent.start)
        self._lower.raise_to(self._lower.value, budget)
        self._held = HeldActions(problem, self._simulator, self._incumbent)
        self._subsets = SubsetSearch(system, self._incumbent, self._incumbent.start, [])
        self._breeder = Breeder(self._simulator, self._incumbent)
        self._sat = SatSearch(problem, system, self._incumbent)
        self._credit = CreditSearch(system, self._incumbent, self._lower)
        self._met_memory_limit = False

    def run(self, interrupted: bool = False) -> Solution:
        """`interrupted` says that Ctrl-C came before the search began."""
        stopped_by = INTERRUPTED
        try:
            if not interrupted:
                stopped_by = self._run_to_the_end()
        except KeyboardInterrupt:
            interrupted = True
        if interrupted:
            self._budget.stop_compiling()
            self._try_constants(
                _SECONDS_OF_GRACE, self._held.try_quick_ones, self._held.try_the_rest
            )
        if self._incumbent.solution is None:
            self._attempt(self._find_any, self._budget.extended(_SECONDS_OF_GRACE))
        solution = self._incumbent.solution
        if solution is None:
            if interrupted:
                raise KeyboardInterrupt
            raise no_controller(stopped_by)
        if self._lower.value > solution.run.average_cost:
            raise failed_check("the lower bound is above the cost of a controller")
        return replace(solution, lower_bound=self._lower.value, stopped_by=stopped_by)

    @property
    def _is_proved(self) -> bool:
        return self._incumbent.cost == self._lower.value

    def _run_to_the_end(self) -> str:
        budget = self._budget
        self._try_constants(MAX_CONSTANT_SECONDS, self._held.try_quick_ones)
        # Some time is kept for the way in, which matters to the user even if a gap remains.
        main = budget.portion(
            budget.remaining - min(_SECONDS_FOR_THE_WAY_IN, budget.remaining / 20)
        )
        for effort in count():
            for share, turn in self._turns(effort):
                if main.remaining <= 0 or self._is_proved:
                    break
                self._attempt(turn, main.portion(share * _FIRST_TURN_SECONDS * 2**effort))
            if effort == 0:
                self._try_constants(MAX_CONSTANT_SECONDS, self._held.try_the_rest)
            if effort == 0 and self._may_list_all and not self._is_proved:
                self._attempt(self._list_all, main)
            if main.remaining <= 0 or self._is_proved or (self._met_memory_limit and effort >= 3):
                break
        if self._incumbent.solution:
            self._attempt(self._improve_way_in, budget.portion(_SECONDS_FOR_THE_WAY_IN))
        return "memory_limit" if self._met_memory_limit and main.remaining > 0 else "time_limit"

    def _turns(self, effort: int) -> list[tuple[float, Turn]]:
        """One round: each turn, with its share of the time.

        Induction needs the best controller, so it waits for the first round to find one.
        """
        lower: list[tuple[float, Turn]] = [
            (3, self._learn),
            (1, lambda budget: self._raise_lower_bound(budget, once=effort == 0)),
            (1, lambda budget: self._sat.meet(self._lower.value, effort, budget)),
        ]
        upper: list[tuple[float, Turn]] = [
            (2, lambda budget: self._try_subsets(effort, budget)),
            (1, lambda budget: self._sat.undercut(self._lower.value, effort, budget)),
            (2, self._breed),
            (1, lambda budget: self._try_subsets_from_the_cycle(effort, budget)),
        ]
        if effort == 0:
            return [(1, self._find_any), *lower, *upper, (1, self._credit.close_gap)]
        induction = [(5, self._credit.close_gap), (2, self._credit.narrow_gap)]
        return [(1, self._find_any), (2, self._credit.close_gap), *upper, *induction, *lower]

    def _attempt(self, turn: Turn, budget: Budget) -> None:
        if self._footprint.is_crowded:
            self._sat.forget()
            self._credit.forget()
            return_freed_memory()
        try:
            turn(self._footprint.confine(budget))
        except (TimeLimitError, ProvedError):
            pass
        except (SizeLimitError, MemoryError):
            self._met_memory_limit |= turn != self._list_all

    def _try_constants(self, seconds: float, *turns: Turn) -> None:
        """With time of their own: no limit may leave a controller worse than its baselines."""
        for turn in turns:
            with suppress(TimeLimitError):
                if not self._is_proved:
                    turn(self._budget.unlimited().extended(seconds))

    def _find_any(self, budget: Budget) -> None:
        if self._incumbent.solution is None:
            budget.status.stage = "looking for a first controller"
            self._sat.find_any(budget)

    def _learn(self, budget: Budget) -> None:
        budget.status.stage = "proving invariants"
        self._lower.learn_invariants(budget)

    def _raise_lower_bound(self, budget: Budget, once: bool) -> None:
        """A programme that is cut short is lost, so each may overrun the turn a little."""
        budget.status.stage = "raising the lower bound"
        patience = budget.extended(min(4 * budget.remaining, 0.9 * self._budget.remaining))
        while not (self._lower.is_exhausted or self._is_proved) and budget.remaining > 0:
            self._lower.tighten(patience)
            if once:
                return

    def _breed(self, budget: Budget) -> None:
        budget.status.stage = "trying periodic schedules"
        while self._incumbent.solution and not self._is_proved:
            self._breeder.run(self._lower.value, budget)

    def _seeds(self) -> list[frozenset[str]]:
        seeds = [self._lower.useful_inputs()]
        if self._incumbent.solution:
            schedule, cycle_start = self._incumbent.lasso
            seeds.append(
                frozenset(name for choice in schedule[cycle_start:] for name, _ in choice.active)
            )
        return seeds

    def _try_subsets(self, effort: int, budget: Budget) -> None:
        budget.status.stage = "solving for a few inputs at a time"
        every_input = frozenset(self._system.actions.inputs)
        max_states = _FIRST_SUBSET_STATES << 2 * effort
        if (cost := self._subsets.cost(every_input, max_states, budget)) is not None:
            self._accept_optimum(cost)  # the whole problem has turned out to be small
        self._subsets.run(self._seeds(), max_states, self._lower.value, budget)

    def _try_subsets_from_the_cycle(self, effort: int, budget: Budget) -> None:
        """Other inputs may have been needed to get there."""
        if self._incumbent.solution:
            schedule, cycle_start = self._incumbent.lasso
            search = SubsetSearch(
                self._system, self._incumbent, self._incumbent.cycle_state, schedule[:cycle_start]
            )
            search.run(self._seeds(), _FIRST_SUBSET_STATES << 2 * effort, self._lower.value, budget)

    def _list_all(self, budget: Budget) -> None:
        """Even a part of the graph may hold a cheaper cycle."""
        merged = merged_for_cycles(self._system, self._incumbent.start, is_large=True)
        seconds, cost = budget.remaining, self._incumbent.cost
        share = 1 / 3 if cost is None else _SHARE_FOR_LISTING
        cycles, is_whole = list_while_hopeful(merged, budget.portion(share * seconds))
        spent = seconds - budget.remaining
        if cost is not None and not is_whole:
            cycles.undercut(cost, self._take_early, budget.portion(spent / 2))
        elif cost is not None and budget.remaining < _SOLVE_PER_LISTING * spent:
            least = cycles.undercut(cost, self._take_early, budget)
            self._lower.raise_to(self._lower.value if least is None else least, budget)
        if is_whole and not self._is_proved:
            found = cycles.best(budget)
            self._accept_optimum(found[0] if found else math.inf)
            if found:
                self._incumbent.offer(found[1])

    def _take_early(self, lasso: Lasso) -> None:
        if self._incumbent.offer(lasso) and self._is_proved:
            raise ProvedError

    def _accept_optimum(self, cost: Fraction | float) -> None:
        """`cost` is certified over every reachable state, and infinite if all runs get stuck."""
        if isinstance(cost, Fraction):
            self._lower.raise_to(cost, self._budget)
            return
        with suppress(LimitError):
            howard(self._problem, self._system, self._budget)  # raises, with where runs get stuck
        raise InfeasibleError("no infinite run meets the constraints")

    def _improve_way_in(self, budget: Budget) -> None:
        budget.status.stage = "improving the way in"
        shorten_way_in(self._incumbent, self._simulator, budget)
