"""Saving never costs a user a file, a result, or the plain meaning of a name."""

import json

import pytest
from dishes import PROBLEM_FILE

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

TIMED = sbcn.example("arrest").replace(updating="asynchronous")


def test_a_companion_file_that_we_did_not_write_is_never_replaced(write, tmp_path):
    controller, bnd = sbcn.solve(TIMED), tmp_path / "line.bnd"
    controller.save(bnd)
    controller.save(bnd)
    bnd.unlink()
    for text in ((tmp_path / "line.cfg").read_text() + "$k = 3;\n", "$k = 3; // measured\n", ""):
        cfg = write("line.cfg", text)
        with pytest.raises(sbcn.SBCNError, match=r"line\.cfg would be replaced"):
            controller.save(bnd)
        assert main(["example", "arrest", "--updating", "asynchronous", "--output", str(bnd)]) == 1
        assert cfg.read_text() == text and not bnd.exists()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("loop.bnet", lambda path: sbcn.solve(TIMED).save(path)),
        ("loop.bnd", lambda path: sbcn.solve(TIMED).save(path)),
        ("graph.sif", lambda path: sbcn.ostg(sbcn.example("arrest")).save(path)),
        ("table.tsv", lambda path: sbcn.Schedule([]).to_dataframe().to_csv(path)),
        ("rows.jsonl", lambda path: sbcn.screen(TIMED, inhibit=["E2F"], checkpoint=path)),
    ],
)
def test_a_write_protected_file_is_refused(write, tmp_path, name, save):
    write(name, "").chmod(0o444)
    with pytest.raises(sbcn.SBCNError, match="write-protected"):
        save(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == [""]


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (["example", "arrest"], "--output a.sbml --output b.bnet --plot c.png --plot d.svg"),
        (["plan", "p.toml"], "--output a.json --output b.csv --members c.csv --members d.csv"),
        (["evaluate", "p.toml"], "--output a.json --output b.csv"),
        (["screen", "p.toml", "--inhibit", "Marker"], "--output a.csv --output b.csv"),
        (["init", "m.bnet"], "--output a.toml --output b.toml"),
    ],
)
def test_every_output_is_written(write, tmp_path, monkeypatch, command, options):
    write("p.toml", PROBLEM_FILE + "[cohort]\nmembers = { a = {} }\n")
    write("m.bnet", "A, !A\n")
    monkeypatch.chdir(tmp_path)
    assert main([*command, *options.split()]) == 0
    assert all((tmp_path / name).stat().st_size for name in options.split()[1::2])


def test_a_name_is_no_formula_in_any_table():
    net = sbcn.load({"=A": "1"}, drugs={"=1+1": {"=A": 0}}, inhibit=["=A"])
    problem = sbcn.Problem(net, initial=[], horizon=2, terminal_cost={'"=A"': 1})
    best = sbcn.plan(problem, doses={"=A_off": []})
    tables = [own.to_dataframe() for own in (best, best.schedule, sbcn.solve(problem))]
    for table in (*tables, tables[0].round(2)):
        assert '"\'=1+1"' in table.to_csv()
    assert '"\'=A"' in best.final.to_csv()
    assert '"\'=A_on"' in sbcn.screen(problem, activate=["=A"]).to_csv()


def screened(path, **keys):
    net = sbcn.load({"A": "1", "Growth": "A"})
    problem = sbcn.Problem(net, initial=[], horizon=3, terminal_cost={"Growth": 1})
    return sbcn.screen(problem, inhibit=["A"], plan={"method": "exact"} | keys, checkpoint=path)


@pytest.mark.parametrize("raised", [{}, {"memory_limit": "1GB"}])
def test_rows_that_met_the_memory_limit_are_solved_again_under_a_higher_one(tmp_path, raised):
    path = tmp_path / "rows.jsonl"
    for _ in range(2):
        assert set(screened(path, memory_limit=1000)["status"]) == {"limit"}
    assert len(path.read_text().splitlines()) == 1 + 2
    assert list(screened(path, **raised)["total_cost"]) == [0, 1]


@pytest.mark.parametrize("damage", [{"held_cost": "7"}, {"prices": {}}, {"status": "limit"}])
def test_a_damaged_row_is_noticed(tmp_path, damage):
    screened(path := tmp_path / "rows.jsonl")
    *lines, last = path.read_text().splitlines()
    path.write_text("\n".join([*lines, json.dumps(json.loads(last) | damage), ""]))
    with pytest.raises(sbcn.ProblemError, match="line 3: damaged"):
        screened(path)
