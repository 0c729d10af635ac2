"""Keep a screen's finished rows in a file, one JSON line each, so that it can resume.

docs/formats.md describes the layout.
"""

import json
import math
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from ..analysis.screen_rows import FAILED, INFEASIBLE, Row, Targets
from ..display.plan_data import finite_data
from ..engine.budget import Budget
from ..errors import ProblemError, SBCNError
from ..explicit.solution import Cost
from ..model.numbers import read_stored, read_weight
from ..model.problem import ControlProblem
from ..readers.files import PathLike, read_bytes
from ..solver import DEFAULT_SECONDS
from ..storage.files import checksum_of
from ..storage.plan import cost_from_data, options_to_data, timetable_from_data, timetable_to_data
from ..storage.problem import (
    VERSIONS,
    problem_from_data,
    problem_to_data,
    time_to_data,
    version_for,
)
from ..system.reduction import reduced_system
from ..writers.files import is_stream, write_atomically
from .candidates import Planning, ScreenSpec
from .plan_rows import CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED
from .rows import with_held_cost

FORMAT = "colomoto-sbcn screen"
MAX_CHECKPOINT_BYTES = 2 * 2**30

_COSTS = ("cost", "lower_bound", "transient_cost", "constant_cost", "upper_bound")
_SECONDS_BETWEEN_SYNCS = 1.0
_VERSION_WITH_PLANS = 3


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
        del record["is_simulated"], record["schedule"]  # the former is in the message
        if self._spec.planning:
            record |= {key: finite_data(record[key]) for key in ("lower_bound", "upper_bound")}
            record["offers"] = _offers(self._spec, targets)
            record["schedule"] = row.schedule and timetable_to_data(row.schedule)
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
    if any(problem.has_functions for problem in spec.members.problems):
        raise ProblemError(
            "a checkpoint cannot tell if a Python function has changed: use expressions"
        )
    if is_stream(path):
        raise ProblemError(f"{path}: a checkpoint is read back, so it cannot be a pipe or a device")
    # Unlike Path.exists, this does not raise for a name that is too long.
    if not os.path.exists(path) or Path(path).stat().st_size == 0:  # noqa: PTH110
        header = {
            "format": FORMAT,
            "version": _VERSION_WITH_PLANS if spec.planning else version_for(spec.problem),
            "problem": problem_to_data(spec.problem),
            **_planning_to_data(spec),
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


def _planning_to_data(spec: ScreenSpec) -> dict[str, Any]:
    """Return what tells one screen by `plan` from another: its options, and its members.

    What is on offer of each candidate is stored with the rows, so that candidates can be added.
    """
    if spec.planning is None:
        return {}
    _, options, method, seed, _ = spec.planning
    keys = {k: v for k, v in options_to_data(options).items() if k not in ("doses", "max_time_on")}
    keys |= {"offers": _offers(spec, spec.problem.network.inputs), "method": method, "seed": seed}
    members = spec.members
    cohort = [
        [name, str(weight), checksum_of(problem_to_data(problem))]
        for name, weight, problem in zip(
            members.names, members.weights, members.problems, strict=False
        )
    ]
    return {"plan": keys, **({"cohort": cohort} if cohort else {})}


def _offers(spec: ScreenSpec, inputs: Iterable[str]) -> dict[str, Any]:
    """Return the doses and the budget of each of these inputs, as plain data."""
    assert spec.planning is not None
    doses, budgets = spec.planning.options.doses, spec.planning.options.max_time_on
    return {n: [[*map(time_to_data, doses[n])], time_to_data(budgets.get(n))] for n in inputs}


def _different(path: PathLike, what: str) -> ProblemError:
    return ProblemError(
        f"{path} is the checkpoint of a different problem ({what}). Choose another path."
    )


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
    theirs = problem_to_data(stored) | {key: header.get(key) for key in ("plan", "cohort")}
    ours = problem_to_data(spec.problem) | _planning_to_data(spec)
    if different := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise _different(path, ", ".join(different).replace("modes", "rules"))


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
            if not (spec.problem.is_stochastic or spec.planning):  # release 1.0.0 stored neither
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
            is_offered_alike = True
            if spec.planning and prices.keys() <= order.keys():
                is_offered_alike = record["offers"] == _offers(spec, prices)
                row = _with_schedule(row, record["schedule"], spec.planning)
            had_less_time = record["time_limit"] < (spec.time_limit or DEFAULT_SECONDS)
        except (SBCNError, LookupError, TypeError, ValueError, AttributeError, RecursionError):
            raise ProblemError(
                f"{path}, line {number}: damaged. Remove that line to go on."
            ) from None
        if any(spec.prices.get(name, price) != price for name, price in prices.items()):
            raise _different(path, "price")
        if not is_offered_alike:
            raise _different(path, "plan")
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


def _with_schedule(row: Row, phases: list[Any] | None, planning: Planning) -> Row:
    """Add a stored schedule to its row. A bound that is not stored is then infinite."""
    if phases is None:
        return row
    return row._replace(
        schedule=timetable_from_data(phases, planning.members.first, planning.options.repeats),
        lower_bound=-math.inf if row.lower_bound is None else row.lower_bound,
        upper_bound=math.inf if row.upper_bound is None else row.upper_bound,
    )


def _stored_name(field: str, spec: ScreenSpec) -> str:
    """Return the key under which the file stores a field of `Row`."""
    if field != "cost":
        return field
    return "total_cost" if spec.problem.objective.is_total else "average_cost"


def _read_cost(written: object, key: str, spec: ScreenSpec) -> Cost | None:
    if written is None:
        return None
    if spec.planning:  # a plan's costs may be of either kind, whatever its problem
        return cost_from_data(written)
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
