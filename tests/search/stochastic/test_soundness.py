"""Each part of the search against the brute force, with no listing to fall back on."""

from types import SimpleNamespace

import numpy as np
import pytest
from chance_oracle import chance_cases, cost_of_law, least_cost
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from published import VARIATIONS, needs_shared, published_problem

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.bounds.flows import flows_of
from colomoto_sbcn.bounds.subspaces import Subspaces
from colomoto_sbcn.engine.budget import Budget, Status
from colomoto_sbcn.evaluation.trap_spaces import bound_policy
from colomoto_sbcn.logic.circuit import Evaluator
from colomoto_sbcn.search.genetic import PolicySpace
from colomoto_sbcn.search.search import Incumbent
from colomoto_sbcn.search.stochastic.finalists import Candidate
from colomoto_sbcn.search.stochastic.goals import Goals
from colomoto_sbcn.search.stochastic.lower_bound import FrequencyBound
from colomoto_sbcn.search.stochastic.steering import Synthesiser
from colomoto_sbcn.system.reduction import reduced_system

SLACK = 1e-12
SHAPES = ((1, 1), (1, 1, 1), (2, 1), (2, 1, 1), (3,), (1, 1, 1, 1))


def parts_of(case):
    """Skips a case that has no chance or no controller."""
    assume((optimum := least_cost(case)) is not None)
    problem = problem_record(case.problem())
    assume(problem.is_stochastic)
    system = reduced_system(problem)
    return optimum, problem, system, Subspaces(flows_of(problem, system))


def check_candidate(case, problem, candidate):
    def action_at(state):
        levels = dict(zip(case.case.tops, state, strict=True))
        action = problem.action_of(candidate.policy.choice_at(problem.network, levels))
        return action.inputs, action.mode

    cost = cost_of_law(case, action_at)
    assert cost is not None and candidate.floor - SLACK <= cost <= candidate.ceiling + SLACK


@settings(max_examples=150)
@given(chance_cases(SHAPES))
def test_every_programme_is_a_lower_bound(case):
    optimum, problem, _, spaces = parts_of(case)
    incumbent = Incumbent(Status())
    bound = FrequencyBound(problem, spaces, incumbent, Budget())
    while bound.tighten(Budget()):
        pass
    assert -np.inf < incumbent.lower <= optimum + SLACK


@settings(max_examples=100)
@given(chance_cases(SHAPES), st.sampled_from([False] * 5 + [True]))
def test_every_synthesised_policy_costs_what_is_claimed(case, steers):
    (_, problem, system, spaces), offered, budget = parts_of(case), [], Budget()
    takes_all = SimpleNamespace(to_beat=np.inf, offer=lambda found, *_: offered.append(found))
    parts = problem, system, spaces, spaces.flows.actions.choices(), takes_all
    synthesiser, goals = Synthesiser(*parts), Goals(*parts)
    synthesiser.extend_stages(0, -np.inf, budget)
    for seed in np.random.default_rng(0).integers(1, 4, (4, len(spaces.bits)), np.uint8):
        goals.explore([seed], -np.inf, budget)
        goals.solve_within(seed, spaces.unknown_dose(), 0, budget)
    goals.solve_within_ends(synthesiser.stages, 0, budget)
    synthesiser.reach(goals.worthwhile(), 0, budget)
    if steers:
        synthesiser.steer(goals.worthwhile(), 0, budget)
        for candidate in offered[-3:]:
            offered += [
                candidate._replace(policy=law)
                for law in synthesiser.rivals_of(candidate.policy, budget)
            ]
    # Without constraints any constant treatment is one. With them, there may be none to offer.
    assert offered or problem.constraints
    assume(offered)
    for candidate in offered:
        check_candidate(case, problem, candidate)


@settings(max_examples=80)
@given(chance_cases(SHAPES))
def test_an_evolved_law_is_the_one_that_was_tried_and_is_judged_soundly(case):
    _, problem, _, spaces = parts_of(case)
    flows, random = spaces.flows, np.random.default_rng(0)
    assume(not (space := PolicySpace(flows, flows.state)).is_empty)
    genomes = space.constants(flows.actions.choices()[:1])
    for _ in range(8):
        genomes = space.mutated(genomes, random)
    law = space.policy(problem.network, genomes[0])
    words = {bit: int(random.integers(2**62)) for bit in flows.state}
    features = Evaluator(flows.circuit, space.literals)(words.__getitem__, 62)
    applied = space.apply(genomes, np.array(features).reshape(-1, 1))
    written = Evaluator(law.circuit, [law.controls[atom] for atom in applied])(
        words.__getitem__, 62
    )
    if not problem.dynamics.switching:
        assert [int(word) % 2**62 for [word] in applied.values()] == written
    bounds = bound_policy(problem, law, Budget())
    assert bounds or problem.constraints
    if bounds:
        check_candidate(case, problem, Candidate(law, *bounds))


@settings(max_examples=60)
@given(chance_cases())
def test_the_whole_search(case):
    optimum, *_ = parts_of(case)
    controller = sbcn.solve(case.problem(), method="bounds")

    def action_at(state):
        action = controller(dict(zip(case.case.tops, state, strict=True)))
        return action.inputs, action.mode

    assert controller.lower_bound - SLACK <= optimum <= controller.upper_bound + SLACK
    assert controller.optimal and not controller.standard_error
    assert controller.average_cost == pytest.approx(float(cost_of_law(case, action_at)), abs=1e-6)


@needs_shared
@pytest.mark.parametrize(
    "line",
    [
        pytest.param(
            line,
            id=line["name"],
            marks=[pytest.mark.slow] * (place % 12 > 0 or line["size"] > 2000),
        )
        for place, line in enumerate(VARIATIONS)
        if line["name"].endswith(("-async", "-chance")) and "average_cost" in line
    ],
)
def test_published_variations(line):
    problem = published_problem(line["problem"]).replace(**line["with"])
    controller = sbcn.solve(problem, method="bounds", time_limit=5)
    cost = float(line["average_cost"])
    error = 1e-7 * max(1, abs(cost))
    assert controller.lower_bound - error <= cost <= controller.upper_bound + error
