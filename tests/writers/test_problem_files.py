"""A problem that is written as a file is read back as the same problem."""

import tomllib
import warnings
from fractions import Fraction
from pathlib import Path

import pytest
from chance_oracle import chance_cases, least_cost
from hypothesis import given, settings
from pandas.testing import assert_frame_equal

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.cohort import members_record
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.storage.problem import problem_to_data
from colomoto_sbcn.writers.problem import write_problem

BND = """
Node A { rate_up = B ? $k : 0.1; rate_down = 0.5; }
Node B { logic = !A; rate_up = @logic ? 2 : 0; rate_down = @logic ? 0 : 3; }
Node Division { rate_up = A ? 1 : 0; rate_down = 0; }
Node Death { rate_up = B ? $d : 0; rate_down = 0; }
"""
CFG = """$k = 1; $d = 0.1; max_time = 1; time_tick = 0.1;
[A, B].istate = 0.25 [0, 1], 0.75 [1, 0]; Division.istate = 0; Death.istate = 0;
"""
UPP = "death = Death; division = Division; steps = 3; $d u= p[(A) = (1)];\n"


def read_back(problem, path, **keys):
    write_problem(members_record(problem), path, **keys)
    return type(problem).load(path)


def all_but_the_rules(problem):
    data = problem_to_data(problem_record(problem))
    return data | {"modes": [(mode, model["max_levels"]) for mode, model in data["modes"]]}


def check_same(problem, path, treatment=None):
    loaded = read_back(problem, path)
    assert all_but_the_rules(loaded) == all_but_the_rules(problem)
    assert loaded.network.labels == problem.network.labels
    tables = (sbcn.evaluate(own, treatment).to_dataframe() for own in (loaded, problem))
    assert_frame_equal(*tables, rtol=1e-6)
    return tomllib.loads(Path(path).read_text(encoding="utf-8"))


def dish(**keys):
    net = sbcn.load(
        {"A": "S & !B", "B": "A ^ C", "C": "B | M", "M": "M"},
        inhibit=["A"],
        fixed={"M": 0},
        drugs={"Drug (2 µM)": {"B": 0, "C": 1}},
    )
    joint = {("A", "B"): {(0, 1): Fraction(1, 3), (1, 0): Fraction(2, 3)}}
    usual = {
        "initial": joint | {"S": {0: 0.2, 1: 0.8}, "C": 0},
        "updating": "asynchronous",
        "rates": {"A": [0.123456, 2]},
        "noise": {"S": [0.01, 0.2], "C": 1e-9},
        "division": {"A": 0.3},
        "death": {"!B": Fraction(1, 7)},
        "pharmacology": {"A_off": {"ec50": 1 / 3, "hill": 2, "half_life": 1.5, "unit": "µM"}},
        "horizon": Fraction(2, 3),
        "interval": Fraction(1, 3),
        "preculture": 1,
        "time_unit": 'h"\\',
    }
    return sbcn.Problem(net, **usual | keys)


def test_a_plain_model_is_written_as_rules_with_a_parameter_a_line(tmp_path):
    path = tmp_path / "fit.toml"
    table = check_same(dish(), path, {"A_off": 2})
    assert table["model"]["A"] in ("S & !B", "!B & S")
    lines = path.read_text(encoding="utf-8").splitlines()
    assert {"A = [0.123456, 2]", "S = { 0 = 0.2, 1 = 0.8 }"} <= set(lines)
    assert '"A, B" = { "0, 1" = "1/3", "1, 0" = "2/3" }' in lines


@pytest.mark.parametrize("name", ["example1", "arrest", "priming"])
def test_the_examples(name, tmp_path):
    problem = sbcn.example(name)
    check_same(problem, tmp_path / "saved.toml")


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": "all", "sensors": [], "max_active": 0},
        {"initial": ["10*", "011"], "constraints": ["A_off -> B"], "discount": Fraction(2, 3)},
        {"target": "C", "terminal_cost": {"A": "1/3"}},
        {"disturbances": {"C": 0.1}, "worst_case": True},
        {"horizon": 4, "interval": 2, "washout": "settled", "noise": 0.125},
    ],
)
def test_the_other_keys(keys, tmp_path):
    net = sbcn.load({"A": "!B", "B": "A", "C": "A & B"}, inhibit=["A"])
    problem = sbcn.Problem(net, **{"initial": [], "cost": {"B": 1}} | keys)
    assert all_but_the_rules(read_back(problem, tmp_path / "p.toml")) == all_but_the_rules(problem)


@settings(max_examples=15)
@given(chance_cases())
def test_random_problems_keep_their_optimum(tmp_path_factory, case):
    expected = least_cost(case)
    if expected is not None:
        with warnings.catch_warnings(action="ignore"):
            loaded = read_back(case.problem(), tmp_path_factory.mktemp("p") / "p.toml")
        assert sbcn.solve(loaded).average_cost == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.parametrize("upp", [None, False])
def test_a_maboss_model_with_scaled_rates_outlives_its_files(upp, tmp_path):
    files = {tmp_path / f"m.{kind}": text for kind, text in {"bnd": BND, "cfg": CFG}.items()}
    files[tmp_path / "m.upp"] = UPP
    for path, text in files.items():
        path.write_text(text)
    net = sbcn.load(tmp_path / "m.bnd", cfg=[tmp_path / "m.cfg", {"k": 4}], upp=upp, inhibit=["B"])
    problem = sbcn.Problem(net, initial="istate", terminal_cost={"A": 1}, horizon=3)
    [scaled] = sbcn.Cohort.with_random_rates(problem, fold=5, size=1).values()
    for path in files:
        path.unlink()
    table = check_same(scaled, tmp_path / "fit.toml", ["B_off"])
    assert list(table["model"]) == ["stored"]
    assert [path.name for path in tmp_path.iterdir()] == ["fit.toml"]


@pytest.mark.parametrize(
    "rules",
    [
        {"A": "A[-2] | !B", "B": "A"},
        {"A": "!target", "target": "A"},
        {"A": "!A | (Unread & !Unread)"},
        {"A": "'x/y.bnet'", "x/y.bnet": "!A"},
    ],
)
def test_a_model_that_rules_would_change_is_stored(rules, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        text = "\n".join(f"{node}, {rule}" for node, rule in rules.items())
        problem = sbcn.Problem(sbcn.load(text + "\n"), initial=["A"], cost={"A": 1}, horizon=5)
    check_same(problem, tmp_path / "p.toml")


def test_a_users_text_stays_text(tmp_path):
    odd = "a, b = 1 # \\ [c]"
    net = sbcn.load({odd: "!B", "B": f'"{odd}"'}, inhibit=[odd])
    start = {(odd, "B"): {(0, 0): 0.5, (1, 1): 0.5}}
    problem = sbcn.Problem(net, initial=start, cost={"B": 1}, horizon=3)
    check_same(problem, tmp_path / "p.toml")
    comments = ["Fitted to\nhorizon = 9\rdiscount = 0.5\0", "", "5 µM"]
    loaded = read_back(problem, tmp_path / "p.toml", comments=comments)
    assert (loaded.horizon, loaded.discount) == (3, None)
    assert "\n# horizon = 9\n" in (tmp_path / "p.toml").read_text(encoding="utf-8")


def test_a_cohort(tmp_path):
    mutants = sbcn.Cohort.from_perturbations(dish(), {"wild": {}, 'C "KO"': {"C": 0}})
    rules = {"A": "S", "B": "A", "C": "B | M", "M": "M"}
    net = sbcn.load(rules, inhibit=["A"], drugs={"Drug (2 µM)": {"B": 0, "C": 1}})
    other = dish(noise=None, rates=None).replace(net=net, others=0)
    cohort = sbcn.Cohort({**mutants, "other": other, "same": dish()}, [1, 2, 3, 1])
    loaded = read_back(cohort, tmp_path / "cohort.toml")
    assert loaded.weights == cohort.weights
    for name, member in cohort.items():
        assert all_but_the_rules(loaded[name]) == all_but_the_rules(member)
    assert_frame_equal(sbcn.evaluate(loaded).members, sbcn.evaluate(cohort).members, rtol=1e-6)


def test_what_no_file_can_hold_is_refused(tmp_path):
    path, problem = tmp_path / "p.toml", sbcn.example("priming")
    with pytest.raises(sbcn.ProblemError, match="cannot hold a Python function"):
        read_back(sbcn.example("example1").replace(cost=lambda state, inputs, mode: 1), path)
    cohort = sbcn.Cohort(
        {"a": problem.replace(max_active=1), "b": problem.replace(max_active=None)}
    )
    with pytest.raises(sbcn.ProblemError, match=r'member "b": .* its max_active differs'):
        read_back(cohort, path)
    assert not path.exists()


def test_only_a_saved_problem_is_replaced(tmp_path):
    problem = sbcn.example("priming", write=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, message in {"priming.toml": "of your own", "priming.bnet": r"as \.toml"}.items():
        with pytest.raises(sbcn.SBCNError, match=message):
            read_back(problem, tmp_path / name)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    read_back(problem, tmp_path / "fit.toml")
    assert read_back(problem.replace(horizon=8), tmp_path / "fit.toml").horizon == 8


def test_edits_of_a_stored_model_are_noticed(tmp_path):
    path = tmp_path / "p.toml"
    read_back(sbcn.Problem(sbcn.load({"A": "!A[-2]"}), initial=[], cost={"A": 1}), path)
    text = path.read_text()
    path.write_text(text.replace('"clock": null', '"clock": "A"'))
    with pytest.raises(sbcn.ProblemError, match=r"p\.toml: model\.stored: .* damaged"):
        sbcn.Problem.load(path)
    path.write_text(text + "horizon = 2\n")
    with pytest.raises(sbcn.ProblemError, match=r'"horizon" stands below \[model\]'):
        sbcn.Problem.load(path)
