"""Noise by node. The property tests meet it too, through `chance_oracle.py`."""

import math
from dataclasses import replace
from fractions import Fraction

import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record, public_problem
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.storage.problem import problem_from_data, problem_to_data
from colomoto_sbcn.system.rates import Structure, alike_groups, motion_of


def leaky(**keys):
    """A's rule is 0 and B keeps its level, so only noise turns either on."""
    net = sbcn.load({"A": "A & !A", "B": "B", "C": "A"}, inhibit=["A"])
    usual = {"initial": [], "cost": {"A": 1, "A_off": 5}, "updating": "asynchronous"}
    return sbcn.Problem(net, **usual | {"noise": {"A": [2, 1]}} | keys)


def test_a_node_flips_at_its_own_rates_and_the_others_never():
    assert sbcn.solve(leaky()).average_cost == pytest.approx(2 / (2 + 1 + 1))
    assert sbcn.solve(leaky(cost={"B": 1})).average_cost == 0
    assert sbcn.solve(leaky(cost={"B": 1}, noise={"B": [3, 1]})).average_cost == pytest.approx(0.75)
    assert sbcn.solve(leaky(cost={"B": 1}, noise={"B": [0, 1]})).average_cost == 0


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_the_course_follows_the_two_rates(method):
    problem = leaky(cost={}, terminal_cost={"B": 1}, horizon=0.5, noise={"B": [3, 1]})
    outcome = sbcn.evaluate(problem, {}, method=method)
    expected = 0.75 * (1 - math.exp(-4 * 0.5))
    assert outcome.total_cost == pytest.approx(expected, abs=1e-6 + 4 * outcome.standard_error)


def test_a_signal_returns_after_a_flip():
    net = sbcn.load({"A": "S"})
    keys = {"initial": ["S"], "cost": {"!S": 1}, "updating": "asynchronous"}
    problem = sbcn.Problem(net, **keys, noise={"S": [0, 3]})
    assert sbcn.solve(problem).average_cost == pytest.approx(3 / 4)


def test_it_is_kept_by_copies_cohorts_and_storage():
    written = {"A": [2, 1], "B": 0.5}
    problem, expected = leaky(noise=written), {"A": (2, 1), "B": (0.5, 0.5)}
    written["A"][0] = 7
    record = problem_record(problem)
    mutant = sbcn.Cohort.from_perturbations(problem, {"m": {"C": 0}})["m"]
    stored = public_problem(problem_from_data(problem_to_data(record), "stored"))
    for other in (problem, mutant, stored, public_problem(record)):
        assert other.noise == other.replace(max_active=1).noise == expected
    assert problem.replace(noise=0.25).noise == 0.25
    assert "A up 2 down 1, B up 0.5 down 0.5" in problem._repr_html_()


def test_noise_for_all_adds_to_it():
    record = problem_record(leaky())
    both = public_problem(replace(record, dynamics=replace(record.dynamics, noise=Fraction(1))))
    assert both.noise == {"A": (3, 2), "B": (1, 1), "C": (1, 1)}
    for problem in (both, both.replace(max_active=1)):
        assert sbcn.solve(problem).average_cost == pytest.approx(3 / 6)


def test_problems_that_differ_in_the_rates_share_a_structure():
    one, other = (problem_record(leaky(noise={"B": pair})) for pair in ([3, 0], [5, 7]))
    assert motion_of(one) != motion_of(replace(one, dynamics=problem_record(leaky()).dynamics))
    other = replace(one, dynamics=other.dynamics)
    assert motion_of(one) == motion_of(other)
    assert alike_groups([one, other]) == [[0, 1]]
    rates = Structure([one, other], Budget()).rates
    assert sorted((rates[1] - rates[0])[rates[1] != rates[0]]) == [2, 7]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"updating": "synchronous"}, 'noise by node needs updating="asynchronous"'),
        ({"noise": {"D": 1}}, 'noise: .*"D"'),
        ({"noise": {"A_off": 1}}, "is an input"),
        ({"noise": {"A": [1, 2, 3]}}, r"one rate, or two as \[up, down\]"),
        ({"noise": {"A": -1}}, 'noise: "A"'),
        ({"net": sbcn.load({"A": {1: "A", 2: "A"}}), "cost": {}}, '"A" is not Boolean'),
    ],
)
def test_bad_noise_is_refused(keys, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        leaky().replace(**keys)


def test_a_format_without_noise_refuses_it(tmp_path):
    with pytest.raises(sbcn.SBCNError, match="cannot hold the closed loop's noise"):
        sbcn.solve(leaky()).save(tmp_path / "loop.bnet")


def test_a_problem_file_gives_it_as_a_table(tmp_path):
    head = 'model = { A = "!A" }\ninitial = []\nupdating = "asynchronous"\ncost = { A = 1 }\n'
    path = tmp_path / "problem.toml"
    path.write_text(head + "[noise]\nA = [0.5, 2]\n")
    assert sbcn.Problem.load(path).noise == {"A": (0.5, 2)}
    path.write_text(head + "[noise]\nA = 1\nmax_active = 1\n")
    with pytest.raises(sbcn.ProblemError, match=r'"max_active" stands below \[noise\]'):
        sbcn.Problem.load(path)
