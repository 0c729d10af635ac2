"""Exact answers on published models. ``pytest -m slow`` runs the larger ones."""

from fractions import Fraction

import pytest
from published import EXPECTED, needs_shared, published_problem

import colomoto_sbcn as sbcn

pytestmark = needs_shared


def known(several_starts, quick_size):
    return [
        pytest.param(name, marks=[pytest.mark.slow] * (answer["size"] > quick_size))
        for name, answer in EXPECTED.items()
        if "size" in answer and ("average_costs" in answer) == several_starts
    ]


@pytest.mark.parametrize("name", known(several_starts=False, quick_size=20_000))
def test_one_initial_state(name):
    answer, problem = EXPECTED[name], published_problem(name)
    if answer.get("infeasible"):
        with pytest.raises(sbcn.InfeasibleError):
            sbcn.solve(problem)
        return
    controller = sbcn.solve(problem, method="howard" if answer.get("hard") else "auto")
    assert controller.average_cost == Fraction(answer["average_cost"])
    assert controller.transient_cost == Fraction(answer["transient_cost"])
    assert controller.optimal and controller.transient_optimal


@pytest.mark.parametrize("name", known(several_starts=True, quick_size=2**24))
def test_all_initial_states(name):
    controller = sbcn.solve(published_problem(name))
    costs = {str(cost): count for cost, count in controller.average_costs.items()}
    assert costs == EXPECTED[name]["average_costs"]
    assert controller.infeasible_states == EXPECTED[name]["infeasible_states"]
