"""Read the candidates of a screen, and build the problem that each set of them makes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple
from uuid import uuid4

from ..analysis.screen_rows import Targets
from ..display.wording import lasting_note
from ..errors import LimitError, ProblemError, errors_at, joined, unknown, warn
from ..explicit.solution import Cost
from ..logic.parser import quote
from ..model.cohort import Members
from ..model.network import (
    Network,
    Setup,
    activator,
    as_names,
    build_network,
    inhibitor,
    intervention_label,
)
from ..model.numbers import read_count, read_weight
from ..model.plan_options import PlanOptions, read_plan_options
from ..model.problem import ControlProblem, StepFunction, read_step_cost
from ..model.signals import lasting_changes
from ..model.stating import restated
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
    spare: Members | None = None
    """The cells to spare, as they were given."""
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

    def members_with(self, targets: Targets, may_act: bool = True) -> Members:
        """Return every member as `problem_with` makes it."""
        return self._with(self.members, targets, may_act)

    def spare_with(self, targets: Targets, may_act: bool = True) -> Members | None:
        """Return the cells to spare with `targets` as further inputs."""
        with errors_at("spare"):
            return self.spare and self._with(self.spare, targets, may_act)

    def _with(self, members: Members, targets: Targets, may_act: bool) -> Members:
        problems = []
        for member, base in enumerate(members.problems):
            with members.errors_of(member):
                problems.append(self.problem_with(targets, base, may_act))
        return members.with_problems(problems)

    def planning_for(self, targets: Targets) -> tuple[Members, PlanOptions]:
        """Return the members and the options of `plan`, with `targets` as the only candidates."""
        assert self.planning is not None
        members, options = self.planning.members, self.planning.options
        nodes, problems = self.setup_of(targets).targets, (*members.problems, *options.spared)
        models = (model for problem in problems for model in problem.network.models.values())
        if any(n in m.max_levels and n not in m.targets for m in models for n in nodes):
            members = self.members_with(targets)  # in which those signals return to their start
            keys = options.as_keywords(members.first.network.inputs)
            return members, read_plan_options(members, spare=self.spare_with(targets), **keys)
        others = self.prices.keys() - set(targets)
        return members, replace(options, doses={**options.doses, **dict.fromkeys(others, ())})

    def setup_of(self, targets: Iterable[str]) -> Setup:
        """Return the inputs that these candidates add to a network."""
        return Setup(
            inhibit=tuple(self.inhibit[name] for name in targets if name in self.inhibit),
            activate=tuple(self.activate[name] for name in targets if name in self.activate),
        )

    def problem_with(
        self, targets: Targets, base: ControlProblem | None = None, may_act: bool = True
    ) -> ControlProblem:
        """Return the problem with `targets` as further inputs, and their prices in its cost.

        Unless they `may_act`, no signal is made to return on their account, which would take a
        further node for each whose start is open.
        """
        base, prices = base or self.problem, {name: self.prices[name] for name in targets}
        added = self.setup_of(targets)
        absent = {
            n: self._networks[n].max_levels[n] for n in added.targets if n not in base.network.names
        }
        setup = base.network.setup.joined(replace(added, absent=absent))
        cost: Any = base.cost
        if callable(cost):
            cost = partial(_priced, cost, prices)
        else:
            cost = {**cost, **{quote(name): price for name, price in prices.items()}}
        network = build_network(base.network.models, setup)
        acting = None if may_act else base.network.inputs
        return restated(base, network=network, cost=cost, acting=acting)

    @cached_property
    def _networks(self) -> dict[str, Network]:
        return _networks_by_node(self.members)

    def warn_of_targets(self) -> None:
        """Warn of candidates that some members lack, and of those whose effect outlasts them."""
        setup, lasting, lacking = self.setup_of(self.prices), dict[str, None](), dict[str, None]()
        for problem in self.members.problems:
            lasting |= dict.fromkeys(lasting_changes(problem, setup))
            lacking |= dict.fromkeys(n for n in setup.targets if n not in problem.network.names)
        if lasting:
            warn(lasting_note([self._networks[node].labels[node] for node in lasting]))
        for node in lacking:
            members = zip(self.members.names, self.members.problems, strict=True)
            names = [name for name, problem in members if node not in problem.network.names]
            warn(f"no drug acts on {node} in the members that lack it: {joined(names)}")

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
        return _candidate(self._networks, {**self.inhibit, **self.activate}, written, "targets")

    def label(self, name: str) -> str:
        """Return what tables and plots call a candidate."""
        node = self.inhibit.get(name) or self.activate[name]
        return intervention_label(name, node, self._networks[node].labels)

    def idle_candidates(self) -> set[str]:
        """Return the candidates that cannot affect the cost or the constraints in any set."""
        if self.problem.objective.stops_at_target and any(self.prices.values()):
            return set()  # what holding one costs would still have to be found
        idle = set(self.prices)
        members = (
            self.planning.members
            if self.planning
            else self.members_with(tuple(self.prices), may_act=False)
        )
        spared = self.planning.options.spared if self.planning else ()
        for problem in (*members.problems, *spared):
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
    excluded = set(_nodes(members, exclude, "exclude"))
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
            nodes = _nodes(members, written, option)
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
        members,
        candidates[0],
        candidates[1],
        _prices(_networks_by_node(members), price, node_of),
        time_limit,
    )


def _networks_by_node(members: Members) -> dict[str, Network]:
    """Return each node of any member, with the first network that has it."""
    networks = [problem.network for problem in reversed(members.problems)]
    return {node: network for network in networks for node in network.own_nodes}


def _nodes(members: Members, written: Any, option: str) -> list[str]:
    """Return the ids of the nodes that an option names, refusing those that cannot be targets."""
    nodes = []
    for name in as_names(written, option, ProblemError):
        networks = (
            problem.network for problem in members.problems if name in problem.network.names
        )
        network = next(networks, members.first.network)
        node = network.names.find(name, ProblemError, option)
        if node in network.inputs:
            raise ProblemError(f'{option}: "{node}" is an input, not a node')
        if node in network.memory:
            raise ProblemError(f'{option}: "{node}" only records the past or the time')
        nodes.append(node)
    return nodes


def _candidate(
    networks: Mapping[str, Network], node_of: Mapping[str, str], written: object, place: str
) -> str:
    """Return the candidate that a user names, by its node's id or label."""
    known = {
        intervention_label(name, node, networks[node].labels): name
        for name, node in node_of.items()
    }
    known |= {name: name for name in node_of}
    if not isinstance(written, str) or written not in known:
        raise ProblemError(f"{place}: {unknown('candidate', written, known)}")
    return known[written]


def _prices(
    networks: Mapping[str, Network], price: Any, node_of: Mapping[str, str]
) -> dict[str, Fraction]:
    """Return the price of each candidate, which is 0 for one that a dict leaves out."""
    if not isinstance(price, Mapping):
        return dict.fromkeys(node_of, read_weight(price, "price"))
    return dict.fromkeys(node_of, Fraction(0)) | {
        _candidate(networks, node_of, name, "price"): read_weight(value, f'price of "{name}"')
        for name, value in price.items()
    }
