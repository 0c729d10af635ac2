"""The bridge to bioLQM: its own tests where Java runs, and elsewhere the parts that need none."""

import sys
from dataclasses import replace

import pytest
from colomoto import minibn

import colomoto_sbcn as sbcn
from colomoto_sbcn.adapters.biolqm import from_object, staged
from colomoto_sbcn.adapters.minibn import with_rules_from
from colomoto_sbcn.adapters.tools import require
from colomoto_sbcn.model.rules import constant_target
from colomoto_sbcn.readers.rules import from_dict

TEXT = "A, !B & C\nB, A | !C\nC, C\nD, 1\n"
MATRICES = sbcn.load(TEXT).to_matrices()


@pytest.fixture
def biolqm():
    try:
        return require("biolqm")
    except sbcn.SBCNError:
        pytest.skip("bioLQM's Java program is not installed: only conda ships it")


def test_biolqm_both_ways(biolqm, write):
    path = write("net.bnet", TEXT)
    assert sbcn.load(path, reader="biolqm").to_matrices() == MATRICES
    assert sbcn.load(biolqm.to_ginsim(biolqm.load(str(path)))).to_matrices() == MATRICES
    controller = sbcn.solve(sbcn.example("example1"))
    first, second = (controller.transient + controller.cycle)[:2]
    assert sbcn.load(controller.to_biolqm()).step(first.state) == second.state


def test_a_mutant_that_biolqm_writes_is_a_mode(biolqm, tmp_path):
    problem, mutant = sbcn.example("arrest", write=tmp_path), str(tmp_path / "mutant.sbml")
    wild = biolqm.load(str(tmp_path / "arrest.sbml"))
    biolqm.save(biolqm.perturbation(wild, "Mdm2%0"), mutant)
    modes = {"wild": tmp_path / "arrest.sbml", "knockout": mutant}
    net = sbcn.load(modes=modes, inputs=["EGF"], use_names=True)
    assert net.to_matrices() == problem.network.to_matrices()
    controller = sbcn.solve(problem)
    assert list(biolqm.fixpoints(controller.to_biolqm())) == [controller.cycle[0].state]


def test_a_missing_tool_comes_with_its_install_command(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "biolqm", None)
    with pytest.raises(sbcn.SBCNError, match="conda install -c colomoto ginsim-python"):
        sbcn.load(write("net.boolsim", "A -> B\n"))


def test_a_perturbed_input_survives(biolqm, write):
    model = biolqm.load(str(write("net.bnet", TEXT)))
    model.getComponent("C").setInput(True)
    assert sbcn.load(model).step([])["C"] == 0
    assert sbcn.load(biolqm.perturbation(model, "C%1")).step([])["C"] == 1


def test_reduced_outputs_are_named(biolqm, write):
    model = biolqm.load(str(write("net.bnet", TEXT + "Out, A\n")))
    with pytest.warns(UserWarning, match="Out.*one step late"):
        sbcn.load(biolqm.reduce(model, ":output"))


def test_what_biolqm_cannot_take_gets_our_own_error(biolqm, write):
    with pytest.raises(sbcn.ModelError, match="bad.cnet: bioLQM cannot read it"):
        sbcn.load(write("bad.cnet", "nonsense"), reader="biolqm")
    with pytest.raises(sbcn.ModelError, match="not a model"):
        sbcn.load(biolqm.load(str(write("net.bnet", TEXT))).getComponent("A"))


def test_an_object_that_is_no_model_gets_our_own_error():
    with pytest.raises(sbcn.ModelError, match="^rules: this Java object is not a model"):
        from_object(object(), "rules")


@pytest.mark.parametrize(
    ("rules", "level"),
    [
        ("I:1 <- I:1 & !I:2\nI:2 <- I:2", None),
        ("I:0 <- 1", 0),
        ("I:1 <- 1", 1),
        ("I:2 <- 1", 2),
    ],
)
def test_the_rules_of_inputs_are_taken_from_minibn(rules, level):
    """The texts are in the form of bioLQM's mnet, which drops levels that no rule gives."""
    whole = from_dict({"I": {2: "I:2"}, "J": "J", "X": "I:2 & J"}, "model")
    exported = replace(whole, targets={"X": whole.targets["X"]})
    network = minibn.MultiValuedNetwork(f"{rules}\nJ <- J\nX <- 0\n")
    model = with_rules_from(network, exported, ["I", "J"])
    perturbed = {} if level is None else {"I": constant_target(level, 2)}
    assert (model.targets, model.max_levels) == (exported.targets | perturbed, whole.max_levels)


def test_a_boolean_input_is_taken_from_minibn():
    model = with_rules_from(minibn.BooleanNetwork("I, 1\nX, I\n"), from_dict({"X": "I"}, ""), ["I"])
    assert model.targets["I"] == constant_target(1, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_are_handed_over_as_biolqm_needs_them(write, encoding):
    with staged(write("NET.BNET", "A, B\r\nB, A".encode(encoding))) as copy:
        assert (copy.suffix, copy.read_bytes()) == (".bnet", b"A, B\nB, A\n")


def test_ltt_is_refused_by_name(write):
    with pytest.raises(sbcn.ModelError, match="neither here nor by bioLQM"):
        sbcn.load(write("net.LTT", "A B\n"))
