import pytest

import colomoto_sbcn as sbcn

RULES = {"A": "!B", "B": "A & u", "C": "B | S"}


def test_inputs_leave_the_state_and_nodes_without_rules_keep_their_level():
    net = sbcn.load(RULES, inputs=["u"], inhibit=["A"], activate=["A"])
    assert (net.nodes, net.inputs) == (("A", "B", "C", "S"), ("u", "A_off", "A_on"))
    assert net.step(["A", "S"], {"u": 1}) == {"A": 1, "B": 1, "C": 1, "S": 1}
    assert net.step([], ["A_off"])["A"] == 0
    assert net.step(["B"], ["A_on"])["A"] == 1
    with pytest.raises(sbcn.ProblemError, match="cannot be on together"):
        net.step([], ["A_on", "A_off"])


def test_a_multi_valued_node_moves_one_level_toward_its_target():
    net = sbcn.load({"X": {1: "1", 3: "0"}}, inhibit=["X"], activate=["X"])
    assert [net.step(str(level))["X"] for level in range(4)] == [1, 1, 1, 2]
    assert [net.step(str(level), ["X_on"])["X"] for level in range(4)] == [1, 2, 3, 3]
    assert [net.step(str(level), ["X_off"])["X"] for level in range(4)] == [0, 0, 1, 2]


def test_a_multi_valued_input_is_chosen_by_level():
    net = sbcn.load({"dose": {3: "0"}, "cured": "dose >= 2"}, inputs=["dose"])
    cost = {"!cured": 10, "dose": 1, "dose:2": 1, "dose:3": 1}
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost=cost))
    assert (controller.average_cost, controller.cycle[0].inputs) == (2, {"dose": 2})
    assert controller.law().rules == {"dose:1": "1", "dose:2": "1", "dose:3": "0"}


def test_fixed_gives_the_rule_and_the_start():
    net = sbcn.load(RULES, fixed={"B": 1})
    assert net.step([])["B"] == 1
    assert sbcn.Problem(net, initial=[], cost={}).initial[0]["B"] == 1
    assert sbcn.solve(sbcn.Problem(net, initial="all", cost={})).average_costs == {0: 16}


def test_modes_are_matched_by_name():
    net = sbcn.load({"one": "A, B\nB, A\n", "two": "B, !A\nA, 1\n"})
    assert net.step("10", mode="one") == {"A": 0, "B": 1}
    assert net.step("10", mode="two") == {"A": 1, "B": 0}
    with pytest.raises(sbcn.ProblemError, match="which mode"):
        net.step("10")


def test_a_mode_can_change_a_few_rules_of_another():
    wild = {"X": {1: "Y", 2: "0"}, "Y": "!X"}
    changes = {"X": 2, "Y": "X:2"}
    net = sbcn.load({"wild": wild, "mutant": {"base": "wild", "rules": changes}})
    assert net.step("10", mode="wild") == {"X": 0, "Y": 0}
    assert net.step("10", mode="mutant") == {"X": 2, "Y": 0}
    assert net.step("20", mode="mutant") == {"X": 2, "Y": 1}


def test_a_loaded_network_can_be_given_more_inputs():
    net = sbcn.load(sbcn.load(RULES, inputs=["u"]), inhibit=["B"])
    assert net.inputs == ("u", "B_off")


BAD_SETUPS = {
    "unknown node": (RULES | {"Fas": "A"}, {"inhibit": ["FAS"]}, 'Did you mean "Fas"'),
    "name clash": ({"X": "X_off"}, {"inhibit": ["X"]}, '"X_off", but the model already has'),
    "inputs as a dict": (RULES, {"inputs": {"u": 1}}, "use fixed="),
    "inhibited input": (RULES, {"inputs": ["u"], "inhibit": ["u"]}, "is an input"),
    "bad fixed level": (RULES, {"fixed": {"A": 2}}, "must be 0 or 1"),
    "no state": ({"A": "A"}, {"inputs": ["A"]}, "no state left"),
    "modes differ": ({"a": {"A": "B"}, "b": {"A": "C"}}, {}, 'mode "a".* lacks C'),
    "levels differ": ({"a": {"A": "A"}, "b": {"A:2": "A"}}, {}, 'highest level of "A"'),
    "typo in a variant": (
        {"a": RULES, "b": {"base": "a", "rules": {"A": "Q"}}},
        {},
        'mode "b": rule for "A".*no node "Q"',
    ),
    "unknown base": ({"a": RULES, "b": {"base": "z", "rules": {"A": 0}}}, {}, "no earlier mode"),
    "unknown reader": (RULES, {"reader": "minibm"}, 'Did you mean "minibn"'),
    "not a model": (42, {}, "cannot load a int"),
    "missing file": ("absent.bnet", {}, "absent.bnet: no such file"),
}


@pytest.mark.parametrize("name", BAD_SETUPS)
def test_bad_setup(name):
    model, options, message = BAD_SETUPS[name]
    with pytest.raises(sbcn.ModelError, match=message):
        sbcn.load(model, **options)
