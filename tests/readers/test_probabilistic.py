"""BoolNet's, BNMPy's and ASSA-PBN's probabilistic networks."""

import pytest
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn

BOOLNET = "targets, factors, probabilities\nA, 1, 1\nB, A, 0.3\nB, !A, 0.7\nC, B\n"
BNMPY = "A = 1\nB = A, 0.3\nB = !A, 0.7\nC = B, 1\n"
ASSA = (
    "// three nodes\ntype=synchronous\nn=3\nperturbation=0\nnodeNames\nA\nB\nC\nendNodeNames\n"
    "node C\n1 : B\nendNode\nnode B\n3 : A\n7 : !A\nendNode\nnode A\n1.0: true\nendNode\n"
)
DICT = {"A": "1", "B": [("A", 0.3), ("!A", 0.7)], "C": "B"}


def activity(net, **keys):
    return sbcn.evaluate(sbcn.Problem(net, initial=[], cost={}, **keys)).activity.to_dict()


@pytest.mark.parametrize("model", [BOOLNET, BNMPY, ASSA, DICT])
def test_every_spelling_gives_the_same_network(model, write):
    net = sbcn.load(write("net.txt", model) if isinstance(model, str) else model)
    assert net.nodes == ("A", "B", "C") and activity(net) == approx({"A": 1, "B": 0.3, "C": 0.3})


def test_a_changed_mode_may_draw_or_stop_drawing():
    for rule, level in (("A", 1), ([("A", 0.5), ("0", 0.5)], 0.5)):
        net = sbcn.load({"a": DICT, "b": {"base": "a", "rules": {"B": rule}}})
        assert activity(net, switching={"b": 1})["C"] == approx(level)


def test_rounded_probabilities_are_scaled():
    net = sbcn.load("A, 1, 0.3333\nA, 0, 0.3333\nA, A, 0.3333\n")
    assert activity(net)["A"] == approx(0.5)


def test_the_probability_of_an_only_rule_does_not_count():
    with pytest.warns(UserWarning, match="one rule"):
        assert sbcn.load("A, 1, 0.4\n").step("0") == {"A": 1}


def test_assas_perturbation_is_the_default_noise():
    text = ASSA.replace("perturbation=0", "perturbation=0.1") + "npNode\nB\nC\nendNpNode\n"
    net = sbcn.load(text)
    assert activity(net)["A"] == approx(1 / 1.1) and activity(net, noise=0)["A"] == 1
    assert activity(net, noise=0.1)["A"] < 1 / 1.1 - 0.01


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOOLNET.replace("0.7", "0.6"), 'line 4: "B": the probabilities must sum to 1, not 0.9'),
        (BOOLNET.replace("0.7", "-0.7"), "line 4: the probability must be from 0 to 1"),
        (BOOLNET.replace("0.7", "0,7"), "line 4: .*'0,7'.* decimal point"),
        (BOOLNET.replace("0.7", '"0,7"'), "line 4: .*'0,7'.* decimal point"),
        (BOOLNET.replace("0.7", "70%"), "line 4: .*'70%' from 0 to 1"),
        (BOOLNET.replace("0.7", "NA"), "line 4: the probability must be a number, not 'NA'"),
        (BOOLNET.replace("!A", "sumgt(A, B)"), "line 4, column 14: the last argument"),
        (BOOLNET.replace(", 0.7", ""), "each of its rules needs a probability"),
        (ASSA + "perturbation=0.5", 'line 20: "perturbation" is given twice'),
        (ASSA + "node C\n1 : A\nendNode", 'line 20: "C" is defined twice'),
        (ASSA.replace("n=3", "n=4"), "line 3: n=4, but 3 nodes"),
        (ASSA.replace("1 : B", "1 : Q"), 'no node "Q"'),
        (ASSA.replace("node C", "node Q"), 'line 11: no node "Q"'),
        (ASSA.replace("1 : B", "B"), "line 11: expected a rule"),
        (ASSA.removesuffix("endNode\n"), "never closed"),
        (ASSA.replace("=synchronous", "=rog"), "only type=synchronous"),
    ],
)
def test_bad_files(text, message):
    with pytest.raises(sbcn.ModelError, match=message):
        sbcn.load(text)


def test_what_needs_one_successor_says_so():
    net = sbcn.load(DICT)
    for job in (lambda: net.step([]), net.to_matrices, net.to_unswitched):
        with pytest.raises(sbcn.ModelError, match="needs one successor.*B"):
            job()


@needs_shared
@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        ("Trairatphisan2014_case3.txt", 8),
        ("aspc1_optimized.txt", 48),
        ("example.assa", 6),
        ("examplePBN.bn", 3),
        ("test2.pbn", 3),
    ],
)
def test_published_files(name, nodes):
    assert len(sbcn.load(SHARED / "probabilistic" / name).nodes) == nodes


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("probabilities", "prob"),
        ("probabilities", '"weights"'),
        ("\n", " , ,\n"),
        ("0.3", "3 / 10"),
    ],
)
def test_the_column_of_probabilities_as_people_write_it(old, new):
    assert activity(sbcn.load(BOOLNET.replace(old, new)))["C"] == approx(0.3)


def test_a_rule_that_is_never_drawn_is_still_read():
    for model in ("A, Q, 0\nA, 1, 1\n", {"A": [("Q", 0), ("1", 1)]}):
        assert activity(sbcn.load(model)) == {"A": 1, "Q": 0}
    for model in ("A, Q &, 0\nA, 1, 1\n", {"A": [("Q &", 0), ("1", 1)]}):
        with pytest.raises(sbcn.ModelError, match="column"):
            sbcn.load(model)


def test_a_level_is_not_taken_into_the_name_of_a_node_that_draws():
    drawn = [("1", 0.3), ("0", 0.7)]
    assert activity(sbcn.load({"A:1": drawn})) == approx({"A": 0.3})
    with pytest.raises(sbcn.ModelError, match="may not name a level"):
        sbcn.load({"A:2": drawn})


@pytest.mark.parametrize(("delimiter", "quote"), [(";", ""), ("\t", ""), (",", '"'), (";", '"')])
def test_tables_as_spreadsheets_save_them(delimiter, quote):
    rows = [line.split(",") for line in BOOLNET.splitlines()]
    text = "\n".join(delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in rows)
    net = sbcn.load(f"{text}\n{delimiter * 2}\n")
    assert activity(net) == approx({"A": 1, "B": 0.3, "C": 0.3})
    with pytest.raises(sbcn.ModelError, match="line 3: .*decimal point"):
        sbcn.load(text.replace(".", ","))
