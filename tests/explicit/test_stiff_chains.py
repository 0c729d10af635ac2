"""Figures of bistable and stiff chains are right, or come with an interval that holds."""

import math
import warnings
from decimal import Decimal

import pytest
from pytest import approx
from stiff_oracle import TINY, StiffCase, best_chain, gain_and_bias, precisely, vote, worth

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.mdp import chain as chains
from colomoto_sbcn.engine.mdp import elimination
from colomoto_sbcn.engine.mdp.linear import StiffError

SEEDS = range(24)
UPDATINGS = ["asynchronous", "synchronous"]


def within_tolerance(value):
    return approx(value, rel=1e-6, abs=1e-6)


def encloses(found, truth):
    slack = 1e-15 * abs(truth)  # the truth was rounded to a float
    return found.lower_bound - slack <= truth <= found.upper_bound + slack


def voters(count, **options):
    nodes = list("ABCDEFGHIJKLM"[:count])
    net = sbcn.load(dict.fromkeys(nodes, vote(nodes, count // 2 + 1)))
    return sbcn.Problem(net, **{"initial": [], "cost": {"A": 1}} | options)


@pytest.fixture(params=["elimination", "aggregation"])
def either_method(request, monkeypatch):
    if request.param == "aggregation":
        monkeypatch.setattr(elimination, "MOST_ELIMINATED", 2)
        monkeypatch.setattr(elimination, "_LEAST_BATCH", 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_long_run_against_500_digits(seed, either_method):
    case = StiffCase.drawn(seed)
    with precisely():
        chain = {state: case.step(state) for state in case.states}
        gain, _ = gain_and_bias(chain, case.start)
        level, _ = gain_and_bias(
            {s: (s[1], weights) for s, (_, weights) in chain.items()}, case.start
        )
    found = sbcn.evaluate(case.problem())
    assert found.exact and encloses(found, gain) and found.average_cost == within_tolerance(gain)
    assert found.activity["B"] == within_tolerance(level)
    assert found.activity.attrs["standard_error"]["B"] == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_totals_and_probabilities_against_500_digits(seed, either_method):
    case = StiffCase.drawn(100 + seed)
    goal, discount = tuple(1 - level for level in case.start), Decimal("0.999999")
    is_goal = " & ".join("!" * (not level) + node for node, level in case.levels(goal).items())
    with precisely():
        chain = {state: case.step(state) for state in case.states}
        leak, factor = (-discount.ln(), 1) if case.rates else (1 / discount - 1, 1 / discount)
        discounted = float(factor * worth(chain, leak)[case.start])
        total = float(worth(chain | {goal: (0, {})}, TINY)[case.start])
        ended = {state: (0, weights) for state, (_, weights) in chain.items()} | {goal: (1, {})}
        success, _ = gain_and_bias(ended, case.start)
    found = sbcn.evaluate(case.problem(discount=float(discount)))
    assert found.exact and encloses(found, discounted)
    found = sbcn.evaluate(case.problem(target=is_goal))
    assert found.success == within_tolerance(success) and found.exact
    assert encloses(found, total) if found.total_cost < math.inf else success < 1
    found = sbcn.evaluate(case.problem(constraints=[f"!({is_goal})"]))
    assert found.violation == within_tolerance(success)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_controller_has_its_own_figures(seed):
    case = StiffCase.drawn(200 + seed)
    controller = sbcn.solve(case.problem(initial="all"), method="howard")
    start = tuple(controller._result.solution.start[node] for node in case.votes)
    with precisely():
        options = {s: [case.step(s), case.step(s, True)] for s in case.states}
        own = {s: options[s][controller(case.levels(s)).inputs["A_off"]] for s in case.states}
        gain, bias = gain_and_bias(own, start)
        least = float(TINY * max(worth(best_chain(options, TINY), TINY).values()))
    assert controller.lower_bound <= least + 1e-15 and gain <= controller.upper_bound + 1e-15
    assert controller.average_cost == within_tolerance(gain) and not controller.standard_error
    assert controller.average_cost_from(case.levels(start)) == within_tolerance(gain)
    assert sum(f.probability * f.average_cost for f in controller.fates) == within_tolerance(gain)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        transient = controller.transient_cost
    error = controller._result.solution.error_bounds["transient_cost"] if told else 0
    assert transient == approx(bias, rel=1e-6, abs=1e-6 + error)


@pytest.mark.parametrize("updating", UPDATINGS)
@pytest.mark.parametrize(
    ("count", "noise"),
    [(5, 1e-2), (5, 1e-9), (7, 1e-4), (9, 1e-7)]
    + [
        pytest.param(n, 10.0**-k, marks=pytest.mark.slow)
        for n in (5, 7, 9, 11)
        for k in range(2, 10)
    ],
)
def test_a_vote_is_on_half_of_the_time(count, noise, updating):
    problem = voters(count, noise=noise, updating=updating)
    evaluation, controller = sbcn.evaluate(problem), sbcn.solve(problem)
    assert evaluation.exact and controller.optimal
    for found in (evaluation, controller):
        assert found.average_cost == approx(0.5, abs=1e-7) and encloses(found, 0.5)
        assert list(found.activity) == approx([0.5] * count, abs=1e-7)
        assert not any(found.activity.attrs["standard_error"].values())


@pytest.mark.slow
@pytest.mark.parametrize("updating", UPDATINGS)
def test_a_vote_too_large_for_elimination(updating):
    found = sbcn.evaluate(voters(13, noise=1e-6, updating=updating))
    assert found.exact and (found.average_cost, found.activity["M"]) == approx((0.5, 0.5))


def test_rates_18_decades_apart():
    net = sbcn.load({"Mutant": "!Mutant", "P": "!Q", "Q": "P"})
    rates = {"Mutant": [1e-9, 4e-9], "P": 1e9, "Q": 1e9}
    cost = {"Mutant": 1, "P": 1}
    problem = sbcn.Problem(net, initial=[], cost=cost, updating="asynchronous", rates=rates)
    for found in (sbcn.evaluate(problem), sbcn.solve(problem)):
        assert found.average_cost == approx(0.7) and encloses(found, 0.7)
        assert dict(found.activity) == approx({"Mutant": 0.2, "P": 0.5, "Q": 0.5})


def test_a_barrier_of_many_likely_steps():
    net = sbcn.load(
        {
            mode: {"X": dict.fromkeys(range(1, 42), rule)}
            for mode, rule in [("hold", "X >= 21"), ("slip", "X < 21")]
        }
    )
    problem = sbcn.Problem(
        net, initial={"X": 0}, cost={"X >= 21": 10}, switching={"hold": 0.9, "slip": 0.1}
    )
    assert repr(sbcn.evaluate(problem)) == "<Evaluation: average cost 5 (exact)>"


def test_a_target_behind_a_barrier_with_a_choice_of_doses():
    case = StiffCase(dict.fromkeys("ABCDE", ("ABCDE", 3)), {}, Decimal("1e-9"), {"B": 1}, (1,) * 5)
    controller = sbcn.solve(case.problem(target="!A & !B & !C & !D & !E"))
    with precisely():
        options = {s: [case.step(s), case.step(s, True)] for s in case.states}
        least = float(worth(best_chain(options | {(0,) * 5: [(0, {})]}, TINY), TINY)[case.start])
    assert encloses(controller, least) and not controller.standard_error
    assert 1e15 < controller.total_cost <= controller.baselines.best_constant * (1 + 1e-9)


@pytest.fixture
def no_elimination(monkeypatch):
    def refuse(*_):
        raise StiffError

    monkeypatch.setattr(chains.Chain, "elimination", refuse)


def test_figures_that_cannot_be_proved_come_as_intervals(no_elimination, tmp_path):
    problem = voters(5, noise=1e-9, updating="asynchronous")
    found = sbcn.evaluate(problem)
    assert not found.exact and encloses(found, 0.5) and "exact" not in repr(found)
    assert abs(found.average_cost - 0.5) <= found.standard_error and "between" in repr(found)
    sbcn.solve(problem, method="howard").save(tmp_path / "saved.json")
    controller = sbcn.Controller.load(tmp_path / "saved.json")
    assert not controller.optimal and "simulated" not in repr(controller)
    for figures in (found, controller):
        with pytest.warns(UserWarning, match="known only to within"):
            activity = figures.activity
        assert abs(activity["A"] - 0.5) <= activity.attrs["standard_error"]["A"]
    with pytest.warns(UserWarning, match="known only to within"):
        assert controller.fates
    with pytest.warns(UserWarning, match="known only to lie between"):
        controller.average_cost_from([])


def test_a_probability_that_cannot_be_proved_comes_with_its_interval(no_elimination):
    rules = {"P": "!Q", "Q": "P", "Good": "Good | P & !Bad", "Bad": "Bad | Q & !Good"}
    rates = {"P": 1e9, "Q": 1e9, "Good": 1e-9, "Bad": 1e-9}
    problem = sbcn.Problem(
        sbcn.load(rules), initial=[], cost={"1": 1}, updating="asynchronous", rates=rates
    )
    with pytest.warns(UserWarning, match="violation is known only to lie between"):
        assert 0 < sbcn.evaluate(problem.replace(constraints=["!Bad"])).violation < 1
    with pytest.warns(UserWarning, match="success is known only to lie between"):
        assert 0 < sbcn.evaluate(problem.replace(target="Good")).success < 1
