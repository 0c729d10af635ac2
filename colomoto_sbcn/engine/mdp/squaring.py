"""Advance a small chain whose rates are too stiff for uniformisation, by repeated squaring.

The matrix of a very short time is found by uniformisation, and squared until it spans the whole
time. Nothing is subtracted, and each square is scaled to be stochastic again. So it differs from
the exact square of the one before by a small factor 1 + d in each entry. Two chains that differ so
have laws of N steps within a Kullback-Leibler divergence of N d^2. By Pinsker's inequality, the
error therefore grows only with the square root of the number of steps.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Grid
from ..budget import Budget
from .uniformisation import Step, poisson_series, power_sum, prepare

MOST_STATES = 2048
_TAIL = 1e-40
_MATRICES = 5
_SHARE_OF_A_DENSE_OPERATION = 1 / 30
"""How long a multiplication in a dense product takes, beside one in a sparse product."""


class Squared(NamedTuple):
    """Holds the discounted probabilities at the end, and the time in each state until then."""

    at_end: Grid
    on_the_way: Grid
    error: float
    """A bound on the error of each row in all, relative to the row's sum."""


def operations_to_square(states: int, jumps: float) -> float:
    """Estimate the work of `squared` for a time with so many jumps, in sparse operations."""
    if states > MOST_STATES:
        return math.inf
    return states**2 * (1000 + 2 * math.log2(1 + jumps) * states * _SHARE_OF_A_DENSE_OPERATION)


def squared(
    step: Step, rate: float, duration: float, decay: float, rounding: float, budget: Budget
) -> Squared:
    """Return the matrices of `duration`.

    `step` is uniformised at `rate`. Its entries have the relative error `rounding`, its diagonal
    too, and so has each product with it.
    """
    states = len(step.stay)
    budget.reserve(8 * _MATRICES * states**2, f"a stiff process of {states:,} states")
    squarings = max(0, math.ceil(math.log2((rate + decay) * duration)))
    time = duration / 2**squarings
    plain, discounted = (poisson_series(rate, time, own, _TAIL) for own in (0.0, decay))
    prepare(states * step.operations * len(plain.at_end), states, budget)
    matrix = power_sum(step, plain.at_end, np.eye(states), budget).T
    times = power_sum(step, discounted.on_the_way, np.eye(states), budget).T
    for _ in range(squarings):
        matrix /= matrix.sum(axis=1, keepdims=True)
        times += math.exp(-decay * time) * budget.run(states**3 / 30, np.matmul, matrix, times)
        matrix, time = budget.run(states**3 / 30, np.matmul, matrix, matrix), 2 * time
    factor = 2 * (states + 4) * EPSILON + rounding
    # The steps halve with each squaring, so the roots of their numbers add up to 3.5 of the first.
    error = 2 * (3.5 * factor + plain.error) * math.sqrt(2**squarings) + 2**squarings * 4 * _TAIL
    error += (squarings + len(plain.at_end)) * factor + discounted.error
    return Squared(math.exp(-decay * duration) * matrix, times, min(2.0, error))
