"""The ``colomoto-sbcn`` command."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from .display.report import as_json, report
from .errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError
from .examples import EXAMPLES, example, write_example
from .exports import writer_for
from .law import COVERS
from .problem import Problem
from .solving import METHODS, solve

_EXIT_CODES = {ModelError: 3, ProblemError: 4, InfeasibleError: 5, LimitError: 6, SBCNError: 1}
_INTERRUPTED = 130
_EPILOG = (
    "exit codes: 0 a result, 1 another error, 2 bad usage, 3 bad model, 4 bad problem, "
    "5 infeasible, 6 a limit was met, 130 interrupted"
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            options.run(options)
        sys.stdout.flush()
    except SBCNError as error:
        _tell(f"error: {error}")
        return next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough; keep Python from flushing again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _tell(message: str) -> None:
    print(f"colomoto-sbcn: {message}", file=sys.stderr)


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
    return parser


def _add_solve_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON instead of a report")
    command.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    command.add_argument("--time-limit", type=float, metavar="S", help="in seconds")
    command.add_argument("--memory-limit", metavar="SIZE", help="such as 4GB")
    command.add_argument(
        "--cover", choices=COVERS, default="runs", help="the states that the law covers"
    )
    command.add_argument(
        "--output", metavar="FILE", help="also save the controller: .bnet, .sbml, .csv or .json"
    )


def _check_output(path: str) -> None:
    """Fail before a long job, not after it."""
    folder = Path(path).absolute().parent
    if Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SBCNError(f"{path}: cannot be written: its folder must exist and be writable")


def _refuse_overwriting_a_model(problem: Problem, path: str) -> None:
    for model in problem.network._models.values():
        if os.path.realpath(model.source) == os.path.realpath(path):
            raise SBCNError(f"{path} is the problem's own model: choose another --output")


def _solve(problem: Problem, options: argparse.Namespace) -> None:
    if options.output:
        writer_for(options.output)
        _check_output(options.output)
        _refuse_overwriting_a_model(problem, options.output)
    controller = solve(
        problem,
        method=options.method,
        time_limit=options.time_limit,
        memory_limit=options.memory_limit,
    )
    cover = options.cover if controller.transient_optimal else "runs"
    if cover != options.cover:
        _tell("warning: not every reachable state was solved, so the law covers the run only")
    print(json.dumps(as_json(controller, cover)) if options.json else report(controller, cover))
    if options.output:
        controller.save(options.output, cover)


def _example(options: argparse.Namespace) -> None:
    if options.write is None:
        _solve(example(options.name), options)
        return
    paths = write_example(options.name, options.write)
    print(f"Wrote {', '.join(map(str, paths))}. Solve it with:\n  colomoto-sbcn solve {paths[0]}")
