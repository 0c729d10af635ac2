"""Plans, evaluations and sampled-data controllers agree with a brute force on random problems."""

import math

import numpy as np
import pytest
from chance_oracle import optimum
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from schedule_oracle import changes_of, dose_of, schedule_cases

import colomoto_sbcn as sbcn

pytestmark = pytest.mark.filterwarnings("ignore:.*has no rule")


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-6)


@settings(max_examples=150)
@given(schedule_cases())
def test_plan(case):
    problem, costs = case.problem(), [(case.cost(s), s) for s in case.schedules()]
    least = min(cost for cost, _ in costs)
    if least == math.inf:
        with pytest.raises(sbcn.InfeasibleError, match="no schedule"):
            sbcn.plan(problem, **case.plan_options())
        return
    plan = sbcn.plan(problem, **case.plan_options())
    cost, found = plan.average_cost if case.repeats else plan.total_cost, case.read(plan.schedule)
    assert plan.optimal and cost == near(least) == case.cost(found)
    assert plan.lower_bound <= least + 1e-10 and case.cost(found) <= plan.upper_bound + 1e-10
    assert any(list(schedule) == found for _, schedule in costs)
    tied = [(dose_of(s), changes_of(s)) for own, s in costs if own <= least + 1e-12]
    assert (dose_of(found), changes_of(found)) <= min(tied)

    def best(**tighter):
        return min((case.cost(s) for s in case.schedules(**tighter)), default=math.inf)

    constant, untreated = best(max_changes=0), case.cost([({}, case.first_mode)] * case.intervals)
    assert plan.baselines.best_constant == (near(constant) if constant < math.inf else None)
    assert plan.baselines.no_treatment == (near(untreated) if untreated < math.inf else None)
    for row in plan.alternatives.itertuples():
        limit, _, most = row.limit.partition("=")
        assert row.cost == near(best(**{limit: int(most)})) == case.cost(case.read(row.schedule))
        assert row.loss == near(row.cost - cost) and row.optimal


@settings(max_examples=150)
@given(schedule_cases(), st.data())
def test_evaluate(case, data):
    schedule = data.draw(st.sampled_from(list(case.schedules())))
    found = sbcn.evaluate(case.problem(), case.written(schedule), method="exact")
    expected = case.from_start(case.values(schedule)[0])
    assert found.exact and (found.average_cost if case.repeats else found.total_cost) == near(
        expected
    )
    assert found.lower_bound - 1e-10 <= expected <= found.upper_bound + 1e-10
    if not case.dynamics.switching:  # a constraint on a drawn mode counts as broken if it may be
        assert found.violation == pytest.approx(case.violation(schedule), abs=1e-5)
    if not (case.repeats or case.free_nodes):
        assert dict(found.final) == near(case.final_levels(schedule))


@settings(max_examples=150)
@given(schedule_cases(shapes=((1, 1), (2, 1), (1, 1, 1))))
def test_sampled_data_feedback(case):
    problem = case.problem()
    assume(case.dynamics.is_timed or case.interval > 1 or case.washout)
    if case.repeats:
        gains = optimum(case.sampled_options())
        values = np.array([float(gains.get(row, [0])[0]) for row in range(len(case.states))])
        fails = np.array([row not in gains for row in range(len(case.states))])
    else:
        values, fails = case.feedback_values()
    at_starts = fails[case.starts() > 0]
    if at_starts.all() if case.free_nodes else at_starts.any():
        with pytest.raises(sbcn.InfeasibleError):
            sbcn.solve(problem)
        return
    controller = sbcn.solve(problem)
    assert controller.optimal and controller.upper_bound == near(case.from_start(values, ~fails))
    if not at_starts.any():
        again = sbcn.evaluate(problem, controller, method="exact")
        assert again.upper_bound == near(controller.upper_bound) and again.violation == 0
