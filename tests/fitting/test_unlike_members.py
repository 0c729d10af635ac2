"""Fits of cohorts whose members do not all have every parameter."""

import pytest
from pytest import approx

import colomoto_sbcn as sbcn

RISING = {"member": ["wt"] * 3, "time": [1, 2, 4], "B": [0.43, 0.49, 0.5]}
DYING = {"member": ["usual"] * 3, "U": [1] * 3, "time": [1, 2, 4], "cells": [0.9, 0.65, 0.28]}


def switch(**keys):
    net = sbcn.load({"B": "U"}, inputs=["U"])
    keys = {"initial": [], "horizon": 4, "terminal_cost": {"B": 1}} | keys
    return sbcn.Problem(net, updating="asynchronous", **keys)


def mutants():
    return sbcn.Cohort.from_perturbations(switch(), {"ko": {"B": 0}, "wt": {}, "other": {}})


def dish(**keys):
    return switch(**{"division": {"cells": 0.1}, "death": {"B": 0.5}} | keys)


@pytest.mark.parametrize("method", ["exact", "simulate"])
@pytest.mark.parametrize("free", ["noise", {"noise": ["B"]}])
def test_fitted_noise_leaves_a_knockout_off_and_reaches_the_other_members(free, method):
    fitted = sbcn.fit(mutants(), RISING, free=free, folds=0, method=method).problem
    levels = {name: sbcn.evaluate(fitted[name]).final["B"] for name in fitted}
    assert levels == {"ko": 0, "wt": approx(0.5, abs=0.05), "other": approx(levels["wt"])}


def test_a_parameter_is_shown_as_in_a_member_that_has_it():
    data = {"member": ["wt"] * 2, "time": [0, 1], "B": [0.6, 0.22]}
    fitted = sbcn.fit(mutants(), data, free="starts", folds=0)
    assert fitted.parameters.loc["start of B", "value"] == approx(0.6, abs=0.03)


def test_a_name_that_no_member_has_is_refused():
    knockouts = sbcn.Cohort.from_perturbations(switch(), {"ko": {"B": 0}, "on": {"B": 1}})
    with pytest.raises(sbcn.ProblemError, match='"B" has no rates that could be fitted'):
        sbcn.fit(knockouts, {"B": [0.5]}, free={"rates": ["B"]}, folds=0)


def test_a_clone_that_cannot_die_stays_so_unless_its_own_wells_say_otherwise():
    clones = sbcn.Cohort({"usual": dish(), "immune": dish(death={"B": 0})})
    assert sbcn.fit(clones, DYING, free="growth", folds=0).problem["immune"].death == {"B": 0}
    both = {key: 2 * own for key, own in DYING.items()} | {"member": ["usual", "immune"] * 3}
    fitted = sbcn.fit(clones, both, free="growth", folds=0).problem
    assert fitted["immune"].death["B"] == approx(fitted["usual"].death["B"], rel=0.2)


@pytest.mark.parametrize(
    "free", ["pharmacology", {"pharmacology": {"U": ["ec50"]}}, {"pharmacology": {"U": True}}]
)
def test_a_clone_on_which_the_drug_has_no_effect_stays_so(free):
    usual, deaf = (dish(pharmacology={"U": own}) for own in ({"ec50": 3}, {"max_effect": 0}))
    data = {"member": ["usual"] * 3, "U": [0.3, 1, 3], "cells": [1.0, 0.7, 0.5]}
    fitted = sbcn.fit(sbcn.Cohort({"usual": usual, "deaf": deaf}), data, free=free, folds=0)
    assert sbcn.evaluate(fitted.problem["deaf"], ["U"]).viability == approx(1)
    assert fitted.parameters.loc["ec50 of U", "value"] < 2


def test_a_member_without_death_is_saved(tmp_path):
    cohort = sbcn.Cohort({"usual": dish(), "immortal": dish(death=None)})
    fitted = sbcn.fit(cohort, DYING, free="growth", folds=0)
    fitted.save(tmp_path / "fit.toml")
    again = sbcn.Cohort.load(tmp_path / "fit.toml")
    assert sbcn.evaluate(again, ["U"]).cells == approx(sbcn.evaluate(fitted.problem, ["U"]).cells)
