"""Upper bounds from exact solves over a few of the inputs at a time."""

import heapq
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

from ...engine.budget import Budget, TimeLimitError
from ...errors import LimitError
from ...logic.circuit import Atom
from ...model.actions import Choice
from ..bits.reduction import reduce
from ..bits.system import BitSystem
from .cycles import list_cycles, merged_for_cycles
from .incumbent import Incumbent
from .lassos import Lasso

Subset = frozenset[str]


class SubsetSearch:
    """Best-first: the cheapest subset so far is tried with each input added or removed."""

    def __init__(
        self,
        system: BitSystem,
        incumbent: Incumbent,
        origin: Mapping[Atom, bool],
        way: list[Choice],
    ) -> None:
        self._system, self._incumbent = system, incumbent
        self._origin, self._way = origin, way
        self._costs: dict[Subset, Fraction | float] = {}
        self._too_large: dict[Subset, int] = {}

    def run(self, seeds: Iterable[Subset], max_states: int, goal: Fraction, budget: Budget) -> None:
        """Go on until `goal` is met, the subsets run out or the budget raises."""
        order = {name: place for place, name in enumerate(self._system.actions.inputs)}
        queue: list[tuple[Fraction | float, int, list[int], Subset]] = []
        queued: set[Subset] = set()
        candidates = [*seeds, frozenset()]
        while True:
            for subset in candidates:
                if self._incumbent.cost == goal:
                    return
                if (
                    subset not in queued
                    and (cost := self.cost(subset, max_states, budget)) is not None
                ):
                    heapq.heappush(
                        queue, (cost, len(subset), sorted(map(order.__getitem__, subset)), subset)
                    )
                queued.add(subset)
            if not queue:
                return
            best = heapq.heappop(queue)[-1]
            candidates = [best ^ {name} for name in order]

    def cost(self, subset: Subset, max_states: int, budget: Budget) -> Fraction | float | None:
        """Infinite if no run is endless, and None if the subset reaches too many states."""
        if subset in self._costs:
            return self._costs[subset]
        if any(
            limit >= max_states and smaller <= subset for smaller, limit in self._too_large.items()
        ):
            return None
        budget.check()
        system = reduce(self._system, self._origin, subset)
        try:
            merged = merged_for_cycles(system, self._origin)
            found = list_cycles(merged, max_states, budget).best(budget)
        except TimeLimitError:
            raise
        except LimitError:
            self._too_large[subset] = max_states
            return None
        self._costs[subset] = found[0] if found else math.inf
        if found and (self._incumbent.cost is None or found[0] < self._incumbent.cost):
            schedule, cycle_start = found[1]
            self._incumbent.offer(Lasso(self._way + schedule, len(self._way) + cycle_start))
        return self._costs[subset]
