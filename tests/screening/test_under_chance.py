"""Screens of problems with chance or sensors."""

import json

import pytest
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.analysis.screen_rows import NOT_PROVED, OPTIMAL, Row
from colomoto_sbcn.screening import rows

NET = {"A": "1", "B": "1", "Stress": "0", "Growth": "(A | B) & !Stress"}
KINDS = [
    {"updating": "asynchronous", "rates": {"A": [2, 1]}, "initial": "random"},
    {"disturbances": {"Stress": 0.25}, "noise": 0.01},
    {"sensors": ["Growth"]},
    {"sensors": [], "updating": "asynchronous"},
]


def problem(**keys):
    return sbcn.Problem(sbcn.load(NET), **{"initial": [], "cost": {"Growth": 10}} | keys)


@pytest.mark.parametrize("keys", KINDS, ids=lambda keys: "+".join(keys))
def test_rows_are_those_of_solve_and_resume(keys, tmp_path, monkeypatch):
    path = tmp_path / "rows.jsonl"
    table = sbcn.screen(problem(**keys), inhibit=["A", "B"], price=1, checkpoint=path)
    net = sbcn.load(NET, inhibit=["A", "B"])
    alone = sbcn.solve(
        problem(**keys).replace(net=net, cost={"Growth": 10, "A_off": 1, "B_off": 1})
    )
    assert table.loc[0, "targets"] == ("A_off", "B_off") and table["optimal"].all()
    assert table.loc[0, "average_cost"] == approx(alone.average_cost)
    assert table.controller(0).average_cost == approx(alone.average_cost)
    assert table.loc[0, "beats_subsets"] and table.plot_targets().axes
    assert json.loads(path.read_text().split("\n")[0])["version"] == 4

    monkeypatch.setattr(rows, "_solve", None)
    assert sbcn.screen(problem(**keys), inhibit=["A", "B"], price=1, checkpoint=path).equals(table)
    with pytest.raises(sbcn.ProblemError, match="different problem"):
        sbcn.screen(problem(), inhibit=["A", "B"], price=1, checkpoint=path)


def test_an_estimate_proves_nothing(monkeypatch):
    def solved(_, targets, __):
        if not targets:
            return Row(OPTIMAL, 10.0, 10.0, infeasible_states=0, upper_bound=10.0)
        ceiling = 9.0 if targets == ("A_off",) else 11.0
        return Row(
            NOT_PROVED, 3.0, 0.0, infeasible_states=0, upper_bound=ceiling, standard_error=0.1
        )

    monkeypatch.setattr(rows, "_solve", solved)
    table = sbcn.screen(problem(updating="asynchronous"), inhibit=["A", "B"], size=1)
    assert table["beats_subsets"].tolist() == [True, False, False]
    assert table["standard_error"].tolist() == [0.1, 0.1, 0]


@needs_shared
@pytest.mark.slow
def test_flobak_asynchronously():
    study = sbcn.Problem.load(SHARED / "published" / "flobak2015.toml")
    drugs = ["AKT", "MEK", "TAK1", "PI3K", "betacatenin", "GSK3", "p38alpha"]
    table = sbcn.screen(study.replace(updating="asynchronous"), inhibit=drugs, price=0)
    rows = {
        frozenset(n.removesuffix("_off") for n in row.targets): row for row in table.itertuples()
    }
    for pair in ("TAK1 PI3K", "MEK PI3K", "TAK1 AKT", "MEK p38alpha"):
        assert rows[frozenset(pair.split())].beats_subsets
    both, alone = rows[frozenset(["MEK", "AKT"])], rows[frozenset(["MEK"])]
    assert len(table) == 29 and both.average_cost + 10 * both.standard_error < alone.lower_bound
