"""What other tools write, read as they mean it."""

from dataclasses import replace
from xml.etree.ElementTree import fromstring

import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.network import SwitchedNetwork
from colomoto_sbcn.model.forms import with_names_as_ids
from colomoto_sbcn.model.network import Setup, build_network
from colomoto_sbcn.model.rules import CfgFile
from colomoto_sbcn.readers.maboss.bnd import read_bnd
from colomoto_sbcn.readers.sbml import thresholds_compared


@pytest.mark.parametrize(
    ("first", "second", "is_repeat"),
    [
        ("A", "((A))", True),
        ("A", "!(!A)", True),
        ("A", "A[-1]", True),
        ("1", "true", True),
        ("A & B", "all(A, B, A)", True),
        ("A | A & B", "any(A, (A & B))", True),
        ("!(!A | !B)", "!any(!A, !B)", True),
        ("A", "all(A)", False),
        ("1", "!0", False),
        ("all(A, B)", "all(B, A)", False),
        ("A & B & A", "(A & B) & A", False),
        ("maj(A, B)", "sumgt(A, B, 1)", False),
    ],
)
def test_boolnet_finds_repeats_by_parse_tree(first, second, is_repeat):
    net = sbcn.load({"A": "A", "B": "B", "X": f"sumgt({first}, {second}, !A, 1)"})
    assert net.step(["A", "B"])["X"] == (not is_repeat)


def test_a_dict_of_operators_is_no_dict_of_modes():
    assert sbcn.load({"A": "sumis(A, B, 1)", "B": "B"}).step(["B"]) == {"A": 1, "B": 1}
    assert sbcn.load({"A": "any[t=-2..-1](A[t])"}).nodes == ("A", "A[-2]")
    assert sbcn.load({"one": "A, maj(A, B)", "two": "A = all(A, B)"}).modes == ("one", "two")


def test_a_level_that_biolqm_gives_no_rule_is_never_reached():
    with pytest.warns(UserWarning, match="line 2: .* always false"):
        net = sbcn.load("X:1 <- 1\nY <- X:2\nZ <- X & !X:2")
    assert net.step(["X", "Y"]) == {"X": 1, "Y": 0, "Z": 1}
    for text in ("X, 1\nY, X:2", "Y <- Unruled:2\n"):
        with pytest.raises(sbcn.ModelError, match="no level 2"):
            sbcn.load(text)


def test_ispl_is_refused_by_name(write):
    with pytest.raises(sbcn.ModelError, match="ISPL.* not read"):
        sbcn.load(write("m.txt", "Agent Cell\n-- genes\n  Vars:\n    x: boolean;\n  end Vars\n"))


@pytest.mark.parametrize(
    ("relation", "as_left", "as_right"), [("gt", 3, 2), ("leq", 3, 2), ("lt", 2, 3), ("geq", 2, 3)]
)
def test_sbml_infers_the_same_level_from_a_comparison_and_its_negation(relation, as_left, as_right):
    for sides, top in (("<ci>A</ci><cn>2</cn>", as_left), ("<cn>2</cn><ci>A</ci>", as_right)):
        transition = fromstring(f"<transition><apply><{relation}/>{sides}</apply></transition>")
        assert thresholds_compared([transition]) == {"A": top}


def test_renaming_keeps_rates_starts_and_defaults():
    bnd = "node A { rate_up = 3 * B; rate_down = 1; } node B { rate_up = 1e300; } node C {}"
    model = read_bnd(bnd, "m", [CfgFile("[A, C].istate = 1 [0, 0], 4 [1, 1];", "c")])
    model = replace(model, names={"A": "a", "B": "b", "C": "c"})
    renamed = with_names_as_ids(model)[0]
    net = SwitchedNetwork(build_network({"default": renamed}, Setup()))
    found = sbcn.evaluate(sbcn.Problem(net, initial="istate", cost={})).activity
    assert dict(found) == approx({"a": 0.75, "b": 1, "c": 0.8})
    assert renamed.defaults["forced"] == {"b": 1}
    spared = with_names_as_ids(replace(model, defaults={"noiseless": ["A"]}))[0]
    assert spared.defaults["noiseless"] == ["a"]


@pytest.mark.parametrize("rule", ["!maj_", [("!maj_", 0.5), ("1", 0.5)]], ids=["plain", "drawn"])
def test_boolnets_operators_are_renamed_in_bnet(tmp_path, rule):
    net = sbcn.load({"All": rule, "maj_": "TIMEIS", "TIMEIS": "All"})
    sbcn.solve(sbcn.Problem(net, initial=[], cost={"All": 1})).save(tmp_path / "loop.bnet")
    assert sbcn.load(tmp_path / "loop.bnet").nodes == ("v_All", "maj_", "v_TIMEIS")
    assert "All to v_All" in (tmp_path / "loop.bnet").read_text()
