"""What only large graphs get gives the answers of plain policy iteration."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.budget import Budget, TimeLimitError
from colomoto_sbcn.engine.exploration.explore import Outlook
from colomoto_sbcn.engine.graph import howard, optimum, undercut
from colomoto_sbcn.engine.sparse_graph import Graph


def listed_graph(seed, states=150, scale=1):
    """A random graph, numbered breadth first from state 0."""
    random = np.random.default_rng(seed)
    successors = [random.choice(states, random.integers(1, 4), False) for _ in range(states)]
    order = [0]
    for state in order:
        order += [target for target in successors[state] if target not in order]
    rows = [[order.index(target) for target in successors[state]] for state in order]
    targets = np.int32(np.concatenate(rows))
    return Graph(
        np.cumsum([0, *map(len, rows)]),
        targets,
        random.integers(0, 5, len(targets), np.int32),
        random.integers(-9, 10, len(rows)) * scale,
        random.integers(-5, 6, 5) * scale,
    )


def gains(graph):
    _, values = optimum.least_gains(graph, Budget())
    return [values.gain(rank) for rank in values.rank]


def mean_of(graph, cycle):
    edges = cycle.transient + cycle.edges
    sources = np.searchsorted(graph.offsets, edges, "right") - 1
    assert [0, *graph.targets[edges]] == [*sources, sources[len(cycle.transient)]]
    weights = graph.state_costs[sources] + graph.label_costs[graph.labels[edges]]
    return Fraction(int(weights[len(cycle.transient) :].sum()), len(cycle.edges))


@pytest.mark.parametrize("scale", [1, 10**16])
def test_rescanning_changes_no_gain(kernels, monkeypatch, scale):
    graphs = [listed_graph(seed, scale=scale) for seed in range(8)]
    plain = [gains(graph) for graph in graphs]
    monkeypatch.setattr(howard, "_SMALL_GRAPH", 0)
    assert [gains(graph) for graph in graphs] == plain


@pytest.mark.parametrize("seed", range(8))
def test_undercutting_ends_at_the_least_mean(kernels, seed):
    graph, told = listed_graph(seed), []
    least = gains(graph)[0]
    assert undercut.undercut(graph, Fraction(20), Budget(), told.append) == least
    means = [mean_of(graph, cycle) for cycle in told]
    assert means[-1] == least and means == sorted(set(means), reverse=True)
    assert undercut.undercut(graph, least - 1, Budget(), pytest.fail) == least - 1


def test_undercutting_gives_up_before_it_overflows():
    graph = listed_graph(0, scale=10**16)
    assert undercut.undercut(graph, Fraction(10**17), Budget(), pytest.fail) is None


def test_credit_that_can_still_be_passed_on_proves_nothing():
    graph = listed_graph(0)
    with pytest.raises(sbcn.SBCNError, match="certificate"):
        ledger = undercut._new_ledger(gains(graph)[0], len(graph.state_costs))
        undercut._verify(graph, ledger, Budget())


def test_a_listing_is_given_up_only_while_its_queue_rises():
    clock = SimpleNamespace(remaining=10.0)
    outlook = Outlook(clock)
    outlook.check(100, 1_000)
    clock.remaining = 6.0
    outlook.check(1_000, 1_800)
    with pytest.raises(TimeLimitError):
        outlook.check(2_000, 3_000)
