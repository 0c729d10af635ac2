"""Write SBML-qual, with rules in MathML, in the style that bioLQM reads correctly.

That style has a default level of 0, disjoint terms and an explicit maxLevel.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

from ..errors import LimitError
from ..logic.circuit import FALSE, TRUE, Atom
from ..logic.printer import walk
from ..logic.simplification import simplified
from ..model.rules import Model
from ..readers.xml import MAX_XML_DEPTH
from .escaping import xml_safe

_HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1" '
    'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true">'
)
_RDF = (
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
    'xmlns:bqbiol="http://biomodels.net/biology-qualifiers/" '
    'xmlns:bqmodel="http://biomodels.net/model-qualifiers/">'
)


class _Term(NamedTuple):
    """Holds a MathML expression and how deeply it nests."""

    pieces: Any
    """Text, or a tuple of pieces. They are joined once, so no level of a deep rule copies them."""
    depth: int


def to_mathml(model: Model, root: int, node: str) -> str:
    """Return the literal `root` of the model's circuit as MathML.

    The `node` is only named in the error for a rule that nests too deeply.
    """
    groups: list[tuple[str, list[_Term]]] = [("", [])]
    for event in walk(model.circuit, root):
        if isinstance(event, tuple):
            groups[-1][1].append(_Term(_comparison(model, *event), 0))
        elif event != "end":
            groups.append((event, []))
        else:
            operator, operands = groups.pop()
            groups[-1][1].append(
                _in_pairs(operands) if operator == "or" else _apply("and", operands)
            )
    [term] = groups[0][1]
    if term.depth > MAX_XML_DEPTH - 10:
        raise LimitError(
            f'the rule of "{node}" nests too deeply for SBML. Save it as .bnet or .json.'
        )
    body = "".join(_flattened(term.pieces))
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'


def _in_pairs(operands: list[_Term]) -> _Term:
    """Join operands by "or" in a balanced binary tree.

    bioLQM can lose a level in an "or" of three or more.
    """
    while len(operands) > 1:
        pairs = (operands[first : first + 2] for first in range(0, len(operands), 2))
        operands = [_apply("or", pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return operands[0]


def _apply(operator: str, operands: list[_Term]) -> _Term:
    pieces = (f"<apply><{operator}/>", *(operand.pieces for operand in operands), "</apply>")
    return _Term(pieces, 1 + max(operand.depth for operand in operands))


def _flattened(pieces: Any) -> Iterator[str]:
    pending = [pieces]
    while pending:
        if isinstance(piece := pending.pop(), str):
            yield piece
        else:
            pending += reversed(piece)


def _comparison(model: Model, atom: Atom, positive: bool) -> str:
    node, level = atom
    if positive:
        relation = "eq" if level == model.max_levels[node] else "geq"
    else:
        relation, level = "eq" if level == 1 else "leq", level - 1
    return f'<apply><{relation}/><ci>{node}</ci><cn type="integer">{level}</cn></apply>'


def to_sbml(model: Model, notes: Iterable[str], initial: Mapping[str, int]) -> str:
    """Return a model as an SBML-qual document, with these `notes` and `initial` levels.

    The model's ids must be identifiers, and every node must have a rule.
    """
    # All ids share one namespace, so ours get a prefix that no node has.
    own = "sbcn"
    while any(node.startswith(own) for node in model.max_levels):
        own += "_"
    lines = [
        _HEADER,
        f'<model id="{own}_closed_loop" metaid="{own}_meta">',
        '<notes><body xmlns="http://www.w3.org/1999/xhtml">',
        *(f"<p>{escape(xml_safe(line))}</p>" for line in notes),
        "</body></notes>",
        *_annotation(f"{own}_meta", model.terms.get("", ()), derived=True),
        f'<listOfCompartments><compartment id="{own}_cell" constant="true"/></listOfCompartments>',
        "<qual:listOfQualitativeSpecies>",
        *(line for node in model.max_levels for line in _species(model, node, own, initial)),
        "</qual:listOfQualitativeSpecies>",
        "<qual:listOfTransitions>",
        *(
            line
            for node, exactly in _conditions_by_level(model).items()
            for line in _transition(model, node, exactly, own)
        ),
        "</qual:listOfTransitions>",
        "</model>",
        "</sbml>",
    ]
    return "\n".join(lines) + "\n"


def _annotation(
    metaid: str, terms: Iterable[tuple[str, str]], derived: bool = False
) -> Iterator[str]:
    """Yield the RDF annotation that holds these MIRIAM terms, if there are any."""
    bags = [
        # The closed loop is not the database entry that its source is.
        ("bqmodel:isDerivedFrom" if derived and qualifier == "bqmodel:is" else qualifier, resource)
        for qualifier, resource in terms
    ]
    if bags:
        yield f'<annotation>{_RDF}<rdf:Description rdf:about="#{metaid}">'
        for qualifier, resource in bags:
            item = f"<rdf:li rdf:resource={quoteattr(xml_safe(resource))}/>"
            yield f"<{qualifier}><rdf:Bag>{item}</rdf:Bag></{qualifier}>"
        yield "</rdf:Description></rdf:RDF></annotation>"


def _species(model: Model, node: str, own: str, initial: Mapping[str, int]) -> Iterator[str]:
    name = f" qual:name={quoteattr(xml_safe(model.names[node]))}" if node in model.names else ""
    start = f' qual:initialLevel="{initial[node]}"' if node in initial else ""
    yield (
        f'<qual:qualitativeSpecies metaid="{own}_meta_{node}" qual:id="{node}"{name} '
        f'qual:compartment="{own}_cell" qual:constant="false" '
        f'qual:maxLevel="{model.max_levels[node]}"{start}>'
    )
    yield from _annotation(f"{own}_meta_{node}", model.terms.get(node, ()))
    yield "</qual:qualitativeSpecies>"


def _conditions_by_level(model: Model) -> dict[str, list[int]]:
    """Return, for each node and each level from 1, where it aims at just that level."""
    circuit, exactly = model.circuit, {}
    for node in model.max_levels:
        levels = pairwise([*model.target(node), FALSE])
        exactly[node] = [circuit.conj(aims, aims_higher ^ 1) for aims, aims_higher in levels]
    new = [holds for conditions in exactly.values() for holds in conditions[:-1]]
    shorter = dict(zip(new, simplified(circuit, new), strict=True))
    return {node: [shorter.get(holds, holds) for holds in own] for node, own in exactly.items()}


def _transition(model: Model, node: str, exactly: list[int], own: str) -> Iterator[str]:
    circuit = model.circuit
    terms = {level: holds for level, holds in enumerate(exactly, start=1) if holds != FALSE}
    constant = next((level for level, holds in terms.items() if holds == TRUE), 0)
    terms = {} if constant else terms
    yield f'<qual:transition qual:id="{own}_transition_{node}">'
    if regulators := dict.fromkeys(name for name, _ in circuit.support(terms.values())):
        yield "<qual:listOfInputs>"
        for name in regulators:
            yield f'<qual:input qual:qualitativeSpecies="{name}" qual:transitionEffect="none"/>'
        yield "</qual:listOfInputs>"
    yield (
        f'<qual:listOfOutputs><qual:output qual:qualitativeSpecies="{node}" '
        'qual:transitionEffect="assignmentLevel"/></qual:listOfOutputs>'
    )
    yield f'<qual:listOfFunctionTerms><qual:defaultTerm qual:resultLevel="{constant}"/>'
    for level, holds in terms.items():
        yield f'<qual:functionTerm qual:resultLevel="{level}">'
        yield to_mathml(model, holds, node)
        yield "</qual:functionTerm>"
    yield "</qual:listOfFunctionTerms></qual:transition>"
