"""Search for the cheapest path to a target or a horizon, for a deterministic problem.

A SAT solver finds runs, and rules out cheaper ones. Costs on the way to a target are not negative,
so the cheapest run of any one length, whether or not it has arrived, is a lower bound. Such runs
may not repeat a state, or free waiting would keep the bound at 0.

The bound is raised by unsatisfiable cores (Morgado et al. 2014, OLL). The solver is asked for a run
that pays for nothing. If it names some literals of which one must hold, their least weight joins
the bound. From then on they are charged only if more than one holds.
"""

import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Ints, Keys, Longs, pack_one
from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..engine.exploration.machine import BLOCKED, Machine, simulate
from ..engine.game.discounted import discounted, require_printable
from ..explicit import explore
from ..explicit.graph import GraphModel, RunModel
from ..explicit.graph_exploration import graph_of_run
from ..explicit.infeasibility import no_way
from ..explicit.model import Request
from ..explicit.solution import BOUNDS, Solution, Stop
from ..logic.circuit import FALSE
from ..logic.satisfiability import Formula
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..system.machines import to_machine
from ..system.reduction import agreed_bits
from ..system.system import System, TerminalCost, frozen_where
from .search import Search, Turn, some_choices
from .unrolling import Unrolling, reserve_steps

_FIRST_STEPS = 16
_STEPS_OF_A_CONSTANT = 256
_STEPS_TO_SPARE = 16
_COPIES_OF_A_RUN = 5
_CONFLICTS_TO_SHRINK = 1000
_LARGEST_CORE_SHRUNK = 64
_MOST_CELLS_SOLVED = 1 << 18
"""Up to so many states times steps, the best run's graph is searched for a better way."""


class _Count:
    """Counts in unary how many of some literals hold, and is built only as far as needed."""

    def __init__(self, formula: Formula, literals: Sequence[int], weight: int) -> None:
        self._formula, self._literals, self.weight = formula, literals, weight
        self._reached = [formula.TRUE] * (len(literals) + 1)
        """Entry i holds if the first i literals reach the count that is built so far."""

    def one_more(self) -> int:
        """Raise the count by one, and return the literal that holds if it is reached."""
        formula, reached = self._formula, [-self._formula.TRUE]
        for literal, below in zip(self._literals, self._reached, strict=False):
            reached.append(formula.disj(reached[-1], formula.conj(below, literal)))
        self._reached = reached
        return reached[-1]


class CoreBound:
    """Proves that no run that meets `aims` costs less than `value`, by unsatisfiable cores."""

    def __init__(self, runs: Unrolling, aims: Sequence[int]) -> None:
        self._runs, self._aims = runs, aims
        self._weights = Counter[int]()
        self._count_behind: dict[int, list[_Count]] = {}
        self._pending: list[_Count] = []
        self._least_weight = 0
        """Lighter literals are left free until the heavier ones are settled."""
        self.value = 0
        self.is_impossible = False

    def charge(self, terms: Iterable[tuple[int, int]]) -> None:
        """Add pairs of a literal and a weight to the cost. Weights may be negative."""
        for literal, weight in terms:
            if weight < 0:
                self.value, literal, weight = self.value + weight, -literal, -weight
            self._add(literal, weight)
        self._least_weight = max(self._least_weight, *self._weights.values(), 0)

    def settle(self, take_run: Callable[[], bool], budget: Budget) -> None:
        """Raise `value` until a run costs that much, or none exists. This can be resumed.

        `take_run` is called for each run found, and returns False if it has ruled that run out.
        """
        while True:
            heavy = [-lit for lit, weight in self._weights.items() if weight >= self._least_weight]
            if not self._runs.solve([*self._aims, *heavy], float("inf"), budget):
                if not (core := self._small_core(budget)):
                    self.is_impossible = True
                    return
                self._pay(core)
                continue
            if not take_run():
                continue
            if self._pending:  # left until now, as disjoint cores are quicker to find
                self._charge_counts()
            elif paid := [w for lit, w in self._weights.items() if self._runs.holds(lit)]:
                self._least_weight = (max(paid) + 1) // 2
            else:
                return

    def _small_core(self, budget: Budget) -> list[int]:
        """Return the last core, without the literals that a quick check shows to be needless."""
        core, place = self._core(), 0
        while place < len(core) <= _LARGEST_CORE_SHRUNK and len(core) > 1:
            rest = [-literal for literal in core if literal != core[place]]
            if self._runs.solve([*self._aims, *rest], _CONFLICTS_TO_SHRINK, budget) is False:
                kept = set(self._core())
                core = [literal for literal in core if literal in kept]
            else:
                place += 1
        return core

    def _core(self) -> list[int]:
        """Return the solver's last core, as charged literals of which one must hold."""
        assumed = self._runs.formula.solver.get_core() or ()
        return [-literal for literal in assumed if literal not in self._aims]

    def _pay(self, core: list[int]) -> None:
        """Move the least weight of a core into the bound, and start to count its literals."""
        weight = min(self._weights[literal] for literal in core)
        self.value += weight
        for literal in core:
            self._weights[literal] -= weight
            if not self._weights[literal]:
                del self._weights[literal]
            self._pending += self._count_behind.pop(literal, ())
        if len(core) > 1:
            count = _Count(self._runs.formula, core, weight)
            count.one_more()  # the first is paid for
            self._pending.append(count)

    def _charge_counts(self) -> None:
        """Charge each pending count for one more literal than has been paid for."""
        pending, self._pending = self._pending, []
        for count in pending:
            literal = count.one_more()
            self._count_behind.setdefault(literal, []).append(count)
            self._add(literal, count.weight)

    def _add(self, literal: int, weight: int) -> None:
        """Charge a literal, and pay at once if it is true or its negation is charged too."""
        if weight and literal != -Formula.TRUE:
            self._weights[literal] += weight
            if literal == Formula.TRUE:
                self._pay([literal])
            elif -literal in self._weights:
                self._pay([literal, -literal])


class FoundRun(NamedTuple):
    """Holds a run that ends at the target or the horizon."""

    choices: list[Choice]
    actions: Ints
    states: Keys
    costs: Longs


class PathSearch(Search[FoundRun]):
    """Finds the run of least total cost from one start."""

    def __init__(
        self, problem: ControlProblem, system: System, budget: Budget, may_explore: bool
    ) -> None:
        super().__init__(problem, system, budget, may_explore)
        objective, start = problem.objective, agreed_bits(problem)
        require_printable((objective.steps or 0) * np.log2(float(objective.factor.denominator)))
        if system.may_end == FALSE:
            raise no_way(problem)
        self._choices, self._random = some_choices(system.actions), random.Random(0)
        self._terminal_cost, self._tries = TerminalCost(system), 0
        [self._first_state] = pack_one(start[bit] for bit in system.state)
        self._unrolled = (
            frozen_where(system, system.may_end) if objective.stops_at_target else system
        )
        self._runs = Unrolling(self._unrolled, start)
        self._steps = objective.steps or _FIRST_STEPS
        self._unit = system.scale * objective.factor.denominator**self._steps
        self._bounds: list[CoreBound] = []
        """The bounds still open at this length: on the runs that arrive, then perhaps on all."""
        self._proof: CoreBound | None = None
        """The bound that holds for runs of every length."""
        self._before_exploring = budget.at_most(
            budget.remaining / 3 if self._may_explore else math.inf
        )
        self._overtime = budget.with_grace()
        self._incumbent.raise_lower(self._least_conceivable())

    def _start(self) -> float:
        self._try_constants(self._budget.share(1 / 5))
        return 0

    def _turns(self, effort: int) -> Iterator[Turn]:
        yield Turn(2, "ruling out cheaper runs", self._until_exploring(self._rule_out))
        yield Turn(0.5, "varying the best run", self._until_exploring(self._vary))
        if self._may_explore and (self._before_exploring.remaining <= 0 or self._met_memory_limit):
            self._may_explore = False
            yield Turn(math.inf, "listing states", self._explore_all)

    def _until_exploring(self, run: Callable[[Budget], None]) -> Callable[[Budget], None]:
        """Cut a turn short if it would put off the attempt to explore every state."""
        if not self._may_explore:
            return run
        return lambda budget: run(budget.at_most(self._before_exploring.remaining))

    def _explore_all(self, budget: Budget) -> None:
        with suppress(SizeLimitError, MemoryError):
            half = budget.share(1 / 2)
            self._exact = explore(self._problem, self._system, half, Request()).solution()

    def _finish(self, stop: Stop) -> Solution | None:
        if self._incumbent.best is None:
            self._try_constants(self._budget.at_most(0))
        if (best := self._incumbent.best) is None:
            return None
        # This is a few passes over one run, and a deadline would only lose the answer.
        problem, budget = self._problem, self._budget.with_grace(math.inf)
        space = graph_of_run(problem, self._system, *best)
        if len(space.keys) * (problem.objective.steps or 0) > _MOST_CELLS_SOLVED:
            return RunModel(problem, space, budget, best.states).solution(BOUNDS)
        return GraphModel(problem, space, budget, Request()).solution(BOUNDS)

    def _try_constants(self, budget: Budget) -> None:
        """Offer the run of each constant action. The first is tried even past the limit."""
        budget.status.stage = "trying constant treatments"
        machine = to_machine(self._system, self._choices)
        with suppress(TimeLimitError):
            for action in range(len(self._choices)):
                steps = self._problem.objective.steps or _STEPS_OF_A_CONSTANT
                actions = np.full(steps, action, np.int32)
                self._try(machine, self._choices, actions, budget if action else self._overtime)

    def _vary(self, budget: Budget) -> None:
        """Give a stretch of the best run another action, repeatedly, until the budget raises."""
        if (best := self._incumbent.best) is None:
            return
        choices, pick = list(dict.fromkeys([*best.choices, *self._choices])), self._random.randrange
        machine = to_machine(self._system, choices)
        spare = _STEPS_TO_SPARE * self._problem.objective.stops_at_target
        while (best := self._incumbent.best) and not self._is_over:
            actions = np.pad(best.actions, (0, spare), "edge")
            first, length = pick(len(best.actions)), 1 + pick(1 + pick(len(actions)))
            others = (
                pick(len(choices)),
                actions[pick(len(actions))],
                choices.index(self._choices[0]),
            )
            actions[first : first + length] = others[pick(3)]
            self._try(machine, choices, actions, budget)

    def _try(self, machine: Machine, choices: list[Choice], actions: Ints, budget: Budget) -> None:
        """Follow `actions`, and offer the run if it is allowed and ends as it must."""
        objective = self._problem.objective
        size = _COPIES_OF_A_RUN * len(actions) * self._first_state.nbytes
        self._overtime.reserve(size, f"a run of {len(actions):,} steps")
        states, costs = simulate(machine, self._first_state, actions, budget)
        steps = objective.steps or int(np.argmax(self._terminal_cost.at(states).is_feasible))
        end = self._terminal_cost.at(states[steps : steps + 1])
        if not end.is_feasible[0] or (costs[:steps] == BLOCKED).any():
            return
        paid, rest = costs[:steps].tolist(), Fraction(int(end.counts[0]))
        total = (
            discounted(paid, objective.discount, rest) if objective.discount else sum(paid) + rest
        )
        run = FoundRun(choices, actions[:steps], states[: steps + 1], costs[:steps])
        doses = sum(len(choices[action].active) for action in run.actions.tolist())
        self._tries += 1  # the latest of equal runs wins, so that variations can wander
        self._incumbent.offer(run, total / self._system.scale, steps, doses, -self._tries)
        if not steps:  # the start meets the target, so no other run exists
            self._incumbent.raise_lower(self._incumbent.upper)

    def _rule_out(self, budget: Budget) -> None:
        """Work on the bounds at this length, each with an equal part of the time."""
        self._bounds = self._bounds or self._unroll(budget)
        seconds = budget.remaining / len(self._bounds)
        for bound in list(self._bounds):
            try:
                part = budget.at_most(seconds)
                bound.settle(self._take_run, part)
            except TimeLimitError:
                continue
            finally:
                self._note_bound()
            if bound.is_impossible and bound is self._proof:
                raise no_way(self._problem)
            self._bounds.remove(bound)

    def _note_bound(self) -> None:
        if self._proof:
            self._incumbent.raise_lower(Fraction(self._proof.value, self._unit))

    def _take_run(self) -> bool:
        """Offer the SAT solver's last run, and tell whether it stands or had a loop to forbid."""
        sequence = self._runs.sequence(self._steps)
        choices = sorted(set(sequence), key=lambda choice: (len(choice.active), choice))
        actions = np.array([*map(choices.index, sequence)], np.int32)
        self._try(to_machine(self._system, choices), choices, actions, self._overtime)
        self._note_bound()
        self._incumbent.stop_if_proved()
        return not (self._problem.objective.stops_at_target and self._forbid_loops())

    def _least_conceivable(self) -> Fraction:
        """Return the lower bound that the signs of the weights alone give."""
        system, objective = self._system, self._problem.objective
        if objective.target is not None:
            return Fraction(0)
        step, end = (sum(min(w, 0) for _, w in some) for some in (system.terms, system.end_terms))
        return discounted([step] * self._steps, objective.factor, Fraction(end)) / system.scale

    def _unroll(self, budget: Budget) -> list[CoreBound]:
        """Unroll the rules, twice as far each time if runs may be of any length."""
        system, runs, objective = self._unrolled, self._runs, self._problem.objective
        steps = 2 * self._steps if self._proof else self._steps
        reserve_steps(system, steps, budget)
        runs.extend_to(steps, budget)
        roots = [system.may_end, *(literal for literal, _ in system.end_terms)]
        has_arrived, *holds = self._at_step(steps, roots)
        at_the_end = [
            (runs.formula.conj(has_arrived, literal), weight)
            for literal, (_, weight) in zip(holds, system.end_terms, strict=True)
        ]
        kept, whole = objective.factor.as_integer_ratio()
        terms = [
            (literal, weight * kept**step * whole ** (steps - step))
            for step, some in enumerate([*runs.terms, at_the_end])
            for literal, weight in some
        ]
        bounds = [
            CoreBound(runs, aims) for aims in [[has_arrived], []][: 1 + objective.stops_at_target]
        ]
        for bound in bounds:
            bound.charge(terms)
        self._steps, self._proof = steps, bounds[-1]
        return bounds

    def _forbid_loops(self) -> bool:
        """Forbid the loops that the last run makes before it arrives, and tell if it had any.

        No best run needs a loop.
        """
        runs, formula, last_at, has_loop = self._runs, self._runs.formula, dict[bytes, int](), False
        for step, literals in enumerate(runs.states[: self._steps + 1]):
            [has_arrived] = self._at_step(step, [self._unrolled.may_end])
            earlier = last_at.get(state := bytes(map(runs.holds, literals)))
            if earlier is not None and not runs.holds(has_arrived):
                formula.require(has_arrived, *map(formula.xor, runs.states[earlier], literals))
                has_loop = True
            last_at[state] = step
        return has_loop

    def _at_step(self, step: int, roots: list[int]) -> list[int]:
        """Encode literals of the circuit over the state at `step`."""
        known = dict(zip(self._unrolled.state, self._runs.states[step], strict=True))
        return self._runs.formula.encode(self._unrolled.circuit, roots, known.__getitem__)
