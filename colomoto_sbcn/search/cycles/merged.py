"""The best cycle that a system can reach, by listing its states with no regard for bias.

Upper bounds from exact solves over a few of the inputs at a time.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from ...engine.arrays import Ints, pack_one
from ...engine.budget import Budget, TimeLimitError
from ...engine.exploration.explore import Explorer
from ...engine.exploration.table import table_of
from ...engine.graph.optimum import least_gains
from ...engine.graph.policy import DEAD, lasso
from ...engine.graph.undercut import Cycle, undercut
from ...engine.sparse_graph import Graph
from ...errors import LimitError
from ...logic.circuit import Atom, Evaluator
from ...model.actions import Choice
from ...system.machines import to_machine
from ...system.merging import masked_form, merged_by_outcome, merged_form
from ...system.reduction import reduce
from ...system.system import System, gates_reading
from .lassos import Lasso, Lassos


class Merged(NamedTuple):
    """A smaller system with the same cycles."""

    system: System
    start: dict[Atom, bool]
    delay: int
    """As in `Encoding`."""


class Cycles(NamedTuple):
    """The graph of what a merged system can reach."""

    graph: Graph
    label_actions: Ints
    merged: Merged

    def best(self, budget: Budget) -> tuple[Fraction, Lasso] | None:
        """The least average cost, proved, and a run that has it. None if no run is endless."""
        policy, values = least_gains(self.graph, budget)
        if values.rank[0] == DEAD:
            return None
        path, cycle_start = lasso(policy, 0, self.merged.delay)
        cost = values.gain(values.rank[0]) / self.merged.system.scale
        return cost, Lasso(self._sequence(policy.label[path]), cycle_start)

    def undercut(
        self, cost: Fraction, offer: Callable[[Lasso], object], budget: Budget
    ) -> Fraction | None:
        """The least average cost, from one that a run has. None if `best` has to find it.

        This is much quicker, but the runs that `offer` is given have any way in.
        """

        def tell(cycle: Cycle) -> None:
            labels = self.graph.labels[cycle.transient + cycle.edges]
            offer(Lasso(self._sequence(labels), len(cycle.transient)))

        scale = self.merged.system.scale
        least = undercut(self.graph, cost * scale, budget, tell)
        return None if least is None else least / scale

    def _sequence(self, labels: Ints) -> list[Choice]:
        choices = self.merged.system.actions.choices()
        return [choices[action] for action in self.label_actions[labels].tolist()]


def explore_cycles(merged: Merged, max_states: float, budget: Budget) -> Cycles:
    states = _explorer(merged).run(budget, max_states)
    return Cycles(states.graph, states.label_actions, merged)


def explore_while_hopeful(merged: Merged, budget: Budget) -> tuple[Cycles, bool]:
    """As far as it is likely to end in time, and whether that is all."""
    explorer = _explorer(merged)
    try:
        states, is_whole = explorer.run(budget, may_give_up=True), True
    except TimeLimitError:
        states, is_whole = explorer.finish(), False
    return Cycles(states.graph, states.label_actions, merged), is_whole


def _explorer(merged: Merged) -> Explorer:
    machine = to_machine(merged.system, merged.system.actions.choices())
    return Explorer(machine, table_of(pack_one(merged.start.values())))


def merged_for_cycles(system: System, start: Mapping[Atom, bool], is_large: bool = False) -> Merged:
    """If it `is_large`, more time goes into merging."""
    merged, encoding = merged_form(system, _charge_early)
    if is_large:
        merged, encoding = masked_form(*merged_by_outcome(merged, encoding))
    key = Evaluator(encoding.circuit, encoding.key)(start.__getitem__)
    return Merged(merged, dict(zip(merged.state, map(bool, key), strict=True)), encoding.delay)


def _charge_early(system: System) -> System:
    """Pay for a state on the step into it. No cycle's cost changes, and more states merge."""
    circuit, literals = system.circuit.clone(), [literal for literal, _ in system.terms]
    reads_action = gates_reading(circuit, circuit.cone(literals), set(system.actions.atoms()))
    early = [literal for literal in literals if literal >> 1 not in reads_action]
    next_bit = dict(zip(system.state, system.next_state, strict=True))
    moved = dict(zip(early, circuit.copy_from(circuit, early, next_bit.__getitem__), strict=True))
    terms = tuple((moved.get(literal, literal), weight) for literal, weight in system.terms)
    return replace(system, circuit=circuit, terms=terms)


Subset = frozenset[str]


class SubsetSearch:
    """Best-first: the cheapest subset so far is tried with each input added or removed."""

    def __init__(
        self,
        system: System,
        lassos: Lassos,
        origin: Mapping[Atom, bool],
        way: list[Choice],
    ) -> None:
        self._system, self._lassos = system, lassos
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
                if self._lassos.cost == goal:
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
            found = explore_cycles(merged, max_states, budget).best(budget)
        except TimeLimitError:
            raise
        except LimitError:
            self._too_large[subset] = max_states
            return None
        self._costs[subset] = found[0] if found else math.inf
        if found and (self._lassos.cost is None or found[0] < self._lassos.cost):
            sequence, cycle_start = found[1]
            self._lassos.offer(Lasso(self._way + sequence, len(self._way) + cycle_start))
        return self._costs[subset]
