"""Read the algebraic form in the text format of Gao et al.: n, m, z, then one matrix a line."""

import re

from ..errors import LimitError, ModelError, count_of, shorten
from ..model.algebra import MAX_MATRIX_COLUMNS, from_matrices
from ..model.network import Network

_MOST_BITS = MAX_MATRIX_COLUMNS.bit_length() - 1


def looks_like_assr(text: str) -> bool:
    """Tell whether `text` starts with two lines that each hold one whole number."""
    return re.match(r"\s*\d+[ \t]*\n\s*\d+[ \t]*\n", text) is not None


def read_assr(text: str, source: str) -> Network:
    """Read a network from its numbers of nodes, inputs and modes, and the matrix of each mode."""
    rows = []
    for number, line in enumerate(text.split("\n"), start=1):
        if bad := re.search(r"[^0-9\s]\S*|\d{10,}", line):
            raise ModelError(
                f"{source}, line {number}, column {bad.start() + 1}: "
                f'"{shorten(bad[0])}" is not an index'
            )
        if line.strip():
            rows.append([int(word) for word in line.split()])
        if len(rows) == 2 and (bits := rows[0][0] + rows[1][0]) > _MOST_BITS:
            raise LimitError(
                f"{source}: a matrix of 2^{bits} columns is above the limit of 2^{_MOST_BITS}"
            )
    if len(rows) < 3 or any(len(row) != 1 for row in rows[:3]):
        raise ModelError(
            f"{source}: the first three lines must be n, m and the number of subsystems"
        )
    [nodes], [inputs], [modes], *matrices = rows
    if len(matrices) != modes:
        announced = count_of(modes, "subsystem")
        raise ModelError(f"{source}: {announced} announced, but {len(matrices)} given")
    return from_matrices(matrices, nodes, inputs, source)
