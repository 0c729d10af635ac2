"""A controller's way out to files and to other tools, with its annotations."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .adapters import aeon, biolqm, minibn, pyboolnet
from .closed_loop import booleanized, closed_loop, with_identifiers
from .controller import Controller
from .display import wording
from .errors import SBCNError
from .formats.bnet import to_bnet
from .formats.controller_json import to_json
from .formats.csv_writer import to_csv
from .formats.files import PathLike, write_atomically
from .formats.sbml_writer import to_sbml
from .model import Model


def to_minibn(controller: Controller, cover: str, booleanize: bool) -> Any:
    law = controller.law(cover)
    model = closed_loop(law)
    network = minibn.to_object(booleanized(model) if booleanize else model)
    network.problem, network.law = controller.problem, law
    for name in ("average_cost", "lower_bound", "gap", "optimal", "transient_cost"):
        setattr(network, name, getattr(controller, name))
    network.annotations = "\n".join(_notes(controller, cover, {}))
    return network


def to_pyboolnet(controller: Controller, cover: str) -> dict[str, Any]:
    return pyboolnet.to_object(_boolean_loop(controller, cover)[0])


def to_aeon(controller: Controller, cover: str) -> Any:
    return aeon.to_object(_boolean_loop(controller, cover)[0])


def to_biolqm(controller: Controller, cover: str) -> Any:
    return biolqm.to_object(_sbml(controller, cover))


def save(controller: Controller, path: PathLike, cover: str) -> None:
    write_atomically(path, writer_for(path)(controller, cover))


def writer_for(path: PathLike) -> Callable[[Controller, str], str]:
    writers: dict[str, Callable[[Controller, str], str]] = {
        ".bnet": _bnet,
        ".sbml": _sbml,
        ".xml": _sbml,
        ".csv": lambda controller, _: _csv(controller),
        ".json": lambda controller, _: to_json(controller),
    }
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise SBCNError(f"{path}: a controller is saved as .bnet, .sbml, .csv or .json")
    return writers[suffix]


def _boolean_loop(controller: Controller, cover: str) -> tuple[Model, dict[str, str]]:
    model, renamed = with_identifiers(closed_loop(controller.law(cover)))
    return booleanized(model), renamed


def _bnet(controller: Controller, cover: str) -> str:
    model, renamed = _boolean_loop(controller, cover)
    notes = _notes(controller, cover, renamed)
    network = controller.problem.network
    if any(network.max_levels[node] > 1 for node in network.nodes):
        notes.append(
            "A multi-valued node X is written as X_b1, X_b2, ..., where X_bk means X >= k."
        )
    return to_bnet(model, notes)


def _sbml(controller: Controller, cover: str) -> str:
    model, renamed = with_identifiers(closed_loop(controller.law(cover)))
    start = controller.problem.initial[0] if controller.problem._initial_count == 1 else {}
    initial = {renamed.get(node, node): level for node, level in start.items()}
    return to_sbml(model, _notes(controller, cover, renamed), initial)


def _csv(controller: Controller) -> str:
    """CSV has no comments, so what is proved goes in columns."""
    names = ("average_cost", "lower_bound", "gap", "optimal", "transient_optimal")
    facts = {name: getattr(controller, name) for name in names} | {"updating": "synchronous"}
    table = controller.to_dataframe()
    rows = ([*row, *facts.values()] for row in table.itertuples(name=None))
    return to_csv([["step", *table.columns, *facts], *rows])


def _notes(controller: Controller, cover: str, renamed: dict[str, str]) -> list[str]:
    facts = wording.result_facts(controller) + wording.problem_facts(
        controller.problem, sys.maxsize
    )
    facts += [("Renamed", f"{old} to {new}") for old, new in renamed.items()]
    return [
        "Closed loop of a feedback controller, written by colomoto-sbcn.",
        wording.SYNCHRONOUS,
        *(f"{label}: {text}" for label, text in facts),
        *str(controller.law(cover)).split("\n"),
    ]
