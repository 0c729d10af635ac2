"""Read rules from a dict: a whole model, or the changes that derive one mode from another."""

import re
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ..errors import ModelError, shorten
from ..logic.parser import ExpressionError, Parser
from ..model.numbers import read_probability, summing_to_one
from ..model.rules import Model, Names, Target, constant_target, usual_rates
from .rules import SUM_TOLERANCE, Alternatives, Rule, RuleReader, build_model


def from_dict(written: Mapping[Any, Any], source: str) -> Model:
    """Build a model from a dict of rules by node."""
    return build_model(source, _rules_of(written, source))


def with_changed_rules(base: Model, written: Mapping[Any, Any], source: str) -> Model:
    """Return `base` with some rules replaced. A whole number stands for a constant level."""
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
    reader = RuleReader(Parser(circuit, variable, names), base.clock)
    parsed, alternatives = reader.read(rules, base.max_levels, source)
    changed = replace(base, source=source, circuit=circuit)
    return reader.with_memory(_with_targets(changed, targets | parsed, alternatives))


def _with_targets(model: Model, targets: Mapping[str, Target], alternatives: Alternatives) -> Model:
    """Return the model with new rules for the nodes of `targets`.

    A node with rates of its own moves toward its new rule at its `usual_rates`.
    """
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
        alternatives=kept | alternatives,
        rates=rates,
        defaults={**model.defaults, "forced": forced}
        if "forced" in model.defaults
        else model.defaults,
    )


def _check_level(model: Model, node: str, level: int, place: str) -> None:
    if level > model.max_levels[node]:
        raise ModelError(f"{place}: no level {level}: the highest is {model.max_levels[node]}")


def _rules_of(written: Mapping[Any, Any], source: str, known: Names | None = None) -> list[Rule]:
    """Return the rules of a dict.

    An entry is ``"X": rule``, ``"X:2": rule``, ``"X": {2: rule}`` or ``"X": [(rule, 0.6), ...]``. A
    key that is in `known` is a whole name, even if it ends like a level.
    """
    rules = []
    for key, value in written.items():
        place = f'{source}: rule for "{shorten(str(key))}"'
        if not isinstance(key, str) or not key.strip():
            raise ModelError(f"{place}: a node's name must be text")
        split = None if known and key in known else re.fullmatch(r"(.+):(\d+)", key)
        node, level = split.groups() if split else (key, "1")
        if isinstance(value, list | tuple) and value and all(map(_is_drawn_rule, value)):
            probabilities = summing_to_one(
                {i: read_probability(p, place, ModelError) for i, (_, p) in enumerate(value)},
                place,
                ModelError,
                SUM_TOLERANCE,
            )
            if level != "1":
                raise ModelError(f"{place}: rules that are drawn may not name a level")
            rules += [
                Rule(node, 1, str(text), place, 0, probabilities.get(i, Fraction(0)))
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
    """Tell whether `item` looks like a (rule, probability) pair."""
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], str | int)
