"""Save a controller: as its closed loop with annotations, as its run, or whole."""

import sys
from collections.abc import Callable, Collection
from pathlib import Path

from ..advice import either
from ..analysis.law import REACHABLE, RUNS, closed_loop, drawn_closed_loops
from ..analysis.result import Result
from ..display import wording
from ..display.sheet import Sheet, table_lines
from ..errors import SBCNError, warn
from ..model.forms import RESERVED, booleanized, identifiers_for, with_identifiers
from ..model.problem import ControlProblem
from ..model.rules import Model
from ..readers.files import PathLike
from ..storage.controller import to_json
from .bnet import RESERVED_IN_BNET, to_bnet, to_boolnet
from .capacity import draws_rules, require_boolnet, require_no_steps, require_plain_rules
from .escaping import to_csv
from .files import check_writable, write_atomically
from .maboss import check_is_ours, end_time, maboss_names, to_bnd, to_cfg
from .sbml import to_sbml

Writer = Callable[[Result, str], str]

_COVER_NOTES = {
    REACHABLE: "every state that can be reached from the start, under any allowed inputs and modes",
    RUNS: "only the states that the controller itself visits from the start",
}


def save_controller(result: Result, path: PathLike, cover: str | None) -> None:
    """Write the controller in the format that the suffix of `path` names."""
    writers = writers_for(path, result.problem)
    for file in writers:
        check_writable(file)

    def texts_with(cover: str) -> dict[PathLike, str]:
        return {file: write(result, cover) for file, write in writers.items()}

    if Path(path).suffix.lower() in (".csv", ".json"):  # these hold no law
        cover = RUNS
    for file, text in result.with_cover(cover, texts_with).items():
        write_atomically(file, text)


def writers_for(path: PathLike, problem: ControlProblem) -> dict[PathLike, Writer]:
    """Return the files that saving to `path` writes, each with the function that gives its text.

    A format that cannot hold the problem is refused.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".bnet", ".bn"):
        require_boolnet(problem, f"{path}: this format")
        return {path: _boolnet if draws_rules(problem) else _bnet}
    if suffix in (".sbml", ".xml"):
        require_plain_rules(problem, f"{path}: SBML-qual")
        return {path: closed_loop_sbml}
    if suffix == ".bnd":
        require_no_steps(problem, f"{path}: MaBoSS")
        companion = Path(path).with_suffix(".cfg")
        check_is_ours(companion)
        return {companion: closed_loop_cfg, path: closed_loop_bnd}
    if suffix == ".csv":
        return {path: lambda result, _: _csv(result)}
    if suffix == ".json":
        return {path: lambda result, _: to_json(result)}
    raise SBCNError(f"{path}: a controller is saved as .bnet, .sbml, .bnd, .csv or .json")


def boolean_loop(
    result: Result, cover: str, reserved: Collection[str] = RESERVED
) -> tuple[Model, dict[str, str]]:
    """Return the closed loop as a Boolean model, and the new id of each renamed node."""
    loop = closed_loop(result.problem.network, result.law(cover))
    model, renamed = with_identifiers(loop, reserved)
    return booleanized(model), renamed


def _bnet(result: Result, cover: str) -> str:
    model, renamed = boolean_loop(result, cover, RESERVED_IN_BNET)
    return to_bnet(model, _boolean_notes(result, cover, renamed))


def _boolnet(result: Result, cover: str) -> str:
    network = result.problem.network
    models, by_node = drawn_closed_loops(result.problem, result.law(cover))
    by_bit = [
        by_node[node] for node in network.nodes for _ in range(max(1, network.max_levels[node]))
    ]
    notes = _boolean_notes(result, cover, identifiers_for(network.nodes, RESERVED_IN_BNET))
    plain = [booleanized(with_identifiers(model, RESERVED_IN_BNET)[0]) for model in models]
    return to_boolnet(plain, by_bit, notes)


def closed_loop_bnd(result: Result, cover: str) -> str:
    """Return the closed loop as MaBoSS's ``.bnd``, and warn if the problem is synchronous."""
    problem = result.problem
    notes = _boolean_notes(result, cover, maboss_names(problem.network)[1])
    notes.insert(1, "MaBoSS runs it under asynchronous updating, in continuous time.")
    if not problem.dynamics.is_asynchronous:
        timed = either(
            python='problem.replace(updating="asynchronous")',
            command="with --updating asynchronous",
        )
        warn(
            "this controller is for synchronous updating, and MaBoSS is asynchronous: its costs do "
            f"not hold there. Solve {timed} instead."
        )
    return to_bnd(problem, result.law(cover), notes)


def closed_loop_cfg(result: Result, cover: str) -> str:
    """Return the MaBoSS ``.cfg`` that goes with `closed_loop_bnd`."""
    return to_cfg(result.shown_problem, end_time(result, cover))


def _boolean_notes(result: Result, cover: str, renamed: dict[str, str]) -> list[str]:
    network = result.problem.network
    notes = annotations(annotation_sheet(result, cover, renamed))
    if any(network.max_levels[node] > 1 for node in network.nodes):
        notes.append(
            "A multi-valued node X is written as X_b1, X_b2, ..., where X_bk means X >= k."
        )
    return notes


def closed_loop_sbml(result: Result, cover: str) -> str:
    """Return the closed loop as SBML-qual, with the initial levels if there is just one start."""
    model, renamed = with_identifiers(closed_loop(result.problem.network, result.law(cover)))
    start = result.problem.initial[0] if result.problem.initial_count == 1 else {}
    initial = {renamed.get(node, node): level for node, level in start.items()}
    return to_sbml(model, annotations(annotation_sheet(result, cover, renamed)), initial)


def _csv(result: Result) -> str:
    """Return the run as CSV, with what is proved in columns, since CSV has no comments."""
    from ..display.run_table import run_table

    names = ["average_cost", "lower_bound", "gap", "optimal", "transient_optimal", "updating"]
    names += ["upper_bound", "standard_error"] if result.problem.is_stochastic else []
    facts = {name: result.figures[name] for name in names}
    if result.problem.is_total_or_game:
        facts |= {"total_cost": result.total_cost, "objective": wording.cost_name(result.problem)}
    table = run_table(result)
    rows = ([*row, *facts.values()] for row in table.itertuples(name=None))
    return to_csv([[table.index.name, *table.columns, *facts], *rows])


def annotation_sheet(result: Result, cover: str, renamed: dict[str, str]) -> Sheet:
    """Describe an exported closed loop: its figures, its problem and its law."""
    problem = result.problem
    law = wording.law_table(problem, result.law(cover), cover)
    elsewhere = "An attractor outside them says nothing about the controller."
    facts = [
        *wording.result_facts(result),
        ("The law covers", f"{_COVER_NOTES[cover]}. {elsewhere}"),
        *wording.problem_facts(problem, sys.maxsize),
        *(("Renamed", f"{old} to {new}") for old, new in renamed.items()),
    ]
    return Sheet("Closed loop", facts=facts, tables=[law], notes=[wording.updating_note(problem)])


def annotations(sheet: Sheet) -> list[str]:
    """Return the description of a closed loop as lines, for the comments of a file."""
    return [
        "Closed loop of a feedback controller, written by colomoto-sbcn.",
        *sheet.notes,
        *(f"{label}: {text}" for label, text in sheet.facts),
        *(line for table in sheet.tables for line in table_lines(table)),
    ]
