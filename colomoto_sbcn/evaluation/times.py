"""Choose the times at which a course is shown, and read those that a user asks for."""

import math
from itertools import islice
from typing import Any

import numpy as np

from ..errors import ProblemError, shorten
from ..experiment.treatment import Protocol
from ..model.arguments import as_float, is_listing, items_of
from ..model.objective import check_at_update
from ..model.problem import ControlProblem

MAX_TIMES = 10_000
_PLOTTED_TIMES = 80
_PERIODS_SHOWN, _MOST_PERIODS_SHOWN = 3, 20
_MOST_CHANGES_SHOWN = 200


def read_times(problem: ControlProblem, written: Any) -> list[float]:
    """Read the times that a user asks for, and return them in their own order."""
    is_list = is_listing(written) and not isinstance(written, str | bytes | dict)
    items = items_of(written, "times", MAX_TIMES) if is_list else [written]
    times = [as_float(time) for time in items]
    end = float(problem.objective.end_time or 1e9)
    if not times or not all(0 <= time <= end * (1 + 1e-12) for time in times):
        raise ProblemError(
            f"times must be a list of numbers from 0 to {end:g}, not {shorten(repr(written))}"
        )
    if not problem.dynamics.is_asynchronous and any(time != int(time) for time in times):
        raise ProblemError("times must be whole numbers of steps, under synchronous updating")
    for time in times:
        check_at_update(time, "times", problem.dynamics)
    return [min(end, float(f"{time:.14g}")) for time in times]


def usual_times(problem: ControlProblem, protocol: Protocol, duration: float) -> list[float]:
    """Return enough times for a plot, with each at which a schedule changes."""
    period = problem.dynamics.update_period
    if period:
        return [float(step * period) for step in range(1 + math.ceil(duration / period - 1e-9))]
    stretch = duration / _PLOTTED_TIMES
    if not problem.dynamics.is_asynchronous:
        duration, stretch = float(math.ceil(duration)), float(math.ceil(stretch))
    even = np.append(stretch * np.arange(_PLOTTED_TIMES), duration).clip(0, duration)
    ends = [end for end, _ in islice(protocol.timed(), _MOST_CHANGES_SHOWN + 1)]
    changes = [end for end in ends if end < duration]
    if len(changes) > _MOST_CHANGES_SHOWN:
        changes = []
    is_near = np.isclose(even[:, np.newaxis], [*changes, duration], 0, 1e-9 * duration).any(axis=1)
    return sorted({*changes, duration, *(float(f"{time:.12g}") for time in even[~is_near])})


def usual_duration(protocol: Protocol, settled: float | None) -> float:
    """Return how much to show of a protocol that never ends, given about when its cells settle."""
    settled = settled or 2 * protocol.duration or 10.0
    if protocol.ends_constant or not protocol.dosings:
        return float(f"{max(settled, 1.5 * protocol.duration):.2g}")
    periods = max(_PERIODS_SHOWN, math.ceil(settled / protocol.period))
    return protocol.period * min(_MOST_PERIODS_SHOWN, periods)
