"""Which states an exported law covers, and how its rules are written."""

import re
from fractions import Fraction
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from published import EXPECTED, needs_shared, published_problem
from pyboolnet.trap_spaces import compute_steady_states

import colomoto_sbcn as sbcn
from colomoto_sbcn.analysis import result
from colomoto_sbcn.cli import main
from colomoto_sbcn.logic.circuit import Circuit, Evaluator
from colomoto_sbcn.logic.printer import to_text
from colomoto_sbcn.logic.simplification import simplified

pytestmark = pytest.mark.filterwarnings("error:the law covers")
EXAMPLE = sbcn.example("example1")


def test_a_controller_is_right_off_its_runs():
    controller, missed = sbcn.solve(EXAMPLE), EXAMPLE.replace(initial="010")
    assert sbcn.evaluate(missed, controller).average_cost == Fraction(7, 2)
    assert sbcn.evaluate(missed, controller.law()).average_cost == 6
    assert compute_steady_states(controller.to_pyboolnet()) == []
    assert compute_steady_states(controller.to_pyboolnet(cover="runs")) != []
    assert (controller.law().cover, controller.to_minibn().law.cover) == ("runs", "reachable")


@pytest.mark.parametrize("suffix", [".bnet", ".sbml", ".bnd"])
def test_the_annotation_says_what_the_law_covers(tmp_path, suffix):
    controller = sbcn.solve(sbcn.example("arrest").replace(updating="asynchronous"))
    controller.save(path := tmp_path / f"loop{suffix}")
    assert "The law covers: every state that can be reached" in path.read_text()
    controller.save(path, cover="runs")
    assert "The law covers: only the states that the controller itself visits" in path.read_text()


def mean_costs_in_minibn(controller):
    """Yield the promised cost of each reachable state, and that of the closed loop's cycle."""
    problem, loop = controller.problem, controller.to_minibn()
    graph, nodes = sbcn.ostg(problem).to_networkx(), problem.network.nodes
    successor, mean = {}, {}
    for name in graph:
        try:
            promised = controller.average_cost_from(name)
        except sbcn.InfeasibleError:
            continue
        path, state = [], name
        while state not in mean and state not in path:
            path.append(state)
            levels = loop(dict(zip(nodes, map(int, state), strict=True)))
            successor[state] = "".join(str(int(levels[node])) for node in nodes)
            assert graph.has_edge(state, successor[state]), "a constraint is broken"
            state = successor[state]
        if state not in mean:
            cycle = path[path.index(state) :]
            mean[state] = sum(graph.edges[s, successor[s]]["weight"] for s in cycle) / len(cycle)
        mean |= dict.fromkeys(path, mean[state])
        yield promised, mean[name]


SWITCHED = [
    pytest.param(name, marks=[pytest.mark.slow] * (answer["size"] > 100))
    for name, answer in EXPECTED.items()
    if name.endswith("switched") and answer.get("size", 1e9) <= 2000 and answer["nodes"] <= 60
    if not answer.get("infeasible")
]


@needs_shared
@pytest.mark.parametrize("name", SWITCHED)
def test_the_closed_loop_pays_what_is_promised_from_every_reachable_state(name):
    costs = list(mean_costs_in_minibn(sbcn.solve(published_problem(name))))
    assert costs and [paid for _, paid in costs] == [promised for promised, _ in costs]


def test_past_a_limit_the_runs_are_covered_and_that_is_said(monkeypatch, tmp_path):
    monkeypatch.setattr(result, "_MOST_STATES_BY_DEFAULT", 4)
    controller = sbcn.solve(EXAMPLE)
    with pytest.warns(UserWarning, match=r"own runs.*more than 2\^2 states") as caught:
        loop = controller.to_minibn()
    assert caught[0].filename == __file__
    assert loop.law.cover == "runs" and "own runs only" in loop.annotations
    with pytest.warns(UserWarning, match="own runs"):
        sbcn.evaluate(EXAMPLE.replace(initial="010"), controller)
    controller.save(tmp_path / "whole.json")
    assert sbcn.evaluate(EXAMPLE, controller).average_cost == Fraction(7, 2)
    assert controller.to_minibn(cover="reachable").law.cover == "reachable"


def test_a_limit_of_the_format_counts_too(monkeypatch):
    ring = {f"x{i}": f"x{i - 1}" for i in range(1, 10)} | {"x0": "u", "y": "v"}
    cost = {" ^ ".join(["y", *(f"x{i}" for i in range(1, 10))]): 5, "u": 1}
    problem = sbcn.Problem(sbcn.load(ring, inputs=["u", "v"]), initial=[], cost=cost)
    monkeypatch.setattr("colomoto_sbcn.logic.minimisation.MAX_PRIME_PARTS", 5)
    with pytest.warns(UserWarning, match="own runs.*prime implicants"):
        assert sbcn.solve(problem).to_pyboolnet()["y"] == [[{}], []]


def test_a_searched_controller_covers_its_runs():
    with pytest.warns(UserWarning, match="a search found it"):
        assert sbcn.solve(EXAMPLE, method="bounds").to_minibn().law.cover == "runs"


def test_the_command_saves_the_whole_law_and_prints_the_short_one(tmp_path, capsys):
    loop, graph = tmp_path / "loop.bnet", tmp_path / "graph.sif"
    assert main(["example", "example1", "--output", str(loop), "--output", str(graph)]) == 0
    assert "own runs only" in capsys.readouterr().out
    assert "every reachable state" in loop.read_text()
    assert len(graph.read_text().splitlines()) == 17
    assert main(["example", "example1", "--updating", "asynchronous", "--output", str(graph)]) == 4
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("cover", ["runs", "reachable"])
def test_exported_rules_are_short(cover):
    rule = str(sbcn.solve(EXAMPLE).to_minibn(cover)["x3"])
    assert len(re.findall("x", rule)) <= 6


def test_a_wide_rule_loses_its_contradictions():
    wide = " | ".join(f"a{i} & (b{i} | !a{i})" for i in range(10))
    problem = sbcn.Problem(sbcn.load({"y": wide}), initial=[], cost={})
    assert "!" not in str(sbcn.solve(problem).to_minibn()["y"])


ATOMS = [("a", 1), ("b", 1), ("c", 1), ("x", 1), ("x", 2), ("x", 3)]
formulas = st.recursive(
    st.sampled_from(ATOMS), lambda inner: st.lists(inner, min_size=1, max_size=3), max_leaves=30
)


@pytest.mark.parametrize("most_atoms", [0, 12])
@given(formulas)
def test_simplifying_keeps_the_function_and_never_lengthens(most_atoms, formula):
    circuit = Circuit()

    def nand(item):
        if isinstance(item, tuple):
            return circuit.atom(item)
        return circuit.all_of(map(nand, item)) ^ 1

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("colomoto_sbcn.logic.simplification.MAX_REFITTED_ATOMS", most_atoms)
        roots = [nand(formula), *simplified(circuit, [nand(formula)])]
    for levels in product((0, 1), (0, 1), (0, 1), range(4)):
        state = dict(zip("abcx", levels, strict=True))
        before, after = Evaluator(circuit, roots)(lambda atom, s=state: s[atom[0]] >= atom[1])
        assert before == after
    before, after = (to_text(circuit, root, lambda *_: "n").count("n") for root in roots)
    assert after <= before
