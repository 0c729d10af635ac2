"""Credit: what a run has saved against a given average cost, as a SAT problem over one step.

Each step adds the average and takes off its own cost, and credit never falls below 0. A cheaper
cycle would earn credit without end. So if no run can pass some limit, the average is a lower bound.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from ...engine.budget import Budget
from ...errors import failed_check
from ...logic.circuit import Atom
from ...logic.satisfiability import Formula, WeightedSum
from ...model.actions import Choice
from ...system.system import System
from ..unrolling import Unrolling

_QUICK_SOLVER = "minisat22"
"""The questions are many and easy, so the solver with the least to set up is best."""
_MOST_STEP_COSTS = 512
_MOST_CHOICES_PRICED = 512

Ladder = dict[int, int]
"""For each value of a sum, a literal that must hold if the sum has that value."""


class TooManyCostsError(Exception):
    """A step can have more different costs than `EnergySteps` takes."""


class Region(NamedTuple):
    """The states that have some bits, with at least so much credit."""

    bits: frozenset[int]
    """``index + 1`` for a bit of the state that is on, and its negative for one that is off."""
    energy: int

    def contains(self, other: "Region") -> bool:
        return self.energy <= other.energy and self.bits <= other.bits


def region_of(system: System, state: Mapping[Atom, bool]) -> Region:
    bits = (number if state[bit] else -number for number, bit in enumerate(system.state, 1))
    return Region(frozenset(bits), 0)


class _Step:
    """One step from any state, in whole units of credit."""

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

    An exclusion holds up to a *depth*. A question at some depth heeds only those that reach it.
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
        self.questions = 0

    @property
    def dearest(self) -> int:
        return max(self._step_costs)

    def exclude(self, region: Region, depth: int) -> None:
        self.formula.require(self._is_within.at_least(depth + 1), *self._outside(region))

    def entry_into(self, region: Region, depth: int, order: Sequence[int]) -> Region | None:
        """None if a step enters `region` from outside it. Otherwise a region around it that, as
        the proof shows, no such step reaches either. The proof prefers bits early in `order`."""
        formula, switch = self.formula, self.formula.fresh()
        formula.require(-switch, *self._outside(region))
        wanted = [self.after[bit] for bit in order]
        earns = self._earning(region.energy)
        within = self._is_within
        self.questions += 1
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
        """Of the last step found."""
        self.run.take_model(self.formula.solver.get_model())
        return self.run.sequence(1)[0]

    def last_origin(self, region: Region, score: Mapping[int, float]) -> Region:
        """A region from all of which the action of the last step found leads into `region`."""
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
        """Bits that are enough to make `roots` hold. A false gate needs only one false operand."""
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
        before = self.before
        return [-self._has_energy.at_least(region.energy), *(-before[bit] for bit in region.bits)]

    def _earning(self, energy: int) -> int:
        """A literal that makes the step end with at least `energy`."""
        if energy not in self._earns:
            earns = self._earns[energy] = self.formula.fresh()
            for cost, is_paid in self._step_costs.items() if energy else ():
                needed = self._has_energy.at_least(energy - self.income + cost)
                self.formula.require(-earns, -is_paid, needed)
        return self._earns[energy]

    def _cost_ladder(self, system: System) -> Ladder:
        """Few actions are priced one by one, which leaves out the sums that none of them has."""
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
        ladder: Ladder = defaultdict(self.formula.fresh)
        for literals, total in cases:
            self.formula.require(ladder[total], *(-literal for literal in literals))
            if len(ladder) > _MOST_STEP_COSTS:
                raise TooManyCostsError
        return dict(ladder)


class _Thresholds:
    """A number of 0 or more, of which only the comparisons asked for are variables."""

    def __init__(self, formula: Formula) -> None:
        self._formula, self._levels, self._literal_of = formula, [0], {0: formula.TRUE}

    def at_least(self, level: int) -> int:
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
    """Check that `regions` limit the credit, and that no run enters them.

    This shares little with their search: it has another solver, and adds up in binary.
    """
    limits = [region.energy for region in regions if not region.bits]
    if not limits or any(region.contains(start) for region in regions):
        raise failed_check("the regions do not limit the credit of the run")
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
            raise failed_check("a run can enter a region that was held to be unreachable")
