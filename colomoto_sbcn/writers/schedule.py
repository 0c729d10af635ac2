"""Write a schedule as the table that `read_schedule_file` reads."""

from ..display.wording import with_unit
from ..model.numbers import plain_number
from ..model.schedule import Timetable
from ..readers.schedule_file import END, INPUT_SUFFIX, REPEAT, START, needs_suffix


def schedule_rows(timetable: Timetable) -> tuple[list[str], list[list[int | float]]]:
    """Return the headings, and one row for each phase."""
    modes = list(dict.fromkeys(f"@{d.mode}" for _, d in timetable.phases if d.mode is not None))
    names, repeat = [*timetable.drugs, *modes], [1] * timetable.repeats
    rows = [
        [plain_number(start), plain_number(end), *(given.get(name, 0) for name in names), *repeat]
        for start, end, dosing in timetable.timed()
        for given in [dosing.as_written()]
    ]
    inputs = [_heading(name, timetable.units.get(name)) for name in names]
    return [START, END, *inputs, *[REPEAT] * timetable.repeats], rows


def _heading(name: str, unit: str | None) -> str:
    return with_unit(name + INPUT_SUFFIX if needs_suffix(name) else name, unit)
