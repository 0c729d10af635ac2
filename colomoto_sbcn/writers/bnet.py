"""Writes BNET."""

import re
from collections.abc import Iterable

from ..logic.circuit import Atom
from ..logic.printer import to_text
from ..model.rules import Model


def to_bnet(model: Model, comments: Iterable[str] = ()) -> str:
    """A Boolean model whose ids are identifiers, in the dialect that every tool reads."""

    def spell(atom: Atom, positive: bool) -> str:
        return atom[0] if positive else f"!{atom[0]}"

    lines = [f"# {_one_line(comment)}".rstrip() for comment in comments]
    lines.append("targets, factors")
    for node in model.max_levels:
        lines.append(f"{node}, {to_text(model.circuit, model.target(node)[0], spell)}")
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    # Escaping all but printable ASCII keeps a name from ending its comment, in any reader.
    return re.sub(r"[^ -~]", lambda found: ascii(found[0])[1:-1], text)
