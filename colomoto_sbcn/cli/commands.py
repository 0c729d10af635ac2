"""Carry out the subcommands init, solve, example and compile."""

import argparse
import json
import os
from contextlib import suppress
from pathlib import Path

from ..api.examples import example, write_example
from ..api.network import load, network_record
from ..api.problem import Problem, problem_in, problem_record
from ..api.solve import controller_record, solve
from ..console import show
from ..display.report import report
from ..errors import ProblemError, SBCNError
from ..model.arguments import read_path
from ..model.dynamics import SYNCHRONOUS
from ..readers.problem_file import read_problem_file
from ..writers.files import is_stream, write_atomically
from .output import check_output, check_plot, save_plot, tell


def _solve(problem: Problem, options: argparse.Namespace) -> None:
    """Solve a problem, print its report, and save the controller if the options ask for that."""
    from ..display.json_report import as_json

    if options.updating:
        rates = None if options.updating == SYNCHRONOUS else problem.rates
        if problem.rates and not rates:
            tell("warning: synchronous updating ignores the problem's rates")
        problem = problem.replace(updating=options.updating, rates=rates)
    if options.output:
        from ..writers.controller import writers_for

        for path in writers_for(options.output, problem_record(problem)):
            check_output(str(path), [problem_record(problem)])
    check_plot(options.plot, [problem_record(problem)])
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
    save_plot(options.plot, controller.plot)


def run_solve(options: argparse.Namespace) -> None:
    """Solve a problem file."""
    written = read_problem_file(read_path(options.problem))
    if written.cohort_keys:
        raise ProblemError(
            f"{options.problem}: solve cannot take a [cohort], as a feedback law reads the state "
            "of one model's cell. Use `colomoto-sbcn plan`, or leave that table out."
        )
    _solve(problem_in(written, options.problem), options)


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
        show(
            f"Wrote {path}. Edit it, then run one of:\n"
            f"  colomoto-sbcn plan {path}     # needs a horizon\n"
            f"  colomoto-sbcn solve {path}\n"
        )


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


def run_compile(_: argparse.Namespace) -> None:
    """Fill the cache with the machine code of the whole solver."""
    from ..engine.runtime.filling import compile_all

    show(f"The solver is compiled, in {compile_all()}\n")
