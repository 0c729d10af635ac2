"""Budgets hold the building of circuits to their limits."""

import gc

import pytest

from colomoto_sbcn.engine.budget import Budget, SizeLimitError, TimeLimitError
from colomoto_sbcn.logic.circuit import Circuit


def chain_of_gates(circuit, gates):
    literal = circuit.atom(("x", 1))
    for level in range(gates):
        literal = circuit.conj(literal, circuit.atom(("y", level % 7 + 1))) ^ 1


def test_building_a_circuit_ends_at_the_deadline():
    circuit = Circuit()
    with pytest.raises(TimeLimitError), Budget(1).at_most(-1).watching_circuits():
        chain_of_gates(circuit, 100_000)
    assert len(circuit.operands) < 5000


def test_large_circuits_count_against_the_memory_while_they_live():
    budget, circuit = Budget(memory=20_000_000), Circuit()
    with pytest.raises(SizeLimitError, match="preparing the rules"), budget.watching_circuits():
        chain_of_gates(circuit, 100_000)
    assert budget.free_memory <= 0
    del circuit
    gc.collect()
    assert budget.free_memory == 20_000_000
