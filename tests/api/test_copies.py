"""Results cross to other processes, which takes pickle."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from colomoto import minibn

import colomoto_sbcn as sbcn


@pytest.fixture(params=["pickle", "deepcopy"])
def copied(request):
    if request.param == "deepcopy":
        return copy.deepcopy
    return lambda thing: pickle.loads(pickle.dumps(thing))  # noqa: S301


@pytest.mark.parametrize("method", ["howard", "bounds"])
def test_a_controller_that_has_been_used(copied, method):
    controller = sbcn.solve(sbcn.example("tlgl"), method=method)
    report, start = str(controller), controller.problem.initial[0]
    parts = controller.cycle, controller.law().rules, controller.baselines, controller(start)
    twin = copied(controller)
    assert (str(twin), twin.cycle, twin.law().rules, twin.baselines, twin(start)) == (
        report,
        *parts,
    )


def test_everything_else_that_is_returned(copied):
    problem = sbcn.example("example1")
    controller = sbcn.solve(problem)
    things = problem, problem.network, sbcn.ostg(problem), controller.law(), controller.cycle
    for thing in (*things, controller.feedback_gains(), controller.baselines):
        assert repr(copied(thing)) == repr(thing)


def test_a_controller_that_was_saved_without_its_function(copied, tmp_path):
    problem = sbcn.Problem(sbcn.load({"A": "!A"}), initial=[], cost=lambda x, *_: x["A"])
    sbcn.solve(problem).save(tmp_path / "c.json")
    assert copied(sbcn.Controller.load(tmp_path / "c.json")).average_cost == 0.5


@pytest.mark.parametrize("rule", ["!B & C", {1: "!B", 2: "C & A"}])
def test_a_closed_loop_in_minibn(copied, rule):
    net = sbcn.load({"A": rule, "B": "A", "C": "1"}, inhibit=["B"])
    loop = sbcn.solve(sbcn.Problem(net, initial=[], cost={"!A": 4, "B_off": 1})).to_minibn()
    twin = copied(loop)
    assert isinstance(twin, minibn.BaseNetwork) and twin.source() == loop.source()
    assert sbcn.load(twin).to_matrices() == sbcn.load(loop).to_matrices()
    assert (twin.average_cost, twin.law.rules) == (loop.average_cost, loop.law.rules)
    twin["C"] = "A"
    assert twin.source() != loop.source()


def negated_and_stepped(loop):
    loop["CREB"] = (~loop["CREB"]).simplify()
    return loop(loop.zero())


def test_a_closed_loop_works_in_a_fresh_process():
    loop = sbcn.solve(sbcn.example("tlgl")).to_minibn()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert pool.submit(negated_and_stepped, loop).result() == negated_and_stepped(loop)
