"""Fit small rules to a table of states and actions.

The rules read few nodes: just enough to tell apart the states that need different actions. A
time-dependent policy is fitted to one table for each step, and changes its rules seldom.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Flags, Ints, Keys, Longs, bits_at, in_portions, pack, unpack
from ..engine.budget import Budget
from ..engine.exploration.table import empty_table, first_rows, intern_all, with_room
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, mode_atom
from ..logic.minimisation import fit
from ..model.actions import Choice
from ..model.network import Network
from ..model.objective import STEP
from ..system.machines import control_bits
from .policy import RulePolicy, completed, constant_policy, no_action

_PAIRS_PER_ROUND = 1024
_BYTES_PER_ROW = 40
_COPIES_OF_A_KEY = 5
_COPIES_OF_A_POINT = 3


def reserve_rows(rows: int, words: int, budget: Budget) -> None:
    """Check the deadline, and the memory for fitting rules to `rows` keys of so many `words`."""
    budget.check()
    size = rows * (_BYTES_PER_ROW + _COPIES_OF_A_KEY * 8 * words)
    budget.reserve(size, f"a law for {rows:,} states")


def choose_sensors(
    atoms: Sequence[Atom], states: Keys, labels: NDArray[Any], budget: Budget
) -> tuple[list[int], Keys, Longs]:
    """Choose few nodes that tell apart all states with different labels.

    The result holds the columns of those nodes, the distinct states seen through them, and a row of
    `states` for each. The nodes separate a growing sample of conflicting pairs, until no conflict
    is left. No node can be dropped, because each is alone in separating some pair.
    """
    nodes: dict[str, int] = {}
    node_of = np.array([nodes.setdefault(node, len(nodes)) for node, _ in atoms], np.int64)
    first_columns = np.unique(node_of, return_index=True)[1]
    differences = np.zeros((0, len(nodes)), np.bool_)
    while True:
        reserve_rows(len(states), states.shape[1], budget)
        measured = np.isin(node_of, _hitting_set(differences))
        seen = states & pack(measured[np.newaxis])
        firsts, group = distinct_keys(seen, budget)
        conflicts = np.flatnonzero(labels != labels[firsts][group])
        if not len(conflicts):
            return np.flatnonzero(measured).tolist(), seen[firsts], firsts
        sample = conflicts[:: 1 + len(conflicts) // _PAIRS_PER_ROUND]
        size = 3 * (len(differences) + len(sample)) * len(atoms)
        budget.reserve(size, f"a law over {len(nodes):,} nodes")
        bits = unpack(states[sample] ^ states[firsts[group[sample]]], len(atoms))
        differences = np.vstack([differences, np.logical_or.reduceat(bits, first_columns, axis=1)])


def distinct_keys(keys: Keys, budget: Budget | None = None) -> tuple[Longs, NDArray[np.int32]]:
    """Return the first row with each distinct key, and each row's place among those."""
    table, group = empty_table(64 * keys.shape[1]), np.empty(len(keys), np.int32)
    for rows in in_portions(len(keys), 8 + 8 * keys.shape[1]):
        if budget:
            budget.check()
        table = with_room(table, len(keys[rows]))
        intern_all(table, keys[rows], group[rows])
    return first_rows(table, group), group


def _hitting_set(differences: NDArray[np.bool_]) -> list[int]:
    """Return columns such that each row is true in one, chosen greedily and then thinned out."""
    chosen, remaining = [], differences
    while len(remaining):
        chosen.append(int(np.argmax(remaining.sum(axis=0))))
        remaining = remaining[~remaining[:, chosen[-1]]]
    hits = differences[:, chosen].sum(axis=1)
    for column in chosen.copy():
        if (hits > differences[:, column]).all():
            hits -= differences[:, column]
            chosen.remove(column)
    return chosen


def fit_policy(
    network: Network,
    atoms: Sequence[Atom],
    states: Keys,
    actions: Ints,
    choices: Sequence[Choice],
    budget: Budget,
) -> RulePolicy:
    """Return rules that take the given action in each of `states`, whose bits are `atoms`.

    The rules need every node that they read.
    """
    if not len(states):
        return constant_policy(network, no_action(network))
    _, states, rows = choose_sensors(atoms, states, actions, budget)
    used, places = np.unique(actions[rows], return_inverse=True)
    controls = network.actions.atoms()
    wanted = (on[places] for on in control_bits(controls, [choices[a] for a in used.tolist()]))
    circuit, literals = Circuit(), {}
    for control, truth in zip(controls, wanted, strict=True):
        is_idle = control == mode_atom(network.modes[0]) or not truth.any()
        literals[control] = FALSE if is_idle else fit_literal(circuit, atoms, states, truth, budget)
    return completed(network, circuit, literals)


def fit_literal(
    circuit: Circuit, atoms: Sequence[Atom], states: Keys, truth: Flags, budget: Budget
) -> int:
    """Return a small rule, built in `circuit`, that has the value `truth` in each of `states`."""
    columns, seen, firsts = choose_sensors(atoms, states, truth, budget)
    size = 2 * states.nbytes + _COPIES_OF_A_POINT * len(seen) * len(columns)
    budget.reserve(size, f"a law for {len(states):,} states")
    points = bits_at(seen, columns)
    return fit(
        circuit, [circuit.atom(atoms[c]) for c in columns], points, truth[firsts], budget.check
    )


def fit_time_dependent_policy(
    network: Network,
    atoms: Sequence[Atom],
    by_step: Iterable[tuple[Keys, Ints]],
    choices: Sequence[Choice],
    budget: Budget,
) -> RulePolicy:
    """Return rules over the nodes and the step that agree with the table of each step."""
    circuit, controls, firsts, phases = Circuit(), network.actions.atoms(), [], []
    for first, states, actions in _phases(by_step, len(atoms), budget):
        policy = fit_policy(network, atoms, states, actions, choices, budget)
        firsts.append(first)
        phases.append([*policy.copied_into(circuit, {}).values()])
    has_begun = [TRUE, *(circuit.atom((STEP, first)) for first in firsts[1:]), TRUE ^ 1]

    def over_time(rules: Sequence[int]) -> int:
        spans = ((rule, [*some]) for rule, some in groupby(range(len(rules)), rules.__getitem__))
        return circuit.any_of(
            circuit.all_of([has_begun[some[0]], has_begun[some[-1] + 1] ^ 1, rule])
            for rule, some in spans
        )

    rules = map(over_time, zip(*phases, strict=True))
    return RulePolicy(circuit, dict(zip(controls, rules, strict=True)))


def _phases(
    by_step: Iterable[tuple[Keys, Ints]], width: int, budget: Budget
) -> Iterator[tuple[int, Keys, Ints]]:
    """Yield the first step, the states and the actions of each phase.

    A phase goes on until some state needs another action than it had earlier in the phase.
    """
    first, table, known = 0, empty_table(width), np.empty(0, np.int32)
    for step, (states, actions) in enumerate(by_step):
        reserve_rows(max(len(known), len(states)), states.shape[1], budget)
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
