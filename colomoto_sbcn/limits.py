"""The options that every long job takes: `time_limit`, `memory_limit` and `progress`."""

import math
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from numbers import Real
from typing import Any

from .engine.budget import Budget, Status
from .engine.memory import resident_memory
from .errors import LimitError, ProblemError

Progress = bool | Callable[[dict[str, Any]], object] | None

_SECONDS_BEFORE_BAR = 2.0
_SECONDS_BETWEEN_REPORTS = 0.2
_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", re.I)


def read_time_limit(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0:
        return float(value)
    raise ProblemError(f"time_limit must be a positive number of seconds, not {value!r}")


def read_memory_limit(value: object) -> int | None:
    """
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
    if isinstance(value, Real) and not isinstance(value, bool) and 1 <= float(value) < math.inf:
        return int(float(value))
    raise ProblemError(
        f'memory_limit must be a number of bytes or a size like "4GB", not {value!r}'
    )


def in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def wants_bar(progress: Progress) -> bool:
    if progress is None:
        return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return progress is True


@contextmanager
def limited(time_limit: object, memory_limit: object, progress: Progress) -> Iterator[Budget]:
    reporter = _Reporter(progress) if callable(progress) or wants_bar(progress) else None
    try:
        yield Budget(read_time_limit(time_limit), read_memory_limit(memory_limit), reporter)
    except MemoryError:
        raise LimitError(
            "the system has run out of memory. Use fewer inputs, a lower max_active or fewer "
            "initial states, or set memory_limit to what is really free."
        ) from None
    finally:
        if reporter:
            reporter.close()


class _Reporter:
    """Passes the status to the user's function, or to a bar that appears once a job proves long."""

    def __init__(self, progress: Progress) -> None:
        self._function = progress if callable(progress) else None
        self._started = time.monotonic()
        self._due = self._started + (_SECONDS_BEFORE_BAR if progress is None else 0)
        self._bar: Any = None
        self._most_states = 0

    def __call__(self, status: Status) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + _SECONDS_BETWEEN_REPORTS
        memory = resident_memory()
        if self._function:
            self._function(asdict(status) | {"memory": memory, "seconds": now - self._started})
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(bar_format="{desc}", leave=False)
        self._most_states = max(self._most_states, status.states)  # bounds lists many small graphs
        parts = [status.stage, f"{self._most_states:,} states", f"{memory / 1e6:,.0f} MB"]
        if status.lower_bound is not None:
            upper = "?" if status.upper_bound is None else f"{float(status.upper_bound):.4g}"
            parts.append(f"{float(status.lower_bound):.4g} <= optimum <= {upper}")
        self._bar.set_description_str(f"[{now - self._started:.0f} s] {', '.join(parts)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
