"""Search for short policies by a genetic algorithm, which ranks them by simulation.

A policy is a list of rules, stored in an array so that many can be applied and mutated at once.
Each rule has an *option*, which is any control but the default mode, and a few *features*, which
are conditions on the state. It switches its option on where all its features hold, unless an
earlier rule has switched on one of the same group or used up `max_active`.

Costs are estimated from 64 runs of each policy on the same random numbers. Each run is one bit of
Python's integers. In continuous time, one bit of the state after another is picked at random, and
may move in half of the runs. The estimates serve only to rank policies: very fast moves are slowed,
and in synchronous steps each bit draws by itself.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..bounds.flows import Flows, Weighted
from ..engine.arrays import Floats, Keys, Longs, pack, unpack
from ..engine.budget import Budget, TimeLimitError
from ..errors import LimitError
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator, mode_atom
from ..logic.minimisation import minimised
from ..model.actions import Choice
from ..model.network import Network
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..policy.policy import RulePolicy, completed
from ..system.starts import sampled_starts

_RULES = 6
_FEATURES_A_RULE = 3
_WIDEST_EFFECT = 8
_ALWAYS, _NEVER = 0, 1
_RUNS = 64
_DRAWS = 251
_MOST_TIMES_AS_FAST = 16
_POPULATION = 384
_PARENTS = 24
_MOST_CONSTANTS = 96
_TICKS = 160
_UPDATES_BETWEEN_CHECKS = 1024
_FINALISTS = 8
_FINAL_TRIALS = 2
_PRICE_OF_A_NAME = 4e-4
"""The penalty for each name in a policy, as a share of the span of the cost."""

T = TypeVar("T")
Genomes = Longs
"""An array by policy and rule, of the option's index and then the features.

Feature 2i is literal i of the `PolicySpace`, and 2i + 1 is its negation.
"""


class PolicySpace:
    """Builds, mutates and applies the genomes of policies that read only the `readable` bits."""

    def __init__(self, flows: Flows, readable: Collection[Atom]) -> None:
        self.flows, actions = flows, flows.actions
        self.controls = actions.atoms()
        self._options = [a for a in self.controls if a != mode_atom(actions.modes[0])]
        group_of = {name: number for number, group in enumerate(actions.groups) for name in group}
        self._groups = np.array(
            [group_of[name] if level else -1 for name, level in self._options], np.int64
        )
        effects = [_effect(flows, option, readable) for option in self._options]
        atoms = [flows.circuit.atom(bit) for bit in flows.state if bit in readable]
        self.literals = list(dict.fromkeys([TRUE, *atoms, *effects]))
        self._effects = np.array([2 * self.literals.index(effect) for effect in effects], np.int64)
        self._sizes = np.array([len(flows.circuit.support([t])) for t in self.literals])
        self._rules = max(_RULES, min(len(self._options), actions.max_active or 2 * _RULES))
        self._odds = np.array(
            [_odds_near(flows, option, self.literals) for option in self._options]
        )

    @property
    def is_empty(self) -> bool:
        """Tell whether there is no control to switch on."""
        return not self._options

    def constants(self, choices: Sequence[Choice]) -> Genomes:
        """Return the genome of the constant policy for each choice."""
        genomes = np.zeros((len(choices), self._rules, 1 + _FEATURES_A_RULE), np.int64)
        genomes[:, :, 1] = _NEVER
        for genome, choice in zip(genomes, choices, strict=True):
            on = [a for a in (*choice.active, mode_atom(choice.mode)) if a in self._options]
            for rule, option in zip(genome, on, strict=False):
                rule[:2] = self._options.index(option), _ALWAYS
        return genomes

    def sizes(self, genomes: Genomes) -> Longs:
        """Return the number of names in each policy."""
        is_live = (genomes[:, :, 1:] != _NEVER).all(axis=2)
        return ((1 + self._sizes[genomes[:, :, 1:] >> 1].sum(axis=2)) * is_live).sum(axis=1)  # type: ignore[no-any-return]

    def sparing(self, genomes: Genomes) -> Genomes:
        """Return copies whose rules fire only where their option makes a difference."""
        changed = genomes.copy()
        changed[:, :, -1] = self._effects[changed[:, :, 0]]
        return changed

    def shortened(self, genome: Genomes) -> Genomes:
        """Return the genomes that lack one feature of this one, or one rule."""
        shorter = []
        for rule in np.flatnonzero((genome[:, 1:] != _NEVER).all(axis=1)):
            cuts = [(1 + slot, _ALWAYS) for slot in np.flatnonzero(genome[rule, 1:]).tolist()]
            for slot, feature in (*cuts, (1, _NEVER)):
                shorter.append(genome.copy())
                shorter[-1][rule, slot] = feature
        return np.array(shorter, np.int64).reshape(-1, *genome.shape)

    def mutated(self, genomes: Genomes, random: np.random.Generator) -> Genomes:
        """Return a copy of each genome with one random mutation, and at times two rules swapped."""
        changed, count = genomes.copy(), len(genomes)
        rows, kinds = np.arange(count), random.integers(8, size=count)
        is_live = (genomes[:, :, 1:] != _NEVER).all(axis=2)
        is_new = kinds < 2
        places = np.argmax(
            random.random(is_live.shape) + (is_live != is_new[:, np.newaxis]), axis=1
        )
        rules, slots = changed[rows, places], random.integers(1, 1 + _FEATURES_A_RULE, size=count)
        takes_option = is_new | (kinds == 2)
        rules[takes_option, 0] = random.integers(len(self._options), size=count)[takes_option]
        rules[is_new, 1:] = _ALWAYS
        effects = self._effects[rules[:, 0]]
        rules[kinds == 0, -1] = effects[kinds == 0]
        drawn = (self._odds[rules[:, 0]] < random.random((count, 1))).sum(axis=1)
        drawn = 2 * np.minimum(drawn, len(self.literals) - 1) + random.integers(2, size=count)
        drawn = np.where(is_new & (random.random(count) < 0.3), _ALWAYS, drawn)
        last = np.where(random.random(count) < 0.5, effects, _NEVER)
        rules[rows, slots] = np.choose(
            kinds, [drawn, drawn, rules[rows, slots], drawn, drawn, drawn, _ALWAYS, last]
        )
        others = np.where(
            random.random(count) < 0.25, random.integers(self._rules, size=count), places
        )
        changed[rows, places] = changed[rows, others]
        changed[rows, others] = rules
        return changed

    def apply(self, genomes: Genomes, values: Keys) -> dict[Atom, Longs]:
        """Return the value of each control, given the `values` of the literals.

        Both have one word for each policy, with a bit for each run.
        """
        rows, actions = np.arange(len(genomes)), self.flows.actions
        features = genomes[:, :, 1:].transpose(1, 2, 0)
        fires = np.bitwise_and.reduce(values[features >> 1, rows] ^ -(features & 1), axis=1)
        on = np.zeros((len(self._options), len(rows)), np.int64)
        taken = np.zeros((len(actions.groups) + 1, len(rows)), np.int64)
        limit = min(self._rules, self._rules if actions.max_active is None else actions.max_active)
        at_least = np.zeros((limit + 1, len(rows)), np.int64)
        at_least[0] = -1
        for options, fire in zip(genomes[:, :, 0].T, fires, strict=True):
            groups = self._groups[options]
            is_input = -(groups >= 0).astype(np.int64)
            fire &= ~(taken[groups, rows] | (at_least[-1] & is_input))
            taken[groups, rows] |= fire
            on[options, rows] |= fire
            at_least[1:] |= at_least[:-1] & (fire & is_input)
        controls = dict(zip(self._options, on, strict=True))
        for name, level in reversed(self._options):
            if level > 1:
                controls[name, level - 1] |= controls[name, level]
        return controls | {mode_atom(actions.modes[0]): ~taken[-1]}

    def policy(self, network: Network, genome: Genomes) -> RulePolicy:
        """Return the policy that one genome stands for, with minimised rules."""
        circuit, limit = Circuit(), self.flows.actions.max_active
        literals = circuit.copy_from(self.flows.circuit, self.literals)
        given: dict[Atom, int] = {}
        taken: dict[int, dict[int, int]] = {}
        for option, *features in genome.tolist():
            fires = circuit.all_of(literals[f >> 1] ^ (f & 1) for f in features)
            group, (name, level) = int(self._groups[option]), self._options[option]
            rivals = [fire for other, fire in taken.get(group, {}).items() if other != option]
            if level and limit is not None:
                others = [
                    circuit.any_of(on.values()) for g, on in taken.items() if g not in (-1, group)
                ]
                rivals.append(circuit.count_at_least(others, limit))
            fires = circuit.conj(fires, circuit.any_of(rivals) ^ 1)
            own = taken.setdefault(group, {})
            own[option] = circuit.disj(own.get(option, FALSE), fires)
            for atom in level_atoms(name, level) or [mode_atom(name)]:
                given[atom] = circuit.disj(given.get(atom, FALSE), fires)
        return completed(network, circuit, {a: minimised(circuit, t) for a, t in given.items()})


def _effect(flows: Flows, option: Atom, readable: Collection[Atom]) -> int:
    """Return the literal under which the option alone changes what can move.

    It is TRUE instead if it would be constant, or read too many bits or ones that are not readable.
    """
    circuit, controls = flows.circuit, flows.actions.atoms()
    idle = dict.fromkeys(controls, FALSE) | {mode_atom(flows.actions.modes[0]): TRUE}
    dosed = idle | dict.fromkeys(level_atoms(*option), TRUE)
    leaves = [flows.leaves(bit, value) for bit in _bits_set_by(flows, option) for value in (0, 1)]
    before, after = (circuit.copy_from(circuit, leaves, circuit.holding(v)) for v in (idle, dosed))
    effect = circuit.any_of(dict.fromkeys(map(circuit.xor, before, after)))
    read = circuit.support([effect])
    return effect if 0 < len(read) <= _WIDEST_EFFECT and all(a in readable for a in read) else TRUE


def _bits_set_by(flows: Flows, option: Atom) -> list[Atom]:
    return [bit for bit in flows.state if option in flows.regulators[bit]]


def _odds_near(flows: Flows, option: Atom, literals: Sequence[int]) -> NDArray[np.float64]:
    """Return cumulative probabilities of the literals, favouring bits near the option's targets."""
    near = set(_bits_set_by(flows, option))
    odds = dict.fromkeys(flows.state, 1.0)
    for _ in range(3):
        odds |= {bit: 3 * odds[bit] for bit in near if bit in odds}
        near |= {bit for bit in flows.state if not near.isdisjoint(flows.regulators[bit])} | {
            atom for bit in near if bit in odds for atom in flows.regulators[bit] if atom in odds
        }
    weights = np.array([odds.get(flows.circuit.atom_at.get(t >> 1, option), 3.0) for t in literals])
    return np.cumsum(weights) / weights.sum()  # type: ignore[no-any-return]


class _Mover(NamedTuple):
    """Holds the conditions under which one bit moves, and the random draws for them."""

    bit: Atom
    evaluate: Evaluator
    ups: int
    """The number of conditions for rising. They come before those for falling."""
    luck: list[list[int]]
    """For each draw and condition, the runs in which the move happens."""
    reads_controls: bool


class Trial(NamedTuple):
    """Holds the outcome of simulating some policies."""

    costs: Floats
    """The mean cost of each policy, which is infinite if a run broke a constraint."""
    ends: dict[Atom, Longs]
    """For each bit and policy, a word with the bit's last value in each run."""


class Trials:
    """Simulates many policies at once, on the same random numbers."""

    def __init__(self, problem: ControlProblem, space: PolicySpace) -> None:
        self._problem, self._space, flows = problem, space, space.flows
        self._is_timed = problem.dynamics.is_asynchronous
        totals = {b: float(max(sum(w for _, w in r) for r in flows.rates[b])) for b in flows.state}
        totals = {bit: total for bit, total in totals.items() if total}
        self._draws = np.random.default_rng(0).random((_DRAWS, _RUNS))
        self._luck: dict[object, list[list[int]]] = {}
        """By the weights of a bit's moves, which most bits have in common."""
        self._movers = [
            self._mover(bit, 2 * total if self._is_timed else 1) for bit, total in totals.items()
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

    def _mover(self, bit: Atom, total: float) -> _Mover:
        flows, draws = self._space.flows, self._draws

        def lucky(rate: Weighted) -> list[Longs]:
            shares = [float(weight) / total for _, weight in rate]
            return [
                pack((draws - s) % 1 < share)[:, 0]
                for s, share in zip(accumulate([0.0, *shares]), shares, strict=False)
            ]

        up, down = flows.rates[bit]
        key = total, len(up), *(weight for _, weight in (*up, *down))
        if key not in self._luck:
            self._luck[key] = np.array(lucky(up) + lucky(down)).T.astype(np.uint64).tolist()
        return _Mover(
            bit,
            Evaluator(flows.circuit, [literal for literal, _ in (*up, *down)]),
            len(up),
            self._luck[key],
            not flows.regulators[bit].isdisjoint(self._space.controls),
        )

    def run(
        self, genomes: Genomes, ticks: int, random: np.random.Generator, budget: Budget
    ) -> Trial:
        """Simulate each policy for `ticks` ticks, and average its cost over the second half.

        A tick is a step, or in continuous time half of a typical waiting time.
        """
        state = self._space.flows.state
        words = 3 * len(state) + len(self._space.literals) + len(self._weights)
        budget.reserve(8 * words * len(genomes), "ranking short laws")
        runs = _Runs(self._space, genomes)
        starts = unpack(sampled_starts(self._problem, state, _RUNS, random), len(state))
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
            (self._jump if self._is_timed else self._step)(runs, random, budget)
        costs = np.where(runs.words(safe) == -1, paid / (_RUNS * (ticks // 2)), np.inf)
        return Trial(costs, {bit: runs.words(runs.values[bit]) for bit in state})

    def _jump(self, runs: "_Runs", random: np.random.Generator, budget: Budget) -> None:
        """Advance one tick in continuous time, by updating random bits one after another."""
        picks = random.permutation(
            np.repeat(np.arange(len(self._movers)), random.poisson(self._speeds))
        )
        draws = random.integers(_DRAWS, size=len(picks)).tolist()
        for pick, draw in _checked(zip(picks.tolist(), draws, strict=True), budget):
            mover = self._movers[pick]
            if mover.reads_controls:
                self._act(runs)
            runs.set(mover.bit, _moved(mover, runs, draw))

    def _step(self, runs: "_Runs", random: np.random.Generator, budget: Budget) -> None:
        """Advance one synchronous step."""
        draws = random.integers(_DRAWS, size=len(self._movers)).tolist()
        pairs = _checked(zip(self._movers, draws, strict=True), budget)
        moved = [_moved(mover, runs, draw) for mover, draw in pairs]
        for mover, value in zip(self._movers, moved, strict=True):
            runs.set(mover.bit, value)

    def _act(self, runs: "_Runs") -> None:
        """Set the controls to what each policy gives in the current state."""
        for place, value in zip(
            self._derived, self._derive(runs.values.__getitem__, runs.lanes), strict=True
        ):
            runs.features[place] = runs.words(value)
        for control, words in self._space.apply(runs.genomes, runs.features).items():
            runs.values[control] = int.from_bytes(words.tobytes(), "little")


class _Runs:
    """Holds the state of all runs: as integers for the network, and as words for the policies."""

    def __init__(self, space: PolicySpace, genomes: Genomes) -> None:
        self.genomes, self.lanes = genomes, _RUNS * len(genomes)
        self.each_policy = ((1 << self.lanes) - 1) // ((1 << _RUNS) - 1)
        self.values: dict[Atom, int] = {}
        self.features = np.full((len(space.literals), len(genomes)), -1, np.int64)
        atom_at = space.flows.circuit.atom_at
        self._rows = {
            atom_at[t >> 1]: row
            for row, t in enumerate(space.literals)
            if t >> 1 in atom_at and not t & 1
        }

    def words(self, value: int) -> Longs:
        """Split an integer over all runs into one word for each policy."""
        return np.frombuffer(value.to_bytes(self.lanes // 8, "little"), "<i8")

    def set(self, bit: Atom, value: int) -> None:
        """Set a bit of the state in both forms."""
        self.values[bit] = value
        if bit in self._rows:
            self.features[self._rows[bit]] = self.words(value)


def _checked(updates: Iterable[T], budget: Budget) -> Iterator[T]:
    """Yield the updates of one tick, and look at the limits now and then if they are many."""
    for count, update in enumerate(updates, 1):
        if not count % _UPDATES_BETWEEN_CHECKS:
            budget.check()
        yield update


def _moved(mover: _Mover, runs: _Runs, draw: int) -> int:
    """Return the value of the mover's bit in all runs after one update with this draw."""
    value, conditions = runs.values[mover.bit], mover.evaluate(runs.values.__getitem__, runs.lanes)
    flips = 0
    for place, (holds, word) in enumerate(zip(conditions, mover.luck[draw], strict=True)):
        moves = holds & word * runs.each_policy
        flips |= moves ^ (moves & value) if place < mover.ups else moves & value
    return value ^ flips


class GeneticSearch:
    """Evolves short policies over the `readable` bits, starting from the constant `choices`."""

    def __init__(
        self,
        problem: ControlProblem,
        flows: Flows,
        readable: Collection[Atom],
        choices: Sequence[Choice],
    ) -> None:
        self._network, self._choices = problem.network, choices
        self._space = PolicySpace(flows, readable)
        self._trials = Trials(problem, self._space)
        self._random = np.random.default_rng(0)
        self._price = _PRICE_OF_A_NAME * float(sum(abs(weight) for _, weight in flows.terms))
        self._parents: Genomes | None = None
        self._parent_costs = np.zeros(0)
        self._first_costs: list[float] = []
        self.constants: list[Choice] = []
        """Some constant treatments that broke no constraint, the best first."""
        self.ends: list[dict[Atom, bool]] = []
        """Some states in which the runs of good policies have ended."""
        self.stalled = 0
        """The number of generations since the best policy last improved."""

    def rank_constants(self, budget: Budget) -> None:
        """Rank the constant treatments and pick the first parents, unless that is done.

        If they are many, short trials select the best of them for longer ones.
        """
        if self._space.is_empty:
            self.constants = list(self._choices)
        if self._space.is_empty or self._parents is not None:
            return
        while len(self._choices) > _MOST_CONSTANTS and len(self._first_costs) < len(self._choices):
            batch = self._space.constants(self._choices[len(self._first_costs) :][:_POPULATION])
            trial = self._trials.run(batch, _TICKS // 2, np.random.default_rng(0), budget)
            self._first_costs += trial.costs.tolist()
        kept = sorted({0, *np.argsort(self._first_costs, kind="stable")[:_MOST_CONSTANTS].tolist()})
        choices = [self._choices[c] for c in kept] if self._first_costs else self._choices
        constants = self._space.constants(choices)
        costs = self._select(
            np.concatenate([constants, self._space.sparing(constants)]), 2 * _TICKS, budget
        )
        order = np.argsort(costs[: len(constants)], kind="stable")
        self.constants = [choices[c] for c in order if costs[c] < np.inf]

    def generation(self, budget: Budget) -> None:
        """Cross and mutate the parents, and select the next ones from them and their children."""
        budget.check()
        self.rank_constants(budget)
        if (parents := self._parents) is None:
            self.stalled += 1
            return
        random, count = self._random, _POPULATION - len(parents)
        children = parents[(random.random(count) ** 2 * len(parents)).astype(np.int64)]
        is_crossed = random.random(children.shape[:2]) < 0.15 * (random.random((count, 1)) < 0.3)
        children[is_crossed] = parents[random.integers(len(parents), size=count)][is_crossed]
        for probability in (1, 0.4, 0.2):
            is_mutated = random.random(count) < probability
            children[is_mutated] = self._space.mutated(children[is_mutated], random)
        costs = self._select(
            np.concatenate([parents, children, *map(self._space.shortened, parents[:3])]),
            _TICKS,
            budget,
        )
        has_gained = costs.min() < costs[: len(parents)].min() - 10 * self._price
        self.stalled = 0 if has_gained else self.stalled + 1

    def evolve(self, patience: int, budget: Budget, enough: float = -np.inf) -> list[RulePolicy]:
        """Evolve policies, and return the best ones in order.

        It stops after `patience` more generations without gain, when a policy costs at most
        `enough`, or when its share of the time is spent.
        """
        evolution, most_stalled = budget.share(0.6), self.stalled + patience
        with suppress(LimitError):
            while self.stalled < most_stalled and self.least_cost > enough:
                self.generation(evolution)
        return self.best_policies(budget)

    def best_policies(self, budget: Budget) -> list[RulePolicy]:
        """Return the first few parents, ranked by as many longer trials as there is time for."""
        if (parents := self._parents) is None:
            return []
        parents, costs = parents[:_FINALISTS], [self._parent_costs[:_FINALISTS]]
        with suppress(TimeLimitError):
            for _ in range(_FINAL_TRIALS):
                costs.append(self._trials.run(parents, 2 * _TICKS, self._random, budget).costs)
        means = np.mean(costs[1:] or costs, axis=0)
        order = np.argsort(means + self._price * self._space.sizes(parents), kind="stable")
        return [self._space.policy(self._network, parents[p]) for p in order if means[p] < np.inf]

    @property
    def least_cost(self) -> float:
        """Return the least estimated cost among the parents, or infinity if there are none."""
        return float(self._parent_costs.min(initial=np.inf))

    def _select(self, genomes: Genomes, ticks: int, budget: Budget) -> Floats:
        """Simulate the genomes, keep the best as parents, and return the costs of all.

        Policies of the same cost on the same random numbers behave alike, so the shortest is kept.
        """
        trial = self._trials.run(genomes, ticks, self._random, budget)
        order = np.argsort(trial.costs + self._price * self._space.sizes(genomes), kind="stable")
        best = order[np.sort(np.unique(trial.costs[order], return_index=True)[1])][:_PARENTS]
        self._parents, self._parent_costs = genomes[best], trial.costs[best]
        self.ends = [
            {bit: bool(words[policy] >> run & 1) for bit, words in trial.ends.items()}
            for policy in best
            for run in range(0, _RUNS, 16)
        ]
        return trial.costs
