import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from synthetic import shift_register

import colomoto_sbcn as sbcn


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def wide():
    rules = {"n0": "!n3"} | {f"n{i}": f"n{(i - 1) // 2} & !n3" for i in range(1, 1000)}
    net = sbcn.load(rules, inhibit=["n0"])
    return sbcn.solve(sbcn.Problem(net, initial=[], cost={"n900": 9, "n0_off": 1}))


def texts(figure):
    figure.canvas.draw()
    return {text.get_text() for text in figure.findobj(pyplot.Text)}


def test_the_table():
    table = sbcn.solve(sbcn.example("example1")).to_dataframe()
    assert list(table) == ["phase", "cost", "mode", "u", "x1", "x2", "x3"]
    assert table.loc[0].tolist() == ["transient", 9, "a", 1, 1, 1, 1]
    assert list(table["phase"]).count("cycle") == 4


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("run", {"x1", "u", "@b", "cycle"}),
        ("ostg", {"Optimal state transition graph: 7 states, 17 edges", "1\n111", "way in"}),
        ("influence", {"x3", "u", "sensor"}),
        ("classes", {"7/2"}),
    ],
)
def test_plots(kind, expected):
    assert expected <= texts(sbcn.solve(sbcn.example("example1")).plot(kind))


def test_a_thousand_nodes_stay_readable(wide):
    assert 1 < len(wide.plot().axes[0].get_yticks()) <= 60
    assert {"n900", "n0_off"} <= texts(wide.plot("influence"))
    assert all(len(x._repr_html_()) < 4000 for x in (wide, wide.problem, wide.problem.network))


def test_large_graphs_are_drawn_in_layers_up_to_a_limit():
    assert "fewest steps from the start" in texts(sbcn.ostg(sbcn.example("tlgl")).plot())
    with pytest.raises(sbcn.LimitError, match="Cytoscape"):
        sbcn.solve(shift_register(14)).plot("ostg")


def test_nodes_held_at_0_are_not_called_no_treatment():
    def report(**control):
        net = sbcn.load({"Signal": "1", "Growth": "Signal"}, **control)
        controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={"Growth": 1}))
        return f"{controller}{controller._repr_html_()}".lower()

    replaced, added = report(inputs=["Signal"]), report(inhibit=["Signal"])
    assert "with all inputs at 0" in replaced and "no treatment" in added
    assert "no treatment" not in replaced and "no input" not in replaced


def test_a_controller_under_chance_is_shown_by_its_long_run():
    net = sbcn.load(
        {"Live": "Live | !Die", "Die": "Die | !Live", "Out": "Live & !Die"}, inhibit=["Out"]
    )
    problem = sbcn.Problem(
        net, initial=[], cost={"Out": 10, "Out_off": 1}, updating="asynchronous", rates={"Die": 3}
    )
    controller = sbcn.solve(problem)
    for text in (str(controller), controller._repr_html_()):
        for part in (
            "0.25 a unit of time, proved optimal",
            "Out_off 25%",
            "75%  cost 0, with Out 0",
        ):
            assert part in text
    assert {"Out", "Out_off", "mean dose"} <= texts(controller.plot())
    assert "sensor" in texts(controller.plot("influence")) and "0.25" in texts(
        controller.plot("classes")
    )
    assert controller.to_dataframe()["Die"].iloc[-1] == pytest.approx(0.75, abs=0.05)


BYPASS = {"Kinase": "1", "Bypass": "!Kinase", "Growth": "Kinase & !Bypass", "Still": "Still"}


def bypass(**keys):
    net = sbcn.load(BYPASS, inhibit=["Kinase"])
    cost = {"Growth": 10, "Kinase_off": 1}
    return sbcn.solve(sbcn.Problem(net, initial=["Kinase", "Growth"], cost=cost, **keys))


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
def test_reports_set_the_treated_phenotype_beside_the_untreated(updating):
    controller = bypass(updating=updating)
    assert re.search(r"treated +untreated\n +Growth +0% +100%\n", str(controller))
    assert "untreated" in controller._repr_html_()


def test_the_untreated_phenotype_of_levels_and_modes():
    rules = {"X": {2: "!X:2"}, "Y": "X:2"}
    net = sbcn.load({"a": rules, "b": {"base": "a", "rules": {"X": 0}}})
    report = str(sbcn.solve(sbcn.Problem(net, initial=[], cost={"level(X)": 1, "Y": 1})))
    assert re.search(r"X \(mean level\) +0 +1.5\n +Y +0% +50%", report)


def test_the_run_plot_leaves_out_what_never_changes():
    controller = bypass()
    assert {"Growth", "Not shown: 1 node that never changes."} <= texts(controller.plot())
    chosen = controller.plot(nodes=["Still", "Kinase"]).axes[0]
    assert [label.get_text() for label in chosen.get_yticklabels()] == ["Still", "Kinase"]
    assert "Still" in texts(bypass(updating="asynchronous").plot(nodes="Still"))
    with pytest.raises(sbcn.ProblemError, match='nodes: no node "Stil"'):
        controller.plot(nodes=["Stil"])


@pytest.mark.parametrize("has_graphviz", [True, False])
def test_the_influence_graph_shows_the_paths_from_drug_to_cost(monkeypatch, has_graphviz):
    if not has_graphviz:
        monkeypatch.setattr(shutil, "which", lambda _: None)
    elif not shutil.which("dot"):
        pytest.skip("Graphviz is not installed")
    name = 'A_very_long_name_that_stays_whole"]; x [y"'
    rules = {"K": "K", name: "!K", "Growth": f"'{name}'"} | {
        f"n{i}": "Growth | K" for i in range(60)
    }
    problem = sbcn.Problem(sbcn.load(rules, inhibit=["K"]), initial=[], cost={"Growth": 1})
    controller = sbcn.solve(problem)
    [axes] = controller.plot("influence").axes
    words = {word for text in axes.texts for word in text.get_text().split()}
    assert words == {"K_off", "K", *name.split(), "Growth"}
    heads = [(p.get_gid(), type(p.get_arrowstyle()).__name__) for p in axes.patches if p.get_gid()]
    assert sorted(heads) == [("activates", "CurveFilledB"), *[("inhibits", "BarAB")] * 2]
    assert len(controller.plot("influence", nodes="all").axes[0].texts) == 64


def test_doses_that_are_on_together_are_all_seen():
    net = sbcn.load(dict.fromkeys("ABC", "1"), inhibit=list("ABC"))
    problem = sbcn.Problem(net, initial=[], cost={"A": 1}, updating="asynchronous")
    figure = sbcn.evaluate(problem, dict.fromkeys(net.inputs, "!A")).plot(duration=4)
    doses = figure.axes[1]
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    x, y = doses.transData.transform((2, 1)).astype(int)
    for line in doses.lines:
        assert abs(pixels[y - 12 : y + 12, x] - to_rgb(line.get_color())).max(axis=1).min() < 0.1


@pytest.mark.parametrize(
    ("rule", "effects"),
    [
        ("(!A & B) | A", ["activates", "activates"]),
        ("!A & B | A & B", ["activates"]),
        ("!A & !B | A & !B | !A & B", ["inhibits", "inhibits"]),
        ("A ^ B", ["both", "both"]),
    ],
)
def test_an_influence_has_the_sign_of_its_effect_and_not_of_its_spelling(rule, effects):
    net = sbcn.load({"A": "1", "B": "1", "P": rule})
    [axes] = sbcn.solve(sbcn.Problem(net, initial=[], cost={"P": 1})).plot("influence").axes
    assert [patch.get_gid() for patch in axes.patches if patch.get_gid()] == effects


def cells(thing):
    """Return the rows of each table in a notebook's view, which must be well-formed."""
    tables = ElementTree.fromstring(thing._repr_html_()).iter("table")
    return [[[cell.text or "" for cell in row] for row in table] for table in tables]


def test_a_controller_shows_its_law_first_as_a_table():
    controller = sbcn.solve(sbcn.example("example1"))
    assert cells(controller)[0] == cells(controller.law())[0]
    assert cells(controller)[0][0] == ["u", "=", "x1 & x3"]
    assert "<pre" not in controller._repr_html_()


def test_a_closed_loop_shows_its_annotations():
    rules, facts, law = cells(sbcn.solve(sbcn.example("arrest")).to_minibn())
    assert ["Proliferation <- E2F"] in rules and law[0][0] == "EGF"
    assert dict(facts)["Average cost"] == "1 a step, proved optimal"


def test_graphs_schedules_and_cohorts_have_views():
    odd = "<b>&"
    assert ["010", "011", "7", "u; mode a"] in cells(sbcn.ostg(sbcn.example("example1")))[1]
    schedule = sbcn.Schedule([(2, [odd]), (0.5, {"A": 0.25, "@m": 1}), (1, [])])
    assert cells(schedule)[0][1:] == [
        ["0", "2", odd],
        ["2", "2.5", "A (0.25) + @m"],
        ["2.5", "3.5", "nothing"],
    ]
    mutants = {odd: {"Dead": 1}} | {str(number): {} for number in range(99)}
    members = cells(sbcn.Cohort.from_perturbations(sbcn.example("priming"), mutants))[1]
    assert members[1] == [odd, "1%", "2", "Dead=1"] and len(members) == 25


def test_the_classes_of_results_can_be_imported():
    problem = sbcn.example("example1")
    assert isinstance(sbcn.solve(problem).law(), sbcn.Law)
    assert isinstance(sbcn.ostg(problem), sbcn.OSTG)
    assert isinstance(sbcn.evaluate(problem), sbcn.Evaluation)
