"""Schedules as users write them, in Python and in spreadsheets, and drugs with several targets."""

import math
import re

import pytest
from dishes import in_turn, priming, survivors
from pytest import approx

import colomoto_sbcn as sbcn

SCHEDULE = sbcn.Schedule([(2.5, {"A_off": 0.5}), (1, []), (4, ["A_off", "B_on"])])


def test_phases_are_merged_and_lose_their_zeros():
    schedule = sbcn.Schedule([(1, ["A"]), (0, ["B"]), (2, {"A": 1, "B": 0}), (1, {"@m": 1})])
    assert schedule.phases == ((3, {"A": 1}), (1, {"@m": 1})) and not schedule.repeat
    assert sbcn.Schedule(schedule.phases) == schedule != sbcn.Schedule(schedule.phases, True)


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        ([(-1, ["Toxin"])], "phase 1: the duration"),
        ([(1, []), (math.nan, [])], "phase 2: the duration"),
        ([(1, {"Toxin": 1.5})], "from 0 to 1, not 1.5"),
        ([(1, {"Toxin": 2})], "from time 0: .*from 0 to 1, not 2"),
        ([(1, []), (1, ["Toxxin"])], 'from time 1: no input "Toxxin". Did you mean "Toxin"'),
        ([(1, ["Dead"])], 'no input "Dead"'),
        ([(1, {"@other": 1})], 'no mode "other"'),
        (["Toxin"], "phase 1: give a duration"),
        ({"Toxin": 1}, "a list of phases"),
    ],
)
def test_a_bad_phase_is_named(phases, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.evaluate(priming(), sbcn.Schedule(phases))


def test_steps_are_whole():
    with pytest.raises(sbcn.ProblemError, match="whole number"):
        sbcn.evaluate(priming(updating="synchronous"), in_turn(1.5))


@pytest.mark.parametrize("repeat", [False, True])
def test_a_saved_schedule_comes_back(tmp_path, repeat):
    phases = [(1 / 3, {"=SUM(1)": 0.1, "start": 1}), (2, {"a,b": 2, "@mode two": 1}), (1, [])]
    (schedule := sbcn.Schedule(phases, repeat)).save(tmp_path / "s.csv")
    assert sbcn.Schedule.load(tmp_path / "s.csv") == schedule
    assert ",=SUM" not in (tmp_path / "s.csv").read_text()


@pytest.mark.parametrize(
    "content",
    [
        "start,end,A_off,B_on\n0,2.5,0.5,0\n2.5,3.5,0,0\n3.5,7.5,1,1\n",
        "\ufeffStart;End;A_off;B_on\r\n0;2,5;0,5;\r\n\r\n3,5;7,5;1;1\r\n;;;\r\n",
        "My protocol\n\nend\tstart\tA_off\tB_on\n7.5\t3.5\tyes\tx\n2.5\t0\t50%\tno".encode(
            "utf-16"
        ),
        "start,end,A_off,B_on,Notes\n0,2.5,0.5,0,thaw first\n3.5,7.5,1,1,\n",
        'sep=,\n"start", "end", "A_off", "B_on",\n0, 2.5, 1/2, -,\n3.5, 7.5, TRUE, 1.0,\n',
    ],
)
def test_what_spreadsheets_write(write, content):
    assert sbcn.Schedule.load(write("s.csv", content)) == SCHEDULE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("begin,stop,A\n0,1,1\n", 'headings "start" and "end"'),
        ("start,end,A\n0,2,1\n1,3,1\n", "line 3: it starts at 1, before line 2 ends"),
        ("start,end,A\n2,1,1\n", "line 2: the duration is negative"),
        ("start,end,A\n0,1,0,5\n", "line 2: .*without a heading"),
        ("start,end,A\n0,1,-1.5\n", "line 2: .*from 0 to 1"),
        ("start,end,A\n0,1 h,1\n", 'line 2: column "end": expected a plain number'),
        ("start;end;A\n0;1,000;1\n", "may be 1000 or 1.000"),
        ("start,end,A,A\n0,1,1,0\n", 'two columns "A"'),
        ("start,end,A,repeat\n0,1,1,1\n1,2,0,0\n", "1 or 0 throughout"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_table_is_refused(write, content, message):
    with pytest.raises(sbcn.ProblemError, match=rf"s\.csv: .*{message}"):
        sbcn.Schedule.load(write("s.csv", content))


@pytest.mark.parametrize("number", ['"1,207.5"', '"1.207,5"', "1 207.5"])
def test_thousands_that_cannot_be_mistaken(write, number):
    path = write("s.csv", f"start,end,A,note\n0,{number},1,1\n")
    assert sbcn.Schedule.load(path).phases == ((1207.5, {"A": 1, "note": 1}),)


def test_limits(write):
    with pytest.raises(sbcn.LimitError, match="10,000"):
        sbcn.Schedule([(1, [])] * 10_001)
    with pytest.raises(sbcn.LimitError, match="10,000 rows"):
        sbcn.Schedule.load(write("s.csv", "start,end\n" + "0,0\n" * 10_001))


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_dose_is_a_share_of_the_same_cells_for_life(method):
    """Half a dose twice primes half of the cells, and not three quarters."""
    halves = sbcn.Schedule([(1, {"Primed_on": 0.5}), (0.5, []), (1, {"Primed_on": 0.5})])
    found = sbcn.evaluate(priming(), halves, method=method, runs=20_000)
    error = found.final.attrs["standard_error"]["Primed"]
    assert found.final["Primed"] == approx((1 - math.exp(-2)) / 2, abs=4 * error + 1e-9)
    assert (error == 0) == (method == "exact")


def test_phases_need_not_fit_the_interval_or_the_horizon():
    with pytest.warns(UserWarning, match=r"until 50\.3, but all treatment ends at") as seen:
        found = sbcn.evaluate(priming(), in_turn(0.3, 50))
    assert seen[-1].filename == __file__
    assert found.exact and found.total_cost == approx(survivors(0.3, 3.7))


def test_the_time_course_has_doses_and_levels():
    table = sbcn.evaluate(priming(washout=1), in_turn()).to_dataframe([3, 0, 1, 4.5])
    assert list(table.index) == [3, 0, 1, 4.5] and list(table["Toxin"]) == [1, 0, 0, 0]
    assert list(table["Dead"]) == approx([1 - survivors(2, 1), 0, 0, 1 - survivors(2, 2)])


def with_drugs(**drugs):
    net = sbcn.load({"A": "1", "B": "1", "Growth": "A | B"}, drugs=drugs)
    return sbcn.Problem(net, initial=["A", "B"], horizon=3, terminal_cost={"Growth": 1})


def test_a_drug_acts_on_all_its_targets():
    problem = with_drugs(Both={"A": 0, "B": 0}, One={"A": 0})
    assert problem.network.inputs == ("Both", "One")
    assert sbcn.plan(problem).schedule == sbcn.Schedule([(1, []), (1, ["Both"]), (1, [])])
    assert sbcn.solve(problem).total_cost == 0


def test_drugs_that_pull_a_node_apart_are_never_on_together():
    problem = with_drugs(First={"A": 0}, Second={"B": 0, "A": 1})
    assert sbcn.plan(problem).total_cost == sbcn.solve(problem).total_cost == 1
    with pytest.raises(sbcn.ProblemError, match="First and Second cannot be on together"):
        sbcn.evaluate(problem, sbcn.Schedule([(1, ["First", "Second"])]))


@pytest.mark.parametrize(
    ("drugs", "message"),
    [({"D": {"C": 0}}, 'no node "C"'), ({"D": {"A": 2}}, "0 or 1"), ({"A": {"B": 0}}, "Rename")],
)
def test_a_bad_drug_is_refused(drugs, message):
    with pytest.raises(sbcn.ModelError, match=message):
        with_drugs(**drugs)


@pytest.mark.parametrize("times", ["From,To", "Start (h),End (h)", "start time [d],END TIME"])
def test_other_headings_for_the_times(write, times):
    path = write("s.csv", f"{times},Primed_on,Toxin\n0,2,1,\n2,4,,1\n")
    assert sbcn.Schedule.load(path) == in_turn()


def test_the_times_must_have_one_unit(write):
    with pytest.raises(sbcn.ProblemError, match="different units"):
        sbcn.Schedule.load(write("s.csv", "Start (h),End (min),Toxin\n0,30,1\n"))


def test_an_input_may_be_named_like_those_headings(write):
    path = write("s.csv", "start,end,to,from\n0,2,1,0.5\n")
    assert sbcn.Schedule.load(path).phases == ((2, {"to": 1, "from": 0.5}),)


@pytest.mark.parametrize("treatment", [["Dead_off"], sbcn.Schedule([(1, ["Dead_off"])])])
def test_a_drug_that_the_network_lacks_is_explained(treatment):
    with pytest.raises(sbcn.ProblemError, match='Add "Dead" to inhibit'):
        sbcn.evaluate(priming(), treatment)


def test_repeat_counts_cycles(write):
    phases = [(2, ["Toxin"]), (5, [])]
    thrice = sbcn.Schedule(phases, repeat=3)
    table = write("s.csv", "start,end,Toxin,repeat\n0,2,1,3\n2,7,0,3\n")
    assert thrice == sbcn.Schedule(phases * 3) == sbcn.Schedule.load(table)
    assert sbcn.Schedule(phases, repeat=1) == sbcn.Schedule(phases)
    problem = priming(initial=["Primed"], rates={"Dead": 0.1}, horizon=40)
    assert sbcn.evaluate(problem, thrice).total_cost == approx(math.exp(-0.6))
    for odd in ("no", 2.5, -1, [3]):
        with pytest.raises(sbcn.ProblemError, match="repeat must be True, False or a whole"):
            sbcn.Schedule(phases, repeat=odd)
    with pytest.raises(sbcn.LimitError, match="10,000 phases"):
        sbcn.Schedule(phases, repeat=10**9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,A\n0,0,1\n1,1,1\n", "line 2: it starts and ends at 0"),
        ("Plan\nstart;end;A\n;;\n", "line 2: the headings name inputs, but no row"),
        ('start,end,A,notes\n0,2,1,"prime\n2,4,1,kill\n', "line 2: a quote is opened"),
        ('start;end;A;notes\n0;2;1;x\n2;4;1;"a\n4,5;6;1;b"\n', "line 3: a quote is opened"),
        ('start,end,A,"notes\n0,2,1,prime\n', "line 1: a quote is opened"),
    ],
)
def test_no_dose_vanishes_from_a_table(write, text, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Schedule.load(write("s.csv", text))


def test_a_note_may_have_several_lines(write):
    text = 'start,end,A,notes\n0,2,1,"prime,\n2 wells"\n2,4,0.5,\n'
    assert sbcn.Schedule.load(write("s.csv", text)).phases == ((2, {"A": 1}), (2, {"A": 0.5}))


@pytest.mark.parametrize(
    ("schedule", "durations"),
    [
        (sbcn.Schedule([(1, ["Primed_on"])]), [1, 3]),
        (sbcn.Schedule([(1, ["Primed_on"]), (1, ["Toxin"])], repeat=True), [1, 1, 1, 1]),
        (sbcn.Schedule([(3, ["Primed_on"]), (3, ["Toxin"])]), [3, 1]),
    ],
)
def test_exports_have_the_schedule_as_it_was_evaluated(schedule, durations):
    found = sbcn.evaluate(priming(), schedule)
    for phases in (found.to_maboss(), found.to_minibn()):
        assert [duration for duration, _ in phases] == durations


def test_a_synchronous_plan_says_what_it_costs_under_random_timing():
    for subject in (priming(), sbcn.Cohort({"a": priming(), "b": priming(initial=["Primed"])})):
        best = sbcn.plan(subject.replace(updating="synchronous"))
        cost = sbcn.evaluate(subject, best).total_cost
        assert best.total_cost == 0 < cost
        assert re.search(f"If asynchronous: +this schedule costs {cost:.7g}\n", str(best))
    assert "If asynchronous" not in str(sbcn.plan(priming()))
