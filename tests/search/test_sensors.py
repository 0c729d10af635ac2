"""The best law over some nodes, against a brute force over all such laws."""

import signal
from fractions import Fraction
from itertools import product

import pytest
from chance_oracle import chance_cases, cost_of_law, least_cost
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from objective_oracle import objective_cases
from objective_problems import actions_of, stated

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.solve import controller_record
from colomoto_sbcn.cli import main
from colomoto_sbcn.search.sensors import SensorSearch

RULES = {"Signal": "1", "Kinase": "Signal", "Growth": "Kinase & Signal", "Clock": "!Clock"}
COST = {"Growth": 10, "Signal_off": 1, "Kinase_off": 3}


def clocked(**keys):
    net = sbcn.load(RULES, inhibit=["Signal", "Kinase"])
    return sbcn.Problem(net, initial=["Signal", "Growth"], cost=COST, **keys)


def long_chain(length, **keys):
    """Too many states to list: each of many oscillators feeds a node that the cost reads."""
    rules = {f"x{i}": f"!x{i} | (Growth & x{i + 1})" for i in range(length)} | RULES
    rules |= {f"x{length}": "1", "Idle": "x0 & Growth"}
    net = sbcn.load(rules, inhibit=["Signal", "Kinase", *(f"x{i}" for i in range(0, length, 5))])
    return sbcn.Problem(net, initial=["Signal", "Growth"], cost=COST | {"Idle": 1}, **keys)


@settings(max_examples=120)
@given(chance_cases(), st.data())
def test_against_every_law(case, data):
    nodes = list(case.case.tops)
    sensors = data.draw(st.lists(st.sampled_from(nodes), unique=True, max_size=2))
    readings = list(product(*(range(case.case.tops[node] + 1) for node in sensors)))
    actions = case.actions()
    assume(len(actions) ** len(readings) <= 300 and (all_nodes := least_cost(case)) is not None)

    def cost_of(law):
        table = dict(zip(readings, law, strict=True))
        return cost_of_law(case, lambda s: table[tuple(s[nodes.index(node)] for node in sensors)])

    costs = [c for c in map(cost_of, product(actions, repeat=len(readings))) if c is not None]
    if not costs:
        with pytest.raises(sbcn.InfeasibleError, match="Add sensors"):
            sbcn.solve(case.problem(sensors=sensors))
        return
    controller = sbcn.solve(case.problem(sensors=sensors))

    def action_at(state):
        action = controller(dict(zip(nodes, state, strict=True)))
        return action.inputs, action.mode

    assert controller.optimal and set(controller.law().sensors) <= set(sensors)
    assert controller.average_cost == pytest.approx(float(min(costs)), abs=1e-6)
    assert float(cost_of_law(case, action_at)) == pytest.approx(float(min(costs)), abs=1e-6)
    assert controller.lower_bound - 1e-12 <= min(costs) <= controller.upper_bound + 1e-12
    seen = controller_record(controller).solution.full_observation
    assert seen.is_optimum and seen.bound == pytest.approx(float(all_nodes), abs=1e-6)


@settings(max_examples=100)
@given(objective_cases(("target", "discount"), ["nobody", "chance"]), st.booleans(), st.data())
def test_a_target_and_a_discount_against_every_law(case, from_all, data):
    """From a set of starts, a law must serve all that can be served, and its worst one counts."""
    dynamics, tops = case.dynamics, case.dynamics.case.tops
    sensors = data.draw(st.lists(st.sampled_from(list(tops)), unique=True, max_size=2))
    readings = list(product(*(range(tops[node] + 1) for node in sensors)))
    assume(len(dynamics.actions()) ** len(readings) <= 100)
    problem = stated(case, sensors=sensors, **({"initial": "all"} if from_all else {}))
    seeing, weights = case.least_costs(), dynamics.start_chances()
    starts = set(seeing if from_all else weights)
    assume(starts and starts <= seeing.keys())

    def summed_up(costs):
        if not starts <= costs.keys():
            return None
        return (
            max(map(costs.get, starts)) if from_all else sum(weights[s] * costs[s] for s in starts)
        )

    def cost_of(action_of):
        def action_at(state, _):
            return action_of(tuple(case.levels(state)[node] for node in sensors))

        return summed_up(case.least_costs(action_at))

    laws = product(dynamics.actions(), repeat=len(readings))
    costs = [cost_of(dict(zip(readings, law, strict=True)).get) for law in laws]
    if not (costs := [cost for cost in costs if cost is not None]):
        with pytest.raises(sbcn.InfeasibleError, match="Add sensors"):
            sbcn.solve(problem)
        return
    controller, least = sbcn.solve(problem), pytest.approx(float(min(costs)), 1e-6, 1e-6)
    assert controller.optimal and set(controller.law().sensors) <= set(sensors)
    assert controller.total_cost == least
    assert summed_up(case.least_costs(actions_of(case, controller))) == least
    seen = controller_record(controller).solution.full_observation
    assert seen.bound == pytest.approx(float(summed_up(seeing)), 1e-6, 1e-6)


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("objective", [{"target": "Death"}, {"discount": 0.9}])
def test_a_total_with_sensors_is_evaluated_screened_and_saved(tmp_path, updating, objective):
    """One pulse of stress is enough, but only a law that reads p53 can tell that it was given."""
    rules = {"Stress": "0", "p53": "Stress | p53", "Death": "p53 | Death"}
    cost = {"!Death": 5, "Stress_on": 2}
    seeing = sbcn.Problem(
        sbcn.load(rules, activate=["Stress"]), initial=[], cost=cost, updating=updating, **objective
    )
    problem = seeing.replace(sensors=["Death"])
    controller = sbcn.solve(problem)
    assert controller.optimal and controller.total_cost > sbcn.solve(seeing).total_cost
    assert sbcn.evaluate(problem, controller).total_cost == pytest.approx(controller.total_cost)
    assert controller.total_cost_from([]) == pytest.approx(controller.total_cost)
    assert controller(["Death", "p53"]).inputs == {"Stress_on": 0}
    table = sbcn.screen(problem, activate=["p53"], size=1).set_index("names")
    assert table.loc["no candidate", "total_cost"] == pytest.approx(controller.total_cost)
    controller.save(tmp_path / "c.json")
    copy = sbcn.Controller.load(tmp_path / "c.json")
    assert str(copy) == str(controller) and "so the sensors cost" in str(copy)


def test_sensors_that_cannot_reach_the_target():
    net = sbcn.load({"A": "A", "Done": "Seen & !A", "Seen": "A | Seen"}, inputs=["A"])
    problem = sbcn.Problem(net, initial=[], cost={"1": 1}, target="Done")
    assert sbcn.solve(problem.replace(sensors=["Seen"])).total_cost == 2
    with pytest.raises(sbcn.InfeasibleError, match="only no node reaches the target"):
        sbcn.solve(problem.replace(sensors=[]))


@pytest.mark.parametrize(
    ("sensors", "cost", "line"),
    [
        ([], 1, "1/2 (0.5), so the sensors cost 1/2"),
        (["Clock"], Fraction(1, 2), "1/2 (0.5), so the sensors cost 0"),
    ],
)
def test_a_sensor_may_serve_as_a_clock(sensors, cost, line):
    controller = sbcn.solve(clocked(sensors=sensors))
    assert (controller.average_cost, controller.optimal) == (cost, True)
    assert list(controller.law().sensors) == sensors and line in str(controller)
    assert sum(step.cost for step in controller.cycle) == cost * len(controller.cycle)


def test_a_set_of_starts_and_python_functions():
    problem = clocked(sensors=["Clock"]).replace(
        initial="all", cost=lambda x, u, _: 10 * x["Growth"] + u["Signal_off"] + 3 * u["Kinase_off"]
    )
    assert sbcn.solve(problem).average_costs == {Fraction(1, 2): 16}


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
def test_a_model_too_large_to_list(monkeypatch, updating):
    monkeypatch.setattr("colomoto_sbcn.solver._MOST_STEPS_FIRST", 1000)
    problem = long_chain(30, sensors=["Clock"], updating=updating, max_active=2)
    controller = sbcn.solve(problem, time_limit=20)
    assert controller.optimal and set(controller.law().sensors) <= {"Clock"}
    assert controller.average_cost == (Fraction(1, 2) if updating == "synchronous" else 1)


def test_a_search_that_is_cut_short_claims_nothing(monkeypatch):
    monkeypatch.setattr(SensorSearch, "_branch", lambda *_: signal.raise_signal(signal.SIGINT))
    controller = sbcn.solve(clocked(sensors=["Growth"]))
    assert not controller.optimal and controller.lower_bound == Fraction(1, 2)
    assert "at most 1/2" in str(controller) and "Ctrl-C" in str(controller)


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
def test_saving_keeps_the_sensors(tmp_path, updating):
    controller = sbcn.solve(clocked(sensors=["Clock"], updating=updating))
    controller.save(tmp_path / "c.json")
    copy = sbcn.Controller.load(tmp_path / "c.json")
    assert (str(copy), copy.problem.sensors) == (str(controller), ("Clock",))
    with pytest.raises(sbcn.ProblemError, match="without sensors"):
        copy.law("reachable")


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        (["Clok"], 'Did you mean "Clock"'),
        (["Signal_off"], "is an input"),
        ({"A": 1}, "a list"),
        (3, "a list"),
    ],
)
def test_bad_sensors(sensors, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        clocked(sensors=sensors)


def test_in_a_problem_file(write, capsys):
    keys = ['model = { A = "!A" }', 'inhibit = ["A"]', "initial = []", "sensors = []"]
    text = "\n".join([*keys, "cost = { A = 4, A_off = 1 }"])
    assert main(["solve", str(write("p.toml", text)), "--json"]) == 0
    assert '"all_nodes_bound": "1"' in capsys.readouterr().out
    assert main(["solve", str(write("p.toml", text)), "--method", "karp"]) == 4


def test_evaluate_keeps_to_the_sensors():
    problem = clocked(sensors=["Clock"])
    assert sbcn.evaluate(problem, {"Signal_off": "Clock"}).average_cost == Fraction(1, 2)
    with pytest.raises(sbcn.ProblemError, match="reads Signal, beyond"):
        sbcn.evaluate(problem, {"Signal_off": "Signal"})
