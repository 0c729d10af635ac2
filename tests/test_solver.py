"""The table of algorithms agrees with the manual, and with what `solve` does and refuses."""

import re
from itertools import product
from pathlib import Path

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.model.objective import ObjectiveKind
from colomoto_sbcn.model.problem import DynamicsKind
from colomoto_sbcn.solver import ALGORITHMS

DYNAMICS = {
    "Synchronous": (DynamicsKind.SYNCHRONOUS, {}),
    "Synchronous, with chance": (DynamicsKind.STOCHASTIC, {"disturbances": {"C": 0.5}}),
    "Asynchronous": (DynamicsKind.ASYNCHRONOUS, {"updating": "asynchronous"}),
    "With an `interval`": (DynamicsKind.SAMPLED_DATA, {"updating": "asynchronous", "interval": 1}),
    "Worst case": (DynamicsKind.GAME, {"disturbances": {"C": 0.5}, "worst_case": True}),
}
OBJECTIVES = {
    ObjectiveKind.AVERAGE: {},
    ObjectiveKind.TARGET: {"target": "B"},
    ObjectiveKind.HORIZON: {"horizon": 3},
    ObjectiveKind.DISCOUNT: {"discount": 0.5},
}
CELLS = pytest.mark.parametrize(("column", "objective"), list(product(DYNAMICS, OBJECTIVES)))


def documented(column, objective):
    """What one cell of the manual's table offers: "list" and more, or else "refused"."""
    page = (Path(__file__).parents[1] / "docs" / "objectives.md").read_text(encoding="utf-8")
    section = page.partition("## What works together")[2].partition("\n## ")[0]
    section = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", section)
    table = next(paragraph for paragraph in section.split("\n\n") if paragraph[:1] == "|")
    heads, _, *rows = (line.split("|")[1:-1] for line in table.split("\n"))
    assert len(rows) == len(OBJECTIVES) and len(heads) == 1 + len(DYNAMICS)
    [row] = [row for row in rows if objective in row[0].partition(",")[0]]
    cell = row[[head.strip() for head in heads].index(column)]
    words = set(re.findall(r"\w+", cell.lower()))
    if words & {"refused", "needs"}:
        return {"refused"}
    assert "only for the long-run average of a synchronous problem without chance" in section
    offers = {
        "list": True,
        "karp": (column, objective) == ("Synchronous", ObjectiveKind.AVERAGE),
        "search": "large" in words,
        "sensors": "sensors" in words,
    }
    return {word for word, is_offered in offers.items() if is_offered}


@CELLS
def test_the_manual_has_the_table(column, objective):
    row, words = ALGORITHMS.get((DYNAMICS[column][0], objective)), {"refused"}
    if row:
        offers = {
            "list": True,
            "karp": row.karp,
            "search": row.search,
            "sensors": row.takes_sensors,
        }
        words = {word for word, is_offered in offers.items() if is_offered}
    assert documented(column, objective) == words


@CELLS
@pytest.mark.parametrize(
    ("word", "method", "sensors"),
    [
        ("list", "howard", None),
        ("karp", "karp", None),
        ("search", "bounds", None),
        ("sensors", "auto", ["A"]),
    ],
)
def test_what_the_manual_offers_is_solved_and_the_rest_refused(
    column, objective, word, method, sensors
):
    def solve():
        net = sbcn.load({"A": "0", "B": "A | B", "C": "C"}, activate=["A"])
        keys = DYNAMICS[column][1] | OBJECTIVES[objective] | {"sensors": sensors}
        cost = {"!B": 3, "A_on": 1, "C": 1}
        return sbcn.solve(sbcn.Problem(net, initial=[], cost=cost, **keys), method=method)

    if word in documented(column, objective):
        controller = solve()
        assert controller.optimal and controller.method == method.replace("auto", "bounds")
    else:
        with pytest.raises(sbcn.ProblemError, match=r"cannot be used|needs an interval"):
            solve()


@pytest.mark.parametrize(
    ("keys", "method", "message"),
    [
        ({"discount": 0.5}, "karp", 'method="karp" cannot be used with discount$'),
        ({"noise": 0.1}, "karp", 'method="karp" cannot be used with noise$'),
        ({"sensors": []}, "karp", 'method="karp" cannot be used with sensors$'),
        ({"discount": 0.5}, "bounds", "no search with discount"),
        ({"target": "A", "noise": 0.1}, "bounds", "no search with target and noise"),
        ({"initial": "all"}, "bounds", "needs a single initial state"),
        (
            {"sensors": [], "disturbances": {"A": 0.5}, "worst_case": True},
            "auto",
            "with worst_case$",
        ),
    ],
)
def test_a_refusal_names_the_keys_at_fault(keys, method, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        keys = {"initial": [], "cost": {"A": 1}} | keys
        sbcn.solve(sbcn.Problem(sbcn.load({"A": "!A"}), **keys), method=method)
