"""Read Cell Collective's export of expressions: a file of rules, and one of nodes without any."""

from pathlib import Path

from ..errors import ModelError
from ..model.rules import Model
from .bnet import read_bnet
from .files import decode, read_bytes

EXPRESSIONS, EXTERNALS = "expressions.ALL.txt", "external_components.ALL.txt"


def read_expressions(rules: bytes, externals: bytes, source: str) -> Model:
    """Read a model from the contents of the export's two files."""
    names = decode(externals, f"{source} ({EXTERNALS})", ModelError, errors="strict")
    declared = tuple(filter(None, map(str.strip, names.split("\n"))))
    return read_bnet(decode(rules, source, ModelError), source, declared)


def externals_beside(path: Path) -> bytes:
    """Return the file of external components beside an unpacked file of rules, or empty bytes."""
    other = path.with_name(path.name.removesuffix(EXPRESSIONS) + EXTERNALS)
    return read_bytes(other, ModelError) if other.is_file() else b""
