"""Solve a chain's linear equations, one strongly connected block after another.

The equation of a state is ``rhs - gain - leak * x + drift(x) = 0``. The gain is an unknown of each
closed block, and 0 elsewhere. A single state is solved at once, a small block by elimination, and a
large one by BiCGSTAB around Gauss-Seidel sweeps. Residuals are sums of differences, which stay
accurate where a stiff chain makes x huge, so solving again for the residual refines the answer.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from ...advice import option
from ...errors import LimitError
from ..arrays import EPSILON, Flags, Floats, Grid, Ints, Longs
from ..runtime.kernels import Kernel, helper, separate_helper
from .regions import Blocks

MOST_DENSE = 32
"""The most states of a block that is solved by elimination."""
MOST_STALLS = 3
"""The rounds that may fail to halve the residual, before iteration is given up."""

_MOST_ITERATIONS = 300
_MOST_ITERATIONS_IN_PYTHON = 25
"""Without machine code, the fallback solver is soon the quicker one."""
_MOST_ROUNDS = 12
_ACCEPTABLE_STALL = 64.0


class StiffError(LimitError):
    """Reports that a chain's equations cannot be solved in floating point."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "the process is too stiff for floating point: some events are far rarer than others",
            remedy=(
                "Bring the rates or probabilities closer together, or raise "
                f"{option('memory_limit')}."
            ),
        )


class Matrix(NamedTuple):
    """Holds a chain's weights in compressed rows.

    Edge e has the weight ``weights[entries[e]]``. If all are equal, `entries` is empty.
    """

    offsets: Longs
    targets: Ints
    entries: Ints
    weights: Floats
    own_share: float
    """How much of a state's own x an edge takes off: 1, or 0 in a transpose, which leaks it."""


class Equations(NamedTuple):
    """Holds the terms of a chain's equations other than its matrix."""

    rhs: Floats
    leak: Floats
    is_due: Flags
    """Whether to solve each block. The others keep their x."""
    gains: Floats
    """The gain of each block, or NaN where it has none."""
    tolerance: float
    """The residual that is allowed beyond rounding."""


class Workspace(NamedTuple):
    """Holds the solvers' vectors over the members of a block, and `swept` over all states."""

    residual: Floats
    correction: Floats
    diagonal: Floats
    swept: Floats
    shadow: Floats
    direction: Floats
    image: Floats
    second_image: Floats
    dense: Grid
    is_cancelled: Flags
    updates_left: Longs
    """How many more states may be swept, before the solver cancels itself."""
    most_iterations: int


@helper
def weight_at(matrix: Matrix, edge: int) -> float:
    """Return the weight of an edge."""
    entry = matrix.entries[edge] if len(matrix.entries) else 0
    return matrix.weights[entry]  # type: ignore[no-any-return]


@separate_helper
def sweep(
    matrix: Matrix, members: Ints, start: Floats, rhs: Floats, shift: float, work: Workspace
) -> None:
    """Write one Gauss-Seidel sweep from `start`, for `rhs` plus `shift`, to ``work.swept``.

    An empty vector stands for 0.
    """
    work.updates_left[0] -= len(members)
    if work.updates_left[0] < 0:
        work.is_cancelled[0] = True
    swept, offsets, targets = work.swept, matrix.offsets, matrix.targets
    for place in range(len(members)):
        swept[members[place]] = start[place] if len(start) else 0.0
    if len(matrix.entries) or len(rhs):
        for place in range(len(members)):
            state, total = members[place], shift + (rhs[place] if len(rhs) else 0.0)
            for edge in range(offsets[state], offsets[state + 1]):
                total += weight_at(matrix, edge) * swept[targets[edge]]
            swept[state] = total / work.diagonal[place]
        return
    weight = matrix.weights[0]  # most sweeps are of this kind, and far quicker with no tests
    for place in range(len(members)):
        state, total, scale = members[place], 0.0, 1 / work.diagonal[place]
        for edge in range(offsets[state], offsets[state + 1]):
            total += swept[targets[edge]]
        swept[state] = (shift + weight * total) * scale


@helper
def _apply(
    matrix: Matrix, members: Ints, tie: float, vector: Floats, image: Floats, work: Workspace
) -> None:
    """Write the product of the preconditioned matrix and `vector` to `image`.

    In a closed block, the gain is `tie` times the last unknown.
    """
    sweep(matrix, members, vector, vector[:0], -tie * vector[len(members) - 1], work)
    for place in range(len(members)):
        image[place] = vector[place] - work.swept[members[place]]


@separate_helper
def _dot(first: Floats, second: Floats, size: int) -> float:
    a = b = c = d = 0.0  # so that an addition need not wait for the one before
    for place in range(0, size - 3, 4):
        a += first[place] * second[place]
        b += first[place + 1] * second[place + 1]
        c += first[place + 2] * second[place + 2]
        d += first[place + 3] * second[place + 3]
    for place in range(size - size % 4, size):
        a += first[place] * second[place]
    return (a + b) + (c + d)


@separate_helper
def _advance(work: Workspace, size: int, step: float, along: Floats, image: Floats) -> None:
    for place in range(size):
        work.correction[place] += step * along[place]
        work.residual[place] -= step * image[place]


@helper
def bicgstab(matrix: Matrix, members: Ints, tie: float, reduction: float, work: Workspace) -> None:
    """Solve for ``work.correction`` by BiCGSTAB, until the residual shrinks by `reduction`.

    See van der Vorst 1992. It stops early at a breakdown, which the next round recovers from.
    """
    size, residual, direction, image = len(members), work.residual, work.direction, work.image
    sweep(matrix, members, residual[:0], residual, 0.0, work)
    for place in range(size):
        residual[place] = direction[place] = work.shadow[place] = work.swept[members[place]]
        work.correction[place] = 0
    rho = _dot(residual, residual, size)
    goal = rho * reduction**2
    for _ in range(work.most_iterations):
        _apply(matrix, members, tie, direction, image, work)
        alpha = rho / _dot(work.shadow, image, size)
        if not 0 < abs(alpha) < np.inf or work.is_cancelled[0]:
            return
        _advance(work, size, alpha, direction, image)
        if _dot(residual, residual, size) <= goal:
            return
        second = work.second_image
        _apply(matrix, members, tie, residual, second, work)
        omega = _dot(second, residual, size) / _dot(second, second, size)
        if not 0 < abs(omega) < np.inf:
            return
        _advance(work, size, omega, residual, second)
        if _dot(residual, residual, size) <= goal:
            return
        earlier, rho = rho, _dot(work.shadow, residual, size)
        beta = rho / earlier * alpha / omega
        for place in range(size):
            direction[place] = residual[place] + beta * (direction[place] - omega * image[place])


@helper
def _residuals(
    matrix: Matrix, members: Ints, equations: Equations, gain: float, x: Floats, work: Workspace
) -> float:
    """Fill in the residuals and the diagonal, and return the largest residual in tolerances."""
    worst = 0.0
    for place in range(len(members)):
        state = members[place]
        own, leak = x[state], equations.leak[state]
        drift = outflow = size = 0.0
        for edge in range(matrix.offsets[state], matrix.offsets[state + 1]):
            weight, other = weight_at(matrix, edge), x[matrix.targets[edge]]
            drift += weight * (other - matrix.own_share * own)
            outflow += weight
            size += weight * abs(other)
        outflow *= matrix.own_share
        residual = equations.rhs[state] - gain - leak * own + drift
        size += (outflow + abs(leak)) * abs(own) + abs(equations.rhs[state])
        work.residual[place], work.diagonal[place] = residual, outflow + leak
        excess = abs(residual) / (equations.tolerance + 2 * EPSILON * size + 1e-300)
        worst = max(worst, excess) if excess < np.inf else np.inf
    return worst


@helper
def _fill_dense(matrix: Matrix, members: Ints, is_closed: bool, work: Workspace) -> None:
    """Write a small block's equations to ``work.dense``, with the residuals on the right.

    In a closed block the last x is fixed, and its column serves the gain.
    """
    dense, size = work.dense, len(members)
    for place in range(size):
        work.swept[members[place]] = place + 1
    for place in range(size):
        for column in range(size):
            dense[place, column] = 0
        dense[place, place], dense[place, size] = work.diagonal[place], work.residual[place]
        for edge in range(matrix.offsets[members[place]], matrix.offsets[members[place] + 1]):
            column = int(work.swept[matrix.targets[edge]]) - 1
            if column >= 0:
                dense[place, column] -= weight_at(matrix, edge)
        if is_closed:
            dense[place, size - 1] = 1


@helper
def _eliminate(dense: Grid, size: int, solution: Floats) -> None:
    """Solve an augmented dense system by Gaussian elimination with partial pivoting."""
    for step in range(size):
        pivot = step
        for row in range(step + 1, size):
            pivot = row if abs(dense[row, step]) > abs(dense[pivot, step]) else pivot
        for column in range(step, size + 1):
            dense[step, column], dense[pivot, column] = dense[pivot, column], dense[step, column]
        for row in range(step + 1, size):
            factor = dense[row, step] / dense[step, step]
            for column in range(step, size + 1 if factor != 0 else step):
                dense[row, column] -= factor * dense[step, column]
    for row in range(size - 1, -1, -1):
        rest = dense[row, size]
        for column in range(row + 1, size):
            rest -= dense[row, column] * solution[column]
        solution[row] = rest / dense[row, row]


@helper
def _correct(
    matrix: Matrix, members: Ints, is_closed: bool, worst: float, x: Floats, work: Workspace
) -> float:
    """Solve for the residuals, add the result to x, and return what to add to the gain."""
    last, gain, level = len(members) - 1, 0.0, 0.0
    if len(members) <= MOST_DENSE:
        _fill_dense(matrix, members, is_closed, work)
        _eliminate(work.dense, len(members), work.correction)
        if is_closed:
            gain, work.correction[last] = work.correction[last], 0.0
    else:
        tie = 0.0
        if is_closed:  # this tie moves the matrix's eigenvalue 0 to 1
            sweep(matrix, members, x[:0], x[:0], 1.0, work)
            tie = 1 / work.swept[members[last]]
        bicgstab(matrix, members, tie, max(0.03 / worst, 1e-13), work)
        if is_closed:
            gain, level = tie * work.correction[last], work.correction[last]
    for place in range(len(members)):
        x[members[place]] += work.correction[place] - level
        work.swept[members[place]] = 0
    return gain


@helper
def _solve_alone(matrix: Matrix, state: int, equations: Equations, x: Floats) -> None:
    """Solve the equation of a block that has one state.

    Values are counted from one neighbour's, so that equal neighbours give their value exactly.
    """
    first, last = matrix.offsets[state], matrix.offsets[state + 1]
    origin = matrix.own_share * x[matrix.targets[first]] if first < last else 0.0
    total, outflow = equations.rhs[state] - equations.leak[state] * origin, equations.leak[state]
    for edge in range(first, last):
        weight = weight_at(matrix, edge)
        total += weight * (x[matrix.targets[edge]] - origin)
        outflow += matrix.own_share * weight
    x[state] = origin + total / outflow


@Kernel
def solve_blocks(
    matrix: Matrix, blocks: Blocks, first: int, equations: Equations, x: Floats, work: Workspace
) -> int:
    """Solve the due blocks from `first` on, in place, and return the first that fails, or -1."""
    for block in range(first, len(blocks.starts) - 1):
        if not equations.is_due[block]:
            continue
        members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
        is_closed = not math.isnan(equations.gains[block])
        if len(members) == 1:
            if is_closed:
                equations.gains[block] = equations.rhs[members[0]]
            else:
                _solve_alone(matrix, members[0], equations, x)
            continue
        gain, earlier, stalls = 0.0, np.inf, 0
        if is_closed:  # if x is already a solution, then this is the gain
            _residuals(matrix, members[:1], equations, gain, x, work)
            gain = work.residual[0]
        for attempt in range(_MOST_ROUNDS + 1):
            worst = _residuals(matrix, members, equations, gain, x, work)
            if worst <= 1 or earlier / 2 < worst <= _ACCEPTABLE_STALL:
                break
            stalls += worst > earlier / 2
            is_lost = attempt == _MOST_ROUNDS or stalls == MOST_STALLS or worst == np.inf
            if is_lost or work.is_cancelled[0]:
                return block
            gain, earlier = gain + _correct(matrix, members, is_closed, worst, x, work), worst
        if is_closed:
            equations.gains[block] = gain
    return -1


def new_workspace(blocks: Blocks, is_due: Flags, updates: int = sys.maxsize) -> Workspace:
    """Allocate a workspace for the largest block that is due, and for so many `updates`."""
    size = int(np.diff(blocks.starts)[is_due].max(initial=0))
    residual, correction, diagonal, shadow, direction, image, second_image = np.empty((7, size))
    return Workspace(
        residual=residual,
        correction=correction,
        diagonal=diagonal,
        swept=np.zeros(len(blocks.members)),
        shadow=shadow,
        direction=direction,
        image=image,
        second_image=second_image,
        dense=np.empty((MOST_DENSE, MOST_DENSE + 1)),
        is_cancelled=np.zeros(1, np.bool_),
        updates_left=np.array([updates]),
        most_iterations=_MOST_ITERATIONS if solve_blocks.compiled else _MOST_ITERATIONS_IN_PYTHON,
    )
