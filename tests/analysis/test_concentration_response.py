"""Responses to concentrations agree with closed forms, from Python and from the command."""

import csv
import json
import math

import pytest
from matplotlib import pyplot
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

DRUGS = ["A_off", "B_off"]
MICROMOLAR = {"ec50": 2, "unit": "uM"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def dish(drug=MICROMOLAR, **keys):
    """Return cells in which A is off for the share of the steps that the drug occupies it."""
    net = sbcn.load({"A": "1", "B": "1", "Growth": "A | B"}, inhibit=["A", "B"])
    stated = {"initial": ["A", "B"], "horizon": 3, "terminal_cost": {"A": 1}}
    return sbcn.Problem(net, **stated | {"pharmacology": {"A_off": drug}} | keys)


def test_default_doses_span_the_ec50_and_follow_its_curve():
    table = sbcn.dose_response(dish(), "A_off")
    doses = table["A_off"].tolist()
    assert (doses[:2], doses[5], doses[-1]) == ([0, 0.02], 2, 200)
    assert table["share"].tolist() == approx([2 / (dose + 2) for dose in doses])
    assert (table.ic50, table.gr50) == ({"A_off": approx(2)}, {})
    figure = table.plot()
    assert (figure.axes[0].get_xscale(), figure.axes[0].get_xlabel()) == ("log", "A_off (uM)")
    assert figure.get_supxlabel() == "IC50 of A_off: 2 uM"


@pytest.mark.parametrize(
    ("drug", "doses", "ic50", "note"),
    [
        ({}, [1, 4], 2, "2 uM"),
        ({"max_effect": 0.4}, None, math.inf, "not reached by 200 uM"),
        ({}, [10, 100], math.nan, "below 10 uM, the lowest dose"),
        ({"ec50": None, "unit": None, "max_effect": 0.8}, None, 0.625, "0.625"),
    ],
)
def test_an_ic50_is_given_only_where_the_curve_crosses(drug, doses, ic50, note):
    drug = {key: value for key, value in (MICROMOLAR | drug).items() if value}
    table = sbcn.dose_response(dish(drug), "A_off", doses=doses)
    assert table.ic50["A_off"] == approx(ic50, nan_ok=True)
    assert table.plot().get_supxlabel() == f"IC50 of A_off: {note}"


def test_gr50_of_a_drug_that_stops_division():
    growing = dish(terminal_cost=None, updating="asynchronous", division={"!A_off": 1})
    table = sbcn.dose_response(growing, "A_off", doses=[0.3, 0.7, 1.4, 1.45])
    assert table["gr"].tolist() == approx([2 ** (2 / (c + 2)) - 1 for c in table["A_off"]], 1e-5)
    assert table.gr50["A_off"] == approx(2 / math.log2(1.5) - 2, 1e-3)
    assert table.ic50["A_off"] == approx(2 / (3 / math.log(2) - 1), 0.03)
    assert len(table.plot().axes) == 2


def test_a_pair_of_a_concentration_and_a_share():
    doses = {"A_off": [0, 2, 6], "B_off": [0.5, 1]}
    table = sbcn.dose_response(dish(), DRUGS, doses=doses, readout="Growth")
    lost = [a / (a + 2) * b for a in doses["A_off"] for b in doses["B_off"]]
    assert table["hsa_excess"].tolist() == approx(lost)
    assert table.ic50 == {"A_off": math.inf}
    assert "The doses of B_off are shares" in table.plot().get_supxlabel()


def test_a_cohort_spans_the_ec50_of_every_member():
    cohort = sbcn.Cohort({"sensitive": dish(), "resistant": dish({"ec50": 200, "unit": "uM"})})
    table = sbcn.dose_response(cohort, "A_off")
    doses = table["A_off"].tolist()
    assert (doses[1], doses[-1]) == (0.02, 20_000)
    assert table["share"].tolist() == approx([1 / (c + 2) + 100 / (c + 200) for c in doses])
    assert table.ic50["A_off"] == approx(20)


def test_a_clone_without_effect_takes_the_unit_of_the_others():
    cohort = sbcn.Cohort({"resistant": dish({"max_effect": 0}), "sensitive": dish()}, [1, 3])
    table = sbcn.dose_response(cohort, "A_off", doses=[2, 6])
    assert table["effect"].tolist() == approx([3 / 8, 9 / 16])
    assert table.attrs["units"] == {"A_off": "uM"}


def test_simulated_concentrations_cover_the_exact_curve():
    exact, simulated = (
        sbcn.dose_response(dish(), "A_off", doses=[1, 4], method=method, runs=4000)
        for method in ("exact", "simulate")
    )
    errors = simulated["standard_error"]
    assert (abs(simulated["share"] - exact["share"]) <= 4 * errors).all() and errors.all()
    assert simulated.ic50 == approx(exact.ic50, 0.15)


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ([-1], "concentrations of 0 or more"),
        ([math.inf], "concentrations of 0 or more"),
        ({"B_off": [1]}, 'doses: "B_off" is not among the drugs'),
    ],
)
def test_doses_that_are_refused(doses, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.dose_response(dish(), "A_off", doses=doses)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.bnet").write_text("A, 1\nB, 1\n")
    (tmp_path / "p.toml").write_text(
        'model = "m.bnet"\ninhibit = ["A", "B"]\ninitial = []\nhorizon = 3\n'
        'terminal_cost = { A = 1 }\npharmacology = { A_off = { ec50 = 2, unit = "uM" } }\n'
    )
    assert main(["dose-response", "p.toml", "A_off", "--output", "t.csv", "--plot", "t.png"]) == 0
    assert "IC50 of A_off: 2 uM" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines()))
    assert (float(rows[5]["A_off [uM]"]), float(rows[5]["share"])) == (2, approx(0.5))
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")

    pair = ["dose-response", "p.toml", *DRUGS, "--doses", "6", "--doses", "1", "--json"]
    assert main([*pair, "--readout", "A=4", "B == 0=-1"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert (data["rows"][0]["score"], data["units"]) == (approx(0), {"A_off": "uM"})
    assert main([*pair, "--readout", "A", "B"]) == 2
    assert "one expression" in capsys.readouterr().err
