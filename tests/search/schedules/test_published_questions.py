"""Plans agree with the published questions, the myeloid table and the published cases."""

from itertools import permutations

import pytest
from published import QUESTIONS, SHARED, needs_shared, published_problem
from pytest import approx

import colomoto_sbcn as sbcn

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore:.*has no rule")]

CASES = SHARED / "schedules"


def near(value):
    return approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "question",
    [
        pytest.param(q, id=q["name"], marks=[pytest.mark.slow] * (n % 6 > 0 or "at_most" in q))
        for n, q in enumerate(QUESTIONS)
    ],
)
def test_question(question):
    problem = published_problem(question["problem"]).replace(**question["with"])
    members = {name: problem.replace(**own) for name, own in question.get("members", {}).items()}
    plan = sbcn.plan(sbcn.Cohort(members) if members else problem, **question["plan"])
    assert plan.optimal and plan.baselines.best_constant == near(question["best_constant"])
    if "at_most" in question:
        assert plan.total_cost <= question["at_most"] + 1e-6 * max(1, abs(question["at_most"]))
    else:
        assert plan.upper_bound == near(question.get("total_cost", question.get("average_cost")))
    if "with_feedback" in question:
        assert sbcn.solve(problem).upper_bound == near(question["with_feedback"])


FATES = {
    "Ery": ["EKLF", "FOG1", "GATA1", "SCL"],
    "Meg": ["FOG1", "Fli1", "GATA1", "SCL"],
    "Mono": ["EgrNab", "PU1", "cJun"],
    "Gran": ["CEBPa", "Gfi1", "PU1"],
}
SIZES = [(1, 0), (1, 0), (2, 0.875), (1, 0), (1, 0), (2, 0.875)]
SIZES += [(3, 0.5), (2, 0), (2, 0), (3, 0.5), (2, 0), (1, 0)]
"""The fewest drugs that convert all cells, and the share with one fewer, for each pair of fates."""


@pytest.mark.parametrize(
    ("start", "goal", "size", "share"),
    [
        pytest.param(*pair, *row, marks=[pytest.mark.slow] * (row[0] > 1))
        for pair, row in zip(permutations(FATES, 2), SIZES, strict=True)
    ],
)
def test_the_myeloid_table(start, goal, size, share):
    nodes = sbcn.load(CASES / "myeloid.bnet").nodes
    there = " & ".join("!" * (node not in FATES[goal]) + node for node in nodes)
    problem = sbcn.Problem(
        sbcn.load(CASES / "myeloid.bnet", inhibit=nodes, activate=nodes),
        initial=FATES[start],
        updating="asynchronous",
        interval=30,
        horizon=30,
        washout="settled",
        terminal_cost={f"!({there})": 1},
    )
    enough, too_few = (sbcn.plan(problem, max_drugs=most) for most in (size, size - 1))
    assert enough.optimal and enough.total_cost < 1e-5
    assert too_few.optimal and 1 - too_few.total_cost == approx(share, abs=1e-4)


@pytest.mark.parametrize(
    ("phases", "apoptosis", "necrosis"),
    [([(105, ["TNF"])], 0.828, 0.111), ([(30, ["TNF"]), (30, []), (30, ["TNF"])], 0.874, 0.123)],
)
def test_pulses_of_tnf(phases, apoptosis, necrosis):
    problem = sbcn.Problem.load(CASES / "tnf.toml")
    final = sbcn.evaluate(problem, sbcn.Schedule(phases), method="simulate", runs=20_000).final
    assert [final["Apoptosis"], final["NonACD"]] == approx([apoptosis, necrosis], abs=0.012)


def test_the_order_of_drugs_matters_in_reprogramming():
    problem = sbcn.Problem.load(CASES / "collombet.toml")
    orders = [(5, ["Spi1_off"]), (15, ["Ebf1_on"])], [(10, ["Ebf1_on"]), (10, ["Spi1_off"])]
    left = [sbcn.evaluate(problem, sbcn.Schedule(own), method="simulate") for own in orders]
    assert [1 - own.total_cost for own in left] == approx([0.87, 0], abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys", "most"),
    [("tnf", {}, 0.006), ("collombet", {}, 0.03), ("lncap", {"max_drugs": 2}, 0.03)],
)
def test_plans_for_the_published_cases(name, keys, most):
    assert sbcn.plan(sbcn.Problem.load(CASES / f"{name}.toml"), **keys).total_cost < most
