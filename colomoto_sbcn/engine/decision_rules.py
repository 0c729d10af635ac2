"""Store a time-dependent policy as a sequence of decision rules."""

from collections import deque

import numpy as np

from .arrays import Ints
from .budget import Budget


class DecisionRules:
    """Collects one decision rule per step, from the last step back to the first.

    A rule is an array over the states. Equal rules of consecutive steps are stored once.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.phases: deque[tuple[int, Ints]] = deque()
        """Each rule, with the first step at which it holds."""

    def put_first(self, step: int, array: Ints) -> None:
        """Add the rule of `step`, which precedes all steps added so far."""
        if self.phases and np.array_equal(self.phases[0][1], array):
            self.phases.popleft()
        self.phases.appendleft((step, array))
        self._budget.reserve(
            3 * array.nbytes * len(self.phases), f"a time-dependent law for {len(array):,} states"
        )
