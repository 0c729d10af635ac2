"""Read SBML-qual through libsbml, and the MathML of its function terms from the XML.

libsbml reports errors on many files that it reads whole, and none on some that it reads in part. So
its error log is not trusted: what it returns is compared with the XML itself. If something is
missing, the file is read again with its namespaces rewritten as libsbml needs them.
"""

import operator
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

import libsbml

from ..errors import ModelError, count_of, joined, unknown, warn
from ..logic.circuit import FALSE, TRUE, Circuit
from ..logic.satisfiability import overlap
from ..model.rules import FILE_START, Model, check_max_level, check_size, highest_level
from .files import check_known
from .foreign import foreign_sbml
from .xml import place_of

_LEVEL_ATTRIBUTES = ("maxLevel", "resultLevel", "thresholdLevel")

_CORE = "http://www.sbml.org/sbml/level3/version1/core"
_QUAL = "http://www.sbml.org/sbml/level3/version1/qual/version1"
_ATTRIBUTES = r"""((?:\s+[\w:.-]+\s*=\s*(?:"[^"]*"|'[^']*'))*)"""
_ATTRIBUTE = re.compile(r"""(\s+)([\w:.-]+)(\s*=\s*)("[^"]*"|'[^']*')""")
_QUAL_TAGS = (
    "listOfQualitativeSpecies|qualitativeSpecies|listOfTransitions|transition|listOfInputs|input|"
    "listOfOutputs|output|listOfFunctionTerms|defaultTerm|functionTerm"
)
_TAG = re.compile(rf"<(/?)(?:[\w.-]+:)?(sbml|model|math|{_QUAL_TAGS})(?=[\s/>]){_ATTRIBUTES}")
_ADDED = {
    "sbml": f' xmlns="{_CORE}" level="3" version="1" xmlns:qual="{_QUAL}" qual:required="true"',
    "math": ' xmlns="http://www.w3.org/1998/Math/MathML"',
}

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


def read_sbml(text: str, root: Element, source: str) -> Model:
    """Read a model from SBML-qual, given both as `text` and as its parsed `root`."""
    if not _qual_elements(root, "qualitativeSpecies"):
        raise foreign_sbml(text, source)
    _check_xml(root, source)
    document = _whole_document(text, root, source)
    qual = document.getModel().getPlugin("qual")
    species = list(qual.getListOfQualitativeSpecies())
    ids = [item.getId() for item in species]
    if bad := [name or '""' for name, uses in Counter(ids).items() if uses > 1 or not name]:
        raise ModelError(f"{source}: species ids are missing or repeated: {joined(bad)}")
    transitions = _transitions_by_output(qual, ids, source)
    stated = _max_levels(species, transitions, root, source)
    # BoolNet writes a knock-out as maxLevel 0. It is a Boolean node whose rule is 0.
    levels = {node: max(top, 1) for node, top in stated.items()}
    check_size(sum(levels.values()), source)
    circuit = Circuit()  # MathML is so wordy that the size of the file bounds the gates
    reader = TransitionReader(circuit, levels, source)
    written = _qual_elements(root, "transition")
    targets = {
        node: reader.target(transition, written[index], node)
        for node, (index, transition) in transitions.items()
    } | {node: (FALSE,) for node, top in stated.items() if not top}
    names = {item.getId(): item.getName().strip() for item in species if item.getName().strip()}
    terms = {item.getId(): _miriam_terms(item) for item in species}
    terms[""] = _miriam_terms(document.getModel())
    start = _initial_levels(species, levels, source)
    model = Model(
        source,
        circuit,
        levels,
        targets,
        names,
        {node: own for node, own in terms.items() if own},
        named_states={FILE_START: start} if start else {},
    )
    # Some tools mark an input as constant, and also write it a rule that keeps its level.
    constants = {item.getId() for item in species if item.isSetConstant() and item.getConstant()}
    inputs = set(filter(model.rule_is_itself, constants))
    return replace(model, targets={n: rule for n, rule in targets.items() if n not in inputs})


def _whole_document(text: str, root: Element, source: str) -> Any:
    """Return libsbml's document, trying again with the usual namespaces if it is incomplete."""
    try:
        return _read_whole(text, root, source)
    except ModelError:
        return _read_whole(with_usual_namespaces(text), root, source)


def _read_whole(text: str, root: Element, source: str) -> Any:
    """Return libsbml's document, or raise `ModelError` if it lacks elements that the XML has."""
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    qual = document.getModel().getPlugin("qual") if document.getModel() else None
    read = _counts(qual) if qual else {"qualitativeSpecies": 0}
    for tag, count in read.items():
        if count != (written := len(_qual_elements(root, tag))):
            first = document.getError(0) if document.getNumErrors() else None
            cause = f" Line {first.getLine()}: {first.getShortMessage()}." if first else ""
            raise ModelError(f"{source}: only {count} of {written} <{tag}> are valid.{cause}")
    return document


def _initial_levels(species: list[Any], levels: dict[str, int], source: str) -> dict[str, int]:
    """Return the species' initial levels, or warn and return none if any is out of range."""
    start = {item.getId(): item.getInitialLevel() for item in species if item.isSetInitialLevel()}
    if wrong := [node for node, level in start.items() if not 0 <= level <= levels[node]]:
        warn(
            f"{source}: the initialLevel of {joined(wrong)} is not one of its levels, so the "
            "file's start is left out"
        )
    return {} if wrong else start


def _qual_elements(root: Element, tag: str) -> list[Element]:
    """Return the elements with this tag in the lists of species and of transitions."""
    lists = ("listOfQualitativeSpecies", "listOfTransitions")
    return [item for name in lists for item in root.iterfind(f"model/{name}//{tag}")]


def _check_xml(root: Element, source: str) -> None:
    """Refuse malformed levels and formulas before libsbml sees them."""
    for element in _qual_elements(root, "*"):
        for name in _LEVEL_ATTRIBUTES:
            if not re.fullmatch(r"\s*\+?\d{1,9}\s*", element.get(name, "0")):
                raise ModelError(
                    f'{place_of(element, source)}: {name} "{element.get(name)}" is not a level'
                )
    species = _qual_elements(root, "qualitativeSpecies")
    tops = [check_max_level(int(s.get("maxLevel", "1")), place_of(s, source)) for s in species]
    check_size(sum(tops), source)
    names = {item.get("id"): item.get("name") for item in species}
    for transition in _qual_elements(root, "transition"):
        outputs = [item.get("qualitativeSpecies") for item in transition.iter("output")]
        nodes = joined(
            f'"{n}"' + f" ({names.get(n)})" * (names.get(n) not in (None, "", n)) for n in outputs
        )
        for term in transition.iter("functionTerm"):
            check_math(term, nodes, source)


def _counts(qual: Any) -> dict[str, int]:
    """Return how many elements of each kind libsbml has read."""
    transitions = list(qual.getListOfTransitions())
    terms = [term for item in transitions for term in item.getListOfFunctionTerms()]
    return {
        "qualitativeSpecies": qual.getNumQualitativeSpecies(),
        "transition": len(transitions),
        "output": sum(item.getNumOutputs() for item in transitions),
        "functionTerm": sum(term.isSetMath() and term.isSetResultLevel() for term in terms),
        "defaultTerm": sum(
            item.isSetDefaultTerm() and item.getDefaultTerm().isSetResultLevel()
            for item in transitions
        ),
    }


def _transitions_by_output(qual: Any, ids: list[str], source: str) -> dict[str, tuple[int, Any]]:
    """Return, by node, the index and the transition that sets it."""
    transitions: dict[str, tuple[int, Any]] = {}
    for index, transition in enumerate(qual.getListOfTransitions()):
        place = f"{source}, line {transition.getLine()}"
        if not (transition.isSetDefaultTerm() or transition.getNumFunctionTerms()):
            continue
        if not transition.getNumOutputs():
            raise ModelError(f"{place}: the transition has no output")
        if any(
            item.getTransitionEffect() == libsbml.INPUT_TRANSITION_EFFECT_CONSUMPTION
            for item in transition.getListOfInputs()
        ) or any(
            item.getTransitionEffect() == libsbml.OUTPUT_TRANSITION_EFFECT_PRODUCTION
            for item in transition.getListOfOutputs()
        ):
            raise ModelError(f"{place}: production and consumption (Petri nets) are not supported")
        for output in transition.getListOfOutputs():
            node = output.getQualitativeSpecies()
            check_known("species", node, ids, place)
            if transitions.setdefault(node, (index, transition))[0] != index:
                raise ModelError(
                    f'{place}: "{node}" is set by two transitions, here and at line '
                    f"{transitions[node][1].getLine()}"
                )
    return transitions


def _result_levels(transition: Any) -> list[int]:
    """Return the result of each function term, followed by the default level."""
    levels = [term.getResultLevel() for term in transition.getListOfFunctionTerms()]
    default = transition.getDefaultTerm().getResultLevel() if transition.isSetDefaultTerm() else 0
    return [*levels, default]


def _max_levels(
    species: list[Any], transitions: dict[str, tuple[int, Any]], root: Element, source: str
) -> dict[str, int]:
    """Return each species' highest level.

    Without ``maxLevel`` it is the highest result of its transition, or for a node with no rule the
    highest threshold that it is compared with.
    """
    compared = thresholds_compared(_qual_elements(root, "transition"))
    levels = {}
    for item in species:
        node, place = item.getId(), f"{source}, line {item.getLine()}"
        results = _result_levels(transitions[node][1]) if node in transitions else []
        inferred = max(1, *(results or [compared.get(node, 1)]))
        levels[node] = check_max_level(
            item.getMaxLevel() if item.isSetMaxLevel() else inferred, place
        )
        if max(results, default=0) > levels[node]:
            raise ModelError(
                f'{place}: "{node}" has maxLevel {levels[node]}, but its transition can give '
                f"{max(results)}"
            )
    return levels


def _miriam_terms(item: Any) -> tuple[tuple[str, str], ...]:
    """Return the MIRIAM annotations of a species or a model, as (qualifier, resource) pairs."""
    pairs = []
    for term in item.getCVTerms() or ():
        if term.getQualifierType() == libsbml.BIOLOGICAL_QUALIFIER:
            prefix = "bqbiol"
            name = libsbml.BiolQualifierType_toString(term.getBiologicalQualifierType())
        else:
            prefix = "bqmodel"
            name = libsbml.ModelQualifierType_toString(term.getModelQualifierType())
        qualifier = f"{prefix}:{name or 'unknownQualifier'}"
        pairs += [(qualifier, term.getResourceURI(i)) for i in range(term.getNumResources())]
    return tuple(pairs)


def with_usual_namespaces(text: str) -> str:
    """Rewrite SBML as level 3 version 1, keeping every line where it is.

    The prefix ``qual`` is declared on the root and used throughout.
    """
    return _TAG.sub(_usual_tag, text)


def _usual_tag(found: re.Match[str]) -> str:
    """Rewrite one matched tag and its attributes with the usual namespaces."""
    slash, tag, attributes = found.groups()
    is_qual = tag not in ("sbml", "model", "math")

    def usual(attribute: re.Match[str]) -> str:
        space, name, equals, value = attribute.groups()
        local = name.rpartition(":")[2]
        is_replaced = tag == "sbml" and (name in ("level", "version") or local == "required")
        if is_replaced or name in ("xmlns", "xmlns:qual") or value[1:-1] == _QUAL:
            return "\n" * attribute[0].count("\n")
        if is_qual and local not in ("metaid", "sboTerm") and not name.startswith("xmlns:"):
            name = f"qual:{local}"
        return space + name + equals + value

    added = "" if slash else _ADDED.get(tag, "")
    return f"<{slash}{'qual:' * is_qual}{tag}{added}{_ATTRIBUTE.sub(usual, attributes)}"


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
        return f"<{name}> cannot take {count_of(count, 'argument')}"
    return None


def thresholds_compared(transitions: Iterable[Element]) -> dict[str, int]:
    """Return the highest level that the rules compare each species with.

    Both ``> k`` and its negation ``<= k`` tell k from k + 1, so they count as k + 1.
    """
    highest: dict[str, int] = {}
    for transition in transitions:
        named = {item.get("id"): item.get("thresholdLevel") for item in transition.iter("input")}
        for apply in transition.iter("apply"):
            if (relation := apply[0].tag) not in _RELATIONS:
                continue
            sides = [(item.text or "").strip() for item in apply[1:]]
            links = [(*pair, relation in ("gt", "leq")) for pair in pairwise(sides)]
            links += [(*pair, relation in ("lt", "geq")) for pair in pairwise(sides[::-1])]
            for name, other, needs_next in links:
                if _NUMBER.fullmatch(number := named.get(other) or other):
                    level = int(float(number)) + needs_next
                    highest[name] = max(highest.get(name, 1), level)
    return highest


class TransitionReader:
    """Turns MathML formulas into literals, from the XML: libsbml's trees are many times slower."""

    def __init__(self, circuit: Circuit, levels: Mapping[str, int], source: str) -> None:
        self._circuit = circuit
        self._levels = levels
        self._source = source
        self._thresholds: dict[str, int] = {}
        """The thresholds that the inputs of the current transition name."""
        self._comparisons: dict[tuple[str | float, ...], int] = {}

    def target(self, transition: Any, written: Element, node: str) -> tuple[int, ...]:
        """Return the target that a transition gives to `node`.

        The terms should be disjoint. Where they are not, the highest level wins.
        """
        circuit, source = self._circuit, self._source
        self._thresholds = {
            item.getId(): item.getThresholdLevel()
            for item in transition.getListOfInputs()
            if item.isSetId() and item.isSetThresholdLevel()
        }
        conditions: dict[int, int] = {}
        unmatched = TRUE
        *results, default = _result_levels(transition)
        for level, term in zip(results, written.iter("functionTerm"), strict=True):
            holds = self._condition(term)
            conditions[level] = circuit.disj(conditions.get(level, FALSE), holds)
            unmatched = circuit.conj(unmatched, holds ^ 1)
        if overlap(circuit, list(conditions.values())):
            warn(
                f'{source}: terms for different levels of "{node}" overlap; the highest level wins'
            )
        conditions[default] = circuit.disj(conditions.get(default, FALSE), unmatched)
        return highest_level(circuit, conditions, self._levels[node])

    def _condition(self, term: Element) -> int:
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
