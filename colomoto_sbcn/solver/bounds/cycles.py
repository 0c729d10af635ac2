"""The best cycle that some of the inputs can reach, by listing states with no regard for bias."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

from ...engine.arrays import pack_one
from ...engine.budget import Budget
from ...engine.graph.optimum import least_gains
from ...engine.graph.policy import DEAD, Policy, Values, lasso
from ...engine.listing.explore import Explorer
from ...engine.listing.table import table_of
from ...logic.circuit import Atom, Evaluator
from ..bits.lookahead import merged_by_outcome
from ..bits.masking import masked_form
from ..bits.merging import merged_form
from ..bits.system import BitSystem, gates_reading
from ..listing.machines import to_machine
from .lassos import Lasso


def best_cycle(
    system: BitSystem,
    start: Mapping[Atom, bool],
    max_states: float,
    listing: Budget,
    budget: Budget,
    *,
    is_large: bool = False,
    on_the_way: Callable[[Fraction, Lasso], None] | None = None,
) -> tuple[Fraction, Lasso] | None:
    """The least average cost from `start`, proved, and a run that has it. None if none is endless.

    The states are listed within `listing`, and their graph is solved within `budget`. If it
    `is_large`, more time goes into merging them. `on_the_way` is shown the run of each round.
    """
    merged, first, delay = merged_for_cycles(system, start, is_large)
    choices = system.actions.choices()
    states = Explorer(to_machine(merged, choices), table_of(pack_one(first.values()))).run(
        listing, max_states
    )
    graph, label_actions = states.graph, states.label_actions
    del states

    def run_of(policy: Policy, values: Values) -> tuple[Fraction, Lasso] | None:
        if values.rank[0] == DEAD:
            return None
        path, cycle_start = lasso(policy, 0, delay)
        schedule = [choices[action] for action in label_actions[policy.label[path]].tolist()]
        return values.gain(values.rank[0]) / system.scale, Lasso(schedule, cycle_start)

    def watch(policy: Policy, values: Values) -> None:
        if on_the_way and (run := run_of(policy, values)):
            on_the_way(*run)

    return run_of(*least_gains(graph, budget, watch))


def merged_for_cycles(
    system: BitSystem, start: Mapping[Atom, bool], is_large: bool = False
) -> tuple[BitSystem, dict[Atom, bool], int]:
    """A smaller system with the same cycles, its start, and its `Encoding.delay`."""
    merged, encoding = merged_form(system, _charge_early)
    if is_large:
        merged, encoding = masked_form(*merged_by_outcome(merged, encoding))
    key = Evaluator(encoding.circuit, encoding.key)(start.__getitem__)
    return merged, dict(zip(merged.state, map(bool, key), strict=True)), encoding.delay


def _charge_early(system: BitSystem) -> BitSystem:
    """Pay for a state on the step into it. No cycle's cost changes, and more states merge."""
    circuit, literals = system.circuit.clone(), [literal for literal, _ in system.terms]
    reads_action = gates_reading(circuit, circuit.cone(literals), set(system.actions.atoms()))
    early = [literal for literal in literals if literal >> 1 not in reads_action]
    next_bit = dict(zip(system.state, system.next_state, strict=True))
    moved = dict(zip(early, circuit.copy_from(circuit, early, next_bit.__getitem__), strict=True))
    terms = tuple((moved.get(literal, literal), weight) for literal, weight in system.terms)
    return replace(system, circuit=circuit, terms=terms)
