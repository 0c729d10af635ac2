"""Read the candidates of a screen, and build the problem that each set of them makes."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple
from uuid import uuid4

from ..advice import either
from ..analysis.screen_rows import Targets
from ..display.wording import lasting_note
from ..errors import LimitError, ProblemError, errors_at, joined, shorten, unknown, warn
from ..explicit.solution import Cost
from ..logic.parser import quote
from ..model.arguments import is_listing
from ..model.cohort import Members
from ..model.network import (
    Network,
    Setup,
    activator,
    as_names,
    build_network,
    inhibitor,
    input_named,
    intervention_label,
    interventions_of,
)
from ..model.numbers import read_count, read_weight
from ..model.plan_options import PlanOptions, read_plan_options
from ..model.problem import ControlProblem, StepFunction, read_step_cost
from ..model.schedule import Dosing, dosing_of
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
    drugs: tuple[str, ...] = ()
    """The candidates that are inputs of the network already. They make the screen a panel's."""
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

    @cached_property
    def holds_each_set(self) -> bool:
        """Tell whether the only choice in a row is which of its drugs to hold throughout.

        The best use of a set is then to hold one of its subsets, and each has a row of its own.
        """
        if not self.drugs or self.planning is None:
            return False
        options = self.planning.options
        is_constant = options.max_changes == 0 or options.intervals == 1
        has_one_dose = all(
            options.doses[name] == tuple(dose for _, dose in self.held((name,)).doses)
            for name in self.prices
        )
        has_mode = any(problem.picks_mode for problem in self.members.problems)
        return is_constant and has_one_dose and not (has_mode or options.spare)

    def held(self, targets: Targets) -> Dosing:
        """Return the dosing of a `held_cost` by `plan`: of a panel's drug, the highest on offer."""
        assert self.planning is not None
        offered = self.planning.options.doses
        return dosing_of(
            {name: max(offered[name], default=0) if name in self.drugs else 1 for name in targets}
        )

    def left_out(self, targets: Targets) -> list[str]:
        """Return the inputs that stay at 0 in the row of `targets`."""
        own = self.problem.network.inputs if self.drugs else ()
        return [name for name in dict.fromkeys([*own, *self.prices]) if name not in targets]

    def sets(self, size: object) -> list[Targets]:
        """Return every set of up to `size` candidates, from the empty one up."""
        sizes = range(min(read_count(size, "size"), len(self.prices)) + 1)
        if sum(math.comb(len(self.prices), k) for k in sizes) > MAX_SETS:
            raise LimitError(
                f"{len(self.prices):,} candidates give more than the limit of {MAX_SETS:,} sets. "
                f"Lower {either(python='size', command='--size')}, or name fewer candidates."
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
        members, options = self.planning.members, self.options_for(targets)
        nodes, problems = self.setup_of(targets).targets, (*members.problems, *options.spared)
        models = (model for problem in problems for model in problem.network.models.values())
        if any(n in m.max_levels and n not in m.targets for m in models for n in nodes):
            members = self.members_with(targets)  # in which those signals return to their start
            keys = options.as_keywords(members.first.network.inputs)
            return members, read_plan_options(members, spare=self.spare_with(targets), **keys)
        return members, options

    def options_for(self, targets: Targets) -> PlanOptions:
        """Return the options of `plan`, with no dose on offer of the inputs that are left out."""
        assert self.planning is not None
        options = self.planning.options
        withheld = dict.fromkeys(self.left_out(targets), ())
        return replace(options, doses={**options.doses, **withheld})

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
        further node for each whose start is open, and a panel keeps all of its inputs.
        """
        base, prices = base or self.problem, {name: self.prices[name] for name in targets}
        if self.drugs and may_act:
            base = self._with_only(base, targets)
        added = self.setup_of(targets)
        absent = {
            n: self._networks[n].max_levels[n] for n in added.targets if n not in base.network.names
        }
        setup = base.network.setup.joined(replace(added, absent=absent))
        cost: Any = base.cost
        if callable(cost):
            cost = partial(_priced, cost, prices)
        else:
            cost = dict(cost)
            for name, price in prices.items():
                cost[quote(name)] = cost.get(quote(name), 0) + price
        network = build_network(base.network.models, setup)
        acting = None if may_act else base.network.inputs
        return restated(base, network=network, cost=cost, acting=acting)

    def _with_only(self, base: ControlProblem, targets: Targets) -> ControlProblem:
        """Return a problem whose inputs other than `targets` are gone, or else cannot be on.

        An input stays if it is a node of the model, or if more than its own price reads it.
        """
        network, cost = base.network, base.cost
        unused = [name for name in network.inputs if name not in targets]
        if not callable(cost):
            own_prices = {*unused, *map(quote, unused)}
            cost = {term: weight for term, weight in cost.items() if term not in own_prices}
            base = restated(base, cost=cost) if cost != base.cost else base
        read = network.inputs if base.has_functions else _inputs_read(base)
        staying = [name for name in unused if name in read or name in network.setup.inputs]
        kept = [name for name in network.inputs if name in staying or name not in unused]
        setup = replace(network.setup.only(kept), fixed=network.setup.fixed)
        still_used = {*setup.inputs, *setup.targets}
        absent = {node: top for node, top in network.setup.absent.items() if node in still_used}
        changes: dict[str, Any] = {
            "network": build_network(network.models, replace(setup, absent=absent))
        }
        if staying and self.planning is None:  # a plan is offered no dose of them instead
            changes["constraints"] = (*base.constraints, *(f"!{quote(n)}" for n in staying))
            if base.max_active is None or base.max_active > len(targets):
                changes["max_active"] = len(targets)  # so that few actions have to be listed
        return restated(base, **changes)

    @cached_property
    def charged(self) -> set[str]:
        """Return the panel's drugs that the problem's own cost reads."""
        read = set()
        for problem in self.members.problems:
            literals = [literal for literal, _ in (*problem.terms, *problem.prices)]
            read |= {name for name, _ in problem.circuit.support(literals)}
        return read.intersection(self.drugs)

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
        network = self.problem.network
        if network.clash_among(targets):
            return False
        node_of = {**interventions_of(network.setup, {}), **self.inhibit, **self.activate}
        nodes = {node_of.get(name, name) for name in targets}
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
        return self._candidate(written, "targets")

    def _candidate(self, written: object, place: str) -> str:
        known = {self.label(name): name for name in self.prices}
        known |= {name: name for name in self.prices}
        if not isinstance(written, str) or written not in known:
            raise ProblemError(f"{place}: {unknown('candidate', written, known)}")
        return known[written]

    def priced(self, price: Any) -> "ScreenSpec":
        """Return the spec with a user's prices. A candidate that a dict leaves out costs 0."""
        if not isinstance(price, Mapping):
            return replace(self, prices=dict.fromkeys(self.prices, read_weight(price, "price")))
        prices = dict(self.prices)
        for name, value in price.items():
            prices[self._candidate(name, "price")] = read_weight(value, f'price of "{name}"')
        return replace(self, prices=prices)

    def label(self, name: str) -> str:
        """Return what tables and plots call a candidate."""
        if name in self.drugs:
            return self.problem.network.labels[name]
        node = self.inhibit.get(name) or self.activate[name]
        return intervention_label(name, node, self._networks[node].labels)

    def idle_candidates(self) -> set[str]:
        """Return the candidates that cannot affect the cost or the constraints in any set."""
        if self.problem.objective.stops_at_target and any(self.prices.values()):
            return set()  # what holding one costs would still have to be found
        idle = set(self.prices) - self.charged
        if self.planning:  # what a drug's price comes to depends on its dose
            idle -= {name for name in self.drugs if self.prices[name]}
        members = (
            self.planning.members
            if self.planning
            else self.members_with(tuple(self.prices), may_act=False)
        )
        spared = self.planning.options.spared if self.planning else ()
        for problem in (*members.problems, *spared):
            idle -= set(reduced_system(problem).actions.inputs if idle else ())
        return idle


def _inputs_read(problem: ControlProblem) -> set[str]:
    """Return the inputs that the cost, the constraints, division or death read."""
    literals = [literal for literal, _ in (*problem.terms, *problem.prices)]
    literals += [own.literal for own in problem.expressions if own.text in problem.constraints]
    literals += problem.growth.literals
    names = {name for name, _ in problem.circuit.support(literals)}
    return names.intersection(problem.network.inputs)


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
    *,
    inhibit: Any,
    activate: Any,
    drugs: Any,
    exclude: Any,
    price: Any,
    time_limit: float | None,
) -> ScreenSpec:
    """Check the options of a screen as a user gives them, and return its spec."""
    problem, network = members.first, members.first.network
    panel, exclude = _panel(problem, drugs, as_names(exclude, "exclude", ProblemError))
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
            where = "" if panel else " in every row"
            raise ProblemError(
                f'{option}: the problem already has the input "{taken[0]}"{where}. To screen it, '
                "name it in drugs."
            )
    if time_limit is None and problem.is_stochastic and problem.can_be_sampled:
        time_limit = _SECONDS_IF_STOCHASTIC
    prices = dict.fromkeys([*panel, *candidates[0], *candidates[1]], Fraction(0))
    if not prices:
        raise ProblemError(
            'there are no candidates: give inhibit or activate some nodes, or "all". To screen '
            "the problem's own inputs, give drugs."
        )
    spec = ScreenSpec(members, candidates[0], candidates[1], prices, time_limit, drugs=panel)
    return spec.priced(price)


def _panel(
    problem: ControlProblem, drugs: Any, exclude: Collection[str]
) -> tuple[tuple[str, ...], list[str]]:
    """Return the inputs that `drugs` names less those in `exclude`, and the rest of `exclude`."""
    network, inputs = problem.network, problem.network.inputs
    if isinstance(drugs, str) and drugs == "all":
        if not inputs:
            raise ProblemError(
                "drugs: the network has no inputs. Give "
                f"{either(python='load()', command='the file')} some drugs, or screen nodes with "
                "inhibit or activate."
            )
        named = list(inputs)
    elif isinstance(drugs, str | None) or (is_listing(drugs) and not isinstance(drugs, Mapping)):
        names = as_names(drugs, "drugs", ProblemError)
        with errors_at("drugs"):
            named = [input_named(network, name) for name in names]
    else:
        raise ProblemError(
            f'drugs must be a list of the network\'s inputs, or "all", not {shorten(repr(drugs))}. '
            "The targets of a drug are given to load()."
        )
    if not named:
        return (), list(exclude)
    ids = {name: network.names.find(name) for name in exclude if name in network.names}
    panel = tuple(name for name in dict.fromkeys(named) if name not in ids.values())
    return panel, [name for name in exclude if ids.get(name) not in inputs]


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
