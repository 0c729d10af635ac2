"""Read MaBoSS's ``.bnd`` file: a node flips at `rate_up` while off, and `rate_down` while on."""

import difflib
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from ...errors import ModelError, unknown
from ...logic.circuit import FALSE, TRUE, Circuit
from ...model.distributions import Factor, as_written
from ...model.dynamics import ASYNCHRONOUS
from ...model.numbers import read_rate
from ...model.rules import Model, Pieces, constant_target
from ..files import decode, read_bytes
from .expressions import (
    Cases,
    Token,
    Tokens,
    cases_of,
    evaluate_postfix,
    possible,
    read_expression,
    truth_of,
)
from .settings import Settings, Start

_FORCING_RATE = 1e50
"""The least rate taken for a mutation, which pyMaBoSS writes as a practically infinite rate."""
_MOST_NESTED_ALIASES = 50
_OWN_ATTRIBUTES = ("logic", "rate_up", "rate_down")

Attributes = dict[str, list[Token]]


def looks_like_bnd(text: str) -> bool:
    """Tell whether `text` has a ``node X {`` block."""
    return re.search(r"^\s*node\s+\w+\s*(//.*\s*)*\{", text, re.I | re.M) is not None


def read_bnd_file(text: str, path: Path) -> Model:
    """Read the text of the ``.bnd`` file at `path`, with the ``.cfg`` file beside it if any."""
    beside = [path.with_suffix(suffix) for suffix in (".cfg", ".CFG", f"{path.suffix}.cfg")]
    found = next((other for other in beside if other.is_file()), None)
    if found is None:
        model = read_bnd(text, str(path), "", f"{beside[0]}, which does not exist")
        warnings.warn(
            f"{beside[0]} does not exist, so the model has no starts of its own", stacklevel=2
        )
        return model
    return read_bnd(
        text, str(path), decode(read_bytes(found, ModelError), str(found), ModelError), str(found)
    )


def read_bnd(text: str, source: str, settings_text: str, settings_source: str) -> Model:
    """Read a model from the texts of its ``.bnd`` and ``.cfg`` files."""
    declared = _declarations(Tokens(text, source))
    if not declared:
        raise ModelError(f"{source}: no rules found")
    settings, circuit = Settings(settings_text, settings_source, declared), Circuit()
    targets, rates, forced = {}, {}, {}
    for node in declared:
        logic, up, down = _NodeReader(node, declared, settings, circuit, source).read()
        if (level := _forced_level(up, down)) is not None:
            targets[node], forced[node] = constant_target(level, 1), level
            continue
        place = f'{source}: "{node}"'
        pieces = (
            _pieces(circuit, up, f"{place}, rate_up"),
            _pieces(circuit, down, f"{place}, rate_down"),
        )
        bound_for = circuit.choose(circuit.atom((node, 1)), truth_of(down) ^ 1, truth_of(up))
        is_leaky = logic is not None and _leaks(logic, up, down)
        if any(pieces) or logic is not None:
            targets[node] = (logic if logic is not None and is_leaky else bound_for,)
        if is_leaky or any(rate != 1 for some in pieces for _, rate in some):
            rates[node] = pieces
    return Model(
        source,
        circuit,
        dict.fromkeys(declared, 1),
        targets,
        rates=rates,
        defaults={"updating": ASYNCHRONOUS, "forced": forced},
        named_states={"istate": _written_start(declared, settings.start)},
    )


def _declarations(tokens: Tokens) -> dict[str, Attributes]:
    """Read the attributes of every node, from ``node X {...}`` blocks or ``X: logic`` lines."""
    declared: dict[str, Attributes] = {}
    while tokens.peek().kind != "end":
        is_block = tokens.peek().text.lower() == "node" and tokens.peek(1).kind == "name"
        if is_block:
            tokens.take()
        node = tokens.take("name")
        if node.text in declared:
            raise ModelError(f'{tokens.place(node)}: "{node.text}" is defined twice')
        if is_block:
            declared[node.text] = _attributes(tokens)
        else:
            tokens.expect(":")
            declared[node.text] = {"logic": read_expression(tokens)}
        tokens.skip(";")
    return declared


def _attributes(tokens: Tokens) -> Attributes:
    """Read one block's expressions by attribute, skipping free text such as descriptions."""
    attributes: Attributes = {}
    tokens.expect("{")
    while not tokens.skip("}"):
        name = tokens.take("name")
        tokens.expect("=")
        if name.text in attributes:
            raise ModelError(f'{tokens.place(name)}: "{name.text}" is given twice')
        if tokens.peek().kind == "text" and name.text not in _OWN_ATTRIBUTES:
            tokens.take()
        else:
            attributes[name.text] = read_expression(tokens)
        tokens.expect(";")
    return attributes


class _NodeReader:
    """Evaluate the attributes of one node."""

    def __init__(
        self,
        node: str,
        declared: Mapping[str, Attributes],
        settings: Settings,
        circuit: Circuit,
        source: str,
    ) -> None:
        self._attributes, self._nodes, self._settings = declared[node], declared, settings
        self._circuit, self._source = circuit, source
        self._values: dict[str, Cases] = {}
        self._depth = 0

    def read(self) -> tuple[int | None, Cases, Cases]:
        """Return the node's logic, or None if it has none, and its rates up and down.

        A missing rate is 1 where the flip agrees with the logic, and otherwise 0.
        """
        logic = truth_of(self._value("logic")) if "logic" in self._attributes else None
        up, down = (
            self._value(name)
            if name in self._attributes
            else cases_of(FALSE if logic is None else logic ^ falls)
            for falls, name in enumerate(("rate_up", "rate_down"))
        )
        self._warn_of_unused_attributes()
        return logic, up, down

    def _warn_of_unused_attributes(self) -> None:
        """Warn of unused attributes that look like a misspelt logic or rate.

        MaBoSS ignores them too, but the misspelling changes the model.
        """
        missing = [name for name in _OWN_ATTRIBUTES if name not in self._attributes]
        for name, postfix in self._attributes.items():
            if name in self._values:
                continue
            for meant in difflib.get_close_matches(name.lower()[:200], missing, n=1, cutoff=0.75):
                warnings.warn(
                    f'{self._source}, line {postfix[0].line}: "{name}" has no effect. '
                    f'Did you mean "{meant}"?',
                    stacklevel=2,
                )

    def _value(self, name: str) -> Cases:
        if name not in self._values:
            self._depth += 1
            postfix = self._attributes[name]
            self._values[name] = evaluate_postfix(
                postfix, self._circuit, self._look_up, self._source
            )
            self._depth -= 1
        return self._values[name]

    def _look_up(self, token: Token) -> Cases:
        place, name = f"{self._source}, line {token.line}", token.text.removeprefix("@")
        if token.kind == "parameter":
            return self._settings.parameter(token, place)
        known: Collection[str] = self._attributes if token.kind == "alias" else self._nodes
        if name not in known:
            raise ModelError(
                f"{place}: {unknown('attribute' if token.kind == 'alias' else 'node', name, known)}"
            )
        if self._depth > _MOST_NESTED_ALIASES:
            raise ModelError(
                f"{place}: {token.text} refers to itself, or nests over {_MOST_NESTED_ALIASES} deep"
            )
        return (
            self._value(name) if token.kind == "alias" else cases_of(self._circuit.atom((name, 1)))
        )


def _forced_level(up: Cases, down: Cases) -> int | None:
    """Return the level at which the rates of a mutation hold the node, or None."""
    for level, (toward, away) in enumerate(((down, up), (up, down))):
        if _FORCING_RATE <= min(toward) < math.inf and set(away) == {0}:
            return level
    return None


def _pieces(circuit: Circuit, cases: Cases, place: str) -> Pieces:
    """Check a rate, and return its cases above 0 as (literal, rate) pairs."""
    if len(cases) > 2 or min(cases) < 0 or math.inf in cases:
        cases = possible(circuit, cases)
    if math.inf in cases:
        raise ModelError(f"{place}: it divides by 0, or is no number for another reason")
    return tuple(
        (holds, read_rate(rate, place, ModelError)) for rate, holds in cases.items() if rate
    )


def _leaks(logic: int, up: Cases, down: Cases) -> bool:
    """Tell whether the node can always follow its logic, and can also go against it."""
    rises, falls = truth_of(up), truth_of(down)
    follows = rises in (logic, TRUE) and falls in (logic ^ 1, TRUE)
    return follows and (rises, falls) != (logic, logic ^ 1)


def _written_start(nodes: Iterable[str], start: Start) -> dict[Any, Any]:
    """Return the initial distribution as `initial` takes it, with 50/50 where istate is absent."""
    given = {node for group in start for node in group}
    evenly: dict[tuple[int, ...], Fraction] = {(0,): Fraction(1, 2), (1,): Fraction(1, 2)}
    unstated = (Factor((node,), evenly) for node in nodes if node not in given)
    return as_written((*(Factor(*group) for group in start.items()), *unstated))
