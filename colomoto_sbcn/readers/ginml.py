"""Read GINsim's regulatory graphs, and the states and perturbations in a ``.zginml`` archive."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from ..errors import ModelError, SBCNError, shorten, unknown, warn
from ..logic.circuit import FALSE, TRUE, Circuit, LimitedCircuit, check_gates
from ..logic.parser import ExpressionError, Parser, gates_written
from ..logic.satisfiability import overlap
from ..model.rules import Model, Unfixable, check_max_level, check_size, highest_level
from .files import Archive, check_known
from .xml import parse_xml, place_of, xml_text

_REFERENCE = re.compile(r"[^\s&|!()]+")

Levels = Mapping[str, int]


class _Interaction(NamedTuple):
    """Holds one threshold of a regulator on a target.

    The literal `active` holds from that threshold up to, but not including, the regulator's next
    one on the same target.
    """

    regulator: str
    threshold: int
    active: int


def read_ginml(root: Element, source: str) -> Model:
    """Read a model from the root element of a GINML document."""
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
            check_known("node", end, nodes, place_of(edge, source))
        edges[edge.get("to")].append(edge)
    check_size(sum(levels.values()), source)
    check_gates(sum(gates_written(rule.get("str", "")) for rule in root.iter("exp")), source)
    circuit = LimitedCircuit(source)
    targets = {
        node: _NodeReader(circuit, levels, node, edges[node], source).target(item)
        for node, item in nodes.items()
        if not _is_input(item, source)
    }
    names = {node: name for node, item in nodes.items() if (name := item.get("name", "").strip())}
    return Model(source, circuit, levels, targets, names)


def _ordered_nodes(graph: Element, source: str) -> dict[str, Element]:
    """Return the node elements by id, in the graph's ``nodeorder``."""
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
    """Read the attribute `name` as a level. It is required if `default` is None."""
    written = element.get(name, str(default)).strip()
    if not re.fullmatch(r"\d{1,9}", written):
        raise ModelError(f'{place_of(element, source)}: {name} "{written}" is not a level')
    return int(written)


class _NodeReader:
    """Reads the rule of one node, from its logical parameters and its formulas."""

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
        """Return the node's target.

        A parameter takes precedence over a formula. Within each kind the highest level wins.
        """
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
            warn(
                f'{self._source}: the rules of "{self._node}" conflict; a parameter beats a '
                "formula, and otherwise the highest level wins"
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
        """Return, for each level, the condition under which a logical parameter gives it."""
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
        """Return the condition that, of one regulator's interactions, just `active` are active."""
        chosen = [item.active for item in interactions if item in active]
        return self._circuit.all_of(chosen) if chosen else self._regulates(interactions) ^ 1

    def _regulates(self, interactions: list[_Interaction]) -> int:
        """Return the condition that any of one regulator's interactions is active."""
        regulator, lowest, _ = interactions[0]
        return self._circuit.at_least(regulator, lowest, self._levels[regulator])

    def _active_set(self, parameter: Element) -> set[_Interaction]:
        names = parameter.get("idActiveInteractions", "").split()
        for name in names:
            check_known("interaction", name, self._by_edge_id, place_of(parameter, self._source))
        return {self._by_edge_id[name] for name in names}

    def _level(self, element: Element, attribute: str) -> int:
        level = _number(element, attribute, None, self._source)
        if level > self._levels[self._node]:
            raise ModelError(
                f'{place_of(element, self._source)}: "{self._node}" has no level {level}'
            )
        return level

    def _formula(self, element: Element) -> int:
        """Return the literal of a formula.

        References are parsed as placeholders, since ``A:k`` does not mean ``A >= k`` here.
        """
        text, scratch = element.get("str", ""), LimitedCircuit(self._source)
        names: dict[str, str] = {}
        meanings: dict[str, int] = {}

        def placeholder(found: re.Match[str]) -> str:
            if found[0] not in names:
                names[found[0]] = f"r{len(names)}"
                meanings[names[found[0]]] = self._reference(found[0])
            return names[found[0]]

        try:
            parser = Parser(scratch, lambda name: (name, 1), ())
            root = parser.parse(_REFERENCE.sub(placeholder, text))
        except ExpressionError as error:
            raise ModelError(
                f'{place_of(element, self._source)}: "{shorten(text)}": {error}'
            ) from None
        return self._circuit.copy_from(scratch, [root], lambda atom: meanings[atom[0]])[0]

    def _reference(self, written: str) -> int:
        """Return the literal of a regulator ``A``, an interaction ``A:k`` or a constant."""
        if written in self._by_name:
            return self._regulates(self._by_name[written])
        regulator, _, level = written.rpartition(":")
        for interaction in self._by_name.get(regulator, ()):
            if str(interaction.threshold) == level:
                return interaction.active
        if written.lower() in ("true", "false"):
            return TRUE if written.lower() == "true" else FALSE
        raise ExpressionError(f'no interaction "{written}" acts on "{self._node}"')


def with_stored_states(model: Model, archive: Archive) -> Model:
    """Return the model with the named states and perturbations that `archive` stores.

    A fault in them gives a warning, and never stops the model from loading.
    """

    def stored(name: str, read: Callable[[Element, Levels, str], dict[str, Any]]) -> dict[str, Any]:
        source = f"{archive.source} ({name})"
        try:
            member = archive.find(f"GINsim-data/{name}") or archive.find(name)
            text = xml_text(archive.read(member), source) if member else ""
            return read(parse_xml(text, source), model.max_levels, source) if text.strip() else {}
        except SBCNError as error:
            warn(f"{error}. The model is loaded without that part.")
            return {}

    return replace(
        model,
        named_states=stored("initialState", _states),
        unstated_level="*",
        perturbations=stored("mutant", _perturbations),
    )


def _by_name(elements: Iterable[Element], kind: str) -> dict[str, Element]:
    """Return the elements under unique names, since GINsim lets names be empty or repeat."""
    named: dict[str, Element] = {}
    for number, element in enumerate(elements, start=1):
        name = element.get("name", "").strip() or f"{kind} {number}"
        while name in named:
            name = f"{name} ({number})"
        named[name] = element
    return named


def _states(root: Element, levels: Levels, source: str) -> dict[str, Any]:
    """Read the named states, merging a state and a set of inputs that share a name."""
    states: dict[str, Any] = {}
    for tag, kind in (("initialState", "state"), ("input", "inputs")):
        for name, element in _by_name(root.iter(tag), kind).items():
            try:
                given = dict(_entry(word, levels) for word in element.get("value", "").split())
            except ModelError as error:
                warn(f'{source}: the state "{name}" is left out: {error}')
                continue
            states[name] = states.get(name, {}) | given
    return {name: {n: state[n] for n in levels if n in state} for name, state in states.items()}


def _entry(word: str, levels: Levels) -> tuple[str, int | str | list[int]]:
    """Read a node and its levels: ``A;0;2`` allows two levels, and ``m`` is the highest."""
    node, *written = word.split(";")
    if node not in levels:
        raise ModelError(unknown("node", node, levels))
    known = {str(level): level for level in range(levels[node] + 1)} | {"m": levels[node]}
    if not written or {"*", "-1"} & set(written):
        return node, "*"
    if not known.keys() >= set(written):
        raise ModelError(f'"{shorten(word)}" is not a level of {node}')
    options = sorted({known[level] for level in written})
    return node, options[0] if len(options) == 1 else options


def _perturbations(root: Element, levels: Levels, _: str) -> dict[str, Any]:
    """Read the named perturbations, marking as `Unfixable` what is not a fixed level."""
    perturbations = {}
    for name, mutant in _by_name(root.iter("mutant"), "perturbation").items():
        held: dict[str, int | Unfixable] = {}
        for change in mutant:
            if change.tag == "annotation":
                continue
            node, effect = change.get("target", ""), _effect(change, levels)
            if isinstance(effect, int) and held.get(node, effect) != effect:
                effect = f"changes {node} in several ways"
            held[node] = effect if isinstance(effect, int) else Unfixable(name, effect)
        perturbations[name] = held
    return perturbations


def _effect(change: Element, levels: Levels) -> int | str:
    """Return the level at which `change` fixes its node, or else a description of what it does."""
    node, low, high = (change.get(key, "").strip() for key in ("target", "min", "max"))
    if node not in levels:
        return f'acts on "{shorten(node)}", which is no node'
    if change.tag != "change":
        return f"changes how {change.get('regulator', 'a regulator')} acts on {node}"
    if change.get("condition", "").strip():
        return f"changes {node} in some states only"
    if low == high and low in map(str, range(levels[node] + 1)):
        return int(low)
    return f"keeps {node} from level {low} to {high}"
