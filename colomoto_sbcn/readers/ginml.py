"""GINsim's regulatory graphs."""

import re
import warnings
from collections import defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..errors import ModelError, unknown
from ..logic.circuit import FALSE, TRUE, Circuit
from ..logic.parser import ExpressionError, Parser
from ..logic.satisfiability import overlap
from ..model.rules import Model, check_max_level, highest_level
from .xml import place_of

_REFERENCE = re.compile(r"[^\s&|!()]+")


class _Interaction(NamedTuple):
    """It is active from its threshold up to the regulator's next one on the same target."""

    regulator: str
    threshold: int
    active: int


def read_ginml(root: Element, source: str) -> Model:
    graph = root.find("graph")
    if graph is None or graph.get("class", "regulatory") != "regulatory":
        raise ModelError(f"{source}: not a GINsim regulatory graph")
    nodes = _ordered_nodes(graph, source)
    levels = {
        node: check_max_level(_number(item, "maxvalue", 1, source), place_of(item, source))
        for node, item in nodes.items()
    }
    edges = defaultdict(list)
    for edge in graph.iterfind("edge"):
        for end in (edge.get("from", ""), edge.get("to", "")):
            if end not in nodes:
                raise ModelError(f"{place_of(edge, source)}: {unknown('node', end, nodes)}")
        edges[edge.get("to")].append(edge)
    circuit = Circuit()
    targets = {
        node: _NodeReader(circuit, levels, node, edges[node], source).target(item)
        for node, item in nodes.items()
        if not _is_input(item, source)
    }
    names = {node: name for node, item in nodes.items() if (name := item.get("name", "").strip())}
    return Model(source, circuit, levels, targets, names)


def _ordered_nodes(graph: Element, source: str) -> dict[str, Element]:
    nodes: dict[str, Element] = {}
    for item in graph.iterfind("node"):
        if not item.get("id") or nodes.setdefault(item.get("id", ""), item) is not item:
            raise ModelError(f"{place_of(item, source)}: a node's id is missing or repeated")
    order = graph.get("nodeorder", "").split() or list(nodes)
    if not nodes or sorted(order) != sorted(nodes):
        raise ModelError(f"{place_of(graph, source)}: nodeorder must list each node once")
    return {node: nodes[node] for node in order}


def _is_input(node: Element, source: str) -> bool:
    written = node.get("input", "").strip().lower()
    if written not in ("true", "1", "false", "0", ""):
        raise ModelError(f'{place_of(node, source)}: input "{written}" is neither true nor false')
    return written in ("true", "1")


def _number(element: Element, name: str, default: int | None, source: str) -> int:
    written = element.get(name, str(default)).strip()
    if not re.fullmatch(r"\d{1,9}", written):
        raise ModelError(f'{place_of(element, source)}: {name} "{written}" is not a level')
    return int(written)


class _NodeReader:
    """Reads the rule of one node."""

    def __init__(
        self, circuit: Circuit, levels: dict[str, int], node: str, edges: list[Element], source: str
    ) -> None:
        self._circuit, self._levels, self._node, self._source = circuit, levels, node, source
        self._by_name: dict[str, list[_Interaction]] = defaultdict(list)
        self._by_edge_id: dict[str, _Interaction] = {}
        thresholds = [(edge, level) for edge in edges for level in self._thresholds(edge)]
        for edge, level in sorted(thresholds, key=lambda pair: pair[1]):
            regulator = edge.get("from", "")
            higher = [k for other, k in thresholds if other.get("from") == regulator and k > level]
            top = levels[regulator]
            active = circuit.between(regulator, level, min(higher, default=top + 1) - 1, top)
            interaction = _Interaction(regulator, level, active)
            self._by_name[regulator].append(interaction)
            for name in (edge.get("id", ""), f"{regulator}:{node}"):
                self._by_edge_id.setdefault(name, interaction)
                self._by_edge_id.setdefault(f"{name}:{level}", interaction)

    def _thresholds(self, edge: Element) -> list[int]:
        if "effects" not in edge.attrib:
            return [_number(edge, "minvalue", 1, self._source)]
        effects = [
            re.fullmatch(r"(\d{1,9})(:\w+)?", item) for item in edge.attrib["effects"].split()
        ]
        if not all(effects):
            raise ModelError(f"{place_of(edge, self._source)}: effects must look like 1:positive")
        return [int(effect[1]) for effect in effects if effect]

    def target(self, element: Element) -> tuple[int, ...]:
        """A parameter beats a formula. Within each kind the highest level wins."""
        circuit = self._circuit
        parameters = self._parameters(element)
        formulas: dict[int, int] = defaultdict(lambda: FALSE)
        for value in element.iterfind("value"):
            level = self._level(value, "val")
            for formula in value.iterfind("exp"):
                formulas[level] = circuit.disj(formulas[level], self._formula(formula))
        levels = sorted({*parameters, *formulas})
        either = [circuit.disj(parameters[level], formulas[level]) for level in levels]
        if overlap(circuit, either):
            warnings.warn(
                f'{self._source}: the rules of "{self._node}" conflict; a parameter beats a '
                "formula, and otherwise the highest level wins",
                stacklevel=2,
            )
            decided = circuit.any_of(parameters.values())
            either = [
                circuit.disj(parameters[level], circuit.conj(formulas[level], decided ^ 1))
                for level in levels
            ]
        return highest_level(
            circuit, dict(zip(levels, either, strict=True)), self._levels[self._node]
        )

    def _parameters(self, element: Element) -> dict[int, int]:
        conditions: dict[int, int] = defaultdict(lambda: FALSE)
        listed = [
            (self._level(item, "val"), self._active_set(item))
            for item in element.iterfind("parameter")
        ]
        if "basevalue" in element.attrib and (base := self._level(element, "basevalue")):
            listed.append((base, set()))
        for level, active in listed:
            exactly = self._circuit.all_of(
                self._state_of(interactions, active) for interactions in self._by_name.values()
            )
            conditions[level] = self._circuit.disj(conditions[level], exactly)
        return conditions

    def _state_of(self, interactions: list[_Interaction], active: set[_Interaction]) -> int:
        """Where, of one regulator's interactions, just those in `active` are active."""
        chosen = [item.active for item in interactions if item in active]
        return self._circuit.all_of(chosen) if chosen else self._regulates(interactions) ^ 1

    def _regulates(self, interactions: list[_Interaction]) -> int:
        regulator, lowest, _ = interactions[0]
        return self._circuit.at_least(regulator, lowest, self._levels[regulator])

    def _active_set(self, parameter: Element) -> set[_Interaction]:
        names = parameter.get("idActiveInteractions", "").split()
        for name in names:
            if name not in self._by_edge_id:
                fault = unknown("interaction", name, self._by_edge_id)
                raise ModelError(f"{place_of(parameter, self._source)}: {fault}")
        return {self._by_edge_id[name] for name in names}

    def _level(self, element: Element, attribute: str) -> int:
        level = _number(element, attribute, None, self._source)
        if level > self._levels[self._node]:
            raise ModelError(
                f'{place_of(element, self._source)}: "{self._node}" has no level {level}'
            )
        return level

    def _formula(self, element: Element) -> int:
        """Each reference becomes a placeholder, since ``A:k`` does not mean ``A >= k`` here."""
        text, scratch = element.get("str", ""), Circuit()
        meanings: dict[str, int] = {}

        def placeholder(found: re.Match[str]) -> str:
            name = f"r{len(meanings)}"
            meanings[name] = self._reference(found[0])
            return name

        try:
            parser = Parser(scratch, lambda name: (name, 1), ())
            root = parser.parse(_REFERENCE.sub(placeholder, text))
        except ExpressionError as error:
            raise ModelError(f'{place_of(element, self._source)}: "{text}": {error}') from None
        return self._circuit.copy_from(scratch, [root], lambda atom: meanings[atom[0]])[0]

    def _reference(self, written: str) -> int:
        if written in self._by_name:
            return self._regulates(self._by_name[written])
        regulator, _, level = written.rpartition(":")
        for interaction in self._by_name.get(regulator, ()):
            if str(interaction.threshold) == level:
                return interaction.active
        if written.lower() in ("true", "false"):
            return TRUE if written.lower() == "true" else FALSE
        raise ExpressionError(f'no interaction "{written}" acts on "{self._node}"')
