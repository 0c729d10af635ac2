"""Read which parameters are free, and make a problem ready to have them changed."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

from ..advice import either, setting
from ..errors import LimitError, ProblemError, errors_at, joined, shorten, unknown
from ..model.cohort import Members, with_rate_factors
from ..model.measurements import Measurements
from ..model.memory import start_node
from ..model.moves import noisy_nodes
from ..model.network import as_names, input_named
from ..model.numbers import INSTANT_RATE
from ..model.pharmacology import Pharmacology
from ..model.populations import varying_nodes
from ..model.problem import ControlProblem
from ..model.signals import unregulated_nodes
from ..model.stating import restated
from ..system.reduction import reduce
from ..system.system import stochastic_system_of
from .parameters import (
    GROWTH,
    KINDS,
    NOISE,
    PHARMACOLOGY,
    RATES,
    STARTS,
    Parameter,
    Parameters,
    value_in,
)
from .predictions import Plate

MAX_PARAMETERS = 1000

_PHARMACOLOGY_KEYS = ("ec50", "hill", "max_effect", "half_life")
_FEWEST_DOSES_FOR_HILL = 3
# A value of 0 or 1 cannot be moved by a factor, so the fit starts a little off it.
# With less noise, the runs seldom leave the model's own paths, and show no slope toward others.
_FIRST_NOISE, _FIRST_START, _FIRST_EFFECT = Fraction(1, 20), Fraction(1, 20), Fraction(9, 10)
_FIRST_GROWTH = Fraction(1, 10)
"""As a share of the highest rate of division or death."""


def free_parameters(members: Members, data: Measurements, written: object) -> Parameters:
    """Return the parameters that `free` names, with the members at their first values."""
    holders = defaultdict[Parameter, dict[int, None]](dict)
    for member, own in _listed(members, data, written):
        holders[own][member] = None
    sharing = _Sharing(members, data, holders)
    named = [own for key in holders for own in sharing.shared(key)]
    if not named:
        raise ProblemError("free: the problem has no such parameter to fit")
    nodes, inputs = _what_matters(_all_made_ready(members, named), data)

    def matters(own: Parameter) -> bool:
        return own.kind == GROWTH or own.name in (inputs if own.kind == PHARMACOLOGY else nodes)

    moving = [own for own in named if matters(own)]
    if not moving:
        raise ProblemError("free: none of these parameters can influence what was measured")
    if len(moving) > MAX_PARAMETERS:
        raise LimitError(
            f"free: {len(moving):,} parameters can influence what was measured, above the limit "
            f"of {MAX_PARAMETERS:,}",
            remedy=either(
                python='Name some, as in free={"rates": ["A", "B"]}.',
                command="Name some, as in --free rates=A,B.",
            ),
        )
    by_member = [own for key in filter(matters, holders) for own in sharing.by_member(key)]
    if len(by_member) <= MAX_PARAMETERS:
        moving = by_member
    idle = [own for own in named if not matters(own)]
    return Parameters(members, _all_made_ready(members, moving), moving, idle)


class _Sharing:
    """Decides which members a parameter moves, among the `holders` that have it."""

    def __init__(
        self, members: Members, data: Measurements, holders: Mapping[Parameter, Collection[int]]
    ) -> None:
        self._problems, self._holders = members.problems, holders
        measured = {own.member for own in data.conditions}
        self._is_pooled = None in measured
        self._apart = measured - {None}

    def shared(self, parameter: Parameter) -> list[Parameter]:
        """Return the parameter as one number of all members, unless it moves none."""
        moved = self._moved(parameter, self._holders[parameter])
        unmoved = frozenset(range(len(self._problems))).difference(moved)
        return [parameter._replace(unmoved=unmoved)] if moved else []

    def by_member(self, parameter: Parameter) -> list[Parameter]:
        """Give members that were measured apart their own growth and response to drugs."""
        if len(self._apart) < 2 or parameter.kind not in (GROWTH, PHARMACOLOGY):
            return self.shared(parameter)
        holders = sorted(self._holders[parameter])
        groups = [[member] for member in holders if member in self._apart]
        groups.append([member for member in holders if member not in self._apart])
        moved = (self._moved(parameter, group) for group in groups)
        return [parameter._replace(members=tuple(own)) for own in moved if own]

    def _moved(self, parameter: Parameter, group: Collection[int]) -> list[int]:
        """Leave a value that no factor can move as it is, unless all the data are of such values.

        So a clone that cannot die stays so, while noise that no member has yet is given to all.
        """
        is_share = parameter.key in ("on", "max_effect")
        values = {member: value_in(self._problems[member], parameter) for member in group}
        inside = [own for own, value in values.items() if value and not (is_share and value == 1)]
        measured = {own for own in group if self._is_pooled or own in self._apart}
        return list(group) if measured and measured.isdisjoint(inside) else inside


def _listed(
    members: Members, data: Measurements, written: object
) -> Iterator[tuple[int, Parameter]]:
    """Yield each parameter that `free` names, with each member that has it."""
    if isinstance(written, list | tuple) and any(isinstance(own, Mapping) for own in written):
        for own in written:
            yield from _listed(members, data, own)
        return
    if not isinstance(written, Mapping):
        written = dict.fromkeys(as_names(written, "free", ProblemError), True)
    if not written:
        raise ProblemError(f"free must name some of {joined(KINDS)}")
    doses = _doses_in(data)
    for kind, names in written.items():
        if kind not in KINDS:
            raise ProblemError(f"free: {unknown('kind of parameter', kind, KINDS)}")
        with errors_at(f'free: "{kind}"'):
            for name in _one_by_one(kind, names):
                if kind == PHARMACOLOGY:
                    find = partial(_of_pharmacology, data=data, doses=doses, written=name)
                elif kind == GROWTH:
                    find = partial(_of_growth, written=name)
                else:
                    find = partial(_of_nodes, kind=kind, written=name)
                yield from _in_any_member(members, find)


def _one_by_one(kind: str, names: Any) -> list[Any]:
    """Split what is written for one kind into its names. None stands for all."""
    if names is False:
        return []
    if names is True or names is None or (isinstance(names, str) and names == "all"):
        return [None]
    if kind == PHARMACOLOGY and isinstance(names, Mapping):
        return [{label: None if keys is True else keys} for label, keys in names.items()]
    return [[name] for name in as_names(names, "it", ProblemError)]


def _in_any_member(
    members: Members, find: Callable[[ControlProblem], Iterable[Parameter]]
) -> Iterator[tuple[int, Parameter]]:
    """Yield what is found in each member. It is an error only if it is one in all of them."""
    errors = []
    for member, problem in enumerate(members.problems):
        try:
            with members.errors_of(member):
                found = list(find(problem))
        except ProblemError as error:
            errors.append(error)
        else:
            yield from ((member, own) for own in found)
    if len(errors) == len(members):
        raise errors[0]


def _of_nodes(problem: ControlProblem, kind: str, written: object) -> Iterator[Parameter]:
    network = problem.network
    if kind != STARTS and not problem.dynamics.is_asynchronous:
        raise ProblemError('it needs updating="asynchronous", as a synchronous step has no rates')
    held = {*network.setup.fixed, *network.forced}
    nodes = [node for node in network.own_nodes if node not in held and network.max_levels[node]]
    if kind == RATES:
        idle = set(network.ruleless_nodes) - set(network.setup.targets)
        idle -= problem.dynamics.disturbances.keys()
        nodes = [node for node in nodes if node not in idle | varying_nodes(network)]
    elif kind == NOISE:
        nodes = [node for node in nodes if network.max_levels[node] == 1]
    if written is not None:
        names = as_names(written, "it", ProblemError)
        named = [network.names.find(name, ProblemError) for name in names]
        for node in set(named).difference(nodes):
            raise ProblemError(f'"{node}" has no {kind} that could be fitted')
        nodes = named
    elif kind == STARTS:  # the other nodes soon forget their starts
        open_ = {n for factor in problem.distribution or () for n in factor.nodes}
        open_ = {node for node in open_ if 0 < value_in(problem, Parameter(kind, node, "on")) < 1}
        open_.update(unregulated_nodes(network))
        nodes = [node for node in nodes if node in open_] or nodes
    for node in nodes:
        for key in ["on"] if kind == STARTS else ["up", "down"]:
            own = Parameter(kind, node, key)
            if kind != RATES or 0 < value_in(problem, own) < INSTANT_RATE:
                yield own


def _of_growth(problem: ControlProblem, written: object) -> Iterator[Parameter]:
    tables = {"division": problem.culture.division, "death": problem.culture.death}
    terms = [
        Parameter(GROWTH, text, key)
        for key, table in tables.items()
        if isinstance(table, Mapping)
        for text in table
    ]
    if not terms:
        example = setting("division", {"X": 0.02})
        raise ProblemError(
            f"the problem has no rates of division or death, as in {example}. An event "
            'happens at the "rates" of its nodes.'
        )
    if written is None:
        yield from terms
        return
    for name in as_names(written, "it", ProblemError):
        named = [own for own in terms if name in (own.name, own.key)]
        if not named:
            raise ProblemError(unknown("term", name, [own.name for own in terms] + list(tables)))
        yield from named


def _of_pharmacology(
    problem: ControlProblem, data: Measurements, doses: Mapping[str, set[Any]], written: Any
) -> Iterator[Parameter]:
    network = problem.network
    if written is None:
        given = (name for name in network.inputs if name in doses or name in problem.pharmacology)
        written = [name for name in given if network.max_levels[name] == 1]
    if not isinstance(written, Mapping):
        written = dict.fromkeys(as_names(written, "it", ProblemError))
    for label, keys in written.items():
        name = input_named(network, label)
        own = problem.pharmacology.get(name, Pharmacology())
        if keys is None:
            keys = ["ec50"] if own.ec50 else []
            if own.ec50 and len(doses.get(name, ())) >= _FEWEST_DOSES_FOR_HILL:
                keys.append("hill")
            if own.max_effect > 0 and (own.max_effect < 1 or not own.ec50):
                keys.append("max_effect")
            if own.half_life and _is_ever_lowered(problem, data, name):
                keys.append("half_life")
        for key in as_names(keys, f'"{label}"', ProblemError):
            if key not in _PHARMACOLOGY_KEYS:
                raise ProblemError(f'"{label}": {unknown("key", key, _PHARMACOLOGY_KEYS)}')
            needed = "ec50" if key == "hill" else key
            if getattr(own, needed) is None:
                raise ProblemError(
                    f'"{shorten(str(label))}" has no {needed} to start from. Give the problem a '
                    "guess in pharmacology."
                )
            yield Parameter(PHARMACOLOGY, name, key)


def _doses_in(data: Measurements) -> dict[str, set[Any]]:
    doses: dict[str, set[Any]] = {}
    for treatment in {condition.treatment for condition in data.conditions}:
        for name, dose in (pair for phase in treatment.phases for pair in phase.dosing.doses):
            doses.setdefault(name, set()).add(dose)
    return doses


def _is_ever_lowered(problem: ControlProblem, data: Measurements, name: str) -> bool:
    treatments = {own.treatment for own in data.conditions if name in own.treatment.drugs}
    is_stopped = any(own.changes or not own.repeats for own in treatments)
    return is_stopped or bool(treatments and problem.objective.washout)


def _what_matters(members: Members, data: Measurements) -> tuple[set[str], Collection[str]]:
    """Return the nodes and the inputs that can influence what was measured."""
    given, nodes, inputs = _doses_in(data), set[str](), set[str]()
    for wells in Plate(members, data).wells:
        system = reduce(stochastic_system_of(wells.problem), {}, inputs=given)
        nodes.update(node for node, _ in system.state)
        inputs.update(system.actions.inputs)
    return nodes, inputs


def _all_made_ready(members: Members, parameters: Sequence[Parameter]) -> Members:
    return members.with_problems(
        [
            _made_ready(problem, [own for own in parameters if own.moves(member)])
            for member, problem in enumerate(members.problems)
        ]
    )


def _made_ready(problem: ControlProblem, parameters: Sequence[Parameter]) -> ControlProblem:
    """Return the problem in which each of these parameters can be moved by a factor."""
    changes = dict[str, Any]()
    by_kind: dict[str, list[Parameter]] = {kind: [] for kind in KINDS}
    for own in parameters:
        by_kind[own.kind].append(own)
    if by_kind[NOISE]:
        changes["dynamics"] = _with_noise(problem, by_kind[NOISE])
    if by_kind[STARTS]:
        changes["initial"] = _with_open_starts(problem, by_kind[STARTS])
    table = dict(problem.pharmacology)
    for own in by_kind[PHARMACOLOGY]:
        drug = table.setdefault(own.name, Pharmacology())
        if own.key == "max_effect" and drug.max_effect == 1:
            table[own.name] = replace(drug, max_effect=_FIRST_EFFECT)
    changes["pharmacology"] = {name: drug.as_written() for name, drug in table.items()}
    changes["culture"] = _with_growth(problem, by_kind[GROWTH])
    ready = restated(problem, **changes)
    return with_rate_factors(ready, {own.name: (1, 1) for own in by_kind[RATES]})


def _with_noise(problem: ControlProblem, parameters: Sequence[Parameter]) -> Any:
    dynamics = problem.dynamics
    noise = dict.fromkeys(noisy_nodes(problem), (dynamics.noise,) * 2) | {**dynamics.node_noise}
    for node in dict.fromkeys(own.name for own in parameters):
        rates = (value_in(problem, Parameter(RATES, node, key)) for key in ("up", "down"))
        first = _FIRST_NOISE * Fraction(f"{min(filter(None, rates), default=1):.3g}")
        up, down = noise.get(node, (Fraction(0), Fraction(0)))
        noise[node] = up or first, down or first
    return replace(dynamics, noise=Fraction(0), noiseless=frozenset(), node_noise=noise)


def _with_open_starts(problem: ControlProblem, parameters: Sequence[Parameter]) -> Any:
    [initial], memory = problem.whole_initial, problem.network.memory
    for own in parameters:
        chance = value_in(problem, own)
        if own.name in initial and chance in (0, 1):
            level = initial[own.name]
            other = 0 if level else problem.network.max_levels[own.name]
            initial[own.name] = {level: 1 - _FIRST_START, other: _FIRST_START}
            initial.pop(start_node(own.name), None)
            for past in memory.past:  # where it is left out, the past is as the start
                if memory.original(past) == own.name and initial.get(past) == level:
                    del initial[past]
    return initial


def _with_growth(problem: ControlProblem, parameters: Sequence[Parameter]) -> Any:
    culture = problem.culture
    first = _FIRST_GROWTH * max((abs(rate) for _, rate in problem.growth.rates), default=1)
    for own in parameters:
        table = getattr(culture, own.key)
        if isinstance(table, Mapping) and table.get(own.name) == 0:
            changes: dict[str, Any] = {own.key: {**table, own.name: first}}
            culture = replace(culture, **changes)
    return culture
