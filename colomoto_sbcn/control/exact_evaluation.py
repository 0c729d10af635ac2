"""The cost of a treatment and its risk to the constraints, from a listing of its closed loop."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Keys, Longs, unpack
from ..engine.budget import Budget
from ..engine.chance.outcome import chance_of_ending, gains_of, long_run, outcome_of
from ..errors import ProblemError
from ..logic.bitsets import evaluate_rows
from ..logic.circuit import Atom, Circuit, Evaluator
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..solver.bits.reduction import agreed_bits, reduce
from ..solver.bits.system import BitSystem
from ..solver.chance.phenotype import phenotype_of
from ..solver.chance.solution import Phenotype
from ..solver.chance.starts import origin_of, tidy
from ..solver.laws.closed_system import closed_system
from ..solver.listing.callables import function_cost
from ..solver.listing.process_listing import ProcessListing, StepCost, levels_at, list_process
from ..solver.treatment import Treatment


class Exact(NamedTuple):
    average_cost: Fraction | float
    start: Mapping[str, int] | None
    """The worst of a set, or None for a distribution."""
    phenotype: Phenotype


def exact_cost(
    problem: ControlProblem,
    treatment: Treatment,
    budget: Budget,
    max_states: float,
    watched: Collection[Atom] = (),
) -> Exact:
    """The phenotype covers the nodes that matter to the cost, and the `watched` bits."""
    step_cost = None
    if problem.cost_function:
        unconstrained = replace(problem, constraints=())
        step_cost = partial(_under, treatment, unconstrained, function_cost)
    observed = [bit for bit in problem.network.bits if bit[0] in problem.observed_nodes()]
    system = closed_system(problem, treatment).system
    if not step_cost:
        system = reduce(
            system, agreed_bits(problem), watched=[*watched, *observed, *treatment.reads]
        )
    listed = list_process(problem, system, budget, max_states, step_cost=step_cost)
    setting = listed.setting(budget)
    budget.status.stage = "finding the long run"
    policy, everywhere = np.zeros(setting.states, np.int32), np.ones(setting.states, np.bool_)
    if listed.starts.count > 1 and not problem.distribution:
        _, _, gains, biases, _ = outcome_of(setting, policy, np.zeros(setting.states))
    else:
        gains = biases = gains_of(setting, policy)
    origin = origin_of(listed, everywhere, gains, biases)
    run = long_run(setting, policy, origin.over(setting.states))
    phenotype = phenotype_of(problem, listed, run, gains, partial(_controls_at, treatment, listed))
    if problem.has_chance:
        return Exact(float(tidy(origin.mean(gains))), origin.state, phenotype)
    cycle = listed.keys[run.shares > 0]
    return Exact(_mean_cost(problem, listed.system, cycle, step_cost), origin.state, phenotype)


def _under(
    treatment: Treatment,
    problem: ControlProblem,
    charge: Callable[[ControlProblem, dict[str, int], Choice], Fraction | None],
    levels: dict[str, int],
    drawn: Choice,
) -> Fraction | None:
    choice = treatment.choice_at(problem.network, levels)
    return charge(
        problem, levels, choice._replace(mode=drawn.mode) if problem.dynamics.switching else choice
    )


def _controls_at(
    treatment: Treatment, listed: ProcessListing, states: Longs
) -> dict[Atom, NDArray[Any]]:
    system, circuit = listed.system, Circuit()

    def literal_of(atom: Atom) -> int:
        return int(system.held[atom]) if atom in system.held else circuit.atom(atom)

    roots = circuit.copy_from(treatment.circuit, list(treatment.controls.values()), literal_of)
    bits = unpack(listed.keys[states], len(system.state))
    values = evaluate_rows(Evaluator(circuit, roots), system.state, bits)
    return dict(zip(treatment.controls, values.T, strict=True))


def _mean_cost(
    problem: ControlProblem, system: BitSystem, cycle: Keys, step_cost: StepCost | None
) -> Fraction:
    """Without chance the long run is one cycle, whose cost is a fraction."""
    evaluate = Evaluator(system.circuit, [literal for literal, _ in system.terms])
    counts = evaluate_rows(evaluate, system.state, unpack(cycle, len(system.state))).sum(axis=0)
    total = Fraction(
        sum(int(n) * w for n, (_, w) in zip(counts, system.terms, strict=True)), system.scale
    )
    if step_cost:
        [drawn] = system.actions.choices()
        total += sum(
            step_cost(levels, drawn) or 0 for levels in levels_at(problem.network, system, cycle)
        )
    return total / len(cycle)


def exact_violation(
    problem: ControlProblem, treatment: Treatment, budget: Budget, max_states: float
) -> float:
    """From the start, the riskiest of a set, or on average over a distribution."""
    system, breaks = closed_system(problem, treatment)
    # A broken step ends the run, so it moves nothing. Its cost, 1, gives the state's hazard.
    moves = [m._replace(literal=system.circuit.conj(m.literal, breaks ^ 1)) for m in system.moves]
    system = replace(system, terms=((breaks, 1),), scale=1, moves=tuple(moves))
    step_cost = None
    if problem.constraint_functions:
        step_cost = partial(_under, treatment, replace(problem, cost={}), _function_breaks)
    elif not (system := reduce(system, agreed_bits(problem))).terms:
        return 0.0
    listed = list_process(problem, system, budget, max_states, step_cost=step_cost)
    setting = listed.setting(budget)
    policy = np.zeros(setting.states, np.int32)
    hazards = setting.costs_of(policy)
    is_sure = hazards > (
        0 if problem.dynamics.is_asynchronous else 1 - 1e-15 * len(system.actions.modes)
    )
    if step_cost and hazards[~is_sure].any():
        raise ProblemError(
            "a constraint on the drawn mode cannot be evaluated beside a Python function"
        )
    chances = chance_of_ending(setting, policy, np.where(is_sure, 1.0, hazards))[
        : listed.starts.count
    ]
    chance = chances.max() if listed.start_chances is None else listed.start_chances @ chances
    return float(f"{chance:.10g}")


def _function_breaks(problem: ControlProblem, levels: dict[str, int], choice: Choice) -> Fraction:
    return Fraction(function_cost(problem, levels, choice) is None)
