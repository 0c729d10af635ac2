"""Determinism, deep and wide graphs, and the certificate."""

from fractions import Fraction

import numpy as np
import pytest
from synthetic import counter, shift_register

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.engine.graph import certificate, optimum
from colomoto_sbcn.engine.sparse_graph import Graph


def test_results_do_not_depend_on_the_thread_count(monkeypatch, tmp_path):
    for threads in (1, 2, 5):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        for name, initial in (("one", []), ("all", "all")):
            controller = sbcn.solve(shift_register(19, initial=initial), method="howard")
            controller.save(tmp_path / f"{name}{threads}.json")
    for name in ("one", "all"):
        assert len({path.read_text() for path in tmp_path.glob(f"{name}*")}) == 1


def test_a_long_cycle():
    rare = " & ".join(f"b{i}" for i in range(16))
    problem = sbcn.Problem(sbcn.load(counter(16)), initial=[], cost={rare: 1, "b15": 2})
    controller = sbcn.solve(problem)
    assert (controller.average_cost, len(controller.cycle)) == (1 + Fraction(1, 2**16), 2**16)


def test_a_long_way_in():
    top = " & ".join(f"b{i}" for i in range(16))
    net = sbcn.load(counter(16, "u"), inputs=["u"])
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={f"!({top})": 1, "u": 1}))
    assert (controller.average_cost, controller.transient_cost) == (0, 2 * (2**16 - 1))


def test_weights_that_would_overflow_64_bits():
    rare = " & ".join(f"b{i}" for i in range(11))
    problem = sbcn.Problem(sbcn.load(counter(11)), initial=[], cost={rare: 1, "b10": 10**14})
    assert sbcn.solve(problem).average_cost == Fraction(10**14, 2) + Fraction(1, 2**11)


def test_a_thousand_nodes():
    rules = {"n0": "0"} | {f"n{i}": f"n{i - 1}" for i in range(1, 1000)}
    net = sbcn.load(rules, activate=["n990"], inhibit=["n995"])
    problem = sbcn.Problem(net, initial=["n0"], cost={"!n999": 5, "n990_on": 1}, max_active=1)
    controller = sbcn.solve(problem, method="howard")
    assert (controller.average_cost, len(controller.cycle[0].state)) == (1, 1000)


def test_many_actions():
    names = [f"u{i}" for i in range(13)]
    net = sbcn.load({"A": " & ".join(names)}, inputs=names)
    problem = sbcn.Problem(net, initial=[], cost={"!A": 20} | dict.fromkeys(names, 1))
    assert sbcn.solve(problem, method="howard").average_cost == 13


def test_the_certificate_catches_a_cheaper_cycle():
    offsets, targets, labels = np.array([0, 2, 3]), np.int32([0, 1, 0]), np.int32([0, 1, 1])
    graph = Graph(offsets, targets, labels, np.zeros(2, np.int64), np.array([2, 3]))
    found = optimum.solve_graph(graph, np.zeros(2, np.int32), Budget())
    cheaper = graph._replace(label_costs=np.array([2, 1]))
    with pytest.raises(sbcn.SBCNError, match="certificate"):
        certificate.verify(cheaper, found.policy, found.values, found.lifetime, Budget())
