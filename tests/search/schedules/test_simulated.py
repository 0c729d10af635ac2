"""Plans and evaluations by simulation, judged by the exact evaluator."""

import math

import pytest
from dishes import BEST, RULES, in_turn, priming
from hypothesis import assume, given, settings
from pytest import approx
from schedule_oracle import schedule_cases

import colomoto_sbcn as sbcn
from colomoto_sbcn.evaluation import dish
from colomoto_sbcn.search.schedules import simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*has no rule")


def test_a_simulation_finds_the_schedule_and_proves_nothing():
    plan = sbcn.plan(priming(), method="simulate")
    assert (plan.schedule, plan.optimal, plan.lower_bound) == (in_turn(), False, -math.inf)
    assert plan.total_cost == approx(BEST, abs=4 * plan.standard_error)
    assert 0 < plan.standard_error < 0.005 and plan.baselines.simulated
    assert all(plan.alternatives["standard_error"] > 0) and "20,000 fresh runs" in str(plan)


@settings(max_examples=30)
@given(schedule_cases())
@pytest.mark.filterwarnings("ignore:.*had not settled")
def test_estimates_and_choices_on_random_problems(case):
    assume(not case.free_nodes)
    problem = case.problem()
    assume(not problem.constraints)
    options = case.plan_options()
    exact, plan = (sbcn.plan(problem, method=m, **options) for m in ("exact", "simulate"))
    true = float(sbcn.evaluate(problem, plan, method="exact").upper_bound)
    estimate = plan.average_cost if case.repeats else plan.total_cost
    assert case.read(plan.schedule) in [list(schedule) for schedule in case.schedules()]
    if plan.settled:
        assert estimate == approx(true, abs=5 * plan.standard_error + 0.02 * (1 + abs(true)))
        gain = exact.baselines.best_constant - exact.upper_bound
        assert true <= exact.upper_bound + 0.1 * gain + 8 * plan.standard_error + 0.02


def test_a_seed_gives_the_same_plan_on_any_threads(monkeypatch):
    found = []
    for threads, seed in ((1, 3), (3, 3), (1, 4)):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        found.append(str(sbcn.plan(priming(interval=0.5), method="simulate", seed=seed)))
    assert found[0] == found[1] != found[2]


def test_fifty_drugs_and_twelve_intervals():
    """Each of 25 nodes harms a little, but only priming and then the toxin kill."""
    others = {f"x{i}": f"!x{(i + 1) % 25}" for i in range(25)}
    net = sbcn.load(
        RULES | others, inputs=["Toxin"], inhibit=list(others), activate=["Primed", *others]
    )
    problem = priming().replace(
        net=net, initial={"Primed": 0, "Dead": 0}, others="random", interval=0.5, horizon=6,
        cost={"x0": 0.001},
    )  # fmt: skip
    plan = sbcn.plan(problem, time_limit=30)
    assert plan.method == "simulate" and plan.total_cost < 0.14  # the best is 0.1


def test_drugs_that_cannot_reach_the_cost_are_dropped(monkeypatch):
    offered, make = [], dish.Dish.__init__
    monkeypatch.setattr(dish.Dish, "__init__", lambda *a: (offered.extend(a[2]), make(*a))[1])
    net = sbcn.load(RULES, inputs=["Toxin"], activate=["Primed", "Marker"])
    sbcn.plan(priming().replace(net=net), method="simulate")
    assert offered == ["Toxin", "Primed_on"]


def test_no_phases_are_added_for_noise():
    plan = sbcn.plan(priming(max_active=2, interval=0.5), method="simulate")
    assert plan.schedule == sbcn.Schedule([(4, ["Toxin", "Primed_on"])])


def test_constraints_hold_in_every_run():
    plan = sbcn.plan(priming(constraints=["!Marker"], washout=1), method="simulate")
    assert plan.total_cost == 1 and sbcn.evaluate(plan.problem, plan).violation == 0


def test_a_washout_that_does_not_settle_gives_a_warning():
    rules = RULES | {"Dead": "Dead | Primed", "Blink": "!Blink"}
    net = sbcn.load(rules | {"Toxin": "Toxin"}, inputs=["Toxin"])
    problem = priming(washout="settled").replace(
        net=net, initial=["Primed"], rates={"Dead": 1e-4}, terminal_cost={"!Dead": 1, "Blink": 1e-3}
    )
    with pytest.warns(UserWarning, match="had not settled"):
        assert not sbcn.plan(problem, method="simulate").settled
    with pytest.warns(UserWarning, match="had not settled"):
        assert not sbcn.evaluate(problem, method="simulate").settled


def test_a_simulated_course_agrees_with_the_exact_one():
    problem, times = priming(washout=1), [0, 0.5, 2, 2.5, 4, 5]
    exact, simulated = (
        sbcn.evaluate(problem, in_turn(), method=method, runs=20_000).to_dataframe(times)
        for method in ("exact", "simulate")
    )
    assert simulated.to_numpy() == approx(exact.to_numpy(), abs=0.015)
    assert simulated.attrs["simulated_runs"] == 20_000 and not simulated.equals(exact)


def test_a_race_among_many_drugs_keeps_to_its_memory(monkeypatch):
    sizes, race = [], simulated.Race

    def measured(dish, draw, schedules, *others):
        sizes.append(sum(schedule.nbytes for schedule in schedules))
        return race(dish, draw, schedules, *others)

    monkeypatch.setattr(simulated, "Race", measured)
    nodes = [f"x{number}" for number in range(40)]
    net = sbcn.load(dict.fromkeys(nodes, "1"), inhibit=nodes)
    keys = {"initial": nodes, "horizon": 50, "interval": 1, "max_active": 1}
    problem = sbcn.Problem(net, cost=dict.fromkeys(nodes, 1), **keys)
    sbcn.plan(problem, method="simulate", memory_limit="32MB")
    assert 1e6 < max(sizes) < 2.1e6
