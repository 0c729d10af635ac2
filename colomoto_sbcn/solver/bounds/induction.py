"""Proves a lower bound by property-directed reachability (IC3; Bradley, VMCAI 2011).

The property is a limit on `credit`. Regions that lead past the limit are followed back until no
step enters them, widened, and excluded up to a depth. Once all that is excluded at one depth is
excluded at the next too, no run ever enters those regions.
"""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from itertools import count
from typing import NamedTuple

from ...engine.budget import Budget
from ...logic.circuit import Atom
from ...model.actions import Choice
from ..bits.system import BitSystem
from .credit import CreditSteps, Region, check_unreachable, region_of

_QUESTIONS_A_SOLVER = 1000
"""Each leaves a dead clause behind."""
_MOST_FAILED_DROPS = 3
_GROWTH_OF_SCORES = 1.01
_LARGEST_SCORE = 1e100


class _Suspect(NamedTuple):
    """A region from which `action` leads into the `next` one, and in the end past the limit."""

    region: Region
    steps_left: int = 0
    action: Choice | None = None
    next: "_Suspect | None" = None

    def schedule(self) -> list[Choice]:
        suspect, actions = self, []
        while suspect.next and suspect.action:
            actions.append(suspect.action)
            suspect = suspect.next
        return actions


class Induction:
    """Asks whether every cycle that `start` reaches costs at least `mean`. It can be resumed."""

    def __init__(
        self, system: BitSystem, start: Mapping[Atom, bool], mean: Fraction, budget: Budget
    ) -> None:
        self.mean, self._system, self._budget = mean, system, budget
        self._start = region_of(system, start)
        off_start = {Region(frozenset([-bit]), 0) for bit in self._start.bits}
        self._excluded: list[set[Region]] = [{*off_start, Region(frozenset(), 1)}, set()]
        """Entry d has the regions that all runs are known to avoid for d steps, but no more."""
        self._score: dict[int, float] = defaultdict(float)
        """How much each bit has been of use lately."""
        self._reward = 1.0
        self._steps = self._new_steps()
        self._limit = 2 * (self._steps.dearest + abs(self._steps.income)) + 1

    def run(self, budget: Budget) -> list[Choice] | None:
        """None once the bound is proved. Or a run that passes the limit, which then doubles."""
        self._budget = budget
        while True:
            if culprit := self._exclude_past_the_limit():
                self._limit *= 2
                return culprit.schedule()
            if regions := self._deepen():
                check_unreachable(self._system, self._start, self.mean, regions, budget)
                return None

    @property
    def _deepest(self) -> int:
        return len(self._excluded) - 1

    def _new_steps(self) -> CreditSteps:
        steps = CreditSteps(self._system, self.mean, self._budget)
        for depth, regions in enumerate(self._excluded):
            for region in regions:
                steps.exclude(region, depth)
        return steps

    def _exclude_past_the_limit(self) -> _Suspect | None:
        """Up to the deepest depth. Returns a suspect that holds the start, if it meets one."""
        arrivals = count(0, -1)
        queue = [(self._deepest, 0, next(arrivals), _Suspect(Region(frozenset(), self._limit)))]
        while queue:
            depth, steps_left, arrival, suspect = queue[0]
            region = suspect.region
            if region.contains(self._start):
                return suspect
            if (known := self._depth_excluded(region, depth)) is None:
                if (wider := self._unreached(region, depth)) is None:
                    origin = self._steps.last_origin(region, self._score)
                    earlier = _Suspect(origin, steps_left + 1, self._steps.last_action(), suspect)
                    heapq.heappush(queue, (depth - 1, steps_left + 1, next(arrivals), earlier))
                    continue
                known = self._learn(wider, depth, may_digress=True)
            heapq.heappop(queue)
            if known < self._deepest:
                heapq.heappush(queue, (known + 1, steps_left, arrival, suspect))
        return None

    def _depth_excluded(self, region: Region, least: int) -> int | None:
        bits, credit = region
        for depth in range(self._deepest, least - 1, -1):
            for other_bits, other_credit in self._excluded[depth]:
                if other_credit <= credit and other_bits <= bits:
                    return depth
        return None

    def _unreached(self, region: Region, depth: int) -> Region | None:
        """`region` or a wider one that no run is in within `depth` steps, if one step shows it."""
        self._budget.check()
        if self._steps.questions > _QUESTIONS_A_SOLVER:
            self._steps = self._new_steps()
        order = self._most_useful_first(region)
        wider = self._steps.entry_into(region, depth - 1, order)
        if wider is None or not wider.contains(self._start):
            return wider
        if region.credit:
            return wider._replace(credit=1)
        return Region(wider.bits | {next(b for b in order if b not in self._start.bits)}, 0)

    def _most_useful_first(self, region: Region) -> list[int]:
        return sorted(region.bits, key=self._score.__getitem__, reverse=True)

    def _learn(self, region: Region, depth: int, may_digress: bool) -> int:
        """Exclude a region around an unreached one, as deep as can be. Returns that depth."""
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
        """Drop one bit after another. Those that served a step earlier are likely to be needed."""
        earlier = (other.bits for other in self._excluded[depth - 1] if other.contains(region))
        needed, failures = next(earlier, frozenset()), 0
        for bit in reversed(self._most_useful_first(region)):
            if bit in region.bits and bit not in needed and failures < _MOST_FAILED_DROPS:
                candidate = Region(region.bits - {bit}, region.credit)
                wider = self._try(candidate, depth, may_digress and depth > 1)
                region, failures = (wider, 0) if wider else (region, failures + 1)
        return region

    def _try(self, region: Region, depth: int, may_digress: bool) -> Region | None:
        """`_unreached`, if need be after excluding an obstacle (Hassan et al., FMCAD 2013)."""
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
        bits, credit = region
        for regions in self._excluded[1 : depth + 1]:
            regions -= {other for other in regions if bits <= other[0] and credit <= other[1]}
        self._excluded[depth].add(region)
        self._steps.exclude(region, depth)

    def _deepen(self) -> list[Region]:
        """Take each region a step deeper if it can go. Returns those never entered, once known."""
        self._excluded.append(set())
        for depth, regions in enumerate(self._excluded[1:-1], 1):
            for region in list(regions):
                if region in regions and (wider := self._unreached(region, depth + 1)):
                    self._exclude(wider, depth + 1)
            if not regions:
                return [region for deeper in self._excluded[depth:] for region in deeper]
        return []
