import json
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import cases, runs_for_ever

import colomoto_sbcn as sbcn
from colomoto_sbcn.solver.listing import state_listing

STORED = Path(__file__).parents[1] / "stored"


def restored(controller, folder):
    path = folder / "controller.json"
    controller.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))  # as a tool might
    return sbcn.Controller.load(path)


@settings(max_examples=50)
@given(cases(), st.sampled_from([None, "all"]), st.sampled_from([0, 100]))
def test_a_controller_is_restored_whole(tmp_path, case, initial, unmerged):
    assume(runs_for_ever(case.graph(), tuple(case.start.values())))
    with patch.object(state_listing, "_MOST_STATES_UNMERGED", unmerged):
        controller = sbcn.solve(case.problem(initial))
    copy = restored(controller, tmp_path)
    assert (str(copy), copy.transient, copy.cycle) == (
        str(controller),
        controller.transient,
        controller.cycle,
    )
    assert copy.law("reachable").rules == controller.law("reachable").rules
    assert sbcn.solve(copy.problem).average_costs == controller.average_costs


def test_a_controller_for_python_functions_is_restored_without_them(tmp_path):
    net = sbcn.load({"A": "!B", "B": "A"}, inhibit=["B"])
    controller = sbcn.solve(
        sbcn.Problem(net, initial=[], cost=lambda x, u, _: u["B_off"] / 4 - x["A"])
    )
    copy = restored(controller, tmp_path)
    assert (copy.cycle, copy("00"), copy.law().rules) == (
        controller.cycle,
        controller("00"),
        controller.law().rules,
    )
    with pytest.raises(sbcn.SBCNError, match="is not saved"):
        sbcn.solve(copy.problem)


def test_version_1_files_still_open():
    controller = sbcn.Controller.load(STORED / "controller_v1.json")
    assert (controller.average_costs, controller.transient_cost) == ({1: 65536}, 20)
    assert controller(sbcn.example("tlgl").initial[0]).inputs["u2"] == 1


DAMAGE = {
    "newer version": (lambda data: data.update(version=2), "Upgrade"),
    "other file": (lambda data: data.pop("format"), "not a controller"),
    "missing part": (lambda data: data.pop("run"), "damaged: 'run' is missing"),
    "false cost": (lambda data: data.update(average_cost="3"), "does not cost what"),
    "short array": (lambda data: data["feedback"].update(rows=3), "wrong length"),
    "other table": (lambda data: data["feedback"]["choices"].reverse(), "does not give its run"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_is_refused(tmp_path, name):
    path, (damage, message) = tmp_path / "controller.json", DAMAGE[name]
    sbcn.solve(sbcn.example("example1")).save(path)
    data = json.loads(path.read_text())
    damage(data)
    path.write_text(json.dumps(data))
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Controller.load(path)
