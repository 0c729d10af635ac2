"""The files that releases have stored still open, and still mean the same."""

import json
import shutil
from fractions import Fraction
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import colomoto_sbcn as sbcn
from colomoto_sbcn.screening import rows

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("kind", ["law", "sensors", "schedule", "game", "target"])
def test_a_controller_costs_what_a_new_solve_does(kind):
    controller = sbcn.Controller.load(STORED / f"controller_v2_{kind}.json")
    fresh, judged = sbcn.solve(controller.problem), sbcn.evaluate(controller.problem, controller)
    name = "average_cost" if controller.total_cost is None else "total_cost"
    costs = [float(getattr(answer, name)) for answer in (controller, fresh, judged)]
    assert controller.optimal and costs == pytest.approx([costs[0]] * 3) and costs[0] > 0


def test_a_law_without_listed_states():
    controller = sbcn.Controller.load(STORED / "controller_v2_unlisted.json")
    assert (controller.optimal, controller.average_cost, controller.transient_cost) == (
        True,
        1,
        None,
    )
    assert controller(["n0"]).inputs == {"n0_off": 1}


def test_a_problem_file():
    problem = sbcn.Problem.load(STORED / "problem_v2.toml")
    assert (problem.updating, problem.rates) == ("asynchronous", {"Bypass": (Fraction(1, 20), 1)})
    assert sbcn.solve(problem).average_cost == pytest.approx(51 / 23)


def test_a_checkpoint_is_not_solved_again(tmp_path, monkeypatch):
    problem = sbcn.Problem.load(STORED / "problem_v2.toml")
    fresh = sbcn.screen(problem, inhibit=["Bypass", "Growth"])
    monkeypatch.delattr(rows, "_solve")
    path = shutil.copy(STORED / "checkpoint_v2.jsonl", tmp_path)
    table = sbcn.screen(problem, inhibit=["Bypass", "Growth"], checkpoint=path)
    assert list(table["average_cost"]) == pytest.approx(list(fresh["average_cost"]))
    assert list(table["status"]) == list(fresh["status"])


def of_release(suffix):
    paths = sorted((STORED / "release_1.1.0").glob(f"*{suffix}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def figures(controller):
    names = ("average_cost", "total_cost", "transient_cost", "infeasible_states")
    return [getattr(controller, name) for name in names]


@of_release(".json")
def test_every_kind_of_controller_opens_whole(path, tmp_path):
    sbcn.Controller.load(path).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


@of_release(".toml")
def test_every_kind_of_problem_has_its_stored_answer(path):
    stored = sbcn.Controller.load(path.with_suffix(".json"))
    method = "auto" if stored.problem.sensors is not None else stored.method
    fresh = sbcn.solve(sbcn.Problem.load(path), method=method)
    assert (fresh.method, repr(fresh)) == (stored.method, repr(stored))
    assert figures(fresh) == pytest.approx(figures(stored))
    assert fresh.law().rules == stored.law().rules


@of_release(".jsonl")
def test_every_kind_of_checkpoint_gives_the_rows_of_a_new_screen(path, tmp_path, monkeypatch):
    problem, options = sbcn.Problem.load(path.with_suffix(".toml")), {"inhibit": ["Bypass"]}
    fresh = sbcn.screen(problem, **options).to_floats()
    monkeypatch.delattr(rows, "_solve")
    stored = sbcn.screen(problem, **options, checkpoint=shutil.copy(path, tmp_path)).to_floats()
    assert_frame_equal(stored, fresh)


def with_schedules(pattern):
    paths = sorted((STORED / "schedules").glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


@with_schedules("plan_*.json")
def test_every_kind_of_plan_opens_whole(path):
    plan, stored = sbcn.Plan.load(path), json.loads(path.read_text())
    name = "average_cost" if plan.total_cost is None else "total_cost"
    assert str(getattr(plan, name)) == str(stored[name]) and "The schedule" in str(plan)
    assert plan.schedule == sbcn.Schedule.load(path.with_suffix(".csv"))
    assert len(plan.alternatives) == len(stored["alternatives"])
    again = sbcn.evaluate(plan.problem, plan)
    cost = again.members["cost"].max() if stored["options"]["worst"] else getattr(again, name)
    assert cost == pytest.approx(getattr(plan, name), abs=4 * plan.standard_error + 1e-6)
    if "members" in stored:
        assert list(plan.members["gain"]) == [row["gain"] for row in stored["members"]]


@with_schedules("controller_*.json")
def test_a_controller_of_version_3(path):
    controller = sbcn.Controller.load(path)
    assert repr(controller) == repr(sbcn.solve(controller.problem))


def test_a_checkpoint_of_a_cohort(tmp_path, monkeypatch):
    cohort, folder = sbcn.Cohort.load(STORED / "schedules" / "cohort.toml"), STORED / "schedules"
    options = {"activate": ["Dead"], "price": 0.1, "plan": {"max_changes": 1}}
    fresh = sbcn.screen(cohort, **options).to_floats()
    monkeypatch.delattr(rows, "_solve")
    path = shutil.copy(folder / "checkpoint_cohort.jsonl", tmp_path)
    assert_frame_equal(sbcn.screen(cohort, **options, checkpoint=path).to_floats(), fresh)
