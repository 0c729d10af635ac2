from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from colomoto.types import Hypercube, HypercubeCollection, State

import colomoto_sbcn as sbcn

NET = sbcn.load({"Apoptosis": "B", "B": "C", "C": "C"}, inhibit=["B"])


def problem(**options):
    return sbcn.Problem(NET, **{"initial": [], "cost": {"B": 1}} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"initial": ["B"]},
        {"initial": "010"},
        {"initial": (0, 1, 0)},
        {"initial": {"B": True}, "others": 0},
        {"initial": State(Apoptosis=0, B=np.int64(1), C=0)},
    ],
)
def test_ways_to_write_one_state(options):
    assert problem(**options).initial == ({"Apoptosis": 0, "B": 1, "C": 0},)


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"initial": "all"}, {0: 4, 1: 4}),
        ({"initial": "*01"}, {1: 2}),
        ({"initial": {"C": 0}, "others": "*"}, {0: 4}),
        ({"initial": Hypercube(Apoptosis=0, B=0, C="*")}, {0: 1, 1: 1}),
        ({"initial": ["1**", "*1*", "111", "001"]}, {0: 3, 1: 4}),
        ({"initial": HypercubeCollection([{"B": 1}, {"C": 1}]), "others": "*"}, {0: 2, 1: 4}),
    ],
)
def test_sets_of_states_count_each_state_once(options, counts):
    assert sbcn.solve(problem(cost={"C": 1}, **options)).average_costs == counts


def test_initial_states_that_differ_only_in_idle_nodes_are_counted_not_listed():
    net = sbcn.load({"A": "A"} | {f"idle{i}": "A" for i in range(200)})
    controller = sbcn.solve(sbcn.Problem(net, initial="all", cost={"A": 1}))
    assert controller.average_costs == {0: 2**200, 1: 2**200}


def test_weights_are_exact():
    cost = {"1": 0.1, "!B": 0.2, "!C": "1/3", "!B_off": np.float32(0.7)}
    exact = sbcn.solve(problem(cost=cost, max_active=0)).average_cost
    assert exact == Fraction(1, 10) + Fraction(2, 10) + Fraction(1, 3) + Fraction(7, 10)


BAD_PROBLEMS = {
    "unknown node": (
        {"cost": {"!Apoptosys": 1}},
        '^cost "!Apoptosys": no node "Apoptosys". Did you mean "Apoptosis"\\?$',
    ),
    "input not declared": ({"cost": {"C_off": 1}}, 'Add "C" to inhibit'),
    "function of one argument": ({"cost": lambda state: 1}, "takes .state, inputs, mode"),
    "unknown mode": ({"constraints": ["@wild"]}, 'no mode "wild"'),
    "syntax": ({"constraints": ["B & & C"]}, 'constraint "B & & C", column 5'),
    "no such level": ({"cost": {"B >= 2": 1}}, "no level 2"),
    "NaN": ({"cost": {"B": float("nan")}}, "NaN"),
    "infinite": ({"cost": {"B": float("inf")}}, "infinite"),
    "too fine": ({"cost": {"B": 1 / 3}}, "too fine"),
    "too large": ({"cost": {"B": "1e999999999"}}, "too large"),
    "not a number": ({"cost": {"B": "high"}}, "must be a number"),
    "forbidden start": ({"constraints": ["B | C"]}, 'forbidden by the constraint "B | C"'),
    "nodes left out": ({"initial": {"B": 1}}, "no level for Apoptosis, C. Add others=0"),
    "short string": ({"initial": "01"}, "2 levels are given for 3 nodes"),
    "input in the state": ({"initial": ["B_off"]}, "is an input"),
    "bad level": ({"initial": "020"}, "must be 0 or 1"),
    "bad others": ({"others": 1}, "others must be"),
    "negative max_active": ({"max_active": -1}, "max_active"),
}


@pytest.mark.parametrize("name", BAD_PROBLEMS)
def test_bad_problem(name):
    options, message = BAD_PROBLEMS[name]
    with pytest.raises(sbcn.ProblemError, match=message):
        problem(**options)


def test_a_constraint_function_must_answer():
    with pytest.raises(sbcn.ProblemError, match="returned None"):
        sbcn.solve(problem(constraints=lambda *_: None))


def test_the_report_names_nodes_with_no_rule():
    net = sbcn.load({"Mdm2": "p53", "p53": "!MDM2"})
    assert "MDM2 (they keep their level)" in str(sbcn.solve(sbcn.Problem(net, initial=[], cost={})))


def test_a_start_may_not_contradict_fixed():
    with pytest.raises(sbcn.ProblemError, match="fixed at 0"):
        sbcn.Problem(sbcn.load(NET, fixed={"C": 0}), initial=["C"], cost={})


def test_infeasibility_says_how_far_a_run_gets_and_what_stops_it():
    net = sbcn.load({"A": "1", "B": "A", "C": "B", "D": "D"}, inhibit=["D"])
    stuck = sbcn.Problem(net, initial=[], cost={}, constraints=["!D", "!C"])
    with pytest.raises(
        sbcn.InfeasibleError, match=r'takes 2 step.*A, B on.*breaks "!C" \(in the next'
    ):
        sbcn.solve(stuck)


ROWS = np.array([[1, 0, 0], [0, 1, 1]])


@pytest.mark.parametrize(
    "initial",
    [
        ROWS,
        ROWS.astype(bool),
        ROWS.astype(float),
        list(ROWS),
        pd.DataFrame(ROWS),
        pd.DataFrame(ROWS[:, ::-1], columns=["C", "B", "A"]),
        [pd.Series(row, index=["A", "B", "C"]) for row in ROWS],
    ],
)
def test_rows_are_states(initial):
    problem = sbcn.Problem(sbcn.load("A, A\nB, B\nC, C"), initial=initial, cost={})
    assert problem.initial == ({"A": 1, "B": 0, "C": 0}, {"A": 0, "B": 1, "C": 1})


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (ROWS.T, "2 levels are given for 3 nodes"),
        (ROWS[:0], "no rows"),
        (ROWS[np.newaxis], "not 3"),
        (np.array(1), "not 0"),
        (2 * ROWS, "must be 0 or 1"),
    ],
)
def test_bad_arrays_of_states(initial, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Problem(sbcn.load("A, A\nB, B\nC, C"), initial=initial, cost={})
