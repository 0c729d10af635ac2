"""A closed loop as other tools' objects."""

from typing import Any

from ..control.closed_loop import closed_loop
from ..control.result import Result
from ..model.forms import booleanized
from ..writers.controller import annotations, boolean_loop, closed_loop_sbml
from . import aeon, biolqm, minibn, pyboolnet


def to_minibn(result: Result, cover: str, booleanize: bool) -> Any:
    model = closed_loop(result.law(cover))
    network = minibn.to_object(booleanized(model) if booleanize else model)
    for name in ("average_cost", "lower_bound", "gap", "optimal", "transient_cost"):
        setattr(network, name, getattr(result, name))
    network.annotations = "\n".join(annotations(result, cover, {}))
    return network


def to_pyboolnet(result: Result, cover: str) -> dict[str, Any]:
    return pyboolnet.to_object(boolean_loop(result, cover)[0])


def to_aeon(result: Result, cover: str) -> Any:
    return aeon.to_object(boolean_loop(result, cover)[0])


def to_biolqm(result: Result, cover: str) -> Any:
    return biolqm.to_object(closed_loop_sbml(result, cover))
