import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.readers.files import MAX_FILE_BYTES

CLEAN = "A, !B & C\nB, A | C\n"
SAME_MODEL = [
    "targets,factors\n" + CLEAN,
    "Targets, Factors,\n\n\n" + CLEAN.rstrip(),
    "# é\nA <- not B and C  # note\nB <- not(not A and not C)\n",
    "A = B = True\nC = Random\n\n1: A* = not B and C\n1: B *= A or C\n",
    "A = !B & C & 1\nB = A | C | false\n",
    '"targets","factors"\n"A","!B & C"\n"B","A | C"\n,\n',
]


@pytest.mark.parametrize("text", SAME_MODEL)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_dialects_and_encodings(write, text, encoding):
    net = sbcn.load(write("net.bnet", text.replace("\n", "\r\n").encode(encoding)))
    assert net.nodes == ("A", "B", "C")
    assert net.to_matrices() == sbcn.load(CLEAN).to_matrices()


def test_odd_names():
    net = sbcn.load("4EBP1, NF-kB & !p.53\nnf-kb, 4EBP1->p.53\n")
    assert net.nodes == ("4EBP1", "nf-kb", "NF-kB", "p.53")
    assert net.step(["NF-kB"]) == {"4EBP1": 1, "nf-kb": 1, "NF-kB": 1, "p.53": 0}


def test_levels_on_the_left():
    net = sbcn.load("X:1 <- A\nX:2 <- A & X\nA <- !X:2\n")
    assert (net.max_levels["X"], net.step("11")) == (2, {"X": 2, "A": 1})
    with pytest.warns(UserWarning, match="out of order"):
        sbcn.load("X:2 <- A\nX:1 <- B\n")


BAD_FILES = {
    "syntax": ("A, B\nB, A & | C\n", r"net.bnet, line 2, column 8: expected a name"),
    "unclosed": ("A, (B\n", "line 1, column 6.*never closed"),
    "no operator": ("A, B C\n", "column 6: expected an operator"),
    "no rule": ("A B\n", "line 1, column 3: expected a rule"),
    "empty rule": ("A,\n", "empty"),
    "twice": ("A, B\n\nA, C\n", 'line 3: "A" is defined twice, here and at line 1'),
    "odd regulator": ("A, Ca2+ & B\n", 'column 7: .*If "Ca2\\+" is one name, give it a rule'),
    "name or rule": ("A = 1\nB = 1\nA and B = 0\n", 'line 3: "A and B" may be a name or'),
    "operator in a name": ("A & B, C\n", "expected a rule"),
    "random": ("A* = B or Random\n", "Random"),
    "late header": ("A, B\ntargets, factors\n", "header must come first"),
    "code page": ("A, B\nB, Gène\n".encode("cp1252"), "line 2: a character is not UTF-8"),
    "empty": ("# nothing\n", "no rules"),
    "binary": (bytes(range(256)), "not a text file"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_file(write, name):
    content, message = BAD_FILES[name]
    with pytest.raises(sbcn.ModelError, match=message):
        sbcn.load(write("net.bnet", content))


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "huge.bnet").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(sbcn.LimitError, match="32 MiB"):
        sbcn.load(tmp_path / "huge.bnet")


@pytest.mark.parametrize(
    "rule", ["0", "1", "TRUE", "false", "not B", "A and B", "A ^ B", "~B", "B:1", "B >= 1"]
)
def test_a_quoted_cell_is_a_rule_and_not_a_new_node(rule):
    quoted = sbcn.load(f'"targets","factors"\n"A","{rule}"\n"B","A"\n')
    assert quoted.to_matrices() == sbcn.load({"A": rule, "B": "A"}).to_matrices()


def test_a_quoted_name_stays_a_name():
    net = sbcn.load('"Ca(2+)", "cell death"\nA, "Ca(2+)"\n')
    assert net.nodes == ("Ca(2+)", "A", "cell death")
