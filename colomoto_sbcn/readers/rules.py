"""Builds a model from rules written as text, wherever they came from."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from ..errors import ModelError, shorten
from ..logic.circuit import FALSE, Circuit
from ..logic.parser import ExpressionError, Parser
from ..logic.satisfiability import overlap
from ..model.names import Names
from ..model.probabilities import read_probability, summing_to_one
from ..model.rules import (
    Model,
    Target,
    check_max_level,
    constant_target,
    highest_level,
    in_file_order,
    usual_rates,
)

_BOOLNET_FUNCTION = re.compile(r"\b(all|any|maj|sumgt|sumlt|sumis|timeis|timegt|timelt)\s*[(\[]")
_SUM_TOLERANCE = Fraction(1, 10_000)
"""BoolNet's, as files round their probabilities."""
_TIME_DELAY = re.compile(r"\w\s*\[\s*-")


class Rule(NamedTuple):
    """The node aims at `level` or higher where `text` holds."""

    node: str
    level: int
    text: str
    place: str
    column: int = 0
    """How many characters precede `text` on its line."""
    probability: Fraction | None = None
    """Of being drawn, among the rules of its node."""


def build_model(source: str, rules: list[Rule], declared: tuple[str, ...] = ()) -> Model:
    """Nodes come in the order of their rules, then those without a rule, sorted by name."""
    if not rules:
        raise ModelError(f"{source}: no rules found")
    levels: dict[str, int] = {}
    for rule in rules:
        levels[rule.node] = max(levels.get(rule.node, 1), check_max_level(rule.level, rule.place))
    levels |= {node: 1 for node in declared if node not in levels}
    circuit = Circuit()

    def variable(name: str) -> tuple[str, int]:
        if not name:
            raise ExpressionError("a name cannot be empty")
        return name, levels.setdefault(name, 1)

    parser = Parser(circuit, variable, frozenset(levels))
    plain, alternatives = _split_alternatives(rules, parser, levels)
    targets = {node: drawn[0][1] for node, drawn in alternatives.items()}
    for node, conditions in _conditions(plain, parser).items():
        targets[node] = highest_level(circuit, conditions, levels[node])
        if list(conditions) != sorted(conditions) and overlap(circuit, list(conditions.values())):
            warnings.warn(
                f'{source}: the rules for "{node}" overlap and are out of order; the highest level '
                "wins here, but other tools may let the last rule win",
                stacklevel=2,
            )
    targets = {rule.node: targets[rule.node] for rule in rules}
    several = {node: drawn for node, drawn in alternatives.items() if len(drawn) > 1}
    return Model(source, circuit, in_file_order(levels, targets), targets, alternatives=several)


def _split_alternatives(
    rules: list[Rule], parser: Parser, levels: Mapping[str, int]
) -> tuple[list[Rule], dict[str, tuple[tuple[Fraction, Target], ...]]]:
    """The rules that always apply, and those that are drawn, by node."""
    by_node = defaultdict(list)
    for rule in rules:
        by_node[rule.node].append(rule)
    alternatives = {}
    for node, own in by_node.items():
        chances = {
            place: rule.probability
            for place, rule in enumerate(own)
            if rule.probability is not None
        }
        if len(own) == 1 and chances.get(0, 1) != 1:
            warnings.warn(
                f'{own[0].place}: "{node}" has one rule, so its probability is ignored',
                stacklevel=2,
            )
        if len(own) == 1 or not chances:
            continue
        place = f'{own[-1].place}: "{node}"'
        if len(chances) < len(own) or any(rule.level > 1 for rule in own):
            raise ModelError(
                f"{place}: each of its rules needs a probability, and none may name a level"
            )
        drawn: dict[Target, Fraction] = defaultdict(Fraction)
        parsed = [_parse(rule, parser) for rule in own]  # even those that are never drawn
        for index, chance in summing_to_one(chances, place, ModelError, _SUM_TOLERANCE).items():
            drawn[(parsed[index], *[FALSE] * (levels[node] - 1))] += chance
        alternatives[node] = tuple((chance, target) for target, chance in drawn.items())
    return [rule for rule in rules if rule.node not in alternatives], alternatives


def from_dict(written: Mapping[Any, Any], source: str) -> Model:
    return build_model(source, _rules_of(written, source))


def with_changed_rules(base: Model, written: Mapping[Any, Any], source: str) -> Model:
    """`base` with some rules replaced. A whole number is a constant level."""
    names, circuit = Names(base.max_levels, base.names), base.circuit.clone()
    targets: dict[str, Target] = {}
    formulas = {}
    for name, value in written.items():
        if re.fullmatch(r"\d{1,9}", str(value).strip()) and name in names:
            node = names.find(name)
            _check_level(base, node, int(value), f'{source}: rule for "{name}"')
            targets[node] = constant_target(int(value), base.max_levels[node])
        else:
            formulas[name] = value

    def variable(name: str) -> tuple[str, int]:
        node = names.find(name, ExpressionError)
        return node, base.max_levels[node]

    rules = [
        rule._replace(node=names.find(rule.node, ModelError, source))
        for rule in _rules_of(formulas, source, names)
    ]
    for rule in rules:
        _check_level(base, rule.node, rule.level, rule.place)
    parser = Parser(circuit, variable, names)
    plain, alternatives = _split_alternatives(rules, parser, base.max_levels)
    targets |= {node: drawn[0][1] for node, drawn in alternatives.items()}
    for node, conditions in _conditions(plain, parser).items():
        targets[node] = highest_level(circuit, conditions, base.max_levels[node])
    return _with_targets(replace(base, source=source, circuit=circuit), targets, alternatives)


def _with_targets(
    model: Model, targets: Mapping[str, Target], alternatives: Mapping[str, Any]
) -> Model:
    """A node with rates of its own moves toward its new rule at its usual ones."""
    rates = dict(model.rates)
    for node in targets.keys() & rates.keys():
        up, down = usual_rates(model, node)
        if node in alternatives:
            raise ModelError(
                f'{model.source}: "{node}" has rates of its own, so it cannot draw its rule'
            )
        rates[node] = (((targets[node][0], up),), ((targets[node][0] ^ 1, down),))
    kept = {node: drawn for node, drawn in model.alternatives.items() if node not in targets}
    forced = {
        node: level
        for node, level in model.defaults.get("forced", {}).items()
        if node not in targets
    }
    return replace(
        model,
        targets={**model.targets, **targets},
        alternatives=kept | {node: drawn for node, drawn in alternatives.items() if len(drawn) > 1},
        rates=rates,
        defaults={**model.defaults, "forced": forced}
        if "forced" in model.defaults
        else model.defaults,
    )


def _check_level(model: Model, node: str, level: int, place: str) -> None:
    if level > model.max_levels[node]:
        raise ModelError(f"{place}: no level {level}: the highest is {model.max_levels[node]}")


def _rules_of(written: Mapping[Any, Any], source: str, known: Names | None = None) -> list[Rule]:
    """From ``"X": rule``, ``"X:2": rule``, ``"X": {2: rule}`` or ``"X": [(rule, 0.6), ...]``."""
    rules = []
    for key, value in written.items():
        place = f'{source}: rule for "{shorten(str(key))}"'
        if not isinstance(key, str) or not key.strip():
            raise ModelError(f"{place}: a node's name must be text")
        split = None if known and key in known else re.fullmatch(r"(.+):(\d+)", key)
        node, level = split.groups() if split else (key, "1")
        if isinstance(value, list | tuple) and value and all(map(_is_drawn_rule, value)):
            chances = summing_to_one(
                {i: read_probability(p, place, ModelError) for i, (_, p) in enumerate(value)},
                place,
                ModelError,
                _SUM_TOLERANCE,
            )
            if level != "1":
                raise ModelError(f"{place}: rules that are drawn may not name a level")
            rules += [
                Rule(node, 1, str(text), place, 0, chances.get(i, Fraction(0)))
                for i, (text, _) in enumerate(value)
            ]
            continue
        by_level = value if isinstance(value, Mapping) else {level: value}
        for level, text in by_level.items():
            if not re.fullmatch(r"[1-9]\d{0,8}", str(level)):
                raise ModelError(f'{place}: "{shorten(str(level))}" is not a level of 1 or more')
            if not isinstance(text, str | int):
                raise ModelError(f"{place}: expected an expression, not {shorten(repr(text))}")
            rules.append(Rule(node, int(level), str(text), place))
    return rules


def _is_drawn_rule(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], str | int)


def _conditions(rules: list[Rule], parser: Parser) -> dict[str, dict[int, int]]:
    conditions: dict[str, dict[int, int]] = {}
    first_rule: dict[tuple[str, int], Rule] = {}
    for rule in rules:
        earlier = first_rule.setdefault((rule.node, rule.level), rule)
        if earlier is not rule:
            raise ModelError(
                f'{rule.place}: "{rule.node}" is defined twice, here and at '
                f"{earlier.place.rpartition(', ')[2]}"
            )
        conditions.setdefault(rule.node, {})[rule.level] = _parse(rule, parser)
    return conditions


def _parse(rule: Rule, parser: Parser) -> int:
    try:
        return parser.parse(rule.text)
    except ExpressionError as error:
        offset, fault = error.offset or 0, str(error)
    if function := _BOOLNET_FUNCTION.search(rule.text):
        offset = function.start()
        fault = f'BoolNet\'s operator "{function[1]}" (temporal or counting) is not supported'
    elif delay := _TIME_DELAY.search(rule.text):
        offset, fault = delay.start() + 1, "BoolNet's temporal operators (X[-1]) are not supported"
    raise ModelError(f"{rule.place}, column {rule.column + offset + 1}: {fault}")
