"""Find the member that costs most, by successive halving (Karnin, Koren and Somekh 2013)."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..engine.arrays import Floats, Longs
from ..errors import LimitError


def costliest(members: Longs, costs_of: Callable[[Longs, int], Floats], runs: int) -> int:
    """Return the member with the highest noisy cost. At a limit it is the highest so far.

    In each round the higher half goes on, with twice the runs. `costs_of` gives the mean costs of
    some members over so many fresh runs each.
    """
    sums = np.zeros(len(members))
    with suppress(LimitError):
        while len(members) > 1:
            sums = sums + runs * costs_of(members, runs)
            kept = np.argsort(-sums, kind="stable")[: (len(members) + 1) // 2]
            members, sums = members[kept], sums[kept]
            runs *= 2
    return int(members[0])
