"""Counting, delays and the time, as BoolNet has them."""

import random
from fractions import Fraction

import pytest
from published import SHARED, needs_shared
from rscript import run_boolnet

import colomoto_sbcn as sbcn

TEMPORAL = """targets, factors
A, !A[-3] | timeis(4)
B, maj[t=-4..-1](A[t], !C[t-1])
C, sumgt[i=1..2](any[j=0..1](B[-i-j] & !D[-i]), A[-i], 1) | (timelt(3) & !B)
D, sumis(A, B[-2], C, 2) | (timegt(5) & sumlt[k=-2..-3](E[k], 1))
E, maj(A, A, !B, D[-1]) | all[t=-2..-1](!E[t], any(C, D))
"""
ECHO = sbcn.load({"A": "A", "B": "A[-3]"}, inhibit=["A"])


def run_of(net, start, steps):
    states = [net.step(start)]
    while len(states) < steps:
        states.append(net.step(states[-1]))
    return ["".join(str(state[node]) for node in net.nodes[: len(start)]) for state in states]


def check_against_boolnet(path, nodes, folder):
    generator = random.Random(0)
    starts = ["".join(generator.choices("01", k=nodes)) for _ in range(12)]
    lines = [f"net <- loadNetwork('{path.as_posix()}', symbolic=TRUE)"] + [
        f"run <- simulateSymbolicModel(net, startStates=list(c({','.join(start)})), "
        "returnGraph=FALSE)$sequences[[1]]\n"
        "cat(apply(run[as.numeric(sub('t = ', '', rownames(run))) > 0, ], "
        "1, paste, collapse=''), '\\n')"
        for start in starts
    ]
    runs = [line.split() for line in run_boolnet("\n".join(lines), folder).splitlines()]
    net = sbcn.load(path)
    assert sum(map(len, runs)) > 60
    assert [run_of(net, start, len(run)) for start, run in zip(starts, runs, strict=True)] == runs


def test_every_operator_steps_as_in_the_real_boolnet(write, tmp_path):
    check_against_boolnet(write("net.txt", TEMPORAL), 5, tmp_path)


@needs_shared
def test_pannet_steps_as_in_the_real_boolnet(tmp_path):
    check_against_boolnet(SHARED / "probabilistic" / "PanNet_Model.txt", 56, tmp_path)


@needs_shared
def test_igf():
    controller = sbcn.solve(sbcn.Problem.load(SHARED / "published" / "igf.toml"))
    assert (controller.average_cost, len(controller.cycle)) == (Fraction(1, 2), 14)


@pytest.mark.parametrize(
    ("rule", "plain"),
    [
        ("maj(A, B, C)", "A & B | A & C | B & C"),
        ("MAJ(A, B)", "A & B"),
        ("maj(A, A, B)", "A & B"),
        ("!all(A, any(B, !C))", "!(A & (B | !C))"),
        ("sumgt(A, B, C, 2)", "A & B & C"),
        ("sumlt(A, B | C, 1)", "!(A | B | C)"),
        ("sumis(A, (B), 1) & C[-1]", "(A ^ B) & C"),
    ],
)
def test_counting(rule, plain):
    first, second = (sbcn.load(f"A, {text}\nB, C\nC, A\n") for text in (rule, plain))
    assert first.to_matrices() == second.to_matrices()


def test_the_time_counts_from_the_first_step():
    net = sbcn.load({"Is": "timeis(2)", "Before": "timelt(3)", "After": "timegt(3)"})
    assert run_of(net, "000", 5) == ["010", "110", "000", "001", "001"]


@pytest.mark.parametrize(
    ("initial", "others", "count"),
    [(["A"], None, 1), ("10", None, 1), ({"A": 1}, 0, 1), ("all", None, 4), ({"B": 0}, "*", 2)],
)
def test_the_past_starts_equal_to_the_start(initial, others, count):
    problem = sbcn.Problem(ECHO, initial=initial, others=others, cost={"B": 1})
    assert ECHO.nodes == ("A", "B", "A[-2]", "A[-3]")
    assert all(start["A"] == start["A[-2]"] == start["A[-3]"] != "*" for start in problem.initial)
    assert sum(sbcn.solve(problem).average_costs.values()) == count


def test_the_past_of_a_random_start():
    problem = sbcn.Problem(ECHO, initial={"A": {0: 0.25, 1: 0.75}}, others=0, cost={"B": 1})
    assert problem.initial[0]["A", "A[-2]", "A[-3]"] == {(0, 0, 0): 0.25, (1, 1, 1): 0.75}
    assert sbcn.solve(problem).transient_cost == pytest.approx(0.75 * 3)


def test_delays_in_results_and_exports(tmp_path):
    problem = sbcn.Problem(ECHO, initial=["A"], cost={"B": 1, "A[-2]": 2, "A_off": 1})
    controller = sbcn.solve(problem)
    table = controller.to_dataframe()
    assert list(table["A[-3]"]) == [1, 1, 1, 0, 0] and controller.transient_cost == 8
    controller.save(tmp_path / "c.json")
    assert sbcn.Controller.load(tmp_path / "c.json")(["A"]) == controller(["A"])
    controller.save(tmp_path / "c.bnet")
    assert "B, A_delay3" in (tmp_path / "c.bnet").read_text()
    assert set(sbcn.screen(problem, inhibit="all", activate="all", size=1)["names"]) == {
        "no candidate",
        "A_on",
    }
    with pytest.raises(sbcn.SBCNError, match="cannot hold delays"):
        controller.save(tmp_path / "c.bnd")


def test_modes_share_the_past_and_the_time():
    slow = {"base": "quick", "rules": {"B": "A[-2] & timegt(3)"}}
    net = sbcn.load({"quick": {"A": "!A", "B": "A | timeis(1)"}, "slow": slow})
    state = net.step("10", mode="quick")
    assert state == {"A": 0, "B": 1, "A[-2]": 1, "time[steps]": 1}
    assert net.step(state | {"time[steps]": 3}, mode="slow")["B"] == 1


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("B[0]", "column 4: the time of B must be -1 or earlier"),
        ("B[t]", '"t" is not a time'),
        ("B[-1001]", "above the limit of 1,000"),
        ("timeis(101)", "above the limit of 100"),
        ("timeis(B, 1)", r"as in timeis\(3\)"),
        ("sumgt(2)", r"as in sumgt\(A, B, 1\)"),
        ("B & maj(B, B &)", "column 18: the expression ends too early"),
        ("maj(B, A", 'column 4: "maj\\(" is never closed'),
        ("all[t=1](B)", "write an iterator as in"),
        ("all[t=1..2](any[t=1..2](B[-t]))", '"t" is already in use'),
        ("all[t=1..999999999](B)", "unroll past the limit"),
        ("(B)[-2]", "only a node can have a delay"),
    ],
)
def test_bad_operators(rule, message):
    with pytest.raises(sbcn.ModelError, match=message):
        sbcn.load(f"A, {rule}\nB, A\n")


def test_what_delays_rule_out():
    for keys in ({"updating": "asynchronous"}, {"noise": 0.1}):
        with pytest.raises(sbcn.ProblemError, match="needs synchronous updating"):
            sbcn.Problem(ECHO, initial=[], cost={}, **keys)
    with pytest.raises(sbcn.ModelError, match="only records the past"):
        sbcn.load(ECHO, activate=["A[-2]"])
