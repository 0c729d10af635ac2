"""A system as signals that are each a function of a few others.

Small groups of variables, each with the table of values that they can take together.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..logic.circuit import TRUE, Atom, Circuit, Evaluator, as_rows, mode_atom, truth_table_columns
from ..model.actions import ActionSpace
from ..model.rules import level_atoms
from ..system.system import System, substitute

_WIDEST_WHOLE_RULE = 7
_WIDEST_DENSE_RULE = 11
_WIDEST_PIECE = 5
_MOST_PIECES_PER_RULE = 120

Clause = tuple[int, int]
"""Two literals, ``2 * bit + negated``, of which one holds. A single fact has the same one twice."""
Variable = tuple[int, int]
"""A signal (a gate of the circuit), and a time."""


class Definition(NamedTuple):
    leaves: tuple[int, ...]
    lag: int
    """1 for a bit of the state, whose leaves lie one step earlier."""
    evaluate: Evaluator
    """Over the atoms ``("", leaf)``."""


class Limit(NamedTuple):
    """At most `most` of these literals hold at once."""

    literals: tuple[int, ...]
    most: int


class Signals:
    """All that is stated here is true at all times in the long run."""

    def __init__(
        self,
        circuit: Circuit,
        state: Sequence[Atom],
        actions: ActionSpace,
        terms: Sequence[tuple[int, int]],
        required: Sequence[int],
    ) -> None:
        self.circuit, self.terms = circuit, terms
        self.required = _conjuncts(circuit, required)
        self.limits = _action_limits(circuit, actions)
        atoms = [*state, *actions.atoms()]
        self.pairs = [
            (circuit.atom((name, level - 1)), circuit.atom((name, level)) ^ 1)
            for name, level in atoms
            if level > 1 and (name, level - 1) in atoms
        ]
        """Of each, one literal holds."""
        self.definitions: dict[int, Definition] = {}

    def define_gates(self, literals: Iterable[int] = ()) -> None:
        """Those of the constraints, the cost and `literals`."""
        for literal in [*self.required, *(literal for literal, _ in self.terms), *literals]:
            if self.circuit.operands[literal >> 1]:
                self.define(literal >> 1, literal & ~1, lag=0)

    def leaves_of(self, variable: Variable) -> list[Variable]:
        definition = self.definitions.get(variable[0])
        return (
            [(leaf, variable[1] - definition.lag) for leaf in definition.leaves]
            if definition
            else []
        )

    def define(self, signal: int, root: int, lag: int) -> None:
        """A rule too large even in pieces stays undefined, which only loosens the bound."""
        circuit = self.circuit
        cone = circuit.cone([root])
        atoms = sum(gate in circuit.atom_at for gate in cone)
        whole = _WIDEST_DENSE_RULE if len(cone) > 5 * atoms else _WIDEST_WHOLE_RULE
        width = atoms if atoms <= whole else _WIDEST_PIECE
        leaves: dict[int, frozenset[int]] = {0: frozenset()}
        cuts: dict[int, frozenset[int]] = {}
        for gate in cone:
            operands = [operand >> 1 for operand in circuit.operands[gate] or ()]
            for operand in sorted(operands, key=lambda g: -len(leaves[g])):
                if len(leaves[operands[0]] | leaves[operands[1]]) > width:
                    cuts[operand], leaves[operand] = leaves[operand], frozenset([operand])
            leaves[gate] = (
                leaves[operands[0]] | leaves[operands[1]] if operands else frozenset([gate])
            )
        if len(cuts) > _MOST_PIECES_PER_RULE:
            return
        for gate, inputs in cuts.items():
            self.definitions.setdefault(gate, self._piece(2 * gate, inputs, 0))
        self.definitions.setdefault(signal, self._piece(root, leaves[root >> 1], lag))

    def _piece(self, root: int, leaves: frozenset[int], lag: int) -> Definition:
        piece, inside, pending = Circuit(), set(), [root >> 1]
        image = {0: 0} | {leaf: piece.atom(("", leaf)) for leaf in leaves}
        while pending:
            if (gate := pending.pop()) not in image and gate not in inside:
                inside.add(gate)
                pending += [operand >> 1 for operand in self.circuit.operands[gate] or ()]
        for gate in sorted(inside):
            left, right = (image[v >> 1] ^ (v & 1) for v in self.circuit.operands[gate] or ())
            image[gate] = piece.conj(left, right)
        evaluate = Evaluator(piece, [image[root >> 1] ^ (root & 1)])
        return Definition(tuple(sorted(leaves)), lag, evaluate)


def signals_in_steps(system: System, invariants: Sequence[Clause]) -> Signals:
    """Each bit is its rule, one step later."""
    constants = {system.state[a >> 1]: not a & 1 for a, b in invariants if a == b}
    system, bits = substitute(system, constants), system.state
    circuit, next_bit = system.circuit, dict(zip(bits, system.next_state, strict=True))
    free = [bit for bit in bits if bit not in constants]
    required = [system.allowed, *(next_bit[bit] ^ (not value) for bit, value in constants.items())]
    signals = Signals(circuit, free, system.actions, system.terms, required)
    signals.pairs[:0] = [
        (circuit.atom(bits[a >> 1]) ^ (a & 1), circuit.atom(bits[b >> 1]) ^ (b & 1))
        for a, b in invariants
        if bits[a >> 1] not in constants and bits[b >> 1] not in constants
    ]
    for bit in free:
        signals.define(circuit.atom(bit) >> 1, next_bit[bit], lag=1)
    signals.define_gates()
    return signals


def _conjuncts(circuit: Circuit, literals: Iterable[int]) -> list[int]:
    found, pending, seen = [], list(literals), {TRUE}
    while pending:
        if (literal := pending.pop()) not in seen:
            seen.add(literal)
            if not literal & 1 and (operands := circuit.operands[literal >> 1]):
                pending += operands
            else:
                found.append(literal)
    return found


def _action_limits(circuit: Circuit, actions: ActionSpace) -> list[Limit]:
    groups = [
        tuple(
            circuit.atom(bit)
            for name in group
            for bit in level_atoms(name, actions.max_levels[name])[:1]
        )
        for group in actions.groups
    ]
    modes = tuple(circuit.atom(mode_atom(mode)) for mode in actions.modes)
    limits = [Limit(group, 1) for group in [*groups, modes]]
    limits.append(Limit(tuple(mode ^ 1 for mode in modes), len(modes) - 1))
    if actions.max_active is not None:
        limits.append(Limit(sum(groups, ()), actions.max_active))
    return [limit for limit in limits if len(limit.literals) > limit.most]


Feature = tuple[Variable, ...]
"""Variables that are all on: sorted, and shifted so that the earliest is at time 0."""


def shifted(variables: Iterable[Variable]) -> Feature:
    ordered = sorted(variables)
    earliest = min(time for _, time in ordered)
    return tuple((signal, time - earliest) for signal, time in ordered)


class Cluster(NamedTuple):
    variables: Feature
    table: NDArray[np.bool_]
    """One row a variable, one column for each way in which they can stand."""


class ClusterMaker:
    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self._required = set(signals.required)
        self._partners = defaultdict(set)
        for first, second in signals.pairs:
            self._partners[first].add(second)

    def free_variables(self, variables: Feature) -> list[Variable]:
        """Those that the others do not determine."""
        inside, signals = set(variables), self.signals
        return [
            v
            for v in variables
            if v[0] not in signals.definitions or not inside.issuperset(signals.leaves_of(v))
        ]

    def order(self, variable: Variable) -> tuple[int, bool, int]:
        """A variable comes after those that it reads: earlier steps, the state, lower gates."""
        signal, time = variable
        return time, signal not in self.signals.circuit.atom_at, signal

    def make(self, variables: Feature) -> Cluster:
        free = self.free_variables(variables)
        size = 1 << len(free)
        values = dict(zip(free, truth_table_columns(len(free)), strict=True))
        for signal, time in sorted(set(variables) - set(free), key=self.order):
            leaves, lag, evaluate = self.signals.definitions[signal]
            inputs = {("", leaf): values[leaf, time - lag] for leaf in leaves}
            [values[signal, time]] = evaluate(inputs.__getitem__, size)
        table = as_rows([values[variable] for variable in variables], size).astype(np.bool_)
        return Cluster(variables, table[:, self._possible(variables, table)])

    def _possible(self, variables: Feature, table: NDArray[np.bool_]) -> NDArray[np.bool_]:
        by_time: dict[int, dict[int, NDArray[np.bool_]]] = defaultdict(dict)
        for (signal, time), row in zip(variables, table, strict=True):
            by_time[time] |= {2 * signal: row, 2 * signal + 1: ~row}
        possible = np.ones(table.shape[1], np.bool_)
        for holds in by_time.values():
            for literal, row in holds.items():
                if literal in self._required:
                    possible &= row
                for partner in self._partners[literal].intersection(holds):
                    possible &= row | holds[partner]
            for literals, most in self.signals.limits:
                present = [holds[literal] for literal in literals if literal in holds]
                if len(present) > most:
                    possible &= np.sum(present, axis=0) <= most
        return possible
