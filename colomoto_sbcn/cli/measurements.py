"""Carry out the subcommands that take a table of measurements."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from ..advice import option
from ..api.cohort import Cohort, members_record
from ..api.compare import compare, comparison_record, comparison_text
from ..api.fit import Fit, fit, fit_record, fit_text
from ..api.problem import Problem
from ..display.comparison_report import comparison_data
from ..display.fit_report import fit_data
from ..errors import ProblemError, SBCNError, count_of, unknown
from ..fitting.parameters import KINDS
from ..model.cohort import check_count
from ..readers.files import read_bytes
from ..writers.files import write_atomically
from ..writers.problem import check_problem_path, problem_text, write_problem
from .job import cluster, given, progress, read_job
from .output import check_output, is_json, json_text, print_result, save_plots, tell
from .values import UsageError

_SHARED_KEYS = ("folds", "method", "seed", "runs", "time_limit", "memory_limit")


def run_compare(options: argparse.Namespace) -> None:
    """Compare a problem file with a table of measurements."""
    problem, in_file = read_job(options)
    _check_outputs(options, options.output, problem, in_file.get("spare"))
    found = compare(
        problem, options.data, progress=progress(options), **given(options, _SHARED_KEYS)
    )
    data = partial(comparison_data, comparison_record(found))
    try:
        print_result(options, text=partial(comparison_text, found), data=data)
    finally:
        for path in options.output:
            if is_json(path):
                write_atomically(path, json_text(options, data()))
            else:
                found.table.to_csv(path, index=False)
    save_plots(options.plot, found.plot)


def run_fit(options: argparse.Namespace) -> None:
    """Fit a problem file to a table of measurements."""
    free = _free(options.free)
    if options.folds == 0 and (options.held_out or options.plot):
        raise UsageError("--plot and --held-out show held-out predictions, so they need folds")
    problem, plan_keys = read_job(options)
    spare = plan_keys.pop("spare", None)
    _check_fit_outputs(options, problem, spare)
    with cluster(options.scheduler) as executor:
        keys = given(options, _SHARED_KEYS)
        found = fit(
            problem, options.data, free=free, executor=executor, progress=progress(options), **keys
        )
        try:
            print_result(
                options, text=partial(fit_text, found), data=partial(fit_data, fit_record(found))
            )
        finally:  # a full standard output must not lose the fit
            for path in options.output:
                _save(found, path, options, plan_keys)
        _save_held_out(found, options)
        _save_cohort(found, options, plan_keys)


def _save(found: Fit, path: str, options: argparse.Namespace, plan_keys: dict[str, Any]) -> None:
    if _suffix(path) == ".toml":
        write_problem(fit_record(found).members, path, [fit_text(found)], plan_keys)
    elif is_json(path):
        write_atomically(path, json_text(options, fit_data(fit_record(found))))
    else:
        found.parameters.to_csv(path)


def _save_held_out(found: Fit, options: argparse.Namespace) -> None:
    """Save the table and the figure of the held-out predictions, unless the fit was cut short."""
    held_out = found.held_out
    if held_out is None:
        for path in (*options.held_out, *options.plot):
            tell(f"warning: {path} is not written, as the cross-validation was not done")
        return
    for path in options.held_out:
        held_out.table.to_csv(path, index=False)
    save_plots(options.plot, held_out.plot)


def _save_cohort(found: Fit, options: argparse.Namespace, plan_keys: dict[str, Any]) -> None:
    if found.stopped_by:
        for path in options.cohort:
            tell(
                f"warning: {path} is not written, as {option(found.stopped_by)} has stopped the fit"
            )
    elif options.cohort:
        cohort = found.cohort(
            options.cohort_size, time_limit=options.time_limit, progress=progress(options)
        )
        comments = [
            f"The cohort holds {count_of(options.cohort_size, 'refit')} of this fit.",
            fit_text(found),
        ]
        for path in options.cohort:
            write_problem(members_record(cohort), path, comments, plan_keys)


def _check_fit_outputs(options: argparse.Namespace, problem: Problem | Cohort, spare: Any) -> None:
    """Refuse, before the fit, whatever could not be saved after it."""
    _check_outputs(options, [*options.output, *options.held_out, *options.cohort], problem, spare)
    members = members_record(problem)
    if options.cohort:
        check_count(len(members) * options.cohort_size)
    problem_files = [*(p for p in options.output if _suffix(p) == ".toml"), *options.cohort]
    for path in problem_files:
        check_problem_path(path)
    if problem_files:
        problem_text(members)
    if problem_files and spare is not None:
        tell("warning: the table [spare] is not fitted or saved. Copy it to the fitted file.")


def _check_outputs(
    options: argparse.Namespace, paths: list[str], problem: Problem | Cohort, spare: Any
) -> None:
    """Refuse a path that cannot be written, that is given twice, or that the job reads."""
    records = members_record(problem).problems
    if spare is not None:
        records += members_record(spare).problems
    for number, path in enumerate(paths):
        check_output(path, records, options.problem, options.data, *paths[:number])
        if Path(path).is_file() and _names(options.data, path):
            raise SBCNError(f"{path} is a schedule that the table names: choose another --output")


def _names(table: str, path: str) -> bool:
    """Tell whether a table may name the file at `path`, as a schedule."""
    if not Path(table).is_file():
        return False
    content = read_bytes(table, ProblemError).replace(b"\0", b"").lower()
    return b"schedule" in content and Path(path).name.encode("ascii", "ignore").lower() in content


def _free(words: list[str]) -> list[Any]:
    """Read ``--free``: kinds, each alone or with its names as in ``rates=AKT,ERK``."""
    free: list[Any] = []
    for word in words:
        kind, equals, names = word.partition("=")
        for own in [kind] if equals else word.split(","):
            if own not in KINDS:
                raise UsageError(f"--free: {unknown('kind of parameter', own, KINDS)}")
        if equals:
            free.append({kind: [name.strip() for name in names.split(",")]})
        else:
            free += word.split(",")
    return free


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()
