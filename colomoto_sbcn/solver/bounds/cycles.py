"""The best cycle that a system can reach, by listing its states with no regard for bias."""

from collections.abc import Callable, Mapping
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
from ...logic.circuit import Atom, Evaluator
from ...model.actions import Choice
from ..bits.lookahead import merged_by_outcome
from ..bits.masking import masked_form
from ..bits.merging import merged_form
from ..bits.system import BitSystem, gates_reading
from ..listing.machines import to_machine
from .lassos import Lasso


class Merged(NamedTuple):
    """A smaller system with the same cycles."""

    system: BitSystem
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
        return cost, Lasso(self._schedule(policy.label[path]), cycle_start)

    def undercut(
        self, cost: Fraction, offer: Callable[[Lasso], object], budget: Budget
    ) -> Fraction | None:
        """The least average cost, from one that a run has. None if `best` has to find it.

        This is much quicker, but the runs that `offer` is given have any way in.
        """

        def tell(cycle: Cycle) -> None:
            labels = self.graph.labels[cycle.transient + cycle.edges]
            offer(Lasso(self._schedule(labels), len(cycle.transient)))

        scale = self.merged.system.scale
        least = undercut(self.graph, cost * scale, budget, tell)
        return None if least is None else least / scale

    def _schedule(self, labels: Ints) -> list[Choice]:
        choices = self.merged.system.actions.choices()
        return [choices[action] for action in self.label_actions[labels].tolist()]


def list_cycles(merged: Merged, max_states: float, budget: Budget) -> Cycles:
    states = _explorer(merged).run(budget, max_states)
    return Cycles(states.graph, states.label_actions, merged)


def list_while_hopeful(merged: Merged, budget: Budget) -> tuple[Cycles, bool]:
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


def merged_for_cycles(
    system: BitSystem, start: Mapping[Atom, bool], is_large: bool = False
) -> Merged:
    """If it `is_large`, more time goes into merging."""
    merged, encoding = merged_form(system, _charge_early)
    if is_large:
        merged, encoding = masked_form(*merged_by_outcome(merged, encoding))
    key = Evaluator(encoding.circuit, encoding.key)(start.__getitem__)
    return Merged(merged, dict(zip(merged.state, map(bool, key), strict=True)), encoding.delay)


def _charge_early(system: BitSystem) -> BitSystem:
    """Pay for a state on the step into it. No cycle's cost changes, and more states merge."""
    circuit, literals = system.circuit.clone(), [literal for literal, _ in system.terms]
    reads_action = gates_reading(circuit, circuit.cone(literals), set(system.actions.atoms()))
    early = [literal for literal in literals if literal >> 1 not in reads_action]
    next_bit = dict(zip(system.state, system.next_state, strict=True))
    moved = dict(zip(early, circuit.copy_from(circuit, early, next_bit.__getitem__), strict=True))
    terms = tuple((moved.get(literal, literal), weight) for literal, weight in system.terms)
    return replace(system, circuit=circuit, terms=terms)
