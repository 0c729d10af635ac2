"""Input past a stated limit is refused, with that limit."""

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.logic import circuit
from colomoto_sbcn.model import rules

DEEP = 100_001
FREE = "".join(f"node A{i} {{}}\n" for i in range(12))
SUMS = ["+".join(f"A{i} * {2**i}" for i in range(start, start + 6)) for start in (0, 6)]

PAST_A_LIMIT = {
    # The fault that comes first in the text is not reached, so nothing has been parsed.
    "nested.bnd": ("node A { ? logic = " + "(" * DEEP, "100,000"),
    "nested.bnet": ("?\nA, " + "(" * DEEP, "100,000"),
    "nested.aeon": ("?\n$A: " + "(" * DEEP, "100,000"),
    "nested.sbml": ("<sbml><a></b>" + "<a>" * 1001, "1,000"),
    "level.ginml": ('<gxl></b><node maxvalue="101"/>', "limit of 100"),
    "matrix.txt": ("22\n1\n?", r"2\^22"),
    # Nor is the fault that comes last, so the rest has not been split.
    "negated.bnd": ("node A { logic = " + "!" * 2 * DEEP + "/*", "100,000"),
    "implied.bnet": ("A, " + "A -> " * DEEP + "A", "100,000"),
    "values.bnd": (f"{FREE} node X {{ rate_up = ({SUMS[0]}) + ({SUMS[1]}); }}", "256"),
    "votes.bnet": ("A, maj[t=-1000..-1](A[t], B[t])", "800,000 logic gates"),
    "operators.bnet": ("A, )\nB, " + "A & B || " * 400_001 + "A", "800,000 logic gates"),
    "either.bnet": ("A, )\nB, " + "A ^ B xor " * 140_000 + "A", "800,000 logic gates"),
    "either.bnd": ("node ) { logic = " + "A ^ " * 270_000 + "A; }", "800,000 logic gates"),
    "rows.cnet": (
        f".v 1000\n.n 1 1000 {'1 ' * 1000}\n" + f"{'0' * 1000} 1\n{'1' * 1000} 1\n" * 401 + "?",
        "800,000 logic gates",
    ),
    "delays.bnet": ("".join(f"A{i}, A{i}[-1000]\n" for i in range(201)), "200,000"),
    "levels.bnet": ("".join(f"A{i}:100 <- 1\n" for i in range(2001)), "200,000"),
    "nodes.cnet": (".v 200001", "200,000"),
    "lines.bnet": ("A, A" + "\n" * 1_000_001, "1,000,000 lines"),
}


@pytest.mark.filterwarnings("ignore:.*does not exist")
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_models(write, name):
    text, limit = PAST_A_LIMIT[name]
    with pytest.raises(sbcn.SBCNError, match=f"{name}.*{limit}"):
        sbcn.load(write(name, text))


@pytest.mark.parametrize(
    "model",
    [
        "A, A ^ B ^ C ^ D\nB, B\nC, C\nD, D",
        "$A: A ^ B ^ C ^ D\nB -> A\nC -> A\nD -> A",
        "node A { logic = A ^ B ^ C ^ D; } node B {} node C {} node D {}",
        ".v 4\n.n 1 4 1 2 3 4\n0101 1\n1010 1\n1100 1\n.n 2 0\n.n 3 0\n.n 4 0",
        {"a": {n: n for n in "ABCD"}, "b": {"base": "a", "rules": {"A": "A ^ B ^ C ^ D"}}},
    ],
    ids=range(5),
)
def test_gates_and_nodes_are_counted_in_each_format(monkeypatch, model):
    sbcn.load(model)
    monkeypatch.setattr(circuit, "MAX_GATES", 8)
    with pytest.raises(sbcn.LimitError, match="8 logic gates"):
        sbcn.load(model)
    monkeypatch.undo()
    monkeypatch.setattr(rules, "MAX_SIZE", 3)
    with pytest.raises(sbcn.LimitError, match="3 rules or nodes"):
        sbcn.load(model)


@pytest.mark.parametrize("key", ["a" + ".a" * 99 + " = 1", "[a" + " . 'b'.\"c\"" * 50 + "]"])
def test_a_long_dotted_key(write, key):
    with pytest.raises(sbcn.LimitError, match="line 2: .* 16 parts"):
        sbcn.Problem.load(write("p.toml", f"\n{key}"))


def test_many_dotted_keys(write):
    text = "".join(f"k{i}{'.a' * 12} = 1\n" for i in range(10_000))
    with pytest.raises(sbcn.LimitError, match="100,000 inner parts"):
        sbcn.Problem.load(write("p.toml", text))


def test_tags_in_comments_are_no_nesting(write):
    graph = '<graph class="regulatory"><node id="A" maxvalue="1"/></graph>'
    text = f'<gxl><!-- {"<a>" * 2000} maxvalue="500" -->{graph}</gxl>'
    assert sbcn.load(write("m.ginml", text)).nodes == ("A",)
