"""A closed loop as other tools' objects."""

from typing import Any

from ..control.closed_loop import closed_loop
from ..control.result import AnyResult
from ..model.forms import booleanized
from ..writers.capacity import require_plain_rules
from ..writers.controller import (
    annotations,
    boolean_loop,
    closed_loop_bnd,
    closed_loop_cfg,
    closed_loop_sbml,
)
from . import aeon, biolqm, maboss, minibn, pyboolnet


def to_minibn(result: AnyResult, cover: str, booleanize: bool) -> Any:
    require_plain_rules(result.problem, "minibn")
    model = closed_loop(result.law(cover))
    network = minibn.to_object(booleanized(model) if booleanize else model)
    for name in ("average_cost", "lower_bound", "gap", "optimal", "transient_cost"):
        setattr(network, name, getattr(result, name))
    network.updating, network.upper_bound = result.problem.dynamics.updating, result.upper_bound
    network.standard_error, network.total_cost = result.standard_error, result.total_cost
    network.annotations = "\n".join(annotations(result, cover, {}))
    return network


def to_pyboolnet(result: AnyResult, cover: str) -> dict[str, Any]:
    require_plain_rules(result.problem, "PyBoolNet")
    return pyboolnet.to_object(boolean_loop(result, cover)[0])


def to_aeon(result: AnyResult, cover: str) -> Any:
    require_plain_rules(result.problem, "AEON")
    return aeon.to_object(boolean_loop(result, cover)[0])


def to_biolqm(result: AnyResult, cover: str) -> Any:
    require_plain_rules(result.problem, "bioLQM")
    return biolqm.to_object(closed_loop_sbml(result, cover))


def to_maboss(result: AnyResult, cover: str) -> Any:
    return maboss.to_object(closed_loop_bnd(result, cover), closed_loop_cfg(result, cover))
