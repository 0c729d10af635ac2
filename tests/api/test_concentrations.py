"""Concentrations and half-lives give what can be worked out by hand, and bad input is refused."""

import math

import numpy as np
import pytest
from pytest import approx

import colomoto_sbcn as sbcn

METHODS = pytest.mark.parametrize("method", ["exact", "simulate"])
pytestmark = pytest.mark.filterwarnings("ignore:.*has no rule")


def dish(**keys):
    """Cells that die at the rate 1 while the drug is on."""
    net = sbcn.load({"A": "1", "D": "D"}, inputs=["D"])
    usual = {"death": {"A & D": 1}, "horizon": 4, "interval": 1, "updating": "asynchronous"}
    return sbcn.Problem(net, initial=["A"], **usual | keys)


def switch(rate=1, **keys):
    """Cells that turn on for good while the drug is on."""
    net = sbcn.load({"A": "A | D"}, inputs=["D"])
    usual = {"horizon": 4, "interval": 1, "updating": "asynchronous", "rates": {"A": rate}}
    return sbcn.Problem(net, initial=[], terminal_cost={"!A": 1}, **usual | keys)


def exposure(dose, half_life, time):
    """The integral of the occupancy, for an ec50 of 1, from when a dose is stopped."""
    return half_life * math.log2((1 + dose) / (1 + dose * 2 ** (-time / half_life)))


def agrees(found, expected):
    return found.total_cost == approx(expected, rel=1e-7, abs=4 * found.standard_error)


@METHODS
def test_a_concentration_acts_by_its_occupancy(method):
    drug = {"D": {"ec50": 2, "hill": 2, "max_effect": 0.5}}
    for problem in (dish(pharmacology=drug), switch(pharmacology=drug)):
        found = sbcn.evaluate(problem, {"D": 6}, method=method)
        assert agrees(found, math.exp(-4 * 0.45))
        assert found.exact == (method == "exact")


@METHODS
def test_a_stopped_drug_lingers_into_the_washout(method):
    keys = {"pharmacology": {"D": {"ec50": 1, "half_life": 0.5}}, "washout": 2, "horizon": 2}
    expected = math.exp(-0.75 - exposure(3, 0.5, 3))
    found = sbcn.evaluate(switch(**keys), sbcn.Schedule([(1, {"D": 3})]), method=method)
    assert agrees(found, expected) and not found.exact
    assert ("integrated" in repr(found)) == (method == "exact")
    course = found.to_dataframe()
    assert list(course["D"]) == approx(list(3 * 2 ** (-2 * np.maximum(course.index - 1, 0))))
    counted = sbcn.evaluate(dish(**keys), sbcn.Schedule([(1, {"D": 3})]), method=method)
    assert counted.cells == approx(expected, rel=1e-6)


@METHODS
def test_a_lowered_dose_is_met_from_above(method):
    problem = switch(pharmacology={"D": {"ec50": 1, "half_life": 1}})
    found = sbcn.evaluate(problem, sbcn.Schedule([(1, {"D": 4}), (3, {"D": 1})]), method=method)
    assert agrees(found, math.exp(-0.8 - exposure(4, 1, 2) - 0.5))


@METHODS
def test_a_washout_until_settled_outlasts_the_drug(method):
    drug = {"D": {"ec50": 1, "half_life": 1}}
    problem = switch(rate=0.25, pharmacology=drug, horizon=1, washout="settled")
    found = sbcn.evaluate(problem, {"D": 3}, method=method)
    assert agrees(found, math.exp(-0.25 * (0.75 + 2)))


def test_rates_far_apart_are_integrated_too():
    net = sbcn.load({"A": "A | D & B", "B": "!A"}, inputs=["D"])
    problem = sbcn.Problem(
        net, initial=[], terminal_cost={"!A": 1}, updating="asynchronous", rates={"B": 1e9},
        horizon=4, pharmacology={"D": {"ec50": 1, "half_life": 1}},
    )  # fmt: skip
    found = sbcn.evaluate(problem, sbcn.Schedule([(1, {"D": 3})]), method="exact")
    assert found.total_cost == approx(math.exp(-0.75 - exposure(3, 1, 3)), rel=1e-5)


def test_counts_keep_their_digits_while_a_drug_falls():
    problem = dish(death={"A & D": 100}, pharmacology={"D": {"ec50": 1, "half_life": 1}})
    found = sbcn.evaluate(problem, sbcn.Schedule([(1, {"D": 3})]))
    assert found.cells == approx(math.exp(-100 * (0.75 + exposure(3, 1, 3))), rel=1e-6, abs=0)


def test_a_repeating_schedule_carries_its_residue_over():
    problem = dish(horizon=None, pharmacology={"D": {"ec50": 1, "half_life": 1}})
    schedule = sbcn.Schedule([(2, {}), (1, {"D": 3})], repeat=True)
    expected = -(0.75 + exposure(3, 1, 2)) / 3
    assert sbcn.evaluate(problem, schedule).average_cost == approx(expected, rel=1e-6)
    plan = sbcn.plan(problem, period=3, doses=[3], max_time_on=3)
    assert plan.average_cost == approx(expected, rel=1e-6) and not plan.optimal


@METHODS
def test_a_plan_gives_a_lingering_drug_first(method, tmp_path):
    problem = switch(pharmacology={"D": {"ec50": 1, "half_life": 2, "unit": "uM"}})
    plan = sbcn.plan(problem, doses=[3], max_time_on=3, method=method)
    assert plan.schedule.phases[0] == (1, {"D": 3}) and not plan.optimal
    assert agrees(plan, math.exp(-0.75 - exposure(3, 2, 3)))
    plan.save(tmp_path / "plan.json")
    again = sbcn.Plan.load(tmp_path / "plan.json")
    assert again.problem.pharmacology == problem.pharmacology
    assert (again.method, str(again)) == (plan.method, str(plan))


@pytest.mark.parametrize("half_life", [None, 0.01])
def test_a_plan_spares_cells_with_a_higher_ec50(half_life):
    tumour, normal = (
        dish(pharmacology={"D": {"ec50": e, "half_life": half_life}}) for e in (1, 99)
    )
    plan = sbcn.plan(tumour, doses=[1, 99], spare=normal, min_viability=0.95)
    assert plan.schedule.phases == sbcn.Schedule([(4, {"D": 1})]).phases
    assert plan.cells == approx(math.exp(-2))


@METHODS
def test_clones_differ_in_their_pharmacology(method, tmp_path):
    drugs = {"a": {"ec50": 1, "half_life": 1}, "b": {"ec50": 3}, "c": {"max_effect": 0}}
    cohort = sbcn.Cohort({name: switch(pharmacology={"D": own}) for name, own in drugs.items()})
    expected = (math.exp(-0.75 - exposure(3, 1, 3)) + math.exp(-0.5) + 1) / 3
    assert agrees(sbcn.evaluate(cohort, sbcn.Schedule([(1, {"D": 3})]), method=method), expected)
    plan = sbcn.plan(cohort, doses=[3], max_time_on=3, method=method)
    assert agrees(plan, expected)
    plan.save(tmp_path / "plan.json")
    assert str(sbcn.Plan.load(tmp_path / "plan.json")) == str(plan)


def test_many_drugs_are_mixed_without_every_combination():
    inputs = [f"D{number}" for number in range(16)]
    net = sbcn.load({"A": "1"} | {name: name for name in inputs}, inputs=inputs)
    problem = sbcn.Problem(
        net, initial=["A"], death={f"A & {name}": 0.1 for name in inputs}, horizon=1,
        updating="asynchronous", pharmacology={name: {"ec50": 1} for name in inputs},
    )  # fmt: skip
    found = sbcn.evaluate(problem, {n: k + 1 for k, n in enumerate(inputs)}, method="exact")
    assert found.cells == approx(math.exp(-0.1 * sum(k / (k + 1) for k in range(1, 17))))


def test_a_problem_file_has_pharmacology(write):
    lines = [
        'model = { A = "A | D" }', 'inputs = ["D"]', "initial = []", "horizon = 2",
        'terminal_cost = { "!A" = 1 }', "[pharmacology]", "D = { ec50 = 0.5, hill = 2 }",
    ]  # fmt: skip
    problem = sbcn.Problem.load(write("problem.toml", "\n".join(lines)))
    assert sbcn.evaluate(problem, {"D": 1}).total_cost == approx(0.2**2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"D": {"ec50": 0}}, '"D": ec50 must be a positive number'),
        ({"D": {"ec50": math.nan}}, "ec50 must be a positive number"),
        ({"D": {"half_life": -1}}, "half_life must be a positive number"),
        ({"D": {"max_effect": 1.5}}, "max_effect must be a share from 0 to 1"),
        ({"D": {"hill": 2}}, "needs one"),
        ({"D": {"EC50": 2}}, "ec50"),
        ({"D": 2}, "give a table"),
        ({"E": {"ec50": 1}}, "pharmacology: .*E"),
        (["D"], "a table by input"),
    ],
)
def test_bad_pharmacology_is_refused(table, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        switch(pharmacology=table)


def test_inputs_that_cannot_have_pharmacology():
    net = sbcn.load({"A": "!A"}, inhibit=["A"], activate=["A"])
    with pytest.raises(sbcn.ProblemError, match='"A_on" pulls the same node'):
        sbcn.Problem(net, initial=[], cost={"A": 1}, pharmacology={"A_off": {"half_life": 1}})
    net = sbcn.load({"A": "L:2", "L:1": "L:1", "L:2": "L:2"}, inputs=["L"])
    with pytest.raises(sbcn.ProblemError, match="several levels"):
        sbcn.Problem(net, initial=[], cost={"A": 1}, pharmacology={"L": {"ec50": 1}})


def test_an_ec50_needs_a_concentration():
    problem = switch(pharmacology={"D": {"ec50": 2}})
    for treatment in (["D"], {"D": True}, sbcn.Schedule([(1, ["D"])])):
        with pytest.raises(sbcn.ProblemError, match="needs a concentration"):
            sbcn.evaluate(problem, treatment)
    with pytest.raises(sbcn.ProblemError, match="doses must list the concentrations"):
        sbcn.plan(problem)
    with pytest.raises(sbcn.ProblemError, match="a law cannot set it"):
        sbcn.evaluate(problem, {"D": "!A"})
    with pytest.raises(sbcn.ProblemError, match="solve cannot take pharmacology"):
        sbcn.solve(problem)


def test_a_dose_is_a_concentration_for_all_members_or_for_none():
    deaf = switch(pharmacology={"D": {"max_effect": 0}})
    members = {"deaf": deaf, "known": switch(pharmacology={"D": {"ec50": 2}})}
    assert len(sbcn.Cohort(members)) == 2
    with pytest.raises(sbcn.ProblemError, match='ec50 in "known", but none in "forgotten"'):
        sbcn.Cohort(members | {"forgotten": switch()})


def test_members_whose_names_are_shortened_alike_are_each_checked():
    first, second = (f"{'patient ' * 50}{number}{' again' * 50}" for number in (1, 2))
    with pytest.raises(sbcn.ProblemError, match="but none in"):
        sbcn.Cohort({first: switch(), second: switch(pharmacology={"D": {"ec50": 2}})})


def test_members_have_one_unit():
    members = {unit: switch(pharmacology={"D": {"ec50": 2, "unit": unit}}) for unit in ("uM", "nM")}
    with pytest.raises(sbcn.ProblemError, match='"D" is uM in "uM", but nM in "nM"'):
        sbcn.Cohort(members)
