"""What a file holds beside its rules: starts, constants, perturbations and names."""

import io
import zipfile

import pytest
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUAL = "http://www.sbml.org/sbml/level3/version1/qual/version1"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">'
FORMULA = "<apply><eq/><ci>S_1</ci><cn>1</cn></apply>"
SBML = f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
 xmlns:qual="{QUAL}" qual:required="true"><model><qual:listOfQualitativeSpecies>
<qual:qualitativeSpecies qual:id="S_1" qual:name="Ca2+ (in)"
 qual:initialLevel="1" qual:maxLevel="1"/>
<qual:qualitativeSpecies qual:id="S_2" qual:name="Growth" qual:maxLevel="1"/>
</qual:listOfQualitativeSpecies><qual:listOfTransitions><qual:transition>
<qual:listOfOutputs><qual:output qual:qualitativeSpecies="S_2"/></qual:listOfOutputs>
<qual:listOfFunctionTerms><qual:defaultTerm qual:resultLevel="0"/>
<qual:functionTerm qual:resultLevel="1">{MATH}{FORMULA}</math></qual:functionTerm>
</qual:listOfFunctionTerms></qual:transition></qual:listOfTransitions></model></sbml>"""
BOOLEANNET = "S_1 = True\nGrowth = False\nGrowth* = S_1\n"
COST = {"Growth": 10, "Growth_off": 3}


@pytest.mark.parametrize("text", [SBML, BOOLEANNET], ids=["SBML", "BooleanNet"])
def test_a_signal_keeps_the_files_level_unless_the_start_names_it(text, recwarn, tmp_path):
    net = sbcn.load(text, inhibit=["Growth"])
    for start in ({"initial": []}, {"initial": {"Growth": {0: 0.5, 1: 0.5}}, "others": 0}):
        controller = sbcn.solve(sbcn.Problem(net, cost=COST, **start))
        assert controller.average_cost == 3 and controller([]).inputs == {net.inputs[0]: 1}
    controller.save(tmp_path / "c.json")
    stored = sbcn.Controller.load(tmp_path / "c.json").problem
    assert sbcn.solve(stored.replace(initial=[])).average_cost == 3 and not recwarn
    for start in ("initial", net.named_states["initial"], ["S_1"], "all"):
        assert sbcn.solve(sbcn.Problem(net, initial=start, cost=COST)).average_cost == 3
    assert sbcn.solve(sbcn.Problem(net, initial={"S_1": 0}, others=0, cost=COST)).average_cost == 0


def test_a_knock_out_can_be_activated():
    text = SBML.replace('initialLevel="1" qual:maxLevel="1"', 'maxLevel="0"')
    problem = sbcn.Problem(sbcn.load(text, activate=["S_1"]), initial="all", cost={"!Growth": 10})
    controller = sbcn.solve(problem)
    assert (controller.average_cost, controller.baselines.no_treatment) == (0, 10)


@pytest.mark.parametrize(
    "text",
    [
        SBML.replace(' version="1"', ""),
        SBML.replace(' level="3" version="1"', ""),
        SBML.replace(
            "<qual:listOfQualitativeSpecies", f'<qual:listOfQualitativeSpecies xmlns="{QUAL}"'
        ),
        SBML.replace("qual:", "q:").replace("xmlns:qual", "xmlns:q").replace(' version="1"', ""),
        SBML.replace(f'xmlns:qual="{QUAL}" qual:required="true"', ""),
        SBML.replace("qual:", ""),
    ],
    ids=range(6),
)
def test_unusual_sbml_headers(text):
    net = sbcn.load(text)
    assert (net.step("10"), net.labels["S_2"]) == ({"S_1": 1, "S_2": 1}, "Growth")


def test_an_empty_formula_names_its_node():
    with pytest.raises(sbcn.ModelError, match=r'line 9: .*"S_2" \(Growth\). Fill it in, or remove'):
        sbcn.load(SBML.replace(FORMULA, ""))


def test_use_names(write, tmp_path):
    write("m.sbml", SBML)
    text = 'model = "m.sbml"\nuse_names = true\ninitial = "initial"\ninhibit = ["Ca2+ (in)"]\n'
    problem = sbcn.Problem.load(write("p.toml", text + "[cost]\nGrowth = 1\n"))
    assert problem.network.nodes == ("Ca2___in_", "Growth")
    controller = sbcn.solve(problem)
    assert list(controller.law().rules) == ["Ca2___in__off"]
    for suffix in ("bnet", "sbml", "csv"):
        controller.save(tmp_path / f"loop.{suffix}")
        assert "S_" not in (tmp_path / f"loop.{suffix}").read_text()
    assert list(sbcn.screen(problem, inhibit="Growth", price=1)["targets"]) == [(), ("Growth_off",)]
    again = sbcn.load(sbcn.load(SBML, fixed={"S_1": 0}, inhibit=["S_2"]), use_names=True)
    assert again.inputs == ("Growth_off",) and not again.step(["Growth"])["Growth"]


def test_names_that_clash_stay_apart():
    same = SBML.replace("Ca2+ (in)", "Growth")
    assert sbcn.load(same, use_names=True).nodes == ("S_1", "S_2")
    swapped = sbcn.load(SBML.replace("Ca2+ (in)", "S_2").replace("Growth", "S_1"), use_names=True)
    assert swapped.step(["S_2"]) == {"S_2": 1, "S_1": 1}
    alike = SBML.replace("Ca2+ (in)", "A-B").replace("Growth", "A/B")
    assert len(set(sbcn.load(alike, use_names=True).nodes)) == 2


GINML = """<gxl><graph class="regulatory" nodeorder="A B C"><node id="A" maxvalue="2" input="1"/>
<node id="B"><parameter idActiveInteractions="e:2" val="1"/></node><node id="C" input="0"/>
<edge id="e" from="A" to="B" effects="1:positive 2:positive"/></graph></gxl>"""
STATES = """<initialStates><initialState name="rest" value="B;0 C;0"/>
<initialState name="" value="A;0;m B;1"/><initialState name="rest" value="B;1"/>
<input name="high" value="A;2"/><input name="rest" value="A;0"/></initialStates>"""
MUTANTS = """<mutantList><mutant name="A on"><change target="A" min="2" max="2"/>
<annotation><link xlink:href="x"/></annotation></mutant>
<mutant name="B KO"><change target="B" min="0" max="0"/></mutant>
<mutant name="weak"><change target="A" min="0" max="1"/></mutant>
<mutant name="local"><change target="B" min="0" max="0" condition="C"/></mutant>
<mutant name="edge"><regulatorChange target="B" regulator="A" value="0"/></mutant></mutantList>"""


@pytest.fixture
def zginml(write):
    def make(states=STATES):
        with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
            parts = {"regulatoryGraph.ginml": GINML, "initialState": states, "mutant": MUTANTS}
            for name, text in parts.items():
                archive.writestr(f"GINsim-data/{name}", text)
        return write("m.zginml", data.getvalue())

    return make


def test_ginml_flags_and_levels_of_edges():
    net = sbcn.load(GINML)
    assert [net.step(state) for state in ("201", "110")] == [
        {"A": 2, "B": 1, "C": 0},
        {"A": 1, "B": 0, "C": 0},
    ]


def test_named_states(zginml):
    net = sbcn.load(zginml())
    assert net.named_states == {
        "rest": {"A": 0, "B": 0, "C": 0},
        "state 2": {"A": [0, 2], "B": 1},
        "rest (3)": {"B": 1},
        "high": {"A": 2},
    }

    def start(initial, **keys):
        return sbcn.Problem(net, initial=initial, cost={}, **keys).initial

    assert start("high") == start(net.named_states["high"]) == ({"A": 2, "B": "*", "C": "*"},)
    assert start("high + rest (3)", others=0) == ({"A": 2, "B": 1, "C": 0},)
    with pytest.raises(sbcn.ProblemError, match='no named state "hihg". Did you mean "high"'):
        start("hihg")
    with pytest.raises(sbcn.ProblemError, match='"rest" gives A another level'):
        start("high + rest")


def test_perturbations(zginml, write):
    path = zginml()
    net = sbcn.load(path)
    assert sbcn.load(net, fixed=net.perturbations["A on"]).step([])["B"] == 1
    text = 'model = "m.zginml"\nfixed = ["A on", "B KO"]\ninitial = "rest"\n'
    text += '[cost]\n"level(A)" = 3\nB = 1'
    assert sbcn.solve(sbcn.Problem.load(write("p.toml", text))).average_cost == 6
    for name in ("weak", "local", "edge"):
        for fixed in (name, net.perturbations[name], {"C": 1, **net.perturbations[name]}):
            with pytest.raises(sbcn.ModelError, match=f'"{name}" .*fixed cannot express'):
                sbcn.load(path, fixed=fixed)


@pytest.mark.parametrize(
    "states", [STATES[:50], STATES.replace("C;0", "D;0"), STATES.replace("C;0", "C;2")]
)
def test_a_fault_in_the_states_does_not_stop_the_model(zginml, states):
    with pytest.warns(UserWarning, match="initialState"):
        net = sbcn.load(zginml(states))
    assert net.named_states.get("rest", {}).keys() <= {"A"} and len(net.perturbations) == 5


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("files/*.zginml")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:.*conflict")
def test_all_that_published_archives_store_can_be_used(path):
    net, archive = sbcn.load(path), zipfile.ZipFile(path)
    stored = b"".join(
        archive.read(n) for n in archive.namelist() if n.endswith(("mutant", "State"))
    )
    assert len(net.perturbations) == stored.count(b"<mutant ")
    assert len(net.named_states) >= stored.count(b"<initialState ")
    for state in net.named_states.values():
        [start] = sbcn.Problem(net, initial=state, cost={}).initial
        assert state.items() <= start.items()


@needs_shared
def test_others_applies_where_a_mutant_fixes_all_that_a_state_names():
    net = sbcn.load(SHARED / "files" / "090.raw.zginml", fixed="EGFR E1")
    [start] = sbcn.Problem(net, initial="initState_1", others=0, cost={}).initial
    assert {node for node, level in start.items() if level} == {"EGFR"}
