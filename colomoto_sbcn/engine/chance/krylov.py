"""BiCGSTAB around Gauss-Seidel sweeps, for one large block of a chain."""

import numpy as np

from ..arrays import Floats, Ints
from ..runtime.kernels import helper, separate_helper
from .matrix import Matrix, Workspace, weight_at

_MOST_ITERATIONS = 300


@separate_helper
def sweep(
    matrix: Matrix, members: Ints, start: Floats, rhs: Floats, shift: float, work: Workspace
) -> None:
    """One Gauss-Seidel sweep from `start`, for `rhs` plus `shift`. An empty vector is 0."""
    for place in range(len(members)):
        work.swept[members[place]] = start[place] if len(start) else 0.0
    for place in range(len(members)):
        state = members[place]
        total = shift + (rhs[place] if len(rhs) else 0.0)
        for edge in range(matrix.offsets[state], matrix.offsets[state + 1]):
            total += (
                weight_at(matrix, edge) * work.swept[np.uint32(matrix.targets[np.uint64(edge)])]
            )
        work.swept[state] = total / work.diagonal[place]


@helper
def _apply(
    matrix: Matrix, members: Ints, tie: float, vector: Floats, image: Floats, work: Workspace
) -> None:
    """The preconditioned matrix. In a closed block, the gain is `tie` times the last unknown."""
    sweep(matrix, members, vector, vector[:0], -tie * vector[len(members) - 1], work)
    for place in range(len(members)):
        image[place] = vector[place] - work.swept[members[place]]


@separate_helper
def _dot(first: Floats, second: Floats, size: int) -> float:
    even = odd = 0.0
    for place in range(0, size - 1, 2):
        even += first[place] * second[place]
        odd += first[place + 1] * second[place + 1]
    return even + odd + (first[size - 1] * second[size - 1] if size & 1 else 0.0)


@separate_helper
def _advance(work: Workspace, size: int, step: float, along: Floats, image: Floats) -> None:
    for place in range(size):
        work.correction[place] += step * along[place]
        work.residual[place] -= step * image[place]


@helper
def bicgstab(matrix: Matrix, members: Ints, tie: float, reduction: float, work: Workspace) -> None:
    """Van der Vorst 1992. Stops early at a breakdown, which the next round recovers from."""
    size, residual, direction, image = len(members), work.residual, work.direction, work.image
    sweep(matrix, members, residual[:0], residual, 0.0, work)
    for place in range(size):
        residual[place] = direction[place] = work.shadow[place] = work.swept[members[place]]
        work.correction[place] = 0
    rho = _dot(residual, residual, size)
    goal = rho * reduction**2
    for _ in range(_MOST_ITERATIONS):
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
