"""Raise the lower bound of a deterministic problem by ever larger linear programmes.

Invariants tighten them. These are facts about single bits and pairs of bits that hold on every
reachable cycle. Random runs suggest them. A SAT solver then proves that they all hold at one time
step under any actions, and that a step keeps them all. What it refutes is dropped.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ...bounds.programme import reserve_columns
from ...bounds.relaxation import Clause, Relaxation, refine, signals_in_steps
from ...engine.budget import Budget
from ...logic.circuit import TRUE, Atom
from ..search import Incumbent
from ..unrolling import Unrolling
from .simulation import Simulator

_RUNS = 512
_STEPS = 96
_MOST_PAIRS = 6000
_MOST_BITS_PAIRED = 1500
_CONFLICTS = 20_000
_SETTLING_STEPS = 24
_HIGHEST_ORDER = 6
_NEATEST_DENOMINATOR = 10**6


def find_invariants(
    simulator: Simulator, start: Mapping[Atom, bool], settle: int, budget: Budget
) -> list[Clause]:
    """Return clauses that are proved to hold in every run from step `settle` on."""
    guesses = _Guesses(simulator, budget)
    guesses.observe(start, settle, _STEPS, _RUNS)
    clauses = guesses.clauses()
    system = simulator.system
    base, step = Unrolling(system, start), Unrolling(system, None)
    base.extend_to(settle, budget)
    step.extend_to(1, budget)
    inductive = _prune(step, clauses, guesses, assume=True)
    while (initial := _prune(base, inductive, guesses, assume=False)) != inductive:
        inductive = _prune(step, initial, guesses, assume=True)
    return inductive


def _prune(
    runs: Unrolling, clauses: list[Clause], guesses: "_Guesses", assume: bool
) -> list[Clause]:
    """Return the clauses that hold in the last state of `runs`, or none if the solver gives up.

    With `assume`, the clauses are taken to hold in the first state.
    """
    formula, bits = runs.formula, guesses.bits
    before, after = ([v for bit in runs.states[i] for v in (bit, -bit)] for i in (0, -1))
    broken = {clause: formula.conj(-after[clause[0]], -after[clause[1]]) for clause in clauses}
    given = {
        clause: formula.disj(before[clause[0]], before[clause[1]]) for clause in clauses if assume
    }
    while clauses:
        switch = formula.fresh()
        formula.require(-switch, *(broken[clause] for clause in clauses))
        answer = runs.solve(
            [*(given[c] for c in clauses if assume), switch], _CONFLICTS, guesses.budget
        )
        formula.require(-switch)
        if not answer:
            return [] if answer is None else clauses
        # Whatever follows a counterexample refutes just as well.
        guesses.observe(dict(zip(bits, map(runs.holds, runs.states[-1]), strict=True)), 0, 6, 64)
        clauses = [clause for clause in clauses if guesses.stands(clause)]
    return clauses


class _Guesses:
    """Guesses invariants from the pairs of literals that random runs never make false together."""

    def __init__(self, simulator: Simulator, budget: Budget) -> None:
        self._simulator, self.budget = simulator, budget
        self._random = np.random.default_rng(0)
        self.bits = simulator.system.state
        self._seen_false = [0] * (2 * len(self.bits))
        """For each literal, the observations in which it was false."""

    def observe(self, start: Mapping[Atom, bool], skip: int, steps: int, runs: int) -> None:
        """Record `steps` steps of random runs after the first `skip`, in place of older records.

        Each run keeps an action for a while, at its own pace, since some states take persistence.
        """
        simulator, count = self._simulator, len(self._simulator.choices)
        state, alive = simulator.spread(start, runs), (1 << runs) - 1
        actions, paces = self._random.integers(count, size=runs), self._random.random(runs) ** 2
        seen = [0] * len(self._seen_false)
        for time in range(skip + steps):
            self.budget.check()
            if time >= skip:
                false = (value & alive for bits in state for value in (~bits, bits))
                seen = [old << runs | new for old, new in zip(seen, false, strict=True)]
            changes = self._random.random(runs) < paces
            actions = np.where(changes, self._random.integers(count, size=runs), actions)
            state, allowed, _ = simulator.step(state, actions)
            alive &= allowed
        self._seen_false = seen

    def stands(self, clause: Clause) -> bool:
        """Tell whether the clause held throughout the last observation."""
        return not self._seen_false[clause[0]] & self._seen_false[clause[1]]

    def clauses(self) -> list[Clause]:
        """Return the clauses that the first observation left, but no pair with a constant bit."""
        singles = [literal for literal, false in enumerate(self._seen_false) if not false]
        constant = {literal >> 1 for literal in singles}
        varying = [v for v in range(len(self._seen_false)) if v >> 1 not in constant]
        varying = varying[: 2 * _MOST_BITS_PAIRED]
        size = _RUNS * _STEPS // 8
        self.budget.reserve(
            size * (len(self._seen_false) + 2 * len(varying)), "guessing invariants"
        )
        octets = b"".join(self._seen_false[v].to_bytes(size, "little") for v in varying)
        words = np.frombuffer(octets, np.uint64).reshape(len(varying), size // 8)
        pairs: list[Clause] = []
        for index, first in enumerate(varying):
            if len(pairs) >= _MOST_PAIRS:
                break
            self.budget.check()
            never = np.flatnonzero(~(words[index] & words[index + 1 :]).any(axis=1)) + index + 1
            pairs += [(first, varying[other]) for other in never if varying[other] != first ^ 1]
        return [(literal, literal) for literal in singles] + pairs[:_MOST_PAIRS]


class LowerBound:
    """Raises the incumbent's lower bound, by one relaxation after another."""

    def __init__(
        self, simulator: Simulator, start: Mapping[Atom, bool], incumbent: Incumbent[Any]
    ) -> None:
        self._incumbent = incumbent
        self._simulator, self._start, self._system = simulator, start, simulator.system
        least = (w if literal == TRUE else min(w, 0) for literal, w in self._system.terms)
        incumbent.raise_lower(Fraction(sum(least), self._system.scale))
        self._invariants: list[Clause] | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._relaxation: Relaxation | None = None
        self._is_solved = False
        self._order = 2
        self.is_exhausted = False

    def useful_inputs(self) -> frozenset[str]:
        """Return the inputs that the last programme's solution uses."""
        if self._relaxation is None:
            return frozenset()
        circuit, how_often = self._relaxation.signals.circuit, self._relaxation.how_often
        return frozenset(
            n for n in self._system.actions.inputs if how_often(circuit.atom((n, 1))) > 1e-6
        )

    def learn_invariants(self, budget: Budget) -> None:
        """Find the invariants unless they are known, and start the relaxation afresh with them."""
        if self._invariants is None:
            self._invariants = find_invariants(
                self._simulator, self._start, _SETTLING_STEPS, budget
            )
            self._start_afresh()

    def tighten(self, budget: Budget) -> None:
        """Solve the next, larger programme, or set `is_exhausted` if that gives no bound."""
        if self._relaxation is None:
            self._relaxation = Relaxation(
                signals_in_steps(self._system, self._invariants or []), budget
            )
        relaxation = self._relaxation
        while self._is_solved and self._order <= _HIGHEST_ORDER:
            self._is_solved = not refine(
                relaxation, self._order, max(500, relaxation.size // 2), budget
            )
            self._order += self._is_solved
        reserve_columns(relaxation.size, budget)
        bound = None if self._is_solved else relaxation.solve(budget)
        self._is_solved, self.is_exhausted = True, bound is None
        if bound is not None:
            self._incumbent.raise_lower(_neat(bound / self._system.scale, self._system.scale))


def _neat(bound: Fraction, scale: int) -> Fraction:
    """Round a bound down if its denominator is unwieldy."""
    if bound.denominator <= _NEATEST_DENOMINATOR * scale:
        return bound
    return Fraction(bound * 1000 * scale // 1, 1000 * scale)
