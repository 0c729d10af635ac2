"""Carry out the subcommands that take a problem or a cohort: all that give it a treatment."""

import argparse
import json
import re
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..adapters.tools import require
from ..api.cohort import Cohort, members_record, stated_in
from ..api.doses import dose_response
from ..api.evaluate import evaluate, evaluation_record, evaluation_text
from ..api.plan import Plan, check_plan_path, plan, plan_record
from ..api.problem import Problem
from ..api.schedule import Schedule, schedule_record
from ..api.screen import screen
from ..console import show
from ..display.dose_report import dose_data, dose_headings, dose_sheet
from ..display.json_report import evaluation_data, plan_data
from ..display.plan_report import as_dosed, schedule_line
from ..display.screen_text import screen_text
from ..display.sheet import as_text
from ..errors import ProblemError, SBCNError, errors_at
from ..model.arguments import read_path
from ..model.plan_options import PLAN_KEYS
from ..readers.problem_file import read_problem_file
from ..writers.escaping import to_csv
from ..writers.files import write_atomically
from .output import check_output, check_plots, check_suffixes, save_plots

if TYPE_CHECKING:
    from ..api.screen_table import ScreenTable

_WEIGHTED = re.compile(r"(.*[^<>=!])=([^=]+)")
"""A term with its weight. The "=" of a comparison is none."""


def read_job(options: argparse.Namespace) -> tuple[Problem | Cohort, dict[str, Any]]:
    """Return the problem or the cohort of the job's file, and the options in its ``[plan]``."""
    written = read_problem_file(read_path(options.problem))
    problem = stated_in(written, options.problem)
    check_plots(options.plot, members_record(problem).problems)
    if written.spare is None:
        return problem, written.plan_keys
    return problem, written.plan_keys | {
        "spare": stated_in(written.spare, f"{options.problem}: [spare]")
    }


def given(options: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """Return those of `keys` that the command line sets."""
    return {key: value for key in keys if (value := getattr(options, key, None)) is not None}


def _check_outputs(
    options: argparse.Namespace, problem: Problem | Cohort, *own: str | None, spare: Any = None
) -> None:
    """Refuse an output that cannot be written, or that is among the job's `own` files."""
    records, members = members_record(problem).problems, getattr(options, "members", [])
    records += members_record(spare).problems if spare is not None else ()
    if members and not isinstance(problem, Cohort):
        raise ProblemError(f"--members needs a table [cohort] in {options.problem}")
    check_suffixes(members, [".csv"], "the members are written as .csv")
    for path in options.output:
        check_output(path, records, options.problem, *own)
    for path in members:
        check_output(path, records, options.problem, *options.output, *own)


def run_plan(options: argparse.Namespace) -> None:
    """Find the best schedule for a problem file, with the options of its table ``[plan]``."""
    problem, keys = read_job(options)
    for path in options.output:
        check_plan_path(path)
    _check_outputs(options, problem, spare=keys.get("spare"))
    with errors_at(options.problem):
        found = plan(problem, **keys | given(options, PLAN_KEYS))
    try:
        show(f"{json.dumps(plan_data(plan_record(found))) if options.json else found}\n")
    finally:  # a full standard output must not lose the search
        for path in options.output:
            found.save(path)
        for path in options.members:
            found.members.to_csv(path)
    save_plots(options.plot, found.plot)


def run_evaluate(options: argparse.Namespace) -> None:
    """Evaluate a schedule, or no treatment, on a problem file."""
    (problem, in_file), path = read_job(options), options.schedule
    treatment = path and (Plan if Path(path).suffix.lower() == ".json" else Schedule).load(path)
    advice = "give .csv for the time course, or .json for the figures"
    check_suffixes(options.output, [".csv", ".json"], advice)
    _check_outputs(options, problem, path, spare=in_file.get("spare"))
    for_figures = [output for output in options.output if output.lower().endswith(".json")]
    keys = given(options, ("method", "seed", "runs", "time_limit", "memory_limit"))
    with cluster(options.scheduler) as executor:
        found = evaluate(problem, treatment, executor=executor, **keys)
    is_wanted = options.json or for_figures
    data = json.dumps(evaluation_data(evaluation_record(found))) if is_wanted else ""
    try:
        show(f"{data if options.json else evaluation_text(found)}\n")
    finally:
        for output in options.members:
            found.members.to_csv(output)
        for output in options.output:
            if output in for_figures:
                write_atomically(output, f"{data}\n")
            else:
                table = found.to_dataframe()
                rows = [["time", *table.columns], *table.itertuples(name=None)]
                write_atomically(output, to_csv(rows))
    save_plots(options.plot, found.plot)


def run_dose_response(options: argparse.Namespace) -> None:
    """Tabulate the response of a problem file's cells to the doses of one drug or two."""
    problem, in_file = read_job(options)
    advice = "give .csv for the table, or .json for all figures"
    check_suffixes(options.output, [".csv", ".json"], advice)
    _check_outputs(options, problem, spare=in_file.get("spare"))
    keys = given(options, ("method", "seed", "runs", "time_limit", "memory_limit"))
    doses = _doses(options.drugs, options.doses)
    table = dose_response(
        problem, options.drugs, doses=doses, readout=_readout(options.readout), **keys
    )
    data = json.dumps(dose_data(table))
    try:
        show(f"{data if options.json else as_text(dose_sheet(table))}\n")
    finally:
        for output in options.output:
            if output.lower().endswith(".json"):
                write_atomically(output, f"{data}\n")
            else:
                rows = table.astype(object).where(table.notna(), None).itertuples(index=False)
                write_atomically(output, to_csv([dose_headings(table), *rows]))
    save_plots(options.plot, table.plot)


def _doses(drugs: list[str], lists: list[list[float]] | None) -> Any:
    """Read ``--doses``: one list for all drugs, or one for each."""
    if lists is None or len(lists) == 1:
        return lists and lists[0]
    if len(lists) != len(drugs):
        raise ProblemError("give --doses once, or once for each drug")
    return dict(zip(drugs, lists, strict=True))


def _readout(words: list[str] | None) -> str | dict[str, str] | None:
    """Read ``--readout``: one expression, or pairs such as ``Apoptosis=-1``."""
    if words is None:
        return None
    pairs = [found.groups() for found in map(_WEIGHTED.fullmatch, words) if found]
    if len(pairs) == len(words):
        return {term.strip(): weight for term, weight in pairs}
    if len(words) > 1:
        raise ProblemError(
            "--readout takes one expression, in quotes if it has spaces, or pairs such as Growth=1"
        )
    return words[0]


def run_screen(options: argparse.Namespace) -> None:
    """Screen a problem file."""
    problem, keys = read_job(options)
    keys |= given(options, ("max_changes",))
    if options.time_limit is not None:
        keys.pop("time_limit", None)
    check_suffixes(options.output, [".csv", ".txt", ""], "the table is written as .csv")
    _check_outputs(options, problem, options.checkpoint, spare=keys.get("spare"))

    def nodes(words: list[str]) -> str | list[str]:
        known = members_record(problem).first.network.names
        names = [name for word in words for name in ([word] if word in known else word.split(","))]
        return "all" if names == ["all"] else names

    with cluster(options.scheduler) as executor:
        table = screen(
            problem,
            inhibit=nodes(options.inhibit),
            activate=nodes(options.activate),
            drugs=nodes(options.drugs),
            exclude=nodes(options.exclude),
            size=options.size,
            price=_price(options.price),
            time_limit=options.time_limit,
            executor=executor,
            checkpoint=options.checkpoint,
            plan=keys if keys or options.plan or isinstance(problem, Cohort) else None,
        )
    _write_rows(table, options.output)
    save_plots(options.plot, table.plot_targets)


def _write_rows(table: "ScreenTable", paths: list[str]) -> None:
    """Give the rows of a screen as CSV or, in a terminal, as a short table."""
    from ..api.screen_table import screen_record

    if not paths and sys.stdout is not None and sys.stdout.isatty():
        show(screen_text(table, screen_record(table).rows, screen_record(table).spec.members))
        return
    if "schedule" in table.columns:
        first = as_dosed(screen_record(table).spec.planning.members)  # type: ignore[union-attr]
        lines = [
            own and schedule_line(first, schedule_record(own), None) for own in table["schedule"]
        ]
        table = table.assign(schedule=lines)
        for name in ("hsa_excess", "hsa_error"):  # a figure that is missing is an empty cell
            table[name] = table[name].astype(object).where(table[name].notna(), None)
    table = table.assign(targets=table["targets"].map(";".join))
    text = to_csv([table.columns, *table.itertuples(index=False)])
    for path in paths:
        write_atomically(path, text)
    if not paths:
        show(text.replace("\r\n", "\n"), as_data=True)


def _price(words: list[str]) -> str | dict[str, str]:
    """Read ``--price``: one number, or pairs such as ``X_off=2``."""
    if all("=" in word for word in words):
        return dict(word.rsplit("=", 1) for word in words)
    if len(words) > 1:
        raise ProblemError("--price takes one number, or pairs such as X_off=2")
    return words[0]


def cluster(address: str | None) -> AbstractContextManager[Any]:
    """Connect to the Dask scheduler at `address`, or without one return a context of None."""
    if address is None:
        return nullcontext()
    try:
        client: AbstractContextManager[Any] = require("distributed").Client(address)
    except (OSError, ValueError) as fault:
        raise SBCNError(f"no Dask scheduler answers at {address}: {fault}") from None
    return client
