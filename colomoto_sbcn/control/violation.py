"""The probability that a treatment breaks a constraint, from a listing of its closed loop."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.arrays import Floats, Keys, Longs
from ..engine.budget import Budget
from ..engine.mdp.chain import STOP
from ..engine.mdp.context import MdpContext
from ..engine.mdp.horizon import chance_of_ending_within
from ..engine.mdp.outcome import chance_of_ending
from ..errors import ProblemError
from ..logic.circuit import TRUE
from ..model.problem import ControlProblem, StepFunction, allows
from ..solver.bits.reduction import reduced
from ..solver.bits.system import BitSystem, chance_system_of
from ..solver.chance.enumeration import list_problem
from ..solver.laws.closed_system import frozen_at_target, obeying
from ..solver.listing.process_listing import ProcessListing
from ..solver.objectives.ends import Ending
from ..solver.objectives.listed import told_of
from ..solver.objectives.phases import ends_of_process, phases_of, spread
from ..solver.treatment import Treatment


def exact_violation(
    problem: ControlProblem, treatment: Treatment, budget: Budget, max_states: float
) -> float:
    """From the start, the riskiest of a set, or on average over a distribution.

    An adversary makes sure of whatever chance could do.
    """
    system, functions = _hazard_system(problem, treatment), problem.constraint_functions
    cost: Any = partial(_any_fails, functions) if functions else {}
    risk = replace(problem, cost=cost, constraints=())
    if not ((system := reduced(risk, system)).terms or functions):
        return 0.0

    def listing(
        part: ControlProblem, system: BitSystem, seeds: Keys | None
    ) -> tuple[ProcessListing, Keys, Longs]:
        listed = list_problem(part, system, budget, max_states, seeds=seeds)
        return listed, listed.keys, ends_of_process(part, listed, seeds)

    if problem.objective.horizon:
        phases, chances = phases_of(risk, treatment, system, listing), None
        for listed, steps, last in reversed(phases):
            if chances is None:
                chances = np.where(Ending(listed.system).worth(listed.keys).is_feasible, 0.0, 1.0)
            else:
                chances = spread(chances, last, len(listed.keys))
            context = listed.context(budget)
            chances = chance_of_ending_within(
                context, _hazards(risk, listed, context), chances, steps
            )
    else:
        listed = list_problem(told_of(risk, treatment), system, budget, max_states)
        chances = _ever(risk, listed, listed.context(budget))
    assert chances is not None
    chances = chances[: listed.starts.count]
    chances = np.ceil(chances) if problem.objective.worst_case else chances
    chance = chances.max() if listed.start_chances is None else listed.start_chances @ chances
    return float(f"{chance:.10g}")


def _hazard_system(problem: ControlProblem, treatment: Treatment) -> BitSystem:
    """A broken step ends the run, so it moves nothing. Its cost, 1, gives the state's hazard.

    Its target is where a run is over without a breach.
    """
    system, objective = obeying(problem, treatment, chance_system_of(problem)), problem.objective
    system = frozen_at_target(system) if objective.stops_at_target else system
    circuit, is_allowed = system.circuit, system.allowed
    has_ended = system.may_end if objective.stops_at_target else TRUE
    return replace(
        system,
        safe=TRUE,
        allowed=TRUE,
        terms=((is_allowed ^ 1, 1),),
        scale=1,
        moves=tuple(m._replace(literal=circuit.conj(m.literal, is_allowed)) for m in system.moves),
        may_end=circuit.conj(has_ended, system.safe) if objective.ends else TRUE,
        end_terms=(),
    )


def _any_fails(
    functions: list[StepFunction], state: dict[str, int], inputs: dict[str, int], mode: str
) -> bool:
    return not all(allows(function, state, inputs, mode) for function in functions)


def _hazards(problem: ControlProblem, listed: ProcessListing, context: MdpContext) -> Floats:
    hazards = context.costs_of(np.zeros(context.states, np.int32))
    least_sure = 1 - 1e-15 * len(listed.system.actions.modes)
    is_sure = hazards > (0 if problem.dynamics.is_asynchronous else least_sure)
    has_step = np.diff(context.mdp.first_choice) > 0
    if problem.has_functions and hazards[~is_sure & has_step].any():
        raise ProblemError(
            "a constraint on the drawn mode cannot be evaluated beside a Python function"
        )
    return np.where(is_sure, 1.0, hazards)


def _ever(problem: ControlProblem, listed: ProcessListing, context: MdpContext) -> Floats:
    hazards, policy = _hazards(problem, listed, context), np.zeros(context.states, np.int32)
    if problem.objective.stops_at_target:
        is_over = Ending(listed.system).worth(listed.keys).is_feasible
        hazards[is_over], policy[is_over] = 0, STOP
    return chance_of_ending(context, policy, hazards)
