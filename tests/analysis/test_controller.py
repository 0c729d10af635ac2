from dataclasses import FrozenInstanceError
from fractions import Fraction
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import cases, lasso_costs, runs_for_ever

import colomoto_sbcn as sbcn
from colomoto_sbcn.explicit import graph_exploration
from colomoto_sbcn.logic import minimisation
from colomoto_sbcn.logic.circuit import Circuit, Evaluator


def test_it_is_immutable():
    controller = sbcn.solve(sbcn.example("example1"))
    with pytest.raises(FrozenInstanceError):
        controller.average_cost = 0
    controller.transient[0].state["x1"] = 0
    assert controller.transient[0].state["x1"] == 1


def test_a_state_that_is_not_covered_is_an_error():
    net = sbcn.load({"A": "A", "B": "!B"})
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={"A": 1, "B": 1}))
    with pytest.raises(sbcn.ProblemError, match="does not cover"):
        controller(["A"])
    with pytest.raises(sbcn.InfeasibleError, match="forbidden"):
        sbcn.solve(sbcn.example("example1"))("100")


def test_the_run_lists_nodes_that_were_reduced_away():
    net = sbcn.load({"A": "1", "late": "A", "tick": "!tick"})
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={"!A": 1}))
    assert [[*step.state.values()] for step in controller.transient] == [[0, 0, 0], [1, 0, 1]]
    assert [[*step.state.values()] for step in controller.cycle] == [[1, 1, 0], [1, 1, 1]]


def test_free_inputs_are_not_used_for_nothing():
    net = sbcn.load({"A": "A | (u & v) | w"}, inputs=["u", "v", "w"])
    controller = sbcn.solve(sbcn.Problem(net, initial=[], cost={"!A": 1}))
    assert [step.inputs for step in controller.transient] == [{"u": 0, "v": 0, "w": 1}]
    assert [step.inputs for step in controller.cycle] == [{"u": 0, "v": 0, "w": 0}]


def solved(case, initial=None):
    assume(runs_for_ever(case.graph(), tuple(case.start.values())))
    return sbcn.solve(case.problem(initial))


def action_by_law(controller, law, state):
    """Evaluate the law's text, as a user would."""
    net = controller.problem.network
    heads = {f"rule{i}": head for i, head in enumerate(law.rules)}
    nodes = {node: {net.max_levels[node]: "0"} for node in net.nodes}
    rules = sbcn.load(nodes | {name: law.rules[head] for name, head in heads.items()})
    on = {
        heads[n] for n, v in rules.step(state | dict.fromkeys(heads, 0)).items() if v and n in heads
    }
    [mode] = [mode for mode in net.modes if f"@{mode}" in on or len(net.modes) == 1]
    return {name: int(name in on) for name in net.inputs}, mode


@settings(max_examples=80)
@given(cases(), st.sampled_from(["runs", "reachable"]), st.booleans(), st.sampled_from([0, 100]))
def test_the_law_is_right_and_has_no_spare_sensor(case, coverage, several_starts, unmerged):
    starts = [case.start | {"x0": level} for level in range(case.tops["x0"] + 1)]
    starts = starts if several_starts else [case.start]
    with patch.object(graph_exploration, "_MOST_STATES_UNMERGED", unmerged):
        controller = solved(case, starts)
    graph, law = case.graph(), controller.law(coverage)
    pending, actions = [tuple(start.values()) for start in starts], {}
    while pending:
        state = pending.pop()
        if state not in actions and runs_for_ever(graph, state):
            levels = dict(zip(case.tops, state, strict=True))
            action = controller(levels)
            actions[state] = action.inputs, action.mode
            assert action_by_law(controller, law, levels) == actions[state]
            pending += (
                graph[state] if coverage == "reachable" else case.step(state, *actions[state])[:1]
            )
    for spare in law.sensors:
        columns = [i for i, node in enumerate(case.tops) if node in law.sensors and node != spare]
        seen = {}
        assert any(
            seen.setdefault(tuple(state[i] for i in columns), action) != action
            for state, action in actions.items()
        )


def test_a_large_sample_is_fitted_exactly():
    points = (np.arange(2**13)[:, np.newaxis] >> np.arange(13) & 1).astype(np.uint8)
    truth = (points[:, :7].sum(axis=1) > 3) ^ (points[:, 12] == 1)
    circuit = Circuit()
    formula = minimisation.fit(circuit, [circuit.atom(("x", i)) for i in range(13)], points, truth)
    evaluate = Evaluator(circuit, [formula])
    for row, expected in zip(points[::37], truth[::37], strict=True):
        assert evaluate(lambda atom, row=row: row[atom[1]]) == [expected]


@settings(max_examples=60)
@given(cases())
def test_baselines(case):
    def constant_cost(inputs, mode):
        path, costs, state = [], [], tuple(case.start.values())
        while state not in path:
            path.append(state)
            if (result := case.step(state, inputs, mode)) is None:
                return None
            state = result[0]
            costs.append(Fraction(result[1]))
        return lasso_costs(costs, path.index(state))[0]

    baselines = solved(case).baselines
    doses = [
        {name: number >> i & 1 for i, name in enumerate(case.inputs)}
        for number in range(2 ** len(case.inputs))
    ]
    costs = [constant_cost(inputs, mode) for inputs in doses for mode in case.rules]
    assert baselines.no_treatment == costs[0]
    assert baselines.best_constant == min((c for c in costs if c is not None), default=None)
    if action := baselines.best_constant_action:
        assert constant_cost(action.inputs, action.mode) == baselines.best_constant
