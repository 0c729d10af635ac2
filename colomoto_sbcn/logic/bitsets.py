"""Between arrays of zeros and ones, and the integers that `Evaluator` computes with."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .circuit import Atom, Evaluator


def to_bitsets(rows: NDArray[np.generic]) -> list[int]:
    """One integer for each row, first entry lowest."""
    octets = np.packbits(np.ascontiguousarray(rows, np.bool_), axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in octets]


def as_rows(bitsets: Sequence[int], width: int) -> NDArray[np.uint8]:
    size = -(-width // 8)
    octets = np.frombuffer(b"".join(bits.to_bytes(size, "little") for bits in bitsets), np.uint8)
    return np.unpackbits(octets.reshape(len(bitsets), size), axis=1, count=width, bitorder="little")


def evaluate_rows(
    evaluator: Evaluator, atoms: Sequence[Atom], bits: NDArray[np.generic]
) -> NDArray[np.uint8]:
    """Evaluate at each row of `bits`, whose columns are `atoms`. One column a root."""
    values = dict(zip(atoms, to_bitsets(bits.T), strict=True))
    return as_rows(evaluator(values.__getitem__, len(bits)), len(bits)).T
