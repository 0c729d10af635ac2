"""With division, death and a preculture, plans and evaluations agree with a brute force."""

import math
from dataclasses import replace

import numpy as np
import pytest
from culture_oracle import culture_cases
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from schedule_oracle import changes_of, dose_of

import colomoto_sbcn as sbcn

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*has no rule"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def near(value, floor=1e-7):
    return pytest.approx(value, rel=1e-6, abs=floor)


def cost_of(result):
    return result.average_cost if result.total_cost is None else result.total_cost


def stated(case):
    """The problem of a case. One in which no cell lives at time 0 must be refused."""
    problem = case.problem()
    if not len(case.origins()):
        with pytest.raises(sbcn.ProblemError, match="no cell is alive"):
            sbcn.evaluate(problem, method="exact")
        assume(False)
    return problem


@settings(max_examples=80)
@given(culture_cases())
def test_plan(case):
    problem, plain = stated(case), case.plain
    costs = [(case.cost(schedule), schedule) for schedule in plain.schedules()]
    least = min(cost for cost, _ in costs)
    if least == math.inf:
        with pytest.raises(sbcn.InfeasibleError, match="no schedule"):
            sbcn.plan(problem, **plain.plan_options())
        return
    plan = sbcn.plan(problem, **plain.plan_options())
    found = plain.read(plan.schedule)
    assert cost_of(plan) == near(least) == case.cost(found)
    assert plan.method == "exact"
    assert plan.lower_bound <= least or plan.lower_bound == pytest.approx(least, 1e-9, 1e-9)
    weights = [weight for _, weight in (*case.cost_terms, *plain.terminal)]
    assert plan.optimal or min(weights) < 0  # terms that cancel may leave too few digits
    tied = [
        (dose_of(s), changes_of(s))
        for own, s in costs
        if own == near(least, 1e-13) and own <= least + 1e-13
    ]
    assert least == -math.inf or (dose_of(found), changes_of(found)) <= min(tied)
    untreated = case.cost([({}, plain.first_mode)] * plain.intervals)
    assert plan.baselines.no_treatment == (near(untreated) if untreated < math.inf else None)
    assert "nan" not in str(plan).lower()


@settings(max_examples=80)
@given(culture_cases(), st.data())
def test_evaluate(case, data):
    problem, plain = stated(case), case.plain
    schedule = data.draw(st.sampled_from(list(plain.schedules())))
    found = sbcn.evaluate(problem, plain.written(schedule), method="exact")
    assert cost_of(found) == near(case.costs(schedule)[0].max())
    if not plain.dynamics.switching:  # a constraint on a drawn mode counts as broken if it may be
        assert found.violation == 0 or case.costs(schedule)[1].any()
    if not (plain.repeats or plain.free_nodes):
        [cells] = case.final(schedule)
        assert found.cells == (near(cells.sum(), 1e-200) if case.grows else None)
        assert list(found.final) == near(list(cells @ np.array(case.states) / (cells.sum() or 1)))


@settings(max_examples=25)
@given(culture_cases(repeats=False, is_set=False), st.data())
def test_simulation(case, data):
    problem, plain = stated(case), case.plain
    schedule = data.draw(st.sampled_from(list(plain.schedules())))
    assume(not (isinstance(case.death, tuple) and case.preculture))  # too few runs may be left
    found = sbcn.evaluate(problem, plain.written(schedule), method="simulate")
    [cost], [cells] = case.costs(schedule)[0], case.final(schedule)
    slack = 0.02 * (case.preculture == "settled")  # it is judged to have settled within the noise
    assert abs(found.total_cost - cost) <= 5 * found.standard_error + (slack + 1e-9) * (
        1 + abs(cost)
    )
    if case.grows:
        assert (
            abs(found.cells - cells.sum()) <= 5 * found.cells_error + (slack + 1e-9) * cells.sum()
        )
        assert found.to_dataframe()["cells"].iloc[[0, -1]].tolist() == near([1, found.cells])


@settings(max_examples=40)
@given(culture_cases(repeats=False), st.data())
def test_spare(case, data):
    assume(case.grows)
    problem, plain = stated(case), case.plain
    formulas = [f for rules in plain.case.rules.values() for fs in rules.values() for f in fs]
    normal = replace(case, division=None, death=[(data.draw(st.sampled_from(formulas)), 0.5)])
    least = data.draw(st.sampled_from([0.5, 0.9, 1]))
    untreated = normal.final([({}, plain.first_mode)] * plain.intervals).sum(axis=1)

    def cost(schedule):
        is_spared = (normal.final(schedule).sum(axis=1) >= (least - 1e-10) * untreated).all()
        return case.cost(schedule) if is_spared else math.inf

    best = min(map(cost, plain.schedules()))
    assume(best < math.inf)
    plan = sbcn.plan(problem, spare=normal.problem(), min_viability=least, **plain.plan_options())
    assert plan.total_cost == near(best) == cost(plain.read(plan.schedule))
