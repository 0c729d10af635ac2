"""Export a controller's closed loop as the objects of other tools."""

from typing import Any

from ..analysis.law import closed_loop
from ..analysis.result import Result
from ..model.forms import booleanized
from ..writers.capacity import require_plain_rules
from ..writers.controller import (
    annotations,
    boolean_loop,
    closed_loop_bnd,
    closed_loop_cfg,
    closed_loop_sbml,
)
from ..writers.maboss import maboss_names
from . import aeon, biolqm, maboss, minibn, pyboolnet

_FIGURES: tuple[str, ...] = (
    "average_cost",
    "lower_bound",
    "gap",
    "optimal",
    "transient_cost",
    "updating",
)
_FIGURES += ("upper_bound", "standard_error", "total_cost")


def to_minibn(result: Result, cover: str, booleanize: bool) -> Any:
    """Return the closed loop as a minibn network, with figures and annotations as attributes."""
    require_plain_rules(result.problem, "minibn")
    model = closed_loop(result.problem.network, result.law(cover))
    network = minibn.to_object(booleanized(model) if booleanize else model)
    for name in _FIGURES:
        setattr(network, name, result.figures[name])
    network.annotations = "\n".join(annotations(result, cover, {}))
    return network


def to_pyboolnet(result: Result, cover: str) -> dict[str, Any]:
    """Return the closed loop, made Boolean, as PyBoolNet's prime implicants."""
    require_plain_rules(result.problem, "PyBoolNet")
    return pyboolnet.to_object(boolean_loop(result, cover)[0])


def to_aeon(result: Result, cover: str) -> Any:
    """Return the closed loop, made Boolean, as an AEON network."""
    require_plain_rules(result.problem, "AEON")
    return aeon.to_object(boolean_loop(result, cover)[0])


def to_biolqm(result: Result, cover: str) -> Any:
    """Return the closed loop as a bioLQM model."""
    require_plain_rules(result.problem, "bioLQM")
    return biolqm.to_object(closed_loop_sbml(result, cover))


def to_maboss(result: Result, cover: str) -> Any:
    """Return the closed loop as a pyMaBoSS simulation."""
    program = maboss.program_for(len(maboss_names(result.problem.network)[0]))
    return maboss.to_object(closed_loop_bnd(result, cover), closed_loop_cfg(result, cover), program)
