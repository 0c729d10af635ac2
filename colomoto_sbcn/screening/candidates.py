"""Read the candidates of a screen, and build the problem that each set of them makes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple
from uuid import uuid4

from ..analysis.screen_rows import Targets
from ..errors import LimitError, ProblemError, unknown
from ..explicit.solution import Cost
from ..logic.parser import quote
from ..model.cohort import Members
from ..model.network import Setup, activator, as_names, build_network, inhibitor, intervention_label
from ..model.numbers import read_count, read_weight
from ..model.plan_options import PlanOptions
from ..model.problem import ControlProblem, StepFunction, read_step_cost
from ..model.stating import build_problem
from ..system.reduction import reduced_system

MAX_SETS = 2_000_000
_SECONDS_IF_STOCHASTIC = 30.0
"""The default time limit for one set of a stochastic problem.

A search that finds no proof uses all of its time, which is more common for such problems.
"""


class Planning(NamedTuple):
    """Holds what `plan` is asked in every row, for members that have all the candidates."""

    members: Members
    options: PlanOptions
    method: str
    seed: int
    memory_limit: int | None


@dataclass(frozen=True)
class ScreenSpec:
    """Holds what a screen is asked: the problem, the candidates and the time limit for a set."""

    members: Members
    inhibit: Mapping[str, str]
    """The node behind each candidate ``X_off``."""
    activate: Mapping[str, str]
    """The node behind each candidate ``X_on``."""
    prices: Mapping[str, Fraction]
    """The price of every candidate, in the candidates' order."""
    time_limit: float | None
    planning: Planning | None = None
    """None if the rows are found by `solve`."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """The key by which workers know this spec."""

    @property
    def problem(self) -> ControlProblem:
        """Return the problem, or the first of a cohort's."""
        return self.members.first

    def sets(self, size: object) -> list[Targets]:
        """Return every set of up to `size` candidates, from the empty one up."""
        sizes = range(min(read_count(size, "size"), len(self.prices)) + 1)
        if sum(math.comb(len(self.prices), k) for k in sizes) > MAX_SETS:
            raise LimitError(
                f"{len(self.prices):,} candidates give more than the limit of {MAX_SETS:,} sets. "
                "Lower size, or name fewer candidates."
            )
        return [targets for k in sizes for targets in combinations(self.prices, k)]

    def members_with(self, targets: Targets) -> Members:
        """Return every member as `problem_with` makes it."""
        problems = []
        for member in range(len(self.members)):
            with self.members.errors_of(member):
                problems.append(self.problem_with(targets, member))
        return self.members.with_problems(problems)

    def options_for(self, targets: Targets) -> PlanOptions:
        """Return the options of `plan` under which no candidate is on offer but `targets`."""
        assert self.planning is not None
        options, others = self.planning.options, self.prices.keys() - set(targets)
        return replace(options, doses={**options.doses, **dict.fromkeys(others, ())})

    def problem_with(self, targets: Targets, member: int = 0) -> ControlProblem:
        """Return the problem with `targets` as further inputs, and their prices in its cost."""
        base, prices = self.members.problems[member], {name: self.prices[name] for name in targets}
        added = Setup(
            inhibit=tuple(self.inhibit[name] for name in targets if name in self.inhibit),
            activate=tuple(self.activate[name] for name in targets if name in self.activate),
        )
        network = build_network(base.network.models, base.network.setup.joined(added))
        cost: Any = base.cost
        if callable(cost):
            cost = partial(_priced, cost, prices)
        else:
            cost = {**cost, **{quote(name): price for name, price in prices.items()}}
        problem = build_problem(
            network,
            base.initial,
            cost,
            base.constraints,
            base.max_active,
            sensors=base.sensors,
            objective=base.objective,
            updating=base.dynamics.updating,
            noise=0,
        )
        return replace(problem, dynamics=base.dynamics, lost_constants=base.lost_constants)

    def allows_all_on(self, targets: Targets) -> bool:
        """Tell whether all `targets` may be on at once."""
        limits = (problem.max_active for problem in self.members.problems)
        most = min((limit for limit in limits if limit is not None), default=None)
        nodes = {self.inhibit.get(name) or self.activate[name] for name in targets}
        return len(nodes) == len(targets) and (most is None or len(targets) <= most)

    def with_prices(self, cost: Cost | None, names: Iterable[str], sign: int = 1) -> Cost | None:
        """Add to `cost` the price of keeping `names` constantly on, or with `sign` -1 deduct it.

        The result is None if `cost` is, or if that price depends on how long a run takes.
        """
        price = sign * sum((self.prices[name] for name in names), Fraction(0))
        if cost is None or not price:
            return cost
        is_timed = self.problem.dynamics.is_asynchronous
        duration, *others = {own.objective.duration(is_timed) for own in self.members.problems}
        duration = None if others else duration
        return None if duration is None else cost + price * duration

    def candidate(self, written: object) -> str:
        """Return the candidate that a user names, by its node's id or label."""
        return _candidate(self.problem, {**self.inhibit, **self.activate}, written, "targets")

    def label(self, name: str) -> str:
        """Return what tables and plots call a candidate."""
        node = self.inhibit.get(name) or self.activate[name]
        return intervention_label(name, node, self.problem.network.labels)

    def idle_candidates(self) -> set[str]:
        """Return the candidates that cannot affect the cost or the constraints in any set."""
        if self.problem.objective.stops_at_target and any(self.prices.values()):
            return set()  # what holding one costs would still have to be found
        idle = set(self.prices)
        members = self.planning.members if self.planning else self.members_with(tuple(self.prices))
        for problem in members.problems:
            idle -= set(reduced_system(problem).actions.inputs if idle else ())
        return idle


def _priced(
    cost: StepFunction,
    prices: Mapping[str, Fraction],
    state: dict[str, int],
    inputs: dict[str, int],
    mode: str,
) -> Fraction:
    """Return what a user's cost function gives, plus the prices of the targets that are on."""
    paid = sum(price for name, price in prices.items() if inputs[name])
    return paid + read_step_cost(cost(state, inputs, mode))


def read_candidates(
    members: Members,
    inhibit: Any,
    activate: Any,
    exclude: Any,
    price: Any,
    time_limit: float | None,
) -> ScreenSpec:
    """Check the options of a screen as a user gives them, and return its spec."""
    problem, network = members.first, members.first.network
    excluded = set(_nodes(problem, exclude, "exclude"))
    # Of a cohort, "all" are the nodes that every member has and no member's cost reads.
    shared = set(network.own_nodes).intersection(*(p.network.own_nodes for p in members.problems))
    shared = shared.difference(*(own.cost_nodes() for own in members.problems))
    candidates = []
    for option, written, input_of in (
        ("inhibit", inhibit, inhibitor),
        ("activate", activate, activator),
    ):
        if isinstance(written, str) and written == "all":
            nodes = [
                n for n in network.own_nodes if n in shared and input_of(n) not in network.inputs
            ]
        else:
            nodes = _nodes(problem, written, option)
        candidates.append({input_of(node): node for node in nodes if node not in excluded})
        if taken := [name for name in candidates[-1] if name in network.inputs]:
            raise ProblemError(
                f'{option}: the problem already has the input "{taken[0]}" in every row'
            )
    if time_limit is None and problem.is_stochastic and problem.can_be_sampled:
        time_limit = _SECONDS_IF_STOCHASTIC
    node_of = candidates[0] | candidates[1]
    if not node_of:
        raise ProblemError('there are no candidates: give inhibit or activate some nodes, or "all"')
    return ScreenSpec(
        members, candidates[0], candidates[1], _prices(problem, price, node_of), time_limit
    )


def _nodes(problem: ControlProblem, written: Any, option: str) -> list[str]:
    """Return the ids of the nodes that an option names, refusing those that cannot be targets."""
    network = problem.network
    nodes = [
        network.names.find(n, ProblemError, option) for n in as_names(written, option, ProblemError)
    ]
    if inputs := [node for node in nodes if node in network.inputs]:
        raise ProblemError(f'{option}: "{inputs[0]}" is an input, not a node')
    if remembered := [node for node in nodes if node in network.memory]:
        raise ProblemError(f'{option}: "{remembered[0]}" only records the past or the time')
    return nodes


def _candidate(
    problem: ControlProblem, node_of: Mapping[str, str], written: object, place: str
) -> str:
    """Return the candidate that a user names, by its node's id or label."""
    labels = problem.network.labels
    known = {intervention_label(name, node, labels): name for name, node in node_of.items()}
    known |= {name: name for name in node_of}
    if not isinstance(written, str) or written not in known:
        raise ProblemError(f"{place}: {unknown('candidate', written, known)}")
    return known[written]


def _prices(problem: ControlProblem, price: Any, node_of: Mapping[str, str]) -> dict[str, Fraction]:
    """Return the price of each candidate, which is 1 for one that a dict leaves out."""
    if not isinstance(price, Mapping):
        return dict.fromkeys(node_of, read_weight(price, "price"))
    return dict.fromkeys(node_of, Fraction(1)) | {
        _candidate(problem, node_of, name, "price"): read_weight(value, f'price of "{name}"')
        for name, value in price.items()
    }
