"""Cells that divide and die, on dishes whose counts can be worked out by hand."""

import json
import math

import numpy as np
import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_methods = pytest.mark.parametrize("method", ["exact", "simulate"])

DISH_FILE = """\
model = { Hit = "Drug", Proliferation = "!Hit" }
inputs = ["Drug"]
initial = ["Proliferation"]
updating = "asynchronous"
division = { Proliferation = 0.3 }
death = { "Hit & Drug" = 0.5 }
horizon = 8
interval = 2
time_unit = "h"

[spare]
division = { Proliferation = 0.05 }
death = { "Hit & Drug" = 0.1 }

[plan]
min_viability = 0.6
"""


def dish(**keys):
    """Cells that grow at 0.3, and that the drug kills at 0.5 for as long as it is there."""
    net = sbcn.load({"A": "A"}, inputs=[], drugs={"Drug": {"A": 1}})
    stated = {"initial": ["A"], "updating": "asynchronous", "horizon": 10, "interval": 2}
    return sbcn.Problem(net, **stated | {"division": {"A": 0.3}, "death": {"Drug": 0.5}} | keys)


def decaying(**keys):
    """A cell leaves A at the rate 1, and never comes back."""
    stated = {"initial": ["A"], "updating": "asynchronous", "horizon": 3}
    return sbcn.Problem(sbcn.load({"A": "0"}), **stated | keys)


def within_errors(found, cells):
    return abs(found.cells - cells) <= 4 * found.cells_error + 1e-9 * cells


@both_methods
def test_rates_of_division_and_death(method):
    found = sbcn.evaluate(dish(), sbcn.Schedule([(4, ["Drug"])]), method=method)
    assert found.total_cost == found.cells == approx(math.exp(3 - 2))
    assert found.viability == approx(math.exp(-2))
    assert found.to_dataframe([0, 4, 10])["cells"].tolist() == approx(np.exp([0, -0.8, 1]))


@both_methods
def test_events(method):
    left = math.exp(-3)
    assert within_errors(sbcn.evaluate(decaying(death="!A"), method=method), left)
    doubled = sbcn.evaluate(decaying(division="!A"), method=method)
    assert within_errors(doubled, 2 - left)
    assert doubled.final["A"] == approx(left / (2 - left), abs=0.01)


@both_methods
def test_a_step_multiplies_by_the_state_that_it_leaves(method):
    problem = decaying(updating="synchronous", division={"A": 1}, death={"!A": 0.25})
    assert sbcn.evaluate(problem, method=method).cells == approx(math.exp(1 - 0.5))


@both_methods
def test_cells_pay_their_terms_and_the_dish_its_prices(method):
    problem = dish(cost={"cells": 1, "A & Drug": 1, "Drug": 2}, terminal_cost={"A | !A": 1, "1": 7})
    burden = (1 - math.exp(-2)) / 0.2
    found = sbcn.evaluate(problem, ["Drug"], method=method)
    assert found.total_cost == approx(2 * burden + 20 + math.exp(-2) + 7)


@both_methods
def test_a_preculture_sets_the_start_and_is_not_counted(method):
    found = sbcn.evaluate(decaying(division={"A": 0.5}, preculture=2), method=method, runs=20_000)
    in_a, others = math.exp(-1), 2 * (1 - math.exp(-1))
    share = in_a / (in_a + others)
    assert within_errors(found, 1 - share + share * (2 - math.exp(-1.5)))
    plain = decaying(terminal_cost={"A": 1}, preculture=1, horizon=1)
    assert sbcn.evaluate(plain, method=method).total_cost == approx(math.exp(-2), abs=0.02)


@both_methods
def test_a_settled_culture_is_all_round_its_cycle(method):
    net = sbcn.load({"A": "C", "B": "A", "C": "B"})
    problem = sbcn.Problem(
        net, initial=["A"], horizon=1, terminal_cost={"A": 1}, preculture="settled"
    )
    assert sbcn.evaluate(problem, method=method).total_cost == approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("horizon", [1000, 2500])
@both_methods
def test_counts_are_right_in_proportion_over_many_decades(method, horizon):
    problem = dish(
        horizon=horizon, interval=horizon // 10, division={"A": 0.2}, death={"Drug": 0.4}
    )
    assert math.log(sbcn.evaluate(problem, method=method).cells) == approx(horizon / 5, abs=1e-7)
    plan = sbcn.plan(problem, method=method, max_time_on=0.9 * horizon)
    assert math.log(plan.total_cost) == approx(-0.16 * horizon, abs=1e-7)
    assert plan.optimal == (method == "exact")


def test_a_count_past_the_limit_is_refused_and_spoils_no_plan():
    problem = dish(horizon=4000, interval=400, death={"Drug": 0.3})
    for method in ("exact", "simulate"):
        with pytest.raises(sbcn.LimitError, match=r"count passes the limit of 1e\+250"):
            sbcn.evaluate(problem, method=method)
    plan = sbcn.plan(problem)
    assert plan.optimal and plan.cells == approx(1) and plan.baselines.no_treatment == math.inf
    assert "not worked out" in str(plan)


def test_a_tiny_share_that_takes_many_moves_is_right_in_proportion():
    rules = {"x0": "1"} | {f"x{n}": f"x{n - 1}" for n in range(1, 40)}
    problem = sbcn.Problem(
        sbcn.load(rules), initial=[], updating="asynchronous", horizon=1,
        division={"cells": 1}, terminal_cost={"x39": 1},
    )  # fmt: skip
    found = sbcn.evaluate(problem)
    assert found.exact
    assert found.total_cost == approx(
        sum(1 / math.factorial(k) for k in range(40, 60)), rel=1e-7, abs=0
    )


def test_a_fast_move_does_not_force_a_simulation():
    net = sbcn.load({"A": "0", "B": "!A"})
    problem = sbcn.Problem(
        net, initial=["A"], updating="asynchronous", rates={"B": 1e6}, death="B", horizon=5
    )
    found = sbcn.evaluate(problem, method="exact")
    assert found.exact and found.cells == approx(math.exp(-5), rel=2e-6)


def test_an_extinct_dish():
    net = sbcn.load({"Dead": "Toxin"}, inputs=["Toxin"])
    problem = sbcn.Problem(net, initial=[], death="Dead", horizon=3)
    for method in ("exact", "simulate"):
        plan = sbcn.plan(problem, method=method)
        assert plan.cells == plan.viability == plan.total_cost == 0
        assert "no cell is left" in str(plan) and "nan" not in str(plan).lower()
        assert not plan.to_dataframe().isna().any(axis=None)
        plan.plot()
    for_ever = sbcn.plan(problem.replace(horizon=None), period=2)
    assert for_ever.optimal and for_ever.average_cost == -math.inf


def clones():
    resistant = dish(death={"Drug": 0.1})
    return sbcn.Cohort({"sensitive": dish(), "resistant": resistant}, [1e6 - 1, 1]).replace(
        horizon=40
    )


@both_methods
def test_a_rare_clone_takes_over(method):
    found = sbcn.evaluate(clones(), ["Drug"], method=method)
    counts = np.array([math.exp(-8), math.exp(8)])
    whole = counts @ [1 - 1e-6, 1e-6]
    assert found.cells == found.total_cost == approx(whole)
    assert found.members["cells"].tolist() == approx(counts)
    assert found.members["share"].tolist() == approx(counts * [1 - 1e-6, 1e-6] / whole)
    assert "growing again" in str(found) and "resistant" in str(found)
    axes = found.plot().axes[1]
    assert axes.get_yscale() == "log"
    assert "of which resistant" in axes.get_legend_handles_labels()[1]


@both_methods
def test_a_growth_rate_is_that_of_the_fastest_clone_plus_the_price(method):
    cohort = clones().replace(horizon=None, cost={"Drug": 0.05})
    plan = sbcn.plan(cohort, period=8, max_time_on=4, method=method)
    assert plan.average_cost == approx(0.3 - 0.05 + 0.025) and plan.cells is None


@pytest.mark.parametrize("nodes", [3, 10])
def test_a_growth_rate_is_that_of_a_long_course(nodes):
    """Ten nodes are too many for dense matrices."""
    rules = {f"x{i}": "!" * (i == 0) + f"x{(i - 1) % nodes}" for i in range(nodes)}
    problem = sbcn.Problem(
        sbcn.load(rules, inhibit=["x0"]), initial="random", updating="asynchronous", noise=0.05,
        division={"x1": 0.4}, death={"!x2": 0.3},
    )  # fmt: skip
    pulses = sbcn.Schedule([(1, ["x0_off"]), (3, [])], repeat=True)
    found = sbcn.evaluate(problem, pulses, method="exact")
    counts = found.to_dataframe([400, 500])["cells"]
    assert found.exact and found.average_cost == approx(np.diff(np.log(counts))[0] / 100, abs=1e-7)
    runs = sbcn.evaluate(problem, pulses, method="simulate", time_limit=2)
    assert abs(runs.average_cost - found.average_cost) < 5 * runs.standard_error + 1e-3


@pytest.mark.parametrize(
    "keys", [{"rates": {"R": 1e-7}}, {"rates": {"R": 0}, "initial": {"R": {0: 1 - 1e-6, 1: 1e-6}}}]
)
def test_the_error_shows_lineages_that_are_too_rare_to_be_simulated(keys):
    stated = {"initial": [], "updating": "asynchronous", "horizon": 40, "division": {"R": 0.5}}
    problem = sbcn.Problem(sbcn.load({"R": "1"}), **stated | keys)
    exact, runs = (sbcn.evaluate(problem, method=method) for method in ("exact", "simulate"))
    assert exact.cells > 50 * runs.cells and within_errors(runs, exact.cells)


@both_methods
def test_constraints_hold_in_cells_that_dwindle_too(method):
    net = sbcn.load({"Sick": "Sick | Drug", "Worse": "Sick"}, inputs=["Drug"])
    problem = sbcn.Problem(
        net, initial=[], updating="asynchronous", horizon=4, interval=2,
        death={"Sick": 5}, constraints=["!Worse"],
    )  # fmt: skip
    assert sbcn.plan(problem, method=method).cells == 1
    assert sbcn.evaluate(problem, ["Drug"], method=method).violation == approx(0.908, abs=0.02)


@both_methods
def test_spare(method):
    normal = sbcn.Cohort({"gut": dish(death={"Drug": 0.1}), "skin": dish(death={"Drug": 0.01})})
    plan = sbcn.plan(dish(), spare=normal, min_viability=0.6, method=method)
    assert plan.cells == approx(math.exp(3 - 2)) and plan.spared_viability == approx(math.exp(-0.4))
    assert "67% in gut" in str(plan).replace("about ", "")
    assert plan.plot().axes[2].get_ylabel().startswith("Spared")


def test_a_drug_that_only_protects_the_spared_cells_is_offered():
    net = sbcn.load({"A": "A"}, drugs={"Drug": {"A": 1}, "Shield": {"A": 1}})
    tumour = dish().replace(net=net)
    plan = sbcn.plan(tumour, spare=tumour.replace(death={"Drug & !Shield": 1}))
    assert plan.schedule == sbcn.Schedule([(10, ["Drug", "Shield"])])


@both_methods
def test_a_plan_opens_whole(method, tmp_path):
    spare = sbcn.Cohort({"gut": dish(death={"Drug": 0.1}, horizon=40, preculture=2)})
    plan = sbcn.plan(clones().replace(time_unit="h"), spare=spare, min_viability=0.1, method=method)
    plan.save(tmp_path / "plan.json")
    again = sbcn.Plan.load(tmp_path / "plan.json")
    assert str(again) == str(plan) and again.optimal == plan.optimal
    assert (again.cells, again.viability) == (plan.cells, plan.viability)
    assert again.problem["resistant"].death == plan.problem["resistant"].death


def test_a_screen_ranks_tiny_counts_and_resumes(tmp_path):
    net = sbcn.load({"A": "1", "B": "1", "C": "1"})
    problem = sbcn.Problem(net, initial=["A", "B", "C"], death={"!A": 3, "!B": 4}, horizon=21)
    keys = {"inhibit": ["A", "B", "C"], "size": 1, "checkpoint": tmp_path / "rows.jsonl"}
    spare = {"spare": problem.replace(death={"!B": 0.01}), "min_viability": 0.8}
    table = sbcn.screen(problem, plan=spare, **keys)
    assert table["names"].tolist()[:3] == ["B_off", "A_off", "no candidate"]
    assert np.log(table["viability"][:2].tolist()) == approx([-80, -60])
    assert sbcn.screen(problem, plan=spare, **keys).equals(table)
    assert table.plan(0).spared_viability == approx(math.exp(-0.2))
    assert sbcn.screen(problem, inhibit=["A"])["cells"][0] == approx(math.exp(-60), rel=1e-6, abs=0)


def test_dose_response_counts_the_cells():
    table = sbcn.dose_response(dish(), "Drug")
    assert table["cells"].tolist() == approx([math.exp(3), math.exp(-2)])
    assert table["viability"].tolist() == approx([1, math.exp(-5)])
    assert table["gr"].tolist() == approx([1, 2 ** (-2 / 3) - 1])
    assert sbcn.dose_response(dish(), "Drug", readout="A")["share"].tolist() == [1, 1]
    table.plot()


def test_the_command(write, capsys):
    path = write("dish.toml", DISH_FILE)
    assert main(["plan", str(path), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["optimal"] and data["spared_viability"] >= 0.6 and 0 < data["viability"] < 1
    assert main(["plan", str(path), "--min-viability", "0"]) == 0
    assert capsys.readouterr().out.split()[:6] == ["The", "outcome,", "at", "8", "h:", "this"]
    with pytest.warns(UserWarning, match=r"\[spare\] is for the command"):
        assert sbcn.plan(sbcn.Problem.load(path)).cells < data["cells"]


def test_init_proposes_nodes(write, tmp_path):
    model = write("cell.bnet", "Proliferation, !Apoptosis\nApoptosis, Apoptosome\nApoptosome, 0\n")
    assert main(["init", str(model), "--output", str(tmp_path / "cell.toml")]) == 0
    text = (tmp_path / "cell.toml").read_text()
    assert '# division = { "Proliferation" = 0.02 }' in text
    assert '# death = { "Apoptosis" = 0.1 }' in text


@pytest.mark.parametrize("necrosis", ["Necrosis", "NonACD"])
def test_init_does_not_charge_necrotic_cells_as_survivors(necrosis, write, tmp_path):
    model = write("cell.bnet", f"Apoptosis, 0\n{necrosis}, 1\n")
    assert main(["init", str(model), "--output", str(tmp_path / "cell.toml")]) == 0
    assert sbcn.solve(sbcn.Problem.load(tmp_path / "cell.toml")).average_cost == 0


def test_a_report_points_to_growth_if_a_cost_stands_for_it():
    assert "give the problem division and death" in str(sbcn.plan(sbcn.example("priming")))
    assert "division" not in str(sbcn.plan(decaying(terminal_cost={"A": 1}, interval=1)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"division": {"A": -1}}, 'division "A": the rate must not be negative'),
        ({"division": 0.1}, "division must map expressions to rates"),
        ({"death": "Drug"}, 'death as an event .* cannot read the input or mode "Drug"'),
        ({"death": {"B": 1}}, 'death "B": no node'),
        ({"death": "A"}, "no cell is alive at the start"),
        ({"washout": "settled"}, "a count never settles"),
        ({"horizon": None, "cost": {"A": 1}}, 'cost "A": without a horizon'),
        ({"horizon": None, "discount": 0.9}, "discount needs a horizon"),
        ({"target": "A"}, "cannot be used with target"),
        ({"preculture": -1}, "preculture must be a number, 0 or more"),
        ({"preculture": "long"}, 'preculture must be a time or "settled"'),
        ({"time_unit": 3}, "time_unit must be a label"),
        ({"cost": lambda state, inputs, mode: 1}, "Python functions"),
        ({"division": None, "death": None, "cost": {"cells": 1}}, "needs division or death"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        dish(**keys)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sbcn.solve(dish()), r"solve cannot take division or death.*plan\(\)"),
        (lambda: sbcn.solve(decaying(cost={"A": 1}, preculture=1)), "cannot take a preculture"),
        (lambda: sbcn.evaluate(dish(), {"Drug": 0.5}), "pass on their resistance"),
        (lambda: sbcn.plan(dish(), doses=[0.5]), "pass on their resistance"),
        (lambda: sbcn.dose_response(dish(), "Drug", doses=[0.5]), "pass on their resistance"),
        (lambda: sbcn.evaluate(dish(cost={"Drug": 1}), {"Drug": "A"}), "no one price"),
        (
            lambda: sbcn.plan(dish(), spare=dish(division=None, death=None, cost={})),
            "spare: it has no division",
        ),
        (lambda: sbcn.plan(dish(), spare=decaying(death="!A")), "spare: it lacks the input"),
        (lambda: sbcn.plan(dish(), spare=dish(horizon=4)), "spare: its horizon is 4"),
        (lambda: sbcn.plan(sbcn.example("priming"), spare=dish()), "division or death"),
        (lambda: sbcn.plan(dish(), min_viability=0.5), "min_viability needs spare"),
        (lambda: sbcn.plan(dish(), spare=dish(), min_viability=90), "a share from 0 to 1"),
        (lambda: sbcn.plan(dish()).to_maboss(), "cannot hold division and death"),
        (
            lambda: sbcn.Cohort(
                {"a": dish(), "b": dish(division=None, death=None, terminal_cost={})}
            ),
            "division or death",
        ),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        call()


def test_a_key_of_growth_below_a_table_is_named(write):
    text = DISH_FILE.partition("[spare]")[0] + '[cost]\nDrug = 1\npreculture = "settled"\n'
    with pytest.raises(sbcn.ProblemError, match=r"below \[cost\]"):
        sbcn.Problem.load(write("dish.toml", text))


def test_constraints_leave_no_dead_cell_in_a_preculture():
    net = sbcn.load({"Dead": "1"})
    problem = sbcn.Problem(
        net, initial=[], updating="asynchronous", death="Dead", preculture=1, constraints=["!Dead"]
    )
    assert sbcn.evaluate(problem, method="exact").average_cost == pytest.approx(-1)


def test_a_member_without_its_horizon_has_a_growth_rate():
    net = sbcn.load({"A": "1"})
    problem = sbcn.Problem(
        net, initial=["A"], updating="asynchronous", division={"A": 0.5}, horizon=1
    )
    member = sbcn.Cohort.with_random_rates(problem, fold=2, size=1)["rates_1"]
    assert sbcn.evaluate(member.replace(horizon=None)).average_cost == pytest.approx(0.5)
