"""Define the arguments of the command, and its help."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..advice import PROGRAM, Spellings
from ..analysis.law import COVERS
from ..api.examples import EXAMPLES, example_file
from ..explicit.solution import TREATMENT_METHODS
from ..model.dynamics import UPDATINGS
from ..solver import METHODS
from . import texts
from .values import UsageError, file_of, memory, not_negative, positive, seconds, share, whole

_TABLE_OR_JSON = (".csv", ".json")
_EXAMPLE_OPTIONS = (
    "output",
    "plot",
    "updating",
    "method",
    "cover",
    "json",
    "time_limit",
    "memory_limit",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.removeprefix('argument ')}\nSee `{self.prog} --help`.")


def read_options(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. That of an example becomes the line of the job that it is for."""
    parser = command_parser()
    options, unknown = parser.parse_known_args(arguments)
    if options.command != "example":
        return parser.parse_args(arguments)
    others = list(arguments[1:])
    others.remove(options.name)
    if options.write is not None:
        if unknown or any(getattr(options, name) for name in _EXAMPLE_OPTIONS):
            raise UsageError("--write only copies the files, so it takes no option of a job")
        return options
    job = example_job(options.name, example_file(options.name))
    if "--free" in job and any(word.startswith("--free") for word in others):
        del job[job.index("--free") :]
    return parser.parse_args([*job, *others])


def example_job(name: str, problem: Path) -> list[str]:
    """Return the command line that an example is for, given where its problem file lies."""
    if name == "plate":
        table = problem.with_suffix(".csv")
        return ["fit", str(problem), str(table), "--free", "growth", "pharmacology"]
    return ["plan" if name == "priming" else "solve", str(problem)]


def spellings_of(options: argparse.Namespace) -> Spellings:
    """Return how the subcommand writes each of its options."""
    return {name: f"--{name.replace('_', '-')}" for name in vars(options)}


def command_parser() -> argparse.ArgumentParser:
    """Build the argument parser, in which each subcommand names its function as ``run``."""
    parser = _Parser(
        prog=PROGRAM,
        description="Optimal drug schedules and feedback control for logical models.",
        epilog=texts.EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)

    command = commands.add_parser("init", help="write a commented problem file for a model")
    command.add_argument(
        "models", nargs="+", metavar="MODEL", help="several are the modes of a switched network"
    )
    command.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help="default: named like the model; may be repeated",
    )
    _add_quiet_option(command)
    command.add_argument(
        "--cfg",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the .cfg files of a MaBoSS model, in which later settings win",
    )
    updates = command.add_mutually_exclusive_group()
    updates.add_argument(
        "--upp", metavar="FILE", help="the .upp file of a UPMaBoSS model, if not named like it"
    )
    updates.add_argument(
        "--no-upp", dest="upp", action="store_const", const=False, help="follow no .upp file"
    )
    command.set_defaults(run="commands:run_init")

    command = commands.add_parser(
        "plan",
        help="find the best schedule for a dish",
        description="Find the schedule of least cost, and print it as a table.",
        **_ending_with(texts.PROBLEM_FILE, texts.PLAN_TABLE),
    )
    _add_treatment_options(command, "also save the plan (.json) or its schedule (.csv)")
    command.add_argument(
        "--max-changes", type=whole(0), metavar="N", help="0 leaves constant doses"
    )
    command.add_argument("--max-drugs", type=whole(0), metavar="N", help="different drugs in all")
    command.add_argument(
        "--max-time-on", type=not_negative, metavar="T", help="dose times time, for each"
    )
    command.add_argument("--period", type=positive, metavar="T", help="repeat, without a horizon")
    command.add_argument(
        "--worst", action="store_true", default=None, help="judge a cohort by its worst member"
    )
    command.add_argument("--min-viability", type=share, metavar="V", help="of the cells in [spare]")
    command.set_defaults(run="treatments:run_plan")

    command = commands.add_parser(
        "evaluate", help="work out what a schedule or a controller does", **_ending_with()
    )
    _add_treatment_options(command, "also save the time course (.csv) or the figures (.json)")
    command.add_argument(
        "--schedule",
        "--controller",
        metavar="FILE",
        help="a .csv with the columns start, end and one for each input, or the .json of a "
        "plan or a controller; by default, no treatment",
    )
    _add_runs_option(command)
    command.add_argument("--scheduler", metavar="ADDRESS", help="run a cohort on this Dask cluster")
    command.set_defaults(run="treatments:run_evaluate")

    command = commands.add_parser(
        "solve",
        help="solve a problem file",
        description="Find the feedback controller of least cost, and print a report.",
        **_ending_with(texts.PROBLEM_FILE, texts.METHODS),
    )
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_solve_options(command)
    command.set_defaults(run="commands:run_solve")

    command = commands.add_parser(
        "example",
        help="run a problem that comes with the package",
        description="Plan for priming, fit plate, or solve any other, with that command's options.",
    )
    command.add_argument("name", choices=EXAMPLES)
    command.add_argument(
        "--write", metavar="FOLDER", help="copy its files there as a template, and run nothing"
    )
    _add_report_options(command)
    _add_limit_options(command)
    command.add_argument("--method", help="default: auto")
    command.add_argument("--cover", help="as for solve")
    command.add_argument("-o", "--output", metavar="FILE", help="also save the result")
    command.set_defaults(run="commands:run_example")

    command = commands.add_parser(
        "screen", help="rank sets of candidate interventions", **_ending_with()
    )
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_screen_options(command)
    command.set_defaults(run="treatments:run_screen")

    command = commands.add_parser(
        "dose-response", help="tabulate the response to one drug or two", **_ending_with()
    )
    _add_dose_options(command)
    command.set_defaults(run="treatments:run_dose_response")

    command = commands.add_parser(
        "compare",
        help="set a model's predictions beside measurements",
        description="Predict a table of measurements, and tell whether that beats two baselines.",
        **_ending_with(texts.TABLE),
    )
    _add_table_options(command, "also save each value with its prediction (.csv), or all (.json)")
    command.add_argument(
        "--folds", type=whole(2), metavar="N", help="for the baselines; default: 5"
    )
    command.set_defaults(run="measurements:run_compare")

    command = commands.add_parser(
        "fit",
        help="fit a model's numbers to measurements",
        description="Fit and cross-validate. At the time limit or Ctrl-C, give the best so far.",
        **_ending_with(texts.TABLE),
    )
    _add_fit_options(command)
    command.set_defaults(run="measurements:run_fit")

    command = commands.add_parser("compile", help="compile the solver now, as for an image")
    _add_quiet_option(command)
    command.set_defaults(run="commands:run_compile")
    return parser


def _ending_with(*sections: str) -> dict[str, Any]:
    """Return the keywords that end a subcommand's help with these texts and the exit codes."""
    epilog = "\n".join([*sections, textwrap.fill(texts.EXIT_CODES, 78)])
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


def _add_runs_option(command: argparse.ArgumentParser) -> None:
    command.add_argument("--runs", type=whole(2), metavar="N", help="cells to simulate, if any are")


def _add_member_option(command: argparse.ArgumentParser) -> None:
    command.add_argument("--member", metavar="NAME", help="take just this member of the cohort")


def _add_quiet_option(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-q", "--quiet", action="store_true", help="print no report and no progress"
    )


def _add_report_options(command: argparse.ArgumentParser) -> None:
    """Add the options of every subcommand that works on a problem."""
    command.add_argument("--updating", choices=UPDATINGS, help="instead of the problem's own")
    command.add_argument("--json", action="store_true", help="print JSON instead of a report")
    _add_quiet_option(command)
    purpose = "also save a figure: .pdf, .svg or .png"
    _add_output_option(command, "--plot", purpose, [".pdf", ".svg", ".png"])


def _add_limit_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--time-limit", type=seconds, metavar="S", help="in seconds")
    command.add_argument("--memory-limit", type=memory, metavar="SIZE", help="such as 4GB")


def _add_output_option(
    command: argparse.ArgumentParser, name: str, purpose: str, suffixes: Sequence[str]
) -> None:
    command.add_argument(
        *(["-o", name] if name == "--output" else [name]),
        action="append",
        type=file_of(*suffixes),
        default=[],
        metavar="FILE",
        help=f"{purpose}; may be repeated",
    )


def _add_treatment_options(command: argparse.ArgumentParser, output: str) -> None:
    _add_dish_options(command, output)
    _add_member_option(command)
    _add_output_option(command, "--members", "also save a cohort's members (.csv)", [".csv"])


def _add_dish_options(
    command: argparse.ArgumentParser,
    output: str,
    seeded: str = "any simulation",
    suffixes: Sequence[str] = _TABLE_OR_JSON,
) -> None:
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_report_options(command)
    _add_limit_options(command)
    command.add_argument("--method", choices=TREATMENT_METHODS, help="default: auto")
    command.add_argument("--seed", type=whole(0), metavar="N", help=f"of {seeded}")
    _add_output_option(command, "--output", output, suffixes)


def _add_dose_options(command: argparse.ArgumentParser) -> None:
    _add_dish_options(command, "also save the table (.csv) or all figures (.json)")
    _add_member_option(command)
    command.add_argument("drugs", nargs="+", metavar="DRUG", help="one input, or two")
    command.add_argument(
        "--doses",
        nargs="+",
        type=not_negative,
        action="append",
        metavar="DOSE",
        help="give it twice for a list for each drug; by default around its ec50, or from 0 to 1",
    )
    command.add_argument(
        "--readout",
        nargs="+",
        action="extend",
        metavar="TERM",
        help="an expression for the cells to count, or weights as in Growth=1 Apoptosis=-1",
    )
    _add_runs_option(command)


def _add_table_options(
    command: argparse.ArgumentParser, output: str, suffixes: Sequence[str] = _TABLE_OR_JSON
) -> None:
    _add_dish_options(command, output, "the folds, the bootstrap and any simulation", suffixes)
    command.add_argument("data", metavar="TABLE.csv")
    _add_runs_option(command)


def _add_fit_options(command: argparse.ArgumentParser) -> None:
    _add_table_options(
        command,
        "also save the fitted problem (.toml), its parameters (.csv), or all (.json)",
        [".toml", *_TABLE_OR_JSON],
    )
    command.add_argument(
        "--free",
        nargs="+",
        action="extend",
        required=True,
        metavar="KIND",
        help="rates, starts, noise, pharmacology or growth; rates=AKT,ERK frees only those",
    )
    command.add_argument(
        "--folds",
        type=whole(2, also=0),
        metavar="N",
        help="0 skips the cross-validation; default: 5",
    )
    _add_output_option(command, "--held-out", "also save the held-out predictions (.csv)", [".csv"])
    _add_output_option(
        command, "--cohort", "also save a bootstrap of the fit, to plan for (.toml)", [".toml"]
    )
    command.add_argument(
        "--cohort-size", type=whole(1), default=50, metavar="N", help="default: 50"
    )
    command.add_argument("--scheduler", metavar="ADDRESS", help="run folds on this Dask cluster")


def _add_solve_options(command: argparse.ArgumentParser) -> None:
    _add_report_options(command)
    _add_limit_options(command)
    command.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    command.add_argument(
        "--cover",
        choices=COVERS,
        help="where the law must be right; by default the report has the short law of its own "
        "runs, and a saved closed loop covers every reachable state",
    )
    _add_output_option(
        command,
        "--output",
        "also save the closed loop (.sbml, .bnet, .bnd), the run (.csv), the controller (.json) or "
        "the optimal state transition graph (.graphml, .sif)",
        [".sbml", ".xml", ".bnet", ".bn", ".bnd", *_TABLE_OR_JSON, ".graphml", ".sif"],
    )


def _add_screen_options(command: argparse.ArgumentParser) -> None:
    for option in ("--inhibit", "--activate", "--exclude"):
        every = ', or "all"' * (option != "--exclude")
        command.add_argument(
            option, nargs="+", action="extend", default=[], metavar="NODE", help=f"nodes{every}"
        )
    command.add_argument(
        "--drugs",
        nargs="+",
        action="extend",
        default=[],
        metavar="INPUT",
        help='inputs of the problem, or "all"; those outside a set stay at 0',
    )
    command.add_argument(
        "--size", type=whole(0), default=2, help="most candidates in a set; default: 2"
    )
    command.add_argument(
        "--price",
        nargs="+",
        default=["0"],
        help="of an active input for one step: a number, or X_off=NUMBER ...; default: 0",
    )
    command.add_argument("--time-limit", type=seconds, metavar="S", help="seconds for each set")
    command.add_argument(
        "--plan",
        action="store_true",
        help="rank by schedules and not by feedback, as a table [plan] or [cohort] also asks",
    )
    command.add_argument(
        "--max-changes",
        type=whole(0),
        metavar="N",
        help="rank by schedules; 0 leaves constant doses",
    )
    _add_report_options(command)
    command.add_argument("--checkpoint", metavar="FILE", help="keep finished rows here, and resume")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_output_option(
        command,
        "--output",
        "write the table (.csv or .json) here; by default a terminal gets its best rows, and a "
        "pipe the CSV",
        [*_TABLE_OR_JSON, ".txt", ""],
    )
