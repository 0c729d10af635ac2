"""Screens whose candidates are inputs of the network, and the excess of their sets."""

import csv
import json
import math
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from multiprocessing import get_context

import pytest
from matplotlib import pyplot
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.screen_table import screen_record
from colomoto_sbcn.cli import main
from colomoto_sbcn.display.screen_text import screen_text
from colomoto_sbcn.screening import plan_rows, rows
from colomoto_sbcn.storage.files import with_checksum

RULES = {"A": "1", "B": "1", "Brake": "1", "Growth": "A | B | !Brake", "Marker": "Growth"}
DRUGS = {"a": {"A": 0}, "b": {"B": 0}, "harm": {"Brake": 0}, "idle": {"Marker": 0}}
HELD = {"max_changes": 0}


def dish(drugs=DRUGS, **keys):
    stated = {"updating": "asynchronous", "interval": 2, "horizon": 4}
    stated["terminal_cost"] = {"Growth": 1, "A": 0.25}
    return sbcn.Problem(sbcn.load(RULES, drugs=drugs), initial=list(RULES), **stated | keys)


def growing(**keys):
    return dish(terminal_cost=None, division={"Growth": 0.3}, death={"!A": 0.1}, **keys)


def lines():
    return sbcn.Cohort.from_models(dish(), {"both": RULES, "A only": RULES | {"Growth": "A"}})


def by_targets(table):
    return {row.targets: row for row in table.itertuples()}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("subject", "keys"),
    [
        (dish(), HELD),
        (dish(), {}),
        (dish(), HELD | {"max_drugs": 1}),
        (dish(), HELD | {"max_time_on": {"b": 2}}),
        (dish(max_active=2), HELD),
        (dish(updating="synchronous"), HELD),
        (dish(cost={"a": 0.01, "idle": 0.1, "a & b": 0.02}), HELD),
        (dish(constraints=["Brake"]), HELD),
        (dish(constraints=["b | !a"]), HELD),
        (dish(DRUGS | {"idle": {"A": 1}}), HELD),
        (dish(horizon=None, terminal_cost=None, cost={"Growth": 1}), {"period": 2}),
        (growing(), HELD),
        (lines(), HELD),
        (lines(), HELD | {"worst": True}),
    ],
)
def test_each_row_is_the_plan_of_its_drugs_and_resumes(subject, keys, tmp_path, monkeypatch):
    options = {"drugs": "all", "size": 3, "plan": keys, "checkpoint": tmp_path / "rows"}
    table = sbcn.screen(subject, **options)
    name, found = "average_cost" if "period" in keys else "total_cost", by_targets(table)
    assert len(table) == 15 and table["optimal"].all()
    for targets, row in found.items():
        withheld = {drug: [] for drug in DRUGS if drug not in targets}
        best = sbcn.plan(subject, doses=withheld, **keys)
        assert getattr(row, name) == approx(getattr(best, name))
        assert getattr(table.plan(targets), name) == approx(getattr(best, name))
        if row.held_cost is not None:
            held = sbcn.evaluate(subject, targets)
            cost = held.members["cost"].max() if "worst" in keys else getattr(held, name)
            assert row.held_cost == approx(cost)
        fewer = [found[s].held_cost for s in combinations(targets, max(len(targets) - 1, 0))]
        fewer = [cost for cost in fewer if cost is not None]
        if len(targets) < 2 or row.held_cost is None or not fewer:
            assert math.isnan(row.hsa_excess) and math.isnan(row.hsa_error)
        else:
            assert row.hsa_excess == approx(float(min(fewer) - row.held_cost), abs=1e-8)
            assert row.hsa_error == 0
    assert found["a", "b"].hsa_excess >= 0
    monkeypatch.delattr(rows, "_solve")
    assert sbcn.screen(subject, **options).equals(table)


def test_inputs_outside_the_panel_stay_off():
    for keys in (None, HELD, {}):
        for chosen in ({"drugs": ["a", "idle"]}, {"drugs": "all", "exclude": ["b", "harm"]}):
            table = sbcn.screen(dish(terminal_cost={"Growth": 1}), **chosen, plan=keys)
            assert table["total_cost"].tolist() == approx([1] * 4)


def test_feedback_rows_are_those_of_the_same_nodes():
    stated = {"initial": [], "cost": {"Growth": 10}}
    nodes = ["A", "B", "Marker"]
    expected = sbcn.screen(sbcn.Problem(sbcn.load(RULES), **stated), inhibit=nodes, price=2)
    panel = sbcn.Problem(sbcn.load(RULES, inhibit=nodes), **stated)
    assert sbcn.screen(panel, drugs="all", price=2).equals(expected)
    priced = panel.replace(cost={"Growth": 10} | {f"{node}_off": 1 for node in nodes})
    table = sbcn.screen(priced, drugs="all", price=1)
    assert table.drop(columns="inferred").equals(expected.drop(columns="inferred"))
    assert table.controller(["A_off"]).problem.network.inputs == ("A_off",)
    assert "hsa_excess" not in table


@pytest.mark.parametrize("keys", [None, {}])
def test_inputs_that_are_nodes_or_that_expressions_read(keys):
    net = sbcn.load({"U": "U", "V": "V", "Growth": "!(U & V)"}, inputs=["U", "V"])
    problem = sbcn.Problem(net, initial=["Growth"], cost={"Growth": 10, "U & V": 1}, horizon=3)
    table = sbcn.screen(problem, drugs="all", plan=keys)
    costs = {targets: row.total_cost for targets, row in by_targets(table).items()}
    assert costs == {(): 30, ("U",): 30, ("V",): 30, ("U", "V"): 12}
    assert by_targets(table)["U", "V"].held_cost == 13


def test_drugs_and_nodes_mix():
    table = sbcn.screen(dish(), drugs="a", inhibit="B", plan=HELD)
    expected = sbcn.screen(dish(), drugs=["a", "b"], plan=HELD)
    assert table["targets"][0] == ("a", "B_off")
    assert table["hsa_excess"][0] == approx(expected["hsa_excess"][0])


def test_the_held_dose_is_the_highest_on_offer():
    table = sbcn.screen(dish(), drugs=["a", "b"], plan=HELD | {"doses": [0.25, 0.5]})
    expected = sbcn.evaluate(dish(), {"a": 0.5, "b": 0.5}).total_cost
    assert by_targets(table)["a", "b"].held_cost == approx(expected)


@pytest.mark.parametrize("subject", [dish(), growing(), lines()])
@pytest.mark.parametrize("keys", [HELD, {"max_changes": 1}])
def test_a_simulated_excess_has_its_error(subject, keys, tmp_path, monkeypatch):
    options = {"drugs": ["a", "b"], "plan": keys | {"method": "simulate"}}
    table = sbcn.screen(subject, **options, checkpoint=tmp_path / "rows")
    pair = by_targets(table)["a", "b"]
    exact = by_targets(sbcn.screen(subject, drugs=["a", "b"], plan=keys))["a", "b"]
    assert 0 < pair.hsa_error < 0.1 and not pair.optimal
    assert pair.hsa_excess == approx(exact.hsa_excess, abs=4 * pair.hsa_error)
    texts = [text.get_text() for text in table.plot_targets().axes[1].texts]
    assert texts == [f"{pair.hsa_excess:.2g}\n±{pair.hsa_error:.1g}"] * 2
    spec, found, _ = screen_record(table)
    assert f"{pair.hsa_excess:.4g} ± {pair.hsa_error:.1g}" in screen_text(
        table, found, spec.members
    )
    monkeypatch.delattr(rows, "_solve")
    assert sbcn.screen(subject, **options, checkpoint=tmp_path / "rows").equals(table)


def test_sets_with_many_states_are_simulated_unless_exact_is_asked(monkeypatch):
    monkeypatch.setattr(plan_rows, "MOST_STATES_OF_A_HELD_SET", 3)
    found = by_targets(sbcn.screen(dish(), drugs=["a", "b"], plan=HELD))
    assert found["a",].optimal and not found["a", "b"].optimal
    assert found["a", "b"].hsa_error == found["a", "b"].standard_error > 0
    assert sbcn.screen(dish(), drugs=["a", "b"], plan=HELD | {"method": "exact"})["optimal"].all()


def test_the_heat_map_holds_the_excess():
    table = sbcn.screen(dish(), drugs="all", plan=HELD)
    axes = table.plot_targets().axes[1]
    assert [label.get_text() for label in axes.get_xticklabels()] == list(DRUGS)
    cells = axes.images[0].get_array()
    for (x, one), (y, other) in combinations(enumerate(DRUGS), 2):
        assert cells[x, y] == cells[y, x] == by_targets(table)[one, other].hsa_excess
    assert "2 of 4 drugs" in table.plot_targets(top=2).axes[1].get_title()


def test_a_checkpoint_serves_a_larger_panel_and_no_other_screen(tmp_path):
    path = tmp_path / "rows"
    sbcn.screen(dish(), drugs="a", plan=HELD, checkpoint=path)
    sbcn.screen(dish(), drugs=["b", "a"], plan=HELD, checkpoint=path)
    assert len(path.read_text().splitlines()) == 1 + 4
    graded = {"drugs": ["a", "b", "harm"], "plan": HELD | {"doses": {"harm": [0.5, 1]}}}
    assert sbcn.screen(dish(), **graded, checkpoint=path).equals(sbcn.screen(dish(), **graded))
    with pytest.raises(sbcn.ProblemError, match=r"different problem \(plan\)"):
        sbcn.screen(dish(), drugs="a", plan=HELD | {"doses": [0.5]}, checkpoint=path)
    sbcn.screen(dish(), drugs="a", checkpoint=tmp_path / "laws")
    with pytest.raises(sbcn.ProblemError, match=r"different problem \(panel\)"):
        sbcn.screen(dish(), inhibit="A", checkpoint=tmp_path / "laws")


def test_a_stored_row_without_the_error_of_its_held_cost_gives_none(tmp_path):
    options = {"inhibit": ["A", "B"], "plan": HELD | {"method": "simulate"}}
    table = sbcn.screen(dish({}), **options, checkpoint=(path := tmp_path / "rows"))
    records = [json.loads(line) for line in path.read_text().splitlines()]
    older = [
        {k: v for k, v in own.items() if k not in ("held_error", "checksum")} for own in records
    ]
    path.write_text("".join(f"{json.dumps(with_checksum(own))}\n" for own in older))
    resumed = sbcn.screen(dish({}), **options, checkpoint=path)
    assert resumed["hsa_excess"].equals(table["hsa_excess"]) and table["hsa_error"][0] > 0
    assert resumed["hsa_error"].isna().all()


GRADED = {"a": {"ec50": 2, "unit": "uM"}, "b": {"ec50": 10, "hill": 2}, "harm": {"ec50": 1}}
LINGERING = GRADED | {"a": {"ec50": 2, "half_life": 1}}


def clones():
    resistant = growing(pharmacology=GRADED | {"a": {"ec50": 50}})
    return sbcn.Cohort({"sensitive": growing(pharmacology=GRADED), "resistant": resistant})


@pytest.mark.parametrize(
    "subject",
    [
        dish(pharmacology=GRADED),
        dish(pharmacology=LINGERING, washout=1),
        growing(pharmacology=GRADED),
        clones(),
    ],
)
@pytest.mark.parametrize("doses", [{"a": [6], "b": [30]}, {"a": [0.5, 6], "b": [30]}])
@pytest.mark.parametrize("method", ["auto", "simulate"])
def test_drugs_with_an_ec50_are_held_at_their_highest_concentration(
    subject, doses, method, tmp_path, monkeypatch
):
    keys = HELD | {"doses": doses, "method": method}
    options = {"drugs": ["a", "b"], "plan": keys, "checkpoint": tmp_path / "rows"}
    table = sbcn.screen(subject, **options)
    both, *alone = (
        sbcn.evaluate(subject, held).total_cost for held in ({"a": 6, "b": 30}, {"a": 6}, {"b": 30})
    )
    pair = by_targets(table)["a", "b"]
    assert pair.held_cost == approx(both, abs=1e-5 + 4 * pair.hsa_error)
    assert pair.hsa_excess == approx(min(alone) - both, abs=1e-5 + 4 * pair.hsa_error)
    assert pair.total_cost == approx(both, abs=1e-5 + 4 * pair.standard_error)
    monkeypatch.delattr(rows, "_solve")
    assert sbcn.screen(subject, **options).equals(table)


@pytest.mark.parametrize("keys", [HELD, {}])
def test_a_row_with_a_half_life_says_why_it_is_not_proved(keys):
    problem = dish(pharmacology=LINGERING, washout=1)
    table = sbcn.screen(problem, drugs=["a"], plan=keys | {"doses": {"a": [6]}})
    assert table["status"].tolist() == ["not proved", "optimal"]
    assert "integrated" in table["message"][0]


def test_a_row_keeps_the_pharmacology_of_its_own_drugs():
    keys = {"doses": {"a": [0.5, 6], "b": [30], "harm": [3]}}
    table = sbcn.screen(dish(pharmacology=GRADED), drugs=["a", "b"], plan=keys)
    best = table.plan(["a"])
    assert best.problem.pharmacology == {"a": GRADED["a"]}
    assert best.schedule == by_targets(table)["a",].schedule == sbcn.Schedule([(4, {"a": 6})])


@pytest.mark.parametrize("keys", [None, HELD, {"doses": {"a": [1]}}])
def test_missing_doses_are_refused_before_any_row(keys, tmp_path):
    with pytest.raises(sbcn.ProblemError, match=r'plan: "[ab]" has an ec50, so doses must list'):
        sbcn.screen(
            dish(pharmacology=GRADED), drugs=["a", "b"], plan=keys, checkpoint=tmp_path / "rows"
        )
    assert not (tmp_path / "rows").exists()


def test_a_checkpoint_tells_pharmacologies_apart(tmp_path):
    options = {"drugs": "a", "plan": HELD | {"doses": {"a": [6]}}}
    path = tmp_path / "rows"
    sbcn.screen(dish(pharmacology=GRADED), **options, checkpoint=path)
    with pytest.raises(sbcn.ProblemError, match=r"different problem \(pharmacology\)"):
        sbcn.screen(dish(pharmacology=LINGERING), **options, checkpoint=path)
    path = tmp_path / "cohort"
    sbcn.screen(clones(), **options, checkpoint=path)
    alike = sbcn.Cohort(dict.fromkeys(clones(), growing(pharmacology=GRADED)))
    with pytest.raises(sbcn.ProblemError, match=r"different problem \(cohort\)"):
        sbcn.screen(alike, **options, checkpoint=path)


def test_cells_to_spare_limit_each_row():
    normal = growing().replace(division={"B": 0.3}, death={"!B": 0.1})
    table = sbcn.screen(growing(), drugs=["a", "b"], plan=HELD | {"spare": normal})
    assert by_targets(table)["a", "b"].schedule == sbcn.Schedule([(4, {"a": 1})])
    assert table.plan(["a"]).schedule == table["schedule"][0]


def test_on_a_pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        table = sbcn.screen(lines(), drugs="all", plan=HELD, executor=pool)
    assert table.equals(sbcn.screen(lines(), drugs="all", plan=HELD))


def test_from_the_command_line(tmp_path, capsys):
    (tmp_path / "m.bnet").write_text("A, 1\nB, 1\nGrowth, A | B\n")
    (tmp_path / "p.toml").write_text(
        'model = "m.bnet"\ninitial = ["A", "B", "Growth"]\nhorizon = 4\n'
        "drugs = { a = { A = 0 }, b = { B = 0 } }\n[terminal_cost]\nGrowth = 1\n"
    )
    assert main(["screen", str(tmp_path / "p.toml"), "--drugs", "a,b", "--max-changes", "0"]) == 0
    table = csv.DictReader(capsys.readouterr().out.splitlines())
    assert {row["targets"]: row["hsa_excess"] for row in table} == {
        "a;b": "1.0",
        "": "",
        "a": "",
        "b": "",
    }


@pytest.mark.parametrize(
    ("problem", "keys", "message"),
    [
        (dish(), {"drugs": ["harn"]}, 'drugs: no input "harn".*"harm"'),
        (dish(), {"drugs": ["A_off"]}, 'drugs: no input "A_off". Add "A" to inhibit'),
        (dish(), {"drugs": DRUGS}, "drugs must be a list of the network's inputs"),
        (dish(), {"drugs": 3}, "drugs must be a list of the network's inputs"),
        (dish({}), {"drugs": "all"}, "drugs: the network has no inputs"),
        (dish(), {"drugs": "a", "exclude": "a"}, "no candidates"),
        (dish(), {"drugs": "a", "price": {"b": 1}}, 'price: no candidate "b"'),
    ],
)
def test_refusals(problem, keys, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.screen(problem, **keys)


@needs_shared
@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.filterwarnings("ignore:.*the rules of .* conflict")
def test_the_published_calls_of_four_cell_lines():
    folder, count = SHARED / "lab" / "synergy", 0
    for line in ("AGS", "COLO205", "DU145", "SW620"):
        table = sbcn.screen(sbcn.Problem.load(folder / f"{line}.toml"), drugs="all", plan=HELD)
        excess = {frozenset(row.targets): row.hsa_excess for row in table.itertuples()}
        for row in csv.DictReader(
            (folder / f"{line}_WT.txt").read_text().splitlines(), delimiter="\t"
        ):
            if row["classification"] != "n/a":
                is_synergy = excess[frozenset(row["drugs"].split("-"))] > 0.1
                assert is_synergy == (row["prediction"] == "synergy"), (line, row["drugs"])
                count += 1
    assert count == 568
