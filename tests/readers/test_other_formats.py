"""AEON, CNET, Cell Collective, odd names, slips, and the formats that are only named."""

import gzip
import io
import warnings
import zipfile

import biodivine_aeon
import pytest
from colomoto import minibn
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


AEON = """#! name: toy
#position:c:1,2
a -?? c
b -?? c
c -?? c
b -| b
a ->? a
$c: a & b ^ c | !a => b <=> c
"""


@pytest.mark.parametrize("name", ["net.aeon", "net.txt"])
def test_aeon_text_means_what_it_does_to_aeon(write, name):
    expected = sbcn.load("a, a\nb, !b\nc, ((a & (b ^ c)) | !a -> b) <-> c\n").to_matrices()
    assert sbcn.load(write(name, AEON)).to_matrices() == expected
    assert sbcn.load(biodivine_aeon.BooleanNetwork.from_aeon(AEON)).to_matrices() == expected


@needs_shared
@pytest.mark.parametrize("number", ["003", "031", "070"])
def test_published_models_as_aeon_writes_them(number):
    path = SHARED / "models" / f"{number}.bnet"
    net, text = sbcn.load(path), biodivine_aeon.BooleanNetwork.from_file(str(path)).to_aeon()
    for period in (2, 3, 5):
        state = {node: int(place % period == 0) for place, node in enumerate(net.nodes)}
        assert sbcn.load(text).step(state) == net.step(state)


CNET = """# 3 = Sink
.v 3
# Src
.n 1 0
1

.n 2 2 1 3
1- 1
01 1
00 0
.n 3 0
"""


def test_cnet(write):
    net = sbcn.load(write("net.cnet", CNET))
    assert (net.nodes, net.labels["G2"]) == (("Src", "G1", "G2"), "Sink")
    assert net.to_matrices() == sbcn.load("a, 1\nb, a | c\nc, 0\n").to_matrices()
    labelled = sbcn.load(CNET.replace("# Src", ".l 1 Ca2+\n.l 2 B\n.l 3 In") + ".e End of file\n?")
    assert labelled.step(["In"]) == {"Ca2+": 1, "B": 1, "In": 1}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.aeon", "a -> b\n$b: f(a)\n", r"line 2: .*unknown functions \(f\)"),
        ("a.aeon", "a -?? a\n", '"a" has regulators but no update function'),
        ("a.aeon", "a => b\n", "line 1: expected a regulation"),
        ("a.aeon", "$a: a\n$a: !a\n", "defined twice"),
        ("a.cnet", CNET.replace("00 0", "-1 0"), "line 7: .*both 0 and 1"),
        ("a.cnet", CNET.replace("00 0", "000 0"), "line 10: the row needs 2"),
        ("a.cnet", CNET.replace("2 1 3", "2 1 4"), 'line 7: no node "4"'),
        ("a.cnet", CNET.replace("2 1 3", "2 1"), "2 regulator.* announced, but 1"),
        ("a.cnet", CNET.replace(".n 3 0", ".n 2 0"), "node 2 is defined twice"),
        ("a.cnet", CNET.replace(".n 3 0", ".n 3 1 1"), "regulators, but no rows"),
    ],
)
def test_bad_files(write, name, text, message):
    with pytest.raises(sbcn.ModelError, match=message):
        sbcn.load(write(name, text))


def test_cell_collectives_export(write):
    rules = "IL-2 R = ( ( IL2 ext )  AND NOT ( NAD(P)H ) ) \nNAD(P)H = ( IL-2 R ) \n"
    parts = {"expressions.ALL.txt": rules, "external_components.ALL.txt": "IL2 ext\nUnused\n"}
    packed = write("model.zip", zipped({f"expr/{name}": text for name, text in parts.items()}))
    unpacked, _ = (write(name, text) for name, text in parts.items())
    for path in (packed, unpacked):
        after = sbcn.load(path).step(["IL2 ext"])
        assert after == {"IL-2 R": 1, "NAD(P)H": 0, "IL2 ext": 1, "Unused": 0}


@pytest.mark.parametrize(
    "name", ["K+pump", "Mg2+", "RecA/RecB_c", "KinA:KinB", "Pore family", "Ara-", "Cln1,2"]
)
@pytest.mark.parametrize("separator", [" = ", "* = ", " <- ", ", "])
def test_odd_names(name, separator):
    if "," in name and "," in separator:
        name = name.replace(",", ";")
    net = sbcn.load(
        f"{name}{separator}K\nOut{separator}not {name} and (K or {name})\nK{separator}1\n"
    )
    assert net.step(["K"]) == {name: 1, "Out": 1, "K": 1} and not net.step([name])["Out"]
    assert sbcn.solve(sbcn.Problem(net, initial=[], cost={f"{name} & K": 2})).average_cost == 2


def test_a_level_is_no_odd_name():
    net = sbcn.load("A:B:1 <- X:2\nA:B:2 <- A:B\nX:1 <- 1\nX:2 <- !A:B:2\n")
    assert dict(net.max_levels) == {"A:B": 2, "X": 2} and net.step("22") == {"A:B": 2, "X": 1}


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        ("NOTBrake", "NOT Brake"),
        ("BrakeANDIL_2", "Brake AND IL_2"),
        ("brake", "Brake"),
        ("Barke", "Brake"),
        ("IL2", "IL_2"),
        ("ON", "1"),
    ],
)
def test_slips_are_warned_of(slip, meant):
    with pytest.warns(UserWarning, match=f'line 3: "{slip}" has no rule.*mean "{meant}"'):
        assert slip in sbcn.load(f"Brake = 1\nIL_2 = 0\nGrowth = {slip}\n").nodes


def test_kin_and_nodes_with_rules_are_no_slips():
    net = sbcn.load("Akt1, Akt2 & IL4 & NOTCH & ERK1_2\nIL2, akt1\nakt1, ERK12\nERK12, 1\n")
    assert len(net.nodes) == 8


@pytest.mark.parametrize("header", ["Gene, Rule", "node;Update function", '"Target gene","Logic"'])
def test_another_header_is_no_node(header):
    rules = "Kin, !Out\nOut, Kin\n".replace(",", ";" if ";" in header else ",")
    with pytest.warns(UserWarning, match="line 1: .* is taken for a header"):
        assert sbcn.load(f"{header}\n{rules}").nodes == ("Kin", "Out")
    assert sbcn.load("Gene, Rule\nRule, !Gene\n").nodes == ("Gene", "Rule")


def test_minibns_levels_out_of_order():
    with warnings.catch_warnings(action="always"), pytest.warns(UserWarning, match="out of order"):
        sbcn.load(minibn.MultiValuedNetwork("A <- A\nX:2 <- A\nX:1 <- A\n"))


FOREIGN = {
    "m.json": ('{"Model": {"Variables": [], "Relationships": []}}', "BMA"),
    "other.json": ('{"nodes": [1, 2]}', "JSON"),
    "m.sif": ("A\t1\tB\nB\t-1\tA\n", "SIF"),
    "m.smv": ("MODULE main\nVAR a: boolean;\n", "NuSMV"),
    "m.txt": ("^A&B -> C\n", "BoolSim"),
    "m.dot": ("digraph g {\n a -> b }\n", "Graphviz"),
    "m.xml": ("<sbgn/>", "SBGN-ML"),
    "m.sbml": ("<!DOCTYPE html>\n<html><br></html>", "HTML"),
    "m.bnet": ("version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    "m.gz": (gzip.compress(b"A, B"), "gzip"),
    "m.xlsx": (zipped({"xl/workbook.xml": ""}), "Excel"),
    "m.zip": (zipped({"tt/A.csv": ""}), "Cell Collective truth table"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_named(write, name):
    content, kind = FOREIGN[name]
    with pytest.raises(sbcn.ModelError, match=f"{name}: {kind} files are not read"):
        sbcn.load(write(name, content))


@pytest.mark.parametrize("line", ["B := A", "B(t+1) = A", "B += A", "1. B = A", "B AND X = A"])
def test_another_notation_makes_no_node(tmp_path, line):
    (path := tmp_path / "m.bnet").write_text(f"A = 1\n{line}\nC = B\n")
    with pytest.raises(sbcn.ModelError, match="line 2: expected a rule"):
        sbcn.load(path)


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("m.bnet", "A = 1\nB' = A\nC = B\n", 'Did you mean "B\'"'),
        ("m.bnet", "Ca2+, 1\nC, Ca2\n", 'Did you mean "Ca2\\+"'),
        ("m.bnet", "Cdk4:6, !p21\n", "gets the levels 0 to 6"),
        ("m.cnet", ".v 2\n.n 1 1 2\n1 1\n", "no .n block for node 2"),
    ],
)
def test_what_may_be_misread_is_warned_of(tmp_path, name, text, warning):
    (path := tmp_path / name).write_text(text)
    with pytest.warns(UserWarning, match=warning):
        sbcn.load(path)
