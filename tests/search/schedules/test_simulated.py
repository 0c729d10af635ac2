"""Plans and evaluations by simulation, judged by the exact evaluator."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from dishes import BEST, RULES, in_turn, priming
from hypothesis import assume, given, settings
from pytest import approx
from schedule_oracle import schedule_cases

import colomoto_sbcn as sbcn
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
def test_estimates_and_choices_on_random_problems(case):
    assume(not case.free_nodes)
    problem = case.problem()
    assume(not problem.constraints)
    options = case.plan_options()
    exact, plan = (sbcn.plan(problem, method=m, **options) for m in ("exact", "simulate"))
    true = float(sbcn.evaluate(problem, plan, method="exact").upper_bound)
    estimate = plan.average_cost if case.repeats else plan.total_cost
    assert case.read(plan.schedule) in [list(schedule) for schedule in case.schedules()]
    assert estimate == approx(true, abs=5 * plan.standard_error + 1e-3 * (1 + abs(true)))
    gain = exact.baselines.best_constant - exact.upper_bound
    assert true <= exact.upper_bound + 0.1 * gain + 8 * plan.standard_error + 0.02
    assert (plan.alternatives["loss"] >= 0).all()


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
    plan = sbcn.plan(problem, time_limit=math.inf)
    assert plan.method == "simulate" and plan.total_cost < 0.14  # the best is 0.1


def test_drugs_that_cannot_reach_the_cost_change_nothing():
    net = sbcn.load(RULES, inputs=["Toxin"], activate=["Primed", "Marker"])
    assert sbcn.plan(priming().replace(net=net), method="simulate").schedule == in_turn()


def test_no_phases_are_added_for_noise():
    plan = sbcn.plan(priming(max_active=2, interval=0.5), method="simulate")
    assert plan.schedule == sbcn.Schedule([(4, ["Toxin", "Primed_on"])])


def test_constraints_hold_in_every_run():
    plan = sbcn.plan(priming(constraints=["!Marker"], washout=1), method="simulate")
    assert plan.total_cost == 1 and sbcn.evaluate(plan.problem, plan).violation == 0


def slow_to_die(rate):
    rules = {"Primed": "Primed", "Dead": "Dead | Primed", "Blink": "!Blink"}
    keys = {"initial": [], "updating": "asynchronous", "horizon": 4, "interval": 4}
    keys |= {"washout": "settled", "terminal_cost": {"!Dead": 1, "Blink": 1e-3}}
    return sbcn.Problem(sbcn.load(rules, activate=["Primed"]), rates={"Dead": rate}, **keys)


def test_a_slow_washout_is_followed_to_its_end():
    plan, true = sbcn.plan(slow_to_die(1e-4), method="simulate"), math.exp(-4) + 5e-4
    again = sbcn.evaluate(plan.problem, plan, method="simulate")
    for found in (plan, again):
        assert found.total_cost == approx(true, abs=4 * found.standard_error) and found.settled
        assert 1 - found.final["Dead"] == approx(found.total_cost, abs=1e-3)


def test_a_washout_that_cannot_settle_is_refused():
    problem = slow_to_die(1e-9).replace(initial=["Primed"])
    with pytest.raises(sbcn.LimitError, match="had not settled"):
        sbcn.plan(problem, method="simulate")


@pytest.mark.parametrize(
    ("rules", "node", "cost"),
    [
        ({f"c{i}": f"c{(i - 1) % 13}" for i in range(13)}, "c0", 1 / 13),
        ({"c0": "1"} | {f"c{i}": f"c{i - 1}" for i in range(1, 700)}, "c699", 1),
    ],
)
def test_without_chance_a_settled_cost_is_the_true_one(rules, node, cost):
    net = sbcn.load(rules | {"K": "1"}, inhibit=["K"])
    problem = sbcn.Problem(
        net, initial=["c0"], horizon=2, washout="settled", terminal_cost={node: 1}
    )
    plan = sbcn.plan(problem, method="simulate")
    assert (plan.total_cost, plan.standard_error) == (approx(cost, abs=1e-12), 0)


def toxic(**keys):
    """Inhibiting K works faster than inhibiting L, but may poison a cell."""
    rules = {"K": "1", "L": "1", "G": "K & L", "Tox": "Tox | !K"}
    stated = {"initial": ["K", "L", "G"], "horizon": 6, "interval": 2, "max_active": 1}
    stated |= {"updating": "asynchronous", "terminal_cost": {"G": 1}, "constraints": ["!Tox"]}
    return sbcn.Problem(sbcn.load(rules, inhibit=["K", "L"]), **stated | keys)


@pytest.mark.parametrize("rate", [1e-4, 1e-9])
def test_the_search_goes_on_without_what_is_rarely_toxic(rate):
    plan = sbcn.plan(toxic(rates={"Tox": rate, "L": 0.5}), method="simulate")
    assert plan.schedule == sbcn.Schedule([(6, ["L_off"])])
    assert "held in all 20,000 runs" in str(plan)


def test_a_rare_start_that_is_poisoned_is_found_by_the_fresh_runs():
    net = sbcn.load(
        {"K": "1", "L": "1", "G": "K & L", "Frail": "Frail", "Tox": "Frail & !K"},
        inhibit=["K", "L"],
    )
    start = {"K": 1, "L": 1, "G": 1, "Tox": 0, "Frail": {0: 0.998, 1: 0.002}}
    plan = sbcn.plan(toxic().replace(net=net, initial=start, rates={"L": 0.5}), method="simulate")
    assert plan.schedule == sbcn.Schedule([(6, ["L_off"])])


def test_the_constraints_of_a_member_of_tiny_weight_hold():
    members = {"usual": toxic(rates={"L": 0.5}, constraints=[]), "frail": toxic(rates={"L": 0.5})}
    plan = sbcn.plan(sbcn.Cohort(members, [1, 1e-9]), method="simulate")
    assert plan.schedule == sbcn.Schedule([(6, ["L_off"])])


@pytest.mark.parametrize("seconds", [0.05, 0.5, 3])
def test_a_short_search_for_the_worst_member_ends_well(ticking_clock, seconds):
    cohort = sbcn.Cohort.with_random_rates(priming(), fold=3, size=100)
    try:
        plan = sbcn.plan(cohort, worst=True, method="simulate", time_limit=seconds)
    except sbcn.LimitError as error:
        assert "too short for all 100 members" in str(error)
    else:
        assert 0 < plan.total_cost <= 1


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_under_a_budget_no_drug_is_idle_and_one_stretch_is_compared(method):
    rules = {
        "A": "1",
        "Idle": "1",
        "Lost": "Lost | !A",
        "G": "!Lost | Idle & !A & Rare",
        "Rare": "0",
    }
    problem = sbcn.Problem(
        sbcn.load(rules, inhibit=["A", "Idle"], activate=["Rare"]),
        initial=["A", "Idle", "G"], updating="asynchronous", horizon=6, interval=1,
        terminal_cost={"G": 1},
    )  # fmt: skip
    plan = sbcn.plan(problem, max_time_on=2, method=method)
    assert {name for _, doses in plan.schedule.phases for name in doses} == {"A_off"}
    assert "Best single stretch: A_off to 2, then nothing to 6" in " ".join(str(plan).split())


def test_a_screen_tries_a_set_without_its_useless_drug_once(monkeypatch):
    rules = {"A": "1", "B": "1", "First": "0", "G": "A | !B & First"}
    problem = sbcn.Problem(sbcn.load(rules), initial=list(rules), horizon=2, terminal_cost={"G": 1})
    races, losses = [], simulated.Race.losses

    def counted(race, *runs):
        races.append(any(own[:, :-1].sum(axis=1).max() == 2 for own in race._schedules))
        return losses(race, *runs)

    monkeypatch.setattr(simulated.Race, "losses", counted)
    monkeypatch.setattr(simulated.SimulatedPlanner, "_try_constants", give_all_drugs)
    keys = {"max_changes": 0, "method": "simulate"}
    with ThreadPoolExecutor(1) as here:
        table = sbcn.screen(problem, inhibit=["A", "B"], plan=keys, executor=here)
    [pair] = table[table["targets"] == ("A_off", "B_off")]["schedule"]
    assert (pair, sum(races)) == (sbcn.Schedule([(2, ["A_off"])]), 1)


def give_all_drugs(planner):
    """Stand for a race in which noise has favoured a useless drug."""
    schedule = planner._space.nothing.copy()
    schedule[:, :-1] = 1
    planner._found = dict.fromkeys(planner._found, schedule)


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

    def measured(trials, schedules, *others):
        sizes.append(sum(schedule.nbytes for schedule in schedules))
        return race(trials, schedules, *others)

    monkeypatch.setattr(simulated, "Race", measured)
    nodes = [f"x{number}" for number in range(40)]
    net = sbcn.load(dict.fromkeys(nodes, "1"), inhibit=nodes)
    keys = {"initial": nodes, "horizon": 50, "interval": 1, "max_active": 1}
    problem = sbcn.Problem(net, cost=dict.fromkeys(nodes, 1), **keys)
    sbcn.plan(problem, method="simulate", memory_limit="32MB")
    assert 1e6 < max(sizes) < 2.1e6
