"""Read what every job starts from: its problem file, its options, and any cluster."""

import argparse
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..adapters.tools import require
from ..api.cohort import Cohort, members_record, stated_in
from ..api.problem import Problem
from ..errors import ProblemError, SBCNError
from ..model.arguments import read_path
from ..model.dynamics import SYNCHRONOUS
from ..readers.problem_file import ProblemFile, read_problem_file
from .output import check_output, tell


def read_file(options: argparse.Namespace) -> ProblemFile:
    """Read the job's problem file, with the updating that the command line may ask for."""
    written = read_problem_file(read_path(options.problem))
    if options.updating is None:
        return written
    if options.updating == SYNCHRONOUS and written.problem_keys.get("rates"):
        tell("warning: synchronous updating ignores the problem's rates")
    return _file_with(options.updating, written)


def _file_with(updating: str, written: ProblemFile) -> ProblemFile:
    cohort_keys = dict(written.cohort_keys)
    if "members" in cohort_keys:
        members = cohort_keys["members"].items()
        cohort_keys["members"] = {name: _keys_with(updating, own) for name, own in members}
    return written._replace(
        problem_keys=_keys_with(updating, written.problem_keys),
        cohort_keys=cohort_keys,
        spare=written.spare and _file_with(updating, written.spare),
    )


def _keys_with(updating: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    changed = {**keys, "updating": updating}
    if updating == SYNCHRONOUS:
        changed.pop("rates", None)
    return changed


def read_job(options: argparse.Namespace) -> tuple[Problem | Cohort, dict[str, Any]]:
    """Return the problem or the cohort of the job's file, and the options in its ``[plan]``."""
    written = read_file(options)
    problem = stated_in(written, options.problem)
    for path in options.plot:
        check_output(path, members_record(problem).problems)
    if (member := getattr(options, "member", None)) is not None:
        if not isinstance(problem, Cohort):
            raise ProblemError(f"--member needs a table [cohort] in {options.problem}")
        problem = problem[member]
    if written.spare is None:
        return problem, written.plan_keys
    return problem, written.plan_keys | {
        "spare": stated_in(written.spare, f"{options.problem}: [spare]")
    }


def given(options: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """Return those of `keys` that the command line sets."""
    return {key: value for key in keys if (value := getattr(options, key, None)) is not None}


def progress(options: argparse.Namespace) -> bool | None:
    """Return the keyword `progress` of the job: by default, a terminal gets a bar."""
    return False if options.quiet else None


def cluster(address: str | None) -> AbstractContextManager[Any]:
    """Connect to the Dask scheduler at `address`, or without one return a context of None."""
    if address is None:
        return nullcontext()
    try:
        client: AbstractContextManager[Any] = require("distributed").Client(address)
    except (OSError, ValueError) as fault:
        raise SBCNError(f"no Dask scheduler answers at {address}: {fault}") from None
    return client
