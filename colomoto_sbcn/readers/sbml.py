"""Read SBML-qual through libsbml.

libsbml reports errors on many files that it reads whole, and none on some that it reads in part. So
its error log is not trusted: what it returns is compared with the XML itself. If something is
missing, the file is read again with its namespaces rewritten as libsbml needs them.
"""

import re
import warnings
from collections import Counter
from typing import Any
from xml.etree.ElementTree import Element

import libsbml

from ..errors import ModelError, joined, unknown
from ..logic.circuit import FALSE, TRUE, Circuit
from ..logic.satisfiability import overlap
from ..model.rules import FILE_START, Model, check_max_level, highest_level
from .foreign import foreign_sbml
from .mathml import ConditionReader, check_math, thresholds_compared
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


def read_sbml(text: str, root: Element, source: str) -> Model:
    """Read a model from SBML-qual, given both as `text` and as its parsed `root`."""
    if not _qual_elements(root, "qualitativeSpecies"):
        raise foreign_sbml(text, source)
    _check_xml(root, source)
    document = _whole_document(text, root, source)
    model = document.getModel()
    qual = model.getPlugin("qual")
    species = list(qual.getListOfQualitativeSpecies())
    ids = [item.getId() for item in species]
    if bad := [name or '""' for name, uses in Counter(ids).items() if uses > 1 or not name]:
        raise ModelError(f"{source}: species ids are missing or repeated: {joined(bad)}")
    transitions = _transitions_by_output(qual, ids, source)
    stated = _max_levels(species, transitions, root, source)
    # BoolNet writes a knock-out as maxLevel 0. It is a Boolean node whose rule is 0.
    levels = {node: max(top, 1) for node, top in stated.items()}
    circuit = Circuit()
    written = _qual_elements(root, "transition")
    targets = {
        node: _target(circuit, transition, written[index], node, levels, source)
        for node, (index, transition) in transitions.items()
    } | {node: (FALSE,) for node, top in stated.items() if not top}
    names = {item.getId(): item.getName().strip() for item in species if item.getName().strip()}
    terms = {item.getId(): _miriam_terms(item) for item in species} | {"": _miriam_terms(model)}
    start = _initial_levels(species, levels, source)
    return Model(
        source,
        circuit,
        levels,
        targets,
        names,
        {node: own for node, own in terms.items() if own},
        named_states={FILE_START: start} if start else {},
    )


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
        warnings.warn(
            f"{source}: the initialLevel of {joined(wrong)} is not one of its levels, so the "
            "file's start is left out",
            stacklevel=2,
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
    names = {
        item.get("id"): item.get("name") for item in _qual_elements(root, "qualitativeSpecies")
    }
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
            if node not in ids:
                raise ModelError(f"{place}: {unknown('species', node, ids)}")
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


def _target(
    circuit: Circuit,
    transition: Any,
    written: Element,
    node: str,
    levels: dict[str, int],
    source: str,
) -> tuple[int, ...]:
    """Return the target that a transition gives to `node`.

    The terms should be disjoint. Where they are not, the highest level wins.
    """
    thresholds = {
        item.getId(): item.getThresholdLevel()
        for item in transition.getListOfInputs()
        if item.isSetId() and item.isSetThresholdLevel()
    }
    reader = ConditionReader(circuit, levels, thresholds, source)
    conditions: dict[int, int] = {}
    unmatched = TRUE
    *results, default = _result_levels(transition)
    for level, term in zip(results, written.iter("functionTerm"), strict=True):
        holds = reader.read(term)
        conditions[level] = circuit.disj(conditions.get(level, FALSE), holds)
        unmatched = circuit.conj(unmatched, holds ^ 1)
    if overlap(circuit, list(conditions.values())):
        warnings.warn(
            f'{source}: terms for different levels of "{node}" overlap; the highest level wins',
            stacklevel=2,
        )
    conditions[default] = circuit.disj(conditions.get(default, FALSE), unmatched)
    return highest_level(circuit, conditions, levels[node])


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
