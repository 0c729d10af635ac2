"""`fit` finds the values that made a table, says what it cannot find, and keeps to its limits."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.cohort import members_record
from colomoto_sbcn.api.measurements import measurements_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.evaluation.outcome import Settings
from colomoto_sbcn.experiment.sampled.simulation import Effort
from colomoto_sbcn.fitting.freeing import free_parameters
from colomoto_sbcn.fitting.response import Response

pytestmark = pytest.mark.filterwarnings("ignore:.*the change lasts")

TIMES = [0.5, 1, 1.5, 2, 3, 4]


def rising(**keys):
    """A rises once it is stimulated, and nothing reads Other."""
    net = sbcn.load({"A": "Stimulus", "Other": "!Other"}, inputs=["Stimulus"])
    stated = {"initial": [], "updating": "asynchronous", "horizon": 4, "terminal_cost": {"A": 1}}
    return sbcn.Problem(net, **stated | keys)


def curve(rate=0.4):
    return pd.DataFrame({"Stimulus": 1, "time": TIMES, "A": 1 - np.exp(-rate * np.array(TIMES))})


def poisoned(division=0.02, death=0.1, ec50=1):
    net = sbcn.load({"A": "A", "Toxin": "Toxin"}, inputs=["Toxin"])
    return sbcn.Problem(
        net,
        initial=["A"],
        updating="asynchronous",
        horizon=48,
        interval=24,
        division={"A": division},
        death={"Toxin": death},
        pharmacology={"Toxin": {"ec50": ec50, "unit": "uM"}},
    )


def plate(noise=0.0):
    table = pd.DataFrame([(c, t) for c in (0, 0.3, 1, 3, 10, 100) for t in (24, 48)])
    table.columns = ["Toxin", "time"]
    rates = 0.03 - 0.2 * table["Toxin"] / (table["Toxin"] + 4)
    errors = noise * np.random.default_rng(1).normal(size=len(table))
    return table.assign(cells=np.exp(rates * table["time"] + errors))


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_rate_is_found_from_its_curve(method):
    fitted = sbcn.fit(rising(), curve(), free=["rates"], method=method, folds=0)
    up = fitted.parameters.loc["rate up of A"]
    assert up["value"] == pytest.approx(0.4, rel=0.03)
    assert up["lower"] < 0.4 < up["upper"] and up["pinned"] and up["given"] == 1
    assert float(fitted.problem.rates["A"][0]) == up["value"]
    assert fitted.held_out is None and "NOT cross-validated" in str(fitted)
    assert "Training" not in str(fitted)


def test_the_report_names_what_the_data_leave_open():
    fitted = sbcn.fit(rising(), curve(), free="rates", folds=3)
    loose = fitted.parameters.index[~fitted.parameters["pinned"]]
    assert set(loose) == {"rate down of A", "rate up of Other", "rate down of Other"}
    assert all(name in str(fitted) for name in loose)
    assert "Other" not in fitted.problem.rates
    assert fitted.held_out.rmse < 0.01 < fitted.held_out.baselines["linear"]
    assert "one time" not in str(fitted)
    one_time = pd.DataFrame({"Stimulus": [0, 1], "A": [0, 0.7]})
    assert "one time say little" in str(sbcn.fit(rising(), one_time, free="rates", folds=0))


def test_a_held_out_value_has_no_part_in_its_own_prediction():
    data, labels = curve(), [None] * 5 + ["last"]
    spoilt = data.assign(A=[*data["A"][:5], 0.1])
    fits = [sbcn.fit(rising(), own, free=["rates"], folds=labels) for own in (data, spoilt)]
    first, second = (own.held_out.table["predicted"].tolist() for own in fits)
    assert first == second and len(first) == 1
    assert fits[0].parameters["value"].iloc[0] != fits[1].parameters["value"].iloc[0]


def test_counts_over_decades_give_growth_and_ec50(tmp_path):
    fitted = sbcn.fit(poisoned(), plate(0.05), free=["growth", "pharmacology"], folds=0)
    truth = {"division with A": 0.03, "death with Toxin": 0.2, "ec50 of Toxin": 4}
    for name, value in (truth | {"hill of Toxin": 1}).items():
        own = fitted.parameters.loc[name]
        assert own["lower"] < value < own["upper"] < 1.25 * own["lower"]
    fitted.save(tmp_path / "fitted.toml")
    loaded = sbcn.Problem.load(tmp_path / "fitted.toml")
    assert loaded.pharmacology == fitted.problem.pharmacology
    assert sbcn.compare(loaded, plate()).fold_error < 1.05
    assert fitted.problem.replace(horizon=None).terminal_cost == {}


def test_a_bootstrap_spreads_as_the_intervals_do():
    fitted = sbcn.fit(poisoned(), plate(0.05), free=["growth", "pharmacology"], folds=0)
    cohort = fitted.cohort(24)
    logs = np.log([float(cohort[name].pharmacology["Toxin"]["ec50"]) for name in cohort])
    own = fitted.parameters.loc["ec50 of Toxin"]
    assert 0.5 < logs.std() / (math.log(own["upper"] / own["lower"]) / 4.5) < 1.6
    assert sbcn.plan(cohort, doses={"Toxin": [1, 10]}).schedule == sbcn.Schedule(
        [(48, {"Toxin": 10})]
    )


def test_a_bootstrap_varies_what_the_data_are_silent_on():
    cohort = sbcn.fit(rising(), curve(), free=["rates"], folds=0).cohort(12)
    ups, downs = np.log([[float(rate) for rate in cohort[name].rates["A"]] for name in cohort]).T
    assert ups.std() < 0.1 and downs.std() > 0.7


def test_starts_and_noise_are_found():
    net = sbcn.load({"Context": "Context", "A": "Context & Stimulus"}, inputs=["Stimulus"])
    keys = {"others": 0, "updating": "asynchronous", "horizon": 4, "terminal_cost": {"A": 1}}
    truth = sbcn.Problem(net, initial={"Context": {0: 0.2, 1: 0.8}}, noise={"A": [0.2, 0]}, **keys)
    data = pd.DataFrame({"Stimulus": [0, 1] * 3, "time": [1, 1, 2, 2, 8, 8], "A": 0.0})
    data["A"] = sbcn.compare(truth, data).table["predicted"]
    guess = sbcn.Problem(net, initial=[], **keys)
    fitted = sbcn.fit(guess, data, free={"starts": True, "noise": ["A"]}, folds=0)
    assert fitted.parameters["value"]["start of Context"] == pytest.approx(0.8, abs=0.04)
    assert fitted.parameters["value"]["noise up of A"] == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_synchronous_steps_fit_a_drugs_strength(method):
    net = sbcn.load({"A": "1"}, inhibit=["A"])
    problem = sbcn.Problem(net, initial=[], cost={"A": 1}, horizon=3)
    data = pd.DataFrame({"A_off": [1, 1, 0], "time": [1, 2, 2], "A": [0.4, 0.4, 1]})
    fitted = sbcn.fit(problem, data, free=["pharmacology"], folds=0, method=method, runs=1000)
    assert fitted.parameters["value"]["max_effect of A_off"] == pytest.approx(0.6, abs=0.03)


def test_a_long_run_and_a_cost_are_fitted():
    problem = rising(horizon=None, terminal_cost=None, cost={"A": 10}, noise={"A": [1, 1]})
    data = pd.DataFrame({"Stimulus": [0, 1], "A": [0.2, None], "cost": [None, 10 * 4 / 5]})
    fitted = sbcn.fit(problem, data, free={"noise": ["A"]}, folds=0)
    assert fitted.parameters["value"].tolist() == pytest.approx([1 / 3, 1 / 3], rel=0.1)


def test_the_members_of_a_cohort_keep_their_ratio():
    cohort = sbcn.Cohort({"slow": rising(), "fast": rising(rates={"A": 3})})
    data = pd.concat([curve(0.2).assign(member="slow"), curve(0.6).assign(member="fast")])
    fitted = sbcn.fit(cohort, data, free={"rates": ["A"]}, folds=0)
    ups = [float(fitted.problem[name].rates["A"][0]) for name in ("slow", "fast")]
    assert ups == pytest.approx([0.2, 0.6], rel=0.01)
    assert len(fitted.cohort(2)) == 4


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_each_cell_line_gets_its_own_growth_and_ec50(method):
    truths = {"weak": (0.02, 0.3), "tough": (0.04, 3)}
    rows = [
        (line, dose, hours, math.exp(hours * (division - 0.1 * dose / (dose + ec50))))
        for line, (division, ec50) in truths.items()
        for dose in (0, 0.3, 3, 30)
        for hours in (24, 48)
    ]
    data = pd.DataFrame(rows, columns=["member", "Toxin", "time", "cells"])
    panel = sbcn.Cohort(dict.fromkeys(["unseen", *truths], poisoned()))
    free = {"growth": ["division"], "pharmacology": {"Toxin": ["ec50"]}}
    fitted = sbcn.fit(panel, data, free=free, folds=0, method=method, runs=64)
    for line, (division, ec50) in truths.items():
        assert float(fitted.problem[line].division["A"]) == pytest.approx(division, rel=0.05)
        assert fitted.parameters.loc[f"ec50 of Toxin in {line}", "value"] == pytest.approx(
            ec50, rel=0.05
        )
    assert 0.02 < fitted.problem["unseen"].division["A"] < 0.04


def test_the_rates_of_a_maboss_file_are_scaled(write):
    text = "node A { rate_up = B ? $k : 0; rate_down = 0; }\nnode B { rate_up = 0; rate_down = 0; }"
    write("m.cfg", "$k = 2; A.istate = 0; B.istate = 1;")
    net = sbcn.load(write("m.bnd", text))
    problem = sbcn.Problem(net, initial="istate", horizon=4, terminal_cost={"A": 1})
    data = curve().drop(columns="Stimulus")
    for method in ("exact", "simulate"):
        fitted = sbcn.fit(problem, data, free=["rates"], folds=0, method=method)
        assert fitted.parameters.index.tolist() == ["rate up of A"]
        assert sbcn.compare(fitted.problem, data).rmse < 0.01


@pytest.mark.parametrize("grows", [False, True])
def test_scores_give_the_exact_derivatives(grows):
    rules = {"S": "S", "A": "S & !C", "B": "A", "C": "B & Toxin"}
    keys = {"terminal_cost": {"B": 1}}
    if grows:
        keys = {"division": {"B": 0.3}, "death": {"C & Toxin": 0.6, "cells": 0.05}, "preculture": 1}
    problem = sbcn.Problem(
        sbcn.load(rules, inputs=["Toxin"], inhibit=["A"]),
        initial={"S": {0: 0.3, 1: 0.7}},
        others=0,
        updating="asynchronous",
        horizon=4,
        pharmacology={"A_off": {"ec50": 2}},
        **keys,
    )
    schedules = [[(4, {"Toxin": 1, "A_off": 3})], [(2, {"Toxin": 1}), (2, {"A_off": 5})]]
    table = pd.DataFrame({"schedule": map(sbcn.Schedule, schedules), "time": [1, 4], "B": 0.5})
    members = members_record(problem)
    data = measurements_record(table.assign(viability=0.5, cells=1) if grows else table, members)
    free = ["rates", "starts", "noise", "pharmacology", *(["growth"] if grows else [])]
    parameters = free_parameters(members, data, free)
    shifts = np.random.default_rng(0).normal(0, 0.3, len(parameters))
    settings = Settings(effort=Effort(60_000, is_asked=True))
    (values, slopes), (means, scored) = (
        Response(parameters, data, settings, is_simulated).linearised(shifts, Budget())
        for is_simulated in (False, True)
    )
    assert abs(slopes).max() > 0.1
    assert means == pytest.approx(values, abs=0.01)
    assert scored == pytest.approx(slopes, abs=0.015)


def test_a_seed_gives_the_same_fit_also_on_an_executor():
    keys = {"free": ["rates"], "method": "simulate", "runs": 200, "folds": 2}
    first = sbcn.fit(rising(), curve(), **keys)
    with ThreadPoolExecutor(2) as executor:
        second = sbcn.fit(rising(), curve(), executor=executor, **keys)
        assert second.cohort(2)["fit_2"].rates == first.cohort(2)["fit_2"].rates
    assert second.parameters.equals(first.parameters)
    assert second.held_out.table.equals(first.held_out.table)
    other = sbcn.fit(rising(), curve(), seed=1, **keys | {"folds": 0})
    assert not other.parameters.equals(first.parameters)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_ctrl_c_gives_the_best_so_far(method, monkeypatch):
    monkeypatch.setattr("colomoto_sbcn.display.progress._SECONDS_BETWEEN_REPORTS", 0)
    errors = set()

    def progress(status):
        errors.add(status["best_estimate"])
        if len(errors) > 2:
            raise KeyboardInterrupt

    fitted = sbcn.fit(rising(), curve(), free=["rates"], method=method, progress=progress)
    assert fitted.stopped_by == "Ctrl-C" and fitted.held_out is None
    assert sbcn.compare(fitted.problem, curve()).rmse < sbcn.compare(rising(), curve()).rmse


def test_the_time_limit_gives_the_best_so_far(monkeypatch):
    monkeypatch.setattr("colomoto_sbcn.fitting.optimising._FEWEST_STEPS", 10**6)
    monkeypatch.setattr("colomoto_sbcn.fitting.optimising._MOST_STEPS", 10**6)
    began = time.monotonic()
    fitted = sbcn.fit(rising(), curve(), free=["rates"], method="simulate", folds=2, time_limit=1.5)
    assert time.monotonic() - began < 60
    assert fitted.stopped_by == "time_limit" and "best fit so far" in str(fitted)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ([], "free must name some of"),
        (["rate"], 'Did you mean "rates"'),
        ({"rates": ["B"]}, 'free: "rates": no node "B"'),
        ({"rates": ["Other"]}, "none of these parameters can influence"),
        (["growth"], "no rates of division or death"),
        ({"pharmacology": {"Stimulus": ["ec50"]}}, "no ec50 to start from"),
        ({"pharmacology": {"Stimulus": ["ic50"]}}, 'Did you mean "ec50"'),
    ],
)
def test_what_cannot_be_free_is_refused(free, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.fit(rising(), curve(), free=free)


def test_the_limits_are_kept(monkeypatch):
    with pytest.raises(sbcn.ProblemError, match="too few rows for 7 folds"):
        sbcn.fit(rising(), curve(), free=["rates"], folds=7)
    with pytest.raises(sbcn.ProblemError, match='needs updating="asynchronous"'):
        sbcn.fit(rising(updating="synchronous"), curve()[3:], free=["rates"], folds=0)
    with pytest.raises(sbcn.LimitError, match="memory"):
        keys = {"method": "simulate", "runs": 10**6, "memory_limit": "20MB"}
        sbcn.fit(rising(), curve(), free=["rates"], **keys)
    monkeypatch.setattr("colomoto_sbcn.fitting.freeing.MAX_PARAMETERS", 1)
    with pytest.raises(sbcn.LimitError, match="above the limit of 1"):
        sbcn.fit(rising(), curve(), free=["rates"])
