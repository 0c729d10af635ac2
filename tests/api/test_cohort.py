"""One treatment for many members: exactly, by simulation, and on workers."""

import csv
import math
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction
from multiprocessing import get_context

import distributed
import numpy as np
import pytest
from dishes import RULES, in_turn, priming, survivors
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.cohort import members_record
from colomoto_sbcn.evaluation.batches import batches_of
from colomoto_sbcn.experiment.sampled import closed_loop

RATES = {"slow to prime": (0.2, 3), "slow to die": (3, 0.5), "plain": (1, 1)}


def paced(rates=RATES, weights=None, **keys):
    members = {n: priming(rates={"Primed": p, "Dead": d}, **keys) for n, (p, d) in rates.items()}
    return sbcn.Cohort(members, weights)


def costs_of(first, rates=RATES):
    return np.array([survivors(first, 4 - first, *own) for own in rates.values()])


def mixed():
    """The toxin kills one member, leaves one alone, and rescues the third."""
    rules = {"killed": "Toxin", "deaf": "0 & Toxin", "rescued": "!Toxin"}
    return sbcn.Cohort.from_models(priming(), {n: RULES | {"Dead": r} for n, r in rules.items()})


def test_a_cohort_reads_like_a_dict():
    cohort = sbcn.Cohort({"a": priming(), 7: priming(rates={"Dead": 2})}, {"a": 1, 7: 3})
    assert list(cohort) == ["a", "7"] and cohort[7] is cohort.members["7"] and "b" not in cohort
    assert dict(cohort.weights) == {"a": 0.25, "7": 0.75} and cohort.get("b") is None
    longer = cohort.replace(horizon=8)
    assert longer["7"].horizon == 8 and longer["7"].rates and longer.weights == cohort.weights


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(*[st.sampled_from([0.1, 0.5, 1, 4])] * 2, st.integers(1, 9)),
        min_size=1,
        max_size=4,
    ),
    st.booleans(),
)
def test_a_plan_is_the_best_for_the_mean_or_the_worst(members, worst):
    rates = {f"m{n}": own[:2] for n, own in enumerate(members)}
    weights = np.array([own[2] for own in members])
    judged = np.max if worst else lambda costs: np.average(costs, weights=weights)
    plan = sbcn.plan(paced(rates, weights), worst=worst, max_changes=1)
    assert plan.optimal and plan.total_cost == approx(
        min(judged(costs_of(t, rates)) for t in range(5))
    )
    assert plan.total_cost == approx(judged(plan.members["cost"]))


@pytest.mark.parametrize("worst", [False, True])
def test_a_simulated_plan_agrees(worst):
    exact, plan = (sbcn.plan(paced(), worst=worst, method=m) for m in ("exact", "simulate"))
    true = sbcn.evaluate(paced(), plan).members["cost"].agg("max" if worst else "mean")
    assert true == approx(exact.total_cost, abs=0.01)
    assert plan.total_cost == approx(true, abs=4 * plan.standard_error)


def test_the_worst_of_many_equal_members_is_not_biased():
    cohort = sbcn.Cohort({str(n): priming() for n in range(60)})
    true, found = survivors(2, 2), sbcn.evaluate(cohort, in_turn(), method="simulate", runs=256)
    worst = found._result.worst
    assert found.members["cost"].max() > true + 0.04
    assert worst.cost == approx(true, abs=3 * worst.standard_error) and worst.standard_error < 0.015
    plan = sbcn.plan(cohort, worst=True, method="simulate")
    assert plan.total_cost == approx(true, abs=3 * plan.standard_error)


def test_one_bad_member_among_many_is_found():
    rates = {str(n): (1, 1) for n in range(40)} | {"17": (0.2, 3)}
    plan = sbcn.plan(paced(rates), worst=True, method="simulate")
    assert plan.schedule == in_turn(3, 1) and "Worst member: 17" in " ".join(str(plan).split())


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_members_and_means(method):
    found = sbcn.evaluate(paced(weights=[1, 1, 2]), in_turn(), method=method)
    table, mean = found.members, costs_of(2) @ [0.25, 0.25, 0.5]
    assert list(table.columns[:4]) == ["cost", "standard_error", "untreated", "gain"]
    assert (abs(table["cost"] - costs_of(2)) <= 4 * table["standard_error"] + 1e-9).all()
    assert list(table["gain"]) == approx(list(1 - table["cost"])) and list(table.index) == [*RATES]
    assert found.exact == (method == "exact") == table["exact"].all()
    assert found.standard_error == approx(math.hypot(*(table["standard_error"] * table["weight"])))
    assert found.total_cost == approx(mean, abs=4 * found.standard_error + 1e-9)
    assert found.final["Dead"] == approx(1 - found.total_cost)
    assert found.to_dataframe([4])["Dead"].item() == approx(1 - mean, abs=0.02)


def test_the_report_and_the_waterfall_say_who_is_harmed():
    found = sbcn.evaluate(mixed(), ["Toxin"])
    assert list(found.members["effect"]) == ["gains", "unchanged", "harmed"]
    text = " ".join(str(found).split())
    assert "3: 1 gains, 1 harmed, 1 unchanged" in text and "Worst member: deaf, at 1" in text
    gains, costs = found.plot().axes
    assert [bar.get_height() for bar in gains.patches] == approx(list(found.members["gain"]))
    assert [label.get_text() for label in costs.get_xticklabels()] == list(mixed())
    assert len(sbcn.plan(mixed()).plot(nodes=["Dead"]).axes) == 2
    found.plot(duration=2)
    pyplot.close("all")


def test_any_treatment_and_objective():
    cohort = mixed().replace(
        updating="synchronous", interval=None, horizon=None, terminal_cost=None, cost={"!Dead": 1}
    )
    assert sbcn.evaluate(cohort, {"Toxin": "!Dead"}).average_cost == Fraction(5, 6)
    assert sbcn.evaluate(cohort, sbcn.solve(cohort["killed"])).activity["Dead"] == approx(1 / 3)
    assert sbcn.evaluate(cohort, {"Toxin": 0.5}).average_cost == approx(2 / 3)
    reached = sbcn.evaluate(cohort.replace(target="Dead"), iter(["Toxin"]))
    assert (reached.total_cost, reached.success) == (math.inf, approx(1 / 3))
    assert list(reached.members["effect"]) == ["gains", "unchanged", "harmed"] and str(reached)


def test_members_may_have_other_nodes():
    other = {"Primed": "Primed", "Dead": "Dead | Toxin & Extra", "Extra": "1"}
    found = sbcn.evaluate(sbcn.Cohort.from_models(priming(), {"a": RULES, "b": other}), ["Toxin"])
    assert list(found.final.index) == ["Primed", "Dead"] and "Extra" not in found.to_dataframe()


def test_a_constraint_of_one_member_holds_for_all():
    cohort = sbcn.Cohort({"a": priming(), "frail": priming(constraints=["!Toxin"])}, [99, 1])
    assert sbcn.plan(cohort).total_cost == 1
    assert list(sbcn.evaluate(cohort, in_turn()).members["violation"]) == [0, 1]


def test_names_stay_text(tmp_path):
    names = ["007", "=1+1", "a,b", "<b>"]
    found = sbcn.evaluate(sbcn.Cohort(dict.fromkeys(names, priming())))
    found.members.sort_values("cost").to_csv(tmp_path / "m.csv")
    with (tmp_path / "m.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["member", "007", "'=1+1", "a,b", "<b>"]
    assert '"007"' in found.members.to_csv() and "&lt;b&gt;" in found._repr_html_()


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_saved_plan_has_its_cohort(tmp_path, method):
    cohort = sbcn.Cohort({**paced(), **mixed()}, [1, 2, 3, 4, 5, 6])
    plan = sbcn.plan(cohort, worst=method == "exact", method=method)
    plan.save(tmp_path / "plan.json")
    again = sbcn.Plan.load(tmp_path / "plan.json")
    assert again.members.equals(plan.members) and str(again) == str(plan)
    assert again.problem.weights == cohort.weights
    assert sbcn.evaluate(again.problem, again).members.equals(sbcn.evaluate(cohort, plan).members)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (priming(horizon=8), 'its horizon is 8, but that of "a" is 4'),
        (priming(interval=0.5), "its interval is 0.5"),
        (priming(washout="settled"), "its washout is settled"),
        (priming(updating="synchronous"), "its updating is synchronous"),
        (
            priming().replace(net=sbcn.load(RULES, inputs=["Toxin"])),
            r"it lacks the input Primed_on",
        ),
        ("model.bnet", "a Problem is needed"),
    ],
)
def test_a_member_that_does_not_fit_is_named(other, message):
    with pytest.raises(sbcn.ProblemError, match=f'member "b": {message}'):
        sbcn.Cohort({"a": priming(), "b": other})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sbcn.Cohort({}), "at least one"),
        (lambda: sbcn.Cohort([priming()]), "dict from names"),
        (lambda: paced(weights=[1, 2]), "2 are given for 3"),
        (lambda: paced(weights=[1, 0, 1]), '"slow to die" must be above 0'),
        (lambda: paced(weights={"plain": 1}), "none is given for slow to prime"),
        (lambda: sbcn.solve(paced()), r"each member needs its own.*plan\(cohort\)"),
        (lambda: sbcn.plan(paced()).to_maboss(), "for a cohort"),
        (lambda: sbcn.plan(priming()).members, "this is one problem"),
        (lambda: sbcn.evaluate(priming(), executor=ThreadPoolExecutor()), "this is one problem"),
        (lambda: sbcn.evaluate(paced(), {"Toxin": "Gone"}), 'member "slow to prime": .*"Gone"'),
        (lambda: sbcn.Cohort.from_perturbations(priming()), "stores no perturbations"),
        (lambda: sbcn.Cohort.from_perturbations(priming(), {"m": {"X": 0}}), 'member "m": fixed'),
        (lambda: sbcn.Cohort.with_random_rates(priming(), 0.5, 3), "fold must be"),
        (lambda: sbcn.Cohort.with_random_rates(priming(), 2, 20_001), "20,000 members"),
        (lambda: sbcn.Cohort.with_random_rates(priming(updating="synchronous"), 2, 3), "need upd"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sbcn.SBCNError, match=message):
        call()


@pytest.mark.parametrize("initial", [[], "000", {"Primed": 0, "Dead": 0, "Marker": "random"}])
def test_a_mutant_starts_mutated(initial):
    cohort = sbcn.Cohort.from_perturbations(
        priming(initial=initial), {"wt": {}, "m": {"Primed": 1}}
    )
    costs = sbcn.evaluate(cohort, ["Toxin"]).members["cost"]
    assert list(costs) == approx([1, math.exp(-4)])


@needs_shared
@pytest.mark.filterwarnings("ignore")
def test_the_mutants_that_a_file_stores():
    problem = sbcn.Problem.load(SHARED / "schedules" / "collombet.toml")
    names = list(problem.network.perturbations)
    assert names and list(sbcn.Cohort.from_perturbations(problem, names[:2])) == names[:2]


def test_random_rates_are_log_uniform_about_the_given_ones():
    bnd = "Node A { rate_up = B ? 4 : 2; rate_down = 0; } Node B { rate_up = 0; rate_down = 0; }"
    problem = sbcn.Problem(sbcn.load(bnd), initial=[], horizon=0.1, terminal_cost={"!A": 1})
    for given_rate, stated in ((2, problem), (5, problem.replace(rates={"A": 5}))):
        cohort = sbcn.Cohort.with_random_rates(stated, fold=3, size=40, seed=1)
        rates = -10 * np.log(sbcn.evaluate(cohort).members["cost"])
        powers = np.log(rates / given_rate) / math.log(3)
        assert -1 <= powers.min() < -0.7 and 0.7 < powers.max() <= 1 and abs(powers.mean()) < 0.25
    again, other = (sbcn.Cohort.with_random_rates(stated, 3, 40, seed) for seed in (1, 2))
    assert again["rates_9"].rates == cohort["rates_9"].rates != other["rates_9"].rates


def test_alike_members_share_one_program(monkeypatch):
    made, make = [], closed_loop.ClosedLoop.__init__
    monkeypatch.setattr(
        closed_loop.ClosedLoop, "__init__", lambda *a: (made.append(a), make(*a))[1]
    )
    cohort = sbcn.Cohort.with_random_rates(priming(), 3, 64)
    simulated, exact = (
        sbcn.evaluate(cohort, in_turn(), method=m).members for m in ("simulate", "exact")
    )
    assert (
        len(made) == 32
        and (abs(simulated["cost"] - exact["cost"]) < 4 * simulated["standard_error"]).all()
    )


def test_a_time_limit_drops_no_member():
    cohort = sbcn.Cohort.with_random_rates(priming(), 3, 2000)
    with pytest.raises(sbcn.LimitError, match="time_limit"):
        sbcn.evaluate(cohort, in_turn(), time_limit=0.01)


def test_members_with_few_runs_share_a_program_and_others_can_go_to_workers():
    members = members_record(sbcn.Cohort.with_random_rates(priming(), 3, 8))
    assert [len(batches_of(members, runs)) for runs in (2500, 10**6, None)] == [1, 8, 8]


def test_a_pool_gives_the_same_figures():
    here = sbcn.evaluate(paced(), in_turn(), method="simulate")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = sbcn.evaluate(paced(), in_turn(), method="simulate", executor=pool)
        assert there.members.equals(here.members) and str(there) == str(here)
        with pytest.raises(sbcn.ProblemError, match='member ".*": .*set of starts'):
            sbcn.evaluate(paced(initial="all"), method="simulate", executor=pool)


def test_dask_with_a_worker_killed():
    cohort = sbcn.Cohort.with_random_rates(priming(), 3, 48)
    keys = {"method": "simulate", "runs": 10**5}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as aside,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def finished():
            groups = cluster.scheduler.task_prefixes
            return groups["work"].state_counts["memory"] if "work" in groups else 0

        running = aside.submit(sbcn.evaluate, cohort, in_turn(), executor=client, **keys)
        while finished() < 4 and not running.done():
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        finished_at_the_kill, found = finished(), running.result()
        assert finished_at_the_kill < 16 <= finished()
    assert found.members.equals(sbcn.evaluate(cohort, in_turn(), **keys).members)


def test_a_report_by_the_worst_says_whose_cost_it_gives():
    assert "Cost in the worst member" in str(sbcn.plan(paced(), worst=True))
    assert "Cost in the worst member" not in str(sbcn.plan(paced()))


def test_the_waterfall_shows_what_each_member_still_costs():
    found = sbcn.evaluate(paced(), in_turn())
    untreated, treated = found.plot().axes[1].lines
    assert list(treated.get_ydata()) == approx(sorted(costs_of(2)))
    assert list(untreated.get_ydata()) == approx([1, 1, 1])
    _, untreated = found.plot(duration=4).axes[1].lines
    assert untreated.get_ydata()[-1] == approx(100)
