"""Screens whose rows are found by `plan`, for a problem and for a cohort."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from matplotlib import pyplot
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.screening import rows

RULES = {"A": "1", "B": "1", "Growth": "A | B", "Marker": "Growth"}
OPTIONS = {"inhibit": "all", "price": 0.01}


def growth(**keys):
    stated = {
        "updating": "asynchronous",
        "interval": 1,
        "horizon": 4,
        "terminal_cost": {"Growth": 1},
    }
    return sbcn.Problem(sbcn.load(RULES), initial=list(RULES), **stated | keys)


def lines(weights=None):
    models = {"both": RULES, "A only": RULES | {"Growth": "A"}}
    return sbcn.Cohort(sbcn.Cohort.from_models(growth(), models), weights)


@pytest.mark.parametrize(
    ("subject", "keys"),
    [
        (growth(), {"max_changes": 0}),
        (growth(updating="synchronous"), {}),
        (growth(horizon=None, terminal_cost=None, cost={"Growth": 1}), {"period": 2}),
        (lines(), {"max_time_on": {"A_off": 1}, "doses": {"A_off": [0.5, 1]}}),
        (lines(), {"worst": True, "max_drugs": 1}),
    ],
)
def test_each_row_is_a_plan_and_resumes(subject, keys, tmp_path, monkeypatch):
    table = sbcn.screen(subject, **OPTIONS, plan=keys, checkpoint=tmp_path / "rows")
    name = "average_cost" if "period" in keys else "total_cost"
    assert len(table) == 7 and table["optimal"].all() and table.columns[-1] == "schedule"
    leaves_out = [
        len(row.schedule.to_dataframe().filter(like="_off").T) < len(row.targets)
        for row in table.itertuples()
    ]
    ranks = list(zip(leaves_out, table[name], strict=True))
    assert ranks == sorted(ranks) and table["inferred"].sum() == 3
    for label, row in table.iterrows():
        plan = table.plan(label)
        assert (row[name], row["schedule"]) == (approx(getattr(plan, name)), plan.schedule)
        assert row["constant_cost"] == approx(plan.baselines.best_constant)
        held = sbcn.evaluate(plan.problem, row["targets"])
        worst = held.members["cost"].max() if "worst" in keys else getattr(held, name)
        assert row["held_cost"] == approx(worst)
    monkeypatch.delattr(rows, "_solve")
    assert sbcn.screen(subject, **OPTIONS, plan=keys, checkpoint=tmp_path / "rows").equals(table)


def test_simulated_rows_say_so_and_resume(tmp_path, monkeypatch):
    keys = {"plan": {"max_changes": 0, "method": "simulate"}, "checkpoint": tmp_path / "rows"}
    table = sbcn.screen(lines(), **OPTIONS, **keys)
    exact = sbcn.screen(lines(), **OPTIONS, plan={"max_changes": 0})
    assert table["targets"][0] == ("A_off", "B_off") and not table["beats_subsets"].any()
    assert table["total_cost"][0] == approx(
        exact["total_cost"][0], abs=4 * table["standard_error"][0]
    )
    assert set(table["status"]) == {"not proved"} and "simulated" in table["message"][0]
    figure = table.plot_targets()
    figure.canvas.draw()
    texts = "".join(text.get_text() for text in figure.axes[1].texts)
    assert "±" in texts and "?" not in texts
    pyplot.close("all")
    assert "Infinity" not in (tmp_path / "rows").read_text()
    monkeypatch.delattr(rows, "_solve")
    assert sbcn.screen(lines(), **OPTIONS, **keys).equals(table)


@pytest.mark.parametrize(
    ("first", "second", "what"),
    [
        ((growth(), None), (growth(), {}), "plan"),
        ((growth(), {}), (growth(), None), "plan"),
        ((growth(), {}), (growth(), {"max_changes": 1}), "plan"),
        ((growth(), {}), (growth(), {"doses": {"A_off": [0.5]}}), "plan"),
        ((growth(), {}), (lines(), {}), "cohort"),
        ((lines(), {}), (lines([1, 2]), {}), "cohort"),
        ((lines(), {}), (sbcn.Cohort({**lines(), "A only": growth()}), {}), "cohort"),
    ],
)
def test_a_checkpoint_tells_plans_and_cohorts_apart(tmp_path, first, second, what):
    sbcn.screen(first[0], inhibit="all", plan=first[1], checkpoint=(path := tmp_path / "rows"))
    before = path.read_text()
    with pytest.raises(sbcn.ProblemError, match=rf"different problem \({what}\)"):
        sbcn.screen(second[0], inhibit="all", plan=second[1], checkpoint=path)
    assert path.read_text() == before and json.loads(before.splitlines()[0])["version"] == 4


def test_more_candidates_reuse_the_rows(tmp_path):
    sbcn.screen(
        lines(), inhibit="A", plan={"max_time_on": 3}, checkpoint=(path := tmp_path / "rows")
    )
    sbcn.screen(lines(), inhibit=["A", "B"], plan={"max_time_on": 3}, checkpoint=path)
    assert len(path.read_text().splitlines()) == 1 + 4


def test_on_a_pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        table = sbcn.screen(lines(), **OPTIONS, plan={}, executor=pool)
    assert table.equals(sbcn.screen(lines(), **OPTIONS, plan={}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sbcn.screen(lines(), inhibit="A"), "screened by schedules"),
        (lambda: sbcn.screen(growth(), inhibit="A", plan=True), "plan must be a dict"),
        (lambda: sbcn.screen(growth(), inhibit="A", plan={"changes": 0}), '"max_changes"'),
        (lambda: sbcn.screen(growth(), inhibit="A", plan={"doses": {"B_off": [1]}}), "no input"),
        (lambda: sbcn.screen(growth(), inhibit="A", plan={}).controller(0), r"Use plan\(row\)"),
        (lambda: sbcn.screen(growth(), inhibit="A").plan(0), r"Use controller\(row\)"),
        (
            lambda: sbcn.screen(
                sbcn.Cohort.from_models(
                    growth().replace(initial=[]), {"a": RULES, "b": {"Growth": "1"}}
                ),
                inhibit="Z",
                plan={},
            ),
            'inhibit: no node "Z"',
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sbcn.SBCNError, match=message):
        call()


def test_prices_that_outweigh_every_outcome_are_warned_of(recwarn):
    sbcn.screen(growth(), inhibit=["A"], plan={}, price=0.1)
    assert not recwarn
    sbcn.screen(growth(), inhibit=["A"], plan={}, price=1)
    [warning] = recwarn
    assert "the prices decide" in str(warning.message) and warning.filename == __file__
