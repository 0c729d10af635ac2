"""bioLQM and GINsim. Models cross as SBML: bioLQM's other writers lose levels or the node order."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ModelError, SBCNError
from ..model.rules import Model
from ..readers.files import read_bytes
from ..readers.xml import parse_xml, xml_text
from .tools import require

_FORMAT_OF_SUFFIX = {".xml": "sbml", ".net": "boolsim"}


def recognises(thing: Any) -> bool:
    return bool(sys.modules["biolqm"].is_biolqm_object(thing)) or _is_ginsim(thing)


def _is_ginsim(thing: Any) -> bool:
    return "ginsim" in sys.modules and bool(sys.modules["ginsim"].is_ginsim_object(thing))


def read_file(path: Path) -> Model:
    biolqm, suffix = require("biolqm"), path.suffix.lower()
    if suffix in (".sbml", ".xml", ".ginml"):  # Java must not meet entities either
        parse_xml(xml_text(read_bytes(path, ModelError), str(path)), str(path))
    if suffix in (".ginml", ".zginml"):
        return from_object(require("ginsim").load(str(path)), str(path))
    named_format = [_FORMAT_OF_SUFFIX[suffix]] if suffix in _FORMAT_OF_SUFFIX else []
    return from_object(biolqm.load(str(path), *named_format), str(path))


def from_object(thing: Any, source: str) -> Model:
    from ..readers.sbml import read_sbml  # libsbml is slow to import

    thing = sys.modules["ginsim"].to_biolqm(thing) if _is_ginsim(thing) else thing
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.sbml"
        try:
            require("biolqm").save(thing, str(path), "sbml")
        except AssertionError:
            raise ModelError(f"{source}: bioLQM could not write the model as SBML") from None
        exported = f"{source} (as bioLQM writes it)"
        text = xml_text(read_bytes(path, ModelError), exported)
    return replace(read_sbml(text, parse_xml(text, exported), exported), source=source)


def to_object(sbml: str) -> Any:
    biolqm = require("biolqm")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "closed_loop.sbml"
        path.write_text(sbml, encoding="utf-8")
        try:
            return biolqm.load(str(path), "sbml")
        except AssertionError:
            raise SBCNError("bioLQM could not read the closed loop") from None
