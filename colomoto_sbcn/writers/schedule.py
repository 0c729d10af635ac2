"""Write a schedule as the table that `read_schedule_file` reads."""

from ..model.numbers import plain_number
from ..model.schedule import Timetable
from ..readers.schedule_file import END, INPUT_SUFFIX, OWN_COLUMNS, REPEAT, START


def schedule_rows(timetable: Timetable) -> tuple[list[str], list[list[int | float]]]:
    """Return the headings, and one row for each phase."""
    modes = list(dict.fromkeys(f"@{d.mode}" for _, d in timetable.phases if d.mode is not None))
    names, repeat = [*timetable.drugs, *modes], [1] * timetable.repeats
    rows = [
        [plain_number(start), plain_number(end), *(given.get(name, 0) for name in names), *repeat]
        for start, end, dosing in timetable.timed()
        for given in [dosing.as_written()]
    ]
    inputs = [name + INPUT_SUFFIX * (name.lower() in OWN_COLUMNS) for name in names]
    return [START, END, *inputs, *[REPEAT] * timetable.repeats], rows
