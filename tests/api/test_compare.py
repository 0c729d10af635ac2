"""`compare` gives the figures that can be worked out by hand, and an honest verdict."""

import json
import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from dishes import in_turn, priming, survivors
from matplotlib import pyplot
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.cohort import members_record
from colomoto_sbcn.api.compare import comparison_record
from colomoto_sbcn.api.measurements import measurements_record
from colomoto_sbcn.display.comparison_report import comparison_data
from colomoto_sbcn.fitting.comparison import Compared
from colomoto_sbcn.fitting.folds import folds_of
from colomoto_sbcn.fitting.predictions import Predicted

pytestmark = pytest.mark.filterwarnings("ignore:the change lasts")


def plate(noise=0.0, times=(0.25, 1, 6)):
    rows = product([0, 0.2, 0.4, 0.6, 0.8, 1], times)
    table = pd.DataFrame(rows, columns=["Primed_on", "time"])
    truth = table["Primed_on"] * -np.expm1(-table["time"])
    return table.assign(Primed=truth + np.random.default_rng(0).normal(0, noise, len(table)))


def read(table, problem=None):
    return measurements_record(table, members_record(problem or priming()))


def judged(table, predicted=None, problem=None, folds=None, **keys):
    """Return the comparison of given predictions, which are by default perfect."""
    problem = problem or priming()
    data = read(table, problem)
    values = data.values if predicted is None else np.asarray(predicted, float)
    predictions = Predicted(values, np.zeros(len(data)), "exact")
    numbers = folds_of(data, folds, 0)
    return sbcn.Comparison(Compared(members_record(problem), data, predictions, numbers, 0, **keys))


def test_the_table_and_its_figures():
    columns = {"schedule": [in_turn(), in_turn(1, 3), None], "!Dead": [0.3, 0.4, 0.9]}
    data = pd.DataFrame(columns | {"Primed": [None, 0.6, 0]}, index=list("xyz"))
    result = sbcn.compare(priming(), data)
    measured = np.array([0.3, 0.4, 0.6, 0.9, 0])
    predicted = np.array([survivors(2, 2), survivors(1, 3), 1 - math.exp(-1), 1, 0])
    assert result.table.to_dict("list") == {
        "row": list("xyyzz"),
        "readout": ["!Dead", "!Dead", "Primed", "!Dead", "Primed"],
        "measured": list(measured),
        "predicted": pytest.approx(list(predicted)),
        "standard_error": [0] * 5,
    }
    assert result.rmse == pytest.approx(math.sqrt(np.mean((measured - predicted) ** 2)))
    assert result.correlation == pytest.approx(np.corrcoef(measured, predicted)[0, 1])
    assert result.rmse_interval[0] < result.rmse < result.rmse_interval[1]
    assert result.correlation_interval[0] < result.correlation <= result.correlation_interval[1]
    assert result.fold_error is None


def test_the_verdicts():
    table = plate(0.01)
    assert "better than the mean of the data, and than a" in str(sbcn.compare(priming(), table))
    assert str(judged(plate().head(15))).startswith("The model predicts better than the mean")
    wrong = judged(table, 1 - table["Primed"])
    assert str(wrong).startswith("The model predicts no better than the mean of the data or a")
    assert "The model cannot be told from the mean" in str(
        judged(table.iloc[[2, 5, 17]], [0.2, 0.7, 0.6])
    )


def test_one_condition_has_no_baselines_and_no_intervals():
    result = sbcn.compare(priming(), {"Dead": [0.1, 0.3]})
    assert result.rmse == pytest.approx(math.sqrt(0.05))
    assert np.isnan([result.correlation, *result.rmse_interval, *result.baselines.values()]).all()
    assert "no baseline" in str(result)
    data = json.loads(json.dumps(comparison_data(comparison_record(result)), allow_nan=False))
    assert (data["baselines"], data["table"][1]["measured"]) == (
        {"mean": None, "linear": None},
        0.3,
    )


def test_two_conditions_give_a_wide_but_finite_interval():
    result = judged({"Toxin": [0, 1], "Dead": [0.2, 0.8]}, [0.2, 0.7])
    assert 2 < result.rmse_interval[1] / result.rmse < 10


def test_equal_errors_leave_no_doubt_about_their_size():
    table = plate()
    assert judged(table, table["Primed"] + 0.1).rmse_interval == pytest.approx((0.1, 0.1))


def test_the_interval_of_the_error_holds_where_a_few_rows_err_most():
    table, random = plate(), np.random.default_rng(0)
    spreads = np.geomspace(0.002, 0.1, len(table))
    truth, held = math.sqrt(np.mean(spreads**2)), 0
    for _ in range(60):
        lower, upper = judged(table, table["Primed"] + random.normal(0, spreads)).rmse_interval
        held += lower <= truth <= upper
    assert held >= 52


def test_copies_of_rows_do_not_narrow_the_intervals():
    table = plate(0.05)
    once, often = (judged(pd.concat([table] * n), [*plate()["Primed"]] * n) for n in (1, 10))
    assert often.rmse_interval == pytest.approx(once.rmse_interval)


def test_the_baselines_by_hand():
    table = {"Toxin": [0, 1, 0.5], "Dead": [0.2, 0.8, 0.9]}
    result = judged(table, [math.nan, math.nan, 0.7], folds=[None, None, "x"], is_held_out=True)
    assert result.table["row"].tolist() == [2]
    assert (result.rmse, result.baselines) == (
        pytest.approx(0.2),
        pytest.approx({"mean": 0.4, "linear": 0.4}),
    )
    slope = 0.3 / (0.5 + 0.1)
    table["Toxin"] = [0, 1, 0.9]
    linear = judged(table, folds=[None, None, "x"]).baselines["linear"]
    assert linear == pytest.approx(0.9 - (0.5 + 0.4 * slope))


def test_the_regression_is_a_fair_rival():
    def is_fair(table, problem=None):
        baselines = judged(table, problem=problem).baselines
        return baselines["linear"] < baselines["mean"] / 2

    problem = priming(death={"Dead": 1}, pharmacology={"Toxin": {"ec50": 1}})
    doses, times = np.array([*product(np.logspace(-2, 2, 9), range(1, 5))]).T
    effects = doses / (1 + doses)
    assert is_fair({"Toxin": doses, "Dead": effects}, problem)
    assert is_fair(
        {"Toxin": doses, "time": times, "cells": np.exp(times * (0.5 - effects))}, problem
    )
    cohort = sbcn.Cohort({"a": priming(), "b": priming()})
    shares = np.linspace(0, 1, 10)
    opposed = {
        "member": [*"a" * 10, *"b" * 10],
        "Toxin": [*shares] * 2,
        "Dead": [*shares, *1 - shares],
    }
    assert is_fair(opposed, cohort)
    assert is_fair({"schedule": [in_turn(4 * x, 4 - 4 * x) for x in shares], "Dead": shares})


def test_counts_have_a_fold_error_even_if_huge():
    table = {"time": [1, 2, 3, 4], "cells": [1, 10, 100, 1000]}
    problem = priming(division={"Primed": 1})
    assert judged(table, [2, 5, 200, 500], problem).fold_error == pytest.approx(2)
    assert judged(table, [1, 10, 100, 2e200], problem).rmse == pytest.approx(1e200)


def test_folds_keep_replicates_and_courses_together_and_spread_the_drugs():
    table = pd.concat([plate()] * 2)
    data = read(table)
    for count, keys in ((3, ["Primed_on"]), (9, ["Primed_on", "time"])):
        folds = table.assign(fold=folds_of(data, count, 0))
        assert folds.groupby(keys)["fold"].nunique().max() == 1
        assert folds["fold"].value_counts().tolist() == [36 // count] * count
    assert folds_of(data, 3, 0).tolist() != folds_of(data, 3, 1).tolist()
    singles = read(
        [{drug: dose, "Dead": 0} for drug in ("Toxin", "Primed_on") for dose in (0.5, 1)]
    )
    assert all(sorted(folds_of(singles, 2, seed)[:2]) == [0, 1] for seed in range(10))


@pytest.mark.parametrize(
    ("folds", "fault"),
    [
        (3, "too few rows for 3 folds: the table has 2 different"),
        (1, "2 or more"),
        (2.0, "2 or more"),
        ([1, 2], r"2 labels, but the table has 3 row"),
        ([1, 1, 1], "none to train on"),
        ([None] * 3, "holds out no row"),
        (["a", "b", None], "the rows 1 and 2 are replicates"),
    ],
)
def test_bad_folds(folds, fault):
    with pytest.raises(sbcn.ProblemError, match=fault):
        sbcn.compare(priming(), {"Toxin": [0, 1, 1], "Dead": [0, 0, 0]}, folds=folds)


def test_names_stay_text():
    result = judged(pd.DataFrame({"Toxin": [0, 1], "Dead": [0, 1]}, index=["<b>x", "=1+1"]))
    assert "&lt;b&gt;x" in result._repr_html_()
    assert "'=1+1" in result.table.to_csv()


def test_the_plot_has_curves_between_the_measured_times():
    figure = sbcn.compare(priming(), plate().tail(3)).plot()
    points, course = figure.axes
    assert (points.get_xlabel(), points.get_ylabel()) == ("Predicted", "Measured")
    times, levels = course.lines[0].get_data()
    assert len(times) > 20
    assert levels == pytest.approx(-np.expm1(-times), abs=1e-6)
    pyplot.close(figure)


@needs_shared
def test_the_baselines_of_published_data():
    def baselines(name, folds):
        lab = SHARED / "lab" / name
        table = pd.read_csv(lab / "measured.csv")
        return judged(table, None, sbcn.Problem.load(lab / "problem.toml"), folds(table)).baselines

    last_four = baselines("pdgf", lambda _: [None] * 6 + ["test"] * 4)
    assert last_four == pytest.approx({"mean": 0.245, "linear": 0.153}, abs=5e-4)
    by_inhibitor = baselines("liver", lambda table: [None] * 5 + [n // 5 for n in range(20)])
    assert by_inhibitor == pytest.approx({"mean": 0.390, "linear": 0.215}, abs=5e-4)
