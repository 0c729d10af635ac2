"""Export a controller's closed loop as the objects of other tools."""

import math
from functools import partial
from typing import Any

from ..analysis.law import closed_loop
from ..analysis.result import Result
from ..errors import SBCNError
from ..evaluation.outcome import Outcome
from ..experiment.exposure import action_in_cell, partial_doses
from ..experiment.treatment import until_horizon
from ..model.forms import booleanized
from ..model.numbers import plain_number
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING
from ..policy.policy import RulePolicy, constant_policy
from ..writers.capacity import require_no_steps, require_plain_rules
from ..writers.controller import (
    annotation_sheet,
    annotations,
    boolean_loop,
    closed_loop_bnd,
    closed_loop_cfg,
    closed_loop_sbml,
)
from ..writers.maboss import maboss_names, to_bnd, to_cfg
from . import aeon, biolqm, maboss, minibn, pyboolnet

_FIGURES = (
    "average_cost",
    "lower_bound",
    "gap",
    "optimal",
    "transient_cost",
    "updating",
    "upper_bound",
    "standard_error",
    "total_cost",
)


def to_minibn(result: Result, cover: str | None, booleanize: bool) -> tuple[Any, str]:
    """Return the closed loop as a minibn network with annotations, and the cover of its law."""

    def network_with(cover: str) -> tuple[Any, str]:
        model = closed_loop(result.problem.network, result.law(cover))
        network = minibn.to_object(booleanized(model) if booleanize else model)
        for name in _FIGURES:
            setattr(network, name, result.figures[name])
        network.sheet = annotation_sheet(result, cover, {})
        network.annotations = "\n".join(annotations(network.sheet))
        return network, cover

    require_plain_rules(result.problem, "minibn")
    return result.with_cover(cover, network_with)


def to_pyboolnet(result: Result, cover: str | None) -> dict[str, Any]:
    """Return the closed loop, made Boolean, as PyBoolNet's prime implicants."""
    require_plain_rules(result.problem, "PyBoolNet")
    return result.with_cover(cover, lambda own: pyboolnet.to_object(boolean_loop(result, own)[0]))


def to_aeon(result: Result, cover: str | None) -> Any:
    """Return the closed loop, made Boolean, as an AEON network."""
    require_plain_rules(result.problem, "AEON")
    return result.with_cover(cover, lambda own: aeon.to_object(boolean_loop(result, own)[0]))


def to_biolqm(result: Result, cover: str | None) -> Any:
    """Return the closed loop as a bioLQM model."""
    require_plain_rules(result.problem, "bioLQM")
    return biolqm.to_object(result.with_cover(cover, partial(closed_loop_sbml, result)))


def to_maboss(result: Result, cover: str | None) -> Any:
    """Return the closed loop as a pyMaBoSS simulation."""
    require_no_steps(result.problem, "MaBoSS")
    program = maboss.program_for(len(maboss_names(result.problem.network)[0]))
    bnd, cfg = result.with_cover(
        cover, lambda own: (closed_loop_bnd(result, own), closed_loop_cfg(result, own))
    )
    return maboss.to_object(bnd, cfg, program)


def phases_to_minibn(result: Outcome) -> list[tuple[int | float, Any]]:
    """Return the duration of each phase of a schedule, with the model under its doses."""
    require_plain_rules(_untimed(result.problem), "minibn")
    network = result.problem.network
    return [
        (time, minibn.to_object(closed_loop(network, law)))
        for time, law in _phases(result, "minibn")
    ]


def phases_to_maboss(result: Outcome) -> maboss.Phases:
    """Return the duration of each phase of a schedule, with a simulation of that length."""
    shown = result.each[0].shown_problem(result.budget())
    problem, phases = _untimed(shown), _phases(result, "MaBoSS")
    require_no_steps(problem, "MaBoSS")
    if not problem.dynamics.is_asynchronous:
        raise SBCNError(
            "MaBoSS cannot hold this schedule, which counts synchronous steps. Use to_minibn(), or "
            'plan with updating="asynchronous".'
        )
    names = maboss_names(problem.network)[0]
    program, simulations = maboss.program_for(len(names)), []
    for number, (time, law) in enumerate(phases, start=1):
        bnd = to_bnd(problem, law, [f"Phase {number} of a schedule, written by colomoto-sbcn."])
        is_followed = number < len(phases) or not result.problem.objective.horizon
        cfg = to_cfg(shown, time, shows_all=is_followed)
        simulations.append((time, maboss.to_object(bnd, cfg, program)))
    bits = {node: list[str]() for node in problem.network.as_loaded.nodes}
    for (node, _), name in names.items():
        if node in bits:
            bits[node].append(name)
    return maboss.Phases(simulations, bits)


def _untimed(problem: ControlProblem) -> ControlProblem:
    return problem.in_the_long_run().with_objective(interval=None)


def _phases(result: Outcome, export: str) -> list[tuple[int | float, RulePolicy]]:
    """Return the schedule as it was evaluated, with each phase as a constant policy.

    A washout is one more phase, as is the time that untreated cells take to settle after a schedule
    that has no horizon. One that repeats for ever is given once.
    """
    problem, schedule = result.problem, result.schedule
    assert schedule is not None
    given = until_horizon(problem, schedule)
    if partial_doses(problem, (phase.dosing for phase in given.phases)):
        raise SBCNError(
            f"{export} cannot hold a partial dose, which acts in some of the cells only. Plan with "
            "full doses, or use evaluate()."
        )
    phases = [(plain_number(time), dosing) for time, dosing in given.phases]
    washout = problem.objective.washout
    if washout == SETTLED or not (problem.objective.horizon or schedule.repeats):
        phases.append((math.ceil(result.times()[-1]), NOTHING))
    elif washout:
        phases.append((plain_number(washout), NOTHING))
    network = problem.network
    return [
        (time, constant_policy(network, action_in_cell(network, dosing, {})))
        for time, dosing in phases
    ]
