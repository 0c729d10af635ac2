"""Define the arguments of the command, and its help."""

import argparse
import textwrap

from .. import __version__
from ..analysis.law import COVERS
from ..api.examples import EXAMPLES
from ..explicit.solution import TREATMENT_METHODS
from ..model.dynamics import UPDATINGS
from ..solver import METHODS

_EPILOG = (
    "exit codes: 0 a result, 1 another error, 2 bad usage, 3 bad model, 4 bad problem, "
    "5 infeasible, 6 a limit was met, 130 interrupted"
)


_PROBLEM_FILE = """\
the problem file (`colomoto-sbcn init MODEL` writes one):
  model = "cell.sbml"         BNET, SBML-qual, GINML, MaBoSS, AEON and more
  modes = { wild = "a.sbml", mutant = "b.sbml" }    or switched subsystems
  cfg = "run.cfg"             a MaBoSS model's settings, if not named like it
  upp = "dish.upp"            its UPMaBoSS updates likewise, or false for none
  inhibit = ["MEK"]           adds an input MEK_off; activate adds X_on
  drugs = { D = { A = 0, B = 0 } }    an input with several targets
  inputs = ["Drug"]           nodes that the controller sets directly
  fixed = { p53 = 0 }         nodes held at a level, or a stored perturbation
  initial = ["EGF", "RAS"]    the nodes that are on, "all", or a stored state
  updating = "asynchronous"   by default, all nodes update together
  target = "Apoptosis"        least cost until this holds; by default, the long-run average
  horizon = 20                or least cost up to this time, with a table [terminal_cost]
  interval = 5                each action is held for so long
  washout = 40                untreated time before the terminal cost is read, or "settled"
  division = { Proliferation = 0.02 }    rates, or one expression for an event
  death = "Apoptosis"         likewise; the cost is then by default the living cells
  preculture = 100            time in plain medium before time 0, or "settled"
  time_unit = "h"             a label for reports and plots
  pharmacology = { MEK_off = { ec50 = 2, half_life = 8, unit = "uM" } }
                              doses of these inputs are concentrations
  discount = 0.9              or least sum, with later steps counting less
  worst_case = true           an adversary picks among the outcomes of chance
  constraints = ["!Necrosis"] what must hold at every step
  max_active = 2              the most inputs on at once

  [cost]                      paid for each expression that holds; keep it last
  "!Apoptosis" = 10
  "level(Growth)" = 2
  MEK_off = 1
"""
_PLAN_TABLE = """\
  [plan]                      the options of plan; those on the command line win
  max_changes = 2
  max_drugs = 2
  max_time_on = { MEK_off = 10 }
  doses = { MEK_off = [0.5, 1] }
  period = 6                  for a problem without a horizon
  worst = true                judge a cohort by its worst member
  min_viability = 0.9         of the cells to spare

  [spare]                     cells that are to live: the keys in which they differ
  division = { Proliferation = 0.005 }

  [cohort]                    one schedule for many members, from one of:
  models = "patients"         a folder, a zip or a list, of models or .cfg files
  perturbations = true        the mutants that the model's file stores
  profiles = { mutations = "mutations.csv", expression = "rna.csv" }
  random_rates = { fold = 3, size = 20 }
"""
_TABLE = """\
the table is a CSV or MIDAS file, with a row for each well, and these headings:
  an input        its dose, held from time 0; empty is 0
  time            when the row was read; by default as the problem says
  member          whose row it is, in a cohort
  schedule        the file of a schedule, in place of doses
  a node, an expression, cells, viability or cost
                  what was measured; empty is not measured
for an example, run `colomoto-sbcn example plate --write FOLDER`
"""
_METHODS = """\
methods:
  auto     howard for what is small, then bounds and howard in turn
  howard   lists every reachable state; exact, or an error at a limit
  karp     the same by the paper's Algorithm 2, for small problems
  bounds   searches without a list; at the time limit (60 s by default) it
           gives the best controller found, and a proved lower bound
"""


def command_parser() -> argparse.ArgumentParser:
    """Build the argument parser, in which each subcommand names its function as ``run``."""
    parser = argparse.ArgumentParser(
        prog="colomoto-sbcn",
        description="Optimal drug schedules and feedback control for logical models.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)

    command = commands.add_parser("init", help="write a commented problem file for a model")
    command.add_argument(
        "models", nargs="+", metavar="MODEL", help="several are the modes of a switched network"
    )
    _add_output_option(command, "--output", "default: named like the model")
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
        epilog=f"{_PROBLEM_FILE}\n{_PLAN_TABLE}\n{textwrap.fill(_EPILOG, 78)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_treatment_options(command, "also save the plan (.json) or its schedule (.csv)")
    command.add_argument("--max-changes", type=int, metavar="N", help="0 leaves constant doses")
    command.add_argument("--max-drugs", type=int, metavar="N", help="different drugs in all")
    command.add_argument("--max-time-on", type=float, metavar="T", help="dose times time, for each")
    command.add_argument("--period", type=float, metavar="T", help="repeat, without a horizon")
    command.add_argument(
        "--worst", action="store_true", default=None, help="judge a cohort by its worst member"
    )
    command.add_argument("--min-viability", type=float, metavar="V", help="of the cells in [spare]")
    command.set_defaults(run="treatments:run_plan")

    command = commands.add_parser("evaluate", help="work out what a schedule does", epilog=_EPILOG)
    _add_treatment_options(command, "also save the time course (.csv) or the figures (.json)")
    command.add_argument(
        "--schedule",
        metavar="FILE",
        help="a .csv with the columns start, end and one for each input, or a saved plan; "
        "by default, no treatment",
    )
    command.add_argument("--runs", type=int, metavar="N", help="cells to simulate, if any are")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run a cohort on this Dask cluster")
    command.set_defaults(run="treatments:run_evaluate")

    command = commands.add_parser(
        "solve",
        help="solve a problem file",
        description="Find the feedback controller of least cost, and print a report.",
        epilog=f"{_PROBLEM_FILE}\n{_METHODS}\n{textwrap.fill(_EPILOG, 78)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_solve_options(command)
    command.set_defaults(run="commands:run_solve")

    command = commands.add_parser("example", help="solve a problem that comes with the package")
    command.add_argument("name", choices=EXAMPLES)
    command.add_argument(
        "--write", metavar="FOLDER", help="copy its files there as a template, instead of solving"
    )
    _add_solve_options(command)
    command.set_defaults(run="commands:run_example", problem=None)

    command = commands.add_parser(
        "screen", help="rank sets of candidate interventions", epilog=_EPILOG
    )
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_screen_options(command)
    command.set_defaults(run="treatments:run_screen")

    command = commands.add_parser(
        "dose-response", help="tabulate the response to one drug or two", epilog=_EPILOG
    )
    _add_dose_options(command)
    command.set_defaults(run="treatments:run_dose_response")

    command = commands.add_parser(
        "compare",
        help="set a model's predictions beside measurements",
        description="Predict a table of measurements, and tell whether that beats two baselines.",
        epilog=f"{_TABLE}\n{textwrap.fill(_EPILOG, 78)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_table_options(command, "also save each value with its prediction (.csv), or all (.json)")
    command.add_argument("--folds", type=int, metavar="N", help="for the baselines; default: 5")
    command.set_defaults(run="measurements:run_compare")

    command = commands.add_parser(
        "fit",
        help="fit a model's numbers to measurements",
        description="Fit and cross-validate. At the time limit or Ctrl-C, give the best so far.",
        epilog=f"{_TABLE}\n{textwrap.fill(_EPILOG, 78)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_fit_options(command)
    command.set_defaults(run="measurements:run_fit")

    command = commands.add_parser("compile", help="compile the solver now, as for an image")
    command.set_defaults(run="commands:run_compile")
    return parser


def _add_report_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON instead of a report")
    command.add_argument("--time-limit", type=float, metavar="S", help="in seconds")
    command.add_argument("--memory-limit", metavar="SIZE", help="such as 4GB")
    _add_plot_option(command)


def _add_plot_option(command: argparse.ArgumentParser) -> None:
    _add_output_option(command, "--plot", "also save a figure: .pdf, .svg or .png")


def _add_output_option(command: argparse.ArgumentParser, name: str, purpose: str) -> None:
    text = f"{purpose}; may be repeated"
    command.add_argument(name, action="append", default=[], metavar="FILE", help=text)


def _add_treatment_options(command: argparse.ArgumentParser, output: str) -> None:
    _add_dish_options(command, output)
    _add_output_option(command, "--members", "also save a cohort's members (.csv)")


def _add_dish_options(
    command: argparse.ArgumentParser, output: str, seeded: str = "any simulation"
) -> None:
    command.add_argument("problem", metavar="PROBLEM.toml")
    _add_report_options(command)
    command.add_argument("--method", choices=TREATMENT_METHODS, help="default: auto")
    command.add_argument("--seed", type=int, metavar="N", help=f"of {seeded}")
    _add_output_option(command, "--output", output)


def _add_dose_options(command: argparse.ArgumentParser) -> None:
    _add_dish_options(command, "also save the table (.csv) or all figures (.json)")
    command.add_argument("drugs", nargs="+", metavar="DRUG", help="one input, or two")
    command.add_argument(
        "--doses",
        nargs="+",
        type=float,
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
    command.add_argument("--runs", type=int, metavar="N", help="cells to simulate, if any are")


def _add_table_options(command: argparse.ArgumentParser, output: str) -> None:
    _add_dish_options(command, output, seeded="the folds, the bootstrap and any simulation")
    command.add_argument("data", metavar="TABLE.csv")
    command.add_argument("--runs", type=int, metavar="N", help="cells to simulate, if any are")


def _add_fit_options(command: argparse.ArgumentParser) -> None:
    _add_table_options(
        command, "also save the fitted problem (.toml), its parameters (.csv), or all (.json)"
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
        "--folds", type=int, metavar="N", help="0 skips the cross-validation; default: 5"
    )
    _add_output_option(command, "--held-out", "also save the held-out predictions (.csv)")
    _add_output_option(command, "--cohort", "also save a bootstrap of the fit, to plan for (.toml)")
    command.add_argument("--cohort-size", type=int, default=50, metavar="N", help="default: 50")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run folds on this Dask cluster")


def _add_solve_options(command: argparse.ArgumentParser) -> None:
    _add_report_options(command)
    command.add_argument("--updating", choices=UPDATINGS, help="instead of the problem's own")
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
    command.add_argument("--size", type=int, default=2, help="most candidates in a set; default: 2")
    command.add_argument(
        "--price",
        nargs="+",
        default=["0"],
        help="of an active input for one step: a number, or X_off=NUMBER ...; default: 0",
    )
    command.add_argument("--time-limit", type=float, metavar="S", help="seconds for each set")
    command.add_argument(
        "--plan",
        action="store_true",
        help="rank by schedules and not by feedback, as a table [plan] or [cohort] also asks",
    )
    command.add_argument(
        "--max-changes", type=int, metavar="N", help="rank by schedules; 0 leaves constant doses"
    )
    _add_plot_option(command)
    command.add_argument("--checkpoint", metavar="FILE", help="keep finished rows here, and resume")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_output_option(
        command,
        "--output",
        "write the CSV here; by default a terminal gets a short table, and a pipe the CSV",
    )
