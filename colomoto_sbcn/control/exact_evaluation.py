"""The long-run cost of a treatment, from a listing of its closed loop."""

from collections.abc import Collection, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Keys, unpack
from ..engine.budget import Budget
from ..engine.mdp.outcome import gains_of, limiting_distribution, outcome_of
from ..logic.circuit import Atom, Circuit, Evaluator, evaluate_rows
from ..model.problem import ControlProblem
from ..solver.bits.reduction import agreed_bits, reduce
from ..solver.bits.system import BitSystem, system_of
from ..solver.chance.phenotype import phenotype_of
from ..solver.chance.solution import Phenotype
from ..solver.chance.starts import origin_of, tidy
from ..solver.laws.closed_system import closed_system, obeying
from ..solver.listing.callables import function_cost
from ..solver.listing.process_listing import StepCost, levels_at, list_process
from ..solver.objectives.exact import Play
from ..solver.objectives.listed import free_of_limits, told_of
from ..solver.treatment import Treatment
from .activity import Activity

_MOST_STATES_OF_A_GAME = 2_000_000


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
        step_cost = partial(function_cost, told_of(problem.unconstrained(), treatment))
    observed = [bit for bit in problem.network.bits if bit[0] in problem.observed_nodes()]
    system = closed_system(problem, treatment).system
    if not step_cost:
        system = reduce(
            system, agreed_bits(problem), watched=[*watched, *observed, *treatment.reads]
        )
    listed = list_process(problem, system, budget, max_states, step_cost=step_cost)
    context = listed.context(budget)
    budget.status.stage = "finding the long run"
    policy, everywhere = np.zeros(context.states, np.int32), np.ones(context.states, np.bool_)
    if listed.starts.count > 1 and not problem.distribution:
        _, _, gains, biases, _ = outcome_of(context, policy, np.zeros(context.states))
    else:
        gains = biases = gains_of(context, policy)
    origin = origin_of(listed, everywhere, gains, biases)
    run = limiting_distribution(context, policy, origin.over(context.states))
    phenotype = phenotype_of(
        problem,
        listed,
        run,
        gains,
        lambda rows: _controls_at(treatment, listed.system, listed.keys[rows]),
    )
    if problem.is_stochastic:
        return Exact(float(tidy(origin.mean(gains))), origin.state, phenotype)
    cycle = listed.keys[run.shares > 0]
    return Exact(_mean_cost(problem, listed.system, cycle, step_cost), origin.state, phenotype)


def worst_activity(
    problem: ControlProblem, treatment: Treatment, nodes: Collection[str], budget: Budget
) -> Activity:
    """Of `nodes` and the inputs, on the cycle that the adversary's best replies lead to."""
    problem, network = free_of_limits(problem), problem.network
    watched = [*(bit for bit in network.bits if bit[0] in nodes), *treatment.reads]
    system = obeying(problem, treatment, system_of(problem))
    system = reduce(system, agreed_bits(problem), watched=watched)
    play = Play.of(problem, system, budget, _MOST_STATES_OF_A_GAME, may_merge=False)
    states, _, cycle_start = play.path()
    keys = play.keys[states[cycle_start:]]
    values = dict(zip(system.state, unpack(keys, len(system.state)).T, strict=True))
    means = dict.fromkeys([*nodes, *network.inputs], 0.0)
    for (name, level), on in {
        **system.held,
        **values,
        **_controls_at(treatment, system, keys),
    }.items():
        if level and name in means:
            means[name] += float(np.mean(on))
    return Activity(means, dict.fromkeys(means, 0.0))


def _controls_at(treatment: Treatment, system: BitSystem, keys: Keys) -> dict[Atom, NDArray[Any]]:
    circuit, rules = Circuit(), list(treatment.controls.values())
    roots = circuit.copy_from(treatment.circuit, rules, circuit.holding(system.held))
    bits = unpack(keys, len(system.state))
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
