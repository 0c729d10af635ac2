from fractions import Fraction

import pytest

import colomoto_sbcn as sbcn

PROBLEM = """# Température
initial = ["A"]
inhibit = ["B"]

[modes]
wild = "net.bnet"
mutant = { base = "wild", rules = { A = 1 } }

[cost]
"!A" = 4
B_off = 0.7
"@mutant" = 0.1
"""
HEAD = 'model = "net.bnet"\ninitial = []\n'


@pytest.fixture(autouse=True)
def model(write):
    write("net.bnet", "A, !B\nB, A\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(write, encoding, newline):
    problem = sbcn.Problem.load(write("p.toml", PROBLEM.replace("\n", newline).encode(encoding)))
    assert sbcn.solve(problem).average_cost == Fraction(1, 10)


BAD_FILES = {
    "unknown key": (HEAD + "inhibits = []\n[cost]", 'Did you mean "inhibit"'),
    "syntax": (HEAD + "[cost]\n!A = 1\n", "line 4, column 1.*needs quotes"),
    "a key like a position": ('["line 99"]\n["line 99"]\n', "not valid TOML.*line 2"),
    "misplaced key": (
        HEAD + "[cost]\nA = 1\nmax_active = 1",
        r'"max_active" stands below \[cost\]',
    ),
    "no cost": (HEAD, '"cost" is missing'),
    "no model": ("initial = []\n[cost]", 'either "model" or "modes"'),
    "NaN": (HEAD + "[cost]\nA = nan", "NaN"),
    "bad node": (HEAD + "[cost]\nQ = 1", 'cost "Q": no node'),
    "URL": ('model = "http://127.0.0.1:9/m.bnet"\ninitial = []\n[cost]', "ever fetched"),
    "hidden URL": ('model = { a = "http://127.0.0.1:9/m.bnet" }\ninitial = []\n[cost]', "a path"),
    "nested URL": ('modes.a.b = "http://127.0.0.1:9/m.bnet"\ninitial = []\n[cost]', "column 5"),
    "code page": ((HEAD + '[cost]\n"é" = 1').encode("cp1252"), "a character is not UTF-8"),
    "nesting": ("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_file(write, name):
    content, message = BAD_FILES[name]
    with pytest.raises(sbcn.SBCNError, match=f"p.toml: .*{message}"):
        sbcn.Problem.load(write("p.toml", content))


@pytest.mark.parametrize(
    "line",
    [
        'updating = "asynchronous"',
        "noise = 0.1",
        'others = "random"',
        "max_active = 1",
        'inhibit = ["A"]',
    ],
)
@pytest.mark.parametrize(
    ("head", "table"),
    [
        ("initial = []", "model"),
        ("initial = []", "modes.wild"),
        ('initial = []\nmodes.a = "net.bnet"\nmodes.b.base = "a"', "modes.b.rules"),
        ('model = "net.bnet"', "initial"),
    ],
)
def test_a_key_below_a_table_of_nodes_is_not_taken_for_a_node(write, head, table, line):
    path = write("p.toml", f"{head}\n[{table}]\nA = 1\n{line}\n[cost]\nA = 1\n")
    with pytest.raises(sbcn.ProblemError, match=rf"stands below \[{table}\]"):
        sbcn.Problem.load(path)


def test_a_node_may_have_the_name_of_a_key(write):
    rules = 'noise = [["1", 0.3], ["0", 0.7]]\nothers = "noise"\nreader = 1'
    path = write("p.toml", f"initial = []\n[model]\n{rules}\n[cost]\n")
    assert sbcn.Problem.load(path).network.nodes == ("noise", "others", "reader")


def test_a_pasted_problem_file(write):
    text = 'model = { A = "B", B = "A" }\ninitial = { A = "1" }\nothers = "0"\n[cost]\n'
    assert sbcn.Problem.load(write("p.toml", text)).initial == ({"A": 1, "B": 0},)
    with pytest.raises(sbcn.ProblemError, match="line 1.*fence of Markdown"):
        sbcn.Problem.load(write("p.toml", f"```toml\n{text}```\n"))
