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


PANEL = """\
model = { Cycling = "!Drug" }
inputs = ["Drug"]
initial = ["Cycling"]
updating = "asynchronous"
division = { Cycling = 0.5 }
pharmacology = { Drug = { ec50 = 1 } }
horizon = 4
interval = 2
[plan]
doses = [2]
[cohort]
members = { weak = {}, tough = { pharmacology = { Drug = { ec50 = 30 } } } }
"""
SPARE = "[spare]\ndivision = { Cycling = 0.01 }\n"


def printed_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def fit_the_panel(*options):
    Path("panel.toml").write_text(PANEL)
    Path("panel.csv").write_text("member,Drug,cells\nweak,0,7.4\nweak,3,2.5\ntough,3,6.5\n")
    return main(["fit", "panel.toml", "panel.csv", "--free=pharmacology", "--folds=0", *options])


def test_cells_to_spare_do_not_take_the_numbers_of_the_first_fitted_line(capsys):
    assert fit_the_panel("-q", "-o", "f.toml") == 0
    saved = Path("f.toml").read_text()
    Path("f.toml").write_text(saved + SPARE)
    assert main(["plan", "f.toml"]) == 4
    assert "each have their own pharmacology" in capsys.readouterr().err
    Path("f.toml").write_text(saved + SPARE + "pharmacology = { Drug = { ec50 = 2 } }\n")
    assert 0.9 < printed_json(capsys, "plan", "f.toml")["spared_viability"] < 1


def test_a_saved_fit_is_replaced_only_until_it_is_edited(capsys):
    assert fit_the_panel("-q", "-o", "f.toml") == 0
    Path("f.toml").write_bytes(Path("f.toml").read_bytes().replace(b"\n", b"\r\n"))
    assert fit_the_panel("-q", "-o", "f.toml") == 0
    edited = Path("f.toml").read_text().replace("horizon = 4", "horizon = 6")
    Path("f.toml").write_text(edited)
    assert fit_the_panel("-q", "-o", "f.toml") == 1
    assert "has been edited since" in capsys.readouterr().err
    assert Path("f.toml").read_text() == edited


def test_one_member_of_a_file_can_be_taken_alone(capsys):
    Path("panel.toml").write_text(PANEL)
    tough = sbcn.plan(sbcn.Cohort.load("panel.toml")["tough"], doses=[2])
    found = printed_json(capsys, "plan", "panel.toml", "--member", "tough")
    assert found["cells"] == pytest.approx(tough.cells) and "members" not in found
    assert main(["dose-response", "panel.toml", "Drug", "--member", "tuogh"]) == 4
    assert main(["evaluate", "p.toml", "--member", "tough"]) == 4
    errors = capsys.readouterr().err
    assert 'mean "tough"' in errors and "--member needs a table [cohort]" in errors


def test_evaluate_tells_how_the_cells_to_spare_fare(capsys):
    Path("panel.toml").write_text(PANEL + SPARE)
    planned = printed_json(capsys, "plan", "panel.toml", "-o", "best.csv")
    evaluating = ["evaluate", "panel.toml", "--schedule", "best.csv"]
    found = printed_json(capsys, *evaluating)
    assert found["spared_viability"] == pytest.approx(planned["spared_viability"])
    assert main(evaluating) == 0
    assert "(at least 90% is asked)" in capsys.readouterr().out


@pytest.mark.filterwarnings("default")
def test_raw_counts_are_warned_of_even_without_a_report(capsys):
    Path("panel.toml").write_text(PANEL)
    Path("raw.csv").write_text("Drug,cells\n0,7400\n3,2500\n")
    assert main(["fit", "panel.toml", "raw.csv", "--free=growth", "--folds=0", "-q"]) == 0
    assert "warning: The values of cells look like raw counts" in capsys.readouterr().err
