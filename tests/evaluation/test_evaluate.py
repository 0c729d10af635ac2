"""Treatments that are already chosen: exactly against the brute force, and by simulation."""

import re
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from chance_oracle import chance_cases, gains_and_biases
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from oracle import holds, text
from pytest import approx
from synthetic import counter

import colomoto_sbcn as sbcn
from colomoto_sbcn.experiment.sampled import simulation

RULES = {"Signal": "1", "Kinase": "Signal", "Growth": "Kinase & Signal", "Marker": "!Growth"}
PROBLEM = sbcn.Problem(
    sbcn.load(RULES, inhibit=["Signal", "Kinase"]),
    initial=["Signal", "Growth"],
    cost={"Growth": 10, "Signal_off": 1, "Kinase_off": 3},
)
TIMED = PROBLEM.replace(updating="asynchronous")


@st.composite
def treated_cases(draw):
    """A case, a treatment as users write it, and its exact cost, risk and mean levels."""
    case = draw(chance_cases())
    try:
        problem = case.problem()
    except sbcn.ProblemError:
        reject()
    tests = st.sampled_from(
        [("at least", n, k + 1) for n, top in case.case.tops.items() for k in range(top)]
    )
    rules = {name: draw(tests | st.tuples(st.just("!"), tests)) for name in case.case.inputs}
    first, *others = case.case.rules
    if others and not case.switching:
        rules[f"@{others[0]}"] = draw(tests)

    def action_at(state):
        levels = dict(zip(case.case.tops, state, strict=True))
        on = {name for name, rule in rules.items() if holds(rule, levels)}
        mode = others[0] if others and f"@{others[0]}" in on else first
        return {name: int(name in on) for name in case.case.inputs}, mode

    def mean(values):
        return float(sum(chance * values[state] for state, chance in case.start_chances().items()))

    def long_run(cost_at):
        chain = {s: (cost_at(s), case.step(s, *action_at(s))[1]) for s in case.case.states()}
        return mean({state: gain for state, (gain, _) in gains_and_biases(chain).items()})

    activity = {n: long_run(lambda s, i=i: s[i]) for i, n in enumerate(case.case.tops)}
    activity |= {n: long_run(lambda s, n=n: action_at(s)[0][n]) for n in case.case.inputs}
    cost = long_run(lambda state: case.step(state, *action_at(state))[0])
    treatment = {name: text(rule) for name, rule in rules.items()}
    return problem, treatment, cost, mean(case.violation(action_at)), activity


@pytest.fixture
def simulate(monkeypatch):
    monkeypatch.setattr(simulation, "OPERATIONS", 2e8)
    return partial(sbcn.evaluate, method="simulate")


@settings(max_examples=120)
@given(treated_cases())
def test_exact_figures_match_brute_force(case):
    problem, treatment, cost, violation, activity = case
    found = sbcn.evaluate(problem, treatment)
    assert (found.average_cost, found.violation) == approx((cost, violation), abs=1e-7)
    assert found.activity.to_dict() == approx(activity, abs=1e-7) and found.standard_error == 0


@settings(max_examples=60)
@given(treated_cases())
def test_simulated_figures_match_brute_force(simulate, case):
    problem, treatment, cost, violation, activity = case
    found = simulate(problem, treatment)
    assert not found.exact and found.violation == approx(violation, abs=0.04)
    assert found.average_cost == approx(cost, abs=6 * found.standard_error + 1e-3)
    assert found.activity.to_dict() == approx(activity, abs=0.05)


def test_a_timed_law_does_not_survive_asynchronous_updating():
    timed, robust = sbcn.solve(PROBLEM), sbcn.solve(TIMED)
    assert sbcn.evaluate(PROBLEM, timed).average_cost == timed.average_cost == Fraction(1, 2)
    assert isinstance(sbcn.evaluate(PROBLEM, timed).average_cost, Fraction)
    broken = sbcn.evaluate(TIMED, timed).average_cost
    assert broken > sbcn.evaluate(TIMED, ["Signal_off"]).average_cost == 1 >= robust.average_cost
    assert f"this law costs {broken:.7g}; the best constant treatment 1, with Signal_off" in str(
        timed
    )
    for controller in (timed, robust):
        again = sbcn.evaluate(controller.problem, controller.law().rules)
        assert again.activity.to_dict() == approx(controller.activity.to_dict())
    assert robust.activity["Marker"] == approx(1 - robust.activity["Growth"])


def test_the_reports_asynchronous_line_has_the_exact_figures():
    problem = sbcn.example("ara_operon")
    controller, timed = sbcn.solve(problem), problem.replace(updating="asynchronous")
    [line] = [line for line in str(controller).split("\n") if line.startswith("If asynchronous")]
    exact = sbcn.evaluate(timed, controller).average_cost, sbcn.solve(timed).baselines.best_constant
    assert tuple(map(float, re.findall(r" (-?[\d.]+)[;,]", line))) == approx(exact)


def test_the_reports_asynchronous_line_gives_no_figure_past_its_limit():
    rules = {f"x{i}": f"!x{i}" for i in range(13)}
    problem = sbcn.Problem(sbcn.load(rules), initial=[], cost=dict.fromkeys(rules, 1))
    assert re.search("If asynchronous: +not worked out here", str(sbcn.solve(problem)))


@pytest.mark.parametrize("name", ["example1", "ara_operon"])
def test_an_adversary_with_nothing_to_pick_changes_no_report(name):
    problem = sbcn.example(name)
    assert str(sbcn.solve(problem.replace(worst_case=True))) == str(sbcn.solve(problem))


def test_levels_modes_and_functions():
    net = sbcn.load(
        {"a": {"X": {1: "u", 2: "u:2"}, "u": {2: "0"}}, "b": {"X": {2: "0"}}}, inputs=["u"]
    )
    problem = sbcn.Problem(
        net, initial=[], cost=lambda x, u, mode: x["X"] + u["u"] / 4 + (mode == "b")
    )
    for treatment, cost in [
        ({"u": 2}, 2.5),
        (["u"], 1.25),
        ({"u:2": "X < 2", "u:1": 1}, 1.875),
        (["@b"], 1),
    ]:
        assert sbcn.evaluate(problem, treatment).average_cost == cost
    strict = problem.replace(constraints=lambda x, *_: x["X"] < 2)
    assert [sbcn.evaluate(strict, {"u": level}).violation for level in (1, 2)] == [0, 1]


def test_a_set_of_starts_gives_its_worst():
    problem = sbcn.Problem(sbcn.load({"A": "A", "B": "A"}), initial="all", cost={"B": 3})
    found = sbcn.evaluate(problem)
    assert (found.average_cost, found.activity["A"]) == (3, 1)
    assert sbcn.evaluate(problem.replace(initial="random")).average_cost == 1.5


def oscillators(count, **options):
    rules = {f"x{i}": f"!x{i}" for i in range(count)}
    return sbcn.Problem(
        sbcn.load(rules), **{"initial": "random", "updating": "asynchronous"} | options
    )


def test_a_seed_gives_the_same_runs_on_any_number_of_threads(simulate, monkeypatch):
    problem, costs = oscillators(40, cost={f"x{i}": 1 for i in range(40)}), []
    for threads, seed in ((1, 0), (3, 0), (3, 1)):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        found = simulate(problem, seed=seed)
        costs.append(found.average_cost)
        assert found.average_cost == approx(20, abs=5 * found.standard_error) and found.settled
    assert costs[0] == costs[1] != costs[2] and "simulated" in repr(found)


def test_a_limit_that_passes_while_runs_rest_is_no_error(simulate):
    net = sbcn.load({"A": "A", "B": "B"})
    problem = sbcn.Problem(net, initial="random", cost={"A": 2}, updating="asynchronous")
    assert simulate(problem, time_limit=1e-9).average_cost == approx(1, abs=0.1)


def test_dropped_nodes_are_simulated_if_they_are_too_many(monkeypatch):
    monkeypatch.setattr(simulation, "OPERATIONS", 2e8)
    found = sbcn.evaluate(oscillators(40, cost={"x0": 1}))
    errors = found.activity.attrs["standard_error"]
    assert (found.average_cost, found.standard_error, errors["x0"]) == (0.5, 0, 0) and errors[
        "x1"
    ] > 0
    assert list(found.activity) == approx([0.5] * 40, abs=0.03)


def slowly_rising(rate):
    net = sbcn.load({"Tick": "!Tick", "Slow": "1"})
    keys = {"cost": {"Slow": 1}, "updating": "asynchronous", "rates": {"Slow": rate}}
    return sbcn.Problem(net, initial=[], **keys)


def test_runs_go_on_until_they_have_settled(simulate):
    found = simulate(slowly_rising(1e-3))
    assert found.settled and found.average_cost == approx(1, abs=3 * found.standard_error + 0.002)


@pytest.mark.parametrize("rate", [1e-6, 1e-12])
def test_the_mean_of_runs_that_have_not_settled_is_no_cost(simulate, rate):
    with pytest.raises(sbcn.LimitError, match="had not settled by time"):
        simulate(slowly_rising(rate))


@pytest.mark.parametrize("method", ["exact", "simulate"])
@pytest.mark.parametrize("treatment", [None, sbcn.Schedule([(2, [])])])
def test_an_evaluation_has_fates(method, treatment):
    net = sbcn.load({"A": "!B", "B": "!A"})
    problem = sbcn.Problem(net, initial=[], cost={"A": 1}, rates={"A": 3}, updating="asynchronous")
    fates = sbcn.evaluate(problem, treatment, method=method).fates
    assert [fate.probability for fate in fates] == approx([0.75, 0.25], abs=0.02)
    assert [fate.activity for fate in fates] == [{"A": 1}, {"A": 0}]


def test_what_can_be_neither_listed_nor_simulated():
    problem = sbcn.Problem(sbcn.load(counter(40)), initial="all", cost={"b39": 1})
    with pytest.raises(sbcn.LimitError, match="worst of a set of starts cannot be simulated"):
        sbcn.evaluate(problem)


def test_the_plot_follows_the_exact_course():
    problem = sbcn.Problem(
        sbcn.load({"A": "1"}, inhibit=["A"]), initial=["A"], cost={"A": 2}, updating="asynchronous"
    )
    figure = sbcn.evaluate(problem, {"A_off": "A"}).plot(duration=4)
    times, levels = figure.axes[0].lines[0].get_data()
    assert levels == approx(0.5 + np.exp(-2 * times) / 2) and times[[0, -1]].tolist() == [0, 4]
    assert [axes.get_ylabel() for axes in figure.axes] == ["mean level", "mean dose", "cost"]
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("treatment", "message"),
    [
        (["Signal_of"], 'Did you mean "Signal_off"'),
        (["Growth"], 'no input "Growth"'),
        ({"Signal_off": 2}, "must be 0 or 1"),
        ({"Signal_off": "Grwth"}, 'Did you mean "Growth"'),
        ({"Signal_off": "Kinase_off"}, "may read nodes only"),
        (["@mutant"], 'no mode "mutant"'),
        (3, "treatment must be"),
        (sbcn.solve(sbcn.example("example1")), "the law sets"),
    ],
)
def test_bad_treatments(treatment, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.evaluate(TIMED, treatment)
