"""What a result works out later: its figures agree with one another, and its limits hold."""

import itertools
import json
import math
import re
from dataclasses import replace

import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.analysis import baselines, result
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.api.solve import controller_record, public_controller
from colomoto_sbcn.display.json_report import as_json
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.engine.runtime.clock import CLOCK
from colomoto_sbcn.evaluation.long_run import overridden
from colomoto_sbcn.experiment.sampled import simulation
from colomoto_sbcn.explicit.solution import Phenotype
from colomoto_sbcn.policy.reading import read_treatment
from colomoto_sbcn.search.stochastic.finalists import Finalists
from colomoto_sbcn.system.reduction import reduced_system


@pytest.fixture
def unlisted(monkeypatch):
    """Make every closed loop too large to list."""

    def refuse(*_):
        raise sbcn.LimitError("too large")

    monkeypatch.setattr(baselines, "_exactly", refuse)
    monkeypatch.setattr(Finalists, "_explored", refuse)
    monkeypatch.setattr(result, "_MOST_UNTREATED_STATES", 0)
    monkeypatch.setattr(simulation, "OPERATIONS", 1e8)


def found_by_search(problem, treatment):
    record = problem_record(problem)
    finalists, policy = Finalists(record, reduced_system(record)), read_treatment(record, treatment)
    solution = finalists.best_of(None, [policy], 0.0, Budget())
    return public_controller(result.Result(record, solution))


def cycling(**keys):
    net = sbcn.load({"A": "!B", "B": "A", "Sick": "A & B"}, inhibit=["B"])
    keys = {"cost": {"Sick": 10, "B_off": 9}, "updating": "asynchronous"} | keys
    return sbcn.Problem(net, initial=[], **keys)


@pytest.mark.parametrize("treatment", [["Slow_off"], {"Slow_off": "Slow | Tick"}])
def test_no_baseline_loses_to_a_treatment_that_is_slow_to_act(unlisted, treatment):
    rules = {"Slow": "Slow", "Tick": "!Tick"} | dict.fromkeys("ABC", "1")
    net = sbcn.load(rules, inhibit=["Slow", *"ABC"])
    cost = {"Slow": 10, "Slow & A & B & C & Tick": 4} | dict.fromkeys(net.inputs, 1)
    rates = {"Slow": 1e-5}
    problem = sbcn.Problem(
        net, initial=["Slow", *"ABC"], cost=cost, updating="asynchronous", rates=rates
    )
    found = found_by_search(problem, treatment).baselines
    assert found.best_constant == approx(1) and found.best_constant_action.inputs["Slow_off"]


def test_one_treatment_has_one_figure(unlisted):
    controller = found_by_search(cycling(), [])
    assert controller.standard_error > 0
    assert controller.baselines.no_treatment == controller.average_cost
    report = str(controller)
    costs = re.findall(r"about [\d.]+ \+/- [\d.]+", report)
    assert len(costs) == 3 and len(set(costs)) == 1
    assert re.search(r"Sick +(about [\d.]+%) +\1\n", report)


def test_the_same_runs_give_a_baseline_and_its_column(unlisted):
    controller = found_by_search(cycling(), {"B_off": "Sick"})
    found, sick = controller.baselines, controller_record(controller).untreated.activity["Sick"]
    assert found.no_treatment == approx(10 * sick) and found.settled
    assert "reached by about time" in str(controller)


def test_runs_that_have_not_settled_have_an_infinite_error(unlisted):
    net = sbcn.load({"Tick": "!Tick", "Slow": "Tick | Slow & Tock", "Tock": "!Tock"})
    keys = {"cost": {"Slow": 1}, "updating": "asynchronous", "rates": {"Slow": 1e-9}}
    controller = found_by_search(sbcn.Problem(net, initial=[], **keys), [])
    assert controller.standard_error == math.inf and "NOT settled" in str(controller)
    assert controller.lower_bound <= 0.6 <= controller.upper_bound


def test_a_report_says_what_its_figures_are_not():
    net = sbcn.load({"responder": {"A": "0"}, "resistant": {"A": "A"}})
    problem = sbcn.Problem(net, initial=["A"], cost={"A": 1})
    drawn = sbcn.solve(problem.replace(switching={"responder": 0.1, "resistant": 0.9}))
    for text in (str(drawn), drawn._repr_html_()):
        assert "anew at every step" in text and "no cohort" in text and "cell's own state" in text
    timed = str(sbcn.solve(problem.replace(updating="asynchronous")))
    assert "cell's own state" in timed and "cohort" not in timed
    assert "cell's own state" not in str(sbcn.solve(problem))


def test_a_report_has_one_deadline_and_a_direct_call_its_own(monkeypatch):
    controller, deadlines = sbcn.solve(cycling(cost={"Sick": 10, "B_off": 1}), time_limit=50), []
    check, ticks = Budget.check, itertools.count(0, 40)

    def noted(budget):
        deadlines.append(budget.deadline)
        check(budget)

    with monkeypatch.context() as patch:
        patch.setattr(CLOCK, "now", lambda: next(ticks))
        patch.setattr(Budget, "check", noted)
        report = str(controller)
        assert deadlines and max(deadlines) <= 52
        assert json.dumps(as_json(controller_record(controller)))
    assert "not compared" in report and "not worked out" in report
    assert "not compared" in str(controller)
    assert controller.baselines.no_treatment == approx(2.5)
    assert "not compared" not in str(controller)


@pytest.mark.parametrize(
    "ask", [lambda c: c.activity, lambda c: c.to_dataframe(), lambda c: c.plot()]
)
def test_the_memory_limit_holds_later(ask):
    net = sbcn.load({f"x{i}": f"!x{i}" for i in range(30)})
    solved = sbcn.solve(sbcn.Problem(net, initial=[], cost={"x0": 1}, updating="asynchronous"))
    with pytest.raises(sbcn.LimitError, match="memory_limit"):
        ask(public_controller(replace(controller_record(solved), memory_limit=10_000)))


def test_the_error_of_a_listed_activity_is_passed_on():
    simulated = Phenotype({"A": 0.4, "B": 0.4, "C": 0.4}, {}, (), dict.fromkeys("ABC", 0.1))
    listed = Phenotype({"A": 0.5, "B": 0.5}, {}, (), {"A": 0.01})
    assert overridden(simulated, listed).errors == {"A": 0.01, "C": 0.1}
