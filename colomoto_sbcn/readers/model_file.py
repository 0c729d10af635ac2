"""Recognises a model file by its content, and hands it to its reader."""

import re
from pathlib import Path

from ..errors import ModelError
from ..model.network import Network
from ..model.rules import Model
from .assa import looks_like_assa, read_assa
from .assr import looks_like_assr, read_assr
from .bnet import read_bnet
from .files import PathLike, decode, marked_encoding, read_bytes
from .maboss.network import looks_like_bnd, read_bnd, read_bnd_file

_LOADERS = {".toml": "Problem.load", ".json": "Controller.load"}
_XML_SUFFIXES = (".sbml", ".xml", ".ginml")


def read_model_file(path: PathLike) -> Model | Network:
    source, suffix = str(path), Path(path).suffix.lower()
    data = read_bytes(path, ModelError)
    if data.startswith(b"PK\x03\x04") or suffix == ".zginml":
        from .ginml import unzip_ginml

        data = unzip_ginml(data, source)
    head = data[:4096].decode(marked_encoding(data) or "utf-8", "ignore")
    if re.match(r"[\s\ufeff]*<", head) or suffix in _XML_SUFFIXES:
        from .xml import xml_text

        return _read_xml(xml_text(data, source), source)
    if suffix in _LOADERS:
        raise ModelError(f"{source}: this is not a model. Read it with {_LOADERS[suffix]}().")
    if suffix == ".cfg":
        raise ModelError(f"{source}: this is not a model. Load the .bnd file that it lies beside.")
    text = decode(data, source, ModelError)
    if suffix == ".bnd" or looks_like_bnd(text):
        return read_bnd_file(text, Path(path))
    return read_model_text(text, source)


def read_model_text(text: str, source: str) -> Model | Network:
    if text.lstrip().startswith("<"):
        return _read_xml(re.sub(r"^\s*<\?xml\s[^>]*\?>", "", text), source)
    if looks_like_bnd(text):
        return read_bnd(text, source, "", "the text, which has no .cfg file")
    if looks_like_assa(text):
        return read_assa(text, source)
    return read_assr(text, source) if looks_like_assr(text) else read_bnet(text, source)


def _read_xml(text: str, source: str) -> Model:
    from .ginml import read_ginml
    from .xml import parse_xml

    root = parse_xml(text, source)
    if root.tag == "gxl":
        return read_ginml(root, source)
    if root.tag != "sbml":
        raise ModelError(f"{source}: the XML holds <{root.tag}>, which is neither SBML nor GINML")
    from .sbml import read_sbml  # libsbml is slow to import

    return read_sbml(text, root, source)
