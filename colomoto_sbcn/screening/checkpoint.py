"""Keep a screen's finished rows in a file, one JSON line each, so that it can resume.

docs/formats.md describes the layout.
"""

import json
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import IO, Any

from ..analysis.screen_rows import FAILED, INFEASIBLE, LIMIT, NOT_PROVED, OPTIMAL, Row, Targets
from ..display.json_report import finite_data
from ..engine.budget import Budget
from ..errors import ProblemError, SBCNError
from ..explicit.solution import Cost, bounds_meet
from ..model.numbers import read_stored, read_weight
from ..model.problem import ControlProblem
from ..readers.files import PathLike, read_bytes
from ..solver import DEFAULT_SECONDS
from ..storage.files import check_checksum, checksum_of, with_checksum
from ..storage.migration import as_once_solved, has_changed_meaning
from ..storage.plan import cost_from_data, options_to_data, timetable_from_data, timetable_to_data
from ..storage.problem import (
    problem_from_data,
    problem_to_data,
    time_to_data,
)
from ..system.reduction import reduced_system
from ..writers.files import check_writable, is_stream, write_atomically
from .candidates import Planning, ScreenSpec
from .plan_rows import CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED
from .rows import with_held_cost

FORMAT = "colomoto-sbcn screen"
VERSIONS = (1, 2, 3, 4)
MAX_CHECKPOINT_BYTES = 2 * 2**30

_COSTS = ("cost", "lower_bound", "transient_cost", "constant_cost", "upper_bound")
_SECONDS_BETWEEN_SYNCS = 1.0
_DAMAGE = (SBCNError, LookupError, TypeError, ValueError, AttributeError, RecursionError)
_STATUSES = (OPTIMAL, NOT_PROVED, INFEASIBLE, LIMIT)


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
            "memory_limit": self._spec.planning and self._spec.planning.memory_limit,
            **{_stored_name(key, self._spec): value for key, value in row._asdict().items()},
        }
        for key in ("schedule", "unit", "cells", "viability", "held_error"):
            del record[key]
        if self._spec.problem.counts_cells:
            record |= {"cells": row.cells, "viability": finite_data(row.viability)}
        if self._spec.planning:
            for key in (*_COSTS, "held_cost"):
                record[_stored_name(key, self._spec)] = finite_data(getattr(row, key))
            record["held_error"] = row.held_error
            if self._spec.holds_each_set:
                record["held_only"] = True
            record["offers"] = _offers(self._spec, targets)
            record["schedule"] = row.schedule and timetable_to_data(row.schedule)
        try:
            line = _line(record)
            while line:  # unbuffered, or a full disk would fail once more as the file closes
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as fault:
            raise SBCNError(f"{self._file.name}: cannot be written: {fault.strerror}") from None


def _line(record: dict[str, Any]) -> bytes:
    """Return a line of the file, with fractions as strings and with its checksum."""
    plain = {key: str(own) if isinstance(own, Fraction) else own for key, own in record.items()}
    return json.dumps(with_checksum(plain)).encode() + b"\n"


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
    header = {"format": FORMAT, "version": VERSIONS[-1], "problem": problem_to_data(spec.problem)}
    first_line = _line(header | _screen_to_data(spec))
    # Unlike Path.exists, this does not raise for a name that is too long.
    if not os.path.exists(path) or Path(path).stat().st_size == 0:  # noqa: PTH110
        write_atomically(path, first_line)
    data = read_bytes(path, ProblemError, MAX_CHECKPOINT_BYTES)
    *lines, torn = data.split(b"\n")
    version = _check_header(lines[0] if lines else b"", spec, path)
    records = dict(_records(lines, version, path))
    rows = dict(_read_rows(records, spec, path))
    check_writable(path)
    if version < VERSIONS[-1]:  # new rows are about to join the old ones
        write_atomically(path, b"".join([first_line, *map(_line, records.values())]))
    elif torn:
        os.truncate(path, len(data) - len(torn))  # the part of a line that a kill cut short
    with Path(path).open("ab", buffering=0) as file:
        yield Checkpoint(spec, rows, file)


def _screen_to_data(spec: ScreenSpec) -> dict[str, Any]:
    """Return what tells one screen of a problem from another, whatever their candidates."""
    data = _planning_to_data(spec)
    if spec.drugs:  # the rows of a panel lack the other inputs
        data["panel"] = True
    return data


def _planning_to_data(spec: ScreenSpec) -> dict[str, Any]:
    """Return what tells one screen by `plan` from another: its options, and its members.

    What is on offer of each candidate is stored with the rows, so that candidates can be added.
    """
    if spec.planning is None:
        return {}
    _, options, method, seed, _ = spec.planning
    options = replace(options, spare=spec.spare)  # without the candidates
    keys = {k: v for k, v in options_to_data(options).items() if k not in ("doses", "max_time_on")}
    if spec.spare:
        keys["spare"] = checksum_of(keys["spare"])
    in_every_row = () if spec.drugs else spec.problem.network.inputs
    keys |= {"offers": _offers(spec, in_every_row), "method": method, "seed": seed}
    members = spec.members
    cohort = [
        [name, str(weight), checksum_of(_as_compared(problem_to_data(problem)))]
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


def _as_compared(problem: dict[str, Any]) -> dict[str, Any]:
    """Return a problem's data without the start in its models' files, which no row depends on."""
    modes = [
        [mode, {key: value for key, value in model.items() if key != "start"}]
        for mode, model in problem["modes"]
    ]
    return problem | {"modes": modes}


def _different(path: PathLike, what: str, remedy: str = "Choose another path.") -> ProblemError:
    return ProblemError(f"{path} is the checkpoint of a different problem ({what}). {remedy}")


def _check_header(line: bytes, spec: ScreenSpec, path: PathLike) -> int:
    """Return a file's version, and refuse it unless it is a checkpoint of this problem."""
    try:
        header = json.loads(line)
        is_checkpoint = header["format"] == FORMAT
        version = header["version"]
        is_old = version != VERSIONS[-1]
        stored = None
        if version in VERSIONS:
            stored = problem_from_data(header["problem"], str(path), is_old)
    except _DAMAGE:
        is_checkpoint = False
    if not is_checkpoint:
        raise ProblemError(f"{path}: not a screen checkpoint. Choose another path.")
    if stored is None:
        raise ProblemError(f"{path}: format version {version!r} needs a later colomoto-sbcn")
    theirs = {key: header.get(key) for key in ("plan", "cohort", "panel")}
    ours = _screen_to_data(spec)
    for data, problem in ((theirs, stored), (ours, spec.problem)):
        data |= _as_compared(problem_to_data(as_once_solved(problem) if is_old else problem))
    if different := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise _different(path, ", ".join(different).replace("modes", "rules"))
    return int(version)


@contextmanager
def _reading_line(number: int, path: PathLike) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise ProblemError(f"{path}, line {number}: damaged. Remove that line to go on.") from None


def _records(lines: list[bytes], version: int, path: PathLike) -> Iterator[tuple[int, Any]]:
    """Yield the number and the content of each row's line. An old row says which version it has."""
    for number, line in enumerate(lines[1:], start=2):
        if line.strip():
            with _reading_line(number, path):
                record = json.loads(line)
                if version == VERSIONS[-1]:
                    check_checksum(record)
                else:
                    record["version"] = version
            yield number, record


def _read_rows(
    records: Mapping[int, Any], spec: ScreenSpec, path: PathLike
) -> Iterator[tuple[Targets, Row]]:
    """Yield the stored rows that belong to this screen and need no solving again."""
    order = {name: place for place, name in enumerate(spec.prices)}

    @cache
    def has_changed(*targets: str) -> bool:
        added = spec.setup_of(targets)
        return any(has_changed_meaning(problem, added) for problem in spec.members.problems)

    for number, record in records.items():
        with _reading_line(number, path):
            prices = {name: read_weight(price, name) for name, price in record["prices"].items()}
            is_wanted = prices.keys() <= order.keys()
            row, is_offered_alike = _row_in(record, spec), True
            if spec.planning and is_wanted:
                is_offered_alike = record["offers"] == _offers(spec, prices)
                row = _with_schedule(row, record["schedule"], spec.planning)
            is_final = row.is_proved or not (_may_get_further(record, row, spec) or _is_beaten(row))
        for name, price in prices.items():
            if spec.prices.get(name, price) != price:
                remedy = f"To go on with it, give {name} the price {price}, or choose another path."
                raise _different(path, "price", remedy)
        if not is_offered_alike:
            raise _different(path, "plan")
        is_whole = row.cost is None or row.infeasible_states is not None
        if not (is_wanted and is_final and is_whole):
            continue
        if record.get("held_only", False) != spec.holds_each_set:
            continue  # a further candidate has brought a choice of doses, or has taken it away
        targets = tuple(sorted(prices, key=order.__getitem__))
        if "version" in record and (has_changed() or any(map(has_changed, targets))):
            continue
        if "held_cost" not in record:  # release 1.0.0 did not store it
            problem = spec.problem_with(targets)
            row = with_held_cost(row, spec, targets, problem, reduced_system(problem), {}, Budget())
        yield targets, row


def _row_in(record: dict[str, Any], spec: ScreenSpec) -> Row:
    """Read a row of any version, without its schedule."""
    record = record | {"cost": record[_stored_name("cost", spec)]}
    message = record["message"]
    if "version" in record:  # an old row has these facts only in its message
        record["is_simulated"] = CONSTANT_IS_SIMULATED in message or HELD_IS_SIMULATED in message
        record["has_met_memory_limit"] = "memory" in message
        if not (spec.problem.is_stochastic or spec.planning):  # release 1.0.0 stored neither
            record |= {"upper_bound": record["cost"], "standard_error": 0}
    costs: dict[str, Any] = {key: _read_cost(record[key], key, spec) for key in _COSTS}
    if spec.problem.is_growth_rate and record["schedule"] and costs["cost"] is None:
        costs |= dict.fromkeys(("cost", "lower_bound", "upper_bound"), -math.inf)  # all cells die
    row = Row(
        record["status"],
        message=message,
        infeasible_states=_infeasible_states(record, spec.problem),
        standard_error=float(record["standard_error"]),
        held_cost=_read_cost(record.get("held_cost"), "held_cost", spec),
        held_error=record.get("held_error", None if record["is_simulated"] else 0.0),
        is_simulated=record["is_simulated"],
        has_met_memory_limit=record["has_met_memory_limit"],
        cells=record.get("cells"),
        viability=record.get("viability"),
        unit=spec.problem.cost_unit,
        **costs,
    )
    # An old row has no checksum, so this is all that can show damage to it.
    if row.status not in _STATUSES or (row.status == OPTIMAL and not _costs_its_bound(row)):
        raise ValueError("the row contradicts itself")
    return row


def _costs_its_bound(row: Row) -> bool:
    if row.cost is None or row.lower_bound is None:
        return False
    return bool(row.standard_error) or bounds_meet(
        min(row.lower_bound, row.cost), max(row.lower_bound, row.cost), row.unit
    )


def _may_get_further(record: dict[str, Any], row: Row, spec: ScreenSpec) -> bool:
    """Tell whether a row that is not proved may have more time or memory now than it had."""
    if record["time_limit"] < (spec.time_limit or DEFAULT_SECONDS):
        return True
    had = record.get("memory_limit")
    if had is None:  # it had what was free, and more may be free now
        return row.has_met_memory_limit
    has = spec.planning.memory_limit if spec.planning else None
    return has is None or has > had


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
