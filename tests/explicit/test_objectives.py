"""Totals and games as users meet them: stating, reading, exporting and screening."""

import json
import math
from fractions import Fraction

import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

RULES = {"A": "u", "B": "A", "C": "B & !S", "S": "S"}


def chain(**keys):
    """C comes on three steps after u does, unless S is on."""
    stated = {"initial": [], "cost": {"!C": 2, "u": 1}} | keys
    return sbcn.Problem(sbcn.load(RULES | {"u": "u"}, inputs=["u"]), **stated)


def shift_register(length, **keys):
    rules = {"x0": "u"} | {f"x{i}": f"x{i - 1}" for i in range(1, length)}
    return sbcn.Problem(sbcn.load(rules, inputs=["u"]), initial=[], **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": "C", "cost": {"A": -1}}, "must not be negative, but it is with A on"),
        ({"target": "C", "terminal_cost": {"!B": -1}}, "terminal_cost must not be negative"),
        ({"target": "Cc"}, 'target "Cc": no node'),
        ({"target": "C & u"}, 'cannot read the input or mode "u"'),
        ({"target": ["C"]}, "target must be an expression"),
        ({"target": "C", "discount": 0.9}, "discount cannot be used with target"),
        *(({"discount": d}, "above 0 and below 1") for d in (0, 1, -0.5, 2, "x", math.nan, True)),
        *(({"horizon": h}, "horizon must be a positive number") for h in (0, -1, "3", True)),
        ({"horizon": 2.5}, "positive whole number"),
        ({"horizon": 3, "terminal_cost": 5}, "terminal_cost must map"),
        ({"terminal_cost": {"C": 1}}, "needs a horizon or a target"),
        ({"worst_case": "yes"}, "true or false"),
        ({"worst_case": True, "updating": "asynchronous"}, "worst_case cannot be used with upd"),
        ({"worst_case": True, "noise": 0.1}, "worst_case cannot be used with noise"),
        ({"horizon": 3, "sensors": ["A"]}, "sensors cannot be used with horizon"),
        (
            {"worst_case": True, "disturbances": {"S": 0.5}, "cost": lambda *_: 1},
            "Python functions",
        ),
    ],
)
def test_keys_that_have_no_meaning(keys, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        chain(**keys)


def test_limits():
    with pytest.raises(sbcn.LimitError, match="10,000 steps"):
        chain(horizon=10_001)
    with pytest.raises(sbcn.LimitError, match="4,000 digits"):
        sbcn.solve(chain(horizon=5_000, discount=0.9))
    with pytest.raises(sbcn.LimitError, match="needs its states listed"):
        sbcn.solve(shift_register(40, cost={"x39": 1}, discount=0.9), memory_limit="20MB")
    for method in ("karp", "bounds"):
        with pytest.raises(sbcn.ProblemError, match=f'method="{method}" cannot be used'):
            sbcn.solve(chain(discount=0.9), method=method)


def test_a_negative_weight_that_others_make_up_for():
    assert sbcn.solve(chain(target="C", cost={"1": 3, "A": -2})).total_cost == 5


def test_the_way_to_a_target():
    controller = sbcn.solve(chain(target="C", terminal_cost={"!A": 0.5}))
    assert (controller.total_cost, controller.average_cost) == (Fraction(15, 2), None)
    assert [step.inputs["u"] for step in controller.transient] == [1, 0, 0]
    assert (controller.cycle, controller.transient_cost) == ((), None)
    assert controller.final_state == {"A": 0, "B": 0, "C": 1, "S": 0}
    assert controller(controller.final_state).inputs == {"u": 0}
    assert controller.total_cost_from(["B"]) == Fraction(5, 2)
    assert (controller.baselines.no_treatment, controller.baselines.best_constant) == (None, 9)
    assert controller.to_dataframe()["cost"].sum() == controller.total_cost
    assert "It ends with C on, at a terminal cost of 1/2." in str(controller)
    assert controller.to_minibn().total_cost == controller.total_cost


def test_a_start_at_the_target():
    controller = sbcn.solve(chain(target="!C", terminal_cost={"1": 4}))
    assert (controller.total_cost, controller.transient) == (4, ())
    assert "already at the target" in str(controller) and controller.plot()
    assert controller.to_dataframe()["phase"].tolist() == ["end"]


@pytest.mark.parametrize("keys", [{}, {"updating": "asynchronous"}, {"disturbances": {"S": 0.5}}])
def test_free_waiting_does_not_stand_in_for_arriving(keys):
    controller = sbcn.solve(chain(target="B", cost={"u": 1}, **keys))
    assert controller.optimal and controller.total_cost >= 1
    assert sbcn.evaluate(controller.problem, controller).total_cost == approx(controller.total_cost)
    assert sbcn.evaluate(controller.problem).total_cost == math.inf


def test_a_time_dependent_law():
    problem = chain(horizon=5, cost={"u": 1}, terminal_cost={"!C": 10})
    controller = sbcn.solve(problem)
    assert [controller([], step=step).inputs["u"] for step in range(5)] == [0, 0, 1, 0, 0]
    assert "step >= 2" in controller.law().rules["u"]
    assert sbcn.evaluate(problem, dict(controller.law().rules)).total_cost == 1
    assert sbcn.evaluate(problem.replace(noise=0.1), controller).total_cost > 1
    with pytest.raises(sbcn.ProblemError, match="from 0 to 4"):
        controller([], step=5)
    with pytest.raises(sbcn.ProblemError, match="needs a horizon"):
        sbcn.evaluate(chain(), controller)
    with pytest.raises(sbcn.ProblemError, match="no long run"):
        _ = controller.activity


@pytest.mark.parametrize(
    "export", [".bnet", ".sbml", ".bnd", "to_minibn", "to_pyboolnet", "to_aeon", "feedback_gains"]
)
def test_exports_refuse_a_time_dependent_law(tmp_path, export):
    controller = sbcn.solve(chain(horizon=5))
    with pytest.raises(sbcn.SBCNError, match="cannot hold a time-dependent law"):
        controller.save(tmp_path / f"c{export}") if "." in export else getattr(controller, export)()
    assert not list(tmp_path.iterdir())


def test_a_long_discounted_horizon_is_exact_and_readable(tmp_path):
    controller = sbcn.solve(chain(horizon=1000, discount=0.9))
    steps = [3, 3, 3] + [1] * 994 + [0] * 3
    assert controller.total_cost == sum(c * Fraction(9, 10) ** t for t, c in enumerate(steps))
    assert max(map(len, str(controller).split("\n"))) < 120
    controller.save(tmp_path / "c.json")
    assert sbcn.Controller.load(tmp_path / "c.json").total_cost == controller.total_cost


def test_weights_past_64_bits_in_all():
    problem = shift_register(3, cost={"1": 10**15}, horizon=10_000)
    assert sbcn.solve(problem).total_cost == 10**19


def test_the_run_of_a_game_is_the_best_reply():
    controller = sbcn.solve(chain(disturbances={"S": 0.01}, worst_case=True))
    assert (controller.average_cost, controller.total_cost) == (2, None)
    assert (
        controller.activity["C"] == sbcn.evaluate(controller.problem, controller).activity["C"] == 0
    )
    held = sbcn.evaluate(controller.problem, ["u"])
    assert (held.average_cost, held.activity["S"]) == (3, 1)
    assert "reply: S to" in str(controller)
    with pytest.raises(sbcn.InfeasibleError, match="the adversary can prevent it"):
        sbcn.solve(controller.problem.replace(target="C"))


def test_with_nothing_to_pick_the_worst_case_is_the_plain_one():
    assert str(sbcn.solve(chain(worst_case=True))) == str(sbcn.solve(chain()))


def test_the_best_probability_at_a_horizon():
    with pytest.raises(sbcn.InfeasibleError, match=r"in 4 steps: the best probability is 0.7\."):
        sbcn.solve(chain(target="C", horizon=4, disturbances={"S": 0.3}))


@pytest.mark.parametrize(
    "keys", [{"target": "C"}, {"horizon": 6}, {"discount": 0.5}, {"target": "C", "noise": 0.1}]
)
def test_python_functions_agree_with_expressions(keys):
    def cost(state, inputs, _):
        return Fraction(2 * (not state["C"]) + inputs["u"], 3)

    controller = sbcn.solve(chain(cost=cost, **keys))
    assert 3 * controller.total_cost == approx(sbcn.solve(chain(**keys)).total_cost)
    assert sbcn.evaluate(controller.problem, controller).total_cost == approx(controller.total_cost)
    with pytest.raises(sbcn.ProblemError, match="must not be negative"):
        sbcn.solve(chain(cost=lambda *_: -1, target="C"))


@pytest.mark.parametrize(
    "keys",
    [
        {"target": "C", "terminal_cost": {"A": 3}, "updating": "asynchronous"},
        {"target": "C", "terminal_cost": {"A": 3}, "noise": 0.05},
        {"discount": 0.8, "updating": "asynchronous"},
        {"discount": 0.99, "disturbances": {"S": 0.3}},
        {"horizon": 7, "terminal_cost": {"C": 9}, "discount": 0.9, "noise": 0.05},
    ],
)
def test_simulated_totals_agree_with_exact_ones(keys):
    controller = sbcn.solve(chain(**keys))
    problem = controller.problem.replace(constraints=["!(B & C)"])
    exact = sbcn.evaluate(problem, controller)
    rough = sbcn.evaluate(problem, controller, method="simulate")
    assert 0 < rough.standard_error < 0.05 * rough.total_cost and rough.settled
    assert rough.total_cost == approx(controller.total_cost, abs=4 * rough.standard_error)
    assert rough.violation == approx(exact.violation, abs=0.04)
    assert controller.plot() and rough.plot()


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        ({"target": "x59 & !x58 & x30", "cost": {"1": 1, "u": 2}}, 64),
        ({"horizon": 70, "cost": {"u": 1, "x59": -3, "x0 & x1": 5}}, -10),
    ],
)
def test_the_search_proves_what_cannot_be_listed(keys, cost):
    controller = sbcn.solve(shift_register(60, **keys), method="bounds")
    assert (controller.total_cost, controller.optimal, controller.method) == (cost, True, "bounds")
    assert sbcn.evaluate(controller.problem, controller).total_cost == cost
    with pytest.raises(sbcn.ProblemError, match="off its run"):
        controller(["x5", "x6", "x7"])


def test_a_search_that_is_cut_short_says_so(ticking_clock):
    problem = shift_register(60, horizon=400, cost={"u": 1, "x59 ^ x20": -3})
    controller = sbcn.solve(problem, method="bounds", time_limit=0.01)
    assert controller.lower_bound < controller.total_cost and "NOT proved" in str(controller)


@pytest.mark.parametrize(
    "keys",
    [
        {"target": "C"},
        {"horizon": 6},
        {"discount": 0.9, "updating": "asynchronous"},
        {"horizon": 6, "disturbances": {"S": 0.5}, "worst_case": True},
    ],
)
def test_screens_rank_by_the_total(tmp_path, keys):
    net = sbcn.load({"A": "A", "B": "A", "C": "B & !S", "S": "S", "Idle": "Idle"})
    problem = sbcn.Problem(net, initial=[], cost={"!C": 5}, **keys)
    options = {"activate": ["A", "C", "Idle"], "size": 2, "checkpoint": tmp_path / "rows.jsonl"}
    table = sbcn.screen(problem, **options)
    assert table.columns[-1] == "total_cost" and table["average_cost"].isna().all()
    uses_all = table[~table["message"].str.contains("unused")]
    assert uses_all.to_floats()["total_cost"].dropna().round(6).is_monotonic_increasing
    assert len(uses_all) > 1 and table.plot_targets()
    for row in table.dropna(subset="total_cost").itertuples():
        controller = table.controller(row.targets)
        assert row.total_cost == approx(controller.total_cost)
        assert row.held_cost == approx(sbcn.evaluate(controller.problem, row.targets).total_cost)
    assert sbcn.screen(problem, **options).to_floats().equals(table.to_floats())
    with pytest.raises(sbcn.ProblemError, match=r"different problem .objective"):
        sbcn.screen(problem.replace(target=None, horizon=None, discount=0.5), **options)


PROBLEM_FILE = (
    'inputs = ["u"]\ninitial = []\n{top}\n[model]\nA = "u"\n{model}\n[cost]\nu = 1\n{cost}'
)


def test_the_command(write, capsys):
    text = PROBLEM_FILE.format(top="horizon = 2", model="", cost='[terminal_cost]\n"!A" = 3')
    assert main(["solve", str(write("p.toml", text)), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert (data["total_cost"], data["average_cost"], data["final_state"]) == ("1", None, {"A": 1})


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        *(("", line) for line in ('target = "A"', "horizon = 5", "discount = 0.9", "noise = 0.1")),
        *((line, "") for line in ("worst_case = true", "horizon = 5", "discount = 0.9")),
    ],
)
def test_a_key_below_a_table(write, model, cost):
    with pytest.raises(sbcn.ProblemError, match="above the first table"):
        sbcn.Problem.load(write("p.toml", PROBLEM_FILE.format(top="", model=model, cost=cost)))


def test_a_node_may_still_be_called_target(write):
    text = PROBLEM_FILE.format(top="", model='target = "A"', cost="target = -2")
    with pytest.warns(UserWarning, match="taken for a name"):
        assert sbcn.solve(sbcn.Problem.load(write("p.toml", text))).average_cost == -1


def test_the_search_sees_through_free_waiting():
    problem = shift_register(12, target="x11 & x0", cost={"u": 1})
    controller = sbcn.solve(problem, method="bounds")
    assert (controller.total_cost, controller.optimal) == (2, True)
    with pytest.raises(sbcn.InfeasibleError, match="the best probability is 0"):
        sbcn.solve(
            chain(target="C & !A & B", constraints=["!(A & B)", "!(A & C)"]), method="bounds"
        )


@pytest.mark.parametrize(("keys", "cost"), [({}, 1), ({"horizon": 7}, 5)])
def test_a_missed_dose_after_a_search(keys, cost):
    controller = sbcn.solve(chain(**keys), method="bounds")
    with pytest.raises(sbcn.ProblemError, match=r"controller.continue_from\(state"):
        controller(["B"], step=3)
    rest = controller.continue_from(["B"], step=3)
    assert rest.optimal and rest.problem.initial[0]["B"] == 1
    assert (rest.total_cost or rest.average_cost) == cost
    assert rest.problem.horizon == (4 if keys else None)
