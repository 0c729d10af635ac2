"""Read a user's table of measurements, with any kind of schedule in it."""

from pathlib import Path
from typing import Any

from ..engine.budget import Budget
from ..errors import ProblemError
from ..model.cohort import Members
from ..model.measurements import Measurements
from ..model.schedule import Timetable
from ..readers.measurements import read_measurements
from .plan import Plan
from .schedule import Schedule, schedule_record


def measurements_record(data: Any, members: Members, budget: Budget | None = None) -> Measurements:
    """Read the `data` of `compare` and `fit`."""
    return read_measurements(data, members, _timetable_of, budget)


def _timetable_of(written: Any) -> Timetable:
    if isinstance(written, Path):
        written = (
            Plan.load(written) if written.suffix.lower() == ".json" else Schedule.load(written)
        )
    if isinstance(written, Plan):
        written = written.schedule
    if not isinstance(written, Schedule):
        raise ProblemError(f"give a Schedule or its file, not a {type(written).__name__}")
    return schedule_record(written)
