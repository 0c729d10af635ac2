"""The published problems under asynchronous updating and chance. Larger ones are marked slow."""

import pytest
from published import SHARED, VARIATIONS, needs_shared, published_problem
from pytest import approx

import colomoto_sbcn as sbcn

pytestmark = needs_shared


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, id=line["name"], marks=[pytest.mark.slow] * (line["size"] > 2000))
        for line in VARIATIONS
        if line["name"].endswith(("-async", "-chance")) and "size" in line
    ],
)
def test_variations(line):
    problem = published_problem(line["problem"]).replace(**line["with"])
    if line.get("infeasible"):
        with pytest.raises(sbcn.InfeasibleError):
            sbcn.solve(problem)
        return
    controller = sbcn.solve(problem)
    least, most = (
        float(line.get("average_cost", line.get(key))) for key in ("at_least", "at_most")
    )
    error = 1e-7 * max(1, abs(most))
    assert least - error <= controller.average_cost <= most + error
    assert controller.lower_bound <= most + error and controller.upper_bound >= least - error
    assert controller.optimal and (controller.transient_optimal or line.get("hard"))


@pytest.mark.parametrize(("name", "cost"), [("shmulevich", 0.85), ("shmulevich_noise", 0.73104723)])
def test_shmulevich(name, cost):
    controller = sbcn.solve(sbcn.Problem.load(SHARED / "published" / f"{name}.toml"))
    assert controller.optimal and controller.average_cost == approx(cost, abs=1e-8)
