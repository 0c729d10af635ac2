"""Read the options that every long job takes: `time_limit`, `memory_limit` and `progress`."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..advice import option
from ..display.progress import Progress, Reporter, wants_bar
from ..engine.budget import LAST_OVERTIME, Budget
from ..errors import LimitError, ProblemError, shorten
from ..model.arguments import as_float, check_takes

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", re.I)


def read_time_limit(value: object) -> float | None:
    """Return a user's time limit in seconds, or None if none is given."""
    if value is None:
        return None
    if (seconds := as_float(value)) > 0:
        return seconds
    raise ProblemError(
        f"time_limit must be a positive number of seconds, not {shorten(repr(value))}"
    )


def read_memory_limit(value: object) -> int | None:
    """Return a user's memory limit in bytes, or None if none is given.

    >>> read_memory_limit("1.5 GB"), read_memory_limit("2MiB"), read_memory_limit(4096)
    (1500000000, 2097152, 4096)
    """
    if value is None:
        return None
    if isinstance(value, str) and (size := _SIZE.fullmatch(value)):
        unit = (1024 if size[3] else 1000) ** " kmgt".index((size[2] or " ").lower())
        if value.strip()[-1].isdigit() and float(size[1]) < 10_000:
            raise ProblemError(f'memory_limit needs a unit, as in "{size[1]}GB"')
        value = float(size[1]) * unit
    if 1 <= (count := as_float(value)) < math.inf:
        return int(min(count, sys.maxsize))
    raise ProblemError(
        f'memory_limit must be a number of bytes or a size like "4GB", not {shorten(repr(value))}'
    )


@contextmanager
def limited(time_limit: object, memory_limit: object, progress: Progress) -> Iterator[Budget]:
    """Provide the budget of a job, and turn a `MemoryError` within it into a `LimitError`."""
    if callable(progress):
        check_takes(progress, "a progress function", "status")
    reporter = Reporter(progress) if callable(progress) or wants_bar(progress) else None
    try:
        budget = Budget(read_time_limit(time_limit), read_memory_limit(memory_limit), reporter)
        with budget.overtime(LAST_OVERTIME).watching_circuits():
            yield budget
    except MemoryError:
        raise LimitError(
            "the system has run out of memory. Use fewer inputs, a lower max_active or fewer "
            f"initial states, or set {option('memory_limit')} to what is really free."
        ) from None
    finally:
        if reporter:
            reporter.close()
