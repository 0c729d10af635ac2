"""Calculate with numbers, and with values that the updates of a population change.

Arithmetic is IEEE's, as in MaBoSS: 1 / 0 is infinite, and 0 / 0 is NaN, which is unequal to
everything and counts as true. NaN is always the object `math.nan`, so that it works as a key.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

from ...errors import LimitError
from ...model.formulas import OPERATIONS, Formula, Operation, Share

MAX_FORMULA_TERMS = 1_000_000
"""The most numbers, names and signs in all of a model's formulas, with aliases written out."""


@dataclass(frozen=True, slots=True)
class Varying:
    """Stands for a value that may change at each update. Equal formulas are equal values.

    An alias shares its operands, so a formula is written out only once its size is known.
    """

    digest: bytes
    item: str | Share | Operation = field(compare=False)
    operands: tuple["Value", ...] = field(compare=False, repr=False)
    first: float = field(compare=False)
    """The value until the first update."""
    size: int = field(compare=False)


Value = float | Varying


def varying(item: str | Share | Operation, first: float, *operands: Value) -> Varying:
    """Return the value of a name or a share, or of an operation on some operands."""
    parts = [item, *(own.digest if isinstance(own, Varying) else own for own in operands)]
    digest = blake2b(repr(parts).encode(), digest_size=16).digest()
    size = min(1 + sum(map(_size_of, operands)), MAX_FORMULA_TERMS + 1)
    return Varying(digest, item, operands, first, size)


def first_of(value: Value) -> float:
    """Return what a value is until the first update."""
    return value.first if isinstance(value, Varying) else value


def _size_of(value: Value) -> int:
    return value.size if isinstance(value, Varying) else 1


def calculated(name: str, operands: Sequence[Value]) -> Value:
    """Apply one of the `OPERATIONS`. The result is a number wherever the numbers decide it."""
    with np.errstate(all="ignore"):
        first = float(OPERATIONS[name](*(np.float64(first_of(own)) for own in operands)))
    first = math.nan if math.isnan(first) else first
    if not any(isinstance(own, Varying) for own in operands):
        return first
    folded = _folded(name, operands)
    return varying(Operation(name, len(operands)), first, *operands) if folded is None else folded


def _folded(name: str, operands: Sequence[Value]) -> Value | None:
    """Return the result of an operation that need not be carried out, or else None."""
    match name, *operands:
        case "?", float(condition), _, _:
            return operands[1] if condition else operands[2]
        case "?", _, then, otherwise if then == otherwise:
            return operands[1]
        case ("*" | "&", 0, _) | ("*" | "&", _, 0):
            return 0.0
        case ("|", float(number), _) | ("|", _, float(number)) if number:
            return 1.0
        case ("+", 0, _) | ("*", 1, _):
            return operands[1]
        case ("+" | "-", _, 0) | ("*" | "/", _, 1):
            return operands[0]
    return None


class Formulas:
    """Writes out the values of one model as formulas, within `MAX_FORMULA_TERMS` in all."""

    def __init__(self) -> None:
        self._terms = 0

    def of(self, value: Value, place: str) -> Formula:
        """Return the formula of a value that `place` states."""
        self._terms += _size_of(value)
        if self._terms > MAX_FORMULA_TERMS:
            raise LimitError(
                f"{place}: the formulas that follow the population have more than the limit of "
                f"{MAX_FORMULA_TERMS:,} terms"
            )
        backwards: list[float | str | Share | Operation] = []
        pending = [value]
        while pending:
            own = pending.pop()
            if isinstance(own, Varying):
                backwards.append(own.item)
                pending += own.operands
            else:
                backwards.append(own)
        return tuple(reversed(backwards))
