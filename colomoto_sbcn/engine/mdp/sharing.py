"""Share a pass over the states of an MDP among the threads."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_mdp import Mdp, work_of

R = TypeVar("R")

_LEAST_WORK_A_THREAD = 100_000
_CACHE_LINE = 16
"""In floats."""


def spans_of(mdp: Mdp, budget: Budget) -> list[tuple[int, int]]:
    """Split the states into ranges, for a pass whose result does not depend on the split."""
    states = len(mdp.choice_set)
    count = max(1, min(budget.threads, states, work_of(mdp) // _LEAST_WORK_A_THREAD))
    return list(pairwise(states * span // count for span in range(count + 1)))


def run_all(
    budget: Budget, work: int, kernel: Kernel[..., R], calls: Sequence[tuple[Any, ...]]
) -> list[R]:
    """Run a kernel with each tuple of arguments, at once if their total `work` is worth that."""
    share = work / len(calls)
    budget.prepare(kernel)
    if kernel.compiled is None or len(calls) == 1 or share < _LEAST_WORK_A_THREAD / 2:
        return [budget.run(share, kernel, *arguments) for arguments in calls]
    results = dict[int, R]()

    def run(call: int) -> None:
        results[call] = budget.run(share, kernel, *calls[call])

    budget.share_out(partial(run, call) for call in range(len(calls)))
    return [results[call] for call in range(len(calls))]


def scratch(size: int) -> Floats:
    """Return `size` floats in cache lines that no other thread writes to."""
    return np.zeros(size + 2 * _CACHE_LINE)[_CACHE_LINE:-_CACHE_LINE]
