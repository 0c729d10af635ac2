"""Convert networks to and from the paper's algebraic form, ``x(t+1) = L_σ(t) u(t) x(t)``.

Matrices are in delta notation. In its indexing the first variable is the most significant, a high
level comes before a low one, and indices start at 1.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..console import printable
from ..engine.arrays import Longs
from ..errors import LimitError, ModelError, shorten
from ..logic.circuit import FALSE, TRUE, Circuit, Evaluator, evaluate_rows, mode_atom
from .arguments import is_listing, is_whole, items_of
from .network import DEFAULT_MODE, Network, Setup, build_network
from .rules import Model, bits_of, check_max_level

MAX_MATRIX_COLUMNS = 1 << 22
_MOST_COLUMNS_SHOWN = 4096


@dataclass(frozen=True)
class DeltaMatrix:
    """Holds a logical matrix: each column has a single 1, whose row `columns` gives.

    A column that is absent may be chosen freely, and is shown as ``*``.

    >>> print(DeltaMatrix(2, 4, {1: 1, 2: 2, 4: 2}))
    δ2[1 2 * 2]
    """

    rows: int
    width: int
    columns: Mapping[int, int]

    def __iter__(self) -> Iterator[int | None]:
        return (self.columns.get(column) for column in range(1, self.width + 1))

    def __str__(self) -> str:
        delta = "δ" if printable("δ") == "δ" else "delta"
        if self.width <= _MOST_COLUMNS_SHOWN:
            return f"{delta}{self.rows}[{' '.join(str(row or '*') for row in self)}]"
        shown = [f"{column}:{row}" for column, row in sorted(self.columns.items())[:64]]
        rest = "..." if len(self.columns) > 64 else "others *"
        return f"{delta}{self.rows}[{' '.join(shown)} {rest}]"

    __repr__ = __str__


def delta_index(levels: Iterable[int], max_levels: Iterable[int]) -> int:
    """Return the i for which a vector of levels is the unit vector δ^i."""
    index = 0
    for level, top in zip(levels, max_levels, strict=True):
        index = index * (top + 1) + top - level
    return index + 1


def _levels_at(indices: Longs, max_levels: Sequence[int]) -> list[Longs]:
    """Invert `delta_index` for indices counted from 0, returning one array per variable."""
    levels = []
    for top in reversed(max_levels):
        indices, digit = np.divmod(indices, top + 1)
        levels.append(top - digit)
    return levels[::-1]


def _check_width(columns: int) -> int:
    if columns > MAX_MATRIX_COLUMNS:
        raise LimitError(
            f"a matrix of about 2^{math.log2(columns):.0f} columns is above the limit of 2^22. "
            "Only small networks have an algebraic form here; solve() does not need one."
        )
    return columns


def to_matrices(network: Network) -> dict[str, DeltaMatrix]:
    """Return the transition matrix of each mode."""
    network.require_one_successor("a transition matrix")
    variables = [*network.inputs, *network.nodes]
    tops = [network.max_levels[name] for name in variables]
    width = _check_width(math.prod(top + 1 for top in tops))
    rows = math.prod(network.max_levels[node] + 1 for node in network.nodes)
    levels = dict(zip(variables, _levels_at(np.arange(width), tops), strict=True))
    atoms = list(bits_of({name: network.max_levels[name] for name in variables}))
    bits = [levels[name] >= level for name, level in atoms]
    atoms += [mode_atom(mode) for mode in network.modes]
    evaluator = Evaluator(network.circuit, network.next_bits)
    matrices = {}
    for mode in network.modes:
        points = np.array(bits + [np.full(width, other == mode) for other in network.modes]).T
        successor = network.levels_of(evaluate_rows(evaluator, atoms, points).T.astype(np.int64))
        indices = delta_index(successor.values(), tops[len(network.inputs) :])
        matrices[mode] = DeltaMatrix(rows, width, dict(enumerate(np.ravel(indices).tolist(), 1)))
    return matrices


def from_matrices(matrices: Any, nodes: Any, inputs: Any, source: str = "matrices") -> Network:
    """Build a network from one transition matrix, a list of them, or a mapping by mode.

    `nodes` and `inputs` are each a count, a list of names, or the highest level by name.
    """
    if not isinstance(matrices, Mapping):
        listed = [matrices] if isinstance(matrices, DeltaMatrix) else _entries(matrices, source)
        listed = [listed] if listed and is_whole(listed[0]) else listed
        names = [DEFAULT_MODE] if len(listed) == 1 else [str(i + 1) for i in range(len(listed))]
        matrices = dict(zip(names, listed, strict=True))
    node_levels, input_levels = _variables(nodes, "nodes", "x"), _variables(inputs, "inputs", "u")
    if not matrices or not node_levels or node_levels.keys() & input_levels.keys():
        raise ModelError(f"{source}: give at least one matrix and one node, all names distinct")
    models = {
        str(mode): _model_of(matrix, node_levels, input_levels, f"{source}, matrix {mode}")
        for mode, matrix in matrices.items()
    }
    return build_network(models, Setup(inputs=tuple(input_levels)))


def _entries(written: Any, place: str) -> list[Any]:
    """Return the entries of a matrix, or of a list of matrices."""
    if not is_listing(written):
        raise ModelError(
            f"{place}: a matrix lists the row of each column, as in [1, 2, 2, 2], and cannot be "
            f"{shorten(repr(written))}"
        )
    return items_of(written, place, MAX_MATRIX_COLUMNS)


def _variables(written: Any, option: str, prefix: str) -> dict[str, int]:
    """Return the highest level by name, from a count, a list of names or such a mapping."""
    if is_whole(written):
        _check_width(1 << min(max(int(written), 0), 4096))
        return {f"{prefix}{index + 1}": 1 for index in range(int(written))}
    if not is_listing(written):
        raise ModelError(
            f"{option} must be a number, a list of names or a dict of highest levels, not "
            f"{shorten(repr(written))}"
        )
    names = [_read_name(name, option) for name in items_of(written, option)]
    levels = {name: written[name] if isinstance(written, Mapping) else 1 for name in names}
    for name, top in levels.items():
        if not is_whole(top):
            raise ModelError(
                f'{option}: the highest level of "{name}" must be a whole number, not '
                f"{shorten(repr(top))}"
            )
    return {name: check_max_level(int(top), f'{option}: "{name}"') for name, top in levels.items()}


def _read_name(name: object, option: str) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f'{option}: a name must be text, such as "x", not {shorten(repr(name))}')
    return name


def _model_of(matrix: Any, nodes: dict[str, int], inputs: dict[str, int], place: str) -> Model:
    """Return the model whose synchronous steps are those of one transition matrix."""
    variables = inputs | nodes
    width = _check_width(math.prod(top + 1 for top in variables.values()))
    rows = math.prod(top + 1 for top in nodes.values())
    entries = _entries(matrix, place)
    if len(entries) != width:
        raise ModelError(f"{place}: {len(entries):,} columns, but {width:,} are needed")
    for column, row in enumerate(entries, start=1):
        if not (is_whole(row) and 1 <= int(row) <= rows):
            raise ModelError(
                f"{place}, column {column}: {shorten(repr(row))} is not a row from 1 to {rows}"
            )
    successors = _levels_at(np.array(entries, np.int64) - 1, list(nodes.values()))
    current = _levels_at(np.arange(rows), list(nodes.values()))
    circuit, targets = Circuit(), {}
    for (node, top), after, before in zip(nodes.items(), successors, current, strict=True):
        if (abs(after.reshape(-1, rows) - before) > 1).any():
            raise ModelError(f'{place}: "{node}" moves by more than one level in a step')
        targets[node] = tuple(
            _function_of(circuit, after >= level, variables) for level in range(1, top + 1)
        )
    return Model(place, circuit, nodes | inputs, targets)


def _function_of(circuit: Circuit, table: Any, variables: dict[str, int]) -> int:
    """Return the literal of a truth table, as a decision diagram built from the last variable."""
    literals = np.where(table, TRUE, FALSE)
    for name, top in reversed(variables.items()):
        cases, case_of = np.unique(literals.reshape(-1, top + 1), axis=0, return_inverse=True)
        decided = []
        for *higher, literal in cases.tolist():
            for level, then in enumerate(reversed(higher), start=1):
                literal = circuit.choose(circuit.atom((name, level)), then, literal)
            decided.append(literal)
        literals = np.array(decided)[case_of.ravel()]
    return int(literals[0])


def to_unswitched(network: Network, name: str) -> Network:
    """Return an equivalent network with one mode, in which the input `name` picks the rules."""
    network.require_one_successor("to_unswitched()")
    if any(model.rates for model in network.models.values()):
        raise ModelError("to_unswitched() would lose the model's rates")
    count = len(network.modes)
    if _read_name(name, "name") in network.max_levels:
        raise ModelError(f'the network already has a variable "{name}": choose another name')
    circuit = Circuit()
    levels = {mode_atom(mode): count - 1 - index for index, mode in enumerate(network.modes)}

    def substitute(atom: tuple[str, int]) -> int:
        if atom not in levels:
            return circuit.atom(atom)
        return circuit.between(name, levels[atom], levels[atom], count - 1)

    # Interventions are taken out and added again, so that X_off and X_on still exclude each other.
    setup = network.setup
    bare = build_network(network.models, Setup(inputs=setup.inputs))
    targets = {
        node: tuple(circuit.copy_from(bare.circuit, target, substitute))
        for node, target in bare.targets.items()
    }
    switch = {name: count - 1} if count > 1 else {}
    first = network.models[network.modes[0]]
    model = Model(
        first.source,
        circuit,
        {**bare.max_levels, **switch},
        targets,
        first.names,
        first.terms,
        past=first.past,
        clock=first.clock,
    )
    augmented = replace(setup, inputs=(*switch, *setup.inputs))
    return build_network({DEFAULT_MODE: model}, augmented)
