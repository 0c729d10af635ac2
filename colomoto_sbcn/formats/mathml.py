"""The MathML of SBML-qual's function terms."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

import libsbml

from ..errors import ModelError, unknown
from ..logic.circuit import FALSE, TRUE, Circuit
from .xml import place_of

_RELATIONS: dict[str, Callable[[float, float], bool]] = {
    "eq": operator.eq,
    "neq": operator.ne,
    "geq": operator.ge,
    "gt": operator.gt,
    "leq": operator.le,
    "lt": operator.lt,
}
_CONNECTIVES = ("and", "or", "xor", "not", "implies")
_ARGUMENTS = {"not": 1, "implies": 2, "neq": 2}
_NUMBER = re.compile(r"\s*[-+]?\d{1,9}(\.\d*)?\s*")


def check_math(term: Element, source: str) -> None:
    """Refuse what libsbml would drop or misread without a word."""
    formulas = term.findall("math")
    if len(formulas) != 1 or len(formulas[0]) != 1:
        raise ModelError(f"{place_of(term, source)}: a function term needs exactly one formula")
    pending = [formulas[0][0]]
    while pending:
        element = pending.pop()
        if fault := _fault_in(element):
            raise ModelError(f"{place_of(element, source)}: {fault}")
        pending += reversed(element[1:])


def _fault_in(element: Element) -> str | None:
    if element.tag == "cn":
        plain = not len(element) and _NUMBER.fullmatch(element.text or "")
        whole = element.get("type") != "integer" or "." not in (element.text or "")
        return None if plain and whole else f'<cn> "{element.text}" is not a plain number'
    if element.tag != "apply":
        is_leaf = element.tag in ("ci", "true", "false") and not len(element)
        return None if is_leaf else f"<{element.tag}> is not supported in a rule"
    if not len(element):
        return "an empty <apply>: the rule is missing. Fill it in, or remove its function term."
    name, count = element[0].tag, len(element) - 1
    if name not in _RELATIONS and name not in _CONNECTIVES:
        return f"<apply> starts with <{name}>, which is not a logical operator or a comparison"
    if count != _ARGUMENTS.get(name, count) or count < (2 if name in _RELATIONS else 1):
        return f"<{name}> cannot take {count} argument(s)"
    return None


def thresholds_compared(transitions: Iterable[Element]) -> dict[str, int]:
    """The highest level that the rules can tell from the one below, for each species."""
    highest: dict[str, int] = {}
    for transition in transitions:
        named = {item.get("id"): item.get("thresholdLevel") for item in transition.iter("input")}
        for apply in transition.iter("apply"):
            if apply[0].tag not in _RELATIONS or len(apply) != 3:
                continue
            left, right = ((item.text or "").strip() for item in apply[1:])
            for name, other, above in ((left, right, "gt"), (right, left, "lt")):
                if _NUMBER.fullmatch(number := named.get(other) or other):
                    level = int(float(number)) + (apply[0].tag == above)
                    highest[name] = max(highest.get(name, 1), level)
    return highest


class ConditionReader:
    """Turns libsbml's syntax trees into literals."""

    def __init__(
        self, circuit: Circuit, levels: Mapping[str, int], thresholds: Mapping[str, int]
    ) -> None:
        self._circuit = circuit
        self._levels = levels
        self._thresholds = thresholds

    def read(self, root: Any, place: str) -> int:
        values: list[int] = []
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            count = node.getNumChildren()
            if node.isRelational():
                values.append(self._comparison(node, place))
            elif not count:
                values.append(self._truth(node, place))
            elif ready:
                values[-count:] = [self._connect(node.getName(), values[-count:])]
            else:
                pending.append((node, True))
                pending += [(node.getChild(index), False) for index in reversed(range(count))]
        return values[0]

    def _connect(self, name: str, operands: list[int]) -> int:
        circuit = self._circuit
        if name == "not":
            return operands[0] ^ 1
        if name == "implies":
            return circuit.disj(operands[0] ^ 1, operands[1])
        return reduce({"and": circuit.conj, "or": circuit.disj, "xor": circuit.xor}[name], operands)

    def _truth(self, node: Any, place: str) -> int:
        return self._where(self._quantity(node, place), lambda level: level != 0)

    def _comparison(self, node: Any, place: str) -> int:
        relation = _RELATIONS[node.getName()]
        sides = [self._quantity(node.getChild(i), place) for i in range(node.getNumChildren())]
        return self._circuit.all_of(self._compare(relation, *pair) for pair in pairwise(sides))

    def _compare(
        self, relation: Callable[[float, float], bool], left: str | float, right: str | float
    ) -> int:
        def against(number: float) -> int:
            return self._where(left, lambda level: relation(level, number))

        if not isinstance(right, str):
            return against(right)
        circuit, top = self._circuit, self._levels[right]
        return circuit.any_of(
            circuit.conj(circuit.between(right, level, level, top), against(level))
            for level in range(top + 1)
        )

    def _where(self, quantity: str | float, holds: Callable[[float], bool]) -> int:
        """The literal for the levels at which `holds`, as a union of intervals."""
        if not isinstance(quantity, str):
            return TRUE if holds(quantity) else FALSE
        top = self._levels[quantity]
        chosen = [level for level in range(top + 1) if holds(level)]
        lows = [level for level in chosen if level - 1 not in chosen]
        highs = [level for level in chosen if level + 1 not in chosen]
        return self._circuit.any_of(
            self._circuit.between(quantity, low, high, top)
            for low, high in zip(lows, highs, strict=True)
        )

    def _quantity(self, node: Any, place: str) -> str | float:
        """A species' id, or a number."""
        if node.isNumber():
            return float(node.getValue())
        if node.getType() in (libsbml.AST_CONSTANT_TRUE, libsbml.AST_CONSTANT_FALSE):
            return float(node.getType() == libsbml.AST_CONSTANT_TRUE)
        if not node.isName():
            raise ModelError(f"{place}: only species and numbers can be compared")
        name = str(node.getName())
        if name in self._levels:
            return name
        if name in self._thresholds:
            return self._thresholds[name]
        raise ModelError(f"{place}: {unknown('species or threshold', name, self._levels)}")
