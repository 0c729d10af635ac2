"""Keeps a whole search within its memory limit.

SAT and linear programming solvers do not say what they hold, so the growth of the process is
measured instead, and a turn may plan for only what the others have left.
"""

import time

from ...engine.budget import Budget, SizeLimitError
from ...engine.memory import resident_memory, return_freed_memory
from ...engine.runtime.kernels import Kernel

_USABLE_SHARE = 0.85
"""The rest covers what is taken between two looks."""
_SECONDS_BETWEEN_LOOKS = 0.01


class Footprint:
    def __init__(self, limit: int) -> None:
        self._usable = int(_USABLE_SHARE * limit)
        return_freed_memory()
        self._before = resident_memory() - Kernel.memory_taken
        self._next_look = 0.0

    @property
    def is_crowded(self) -> bool:
        """Whether half of the memory stays taken between turns."""
        if self._free() < self._usable / 2:
            return_freed_memory()
        return self._free() < self._usable / 2

    def confine(self, budget: Budget) -> Budget:
        return budget.watched(max(0, self._free()), self._check)

    def _check(self) -> None:
        if time.monotonic() > self._next_look:
            if self._free() < 0:
                raise SizeLimitError("the search has filled memory_limit")
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS

    def _free(self) -> int:
        return self._usable - (resident_memory() - Kernel.memory_taken - self._before)
