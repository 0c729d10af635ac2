"""Define `Schedule`: which drugs to give, in which order, and for how long."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..console import printable
from ..display.html import as_html
from ..errors import SBCNError
from ..model.arguments import read_path
from ..model.numbers import plain_number
from ..model.schedule import Timetable, in_cycles, read_timetable, units_agree
from .calls import public_methods

if TYPE_CHECKING:
    from pandas import DataFrame


@public_methods
class Schedule:
    """Holds a treatment that goes by the clock, and is the same for every cell.

    Parameters
    ----------
    phases
        Each is a duration with a list of the inputs that are on, or with a dict from inputs to
        doses or levels. A dose between 0 and 1 is the share of the cells in which the drug acts,
        but for an input with an ``ec50`` it is a concentration. ``"@name"`` picks a mode.
    repeat
        True to start again after the last phase for ever, or the number of cycles in all. After
        the last one, every input is 0.

    Examples
    --------
    >>> Schedule([(5, ["A_off"]), (2, {"A_off": 1, "B_on": 0}), (10, {"B_on": 0.5})])
    Schedule([(7, {'A_off': 1}), (10, {'B_on': 0.5})])
    """

    def __init__(self, phases: Iterable[tuple[Any, Any]], repeat: bool | int = False) -> None:
        if isinstance(repeat, bool | np.bool_ | None):
            self._record = read_timetable(phases, bool(repeat))
        else:
            self._record = in_cycles(read_timetable(phases, repeats=False), repeat)

    @property
    def phases(self) -> tuple[tuple[int | float, dict[str, int | float]], ...]:
        """Return each duration with its doses, without zeros and with equal neighbours merged."""
        return tuple(
            (plain_number(time), dosing.as_written()) for time, dosing in self._record.phases
        )

    @property
    def repeat(self) -> bool:
        """Tell whether the schedule starts again for ever. Counted cycles are in `phases`."""
        return self._record.repeats

    @property
    def units(self) -> dict[str, str]:
        """Return the unit of each concentration, as a plan or the headings of a file give it."""
        return {name: unit for name, unit in self._record.units.items() if unit}

    def to_dataframe(self) -> "DataFrame":
        """Return a table with the columns ``start`` and ``end``, and one for each input.

        A schedule that repeats has a last column ``repeat``, with 1 in every row. A concentration
        has its unit in the heading, as in ``X_off [uM]``.

        Examples
        --------
        >>> Schedule([(5, ["A_off"]), (15, ["B_on"])]).to_dataframe()
           start  end  A_off  B_on
        0      0    5      1     0
        1      5   20      0     1
        """
        from ..writers.schedule import schedule_rows
        from .tables import TextTable

        headings, rows = schedule_rows(self._record)
        return TextTable(rows, columns=headings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_dataframe` as CSV.

        Parameters
        ----------
        path
            The file.

        Examples
        --------
        >>> schedule = Schedule([(5, ["A_off"])])
        >>> schedule.save("protocol.csv")
        """
        from ..writers.escaping import to_csv
        from ..writers.files import write_atomically
        from ..writers.schedule import schedule_rows

        if Path(path := read_path(path)).suffix.lower() not in (".csv", ".txt", ""):
            raise SBCNError(f"{path}: a schedule is saved as .csv")
        headings, rows = schedule_rows(self._record)
        write_atomically(path, to_csv([headings, *rows]))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Schedule":
        """Read a ``.csv`` file, as `save` writes it or a spreadsheet does.

        Parameters
        ----------
        path
            The file.

        Examples
        --------
        >>> schedule = Schedule([(5, ["A_off"])])
        >>> schedule.save("protocol.csv")
        >>> Schedule.load("protocol.csv") == schedule
        True
        """
        from ..readers.schedule_file import read_schedule_file

        return public_schedule(read_schedule_file(read_path(path)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Schedule):
            return NotImplemented
        theirs = other.units
        return self._record == other._record and all(
            units_agree(unit, theirs.get(name, "")) for name, unit in self.units.items()
        )

    def __hash__(self) -> int:
        return hash(self._record)

    def __repr__(self) -> str:
        return printable(f"Schedule({list(self.phases)!r}{', repeat=True' * self.repeat})")

    def _repr_html_(self) -> str:
        from ..display.cards import schedule_sheet

        return as_html(schedule_sheet(self._record))


def schedule_record(schedule: Schedule) -> Timetable:
    """Return the timetable behind a public schedule."""
    return schedule._record  # noqa: SLF001


def public_schedule(timetable: Timetable) -> Schedule:
    """Wrap a timetable as a public schedule."""
    schedule = Schedule.__new__(Schedule)
    schedule._record = timetable  # noqa: SLF001
    return schedule
