"""Tables of measurements are read as they were meant, or refused with the place and the cause."""

import re
from fractions import Fraction

import pandas as pd
import pytest
from dishes import in_turn, priming
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.cohort import members_record
from colomoto_sbcn.api.measurements import measurements_record
from colomoto_sbcn.readers import measurement_cells, measurements

pytestmark = pytest.mark.filterwarnings("ignore:the change lasts")


def read(data, problem=None):
    return measurements_record(data, members_record(problem or priming()))


def entries(data):
    return [
        (dict(own.treatment.phases[0].dosing.doses), own.time, own.member, readout.heading, value)
        for own, readout, value in zip(data.conditions, data.readouts, data.values, strict=True)
    ]


def growing(**keys):
    drugs = {"Toxin": {"ec50": 2, "unit": "uM"}}
    return priming(death={"Dead": 1}, pharmacology=drugs, time_unit="h", **keys)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="plate.csv"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "Toxin,time,Dead,Primed\n0.5,2,0.25,\n,1.5,-0.05,1.1\n",
        "\ufeffPlate 3, read on Monday\r\n\r\nTOXIN;Time;dead;primed\r\n"
        "0,5;2;0,25;NA\r\n0;1,5;-0,05;1,100",
        "Toxin\ttime (h)\tDead (%)\tPrimed\tnotes\r"
        "50%\t2\t25\tNaN\tredo\r\r\t1.5\t-5\t110%\t\r\t\t\t\t",
        ",Toxin,time,Dead,Primed\n0,0.5,2.0,0.25,\n1,0.0,1.5,-0.05,1.1\n",
        "ID:well,TR:X:CellLine,TR:Toxin:Stimuli,DA:ALL,DV:Dead,DV:Primed\n"
        "A1,1,0.5,2,0.25,   NaN\nA2,1,0,1.5,-0.05,1.1\n",
    ],
)
def test_a_table_as_people_save_it(saved, text):
    data = read(saved(text))
    assert entries(data) == [
        ({"Toxin": Fraction(1, 2)}, 2, None, "Dead", 0.25),
        ({}, 1.5, None, "Dead", -0.05),
        ({}, 1.5, None, "Primed", 1.1),
    ]
    assert data.rows == (0, 1, 1)


def test_rows_are_labelled_as_pandas_labels_them(saved):
    path = saved("Toxin,Dead\n1,0.5\n\n,\n0,\n0,0.25\n")
    assert read(path).rows == read(pd.read_csv(path)).rows == (0, 3)
    frame = pd.DataFrame({"Toxin": [1, 0], "Dead": [0.5, None]}, index=["a", "b"])
    assert read(frame).rows == ("a",)
    assert entries(read(frame.set_index("Toxin"))) == entries(read([{"Toxin": 1, "Dead": 0.5}]))


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("Toxn,Dead\n1,0.5", 'column "Toxn": no input or node "Toxn". Did you mean "Toxin"?'),
        ("Dead_off,Dead\n1,0.5", 'Add "Dead" to inhibit'),
        ("Toxin,Dead\n\n1,high", 'line 3, column "Dead": the value: expected a plain number'),
        ("Toxin,Dead\n1,85", 'line 2, column "Dead": 85 is far outside the range from 0 to 1'),
        ("Toxin,Dead\n2,0.5", 'line 2, column "Toxin": "Toxin": a dose is the share'),
        ("Toxin,Dead\n-1,0.5", "cannot be negative"),
        ("time;Dead\n1.000;0,5", 'line 2, column "time": other numbers have a decimal comma'),
        ("Toxin,Dead\n1,0,5", "line 2: the row has 3 cells"),
        ("Toxin,Dead,Primed\n1,0,1,\n0,1,1", "line 2: the row has 4 cells"),
        ("Toxin,Dead,Primed\n1,0.5", "Write NA"),
        ("Toxin,,Dead\n1,1,0.5", "column 2, which has no heading"),
        ("Toxin,Dead,dead\n1,1,1", "are for the same thing"),
        ("Dead,Dead.1\n1,1", "are for the same thing"),
        ("time,Dead\n401,1", 'line 2, column "time": the time 401 is past the limit'),
        ("time,Dead\n-1,1", "must be 0 or more"),
        ("time,cost\n3,1", "cost is the problem's own, which is read at 4"),
        ("Toxin,cells\n1,1", "Give the problem division or death"),
        ("Toxin (uM),Dead\n1,1", "has no ec50"),
        ("Dead & Toxin\n1", 'cannot read the input or mode "Toxin"'),
        ("member,Dead\na,1", "this is one problem"),
        ("mode,Dead\na,1", "no modes to pick from"),
        ("Toxin,time\n1,1", "no column says what was measured"),
        ("Toxin,Dead\n1,NA", "no row has a measured value"),
        ("", "no line has headings"),
        ("1,0.5\nToxin,Dead\n1,0.5", "line 1 has numbers"),
        ("DA:Dead,DV:Dead,DV:Primed\n1,1,1", 'add "DA:Primed" or "DA:ALL"'),
        ("TR:Deadi,DA:ALL,DV:Dead\n1,1,1", 'Add "Dead" to inhibit'),
        ("TR:a:CellLine,TR:b:CellLine,DV:Dead\n1,0,1", "this is one problem"),
    ],
)
def test_a_fault_is_named(saved, text, fault):
    with pytest.raises(sbcn.SBCNError, match=f"plate.csv: .*{re.escape(fault)}"):
        read(saved(text))


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        ({"viability": [0.5, 85]}, 'row 1, column "viability": 85 would be that many times'),
        ({"cells": [-0.1]}, "cannot be negative"),
        ({"cells": ["1,250"]}, "may be 1250 or 1.250"),
        ({"time": [0], "cells": [5000]}, "Divide all counts"),
        ({"time (min)": [1], "cells": [1]}, "it is in min, but the problem has it in h"),
        ({"Toxin [nM]": [1], "cells": [1]}, "it is in nM, but the problem has it in uM"),
        ({"Toxin": [True], "cells": [1]}, "needs a concentration"),
        ({"Toxin": ["50%"], "cells": [1]}, "Give a concentration"),
        ({"Toxin": [1], "schedule": [sbcn.Schedule([])], "cells": [1]}, "also has a schedule"),
    ],
)
def test_a_fault_with_growth_is_named(data, fault):
    with pytest.raises(sbcn.ProblemError, match=re.escape(fault)):
        read(data, growing())


def test_units_and_percentages():
    data = read({"Toxin (µM)": [30], "Time (hours)": [8], "Viability": ["85 %"]}, growing())
    assert entries(data) == [({"Toxin": 30}, 8, None, "viability", 0.85)]


def test_times_suit_the_problem():
    with pytest.raises(sbcn.ProblemError, match="whole number of steps"):
        read({"time": [1.5], "Dead": [1]}, priming(updating="synchronous"))
    with pytest.raises(sbcn.ProblemError, match="nothing says when"):
        read({"Dead": [1]}, priming(horizon=None, terminal_cost=None, cost={}, discount=0.5))
    mixed = read({"time": [None, 4], "Dead": [1, 1]})
    assert mixed.conditions[0] == mixed.conditions[1]


def test_schedules_as_objects_and_files(saved, tmp_path):
    in_turn().save(tmp_path / "turns.csv")
    best = sbcn.plan(priming())
    best.save(tmp_path / "best.json")
    files = read(saved("schedule,Toxin,Dead\nturns.csv,0,0.7\nbest.json,,0.7\n,1,0\n"))
    objects = read({"schedule": [in_turn(), best, None], "Toxin": [0, 0, 1], "Dead": [0.7, 0.7, 0]})
    assert files.conditions == objects.conditions
    assert [len(own.treatment.phases) for own in files.conditions] == [2, 2, 1]


def test_members_by_name_and_as_cell_lines():
    cohort = sbcn.Cohort({"a": priming(), "b": priming()})
    named = read({"member": ["B", "a"], "Dead": [1, 0]}, cohort)
    marked = read({"TR:a:CellLine": [0, 1], "TR:b:CellLine": [1, 0], "DV:Dead": [1, 0]}, cohort)
    assert [own.member for own in named.conditions] == [1, 0]
    assert named.conditions == marked.conditions
    with pytest.raises(sbcn.ProblemError, match='call it "member"'):
        read(pd.DataFrame({"Dead": [1, 0]}, index=["a", "b"]), cohort)


def test_modes_and_levels():
    rules = {"A": {1: "1", 2: "A"}}
    problem = sbcn.Problem(sbcn.load({"x": rules, "y": rules}), initial=[], cost={})
    data = read({"mode": ["x", "y", None], "A": [1.8, 2, 0]}, problem)
    assert [own.treatment.phases[0].dosing.mode for own in data.conditions] == [None, "y", None]
    assert data.readouts[0].key == "level(A)"


def test_midas_names_that_end_in_i():
    def doses(heading, **setup):
        net = sbcn.load({"Gl": "1", "Gli": "Gl", "Y": "Gli"}, **setup)
        return entries(read({heading: [1], "DV:Y": [1]}, sbcn.Problem(net, initial=[], cost={})))[
            0
        ][0]

    assert doses("TR:Gli", inputs=["Gli"]) == {"Gli": 1}
    assert doses("TR:Glii", inhibit=["Gl", "Gli"]) == {"Gli_off": 1}
    assert doses("TR:Gli:Inhibitors", inhibit=["Gli"]) == {"Gli_off": 1}
    assert doses("TR:Gli:Stimuli", activate=["Gli"], inhibit=["Gl"]) == {"Gli_on": 1}
    for setup in ({"inputs": ["Gli"]}, {}):
        with pytest.raises(sbcn.ProblemError, match='may be "Gli" or "Gl_off"'):
            doses("TR:Gli", inhibit=["Gl"], **setup)


def test_midas_times():
    table = {"DA:Dead": [0, 2], "DA:Primed": [0, 3], "DV:Dead": [0, 1], "DV:Primed": [0, 1]}
    data = read(table)
    assert [own.time for own in data.conditions] == [2, 3]
    assert "left out" in data.notes[0]
    assert len(read(table | {"DV:Dead": [0.1, 1]})) == len(read({"time": [0] * 4, "Dead": [0] * 4}))


def test_limits(saved, monkeypatch):
    with pytest.raises(sbcn.LimitError, match="100,000 rows"):
        read(pd.DataFrame({"Dead": 0}, index=range(measurement_cells.MAX_ROWS + 1)))
    with pytest.raises(sbcn.LimitError, match="data: time_limit"):
        sbcn.compare(priming(), {"Dead": [0] * 2000}, time_limit=1e-6)
    monkeypatch.setattr(measurement_cells, "MAX_ROWS", 3)
    with pytest.raises(sbcn.LimitError, match="3 rows"):
        read(saved("Dead\n1\n1\n1\n1"))
    monkeypatch.setattr(measurements, "MAX_TREATMENTS", 2)
    with pytest.raises(sbcn.LimitError, match="2 different treatments"):
        read({"Toxin": [0, 0.5, 1], "Dead": [0, 0, 0]})


@needs_shared
@pytest.mark.parametrize(
    ("folder", "midas", "plain"),
    [("liver", "LiverDataDREAMMIDAS", "measured"), ("pancreas", "MIDAS_AsPC1", "AsPC1")],
)
def test_published_midas_files_equal_their_plain_tables(folder, midas, plain):
    lab = SHARED / "lab" / folder
    problem = sbcn.Problem.load(lab / "problem.toml")
    timed, untimed = (entries(read(lab / f"{name}.csv", problem)) for name in (midas, plain))
    assert timed == [(doses, 30, *rest) for doses, _, *rest in untimed]


@pytest.mark.parametrize("heading", ["Cell line", "cell_line", "CellLine", "PATIENT"])
def test_other_headings_of_the_members(saved, heading):
    cohort = sbcn.Cohort({"a": priming(), "b": priming()})
    frame = pd.DataFrame({heading: ["b", "a"], "Dead": [1, 0]})
    for table in (frame, frame.set_index(heading), saved(frame.to_csv(index=False))):
        assert [own.member for own in read(table, cohort).conditions] == [1, 0]


@pytest.mark.parametrize("heading", ["Patient", "patient"])
def test_a_node_keeps_a_heading_of_the_members(heading):
    problem = sbcn.Problem(sbcn.load({"Patient": "1"}), initial=[], cost={})
    assert read({heading: [1]}, sbcn.Cohort({"a": problem})).readouts[0].heading == "Patient"


def test_an_unknown_heading_may_be_that_of_the_members():
    cohort = sbcn.Cohort({"a": priming(), "b": priming()})
    table = {"Donor": ["a"], "Dead": [1]}
    with pytest.raises(sbcn.ProblemError, match=r'"Donor": if it names .* head it "member"'):
        read(table, cohort)
    for data, problem in ((table, priming()), ({**table, "member": ["a"]}, cohort)):
        with pytest.raises(sbcn.ProblemError, match='"Donor": no input or node'):
            read(data, problem)


def test_a_unit_that_does_not_suit_one_member_names_it():
    table = {"Toxin (nM)": [1], "Dead": [1]}
    without_unit = growing().replace(pharmacology={"Toxin": {"ec50": 2}})
    with pytest.raises(sbcn.ProblemError, match=r'member "b": it is in nM.*has it in uM'):
        read(table, sbcn.Cohort({"a": without_unit, "b": growing()}))
    with pytest.raises(sbcn.ProblemError, match=r'\(nM\)": it is in nM.*has it in uM'):
        read(table, sbcn.Cohort({"a": growing(), "b": growing()}))


def test_the_report_and_errors_give_a_row_the_same_place(saved):
    text = "My plate\n\nToxin,Dead\n0,0\n\n1,{}\n"
    with pytest.raises(sbcn.ProblemError, match="line 6"):
        read(saved(text.format("x")))
    comparison = sbcn.compare(priming(), saved(text.format(1)))
    assert re.search(r"line +readout.*\n +6 +Dead", str(comparison))
    assert list(comparison.table["row"]) == [0, 1]
    frame = pd.DataFrame({"Toxin": [0, 1], "Dead": [0, 1]}, index=["A1", "A2"])
    assert re.search(r"row +readout.*\n +A2 +Dead", str(sbcn.compare(priming(), frame)))
