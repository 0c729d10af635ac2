"""Saved controllers. docs/formats.md describes the layout."""

import json
import zlib
from typing import Any

from ..control.objective_result import ObjectiveResult
from ..control.result import AnyResult, Result
from ..control.wording import headline, updating_note
from ..engine.budget import Budget
from ..errors import LimitError, ProblemError, SBCNError
from ..readers.files import PathLike, decode, read_bytes
from .feedback import feedback_to_data, restore_feedback
from .law import law_to_data, restore_law
from .long_run import checksum, long_run_to_data, restore_under_chance
from .objective import objective_to_data, restore_objective
from .problem import problem_from_data, problem_to_data, version_for
from .run import restore_with_run, run_to_data

FORMAT = "colomoto-sbcn controller"
VERSIONS = (1, 2)
MAX_CONTROLLER_BYTES = 2 * 2**30


def to_json(result: AnyResult) -> str:
    """A problem that release 1.0.0 could state is still written in version 1, which it reads."""
    data = {
        "format": FORMAT,
        "version": version_for(result.problem),
        "note": updating_note(result.problem),
        **headline(result),
        "stopped_by": result.solution.stopped_by,
        "problem": problem_to_data(result.problem),
        "feedback": feedback_to_data(result.feedback) if result.feedback else None,
    }
    if result.solution.law:
        data["law"] = law_to_data(result.solution.law)
    if isinstance(result, Result):
        data["run"] = run_to_data(result.problem, result.solution.run)
    elif isinstance(result, ObjectiveResult):
        data |= objective_to_data(result)
    else:
        data["long_run"] = long_run_to_data(result)
    if data["version"] > 1:
        data["checksum"] = checksum(data)
    lines = (f' "{key}": {json.dumps(value)}' for key, value in data.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_CONTROLLER_BYTES:
        raise LimitError(
            "the controller is above the limit of 2 GiB for .json: save its closed loop"
        )
    return text


def read_controller(path: PathLike) -> AnyResult:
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
        cause = str(fault).removeprefix("internal check failed: ").partition(". This is a bug")[0]
        cause = f"{cause} is missing" if isinstance(fault, KeyError) else cause
        raise ProblemError(f"{path}: the saved controller is damaged: {cause}") from None


def _restore(data: dict[str, Any], source: str) -> AnyResult:
    problem, budget = problem_from_data(data["problem"], source), Budget()
    if data["version"] != version_for(problem):
        raise ValueError(f"its problem is not one of format version {data['version']}")
    if data["version"] > 1 and data["checksum"] != checksum(data):
        raise ValueError("its content does not match its checksum")
    law = restore_law(data.get("law"), problem)
    if problem.is_stochastic and law and data["feedback"] is None:
        return restore_under_chance(data, problem, None, law)
    feedback = restore_feedback(data["feedback"], problem, budget)
    if problem.objective_key:
        return restore_objective(data, problem, feedback, budget)
    if problem.is_stochastic:
        return restore_under_chance(data, problem, feedback, law)
    return restore_with_run(data, problem, feedback, law, budget)
