"""Recognise the format of a model by its content or suffix, and hand it to its reader."""

import re
from collections.abc import Callable
from pathlib import Path

from ..advice import either
from ..errors import LimitError, ModelError
from ..model.network import Network
from ..model.rules import Model
from .aeon import looks_like_aeon, read_aeon
from .assa import looks_like_assa, read_assa
from .assr import looks_like_assr, read_assr
from .bnet import read_bnet
from .cell_collective import EXPRESSIONS, EXTERNALS, externals_beside, read_expressions
from .cnet import looks_like_cnet, read_cnet
from .files import Archive, PathLike, decode, read_bytes
from .foreign import (
    foreign_archive,
    foreign_text,
    foreign_xml,
    refuse_foreign_bytes,
    refuse_foreign_folder,
    refuse_foreign_table,
)
from .gitsbe import looks_like_gitsbe, read_gitsbe
from .maboss.bnd import looks_like_bnd, read_bnd
from .maboss.companions import (
    BND_SUFFIXES,
    NO_COMPANIONS,
    UPP_SUFFIX,
    Companions,
    bnd_of,
    read_bnd_file,
    read_upp_file,
)

MAX_LINES = 1_000_000

_XML_SUFFIXES = (".sbml", ".xml", ".ginml")

_Reader = Callable[[str, str], Model | Network]
_READERS: dict[str, _Reader] = {".aeon": read_aeon, ".cnet": read_cnet, ".gitsbe": read_gitsbe}
_BY_CONTENT: list[tuple[Callable[[str], bool], _Reader]] = [
    (looks_like_gitsbe, read_gitsbe),
    (looks_like_assa, read_assa),
    (looks_like_assr, read_assr),
    (looks_like_cnet, read_cnet),
    (looks_like_aeon, read_aeon),
]


def read_model_file(path: PathLike, given: Companions = NO_COMPANIONS) -> Model | Network:
    """Read a model file in any format that needs no other tool.

    Only the algebraic form, which has inputs and modes of its own, gives a `Network`. Only a
    MaBoSS model reads the `given` files. A ``.upp`` stands for the ``.bnd`` of its name.
    """
    refuse_foreign_folder(Path(path))
    if Path(path).suffix.lower() == UPP_SUFFIX:
        given = given.following(read_upp_file(path))
        path = bnd_of(Path(path))
    return read_model_bytes(read_bytes(path, ModelError), str(path), given)


def read_model_bytes(
    data: bytes, source: str, given: Companions = NO_COMPANIONS
) -> Model | Network:
    """Read the content of the model file that `source` names."""
    path = Path(source)
    suffix = path.suffix.lower()
    refuse_foreign_bytes(data, source)
    if data.startswith(b"PK\x03\x04") or suffix in (".zginml", ".zip"):
        return _read_archive(data, source)
    head = decode(data[:4096], source, ModelError)
    if head.lstrip().startswith("<") or suffix in _XML_SUFFIXES:
        from .xml import xml_text

        return _read_xml(xml_text(data, source), source)
    if suffix == ".toml" or (head.lstrip().startswith("{") and "colomoto-sbcn controller" in head):
        loader = "Problem" if suffix == ".toml" else "Controller"
        remedy = either(
            python=f"Read it with {loader}.load()", command="Name a file such as .sbml or .bnet"
        )
        raise ModelError(f"{source}: this is not a model. {remedy}.")
    if suffix == ".cfg":
        raise ModelError(f"{source}: this is not a model. Load its .bnd file, with this as cfg=.")
    if source.endswith(EXPRESSIONS):
        return read_expressions(data, externals_beside(path), source)
    text = decode(data, source, ModelError)
    del data  # the rules may need its memory
    _check_lines(text, source)
    if suffix in BND_SUFFIXES or looks_like_bnd(text):
        return read_bnd_file(text, path, given)
    return _READERS.get(suffix, read_model_text)(text, source)


def read_model_text(text: str, source: str, given: Companions = NO_COMPANIONS) -> Model | Network:
    """Read a model from text, recognising the format by its content and defaulting to BNET."""
    if text.lstrip().startswith("<"):
        return _read_xml(re.sub(r"^\s*<\?xml\s[^>]*\?>", "", text), source)
    _check_lines(text, source)
    if looks_like_bnd(text):
        return read_bnd(text, source, given.cfg, given.upp)
    refuse_foreign_table(text, source)
    for looks_like, read in _BY_CONTENT:
        if looks_like(text):
            return read(text, source)
    try:
        return read_bnet(text, source)
    except ModelError as error:
        raise foreign_text(text, source) or error from None


def _check_lines(text: str, source: str) -> None:
    if text.count("\n") > MAX_LINES:
        raise LimitError(f"{source}: longer than the limit of {MAX_LINES:,} lines")


def _read_archive(data: bytes, source: str) -> Model:
    """Read a zip archive of GINsim or of Cell Collective."""
    from .ginml import with_stored_states
    from .xml import xml_text

    archive = Archive(data, source)
    if graph := archive.find("GINsim-data/regulatoryGraph.ginml") or archive.find("ginml"):
        return with_stored_states(_read_xml(xml_text(archive.read(graph), source), source), archive)
    if rules := archive.find(EXPRESSIONS):
        externals = archive.find(EXTERNALS)
        return read_expressions(
            archive.read(rules), archive.read(externals) if externals else b"", source
        )
    raise foreign_archive(archive)


def _read_xml(text: str, source: str) -> Model:
    """Read GINML or SBML-qual, as the root element says."""
    from .ginml import read_ginml
    from .xml import parse_xml

    root = parse_xml(text, source)
    if root.tag == "gxl":
        return read_ginml(root, source)
    if root.tag != "sbml":
        raise foreign_xml(root.tag, source)
    from .sbml import read_sbml

    return read_sbml(text, root, source)
