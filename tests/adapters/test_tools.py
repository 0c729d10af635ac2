"""Models from the real tools."""

import sys

import biodivine_aeon
import pytest
from colomoto import minibn
from pyboolnet.file_exchange import bnet2primes

import colomoto_sbcn as sbcn
from colomoto_sbcn.adapters.tools import require

TEXT = "A, !B & C\nB, A | !C\nC, C\nD, 1\n"
MATRICES = sbcn.load(TEXT).to_matrices()


def mpbn_network(text):
    limit = sys.getrecursionlimit()
    import mpbn

    sys.setrecursionlimit(limit)  # mpbn raises it, which would hide recursion from other tests
    return mpbn.MPBooleanNetwork(minibn.BooleanNetwork(text))


@pytest.fixture
def biolqm():
    try:
        return require("biolqm")
    except sbcn.SBCNError:
        pytest.skip("bioLQM's Java program is not installed: only conda ships it")


@pytest.mark.parametrize(
    "make",
    [minibn.BooleanNetwork, mpbn_network, bnet2primes, biodivine_aeon.BooleanNetwork.from_bnet],
)
def test_objects(make):
    assert sbcn.load(make(TEXT)).to_matrices() == MATRICES
    assert sbcn.load({"a": make(TEXT), "b": TEXT}).to_matrices()["a"] == MATRICES["default"]


def test_multi_valued_minibn():
    text = "X:1 <- A\nX:2 <- A & X\nA <- !X:2\n"
    assert sbcn.load(minibn.MultiValuedNetwork(text)).to_matrices() == sbcn.load(text).to_matrices()


def test_aeon_operators_and_unknowns():
    aeon = biodivine_aeon.BooleanNetwork.from_aeon
    net = sbcn.load(aeon("a -?? c\nb -?? c\n$c: (a => b) ^ (a <=> b)\n"))
    assert net.to_matrices() == sbcn.load("a, a\nb, b\nc, !a & b\n").to_matrices()
    with pytest.raises(sbcn.ModelError, match='"b" has regulators but no update function'):
        sbcn.load(aeon("a -> b\n"))


@pytest.mark.parametrize("reader", ["minibn", "pyboolnet"])
def test_reading_through_a_tool(write, reader):
    assert sbcn.load(write("net.bnet", "\ufeff" + TEXT), reader=reader).to_matrices() == MATRICES
    with pytest.raises(sbcn.ModelError, match=f"bad.bnet: {reader}"):
        sbcn.load(write("bad.bnet", "A, B &\n"), reader=reader)


def test_a_header_that_minibn_misreads_is_refused(write):
    with pytest.raises(sbcn.ModelError, match="header"):
        sbcn.load(write("net.bnet", "Targets, Factors\n" + TEXT), reader="minibn")


def test_biolqm_both_ways(biolqm, write):
    path = write("net.bnet", TEXT)
    assert sbcn.load(path, reader="biolqm").to_matrices() == MATRICES
    assert sbcn.load(biolqm.to_ginsim(biolqm.load(str(path)))).to_matrices() == MATRICES
    controller = sbcn.solve(sbcn.example("example1"))
    first, second = (controller.transient + controller.cycle)[:2]
    assert sbcn.load(controller.to_biolqm()).step(first.state) == second.state


def test_a_missing_tool_comes_with_its_install_command(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "biolqm", None)
    with pytest.raises(sbcn.SBCNError, match="conda install -c colomoto ginsim-python"):
        sbcn.load(write("net.boolsim", "A -> B\n"))
