"""Starts with a vanishing probability, and starts that the model's file completes."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import colomoto_sbcn as sbcn

STILL = {"A": "A", "B": "B"}


def start_of(net, initial, **keys):
    return sbcn.Problem(net, initial=initial, cost={}, **keys).initial


@pytest.mark.parametrize(
    "tiny",
    [2e-96, 9e-16, -1e-17, "2e-96", Decimal("1e-500"), Fraction(1, 10**96), np.float32(1e-30)],
)
def test_a_vanishing_start_probability_is_zero(tiny):
    net = sbcn.load(STILL)
    assert start_of(net, {"A": {0: tiny, 1: 1}, "B": 0}) == ({"A": 1, "B": 0},)
    assert start_of(net, {("A", "B"): {(0, 0): tiny, (0, 1): 1}}) == ({"A": 0, "B": 1},)


def test_a_vanishing_start_probability_in_files(write):
    lines = 'model = { A = "A" }\ninitial = { A = { 0 = 1.0, 1 = 2e-96 } }\n[cost]'
    assert sbcn.Problem.load(write("p.toml", lines)).initial == ({"A": 0},)
    cfg = write("m.cfg", "$p = 2e-96; [A].istate = $p [0], (1 - $p) [1];")
    assert start_of(sbcn.load("node A {}\n", cfg=cfg), "istate") == ({"A": 1},)


def test_other_small_probabilities_are_as_before():
    net = sbcn.load(STILL)
    [start] = start_of(net, {"A": {0: 1 - 1e-15, 1: 1e-15}, "B": 0})
    assert float(start["A"][1]) == approx(1e-15, abs=0)
    with pytest.raises(sbcn.ProblemError, match="below the limit"):
        start_of(net, [], noise=2e-96)
    for wrong in (-1e-3, False, "none", float("nan"), 10**400):
        with pytest.raises(sbcn.ProblemError, match="the probability must be"):
            start_of(net, {"A": {0: wrong, 1: 1}, "B": 0})


BND = "node A {} node B {} node C {} node D {} node E {}"
CFG = "[A, B, C].istate = 1 [0, 0, 0], 3 [1, 1, 1]; D.istate = 1;"
QUARTERS = {0: Fraction(1, 4), 1: Fraction(3, 4)}


@pytest.fixture
def load(write):
    def load_pair(cfg=CFG, **keys):
        write("m.cfg", cfg)
        return sbcn.load(write("m.bnd", BND), **keys)

    return load_pair


@pytest.mark.parametrize(
    ("initial", "means"),
    [
        ({"D": 0}, [0.75, 0.75, 0.75, 0, 0.5]),
        (["A", "E"], [1, 0.75, 0.75, 1, 1]),
        ({"A": 0, "B": "random"}, [0, 0.5, 0.75, 1, 0.5]),
        ([{"E": {0: 0.9, 1: 0.1}}], [0.75, 0.75, 0.75, 1, 0.1]),
        ({("C", "D"): {(0, 1): 0.5, (1, 0): 0.5}}, [0.75, 0.75, 0.5, 0.5, 0.5]),
        ({}, [0.75, 0.75, 0.75, 1, 0.5]),
        ([], [0.75, 0.75, 0.75, 1, 0.5]),
        ("istate", [0.75, 0.75, 0.75, 1, 0.5]),
        ("random", [0.5] * 5),
        ("01000", [0, 1, 0, 0, 0]),
    ],
)
def test_the_others_start_as_the_file_says(load, initial, means):
    problem = sbcn.Problem(load(), initial=initial, others="istate", cost={})
    assert sbcn.evaluate(problem).activity.tolist() == approx(means)


def test_the_rest_of_a_group_stays_joint(load):
    problem = sbcn.Problem(load(), initial={"A": 0}, others="istate", cost={"B & C & !A": 1})
    assert sbcn.evaluate(problem).average_cost == approx(0.75)


def test_inputs_and_fixed_nodes_take_nothing_from_the_file(load):
    net = load(inputs=["A"], fixed={"B": 0, "D": 0})
    assert start_of(net, ["E"], others="istate") == ({"B": 0, "C": QUARTERS, "D": 0, "E": 1},)


def test_a_set_of_starts_needs_the_others_to_be_certain(load):
    certain = load("[A, B, C, D].istate = 1 [0, 1, 0, 1];")
    rest = {"A": 0, "B": 1, "C": 0, "D": 1}
    assert start_of(certain, {"E": "*"}, others="istate") == (rest | {"E": "*"},)
    two = start_of(certain, [{"E": 0}, {"E": 1, "A": 1}], others="istate")
    assert two == (rest | {"E": 0}, rest | {"E": 1, "A": 1})
    for initial in ({"E": "*"}, [{"E": 0}, {"E": 1}], [{"E": "random"}, ["A"]]):
        with pytest.raises(sbcn.ProblemError, match="cannot be mixed|level must be"):
            start_of(load(), initial, others="istate")


def test_others_in_a_problem_file_and_its_cohort(load, write):
    load()
    write("off.cfg", "D.istate = 0;")
    head = 'model = "m.bnd"\ncost = { "D & E" = 1 }\n'
    lines = 'initial = { E = 1 }\nothers = "istate"\ncohort = { models = ["m.cfg", "off.cfg"] }'
    cohort = sbcn.Cohort.load(write("p.toml", head + lines))
    assert [sbcn.evaluate(own).average_cost for own in cohort.values()] == approx([1, 0])
    with pytest.raises(sbcn.ProblemError, match="move it above"):
        sbcn.Problem.load(write("p.toml", head + '[initial]\nE = 1\nothers = "istate"'))


def test_others_needs_a_file_with_istate():
    with pytest.raises(sbcn.ProblemError, match="needs a MaBoSS model.*Use others=0"):
        start_of(sbcn.load(STILL), ["A"], others="istate")
