"""Saved controllers. docs/formats.md describes the layout."""

import hashlib
import json
import zlib
from typing import Any

from ..analysis.result import Result
from ..display.wording import headline, updating_note
from ..engine.budget import Budget
from ..errors import CheckError, LimitError, ProblemError, SBCNError
from ..readers.files import PathLike, decode, read_bytes
from ..solver import algorithms_for
from .problem import problem_from_data, problem_to_data, version_for
from .solution import restore_solution, solution_to_data

FORMAT = "colomoto-sbcn controller"
VERSIONS = (1, 2)
MAX_CONTROLLER_BYTES = 2 * 2**30


def to_json(result: Result) -> str:
    """A problem that release 1.0.0 could state is still written in version 1, which it reads."""
    data = {
        "format": FORMAT,
        "version": version_for(result.problem),
        "note": updating_note(result.problem),
        **headline(result),
        "stopped_by": result.solution.stopped_by,
        "problem": problem_to_data(result.problem),
        **solution_to_data(result.problem, result.solution),
    }
    if data["version"] > 1:
        data["checksum"] = _checksum(data)
    lines = (f' "{key}": {json.dumps(value)}' for key, value in data.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_CONTROLLER_BYTES:
        raise LimitError(
            "the controller is above the limit of 2 GiB for .json: save its closed loop"
        )
    return text


def read_controller(path: PathLike) -> Result:
    text = decode(read_bytes(path, ProblemError, MAX_CONTROLLER_BYTES), str(path), ProblemError)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as fault:
        raise ProblemError(
            f"{path}: not valid JSON ({fault}). Only .json restores a controller."
        ) from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ProblemError(f"{path}: not a controller saved by save() or --output")
    if data.get("version") not in VERSIONS:
        raise ProblemError(
            f"{path}: format version {data.get('version')!r} is not known to this release, which "
            f"reads versions 1 and 2. Upgrade colomoto-sbcn."
        )
    try:
        return _restore(data, str(path))
    except LimitError as fault:
        raise LimitError(f"{path}: {fault}") from None
    except (
        SBCNError,
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        zlib.error,
    ) as fault:
        cause = fault.cause if isinstance(fault, CheckError) else str(fault)
        cause = f"{cause} is missing" if isinstance(fault, KeyError) else cause
        raise ProblemError(f"{path}: the saved controller is damaged: {cause}") from None


def _restore(data: dict[str, Any], source: str) -> Result:
    problem = problem_from_data(data["problem"], source)
    algorithms_for(problem)
    if data["version"] != version_for(problem):
        raise ValueError(f"its problem is not one of format version {data['version']}")
    if data["version"] > 1 and data["checksum"] != _checksum(data):
        raise ValueError("its content does not match its checksum")
    result = Result(problem, restore_solution(data, problem, Budget()))
    if data["version"] == 1:  # it has no checksum, but its run gives every figure
        is_consistent = result.gap >= 0 and result.value.cost == max(result.value.start_costs)
        if not is_consistent or any(data[key] != own for key, own in headline(result).items()):
            raise ValueError("its run does not cost what the file says")
    return result


def _checksum(data: dict[str, Any]) -> str:
    """Return a digest of the content, whatever the order of its keys and its spacing."""
    content = {key: value for key, value in data.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
