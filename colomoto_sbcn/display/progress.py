"""Show the progress of a long job, in a bar or through the user's function."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from ..engine.budget import Status
from ..engine.memory import resident_memory

Progress = bool | Callable[[dict[str, Any]], object] | None

_SECONDS_BEFORE_BAR = 2.0
_SECONDS_BETWEEN_REPORTS = 0.2


def in_notebook() -> bool:
    """Tell whether this process is the kernel of a Jupyter notebook."""
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def wants_bar(progress: Progress) -> bool:
    """Tell whether to show a bar, which by default is in a notebook or a terminal."""
    if progress is None:
        return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return progress is True


class Reporter:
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
            shown = asdict(status) | {"memory": memory, "seconds": now - self._started}
            shown["best_estimate"] = shown.pop("best_estimate")  # new keys go last
            self._function(shown)
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(bar_format="{desc}", leave=False)
        self._most_states = max(self._most_states, status.states)  # a search explores many graphs
        parts = [status.stage, f"{self._most_states:,} states", f"{memory / 1e6:,.0f} MB"]
        if status.lower_bound is not None and status.lower_bound > -math.inf:
            upper = "?" if status.upper_bound is None else f"{float(status.upper_bound):.4g}"
            parts.append(f"{float(status.lower_bound):.4g} <= optimum <= {upper}")
        if status.best_estimate is not None:
            parts.append(f"best so far about {status.best_estimate:.3g}")
        self._bar.set_description_str(f"[{now - self._started:.0f} s] {', '.join(parts)}")

    def close(self) -> None:
        """Remove the bar, if one has appeared."""
        if self._bar is not None:
            self._bar.close()
