"""Tables and problems that a fit or a comparison could take for something else."""

import math

import pandas as pd
import pytest
from pytest import approx

import colomoto_sbcn as sbcn

TIMES = [1, 2, 3, 4]
COURSE = pd.DataFrame({"U": 1, "time": TIMES, "B": [1 - math.exp(-time / 2) for time in TIMES]})


def switch(**keys):
    net, keys = sbcn.load({"B": "U"}, inputs=["U"]), {"horizon": 4} | keys
    return sbcn.Problem(net, initial=[], updating="asynchronous", terminal_cost={"B": 1}, **keys)


def test_an_index_of_doses_or_times_under_an_unknown_name_is_refused():
    means = COURSE.rename(columns={"time": "hours"}).groupby(["U", "hours"]).mean()
    with pytest.raises(sbcn.ProblemError, match='column "hours"'):
        sbcn.compare(switch(), means)
    wells = COURSE.set_axis(pd.Index(list("abcd"), name="position"))
    assert list(sbcn.compare(switch(), wells).table["row"]) == list("abcd")


def test_members_in_one_level_of_an_index_are_not_pooled():
    cohort = sbcn.Cohort({"T24": switch(), "RT4": switch()})
    with pytest.raises(sbcn.ProblemError, match="the index has the names of members"):
        sbcn.compare(cohort, pd.concat({"T24": COURSE, "RT4": COURSE}))


def test_a_series_of_folds_goes_by_its_index():
    folds = pd.Series([None, None, None, "last"])
    fitted = sbcn.fit(switch(), COURSE[::-1], free="rates", folds=folds)
    assert list(fitted.held_out.table["row"]) == [3]


def test_a_row_without_a_time_is_a_replicate_of_one_at_the_end_of_the_washout():
    data = {"U": [1, 1], "time": [6, None], "B": [0.1, 0.2]}
    with pytest.raises(sbcn.ProblemError, match="has 1 different condition"):
        sbcn.compare(switch(washout=2), data, folds=2)


def test_other_decimal_commas_settle_one_with_three_digits(write):
    settled = write("a.csv", "U;time;B\n1;1,125;0,5\n")
    assert sbcn.compare(switch(), settled).table["predicted"][0] == approx(1 - math.exp(-1.125))
    for row in ("1;1,125;1", "1;1,125;0.5"):
        with pytest.raises(sbcn.ProblemError, match="may be 1125 or 1.125"):
            sbcn.compare(switch(), write("b.csv", f"U;time;B\n{row}\n"))


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_node_may_be_called_cells_in_a_growing_dish(method):
    net = sbcn.load({"A": "1", "cells": "A"})
    dish = sbcn.Problem(net, initial=["A"], updating="asynchronous", horizon=4, division={"A": 1})
    found = sbcn.compare(dish, {"time": [1], "cells": [0.5]}, method=method)
    assert found.table["predicted"][0] == approx(1 - math.exp(-1), abs=0.02)


def test_a_fitted_start_is_also_the_past_of_a_delayed_node():
    net = sbcn.load({"A": "A", "B": "A[-2]"})
    problem = sbcn.Problem(net, initial=["A"], horizon=2, terminal_cost={"B": 1})
    data = {"time": [0, 1, 2], "A": [0.6] * 3, "B": [0, 0.6, 0.6]}
    fitted = sbcn.fit(problem, data, free={"starts": ["A"]}, folds=0)
    assert sbcn.compare(fitted.problem, data).rmse < 0.02


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_fit_leaves_a_guess_under_which_all_is_over_by_the_first_time(method):
    minutes = COURSE.assign(time=25 * COURSE["time"])
    fitted = sbcn.fit(switch(), minutes, free="rates", folds=0, method=method)
    assert fitted.parameters.loc["rate up of B", "value"] == approx(0.02, rel=0.1)


def test_a_fit_without_folds_says_how_the_table_was_read():
    data = COURSE.assign(time=[1, 2, 3, None])
    assert "Some rows have no time" in str(sbcn.fit(switch(), data, free="rates", folds=0))
