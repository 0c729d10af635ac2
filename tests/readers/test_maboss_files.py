"""MaBoSS's files, without MaBoSS."""

import pytest
from pytest import approx

import colomoto_sbcn as sbcn

BND = """
// A leaks, B follows at its own pace, and C is in the short form.
Node A { logic = 1; rate_up = (@logic ? $up : 0) + $leak; rate_down = $leak; description = "x"; }
node B { wanted = A AND TRUE; rate_up = @wanted ? 1 / $wait : 0; rate_down = NOT @wanted ? 2 : 0; }
C : A XOR A OR 1
Node D {}
"""
CFG = (
    "$leak = 0.5; $up = 2 * $leak; $wait = 4; [D].istate = 0.7 [0], 0.3 [1]; max_time = 5; "
    "A.is_internal = TRUE;"
)


@pytest.fixture
def load(write):
    def load_pair(bnd=BND, cfg=CFG, **options):
        write("m.cfg", cfg)
        return sbcn.load(write("m.bnd", bnd), **options)

    return load_pair


def activity(net, treatment=None, **keys):
    problem = sbcn.Problem(net, **{"initial": "istate", "cost": {}} | keys)
    return sbcn.evaluate(problem, treatment).activity


def test_rates_starts_and_updating(load):
    net = load()
    assert sbcn.Problem(net, initial=[], cost={}).updating == "asynchronous"
    found = activity(net)
    assert (found["A"], found["C"], found["D"]) == approx((0.75, 0.25, 0.3))
    same = sbcn.load({"A": "!A", "B": "A"})
    rates = {"A": [1.5, 0.5], "B": [0.25, 2]}
    assert found["B"] == approx(
        activity(same, initial=[], updating="asynchronous", rates=rates)["B"]
    )


def test_a_problems_rates_and_interventions_override_a_nodes_own(load):
    net = load(inhibit=["A"], activate=["D"])
    assert activity(net, rates={"A": 1})["A"] == 1
    assert activity(net, ["A_off", "D_on"])[["A", "D"]].tolist() == [0, 1]


def test_synchronous_updating_never_drops_rates_silently(load):
    with pytest.warns(UserWarning, match="ignores the model's rates"):
        assert activity(load(), updating="synchronous", initial=[])["B"] == 1


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2 * 3 - 4 / 2", 5),
        ("8 - 2 - 1", 5),
        ("0 ? 1 : 0 ? 2 : 3", 3),
        ("1 ? 0 ? 4 : 5 : 6", 5),
        ("2 + (1 | 1 ^ 1 & 1)", 2),
        ("(1 < 2 == 1) + -(-1) + !0", 3),
        ("log(8, 2) + exp(0)", 4),
        ("/* two */ 2. # or so\n", 2),
        ("(" * 5000 + "2" + ")" * 5000, 2),
    ],
    ids=range(9),
)
def test_expressions(load, expression, value):
    net = load(f"Node A {{ rate_up = {expression}; rate_down = 1; }}", "")
    assert activity(net)["A"] == approx(value / (value + 1))


def test_joint_starts_survive_a_node_becoming_an_input(load):
    bnd, cfg = "Node A {} Node B {} Node C {}", "[A, B].istate = 1 [0, 0], 3 [1, 1];"
    problem = sbcn.Problem(load(bnd, cfg), initial="istate", cost={"A ^ B": 100, "A & C": 8})
    assert sbcn.solve(problem).average_cost == approx(3)
    assert activity(load(bnd, cfg, inputs=["A"]))["B"] == approx(0.75)


def test_a_mutation_forces_its_node_from_the_start(load):
    bnd = "Node A { rate_up = 0; rate_down = 1E308 / $n; } B : A | B"
    assert activity(load(bnd, "$n = 1;"), initial=["A"]).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("bnd", "cfg", "message"),
    [
        (BND, "", r"m.bnd, line 3: \$up has no value in .*m.cfg"),
        (BND.replace("A AND", "Q AND"), CFG, 'line 4: no node "Q"'),
        (BND.replace("@wanted ? 1", "@wnted ? 1"), CFG, 'Did you mean "wanted"'),
        (BND.replace("? 2 : 0", "? 2"), CFG, 'line 4: expected ":"'),
        (BND.replace("= $leak;", "= $leak"), CFG, 'line 3: expected ";"'),
        (BND + "Node A {}", CFG, "defined twice"),
        (BND + "/* open", CFG, "never closed"),
        (BND + "Node E { a = @a; rate_up = @a; }", CFG, "refers to itself"),
        (BND, CFG.replace("0.5", "-0.5"), '"A", rate_up: the rate must not be negative'),
        (BND, CFG.replace("4", "0"), '"B", rate_up: it divides by 0'),
        (BND, CFG + "Q.istate = 1;", 'm.cfg, line 1: no node "Q"'),
        (BND, CFG + "[A, B].istate = 1 [0];", "needs 2 level"),
        (BND, CFG + "[A, D].istate = 1 [0, 0];", "two groups"),
        (BND, CFG + "A.speed = 1;", "A.speed is not supported"),
    ],
    ids=range(14),
)
def test_bad_files(load, bnd, cfg, message):
    with pytest.raises(sbcn.ModelError, match=message):
        load(bnd, cfg)


def test_a_missing_cfg_is_warned_of(write):
    with pytest.warns(UserWarning, match="alone.cfg does not exist"):
        sbcn.load(write("alone.bnd", "A : !A"))


def test_a_single_istate_is_a_truth_value_and_no_probability(load):
    for value, level in (("0", 0), ("TRUE", 1), ("-1", 0.5)):
        assert activity(load("Node A {}", f"A.istate = {value};"))["A"] == approx(level)
    with pytest.warns(UserWarning, match="starts A at 1, as in MaBoSS"):
        assert activity(load("Node A {}", "A.istate = 0.3;"))["A"] == 1
    with pytest.raises(sbcn.ModelError, match="divides by 0"):
        load("Node A {}", "A.istate = -1 / 0;")


@pytest.mark.parametrize(
    ("bnd", "cfg", "meant"),
    [
        ("Node A { Logic = 1; }", "", "logic"),
        ("Node A { logic = 1; rateup = 3; }", "", "rate_up"),
        ("Node A { rate_up = 1; rate_dwn = 3; }", "", "rate_down"),
        ("Node A {}", "A = 1;", "A.istate"),
        ("Node A { rate_up = $up; }", "$up = 1; up = 2;", r"\$up"),
    ],
)
def test_a_slip_that_has_no_effect_is_warned_of(load, bnd, cfg, meant):
    with pytest.warns(UserWarning, match=f'line 1: .* has no effect. Did you mean "{meant}"'):
        load(bnd, cfg)


@pytest.mark.parametrize("rate", ["1 / 0", "-1 / 0", "log(0)"])
def test_a_rate_that_is_no_number_is_not_taken_for_a_mutation(load, rate):
    with pytest.raises(sbcn.ModelError, match="divides by 0"):
        load(f"Node A {{ rate_up = {rate}; rate_down = 0; }}", "")


def test_escapes_pasted_spaces_and_settings_in_any_case(load):
    bnd = 'Node\xa0A {\u2003description = "the \\"on\\" switch; \\\\"; }'
    net = load(bnd, "[A].Istate = 1 [0], 3 [1]; Max_Time\xa0= 1;")
    assert activity(net)["A"] == approx(0.75)
