"""Carry out the subcommands that take a problem or a cohort: plan, evaluate and screen."""

import argparse
import json
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..adapters.tools import require
from ..api.cohort import Cohort, members_record, stated_in
from ..api.evaluate import evaluate, evaluation_record, evaluation_text
from ..api.plan import Plan, check_plan_path, plan, plan_record
from ..api.problem import Problem
from ..api.schedule import Schedule, schedule_record
from ..api.screen import screen
from ..console import show
from ..display.plan_data import evaluation_data, plan_data
from ..display.plan_report import schedule_line
from ..display.screen_text import screen_text
from ..errors import ProblemError, SBCNError, errors_at
from ..model.arguments import read_path
from ..model.plan_options import PLAN_KEYS
from ..readers.problem_file import read_problem_file
from ..writers.escaping import to_csv
from ..writers.files import write_atomically
from .output import check_output, check_plot, save_plot

if TYPE_CHECKING:
    from ..api.screen_table import ScreenTable


def _read(options: argparse.Namespace) -> tuple[Problem | Cohort, dict[str, Any]]:
    """Return the problem or the cohort of the job's file, and the options in its ``[plan]``."""
    written = read_problem_file(read_path(options.problem))
    problem = stated_in(written, options.problem)
    check_plot(options.plot, members_record(problem).problems)
    return problem, written.plan_keys


def _given(options: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """Return those of `keys` that the command line sets."""
    return {key: value for key in keys if (value := getattr(options, key, None)) is not None}


def _check_members_output(
    options: argparse.Namespace, problem: Problem | Cohort, *others: str | None
) -> None:
    if not options.members:
        return
    if not isinstance(problem, Cohort):
        raise ProblemError(f"--members needs a table [cohort] in {options.problem}")
    if Path(options.members).suffix.lower() != ".csv":
        raise SBCNError(f"{options.members}: the members are written as .csv")
    check_output(
        options.members, members_record(problem).problems, options.problem, options.output, *others
    )


def run_plan(options: argparse.Namespace) -> None:
    """Find the best schedule for a problem file, with the options of its table ``[plan]``."""
    problem, keys = _read(options)
    if options.output:
        check_plan_path(options.output)
        check_output(options.output, members_record(problem).problems, options.problem)
    _check_members_output(options, problem)
    with errors_at(options.problem):
        found = plan(problem, **keys | _given(options, PLAN_KEYS))
    try:
        show(f"{json.dumps(plan_data(plan_record(found))) if options.json else found}\n")
    finally:  # a full standard output must not lose the search
        if options.output:
            found.save(options.output)
        if options.members:
            found.members.to_csv(options.members)
    save_plot(options.plot, found.plot)


def run_evaluate(options: argparse.Namespace) -> None:
    """Evaluate a schedule, or no treatment, on a problem file."""
    (problem, _), path = _read(options), options.schedule
    treatment = path and (Plan if Path(path).suffix.lower() == ".json" else Schedule).load(path)
    suffix = Path(options.output or "").suffix.lower()
    if options.output:
        if suffix not in (".csv", ".json"):
            raise SBCNError(
                f"{options.output}: give .csv for the time course, or .json for the figures"
            )
        check_output(options.output, members_record(problem).problems, options.problem, path)
    _check_members_output(options, problem, path)
    keys = _given(options, ("method", "seed", "runs", "time_limit", "memory_limit"))
    with _cluster(options.scheduler) as executor:
        found = evaluate(problem, treatment, executor=executor, **keys)
    is_wanted = options.json or suffix == ".json"
    data = json.dumps(evaluation_data(evaluation_record(found))) if is_wanted else ""
    try:
        show(f"{data if options.json else evaluation_text(found)}\n")
    finally:
        if options.members:
            found.members.to_csv(options.members)
        if suffix == ".csv":
            table = found.to_dataframe()
            rows = [["time", *table.columns], *table.itertuples(name=None)]
            write_atomically(options.output, to_csv(rows))
        elif options.output:
            write_atomically(options.output, f"{data}\n")
    save_plot(options.plot, found.plot)


def run_screen(options: argparse.Namespace) -> None:
    """Screen a problem file."""
    problem, keys = _read(options)
    keys |= _given(options, ("max_changes",))
    if options.time_limit is not None:
        keys.pop("time_limit", None)
    if options.output:
        if Path(options.output).suffix.lower() not in (".csv", ".txt", ""):
            raise SBCNError(f"{options.output}: the table is written as .csv")
        check_output(
            options.output, members_record(problem).problems, options.problem, options.checkpoint
        )

    def nodes(words: list[str]) -> str | list[str]:
        known = members_record(problem).first.network.names
        names = [name for word in words for name in ([word] if word in known else word.split(","))]
        return "all" if names == ["all"] else names

    with _cluster(options.scheduler) as executor:
        table = screen(
            problem,
            inhibit=nodes(options.inhibit),
            activate=nodes(options.activate),
            exclude=nodes(options.exclude),
            size=options.size,
            price=_price(options.price),
            time_limit=options.time_limit,
            executor=executor,
            checkpoint=options.checkpoint,
            plan=keys if keys or options.plan or isinstance(problem, Cohort) else None,
        )
    _write_rows(table, options.output)
    save_plot(options.plot, table.plot_targets)


def _write_rows(table: "ScreenTable", path: str | None) -> None:
    """Give the rows of a screen as CSV or, in a terminal, as a short table."""
    from ..api.screen_table import screen_record

    if not path and sys.stdout is not None and sys.stdout.isatty():
        show(screen_text(table, screen_record(table).rows))
        return
    if "schedule" in table.columns:
        first = screen_record(table).spec.planning.members.first  # type: ignore[union-attr]
        lines = [
            own and schedule_line(first, schedule_record(own), None) for own in table["schedule"]
        ]
        table = table.assign(schedule=lines)
    rows = ([";".join(targets), *rest] for targets, *rest in table.itertuples(index=False))
    text = to_csv([table.columns, *rows])
    if path:
        write_atomically(path, text)
    else:
        show(text.replace("\r\n", "\n"), as_data=True)


def _price(words: list[str]) -> str | dict[str, str]:
    """Read ``--price``: one number, or pairs such as ``X_off=2``."""
    if all("=" in word for word in words):
        return dict(word.rsplit("=", 1) for word in words)
    if len(words) > 1:
        raise ProblemError("--price takes one number, or pairs such as X_off=2")
    return words[0]


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    """Connect to the Dask scheduler at `address`, or without one return a context of None."""
    if address is None:
        return nullcontext()
    try:
        client: AbstractContextManager[Any] = require("distributed").Client(address)
    except (OSError, ValueError) as fault:
        raise SBCNError(f"no Dask scheduler answers at {address}: {fault}") from None
    return client
