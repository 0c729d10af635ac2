"""Build a model from rules written as text, whichever format they came from.

The rules may also come in a dict, as a whole model or as the changes that derive one mode from
another.

Any name without a rule becomes a node, so a misspelt name would pass silently. This module warns of
names that look like such slips.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

from ..errors import ModelError, shorten, warn
from ..logic.circuit import FALSE, Circuit, LimitedCircuit, check_gates
from ..logic.parser import BINDING, ExpressionError, Parser, gates_written, is_odd_name
from ..logic.satisfiability import overlap
from ..model.distributions import without_nodes
from ..model.numbers import read_probability, summing_to_one
from ..model.rules import (
    Model,
    Names,
    Slip,
    Target,
    check_max_level,
    check_size,
    constant_target,
    highest_level,
    in_file_order,
    usual_rates,
)
from .boolnet import OperatorReader, delayed_name, uses_operators

SUM_TOLERANCE = Fraction(1, 10_000)
"""How far from 1 a node's probabilities may sum, as files round them. The value is BoolNet's."""


_HIGHEST_USUAL_LEVEL = 3

Alternatives = dict[str, tuple[tuple[Fraction, Target], ...]]

_SHORTEST_FOR_A_TYPO = 5
_SHORTEST_FOR_A_LOOKALIKE = 3
_LOOKALIKES = {"0": "o", "o": "0"}
"""1 and L or I are left out, since BCL2L and BCL21, or CDK1 and CDKI, may well both be meant."""
_LONGEST_CHECKED = 60
_MOST_WARNINGS = 20
_CONSTANTS = {"on": "1", "off": "0"}
_MARK = re.compile(r"[-_. ](?:(?<!\d.)(?!$)|(?=\D))")
_OPERATOR = re.compile("(?=(NOT|AND|OR|not|and|or|Not))")


class Rule(NamedTuple):
    """Holds one unparsed rule: the node aims at `level` or higher where `text` holds."""

    node: str
    level: int
    text: str
    place: str
    column: int = 0
    """The number of characters before `text` on its line."""
    probability: Fraction | None = None
    """The probability that this rule is drawn among those of its node, if one is given."""


def build_model(
    source: str,
    rules: list[Rule],
    declared: tuple[str, ...] = (),
    binding: Mapping[str, int] = BINDING,
    is_mnet: bool = False,
) -> Model:
    """Parse `rules` into a model, with the nodes in rule order and then the rest by name.

    `declared` names nodes that exist even without a rule. `binding` gives the precedence of the
    operators. `is_mnet` allows ``X:k`` above the highest level that X's rules give: bioLQM writes
    no rule for a level that is never aimed at.
    """
    if not rules:
        raise ModelError(f"{source}: no rules found")
    levels: dict[str, int] = {}
    for rule in rules:
        levels[rule.node] = max(levels.get(rule.node, 1), check_max_level(rule.level, rule.place))
    levels |= {node: 1 for node in declared if node not in levels}
    check_size(max(len(rules), sum(levels.values())), source)
    circuit, known, first_use = LimitedCircuit(source), tuple(levels), dict[str, str]()
    check_gates(gates_written("\n".join({rule.text for rule in rules})), source)

    def variable(name: str) -> tuple[str, int]:
        if not name:
            raise ExpressionError("a name cannot be empty")
        if name not in levels:
            first_use[name] = reader.place
            check_size(len(levels) + 1, source)
        return name, levels.setdefault(name, 1)

    def warn_of_level(fault: str) -> None:
        warn(f"{reader.place}: {fault}, so that test is always false")

    past_top = warn_of_level if is_mnet else None
    reader = RuleReader(Parser(circuit, variable, frozenset(known), None, binding, past_top))
    targets, alternatives = reader.read(rules, levels, source)
    _warn_of_lone_levels(rules)
    slips = _slips(first_use, known)
    for name, (place, meant) in islice(slips.items(), _MOST_WARNINGS):
        warn(
            f'{place}: "{name}" has no rule, so it becomes a node that keeps its level. '
            f'Did you mean "{meant}"?'
        )
    levels = in_file_order(levels, targets)
    model = Model(source, circuit, levels, targets, alternatives=alternatives, slips=slips)
    return reader.with_memory(model)


def _warn_of_lone_levels(rules: list[Rule]) -> None:
    """Warn of a node whose only rule is for a high level.

    ``Cdk4:6`` is more likely a complex than a node with six levels.
    """
    counts = Counter(rule.node for rule in rules)
    for node, level, _, place, *_ in rules:
        if level > _HIGHEST_USUAL_LEVEL and counts[node] == 1:
            warn(
                f'{place}: "{node}" gets the levels 0 to {level}. If "{node}:{level}" is a name, '
                "put it in quotes."
            )


def warn_if_out_of_order(
    circuit: Circuit, conditions: Mapping[int, int], node: str, source: str
) -> None:
    """Warn if a node's conditions overlap and are not in rising order of level."""
    if list(conditions) != sorted(conditions) and overlap(circuit, list(conditions.values())):
        warn(
            f'{source}: the rules for "{node}" overlap and are out of order; the highest level '
            "wins here, but other tools may let the last rule win"
        )


class RuleReader:
    """Parses rules into targets, and adds the nodes that their delays and the time need."""

    def __init__(self, parser: Parser, clock: str | None = None) -> None:
        self._parser, self._clock = parser, clock or "time[steps]"
        self._operators = OperatorReader(parser, self._clock)
        self.place = ""
        """The place of the rule that is being read."""

    def read(
        self, rules: list[Rule], levels: Mapping[str, int], source: str
    ) -> tuple[dict[str, Target], Alternatives]:
        """Return each node's target, and the alternatives of the nodes that draw their rule."""
        by_node = defaultdict(list)
        for rule in rules:
            by_node[rule.node].append(rule)
        circuit, targets, alternatives = self._parser.circuit, {}, {}
        drawn = {node: self._drawn(own, levels[node]) for node, own in by_node.items()}
        plain = self._conditions([rule for rule in rules if not drawn[rule.node]])
        for node in by_node:
            if node in plain:
                targets[node] = highest_level(circuit, plain[node], levels[node])
                warn_if_out_of_order(circuit, plain[node], node, source)
            else:
                targets[node] = drawn[node][0][1]
            if len(drawn[node]) > 1:
                alternatives[node] = drawn[node]
        return targets, alternatives

    def with_memory(self, model: Model) -> Model:
        """Return `model` with the nodes that delays and the time need, after all the others."""
        circuit, levels, targets = model.circuit, dict(model.max_levels), dict(model.targets)
        past, clock, last_time = dict(model.past), model.clock, self._operators.last_time
        steps = sum(delay - 1 for delay in self._operators.delays.values())
        check_size(sum(top for n, top in levels.items() if n not in past) + steps, model.source)
        for node in model.max_levels:
            for delay in range(2, self._operators.delays.get(node, 1) + 1):
                name, younger = delayed_name(node, delay), delayed_name(node, delay - 1)
                if name in levels and name not in past:
                    raise ModelError(f'{model.source}: "{name}" is both a node and a delay')
                past[name], levels[name], targets[name] = younger, 1, (circuit.atom((younger, 1)),)
        if last_time:
            if self._clock in levels and not clock:
                raise ModelError(f'{model.source}: "{self._clock}" is both a node and the time')
            clock, top = self._clock, max(last_time, levels.get(self._clock, 0))
            levels[clock], targets[clock] = top, constant_target(top, top)
        return replace(model, max_levels=levels, targets=targets, past=past, clock=clock)

    def _drawn(self, own: list[Rule], top: int) -> tuple[tuple[Fraction, Target], ...]:
        """Return the rules of one node with their probabilities, or none if it does not draw."""
        node = own[0].node
        chances = {
            i: rule.probability for i, rule in enumerate(own) if rule.probability is not None
        }
        if len(own) == 1 and chances.get(0, 1) != 1:
            warn(f'{own[0].place}: "{node}" has one rule, so its probability is ignored')
        if len(own) == 1 or not chances:
            return ()
        place = f'{own[-1].place}: "{node}"'
        if len(chances) < len(own) or any(rule.level > 1 for rule in own):
            raise ModelError(
                f"{place}: each of its rules needs a probability, and none may name a level"
            )
        drawn: dict[Target, Fraction] = defaultdict(Fraction)
        parsed = [self._parse(rule) for rule in own]  # even those that are never drawn
        for index, chance in summing_to_one(chances, place, ModelError, SUM_TOLERANCE).items():
            drawn[(parsed[index], *[FALSE] * (top - 1))] += chance
        return tuple((chance, target) for target, chance in drawn.items())

    def _conditions(self, rules: list[Rule]) -> dict[str, dict[int, int]]:
        """Parse rules into a literal by node and level, refusing any that is defined twice."""
        conditions: dict[str, dict[int, int]] = {}
        first_rule: dict[tuple[str, int], Rule] = {}
        for rule in rules:
            earlier = first_rule.setdefault((rule.node, rule.level), rule)
            if earlier is not rule:
                raise ModelError(
                    f'{rule.place}: "{rule.node}" is defined twice, here and at '
                    f"{earlier.place.rpartition(', ')[2]}"
                )
            conditions.setdefault(rule.node, {})[rule.level] = self._parse(rule)
        return conditions

    def _parse(self, rule: Rule) -> int:
        self.place = rule.place
        try:
            return (self._operators if uses_operators(rule.text) else self._parser).parse(rule.text)
        except ExpressionError as error:
            offset = error.offset or 0
            hint = _odd_name_hint(rule.text, offset)
            raise ModelError(
                f"{rule.place}, column {rule.column + offset + 1}: {error}{hint}"
            ) from None


def _odd_name_hint(text: str, offset: int) -> str:
    """Return advice if the syntax error at `offset` may lie inside a name such as ``Ca2+``.

    Without quotes, only the file's own targets tell where such a name ends.
    """
    parting = re.compile(r"[&|!~^(),]|\b(?:and|or|not|xor)\b", re.I)
    before = parting.split(text[max(0, offset - 80) : offset])[-1]
    name = (before + parting.split(text[offset : offset + 80])[0]).strip()
    if not (before.strip() and is_odd_name(name)) or "[" in name or name == before.strip():
        return ""
    return f'. If "{name}" is one name, give it a rule or put it in quotes.'


def _slips(first_use: Mapping[str, str], known: Collection[str]) -> dict[str, Slip]:
    """Return each undefined name that looks like a misspelling.

    `first_use` has the place of each name that the file reads but never defines, and `known` has
    the names that it does define.
    """
    if not first_use:
        return {}
    spellings: dict[str, str] = {}
    for name in known:
        spellings.setdefault(_folded(name), name)
    # The rule may be for Ca2+ or B', and the regulator Ca2 or B.
    for folded, name in list(spellings.items()):
        spellings.setdefault(folded.rstrip("+'*"), name)
    everything, slips = {*known, *first_use}, {}
    for name, place in first_use.items():
        meant = _meant(name, spellings, everything) if len(name) <= _LONGEST_CHECKED else None
        if meant:
            slips[name] = Slip(place, meant)
        spellings.setdefault(_folded(name), name)
    return slips


def _folded(name: str) -> str:
    """Return `name` without case and without separators, except those within a number."""
    return _MARK.sub("", name).casefold()


def _meant(name: str, spellings: Mapping[str, str], names: Collection[str]) -> str | None:
    """Return the name, constant or expression that `name` is probably a slip for, or None."""
    folded = _folded(name)
    for candidate in (folded, *_typos(folded)):
        if candidate in spellings:
            return spellings[candidate]
    return _CONSTANTS.get(folded) or _unglued(name, names)


def _typos(name: str) -> Iterator[str]:
    """Yield `name` with two adjacent letters swapped, or with one sign for another of its shape.

    Other small differences are not tried, as they often distinguish related genes.
    """
    for place in range(1, len(name) - 1) if len(name) >= _SHORTEST_FOR_A_TYPO else ():
        if (pair := name[place : place + 2]).isalpha():
            yield name[:place] + pair[::-1] + name[place + 2 :]
    for place in range(len(name)) if len(name) >= _SHORTEST_FOR_A_LOOKALIKE else ():
        if name[place] in _LOOKALIKES:
            yield name[:place] + _LOOKALIKES[name[place]] + name[place + 1 :]


def _unglued(name: str, names: Collection[str]) -> str | None:
    """Return the expression that a name such as ``NOTBrake`` or ``AANDB`` spells, or None."""
    for found in _OPERATOR.finditer(name):
        left, word = name[: found.start()], found[1]
        right = name[found.start() + len(word) :]
        if word.lower() == "not":
            if not left and right in names:
                return f"{word} {right}"
        elif left in names and (
            right in names or (right[:3].lower() == "not" and right[3:] in names)
        ):
            return f"{left} {word} {right if right in names else f'{right[:3]} {right[3:]}'}"
    return None


def from_dict(written: Mapping[Any, Any], source: str) -> Model:
    """Build a model from a dict of rules by node."""
    return build_model(source, _rules_of(written, source))


def with_changed_rules(base: Model, written: Mapping[Any, Any], source: str) -> Model:
    """Return `base` with some rules replaced. A whole number stands for a constant level."""
    names, circuit = Names(base.max_levels, base.names), LimitedCircuit(source, base.circuit)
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

    A node with rates of its own moves toward its new rule at its `usual_rates`, which no
    update of the population changes.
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
    defaults = dict(model.defaults)
    if "forced" in defaults:
        defaults["forced"] = without_nodes(defaults["forced"], targets)
    updates = model.updates
    if updates:
        varying = {key: own for key, own in updates.rates.items() if key[0] not in targets}
        updates = replace(updates, rates=varying)
    return replace(
        model,
        updates=updates,
        targets={**model.targets, **targets},
        alternatives=kept | alternatives,
        rates=rates,
        defaults=defaults,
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
