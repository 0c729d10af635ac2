"""A protocol gives concentrations with their units, reads back, and is drawn with its decay."""

import json

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main


def dish(**drug):
    net = sbcn.load({"A": "1", "B": "1"}, inhibit=["A", "B"])
    keys = {"updating": "asynchronous", "horizon": 4, "interval": 2, "terminal_cost": {"A": 1}}
    pharmacology = {"A_off": {"ec50": 2, "unit": "uM"} | drug}
    return sbcn.Problem(net, initial=["A", "B"], pharmacology=pharmacology, **keys)


def loaded(tmp_path, text):
    (tmp_path / "typed.csv").write_text(text, "utf-8")
    return sbcn.Schedule.load(tmp_path / "typed.csv")


@pytest.mark.parametrize("dose", [0.25, 1, 2500.5])
def test_a_plan_keeps_its_concentrations(tmp_path, dose):
    best = sbcn.plan(dish(), doses={"A_off": [dose]})
    for text in (str(best), best._repr_html_(), best.schedule._repr_html_()):
        assert f"A_off ({dose} uM)" in text and "share of the cells" not in text
    assert list(best.schedule.to_dataframe().columns) == ["start", "end", "A_off [uM]"]
    best.save(tmp_path / "plan.csv")
    best.save(tmp_path / "plan.json")
    saved = sbcn.Plan.load(tmp_path / "plan.json").schedule
    for schedule in (sbcn.Schedule.load(tmp_path / "plan.csv"), saved):
        assert (schedule, schedule.units) == (best.schedule, {"A_off": "uM"})
        assert sbcn.evaluate(dish(), schedule).total_cost == approx(best.total_cost)


def test_the_command_reads_its_protocol_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.bnet").write_text("A, 1\n")
    for unit in ("uM", "nM"):
        (tmp_path / f"{unit}.toml").write_text(
            'model = "m.bnet"\ninhibit = ["A"]\ninitial = []\nhorizon = 2\n'
            "terminal_cost = { A = 1 }\nplan = { doses = [6] }\n"
            f'pharmacology = {{ A_off = {{ ec50 = 2, unit = "{unit}" }} }}\n'
        )
    assert main(["plan", "uM.toml", "--json", "--output", "p.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["units"] == {"A_off": "uM"}
    assert main(["evaluate", "uM.toml", "--json", "--schedule", "p.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["total_cost"] == approx(0.25)
    assert main(["evaluate", "nM.toml", "--schedule", "p.csv"]) == 4
    assert "in uM, but the problem has it in nM" in capsys.readouterr().err


def test_a_cohort_has_units_that_its_first_member_lacks():
    resistant = dish().replace(pharmacology={"A_off": {"max_effect": 0}})
    found = sbcn.evaluate(sbcn.Cohort({"resistant": resistant, "other": dish()}), {"A_off": 1})
    assert "A_off (1 uM)" in found._repr_html_()
    assert found.plot(duration=4).axes[0].get_ylabel() == "uM"
    pyplot.close("all")


def test_a_problem_states_its_pharmacology():
    text = "A_off: EC50 2 uM, Hill slope 1, greatest effect 1, half-life 8 units of time"
    assert text in dish(half_life=8)._repr_html_()


def test_a_unit_stays_text(tmp_path):
    problem = dish(unit="<b>[x], y")
    best = sbcn.plan(problem, doses={"A_off": [3]})
    assert "<b>[x]" not in best._repr_html_() + best.schedule._repr_html_()
    best.save(tmp_path / "plan.csv")
    schedule = sbcn.Schedule.load(tmp_path / "plan.csv")
    assert sbcn.evaluate(problem, schedule).total_cost == approx(best.total_cost)


@pytest.mark.parametrize("heading", ["A_off", "A_off [µM]", "A_off (μM)", "A_off[uM]"])
def test_headings_as_people_type_them(tmp_path, heading):
    schedule = loaded(tmp_path, f"start;end;{heading}\n0;4;2,5\n")
    expected = sbcn.evaluate(dish(), {"A_off": 2.5}).total_cost
    assert sbcn.evaluate(dish(), schedule).total_cost == approx(expected)


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("A_off [nM]", "5", '"A_off" in nM, but the problem has it in uM'),
        ("B_off [uM]", "0.5", '"B_off" in uM, but the problem has no ec50'),
        ("A_off [uM]", "50%", "as a percentage"),
        ("A_off", "x", "needs a concentration"),
    ],
)
def test_a_dose_is_never_taken_for_another_kind(tmp_path, heading, cell, message):
    schedule = loaded(tmp_path, f"start,end,{heading},repeat\n0,2,{cell},2\n")
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.evaluate(dish(), schedule)


def test_a_list_of_inputs_gives_no_concentration():
    with pytest.raises(sbcn.ProblemError, match="needs a concentration"):
        sbcn.evaluate(dish(), sbcn.Schedule([(2, ["A_off"])]))


def test_schedules_in_other_units_differ(tmp_path):
    first, second = (loaded(tmp_path, f"start,end,A [{u}]\n0,2,1\n") for u in ("uM", "nM"))
    assert first != second and first == sbcn.Schedule([(2, {"A": 1})])


def test_brackets_in_a_name_are_no_unit(tmp_path):
    schedule = sbcn.Schedule([(2, ["Ca [ER]"])])
    schedule.save(tmp_path / "saved.csv")
    assert sbcn.Schedule.load(tmp_path / "saved.csv") == schedule
    net = sbcn.load({"A": "1"}, drugs={"Ca [ER]": {"A": 0}})
    problem = sbcn.Problem(net, initial=["A"], horizon=2, terminal_cost={"A": 1})
    assert sbcn.evaluate(problem, loaded(tmp_path, "start,end,Ca [ER]\n0,2,1\n")).total_cost == 0


def test_the_plot_draws_the_decay():
    schedule = sbcn.Schedule([(1, {"A_off": 8}), (3, {"A_off": 2})])
    figure = sbcn.evaluate(dish(half_life=1).replace(washout=2), schedule).plot()
    times, levels = figure.axes[0].lines[0].get_data()
    drawn = np.interp([0.5, 2, 3.5, 5, 6], times, levels)
    assert drawn.tolist() == approx([8, 4, 2, 1, 0.5], 1e-3)
    assert figure.axes[0].get_ylabel() == "uM"
    pyplot.close(figure)
