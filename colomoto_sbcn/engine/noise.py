"""Noise in synchronous steps, which joins every pair of values of the noisy bits.

Its matrix is a product with one factor a bit, so it is applied one bit at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import EPSILON, Flags, Floats, Keys, Longs
from .budget import Budget
from .runtime.kernels import Kernel


class Noise(NamedTuple):
    probability: float
    layout: Longs
    """The states in the order of their keys: runs of them differ in the noisy bits alone."""
    bits: int

    @property
    def outflow(self) -> float:
        """The probability that some noisy bit flips."""
        return (
            1.0 if self.probability == 1 else -math.expm1(self.bits * math.log1p(-self.probability))
        )

    def drift(self, values: Floats, budget: Budget) -> Floats:
        ordered, drift = values[self.layout], np.zeros(len(values))
        budget.run(
            self.bits * len(values), _flip_each_bit, self.probability, self.bits, ordered, drift
        )
        ordered[self.layout] = drift
        return ordered

    def block_sums(self, is_marked: Flags) -> Longs:
        """For each state, how many are marked of those that differ from it in noisy bits alone."""
        sums = np.empty(len(is_marked), np.int64)
        runs = is_marked[self.layout].reshape(-1, 1 << self.bits)
        sums[self.layout] = np.repeat(runs.sum(axis=1), 1 << self.bits)
        return sums

    def rounding(self, values: Floats) -> Floats:
        """For each state, a bound on the error of `drift`."""
        runs = values[self.layout].reshape(-1, 1 << self.bits)
        errors = np.empty(len(values))
        errors[self.layout] = np.repeat(np.ptp(runs, axis=1), 1 << self.bits)
        return errors * (16 * (self.bits + 1) * EPSILON * min(1, self.bits * self.probability))


def noise_over(keys: Keys, bits: int, probability: float) -> Noise:
    """The noisy bits are the lowest of the first word."""
    return Noise(probability, np.lexsort(keys.T), bits)


@Kernel
def _flip_each_bit(probability: float, bits: int, values: Floats, drift: Floats) -> None:
    """The drift is kept apart from the values, so that it is exactly 0 where they are equal."""
    for bit in range(bits):
        span = 1 << bit
        for first in range(0, len(values), 2 * span):
            for low in range(first, first + span):
                high = low + span
                change = probability * ((values[high] - values[low]) + (drift[high] - drift[low]))
                drift[low] += change
                drift[high] -= change
