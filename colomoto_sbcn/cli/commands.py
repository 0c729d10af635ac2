"""Carry out the subcommands init, solve, example and compile."""

import argparse
import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ..adapters.loading import as_modes, read_source, with_names
from ..analysis.law import REACHABLE, RUNS
from ..api.examples import write_example
from ..api.ostg import ostg
from ..api.problem import Problem, problem_in, problem_record
from ..api.solve import controller_record, solve
from ..display.report import controller_sheet
from ..display.sheet import as_text
from ..errors import ProblemError, SBCNError
from ..model.network import Network, build_network
from ..model.problem import ControlProblem
from ..model.rules import Model
from ..writers.files import is_stream, write_atomically
from .job import given, progress, read_file
from .options import example_job
from .output import check_output, print_result, save_plots, say, tell


def _solve(problem: Problem, options: argparse.Namespace) -> None:
    """Solve a problem, print its report, and save the controller if the options ask for that."""
    from ..display.json_report import as_json

    for path in options.output:
        for file in _files_written(path, problem_record(problem)):
            check_output(file, [problem_record(problem)], options.problem)
    for path in options.plot:
        check_output(path, [problem_record(problem)])
    keys = given(options, ("time_limit", "memory_limit"))
    controller = solve(problem, method=options.method, progress=progress(options), **keys)
    result = controller_record(controller)
    cover = options.cover
    if cover == REACHABLE and result.solution.is_from_search:
        tell("warning: not every reachable state was solved, so the law covers its own runs only")
        cover = RUNS
    try:
        print_result(
            options,
            text=lambda: as_text(controller_sheet(result, cover or RUNS)),
            data=lambda: as_json(result, cover or RUNS),
        )
    finally:  # a full standard output must not lose the solve
        for path in sorted(options.output, key=_is_graph):  # nor must a graph that is too large
            if _is_graph(path):
                ostg(problem, progress=progress(options), **keys).save(path)
            else:
                controller.save(path, cover)
    save_plots(options.plot, controller.plot)


def _is_graph(path: str) -> bool:
    return Path(path).suffix.lower() in (".graphml", ".sif")


def _files_written(path: str, problem: ControlProblem) -> list[str]:
    """Return the files that ``--output path`` writes, or refuse a format that cannot be written."""
    from ..writers.controller import writers_for

    if _is_graph(path):
        problem.require_deterministic(f"{path}: the optimal state transition graph")
        return [path]
    return [str(file) for file in writers_for(path, problem)]


def run_solve(options: argparse.Namespace) -> None:
    """Solve a problem file."""
    written = read_file(options)
    if written.cohort_keys:
        raise ProblemError(
            f"{options.problem}: solve cannot take a [cohort], as a feedback law reads the state "
            "of one model's cell. Use `colomoto-sbcn plan`, or leave that table out."
        )
    _solve(problem_in(written, options.problem), options)


def run_init(options: argparse.Namespace) -> None:
    """Write a commented problem file for a model."""
    from ..writers.problem_template import problem_template

    paths = [Path(path) for path in options.output or [f"{Path(options.models[0]).stem}.toml"]]
    for path in paths:
        if os.path.lexists(path) and not is_stream(path):
            raise SBCNError(f"{path} already exists: choose another --output")
    network, use_names = _network_of(options.models, options.cfg, options.upp)
    for path in paths:
        models = [_path_from(path, Path(file)) for file in options.models]
        cfg = [_path_from(path, Path(file)) for file in options.cfg or ()]
        upp = options.upp and _path_from(path, Path(options.upp))
        write_atomically(path, problem_template(network, models, use_names, cfg, upp))
        if is_stream(path):
            continue
        if any(model.updates for model in network.models.values()):
            say(options, f"Wrote {path}. Give it drugs, then run:\n  colomoto-sbcn plan {path}")
        else:
            say(
                options,
                f"Wrote {path}. Edit it, then run one of:\n"
                f"  colomoto-sbcn solve {path}\n"
                f"  colomoto-sbcn plan {path}     # needs a horizon",
            )


def _network_of(
    files: list[str], cfg: list[str] | None, upp: str | bool | None
) -> tuple[Network, bool]:
    """Load the files as modes, and tell whether names have taken the place of the nodes' ids."""
    source = Path(files[0]) if len(files) == 1 else as_modes(files)
    models, setup = read_source(source, None, False, cfg, upp)
    renamed, renamed_setup = with_names(models, setup)
    ids, names = (_nodes_by_mode(own) for own in (models, renamed))
    says_little = len(ids[0] & names[0]) < len(ids[0]) / 2
    agree_by_name_only = len(set(names)) == 1 < len(set(ids))
    if says_little or agree_by_name_only:
        return build_network(renamed, renamed_setup), True
    return build_network(models, setup), False


def _nodes_by_mode(models: Mapping[str, Model]) -> list[frozenset[str]]:
    return [frozenset(model.max_levels) for model in models.values()]


def _path_from(problem: Path, model: Path) -> str:
    """Return the model's path for a problem file: relative to that file where possible."""
    with suppress(ValueError):  # on Windows, another drive
        if not is_stream(problem):
            return Path(os.path.relpath(model.resolve(), problem.parent.resolve())).as_posix()
    return model.resolve().as_posix()


def run_example(options: argparse.Namespace) -> None:
    """Copy the files of a bundled problem to a folder."""
    paths = write_example(options.name, options.write)
    line = shlex.join(example_job(options.name, paths[0]))
    say(options, f"Wrote {', '.join(map(str, paths))}. Now run:\n  colomoto-sbcn {line}")


def run_compile(options: argparse.Namespace) -> None:
    """Fill the cache with the machine code of the whole solver."""
    from ..engine.runtime.filling import compile_all

    say(options, f"The solver is compiled, in {compile_all()}")
