"""The merging that only large listings get keeps the least average cost, and does merge."""

import math

import pytest
from hypothesis import given, reject, settings
from oracle import cases
from published import EXPECTED, needs_shared, published_problem

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.search.cycles.lassos import Lassos
from colomoto_sbcn.search.cycles.merged import explore_cycles, merged_for_cycles
from colomoto_sbcn.search.search import Incumbent
from colomoto_sbcn.system.reduction import agreed_bits, reduced_system


def solved(problem, is_large):
    """The least cost, which the run found must have on the unreduced rules, and the states."""
    problem, budget = problem_record(problem), Budget()
    system = reduced_system(problem)
    merged = merged_for_cycles(system, agreed_bits(problem), is_large)
    cycles = explore_cycles(merged, math.inf, budget)
    if found := cycles.best(budget):
        lassos = Lassos(problem, system, Incumbent(budget.status), budget)
        assert lassos.offer(found[1]) and lassos.cost == found[0]
        lassos = Lassos(problem, system, Incumbent(budget.status), budget)
        assert cycles.undercut(found[0] + 50, lassos.offer, budget) == lassos.cost == found[0]
    return found and found[0], len(cycles.graph.state_costs)


@settings(max_examples=200)
@given(cases(shapes=[(1,) * 3, (1,) * 5, (1,) * 9, (2, 1, 1, 3)]))
def test_the_least_cost_is_kept(case):
    try:
        optimum = sbcn.solve(case.problem(), method="howard").average_cost
    except sbcn.InfeasibleError:
        optimum = None
    except sbcn.ProblemError:
        reject()
    assert solved(case.problem(), is_large=True)[0] == optimum


def test_a_masked_pipeline_is_not_remembered():
    rules = {"d0": "u", "out": "gate & d5"} | {f"d{i + 1}": f"d{i}" for i in range(5)}
    net = sbcn.load(rules | {"gate": "gate & v"}, inputs=["u", "v"])
    problem = sbcn.Problem(net, initial=["gate"], cost={"out": -3, "u": 1, "v": 1})
    (plain, many), (merged, few) = solved(problem, False), solved(problem, True)
    assert plain == merged == -1 and few < many


@needs_shared
@pytest.mark.parametrize(
    "name",
    [n for n, a in EXPECTED.items() if 5_000 < a.get("size", 0) < 60_000 and "average_cost" in a][
        ::4
    ],
)
def test_published_problems(name):
    assert str(solved(published_problem(name), is_large=True)[0]) == EXPECTED[name]["average_cost"]
