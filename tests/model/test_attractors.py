"""Minimal trap spaces, and the starts that other tools return."""

import random
from itertools import product

import biodivine_aeon as aeon
import pytest
from hypothesis import given, settings
from oracle import cases
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn
from colomoto_sbcn.logic import trap_spaces as possibility

LEVELS = sbcn.load("X:1 <- A\nX:2 <- A & B\nX:3 <- 0\nA <- A\nB <- B\n")


def states_of(net, space):
    def options(node):
        level = space[node]
        return (
            range(net.max_levels[node] + 1)
            if level == "*"
            else level
            if isinstance(level, list)
            else [level]
        )

    return frozenset(product(*map(options, net.nodes)))


def by_brute_force(net):
    tops = [net.max_levels[node] for node in net.nodes]
    intervals = [[range(a, b + 1) for a in range(t + 1) for b in range(a, t + 1)] for t in tops]
    after = {
        s: tuple(net.step(s, mode=net.modes[0]).values())
        for s in product(*(range(t + 1) for t in tops))
    }
    spaces = (frozenset(product(*box)) for box in product(*intervals))
    traps = [space for space in spaces if all(after[state] in space for state in space)]
    return {trap for trap in traps if not any(other < trap for other in traps)}


@pytest.mark.parametrize("widest", [14, 1], ids=["from clauses", "from counter-examples"])
@settings(max_examples=60)
@given(cases())
def test_against_brute_force(monkeypatch, widest, case):
    monkeypatch.setattr(possibility, "_WIDEST_EXACT", widest)
    try:
        net = case.problem().network
    except sbcn.ProblemError:
        return
    expected, node = by_brute_force(net), net.nodes[0]
    assert sorted(map(sorted, (states_of(net, a) for a in net.attractors()))) == sorted(
        map(sorted, expected)
    )
    on = {states_of(net, a) for a in net.attractors(where=node)}
    assert on == {trap for trap in expected if all(state[0] for state in trap)}


@needs_shared
@pytest.mark.parametrize("number", ["003", "014", "031", "070", "096"])
def test_against_aeon(number):
    path = SHARED / "models" / f"{number}.bnet"
    network = aeon.BooleanNetwork.from_file(str(path)).infer_valid_graph()
    generator = random.Random(0)
    fixed = {name: generator.randrange(2) for name in network.input_names()}
    for name, level in fixed.items():
        network.set_update_function(name, "true" if level else "false")
    network = network.infer_valid_graph()
    context = aeon.SymbolicSpaceContext(network)
    spaces = aeon.TrapSpaces.minimal_symbolic(context, aeon.AsynchronousGraph(network, context))
    theirs = [
        {n: int(v) for n, v in s.to_named_dict().items() if v is not None} for s in spaces.spaces()
    ]
    ours = [
        {n: v for n, v in a.items() if v != "*"} for a in sbcn.load(path, fixed=fixed).attractors()
    ]
    assert sorted(sorted(a.items()) for a in ours) == sorted(sorted(a.items()) for a in theirs)


def test_every_rule_that_may_be_drawn_counts():
    net = sbcn.load({"A": [("A", 0.9), ("!B", 0.1)], "B": "B"})
    assert net.attractors() == [{"A": 0, "B": 1}, {"A": 1, "B": 0}]


def test_limits_and_bad_arguments():
    net = sbcn.load({f"n{i}": f"n{i}" for i in range(14)})
    assert len(net.attractors(limit=3)) == 3
    with pytest.raises(sbcn.LimitError, match="where= or fixed="):
        net.attractors()
    for keys, message in (
        ({"where": "m1"}, 'where "m1": no node'),
        ({"limit": 0}, "limit must"),
        ({"mode": "x"}, "no mode"),
    ):
        with pytest.raises(sbcn.ProblemError, match=message):
            net.attractors(**keys)


@pytest.mark.parametrize(
    ("bits", "others", "level"),
    [
        ({"X_b1": 1, "X_b2": True, "X_b3": 0}, None, 2),
        ({"X_b1": 1, "X_b2": "*", "X_b3": 0}, None, [1, 2]),
        ({"X_b1": 1}, "*", [1, 2, 3]),
        ({"X_b2": 1}, 0, 2),
        ({"X_b1": 0}, None, 0),
    ],
)
def test_booleanized_starts(bits, others, level):
    problem = sbcn.Problem(LEVELS, initial={"A": 0, "B": 0, **bits}, others=others, cost={})
    assert problem.initial[0]["X"] == level


def test_booleanized_lists_and_faults():
    assert LEVELS.step(["X_b1", "X_b2", "A"]) == {"X": 1, "A": 1, "B": 0}
    faults = {
        "give no level": {"X_b1": 0, "X_b2": 1},
        "no level for X_b2": {"X_b1": 1},
        "both": {"X": 1, "X_b1": 1},
        "no node": {"X_b4": 1},
    }
    for message, bits in faults.items():
        with pytest.raises(sbcn.ProblemError, match=message):
            sbcn.Problem(LEVELS, initial={"A": 0, "B": 0, **bits}, cost={})


def test_a_level_as_a_cost(tmp_path):
    problem = sbcn.Problem(LEVELS, initial=["A", "B"], cost={"level(X)": 0.5, 'level( "A" )': 2})
    sbcn.solve(problem).save(tmp_path / "c.json")
    assert sbcn.Controller.load(tmp_path / "c.json").average_cost == 3
    assert "0.5 times level(X)" in problem._repr_html_()
    for key, message in {"level(Y)": 'no node "Y"', "level(X) & A": "a key of its own"}.items():
        with pytest.raises(sbcn.ProblemError, match=message):
            problem.replace(cost={key: 1})


def test_no_attractor_is_no_start():
    net = sbcn.load({"A": "!A"})
    assert net.attractors(where="A") == []
    with pytest.raises(sbcn.ProblemError, match="found none"):
        sbcn.Problem(net, initial=net.attractors(where="A"), cost={"A": 1})
