"""The published totals and games. Larger ones are marked slow."""

from fractions import Fraction

import pytest
from published import SHARED, VARIATIONS, needs_shared, published_problem

import colomoto_sbcn as sbcn

pytestmark = needs_shared


def published(name):
    return sbcn.Problem.load(SHARED / "published" / f"{name}.toml")


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, id=line["name"], marks=[pytest.mark.slow] * (line["size"] > 2000))
        for line in VARIATIONS
        if line["name"].endswith(("-worst", "-discount", "-horizon", "-target"))
    ],
)
def test_variations(line):
    problem = published_problem(line["problem"]).replace(**line["with"])
    if line.get("infeasible"):
        with pytest.raises(sbcn.InfeasibleError):
            sbcn.solve(problem)
        return
    controller = sbcn.solve(problem)
    assert controller.optimal
    if "average_cost" in line:
        assert (controller.average_cost, controller.total_cost) == (
            Fraction(line["average_cost"]),
            None,
        )
    else:
        assert controller.total_cost == pytest.approx(line["total_cost"], rel=1e-7, abs=1e-7)
        assert controller.average_cost is None


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("ara_discounted", Fraction(654, 125)),
        ("ara_least_energy", 1108),
        ("ara_least_time", 3),
        ("ara_worst_time", 5),
        ("three_nodes_target", 13),
        ("three_nodes_horizon", 5),
        ("tlgl_least_time", 5),
        ("tcell28_off", 4.5),
        ("tcell28_on", 11.01171875),
    ],
)
def test_published_values(name, cost):
    controller = sbcn.solve(published(name))
    assert controller.optimal
    assert controller.total_cost == (pytest.approx(cost) if isinstance(cost, float) else cost)


def test_the_states_of_tlgl_by_their_least_time():
    counts = sbcn.solve(published("tlgl_least_time")).total_costs
    assert counts == dict(enumerate([1, 32767, 16384, 10240, 4224, 1920]))


@pytest.mark.slow
def test_tcell28_from_every_state():
    controller = sbcn.solve(published("tcell28_off").replace(initial="all"))
    assert controller.optimal and controller.total_cost_from([]) == pytest.approx(4.5)
    assert sum(controller.total_costs.values()) + controller.infeasible_states == 2**28
