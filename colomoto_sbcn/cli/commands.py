"""Carry out the subcommands: init, plan, evaluate, solve, example and screen."""

import argparse
import json
import os
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

from ..adapters.tools import require
from ..api.cohort import Cohort, members_record, stated_in
from ..api.evaluate import evaluate, evaluation_record, evaluation_text
from ..api.examples import example, write_example
from ..api.network import load, network_record
from ..api.plan import Plan, check_plan_path, plan, plan_record
from ..api.problem import Problem, problem_record
from ..api.schedule import Schedule, schedule_record
from ..api.screen import screen
from ..api.solve import controller_record, solve
from ..console import show
from ..display.json_report import as_json
from ..display.plan_data import evaluation_data, plan_data
from ..display.plan_report import schedule_line
from ..display.report import report
from ..display.screen_text import screen_text
from ..errors import ProblemError, SBCNError, errors_at
from ..model.arguments import read_path
from ..model.dynamics import SYNCHRONOUS
from ..model.plan_options import PLAN_KEYS
from ..readers.problem_file import read_problem_file
from ..writers.escaping import to_csv
from ..writers.files import is_stream, write_atomically


def tell(message: str) -> None:
    """Print a message on standard error, after the name of the command."""
    with suppress(OSError):  # the exit code still tells
        print(f"colomoto-sbcn: {message}", file=sys.stderr)


def _check_output(path: str, problem: Problem | Cohort, *others: str | None) -> None:
    """Refuse an output path that cannot be written, or that is one of the job's own files.

    This is called before a long job, so that it does not fail at its end. The job's own files are
    the problem's models and `others`.
    """
    folder = Path(path).absolute().parent
    if is_stream(path):
        if not os.access(path, os.W_OK):
            raise SBCNError(f"{path}: cannot be written")
    elif Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SBCNError(f"{path}: cannot be written: its folder must exist and be writable")
    records = members_record(problem).problems
    models = [model for record in records for model in record.network.models.values()]
    sources = [*(file for model in models for file in (model.source, *model.cfg_files)), *others]
    sources += [
        str(Path(s).with_suffix(".cfg")) for s in sources if s and s.lower().endswith(".bnd")
    ]
    if os.path.realpath(path) in (os.path.realpath(source) for source in sources if source):
        raise SBCNError(f"{path} is one of this job's own files: choose another --output")


def _solve(problem: Problem, options: argparse.Namespace) -> None:
    """Solve a problem, print its report, and save the controller if the options ask for that."""
    if options.updating:
        rates = None if options.updating == SYNCHRONOUS else problem.rates
        if problem.rates and not rates:
            tell("warning: synchronous updating ignores the problem's rates")
        problem = problem.replace(updating=options.updating, rates=rates)
    if options.output:
        from ..writers.controller import writers_for

        for path in writers_for(options.output, problem_record(problem)):
            _check_output(str(path), problem)
    controller = solve(
        problem,
        method=options.method,
        time_limit=options.time_limit,
        memory_limit=options.memory_limit,
    )
    result = controller_record(controller)
    cover = "runs" if result.solution.is_from_search else options.cover
    if cover != options.cover:
        tell("warning: not every reachable state was solved, so the law covers its own runs only")
    try:
        show(f"{json.dumps(as_json(result, cover)) if options.json else report(result, cover)}\n")
    finally:  # a full standard output must not lose the solve
        if options.output:
            controller.save(options.output, cover)


def _read(options: argparse.Namespace) -> tuple[Problem | Cohort, dict[str, Any]]:
    """Return the problem or the cohort of the job's file, and the options in its ``[plan]``."""
    written = read_problem_file(read_path(options.problem))
    return stated_in(written, options.problem), written.plan_keys


def _given(options: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """Return those of `keys` that the command line sets."""
    return {key: value for key in keys if (value := getattr(options, key, None)) is not None}


def run_solve(options: argparse.Namespace) -> None:
    """Solve a problem file."""
    problem, _ = _read(options)
    if isinstance(problem, Cohort):
        raise ProblemError(
            f"{options.problem}: solve cannot take a [cohort], as a feedback law reads the state "
            "of one model's cell. Use `colomoto-sbcn plan`, or leave that table out."
        )
    _solve(problem, options)


def _check_members_output(
    options: argparse.Namespace, problem: Problem | Cohort, *others: str | None
) -> None:
    if not options.members:
        return
    if not isinstance(problem, Cohort):
        raise ProblemError(f"--members needs a table [cohort] in {options.problem}")
    if Path(options.members).suffix.lower() != ".csv":
        raise SBCNError(f"{options.members}: the members are written as .csv")
    _check_output(options.members, problem, options.problem, options.output, *others)


def run_plan(options: argparse.Namespace) -> None:
    """Find the best schedule for a problem file, with the options of its table ``[plan]``."""
    problem, keys = _read(options)
    if options.output:
        check_plan_path(options.output)
        _check_output(options.output, problem, options.problem)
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
        _check_output(options.output, problem, options.problem, path)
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


def run_init(options: argparse.Namespace) -> None:
    """Write a commented problem file for a model."""
    from ..writers.problem_template import problem_template

    model = Path(options.model)
    path = Path(options.output or f"{model.stem}.toml")
    if os.path.lexists(path) and not is_stream(path):
        raise SBCNError(f"{path} already exists: choose another --output")
    plain = load(model, cfg=options.cfg)
    named = load(plain, use_names=True)
    use_names = sum(node in plain.nodes for node in named.nodes) < len(plain.nodes) / 2
    network = network_record(named if use_names else plain)
    cfg = [_path_from(path, Path(file)) for file in options.cfg or ()]
    write_atomically(path, problem_template(network, _path_from(path, model), use_names, cfg))
    if not is_stream(path):
        show(f"Wrote {path}. Edit it, then solve it with:\n  colomoto-sbcn solve {path}\n")


def _path_from(problem: Path, model: Path) -> str:
    """Return the model's path for a problem file: relative to that file where possible."""
    with suppress(ValueError):  # on Windows, another drive
        if not is_stream(problem):
            return Path(os.path.relpath(model.resolve(), problem.parent.resolve())).as_posix()
    return model.resolve().as_posix()


def run_example(options: argparse.Namespace) -> None:
    """Solve a bundled problem, or copy its files to a folder."""
    if options.write is None:
        _solve(example(options.name), options)
        return
    paths = write_example(options.name, options.write)
    verb = "plan" if example(options.name).interval else "solve"
    show(f"Wrote {', '.join(map(str, paths))}. Solve it with:\n  colomoto-sbcn {verb} {paths[0]}\n")


def run_screen(options: argparse.Namespace) -> None:
    """Screen a problem file, and give the rows as CSV or, in a terminal, as a short table."""
    from ..api.screen_table import screen_record

    problem, keys = _read(options)
    keys |= _given(options, ("max_changes",))
    if options.time_limit is not None:
        keys.pop("time_limit", None)
    if options.output:
        if Path(options.output).suffix.lower() not in (".csv", ".txt", ""):
            raise SBCNError(f"{options.output}: the table is written as .csv")
        _check_output(options.output, problem, options.problem, options.checkpoint)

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
    if not options.output and sys.stdout is not None and sys.stdout.isatty():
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
    if options.output:
        write_atomically(options.output, text)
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
