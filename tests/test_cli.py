import json
import os
import subprocess
import sys

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main


def test_the_report(capsys):
    assert main(["example", "example1"]) == 0
    report = capsys.readouterr().out
    for part in (
        "7/2 (3.5) a step, proved optimal",
        "The way in, 1 step",
        "u; mode a",
        "With all inputs at 0",
    ):
        assert part in report


def test_a_template_solves_and_is_never_overwritten(tmp_path, capsys):
    assert main(["example", "example1", "--write", str(tmp_path)]) == 0
    capsys.readouterr()
    problem, output = tmp_path / "example1.toml", tmp_path / "c.json"
    assert main(["solve", str(problem), "--json", "--method", "karp", "--output", str(output)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["average_cost"], result["transient_cost"], result["optimal"]) == (
        "7/2",
        "5",
        True,
    )
    assert result["transient"] == [
        {"state": {"x1": 1, "x2": 1, "x3": 1}, "inputs": {"u": 1}, "mode": "a", "cost": "9"}
    ]
    assert sbcn.Controller.load(output).method == "karp"
    assert main(["solve", str(problem), "--output", str(tmp_path / "example1_a.bnet")]) == 1
    problem.write_text("# edited")
    assert main(["example", "example1", "--write", str(tmp_path)]) == 1
    assert problem.read_text() == "# edited"


@pytest.mark.parametrize(
    ("model", "line", "options", "code"),
    [
        ("A, &", "", [], 3),
        ("A, !A", "colour = 1", [], 4),
        ("A, !A", 'constraints = ["!A"]', [], 5),
        ("A, !A", "", ["--memory-limit", "1B", "--method", "howard"], 6),
        ("A, !A", "", ["--memory-limit", "4"], 4),
        ("A, !A", "", ["--output", "loop.pdf"], 1),
    ],
)
def test_exit_codes(write, capsys, model, line, options, code):
    write("net.bnet", model)
    path = write("p.toml", f'model = "net.bnet"\ninitial = []\n{line}\n[cost]\nA = 1\n')
    assert main(["solve", str(path), *options]) == code
    output = capsys.readouterr()
    assert output.out == "" and output.err.startswith("colomoto-sbcn: error: ")


def test_a_small_problem_never_meets_the_compiler(tmp_path):
    script = (
        "import sys; from colomoto_sbcn.cli import main; main(['example', 'tlgl']);"
        "print({'numba', 'pandas', 'libsbml', 'matplotlib'} & set(sys.modules))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.stdout.endswith("set()\n") and "1 a step, proved optimal" in run.stdout
