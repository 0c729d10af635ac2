"""Simulated totals and time courses: whole, at the stated times, and within the limits."""

import math
import tracemalloc

import numpy as np
import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.engine.sampling import sampler, tables
from colomoto_sbcn.experiment.sampled import simulation
from colomoto_sbcn.policy.reading import read_treatment

BLINKING = sbcn.load({"A": "!A", "B": "B"})


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setattr(simulation, "OPERATIONS", 3e7)


def untreated(net, **keys):
    problem = problem_record(sbcn.Problem(net, **{"initial": []} | keys))
    return simulation.Simulation(problem, read_treatment(problem, None), seed=0)


def evaluated(net, **keys):
    return sbcn.evaluate(sbcn.Problem(net, **{"initial": []} | keys), method="simulate")


def course_of(evaluation, duration):
    return evaluation._result.course(evaluation._result.times(duration))


@pytest.mark.parametrize(
    ("keys", "total"),
    [
        ({"noise": 0.1, "horizon": 5000}, 5000 * 1.5),
        ({"noise": 0.1, "discount": 0.998}, 500 * 1.5),
        ({"updating": "asynchronous", "discount": 0.998}, -1.5 / math.log(0.998)),
    ],
)
def test_a_total_gets_fewer_runs_and_is_never_cut_short(keys, total):
    found = untreated(BLINKING, cost={"1": 1, "A": 1}, **keys).estimate(
        Budget(), simulation.Effort()
    )
    assert found.cost == approx(total, rel=0.01) and found.is_settled
    assert found.cost == approx(total, abs=4 * found.standard_error + 0.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": 0.1, "discount": 1 - 1e-7},
        {"updating": "asynchronous", "discount": 1 - 1e-9},
        {"updating": "asynchronous", "target": "B"},
    ],
)
def test_a_total_that_cannot_be_finished_is_refused(keys):
    with pytest.raises(sbcn.LimitError, match="runs can be simulated to their end"):
        untreated(BLINKING, cost={"1": 1}, **keys).estimate(Budget(), simulation.Effort())


def test_runs_that_are_slow_to_reach_the_target_are_not_dropped():
    net = sbcn.load({"Stuck": "Stuck", "Done": "!Stuck", "A": "!A"})
    starts = {"Stuck": {0: 0.99, 1: 0.01}, "Done": 0, "A": 0}
    keys = {"initial": starts, "updating": "asynchronous", "target": "Done", "cost": {"1": 1}}
    with pytest.raises(sbcn.LimitError, match="may never reach the target"):
        untreated(net, **keys).estimate(Budget(), simulation.Effort())


def test_a_course_in_steps_has_the_value_at_each_time():
    found = evaluated(BLINKING, initial={"A": 0, "B": {0: 0.5, 1: 0.5}}, cost={"A": 2})
    course = course_of(found, 239)
    assert course.times.tolist() == [*range(0, 239, 3), 239]
    assert course.levels["A"].tolist() == (course.times % 2).tolist() == (course.costs / 2).tolist()


def test_a_course_in_continuous_time_has_the_value_at_each_time():
    found = evaluated(sbcn.load({"A": "1"}), cost={"A": 1}, updating="asynchronous")
    course = course_of(found, 160)
    assert course.times.tolist() == list(range(0, 161, 2))
    assert course.levels["A"] == approx(1 - np.exp(-course.times), abs=0.03)


@pytest.mark.parametrize("keys", [{"noise": 0.1}, {"updating": "asynchronous"}])
@pytest.mark.parametrize("duration", [1e9, 1e300])
def test_an_endless_course_is_refused(keys, duration):
    with pytest.raises(sbcn.LimitError, match="shorter duration"):
        course_of(evaluated(BLINKING, cost={}, **keys), duration)


def test_the_estimate_says_when_the_long_run_is_reached():
    keys = {"cost": {"A": 1}, "updating": "asynchronous", "rates": {"A": 0.01}}
    found = untreated(sbcn.load({"A": "1", "B": "1"}), **keys).estimate(
        Budget(), simulation.Effort()
    )
    assert found.is_settled and 200 < found.settling_time < 1000  # 1% are left at time 460


@pytest.mark.parametrize("keys", [{"noise": 0.1}, {"updating": "asynchronous"}])
def test_runs_are_the_same_however_the_work_is_cut_up(keys, monkeypatch):
    net = sbcn.load({"A": "!A", "B": "!C", "C": "B", "D": "!D | A"})
    simulated, found = untreated(net, cost={"A": 1}, **keys), []
    for threads, at_once in ((1, 10**8), (3, 2000)):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        monkeypatch.setattr(sampler, "_OPERATIONS_AT_ONCE", at_once)
        runs = simulated.cells(8, Budget(), reads_all=True)
        runs.sampler.budget.expect(math.inf)
        found.append(runs.means_over(2000).tolist())
    assert found[0] == found[1]


def test_a_rule_that_reads_many_nodes_is_followed(monkeypatch):
    names = [f"x{i}" for i in range(9)]
    net = sbcn.load({name: f"!{name}" for name in names} | {"Odd": " ^ ".join(names)})

    def means():
        simulated = untreated(net, cost={" ^ ".join(names[:7]): 1}, updating="asynchronous")
        return simulated.cells(16, Budget(), reads_all=True).means_over(20)

    tracked = means()
    monkeypatch.setattr(tables, "_WIDEST_TABLE", 3)
    assert means() == approx(tracked)


def test_many_nodes_get_fewer_runs_within_the_memory_limit():
    net = sbcn.load({f"x{i}": f"!x{i}" for i in range(400)})
    simulated = untreated(net, cost={"x0": 1}, updating="asynchronous")
    untreated(BLINKING, cost={}, updating="asynchronous").estimate(Budget(), simulation.Effort())
    tracemalloc.start()
    found = simulated.estimate(Budget(memory=8_000_000), simulation.Effort())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000 and found.cost == approx(0.5, abs=0.15)
    with pytest.raises(sbcn.LimitError, match="memory_limit"):
        simulated.estimate(Budget(memory=100_000), simulation.Effort())


def test_the_sizes_of_the_batches_do_not_change_the_figures():
    net = sbcn.load({"A": "!B", "B": "A", "C": "A & C"}, inhibit=["A", "B"])
    keys = {"updating": "asynchronous", "horizon": 2, "terminal_cost": {"C": 1, "B": 2}}
    problem, doses = sbcn.Problem(net, initial="random", **keys), {"A_off": 0.3, "B_off": 0.6}
    whole = sbcn.evaluate(problem, doses, method="simulate", runs=1000)
    split = sbcn.evaluate(problem, doses, method="simulate", runs=1000, memory_limit="100kB")
    assert split.total_cost == approx(whole.total_cost, abs=1e-12) and split.standard_error > 0.01
