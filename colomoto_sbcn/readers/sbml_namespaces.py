"""Rewrites the namespaces of SBML-qual as libsbml needs them. Every line stays where it is."""

import re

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


def with_usual_namespaces(text: str) -> str:
    """Level 3 version 1, with the prefix ``qual`` declared on the root and used throughout."""
    return _TAG.sub(_usual_tag, text)


def _usual_tag(found: re.Match[str]) -> str:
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
