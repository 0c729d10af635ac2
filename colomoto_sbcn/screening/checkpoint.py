"""Keep a screen's finished rows in a file, one JSON line each, so that it can resume.

docs/formats.md describes the layout.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from ..analysis.screen_rows import FAILED, INFEASIBLE, Row, Targets
from ..engine.budget import Budget
from ..errors import ProblemError, SBCNError
from ..explicit.solution import Cost
from ..model.numbers import read_stored, read_weight
from ..model.problem import ControlProblem
from ..readers.files import PathLike, read_bytes
from ..solver import DEFAULT_SECONDS
from ..storage.problem import VERSIONS, problem_from_data, problem_to_data, version_for
from ..system.reduction import reduced_system
from ..writers.files import is_stream, write_atomically
from .candidates import ScreenSpec
from .rows import CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED, with_held_cost

FORMAT = "colomoto-sbcn screen"
MAX_CHECKPOINT_BYTES = 2 * 2**30

_COSTS = ("cost", "lower_bound", "transient_cost", "constant_cost", "upper_bound")
_SECONDS_BETWEEN_SYNCS = 1.0


class Checkpoint:
    """Holds the finished rows of a screen, and appends new ones to its file if it has one."""

    def __init__(self, spec: ScreenSpec, rows: dict[Targets, Row], file: IO[bytes] | None) -> None:
        self.rows = rows
        self._spec, self._file, self._synced = spec, file, time.monotonic()

    def add(self, targets: Targets, row: Row) -> None:
        """Keep a finished row, and write it to the file unless it is a failure."""
        self.rows[targets] = row
        if self._file is None or row.status == FAILED:  # a failure is worth another try
            return
        record = {
            "prices": {name: str(self._spec.prices[name]) for name in targets},
            "time_limit": self._spec.time_limit or DEFAULT_SECONDS,
            **{_stored_name(key, self._spec): value for key, value in row._asdict().items()},
        }
        del record["is_simulated"]  # the format has that in the message
        try:
            line = json.dumps(record, default=str).encode() + b"\n"
            while line:  # unbuffered, or a full disk would fail once more as the file closes
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as fault:
            raise SBCNError(f"{self._file.name}: cannot be written: {fault.strerror}") from None


@contextmanager
def open_checkpoint(path: PathLike | None, spec: ScreenSpec) -> Iterator[Checkpoint]:
    """Open or create the checkpoint at `path`, with the rows that need no solving again.

    With None for `path`, the rows are kept in memory only.
    """
    if path is None:
        yield Checkpoint(spec, {}, None)
        return
    if spec.problem.has_functions:
        raise ProblemError(
            "a checkpoint cannot tell if a Python function has changed: use expressions"
        )
    if is_stream(path):
        raise ProblemError(f"{path}: a checkpoint is read back, so it cannot be a pipe or a device")
    # Unlike Path.exists, this does not raise for a name that is too long.
    if not os.path.exists(path) or Path(path).stat().st_size == 0:  # noqa: PTH110
        header = {
            "format": FORMAT,
            "version": version_for(spec.problem),
            "problem": problem_to_data(spec.problem),
        }
        write_atomically(path, json.dumps(header) + "\n")
    data = read_bytes(path, ProblemError, MAX_CHECKPOINT_BYTES)
    *lines, torn = data.split(b"\n")
    _check_header(lines[0] if lines else b"", spec, path)
    rows = dict(_read_rows(lines, spec, path))
    if not os.access(path, os.W_OK):
        raise SBCNError(f"{path}: cannot be written")
    with Path(path).open("ab", buffering=0) as file:
        file.truncate(len(data) - len(torn))  # the part of a line that a kill cut short
        yield Checkpoint(spec, rows, file)


def _check_header(line: bytes, spec: ScreenSpec, path: PathLike) -> None:
    """Refuse a file whose first line is not that of a checkpoint of this problem."""
    try:
        header = json.loads(line)
        is_checkpoint = header["format"] == FORMAT
        version = header["version"]
        stored = problem_from_data(header["problem"], str(path)) if version in VERSIONS else None
    except (SBCNError, LookupError, TypeError, ValueError, AttributeError, RecursionError):
        is_checkpoint = False
    if not is_checkpoint:
        raise ProblemError(f"{path}: not a screen checkpoint. Choose another path.")
    if stored is None:
        raise ProblemError(f"{path}: format version {version!r} needs a later colomoto-sbcn")
    theirs, ours = problem_to_data(stored), problem_to_data(spec.problem)
    if different := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        what = ", ".join(different).replace("modes", "rules")
        raise ProblemError(
            f"{path} is the checkpoint of a different problem ({what}). Choose another path."
        )


def _read_rows(
    lines: list[bytes], spec: ScreenSpec, path: PathLike
) -> Iterator[tuple[Targets, Row]]:
    """Yield the stored rows that belong to this screen and need no solving again.

    A set that met its time limit is solved again only under a longer one.
    """
    order = {name: place for place, name in enumerate(spec.prices)}
    for number, line in enumerate(lines[1:], start=2):
        if not line.strip():
            continue
        try:
            record: dict[str, Any] = json.loads(line)
            prices = {name: read_weight(price, name) for name, price in record["prices"].items()}
            record["cost"] = record[_stored_name("cost", spec)]
            if not spec.problem.is_stochastic:  # release 1.0.0 stored neither
                record |= {"upper_bound": record["cost"], "standard_error": 0}
            costs: dict[str, Any] = {key: _read_cost(record[key], key, spec) for key in _COSTS}
            costs["held_cost"] = _read_cost(record.get("held_cost"), "held_cost", spec)
            costs["standard_error"] = float(record["standard_error"])
            notes = (CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED)
            costs["is_simulated"] = any(note in record["message"] for note in notes)
            unserved = _infeasible_states(record, spec.problem)
            row = Row(
                record["status"], message=record["message"], infeasible_states=unserved, **costs
            )
            had_less_time = record["time_limit"] < (spec.time_limit or DEFAULT_SECONDS)
        except (SBCNError, LookupError, TypeError, ValueError, AttributeError, RecursionError):
            raise ProblemError(
                f"{path}, line {number}: damaged. Remove that line to go on."
            ) from None
        if any(spec.prices.get(name, price) != price for name, price in prices.items()):
            raise ProblemError(
                f"{path} is the checkpoint of a different problem (price). Choose another path."
            )
        is_final = row.is_proved or not (had_less_time or _is_beaten(row))
        is_whole = row.cost is None or row.infeasible_states is not None
        if prices.keys() <= order.keys() and is_final and is_whole:
            targets = tuple(sorted(prices, key=order.__getitem__))
            if "held_cost" not in record:  # release 1.0.0 did not store it
                problem = spec.problem_with(targets)
                row = with_held_cost(
                    row, spec, targets, problem, reduced_system(problem), {}, Budget()
                )
            yield targets, row


def _stored_name(field: str, spec: ScreenSpec) -> str:
    """Return the key under which the file stores a field of `Row`."""
    if field != "cost":
        return field
    return "total_cost" if spec.problem.objective.is_total else "average_cost"


def _read_cost(written: object, key: str, spec: ScreenSpec) -> Cost | None:
    if written is None:
        return None
    cost = read_stored(written, key)
    return float(cost) if spec.problem.is_stochastic else cost


def _infeasible_states(record: dict[str, Any], problem: ControlProblem) -> int | None:
    """Return a stored row's number of infeasible starts, or None if it cannot be told.

    Release 1.0.0 did not store the count. A set that has a cost but no count is solved again.
    """
    if (count := record.get("infeasible_states")) is not None:
        if type(count) is not int or not 0 <= count <= problem.initial_count:
            raise ValueError("not a count of initial states")
        return count
    if record["status"] == INFEASIBLE:
        return problem.initial_count
    serves_all = problem.initial_count == 1 or not problem.constraints
    return 0 if serves_all and record["cost"] is not None else None


def _is_beaten(row: Row) -> bool:
    """Tell whether a row costs more than a constant treatment, as one of release 1.0.0 could."""
    if row.cost is None or row.constant_cost is None:
        return False
    return isinstance(row.cost, Fraction) and row.constant_cost < row.cost
