import zipfile

import pytest

import colomoto_sbcn as sbcn

MEMBER = "GINsim-data/regulatoryGraph.ginml"


def document(rules):
    return f"""<?xml version="1.0"?>
<!DOCTYPE gxl SYSTEM "absent.dtd">
<gxl><graph class="regulatory" nodeorder="A T">
<node id="T" maxvalue="2">{rules}</node>
<node id="A" maxvalue="3" input="true"/>
<edge id="A:T" from="A" to="T" effects="1:positive 3:negative"/>
</graph></gxl>"""


def formula(text, level=2):
    return f'<value val="{level}"><exp str="{text}"/></value>'


def archive(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(MEMBER, content)
    return path


def targets(net):
    return [net.step(f"{level}1")["T"] for level in range(4)]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (formula("A"), [0, 2, 2, 2]),
        (formula("A:1"), [0, 2, 2, 0]),
        (formula("!A:1 &amp; A", 1), [0, 0, 0, 1]),
        ('<parameter val="2"/><parameter idActiveInteractions=" A:T:3" val="1"/>', [2, 0, 0, 1]),
        ('<parameter val="1"/>' + formula("A:3"), [1, 0, 0, 2]),
    ],
)
def test_rules(write, tmp_path, rules, expected):
    assert targets(sbcn.load(write("m.ginml", document(rules)))) == expected
    assert targets(sbcn.load(archive(tmp_path / "m.zginml", document(rules)))) == expected


def test_in_a_conflict_the_parameter_wins(write):
    rules = '<parameter idActiveInteractions="A:T:3" val="1"/>' + formula("A")
    with pytest.warns(UserWarning, match='rules of "T" conflict'):
        assert targets(sbcn.load(write("m.ginml", document(rules)))) == [0, 2, 2, 1]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (formula("A:2"), 'line 4: .*no interaction "A:2"'),
        (formula("A", 3), "no level 3"),
        ('<parameter idActiveInteractions="B:T" val="1"/>', 'no interaction "B:T"'),
    ],
)
def test_bad_rules(write, rules, message):
    with pytest.raises(sbcn.ModelError, match=message):
        sbcn.load(write("m.ginml", document(rules)))


def test_a_zip_bomb_is_refused(tmp_path):
    with pytest.raises(sbcn.LimitError, match="unpacks to more than"):
        sbcn.load(archive(tmp_path / "m.zginml", " " * 40_000_000))


def test_a_broken_archive_is_refused(write):
    with pytest.raises(sbcn.ModelError, match="not a readable zip"):
        sbcn.load(write("m.zginml", "PK"))
