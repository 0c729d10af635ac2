"""Plans for growing cells agree with the published questions, a published optimum and LNCaP."""

import json
import math

import pytest
from published import SHARED, needs_shared, published_problem
from pytest import approx

import colomoto_sbcn as sbcn

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no rule|the change lasts)")

CASES = SHARED / "cultures"
LINES = (CASES / "questions.jsonl").read_text().splitlines() if CASES.is_dir() else []
QUESTIONS = list(map(json.loads, LINES))


@needs_shared
@pytest.mark.parametrize(
    "question",
    [
        pytest.param(q, id=q["name"], marks=[pytest.mark.slow] * (n % 8 > 0))
        for n, q in enumerate(QUESTIONS)
    ],
)
def test_question(question):
    problem, options = (
        published_problem(question["problem"]).replace(**question["with"]),
        question["plan"],
    )
    if "spare" in question:
        options = options | {"spare": problem.replace(**question["spare"])}
    members = {name: problem.replace(**own) for name, own in question.get("members", {}).items()}
    plan = sbcn.plan(sbcn.Cohort(members, question["weights"]) if members else problem, **options)
    known = [question.get("total_cost", question.get("average_cost")), question["no_treatment"]]
    floor = 1e-7 * ("average_cost" in question)
    if question["name"].endswith("linger"):
        assert not plan.optimal and plan.total_cost <= 1.01 * known[0]
        best = sbcn.Schedule([(problem.interval, doses) for doses in question["schedule"]])
        assert sbcn.evaluate(problem, best).total_cost == approx(known[0], rel=1e-6)
        assert sbcn.evaluate(problem, plan).total_cost == approx(plan.total_cost, rel=1e-6)
        return
    assert plan.optimal
    assert [plan.upper_bound, plan.baselines.no_treatment] == approx(known, rel=1e-6, abs=floor)


def test_the_optimum_of_gunnarsson_magnusson_and_foo(write):
    modes, death = {}, {}
    for dose in range(11):
        write(f"c{dose}.cfg", "T.istate = 0;\n")
        rates = f"rate_up = {0.0004 * (1 + dose):.4f}; rate_down = 0.004;"
        modes[f"c{dose}"] = write(f"c{dose}.bnd", f"Node T {{ {rates} }}\n")
        death[f"!T & @c{dose}"] = 0.08 * dose / (1 + dose)
    problem = sbcn.Problem(
        sbcn.load(modes), initial={"T": {0: 0.990706, 1: 0.009294}},
        division={"!T": 0.04, "T": 0.001}, death=death, horizon=1200, interval=100,
    )  # fmt: skip
    plan = sbcn.plan(problem)
    assert plan.optimal and math.log(plan.cells) == approx(-5.44901, abs=2e-5)


@needs_shared
@pytest.mark.parametrize(
    ("horizon", "drugs", "cells", "doubt"),
    [
        (72, [], 4.175, 0.015),
        (72, ["PI3K_off", "AR_off"], 1.825, 0.015),
        pytest.param(672, ["PI3K_off", "AR_off"], 160, 0.15, marks=pytest.mark.slow),
        pytest.param(672, ["PI3K_off"], 615_000, 0.03, marks=pytest.mark.slow),
    ],
)
def test_counts_of_lncap(horizon, drugs, cells, doubt):
    problem = sbcn.Problem.load(CASES / "lncap_growth.toml").replace(horizon=horizon)
    found = sbcn.evaluate(problem, drugs, method="simulate", runs=16_000)
    assert found.cells_error < doubt * cells
    assert found.cells == approx(cells, abs=doubt * cells + 2 * found.cells_error)


@needs_shared
@pytest.mark.slow
def test_a_plan_for_lncap():
    assert sbcn.plan(sbcn.Problem.load(CASES / "lncap_growth.toml"), max_time_on=24).cells < 1.96


@needs_shared
@pytest.mark.parametrize(("half_life", "cells"), [(None, 2.461), (8, 1.861)])
def test_counts_of_lncap_at_a_concentration(half_life, cells):
    drugs = {name: {"ec50": 0.1, "half_life": half_life} for name in ("PI3K_off", "AR_off")}
    problem = sbcn.Problem.load(CASES / "lncap_growth.toml").replace(pharmacology=drugs)
    schedule = sbcn.Schedule([(12, dict.fromkeys(drugs, 2))])
    found = sbcn.evaluate(problem, schedule, method="simulate", runs=16_000)
    assert found.cells == approx(cells, abs=0.015 * cells + 2 * found.cells_error)
