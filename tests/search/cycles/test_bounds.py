"""Bounds are sound, and they close where they should."""

import _thread
import threading
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from oracle import best_lasso, cases, check_run
from published import EXPECTED, SHARED, needs_shared, published_problem
from synthetic import counter, shift_register

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.bounds.programme import Programme, proved_bound
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.search.cycles.lower_bound import LowerBound
from colomoto_sbcn.search.cycles.simulation import Simulator
from colomoto_sbcn.search.search import Incumbent, some_choices
from colomoto_sbcn.system.reduction import agreed_bits, reduced_system


def lower_bounds(problem, rounds):
    """The lower half alone, so that no known controller can stop it early."""
    problem = problem_record(problem)
    system, budget = reduced_system(problem), Budget()
    simulator, incumbent = Simulator(system, some_choices(system.actions)), Incumbent(budget.status)
    lower = LowerBound(simulator, agreed_bits(problem), incumbent)
    lower.learn_invariants(budget)
    for _ in range(rounds):
        lower.tighten(budget)
    return incumbent.lower


@settings(max_examples=80)
@given(cases())
def test_the_optimum_lies_between_the_bounds(case):
    best = best_lasso(case.graph(), tuple(case.start.values()))
    if best is None:
        with pytest.raises(sbcn.SBCNError, match="no infinite run|initial state is forbidden"):
            sbcn.solve(case.problem(), method="bounds")
        return
    controller = sbcn.solve(case.problem(), method="bounds", time_limit=0.3)
    assert controller.lower_bound <= best[0] <= controller.average_cost
    assert controller.optimal == (controller.lower_bound == controller.average_cost)
    check_run(case, controller)


@settings(max_examples=70)
@given(cases(shapes=[(1,) * 3, (1,) * 5, (1,) * 9, (2, 1, 1, 3)]))
def test_no_refinement_passes_the_optimum(case):
    try:
        optimum = sbcn.solve(case.problem(), method="howard").average_cost
    except (sbcn.ProblemError, sbcn.InfeasibleError):
        reject()
    assert lower_bounds(case.problem(), 4) <= optimum


def test_any_duals_give_a_valid_bound():
    # Minimise 3 f, where f is the share of the table's second column, and f is at least 1.
    programme = Programme(
        costs=np.array([3, 0, 0]),
        rows=np.array([0, 0, 1]),
        columns=np.array([2, 0, 0]),
        entries=np.array([1, -1, -1]),
        limits=np.array([0, -1]),
        equalities=1,
        table_starts=np.array([1]),
    )
    grid = product([-7.3, -3.0, 0.0, 1 / 3, 1e12], repeat=2)
    assert max(proved_bound(programme, np.array(duals)) for duals in grid) == 3


def test_inputs_too_many_to_combine():
    names = [f"u{i}" for i in range(60)]
    rules = {"A": "u3 & u17 & !u5", "B": " | ".join(names[30:])}
    cost = {"!A": 10, "!B": 10} | {name: 1 + i for i, name in enumerate(names[::-1]) if i < 30}
    net = sbcn.load(rules | {name: name for name in names}, inputs=names)
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost=cost))
    assert (controller.average_cost, controller.optimal, controller.method) == (1, True, "bounds")


def test_a_graph_too_large_to_list_is_solved_all_the_same():
    controller = sbcn.solve(shift_register(60, cost={"u": 1, "!s59": 5}), memory_limit="200MB")
    assert (controller.average_cost, controller.optimal) == (0, True)
    assert controller.to_minibn()(controller.cycle[0].state) == controller.cycle[0].state
    with pytest.raises(sbcn.ProblemError, match='cover="reachable" needs'):
        controller.law("reachable")


def out_of_reach():
    """The cheap state lies 2^40 steps away."""
    cost = {f"!({' & '.join(counter(40))})": 5, "u": 1}
    return sbcn.Problem(sbcn.load(counter(40, "u"), inputs=["u"]), initial=[], cost=cost)


def test_a_gap_is_stated_in_every_report_and_export(tmp_path):
    controller = sbcn.solve(out_of_reach(), time_limit=1)
    assert (controller.average_cost, controller.lower_bound, controller.optimal) == (5, 0, False)
    texts = [str(controller), controller._repr_html_(), controller.to_minibn().annotations]
    for suffix in ("bnet", "sbml", "csv", "json"):
        controller.save(tmp_path / f"c.{suffix}")
    texts += [(tmp_path / name).read_text() for name in ("c.bnet", "c.sbml")]
    texts.append(str(sbcn.Controller.load(tmp_path / "c.json")))
    for text in texts:
        assert all(
            part in text for part in ("NOT proved optimal", "Gap", "time_limit", "not proved least")
        )
    assert ",5,0,5,False,False," in (tmp_path / "c.csv").read_text()


@pytest.mark.parametrize("method", ["bounds", "auto"])
def test_ctrl_c_returns_the_best_so_far(method):
    problem, timer = out_of_reach(), threading.Timer(0.5, _thread.interrupt_main)

    def start_timer(_):
        if not timer.ident:
            timer.start()

    controller = sbcn.solve(problem, method=method, progress=start_timer)
    assert not controller.optimal and "Ctrl-C" in str(controller)


def test_undecided_infeasibility_is_not_called_infeasible():
    problem = sbcn.Problem(sbcn.load(counter(40)), initial=[], cost={}, constraints=["!b39"])
    with pytest.raises(sbcn.LimitError, match="no proof that none exists"):
        sbcn.solve(problem, method="bounds", time_limit=0.2)


def test_what_cannot_be_bounded():
    with pytest.raises(sbcn.ProblemError, match="Python function cannot be bounded"):
        sbcn.solve(shift_register(3, cost=lambda *_: 1), method="bounds")
    with pytest.raises(sbcn.ProblemError, match="single initial state"):
        sbcn.solve(shift_register(3, initial="all"), method="bounds")


KNOWN = [name for name, answer in EXPECTED.items() if "average_cost" in answer]


@needs_shared
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * bool(i % 20)) for i, name in enumerate(KNOWN)],
)
def test_published_optima_lie_between_the_bounds(name):
    controller = sbcn.solve(published_problem(name), method="bounds", time_limit=1)
    assert lower_bounds(controller.problem, 1) <= Fraction(EXPECTED[name]["average_cost"])
    assert (
        controller.lower_bound
        <= Fraction(EXPECTED[name]["average_cost"])
        <= controller.average_cost
    )


@settings(max_examples=60)
@given(cases())
def test_no_time_limit_leaves_a_controller_worse_than_its_baselines(case):
    try:
        best = sbcn.solve(case.problem(), method="howard").baselines.best_constant
    except (sbcn.ProblemError, sbcn.InfeasibleError):
        reject()
    assume(best is not None)
    assert sbcn.solve(case.problem(), method="bounds", time_limit=1e-9).average_cost <= best


@pytest.mark.parametrize("bits", [10, 18])
def test_a_constant_treatment_that_is_slow_to_settle_counts_too(bits, monkeypatch):
    # On a busy machine, the real second past the limit would make this a race.
    with_grace = Budget.with_grace
    monkeypatch.setattr(Budget, "with_grace", lambda budget, seconds=0: with_grace(budget, 30))
    net = sbcn.load(counter(bits, "u"), inputs=["u"])
    problem = sbcn.Problem(net, initial=[], cost={f"!b{bits - 1}": 8, "u": 1})
    controller = sbcn.solve(problem, time_limit=1e-9)
    assert controller.average_cost == controller.baselines.best_constant == 5


@needs_shared
def test_a_short_limit_keeps_a_published_synergy():
    study = sbcn.Problem.load(SHARED / "published" / "flobak2015.toml")
    net = sbcn.load(study.network, inhibit=["MEK", "PI3K"])
    controller = sbcn.solve(
        sbcn.Problem(net, initial=study.initial, cost=study.cost), time_limit=1e-3
    )
    assert controller.average_cost <= controller.baselines.best_constant == Fraction(3, 4)
