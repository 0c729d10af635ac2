"""Compute the probabilities that a policy breaks a constraint, and that it reaches the target."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.arrays import Floats
from ..engine.budget import Budget
from ..engine.mdp.absorbing import Enclosure, exactly
from ..engine.mdp.chain import STOP
from ..engine.mdp.context import MdpContext
from ..engine.mdp.horizon import chance_of_ending_within
from ..engine.mdp.reach import chance_of_ending
from ..errors import ProblemError
from ..explicit.graph import GraphModel
from ..explicit.mdp import MdpModel
from ..explicit.mdp_exploration import MdpStateSpace, explore_mdp
from ..explicit.model import Detail, Request, explore_phases
from ..explicit.solution import open_error
from ..logic.circuit import FALSE, TRUE
from ..model.problem import ControlProblem, StepFunction, allows
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
from ..system.reduction import reduced
from ..system.system import System, frozen_where, stochastic_system_of
from .evaluator import closed_loop_model


def violation_probability(
    problem: ControlProblem, policy: RulePolicy, budget: Budget, max_states: float
) -> tuple[float, float]:
    """Return the probability that a constraint is ever broken, and its error if that is in doubt.

    It is from the start, the riskiest of a set, or over a distribution. An adversary makes sure of
    whatever chance could do.
    """
    functions, objective = problem.constraint_functions, problem.objective
    cost: Any = partial(_any_fails, functions) if functions else {}
    risk = replace(problem, cost=cost, constraints=())
    system = close_loop(problem, policy, stochastic_system_of(problem))
    system = frozen_where(system, system.may_end) if objective.stops_at_target else system
    has_ended = system.may_end if objective.stops_at_target else TRUE
    is_over = system.circuit.conj(has_ended, system.safe) if objective.ends else TRUE
    system = reduced(risk, _hazard_system(system, system.allowed ^ 1, is_over))
    if not (system.terms or functions):
        return 0.0, 0.0
    risks, weights = _chances_of_ending(risk, policy, system, budget, max_states)
    return _from_start(
        exactly(np.ceil(risks.values)) if objective.worst_case else risks, weights, np.max
    )


def success_probability(
    problem: ControlProblem, policy: RulePolicy, budget: Budget, max_states: float
) -> tuple[float, float]:
    """Return the probability of the target, and its error, in a problem without constraints.

    It is from the start, the worst of a set, or over a distribution. The policy must be one that
    may miss the target.
    """
    if not problem.is_stochastic:
        if not problem.distribution:  # the worst start fails for certain
            return 0.0, 0.0
        model = closed_loop_model(problem, policy, budget, Request(max_states, Detail.VALUE))
        assert isinstance(model, GraphModel)
        return float(model.probability_of_feasible_start), 0.0
    problem = replace(problem, cost={})
    system = close_loop(problem, policy, stochastic_system_of(problem))
    if problem.objective.stops_at_target:
        system = _hazard_system(system, system.may_end, FALSE)
    else:
        system = _hazard_system(system, FALSE, system.may_end ^ 1)
    chances, weights = _chances_of_ending(
        problem, policy, reduced(problem, system), budget, max_states
    )
    return _from_start(chances, weights, np.min)


def _chances_of_ending(
    problem: ControlProblem, policy: RulePolicy, system: System, budget: Budget, max_states: float
) -> tuple[Enclosure, Floats | None]:
    """Return each start's probability of meeting a hazard, and that of drawing the start."""

    def explore_chain(part: ControlProblem, system: System, request: Request) -> MdpModel:
        space = explore_mdp(part, system, budget, max_states, seeds=request.seeds)
        return MdpModel(part, space, budget, request)

    models = explore_phases(problem, policy, system, explore_chain, Request())
    risks = exactly(np.where(models[-1].end.is_feasible, 0.0, 1.0))
    for model in reversed(models):
        context, rounding = model.space.context(budget), model.space.rounding
        hazards = _hazards(problem, model.space, context)
        if steps := model.problem.objective.steps:
            risks = risks if model is models[-1] else Enclosure(*map(model.at_last_states, risks))
            risks = chance_of_ending_within(context, hazards, risks, steps, rounding)
        else:
            is_over = model.end.is_feasible & problem.objective.stops_at_target
            choices = np.where(is_over, STOP, 0).astype(np.int32)
            risks = chance_of_ending(context, choices, np.where(is_over, 0.0, hazards), rounding)
    space = models[0].space
    values, errors = (side[: space.starts.count] for side in risks)
    return Enclosure(np.clip(values, 0, 1), errors), space.start_probabilities


def _from_start(
    chances: Enclosure, weights: Floats | None, worst: Callable[[Floats], float]
) -> tuple[float, float]:
    """Return the mean over a distribution or the `worst` of a set, and its error if in doubt."""
    sides = np.maximum(chances.lower, 0), chances.values, np.minimum(chances.upper, 1)
    low, chance, high = (
        float(worst(side) if weights is None else weights @ side) for side in sides
    )
    error = open_error(low, high)
    return float(f"{low + error if error else chance:.10g}"), error


def _hazard_system(system: System, is_hazard: int, is_over: int) -> System:
    """Return the closed loop in which a step costs 1 at a hazard, which ends the run.

    A run that ends at the horizon where `is_over` does not hold has met a hazard too.
    """
    goes_on = partial(system.circuit.conj, is_hazard ^ 1)
    return replace(
        system,
        safe=TRUE,
        allowed=TRUE,
        terms=((is_hazard, 1),),
        scale=1,
        moves=tuple(move._replace(literal=goes_on(move.literal)) for move in system.moves),
        may_end=is_over,
        end_terms=(),
    )


def _any_fails(
    functions: list[StepFunction], state: dict[str, int], inputs: dict[str, int], mode: str
) -> bool:
    return not all(allows(function, state, inputs, mode) for function in functions)


def _hazards(problem: ControlProblem, space: MdpStateSpace, context: MdpContext) -> Floats:
    """Return each state's probability of a hazard before it is left."""
    hazards = context.costs_of(np.zeros(context.states, np.int32))
    least_sure = 1 - 1e-15 * len(space.system.actions.modes)
    is_sure = hazards > (0 if problem.dynamics.is_asynchronous else least_sure)
    has_step = np.diff(context.mdp.first_choice) > 0
    if problem.has_functions and hazards[~is_sure & has_step].any():
        raise ProblemError(
            "a constraint on the drawn mode cannot be evaluated beside a Python function"
        )
    return np.where(is_sure, 1.0, hazards)
