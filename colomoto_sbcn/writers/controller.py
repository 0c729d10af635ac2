"""A controller as a file: its closed loop with annotations, its run, or the whole of it."""

import sys
from collections.abc import Callable
from pathlib import Path

from ..control import wording
from ..control.closed_loop import closed_loop
from ..control.result import Result
from ..errors import SBCNError
from ..model.forms import booleanized, with_identifiers
from ..model.rules import Model
from ..readers.files import PathLike
from ..storage.controller import to_json
from .bnet import to_bnet
from .csv import to_csv
from .files import write_atomically
from .sbml import to_sbml


def save_controller(result: Result, path: PathLike, cover: str) -> None:
    write_atomically(path, writer_for(path)(result, cover))


def writer_for(path: PathLike) -> Callable[[Result, str], str]:
    writers: dict[str, Callable[[Result, str], str]] = {
        ".bnet": _bnet,
        ".sbml": closed_loop_sbml,
        ".xml": closed_loop_sbml,
        ".csv": lambda result, _: _csv(result),
        ".json": lambda result, _: to_json(result),
    }
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise SBCNError(f"{path}: a controller is saved as .bnet, .sbml, .csv or .json")
    return writers[suffix]


def boolean_loop(result: Result, cover: str) -> tuple[Model, dict[str, str]]:
    model, renamed = with_identifiers(closed_loop(result.law(cover)))
    return booleanized(model), renamed


def _bnet(result: Result, cover: str) -> str:
    model, renamed = boolean_loop(result, cover)
    notes = annotations(result, cover, renamed)
    network = result.problem.network
    if any(network.max_levels[node] > 1 for node in network.nodes):
        notes.append(
            "A multi-valued node X is written as X_b1, X_b2, ..., where X_bk means X >= k."
        )
    return to_bnet(model, notes)


def closed_loop_sbml(result: Result, cover: str) -> str:
    model, renamed = with_identifiers(closed_loop(result.law(cover)))
    start = result.problem.initial[0] if result.problem.initial_count == 1 else {}
    initial = {renamed.get(node, node): level for node, level in start.items()}
    return to_sbml(model, annotations(result, cover, renamed), initial)


def _csv(result: Result) -> str:
    """CSV has no comments, so what is proved goes in columns."""
    from ..control.run_table import run_table  # pandas is slow to import

    names = ("average_cost", "lower_bound", "gap", "optimal", "transient_optimal")
    facts = {name: getattr(result, name) for name in names} | {"updating": "synchronous"}
    table = run_table(result)
    rows = ([*row, *facts.values()] for row in table.itertuples(name=None))
    return to_csv([["step", *table.columns, *facts], *rows])


def annotations(result: Result, cover: str, renamed: dict[str, str]) -> list[str]:
    facts = wording.result_facts(result) + wording.problem_facts(result.problem, sys.maxsize)
    facts += [("Renamed", f"{old} to {new}") for old, new in renamed.items()]
    return [
        "Closed loop of a feedback controller, written by colomoto-sbcn.",
        wording.SYNCHRONOUS,
        *(f"{label}: {text}" for label, text in facts),
        *str(result.law(cover)).split("\n"),
    ]
