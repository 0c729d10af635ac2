"""What `plan` refuses, how it keeps to its limits, and what a plan shows and exports."""

import copy
import json
import math
import pickle
from fractions import Fraction

import pytest
from dishes import BEST, in_turn, priming, survivors
from matplotlib import pyplot
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.budget import TimeLimitError
from colomoto_sbcn.search.schedules import branching, planning


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_plan_and_what_it_is_compared_with():
    plan = sbcn.plan(priming())
    assert (plan.schedule, plan.optimal, plan.method) == (in_turn(), True, "exact")
    assert plan.lower_bound <= BEST <= plan.upper_bound and 0 <= plan.gap < 1e-6
    assert (plan.baselines.no_treatment, plan.baselines.best_constant) == (1, 1)
    assert list(plan.alternatives["loss"]) == approx([1 - BEST] * 3)
    assert plan.final["Dead"] == approx(1 - BEST) and plan.average_cost is None
    assert sbcn.evaluate(plan.problem, plan).total_cost == approx(BEST)
    assert sbcn.solve(plan.problem).total_cost < BEST


def test_without_chance_the_cost_is_a_fraction():
    plan = sbcn.plan(priming(updating="synchronous", cost={"Toxin": "1/3"}))
    assert plan.total_cost == plan.lower_bound == Fraction(1, 3) and plan.optimal


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"interval": 3}, {}, "interval .* does not divide"),
        ({"interval": None}, {}, "needs an interval"),
        ({"horizon": None, "terminal_cost": None, "cost": {}}, {}, "needs a horizon"),
        ({"target": "Dead"}, {}, r'terminal_cost={"!\(Dead\)": 1}'),
        ({"updating": "synchronous", "worst_case": True}, {}, "worst_case"),
        ({}, {"period": 2}, "period cannot be used with horizon"),
        ({}, {"doses": {"Toxin": [1.5]}}, "doses: .*from 0 to 1"),
        ({}, {"doses": {"Tox": [1]}}, 'doses: no input "Tox"'),
        ({}, {"max_time_on": -1}, "max_time_on"),
        ({}, {"max_changes": 1.5}, "max_changes must be a whole number"),
        ({}, {"worst": True}, "this is one problem"),
        ({}, {"method": "howard"}, 'no method "howard"'),
        ({"initial": "all"}, {"method": "simulate"}, "the worst of a set of starts"),
    ],
)
def test_refusals(keys, options, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.plan(priming(**keys), **options)


def test_limits_on_intervals_and_doses():
    with pytest.raises(sbcn.LimitError, match="1,000"):
        sbcn.plan(priming(interval=0.001))
    with pytest.raises(sbcn.LimitError, match="20 doses"):
        sbcn.plan(priming(), doses=[k / 21 for k in range(22)])


@pytest.mark.parametrize("fast", [1e4, 1e9, 1e14])
def test_stiff_rates_do_not_hang(fast):
    plan = sbcn.plan(priming(rates={"Dead": fast}))
    assert plan.schedule == in_turn(3, 1) and (plan.optimal or fast > 1e9)
    assert plan.lower_bound <= math.exp(-3) <= plan.upper_bound and plan.gap < 1e-4


@pytest.mark.parametrize(
    ("error", "cause"), [(KeyboardInterrupt, "Ctrl-C"), (TimeLimitError, "time_limit")]
)
def test_a_search_that_is_ended_gives_its_best_so_far(monkeypatch, error, cause):
    def stop(_):
        raise error

    monkeypatch.setattr(branching.BranchAndBound, "bounds", stop)
    plan = sbcn.plan(priming())
    assert (plan.total_cost, plan.optimal) == (1, False) and plan.lower_bound <= BEST
    assert "NOT proved optimal" in str(plan) and cause in str(plan)


def test_auto_turns_to_simulation_and_exact_does_not(monkeypatch):
    monkeypatch.setattr(planning, "MOST_STATES", 2)
    assert [sbcn.plan(priming(), method=m).method for m in ("auto", "exact")] == [
        "simulate",
        "exact",
    ]
    with pytest.raises(sbcn.LimitError, match="simulated instead"):
        sbcn.plan(priming(), method="exact", memory_limit=1000)


def test_progress_is_reported():
    seen = []
    sbcn.plan(priming(), progress=seen.append)
    assert list(seen[0])[-3:] == ["memory", "seconds", "best_estimate"]


def test_the_report():
    lines = [" ".join(line.split()) for line in str(sbcn.plan(priming(washout=1))).splitlines()]
    assert lines[1:5] == ["From To Give", "0 2 Primed_on", "2 4 Toxin", "4 5 washout"]
    assert "Cells with !Dead 25.2% 100% 100%" in lines and "The outcome, at time 5:" in lines
    assert any(line.startswith("0 0 0.7476") for line in lines)


def test_names_stay_text_in_html_and_plots():
    net = sbcn.load({"A": "1"}, drugs={"<b>$x^$": {"A": 0}})
    plan = sbcn.plan(sbcn.Problem(net, initial=[], horizon=2, terminal_cost={"A": 1}))
    assert "&lt;b&gt;$x^$" in plan._repr_html_() and "<b>$" not in plan._repr_html_()
    plan.plot().canvas.draw()


def test_the_plot_has_bars_above_three_curves():
    plan = sbcn.plan(priming(washout=2, max_active=2, cost={"Toxin": 0.05}))
    doses, cells = plan.plot().axes
    assert [label.get_text() for label in doses.get_yticklabels()] == ["Primed_on", "Toxin"]
    ends = [line.get_ydata()[-1] for line in cells.lines]
    assert len(ends) == 3 and ends[0] == approx(100 * (1 - plan.final["Dead"])) and ends[2] == 100
    assert [text.get_text() for text in doses.texts] == ["washout"]
    assert len(plan.plot(nodes=["Primed", "Marker"]).axes) == 3


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {"max_time_on": {"Toxin": 1}, "doses": [0.5, 1]}),
        ({"updating": "synchronous", "washout": "settled"}, {}),
        ({"horizon": None, "terminal_cost": None, "cost": {"!Dead": 1}}, {"period": 2}),
        ({"washout": 1.5}, {"method": "simulate"}),
    ],
)
def test_a_saved_plan_comes_back_whole(tmp_path, keys, options):
    plan = sbcn.plan(priming(**keys), **options)
    plan.save(tmp_path / "plan.json")
    plan.save(tmp_path / "plan.csv")
    again = sbcn.Plan.load(tmp_path / "plan.json")
    assert str(again) == str(plan) and again.alternatives.equals(plan.alternatives)
    assert again.schedule == plan.schedule == sbcn.Schedule.load(tmp_path / "plan.csv")
    assert (again.lower_bound, again.baselines) == (plan.lower_bound, plan.baselines)
    again.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "plan.json").read_text()
    assert str(pickle.loads(pickle.dumps(copy.deepcopy(plan)))) == str(plan)  # noqa: S301


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "Upgrade"), ({"seed": 1}, "checksum"), ({"format": "x"}, "not a plan")],
)
def test_a_damaged_plan_is_refused(tmp_path, change, message):
    sbcn.plan(priming()).save(path := tmp_path / "plan.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Plan.load(path)


def test_the_phases_run_in_minibn():
    problem = priming(updating="synchronous", washout=1)
    plan, state = sbcn.plan(problem), dict.fromkeys(problem.network.nodes, 0)
    for steps, model in plan.to_minibn():
        for _ in range(steps):
            state = model(state)
    assert {node: state[node] for node in plan.final.index} == plan.final.to_dict()
    assert state["Marker"] == 1


def test_a_partial_dose_is_not_exported():
    halved = sbcn.evaluate(priming(), sbcn.Schedule([(1, {"Toxin": 0.5})]))
    with pytest.raises(sbcn.SBCNError, match="partial dose"):
        halved.to_maboss()


def test_sampled_data_feedback_is_a_whole_controller(tmp_path):
    """It primes until it sees that the cell is primed, and then gives the toxin."""
    controller = sbcn.solve(priming())
    waits = [(1 - math.exp(-1)) * math.exp(1 - k) for k in (1, 2, 3)]
    dead = sum(p * (1 - math.exp(k - 4)) for k, p in enumerate(waits, start=1))
    assert controller.total_cost == approx(1 - dead) and "every 1" in str(controller)
    assert controller(["Primed"], step=1).inputs == {"Toxin": 1, "Primed_on": 0}
    assert controller.to_dataframe()["Dead"].iloc[-1] == approx(dead, abs=0.04)
    assert controller.continue_from(["Primed"], 3).total_cost == approx(survivors(math.inf, 1))
    controller.plot()
    controller.save(tmp_path / "c.json")
    assert json.loads((tmp_path / "c.json").read_text())["version"] == 4
    assert str(sbcn.Controller.load(tmp_path / "c.json")) == str(controller)
    assert sbcn.screen(priming(), inhibit=["Marker"])["total_cost"][0] == approx(1 - dead)
    with pytest.raises(sbcn.SBCNError, match=r"\.json"):
        controller.to_minibn()


def test_an_evaluation_is_drawn_beside_no_treatment():
    treated, untreated = sbcn.evaluate(priming(), in_turn()).plot().axes[1].lines
    assert treated.get_ydata()[-1] == approx(100 * BEST) and untreated.get_ydata()[-1] == approx(
        100
    )


def test_a_problem_without_drugs_is_told_so():
    problem = sbcn.Problem(sbcn.load({"A": "!A"}), initial=[], horizon=2, terminal_cost={"A": 1})
    assert "no drug to give" in str(sbcn.plan(problem))
