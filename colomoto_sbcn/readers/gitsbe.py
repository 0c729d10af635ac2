"""Read the models of Gitsbe, whose equations are BooleanNet's.

The other lines hold a name, short names for the nodes, and results, which the rules determine.
"""

import re

from ..model.rules import Model
from .bnet import read_bnet
from .files import unexpected

_KEYS = ("equation", "modelname", "fitness", "stablestate", "trapspace", "mapping")
_KEY = re.compile(rf"\s*({'|'.join(_KEYS)})\s*:", re.I)
_EQUATION = re.compile(r"^[ \t]*equation[ \t]*:[^\n*]*\*[ \t]*=", re.I | re.M)


def looks_like_gitsbe(text: str) -> bool:
    """Tell whether `text` has a line such as ``equation: A *= B``."""
    return _EQUATION.search(text) is not None


def read_gitsbe(text: str, source: str) -> Model:
    """Read a Gitsbe model, with its nodes in the order of their equations."""
    rules = []
    for number, line in enumerate(text.split("\n"), start=1):
        key = _KEY.match(line)
        if key is None and line.partition("#")[0].strip():
            place = f"{source}, line {number}"
            raise unexpected(place, 'a line of Gitsbe, such as "equation: A *= B"', line)
        # Blanks keep the lines and columns of the messages right.
        if key and key[1].lower() == "equation":
            rules.append(" " * key.end() + line[key.end() :])
        else:
            rules.append("")
    return read_bnet("\n".join(rules), source)
