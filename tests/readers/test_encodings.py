"""Every text format in every documented encoding, and no name misread in any other."""

import pytest

import colomoto_sbcn as sbcn

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"]
GINML = (
    '<?xml version="1.0" encoding="{}"?>\n<gxl><graph class="regulatory" nodeorder="A">\n'
    '<node id="A" name="{}" maxvalue="1"/></graph></gxl>\n'
)
CNET = "# 1 = Gène\n.v 1\n.n 1 1 1\n1 1\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_with_any_line_ends(write, encoding, end):
    def saved(name, text):
        return write(name, text.replace("\n", end).encode(encoding))

    saved("m.bnet", "A, NFκB\nNFκB, !A\n")
    problem = sbcn.Problem.load(saved("p.toml", 'model = "m.bnet"\ninitial = ["NFκB"]\n[cost]\n'))
    assert problem.initial == ({"A": 0, "NFκB": 1},)
    schedule = sbcn.Schedule.load(saved("s.csv", "start,end,NFκB_off\n0,2,1\n"))
    assert schedule.phases == ((2, {"NFκB_off": 1}),)
    assert sbcn.load(saved("m.ginml", GINML.format("UTF-8", "NFκB"))).labels == {"A": "NFκB"}


@pytest.mark.parametrize(
    ("encoding", "name"), [("ISO-8859-7", "NFκB"), ("windows-1252", "Gène"), ("Shift_JIS", "細胞")]
)
def test_xml_is_read_as_it_declares(write, encoding, name):
    path = write("m.ginml", GINML.format(encoding, name).encode(encoding))
    assert sbcn.load(path).labels == {"A": name}


def test_xml_may_hold_the_replacement_character_but_no_unknown_encoding(write):
    assert sbcn.load(write("m.ginml", GINML.format("UTF-8", "G\ufffdne"))).nodes == ("A",)
    with pytest.raises(sbcn.ModelError, match="cannot be read as nonesuch"):
        sbcn.load(write("m.ginml", GINML.format("nonesuch", "A")))


@pytest.mark.parametrize(
    ("name", "text", "reader"),
    [
        ("m.bnet", 'A, 1 # é\nB, "Gène" | "Géne"\n', None),
        ("m.bnet", "A, 1 # é\nB, Gène\n", "minibn"),
        ("m.bnet", "A, 1 # é\nB, Gène\n", "pyboolnet"),
        ("m.bnd", "node A {} // é\nnode Gène {}\n", None),
        ("m.aeon", "A -> A # é\nGène -> A\n", None),
        ("m.cnet", ".v 1 # é\n.l 1 Gène\n", None),
    ],
)
def test_a_code_page_is_refused_in_a_name_and_not_in_a_comment(write, name, text, reader):
    with pytest.raises(sbcn.ModelError, match="line 2: a character is not UTF-8"):
        sbcn.load(write(name, text.encode("cp1252")), reader=reader)


def test_a_damaged_comment_gives_no_label(write):
    assert sbcn.load(write("m.cnet", CNET)).labels == {"G0": "Gène"}
    assert sbcn.load(write("m.cnet", CNET.encode("cp1252"))).labels == {"G0": "G0"}


def test_a_code_page_in_a_schedule_or_a_bare_key_is_refused(write):
    with pytest.raises(sbcn.ProblemError, match="line 1: byte 0xE8 is not UTF-8"):
        sbcn.Schedule.load(write("s.csv", "start,end,Gène\n0,1,1\n".encode("cp1252")))
    with pytest.raises(sbcn.ProblemError, match="line 2.*not UTF-8"):
        sbcn.Problem.load(write("p.toml", "[cost]\nGène = 1\n".encode("cp1252")))
