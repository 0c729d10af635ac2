"""Hold the members of a cohort, and check that they can all get the same treatment."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import (
    LimitError,
    ProblemError,
    agreeing,
    count_of,
    errors_at,
    joined,
    shorten,
    unknown,
)
from .arguments import as_float, is_listing, items_of
from .network import Network, build_network
from .numbers import LARGEST_RATE, SMALLEST, plain_number, read_weight
from .pharmacology import Pharmacology
from .populations import varying_nodes
from .problem import ControlProblem
from .rules import Model, Pieces, usual_rates

MAX_MEMBERS = 20_000
MAX_FOLD = 10**6
EXPRESSION_FOLD = 100
"""The factor by which the highest expression speeds a node's rise, as in PROFILE."""
_PLAIN_RATES = Fraction(1), Fraction(1)
_RATE_RANGE = float(SMALLEST), float(LARGEST_RATE)


@dataclass(frozen=True, eq=False, repr=False)
class Members:
    """Holds the problems that get one treatment, with their names and weights.

    A single problem is held as one member without a name, so that it needs no code of its own.
    """

    problems: tuple[ControlProblem, ...]
    names: tuple[str, ...] = ()
    weights: tuple[Fraction, ...] = (Fraction(1),)
    """They sum to 1."""
    by_worst: bool = False
    """Whether a treatment is judged by the member that costs most, and not by the mean."""

    def __len__(self) -> int:
        return len(self.problems)

    @property
    def is_cohort(self) -> bool:
        """Tell whether the user has given a cohort, and not just a problem."""
        return bool(self.names)

    @property
    def first(self) -> ControlProblem:
        """Return the problem that stands for all in what they share."""
        return self.problems[0]

    @cached_property
    def shares(self) -> NDArray[np.float64]:
        """Return the weights as floats."""
        return np.array(self.weights, np.float64)

    @property
    def goes_by_highest(self) -> bool:
        """Tell whether the highest cost is the cohort's. In the end, the fastest clone is all."""
        return self.by_worst or self.first.is_growth_rate

    def mean(self, figures: Iterable[Any]) -> Any:
        """Return the weighted mean of one figure of each member. That of fractions is exact."""
        figures = list(figures)
        if len(figures) == 1:
            return figures[0]
        if all(isinstance(figure, Fraction) for figure in figures):
            return sum(map(mul, self.weights, figures))
        return sum(map(mul, self.shares.tolist(), figures))

    def error_of_mean(self, errors: Iterable[float]) -> float:
        """Return the standard error of a `mean`, whose members are sampled independently."""
        return math.hypot(*map(mul, self.shares.tolist(), errors))

    def judged(self, costs: NDArray[np.float64]) -> Any:
        """Return the cohort's cost, from those of its members along the last axis."""
        return costs.max(axis=-1) if self.goes_by_highest else costs @ self.shares

    def errors_of(self, member: int) -> AbstractContextManager[None]:
        """Put the member's name before the message of any error that the block raises."""
        return errors_of_member(self.names[member]) if self.names else nullcontext()

    def some(self, members: Sequence[int]) -> "Members":
        """Return some of the members of a cohort, with equal weights."""
        problems = tuple(self.problems[member] for member in members)
        names = tuple(self.names[member] for member in members)
        return Members(problems, names, (Fraction(1, len(members)),) * len(members))

    def with_problems(self, problems: Sequence[ControlProblem]) -> "Members":
        """Return the same names and weights with other problems."""
        return replace(self, problems=tuple(problems))


def errors_of_member(name: str) -> AbstractContextManager[None]:
    """Put a member's name before the message of any error that the block raises."""
    return errors_at(f'member "{shorten(name)}"')


def check_count(count: int) -> None:
    """Refuse a cohort of no members, or of too many."""
    if not count:
        raise ProblemError("a cohort needs at least one member")
    if count > MAX_MEMBERS:
        raise LimitError(
            f"the cohort has more than the limit of {MAX_MEMBERS:,} members",
            remedy="Take a sample of them, or split the cohort.",
        )


def build_members(problems: Mapping[str, ControlProblem], weights: Any = None) -> Members:
    """Check the problems against each other, and read their weights as a user gives them."""
    check_count(len(problems))
    (first_name, first), *others = problems.items()
    for name, problem in others:
        with errors_of_member(name):
            check_treated_alike(problem, first, f'"{shorten(first_name)}"')
    check_dosed_alike([(f'"{shorten(name)}"', problem) for name, problem in problems.items()])
    names = tuple(problems)
    return Members(tuple(problems.values()), names, _read_weights(weights, names))


def check_treated_alike(
    problem: ControlProblem, first: ControlProblem, first_name: str, own_keys: Container[str] = ()
) -> None:
    """Refuse a problem that cannot get the treatments of the first. It may differ in `own_keys`."""
    _check_inputs(problem, first, first_name)
    shared = _shared_by(first)
    for key, own in _shared_by(problem).items():
        if own != shared[key] and key not in own_keys:
            raise ProblemError(
                f"its {key} is {own}, but that of {first_name} is {shared[key]}. All members must "
                "have the same."
            )


def check_dosed_alike(problems: Sequence[tuple[str, ControlProblem]]) -> None:
    """Refuse problems, each after its name in a message, to which a dose means different things."""
    for drug in dict.fromkeys(name for _, own in problems for name in own.pharmacology):
        tables = [(name, own.pharmacology.get(drug, Pharmacology())) for name, own in problems]
        units = {own.unit: name for name, own in tables if own.unit}
        if len(units) > 1:
            (unit, name), (other_unit, other), *_ = units.items()
            raise ProblemError(
                f'the unit of "{drug}" is {unit} in {name}, but {other_unit} in {other}. All get '
                "the same doses, so give each ec50 in one unit."
            )
        having = [name for name, own in tables if own.ec50]
        for (name, own), (_, problem) in zip(tables, problems, strict=True):
            if having and not own.ec50 and own.max_effect and _has_target(problem.network, drug):
                raise ProblemError(
                    f'"{drug}" has an ec50 in {having[0]}, but none in {name}, which would take a '
                    "concentration for a share of the full dose. A member's pharmacology replaces "
                    "the whole table, so list every drug in it."
                )


def _has_target(network: Network, drug: str) -> bool:
    setup = network.setup.only([drug])
    return any(node not in setup.absent for node in (*setup.inputs, *setup.targets))


def with_idle_inputs(problems: Mapping[str, ControlProblem]) -> dict[str, Network]:
    """Give each member the others' inputs whose targets it lacks, and return the changed networks.

    A member that has a target but not its input is left as it is, since that may be an oversight.
    """
    networks = {name: problem.network for name, problem in problems.items()}
    lenders = {name: own for own in reversed(networks.values()) for name in own.inputs}
    changed = {}
    for member, network in networks.items():
        setup = network.setup
        for name in [name for name in lenders if name not in network.inputs]:
            added = lenders[name].setup.only([name]).for_member(network.models, lenders[name])
            if len(added.absent) == len([*added.inputs, *added.targets]):
                setup = setup.joined(added)
        if setup != network.setup:
            changed[member] = build_network(network.models, setup)
    return changed


def _shared_by(problem: ControlProblem) -> dict[str, object]:
    """Return the settings in which members must agree, in the words of a message."""
    objective = problem.objective
    times = {
        "horizon": objective.horizon,
        "interval": objective.interval or (None if problem.dynamics.is_asynchronous else 1),
        "washout": objective.washout,
        "preculture": problem.culture.preculture,
    }
    return {
        "updating": problem.dynamics.updating,
        **{
            key: plain_number(time) if isinstance(time, Fraction) else time or "not given"
            for key, time in times.items()
        },
        "cost": "a total" if objective.is_total else "a long-run average",
        "division or death": "given" if problem.grows else "not given",
        "time between updates": plain_number(problem.dynamics.update_period or Fraction(0)),
        "time_unit": problem.culture.time_unit or "not given",
        "choice of modes": list(problem.network.modes) if problem.picks_mode else "none",
    }


def _check_inputs(problem: ControlProblem, first: ControlProblem, other: str) -> None:
    own, theirs = ({n: p.network.max_levels[n] for n in p.network.inputs} for p in (problem, first))
    if missing := [name for name in theirs if name not in own]:
        inputs = agreeing(len(missing), "input")
        raise ProblemError(f"it lacks the {inputs} {joined(missing)}, which {other} has")
    if extra := [name for name in own if name not in theirs]:
        inputs = agreeing(len(extra), "input")
        raise ProblemError(f"it has the {inputs} {joined(extra)}, which {other} lacks")
    if differing := [name for name in own if own[name] != theirs[name]]:
        raise ProblemError(f"its input {differing[0]} has other levels than that of {other}")


def _read_weights(written: Any, names: Sequence[str]) -> tuple[Fraction, ...]:
    """Read a dict by name or a list in order, and scale the weights to sum to 1."""
    if written is None:
        return (Fraction(1, len(names)),) * len(names)
    if hasattr(written, "items"):
        by_name = {str(name): weight for name, weight in written.items()}
        if strays := sorted(by_name.keys() - set(names)):
            raise ProblemError(f"weights: {unknown('member', strays[0], names)}")
        if missing := [name for name in names if name not in by_name]:
            raise ProblemError(f"weights: none is given for {joined(missing)}")
        written = [by_name[name] for name in names]
    if not is_listing(written) or isinstance(written, str | bytes | set):
        raise ProblemError("weights must be a dict by member, or a list in the members' order")
    if len(values := items_of(written, "weights", MAX_MEMBERS)) != len(names):
        given, members = count_of(len(values), "is", "are"), count_of(len(names), "member")
        raise ProblemError(f"weights: {given} given for {members}")
    pairs = zip(names, values, strict=True)
    weights = {name: read_weight(value, f'weights: "{shorten(name)}"') for name, value in pairs}
    least, total = SMALLEST * max(map(abs, weights.values())), sum(weights.values())
    if slight := [name for name, weight in weights.items() if weight <= least]:
        raise ProblemError(
            f'weights: that of "{shorten(slight[0])}" must be above 0, and above 1e-15 of the '
            "largest. Leave out a member that is not to count."
        )
    return tuple(weight / total for weight in weights.values())


def with_random_rates(
    problem: ControlProblem, fold: object, size: int, seed: int
) -> Iterator[ControlProblem]:
    """Yield copies of a problem, with each rate up and down times its own log-uniform factor."""
    if not 1 <= (most := as_float(fold)) <= MAX_FOLD:
        raise ProblemError(
            f"fold must be a number from 1 to {MAX_FOLD:,}, not {shorten(repr(fold))}"
        )
    if not problem.dynamics.is_asynchronous:
        raise ProblemError(
            'random rates need updating="asynchronous", as a synchronous step has no rates'
        )
    nodes, random = problem.network.own_nodes, np.random.default_rng(seed)
    for _ in range(size):
        draws = most ** random.uniform(-1, 1, (len(nodes), 2))
        yield with_rate_factors(problem, dict(zip(nodes, draws.tolist(), strict=True)))


def with_expressed_rates(
    problem: ControlProblem, expression: Mapping[str, float]
) -> ControlProblem:
    """Return the problem in which nodes of high expression rise faster and fall more slowly."""
    folds = {node: EXPRESSION_FOLD ** (2 * x - 1) for node, x in expression.items()}
    return with_rate_factors(problem, {node: (fold, 1 / fold) for node, fold in folds.items()})


def with_rate_factors(
    problem: ControlProblem, factors: Mapping[str, Sequence[float]]
) -> ControlProblem:
    """Return the problem with the rates up and down of some nodes times their two factors.

    Rates that follow the population are left alone.
    """
    network, varying = problem.network, varying_nodes(problem.network)
    factors = {node: pair for node, pair in factors.items() if node not in varying}
    in_files = {node for model in network.models.values() for node in model.rates}
    in_files -= problem.dynamics.rates.keys()
    rates = dict(problem.dynamics.rates)
    for node, (up_factor, down_factor) in factors.items():
        if node not in in_files:
            up, down = rates.get(node, _PLAIN_RATES)
            rates[node] = scaled_rate(up, up_factor), scaled_rate(down, down_factor)
    own = {node: pair for node, pair in factors.items() if node in in_files}
    if own:
        models = {mode: _with_scaled_rates(model, own) for mode, model in network.models.items()}
        network = replace(network, models=models)
    return replace(problem, network=network, dynamics=replace(problem.dynamics, rates=rates))


def _with_scaled_rates(model: Model, factors: Mapping[str, Sequence[float]]) -> Model:
    """Scale the rates that a file gives, which may depend on the state."""

    def scaled(pieces: Pieces, factor: float) -> Pieces:
        return tuple((literal, scaled_rate(rate, factor)) for literal, rate in pieces)

    rates = dict(model.rates)
    for node, (up_factor, down_factor) in factors.items():
        [rises], (up, down) = model.target(node), usual_rates(model, node)
        ups, downs = model.rates.get(node, (((rises, up),), ((rises ^ 1, down),)))
        rates[node] = scaled(ups, up_factor), scaled(downs, down_factor)
    return replace(model, rates=rates)


def scaled_rate(rate: Fraction, factor: float) -> Fraction:
    """Return a rate times a factor, to six digits and within the range of rates. 0 stays 0."""
    if not rate or factor == 1:
        return rate
    least, most = _RATE_RANGE
    scaled = min(max(rate.numerator / rate.denominator * factor, least), most)
    return Fraction(*Decimal(f"{scaled:.6g}").as_integer_ratio())
