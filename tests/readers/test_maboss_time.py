"""The settings by which a MaBoSS .cfg changes time: `discrete_time`, and a node's schedule."""

import ast
import math
import re

import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

CLOCK = "node A { rate_up = 1; rate_down = 3; }"
RELAY = """
Node Sig { rate_up = 0; rate_down = 0; }
Node Gate { logic = Gate; }
Node Out { rate_up = Sig & Gate ? 0.5 : 0; rate_down = 0; }
"""
START = "Sig.istate = 0; Gate.istate = 1; Out.istate = 0;\n"


@pytest.fixture
def load(write):
    def load_pair(bnd, cfg, **keys):
        write("m.cfg", cfg)
        return sbcn.load(write("m.bnd", bnd), **keys)

    return load_pair


def average(net, **keys):
    return sbcn.Problem(net, initial="istate", cost={"A": 1}, **keys)


@pytest.mark.parametrize("setting", ["discrete_time = 1;", "Discrete_Time = TRUE;"])
def test_discrete_time_needs_updating_to_be_stated(load, setting):
    net = load(CLOCK, f"\n{setting}")
    with pytest.raises(sbcn.ProblemError, match='m.cfg, line 2: .* updating="asynchronous"'):
        average(net)
    assert sbcn.evaluate(average(net, updating="asynchronous")).average_cost == approx(0.25)


def test_the_last_discrete_time_wins(write):
    on, off = write("on.cfg", "discrete_time = 1;"), write("off.cfg", "discrete_time = 0;")
    bnd = write("m.bnd", CLOCK)
    assert average(sbcn.load(bnd, cfg=[on, off])).updating == "asynchronous"
    with pytest.raises(sbcn.ProblemError, match="on.cfg, line 1"):
        average(sbcn.load(bnd, cfg=[off, on]))


def test_a_stated_updating_serves_copies_members_and_saved_files(load, write, tmp_path):
    problem = average(load(CLOCK, "discrete_time = 1;", inhibit=["A"]), updating="asynchronous")
    sbcn.solve(problem.replace(cost={"!A": 1})).save(tmp_path / "c.json")
    restored = sbcn.Controller.load(tmp_path / "c.json").problem
    assert sbcn.evaluate(restored.replace(cost={"A": 1})).average_cost == approx(0.25)
    members = [write("p.cfg", "discrete_time = 1;")]
    assert sbcn.Cohort.from_models(problem, members)["p"].updating == "asynchronous"
    assert len(sbcn.Cohort.from_perturbations(problem, {"on": {"A": 1}})) == 1
    with pytest.raises(sbcn.ProblemError, match='member "p": .*discrete_time'):
        sbcn.Cohort.from_models(average(load(CLOCK, "")), members)


def test_discrete_time_in_any_mode_or_under_new_names(load, write):
    steady = sbcn.load(write("s.bnd", CLOCK), cfg=write("s.cfg", ""))
    ticking = load(CLOCK, "discrete_time = 1;", use_names=True)
    with pytest.raises(sbcn.ProblemError, match="discrete_time"):
        average(sbcn.load({"steady": steady, "ticking": ticking}))


def timed(net, **keys):
    keys = {"horizon": 6, "interval": 1} | keys
    return sbcn.Problem(net, initial="istate", terminal_cost={"Out": 1}, **keys)


def refusal(net, **keys):
    with pytest.raises(sbcn.ModelError, match=r"m.cfg, line \d: \w+.schedule") as caught:
        timed(net, **keys)
    return str(caught.value)


def on_for(time):
    return 1 - math.exp(-0.5 * time)


@pytest.mark.parametrize(
    ("lines", "cost"),
    [
        ("Sig.schedule = 1: 1, 3: 0;", on_for(2)),
        ("Sig.Schedule = 3.25: FALSE, 0.1: 0, 0.1: TRUE;", on_for(3.15)),
        ("Sig.schedule = 2: 7;", on_for(4)),
        ("Sig.schedule = 5: 1, 9: 0;", on_for(1)),
        ("Sig.schedule = 0: 1; Sig.schedule = 4: 1, 5: -1;", on_for(1)),
        ("Sig.istate = 1; Sig.schedule = 2: 0;", on_for(2)),
        ("Sig.istate = -1; Sig.schedule = 2: 0;", 0.5 * on_for(2)),
        ("Sig.istate = 1; Sig.schedule = 0: 0, 5: 1;", on_for(1)),
        ("$p = 1; Sig.schedule = 1: $p > 0 ? $p / 2 : 0, 3: 0; $p = 0.6;", 0.3 * on_for(2)),
        ("Sig.schedule = 1: 1, 5: 0; Gate.schedule = 2: 0, 4.5: 1;", on_for(1.5)),
    ],
)
def test_the_advice_for_a_schedule_can_be_followed(load, lines, cost):
    message = refusal(load(RELAY, START + lines))
    assert message.endswith("to evaluate.")
    inputs = ast.literal_eval(re.search(r"inputs=(\[.*?\])", message)[1])
    schedule = sbcn.Schedule(ast.literal_eval(re.search(r"Schedule\((.*)\) to", message)[1]))
    problem = timed(load(RELAY, START + lines, inputs=inputs))
    assert sbcn.evaluate(problem, schedule).total_cost == approx(cost)


@pytest.mark.parametrize(
    ("lines", "keys", "remark"),
    [
        ("Out.schedule = 1: 0;", {}, "Out follows its rates"),
        ("Sig.schedule = 1: !Out;", {}, "values of Sig read the state"),
        ("Sig.schedule = 1: 0.5, 2: 0.5;", {}, "draws Sig anew"),
        ("Sig.schedule = 1: 1;", {"washout": 2}, "leaves Sig on"),
        ("Sig.schedule = 1: 1, 7: 0;", {"washout": 2}, "leaves Sig on"),
        ("[Sig, Out].istate = 1 [0, 0], 1 [1, 1]; Sig.schedule = 1: 0;", {}, "independently"),
    ],
)
def test_the_advice_says_where_an_input_differs(load, lines, keys, remark):
    assert remark in refusal(load(RELAY, lines), **keys)


def test_the_advice_keeps_other_inputs_and_passes_over_fixed_nodes(load):
    cfg = START + "Sig.schedule = 1: 1;"
    assert 'inputs=["Gate", "Sig"]' in refusal(load(RELAY, cfg, inputs=["Gate"]))
    assert sbcn.evaluate(timed(load(RELAY, cfg, fixed={"Sig": 1}))).total_cost == approx(on_for(6))


@pytest.mark.parametrize(
    ("values", "message"),
    [("$t: 1", "expected a number"), ("1", 'expected ":"'), ("1: $p", r"\$p has no value")],
)
def test_a_bad_schedule(load, values, message):
    with pytest.raises(sbcn.ModelError, match=f"m.cfg, line 1: {message}"):
        load(RELAY, f"Sig.schedule = {values};")


@pytest.mark.parametrize("line", ["discrete_time = 1;", "Sig.schedule = 1: 1;"])
def test_init_writes_a_file_that_runs(write, tmp_path, line):
    write("m.cfg", START + line)
    path = str(tmp_path / "p.toml")
    assert main(["init", str(write("m.bnd", RELAY)), "--output", path]) == 0
    assert main(["solve", path]) == 0
