"""Whatever is passed to the public interface, the answer is a result or an `SBCNError`."""

import inspect
import math
import random
import traceback
from decimal import Decimal
from fractions import Fraction
from functools import cache, partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine import budget
from colomoto_sbcn.model.arguments import as_float

pytestmark = pytest.mark.filterwarnings("ignore")

RULES = {"A": "!B", "B": "A"}
STATE = {"A": 1, "B": 0}
COST = {"B": 3, "A_off": 1}
MATRIX = [1, 2, 2, 2]


def odd_values():
    """Return the values afresh, as a generator is used up. None is a URL or an absolute path."""
    return [
        *(None, True, -1, 0, 2, 10**18, 10**400, -(10**400), 10**5000),
        *(0.5, 1e308, 5e-324, math.nan, math.inf, 1j),
        *(Decimal("0.5"), Decimal("sNaN"), Decimal("1e999999")),
        *(Fraction(10**400, 3), Fraction(1, 10**400)),
        *("", "x", "²", "x\0.json", "\ud800.json", "x" * 300 + ".json", "9" * 5000, b"x"),
        *([], [[]], [None], ["runs"], [["A"]], [1, [2]], [{}], [math.nan, 1]),
        reduce(lambda inner, _: [inner], range(3000), []),
        *((), ("A", 1), ((),), set(), {1, "A"}, range(2)),
        *({}, {None: None}, {1: 1}, {(): 1}, {("A", 1): {}}, {"A": {}}, {"": ""}, {"A": [[]]}),
        *(np.int64(1), np.uint8(200), np.float32(0.5), np.True_, np.str_("A")),
        *(np.timedelta64(1, "s"), np.datetime64("2020-01-01")),
        *(np.array(1), np.array("A"), np.array([]), np.array([0, 1]), np.array(["A", "B"])),
        *(np.zeros((2, 2)), np.zeros((1, 1, 1))),
        *(pd.NA, pd.Series([0, 1]), pd.Series(STATE), pd.Index(["A"])),
        *(pd.DataFrame(), pd.DataFrame([STATE]), pd.DataFrame([[0, 1]], columns=["A", "A"])),
        *(object(), (n for n in (1, "A")), Path("x"), Path(), lambda: 0),
    ]


@cache
def network(modes=False):
    model = {"a": RULES, "b": {"A": "B", "B": "A"}} if modes else RULES
    return sbcn.load(model, inhibit=["A"])


def problem(modes=False, **keys):
    return sbcn.Problem(network(modes), **{"initial": STATE, "cost": COST} | keys)


@cache
def controller():
    return sbcn.solve(problem())


@cache
def evaluation():
    return sbcn.evaluate(problem())


@cache
def graph():
    return sbcn.ostg(problem())


@cache
def table():
    return sbcn.screen(problem(), inhibit=["B"])


def course():
    return problem(horizon=2)


@cache
def plan():
    return sbcn.plan(course())


@cache
def cohort():
    return sbcn.Cohort({"a": course()})


FIT = {"data": {"B": [1]}, "free": {"starts": "B"}, "folds": 0}


@cache
def fitted():
    return sbcn.fit(course(), **FIT)


def methods_of(thing):
    """Return the public methods that this package gives to an object, by name."""
    own = [kind for kind in type(thing).__mro__ if kind.__module__.startswith("colomoto_sbcn")]
    # `to_csv` passes its arguments on, so its errors are those of pandas.
    own = [kind for kind in own if "to_csv" not in vars(kind)]
    return {
        f"{type(thing).__name__}.{name}": getattr(thing, name)
        for kind in own
        for name, member in vars(kind).items()
        if callable(member) and (name == "__call__" or not name.startswith("_"))
    }


@cache
def public_calls():
    calls = {name: getattr(sbcn, name) for name in sbcn.__all__ if not name.endswith("Error")}
    things = network(), problem(), controller(), evaluation(), graph(), table()
    for thing in (*things, plan(), plan().schedule, cohort(), fitted()):
        calls |= methods_of(thing)
    return calls


def needed_by(name):
    """Return sound arguments for a public call, among which one is then replaced."""
    sound = {
        "model": RULES,
        "net": network(),
        "initial": STATE,
        "cost": COST,
        "problem": problem(),
        "name": "example1",
        "state": STATE,
        "matrices": MATRIX,
        "nodes": 2,
        "path": "saved.bnet",
        "phases": [(1, ["A_off"])],
        "members": {"a": problem()},
        "models": {"a": RULES},
        "drugs": "A_off",
        "fold": 2,
        "size": 2,
        "data": {"A_off": [0, 1], "B": [0.5, 0]},
    }
    parameters = inspect.signature(public_calls()[name]).parameters.values()
    needed = (p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD)
    brief = {"screen": {"inhibit": "B", "size": 0}, "Evaluation.plot": {"duration": 1}}
    brief["load"] = {"model": RULES}
    brief |= {"plan": {"problem": course()}, "Plan.plot": {"duration": 1}}
    brief |= {"fit": {"problem": course(), **FIT}, "Fit.save": {"path": "saved.toml"}}
    brief["Cohort.with_random_rates"] = {"problem": asynchronous()}
    return {p.name: sound.get(p.name) for p in needed} | brief.get(name, {})


def use(result):
    """Go on with what was accepted, since a value may be read only later."""
    if isinstance(result, sbcn.SwitchedNetwork):
        result = sbcn.Problem(result, initial=[], cost={})
    if isinstance(result, sbcn.Problem):
        result = sbcn.solve(result)
    repr(result)


def raw_errors(place, call, values):
    """Describe each exception other than an `SBCNError` that a call raises for these values."""
    found = []
    for index, value in enumerate(values):
        try:
            use(call(value))
        except sbcn.SBCNError:
            pass
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "colomoto_sbcn" in frame.filename][-1:] or frames
            where = f"{Path(last[0].filename).name}:{last[0].lineno}"
            found.append(f"{where}: {error!r:.90}: {place}, {type(value).__name__} at {index}")
    return found


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A tiny time_limit would otherwise have the kernels compiled.
    monkeypatch.setattr(budget, "_SHARE_FOR_PYTHON", math.inf)


def test_every_parameter():
    assert {"Problem.load", "Controller.__call__", "ScreenTable.controller"} < public_calls().keys()
    found = []
    for name, call in public_calls().items():
        sound = needed_by(name)
        for key in inspect.signature(call).parameters:

            def with_odd(value, call=call, sound=sound, key=key):
                # A very long course is refused, but only after seconds. See test_simulation.py.
                is_long = key == "duration" and 1e6 < as_float(value) < math.inf
                return None if is_long else call(**sound | {key: value})

            found += raw_errors(f"{name}({key}=)", with_odd, odd_values())
    assert not found, "\n".join(found)


def asynchronous(**keys):
    return problem(updating="asynchronous", **keys)


def compared(folds=None, **columns):
    return sbcn.compare(course(), {"A_off": [0, 1], "B": [0.5, 0]} | columns, folds=folds)


from_matrices = sbcn.SwitchedNetwork.from_matrices

AS_VALUE = {
    "rule": lambda v: sbcn.load({"A": v, "B": "A"}),
    "rule of a level": lambda v: sbcn.load({"A": {1: v}}),
    "drawn rule": lambda v: sbcn.load({"A": [(v, 0.5), ("A", 0.5)]}),
    "chance of a rule": lambda v: sbcn.load({"A": [("!A", v), ("A", 0.5)]}),
    "prime": lambda v: sbcn.load({"A": [[{"A": v}], [{"A": 1}]]}),
    "mode": lambda v: sbcn.load({"a": RULES, "b": v}),
    "base": lambda v: sbcn.load({"a": RULES, "b": {"base": v, "rules": {"A": "B"}}}),
    "changed rules": lambda v: sbcn.load({"a": RULES, "b": {"base": "a", "rules": v}}),
    "changed rule": lambda v: sbcn.load({"a": RULES, "b": {"base": "a", "rules": {"A": v}}}),
    "inhibit": lambda v: sbcn.load(RULES, inhibit=[v]),
    "fixed": lambda v: sbcn.load(RULES, fixed={"A": v}),
    "measured value": lambda v: compared(B=[v, 0]),
    "measured dose": lambda v: compared(A_off=[v, 0]),
    "measured time": lambda v: compared(time=[v, 1]),
    "measured member": lambda v: compared(member=[v, None]),
    "measured schedule": lambda v: compared(schedule=[v, None]),
    "free": lambda v: sbcn.fit(course(), {"A_off": [1], "B": [0.5]}, free=v, folds=0),
    "free drug": lambda v: sbcn.fit(course(), {"B": [0.5]}, free={"pharmacology": v}, folds=0),
    "free start": lambda v: sbcn.fit(course(), {"B": [0.5]}, free={"starts": v}, folds=0),
    "label of a fold": lambda v: compared(folds=[v, "a"]),
    "start": lambda v: problem(initial=[v]),
    "second start": lambda v: problem(initial=[STATE, v]),
    "level in order": lambda v: problem(initial=[v, 0]),
    "node in a start": lambda v: problem(initial=[["A_b1", v]]),
    "level": lambda v: problem(initial={"A": v, "B": 0}),
    "one of the levels": lambda v: problem(initial={"A": [0, v], "B": 0}),
    "level beside a draw": lambda v: problem(initial={"A": v, "B": "random"}),
    "chance of a level": lambda v: problem(initial={"A": {0: v, 1: 0.5}, "B": 0}),
    "joint levels": lambda v: problem(initial={("A", "B"): v}),
    "others beside a draw": lambda v: problem(initial={"A": "random"}, others=v),
    "start beside others": lambda v: problem(initial=v, others="random"),
    "weight": lambda v: problem(cost={"B": v}),
    "cost returned": lambda v: problem(cost=lambda *_: v),
    "constraint": lambda v: problem(constraints=[v]),
    "constraint returned": lambda v: problem(constraints=lambda *_: v),
    "sensor": lambda v: problem(sensors=[v]),
    "rate": lambda v: asynchronous(rates={"A": v}),
    "rate up": lambda v: asynchronous(rates={"A": [v, 1]}),
    "rate of noise": lambda v: asynchronous(noise=v),
    "switching": lambda v: problem(True, switching={"a": v, "b": 0.5}),
    "disturbance": lambda v: problem(disturbances={"A": v}),
    "terminal weight": lambda v: problem(horizon=2, terminal_cost={"B": v}),
    "level of a state": lambda v: controller()({"A": v, "B": 0}),
    "node of a state": lambda v: controller()([v]),
    "level of an input": lambda v: network().step(STATE, {"A_off": v}),
    "input held on": lambda v: sbcn.evaluate(problem(), [v]),
    "treatment": lambda v: sbcn.evaluate(problem(), {"A_off": v}),
    "treatment by level": lambda v: sbcn.evaluate(problem(), {"A_off": {1: v}}),
    "treatment's mode": lambda v: sbcn.evaluate(problem(True), {"@b": v}),
    "drug": lambda v: sbcn.load(RULES, drugs={"D": v}),
    "level of a drug": lambda v: sbcn.load(RULES, drugs={"D": {"A": v}}),
    "phase": lambda v: sbcn.Schedule([v]),
    "duration": lambda v: sbcn.evaluate(course(), sbcn.Schedule([(v, ["A_off"])])),
    "what is on": lambda v: sbcn.evaluate(course(), sbcn.Schedule([(1, v)])),
    "dose": lambda v: sbcn.evaluate(course(), sbcn.Schedule([(1, {"A_off": v})])),
    "doses on offer": lambda v: sbcn.plan(course(), doses={"A_off": v}),
    "dose on offer": lambda v: sbcn.plan(course(), doses={"A_off": [v]}),
    "budget": lambda v: sbcn.plan(course(), max_time_on={"A_off": v}),
    "time": lambda v: plan().to_dataframe([v]),
    "dose of a response": lambda v: sbcn.dose_response(course(), "A_off", doses=[v]),
    "member": lambda v: sbcn.Cohort({"a": v}),
    "weight of a member": lambda v: sbcn.Cohort(cohort(), [v]),
    "model of a member": lambda v: sbcn.Cohort.from_models(problem(), {"a": v}),
    "path of a member": lambda v: sbcn.Cohort.from_models(problem(), [v]),
    "mutant": lambda v: sbcn.Cohort.from_perturbations(problem(), {"a": v}),
    "option of a screen": lambda v: sbcn.screen(course(), inhibit="B", size=0, plan={"seed": v}),
    "price": lambda v: sbcn.screen(problem(), inhibit="B", price={"B_off": v}),
    "target of a row": lambda v: table().controller([v]),
    "node of a plot": lambda v: controller().plot(nodes=[v, "no such node"]),
    "matrix": lambda v: from_matrices([MATRIX, v], nodes=2),
    "matrix of a mode": lambda v: from_matrices({"a": v}, nodes=2),
    "row of a column": lambda v: from_matrices([1, 2, 2, v], nodes=2),
    "node of a matrix": lambda v: from_matrices(MATRIX, nodes=["A", v]),
    "highest level": lambda v: from_matrices(MATRIX, nodes={"A": 1, "B": v}),
    "highest input": lambda v: from_matrices(MATRIX, nodes=1, inputs={"u": v}),
    "name of the switch": lambda v: network(True).to_unswitched(v),
}

AS_KEY = {
    "node": lambda k: sbcn.load({k: "1"}),
    "level of a rule": lambda k: sbcn.load({"A": {k: "A"}}),
    "node of a prime": lambda k: sbcn.load({"A": [[{k: 0}], [{"A": 1}]]}),
    "node with primes": lambda k: sbcn.load({k: [[{}], []]}),
    "mode": lambda k: sbcn.load({k: RULES}),
    "changed node": lambda k: sbcn.load({"a": RULES, "b": {"base": "a", "rules": {k: 1}}}),
    "fixed": lambda k: sbcn.load(RULES, fixed={k: 1}),
    "node of a start": lambda k: problem(initial={k: 1}, others=0),
    "drawn node": lambda k: problem(initial={k: "random"}, others=0),
    "drawn level": lambda k: problem(initial={"A": {k: 1}, "B": 0}),
    "cost": lambda k: problem(cost={k: 1}),
    "rates": lambda k: asynchronous(rates={k: 1}),
    "switching": lambda k: problem(True, switching={k: 1}),
    "disturbances": lambda k: problem(disturbances={k: 0.5}),
    "input": lambda k: network().step(STATE, {k: 1}),
    "treatment": lambda k: sbcn.evaluate(problem(), {k: 1}),
    "level of a treatment": lambda k: sbcn.evaluate(problem(), {"A_off": {k: "A"}}),
    "drug": lambda k: sbcn.load(RULES, drugs={k: {"A": 0}}),
    "input of a phase": lambda k: sbcn.Schedule([(1, {k: 1})]),
    "doses": lambda k: sbcn.plan(course(), doses={k: [1]}),
    "member": lambda k: sbcn.Cohort({k: problem()}),
    "weights": lambda k: sbcn.Cohort(cohort(), {k: 1}),
    "looking up a member": lambda k: cohort()[k],
    "option of a screen": lambda k: sbcn.screen(course(), inhibit="B", plan={k: 1}),
    "price": lambda k: sbcn.screen(problem(), inhibit="B", price={k: 1}),
    "mode of a matrix": lambda k: from_matrices({k: MATRIX}, nodes=2),
    "node of a matrix": lambda k: from_matrices(MATRIX, nodes={"A": 1, k: 1}),
}


def can_be_a_key(value):
    try:
        hash(value)
    except TypeError:
        return False
    return True


@pytest.mark.parametrize("place", AS_VALUE)
def test_inside_lists_and_dicts(place):
    assert not (found := raw_errors(place, AS_VALUE[place], odd_values())), "\n".join(found)


@pytest.mark.parametrize("place", AS_KEY)
def test_as_keys(place):
    keys = filter(can_be_a_key, odd_values())
    assert not (found := raw_errors(place, AS_KEY[place], keys)), "\n".join(found)


def test_options_of_a_simulation_and_of_a_search(monkeypatch):
    """Take a sample only, as these options are read further down and each answer takes time."""
    monkeypatch.setattr(budget.Budget, "prepare", lambda *_: None)
    chance = asynchronous()
    numbers = [10**18, 10**400, 1e308, 5e-324, math.inf, np.uint8(200)]
    found = []
    for call, keys in (
        (partial(sbcn.evaluate, chance), ["time_limit", "memory_limit", "seed"]),
        (partial(sbcn.solve, chance), ["time_limit", "memory_limit"]),
        (partial(sbcn.solve, problem(), method="bounds"), ["time_limit", "memory_limit"]),
    ):
        for key in keys:
            found += raw_errors(key, lambda v, call=call, key=key: call(**{key: v}), numbers)
    assert not found, "\n".join(found)


def test_two_odd_keywords_at_once():
    draw, found = random.Random(1), []
    keys = list(inspect.signature(sbcn.Problem).parameters)[1:]
    values = odd_values()
    for _ in range(500):
        pair = draw.sample(keys, 2)
        odd = dict(zip(pair, draw.sample(values, 2), strict=True))
        found += raw_errors(pair, lambda odd: problem(**odd), [odd])
    assert not found, "\n".join(found)


def test_every_call_refuses_an_unknown_keyword_and_too_many_values():
    for name, call in public_calls().items():
        for values, keywords, text in (((), {"zzz": 1}, "zzz"), ([1] * 9, {}, "position|multiple")):
            with pytest.raises(sbcn.SBCNError, match=text) as caught:
                call(*values, **needed_by(name) | keywords)
            assert isinstance(caught.value, TypeError), name


def test_a_keyword_of_load_is_sent_there():
    with pytest.raises(sbcn.ProblemError, match=r"inhibit is a keyword of load\(\)"):
        sbcn.Problem(network(), inhibit=["A"])


def test_a_class_names_the_function_that_makes_it():
    with pytest.raises(sbcn.SBCNError, match=r"load\(\) makes one"):
        sbcn.SwitchedNetwork(RULES)
