"""Compute the probability that a policy ever breaks a constraint, by exploring its closed loop."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.arrays import Floats
from ..engine.budget import Budget
from ..engine.mdp.chain import STOP
from ..engine.mdp.context import MdpContext
from ..engine.mdp.horizon import chance_of_ending_within
from ..engine.mdp.outcome import chance_of_ending
from ..errors import ProblemError
from ..explicit.mdp import MdpModel
from ..explicit.mdp_exploration import MdpStateSpace, explore_mdp
from ..explicit.model import Request, explore_phases
from ..logic.circuit import TRUE
from ..model.problem import ControlProblem, StepFunction, allows
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
from ..system.reduction import reduced
from ..system.system import System, frozen_at_target, stochastic_system_of


def violation_probability(
    problem: ControlProblem, policy: RulePolicy, budget: Budget, max_states: float
) -> float:
    """Return the probability from the start, the riskiest of a set, or over a distribution.

    An adversary makes sure of whatever chance could do.
    """
    functions = problem.constraint_functions
    cost: Any = partial(_any_fails, functions) if functions else {}
    risk = replace(problem, cost=cost, constraints=())
    if not ((system := reduced(risk, _hazard_system(problem, policy))).terms or functions):
        return 0.0

    def explore_chain(part: ControlProblem, system: System, request: Request) -> MdpModel:
        space = explore_mdp(part, system, budget, max_states, seeds=request.seeds)
        return MdpModel(part, space, budget, request)

    models = explore_phases(risk, policy, system, explore_chain, Request())
    risks = np.where(models[-1].end.is_feasible, 0.0, 1.0)
    for model in reversed(models):
        context = model.space.context(budget)
        hazards = _hazards(risk, model.space, context)
        if steps := model.problem.objective.horizon:
            risks = risks if model is models[-1] else model.at_last_states(risks)
            risks = chance_of_ending_within(context, hazards, risks, steps)
        else:
            is_over = model.end.is_feasible & problem.objective.stops_at_target
            choices = np.where(is_over, STOP, 0).astype(np.int32)
            risks = chance_of_ending(context, choices, np.where(is_over, 0.0, hazards))
    risks, weights = risks[: models[0].space.starts.count], models[0].space.start_probabilities
    risks = np.ceil(risks) if problem.objective.worst_case else risks
    return float(f"{risks.max() if weights is None else weights @ risks:.10g}")


def _hazard_system(problem: ControlProblem, policy: RulePolicy) -> System:
    """Return the closed loop in which a step costs 1 if it breaks a constraint.

    Such a step ends the run, so it moves nothing. The target is where a run is over unbroken.
    """
    system, objective = (
        close_loop(problem, policy, stochastic_system_of(problem)),
        problem.objective,
    )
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


def _hazards(problem: ControlProblem, space: MdpStateSpace, context: MdpContext) -> Floats:
    """Return each state's probability of breaking a constraint before it is left."""
    hazards = context.costs_of(np.zeros(context.states, np.int32))
    least_sure = 1 - 1e-15 * len(space.system.actions.modes)
    is_sure = hazards > (0 if problem.dynamics.is_asynchronous else least_sure)
    has_step = np.diff(context.mdp.first_choice) > 0
    if problem.has_functions and hazards[~is_sure & has_step].any():
        raise ProblemError(
            "a constraint on the drawn mode cannot be evaluated beside a Python function"
        )
    return np.where(is_sure, 1.0, hazards)
