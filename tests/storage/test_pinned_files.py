"""The files that release 1.1.0 stored still open, and still mean the same."""

import shutil
from fractions import Fraction
from pathlib import Path

import pytest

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
