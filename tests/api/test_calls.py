"""A wrong argument is refused by name, and a user's own exceptions and warnings stay theirs."""

import inspect
import itertools
import pickle
import pydoc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import colomoto_sbcn as sbcn

NET = sbcn.load({"A": "!B", "B": "A"}, inhibit=["A"])
KEYS = {"initial": [], "cost": {"B": 1}}
PROBLEM = sbcn.Problem(NET, **KEYS)
from_matrices = sbcn.SwitchedNetwork.from_matrices


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PROBLEM.replace(inhibit=["A"]), r"inhibit is a keyword of load\(\)"),
        (lambda: sbcn.ostg(PROBLEM, horizon=3), r"horizon is a keyword of Problem\(\)"),
        (lambda: sbcn.Problem(NET, **KEYS, horizn=3), 'Did you mean "horizon"'),
        (lambda: sbcn.Problem(NET, initial=[]), r"Problem\(\) needs cost="),
        (lambda: sbcn.Problem(NET, [], {}), "only net by position.*initial=, cost="),
        (lambda: sbcn.example("tlgl", name="tlgl"), "multiple values for argument 'name'"),
    ],
)
def test_a_call_that_does_not_fit_is_also_a_type_error(call, message):
    with pytest.raises(sbcn.ProblemError, match=message) as caught:
        call()
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), TypeError)  # noqa: S301


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PROBLEM.replace(others=np.array([0, 1])), r'others must be 0, "\*" or "random"'),
        (lambda: PROBLEM.replace(initial=itertools.count()), "initial lists more than"),
        (lambda: PROBLEM.replace(sensors=range(10**400)), "sensors lists more than"),
        (lambda: PROBLEM.replace(noise=10**5000), "noise holds a number of thousands of digits"),
        (lambda: sbcn.solve(PROBLEM, time_limit=-(10**400)), "time_limit must be a positive"),
        (lambda: sbcn.solve(PROBLEM, progress=lambda: 0), "progress function takes"),
        (lambda: sbcn.screen(PROBLEM, inhibit="B", executor=ThreadPoolExecutor), "is the class"),
        (lambda: sbcn.screen(PROBLEM, inhibit="B", checkpoint=3), "checkpoint must name a file"),
        (lambda: from_matrices([1, 2], nodes={"A": "1"}), 'nodes: the highest level of "A"'),
    ],
)
def test_the_message_names_the_argument(call, message):
    with pytest.raises(sbcn.SBCNError, match=message):
        call()


def test_a_time_limit_beyond_the_floats_is_no_limit():
    assert sbcn.solve(PROBLEM, time_limit=10**400).optimal


@pytest.mark.parametrize("key", ["cost", "constraints"])
@pytest.mark.parametrize("kind", [TypeError, ValueError, KeyError])
def test_an_exception_in_a_users_function_stays_theirs(key, kind):
    error = kind("mine")

    def function(state, inputs, mode):
        raise error

    with pytest.raises(kind) as caught:
        sbcn.ostg(PROBLEM.replace(**{key: function}))
    assert caught.value is error


def test_signatures_and_help_are_those_of_the_functions():
    assert list(inspect.signature(sbcn.Problem).parameters)[:3] == ["net", "initial", "cost"]
    page = pydoc.plain(pydoc.render_doc(sbcn.screen))
    assert "screen(problem:" in page
    assert "candidate interventions" in page
    assert pickle.loads(pickle.dumps(sbcn.screen)) is sbcn.screen  # noqa: S301


def test_a_warning_points_at_the_users_line(write):
    write("m.cfg", "A.istate = 0;")
    net = sbcn.load(write("m.bnd", "Node A { rate_up = 2; rate_down = 1; }"))
    with pytest.warns(UserWarning, match="ignores the model's rates") as caught:
        sbcn.Problem(net, initial=[], cost={"A": 1}, updating="synchronous")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "call", [sbcn.load, lambda rules: sbcn.load(modes={"a": rules, "b": rules})]
)
def test_so_does_one_from_deep_within_a_reader(call):
    with pytest.warns(UserWarning, match="has no rule") as caught:
        call({"Kinase": "1", "Growth": "kinase"})
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("written", "known", "meant"),
    [
        ("death", ["net", "cost"], None),
        ("time", ["TAM", "Growth"], None),
        ("p35", ["p53", "Mdm2"], "p53"),
        ("akt", ["v_Akt1", "Erk"], "v_Akt1"),
        ("Apoptsis", ["Apoptosis"], "Apoptosis"),
    ],
)
def test_only_near_misses_are_suggested(written, known, meant):
    with pytest.raises(sbcn.ModelError) as caught:
        sbcn.load(dict.fromkeys(known, "1"), inhibit=[written])
    assert (f'Did you mean "{meant}"' if meant else "Choose from") in str(caught.value)
