"""A rule as the MathML that bioLQM reads correctly."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..errors import LimitError
from ..logic.circuit import Atom
from ..logic.printer import walk
from ..model.rules import Model
from ..readers.xml import MAX_XML_DEPTH


class _Term(NamedTuple):
    pieces: Any
    """Text, or a tuple of pieces: joined once, so that deep rules are not copied at each level."""
    depth: int


def to_mathml(model: Model, root: int, node: str) -> str:
    groups: list[tuple[str, list[_Term]]] = [("", [])]
    for event in walk(model.circuit, root):
        if isinstance(event, tuple):
            groups[-1][1].append(_Term(_comparison(model, *event), 0))
        elif event != "end":
            groups.append((event, []))
        else:
            operator, operands = groups.pop()
            groups[-1][1].append(
                _in_pairs(operands) if operator == "or" else _apply("and", operands)
            )
    [term] = groups[0][1]
    if term.depth > MAX_XML_DEPTH - 10:
        raise LimitError(
            f'the rule of "{node}" nests too deeply for SBML. Save it as .bnet or .json.'
        )
    body = "".join(_flattened(term.pieces))
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'


def _in_pairs(operands: list[_Term]) -> _Term:
    """bioLQM can lose a level in an "or" of three or more, so they form a balanced tree."""
    while len(operands) > 1:
        pairs = (operands[first : first + 2] for first in range(0, len(operands), 2))
        operands = [_apply("or", pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return operands[0]


def _apply(operator: str, operands: list[_Term]) -> _Term:
    pieces = (f"<apply><{operator}/>", *(operand.pieces for operand in operands), "</apply>")
    return _Term(pieces, 1 + max(operand.depth for operand in operands))


def _flattened(pieces: Any) -> Iterator[str]:
    pending = [pieces]
    while pending:
        if isinstance(piece := pending.pop(), str):
            yield piece
        else:
            pending += reversed(piece)


def _comparison(model: Model, atom: Atom, positive: bool) -> str:
    node, level = atom
    if positive:
        relation = "eq" if level == model.max_levels[node] else "geq"
    else:
        relation, level = "eq" if level == 1 else "leq", level - 1
    return f'<apply><{relation}/><ci>{node}</ci><cn type="integer">{level}</cn></apply>'
