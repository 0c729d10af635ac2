"""Exchange models with bioLQM and GINsim.

Models are passed as SBML, because bioLQM's other writers lose levels or the node order.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ModelError, SBCNError, joined, shorten, warn
from ..model.rules import Model
from ..readers.files import read_bytes, read_rule_text
from ..readers.xml import parse_xml, xml_text
from . import minibn
from .tools import require

_FORMAT_OF_SUFFIX = {".xml": "sbml", ".net": "boolsim"}


def recognises(thing: Any) -> bool:
    """Tell whether `thing` is an object of bioLQM or GINsim, or any other Java object.

    `from_object` refuses a Java object that is not a model.
    """
    if (java := sys.modules.get("py4j.java_gateway")) and isinstance(thing, java.JavaObject):
        return True
    return bool(sys.modules["biolqm"].is_biolqm_object(thing)) or _is_ginsim(thing)


def _is_ginsim(thing: Any) -> bool:
    return "ginsim" in sys.modules and bool(sys.modules["ginsim"].is_ginsim_object(thing))


def read_file(path: Path) -> Model:
    """Read a model file through bioLQM, or through GINsim if it is in GINsim's format."""
    biolqm, suffix = require("biolqm"), path.suffix.lower()
    with staged(path) as copy, _refusals(ModelError, f"{path}: bioLQM cannot read it"):
        if suffix in (".ginml", ".zginml"):
            thing = require("ginsim").load(str(copy))
        elif suffix in _FORMAT_OF_SUFFIX:
            thing = biolqm.load(str(copy), _FORMAT_OF_SUFFIX[suffix])
        else:
            thing = biolqm.load(str(copy))
    return from_object(thing, str(path))


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield the path of a temporary copy of a file, in the form that bioLQM needs.

    The copy has a lower-case extension, and rules are in UTF-8 with a final newline.
    """
    data, suffix = read_bytes(path, ModelError), path.suffix.lower()
    if suffix in (".sbml", ".xml", ".ginml"):  # Java must not meet entities either
        parse_xml(xml_text(data, str(path)), str(path))
    elif suffix != ".zginml":
        text = read_rule_text(path).removesuffix("\n") + "\n"
        data = text.encode()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"model{suffix}")
        copy.write_bytes(data)
        yield copy


def from_object(thing: Any, source: str) -> Model:
    """Convert a model of bioLQM or GINsim."""
    with _refusals(ModelError, f"{source}: this Java object is not a model that bioLQM can write"):
        if _is_ginsim(thing):
            thing = sys.modules["ginsim"].to_biolqm(thing)
        outputs = [str(component.getNodeID()) for component in thing.getExtraComponents()]
        model = _through_sbml(thing, source)
    if outputs:
        warn(
            f"{source}: bioLQM has taken {joined(outputs, 20)} out of the state. They load as "
            "ordinary nodes, which follow their rules one step late."
        )
    return _with_rules_of_inputs(model, thing)


def _through_sbml(thing: Any, source: str) -> Model:
    from ..readers.sbml import read_sbml

    exported = f"{source} (as bioLQM writes it)"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.sbml"
        require("biolqm").save(thing, str(path), "sbml")
        text = xml_text(read_bytes(path, ModelError), exported)
    return replace(read_sbml(text, parse_xml(text, exported), exported), source=source)


def _with_rules_of_inputs(model: Model, thing: Any) -> Model:
    """Add the rules of input components, which are taken through minibn.

    bioLQM's SBML has no rule for an input component, not even for a perturbed one.
    """
    inputs = [node for node in model.max_levels if node not in model.targets]
    if not inputs:
        return model
    try:
        with _refusals(ModelError, model.source):
            network = require("biolqm").to_minibn(thing, simplify=False)
        return minibn.with_rules_from(network, model, inputs)
    except ModelError as error:
        warn(
            f"{error}. The inputs {joined(inputs)} keep their level, even if they are perturbed: "
            "use fixed= for that."
        )
        return model


def to_object(sbml: str) -> Any:
    """Load the SBML text of a closed loop as a bioLQM model."""
    biolqm = require("biolqm")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "closed_loop.sbml"
        path.write_text(sbml, encoding="utf-8")
        with _refusals(SBCNError, "bioLQM could not read the closed loop"):
            return biolqm.load(str(path), "sbml")


@contextmanager
def _refusals(error: type[SBCNError], message: str) -> Iterator[None]:
    """Turn bioLQM's bare assertions and Java exceptions into `error`, with `message`."""
    try:
        yield
    except SBCNError:
        raise
    except AssertionError:
        raise error(message) from None
    except Exception as fault:
        cause = shorten(" ".join(str(fault).split("\n")[:2]), 200)
        raise error(f"{message} ({cause})") from fault
