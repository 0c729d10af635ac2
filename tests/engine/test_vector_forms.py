"""The layouts for vector instructions give what plain arithmetic gives."""

import numpy as np
import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.arrays import pack
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.engine.mdp import chain, dense_choices, improvement, uniformisation
from colomoto_sbcn.engine.mdp.diagonals import distinct_slices
from colomoto_sbcn.engine.mdp.linear import Matrix
from colomoto_sbcn.engine.mdp.uniformisation import Step, power_sum_with_costs


def cube(random, bits, fill, weights, spread=1):
    """Some corners of a cube in random order, in which most moves to a neighbour can happen."""
    corners = random.permutation(2**bits)[: int(fill * 2**bits)]
    is_edge = np.bitwise_count(corners[:, None] ^ corners) == 1
    sources, targets = np.nonzero(is_edge & (random.random(is_edge.shape) < 0.8))
    entries = random.integers(len(weights), size=len(targets), dtype=np.int32)
    dense = np.zeros(is_edge.shape)
    dense[sources, targets] = np.array(weights)[entries]
    offsets = np.searchsorted(sources, np.arange(len(corners) + 1))
    kept = entries[: None if weights[1:] else 0].copy()
    matrix = Matrix(offsets, targets.astype(np.int32), kept, np.array(weights), 1.0)
    keys = pack(np.repeat(corners[:, None] >> np.arange(bits) & 1, spread, axis=1))
    step = Step(1 - dense.sum(axis=1), matrix, np.arange(len(corners), dtype=np.int32), keys)
    return step, dense + np.diag(step.stay)


@pytest.mark.parametrize("weights", [[0.1], [0.02, 0.05, 0.1]])
@pytest.mark.parametrize(
    ("bits", "fill", "spread"), [(2, 1, 1), (7, 1, 1), (8, 0.3, 1), (7, 0.9, 20)]
)
def test_powers_by_diagonals(kernels, weights, bits, fill, spread):
    random = np.random.default_rng(bits)
    step, dense = cube(random, bits, fill, weights, spread)
    (vector, costs), (at_end, on_the_way) = random.random((2, len(dense))), random.random((2, 4))
    powers = [np.linalg.matrix_power(dense, k) for k in range(4)]
    expected = sum(p @ (at_end[k] * vector + on_the_way[k] * costs) for k, p in enumerate(powers))
    found = power_sum_with_costs(step, at_end, vector, on_the_way, costs, Budget())
    assert found == approx(expected, rel=1e-13)


@pytest.mark.parametrize("weights", [[0.1], [0.02, 0.05, 0.1]])
@pytest.mark.parametrize("fill", [1, 0.4])
def test_a_sum_past_the_cache_is_the_same(monkeypatch, kernels, weights, fill):
    def total():
        random = np.random.default_rng(0)
        step, _ = cube(random, 7, fill, weights)
        vector, (at_end, on_the_way) = random.random(len(step.stay)), random.random((2, 32))
        costs = np.full(len(vector), 3.0)
        return power_sum_with_costs(step, at_end, vector, on_the_way, costs, Budget())

    expected = total()
    monkeypatch.setattr(uniformisation, "_MOST_STATES_IN_CACHE", 0)
    assert total() == approx(expected, rel=1e-14)


@pytest.mark.parametrize(("kinds", "stored"), [(3, 3), (60, 100)])
def test_equal_slices_are_stored_once_if_most_repeat(kinds, stored):
    rows = np.ones((100, 16))
    rows[:, 5] += np.arange(100) % kinds * 2.0**-52
    entries, numbers = distinct_slices(rows.ravel())
    assert len(entries) == 16 * stored
    assert np.array_equal(entries.reshape(-1, 16)[numbers], rows)


def test_a_move_of_a_whole_subcube_is_one_diagonal():
    step, _ = cube(np.random.default_rng(0), 9, 1, [0.1])
    diagonals = step.diagonals(Budget())
    assert len(diagonals.masks) <= (5 + 2 * 4) * 2**9 / 16


def tangle(seed):
    """Eleven nodes that keep moving, of which six have a drug."""
    random, rules = np.random.default_rng(seed), {}
    for node in range(11):
        one, other = random.integers(11, size=2)
        rules[f"x{node}"] = f"!x{(node - 1) % 11} ^ (x{one} & x{other})"
    net = sbcn.load(rules, inhibit=list(rules)[:6])
    cost = {"x9": 10, "x10 & !x7": 7} | dict.fromkeys(net.inputs, 1)
    return sbcn.Problem(net, initial="random", cost=cost, max_active=3, updating="asynchronous")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (dense_choices, "_FEWEST_CHOICES", 10**6),
        (improvement, "_MOST_ROUGH_ROUNDS", 0),
        (chain, "_OPERATIONS_BRIEFLY", 1),
    ],
)
def test_no_short_cut_changes_the_optimum(monkeypatch, seed, module, name, value):
    monkeypatch.setattr(dense_choices, "_SMALL_TABLE", 10**7)
    quick = sbcn.solve(tangle(seed), method="howard")
    monkeypatch.setattr(module, name, value)
    plain = sbcn.solve(tangle(seed), method="howard")
    assert quick.optimal and plain.optimal and quick.transient_optimal
    assert quick.average_cost == approx(plain.average_cost, abs=1e-7)
    assert quick.transient_cost == approx(plain.transient_cost, abs=1e-6)
