import math
from collections import Counter
from contextlib import suppress
from fractions import Fraction
from unittest.mock import patch

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from objective_oracle import objective_cases
from objective_problems import actions_of, stated

import colomoto_sbcn as sbcn
from colomoto_sbcn.explicit import graph_exploration, mdp


def cost_of(answer):
    return answer.average_cost if answer.total_cost is None else answer.total_cost


def same(found, exact):
    return found == (exact if isinstance(found, Fraction) else pytest.approx(exact, 1e-7, 1e-7))


def solved(problem, merged=False, **options):
    """None if it is infeasible. Small problems are merged only if they are made to."""
    most = 0 if merged else 2_000
    with (
        patch.object(graph_exploration, "_MOST_STATES_UNMERGED", most),
        patch.object(mdp, "_MOST_STATES_UNMERGED", most),
        suppress(sbcn.InfeasibleError),
    ):
        return sbcn.solve(problem, **options)


def mean_over_starts(case, costs):
    starts = case.dynamics.start_chances()
    return sum(p * costs[s] for s, p in starts.items()) if costs.keys() >= starts.keys() else None


@settings(max_examples=250)
@given(objective_cases(), st.booleans())
def test_the_cost_is_least_and_the_controller_attains_it(case, merged):
    problem, least = stated(case), mean_over_starts(case, case.least_costs())
    controller = solved(problem, merged)
    assert (controller is None) == (least is None)
    if controller:
        assert controller.optimal and same(cost_of(controller), least)
        assert isinstance(cost_of(controller), Fraction) or not case.worst_case
        slack = 1e-12 * (1 + abs(least))  # the brute force rounds too
        assert controller.lower_bound - slack <= least <= controller.upper_bound + slack
        attained = mean_over_starts(case, case.least_costs(actions_of(case, controller)))
        assert same(cost_of(controller), attained)
        judged = sbcn.evaluate(problem, controller)
        assert same(cost_of(judged), least) and judged.violation == 0


@settings(max_examples=150)
@given(objective_cases(), st.booleans(), st.sampled_from(["runs", "reachable"]))
def test_every_start_is_counted(case, merged, cover):
    problem, least = stated(case, initial="all"), case.least_costs()
    controller = solved(problem, merged)
    assert (controller is None) == (not least)
    if controller:
        counts = Counter(round(float(cost), 6) for cost in least.values())
        found = Counter()
        for cost, count in (controller.total_costs or controller.average_costs).items():
            found[min(counts, key=lambda known, cost=cost: abs(known - cost))] += count
        assert found == counts and same(cost_of(controller), max(least.values()))
        assert controller.infeasible_states == len(case.dynamics.case.states()) - len(least)
        law = controller.law(cover)
        for state, cost in least.items():
            start = case.levels(state)
            own = controller.total_cost_from(start), controller.average_cost_from(start)
            assert same(own[own[0] is None], cost)
        judged = sbcn.evaluate(problem.replace(initial=[*map(case.levels, least)]), law)
        assert same(cost_of(judged), max(least.values())) and judged.violation == 0


@settings(max_examples=100)
@given(objective_cases(sides=["adversary"]))
def test_best_case_then_chance_then_worst_case(case):
    case.dynamics.case.constraints, case.dynamics.starts = [], {}
    best = mean_over_starts(case, case.least_costs(is_helped=True))
    by_chance, worst = (solved(case.problem(worst_case=flag)) for flag in (False, True))
    costs = [best, by_chance and cost_of(by_chance), worst and cost_of(worst)]
    best, mean, worst = (math.inf if cost is None else cost for cost in costs)
    assert best <= mean + 1e-7 and mean <= worst + 1e-7


@settings(max_examples=150)
@given(objective_cases(), st.data())
def test_any_treatment_is_evaluated(case, data):
    plain, first = case.dynamics.case, next(iter(case.dynamics.case.tops))
    change = data.draw(st.integers(1, 4)) if case.horizon else math.inf
    rules = {name: data.draw(st.sampled_from(["0", "1", "on", "early"])) for name in plain.inputs}
    texts = {"on": f"{first} >= 1", "early": f"step < {change}" if case.horizon else "1"}

    def action_at(state, step):
        values = {"0": 0, "1": 1, "on": int(state[0] >= 1), "early": int(step < change)}
        return {name: values[rule] for name, rule in rules.items()}, next(iter(plain.rules))

    assume(all(rules.get(f"{n}_off", "0") == "0" or f"{n}_on" not in rules for n in plain.tops))
    judged = sbcn.evaluate(stated(case), {n: texts.get(rule, rule) for n, rule in rules.items()})
    cost = mean_over_starts(case, case.least_costs(action_at, is_free=True))
    assert same(cost_of(judged), math.inf if cost is None else cost)
    if not case.dynamics.is_timed:
        risks = case.violation(action_at)
        risks = {state: math.ceil(r) if case.worst_case else r for state, r in risks.items()}
        assert judged.violation == pytest.approx(mean_over_starts(case, risks), abs=1e-8)


@settings(max_examples=80)
@given(objective_cases(["target"], ["chance"]))
def test_an_unsure_target_is_given_its_best_probability(case):
    case.dynamics.case.constraints = []
    chance = float(mean_over_starts(case, case.best_chance()))
    if chance > 1 - 1e-9:
        assert sbcn.solve(case.problem()).optimal
        return
    with pytest.raises(sbcn.InfeasibleError, match="the best probability is") as raised:
        sbcn.solve(case.problem())
    assert float(str(raised.value).rpartition(" ")[2][:-1]) == pytest.approx(chance, abs=1e-7)


@settings(max_examples=200)
@given(objective_cases(["target", "horizon"], ["nobody"]))
def test_the_search_finds_the_optimum(case):
    problem, least = stated(case), mean_over_starts(case, case.least_costs())
    controller = solved(problem, method="bounds")
    assert (controller is None) == (least is None)
    if controller:
        assert controller.lower_bound == least == controller.total_cost
        assert sbcn.evaluate(problem, controller).total_cost == controller.total_cost


@settings(max_examples=60)
@given(case=objective_cases(), merged=st.booleans())
def test_a_saved_controller_reports_the_same(tmp_path_factory, case, merged):
    assume(controller := solved(stated(case), merged))
    controller.save(path := tmp_path_factory.mktemp("saved") / "controller.json")
    restored = sbcn.Controller.load(path)
    assert str(restored) == str(controller) and repr(restored) == repr(controller)
    assert restored.problem.terminal_cost == controller.problem.terminal_cost
    for state in case.dynamics.case.states():
        for step in range(case.horizon or 1):
            assert actions_of(case, restored)(state, step) == actions_of(case, controller)(
                state, step
            )
