"""Short laws as arrays, so that many can be applied and changed at once.

A law is a list of rules. Each has a few features, and switches one control on where all of them
hold, unless an earlier rule has taken its place or used up `max_active`.
"""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ...bounds.flows import Flows
from ...engine.arrays import Keys, Longs
from ...logic.circuit import FALSE, TRUE, Atom, Circuit, mode_atom
from ...logic.minimisation import minimised
from ...model.actions import Choice
from ...model.network import Network
from ...model.rules import level_atoms
from ...policy.policy import RulePolicy, completed

_RULES = 6
_FEATURES_A_RULE = 3
_WIDEST_EFFECT = 8
_ALWAYS, _NEVER = 0, 1

Genomes = Longs
"""By law and rule: the option, then features. Feature 2i is literal i; 2i + 1 negates it."""


class PolicySpace:
    """`readable` are the bits that a law may read."""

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
        return not self._options

    def constants(self, choices: Sequence[Choice]) -> Genomes:
        genomes = np.zeros((len(choices), self._rules, 1 + _FEATURES_A_RULE), np.int64)
        genomes[:, :, 1] = _NEVER
        for genome, choice in zip(genomes, choices, strict=True):
            on = [a for a in (*choice.active, mode_atom(choice.mode)) if a in self._options]
            for rule, option in zip(genome, on, strict=False):
                rule[:2] = self._options.index(option), _ALWAYS
        return genomes

    def sizes(self, genomes: Genomes) -> Longs:
        """The names in each law."""
        is_live = (genomes[:, :, 1:] != _NEVER).all(axis=2)
        return ((1 + self._sizes[genomes[:, :, 1:] >> 1].sum(axis=2)) * is_live).sum(axis=1)  # type: ignore[no-any-return]

    def sparing(self, genomes: Genomes) -> Genomes:
        """Each dose only where it makes a difference."""
        changed = genomes.copy()
        changed[:, :, -1] = self._effects[changed[:, :, 0]]
        return changed

    def shortened(self, genome: Genomes) -> Genomes:
        """The laws that lack one feature of this one, or one rule."""
        policies = []
        for rule in np.flatnonzero((genome[:, 1:] != _NEVER).all(axis=1)):
            cuts = [(1 + slot, _ALWAYS) for slot in np.flatnonzero(genome[rule, 1:]).tolist()]
            for slot, feature in (*cuts, (1, _NEVER)):
                policies.append(genome.copy())
                policies[-1][rule, slot] = feature
        return np.array(policies, np.int64).reshape(-1, *genome.shape)

    def mutated(self, genomes: Genomes, random: np.random.Generator) -> Genomes:
        """One change each."""
        changed, count = genomes.copy(), len(genomes)
        policies, kinds = np.arange(count), random.integers(8, size=count)
        is_live = (genomes[:, :, 1:] != _NEVER).all(axis=2)
        is_new = kinds < 2
        places = np.argmax(
            random.random(is_live.shape) + (is_live != is_new[:, np.newaxis]), axis=1
        )
        rules, slots = (
            changed[policies, places],
            random.integers(1, 1 + _FEATURES_A_RULE, size=count),
        )
        takes_option = is_new | (kinds == 2)
        rules[takes_option, 0] = random.integers(len(self._options), size=count)[takes_option]
        rules[is_new, 1:] = _ALWAYS
        effects = self._effects[rules[:, 0]]
        rules[kinds == 0, -1] = effects[kinds == 0]
        drawn = (self._odds[rules[:, 0]] < random.random((count, 1))).sum(axis=1)
        drawn = 2 * np.minimum(drawn, len(self.literals) - 1) + random.integers(2, size=count)
        drawn = np.where(is_new & (random.random(count) < 0.3), _ALWAYS, drawn)
        last = np.where(random.random(count) < 0.5, effects, _NEVER)
        rules[policies, slots] = np.choose(
            kinds, [drawn, drawn, rules[policies, slots], drawn, drawn, drawn, _ALWAYS, last]
        )
        others = np.where(
            random.random(count) < 0.25, random.integers(self._rules, size=count), places
        )
        changed[policies, places] = changed[policies, others]
        changed[policies, others] = rules
        return changed

    def apply(self, genomes: Genomes, values: Keys) -> dict[Atom, Longs]:
        """Each control, from the literals' `values`. Both have a word of runs for each law."""
        policies, actions = np.arange(len(genomes)), self.flows.actions
        features = genomes[:, :, 1:].transpose(1, 2, 0)
        fires = np.bitwise_and.reduce(values[features >> 1, policies] ^ -(features & 1), axis=1)
        on = np.zeros((len(self._options), len(policies)), np.int64)
        taken = np.zeros((len(actions.groups) + 1, len(policies)), np.int64)
        limit = min(self._rules, self._rules if actions.max_active is None else actions.max_active)
        at_least = np.zeros((limit + 1, len(policies)), np.int64)
        at_least[0] = -1
        for options, fire in zip(genomes[:, :, 0].T, fires, strict=True):
            groups = self._groups[options]
            is_input = -(groups >= 0).astype(np.int64)
            fire &= ~(taken[groups, policies] | (at_least[-1] & is_input))
            taken[groups, policies] |= fire
            on[options, policies] |= fire
            at_least[1:] |= at_least[:-1] & (fire & is_input)
        controls = dict(zip(self._options, on, strict=True))
        for name, level in reversed(self._options):
            if level > 1:
                controls[name, level - 1] |= controls[name, level]
        return controls | {mode_atom(actions.modes[0]): ~taken[-1]}

    def policy(self, network: Network, genome: Genomes) -> RulePolicy:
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
    """Where the option alone changes what can move. TRUE if that is long, or cannot be read."""
    circuit, controls = flows.circuit, flows.actions.atoms()
    idle = dict.fromkeys(controls, FALSE) | {mode_atom(flows.actions.modes[0]): TRUE}
    dosed = idle | dict.fromkeys(level_atoms(*option), TRUE)
    leaves = [flows.leaves(bit, value) for bit in _bits_set_by(flows, option) for value in (0, 1)]
    before, after = (
        circuit.copy_from(circuit, leaves, lambda a, fixed=fixed: fixed.get(a, circuit.atom(a)))  # type: ignore[misc]
        for fixed in (idle, dosed)
    )
    effect = circuit.any_of(dict.fromkeys(map(circuit.xor, before, after)))
    read = circuit.support([effect])
    return effect if 0 < len(read) <= _WIDEST_EFFECT and all(a in readable for a in read) else TRUE


def _bits_set_by(flows: Flows, option: Atom) -> list[Atom]:
    return [bit for bit in flows.state if option in flows.regulators[bit]]


def _odds_near(flows: Flows, option: Atom, literals: Sequence[int]) -> NDArray[np.float64]:
    """Cumulative odds of the literals, which favour the bits near those that the option acts on."""
    near = set(_bits_set_by(flows, option))
    odds = dict.fromkeys(flows.state, 1.0)
    for _ in range(3):
        odds |= {bit: 3 * odds[bit] for bit in near if bit in odds}
        near |= {bit for bit in flows.state if not near.isdisjoint(flows.regulators[bit])} | {
            atom for bit in near if bit in odds for atom in flows.regulators[bit] if atom in odds
        }
    weights = np.array([odds.get(flows.circuit.atom_at.get(t >> 1, option), 3.0) for t in literals])
    return np.cumsum(weights) / weights.sum()  # type: ignore[no-any-return]
