"""Read one cell of a table of measurements: a dose, a time or a measured value."""

import math
import re

from ..errors import LimitError, ProblemError, shorten
from ..model.cohort import Members
from ..model.measurements import Quantity
from ..model.numbers import LONGEST_TIME, Time, read_time, read_weight
from ..model.objective import ObjectiveKind, check_steps
from ..model.problem import ControlProblem
from ..model.schedule import Dose, read_dose, shared_unit
from .csv_file import with_point
from .measurement_columns import PERCENT, Column
from .member_table import NOT_GIVEN
from .schedule_file import DOSE_WORDS, read_dose_cell

MOST_END_TIMES = 100
"""How many times the problem's own end time a measurement may lie at."""

_OVERSHOOT = 0.5
"""The share of its range by which normalising may take a level beyond either end."""
_MOST_PLAIN_VIABILITY = 5
"""A higher one is far more often a percentage than a drug that multiplies the cells."""
_LARGEST = 1e150
"""Its square is still a float."""
_TRUTHS = {"true": "1", "false": "0"}


def is_empty(cell: object) -> bool:
    """Tell whether a cell is empty, or says that it has no value."""
    return isinstance(cell, str) and cell.lower() in NOT_GIVEN


def dose_in(cell: str, column: Column, members: Members) -> Dose:
    """Read a dose, which is yet to be checked against what the input takes."""
    if is_empty(cell):
        return 0
    label = members.first.network.labels[column.name]
    if cell.lower() in DOSE_WORDS:
        return read_dose_cell(cell, label)
    dose = read_weight(with_point(cell.removesuffix(PERCENT).strip(), "the dose"), "the dose")
    if cell.endswith(PERCENT) or column.unit == PERCENT:
        if shared_unit(members.problems, column.name) is not None:
            raise ProblemError(
                "it is a percentage, but the input has an ec50. Give a concentration."
            )
        dose /= 100
    if dose < 0:
        raise ProblemError(f"a dose cannot be negative, as {shorten(cell)} is")
    return read_dose(dose, label)


def time_in(cell: str, problem: ControlProblem) -> Time | None:
    """Read a time at which the problem's cells can be read, or None from an empty cell."""
    if is_empty(cell):
        return None
    number = read_weight(with_point(cell, "the time"), "the time")
    if number < 0:
        raise ProblemError(f"the time must be 0 or more, not {shorten(cell)}")
    time = read_time(number, "the time", may_be_zero=True)
    end = problem.objective.end_time
    if time > (MOST_END_TIMES * end if end else LONGEST_TIME):
        raise LimitError(
            f"the time {shorten(cell)} is past the limit of {MOST_END_TIMES} times the problem's "
            f"end, which is at {float(end or 0):g}",
            remedy="Give times in the problem's unit, or raise its horizon.",
        )
    check_steps(time, "the time", problem.dynamics)
    return time


def value_in(cell: str, column: Column) -> float | None:
    """Read what was measured, or None from an empty cell."""
    assert column.readout
    if is_empty(cell):
        return None
    quantity = column.readout.quantity
    is_percent = cell.endswith(PERCENT) or column.unit == PERCENT
    text = cell.removesuffix(PERCENT).strip()
    if quantity is Quantity.LEVEL:
        text = _TRUTHS.get(text.lower(), text)
        text = re.sub(r"^(\d+),(\d{3})$", r"\1.\2", text)  # no level is in the thousands
    text = with_point(text, "the value")
    if "/" in text:
        raise ProblemError(f'the value must be a decimal number, not "{shorten(cell)}"')
    value = float(text) / 100 if is_percent else float(text)
    if not math.isfinite(value) or abs(value) > _LARGEST:
        raise ProblemError(f"the value {shorten(cell)} is beyond the limit of {_LARGEST:g}")
    if column.readout.is_count and value < 0:
        raise ProblemError(
            f"a count of cells cannot be negative, as {shorten(cell)} is. If subtracting a blank "
            "has made it so, write 0."
        )
    if is_percent and column.top > 1:
        raise ProblemError(f"the mean level is from 0 to {column.top}, and no percentage")
    as_percent = f'If it is a percentage, write "{shorten(cell)}%", or end the heading with "(%)".'
    if quantity is Quantity.VIABILITY and value > _MOST_PLAIN_VIABILITY and not is_percent:
        raise ProblemError(
            f"{shorten(cell)} would be that many times the untreated cells. {as_percent}"
        )
    if quantity is Quantity.LEVEL and abs(value / column.top - 0.5) > 0.5 + _OVERSHOOT:
        advice = f" {as_percent}" if 0 < value <= 150 and column.top == 1 and not is_percent else ""
        raise ProblemError(
            f"{shorten(cell)} is far outside the range from 0 to {column.top}. Normalise the "
            f"values to that range.{advice}"
        )
    return value


def checked_time(time: Time | None, quantity: Quantity, problem: ControlProblem) -> Time | None:
    """Return when a quantity was read, or refuse one that the problem does not give then."""
    objective = problem.objective
    if quantity is Quantity.COST:
        if time is not None and time != objective.end_time:
            end = f"at {float(objective.end_time):g}" if objective.end_time else "at no set time"
            raise ProblemError(
                f"cost is the problem's own, which is read {end}, but this row has the time "
                f"{float(time):g}. Leave the time empty, or measure nodes."
            )
        return None
    if quantity is not Quantity.LEVEL and not problem.grows:
        raise ProblemError(
            "the cells are counted only if they divide or die. Give the problem division or death."
        )
    is_long_run = quantity is Quantity.LEVEL and objective.kind is ObjectiveKind.AVERAGE
    if time is None and not (objective.horizon or is_long_run):
        raise ProblemError(
            'nothing says when it was read. Give the row a "time", or the problem a horizon.'
        )
    return time
