"""The ``colomoto-sbcn`` command."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

from . import __version__
from .adapters.tools import require
from .api.controller import Controller, controller_record
from .api.examples import EXAMPLES, example, write_example
from .api.problem import Problem, problem_record
from .api.screen import screen
from .api.solve import solve
from .console import show
from .control.law import COVERS
from .display.json_report import as_json
from .display.report import report
from .errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError
from .model.dynamics import SYNCHRONOUS, UPDATINGS
from .solver.methods import METHODS
from .writers.csv import to_csv
from .writers.files import is_stream, write_atomically

_EXIT_CODES = {ModelError: 3, ProblemError: 4, InfeasibleError: 5, LimitError: 6, SBCNError: 1}
_INTERRUPTED = 130
_EPILOG = (
    "exit codes: 0 a result, 1 another error, 2 bad usage, 3 bad model, 4 bad problem, "
    "5 infeasible, 6 a limit was met, 130 interrupted"
)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            options = _options(arguments)
            options.run(options)
    except SBCNError as error:
        _tell(f"error: {error}")
        return next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    return 0


def _tell(message: str) -> None:
    with suppress(OSError):  # the exit code still tells
        print(f"colomoto-sbcn: {message}", file=sys.stderr)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    try:
        return _parser().parse_args(arguments)
    except SystemExit:
        show("")  # --help may have met a full disk too
        raise


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="colomoto-sbcn",
        description="Optimal feedback control of logical models.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)

    command = commands.add_parser("solve", help="solve a problem file", epilog=_EPILOG)
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_solve_options(command)
    command.set_defaults(run=lambda options: _solve(Problem.load(options.problem), options))

    command = commands.add_parser("example", help="solve one of the paper's problems")
    command.add_argument("name", choices=EXAMPLES)
    command.add_argument(
        "--write", metavar="FOLDER", help="copy its files there as a template, instead of solving"
    )
    _add_solve_options(command)
    command.set_defaults(run=_example)

    command = commands.add_parser(
        "screen", help="rank sets of candidate interventions", epilog=_EPILOG
    )
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_screen_options(command)
    command.set_defaults(run=_screen)
    return parser


def _add_solve_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON instead of a report")
    command.add_argument("--updating", choices=UPDATINGS, help="instead of the problem's own")
    command.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    command.add_argument("--time-limit", type=float, metavar="S", help="in seconds")
    command.add_argument("--memory-limit", metavar="SIZE", help="such as 4GB")
    command.add_argument(
        "--cover", choices=COVERS, default="runs", help="the states that the law covers"
    )
    command.add_argument(
        "--output",
        metavar="FILE",
        help="also save the controller: .bnet, .sbml, .bnd, .csv or .json",
    )


def _add_screen_options(command: argparse.ArgumentParser) -> None:
    for option in ("--inhibit", "--activate", "--exclude"):
        every = ', or "all"' * (option != "--exclude")
        command.add_argument(
            option, nargs="+", action="extend", default=[], metavar="NODE", help=f"nodes{every}"
        )
    command.add_argument("--size", type=int, default=2, help="most candidates in a set; default: 2")
    command.add_argument(
        "--price",
        nargs="+",
        default=["1"],
        help="of an active input for one step: a number, or X_off=NUMBER ...",
    )
    command.add_argument("--time-limit", type=float, metavar="S", help="seconds for each set")
    command.add_argument("--checkpoint", metavar="FILE", help="keep finished rows here, and resume")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    command.add_argument(
        "--output", metavar="FILE", help="write the CSV here, not to standard output"
    )


def _check_output(path: str, problem: Problem, *others: str | None) -> None:
    """Fail before a long job, not after it, and never overwrite what the job reads."""
    folder = Path(path).absolute().parent
    if is_stream(path):
        if not os.access(path, os.W_OK):
            raise SBCNError(f"{path}: cannot be written")
    elif Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SBCNError(f"{path}: cannot be written: its folder must exist and be writable")
    sources = [
        *(model.source for model in problem_record(problem).network.models.values()),
        *others,
    ]
    sources += [
        str(Path(s).with_suffix(".cfg")) for s in sources if s and s.lower().endswith(".bnd")
    ]
    if os.path.realpath(path) in (os.path.realpath(source) for source in sources if source):
        raise SBCNError(f"{path} is one of this job's own files: choose another --output")


def _solve(problem: Problem, options: argparse.Namespace) -> None:
    if options.updating:
        rates = None if options.updating == SYNCHRONOUS else problem.rates
        if problem.rates and not rates:
            _tell("warning: synchronous updating ignores the problem's rates")
        problem = problem.replace(updating=options.updating, rates=rates)
    if options.output:
        from .writers.controller import writers_for

        for path in writers_for(options.output, problem_record(problem)):
            _check_output(str(path), problem)
    controller = solve(
        problem,
        method=options.method,
        time_limit=options.time_limit,
        memory_limit=options.memory_limit,
    )
    cover = "runs" if controller.method == "bounds" else options.cover
    if cover != options.cover:
        _tell("warning: not every reachable state was solved, so the law covers its own runs only")
    result = controller_record(controller)
    try:
        show(f"{json.dumps(as_json(result, cover)) if options.json else report(result, cover)}\n")
    except SBCNError:
        _save(controller, options.output, cover)  # a full standard output must not lose the solve
        raise
    _save(controller, options.output, cover)


def _save(controller: Controller, path: str | None, cover: str) -> None:
    if path:
        controller.save(path, cover)


def _example(options: argparse.Namespace) -> None:
    if options.write is None:
        _solve(example(options.name), options)
        return
    paths = write_example(options.name, options.write)
    show(f"Wrote {', '.join(map(str, paths))}. Solve it with:\n  colomoto-sbcn solve {paths[0]}\n")


def _screen(options: argparse.Namespace) -> None:
    problem = Problem.load(options.problem)
    if options.output:
        if Path(options.output).suffix.lower() not in (".csv", ".txt", ""):
            raise SBCNError(f"{options.output}: the table is written as .csv")
        _check_output(options.output, problem, options.problem, options.checkpoint)

    def nodes(words: list[str]) -> str | list[str]:
        known = problem_record(problem).network.names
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
        )
    rows = ([";".join(targets), *rest] for targets, *rest in table.itertuples(index=False))
    text = to_csv([table.columns, *rows])
    if options.output:
        write_atomically(options.output, text)
    else:
        show(text.replace("\r\n", "\n"), as_data=True)


def _price(words: list[str]) -> str | dict[str, str]:
    if all("=" in word for word in words):
        return dict(word.rsplit("=", 1) for word in words)
    if len(words) > 1:
        raise ProblemError("--price takes one number, or pairs such as X_off=2")
    return words[0]


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        client: AbstractContextManager[Any] = require("distributed").Client(address)
    except (OSError, ValueError) as fault:
        raise SBCNError(f"no Dask scheduler answers at {address}: {fault}") from None
    return client
