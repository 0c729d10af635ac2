"""Read MaBoSS's ``.bnd`` files.

A node flips at ``rate_up`` while off, and at ``rate_down`` while on.
"""

import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from functools import partial

from ...errors import ModelError, joined, warn
from ...logic.circuit import FALSE, TRUE, LimitedCircuit, check_gates
from ...logic.parser import gates_written
from ...model.dynamics import ASYNCHRONOUS
from ...model.rules import (
    ISTATE,
    CfgFile,
    Model,
    NodeSchedule,
    Pieces,
    UppChoice,
    check_size,
    constant_target,
)
from ..files import (
    check_known,
)
from ..foreign import popmaboss_refusal
from .cases import Cases, cases_of, evaluate_postfix, possible, truth_cases, truth_of, varies
from .cfg import SLOWEST, Settings, Start, written_start
from .coupling import Coupling
from .rates import Flips, checked_rate, forced_levels, leaks, pieces_of, rates_in_range
from .tokens import Token, Tokens, read_expression
from .upp import read_upp
from .values import Varying, first_of

_MOST_NESTED_ALIASES = 50
_HEADER = ["targets", ",", "factors"]
_OWN_ATTRIBUTES = ("logic", "rate_up", "rate_down")
_POPULATION_BLOCKS = ("death", "division")

Attributes = dict[str, list[Token]]


def looks_like_bnd(text: str) -> bool:
    """Tell whether `text` has a ``node X {`` block."""
    block = r"^[^\S\n]*+node\s++\w++\s*+(//.*+\s*+)*+\{"
    return re.search(block, text, re.I | re.M) is not None


def read_bnd(text: str, source: str, cfg: Sequence[CfgFile], upp: UppChoice = None) -> Model:
    """Read a model from the text of its ``.bnd``, its ``.cfg`` files in order, and any ``.upp``."""
    return BndRules(text, source).model(cfg, upp)


class BndRules:
    """Holds a parsed ``.bnd`` file. The models that it gives all share one circuit."""

    def __init__(self, text: str, source: str) -> None:
        check_gates(gates_written(text), source)
        self.text, self.source, self.declared = text, source, _declarations(Tokens(text, source))
        if not self.declared:
            raise ModelError(f"{source}: no rules found")
        self.circuit = LimitedCircuit(source)
        self.values: dict[tuple[str, str], Cases] = {}
        """The value of each node's attributes that read no parameter."""

    def model(
        self,
        cfg: Sequence[CfgFile],
        upp: UppChoice = None,
        absence: str = ". Give a .cfg file with cfg=.",
    ) -> Model:
        """Return the model under the settings of these files, which are read in order.

        `absence` ends the message for a parameter that has no value, if there is no ``.cfg``.
        """
        circuit, nodes = self.circuit, self.declared
        files = [file.source for file in cfg if file.is_file]
        settings = Settings(cfg, nodes, f" in {joined(files)}" if files else absence)
        self._check_overridden(cfg, settings, upp)
        coupling = Coupling(read_upp(upp, nodes), settings, nodes) if upp else None

        def parameter(name: str, place: str) -> Cases:
            value = settings.value_of(name, place)
            return {coupling.value_of(name) if coupling else value: TRUE}

        readers = partial(_NodeReader, rules=self, parameter=parameter)
        flips = {node: readers(node).read() for node in nodes}
        forced = forced_levels(flips)
        targets, rates = self._rules_and_rates(flips, forced)
        updates = coupling.updates(_varying_rates(flips), forced) if coupling else None
        for node in updates.redraws if updates else ():
            targets.setdefault(node, (circuit.atom((node, 1)),))
        return Model(
            self.source,
            circuit,
            dict.fromkeys(self.declared, 1),
            targets,
            rates=rates,
            defaults={"updating": ASYNCHRONOUS, "forced": forced},
            named_states={ISTATE: written_start(self.declared, settings.start)},
            cfg=tuple(cfg),
            rules_read=self.text,
            discrete_time_at=settings.discrete_time_at,
            schedules={
                node: self._schedule(node, settings, flips[node], readers(node))
                for node in settings.schedules
                if node not in forced
            },
            upp=upp,
            updates=updates,
        )

    def _check_overridden(self, cfg: Sequence[CfgFile], settings: Settings, upp: UppChoice) -> None:
        """Refuse a parameter in a dict that none of the files has."""
        overridden = [(name, file.source) for file in cfg for name, _ in file.parameters]
        if not overridden:
            return
        formulas = [own for attributes in self.declared.values() for own in attributes.values()]
        formulas += [
            own for events in settings.schedules.values() for own in events.values.values()
        ]
        known = settings.named.copy()
        if upp:
            statements = read_upp(upp, self.declared)
            formulas += [*statements.parameters.values(), *statements.redraws.values()]
        known.update(t.text for postfix in formulas for t in postfix if t.kind == "parameter")
        in_order = dict.fromkeys(sorted(known))
        for name, source in overridden:
            check_known("parameter", name, in_order, source)

    def _rules_and_rates(
        self, flips: Mapping[str, Flips], forced: Mapping[str, int]
    ) -> tuple[dict[str, tuple[int, ...]], dict[str, tuple[Pieces, Pieces]]]:
        """Return the rule of each node that has one, and the rates that its rule does not imply."""
        circuit = self.circuit
        free = (own for node, own in flips.items() if node not in forced)
        written = {rate for own in free for rate in own.values if isinstance(rate, float)}
        in_range = rates_in_range(written, self.source)
        targets, rates = {}, {}
        for node, own in flips.items():
            if node in forced:
                targets[node] = constant_target(forced[node], 1)
                continue
            logic, up, down = own
            pieces = pieces_of(up, in_range), pieces_of(down, in_range)
            bound_for = circuit.choose(circuit.atom((node, 1)), truth_of(down) ^ 1, truth_of(up))
            is_leaky = logic is not None and not own.is_varying and leaks(logic, up, down)
            if any(pieces) or logic is not None:
                targets[node] = (logic if logic is not None and is_leaky else bound_for,)
            if is_leaky or own.is_varying or any(rate != 1 for some in pieces for _, rate in some):
                rates[node] = pieces
        return targets, rates

    def _schedule(
        self, node: str, settings: Settings, flips: Flips, reader: "_NodeReader"
    ) -> NodeSchedule:
        """Work out a node's schedule. MaBoSS takes each value as the probability of level 1."""
        circuit, events = self.circuit, settings.schedules[node]
        values = {
            time: possible(circuit, reader.evaluate(postfix, events.source))
            for time, postfix in events.values.items()
        }
        group = next((group for group in settings.start if node in group), ())
        chances = None
        if all(len(cases) == 1 and not varies(cases) for cases in values.values()):
            chances = {Fraction(0): _chance_of_starting_on(node, group, settings.start)}
            chances |= {time: _as_chance(first_of(*cases)) for time, cases in values.items()}
        is_on = circuit.atom((node, 1))
        can_flip = circuit.choose(is_on, truth_of(flips.down), truth_of(flips.up))
        return NodeSchedule(
            place=f"{events.source}, line {events.line}",
            chances=chances,
            can_flip=1.0 in possible(circuit, cases_of(can_flip)),
            has_joint_start=len(group) > 1 and 0 not in values,
        )


def _varying_rates(flips: Mapping[str, Flips]) -> dict[tuple[str, int], Varying]:
    """Return the rates that updates change, by node and by place among its pieces."""
    return {
        (node, place): rate
        for node, own in flips.items()
        for place, rate in enumerate(own.values)
        if isinstance(rate, Varying)
    }


def _chance_of_starting_on(node: str, group: tuple[str, ...], start: Start) -> Fraction:
    """Return the probability that `node` starts at 1. Its `group` is empty if it has no istate."""
    if not group:
        return Fraction(1, 2)
    column = group.index(node)
    return sum((p for levels, p in start[group].items() if levels[column]), Fraction(0))


def _as_chance(value: float) -> Fraction:
    """Return the probability that `value` is at least a uniform draw from 0 to 1."""
    return Fraction(repr(min(value, 1.0))) if value >= SLOWEST else Fraction(0)


def _declarations(tokens: Tokens) -> dict[str, Attributes]:
    """Read the attributes of every node, from ``node X {...}`` blocks or ``X: logic`` lines.

    As in BNET, a comma may stand for the colon, and ``targets, factors`` may come first.
    """
    declared: dict[str, Attributes] = {}
    if [tokens.peek(ahead).text.lower() for ahead in range(3)] == _HEADER:
        for _ in _HEADER:
            tokens.take()
        tokens.skip(";")
    while tokens.peek().kind != "end":
        is_block = tokens.peek().text.lower() == "node" and tokens.peek(1).kind == "name"
        if is_block:
            tokens.take()
        node = tokens.take("name")
        if not is_block and node.text.lower() in _POPULATION_BLOCKS and tokens.peek().text == "{":
            raise popmaboss_refusal(tokens.place(node), f"a {node.text.lower()} block")
        if node.text in declared:
            raise ModelError(f'{tokens.place(node)}: "{node.text}" is defined twice')
        if is_block:
            declared[node.text] = _attributes(tokens)
        else:
            if not tokens.skip(","):
                tokens.expect(":")
            declared[node.text] = {"logic": read_expression(tokens)}
        tokens.skip(";")
        check_size(len(declared), tokens.source)
    return declared


def _attributes(tokens: Tokens) -> Attributes:
    """Read one block's expressions by attribute, skipping free text such as descriptions."""
    attributes: Attributes = {}
    tokens.expect("{")
    while not tokens.skip("}"):
        name = tokens.take("name")
        tokens.expect("=")
        if name.text in attributes:
            warn(
                f'{tokens.place(name)}: "{name.text}" is given twice. As in MaBoSS, the last wins.'
            )
        if tokens.peek().kind == "text" and name.text not in _OWN_ATTRIBUTES:
            tokens.take()
        else:
            attributes[name.text] = read_expression(tokens)
        tokens.expect(";")
    return attributes


class _NodeReader:
    """Evaluates the attributes of one node."""

    def __init__(self, node: str, rules: BndRules, parameter: Callable[[str, str], Cases]) -> None:
        self._attributes, self._nodes = rules.declared[node], rules.declared
        self._node, self._circuit, self._source = node, rules.circuit, rules.source
        self._parameter, self._known = parameter, rules.values
        self._values: dict[str, Cases] = {}
        self._depth = 0

    def read(self) -> Flips:
        """Return the node's logic and its rates.

        A missing rate is 1 where the flip agrees with the logic, and otherwise 0.
        """
        logic = self._value("logic") if "logic" in self._attributes else None
        up, down = (
            self._rate(name, level, logic) for level, name in enumerate(("rate_up", "rate_down"))
        )
        self._warn_of_unused_attributes()
        return Flips(None if logic is None else truth_of(logic), up, down)

    def evaluate(self, postfix: list[Token], source: str) -> Cases:
        """Evaluate an expression of the file `source`, which may read the node's attributes."""
        return evaluate_postfix(postfix, self._circuit, partial(self._look_up, source), source)

    def _rate(self, name: str, level: int, logic: Cases | None) -> Cases:
        """Return the rate at which the node leaves `level`."""
        circuit = self._circuit
        if name in self._attributes:
            cases = self._value(name)
        elif logic is None:
            cases = cases_of(FALSE)
        else:
            cases = truth_cases(circuit, logic, is_negated=level == 1)
        place = f'{self._source}: "{self._node}", {name}'
        return checked_rate(circuit, cases, (self._node, level), place)

    def _warn_of_unused_attributes(self) -> None:
        """Warn of unused attributes that look like a misspelt logic or rate.

        MaBoSS ignores them too, but the misspelling changes the model.
        """
        missing = [name for name in _OWN_ATTRIBUTES if name not in self._attributes]
        for name, postfix in self._attributes.items():
            if name in self._values:
                continue
            for meant in difflib.get_close_matches(name.lower()[:200], missing, n=1, cutoff=0.75):
                warn(
                    f'{self._source}, line {postfix[0].line}: "{name}" has no effect. '
                    f'Did you mean "{meant}"?'
                )

    def _value(self, name: str) -> Cases:
        if name not in self._values:
            self._depth += 1
            postfix = self._attributes[name]
            self._values[name] = self._known.get((self._node, name)) or self.evaluate(
                postfix, self._source
            )
            if not any(token.kind in ("parameter", "alias") for token in postfix):
                self._known[self._node, name] = self._values[name]
            self._depth -= 1
        return self._values[name]

    def _look_up(self, source: str, token: Token) -> Cases:
        place, name = f"{source}, line {token.line}", token.text.removeprefix("@")
        if token.kind == "parameter":
            return self._parameter(token.text, place)
        known: Collection[str] = self._attributes if token.kind == "alias" else self._nodes
        check_known("attribute" if token.kind == "alias" else "node", name, known, place)
        if self._depth > _MOST_NESTED_ALIASES:
            raise ModelError(
                f"{place}: {token.text} refers to itself, or nests over {_MOST_NESTED_ALIASES} deep"
            )
        return (
            self._value(name) if token.kind == "alias" else cases_of(self._circuit.atom((name, 1)))
        )
