"""How rows are ranked and compared, and what the table can still do once it is reshaped."""

import json
import pickle

import pandas as pd
import pytest
from matplotlib import pyplot
from published import SHARED, needs_shared
from synthetic import counter

import colomoto_sbcn as sbcn
from colomoto_sbcn.screening import rows

MUTANT = sbcn.Problem(
    sbcn.load({"Mut": "Mut", "Kinase": "Mut", "Death": "Kinase", "Idle": "Idle"}),
    initial={"Mut": "*"},
    others=0,
    cost={"Kinase": 1},
    constraints=["!Death"],
)
EITHER = sbcn.Problem(
    sbcn.load({"A": "1", "B": "1", "Growth": "A | B"}), initial=[], cost={"Growth": 10}
)


def texts(table):
    figure = table.plot_targets()
    figure.canvas.draw()
    pyplot.close(figure)
    return [text.get_text() for text in figure.findobj(pyplot.Text)]


def test_a_set_that_serves_more_starts_ranks_first():
    table = sbcn.screen(MUTANT, inhibit=["Kinase", "Idle"], size=1, price=1)
    assert list(table.columns[12:]) == [
        "infeasible_states",
        "upper_bound",
        "standard_error",
        "held_cost",
    ]
    shown = ["targets", "infeasible_states", "average_cost", "gain", "beats_subsets"]
    assert table[shown].to_numpy().tolist() == [
        [("Kinase_off",), 0, 1, None, True],
        [(), 1, 0, 0, False],
        [("Idle_off",), 1, 0, 0, False],
    ]
    assert "0, 1 start infeasible" in texts(table)


def test_a_pair_that_serves_more_starts_is_marked():
    net = sbcn.load({"Mut": "Mut", "A": "Mut", "B": "Mut", "Death": "A | B"})
    problem = sbcn.Problem(net, initial="*000", cost={}, constraints=["!Death"])
    shown = texts(sbcn.screen(problem, inhibit=["A", "B"]))
    assert shown.count("+") == 2 and "+ serves more starts than either member" in "".join(shown)


def test_the_plot_marks_what_is_not_proved():
    assert not any("not proved" in text for text in texts(sbcn.screen(EITHER, inhibit="all")))
    net = sbcn.load(counter(40, "go") | {"go": "0", "other": "0"})
    problem = sbcn.Problem(net, initial=[], cost={f"!({' & '.join(counter(40))})": 5})
    shown = texts(sbcn.screen(problem, activate=["go", "other"], time_limit=0.2))
    assert "0, not proved" in shown and "? not proved" in "".join(shown) and shown.count("?") == 2


def as_release_1_0_0_wrote_it(path, **changes):
    header, *records = map(json.loads, path.read_text().splitlines())
    header["version"] = 1
    for record in records:
        del record["infeasible_states"], record["checksum"]
    records[-1] |= changes
    path.write_text("".join(json.dumps(record) + "\n" for record in [header, *records]))


@pytest.mark.parametrize(
    ("problem", "changes", "solved_again"),
    [
        (EITHER, {}, 0),
        (sbcn.Problem(EITHER.network, initial="all", cost=EITHER.cost), {}, 0),
        (MUTANT, {}, 2),
        (EITHER, {"status": "not proved", "average_cost": "11"}, 1),
    ],
)
def test_old_checkpoints_gain_what_they_lack(tmp_path, monkeypatch, problem, changes, solved_again):
    options = {"inhibit": problem.network.nodes[1], "price": 1, "checkpoint": tmp_path / "rows"}
    table = sbcn.screen(problem, **options)
    as_release_1_0_0_wrote_it(tmp_path / "rows", **changes)
    sets, solve = [], rows._solve
    monkeypatch.setattr(rows, "_solve", lambda *args: sets.append(args[1]) or solve(*args))
    for _ in range(2):
        assert sbcn.screen(problem, **options).equals(table) and len(sets) == solved_again


@pytest.mark.parametrize(
    "reshape",
    [
        lambda table: table.merge(pd.DataFrame({"optimal": [True], "note": ["x"]}), on="optimal"),
        lambda table: table.join(pd.DataFrame({"note": ["x"]})),
        lambda table: pd.concat([table[:1], table[1:]]),
        lambda table: pd.concat([table, table]),
        lambda table: pd.concat([table, pd.DataFrame({"note": ["x"]})], axis=1),
        lambda table: table[["targets", "average_cost"]],
        lambda table: pickle.loads(pickle.dumps(table)),  # noqa: S301
    ],
)
def test_a_reshaped_table_keeps_its_problem(reshape):
    table = reshape(sbcn.screen(EITHER, inhibit="all", price=1))
    assert table.controller(0).average_cost == 2 and "Synergy of pairs" in texts(table)


def test_a_table_that_cannot_know_says_so():
    table, dearer = (sbcn.screen(EITHER, inhibit="all", price=price) for price in (1, 2))
    for reshaped, message in [
        (pd.concat([table, dearer], ignore_index=True), "does not come from one screen"),
        (table.merge(dearer, on="targets"), "does not come from one screen"),
        (pd.concat([table, table[::-1].reset_index(drop=True)]), "several rows 0"),
        (table[["gain"]], 'one column "targets"'),
        (table[1:], "no row 0"),
    ]:
        with pytest.raises(sbcn.ProblemError, match=message):
            reshaped.controller(0)


RELIEF = {"Drive": "1", "Brake": "1", "Growth": "Drive | !Brake", "Idle": "Idle"}


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
def test_held_cost_shows_antagonism(updating):
    problem = sbcn.Problem(sbcn.load(RELIEF), initial=[], cost={"Growth": 10}, updating=updating)
    prices = {"Drive_off": 1, "Brake_off": 1, "Idle_off": 3}
    table = sbcn.screen(problem, inhibit="all", price=prices).set_index("names")
    assert table["held_cost"].to_dict() == {
        "no candidate": 10,
        "Drive_off": 1,
        "Brake_off": 11,
        "Idle_off": 13,
        "Drive_off + Brake_off": 12,
        "Drive_off + Idle_off": 4,
        "Brake_off + Idle_off": 14,
    }
    assert table["constant_cost"]["Drive_off + Brake_off"] == 1
    [image] = table.plot_targets().axes[-2].images
    assert image.get_array().min() == -10 == -image.norm.vmax


def test_targets_that_cannot_be_held_have_no_held_cost():
    problem = sbcn.Problem(sbcn.load(RELIEF), initial=[], cost={"Growth": 10})

    def unheld(problem, **candidates):
        table = sbcn.screen(problem, **candidates)
        return set(table[table["held_cost"].isna()]["names"])

    assert unheld(problem, inhibit="Drive", activate="Drive") == {"Drive_off + Drive_on"}
    assert unheld(problem.replace(max_active=1), inhibit=["Drive", "Idle"]) == {
        "Drive_off + Idle_off"
    }
    forbidden = problem.replace(initial=["Brake"], constraints=["Brake"])
    assert unheld(forbidden, inhibit=["Brake", "Drive"], size=1) == {"Brake_off"}


def chain_to_death(length):
    rules = {"k0": "1"} | {f"k{i}": f"k{i - 1}" for i in range(1, length)}
    net = sbcn.load(rules | {"Death": f"Death | !k{length - 1}"})
    return sbcn.Problem(net, initial=list(rules), cost={"!Death": 10})


def test_ties_are_ranked_and_drawn_by_their_way_in():
    table = sbcn.screen(chain_to_death(20), inhibit="all", size=1, price=1)
    assert list(table["names"][:20]) == [f"k{i}_off" for i in reversed(range(20))]
    gains, ways_in = table.plot_targets(top=5).axes
    assert [bar.get_width() for bar in gains.patches] == [10] * 20
    assert [bar.get_width() for bar in ways_in.patches] == list(range(21, 221, 10))


def test_what_is_not_drawn_is_counted():
    table = sbcn.screen(chain_to_death(45), inhibit="all", size=1)
    assert "Not shown: 5 that tie with the last." in texts(table)


def test_the_float_view():
    table = sbcn.screen(MUTANT, inhibit=["Kinase", "Idle"], size=1, price=1)
    floats = table.to_floats()
    assert list(floats.nlargest(1, "average_cost")["names"]) == ["Kinase_off"]
    assert floats["gain"].isna().tolist() == [True, False, False]
    assert floats.controller(0).average_cost == 1 and table["gain"][0] is None


@needs_shared
def test_flobaks_five_pairs():
    study = sbcn.Problem.load(SHARED / "published" / "flobak2015.toml")
    drugs = ["AKT", "MEK", "TAK1", "PI3K", "betacatenin", "GSK3", "p38alpha"]
    study = study.replace(cost={"level(Prosurvival)": 1, "level(Antisurvival)": -1})
    table = sbcn.screen(study, inhibit=drugs, price=0)
    table.index = [frozenset(name[:-4] for name in targets) for targets in table["targets"]]
    pairs = ["MEK PI3K", "MEK AKT", "TAK1 PI3K", "TAK1 AKT", "MEK p38alpha"]
    found = {targets for targets in table.index[table["beats_subsets"]] if len(targets) == 2}
    assert found == {frozenset(pair.split()) for pair in pairs}
    row = table.loc[[frozenset({"TAK1", "betacatenin"})]]
    assert row[["constant_cost", "held_cost"]].to_numpy().tolist() == [[-1, 3]]


def test_by_default_drugs_are_free_and_ties_go_to_the_smaller_set():
    net = sbcn.load({"A": "1", "B": "A", "Growth": "B"})
    table = sbcn.screen(sbcn.Problem(net, initial=["A"], cost={"Growth": 1}), inhibit=["B", "A"])
    assert table.loc[0, ["names", "gain"]].tolist() == ["B_off", 1]


@pytest.mark.parametrize("plan", [None, {"max_changes": 0}])
def test_a_set_that_leaves_a_member_out_is_marked_and_ranks_below_all_others(plan):
    net = sbcn.load({"A": "1", "B": "1", "Growth": "A | !B"})
    problem = sbcn.Problem(net, initial=["A", "B"], horizon=4, terminal_cost={"Growth": 1})
    table = sbcn.screen(problem, inhibit=["A", "B"], plan=plan)
    assert table[["names", "total_cost", "message"]].to_numpy().tolist() == [
        ["A_off", 0, ""],
        ["no candidate", 1, ""],
        ["A_off + B_off", 0, "leaves B_off unused"],
        ["B_off", 1, "leaves B_off unused"],
    ]
