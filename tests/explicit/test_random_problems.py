"""Howard, Karp and brute force agree on random small problems."""

from collections import Counter
from fractions import Fraction
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import best_lasso, cases, check_run, holds, lasso_costs

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.graph import bias, howard
from colomoto_sbcn.explicit import graph_exploration


def always_merging():
    return patch.object(graph_exploration, "_MOST_STATES_UNMERGED", 0)


def check_against_brute_force(case, method="howard", copies=0):
    best = best_lasso(case.graph(), tuple(case.start.values()))
    if best is None:
        with pytest.raises(sbcn.SBCNError, match="no infinite run|initial state is forbidden"):
            sbcn.solve(case.problem(copies=copies), method=method)
        return
    controller = sbcn.solve(case.problem(copies=copies), method=method)
    assert (controller.average_cost, controller.transient_cost) == best[:2]
    assert controller.optimal
    check_run(case, controller)


@settings(max_examples=120)
@given(cases())
def test_both_methods_match_brute_force(kernels, case):
    check_against_brute_force(case, "howard")
    check_against_brute_force(case, "karp")


@settings(max_examples=150)
@given(cases())
def test_merging_keeps_the_optimum(case):
    with always_merging():
        check_against_brute_force(case)


@settings(max_examples=40)
@given(cases(), st.sampled_from([60, 61, 62, 63, 64, 124, 125, 126, 127, 128]))
def test_states_around_word_boundaries(kernels, case, copies):
    check_against_brute_force(case, copies=copies)


@settings(max_examples=60)
@given(cases())
def test_unbounded_integers_give_the_same_answer(case):
    def never(*_):
        return False

    with patch.object(howard, "fits_64_bits", never), patch.object(bias, "fits_64_bits", never):
        check_against_brute_force(case)


@settings(max_examples=100)
@given(cases(), st.booleans(), st.sampled_from(["howard", "karp"]))
def test_every_initial_state_gets_its_own_optimum(case, merging, method):
    graph = case.graph()
    best = {state: best_lasso(graph, state) for state in graph}
    if not any(best.values()):
        with pytest.raises(sbcn.InfeasibleError):
            sbcn.solve(case.problem("all"), method=method)
        return
    with patch.object(graph_exploration, "_MOST_STATES_UNMERGED", 0 if merging else 100):
        controller = sbcn.solve(case.problem("all"), method=method)
    assert controller.average_costs == Counter(found[0] for found in best.values() if found)
    assert controller.infeasible_states == sum(found is None for found in best.values())
    worst = max(found[:2] for found in best.values() if found)
    assert (controller.average_cost, controller.transient_cost) == worst
    for state, found in best.items():
        if found is None:
            with pytest.raises(sbcn.SBCNError):
                controller("".join(map(str, state)))
        else:
            assert run_costs(case, controller, state) == found[:2]
            assert controller.average_cost_from("".join(map(str, state))) == found[0]


def run_costs(case, controller, state):
    path, costs = [], []
    while state not in path:
        path.append(state)
        action = controller(dict(zip(case.tops, state, strict=True)))
        state, cost = case.step(state, action.inputs, action.mode)
        costs.append(cost)
    return lasso_costs(costs, path.index(state))


@settings(max_examples=60)
@given(cases())
def test_functions_match_expressions_and_take_the_shortest_way_in(case):
    best = best_lasso(case.graph(), tuple(case.start.values()))
    problem = sbcn.Problem(
        case.problem("all").network,
        initial=case.start,
        cost=lambda x, u, mode: sum((w for f, w in case.cost if holds(f, x | u, mode)), Fraction()),
        constraints=lambda x, u, mode: all(holds(f, x | u, mode) for f in case.constraints),
        max_active=case.max_active,
    )
    if best is None:
        with pytest.raises(sbcn.InfeasibleError, match="the function <lambda>"):
            sbcn.solve(problem)
        return
    controller = sbcn.solve(problem)
    assert (controller.average_cost, controller.transient_cost, len(controller.transient)) == best
    check_run(case, controller)


@settings(max_examples=60)
@given(cases())
def test_the_ostg_has_the_cheapest_edges(case):
    case.constraints = []
    graph = case.graph()
    built = sbcn.ostg(case.problem()).to_networkx()
    for name in built:
        state = tuple(map(int, name))
        weights = {tuple(map(int, target)): edge["weight"] for target, edge in built[name].items()}
        assert weights == graph[state]
        for target, edge in built[name].items():
            step = case.step(state, edge["inputs"], edge["mode"])
            assert step == (tuple(map(int, target)), edge["weight"])
