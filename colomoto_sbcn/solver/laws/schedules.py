"""Rules that may change with the step, fitted to a table for each. They change seldom."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from ...engine.arrays import Ints, Keys
from ...engine.exploration.table import empty_table, intern_all, with_room
from ...logic.circuit import TRUE, Atom, Circuit
from ...model.actions import Choice
from ...model.network import Network
from ...model.objective import STEP
from ..treatment import Treatment, completed
from .fitting import fit_treatment


def fit_schedule(
    network: Network,
    atoms: Sequence[Atom],
    by_step: Iterable[tuple[Keys, Ints]],
    choices: Sequence[Choice],
) -> Treatment:
    circuit, controls, firsts, phases = Circuit(), network.actions.atoms(), [], []
    for first, states, actions in _phases(by_step, len(atoms)):
        law = completed(network, Circuit(), {})
        if len(states):
            law = fit_treatment(network, atoms, states, actions, choices)
        firsts.append(first)
        phases.append(circuit.copy_from(law.circuit, [law.controls[atom] for atom in controls]))
    has_begun = [TRUE, *(circuit.atom((STEP, first)) for first in firsts[1:]), TRUE ^ 1]

    def over_time(rules: Sequence[int]) -> int:
        spells = ((rule, [*some]) for rule, some in groupby(range(len(rules)), rules.__getitem__))
        return circuit.any_of(
            circuit.all_of([has_begun[some[0]], has_begun[some[-1] + 1] ^ 1, rule])
            for rule, some in spells
        )

    rules = map(over_time, zip(*phases, strict=True))
    return Treatment(circuit, dict(zip(controls, rules, strict=True)))


def _phases(by_step: Iterable[tuple[Keys, Ints]], width: int) -> Iterator[tuple[int, Keys, Ints]]:
    """A phase goes on until some state needs another action than before."""
    first, table, known = 0, empty_table(width), np.empty(0, np.int32)
    for step, (states, actions) in enumerate(by_step):
        while True:
            table, rows = with_room(table, len(states)), np.empty(len(states), np.int32)
            intern_all(table, states, rows)
            is_old = rows < len(known)
            if (known[rows[is_old]] == actions[is_old]).all():
                break
            yield first, table.keys[: len(known)], known
            first, table, known = step, empty_table(width), known[:0]
        known = np.pad(known, (0, table.size[0] - len(known)))
        known[rows] = actions
    yield first, table.keys[: len(known)], known
