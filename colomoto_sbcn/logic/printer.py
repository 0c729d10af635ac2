"""Write circuits as flat and/or formulas, with negations on atoms only."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal

from ..errors import LimitError
from .circuit import TRUE, Atom, Circuit

MAX_FORMULA_ATOMS = 5_000_000

Event = Literal["and", "or", "end"] | tuple[Atom, bool]
"""The start of a group, the end of one, or an atom and whether it is positive."""


def walk(circuit: Circuit, root: int) -> Iterator[Event]:
    """Yield the events that spell out a literal that is not constant.

    Nested uses of one operator become one group.
    """
    _check_size(circuit, root)
    pending: list[tuple[int, str] | None] = [(root, "")]
    while pending:
        item = pending.pop()
        if item is None:
            yield "end"
            continue
        literal, enclosing = item
        operands, negated = circuit.operands[literal >> 1], literal & 1
        if operands is None:
            yield circuit.atom_at[literal >> 1], not negated
            continue
        operator: Literal["and", "or"] = "or" if negated else "and"
        if operator != enclosing:
            yield operator
            pending.append(None)
        pending += [(operands[1] ^ negated, operator), (operands[0] ^ negated, operator)]


def to_text(circuit: Circuit, root: int, spell: Callable[[Atom, bool], str]) -> str:
    """Write `root` with ``& | ( ) 0 1``, and with ``spell(atom, positive)`` for each atom."""
    if root <= TRUE:
        return str(root)
    parts: list[str] = []
    separators: list[str] = []
    starts_group = True
    for event in walk(circuit, root):
        if event == "end":
            separators.pop()
            parts.append(")" if separators else "")
            continue
        if not starts_group:
            parts.append(separators[-1])
        starts_group = isinstance(event, str)
        if isinstance(event, str):
            parts.append("(" if separators else "")
            separators.append(" & " if event == "and" else " | ")
        else:
            parts.append(spell(*event))
    return "".join(parts)


def polarities(circuit: Circuit, roots: Iterable[int]) -> list[tuple[Atom, bool]]:
    """Return each atom in the formulas of `roots`, once for each sign (True if positive)."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        literal = pending.pop()
        for operand in circuit.operands[literal >> 1] or ():
            if (signed := operand ^ (literal & 1)) not in seen:
                seen.add(signed)
                pending.append(signed)
    atoms = circuit.atom_at
    return [(atoms[item >> 1], not item & 1) for item in sorted(seen) if item >> 1 in atoms]


def _check_size(circuit: Circuit, root: int) -> None:
    """Raise `LimitError` if the formula of `root` would be too long to write."""
    # Shared gates are written once for each use, so a chain of xors doubles at every link.
    size = {0: 0}
    for gate in circuit.cone([root]):
        operands = circuit.operands[gate]
        size[gate] = size[operands[0] >> 1] + size[operands[1] >> 1] if operands else 1
        if size[gate] > MAX_FORMULA_ATOMS:
            raise LimitError(
                f"a rule would take more than {MAX_FORMULA_ATOMS:,} names to write with and, or "
                "and not. Save the controller as .json instead."
            )
