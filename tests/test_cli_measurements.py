import json
from pathlib import Path

import pandas as pd
import pytest
from plates import made_up_plate

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main
from colomoto_sbcn.fitting.response import Response

PROBLEM = """\
model = { A = "Drug" }
inputs = ["Drug"]
initial = []
updating = "asynchronous"
horizon = 4
interval = 2
terminal_cost = { "!A" = 1 }
[plan]
max_changes = 1
time_limit = 20.5
"""
TABLE = "Drug,time,A\n1,0.5,0.22\n1,1,0.39\n1,2,0.63\n1,3,0.78\n1,4,0.86\n"  # a rate of 0.5
FIT = ["fit", "p.toml", "t.csv", "--free", "rates=A"]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROBLEM)
    Path("t.csv").write_text(TABLE)


def test_the_bundled_plate_is_made_as_it_says(capsys):
    assert main(["example", "plate", "--write", "."]) == 0
    assert (
        "colomoto-sbcn fit plate.toml plate.csv --free growth pharmacology"
        in capsys.readouterr().out
    )
    made = made_up_plate()
    pd.testing.assert_frame_equal(pd.read_csv("plate.csv"), made, check_dtype=False, rtol=0.01)


def test_compare(capsys):
    outputs = ["--output", "c.csv", "--output", "c.json", "--plot", "c.svg"]
    assert main(["compare", "p.toml", "t.csv", "--folds", "2", "--json", *outputs]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = sbcn.compare(sbcn.Problem.load("p.toml"), "t.csv", folds=2)
    assert printed == json.loads(Path("c.json").read_text())
    assert (printed["rmse"], printed["baselines"]) == (expected.rmse, expected.baselines)
    assert list(pd.read_csv("c.csv")["predicted"]) == pytest.approx(
        list(expected.table["predicted"])
    )
    assert "<svg" in Path("c.svg").read_text()


def test_fit_saves_what_plan_reads(capsys):
    outputs = ["--output", "f.toml", "--output", "f.csv", "--held-out", "h.csv"]
    assert main([*FIT, "--folds", "2", *outputs, "--cohort", "c.toml", "--cohort-size", "3"]) == 0
    assert "rate up of A" in capsys.readouterr().out
    up, _ = sbcn.Problem.load("f.toml").rates["A"]
    assert up == pytest.approx(0.5, rel=0.05)
    assert pd.read_csv("f.csv", index_col=0).loc["rate up of A", "value"] == pytest.approx(up)
    assert list(pd.read_csv("h.csv")["measured"]) == [0.22, 0.39, 0.63, 0.78, 0.86]
    assert len({member.rates["A"] for member in sbcn.Cohort.load("c.toml").values()}) == 3
    assert main(["plan", "c.toml"]) == 0
    assert "at most 1 change" in capsys.readouterr().out


def test_ctrl_c_saves_the_best_fit_so_far(monkeypatch, capsys):
    linearised, calls = Response.linearised, []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) > 2:
            raise KeyboardInterrupt
        return linearised(*arguments)

    monkeypatch.setattr(Response, "linearised", interrupted)
    assert (
        main([*FIT, "--json", "--output", "f.toml", "--plot", "f.pdf", "--cohort", "c.toml"]) == 0
    )
    out, err = capsys.readouterr()
    assert (json.loads(out)["stopped_by"], json.loads(out)["held_out"]) == ("Ctrl-C", None)
    assert sbcn.Problem.load("f.toml").rates["A"][0] < 0.8
    assert "f.pdf is not written" in err and "c.toml is not written" in err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--output", "t.csv"], "one of this job's own files"),
        (["--output", "p.toml"], "one of this job's own files"),
        (["--output", "mine.toml"], "a problem file of your own"),
        (["--output", "x.csv", "--held-out", "x.csv"], "one of this job's own files"),
        (["--output", "s.csv"], "a schedule that the table names"),
        (["--output", "x.bnet"], "ends in .toml, .csv or .json"),
        (["--folds", "0", "--plot", "x.pdf"], "they need folds"),
        (["--cohort", "c.toml", "--cohort-size", "0"], "--cohort-size: give a whole number of 1"),
        (["--free", "speed"], '"speed"'),
    ],
)
def test_nothing_is_lost_by_a_bad_option(more, message, capsys):
    Path("mine.toml").write_text(PROBLEM)
    Path("s.csv").write_text("start,end,Drug\n0,2,1\n")
    Path("t.csv").write_text("schedule,time,A\ns.csv,1,0.4\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main([*FIT, "--folds", "0", *more] if "--free" in more else [*FIT, *more]) != 0
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}
