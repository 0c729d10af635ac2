"""The models of a cohort, from folders, zip archives, lists and problem files."""

import csv
import json
import math
import zipfile

import pytest
from dishes import PROBLEM_FILE, in_turn, priming
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.cohort import members_record
from colomoto_sbcn.cli import main
from colomoto_sbcn.readers import collection

BND = "Node A { rate_up = $up; rate_down = 0; }\n"
BNET = "Primed, Primed\nDead, Dead | Toxin\n"


def cfg(rate, start=0):
    return f"$up = {rate};\nA.istate = {start};\n"


@pytest.fixture(params=["folder", "zip"])
def packed(request, tmp_path):
    def pack(files):
        if request.param == "zip":
            with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                for name, text in files.items():
                    archive.writestr(f"top/{name}", text)
            return tmp_path / "all.zip"
        for name, text in files.items():
            (path := tmp_path / "top" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return tmp_path / "top"

    return pack


@pytest.fixture
def rising(write):
    net = sbcn.load(write("own.bnd", BND), cfg=write("own.cfg", cfg(1)), inhibit=["A"])
    return sbcn.Problem(net, initial="istate", horizon=1, terminal_cost={"!A": 1})


def costs(cohort):
    return sbcn.evaluate(cohort).members["cost"].to_dict()


def test_settings_go_with_the_problems_own_rules(packed, rising, tmp_path):
    files = {"model.bnd": BND, "p10.cfg": cfg(2), "p2.CFG": cfg(0), "more/p3.cfg": cfg(1, start=1)}
    files |= {"other.bnd": BND.replace("$up", "3 * $up"), "other.cfg": cfg(1), ".DS_Store": ""}
    path = packed(files)
    before = sorted(tmp_path.rglob("*"))
    cohort = sbcn.Cohort.from_models(rising, path)
    expected = {"more/p3": 0, "other": math.exp(-3), "p2": 1, "p10": math.exp(-2)}
    assert costs(cohort) == approx(expected) and list(cohort) == list(expected)
    circuits = [p.network.models["default"].circuit for p in members_record(cohort).problems]
    assert circuits[0] is circuits[2] is circuits[3] is not circuits[1]
    assert sorted(tmp_path.rglob("*")) == before


def test_no_file_is_dropped_in_silence(packed):
    with pytest.warns(UserWarning, match=r"not taken as members.*notes\.txt"):
        cohort = sbcn.Cohort.from_models(
            priming(), packed({"a.bnet": BNET, "a.bn": BNET, "notes.txt": ""})
        )
    assert list(cohort) == ["a.bn", "a.bnet"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("b.bnet", "Dead, (Toxin\n", r"b\.bnet, line 1"),
        ("b.bnet", "Primed, Toxin\n", 'terminal_cost "!Dead": no node'),
        ("b.cfg", "$x = 1;", "goes with the problem's own .bnd"),
    ],
)
def test_a_member_that_cannot_be_read_is_named(packed, name, text, message):
    with pytest.raises(sbcn.SBCNError, match=f'member "b": .*{message}'):
        sbcn.Cohort.from_models(priming(), packed({"a.bnet": BNET, name: text}))


def test_lists_and_dicts(write, rising):
    base, patient = write("base.cfg", cfg(2)), write("patient.cfg", "$up = 3;")
    assert costs(sbcn.Cohort.from_models(rising, [base])) == approx({"base": math.exp(-2)})
    layered = sbcn.Cohort.from_models(rising, {"p": [base, patient]})
    assert costs(layered) == approx({"p": math.exp(-3)})
    with pytest.raises(sbcn.ModelError, match="twice"):
        sbcn.Cohort.from_models(rising, [base, base])
    with pytest.raises(sbcn.ModelError, match='member "gone": .*no such file'):
        sbcn.Cohort.from_models(rising, [base, base.with_name("gone.cfg")])
    with pytest.raises(sbcn.ModelError, match="neither a folder nor a zip"):
        sbcn.Cohort.from_models(rising, base)


def test_limits(packed, monkeypatch):
    path = packed({f"{n}.bnet": BNET + "#" * 2**19 for n in range(4)})
    if path.suffix:
        monkeypatch.setattr(collection, "MAX_UNPACKED_BYTES", 2**20)
        with pytest.raises(sbcn.LimitError, match="unpacks to more than the limit of 1 MiB"):
            sbcn.Cohort.from_models(priming(), path)
    monkeypatch.setattr(collection, "_MOST_FILES", 3)
    with pytest.raises(sbcn.LimitError, match="20,000 members"):
        sbcn.Cohort.from_models(priming(), path)


@needs_shared
def test_the_published_cell_lines():
    folder = SHARED / "cohorts" / "prostate"
    net = sbcn.load(folder / "model.bnd", cfg=folder / "cell_lines" / "LNCaP.cfg")
    problem = sbcn.Problem(net, initial="istate", horizon=50, terminal_cost={"Proliferation": 1})
    found = costs(sbcn.Cohort.from_models(problem, folder / "cell_lines"))
    with (folder / "untreated.csv").open(newline="") as file:
        known = {row["cfg"]: float(row["Proliferation"]) for row in csv.DictReader(file)}
    assert len(found) == 8 and found == approx(
        {n: known[f"cell_lines/{n}.cfg"] for n in found}, abs=0.04
    )


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ('models = ["a.bnet", "b.bnet"]', ["a", "b"]),
        ('models = { one = "a.bnet" }\nweights = { one = 2 }', ["one"]),
        ("perturbations = { wt = {}, m = { Primed = 1 } }", ["wt", "m"]),
        ("random_rates = { fold = 1.5, size = 2, seed = 3 }", ["rates_1", "rates_2"]),
        ("members = { x = {}, y = { rates = { Dead = 0.5 } } }", ["x", "y"]),
    ],
)
def test_the_table_of_a_problem_file(write, table, names):
    write("a.bnet", BNET), write("b.bnet", BNET)
    path = write("p.toml", f"{PROBLEM_FILE}[cohort]\n{table}\n")
    assert list(sbcn.Cohort.load(path)) == names
    with pytest.warns(UserWarning, match=r"\[cohort\] is left out"):
        sbcn.Problem.load(path)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "give one of models"),
        ('model = "a"', 'no key "model". Did you mean "models"'),
        ("horizon = 4", "move it above"),
        ("random_rates = 3", "random_rates must be a table"),
        ("members = { x = { horizon = 8 }, y = {} }", 'member "y": its horizon is 4'),
        ("members = { x = { inhibit = [] } }", 'member "x": no key "inhibit"'),
    ],
)
def test_a_bad_table_is_refused(write, table, message):
    with pytest.raises(sbcn.ProblemError, match=rf"p\.toml: .*{message}"):
        sbcn.Cohort.load(write("p.toml", f"{PROBLEM_FILE}[cohort]\n{table}\n"))


def test_the_commands_take_a_cohort(write, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    members = "members = { x = {}, y = { rates = { Primed = 0.2, Dead = 3 } } }"
    write("p.toml", f"{PROBLEM_FILE}[cohort]\n{members}\n")
    assert (
        main(["plan", "p.toml", "--worst", "--json", "--output", "s.csv", "--members", "m.csv"])
        == 0
    )
    data = json.loads(capsys.readouterr().out)
    assert data["worst_member"]["name"] == "y" and sbcn.Schedule.load("s.csv") == in_turn(3, 1)
    assert [row["name"] for row in data["members"]] == ["x", "y"]
    assert (tmp_path / "m.csv").read_text().startswith('"member","cost"')
    assert main(["evaluate", "p.toml", "--schedule", "s.csv"]) == 0
    assert "2 gain, 0 harmed" in capsys.readouterr().out
    assert (
        main(["screen", "p.toml", "--activate", "Dead", "--price", "0", "--max-changes", "0"]) == 0
    )
    assert capsys.readouterr().out.splitlines()[1].endswith(",Dead_on throughout")
    assert main(["solve", "p.toml"]) == 4 and "colomoto-sbcn plan" in capsys.readouterr().err
