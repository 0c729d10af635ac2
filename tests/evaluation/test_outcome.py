"""One treatment has one set of figures, from cells that are explored or simulated once."""

import math

import numpy as np
import pytest
from dishes import in_turn, priming
from matplotlib import pyplot
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.exploration.explore_mdp import MdpExplorer

METHODS = ["exact", "simulate"]


@pytest.fixture
def explorations(monkeypatch):
    found, run = [], MdpExplorer.run
    monkeypatch.setattr(MdpExplorer, "run", lambda *own: found.append(run(*own)) or found[-1])
    yield found
    pyplot.close("all")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_cohort", [False, True])
def test_the_cost_the_end_the_table_and_the_plot_agree(method, is_cohort, tmp_path):
    problem = sbcn.Cohort.with_random_rates(priming(), 2, 3) if is_cohort else priming()
    plan = sbcn.plan(problem, method=method)
    plan.save(tmp_path / "plan.json")
    evaluation = sbcn.evaluate(problem, plan, method=method)
    for found in (plan, evaluation, sbcn.Plan.load(tmp_path / "plan.json")):
        plotted = found.plot(["Dead"]).axes[1].lines[0].get_ydata()[-1] / 100
        tables = found.to_dataframe(), found.to_dataframe([1.7, 4])
        dead = [found.final["Dead"], plotted, *(table["Dead"].iloc[-1] for table in tables)]
        assert dead == approx([1 - found.total_cost] * 4, abs=1e-9)
    pyplot.close("all")


def test_a_simulated_plan_has_the_figure_that_evaluate_gives():
    plan = sbcn.plan(priming(), method="simulate", seed=4)
    again = sbcn.evaluate(plan.problem, plan, method="simulate", seed=4, runs=20_000)
    assert (plan.total_cost, plan.standard_error) == (again.total_cost, again.standard_error)


@pytest.mark.parametrize("keys", [{}, {"updating": "synchronous"}, {"target": "Dead"}])
def test_a_list_a_dict_and_a_schedule_behave_alike(keys):
    problem = priming(initial=["Primed"], **keys)
    ways = [["Toxin"], {"Toxin": 1}, sbcn.Schedule([(4, ["Toxin"])])]
    ways.append(sbcn.Schedule([(1, ["Toxin"])], repeat=True))
    first, *others = (sbcn.evaluate(problem, treatment) for treatment in ways)
    for other in others:
        assert repr(other) == repr(first) and other.activity.equals(first.activity)
        assert other.to_dataframe().equals(first.to_dataframe())
        assert [time for time, _ in other.to_minibn()] == [time for time, _ in first.to_minibn()]


def test_the_table_of_a_controller_is_that_of_its_evaluation():
    controller = sbcn.solve(priming())
    own, evaluated = controller.to_dataframe(), sbcn.evaluate(priming(), controller).to_dataframe()
    assert list(own["Dead"]) == approx(list(evaluated["Dead"]))
    assert own["Dead"].iloc[-1] == approx(1 - controller.total_cost)


def test_the_end_of_an_exact_repeating_plan_is_exact():
    net = sbcn.load({"A": "1", "B": "A"}, inhibit=["A"])
    keys = {"cost": {"A": 1}, "updating": "asynchronous", "interval": 1}
    plan = sbcn.plan(sbcn.Problem(net, initial=[], **keys), period=2, max_time_on=1)
    assert plan.final.to_dict() == approx({"A": 0.5, "B": 0.5})
    assert not any(plan.final.attrs["standard_error"].values())


@pytest.mark.parametrize("method", METHODS)
def test_a_plot_goes_on_untreated_past_the_horizon(method):
    problem = sbcn.Problem(
        sbcn.load({"A": "1"}, inhibit=["A"]), initial=["A"], updating="asynchronous", horizon=2,
        terminal_cost={"A": 1},
    )  # fmt: skip
    figure = sbcn.evaluate(problem, ["A_off"], method=method).plot(duration=5)
    times, levels = figure.axes[1].lines[0].get_data()
    true = np.where(times < 2, np.exp(-times), 1 - (1 - math.exp(-2)) * np.exp(2 - times))
    assert times[-1] == 5 and levels / 100 == approx(
        true, abs=0.03 if method == "simulate" else 1e-9
    )
    pyplot.close(figure)


@pytest.mark.parametrize("keys", [{"updating": "synchronous", "noise": 0.1}, {}])
def test_each_member_is_explored_once(explorations, keys):
    problem = priming(constraints=["!Marker | Primed"], washout=1, **keys)
    found = sbcn.evaluate(problem, in_turn())
    assert found._sheet() and len(found.final) == 3 and len(found.to_dataframe()) > 5
    assert len(explorations) == 1
    cohort = sbcn.Cohort.from_perturbations(problem, {"a": {}, "b": {"Marker": 0}})
    found = sbcn.evaluate(cohort, in_turn())
    assert str(found) and found.plot(["Dead"]) and len(found.final) == 3
    assert len(explorations) == 3


def test_other_rates_need_no_other_exploration(explorations):
    problem = priming(terminal_cost={"!Dead": 1, "Marker": 2}, noise=0.01)
    rates = [{"Dead": 2}, {"Primed": [3, 0.5], "Marker": 0.1}, {"Primed": [0.2, 7], "Dead": 2}]
    problems = [problem.replace(rates=own) for own in rates]
    shared = [sbcn.evaluate(own, in_turn()).total_cost for own in problems]
    assert len(explorations) == 1
    # With a Python function the rates stay in the moves.
    apart = [own.replace(constraints=lambda *_: True) for own in problems]
    assert shared == approx([sbcn.evaluate(own, in_turn()).total_cost for own in apart], abs=1e-9)
    assert sbcn.evaluate(problem.replace(noise=0, rates={"Dead": 0}), in_turn()).total_cost == 1
