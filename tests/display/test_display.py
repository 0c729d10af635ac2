import pytest
from matplotlib import pyplot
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
        ("ostg", {"OSTG: 7 states, 17 edges", "1\n111", "way in"}),
        ("influence", {"x3", "u", "sensor"}),
        ("classes", {"7/2"}),
    ],
)
def test_plots(kind, expected):
    assert expected <= texts(sbcn.solve(sbcn.example("example1")).plot(kind))


def test_a_thousand_nodes_stay_readable(wide):
    assert {"60 of 1,000 nodes", "n900"} <= texts(wide.plot())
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
