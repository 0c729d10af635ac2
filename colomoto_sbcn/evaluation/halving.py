"""Find the highest of many noisy means, by successive halving (Karnin, Koren and Somekh 2013)."""

from collections.abc import Callable, Iterator

import numpy as np

from ..engine.arrays import Floats, Longs


def halving(
    candidates: Longs, means_of: Callable[[Longs, int], Floats], runs: int
) -> Iterator[int]:
    """Yield the leader after each round, in which the higher half goes on with twice the runs.

    `means_of` gives the means of some candidates over so many fresh runs each.
    """
    sums = np.zeros(len(candidates))
    while len(candidates) > 1:
        sums = sums + runs * means_of(candidates, runs)
        kept = np.argsort(-sums, kind="stable")[: (len(candidates) + 1) // 2]
        candidates, sums, runs = candidates[kept], sums[kept], 2 * runs
        yield int(candidates[0])
