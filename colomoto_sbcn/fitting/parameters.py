"""Move the free parameters of a problem off their first values.

A *shift* is the log of the factor by which a value is multiplied, or for a probability its odds.
Members of a cohort that share a parameter get the same shift, so they keep their differences.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..experiment.sampled.scores import Nudge
from ..model.cohort import Members, scaled_rate, with_rate_factors
from ..model.distributions import Factor
from ..model.problem import ControlProblem
from ..model.stating import level_named_by

RATES, STARTS, NOISE, PHARMACOLOGY, GROWTH = KINDS = (
    "rates", "starts", "noise", "pharmacology", "growth",
)  # fmt: skip

STEP = 3e-3
"""The shift that stands for a small change. Values are kept to six digits."""

SPREADS = {RATES: 1.5, STARTS: 2.0, NOISE: 3.0, GROWTH: 1.5}
SPREADS |= {"ec50": 2.5, "hill": 0.5, "max_effect": 2.5, "half_life": 1.0}
"""The standard deviation of each shift before the data, which sets the pull toward 0."""

_CORRELATION_OF_RATES = 0.7
"""Between a node's shifts up and down, as a node that is quick one way is mostly quick both."""
_CORRELATION_OF_MEMBERS = 0.5
"""Between two members' shifts of one number, as a guess is often off for all alike."""
_DIRECTIONS = ("up", "down")
_FINEST_CHANCE = 10**9


class Parameter(NamedTuple):
    """Names one number of a problem."""

    kind: str
    name: str
    """A node, an input, or a term of division or death."""
    key: str
    members: tuple[int, ...] = ()
    """The members of a cohort whose number it is. If there are none, all share it."""
    unmoved: frozenset[int] = frozenset()
    """The members that do not share it after all, such as a knockout of its node."""

    def moves(self, member: int) -> bool:
        """Tell whether its shift changes a member."""
        return member in self.members if self.members else member not in self.unmoved

    @property
    def spread(self) -> float:
        """Return how far its shift may well be from 0, before the data."""
        return SPREADS[self.key if self.kind == PHARMACOLOGY else self.kind]

    def shifted(self, value: float, shift: float) -> float:
        """Return what a shift makes of a value."""
        moved = value * math.exp(shift)
        return moved / (moved + 1 - value) if self.key in ("on", "max_effect") else moved


def value_in(problem: ControlProblem, parameter: Parameter) -> float:
    """Return a parameter's value. Of rates that depend on the state, it is the highest."""
    kind, name, key, *_ = parameter
    if kind == GROWTH:
        table = getattr(problem.culture, key)
        return float(table.get(name, math.nan)) if isinstance(table, Mapping) else math.nan
    if name not in problem.network.max_levels:
        return math.nan
    if kind == PHARMACOLOGY:
        drug = problem.pharmacology.get(name)
        return float(getattr(drug, key) or 0) if drug else 1.0
    if kind == STARTS:
        for nodes, chances in problem.distribution or ():
            if name in nodes:
                return float(sum(p for levels, p in chances.items() if levels[nodes.index(name)]))
        return float(problem.cubes[0][problem.network.nodes.index(name)][0] > 0)
    dynamics, way = problem.dynamics, _DIRECTIONS.index(key)
    if kind == NOISE:
        return float(
            dynamics.node_noise[name][way] if name in dynamics.node_noise else dynamics.noise
        )
    in_files = [
        model.rates[name][way] for model in problem.network.models.values() if name in model.rates
    ]
    if name in dynamics.rates or not in_files:
        return float(dynamics.rates.get(name, (1, 1))[way])
    return float(max((rate for pieces in in_files for _, rate in pieces), default=0))


class Parameters:
    """Holds the parameters that are `moving`, and those that are `idle` as they influence nothing.

    The members are as they were `given`, and `ready` with all shifts at 0.
    """

    def __init__(
        self, given: Members, ready: Members, moving: Sequence[Parameter], idle: Sequence[Parameter]
    ) -> None:
        self.given, self.ready = given, ready
        self.moving, self.idle = moving, idle
        self.spreads = np.array([own.spread for own in moving])
        nodes = np.array([own.name if own.kind == RATES else "" for own in moving])
        correlations = _CORRELATION_OF_RATES * ((nodes[:, np.newaxis] == nodes) & (nodes != ""))
        numbers = np.array([repr((own.kind, own.name, own.key)) for own in moving])
        correlations += _CORRELATION_OF_MEMBERS * (numbers[:, np.newaxis] == numbers)
        np.fill_diagonal(correlations, 1)
        self.root = self.spreads[:, np.newaxis] * np.linalg.cholesky(correlations)
        """Turns independent standard normal numbers into shifts as they are before the data."""

    def __len__(self) -> int:
        return len(self.moving)

    def members_at(self, shifts: Floats) -> Members:
        """Return the members with these shifts."""
        problems = enumerate(self.ready.problems)
        return self.ready.with_problems([self.at(own, member, shifts) for member, own in problems])

    def at(self, problem: ControlProblem, member: int, shifts: Floats) -> ControlProblem:
        """Return a member's problem that is `ready` with these shifts. Nothing is parsed again."""
        factors = defaultdict[str, dict[tuple[str, str], float]](dict)
        for own, factor in zip(self.moving, np.exp(shifts).tolist(), strict=True):
            if factor != 1 and own.moves(member):
                factors[own.kind][own.name, own.key] = factor
        for kind, of_kind in factors.items():
            problem = _CHANGES[kind](problem, of_kind)
        return problem

    def nudges(self, problem: ControlProblem, member: int) -> Iterator[Nudge]:
        """Nudge a member's parameters once. Those of one kind and key never move the same thing."""
        alike = defaultdict[tuple[str, str], dict[str, int]](dict)
        for number, own in enumerate(self.moving):
            if own.moves(member):
                alike[own.kind, own.key][own.name] = number
        for (kind, key), numbers in alike.items():
            nudged = np.zeros(len(self))
            nudged[list(numbers.values())] = STEP
            if kind == STARTS:
                yield Nudge(problem, STEP, of_starts=numbers)
            elif kind == PHARMACOLOGY:
                yield Nudge(self.at(problem, member, nudged), STEP, of_inputs=numbers)
            elif kind == GROWTH:
                terms = enumerate(_terms_of_growth(problem))
                places = {
                    i: numbers[text] for i, (text, of) in terms if of == key and text in numbers
                }
                yield Nudge(self.at(problem, member, nudged), STEP, of_growth=places)
            else:
                yield Nudge(self.at(problem, member, nudged), STEP, of_nodes=numbers)


_Factors = Mapping[tuple[str, str], float]


def _pairs(factors: _Factors, nodes: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return the factors up and down of those `nodes` that have any."""
    named = {name for name, _ in factors}
    return {
        node: (factors.get((node, "up"), 1), factors.get((node, "down"), 1))
        for node in nodes
        if node in named
    }


def _with_rates(problem: ControlProblem, factors: _Factors) -> ControlProblem:
    return with_rate_factors(problem, _pairs(factors, problem.network.nodes))


def _with_noise(problem: ControlProblem, factors: _Factors) -> ControlProblem:
    noise = dict(problem.dynamics.node_noise)
    for node, (up, down) in _pairs(factors, list(noise)).items():
        noise[node] = scaled_rate(noise[node][0], up), scaled_rate(noise[node][1], down)
    return replace(problem, dynamics=replace(problem.dynamics, node_noise=noise))


def _with_starts(problem: ControlProblem, factors: _Factors) -> ControlProblem:
    def tilted(factor: Factor) -> Factor:
        odds = [factors.get((node, "on"), 1) for node in factor.nodes]
        if set(odds) == {1}:
            return factor
        weights = [
            float(chance) * math.prod(own for own, level in zip(odds, levels, strict=True) if level)
            for levels, chance in factor.chances.items()
        ]
        counts = [max(1, round(_FINEST_CHANCE * weight / sum(weights))) for weight in weights]
        counts[counts.index(max(counts))] += _FINEST_CHANCE - sum(counts)
        chances = (Fraction(count, _FINEST_CHANCE) for count in counts)
        return Factor(factor.nodes, dict(zip(factor.chances, chances, strict=True)))

    return replace(problem, distribution=tuple(map(tilted, problem.distribution or ())) or None)


def _with_pharmacology(problem: ControlProblem, factors: _Factors) -> ControlProblem:
    table = dict(problem.pharmacology)
    for (name, key), factor in factors.items():
        value = getattr(table.get(name), key, None)
        if value:
            shifted = Parameter(PHARMACOLOGY, name, key).shifted(float(value), math.log(factor))
            table[name] = replace(table[name], **{key: Fraction(f"{shifted:.7g}")})  # type: ignore[arg-type]
    return replace(problem, pharmacology=table)


def _terms_of_growth(problem: ControlProblem) -> list[tuple[str, str]]:
    """Return the text and the key from which each of the problem's rates of growth has come."""
    network, terms = problem.network, []
    for key in ("division", "death"):
        table = getattr(problem.culture, key)
        for text, rate in table.items() if isinstance(table, Mapping) else ():
            name = level_named_by(text, network.names)
            levels = 1 if name is None else network.max_levels[network.names.find(name)]
            terms += [(text, key)] * (levels if rate else 0)
    return terms


def _with_growth(problem: ControlProblem, factors: _Factors) -> ControlProblem:
    culture, rates = problem.culture, []
    for (text, key), factor in factors.items():
        table = getattr(culture, key)
        if isinstance(table, Mapping) and text in table:
            culture = replace(culture, **{key: {**table, text: scaled_rate(table[text], factor)}})  # type: ignore[arg-type]
    for (text, key), (literal, _) in zip(
        _terms_of_growth(problem), problem.growth.rates, strict=True
    ):
        rate = getattr(culture, key)[text]
        rates.append((literal, rate if key == "division" else -rate))
    return replace(problem, culture=culture, growth=problem.growth._replace(rates=tuple(rates)))


_CHANGES = {
    RATES: _with_rates,
    NOISE: _with_noise,
    STARTS: _with_starts,
    PHARMACOLOGY: _with_pharmacology,
    GROWTH: _with_growth,
}
