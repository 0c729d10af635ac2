"""Write BNET files, and BoolNet's probabilistic networks."""

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from ..logic.circuit import Atom
from ..logic.printer import to_text
from ..model.forms import RESERVED
from ..model.rules import Model
from ..readers.boolnet import OPERATOR_NAMES

RESERVED_IN_BNET = RESERVED | OPERATOR_NAMES
"""BoolNet takes a node with an operator's name, in any case, for that operator."""


def to_bnet(model: Model, comments: Iterable[str] = ()) -> str:
    """Return a model as BNET, in the dialect that every tool reads.

    The model must be Boolean, and its ids must be identifiers.
    """

    rules = [f"{node}, {_rule_text(model, node)}" for node in model.max_levels]
    return _file(comments, "targets, factors", rules)


def to_boolnet(
    models: Sequence[Model], probabilities: Sequence[Sequence[Fraction]], comments: Iterable[str]
) -> str:
    """Return the text of a probabilistic network for BoolNet.

    Node i draws its rule from ``models[k]`` with ``probabilities[i][k]``.
    """
    rules = [
        f"{node}, {_rule_text(model, node)}, {np.format_float_positional(float(p), trim='-')}"
        for node, own in zip(models[0].max_levels, probabilities, strict=True)
        for model, p in zip(models, own, strict=False)
    ]
    return _file(comments, "targets, factors, probabilities", rules)


def _rule_text(model: Model, node: str) -> str:
    def spell(atom: Atom, positive: bool) -> str:
        return atom[0] if positive else f"!{atom[0]}"

    return to_text(model.circuit, model.target(node)[0], spell)


def _file(comments: Iterable[str], header: str, rules: list[str]) -> str:
    return "\n".join(
        [*(f"# {one_line(comment)}".rstrip() for comment in comments), header, *rules, ""]
    )


def one_line(text: str) -> str:
    """Escape all but printable ASCII, so that no name can end its comment in any reader."""
    # Escaping all but printable ASCII keeps a name from ending its comment, in any reader.
    return re.sub(r"[^ -~]", lambda found: ascii(found[0])[1:-1], text)
