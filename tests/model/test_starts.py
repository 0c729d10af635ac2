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
    [2e-96, 9e-16, 5e-324, -1e-17, "2e-96", Decimal("1e-500"), Fraction(1, 10**96)]
    + [np.float32(1e-30)],
)
def test_a_vanishing_start_probability_is_zero(tiny):
    net = sbcn.load(STILL)
    assert start_of(net, {"A": {0: tiny, 1: 1}, "B": 0}) == ({"A": 1, "B": 0},)
    assert start_of(net, {("A", "B"): {(0, 0): tiny, (0, 1): 1}}) == ({"A": 0, "B": 1},)


def test_a_vanishing_start_probability_in_files(write):
    lines = 'model = { A = "A" }\ninitial = { A = { 0 = 1.0, 1 = 2e-96 } }\n[cost]'
    assert sbcn.Problem.load(write("p.toml", lines)).initial == ({"A": 0},)
    cfg = write("m.cfg", "$p = 2e-96; [A].istate = $p [0], (1 - $p) [1];")
    assert start_of(sbcn.load("node A {}", cfg=cfg), "istate") == ({"A": 1},)


def test_other_small_probabilities_are_as_before():
    net = sbcn.load(STILL)
    [start] = start_of(net, {"A": {0: 1 - 1e-15, 1: 1e-15}, "B": 0})
    assert float(start["A"][1]) == approx(1e-15, abs=0)
    with pytest.raises(sbcn.ProblemError, match="below the limit"):
        start_of(net, [], noise=2e-96)
    for wrong in (-1e-3, False, "none", float("nan"), 10**400):
        with pytest.raises(sbcn.ProblemError, match="the probability must be"):
            start_of(net, {"A": {0: wrong, 1: 1}, "B": 0})
