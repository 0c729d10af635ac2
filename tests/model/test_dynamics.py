"""The keys of updating and chance, distributions of starts, and `replace`."""

from fractions import Fraction

import pytest
from pytest import approx

import colomoto_sbcn as sbcn

NET = sbcn.load(
    {
        "wild": {"A": "A", "B": "B", "X": {1: "X", 2: "X:2"}, "F": "F"},
        "mutant": {"base": "wild", "rules": {"A": 1}},
    },
    inhibit=["A"],
    fixed={"F": 1},
)
PROBLEM = sbcn.Problem(NET, initial=[], cost={"B": 1, "X >= 1": 10, "X >= 2": 10})
TIMED = {"updating": "asynchronous"}


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        ({"initial": "random"}, 10.5),
        ({"initial": ["B"], "others": "random"}, 11),
        ({"initial": {"X": 2}, "others": "random"}, 20.5),
        ({"initial": {"B": {0: 0.7, 1: 0.3}}, "others": 0}, 0.3),
        ({"initial": {"X": {"1": "1/3", "2": 2 / 3}, "B": "random"}, "others": 0}, 0.5 + 50 / 3),
        ({"initial": {("B", "X"): {(0, 2): 0.25, (1, 0): 0.75}}, "others": 0}, 5.75),
    ],
)
def test_distributions_give_expectations(keys, cost):
    problem = PROBLEM.replace(**keys)
    again = sbcn.Problem(NET, initial=problem.initial, cost=problem.cost)
    assert sbcn.solve(problem).average_cost == approx(cost) and again.initial == problem.initial


def test_replace_changes_each_keyword_as_a_whole():
    start = {"A": 1}
    problem = PROBLEM.replace(initial=start, others=0, rates={"A": 2, "B": [3, 0.5]}, **TIMED)
    start["A"] = 0
    changed = problem.replace(rates={"B": 4}, others="*")
    assert (dict(changed.rates), changed.updating, changed.cost) == (
        {"B": (4, 4)},
        "asynchronous",
        PROBLEM.cost,
    )
    assert changed.initial == ({"A": 1, "B": "*", "X": "*", "F": 1},)
    assert problem.rates["B"] == (3, Fraction(1, 2)) and PROBLEM.updating == "synchronous"


BAD = [
    ({"updating": "async"}, 'Did you mean "asynchronous"'),
    ({"rates": {"A": 2}}, 'rates need updating="asynchronous"'),
    ({"rates": {"A": -1}, **TIMED}, 'rates: "A": the rate must not be negative'),
    ({"rates": {"A": [1, 2, 3]}, **TIMED}, "one rate, or two"),
    ({"rates": {"A": "fast"}, **TIMED}, "must be a number"),
    ({"rates": {"A": float("inf")}, **TIMED}, "must be a number"),
    ({"rates": {"A": 1e-20}, **TIMED}, "below the limit"),
    ({"rates": {"Q": 1}, **TIMED}, 'rates: no node "Q"'),
    ({"rates": {"A_off": 1}, **TIMED}, "is an input"),
    ({"rates": 2, **TIMED}, "must be a table"),
    ({"switching": {"wild": 0.8, "mutant": 0.3}}, "must sum to 1, not 1.1"),
    ({"switching": {"wild": 1.2, "mutant": -0.2}}, "from 0 to 1"),
    ({"switching": {"wilde": 1}}, 'Did you mean "wild"'),
    ({"disturbances": {"A": 1.5}}, 'disturbances: "A": the probability must be from 0 to 1'),
    ({"disturbances": {"F": 0.5}}, "is fixed"),
    ({"noise": 2}, "from 0 to 1"),
    ({"noise": -1, **TIMED}, "negative"),
    ({"noise": True}, "must be a number"),
    ({"initial": {"A": {0: 0.5, 1: 0.4}}, "others": 0}, "must sum to 1"),
    ({"initial": {"A": {2: 1}}, "others": 0}, "must be 0 or 1"),
    ({"initial": {"A": "random"}}, "no level for B, X"),
    ({"initial": {"A": "random", "B": "*"}, "others": 0}, "cannot be mixed"),
    ({"initial": {"A": "random"}, "others": "*"}, 'use "random"'),
    ({"initial": [{"A": 0}, {"A": 1}], "others": "random"}, "cannot be mixed"),
    ({"initial": {"F": 0}, "others": "random"}, "fixed at 1"),
    ({"inhibit": ["A"]}, "inhibit is a keyword of load"),
    ({"updting": "asynchronous"}, 'no keyword "updting"'),
]


@pytest.mark.parametrize(("keys", "message"), BAD)
def test_bad_keys(keys, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        PROBLEM.replace(**keys)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (
            lambda problem: sbcn.solve(problem, method="karp"),
            'method="karp" cannot be used with noise',
        ),
        (sbcn.ostg, r"ostg\(\) cannot be used with noise"),
        (lambda problem: sbcn.solve(problem).plot("ostg"), "graph cannot be used with noise"),
        (lambda problem: sbcn.solve(problem).cycle, "no single run"),
        (lambda problem: sbcn.solve(problem).transient, "no single run"),
        (lambda problem: sbcn.solve(problem).feedback_gains(), "no single run"),
    ],
)
def test_what_chance_rules_out_is_refused_by_name(job, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        job(PROBLEM.replace(noise=0.1))


def test_a_distribution_must_be_feasible_throughout():
    problem = PROBLEM.replace(initial={"B": {0: 0.9, 1: 0.1}}, others=0, constraints=["!B"])
    with pytest.raises(sbcn.InfeasibleError, match='"!B" from starts of probability 0.1.*B'):
        sbcn.solve(problem)


def test_where_chance_draws_the_mode_no_action_names_one():
    controller = sbcn.solve(
        PROBLEM.replace(switching={"wild": 0.5, "mutant": 0.5}, cost={"A": 3, "A_off": 1})
    )
    assert controller([]).mode is None and set(controller.law().rules) == {"A_off"}
