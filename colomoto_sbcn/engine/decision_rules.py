"""An array for each step, built from the last step back. Equal neighbours are stored once."""

from collections import deque

import numpy as np

from .arrays import Ints
from .budget import Budget


class DecisionRules:
    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.phases: deque[tuple[int, Ints]] = deque()
        """Each array, with the first step at which it holds."""

    def put_first(self, step: int, array: Ints) -> None:
        if self.phases and np.array_equal(self.phases[0][1], array):
            self.phases.popleft()
        self.phases.appendleft((step, array))
        self._budget.reserve(
            3 * array.nbytes * len(self.phases), f"a schedule for {len(array):,} states"
        )
