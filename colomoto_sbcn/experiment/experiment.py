"""Take cells through the stages of a protocol. This is the one loop, for every kind of cells."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from ..engine.arrays import Floats, Grid
from .cells import Cells
from .treatment import Protocol

SAME_TIME = 1e-12
"""The relative difference within which two times are one."""


class Experiment:
    """Gives each stage to the cells when it is due, and observes them at some rising `times`.

    A stage counts from its first instant.
    """

    def __init__(self, protocol: Protocol, cells: Cells, times: Sequence[float] = ()) -> None:
        self.protocol = protocol
        self.time = 0.0
        self._cells = cells
        self._times = times
        self._observed: list[Floats] = []
        self._stages = protocol.timed()
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._stage_end, stage = next(self._stages, (math.inf, None))
        if stage:
            self._cells.give(stage)

    @property
    def is_in_last_stage(self) -> bool:
        """Tell whether no other stage will ever follow."""
        return self._stage_end == math.inf

    def advance_to(self, end: float) -> None:
        """Advance the cells until the time `end`."""
        while self.time < end:
            until = self._stage_end if self._stage_end < end * (1 - SAME_TIME) else end
            due = self._times[
                len(self._observed) : bisect_left(self._times, until * (1 - SAME_TIME))
            ]
            offsets = [max(0.0, time - self.time) for time in due]
            self._observed.extend(self._cells.advance(until - self.time, offsets))
            self.time = until
            if self._stage_end <= until * (1 + SAME_TIME):
                self._begin_stage()

    def course(self, last: Floats | None = None) -> Grid:
        """Advance to the last of the times, and return the figures with one row for each.

        `last` has the figures of that time, if the cells are there and have been observed.
        """
        if last is None:
            self.advance_to(self._times[-1])
            last = self._cells.observe()
        return np.array(self._observed + [last] * (len(self._times) - len(self._observed)))
