"""Induction on credit proves the true lower bounds, and no others."""

from fractions import Fraction

import pytest
from hypothesis import assume, given, settings
from oracle import best_lasso, cases
from synthetic import shift_register

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.search.cycles.induction import (
    Induction,
    Region,
    TooManyCostsError,
    check_unreachable,
    region_of,
)
from colomoto_sbcn.search.cycles.merged import merged_for_cycles
from colomoto_sbcn.system.reduction import agreed_bits, reduced_system


def induction(problem, mean):
    problem = problem_record(problem)
    system, start, _ = merged_for_cycles(reduced_system(problem), agreed_bits(problem))
    return Induction(system, start, Fraction(mean), Budget())


def is_proved(attempt, limits):
    return any(attempt.run(Budget(60)) is None for _ in range(limits))


@settings(max_examples=60)
@given(cases())
def test_the_optimum_is_proved_and_nothing_above_it(case):
    best = best_lasso(case.graph(), tuple(case.start.values()))
    assume(best is not None)
    assert is_proved(induction(case.problem(), best[0]), limits=8)
    assert not is_proved(induction(case.problem(), best[0] + 1), limits=1)


def test_states_too_many_to_list():
    # No two ones pass the gate in a row, so it is open every other step at best.
    rules = {"s0": "u & !s0"} | {f"s{i}": f"s{i - 1}" for i in range(1, 40)}
    net = sbcn.load(rules, inputs=["u"])
    problem = sbcn.Problem(net, initial=[], cost={"!s1": 3, "!s2": 3, "u": 1, "s38 & s39": -9})
    assert is_proved(induction(problem, "7/2"), limits=8)


def test_the_check_rejects_what_proves_nothing():
    problem = problem_record(shift_register(3, cost={"!s2": 2}))
    system = reduced_system(problem)
    start = region_of(system, agreed_bits(problem))
    limit = Region(frozenset(), 1)
    check_unreachable(system, start, Fraction(0), [limit], Budget())
    for mean, regions, cause in [
        (0, [], "do not limit"),
        (0, [limit, start], "do not limit"),
        (0, [limit, Region(frozenset([1]), 0)], "can enter"),
        (1, [limit], "can enter"),
    ]:
        with pytest.raises(sbcn.SBCNError, match=cause):
            check_unreachable(system, start, Fraction(mean), regions, Budget())


def test_too_many_step_costs_are_left_to_the_other_bounds():
    problem = shift_register(12, cost={f"s{i}": 2**i for i in range(12)} | {"!u": 2**11})
    with pytest.raises(TooManyCostsError):
        induction(problem, 1)
    bounded = sbcn.solve(problem, method="bounds", time_limit=2)
    assert bounded.lower_bound <= sbcn.solve(problem).average_cost <= bounded.average_cost
