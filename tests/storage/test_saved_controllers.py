import json
from pathlib import Path
from unittest.mock import patch

import pytest
from chance_oracle import chance_cases
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import cases, runs_for_ever

import colomoto_sbcn as sbcn
from colomoto_sbcn.explicit import graph_exploration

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
    with patch.object(graph_exploration, "_MOST_STATES_UNMERGED", unmerged):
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
    "newer version": (lambda data: data.update(version=5), "Upgrade"),
    "other file": (lambda data: data.pop("format"), "not a controller"),
    "missing part": (lambda data: data.pop("run"), "damaged: 'run' is missing"),
    "false cost": (lambda data: data.update(average_cost="3"), "does not cost what"),
    "short array": (lambda data: data["feedback"].update(rows=3), "wrong length"),
    "other table": (lambda data: data["feedback"]["choices"].reverse(), "does not give its run"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_without_a_checksum_is_refused(tmp_path, name):
    path, (damage, message) = tmp_path / "controller.json", DAMAGE[name]
    sbcn.solve(sbcn.example("example1")).save(path)
    data = json.loads(path.read_text()) | {"version": 1}
    del data["checksum"]
    damage(data)
    path.write_text(json.dumps(data))
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Controller.load(path)


@settings(max_examples=40)
@given(chance_cases(), st.sampled_from([{}, {"initial": "all"}]))
def test_a_controller_under_chance_is_restored_whole(tmp_path, case, changes):
    assume(case.safe_options().keys() >= case.start_chances().keys())
    controller = sbcn.solve(case.problem(**changes))
    copy = restored(controller, tmp_path)
    for name in ("lower_bound", "upper_bound", "average_costs", "fates", "baselines"):
        assert getattr(copy, name) == getattr(controller, name)
    assert str(copy) == str(controller) and copy.activity.equals(controller.activity)
    assert copy.law("reachable").rules == controller.law("reachable").rules
    assert sbcn.solve(copy.problem.replace()).average_cost == pytest.approx(controller.average_cost)


def test_a_maboss_models_rates_and_starts_are_kept(tmp_path, write):
    write("m.cfg", "[A, B].istate = 1 [0, 0], 3 [1, 1];")
    bnd = write("m.bnd", "Node A { rate_up = B ? 0.5 : 3; rate_down = 1; } Node B { logic = B; }")
    problem = sbcn.Problem(sbcn.load(bnd, inhibit=["B"]), initial="istate", cost={"!A": 1})
    copy = restored(sbcn.solve(problem), tmp_path).problem
    assert (copy.initial, copy.network.named_states) == (
        problem.initial,
        problem.network.named_states,
    )
    assert sbcn.evaluate(copy).average_cost == pytest.approx(0.25 / 4 + 0.75 * 2 / 3)


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("damage", [{"lower_bound": "-5"}, {"version": 1}])
def test_every_file_has_the_newest_version_and_a_checksum(tmp_path, updating, damage):
    sbcn.solve(sbcn.example("ara_operon").replace(updating=updating)).save(
        path := tmp_path / "c.json"
    )
    data = json.loads(path.read_text())
    assert data["version"] == 4 and {"upper_bound", "standard_error", "total_cost"} < data.keys()
    path.write_text(json.dumps(data | damage))
    with pytest.raises(sbcn.ProblemError, match="damaged.*checksum"):
        sbcn.Controller.load(path)


def test_version_2_files_still_open():
    controller = sbcn.Controller.load(STORED / "controller_v2.json")
    fresh = sbcn.solve(controller.problem)
    assert controller.optimal and controller.problem.rates == {"A": (2, 0.5)}
    assert controller.average_cost == pytest.approx(fresh.average_cost)
    assert sbcn.evaluate(controller.problem, controller).average_cost == pytest.approx(
        fresh.average_cost
    )
