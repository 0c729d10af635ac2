"""Recognise formats that are not read, so that the error names the format and not its syntax."""

import os
import re
from itertools import islice
from pathlib import Path

from ..errors import ModelError
from .files import Archive, numbered_lines

_CONVERT = "Export the model as SBML-qual or BNET."
_NO_RULES = "It has interactions, but no logical rules."
_MAP = "CaSQ can derive an SBML-qual model from a CellDesigner or SBGN-ML map."
_DOWNLOAD = "Download the raw file instead."
_AS_CSV = 'Save the rules as CSV, with the header "targets, factors".'
_TABULARQUAL = (
    "TabularQual",
    "Convert the workbook, or the folder of its CSV files, to SBML-qual with `to-sbml` "
    "(pip install tabularqual), and load that.",
)
_TABULARQUAL_HEADINGS = (
    {"Model_ID"},
    {"Model_source"},
    {"Species_ID"},
    {"Name", "InitialLevel", "MaxLevel"},
    {"Transitions_ID"},
    {"Target", "Level", "Rule"},
    {"Target", "Source", "Sign"},
)
"""Cells that only one of TabularQual's sheets has in one row, and no file of rules."""
_MOST_LINES_ABOVE = 20

_STARTS = {
    b"%PDF": ("PDF", _CONVERT),
    b"\x1f\x8b": ("gzip", "Unpack the file, or export an R object with BoolNet's saveNetwork."),
    b"MATLAB": ("MATLAB", _CONVERT),
    b"\xd0\xcf\x11\xe0": ("Excel and Word", _AS_CSV),
    b"{\\rtf": ("RTF", "Save it as plain text."),
    b"version https://git-lfs": ("Git LFS pointer", _DOWNLOAD),
}
_XML_ROOTS = {
    "html": ("HTML", _DOWNLOAD),
    "sbgn": ("SBGN-ML", _MAP),
    "graphml": ("GraphML", _NO_RULES),
    "graph": ("XGMML", _NO_RULES),
    "pathway": ("KEGG and WikiPathways", _NO_RULES),
    "rdf": ("BioPAX and RDF", _NO_RULES),
    "copasi": ("COPASI", _CONVERT),
    "pnml": ("Petri net", _CONVERT),
    "sedml": ("SED-ML", "Load the model that it names."),
    "analysisinput": ("BMA", _CONVERT),
}
_MEMBERS = {
    r"xl/workbook": ("Excel", _AS_CSV),
    r"word/document": ("Word", "Save the rules as plain text."),
    r"(^|/)manifest\.xml$": ("COMBINE archive", "Unpack it, and load the model inside."),
    r"(^|[/_])Transitions\.csv$": _TABULARQUAL,
    r"(^|/)tt/.*\.csv$": ("Cell Collective truth table", "Export its expressions, or SBML."),
}
_TEXTS = {
    r'(?s)\A\s*\{(?=.*"variables")(?=.*"relationships")': _XML_ROOTS["analysisinput"],
    r'(?s)\A\s*\{.*"nbformat"': ("Jupyter notebook", "Load the model that it names."),
    r'\A\s*(\{\s*"|\[\s*\{)': ("JSON", _CONVERT),
    r"^\s*Agent\s+\w+\s+(Lobsvars|Obsvars|Vars)\b": ("ISPL (CABEAN and MCMAS)", _CONVERT),
    r"^\s*MODULE\s+main\b": ("NuSMV", _CONVERT),
    r"^\s*begin\s+(boolean\s+network|model)\b": ("ERODE and BioNetGen", _CONVERT),
    r"^\s*(strict\s+)?digraph\b.*\{": ("Graphviz", _NO_RULES),
    r"""^"?\w+"?\s+\[\s*0\s*,\s*1[\d, ]*\]""": ("Pint", _CONVERT),
    r"\A\s*[\w^& ]+->\s*\w+\s*$": ("BoolSim", 'Name it .net, or use reader="biolqm".'),
    r"\A\s*\S+[ \t]+(-?1|pp|pd|activat\w+|inhibit\w+)[ \t]+\S+\s*$": ("SIF", _NO_RULES),
}
_TEXT_SEARCHED = 1 << 20


def refuse_foreign_bytes(data: bytes, source: str) -> None:
    """Raise `ModelError` if `data` starts like a format that is not read, such as PDF or HTML."""
    for start, kind in _STARTS.items():
        if data.startswith(start) and not re.match(rb"MATLAB\s*[,=*<]", data):
            raise _refusal(source, *kind)
    if re.match(rb"\s*<(!doctype\s+)?html", data, re.I):
        raise _refusal(source, *_XML_ROOTS["html"])


def refuse_foreign_table(text: str, source: str) -> None:
    """Raise `ModelError` for a sheet of TabularQual, whose two columns could pass for rules."""
    for _, line in islice(numbered_lines(text[:_TEXT_SEARCHED]), _MOST_LINES_ABOVE):
        cells = {cell.strip('" ') for cell in re.split(r"[,;\t]", line.partition("#")[0])}
        is_edges = source.endswith("Interactions.csv") and {"Target", "Source"} <= cells
        if is_edges or any(headings <= cells for headings in _TABULARQUAL_HEADINGS):
            raise _refusal(source, *_TABULARQUAL)


def refuse_foreign_folder(path: Path) -> None:
    """Raise `ModelError` if `path` is a folder with the sheets of TabularQual."""
    if os.path.isdir(path) and any(path.glob("*Transitions.csv")):  # noqa: PTH112
        raise _refusal(str(path), *_TABULARQUAL)


def popmaboss_refusal(place: str, sign: str) -> ModelError:
    """Return the error for a model of PopMaBoSS, which `sign` gives away."""
    return ModelError(
        f"{place}: this has {sign}, and PopMaBoSS models are not read: here no rate counts cells "
        "one by one. Leave out the death and division blocks, #cell and pop_istate, and give death "
        "or division a node that the problem or a .upp file can name."
    )


def foreign_xml(tag: str, source: str) -> ModelError:
    """Return the error for XML whose root `tag` is neither SBML's nor GINML's."""
    if tag.lower() in _XML_ROOTS:
        return _refusal(source, *_XML_ROOTS[tag.lower()])
    return ModelError(f"{source}: the XML holds <{tag}>, which is neither SBML nor GINML")


def foreign_sbml(text: str, source: str) -> ModelError:
    """Return the error for SBML that has no qualitative species."""
    hint = f" {_MAP}" * ("celldesigner" in text) or " Reaction models are not read." * (
        "listOfReactions" in text
    )
    return ModelError(f"{source}: no qualitative species: this is not an SBML-qual model.{hint}")


def foreign_archive(archive: Archive) -> ModelError:
    """Return the error for a zip archive that holds no model that can be read."""
    source, workbook = archive.source, archive.find("xl/workbook.xml")
    sheets = re.findall(rb'\sname="(\w+)"', archive.read(workbook)) if workbook else []
    if {b"Species", b"Transitions"} <= set(sheets):
        return _refusal(source, *_TABULARQUAL)
    for member in archive.members:
        for pattern, kind in _MEMBERS.items():
            if re.search(pattern, member):
                return _refusal(source, *kind)
    return ModelError(
        f"{source}: the archive has no GINsim-data/regulatoryGraph.ginml, and no expressions of "
        "Cell Collective. Unpack it, and load the model inside."
    )


def foreign_text(text: str, source: str) -> ModelError | None:
    """Return an error that names the format of a text that is not rules, or None if unknown."""
    code = re.sub(r"^[ \t]*(#.*|--.*)?\n", "", text[:_TEXT_SEARCHED], flags=re.M)
    for pattern, kind in _TEXTS.items():
        if re.search(pattern, code, re.I | re.M):
            return _refusal(source, *kind)
    return None


def _refusal(source: str, name: str, remedy: str) -> ModelError:
    return ModelError(f"{source}: {name} files are not read. {remedy}")
