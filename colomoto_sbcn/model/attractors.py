"""Find the attractors of an untreated network, as its minimal trap spaces."""

import sys
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ..errors import LimitError, ProblemError
from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from ..logic.trap_spaces import Exit, Subspace, minimal_trap_spaces
from .network import Network
from .numbers import read_count
from .rules import Model, constant_target, level_atoms
from .states import NoStates, written_levels
from .stating import parse, parser_for

MAX_ATTRACTORS = 10_000


def attractors(
    network: Network, where: object, mode: str | None, limit: object
) -> list[dict[str, Any]]:
    """Return the minimal trap spaces of one mode with all inputs at 0, fixed points first.

    `where` is an expression that must hold throughout each. A `mode` of None means the first mode.
    `limit` is the most to return; if it is None, more than `MAX_ATTRACTORS` is an error.
    """
    most = MAX_ATTRACTORS + 1 if limit is None else read_count(limit, "limit", least=1)
    if not isinstance(where, str | None):
        raise ProblemError('where must be an expression, as in "!Apoptosis"')
    mode = network.read_choice(None, network.modes[0] if mode is None else mode).mode
    source, circuit = Circuit(), Circuit()
    exits = [exit for node in network.nodes for exit in _exits(network, mode, source, node)]
    if where is not None:
        exits.append(Exit(parse(parser_for(network, source), "where", where) ^ 1))

    def untreated(atom: Atom) -> int:
        if not atom[1] or atom[0] in network.inputs:
            return TRUE if atom == (mode, 0) else FALSE
        # A subspace also holds patterns of bits that are no level. These read as a lower one.
        return circuit.all_of(map(circuit.atom, level_atoms(*atom)))

    literals = circuit.copy_from(source, [exit.literal for exit in exits], untreated)
    exits = [exit._replace(literal=new) for exit, new in zip(exits, literals, strict=True)]
    found = list(islice(minimal_trap_spaces(circuit, network.bits, exits), min(most, sys.maxsize)))
    if limit is None and len(found) > MAX_ATTRACTORS:
        raise LimitError(
            f"there are more than {MAX_ATTRACTORS:,} attractors: each level of a node with no rule "
            "has its own. Narrow them with where= or fixed=, or take some with limit=."
        )
    found.sort(key=lambda space: (sum(map(all, space.values())), [on for _, on in space.values()]))
    return [_as_written(network, space) for space in found] or NoStates()


def _exits(network: Network, mode: str, circuit: Circuit, node: str) -> Iterator[Exit]:
    """Yield the flips that `node` can make, under every rule that it may draw."""
    model, top = network.models[mode], network.max_levels[node]
    if node in model.rates and node not in network.setup.fixed:
        yield from _exits_at_own_rates(model, circuit, node)
        return
    rules = [target for _, target in model.alternatives.get(node, [(1, model.target(node))])]
    if node in network.setup.fixed:
        rules = [constant_target(network.setup.fixed[node], top)]
    for rule in rules:
        for level, aims in enumerate(circuit.copy_from(model.circuit, rule), start=1):
            below, at = (circuit.between(node, k, k, top) for k in (level - 1, level))
            # The own level of a Boolean node need not be asked: if it has the value, it may.
            yield Exit(circuit.conj(aims, below) if top > 1 else aims, (node, level), 1)
            yield Exit(circuit.conj(aims ^ 1, at) if top > 1 else aims ^ 1, (node, level), 0)


def _exits_at_own_rates(model: Model, circuit: Circuit, node: str) -> Iterator[Exit]:
    """Yield the flips of a node with rates of its own, wherever their rate is above 0."""
    for value, pieces in zip((1, 0), model.rates[node], strict=True):
        conditions = circuit.copy_from(model.circuit, [literal for literal, _ in pieces])
        yield Exit(circuit.any_of(conditions), (node, 1), value)


def _as_written(network: Network, space: Subspace) -> dict[str, Any]:
    """Return a subspace in the form in which users write a hypercube."""
    lows = network.levels_of(not off for off, _ in space.values())
    highs = network.levels_of(on for _, on in space.values())
    return {
        node: written_levels(range(lows[node], highs[node] + 1), network.max_levels[node])
        for node in network.nodes
    }
