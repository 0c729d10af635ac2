"""Carry out the subcommands that take a problem or a cohort: all that give it a treatment."""

import argparse
import re
import sys
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from ..api.cohort import Cohort, members_record
from ..api.doses import dose_response
from ..api.evaluate import evaluate, evaluation_record, evaluation_text
from ..api.plan import Plan, plan, plan_record
from ..api.problem import Problem
from ..api.schedule import Schedule, schedule_record
from ..api.screen import screen
from ..api.solve import Controller
from ..console import show
from ..display.dose_report import dose_data, dose_headings, dose_sheet
from ..display.growth_report import spared_facts
from ..display.json_report import evaluation_data, plan_data, screen_data, spared_data
from ..display.plan_report import as_dosed, schedule_line
from ..display.screen_text import screen_text
from ..display.sheet import as_text
from ..errors import ProblemError, errors_at
from ..model.numbers import read_weight
from ..model.plan_options import PLAN_KEYS, read_viability
from ..storage.files import kind_saved_in
from ..writers.escaping import to_csv
from ..writers.files import write_atomically
from .job import cluster, given, progress, read_job
from .output import check_output, is_json, json_text, print_result, save_plots
from .values import UsageError

if TYPE_CHECKING:
    from ..api.screen_table import ScreenTable

_WEIGHTED = re.compile(r"(.*[^<>=!])=([^=]+)")
"""A term with its weight. The "=" of a comparison is none."""


def _check_outputs(
    options: argparse.Namespace, problem: Problem | Cohort, *own: str | None, spare: Any = None
) -> None:
    """Refuse an output that cannot be written, or that is among the job's `own` files."""
    records, members = members_record(problem).problems, getattr(options, "members", [])
    records += members_record(spare).problems if spare is not None else ()
    if members and not isinstance(problem, Cohort):
        raise ProblemError(f"--members needs a table [cohort] in {options.problem}")
    for path in options.output:
        check_output(path, records, options.problem, *own)
    for path in members:
        check_output(path, records, options.problem, *options.output, *own)


def run_plan(options: argparse.Namespace) -> None:
    """Find the best schedule for a problem file, with the options of its table ``[plan]``."""
    problem, keys = read_job(options)
    _check_outputs(options, problem, spare=keys.get("spare"))
    with errors_at(options.problem):
        found = plan(problem, progress=progress(options), **keys | given(options, PLAN_KEYS))
    try:
        print_result(options, text=lambda: str(found), data=lambda: plan_data(plan_record(found)))
    finally:  # a full standard output must not lose the search
        for path in options.output:
            found.save(path)
        for path in options.members:
            found.members.to_csv(path)
    save_plots(options.plot, found.plot)


def run_evaluate(options: argparse.Namespace) -> None:
    """Evaluate a schedule, a controller or no treatment, on a problem file."""
    (problem, in_file), path = read_job(options), options.schedule
    treatment = None if path is None else _saved_treatment(path)
    _check_outputs(options, problem, path, spare=in_file.get("spare"))
    keys = given(options, ("method", "seed", "runs", "time_limit", "memory_limit"))
    with cluster(options.scheduler) as executor:
        found = evaluate(problem, treatment, executor=executor, progress=progress(options), **keys)
    spared, least = None, 0.0
    if "spare" in in_file and members_record(problem).first.counts_cells:
        with errors_at(f"{options.problem}: [spare]"):
            spared = evaluation_record(evaluate(in_file["spare"], treatment, **keys))
            least = float(read_viability(in_file.get("min_viability"), spared.members) or 0)
    data = cache(lambda: evaluation_data(evaluation_record(found)) | spared_data(spared))
    try:
        print_result(
            options, text=lambda: evaluation_text(found, spared_facts(spared, least)), data=data
        )
    finally:
        for output in options.members:
            found.members.to_csv(output)
        for output in options.output:
            if is_json(output):
                write_atomically(output, json_text(options, data()))
            else:
                table = found.to_dataframe()
                rows = [["time", *table.columns], *table.itertuples(name=None)]
                write_atomically(output, to_csv(rows))
    save_plots(options.plot, found.plot)


def _saved_treatment(path: str) -> Schedule | Plan | Controller:
    if not is_json(path):
        return Schedule.load(path)
    return Plan.load(path) if kind_saved_in(path) == "plan" else Controller.load(path)


def run_dose_response(options: argparse.Namespace) -> None:
    """Tabulate the response of a problem file's cells to the doses of one drug or two."""
    if len(options.drugs) > 2:
        raise UsageError("give one drug or two")
    doses, readout = _doses(options.drugs, options.doses), _readout(options.readout)
    problem, in_file = read_job(options)
    _check_outputs(options, problem, spare=in_file.get("spare"))
    keys = given(options, ("method", "seed", "runs", "time_limit", "memory_limit"))
    table = dose_response(
        problem, options.drugs, doses=doses, readout=readout, progress=progress(options), **keys
    )
    data = partial(dose_data, table)
    try:
        print_result(options, text=lambda: as_text(dose_sheet(table)), data=data)
    finally:
        for output in options.output:
            if is_json(output):
                write_atomically(output, json_text(options, data()))
            else:
                rows = table.astype(object).where(table.notna(), None).itertuples(index=False)
                write_atomically(output, to_csv([dose_headings(table), *rows]))
    save_plots(options.plot, table.plot)


def _doses(drugs: list[str], lists: list[list[float]] | None) -> Any:
    """Read ``--doses``: one list for all drugs, or one for each."""
    if lists is None or len(lists) == 1:
        return lists and lists[0]
    if len(lists) != len(drugs):
        raise UsageError("give --doses once, or once for each drug")
    return dict(zip(drugs, lists, strict=True))


def _readout(words: list[str] | None) -> str | dict[str, str] | None:
    """Read ``--readout``: one expression, or pairs such as ``Apoptosis=-1``."""
    if words is None:
        return None
    pairs = [found.groups() for found in map(_WEIGHTED.fullmatch, words) if found]
    if len(pairs) == len(words):
        return {term.strip(): _weight(weight, "--readout") for term, weight in pairs}
    if len(words) > 1:
        raise UsageError(
            "--readout takes one expression, in quotes if it has spaces, or pairs such as Growth=1"
        )
    return words[0]


def run_screen(options: argparse.Namespace) -> None:
    """Screen a problem file."""
    if not (options.inhibit or options.activate or options.drugs):
        raise UsageError("give the candidates with --inhibit, --activate or --drugs")
    price = _price(options.price)
    problem, keys = read_job(options)
    keys |= given(options, ("max_changes",))
    if options.time_limit is not None:
        keys.pop("time_limit", None)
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
            price=price,
            time_limit=options.time_limit,
            executor=executor,
            checkpoint=options.checkpoint,
            progress=progress(options),
            plan=keys if keys or options.plan or isinstance(problem, Cohort) else None,
        )
    _write_rows(table, options)
    save_plots(options.plot, table.plot_targets)


def _write_rows(table: "ScreenTable", options: argparse.Namespace) -> None:
    """Save the rows of a screen, and print them: as JSON, as CSV, or in a terminal the best."""
    from ..api.screen_table import screen_record

    record = screen_record(table)
    data = partial(screen_data, table, record.rows)
    for path in options.output:
        write_atomically(path, json_text(options, data()) if is_json(path) else _csv_of(table))
    if options.json or (sys.stdout is not None and sys.stdout.isatty()):
        text = partial(
            screen_text, table, record.rows, record.spec.members, is_saved=bool(options.output)
        )
        print_result(options, text=text, data=data)
    elif not (options.output or options.quiet):
        show(_csv_of(table).replace("\r\n", "\n"), as_data=True)


def _csv_of(table: "ScreenTable") -> str:
    from ..api.screen_table import screen_record

    if "schedule" in table.columns:
        first = as_dosed(screen_record(table).spec.planning.members)  # type: ignore[union-attr]
        lines = [
            own and schedule_line(first, schedule_record(own), None) for own in table["schedule"]
        ]
        table = table.assign(schedule=lines)
        for name in ("hsa_excess", "hsa_error"):  # a figure that is missing is an empty cell
            table[name] = table[name].astype(object).where(table[name].notna(), None)
    table = table.assign(targets=table["targets"].map(";".join))
    return to_csv([table.columns, *table.itertuples(index=False)])


def _price(words: list[str]) -> str | dict[str, str]:
    """Read ``--price``: one number, or pairs such as ``X_off=2``."""
    if all("=" in word for word in words):
        pairs = (word.rsplit("=", 1) for word in words)
        return {name: _weight(price, "--price") for name, price in pairs}
    if len(words) > 1:
        raise UsageError("--price takes one number, or pairs such as X_off=2")
    return _weight(words[0], "--price")


def _weight(text: str, option: str) -> str:
    """Check that an option's text is a number."""
    try:
        read_weight(text, option)
    except ProblemError as error:
        raise UsageError(error) from None
    return text
