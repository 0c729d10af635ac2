"""Find the cheapest reachable cycle by exploring merged states, with no regard for bias.

With all inputs this gives the optimum. With a few inputs at a time it gives upper bounds.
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
from ...system.machines import holding_actions, to_machine
from ...system.merging import masked_form, merged_by_outcome, merged_form
from ...system.reduction import reduce
from ...system.system import System, gates_reading
from .lassos import Lasso, Lassos

Subset = frozenset[str]
"""The names of the inputs that may be used."""


class Merged(NamedTuple):
    """Holds a smaller system with the same cycles, and its start."""

    system: System
    start: dict[Atom, bool]
    delay: int
    """The steps after which merged states coincide under the same actions, as in `Encoding`."""


class Cycles(NamedTuple):
    """Holds the graph of the states that a merged system can reach, and finds its best cycle."""

    graph: Graph
    label_actions: Ints
    merged: Merged

    def best(self, budget: Budget) -> tuple[Fraction, Lasso] | None:
        """Return the proved least average cost and a lasso with it, or None if all runs end."""
        policy, values = least_gains(self.graph, budget)
        if values.rank[0] == DEAD:
            return None
        path, cycle_start = lasso(policy, 0, self.merged.delay)
        cost = values.gain(values.rank[0]) / self.merged.system.scale
        return cost, Lasso(self._sequence(policy.label[path]), cycle_start)

    def undercut(
        self, cost: Fraction, offer: Callable[[Lasso], object], budget: Budget
    ) -> Fraction | None:
        """Return the least average cost, starting from a `cost` that some run has.

        None means that `best` has to find it. This is much quicker than `best`, but the lassos that
        `offer` is given have arbitrary transients.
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
    """Explore all that a merged system can reach, or raise beyond `max_states` states."""
    budget = holding_actions(merged.system, budget)
    states = _explorer(merged).run(budget, max_states)
    return Cycles(states.graph, states.label_actions, merged)


def explore_while_hopeful(merged: Merged, budget: Budget) -> tuple[Cycles, bool]:
    """Explore while that is likely to end in time, and tell whether the graph is complete."""
    budget = holding_actions(merged.system, budget)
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
    """Merge states in a way that keeps the cost of every cycle.

    If the system `is_large`, more time goes into merging.
    """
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


class SubsetSearch:
    """Solves the problem exactly for one subset of the inputs after another, best first.

    The cheapest subset so far is tried with each input added or removed. Runs begin at `origin`, to
    which the actions of `prefix` lead from the initial state.
    """

    def __init__(
        self,
        system: System,
        lassos: Lassos,
        origin: Mapping[Atom, bool],
        prefix: list[Choice],
    ) -> None:
        self._system, self._lassos = system, lassos
        self._origin, self._prefix = origin, prefix
        self._costs: dict[Subset, Fraction | float] = {}
        self._too_large: dict[Subset, int] = {}

    def run(self, seeds: Iterable[Subset], max_states: int, goal: Fraction, budget: Budget) -> None:
        """Try subsets from `seeds` on, until `goal` is met, none is left or the budget raises."""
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
        """Return the least average cost with these inputs, and offer its lasso if it is better.

        The cost is infinite if there is no infinite run, and None if too many states are reachable.
        """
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
            self._lassos.offer(Lasso(self._prefix + sequence, len(self._prefix) + cycle_start))
        return self._costs[subset]
