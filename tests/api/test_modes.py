"""Several models as the modes of one network."""

import re
from pathlib import Path

import pytest
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

ARREST = (Path(sbcn.__file__).parent / "examples" / "arrest.sbml").read_text()
NODES = ["EGF", "ERK", "Mdm2", "p53", "E2F", "Proliferation"]


def numbered(order=NODES, named=NODES, prefix="S_"):
    """Return the bundled model with ids such as S_1, and with names for some nodes."""
    text = ARREST
    for number, node in enumerate(order):
        text = re.sub(rf'(?<=[">]){node}(?=["<])', f"{prefix}{number}", text)
        if node in named:
            own = f'qual:id="{prefix}{number}"'
            text = text.replace(own, f'{own} qual:name="{node}"')
    return text


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "other",
    [numbered(named=[]), numbered(named=["ERK"]), numbered(NODES[::-1]), ARREST],
    ids=["no names", "some names", "other ids", "names as ids"],
)
def test_one_modes_names_serve_all(order, other):
    net = sbcn.load(modes=dict([("a", numbered()), ("b", other)][::order]), use_names=True)
    assert list(net.nodes) == NODES
    assert net.to_matrices()["a"] == net.to_matrices()["b"]


def test_names_that_contradict_the_ids_are_not_shared():
    other = numbered(NODES[::-1], named=["ERK"])
    with pytest.raises(sbcn.ModelError, match="the modes"):
        sbcn.load(modes={"a": numbered(), "b": other}, use_names=True)


def test_the_prefix_that_biolqm_drops_is_given_back():
    wild, mutant = {"s_A": "B", "B": "!s_A"}, {"A": "0", "B": "!A"}
    net = sbcn.load(modes={"wild": wild, "mutant": mutant})
    assert net.step(["s_A", "B"], mode="mutant") == {"s_A": 0, "B": 0}


@needs_shared
def test_a_published_model_loads_with_its_nameless_mutant():
    wild = SHARED / "files" / "063.sbml"
    mutant = re.sub(r' qual:name="[^"]*"', "", wild.read_text())
    net = sbcn.load({"wild": wild, "mutant": mutant}, use_names=True)
    assert net.nodes == sbcn.load(wild, use_names=True).nodes != sbcn.load(wild).nodes


def test_modes_from_a_list_of_files(write):
    files = [write("wild type.bnet", "A, !A"), write("2.bnet", "A, 1")]
    assert sbcn.load(modes=files).modes == ("wild_type", "v_2")
    with pytest.raises(sbcn.ModelError, match="a file of its own"):
        sbcn.load(modes=files[:1] * 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs model= or modes="),
        ({"model": "A, 1", "modes": {"a": "A, 1"}}, "not both"),
        ({"modes": {"A": "!A"}}, "a model for each name"),
        ({"modes": "a.bnet"}, "a model for each name"),
    ],
)
def test_bad_modes(keys, message):
    with pytest.raises(sbcn.SBCNError, match=message):
        sbcn.load(**keys)


def test_init_takes_several_models_as_modes(write, tmp_path):
    wild, mutant = write("wild.sbml", numbered()), write("mutant.sbml", numbered(named=[]))
    assert main(["init", str(wild), str(mutant), "--output", str(tmp_path / "p.toml")]) == 0
    text = (tmp_path / "p.toml").read_text()
    problem = sbcn.Problem.load(write("priced.toml", text.replace('# "@', '"@')))
    assert (problem.network.modes, problem.cost["@mutant"]) == (("wild", "mutant"), 1)
    assert list(problem.network.nodes) == NODES


def test_init_shows_how_to_add_a_mode(write, tmp_path):
    assert main(["init", str(write("m.sbml", ARREST)), "--output", str(tmp_path / "p.toml")]) == 0
    text = (tmp_path / "p.toml").read_text().replace("model =", "# ").replace("# modes.", "modes.")
    assert sbcn.Problem.load(write("modes.toml", text)).network.modes == ("wild", "mutant")
