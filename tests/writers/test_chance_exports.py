"""What each export holds under chance, and what it refuses."""

import csv
from functools import partial

import pytest
from chance_oracle import chance_cases
from colomoto import minibn
from hypothesis import assume, given, settings
from pytest import approx
from rscript import run_boolnet

import colomoto_sbcn as sbcn

NET = sbcn.load(
    {"a": {"A": "!B", "B": "A & S", "S": "1"}, "b": {"base": "a", "rules": {"A": "B"}}},
    inhibit=["B"],
)
PROBLEM = sbcn.Problem(NET, initial=[], cost={"!A": 4, "B_off": 1})
TIMED = {"updating": "asynchronous"}


def test_plain_asynchronous_loops_go_everywhere_and_say_so(tmp_path):
    controller = sbcn.solve(PROBLEM.replace(**TIMED))
    for name in ("c.bnet", "c.sbml", "c.bnd", "c.json"):
        controller.save(tmp_path / name)
        assert "hold for asynchronous updating only" in (tmp_path / name).read_text()
    loop = controller.to_minibn()
    assert isinstance(loop, minibn.BooleanNetwork) and loop.updating == "asynchronous"
    again = sbcn.Problem(sbcn.load(loop), initial=[], cost={}, **TIMED)
    assert sbcn.evaluate(again).activity["A"] == approx(controller.activity["A"])
    controller.save(tmp_path / "c.csv")
    with (tmp_path / "c.csv").open(newline="") as file:
        first, *_, last = csv.DictReader(file)
    assert (first["time"], first["A"], last["updating"]) == ("0.0", "0.0", "asynchronous")


@pytest.mark.parametrize(
    ("keys", "lost", "remedy", "is_boolnet"),
    [
        ({"disturbances": {"S": 0.3}}, "probabilities of rules", "as .bnet", True),
        ({"noise": 0.1}, "noise", "as .json", False),
        ({"switching": {"a": 0.5, "b": 0.5}}, "switching", "as .json", False),
        ({"rates": {"A": 2}, **TIMED}, "rates", "as .bnd", False),
        ({"disturbances": {"S": 0.3}, **TIMED}, "probabilities", "as .bnd", False),
    ],
)
def test_an_export_that_would_lose_something_refuses(tmp_path, keys, lost, remedy, is_boolnet):
    controller = sbcn.solve(PROBLEM.replace(**keys))
    exports = [
        controller.to_minibn,
        controller.to_pyboolnet,
        controller.to_aeon,
        controller.to_biolqm,
    ]
    names = ["c.sbml"] + ["c.bnet"] * (not is_boolnet)
    for export in exports + [partial(controller.save, tmp_path / name) for name in names]:
        with pytest.raises(sbcn.SBCNError, match=f"cannot hold the closed loop's {lost}.*{remedy}"):
            export()
    assert list(tmp_path.iterdir()) == []


@settings(max_examples=30)
@given(chance_cases(shapes=[(1, 1), (1, 1, 1), (1, 2)]))
def test_boolnets_format_keeps_the_probabilities(tmp_path, case):
    case.updating = "synchronous"
    case.rates = {}
    case.switching = {}
    case.noise = 0
    case.starts = {}
    assume(
        (case.disturbances or case.second_rules)
        and case.safe_options().keys() >= case.start_chances().keys()
    )
    controller = sbcn.solve(case.problem())
    controller.save(tmp_path / "loop.bn")
    start = "".join(
        "1" * level + "0" * (case.case.tops[n] - level) for n, level in case.case.start.items()
    )
    again = sbcn.evaluate(sbcn.Problem(sbcn.load(tmp_path / "loop.bn"), initial=start, cost={}))
    for node in case.case.tops:
        assert again.activity.filter(like=node).sum() == approx(controller.activity[node], abs=1e-7)


def test_the_real_boolnet_reads_it(tmp_path):
    controller = sbcn.solve(
        PROBLEM.replace(disturbances={"S": 0.3}, cost={"!A": 4, "B_off": 9, "@b": 9})
    )
    controller.save(tmp_path / "loop.bn")
    script = (
        "run <- markovSimulation(loadNetwork('loop.bn'), "
        "startStates=list(c(0,0,0)), cutoff=0, returnTable=FALSE)$reachedStates;"
        "cat(sum(run$A * run$Probability))"
    )
    level = float(run_boolnet(script, tmp_path))
    assert level == approx(controller.activity["A"], abs=1e-5) != 1
