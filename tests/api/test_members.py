"""Which files make which members, and members that lack a drug's target."""

import math
import re
from pathlib import Path

import pytest
from pytest import approx

import colomoto_sbcn as sbcn

BND = "Node Signal { rate_up = 0; rate_down = 0; }\nNode Out { rate_up = Signal ? $k : 0; }\n"
BASE = "$k = 1; Signal.istate = 1; Out.istate = 0;\n"


@pytest.fixture
def folder(tmp_path):
    def make(name, files):
        (tmp_path / name).mkdir()
        for file, text in files.items():
            (tmp_path / name / file).write_text(text)
        return tmp_path / name

    return make


@pytest.fixture
def layered(write):
    net = sbcn.load(write("m.bnd", BND), cfg=[write("base.cfg", BASE), write("own.cfg", "$k = 9;")])
    return sbcn.Problem(net, initial="istate", horizon=1, terminal_cost={"Out": 1})


def costs(problem, models, treatment=None):
    return (
        sbcn.evaluate(sbcn.Cohort.from_models(problem, models), treatment).members["cost"].to_dict()
    )


def test_a_members_file_replaces_only_the_last_of_the_problems(layered, folder):
    patients = folder("p", {"p1.cfg": "$k = 2;", "p2.cfg": "", "base.cfg": BASE})
    expected = approx({"p1": 1 - math.exp(-2), "p2": 1 - math.exp(-1)})
    files = [patients / "p1.cfg", patients / "p2.cfg"]
    for models in (patients, files, {file.stem: file for file in files}):
        assert costs(layered, models) == expected


def test_a_bnd_and_its_cfg_are_one_member(layered, folder):
    mutant = folder("m", {"mutant.bnd": BND.replace("Signal ?", "!Signal ?"), "mutant.cfg": BASE})
    assert costs(layered, sorted(mutant.iterdir())) == costs(layered, mutant) == {"mutant": 0}
    (mutant / "p3.cfg").write_text(BASE)
    for models in (mutant, sorted(mutant.iterdir()), [mutant / "mutant.cfg"]):
        with pytest.raises(sbcn.ModelError, match=r"\.cfg is ambiguous.*mutant\.bnd beside it"):
            sbcn.Cohort.from_models(layered, models)


def test_whatever_load_reads_can_be_a_member(folder):
    files = {"one.txt": "K *= True\nG *= K\n", "two.csv": "K, 1\nG, !K\n"}
    members = folder(
        "m", files | {"weights.csv": "one, 1\ntwo, 1\n", "README.txt": "Two (2) models"}
    )
    problem = sbcn.Problem(sbcn.load(members / "one.txt"), initial=[], cost={"G": 1})
    with pytest.warns(UserWarning, match=r"no models: .*README\.txt, .*weights\.csv"):
        assert costs(problem, members) == {"one": 1, "two": 0}
        (members / "three.txt").write_text("K *= True\nG *= (K\n")
        with pytest.raises(sbcn.ModelError, match='member "three".*line 2'):
            costs(problem, members)


def test_a_member_without_names_takes_those_of_the_problem():
    text = (Path(sbcn.__file__).parent / "examples" / "arrest.sbml").read_text()
    bare = re.sub(r'(?<=[">])E2F(?=["<])', "S_1", text)
    net = sbcn.load(bare.replace('id="S_1"', 'id="S_1" qual:name="E2F"'), use_names=True)
    problem = sbcn.Problem(net, initial=["ERK", "Mdm2", "E2F"], cost={"E2F": 1})
    assert costs(problem, {"mutant": bare}) == {"mutant": 1}


MODELS = {"a": {"K": "1", "L": "1", "G": "K & L"}, "b": {"K": "1", "G": "K"}}
KEYS = {"initial": ["K", "L"], "horizon": 4, "terminal_cost": {"G": 1}}


@pytest.mark.parametrize(
    ("control", "treatment", "expected"),
    [
        ({"inhibit": ["L"]}, ["L_off"], {"a": 0, "b": 1}),
        ({"drugs": {"D": {"L": 0}}, "activate": ["L"]}, ["D"], {"a": 0, "b": 1}),
        ({"drugs": {"D": {"K": 0, "L": 1}}}, ["D"], {"a": 0, "b": 0}),
    ],
)
def test_a_drug_acts_on_the_targets_that_a_member_has(control, treatment, expected, tmp_path):
    problem = sbcn.Problem(sbcn.load(MODELS["a"], **control), **KEYS)
    assert costs(problem, MODELS, treatment) == expected
    cohort = sbcn.Cohort.from_models(problem, MODELS)
    sbcn.plan(cohort).save(tmp_path / "plan.json")
    for answer in (sbcn.evaluate(cohort, treatment), sbcn.Plan.load(tmp_path / "plan.json")):
        assert "Members that lack L: b" in str(answer)
    with pytest.raises(sbcn.ModelError, match="no member has L"):
        sbcn.Cohort.from_models(problem, {"b": MODELS["b"]})


def test_so_it_does_among_problems_of_ones_own_and_in_a_screen():
    keys = KEYS | {"initial": []}
    a, b = (sbcn.Problem(sbcn.load(rules), **keys) for rules in MODELS.values())
    drugged = a.replace(net=sbcn.load(MODELS["a"], inhibit=["L"]))
    found = sbcn.evaluate(sbcn.Cohort({"b": b, "a": drugged}), ["L_off"])
    assert found.members["cost"].to_dict() == {"b": 1, "a": 0}
    with pytest.raises(sbcn.ProblemError, match="lacks the input"):
        sbcn.Cohort({"drugged": drugged, "forgotten": a})
    with pytest.warns(UserWarning, match="members that lack it: b"):
        table = sbcn.screen(sbcn.Cohort({"b": b, "a": a}), inhibit=["L"], plan={})
    assert table.loc[0, ["names", "gain"]].tolist() == ["L_off", 0.5]


def test_the_synergy_in_a_cohort_is_the_mean_of_the_members_own():
    net = sbcn.load({"A": "1", "B": "1", "G": "A"}, inhibit=["A", "B"])
    problem = sbcn.Problem(net, initial=[], horizon=5, terminal_cost={"G": 1})

    def excess(*rules):
        models = {rule: {"A": "1", "B": "1", "G": rule} for rule in rules}
        cohort = sbcn.Cohort.from_models(problem, models)
        return sbcn.dose_response(cohort, ["A_off", "B_off"], doses=[1])["bliss_excess"].item()

    assert (excess("A", "B"), excess("A", "A | B"), excess("0", "A | B")) == (0, 0.5, 1)
