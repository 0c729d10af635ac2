"""The results of Gao et al. 2020."""

from fractions import Fraction

import pytest
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn

L1 = [7, 6, 8, 6, 3, 5, 7, 1, 3, 5, 7, 1, 7, 6, 8, 6]
L2 = [4, 2, 4, 2, 3, 5, 3, 2, 3, 1, 3, 2, 4, 6, 4, 2]
TABLE = {
    "example1": (7, 17, Fraction(7, 2), 5, 1),
    "tlgl": (468, 1552, 1, 20, 58834),
    "ara_operon": (109, 1012, -4, -48, 121),
}


@pytest.mark.parametrize("name", TABLE)
@pytest.mark.parametrize("method", ["howard", "karp", "auto"])
def test_costs(kernels, name, method):
    controller = sbcn.solve(sbcn.example(name), method=method)
    assert (controller.average_cost, controller.transient_cost) == TABLE[name][2:4]
    assert controller.optimal and controller.lower_bound == controller.average_cost


@pytest.mark.parametrize("name", TABLE)
def test_ostg(kernels, name):
    graph = sbcn.ostg(sbcn.example(name))
    assert (graph.num_states, graph.num_edges) == TABLE[name][:2]
    nodes = graph.to_networkx().nodes.values()
    assert [node["index"] for node in nodes if node["initial"]] == [TABLE[name][4]]


@pytest.mark.parametrize(
    ("name", "costs", "infeasible"),
    [("example1", {Fraction(7, 2): 7}, 1), ("tlgl", {1: 65536}, 0), ("ara_operon", {-4: 512}, 0)],
)
def test_from_every_state(name, costs, infeasible):
    one = sbcn.example(name)
    problem = sbcn.Problem(one.network, initial="all", cost=one.cost, constraints=one.constraints)
    controller = sbcn.solve(problem)
    assert (controller.average_costs, controller.infeasible_states) == (costs, infeasible)


def test_feedback_gains():
    gains = sbcn.solve(sbcn.example("example1"), method="karp").feedback_gains()
    assert list(map(str, gains)) == ["δ2[1 2 * * 2 * 2 2]", "δ2[1 1 * * 1 * 1 2]"]


def test_wide_gains_list_only_the_columns_that_are_set():
    inputs, _ = sbcn.solve(sbcn.example("tlgl")).feedback_gains()
    assert (inputs.rows, inputs.width) == (8, 65536)
    assert f"58834:{inputs.columns[58834]}" in str(inputs)


def test_matrices_both_ways():
    network = sbcn.example("example1").network
    assert {mode: list(matrix) for mode, matrix in network.to_matrices().items()} == {
        "a": L1,
        "b": L2,
    }
    rebuilt = sbcn.SwitchedNetwork.from_matrices([L1, L2], nodes=3, inputs=1)
    assert [list(matrix) for matrix in rebuilt.to_matrices().values()] == [L1, L2]


def test_multi_valued_matrices_both_ways():
    network = sbcn.load({"X": {1: "u", 2: "u & Y"}, "Y": "X < 2"}, inputs=["u"])
    matrices = network.to_matrices()
    rebuilt = sbcn.SwitchedNetwork.from_matrices(matrices, nodes={"X": 2, "Y": 1}, inputs=["u"])
    assert rebuilt.to_matrices() == matrices
    assert rebuilt.step("11", ["u"]) == {"X": 2, "Y": 1}


def test_the_unswitched_network_has_the_augmented_matrix():
    three = sbcn.SwitchedNetwork.from_matrices([L1, L2, L1[::-1]], nodes=3, inputs=1)
    unswitched = three.to_unswitched()
    assert unswitched.inputs == ("sigma", "u1")
    assert list(unswitched.to_matrices()["default"]) == L1 + L2 + L1[::-1]


@needs_shared
def test_ara_operon_from_the_authors_matrix():
    rules = sbcn.example("ara_operon")
    network = sbcn.load(SHARED / "paper" / "ara_operon.assr.txt")
    assert network.to_matrices() == rules.network.to_matrices()
    name = dict(zip(rules.network.max_levels, network.max_levels, strict=True))
    problem = sbcn.Problem(
        network,
        initial={name[node]: level for node, level in rules.initial[0].items()},
        cost={name[node]: weight for node, weight in rules.cost.items()},
    )
    controller = sbcn.solve(problem, method="karp")
    assert (controller.average_cost, controller.transient_cost) == (-4, -48)
    assert sbcn.ostg(problem).num_states == 109


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n1\n1\n1 2 2\n", "3 columns, but 4 are needed"),
        ("1\n1\n1\n1 2 2 3\n", "column 4: 3 is not a row from 1 to 2"),
        ("1\n1\n2\n1 2 2 1\n", "2 subsystem.* but 1 given"),
        ("1\n1\n1\n1 2 x 1\n", "line 4, column 5"),
        ("900000\n1\n1\n1\n", "above the limit"),
    ],
)
def test_bad_matrix_files(write, text, message):
    with pytest.raises(sbcn.SBCNError, match=message):
        sbcn.load(write("net.assr.txt", text))
