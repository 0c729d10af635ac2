"""Search for the cheapest cycle: local search and SAT from above, relaxations from below."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import partial

import numpy as np

from ...engine.budget import GRACE, LAST_OVERTIME, Budget, SizeLimitError, TimeLimitError
from ...engine.memory import return_freed_memory
from ...errors import InfeasibleError, LimitError
from ...evaluation.evaluator import MAX_CONSTANT_ACTIONS, MAX_CONSTANT_SECONDS, evaluate_constants
from ...explicit import explore
from ...explicit.model import Request
from ...explicit.solution import Cost, Solution, Stop
from ...logic.circuit import Atom, as_rows
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...system.system import System
from ..search import Search, Turn, some_choices
from .induction import EnergySearch
from .lassos import Lasso, Lassos
from .local_search import PeriodicGeneticSearch, shorten_transient
from .lower_bound import LowerBound
from .merged import SubsetSearch, explore_while_hopeful, merged_for_cycles
from .sat import SatSearch
from .simulation import Simulator, differences

_SECONDS_FOR_THE_TRANSIENT = 3.0
_FIRST_SUBSET_STATES = 5_000
_SHARE_FOR_EXPLORING = 0.9
_SOLVE_PER_EXPLORATION = 5
"""Policy iteration, which gives a good transient, takes at most so many times the exploring."""
_USUAL_STEPS = 256
_MOST_STEPS = 4096
"""Constant actions are followed for this long while no run at all has settled."""


class CycleSearch(Search[Solution]):
    """Finds a lasso of least average cost."""

    def __init__(
        self, problem: ControlProblem, system: System, budget: Budget, may_explore: bool
    ) -> None:
        super().__init__(problem, system, budget, may_explore)
        lassos = self._lassos = Lassos(problem, system, self._incumbent, budget)
        self._simulator = Simulator(system, some_choices(system.actions))
        self._untried = list(self._simulator.choices)
        """The constant actions whose cost is not known yet."""
        self._relaxations = LowerBound(self._simulator, lassos.start, self._incumbent)
        self._subsets = SubsetSearch(system, lassos, lassos.start, [])
        self._genetic = PeriodicGeneticSearch(self._simulator, lassos)
        self._sat = SatSearch(problem, system, lassos)
        self._energy = EnergySearch(system, lassos)
        self._for_constants = budget.with_grace()
        self._for_any = budget.with_grace(LAST_OVERTIME)

    def _start(self) -> float:
        self._try_constants(MAX_CONSTANT_SECONDS, one_by_one=False)
        # The transient matters to the user even if a gap remains.
        return min(_SECONDS_FOR_THE_TRANSIENT, self._budget.remaining / 20)

    def _turns(self, effort: int) -> Iterator[Turn]:
        inputs = "solving for a few inputs at a time"
        induction = "proving a lower bound by induction"
        lower = [
            Turn(3, "proving invariants", self._relaxations.learn_invariants),
            Turn(1, "raising the lower bound", partial(self._raise_lower_bound, effort)),
            Turn(1, "looking for a cycle at the lower bound", partial(self._sat.meet, effort)),
        ]
        upper = [
            Turn(2, inputs, partial(self._try_subsets, effort)),
            Turn(1, "looking for a cheaper cycle", partial(self._sat.undercut, effort)),
            Turn(2, "trying periodic treatments", self._evolve),
            Turn(1, inputs, partial(self._try_subsets_from_the_cycle, effort)),
        ]
        if self._incumbent.best is None:
            yield Turn(1, "looking for a first controller", self._sat.find_any)
        if effort:
            yield Turn(2, induction, self._energy.close_gap)
            yield from upper
            yield Turn(5, induction, self._energy.close_gap)
            yield Turn(2, induction, self._energy.narrow_gap)
            yield from lower
            return
        # Induction needs the best policy, so in the first round it comes last.
        yield from [*lower, *upper, Turn(1, induction, self._energy.close_gap)]
        self._try_constants(MAX_CONSTANT_SECONDS)
        if self._may_explore:
            yield Turn(math.inf, "listing states", self._explore_all)

    def _attempt(self, run: Callable[[Budget], object], budget: Budget) -> None:
        if self._footprint.is_crowded:
            self._sat.forget()
            self._energy.forget()
            return_freed_memory()
        super()._attempt(run, budget)

    def _finish(self, stop: Stop) -> Solution | None:
        budget, is_interrupted = self._budget, stop is Stop.INTERRUPTED
        if is_interrupted:
            budget.stop_compiling()
        self._try_constants(GRACE if is_interrupted else MAX_CONSTANT_SECONDS)
        if self._incumbent.best is None:
            self._attempt(self._sat.find_any, self._for_any.at_most(GRACE))
        elif not is_interrupted:
            budget.status.stage = "improving the way in"
            shorten = partial(shorten_transient, self._lassos, self._simulator)
            self._attempt(shorten, budget.at_most(_SECONDS_FOR_THE_TRANSIENT))
        return self._incumbent.best

    def _try_constants(self, seconds: float, one_by_one: bool = True) -> None:
        """Offer the best constant action: first of those that settle soon, then of the rest.

        They may run a little past the time limit, so that a policy is no worse than its baselines.
        """
        choices, overtime = self._simulator.choices, self._for_constants
        overtime.status.stage = "trying constant treatments"
        if len(self._untried) == len(choices) and not self._incumbent.is_proved:
            with suppress(SizeLimitError, TimeLimitError):
                costs = _settled_costs(
                    self._simulator, self._lassos.start, overtime.at_most(seconds)
                )
                self._offer_best({choices[action]: cost for action, cost in costs.items()})
        is_due = one_by_one and self._untried and len(choices) <= MAX_CONSTANT_ACTIONS
        if is_due and not self._incumbent.is_proved:
            rest, self._untried = self._untried, []
            with suppress(LimitError):  # then the report has no baselines either
                budget = overtime.at_most(seconds)
                values = evaluate_constants(self._problem, self._system, rest, 1, budget)
                self._offer_best({choice: value.cost for choice, value in values.items() if value})

    def _offer_best(self, costs: Mapping[Choice, Cost | None]) -> None:
        if feasible := {choice: cost for choice, cost in costs.items() if cost is not None}:
            self._lassos.offer_constant(min(feasible, key=feasible.__getitem__))
        self._untried = [choice for choice in self._untried if choice not in costs]

    def _raise_lower_bound(self, effort: int, budget: Budget) -> None:
        # A programme that is cut short is lost, so each may overrun the turn a little.
        patience = budget.extended(min(4 * budget.remaining, 0.9 * self._budget.remaining))
        while not (self._relaxations.is_exhausted or self._is_over) and budget.remaining > 0:
            self._relaxations.tighten(patience)
            if effort == 0:
                return

    def _evolve(self, budget: Budget) -> None:
        while self._incumbent.best and not self._is_over:
            self._genetic.run(self._lassos.lower, budget)

    def _seeds(self) -> list[frozenset[str]]:
        """Return the sets of inputs that the relaxation and the incumbent's cycle use."""
        seeds = [self._relaxations.useful_inputs()]
        if self._incumbent.best:
            sequence, cycle_start = self._lassos.lasso
            seeds.append(
                frozenset(name for choice in sequence[cycle_start:] for name, _ in choice.active)
            )
        return seeds

    def _try_subsets(self, effort: int, budget: Budget) -> None:
        every_input = frozenset(self._system.actions.inputs)
        max_states = _FIRST_SUBSET_STATES << 2 * effort
        if (cost := self._subsets.cost(every_input, max_states, budget)) is not None:
            self._accept_optimum(cost)  # the whole problem has turned out to be small
        self._subsets.run(self._seeds(), max_states, self._lassos.lower, budget)

    def _try_subsets_from_the_cycle(self, effort: int, budget: Budget) -> None:
        """Try subsets from the incumbent's cycle, since other inputs may be needed to get there."""
        if self._incumbent.best:
            lassos, (sequence, cycle_start) = self._lassos, self._lassos.lasso
            search = SubsetSearch(self._system, lassos, lassos.cycle_state, sequence[:cycle_start])
            search.run(
                self._seeds(), _FIRST_SUBSET_STATES << 2 * effort, self._lassos.lower, budget
            )

    def _explore_all(self, budget: Budget) -> None:
        """Explore as much as there is time for. Even a part may hold a cheaper cycle."""
        with suppress(SizeLimitError, MemoryError):  # the other turns need less, and go on
            merged = merged_for_cycles(self._system, self._lassos.start, is_large=True)
            seconds, cost = budget.remaining, self._lassos.cost
            share = 1 / 3 if cost is None else _SHARE_FOR_EXPLORING
            cycles, is_whole = explore_while_hopeful(merged, budget.at_most(share * seconds))
            spent = seconds - budget.remaining
            if cost is not None and not is_whole:
                cycles.undercut(cost, self._take_early, budget.at_most(spent / 2))
            elif cost is not None and budget.remaining < _SOLVE_PER_EXPLORATION * spent:
                least = cycles.undercut(cost, self._take_early, budget)
                self._incumbent.raise_lower(-math.inf if least is None else least)
            if is_whole and not self._is_over:
                found = cycles.best(budget)
                self._accept_optimum(found[0] if found else math.inf)
                if found:
                    self._lassos.offer(found[1])

    def _take_early(self, lasso: Lasso) -> None:
        self._lassos.offer(lasso)
        self._incumbent.stop_if_proved()

    def _accept_optimum(self, cost: Cost) -> None:
        """Take a cost that is certified over every reachable state: infinity if all runs end."""
        if cost == math.inf:
            with suppress(LimitError):  # this raises, and says where runs get stuck
                explore(self._problem, self._system, self._budget, Request()).solution()
            raise InfeasibleError("no infinite run meets the constraints")
        self._incumbent.raise_lower(cost)


def _settled_costs(
    simulator: Simulator, start: Mapping[Atom, bool], budget: Budget
) -> dict[int, Fraction | None]:
    """Follow all constant actions at once, and return the cost of each whose run soon repeats.

    Brent's method finds the cycles. The cost is None for a run that breaks a constraint.
    """
    system, runs = simulator.system, len(simulator.choices)
    weights = np.array([weight for _, weight in system.terms], np.int64)
    state = landmark = simulator.spread(start, runs)
    running, marked_at, paid = (1 << runs) - 1, 0, np.zeros(runs, np.int64)
    costs: dict[int, Fraction | None] = {}
    has_settled = False
    for time in range(1, _MOST_STEPS):
        if has_settled and budget.remaining < 0:
            break
        budget.check()
        state, allowed, terms = simulator.step(state, np.arange(runs))
        paid += weights @ as_rows(terms, runs)
        blocked, closed = running & ~allowed, running & allowed & ~differences(state, landmark)
        costs |= dict.fromkeys(_members(blocked, runs))
        for run in _members(closed, runs):
            costs[run] = Fraction(int(paid[run]), (time - marked_at) * system.scale)
        running, has_settled = running ^ blocked ^ closed, has_settled or bool(closed)
        if not running or (has_settled and time >= _USUAL_STEPS):
            break
        if time >= 2 * marked_at:
            landmark, marked_at, paid = state, time, np.zeros(runs, np.int64)
    return dict(sorted(costs.items()))


def _members(bitset: int, runs: int) -> list[int]:
    """Return the numbers of the runs whose bit is set."""
    return np.flatnonzero(as_rows([bitset], runs)[0]).tolist()  # type: ignore[no-any-return]
