"""An evaluation's bounds, and its probability of reaching the target."""

import math
from fractions import Fraction

import pytest
from pytest import approx

import colomoto_sbcn as sbcn

RACE = sbcn.load({"Win": "Win | !Lose", "Lose": "Lose | !Win"})
LATCH = sbcn.load({"A": "A", "B": "A"}, inhibit=["B"])


def race(**changes):
    keys = {"initial": [], "cost": {"1": 1}, "target": "Win", "rates": {"Win": 3}}
    return sbcn.Problem(RACE, updating="asynchronous", **keys | changes)


def test_a_target_that_may_be_missed_has_a_probability():
    found = sbcn.evaluate(race())
    assert (found.total_cost, found.success, found.exact) == (math.inf, 0.75, True)
    assert "reached with probability 0.75" in repr(found)
    with pytest.raises(sbcn.InfeasibleError) as caught:
        sbcn.solve(race())
    assert caught.value.success == 0.75


def test_success_is_of_the_worst_start_of_a_set_and_the_mean_of_a_distribution():
    assert sbcn.evaluate(race(initial=[[], ["Win"]])).success == 0.75
    assert sbcn.evaluate(race(initial="random")).success == approx((0.75 + 0 + 1 + 1) / 4)


@pytest.mark.parametrize("worst_case", [False, True])
@pytest.mark.parametrize(
    ("initial", "success"), [("random", 0.5), ({"A": {0: 0.3, 1: 0.7}, "B": 0}, 0.7)]
)
def test_success_at_a_horizon(initial, success, worst_case):
    keys = {"cost": {"1": 1}, "target": "B", "horizon": 3, "worst_case": worst_case}
    assert sbcn.evaluate(sbcn.Problem(LATCH, initial=initial, **keys)).success == approx(success)


def test_without_chance_the_bounds_are_the_cost_and_success_is_all_or_nothing():
    problem = sbcn.Problem(LATCH, initial=["A"], cost={"1": 0.5}, target="B")
    found = sbcn.evaluate(problem)
    assert (found.lower_bound, found.upper_bound) == (Fraction(1, 2), Fraction(1, 2))
    assert found.exact and found.success == 1
    assert sbcn.evaluate(problem, ["B_off"]).success == 0
    assert sbcn.evaluate(problem.replace(target=None)).success is None


def test_a_simulation_estimates_success_and_proves_nothing():
    found = sbcn.evaluate(race(), method="simulate")
    assert found.success == approx(0.75, abs=0.03) and not found.exact
    assert (found.lower_bound, found.upper_bound) == (-math.inf, math.inf)


def test_a_standard_error_is_that_of_the_number_of_runs():
    found = sbcn.evaluate(race(target=None, cost={"Win": 1}), method="simulate")
    assert found.standard_error == approx(math.sqrt(0.75 * 0.25 / 4096), rel=0.05)


@pytest.mark.parametrize("worst_case", [False, True])
def test_a_run_that_ends_before_any_risk_has_none(worst_case):
    net = sbcn.load({"A": "1", "B": "A", "C": "B", "D": "D"})
    keys = {"cost": {"D": 1}, "constraints": ["!C"], "disturbances": {"D": 0.5}}
    problem = sbcn.Problem(net, initial=[], target="B", worst_case=worst_case, **keys)
    assert sbcn.evaluate(problem).violation == 0
