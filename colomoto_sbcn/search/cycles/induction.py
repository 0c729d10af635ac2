"""Prove a lower bound on the average cost by property-directed reachability.

The *energy* of a run is what it has saved against a given average cost. Each step adds the average
and takes off its own cost, and energy never falls below 0. A cheaper cycle would gain energy
without end. So if no run can pass some limit on the energy, the average is a lower bound.

`Induction` proves such a limit by IC3 (Bradley, VMCAI 2011), with SAT queries about one step.
Regions that lead past the limit are followed back until no step enters them, widened, and excluded
up to a depth. Once all that is excluded at one depth is excluded at the next too, no run ever
enters those regions.

`EnergySearch` picks the averages to prove, and looks for a cheaper cycle when a proof fails.
"""

import heapq
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, count
from typing import NamedTuple

import numpy as np

from ...engine.arrays import pack_one
from ...engine.budget import Budget
from ...engine.exploration.machine import simulate
from ...errors import failed_check
from ...logic.circuit import Atom
from ...logic.satisfiability import Formula, WeightedSum
from ...model.actions import Choice
from ...system.machines import to_machine
from ...system.system import System
from ..unrolling import Unrolling
from .lassos import Lasso, Lassos
from .merged import Merged, merged_for_cycles

_QUICK_SOLVER = "minisat22"
"""The queries are many and easy, so the solver with the least to set up is best."""
_MOST_STEP_COSTS = 512
_MOST_CHOICES_PRICED = 512
_QUERIES_A_SOLVER = 1000
"""The solver is replaced after so many queries, since each leaves a dead clause behind."""
_MOST_FAILED_DROPS = 3
_GROWTH_OF_SCORES = 1.01
_LARGEST_SCORE = 1e100
_STEPS_ACROSS_THE_GAP = 3

Ladder = dict[int, int]
"""For each value of a sum, a literal that must hold if the sum has that value."""


class TooManyCostsError(Exception):
    """Signals that a step can have more different costs than `EnergySteps` takes."""


class Region(NamedTuple):
    """Stands for the states in which some bits have given values, with at least some energy."""

    bits: frozenset[int]
    """``index + 1`` for a bit of the state that is on, and its negative for one that is off."""
    energy: int

    def contains(self, other: "Region") -> bool:
        """Tell whether `other` is a subset of this region."""
        return self.energy <= other.energy and self.bits <= other.bits


def region_of(system: System, state: Mapping[Atom, bool]) -> Region:
    """Return the region of one state, with any energy."""
    bits = (number if state[bit] else -number for number, bit in enumerate(system.state, 1))
    return Region(frozenset(bits), 0)


class _Step:
    """Encodes one step from any state, with its income and its costs in whole units of energy."""

    def __init__(self, system: System, mean: Fraction, formula: Formula, budget: Budget) -> None:
        self.run, self.formula = Unrolling(system, None, formula), formula
        self.run.extend_to(1, budget)
        self.before, self.after = (
            {sign * (i + 1): sign * v for i, v in enumerate(state) for sign in (1, -1)}
            for state in self.run.states
        )
        self.income, unit = (mean * system.scale).as_integer_ratio()
        self.terms = [(literal, weight * unit) for literal, weight in self.run.terms[0]]


class EnergySteps(_Step):
    """Finds steps into a region, from states that are not excluded.

    An exclusion holds up to a *depth*. A query at some depth heeds only those that reach it.
    """

    def __init__(self, system: System, mean: Fraction, budget: Budget) -> None:
        super().__init__(system, mean, Formula(_QUICK_SOLVER), budget)
        self.income -= sum(min(weight, 0) for _, weight in self.terms)
        self._charges: dict[int, int] = defaultdict(int)
        for literal, weight in self.terms:
            self._charges[literal if weight > 0 else -literal] += abs(weight)
        self._operands = self.formula.operands()
        self._bit_of = {literal: bit for bit, literal in self.before.items()}
        self._step_costs = self._cost_ladder(system)
        self._has_energy, self._is_within = _Thresholds(self.formula), _Thresholds(self.formula)
        self._earns: dict[int, int] = {}
        self.queries = 0

    @property
    def dearest(self) -> int:
        """Return the highest cost of a step, with all weights made positive."""
        return max(self._step_costs)

    def exclude(self, region: Region, depth: int) -> None:
        """Forbid steps from `region` in the queries at `depth` or less."""
        self.formula.require(self._is_within.at_least(depth + 1), *self._outside(region))

    def entry_into(self, region: Region, depth: int, order: Sequence[int]) -> Region | None:
        """Return a region around `region` that no step from outside `region` enters, or None.

        None means that such a step enters `region` itself. The wider region comes from the
        unsatisfiable core, which prefers the bits that are early in `order`.
        """
        formula, switch = self.formula, self.formula.fresh()
        formula.require(-switch, *self._outside(region))
        wanted = [self.after[bit] for bit in order]
        earns = self._earning(region.energy)
        within = self._is_within
        self.queries += 1
        is_entered = formula.is_satisfiable(
            within.at_least(depth), -within.at_least(depth + 1), switch, *wanted, earns
        )
        formula.require(-switch)
        if is_entered:
            return None
        used = set(formula.solver.get_core() or ())
        bits = frozenset(bit for bit in order if self.after[bit] in used)
        return Region(bits, region.energy if earns in used else 0)

    def last_action(self) -> Choice:
        """Return the action of the last step found."""
        self.run.model = self.formula.solver.get_model()
        return self.run.sequence(1)[0]

    def last_origin(self, region: Region, score: Mapping[int, float]) -> Region:
        """Return a region from all of which the last step's action leads into `region`."""
        model = self.formula.solver.get_model()
        roots = [self.run.allowed[0], *map(self.after.__getitem__, region.bits)]
        energy = region.energy - self.income
        for literal, weight in self._charges.items() if region.energy else ():
            if model[abs(literal) - 1] == literal:
                energy += weight
            else:
                roots.append(-literal)
        return Region(self._bits_behind(roots, model, score), max(0, energy))

    def _bits_behind(
        self, roots: list[int], model: list[int], score: Mapping[int, float]
    ) -> frozenset[int]:
        """Return bits that suffice to make `roots` hold, preferring those of a high `score`.

        A false gate needs only one false operand.
        """
        operands, bit_of = self._operands, self._bit_of

        def appeal(literal: int) -> float:
            if literal in bit_of and literal not in seen:
                return score[bit_of[literal]]
            return -1 if abs(literal) in operands and literal not in seen else float("inf")

        seen: set[int] = set()
        while roots:
            if (literal := roots.pop()) in seen:
                continue
            seen.add(literal)
            if literal in operands:
                roots += operands[literal]
            elif -literal in operands:
                false = [-v for v in operands[-literal] if model[abs(v) - 1] != v]
                roots.append(false[0] if len(false) == 1 else max(false, key=appeal))
        return frozenset(bit_of[literal] for literal in seen if literal in bit_of)

    def _outside(self, region: Region) -> list[int]:
        """Return the clause that says that the step starts outside `region`."""
        before = self.before
        return [-self._has_energy.at_least(region.energy), *(-before[bit] for bit in region.bits)]

    def _earning(self, energy: int) -> int:
        """Return a literal that makes the step end with at least `energy`."""
        if energy not in self._earns:
            earns = self._earns[energy] = self.formula.fresh()
            for cost, is_paid in self._step_costs.items() if energy else ():
                needed = self._has_energy.at_least(energy - self.income + cost)
                self.formula.require(-earns, -is_paid, needed)
        return self._earns[energy]

    def _cost_ladder(self, system: System) -> Ladder:
        """Return the ladder of a step's cost.

        If the actions are few they are priced one by one, which leaves out sums that none has.
        """
        rest, cases = dict(self._charges), [([self.formula.TRUE], 0)]
        if system.actions.count() <= _MOST_CHOICES_PRICED:
            controls = self.run.controls[0]
            prices = {a: rest.pop(v) for a, v in controls.items() if v in rest}
            paid = {frozenset(prices.keys() & c.atoms()) for c in system.actions.choices()}
            cases = [
                ([controls[atom] for atom in atoms], sum(prices[atom] for atom in atoms))
                for atoms in sorted(map(sorted, paid))
            ]
        others = {0: self.formula.TRUE}
        for literal, weight in rest.items():
            others = self._sum(others, {0: self.formula.TRUE, weight: literal})
        return self._sum(others, self._ladder(cases))

    def _sum(self, first: Ladder, second: Ladder) -> Ladder:
        return self._ladder(([a, b], x + y) for x, a in first.items() for y, b in second.items())

    def _ladder(self, cases: Iterable[tuple[list[int], int]]) -> Ladder:
        """Build a ladder from cases, each of some literals and the total when all of them hold."""
        ladder: Ladder = defaultdict(self.formula.fresh)
        for literals, total in cases:
            self.formula.require(ladder[total], *(-literal for literal in literals))
            if len(ladder) > _MOST_STEP_COSTS:
                raise TooManyCostsError
        return dict(ladder)


class _Thresholds:
    """Encodes a number of 0 or more, with variables only for the comparisons asked for."""

    def __init__(self, formula: Formula) -> None:
        self._formula, self._levels, self._literal_of = formula, [0], {0: formula.TRUE}

    def at_least(self, level: int) -> int:
        """Return the literal that says that the number is at least `level`."""
        if (known := self._literal_of.get(level if level > 0 else 0)) is not None:
            return known
        literal = self._literal_of[level] = self._formula.fresh()
        place = bisect_left(self._levels, level)
        self._formula.require(-literal, self._literal_of[self._levels[place - 1]])
        for higher in self._levels[place : place + 1]:
            self._formula.require(-self._literal_of[higher], literal)
        self._levels.insert(place, level)
        return literal


def check_unreachable(
    system: System, start: Region, mean: Fraction, regions: Sequence[Region], budget: Budget
) -> None:
    """Check that `regions` limit the energy, and that no run enters them.

    This shares little with the search that found them: it has another solver, and adds in binary.
    """
    limits = [region.energy for region in regions if not region.bits]
    if not limits or any(region.contains(start) for region in regions):
        raise failed_check("the regions do not limit the energy of the run")
    step = _Step(system, mean, Formula(), budget)
    formula = step.formula
    digits = [(formula.fresh(), 1 << place) for place in range(min(limits).bit_length())]
    stored = WeightedSum(formula, digits)
    left = WeightedSum(formula, [*digits, *((literal, -weight) for literal, weight in step.terms)])
    for bits, energy in regions:
        formula.require(stored.at_most(energy - 1), *(-step.before[bit] for bit in bits))
    for bits, energy in regions:
        earns = -left.at_most(energy - step.income - 1) if energy else formula.TRUE
        if step.run.solve([earns, *(step.after[bit] for bit in bits)], float("inf"), budget):
            raise failed_check("a run can enter a region that was taken to be unreachable")


class _Obligation(NamedTuple):
    """Holds a proof obligation: a region from which a run can pass the limit.

    `action` leads from it into the region of `next`.
    """

    region: Region
    steps_left: int = 0
    action: Choice | None = None
    next: "_Obligation | None" = None

    def sequence(self) -> list[Choice]:
        """Return the actions that lead from this region past the limit."""
        head, actions = self, []
        while head.next and head.action:
            actions.append(head.action)
            head = head.next
        return actions


class Induction:
    """Decides whether every cycle that `start` reaches costs at least `mean`, and can resume."""

    def __init__(
        self, system: System, start: Mapping[Atom, bool], mean: Fraction, budget: Budget
    ) -> None:
        self.mean, self._system, self._budget = mean, system, budget
        self._start = region_of(system, start)
        off_start = {Region(frozenset([-bit]), 0) for bit in self._start.bits}
        self._excluded: list[set[Region]] = [{*off_start, Region(frozenset(), 1)}, set()]
        """Entry d has the regions that all runs are known to avoid for d steps, but no more."""
        self._score: dict[int, float] = defaultdict(float)
        """For each bit, how often the recently learnt regions have used it."""
        self._reward = 1.0
        self._steps = self._new_steps()
        self._limit = 2 * (self._steps.dearest + abs(self._steps.income)) + 1

    def run(self, budget: Budget) -> list[Choice] | None:
        """Return None once the bound is proved, or else a run that passes the limit.

        Such a run doubles the limit for the next call.
        """
        self._budget = budget
        while True:
            if culprit := self._exclude_past_the_limit():
                self._limit *= 2
                return culprit.sequence()
            if regions := self._deepen():
                check_unreachable(self._system, self._start, self.mean, regions, budget)
                return None

    @property
    def _deepest(self) -> int:
        return len(self._excluded) - 1

    def _new_steps(self) -> EnergySteps:
        """Return a fresh solver that knows all exclusions so far."""
        steps = EnergySteps(self._system, self.mean, self._budget)
        for depth, regions in enumerate(self._excluded):
            for region in regions:
                steps.exclude(region, depth)
        return steps

    def _exclude_past_the_limit(self) -> _Obligation | None:
        """Exclude all energy past the limit, up to the greatest depth.

        If that fails, return the proof obligation that contains the start.
        """
        arrivals = count(0, -1)
        queue = [(self._deepest, 0, next(arrivals), _Obligation(Region(frozenset(), self._limit)))]
        while queue:
            depth, steps_left, arrival, head = queue[0]
            region = head.region
            if region.contains(self._start):
                return head
            if (known := self._depth_excluded(region, depth)) is None:
                if (wider := self._unreached(region, depth)) is None:
                    origin = self._steps.last_origin(region, self._score)
                    earlier = _Obligation(origin, steps_left + 1, self._steps.last_action(), head)
                    heapq.heappush(queue, (depth - 1, steps_left + 1, next(arrivals), earlier))
                    continue
                known = self._learn(wider, depth, may_digress=True)
            heapq.heappop(queue)
            if known < self._deepest:
                heapq.heappush(queue, (known + 1, steps_left, arrival, head))
        return None

    def _depth_excluded(self, region: Region, least: int) -> int | None:
        """Return the greatest depth from `least` on at which `region` is excluded, or None."""
        bits, energy = region
        for depth in range(self._deepest, least - 1, -1):
            for other_bits, other_energy in self._excluded[depth]:
                if other_energy <= energy and other_bits <= bits:
                    return depth
        return None

    def _unreached(self, region: Region, depth: int) -> Region | None:
        """Return `region` or a wider one that no run enters within `depth` steps.

        Return None if a query about one step does not show that.
        """
        self._budget.check()
        if self._steps.queries > _QUERIES_A_SOLVER:
            self._steps = self._new_steps()
        order = self._most_useful_first(region)
        wider = self._steps.entry_into(region, depth - 1, order)
        if wider is None or not wider.contains(self._start):
            return wider
        if region.energy:
            return wider._replace(energy=1)
        return Region(wider.bits | {next(b for b in order if b not in self._start.bits)}, 0)

    def _most_useful_first(self, region: Region) -> list[int]:
        return sorted(region.bits, key=self._score.__getitem__, reverse=True)

    def _learn(self, region: Region, depth: int, may_digress: bool) -> int:
        """Widen an unreached region, exclude it as deep as possible, and return that depth."""
        region = self._widened(region, depth, may_digress)
        while depth < self._deepest and (wider := self._unreached(region, depth + 1)):
            region, depth = wider, depth + 1
        self._exclude(region, depth)
        self._reward *= _GROWTH_OF_SCORES
        for bit in region.bits:
            self._score[bit] += self._reward
        if self._reward > _LARGEST_SCORE:
            self._score.update({bit: score / self._reward for bit, score in self._score.items()})
            self._reward = 1.0
        return depth

    def _widened(self, region: Region, depth: int, may_digress: bool) -> Region:
        """Widen an unreached region by dropping one bit after another.

        The bits of a region that covers it one step earlier are likely to be needed, and stay.
        """
        earlier = (other.bits for other in self._excluded[depth - 1] if other.contains(region))
        needed, failures = next(earlier, frozenset()), 0
        for bit in reversed(self._most_useful_first(region)):
            if bit in region.bits and bit not in needed and failures < _MOST_FAILED_DROPS:
                candidate = Region(region.bits - {bit}, region.energy)
                wider = self._try(candidate, depth, may_digress and depth > 1)
                region, failures = (wider, 0) if wider else (region, failures + 1)
        return region

    def _try(self, region: Region, depth: int, may_digress: bool) -> Region | None:
        """Return what `_unreached` does, if need be after excluding a predecessor of `region`.

        That predecessor is a counterexample to generalisation (Hassan et al., FMCAD 2013), and is
        tried only with `may_digress`.
        """
        if region.contains(self._start):
            return None
        if (wider := self._unreached(region, depth)) or not may_digress:
            return wider
        obstacle = self._try(self._steps.last_origin(region, self._score), depth - 1, False)
        if obstacle is None:
            return None
        self._learn(obstacle, depth - 1, may_digress=False)
        return self._unreached(region, depth)

    def _exclude(self, region: Region, depth: int) -> None:
        """Exclude `region` up to `depth`, and drop the exclusions that it subsumes."""
        bits, energy = region
        for regions in self._excluded[1 : depth + 1]:
            regions -= {other for other in regions if bits <= other[0] and energy <= other[1]}
        self._excluded[depth].add(region)
        self._steps.exclude(region, depth)

    def _deepen(self) -> list[Region]:
        """Add a depth, and push each region one step deeper if it can go.

        Return the regions that no run ever enters once they are known, and none until then.
        """
        self._excluded.append(set())
        for depth, regions in enumerate(self._excluded[1:-1], 1):
            for region in list(regions):
                if region in regions and (wider := self._unreached(region, depth + 1)):
                    self._exclude(wider, depth + 1)
            if not regions:
                return [region for deeper in self._excluded[depth:] for region in deeper]
        return []


class EnergySearch:
    """Raises the incumbent's lower bound by induction, and offers the cycles that refute one."""

    def __init__(self, system: System, lassos: Lassos) -> None:
        self._system, self._lassos, self._incumbent = system, lassos, lassos.incumbent
        self._attempts: dict[Fraction, Induction] = {}
        self._is_possible = True

    def close_gap(self, budget: Budget) -> None:
        """Prove that the incumbent is optimal, or else find a cheaper one and try again."""
        while self._has_gap:
            self._try(self._upper, budget)

    def narrow_gap(self, budget: Budget) -> None:
        """Prove bounds below the incumbent's cost, which is often far easier."""
        while self._has_gap:
            low, high = self._lassos.lower, self._upper
            begun = [mean for mean in self._attempts if low < mean < high]
            self._try(min(begun, default=_step_from(low, high, self._system.scale)), budget)

    def forget(self) -> None:
        """Drop the unfinished proofs to free their memory."""
        self._attempts.clear()

    @property
    def _upper(self) -> Fraction:
        return Fraction(self._incumbent.upper)

    @property
    def _has_gap(self) -> bool:
        has_policy = self._incumbent.best is not None
        return self._is_possible and has_policy and not self._incumbent.is_proved

    @cached_property
    def _merged(self) -> Merged:
        return merged_for_cycles(self._system, self._lassos.start)

    def _try(self, mean: Fraction, budget: Budget) -> None:
        """Start or resume the proof of `mean`, and pass on the bound or lasso that it gives."""
        low, high = self._lassos.lower, self._upper
        self._attempts = {m: attempt for m, attempt in self._attempts.items() if low < m <= high}
        try:
            if mean not in self._attempts:
                self._attempts[mean] = Induction(
                    self._merged.system, self._merged.start, mean, budget
                )
        except TooManyCostsError:
            self._is_possible = False
            return
        sequence = self._attempts[mean].run(budget)
        if sequence is None:
            self._incumbent.raise_lower(mean)
        elif lasso := _cheapest_lasso(self._merged, sequence, budget):
            self._lassos.offer(lasso)


def _step_from(low: Fraction, high: Fraction, scale: int) -> Fraction:
    """Return a simple fraction part of the way from `low` to `high`.

    A small denominator means fewer units of energy to reason about.
    """
    step = (high - low) / _STEPS_ACROSS_THE_GAP
    units = scale * math.ceil(1 / (step * scale))
    return Fraction(math.ceil((low + step) * units), units)


def _cheapest_lasso(merged: Merged, sequence: list[Choice], budget: Budget) -> Lasso | None:
    """Return the lasso of the cheapest cycle that a run closes, or None if it closes none."""
    steps = np.arange(len(sequence), dtype=np.int32)
    [first] = pack_one(merged.start.values())
    states, costs = simulate(to_machine(merged.system, sequence), first, steps, budget)
    paid, last_seen, cycles = [0, *accumulate(costs.tolist())], dict[bytes, int](), []
    for time, state in enumerate(map(np.ndarray.tobytes, states)):
        if (before := last_seen.get(state)) is not None:
            cycles.append((Fraction(paid[time] - paid[before], time - before), time, before))
        last_seen[state] = time
    if not cycles:
        return None
    _, end, cycle_start = min(cycles)
    return Lasso(sequence[:end], cycle_start)
