"""Bound the average cost from below, by a linear programme over long-run frequencies.

A system is split into *signals*, each of which is a function of a few others, its *leaves*. A
*variable* is a signal at some time. A *cluster* is a small group of variables, with the table of
values that they can take together. Round a cycle, each cluster takes each of those values with some
frequency. Clusters must agree on how often shared variables are on together, at whatever time they
look. The least cost of such frequencies bounds the mean cost of every cycle.

`refine` tightens the programme by following groups of variables back in time. How often some
variables are on together is settled by their regulators, one step earlier. Adding the cluster that
says so gives a new group, which is followed in turn. Variables that are constant in the last
solution cannot be inconsistent with others, and are skipped.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.budget import Budget
from ..logic.circuit import TRUE, Atom, Circuit, Evaluator, as_rows, mode_atom, truth_table_columns
from ..model.actions import ActionSpace
from ..system.machines import input_limits
from ..system.system import System, substitute
from .programme import Programme, proved_bound, solve_roughly

_WIDEST_WHOLE_RULE = 7
_WIDEST_DENSE_RULE = 11
_WIDEST_PIECE = 5
_MOST_PIECES_PER_RULE = 120
_TOLERANCE = 1e-6
_WIDEST_CLUSTER = 9

Clause = tuple[int, int]
"""Two literals, ``2 * bit + negated``, of which one holds. A single fact has the same one twice."""
Variable = tuple[int, int]
"""A signal (a gate of the circuit), and a time."""
Feature = tuple[Variable, ...]
"""The event that some variables are all on. They are sorted, and the earliest is at time 0."""


class Definition(NamedTuple):
    """Gives a signal as a function of its leaves."""

    leaves: tuple[int, ...]
    lag: int
    """The steps by which the leaves lie earlier: 1 for a bit of the state, and 0 for a gate."""
    evaluate: Evaluator
    """The function, over the atoms ``("", leaf)``."""


class Limit(NamedTuple):
    """Says that at most `most` of some literals hold at once."""

    literals: tuple[int, ...]
    most: int


class Signals:
    """Holds the cost, the definitions of signals, and facts that always hold in the long run."""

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
        """Pairs of literals, of which at least one holds."""
        self.definitions: dict[int, Definition] = {}

    def define_gates(self, literals: Iterable[int] = ()) -> None:
        """Define the gates of the constraints, of the cost and of `literals`."""
        for literal in [*self.required, *(literal for literal, _ in self.terms), *literals]:
            if self.circuit.operands[literal >> 1]:
                self.define(literal >> 1, literal & ~1, lag=0)

    def leaves_of(self, variable: Variable) -> list[Variable]:
        """Return the variables that define this one, or none if its signal is undefined."""
        definition = self.definitions.get(variable[0])
        return (
            [(leaf, variable[1] - definition.lag) for leaf in definition.leaves]
            if definition
            else []
        )

    def define(self, signal: int, root: int, lag: int) -> None:
        """Define `signal` as the literal `root`, `lag` steps earlier, in pieces if that is wide.

        A rule that is too large even in pieces stays undefined, which only loosens the bound.
        """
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
        """Copy the gates between `leaves` and `root` into a definition."""
        piece = Circuit()
        cuts = {leaf: piece.atom(("", leaf)) for leaf in leaves}
        evaluate = Evaluator(piece, piece.copy_from(self.circuit, [root], cuts=cuts))
        return Definition(tuple(sorted(leaves)), lag, evaluate)


def signals_in_steps(system: System, invariants: Sequence[Clause]) -> Signals:
    """Return the signals of a deterministic system: each bit equals its rule a step earlier."""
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
    """Split literals that must all hold into parts that are not conjunctions."""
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
    """Return the limits that allow one input of a group, one mode, and `max_active` inputs."""
    limits = [Limit(tuple(map(circuit.atom, bits)), most) for bits, most in input_limits(actions)]
    modes = tuple(circuit.atom(mode_atom(mode)) for mode in actions.modes)
    one_mode = [Limit(modes, 1), Limit(tuple(mode ^ 1 for mode in modes), len(modes) - 1)]
    limits[len(actions.groups) : len(actions.groups)] = one_mode
    return [limit for limit in limits if len(limit.literals) > limit.most]


def shifted(variables: Iterable[Variable]) -> Feature:
    """Sort the variables, and shift them so that the earliest is at time 0."""
    ordered = sorted(variables)
    earliest = min(time for _, time in ordered)
    return tuple((signal, time - earliest) for signal, time in ordered)


class Cluster(NamedTuple):
    """Holds a few variables and the values that they can take together."""

    variables: Feature
    table: NDArray[np.bool_]
    """A row for each variable, and a column for each possible assignment."""


class ClusterMaker:
    """Builds the tables of clusters from the definitions and facts of the signals."""

    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self._required = set(signals.required)
        self._partners = defaultdict(set)
        for first, second in signals.pairs:
            self._partners[first].add(second)

    def free_variables(self, variables: Feature) -> list[Variable]:
        """Return the variables that the others among them do not determine."""
        inside, signals = set(variables), self.signals
        return [
            v
            for v in variables
            if v[0] not in signals.definitions or not inside.issuperset(signals.leaves_of(v))
        ]

    def order(self, variable: Variable) -> tuple[int, bool, int]:
        """Return a sort key that puts a variable after those that it reads.

        Earlier steps come first. Within a step the atoms do, and then the gates from low to high.
        """
        signal, time = variable
        return time, signal not in self.signals.circuit.atom_at, signal

    def make(self, variables: Feature) -> Cluster:
        """Return the cluster of these variables, with every assignment that is possible."""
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
        """Mark the columns that meet the required literals, the pairs and the limits."""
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


class Balance(NamedTuple):
    """Says that a weighted sum of the frequencies of features lies between `low` and `high`."""

    weights: Mapping[Feature, int]
    low: int
    high: int


class Relaxation:
    """Holds a growing set of clusters, and solves the programme in which they must agree."""

    def __init__(self, signals: Signals, budget: Budget) -> None:
        self.signals, self.maker = signals, ClusterMaker(signals)
        self.clusters: dict[Feature, Cluster] = {}
        self.joint: set[Feature] = set()
        """Features of three or more variables that clusters must agree on, besides all pairs."""
        self.paired: set[int] | None = None
        """The signals on whose pairs clusters must agree, or None for all signals."""
        self.balances: list[Balance] = []
        self._limits = list(signals.limits)
        self._frequency: dict[Feature, float] = {}
        self._price: dict[Feature, float] = {}
        for signal in signals.definitions:
            budget.check()
            self.add([(signal, 1), *signals.leaves_of((signal, 1))])
        for literal in signals.required:
            self.add([(literal >> 1, 0)])

    @property
    def size(self) -> int:
        """Return the number of columns in the tables of all clusters."""
        return sum(cluster.table.shape[1] for cluster in self.clusters.values())

    def add(self, variables: Iterable[Variable]) -> bool:
        """Add the cluster of these variables, and tell whether it is new."""
        key = shifted(set(variables))
        is_new = key not in self.clusters
        if is_new:
            self.clusters[key] = self.maker.make(key)
        return is_new

    def solve(self, budget: Budget) -> Fraction | None:
        """Return a proved bound in the system's scale, or None if the programme has no optimum."""
        if not self.clusters:  # every node is constant, but the programme needs a table
            self.add([(0, 0)])
        if not all(cluster.table.shape[1] for cluster in self.clusters.values()):
            return None
        solver = "simplex" if self.paired == set() else "ipm"  # pairs make for many rows
        while True:
            features, programme, offset = self._programme(budget)
            if (solution := solve_roughly(programme, solver, budget)) is None:
                return None
            values, duals = solution
            self._frequency = dict(zip(features, values.tolist(), strict=False))
            prices = np.zeros(len(values))
            np.add.at(prices, programme.columns, np.abs(duals[programme.rows]))
            self._price = dict(zip(features, prices.tolist(), strict=False))
            broken = [
                pair
                for pair in self.signals.pairs
                if sum(map(self.how_often, pair)) < 1 - _TOLERANCE
            ]
            if not broken:
                return proved_bound(programme, duals) + offset
            # There may be thousands of pairs, so they join the programme only once one is broken.
            self._limits += [
                Limit((first ^ 1, second ^ 1), 1) for first, second in self.signals.pairs
            ]

    def varies(self, signal: int) -> bool:
        """Tell whether the signal is neither always on nor always off in the last solution."""
        return _TOLERANCE < self.how_often(2 * signal) < 1 - _TOLERANCE

    def matters(self, signal: int) -> bool:
        """Tell whether the last solution's duals involve the signal."""
        return self._price.get(((signal, 0),), 0) > _TOLERANCE

    def how_often(self, literal: int) -> float:
        """Return the frequency with which the literal holds in the last solution."""
        frequency = self._frequency.get(((literal >> 1, 0),), 0.0)
        return 1 - frequency if literal & 1 else frequency

    def _occurrences(self, budget: Budget) -> dict[Feature, list[tuple[int, tuple[int, ...]]]]:
        """Map each feature of the programme to the clusters that have it, and its rows there."""
        found = defaultdict(list)
        clusters = list(self.clusters)
        for number, variables in enumerate(clusters):
            budget.check()
            for size in (1, 2):
                for places in combinations(range(len(variables)), size):
                    found[shifted(variables[place] for place in places)].append((number, places))
        for feature in sorted(self.joint):
            for number, places in found.get(shifted(feature[:2]), ()):
                variables = clusters[number]
                shift = variables[places[0]][1] - feature[0][1]
                moved = [(signal, time + shift) for signal, time in feature]
                if all(variable in variables for variable in moved):
                    found[feature].append((number, tuple(map(variables.index, moved))))
        weighed = {feature for balance in self.balances for feature in balance.weights}
        return {
            feature: places
            for feature, places in found.items()
            if len(feature) == 1
            or feature in weighed
            or (len(places) > 1 and self._is_shared(feature))
        }

    def _is_shared(self, feature: Feature) -> bool:
        return self.paired is None or all(signal in self.paired for signal, _ in feature)

    def _programme(self, budget: Budget) -> tuple[list[Feature], Programme, int]:
        """Return the features of the first columns, the programme, and the cost's constant."""
        occurrences = self._occurrences(budget)
        literals = [
            *(v for v, _ in self.signals.terms),
            *(v for limit in self._limits for v in limit.literals),
        ]
        features = list(dict.fromkeys([*occurrences, *(((v >> 1, 0),) for v in literals if v > 1)]))
        features = list(dict.fromkeys([*features, *(f for b in self.balances for f in b.weights)]))
        column_of = {feature: column for column, feature in enumerate(features)}
        tables = [cluster.table for cluster in self.clusters.values()]
        starts = np.cumsum([len(features), *(table.shape[1] for table in tables)])
        columns, entries, limits = [], [], []
        for feature, places in occurrences.items():
            budget.check()
            for number, variables in places:
                on = starts[number] + np.flatnonzero(tables[number][list(variables)].all(axis=0))
                columns.append(np.append(on, column_of[feature]))
                entries.append(np.append(np.ones(len(on), np.int64), -1))
                limits.append(0)

        def add_balance(balance: Balance, sign: int, limit: int) -> None:
            columns.append(np.array([column_of[feature] for feature in balance.weights]))
            entries.append(sign * np.array([*balance.weights.values()], np.int64))
            limits.append(sign * limit)

        for balance in self.balances:
            if balance.low == balance.high:
                add_balance(balance, 1, balance.high)
        equalities = len(limits)
        for balance in self.balances:
            if balance.low != balance.high:
                add_balance(balance, 1, balance.high)
                add_balance(balance, -1, balance.low)
        for limit in self._limits:
            columns.append(np.array([column_of[((v >> 1, 0),)] for v in limit.literals]))
            entries.append(np.array([-1 if v & 1 else 1 for v in limit.literals]))
            limits.append(limit.most - sum(v & 1 for v in limit.literals))
        costs, offset = np.zeros(starts[-1], np.int64), 0
        for literal, weight in self.signals.terms:
            offset += weight * (literal & 1)
            if literal > 1:
                costs[column_of[((literal >> 1, 0),)]] += -weight if literal & 1 else weight
        rows = np.repeat(np.arange(len(limits)), [len(part) for part in columns])
        matrix = rows, np.concatenate(columns), np.concatenate(entries)
        return (
            features,
            Programme(costs, *matrix, np.array(limits), equalities, starts[:-1]),
            offset,
        )


def refine(relaxation: Relaxation, order: int, columns: int, budget: Budget) -> bool:
    """Follow groups of `order` variables back in time, and tell whether anything was added.

    It stops once about `columns` columns have been added.
    """
    signals, maker = relaxation.signals, relaxation.maker
    rules = _rules_to_follow(relaxation)
    pending = deque(group for leaves in rules for group in _groups(relaxation, leaves, order))
    seen, added = set(pending), 0
    while pending and added < columns:
        budget.check()
        group = pending.popleft()
        latest = max((v for v in group if v[0] in signals.definitions), key=maker.order)
        leaves = signals.leaves_of(latest)
        variables = shifted({*group, *leaves})
        if len(maker.free_variables(variables)) > _WIDEST_CLUSTER:
            continue
        if relaxation.add(variables):
            added += relaxation.clusters[variables].table.shape[1]
        relaxation.joint.update(
            shifted(part) for size in range(3, len(group) + 1) for part in combinations(group, size)
        )
        rest = [variable for variable in group if variable != latest]
        for earlier in _groups(relaxation, {*rest, *leaves}, order):
            if earlier not in seen:
                seen.add(earlier)
                pending.append(earlier)
    return added > 0


def _rules_to_follow(relaxation: Relaxation) -> list[list[Variable]]:
    """Return the leaves of each signal that varies, first those that the bound depends on."""

    def share_that_matters(leaves: list[Variable]) -> float:
        return sum(relaxation.matters(signal) for signal, _ in leaves) / max(1, len(leaves))

    signals = relaxation.signals
    rules = [signals.leaves_of((s, 1)) for s in signals.definitions if relaxation.varies(s)]
    return sorted(rules, key=share_that_matters, reverse=True)


def _groups(relaxation: Relaxation, variables: Iterable[Variable], order: int) -> Iterator[Feature]:
    """Yield the groups of up to `order` varying variables that can be followed further back."""
    signals = relaxation.signals
    varying = sorted(variable for variable in variables if relaxation.varies(variable[0]))
    for group in combinations(varying, min(order, len(varying))):
        if defined := [variable for variable in group if variable[0] in signals.definitions]:
            # An action is chosen freely once the state is known, so it says nothing of the past.
            signal, time = max(defined, key=relaxation.maker.order)
            horizon = time - signals.definitions[signal].lag
            kept = [v for v in group if v in defined or v[1] <= horizon]
            if len(kept) > 1:
                yield shifted(kept)
