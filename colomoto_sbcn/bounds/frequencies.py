"""Bound the average cost of a stochastic system from below, by long-run frequencies.

In the long run a bit rises as often as it falls. In continuous time bits flip one at a time, so any
group of bits also enters "all on" as often as it leaves it. Each such balance is linear in the
frequencies with which clusters of signals take their values.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import combinations

from ..engine.budget import Budget
from ..logic.circuit import Atom
from .flows import Flows
from .relaxation import Balance, Feature, Relaxation, Signals

_FINEST_WEIGHTS = 1 << 24
_FINEST_COSTS = 1 << 44
_WIDEST_CLUSTER = 9
_HIGHEST_ORDER = 6

Group = frozenset[int]
"""A set of signals, which stands for the event that all of them are on."""


class Frequencies:
    """Builds, solves and refines the linear programme of the balances.

    `means` gives the probability of being on for the bits that start at random and never move.
    """

    def __init__(self, flows: Flows, means: Mapping[Atom, Fraction], budget: Budget) -> None:
        self.flows, circuit = flows, flows.circuit
        self._scale = _whole_scale((weight for _, weight in flows.terms), _FINEST_COSTS)
        terms = [(literal, math.floor(w * self._scale)) for literal, w in flows.terms]
        self._signals = Signals(circuit, flows.state, flows.actions, terms, [flows.allowed])
        self._rates = {circuit.atom(bit) >> 1: flows.rates[bit] for bit in flows.state}
        self._signals.define_gates(t for both in self._rates.values() for r in both for t, _ in r)
        self._relaxation = Relaxation(self._signals, budget)
        self._paired = self._relaxation.paired = set[int]()
        self._balanced: set[Group] = set()
        self._order = 2
        for bit in flows.state:
            budget.check()
            self._balance(group := frozenset([circuit.atom(bit) >> 1]))
            if bit in means:
                self._require({group: Fraction(1), frozenset(): -means[bit]})

    @property
    def size(self) -> int:
        """Return the number of columns in the tables of all clusters."""
        return self._relaxation.size

    def solve(self, budget: Budget) -> Fraction | None:
        """Return a proved lower bound, or None if the programme has no optimum."""
        bound = self._relaxation.solve(budget)
        return None if bound is None else bound / self._scale

    def how_often(self, atom: Atom) -> float:
        """Return the frequency with which a bit or control is on in the last solution."""
        return self._relaxation.how_often(self.flows.circuit.atom(atom))

    def refine(self, is_timed: bool, budget: Budget) -> bool:
        """Tie together more of the signals that vary, and tell whether anything was added.

        Groups of bits are balanced only in continuous time (`is_timed`). A signal that is constant
        in the last solution is skipped, since it cannot be inconsistent with others.
        """
        signals = {signal for cluster in self._relaxation.clusters for signal, _ in cluster}
        unpaired = set(filter(self._relaxation.varies, signals)) - self._paired
        self._paired |= unpaired
        before = len(self._balanced)
        while is_timed and self._order <= _HIGHEST_ORDER and len(self._balanced) == before:
            self._follow_groups(self.size + max(400, self.size // 2), budget)
            self._order += len(self._balanced) == before
        return bool(unpaired) or len(self._balanced) > before

    def _follow_groups(self, most_columns: int, budget: Budget) -> None:
        """Balance groups of bits breadth first, until the programme has `most_columns` columns.

        How often a group is on depends on each member's regulators together with the other members,
        so those give the next groups.
        """
        relaxation = self._relaxation
        bits = sorted(
            filter(relaxation.varies, self._rates), key=lambda b: not relaxation.matters(b)
        )
        read = [self._bits_read([literal]) for literal, _ in self._signals.terms]
        read += [{bit, *self._regulators(bit)} for bit in bits]
        pending = deque(dict.fromkeys(group for some in read for group in self._groups(some)))
        seen = set(pending)
        while pending and self.size < most_columns:
            budget.check()
            group = pending.popleft()
            if group in self._balanced or self._balance(group):
                for bit in sorted(group):
                    found = self._groups(self._regulators(bit) | group - {bit})
                    pending += (fresh := [other for other in found if other not in seen])
                    seen.update(fresh)

    def _groups(self, bits: Iterable[int]) -> Iterator[Group]:
        """Yield the groups of varying `bits`, from pairs up to the current order."""
        varying = sorted(filter(self._relaxation.varies, bits))
        for size in range(2, self._order + 1):
            yield from map(frozenset, combinations(varying, size))

    def _regulators(self, bit: int) -> set[int]:
        return self._bits_read(literal for rate in self._rates[bit] for literal, _ in rate)

    def _bits_read(self, literals: Iterable[int]) -> set[int]:
        return self._rates.keys() & self.flows.circuit.cone(literals)

    def _balance(self, group: Group) -> bool:
        """Add a group's balance and return True, unless that takes too wide a cluster."""
        weights = self._net_inflow(group)
        clusters = [self._with_leaves(part) for part in weights if len(part) > 1]
        widths = (len(self._relaxation.maker.free_variables(cluster)) for cluster in clusters)
        if len(group) > 1 and max(widths, default=0) > _WIDEST_CLUSTER:
            return False
        for cluster in clusters:
            self._relaxation.add(cluster)
        self._require(weights)
        self._balanced.add(group)
        return True

    def _net_inflow(self, group: Group) -> dict[Group, Fraction]:
        """Return the rate into "all on" less the rate out of it, as weights of frequencies."""
        weights: dict[Group, Fraction] = defaultdict(Fraction)
        for bit in group:
            up, down = self._rates[bit]
            # Up while the bit is off and the rest are on; down while all are on.
            for part, rate, sign in ((group - {bit}, up, 1), (group, up, -1), (group, down, -1)):
                for literal, weight in rate:
                    if literal & 1:
                        weights[part] += sign * weight
                    if literal > 1:
                        weights[part | {literal >> 1}] += sign * weight * (-1 if literal & 1 else 1)
        return {part: weight for part, weight in weights.items() if weight}

    def _with_leaves(self, group: Group) -> Feature:
        """Return the group's variables together with those that define them."""
        variables = _feature(group)
        return tuple(
            sorted({*variables, *(v for s in variables for v in self._signals.leaves_of(s))})
        )

    def _require(self, weights: Mapping[Group, Fraction]) -> None:
        """Require the weighted frequencies to sum to 0, up to the rounding of the weights."""
        if not any(weights):
            return
        largest = max(map(abs, weights.values()))
        scale = _whole_scale((w / largest for w in weights.values()), _FINEST_WEIGHTS) / largest
        whole = {_feature(part): round(weight * scale) for part, weight in weights.items()}
        slack = math.ceil(sum(abs(w * scale - round(w * scale)) for w in weights.values()))
        constant = whole.pop((), 0)
        self._relaxation.balances.append(Balance(whole, -constant - slack, -constant + slack))
        self._relaxation.joint.update(feature for feature in whole if len(feature) > 2)


def _feature(group: Group) -> Feature:
    return tuple((signal, 0) for signal in sorted(group))


def _whole_scale(weights: Iterable[Fraction], largest: int) -> Fraction:
    """Return a factor that makes all weights whole, or at most takes the greatest to `largest`."""
    sizes = [abs(weight) for weight in weights] or [Fraction(1)]
    return min(Fraction(math.lcm(*(size.denominator for size in sizes))), largest / max(sizes))
