"""Dose responses agree with the evaluation of each dose, and with Bliss's formula."""

import math

import pytest
from dishes import priming
from matplotlib import pyplot
from pytest import approx

import colomoto_sbcn as sbcn

DRUGS = ["A_off", "B_off"]


def growth(rule, **keys):
    net = sbcn.load({"A": "1", "B": "1", "Growth": rule}, inhibit=["A", "B"])
    stated = {"updating": "asynchronous", "horizon": 2, "terminal_cost": {"Growth": 5}}
    return sbcn.Problem(net, **{"initial": ["A", "B", "Growth"]} | stated | keys)


@pytest.mark.parametrize("rule", ["A | B", "A & B", "A ^ B | A & B & Growth"])
def test_each_cell_of_the_matrix_is_an_evaluation(rule):
    table = sbcn.dose_response(growth(rule), DRUGS, doses=[0, 0.3, 1]).set_index(DRUGS)
    for (a, b), row in table.iterrows():
        share = sbcn.evaluate(growth(rule), {"A_off": a, "B_off": b}).final["Growth"]
        first, second = table["effect"][a, 0], table["effect"][0, b]
        assert (row["share"], row["standard_error"]) == approx((share, 0))
        assert row["effect"] == approx(1 - share / table["share"][0, 0])
        assert row["bliss_excess"] == approx(
            row["effect"] - first - second + first * second, abs=1e-9
        )


def test_simulated_errors_cover_the_exact_figures():
    exact, simulated = (
        sbcn.dose_response(growth("A & B", initial="random"), DRUGS, method=method)
        for method in ("exact", "simulate")
    )
    for name, error in (("share", "standard"), ("effect", "effect"), ("bliss_excess", "bliss")):
        errors = simulated[f"{error}_error"]
        assert (abs(simulated[name] - exact[name]) <= 4 * errors + 1e-9).all()
        assert 0 < errors.max() < 0.02


def test_one_drug_in_the_long_run_and_in_a_cohort():
    lasting = growth("A", horizon=None, terminal_cost=None, cost={"!Growth": -1, "A_off": 1})
    table = sbcn.dose_response(lasting, "A_off")
    assert list(table.columns) == ["A_off", "share", "standard_error", "effect", "effect_error"]
    assert list(table["effect"]) == approx(list(table["A_off"]))
    cohort = sbcn.Cohort({"a": growth("A"), "b": growth("B")}, [3, 1])
    shares = sbcn.dose_response(cohort, ["A_off"], doses=[1], readout="A")["share"]
    assert shares.item() == approx(math.exp(-2))


def test_no_effect_is_measured_against_nothing():
    table = sbcn.dose_response(priming(), ["Toxin", "Primed_on"], readout="Dead")
    assert table["effect"].isna().all() and table["share"].iloc[-1] > 0.9
    table.plot()
    pyplot.close("all")


def test_a_weighted_readout_is_a_terminal_cost():
    weights = {"Growth": 2, "!A": -1}
    table = sbcn.dose_response(growth("A | B"), DRUGS, doses=[0, 0.4, 1], readout=weights)
    scored = growth("A | B", terminal_cost=weights)
    scores = [sbcn.evaluate(scored, row).total_cost for row in table[DRUGS].to_dict("records")]
    assert table["score"].tolist() == approx(scores)
    assert table["effect"].tolist() == approx([(2 - score) / 3 for score in scores])
    assert table["hsa_excess"].iloc[-1] == approx(min(scores[2], scores[6]) - scores[-1])
    assert "follows from its corners" in table.plot().get_supxlabel()
    pyplot.close("all")


def test_a_weighted_readout_is_paid_by_each_living_cell():
    growing = growth("A", terminal_cost=None, division={"A": 1})
    table = sbcn.dose_response(growing, "A_off", readout={"cells": 2, "B": 1})
    assert table["score"].tolist() == approx((3 * table["cells"]).tolist())
    assert table["effect"].tolist() == approx((1 - table["viability"]).tolist())


def test_plots():
    [curve] = sbcn.dose_response(growth("A"), "A_off").plot().axes
    assert curve.lines[0].get_ydata()[0] == 100
    assert curve.get_ylabel() == "Cells with Growth (%)\nat time 2"
    table = sbcn.dose_response(growth("A | B"), DRUGS)
    excess = table.plot().axes[1].images[0].get_array()
    assert excess[-1, -1] == approx(100 * table["bliss_excess"].iloc[-1]) and excess[-1, -1] > 20
    pyplot.close("all")


@pytest.mark.parametrize(
    ("keys", "drugs", "options", "message"),
    [
        ({}, [], {}, "one input, or two"),
        ({}, ["A_off", "A_off"], {}, "two different"),
        ({}, "A", {}, 'drugs: no input "A"'),
        ({}, DRUGS, {"doses": [0, 2]}, "from 0 to 1"),
        ({}, DRUGS, {"readout": "Grwth"}, 'readout: .*Did you mean "Growth"'),
        ({}, DRUGS, {"readout": "level(A)"}, "no share"),
        ({"terminal_cost": {"A": 1, "B": 1}}, DRUGS, {}, "Say which cells to count"),
        ({}, DRUGS, {"readout": {}}, "a weight that is not 0"),
        ({}, DRUGS, {"readout": {"A": 1, "B_off": 1}}, "readout: .*input"),
        ({}, DRUGS, {"readout": ["A"]}, "an expression or a dict"),
        ({"initial": "all"}, DRUGS, {}, "a set of starts"),
    ],
)
def test_refusals(keys, drugs, options, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.dose_response(growth("A", **keys), drugs, **options)
