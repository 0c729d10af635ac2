from itertools import product

import pytest

import colomoto_sbcn as sbcn


def truth_table(rule):
    net = sbcn.load({"out": rule, "a": "a", "b": "b", "c": "c"})
    return [net.step(f"0{a}{b}{c}")["out"] for a, b, c in product((0, 1), repeat=3)]


@pytest.mark.parametrize(
    ("rule", "meaning"),
    [
        ("!a & b", lambda a, b, c: not a and b),
        ("a ^ b & c", lambda a, b, c: a != (b and c)),
        ("a | b ^ c", lambda a, b, c: a or b != c),
        ("a | b -> c", lambda a, b, c: not (a or b) or c),
        ("a->b->c", lambda a, b, c: not a or not b or c),
        ("a -> b <-> c", lambda a, b, c: (not a or b) == c),
        ("not(a or b) AND True", lambda a, b, c: not (a or b)),
        ("~a && b || !!c", lambda a, b, c: (not a and b) or c),
        ("a == 0 & b != 0 & 'c'", lambda a, b, c: not a and b and c),
    ],
)
def test_precedence_and_spellings(rule, meaning):
    assert truth_table(rule) == [int(meaning(*values)) for values in product((0, 1), repeat=3)]


@pytest.mark.parametrize(
    ("expression", "levels"),
    [
        ("X", [1, 2, 3]),
        ("X:2", [2, 3]),
        ("X >= 2", [2, 3]),
        ("X == 1", [1]),
        ("X != 1", [0, 2, 3]),
        ("X < 2", [0, 1]),
        ("!X > 2", [0, 1, 2]),
    ],
)
def test_levels(expression, levels):
    net = sbcn.load({"X": {3: "1"}, "out": expression})
    assert [level for level in range(4) if net.step(f"{level}0")["out"]] == levels


def test_a_node_may_be_called_like_a_keyword():
    assert sbcn.load("Not, !Not\nB, Not and not B\n").step("10") == {"Not": 0, "B": 1}


def test_deep_nesting_needs_no_recursion(tmp_path):
    rule = "(a & (b | " * 10_000 + "c" + "))" * 10_000
    assert truth_table(rule) == truth_table("a & (b | c)")
    net = sbcn.load({"c": rule, "a": "!c", "b": "a"})
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={"c": 1}))
    controller.save(tmp_path / "deep.bnet")
    assert sbcn.load(tmp_path / "deep.bnet").to_matrices() == net.to_matrices()
    assert str(controller.to_minibn()["c"]) == "a&(b|c)"
    wide = "".join(f"(a{i} & (b{i} | " for i in range(200)) + "c" + "))" * 200
    controller = sbcn.solve(sbcn.Problem(sbcn.load({"c": wide}), initial=[], cost={"c": 1}))
    with pytest.raises(sbcn.LimitError, match="minibn cannot follow"):
        controller.to_minibn()


def test_nesting_has_a_limit():
    with pytest.raises(sbcn.ModelError, match="deeper than the limit"):
        sbcn.load({"a": "(" * 200_000 + "a" + ")" * 200_000})
