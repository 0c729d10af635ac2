"""Rough costs of many laws at once, from 64 runs of each on the same random numbers.

Each run is one bit of Python's integers. In continuous time, one bit of the state after another is
picked at random, and may move in half of the runs. The costs only rank laws: very fast moves are
slowed, and in synchronous steps each bit draws by itself.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...bounds.flows import Weighted
from ...engine.arrays import Floats, Longs, pack, unpack
from ...engine.budget import Budget
from ...logic.circuit import Atom, Evaluator
from ...model.problem import ControlProblem
from ...system.starts import sampled_starts
from .genomes import Genomes, PolicySpace

RUNS = 64
_DRAWS = 251
_MOST_TIMES_AS_FAST = 16


class _Mover(NamedTuple):
    bit: Atom
    evaluate: Evaluator
    ups: int
    """So many of the conditions are for rising. The rest are for falling."""
    luck: list[list[int]]
    """For each draw and condition, the runs in which the move happens."""
    reads_controls: bool


class Trial(NamedTuple):
    costs: Floats
    """Infinite where a run broke a constraint."""
    ends: dict[Atom, Longs]
    """For each law, a word with the bit's last value in each run."""


class Trials:
    def __init__(self, problem: ControlProblem, space: PolicySpace) -> None:
        self._problem, self._space, flows = problem, space, space.flows
        self._is_timed = problem.dynamics.is_asynchronous
        totals = {b: float(max(sum(w for _, w in r) for r in flows.rates[b])) for b in flows.state}
        totals = {bit: total for bit, total in totals.items() if total}
        draws = np.random.default_rng(0).random((_DRAWS, RUNS))
        self._movers = [
            self._mover(bit, draws, 2 * total if self._is_timed else 1)
            for bit, total in totals.items()
        ]
        speeds = np.array([*totals.values()]) / np.median([*totals.values()] or 1)
        self._speeds = np.minimum(speeds, _MOST_TIMES_AS_FAST)
        self._observe = Evaluator(flows.circuit, [flows.allowed, *(t for t, _ in flows.terms)])
        self._weights = np.array([float(weight) for _, weight in flows.terms])
        self._derived = [
            p
            for p, t in enumerate(space.literals)
            if flows.circuit.operands[t >> 1] or (t > 1 and t & 1)
        ]
        self._derive = Evaluator(flows.circuit, [space.literals[place] for place in self._derived])

    def _mover(self, bit: Atom, draws: Floats, total: float) -> _Mover:
        flows = self._space.flows

        def lucky(rate: Weighted) -> list[Longs]:
            shares = [float(weight) / total for _, weight in rate]
            return [
                pack((draws - s) % 1 < share)[:, 0]
                for s, share in zip(accumulate([0.0, *shares]), shares, strict=False)
            ]

        up, down = flows.rates[bit]
        return _Mover(
            bit,
            Evaluator(flows.circuit, [literal for literal, _ in (*up, *down)]),
            len(up),
            np.array(lucky(up) + lucky(down)).T.astype(np.uint64).tolist(),
            not flows.regulators[bit].isdisjoint(self._space.controls),
        )

    def run(
        self, genomes: Genomes, ticks: int, random: np.random.Generator, budget: Budget
    ) -> Trial:
        """The mean cost over the second half. A tick is a step, or half of a usual wait."""
        state, runs = self._space.flows.state, _Runs(self._space, genomes)
        starts = unpack(sampled_starts(self._problem, state, RUNS, random), len(state))
        for bit, word in zip(state, pack(starts.T)[:, 0].astype(np.uint64).tolist(), strict=True):
            runs.set(bit, word * runs.each_policy)
        paid, safe = np.zeros(len(genomes)), -1
        for tick in range(ticks):
            budget.check()
            self._act(runs)
            allowed, *terms = self._observe(runs.values.__getitem__, runs.lanes)
            safe &= allowed
            for weight, holds in (
                zip(self._weights, terms, strict=True) if 2 * tick >= ticks else ()
            ):
                paid += weight * np.bitwise_count(runs.words(holds).view(np.uint64))
            (self._jump if self._is_timed else self._step)(runs, random)
        costs = np.where(runs.words(safe) == -1, paid / (RUNS * (ticks // 2)), np.inf)
        return Trial(costs, {bit: runs.words(runs.values[bit]) for bit in state})

    def _jump(self, runs: "_Runs", random: np.random.Generator) -> None:
        picks = random.permutation(
            np.repeat(np.arange(len(self._movers)), random.poisson(self._speeds))
        )
        for pick, draw in zip(
            picks.tolist(), random.integers(_DRAWS, size=len(picks)).tolist(), strict=True
        ):
            mover = self._movers[pick]
            if mover.reads_controls:
                self._act(runs)
            runs.set(mover.bit, _moved(mover, runs, draw))

    def _step(self, runs: "_Runs", random: np.random.Generator) -> None:
        draws = random.integers(_DRAWS, size=len(self._movers)).tolist()
        moved = [_moved(mover, runs, draw) for mover, draw in zip(self._movers, draws, strict=True)]
        for mover, value in zip(self._movers, moved, strict=True):
            runs.set(mover.bit, value)

    def _act(self, runs: "_Runs") -> None:
        for place, value in zip(
            self._derived, self._derive(runs.values.__getitem__, runs.lanes), strict=True
        ):
            runs.features[place] = runs.words(value)
        for control, words in self._space.apply(runs.genomes, runs.features).items():
            runs.values[control] = int.from_bytes(words.tobytes(), "little")


class _Runs:
    """The bits as integers, for the rules, and as words, for the laws."""

    def __init__(self, space: PolicySpace, genomes: Genomes) -> None:
        self.genomes, self.lanes = genomes, RUNS * len(genomes)
        self.each_policy = ((1 << self.lanes) - 1) // ((1 << RUNS) - 1)
        self.values: dict[Atom, int] = {}
        self.features = np.full((len(space.literals), len(genomes)), -1, np.int64)
        atom_at = space.flows.circuit.atom_at
        self._rows = {
            atom_at[t >> 1]: row
            for row, t in enumerate(space.literals)
            if t >> 1 in atom_at and not t & 1
        }

    def words(self, value: int) -> Longs:
        return np.frombuffer(value.to_bytes(self.lanes // 8, "little"), "<i8")

    def set(self, bit: Atom, value: int) -> None:
        self.values[bit] = value
        if bit in self._rows:
            self.features[self._rows[bit]] = self.words(value)


def _moved(mover: _Mover, runs: _Runs, draw: int) -> int:
    value, conditions = runs.values[mover.bit], mover.evaluate(runs.values.__getitem__, runs.lanes)
    flips = 0
    for place, (holds, word) in enumerate(zip(conditions, mover.luck[draw], strict=True)):
        moves = holds & word * runs.each_policy
        flips |= moves ^ (moves & value) if place < mover.ups else moves & value
    return value ^ flips
