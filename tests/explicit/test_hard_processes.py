"""Stiffness, noise on many nodes, ties, limits, and the certificate."""

import _thread

import numpy as np
import pytest
from pytest import approx
from synthetic import counter

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.mdp import criteria, optimum


def timed(rules, *, initial=(), cost, **options):
    control = {key: options.pop(key) for key in ("inputs", "inhibit", "activate") if key in options}
    net = sbcn.load(rules, **control)
    return sbcn.Problem(net, initial=list(initial), cost=cost, updating="asynchronous", **options)


@pytest.mark.parametrize("rate", [1e-3, 1e-6, 1e-9])
def test_a_rare_escape_from_a_fast_oscillation(rate):
    rules = {f"x{i}": f"!x{i} & !Dead" for i in range(7)} | {"Dead": "Dead | x0"}
    controller = sbcn.solve(
        timed(rules, cost={"!Dead": 1, "x1 & x2 & x3 & x4 & x5 & x6": 0.5}, rates={"Dead": rate})
    )
    assert controller.optimal and controller.average_cost == 0
    assert controller.transient_cost == approx((1 + 0.5 / 64) * 2 / rate, rel=1e-2)


@pytest.mark.parametrize("rate", [1e-2, 1e-6])
def test_a_rare_gamble_between_two_fates(rate):
    rules = {"x": "!x", "Good": "Good | (x & !Bad)", "Bad": "Bad | (x & u & !Good) | (!x & !Good)"}
    problem = timed(rules, inputs=["u"], cost={"Bad": 10}, rates={"Good": 3 * rate, "Bad": rate})
    controller = sbcn.solve(problem)
    assert controller.optimal and controller.average_cost == approx(2.5, abs=10 * rate)
    assert [fate.probability for fate in controller.fates] == approx([0.75, 0.25], abs=rate)


def test_a_class_with_two_slowly_mixing_halves():
    rules = {f"x{i}": f"!x{i}" for i in range(6)} | {"Slow": "!Slow"}
    cost = {"Slow": 8, " & ".join(f"x{i}" for i in range(6)): 64}
    controller = sbcn.solve(timed(rules, cost=cost, rates={"Slow": [1e-6, 3e-6]}))
    assert controller.optimal and controller.average_cost == approx(3, abs=1e-7)
    assert controller.activity["Slow"] == approx(0.25, abs=1e-7)


def test_a_long_deterministic_cycle_between_disturbances():
    net = sbcn.load(counter(11, "go") | {"go": "go"})
    problem = sbcn.Problem(net, initial=[], cost={"b10 & b9": 4}, disturbances={"go": 0.9})
    controller = sbcn.solve(problem)
    assert controller.optimal and controller.average_cost == approx(1, abs=1e-7)


def test_noise_on_sixteen_nodes_needs_no_matrix():
    problem = sbcn.example("tlgl").replace(noise=0.001)
    controller = sbcn.solve(problem, memory_limit="100MB")
    assert (
        controller.optimal
        and 1 < controller.average_cost < controller.baselines.best_constant + 1e-9
    )


def test_noise_on_a_dropped_node_still_interrupts_the_rules():
    def cost(idle):
        net = sbcn.load({"A": "1"} | {f"idle{i}": "0" for i in range(idle)})
        return sbcn.solve(sbcn.Problem(net, initial=[], cost={"!A": 1}, noise=0.1)).average_cost

    for idle in (0, 30):
        rises = 0.1 + 0.9 ** (idle + 1)
        assert cost(idle) == approx(0.1 / (0.1 + rises))


def test_ties_are_used_to_shorten_the_law():
    rules = {"A": "u", "B": "A", "C": "!C", "D": "C", "Out": "B & (D | !D)"}
    law = sbcn.solve(timed(rules, inputs=["u"], activate=["B"], cost={"!Out": 1, "C & D": 1})).law()
    assert law.sensors == () and law.rules["B_on"] == "1"


def test_a_tie_never_leaves_the_controller_waiting_for_ever():
    # Waiting costs nothing extra, and so ties with each step of the way, but it forgoes the reward.
    problem = timed({"A": "A | u", "B": "B | A"}, inputs=["u"], cost={"A & !B": -1})
    assert sbcn.solve(problem).transient_cost == approx(-1)


def everything_moves(nodes):
    rules = {f"x{i}": f"!x{(i + 1) % nodes} ^ x{(i + 3) % nodes}" for i in range(nodes)}
    return timed(rules, inhibit=["x0"], cost={"x1": 1})


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (everything_moves(40), {"memory_limit": "30MB"}, "Raise memory_limit"),
        (everything_moves(40), {"time_limit": 0.3}, "Raise time_limit"),
        (
            everything_moves(50).replace(updating="synchronous", noise=0.1),
            {},
            r"at least 2\^50 states",
        ),
        (
            everything_moves(40).replace(
                updating="synchronous",
                disturbances={f"x{i}": 0.5 for i in range(40)},
                cost={f"x{i}": 1 for i in range(40)},
            ),
            {},
            "Raise memory_limit",
        ),
    ],
)
def test_limits(problem, options, message):
    with pytest.raises(sbcn.LimitError, match=message):
        sbcn.solve(problem, method="howard", **options)


def test_progress_and_ctrl_c():
    def interrupt(status):
        if status["states"] > 1000:
            _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt):
        sbcn.solve(everything_moves(40), method="howard", progress=interrupt, time_limit=60)


OSCILLATOR = timed({"A": "!B", "B": "A"}, inhibit=["B"], cost={"!A": 4, "B_off": 1.5})


def test_a_policy_that_is_not_the_best_is_not_called_optimal(monkeypatch):
    best = sbcn.solve(OSCILLATOR).average_cost
    least_bias = optimum.least_bias

    def never_treat(*arguments):
        refined = least_bias(*arguments)
        return refined._replace(policy=np.zeros_like(refined.policy))

    monkeypatch.setattr(optimum, "least_bias", never_treat)
    monkeypatch.setattr(optimum, "_MOST_REPAIRS", 0)
    assert sbcn.solve(OSCILLATOR).average_cost == approx(best)  # the gap is noticed, and closed
    monkeypatch.setattr(criteria, "_MOST_ROUNDS", 0)
    monkeypatch.setattr(criteria, "_MOST_ACTIONS_HELD", 0)
    controller = sbcn.solve(OSCILLATOR)
    assert controller.lower_bound <= best < controller.average_cost == approx(2)
    assert not controller.optimal and "NOT proved optimal" in str(controller)


def test_wrong_values_can_only_loosen_the_lower_bound(monkeypatch):
    best = sbcn.solve(OSCILLATOR).average_cost
    lower_bounds = optimum.lower_bounds

    def with_wrong_values(setting, allowed, components, potential, *rest):
        return lower_bounds(
            setting, allowed, components, potential + np.arange(len(potential)), *rest
        )

    monkeypatch.setattr(optimum, "lower_bounds", with_wrong_values)
    monkeypatch.setattr(criteria.Average, "_floor", lambda *_: -np.inf)
    controller = sbcn.solve(OSCILLATOR)
    assert controller.lower_bound < best - 0.1 and not controller.optimal
