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


@pytest.mark.parametrize(
    ("name", "doses", "cells", "share"),
    [
        ("rules", {"Drug": 2}, 1.633081, 0.316005),
        ("stored_model", {"B_off": 1}, 2.082391, 0.325492),
    ],
)
def test_a_saved_fit_predicts_what_it_did(name, doses, cells, share):
    outcome = sbcn.evaluate(sbcn.Problem.load(STORED / "fits" / f"{name}.toml"), doses)
    assert (outcome.cells, outcome.final["A"]) == pytest.approx((cells, share), rel=1e-5)


@pytest.fixture
def solved(monkeypatch):
    """The sets that a screen solves."""
    sets, solve = [], rows.solve_set
    monkeypatch.setattr(rows, "solve_set", lambda *args: sets.append(args[1]) or solve(*args))
    return sets


def resumed(problem, name, folder, solved, **options):
    """Resume a copy of a stored checkpoint twice, and return the sets that are solved again."""
    fresh = sbcn.screen(problem, **options).to_floats()
    path = shutil.copy(STORED / name, folder)
    solved.clear()
    for _ in range(2):
        assert_frame_equal(sbcn.screen(problem, **options, checkpoint=path).to_floats(), fresh)
    return solved


def test_a_checkpoint_of_version_2(tmp_path, solved):
    problem = sbcn.Problem.load(STORED / "problem_v2.toml")
    options = {"inhibit": ["Bypass", "Growth"], "price": 1}
    assert resumed(problem, "checkpoint_v2.jsonl", tmp_path, solved, **options) == []


def of_release(suffix):
    paths = sorted((STORED / "release_1.1.0").glob(f"*{suffix}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def figures(controller):
    names = ("average_cost", "total_cost", "transient_cost", "infeasible_states")
    return [getattr(controller, name) for name in names]


@of_release(".json")
def test_every_kind_of_controller_opens_whole(path, tmp_path):
    sbcn.Controller.load(path).save(tmp_path / "again.json")
    stored, again = (json.loads(own.read_text()) for own in (path, tmp_path / "again.json"))
    del stored["version"]
    stored.pop("checksum", None)
    if "total_costs" in stored:
        stored["average_costs"] = {}
    if "sample" in stored.get("long_run", {}):
        stored["long_run"]["sample"].setdefault("settling_time", None)
    assert {key: again[key] for key in stored} == stored
    assert repr(sbcn.Controller.load(tmp_path / "again.json")) == repr(sbcn.Controller.load(path))


@of_release(".toml")
def test_every_kind_of_problem_has_its_stored_answer(path):
    stored = sbcn.Controller.load(path.with_suffix(".json"))
    method = "auto" if stored.problem.sensors is not None else stored.method
    fresh = sbcn.solve(sbcn.Problem.load(path), method=method)
    assert (fresh.method, repr(fresh)) == (stored.method, repr(stored))
    assert figures(fresh) == pytest.approx(figures(stored))
    assert fresh.law().rules == stored.law().rules


@of_release(".jsonl")
def test_every_kind_of_checkpoint_gives_the_rows_of_a_new_screen(path, tmp_path, solved):
    problem = sbcn.Problem.load(path.with_suffix(".toml"))
    assert resumed(problem, path, tmp_path, solved, inhibit=["Bypass"], price=1) == []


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


def test_a_checkpoint_of_a_cohort(tmp_path, solved):
    cohort = sbcn.Cohort.load(STORED / "schedules" / "cohort.toml")
    options = {"activate": ["Dead"], "price": 0.1, "plan": {"max_changes": 1}}
    assert resumed(cohort, "schedules/checkpoint_cohort.jsonl", tmp_path, solved, **options) == []


LAST = STORED / "release_1.2.0"


def opened(path):
    return (sbcn.Plan if path.name.startswith("plan") else sbcn.Controller).load(path)


@pytest.mark.filterwarnings("error:.*solve the problem again")
@pytest.mark.parametrize(
    "name",
    [
        *(f"controller_{name}" for name in ("signal", "signal_course", "signal_noise", "level")),
        "controller_slip",
        "plan_signal_course",
    ],
)
def test_a_stored_node_without_a_rule_keeps_its_meaning(name, tmp_path):
    stored = json.loads((LAST / f"{name}.json").read_text())
    key = "average_cost" if stored["average_cost"] is not None else "total_cost"
    opened(LAST / f"{name}.json").save(tmp_path / f"{name}.json")
    for answer in map(opened, (LAST / f"{name}.json", tmp_path / f"{name}.json")):
        again = (sbcn.plan if name.startswith("plan") else sbcn.solve)(answer.problem)
        costs = [
            getattr(own, key) for own in (answer, again, sbcn.evaluate(answer.problem, answer))
        ]
        assert costs == pytest.approx([Fraction(stored[key])] * 3)


def test_the_same_problem_file_now_has_a_signal_that_washes_out():
    assert sbcn.solve(sbcn.Problem.load(LAST / "signal.toml")).average_cost == 1


@pytest.mark.parametrize("path", sorted(LAST.glob("*_speed*.json")), ids=lambda path: path.stem)
def test_figures_at_the_old_drug_speed_are_shown_as_stored_with_a_warning(path, tmp_path):
    stored = json.loads(path.read_text())["total_cost"]
    for source in (path, tmp_path / path.name):
        with pytest.warns(UserWarning, match="shown as they were stored.*solve the problem again"):
            answer = opened(source)
        assert answer.total_cost == stored and "solve the problem again" in str(answer)
        answer.save(tmp_path / path.name)
    fresh = (sbcn.plan if path.name.startswith("plan") else sbcn.solve)(answer.problem)
    assert fresh.total_cost < 0.9 * stored and "again" not in str(fresh)


def test_rows_at_the_old_drug_speed_are_solved_again(tmp_path, solved):
    problem = sbcn.Problem.load(LAST / "speed_screen.toml")
    options = {"inhibit": ["Braf", "Mek"], "plan": {}}
    again = resumed(problem, LAST / "checkpoint_speed.jsonl", tmp_path, solved, **options)
    assert again == [("Braf_off",), ("Braf_off", "Mek_off")]


def test_rows_in_which_a_signal_stayed_are_solved_again(tmp_path, solved):
    problem = sbcn.Problem.load(LAST / "signal_screen.toml")
    options = {"inhibit": ["Ligand", "Kinase"], "price": 1}
    again = resumed(problem, LAST / "checkpoint_signal.jsonl", tmp_path, solved, **options)
    assert again == [("Ligand_off",), ("Ligand_off", "Kinase_off")]


def test_a_checkpoint_at_the_old_default_price_says_how_to_go_on(tmp_path):
    path = Path(shutil.copy(LAST / "checkpoint_signal.jsonl", tmp_path))
    with pytest.raises(sbcn.ProblemError, match="give Ligand_off the price 1"):
        sbcn.screen(sbcn.Problem.load(LAST / "signal_screen.toml"), inhibit="all", checkpoint=path)
    assert path.read_bytes() == (LAST / path.name).read_bytes()


def test_old_rows_that_met_the_memory_limit_are_solved_again(tmp_path, solved):
    problem = sbcn.Problem.load(LAST / "signal_screen.toml").replace(horizon=3)
    options = {"inhibit": ["Kinase"], "plan": {"method": "exact"}}
    assert len(resumed(problem, LAST / "checkpoint_memory.jsonl", tmp_path, solved, **options)) == 2


def test_stored_schedules():
    assert sbcn.Schedule.load(LAST / "schedule_empty.csv") == sbcn.Schedule([])
    endless = sbcn.Schedule([(1, ["A"]), (2, [])], repeat=True)
    assert sbcn.Schedule.load(LAST / "schedule_repeat.csv") == endless
