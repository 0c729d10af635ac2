"""Models from the real tools."""

import sys

import biodivine_aeon
import pytest
from colomoto import minibn
from pyboolnet.file_exchange import bnet2primes

import colomoto_sbcn as sbcn

TEXT = "A, !B & C\nB, A | !C\nC, C\nD, 1\n"
MATRICES = sbcn.load(TEXT).to_matrices()


def mpbn_network(text):
    limit = sys.getrecursionlimit()
    import mpbn

    sys.setrecursionlimit(limit)  # mpbn raises it, which would hide recursion from other tests
    return mpbn.MPBooleanNetwork(minibn.BooleanNetwork(text))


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
