"""How fast a drug acts, and what becomes of the nodes that no rule drives."""

import csv
import math

import pytest
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn

pytestmark = pytest.mark.filterwarnings("error:the change lasts")


def left_on(net, **keys):
    stated = {"initial": ["Braf"], "updating": "asynchronous", "horizon": 3}
    problem = sbcn.Problem(net, terminal_cost={"Braf": 1}, **stated | keys)
    return sbcn.evaluate(problem, net.inputs).total_cost


@pytest.mark.parametrize(
    ("up", "down", "speed"), [(1, 0, 1), (2, 0.01, 2), (0, 0, 1), (0, 0.2, 0.2)]
)
def test_a_drug_moves_a_node_at_its_fastest_rate(write, up, down, speed):
    expected = approx(math.exp(-3 * speed))
    for control in ({"inhibit": ["Braf"]}, {"drugs": {"D": {"Braf": 0}}}):
        assert left_on(sbcn.load({"Braf": "1"}, **control), rates={"Braf": [up, down]}) == expected
    write("m.cfg", "Braf.istate = 1;")
    rates = f"rate_up = @logic ? {up} : 0; rate_down = @logic ? 0 : {down};"
    bnd = write("m.bnd", f"Node Braf {{ logic = Braf | Off; {rates} }} Node Off {{ logic = 0; }}")
    with pytest.warns() if up == down == 0 else pytest.MonkeyPatch.context():
        assert left_on(sbcn.load(bnd, inhibit=["Braf"])) == expected
    assert left_on(sbcn.load(bnd, inhibit=["Braf"], fixed={"Braf": 1})) == expected


def test_without_the_drug_a_node_keeps_its_own_rates():
    net = sbcn.load({"Braf": "0"}, inhibit=["Braf"])
    keys = {"updating": "asynchronous", "rates": {"Braf": [2, 0.1]}, "terminal_cost": {"Braf": 1}}
    pulse = sbcn.evaluate(
        sbcn.Problem(net, initial=["Braf"], horizon=3, **keys), sbcn.Schedule([(1, ["Braf_off"])])
    )
    assert pulse.total_cost == approx(math.exp(-2 - 0.2))


@needs_shared
def test_an_inhibitor_acts_on_a_cell_line_that_overexpresses_its_target():
    folder = SHARED / "cohorts" / "prostate"
    net = sbcn.load(folder / "model.bnd", cfg=folder / "cell_lines" / "VCaP.cfg", inhibit=["AR"])
    problem = sbcn.Problem(net, initial="istate", horizon=50, terminal_cost={"Proliferation": 1})
    assert sbcn.evaluate(problem, ["AR_off"], method="simulate").total_cost == approx(
        0.12, abs=0.025
    )


@needs_shared
@pytest.mark.parametrize("every", [40, pytest.param(1, marks=pytest.mark.slow)])
def test_the_published_rows_of_lncap_agree_with_the_start_left_alone(every):
    with pytest.warns(UserWarning, match="the change lasts"):
        problem = sbcn.Problem.load(SHARED / "schedules" / "lncap.toml")
    with (SHARED / "schedules" / "lncap_doses.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["dose1"] == row["dose2"] == "1"]
    rows.sort(key=lambda row: "EGFR" not in row.values())

    def share(drugs):
        return sbcn.evaluate(problem, drugs, method="simulate", runs=10_000).total_cost

    untreated = share([])
    changes = [share([f"{r['drug1']}_off", f"{r['drug2']}_off"]) - untreated for r in rows[::every]]
    assert len(rows) == 153
    assert changes == approx([float(row["change"]) for row in rows[::every]], abs=0.035)


GINML = """<gxl><graph class="regulatory" nodeorder="Ligand Kinase">
<node id="Ligand" maxvalue="1" input="true"/>
<node id="Kinase" maxvalue="1"><value val="1"><exp str="Ligand"/></value></node>
<edge id="Ligand:Kinase" from="Ligand" to="Kinase" minvalue="1" sign="positive"/></graph></gxl>"""
BND = "Node Ligand { rate_up = 0; rate_down = 0; }\nNode Kinase { logic = Ligand; }\n"
PULSE = sbcn.Schedule([(2, ["Ligand_on"])])


def sbml(tmp_path, is_constant):
    net = sbcn.load({"Ligand": "Ligand", "Kinase": "Ligand"})
    sbcn.solve(sbcn.Problem(net, initial=[], cost={})).save(tmp_path / "m.sbml")
    return (
        (tmp_path / "m.sbml").read_text().replace('constant="false"', f'constant="{is_constant}"')
    )


def pulsed(model, **keys):
    stated = {
        "initial": [],
        "horizon": 8,
        "terminal_cost": {"Kinase": 1},
        "updating": "synchronous",
    }
    return sbcn.Problem(sbcn.load(model, activate=["Ligand"]), **stated | keys)


@pytest.mark.parametrize(
    "model",
    ["Kinase, Ligand\n", GINML, BND, "Ligand -> Ligand\nLigand -> Kinase\n$Kinase: Ligand\n", None],
    ids=["BNET", "GINML", "MaBoSS", "AEON", "SBML"],
)
def test_a_signal_washes_out(model, tmp_path):
    problem = pulsed(model or sbml(tmp_path, "true"))
    assert sbcn.evaluate(problem, PULSE).total_cost == 0
    assert sbcn.evaluate(problem.replace(initial=["Ligand"]), PULSE).total_cost == 1
    best = sbcn.plan(problem.replace(cost={"Ligand_on": 0.1}, terminal_cost={"!Kinase": 1}))
    assert best.schedule == sbcn.Schedule([(6, []), (1, ["Ligand_on"]), (1, [])])


@pytest.mark.parametrize("model", [{"Ligand": "Ligand", "Kinase": "Ligand"}, None])
def test_a_node_whose_rule_is_itself_remembers_and_that_is_said(model, tmp_path):
    with pytest.warns(UserWarning, match="the change lasts.*inputs=.*fixed=") as caught:
        problem = pulsed(model or sbml(tmp_path, "false"))
    found = sbcn.evaluate(problem, PULSE)
    assert found.total_cost == 1 and caught[0].filename == __file__
    for answer in (found, sbcn.plan(problem), sbcn.solve(problem)):
        assert "the change lasts" in str(answer) and "the change lasts" in answer._repr_html_()
    assert "lasts" not in str(sbcn.evaluate(problem.replace(initial=["Ligand"]), PULSE))
    with pytest.warns(UserWarning, match="the change lasts"):
        sbcn.screen(
            problem.replace(net=sbcn.load(model or sbml(tmp_path, "false"))), activate="all"
        )


@pytest.mark.parametrize("method", ["exact", "simulate"])
@pytest.mark.parametrize("rates", [None, {"Ligand": [1, 0]}])
def test_each_cell_returns_to_its_own_start(method, rates):
    start = {"initial": {"Ligand": {0: 0.75, 1: 0.25}}, "others": 0}
    problem = pulsed("Kinase, Ligand\n", updating="asynchronous", horizon=3, rates=rates, **start)
    final = sbcn.evaluate(problem, PULSE, method=method, runs=40_000).final
    expected = 0.25 + 0.75 * (1 - math.exp(-2)) * math.exp(-1)
    assert final["Ligand"] == approx(expected, abs=1e-6 if method == "exact" else 0.01)
    assert tuple(final.index) == problem.network.nodes == ("Kinase", "Ligand")


def test_a_signal_with_levels_returns_from_every_start(tmp_path):
    (tmp_path / "m.ginml").write_text(GINML.replace('"1" input', '"2" input'))
    net = sbcn.load(tmp_path / "m.ginml", inhibit=["Ligand"])
    controller = sbcn.solve(sbcn.Problem(net, initial="all", cost={"Ligand:2": 5, "Ligand_off": 2}))
    assert controller.average_costs == {0: 4, 1: 2}
    controller.save(tmp_path / "c.json")
    stored = sbcn.Controller.load(tmp_path / "c.json")
    assert sbcn.solve(stored.problem).average_costs == {0: 4, 1: 2}


def test_a_run_that_is_taken_up_midway_knows_where_its_signal_started(tmp_path):
    net = sbcn.load("Kinase, Ligand\n", activate=["Ligand"])
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={"!Kinase": 5, "Ligand_on": 1}))
    controller.continue_from(["Ligand", "Kinase"]).save(tmp_path / "c.json")
    later = sbcn.Controller.load(tmp_path / "c.json")
    assert later.average_cost == sbcn.solve(later.problem.replace()).average_cost == 1
    assert sbcn.solve(controller.problem.replace(initial=["Ligand"])).average_cost == 0


def test_a_signal_returns_after_another_mode_or_noise_has_moved_it():
    net = sbcn.load({"wild": "Kinase, Ligand\n", "fed": {"base": "wild", "rules": {"Ligand": 1}}})
    assert (
        sbcn.solve(sbcn.Problem(net, initial=[], cost={"!Kinase": 5, "@fed": 1})).average_cost == 1
    )
    keys = {"initial": [], "cost": {"Ligand": 1}, "noise": 0.25, "updating": "asynchronous"}
    plain, unused = (sbcn.load("Kinase, Ligand\n", activate=on) for on in ([], ["Ligand"]))
    for net in (plain, unused):
        assert sbcn.evaluate(sbcn.Problem(net, **keys)).average_cost == approx(0.25 / 1.5)


@pytest.mark.parametrize("plan", [None, {}])
def test_a_screen_of_many_open_signals(plan):
    net = sbcn.load({"Growth": "s0", "Other": " | ".join(f"s{i}" for i in range(1, 20))})
    problem = sbcn.Problem(net, initial="random", horizon=5, terminal_cost={"Growth": 1})
    table = sbcn.screen(problem, inhibit="all", size=1, price=0.1, plan=plan)
    assert table["names"][0] == "s0_off"
    # Feedback doses the cells that have the signal, and a schedule all. Both wait until step 3.
    assert table["total_cost"][0] == approx(0.05 if plan is None else 0.1)
    if plan is not None:
        assert table["schedule"][0] == sbcn.Schedule([(3, []), (1, ["s0_off"]), (1, [])])


@pytest.mark.parametrize("slip", ["FOX03", "Foxo3", "FOXO_3"])
def test_a_misspelt_regulator_of_the_cost_is_refused_until_it_is_named(slip):
    rules = {"FOXO3": "1", "Growth": f"!{slip}", "Marker": "Growth"}
    with pytest.warns(UserWarning, match='Did you mean "FOXO3"'):
        net = sbcn.load(rules)
    keys = {"horizon": 3, "terminal_cost": {"Marker": 1}}
    for start in ([], "all", "random"):
        with pytest.raises(
            sbcn.ProblemError, match=f'"{slip}" has no rule.*"FOXO3".*initial, fixed'
        ):
            sbcn.Problem(net, initial=start, **keys)
    assert sbcn.solve(sbcn.Problem(net, initial=[], cost={"FOXO3": 1})).average_cost == 1
    assert sbcn.solve(sbcn.Problem(net, initial={slip: 0}, others=0, **keys)).total_cost == 1
    for named in ({"fixed": {slip: 1}}, {"inputs": [slip]}):
        assert sbcn.solve(sbcn.Problem(sbcn.load(net, **named), initial=[], **keys)).total_cost == 0


def test_every_report_names_the_signals_that_reach_the_cost():
    net = sbcn.load({"Growth": "Serum & !Drug", "Marker": "Light"}, inputs=["Drug"])
    problem = sbcn.Problem(net, initial=[], horizon=2, terminal_cost={"Growth": 1})
    for subject in (problem, sbcn.Cohort({"a": problem})):
        for answer in (sbcn.plan(subject), sbcn.evaluate(subject)):
            assert "Nodes with no rule: Serum (they keep" in str(answer)
            assert "Serum" in answer._repr_html_()
    assert "Serum, Light (they keep" in str(sbcn.solve(problem))
