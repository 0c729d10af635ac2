"""Closed loops in the real tools."""

import csv
import math
import os
from itertools import pairwise
from xml.etree import ElementTree

import biodivine_aeon
import libsbml
import networkx as nx
import pytest
from colomoto import minibn
from hypothesis import assume, given, settings
from oracle import cases, runs_for_ever, text
from published import EXPECTED, SHARED, needs_shared, published_problem
from pyboolnet.file_exchange import bnet2primes
from pyboolnet.prime_implicants import primes_are_equal
from pyboolnet.state_transition_graphs import successor_synchronous

import colomoto_sbcn as sbcn

HOSTILE = '=1+1 <b>&"\n]]>$x^$'


def transitions(controller):
    steps = controller.transient + controller.cycle + controller.cycle[:1]
    return list(pairwise(step.state for step in steps))


def sbml_errors(path):
    document = libsbml.readSBMLFromFile(str(path))
    document.checkConsistency()
    errors = map(document.getError, range(document.getNumErrors()))
    return [error.getMessage() for error in errors if error.isError() or error.isFatal()]


def aeon_step(network, state):
    graph = biodivine_aeon.AsynchronousGraph(network)
    here = graph.mk_subspace({name: bool(level) for name, level in state.items()})
    return {
        name: level ^ (not graph.var_post(name, here).is_empty()) for name, level in state.items()
    }


def check_in_every_tool(controller, folder):
    bnet, sbml = folder / "loop.bnet", folder / "loop.sbml"
    controller.save(bnet)
    controller.save(sbml)
    assert sbml_errors(sbml) == []
    assert "synchronous updating" in bnet.read_text() and "synchronous updating" in sbml.read_text()
    primes = controller.to_pyboolnet()
    if max(len(rule.symbols) for rule in controller.to_minibn().values()) <= 11:  # or it is slow
        assert primes_are_equal(primes, bnet2primes(str(bnet)))
    steppers = [minibn.BooleanNetwork.load(str(bnet)), controller.to_minibn(), sbcn.load(sbml).step]
    for state, successor in transitions(controller):
        assert [step(state) for step in steppers] == [successor] * 3
        assert successor_synchronous(primes, state) == successor
    from_files = [biodivine_aeon.BooleanNetwork.from_file(str(path)) for path in (bnet, sbml)]
    for network in (controller.to_aeon(), *from_files):
        state, successor = transitions(controller)[0]
        assert aeon_step(network, state) == successor


@pytest.mark.parametrize("name", ["example1", "tlgl", "ara_operon"])
def test_examples(name, tmp_path):
    check_in_every_tool(sbcn.solve(sbcn.example(name)), tmp_path)


def sample(family):
    names = [
        name
        for name, answer in EXPECTED.items()
        if name.endswith(family) and answer.get("size", 1e9) < 70_000 and answer["nodes"] < 45
        if not answer.get("infeasible")
    ]
    return names[:: len(names) // 6 + 1]


@needs_shared
@pytest.mark.parametrize(
    "name",
    [n for family in ("three", "eight", "twenty", "switched", "all") for n in sample(family)],
)
def test_published_problems(name, tmp_path):
    check_in_every_tool(sbcn.solve(published_problem(name)), tmp_path)


def test_wide_and_redundant_rules(tmp_path):
    wide = "(a & b & !c) | (d ^ e) & (f | !g) | (h & i & c)"
    net = sbcn.load({"y": "!y", "wide": wide, "idle": "(a & y) | (a & !y)", "always": "a | y | !a"})
    check_in_every_tool(sbcn.solve(sbcn.Problem(net, initial=["d"], cost={"y": 1})), tmp_path)


def test_the_minibn_network_carries_its_annotations():
    controller = sbcn.solve(sbcn.example("tlgl"))
    loop = controller.to_minibn(cover="reachable")
    assert (
        isinstance(loop, minibn.BooleanNetwork) and tuple(loop) == controller.problem.network.nodes
    )
    assert (loop.problem, loop.average_cost, loop.law.cover) == (controller.problem, 1, "reachable")
    assert "every reachable state" in loop.annotations and "synchronous" in loop.annotations


def booleanize(state, tops):
    return {
        f"{node}_b{k}" if tops[node] > 1 else node: int(level >= k)
        for node, level in state.items()
        for k in range(1, tops[node] + 1)
    }


@settings(max_examples=40)
@given(cases(shapes=[(2, 1), (1, 3), (2, 2)]))
def test_multi_valued_closed_loops(tmp_path, case):
    assume(runs_for_ever(case.graph(), tuple(case.start.values())))
    controller = sbcn.solve(case.problem())
    controller.save(tmp_path / "loop.sbml")
    controller.save(tmp_path / "loop.bnet")
    assert sbml_errors(tmp_path / "loop.sbml") == []
    boolean = minibn.BooleanNetwork.load(str(tmp_path / "loop.bnet"))
    for state, successor in transitions(controller):
        assert sbcn.load(tmp_path / "loop.sbml").step(state) == successor
        assert sbcn.load(controller.to_minibn()).step(state) == successor
        assert boolean(booleanize(state, case.tops)) == booleanize(successor, case.tops)


@settings(max_examples=40)
@given(cases(shapes=[(2, 1), (1, 3), (2, 2)]))
def test_a_booleanized_twin_has_the_same_optimum(case):
    case.inhibit, case.activate, case.constraints, case.max_active = [], [], [], None
    case.cost = [(formula, weight) for formula, weight in case.cost if "_o" not in text(formula)]
    problem = case.problem()

    def twin(expression):
        for node, top in case.tops.items():
            for k in range(1, top + 1):
                expression = expression.replace(f"{node} >= {k}", f"{node}_{k}")
        return expression

    def rule(node, k, formulas):
        aims = " | ".join(f"({twin(text(formula))})" for formula in formulas[k - 1 :])
        below = f"{node}_{k - 1}" if k > 1 else "1"
        return f"({aims}) & {below}" + (f" | {node}_{k + 1}" if k < len(formulas) else "")

    modes = {
        mode: {
            f"{n}_{k + 1}": rule(n, k + 1, fs) for n, fs in rules.items() for k in range(len(fs))
        }
        | {name: name for name in case.free_inputs}
        for mode, rules in case.rules.items()
    }
    boolean = sbcn.Problem(
        sbcn.load(modes, inputs=case.free_inputs),
        initial=[f"{n}_{k + 1}" for n, level in case.start.items() for k in range(level)],
        cost={twin(expression): weight for expression, weight in problem.cost.items()},
    )
    first, second = sbcn.solve(problem), sbcn.solve(boolean)
    assert (first.average_cost, first.transient_cost) == (
        second.average_cost,
        second.transient_cost,
    )


@needs_shared
def test_names_and_miriam_terms_survive(tmp_path):
    source = SHARED / "files" / "006.sbml"
    sbcn.solve(sbcn.Problem(sbcn.load(source), initial=[], cost={})).save(tmp_path / "loop.sbml")

    def described(path):
        document = libsbml.readSBMLFromFile(str(path))
        return {
            item.getId(): (
                item.getName(),
                {
                    t.getResourceURI(i)
                    for t in item.getCVTerms() or ()
                    for i in range(t.getNumResources())
                },
            )
            for item in document.getModel().getPlugin("qual").getListOfQualitativeSpecies()
        }

    assert any(uris for _, uris in described(source).values())
    assert described(tmp_path / "loop.sbml") == described(source)
    assert sbml_errors(tmp_path / "loop.sbml") == []


@pytest.fixture
def hostile():
    rules = {HOSTILE: "!'NF-kB'", "NF-kB": "NF_kB", "NF_kB": "!cost", "cost": "4EBP1", "4EBP1": "1"}
    net = sbcn.load({HOSTILE: rules, "b": rules}, inhibit=[HOSTILE])
    return sbcn.solve(sbcn.Problem(net, initial=[], cost={f"'{HOSTILE}'": 1}))


def test_odd_names_become_identifiers(hostile, tmp_path):
    hostile.save(tmp_path / "loop.bnet")
    hostile.save(tmp_path / "loop.sbml")
    assert sbml_errors(tmp_path / "loop.sbml") == []
    assert set(sbcn.load(tmp_path / "loop.sbml").labels.values()) == set(hostile.cycle[0].state)
    loop = sbcn.load(tmp_path / "loop.bnet")
    assert set(bnet2primes(str(tmp_path / "loop.bnet"))) == set(loop.nodes)
    for state, successor in transitions(hostile):
        assert [*loop.step("".join(map(str, state.values()))).values()] == [*successor.values()]


def test_text_stays_text(hostile, tmp_path):
    hostile.save(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["mode"] == f"'{HOSTILE}" and f"'{HOSTILE}" in rows[0]
    assert (rows[0]["updating"], rows[-1]["cost (level)"]) == ("synchronous", "1")
    for thing in (hostile, hostile.problem, hostile.problem.network):
        assert "&lt;b&gt;" in thing._repr_html_() and "<b>&" not in thing._repr_html_()
    sbcn.ostg(hostile.problem).save(tmp_path / "graph.graphml")
    assert {
        mode for *_, mode in nx.read_graphml(tmp_path / "graph.graphml").edges(data="mode")
    } == {HOSTILE}
    hostile.plot().savefig(tmp_path / "run.png")


def test_graph_files(tmp_path):
    graph = sbcn.ostg(sbcn.example("example1"))
    graph.save(tmp_path / "g.graphml")
    graph.save(tmp_path / "g.sif")
    edge = nx.read_graphml(tmp_path / "g.graphml").edges["010", "011"]
    assert edge == {"weight": 7.0, "exact_weight": "7", "inputs": "u=1", "mode": "a"}
    lines = (tmp_path / "g.sif").read_text().splitlines()
    assert len(lines) == 17 and "010\tweight=7;inputs=u=1;mode=a\t011" in lines


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "loop.bnet").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(sbcn.SBCNError, match="No space left"):
        sbcn.solve(sbcn.example("example1")).save(tmp_path / "loop.bnet")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("width", [2, 3, 5, 64, 100])
def test_every_or_in_sbml_is_a_pair_in_a_balanced_tree(tmp_path, width):
    """The real bioLQM can lose a level in a wider one."""
    names = [f"n{i}" for i in range(width)]
    net = sbcn.load({"X": {2: " | ".join(names)}, "Y": f"X & !({' & '.join(names)})"})
    sbcn.solve(sbcn.Problem(net, initial=[], cost={})).save(tmp_path / "loop.sbml")

    def is_or(element):
        return len(element) > 0 and element[0].tag.endswith("}or")

    def height(element):
        return 1 + max(map(height, element[1:])) if is_or(element) else 0

    ors = list(filter(is_or, ElementTree.parse(tmp_path / "loop.sbml").iter()))
    assert {len(element) - 1 for element in ors} == {2}
    assert max(map(height, ors)) == math.ceil(math.log2(width))
    loop = sbcn.load(tmp_path / "loop.sbml")
    for on in ([], names, *([name] for name in names)):
        assert loop.step(["X", *on]) == net.step(["X", *on])
