"""Test what all subcommands share: their options, their JSON, and the wording of their advice."""

import json
import re
from pathlib import Path

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.advice import option, spelled
from colomoto_sbcn.cli import main
from colomoto_sbcn.cli.options import read_options
from colomoto_sbcn.parallel.tasks import Workplace, work

PROBLEM = """\
model = { A = "Drug" }
inputs = ["Drug"]
initial = []
horizon = 4
terminal_cost = { "!A" = 1 }
"""
TIMED = f'{PROBLEM}updating = "asynchronous"\ninterval = 2\n'
JOBS = [
    ["solve", "p.toml"],
    ["plan", "p.toml"],
    ["evaluate", "p.toml", "--schedule", "s.csv"],
    ["screen", "p.toml", "--drugs", "Drug"],
    ["screen", "p.toml", "--drugs", "Drug", "--plan"],
    ["dose-response", "p.toml", "Drug", "--doses", "0", "1"],
    ["compare", "p.toml", "t.csv"],
    ["fit", "p.toml", "t.csv", "--free", "rates", "--folds", "0"],
]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(f"{PROBLEM}interval = 2\n")
    Path("timed.toml").write_text(TIMED)
    Path("s.csv").write_text("start,end,Drug\n0,4,1\n")
    Path("t.csv").write_text("Drug,time,A\n1,1,0.39\n1,2,0.63\n1,4,0.86\n")


def printed(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


@pytest.mark.parametrize("job", JOBS, ids=" ".join)
def test_every_job_takes_the_shared_options(job, capsys):
    found = printed(capsys, *job, "--updating", "asynchronous")
    assert found == printed(capsys, job[0], "timed.toml", *job[2:])
    head = {"format": "colomoto-sbcn report", "version": 1, "command": job[0]}
    assert head.items() < found.items()
    assert main([job[0], "timed.toml", *job[2:], "-q", "-o", "out.json"]) == 0
    assert capsys.readouterr().out == ""
    if job[0] not in ("solve", "plan"):  # these save the controller or the plan itself
        assert json.loads(Path("out.json").read_text()) == found


def test_updating_reaches_the_members_and_the_cells_to_spare(capsys):
    text = "rates = { A = 2 }\ndivision = { A = 0.1 }\n[spare]\nrates = { A = 3 }\n"
    members = "[cohort.members]\nslow = { rates = { A = 1 } }\nfast = {}\n"
    Path("timed.toml").write_text(TIMED + text + members)
    assert main(["plan", "timed.toml", "--updating", "synchronous"]) == 0
    out, err = capsys.readouterr()
    assert "hold for synchronous updating" in out and "ignores the problem's rates" in err


def test_the_rows_of_a_screen_as_json(capsys):
    best, untreated = printed(capsys, "screen", "p.toml", "--drugs", "Drug", "--plan")["rows"]
    assert (best["targets"], untreated["targets"]) == (["Drug"], [])
    assert best["schedule"][-1]["doses"] == {"Drug": 1}
    assert (float(best["total_cost"]), float(untreated["total_cost"])) == (0, 1)


def test_each_example_does_its_job(capsys):
    found = printed(capsys, "example", "--method", "exact", "priming", "--max-changes", "1")
    assert [phase["doses"] for phase in found["schedule"]] == [{"Primed_on": 1}, {"Toxin": 1}]
    plate = read_options(["example", "plate", "--folds", "0"])
    assert (plate.command, plate.free, plate.folds) == ("fit", ["growth", "pharmacology"], 0)
    assert read_options(["example", "plate", "--free", "rates"]).free == ["rates"]


def test_evaluate_takes_a_saved_controller(capsys):
    solved = printed(capsys, "solve", "timed.toml", "-o", "c.json")
    found = printed(capsys, "evaluate", "timed.toml", "--controller", "c.json")
    assert found["total_cost"] == pytest.approx(solved["total_cost"]) and found["total_cost"] < 0.1
    Path("report.json").write_text(json.dumps(solved))
    assert main(["evaluate", "timed.toml", "--controller", "report.json"]) == 4
    assert "not a plan or a controller" in capsys.readouterr().err


def test_only_treated_cells_are_called_treated(capsys):
    assert main(["evaluate", "p.toml"]) == 0
    assert not re.search(r"\btreated", capsys.readouterr().out)
    assert main(["evaluate", "p.toml", "--schedule", "s.csv"]) == 0
    assert re.search(r"\btreated", capsys.readouterr().out)


@pytest.mark.parametrize(
    "line",
    [
        "",
        "plan p.toml --colour",
        "plan p.toml --time-limit nan",
        "plan p.toml --max-changes -1",
        "plan p.toml --min-viability 90",
        "plan p.toml --seed 0.5",
        "plan p.toml --members m.txt",
        "evaluate p.toml --runs 1",
        "solve p.toml --updating sometimes",
        "screen p.toml",
        "screen p.toml --drugs Drug --price dear",
        "dose-response p.toml Drug --doses -1",
        "dose-response p.toml Drug --readout A=much",
        "compare p.toml t.csv --folds 1",
        "fit p.toml t.csv --free speed",
        "example priming --method karp",
        "example priming --write here --json",
    ],
)
def test_a_bad_option_exits_with_2(line, capsys):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("colomoto-sbcn: error: ")


@pytest.mark.parametrize(
    ("more", "line", "advice"),
    [
        ("", "solve p.toml", "--plot and --output FILE.csv give"),
        ("", "solve p.toml --method howard --memory-limit 1B", "Raise --memory-limit"),
        ("", "plan p.toml --worst", "--worst picks"),
        ("", "compare p.toml t.csv --folds 9", "Use --folds 3"),
        ("division = { A = 0.1 }", "solve p.toml", "Use `colomoto-sbcn plan`"),
        ("pharmacology = { Drug = { ec50 = 2 } }", "plan p.toml", 'doses = { "Drug" = ['),
    ],
)
def test_advice_is_for_the_command(more, line, advice, capsys):
    Path("p.toml").write_text(TIMED + more)
    main(line.split())
    text = "".join(capsys.readouterr())
    assert advice in text and not re.search(r"\w\(\)|\w=|_limit", text)


def test_python_keeps_its_advice_and_users_their_text(capsys):
    Path("p.toml").write_text(TIMED + "division = { A = 0.1 }")
    assert main(["screen", "p.toml", "--inhibit", "plan() time_limit=1"]) == 4
    assert '"plan() time_limit=1"' in capsys.readouterr().err
    with pytest.raises(sbcn.ProblemError, match=r"Use plan\(\)"):
        sbcn.solve(sbcn.Problem.load("p.toml"))


def test_a_worker_words_its_advice_as_its_caller_does():
    class Job:
        def answer(self, task, _):
            return option(task)

    assert work(Job(), "seed", Workplace(spellings={"seed": "--seed"})) == "--seed"
    with spelled({"seed": "--seed"}):
        assert work(Job(), "seed", Workplace()) == "seed"
