"""Small problems with every kind of chance, against the brute force."""

from collections import Counter
from fractions import Fraction

import pytest
from chance_oracle import chance_cases, gains_and_biases, optimum
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import holds
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.solve import controller_record
from colomoto_sbcn.engine.mdp import improvement, linear, sharing

SLACK = Fraction(1, 10**20)  # what the brute force's discount leaves


def close(value):
    return approx(float(value), rel=1e-7, abs=1e-7)


def mean(chances, values):
    return sum(chance * values(state) for state, chance in chances.items())


def levels_of(case, state):
    return dict(zip(case.case.tops, state, strict=True))


def action_by_law(case, law, state):
    """The law's text, evaluated as a user would."""
    nodes = {node: {top: "0"} for node, top in case.case.tops.items()}
    heads = {f"rule{i}": head for i, head in enumerate(law.rules)}
    rules = sbcn.load(nodes | {name: law.rules[head] for name, head in heads.items()})
    after = rules.step(levels_of(case, state) | dict.fromkeys(heads, 0))
    on = {head for name, head in heads.items() if after[name]}
    mode = next((mode for mode in case.case.rules if f"@{mode}" in on), next(iter(case.case.rules)))
    return {name: int(name in on) for name in case.case.inputs}, mode


def check_optimum(case):
    best, starts = optimum(case.safe_options()), case.start_chances()
    if not best.keys() >= starts.keys():
        with pytest.raises(sbcn.SBCNError, match="surely meets|no infinite run|state is forbidden"):
            sbcn.solve(case.problem())
        return
    controller = sbcn.solve(case.problem())
    gain, bias = (mean(starts, lambda state, part=part: best[state][part]) for part in (0, 1))
    assert (controller.average_cost, controller.transient_cost) == (close(gain), close(bias))
    assert controller.lower_bound - SLACK <= gain <= controller.upper_bound + SLACK
    assert controller.optimal and controller.transient_optimal

    law, chain, pending = controller.law(), {}, list(starts)
    while pending:
        if (state := pending.pop()) not in chain:
            inputs, mode = action_by_law(case, law, state)
            cost, weights, broken = case.step(state, inputs, mode)
            assert not broken and inputs == controller(levels_of(case, state)).inputs
            chain[state] = cost, weights
            pending += weights
    for state, (own_gain, own_bias) in gains_and_biases(chain).items():
        assert (float(own_gain), float(own_bias)) == tuple(map(close, best[state]))
        assert controller.average_cost_from(levels_of(case, state)) == close(own_gain)
    for place, node in enumerate(case.case.tops):
        levels = gains_and_biases({s: (s[place], weights) for s, (_, weights) in chain.items()})
        assert controller.activity[node] == close(mean(starts, lambda s, found=levels: found[s][0]))
    assert sum(fate.probability for fate in controller.fates) == close(1)
    assert sum(fate.probability * fate.average_cost for fate in controller.fates) == approx(
        float(gain), abs=1e-5
    )


@settings(max_examples=120)
@given(chance_cases())
def test_gain_bias_law_and_activity_match_brute_force(kernels, case):
    check_optimum(case)


@settings(max_examples=60)
@given(chance_cases())
def test_iterating_gives_what_eliminating_does(monkeypatch, case):
    monkeypatch.setattr(linear.solve_blocks, "compiled", linear.solve_blocks.interpreted)
    monkeypatch.setattr(linear, "MOST_DENSE", 2)
    check_optimum(case)


@settings(max_examples=60)
@given(chance_cases())
def test_the_shortcuts_for_large_problems_change_no_answer(monkeypatch, case):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    monkeypatch.setattr(sharing, "_LEAST_WORK_A_THREAD", 1)
    monkeypatch.setattr(improvement, "_FEWEST_STATES_SPLIT", 2)
    monkeypatch.setattr(improvement, "_FEWEST_STATES_ROUGH", 1)
    check_optimum(case)


def test_threads_change_no_digit(monkeypatch):
    rules = {"x0": "!x12"} | {f"x{i}": f"x{i - 1}" for i in range(1, 13)}
    net = sbcn.load(rules, inhibit=["x0", "x4"], activate=["x8"])
    cost = {"!x6": 10, "x12": 3} | dict.fromkeys(net.inputs, 4)
    problem = sbcn.Problem(net, initial=[], cost=cost, updating="asynchronous")
    monkeypatch.setattr(sharing, "_LEAST_WORK_A_THREAD", 1000)
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        controller = sbcn.solve(problem, method="howard")
        actions = controller_record(controller).solution.table.actions.tolist()
        found.append(
            (controller.lower_bound, controller.upper_bound, controller.transient_cost, actions)
        )
    assert len(found[0][-1]) == 2**13 and found[0] == found[1]


@settings(max_examples=40)
@given(chance_cases())
def test_scipy_takes_over_a_block_that_resists(monkeypatch, case):
    monkeypatch.setattr(linear.solve_blocks, "compiled", linear.solve_blocks.interpreted)
    monkeypatch.setattr(linear, "_MOST_ROUNDS", 0)
    check_optimum(case)


@settings(max_examples=60)
@given(chance_cases(), st.booleans())
def test_a_set_of_starts_reports_its_worst(case, as_functions):
    best = optimum(case.safe_options())
    problem = case.problem(initial="all")
    assume(best and (case.is_timed or case.noise or case.disturbances))
    if as_functions:
        problem = problem.replace(
            cost=lambda x, u, mode: sum(w for f, w in case.case.cost if holds(f, x | u, mode)),
            constraints=lambda x, u, mode: all(
                holds(f, x | u, mode) for f in case.case.constraints
            ),
        )
    controller = sbcn.solve(problem)
    worst = max((round(gain, 12), bias) for gain, bias in best.values())
    assert (controller.average_cost, controller.transient_cost) == tuple(map(close, worst))
    counts = sorted(Counter(round(gain, 12) for gain, _ in best.values()).items())
    assert list(controller.average_costs.items()) == [(close(gain), n) for gain, n in counts]
    assert controller.infeasible_states == len(case.case.states()) - len(best)


@settings(max_examples=50)
@given(chance_cases())
def test_baselines(case):
    starts = case.start_chances()
    assume(case.safe_options().keys() >= starts.keys())

    def held(action):
        risks = case.violation(lambda state: action)
        values = gains_and_biases({s: case.step(s, *action)[:2] for s in case.case.states()})
        is_safe = all(risks[state] < 1e-12 for state in starts)
        return mean(starts, lambda state: values[state][0]) if is_safe else None

    costs = [held(action) for action in case.actions()]
    least = min((cost for cost in costs if cost is not None), default=None)
    baselines = sbcn.solve(case.problem()).baselines
    for found, cost in ((baselines.no_treatment, costs[0]), (baselines.best_constant, least)):
        assert found == (None if cost is None else close(cost))
