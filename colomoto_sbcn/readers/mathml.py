"""Check and read the MathML of SBML-qual's function terms."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import pairwise
from xml.etree.ElementTree import Element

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


def check_math(term: Element, nodes: str, source: str) -> None:
    """Refuse a function term that libsbml would silently drop or misread.

    `nodes` names the outputs of its transition, for the error message.
    """
    formulas = term.findall("math")
    if len(formulas) != 1 or len(formulas[0]) != 1:
        raise ModelError(
            f"{place_of(term, source)}: a function term needs exactly one formula, in the rule of "
            f"{nodes}. Fill it in, or remove the transition: the node then keeps its level."
        )
    pending = [formulas[0][0]]
    while pending:
        element = pending.pop()
        if fault := _fault_in(element):
            raise ModelError(f"{place_of(element, source)}: {fault} (in the rule of {nodes})")
        pending += reversed(element[1:])


def _fault_in(element: Element) -> str | None:
    """Return what is wrong with one element, apart from its operands, or None."""
    if element.tag == "cn":
        plain = not len(element) and _NUMBER.fullmatch(element.text or "")
        whole = element.get("type") != "integer" or "." not in (element.text or "")
        return None if plain and whole else f'<cn> "{element.text}" is not a plain number'
    if element.tag != "apply":
        is_leaf = element.tag in ("ci", "true", "false") and not len(element)
        return None if is_leaf else f"<{element.tag}> is not supported in a rule"
    if not len(element):
        return "an empty <apply>: the rule is missing. Fill it in, or remove its function term"
    name, count = element[0].tag, len(element) - 1
    if name not in _RELATIONS and name not in _CONNECTIVES:
        return f"<apply> starts with <{name}>, which is not a logical operator or a comparison"
    if count != _ARGUMENTS.get(name, count) or count < (2 if name in _RELATIONS else 1):
        return f"<{name}> cannot take {count} argument(s)"
    return None


def thresholds_compared(transitions: Iterable[Element]) -> dict[str, int]:
    """Return the highest level that the rules compare each species with, counting k + 1 for > k."""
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
    """Turn MathML formulas into literals, from the XML: libsbml's trees are many times slower."""

    def __init__(
        self,
        circuit: Circuit,
        levels: Mapping[str, int],
        thresholds: Mapping[str, int],
        source: str,
    ) -> None:
        self._circuit = circuit
        self._levels = levels
        self._thresholds = thresholds
        self._source = source
        self._comparisons: dict[tuple[str | float, ...], int] = {}

    def read(self, term: Element) -> int:
        """Return the condition of a function term that has passed `check_math`."""
        values: list[int] = []
        pending = [(term.findall("math")[0][0], False)]
        while pending:
            element, ready = pending.pop()
            if not len(element):
                values.append(self._where(self._quantity(element), lambda level: level != 0))
            elif element[0].tag in _RELATIONS:
                values.append(self._comparison(element))
            elif ready:
                count = len(element) - 1
                values[-count:] = [self._connect(element[0].tag, values[-count:])]
            else:
                pending += [(element, True), *((child, False) for child in reversed(element[1:]))]
        return values[0]

    def _connect(self, name: str, operands: list[int]) -> int:
        circuit = self._circuit
        if name == "not":
            return operands[0] ^ 1
        if name == "implies":
            return circuit.disj(operands[0] ^ 1, operands[1])
        return reduce({"and": circuit.conj, "or": circuit.disj, "xor": circuit.xor}[name], operands)

    def _comparison(self, element: Element) -> int:
        """Return the literal of a comparison, which may be a chain such as ``a < b < c``."""
        name, sides = element[0].tag, [self._quantity(side) for side in element[1:]]
        if (key := (name, *sides)) not in self._comparisons:
            links = (self._compare(_RELATIONS[name], *pair) for pair in pairwise(sides))
            self._comparisons[key] = self._circuit.all_of(links)
        return self._comparisons[key]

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
        """Return the literal for the levels of `quantity` that satisfy `holds`, as intervals."""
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

    def _quantity(self, element: Element) -> str | float:
        """Return the id of the species that `element` names, or the number that it stands for."""
        text = (element.text or "").strip()
        if element.tag in ("cn", "true", "false"):
            return float(text if element.tag == "cn" else element.tag == "true")
        if element.tag == "ci" and text in self._levels:
            return text
        if element.tag == "ci" and text in self._thresholds:
            return self._thresholds[text]
        fault = unknown("species or threshold", text, self._levels)
        fault = fault if element.tag == "ci" else "only species and numbers can be compared"
        raise ModelError(f"{place_of(element, self._source)}: {fault}")
