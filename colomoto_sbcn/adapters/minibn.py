"""Convert models to and from minibn's Boolean and multi-valued networks, which include mpbn's."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import LimitError, ModelError, unknown
from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from ..logic.printer import walk
from ..logic.satisfiability import are_equivalent
from ..model.rules import Model, check_max_level, highest_level, in_file_order, level_atoms
from ..readers.files import read_rule_text
from ..readers.rules import warn_if_out_of_order

MAX_MINIBN_DEPTH = 150  # it prints and evaluates by recursion


def recognises(thing: Any) -> bool:
    """Tell whether `thing` is a network of minibn."""
    from colomoto import minibn

    return isinstance(thing, minibn.BaseNetwork)


def read_file(path: Path) -> Model:
    """Read a model file through minibn, as multi-valued if its suffix is ``.mnet``."""
    from colomoto import minibn

    kind = minibn.MultiValuedNetwork if path.suffix.lower() == ".mnet" else minibn.BooleanNetwork
    network = kind(read_rule_text(path).split("\n"))
    if header := [node for node in network if node.lower() == "targets"]:
        raise ModelError(f'{path}: minibn takes the header for a node "{header[0]}". Omit reader=.')
    return from_object(network, str(path))


def from_object(network: Any, source: str) -> Model:
    """Convert a minibn network to a model."""
    circuit = Circuit()
    rules = {str(node): _by_level(rule) for node, rule in network.items()}
    levels = {node: max((level for level, _ in rule), default=1) for node, rule in rules.items()}
    if not levels:
        raise ModelError(f"{source}: no rules found")

    def symbol(name: Any) -> int:
        node, level = name if isinstance(name, tuple) else (str(name), 1)
        if node not in rules:
            levels[node] = max(levels.get(node, 1), check_max_level(level, f'{source}: "{node}"'))
        return circuit.at_least(node, level, levels[node])

    targets = {}
    for node, rule in rules.items():
        conditions = _conditions(rule, circuit, symbol, source)
        warn_if_out_of_order(circuit, conditions, node, source)
        top = check_max_level(levels[node], f'{source}: "{node}"')
        targets[node] = highest_level(circuit, conditions, top)
    return Model(source, circuit, in_file_order(levels, targets), targets)


def with_rules_from(network: Any, model: Model, nodes: Iterable[str]) -> Model:
    """Return `model` with the rules that `network` has for `nodes`, unless they keep the level."""
    circuit, levels, targets = model.circuit.clone(), model.max_levels, dict(model.targets)

    def symbol(name: Any) -> int:
        node, level = name if isinstance(name, tuple) else (str(name), 1)
        if node not in levels:
            raise ModelError(f"{model.source}: {unknown('node', node, levels)}".rstrip("."))
        return circuit.at_least(node, level, levels[node])

    rules = {str(node): rule for node, rule in network.items()}
    for node in filter(rules.__contains__, nodes):
        conditions = _conditions(_by_level(rules[node]), circuit, symbol, model.source)
        target = highest_level(circuit, conditions, levels[node])
        kept = [circuit.atom(atom) for atom in level_atoms(node, levels[node])]
        if not are_equivalent(circuit, target, kept):
            targets[node] = target
    return replace(model, circuit=circuit, targets=targets)


def _conditions(
    rule: list[tuple[int, Any]], circuit: Circuit, symbol: Callable[[Any], int], source: str
) -> dict[int, int]:
    """Return the literal of each level of a rule, joining the expressions of one level by or."""
    conditions: dict[int, int] = {}
    for level, expression in rule:
        holds = _literal_of(expression, circuit, symbol, source)
        conditions[level] = circuit.disj(conditions.get(level, FALSE), holds)
    return conditions


def _by_level(rule: Any) -> list[tuple[int, Any]]:
    """Return a rule, in any of minibn's forms, as (level, expression) pairs."""
    if isinstance(rule, dict):
        return list(rule.items())
    if isinstance(rule, list):
        return [(head.level() if head.is_instanciated() else 1, body) for head, body in rule]
    return [(1, rule)]


def _literal_of(root: Any, circuit: Circuit, symbol: Callable[[Any], int], source: str) -> int:
    """Convert a minibn expression to a literal. `symbol` gives the literal of each name."""
    from boolean import boolean

    values: list[int] = []
    pending = [(root, False)]
    while pending:
        item, ready = pending.pop()
        if isinstance(item, boolean.Symbol):
            values.append(symbol(item.obj))
        elif isinstance(item, int | boolean.BaseElement):
            values.append(TRUE if item else FALSE)
        elif not isinstance(item, boolean.NOT | boolean.AND | boolean.OR):
            raise ModelError(f"{source}: {item!r} is not a minibn expression")
        elif not ready:
            pending += [(item, True), *((operand, False) for operand in reversed(item.args))]
        elif isinstance(item, boolean.NOT):
            values[-1] ^= 1
        else:
            combine = circuit.all_of if isinstance(item, boolean.AND) else circuit.any_of
            values[-len(item.args) :] = [combine(values[-len(item.args) :])]
    return values[0]


def to_object(model: Model) -> Any:
    """Convert a model to a minibn network that can be pickled."""
    from . import minibn_networks

    is_boolean = all(top == 1 for top in model.max_levels.values())
    network = (
        minibn_networks.BooleanNetwork() if is_boolean else minibn_networks.MultiValuedNetwork()
    )

    def symbol(atom: Atom) -> Any:
        return network.ba.Symbol(atom[0] if model.max_levels[atom[0]] <= 1 else atom)

    for node in model.max_levels:
        rules = [_expression(network.ba, model.circuit, f, symbol) for f in model.target(node)]
        heads = [symbol((node, level + 1)) for level in range(len(rules))]
        network[node] = rules[0] if is_boolean else list(zip(heads, rules, strict=True))
    return network


def _expression(algebra: Any, circuit: Circuit, root: int, symbol: Callable[[Atom], Any]) -> Any:
    """Convert a literal to a minibn expression. `symbol` gives the symbol of each atom."""
    if root <= TRUE:
        return algebra.TRUE if root else algebra.FALSE
    groups: list[tuple[Any, list[Any]]] = [(None, [])]
    for event in walk(circuit, root):
        if event == "end":
            operator, operands = groups.pop()
            groups[-1][1].append(operator(*operands))
        elif isinstance(event, str):
            groups.append((algebra.AND if event == "and" else algebra.OR, []))
            if len(groups) > MAX_MINIBN_DEPTH:
                raise LimitError(
                    f"a rule alternates and with or over {MAX_MINIBN_DEPTH} levels deep, which "
                    "minibn cannot follow. Save the controller as .bnet or .json instead."
                )
        else:
            atom, positive = event
            groups[-1][1].append(symbol(atom) if positive else algebra.NOT(symbol(atom)))
    return groups[0][1][0]
