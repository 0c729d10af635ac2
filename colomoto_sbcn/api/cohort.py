"""Define `Cohort`: the patients, cell lines, mutants or models that are to get one treatment."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from ..console import printable
from ..display.html import as_html
from ..errors import ProblemError, agreeing, count_of, errors_at, joined, shorten, unknown, warn
from ..model.arguments import is_whole, read_path
from ..model.cohort import (
    Members,
    build_members,
    check_count,
    errors_of_member,
    with_expressed_rates,
    with_idle_inputs,
    with_random_rates,
)
from ..model.distributions import as_initial, held_at, on_or_off, without_nodes
from ..model.memory import start_node
from ..model.network import Network, Setup, as_names, build_network
from ..model.numbers import read_count
from ..model.populations import varying_nodes
from ..model.problem import ControlProblem
from ..model.signals import unregulated_nodes
from ..model.stating import read_fixed
from ..readers.member_table import (
    MemberTable,
    is_frame,
    is_table_name,
    read_expression,
    read_mutations,
)
from ..readers.problem_file import ProblemFile, read_problem_file
from .calls import public_methods
from .network import SwitchedNetwork, load, with_records
from .problem import Problem, problem_in, problem_record, public_problem, warn_of_spare


@public_methods
class Cohort(Mapping[str, Problem]):
    """Holds several problems by name, which `plan`, `evaluate` and `screen` treat alike.

    The members share their inputs, `updating`, `interval`, `horizon`, `washout` and `preculture`.
    Their rules, nodes, rates, starts and costs may differ. A cohort can be read like a dict. With
    `division` or `death` it is also a dish of clones, whose weights are their shares at time 0.

    Parameters
    ----------
    members
        A dict from names to problems.
    weights
        How much each member counts in a mean: a dict by name, or a list. They are scaled to sum
        to 1, and are equal by default.

    Examples
    --------
    >>> from colomoto_sbcn import evaluate, load
    >>> net = load({"Growth": "1"}, inhibit=["Growth"])
    >>> quick = Problem(
    ...     net, initial=["Growth"], updating="asynchronous", horizon=1, terminal_cost={"Growth": 1}
    ... )
    >>> cohort = Cohort({"quick": quick, "slow": quick.replace(rates={"Growth": 0.1})})
    >>> evaluate(cohort, ["Growth_off"]).members["gain"].round(3).to_dict()
    {'quick': 0.632, 'slow': 0.095}
    """

    def __init__(self, members: Mapping[str, Problem], weights: Any = None) -> None:
        if not isinstance(members, Mapping):
            raise ProblemError(
                f"a Cohort needs a dict from names to problems, not a {type(members).__name__}"
            )
        self._problems: dict[str, Problem] = _by_name(members)
        records = {}
        for name, problem in self._problems.items():
            with errors_of_member(name):
                records[name] = problem_record(problem)
        for name, network in with_idle_inputs(records).items():
            with errors_of_member(name):
                self._problems[name] = self._problems[name].replace(net=SwitchedNetwork(network))
            records[name] = problem_record(self._problems[name])
        self._record = build_members(records, weights)

    @staticmethod
    def from_models(problem: Problem, models: Any) -> "Cohort":
        """Put the problem's inputs and keys on each of several models.

        Parameters
        ----------
        problem
            What all members have in common. With ``initial="istate"``, each has its own starts.
        models
            A folder, a zip archive, a list of paths, or a dict from names to anything that `load`
            takes. A ``.cfg`` file goes with the problem's own ``.bnd``, in place of the last of its
            ``.cfg`` files. In a dict, a member may be a list of them, and later settings win.
            It may also be a dict of parameters, such as ``{"$k": 2}``. A member follows the
            ``.upp`` of its own name, or else the problem's.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> problem = Problem(load({"A": "B", "B": "1"}, inhibit=["B"]), initial=[], cost={"A": 1})
        >>> models = {"needs B": {"A": "B", "B": "1"}, "does not": {"A": "1", "B": "1"}}
        >>> Cohort.from_models(problem, models)
        <Cohort: 2 members (needs B, does not); inputs: B_off>
        """
        from ..adapters.cohorts import networks_like

        network, members = problem_record(problem).network, {}
        is_named = isinstance(models, Mapping)
        for name, own in networks_like(network, _plain(_by_name(models)) if is_named else models):
            with errors_of_member(name):
                members[name] = problem.replace(net=SwitchedNetwork(own))
        return Cohort(members)

    @staticmethod
    def from_perturbations(problem: Problem, perturbations: Any = None) -> "Cohort":
        """Make one member for each mutant, which has some nodes fixed from the start.

        Parameters
        ----------
        problem
            What all members have in common.
        perturbations
            A dict from names to the levels that they fix, with ``{}`` for the wild type. Or a list
            of names from ``problem.network.perturbations``, which by default are all taken. Or a
            DataFrame or the path of a CSV file, with a row for each member and a column for each
            node, in which an empty cell or NA leaves the node unaltered.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> problem = Problem(load({"A": "B", "B": "1"}, inhibit=["B"]), initial=[], cost={"A": 1})
        >>> Cohort.from_perturbations(problem, {"wild type": {}, "A gain": {"A": 1}})
        <Cohort: 2 members (wild type, A gain); inputs: B_off>
        """
        network, members = problem_record(problem).network, {}
        if _is_table(perturbations, problem):
            table = read_mutations(perturbations, network)
            _warn_of_strays(table.strays)
            perturbations = table.members
        if perturbations is None and not (perturbations := problem.network.perturbations):
            raise ProblemError(
                "the model's file stores no perturbations. Give them as a dict, such as "
                '{"wild type": {}, "p53 loss": {"p53": 0}}.'
            )
        if not isinstance(perturbations, Mapping):
            perturbations = {n: n for n in as_names(perturbations, "perturbations", ProblemError)}
        mutants = _Mutants(problem)
        for name, levels in _by_name(perturbations).items():
            with errors_of_member(name):
                members[name] = mutants.member(read_fixed(network.models, levels), {})
        return Cohort(members)

    @staticmethod
    def from_profiles(problem: Problem, mutations: Any = None, expression: Any = None) -> "Cohort":
        """Tailor the problem to each patient or cell line, as PROFILE does (Béal et al. 2019).

        Each table is a DataFrame or the path of a CSV file, with a row for each member and a column
        for each node. An empty cell or NA leaves the node unaltered, and so does a missing row.

        Parameters
        ----------
        problem
            What all members have in common. For `expression` its updating must be asynchronous.
        mutations
            The levels at which nodes are fixed: 0 for a loss of function, and 1 for a gain.
        expression
            Numbers x from 0 to 1. A node's rate up is multiplied by ``100 ** (2 * x - 1)``, and its
            rate down is divided by that. If nothing else regulates the node, x is also the
            probability that it starts on.

        Examples
        --------
        >>> import pandas as pd
        >>> from colomoto_sbcn import load
        >>> net = load({"A": "B", "B": "!A"})
        >>> problem = Problem(net, initial=[], cost={"A": 1}, updating="asynchronous")
        >>> table = pd.DataFrame({"A": [0.75, 0.5]}, index=["high", "typical"])
        >>> Cohort.from_profiles(problem, expression=table)["high"].rates["A"]
        (Fraction(10, 1), Fraction(1, 10))
        """
        record = problem_record(problem)
        if mutations is None and expression is None:
            raise ProblemError("from_profiles needs a table: give mutations=, expression= or both")
        if expression is not None and not record.dynamics.is_asynchronous:
            raise ProblemError(
                'expression needs updating="asynchronous", as a synchronous step has no rates'
            )
        fixed, expressed = MemberTable[int]({}, []), MemberTable[float]({}, [])
        if mutations is not None:
            with errors_at("mutations"):
                fixed = read_mutations(mutations, record.network)
        if expression is not None:
            with errors_at("expression"):
                expressed = read_expression(expression, record.network)
        names = [*{**fixed.members, **expressed.members}]
        check_count(len(names))
        _warn_of_strays([*fixed.strays, *expressed.strays])
        _warn_of_missing_rows(names, mutations=fixed.members, expression=expressed.members)
        _warn_of_varying(record, (node for own in expressed.members.values() for node in own))
        mutants, members = _Mutants(problem), {}
        for name in names:
            with errors_of_member(name):
                own = expressed.members.get(name, {})
                members[name] = mutants.member(fixed.members.get(name, {}), own)
        return Cohort(members)

    @staticmethod
    def with_random_rates(problem: Problem, fold: float, size: int, seed: int = 0) -> "Cohort":
        """Vary the rates at random, to see whether an answer depends on rates nobody has measured.

        Parameters
        ----------
        problem
            It must have asynchronous updating.
        fold
            Each node's rate up and rate down is multiplied by a factor of its own, which is
            log-uniform between ``1 / fold`` and `fold`. A node whose rates follow the population,
            in a UPMaBoSS model, keeps them.
        size
            The number of members.
        seed
            A seed always gives the same members.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> problem = example("tlgl").replace(updating="asynchronous")
        >>> list(Cohort.with_random_rates(problem, fold=3, size=3))
        ['rates_1', 'rates_2', 'rates_3']
        """
        record, size = problem_record(problem), read_count(size, "size", least=1)
        check_count(size)
        drawn = with_random_rates(record, fold, size, read_count(seed, "seed"))
        return Cohort(
            {f"rates_{n}": public_problem(own, problem) for n, own in enumerate(drawn, start=1)}
        )

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Cohort":
        """Read a TOML problem file that has a table ``[cohort]``.

        Parameters
        ----------
        path
            The file. Paths in it are relative to its folder.

        Examples
        --------
        >>> from pathlib import Path
        >>> lines = ['model = { A = "!A" }', "initial = []", "cost = { A = 1 }"]
        >>> lines += ["[cohort]", "perturbations = { wt = {}, ko = { A = 0 } }"]
        >>> _ = Path("cohort.toml").write_text("\\n".join(lines))
        >>> list(Cohort.load("cohort.toml"))
        ['wt', 'ko']
        """
        written = read_problem_file(read_path(path))
        if not isinstance(cohort := stated_in(written, path), Cohort):
            raise ProblemError(f"{path} has no table [cohort]. Read it with Problem.load().")
        warn_of_spare(written, path)
        return cohort

    def replace(self, **keys: Any) -> "Cohort":
        """Return a copy in which every member has some keywords changed.

        Parameters
        ----------
        **keys
            As for `Problem.replace`, such as ``horizon=20``.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> Cohort({"a": example("priming")}).replace(horizon=8)["a"].horizon
        8
        """
        members = {}
        for name, problem in self.items():
            with errors_of_member(name):
                members[name] = problem.replace(**keys)
        return Cohort(members, self._record.weights)

    @property
    def members(self) -> Mapping[str, Problem]:
        """Return the problems by name."""
        return MappingProxyType(self._problems)

    @property
    def weights(self) -> Mapping[str, float]:
        """Return the weight of each member. They sum to 1."""
        return MappingProxyType(dict(zip(self, map(float, self._record.weights), strict=True)))

    def __getitem__(self, name: str) -> Problem:
        if (text := _as_name(name)) not in self._problems:
            raise _NoMemberError(unknown("member", text, self._problems))
        return self._problems[text]

    def __contains__(self, name: object) -> bool:
        return _as_name(name) in self._problems

    def __iter__(self) -> Iterator[str]:
        return iter(self._problems)

    def __len__(self) -> int:
        return len(self._problems)

    def __repr__(self) -> str:
        inputs = joined(self._record.first.network.inputs) or "none"
        names = joined((shorten(name, 30) for name in self), 4)
        return printable(f"<Cohort: {count_of(len(self), 'member')} ({names}); inputs: {inputs}>")

    def _repr_html_(self) -> str:
        from ..display.cards import cohort_sheet

        return as_html(cohort_sheet(self._record))


class _NoMemberError(ProblemError, KeyError):
    """Reports a name that no member has. It is a `KeyError` too, as a dict's own is."""

    __str__ = Exception.__str__


def _as_name(key: object) -> str:
    """Return a member's name, which may be given as a whole number. Anything else gives none."""
    return str(key) if isinstance(key, str) or (is_whole(key) and abs(int(key)) < 10**100) else ""


def _by_name(written: Mapping[Any, Any]) -> dict[str, Any]:
    """Check the names of the members."""
    check_count(len(written))
    named: dict[str, Any] = {}
    for key, value in written.items():
        if not (name := _as_name(key)):
            raise ProblemError(f"a member's name must be text, not {shorten(repr(key))}")
        if name in named:
            raise ProblemError(f'two members are named "{shorten(name)}"')
        named[name] = value
    return named


def _plain(models: Mapping[str, Any]) -> dict[str, Any]:
    """Return the models, with each public network replaced by its record."""
    return {name: with_records(model) for name, model in models.items()}


def _is_table(written: object, problem: Problem) -> bool:
    """Tell a table or its path from the other forms of perturbations, such as a stored name."""
    if isinstance(written, str) and written not in problem.network.perturbations:
        return is_table_name(written) or os.path.isfile(written)  # noqa: PTH113 (it never raises)
    return isinstance(written, os.PathLike) or is_frame(written)


def _warn_of_strays(headings: Iterable[str]) -> None:
    strays = [shorten(heading) for heading in dict.fromkeys(headings)]
    if strays:
        warn(f"these columns are no nodes, and are left out: {joined(strays, 30)}")


def _warn_of_missing_rows(names: Sequence[str], **tables: Mapping[str, object]) -> None:
    """Name the members that one table lacks, since the other may just spell them differently."""
    lacks = []
    for key, members in tables.items():
        missing = [shorten(name) for name in names if name not in members]
        if members and missing:
            lacks.append(f"{key} has no row for {joined(missing)}")
    if lacks:
        warn(f"{', and '.join(lacks)}. They are taken as unaltered there.")


def _warn_of_varying(problem: ControlProblem, nodes: Iterable[str]) -> None:
    varying = sorted(varying_nodes(problem.network).intersection(nodes))
    if varying:
        warn(f"the rates of {joined(varying)} follow the population, so expression leaves them")


class _Mutants:
    """Makes the members that differ from a problem in their fixed nodes and their expression."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._record = problem_record(problem)
        self._unregulated = set(unregulated_nodes(self._record.network))
        self._networks: dict[str, Network] = {}
        """The mutants so far. Many patients have the same mutations, and can share one."""

    def member(self, levels: Mapping[str, Any], expression: Mapping[str, float]) -> Problem:
        """Return the problem on a mutant, whose fixed nodes start at their own levels."""
        network = self._record.network
        key = repr(dict(levels))
        if key not in self._networks:
            setup = network.setup.joined(Setup(fixed=levels))
            self._networks[key] = build_network(network.models, setup)
        mutant = self._networks[key]
        fixed = mutant.setup.fixed
        drawn = self._unregulated - fixed.keys()
        chances = {node: x for node, x in expression.items() if node in drawn}
        disturbances = self._problem.disturbances
        member = self._problem.replace(
            net=SwitchedNetwork(mutant),
            initial=self._start(fixed, chances),
            others=None,
            disturbances={node: p for node, p in disturbances.items() if node not in fixed},
        )
        if not expression:
            return member
        scaled = with_expressed_rates(problem_record(member), expression)
        return public_problem(scaled, member)

    def _start(self, fixed: Mapping[str, int], chances: Mapping[str, float]) -> Any:
        """Return the start with the `fixed` levels, and with the `chances` that nodes are on."""
        record = self._record
        if record.distribution:
            start = as_initial(tuple(held_at(factor, fixed) for factor in record.distribution))
        elif not chances:
            return [{**cube, **fixed} for cube in record.whole_initial]
        elif record.initial_count == 1:
            start = {**record.whole_initial[0], **fixed}
        else:
            raise ProblemError(
                f"its expression gives the probability that {joined(chances)} "
                f"{agreeing(len(chances), 'starts', 'start')} on, which cannot be mixed with a set "
                'of starts. Give one start, or initial="random".'
            )
        tops = record.network.max_levels
        drawn = tuple(on_or_off(node, tops[node], chance) for node, chance in chances.items())
        return without_nodes(start, {*chances, *map(start_node, chances)}) | as_initial(drawn)


def stated_in(written: ProblemFile, path: object) -> Problem | Cohort:
    """Make the problem that the file at `path` states, or the cohort if it has one."""
    problem, keys = problem_in(written, path), written.cohort_keys
    if not keys:
        return problem
    with errors_at(f"{path}: [cohort]"):
        if "models" in keys:
            cohort = Cohort.from_models(problem, keys["models"])
        elif "perturbations" in keys:
            cohort = Cohort.from_perturbations(problem, keys["perturbations"])
        elif "profiles" in keys:
            cohort = Cohort.from_profiles(problem, **keys["profiles"])
        elif "random_rates" in keys:
            cohort = Cohort.with_random_rates(problem, **keys["random_rates"])
        else:
            members = {}
            for name, own in keys["members"].items():
                with errors_of_member(name):
                    members[name] = _member_in(written, problem, own)
            cohort = Cohort(members)
        return Cohort(cohort, keys["weights"]) if "weights" in keys else cohort


def _member_in(written: ProblemFile, problem: Problem, own: Mapping[str, Any]) -> Problem:
    """Return the file's `problem` with the keys in which a member differs."""
    keys = dict(own)
    if "model" in keys or "fixed" in keys:
        network_keys = dict(written.network_keys)
        if "fixed" in keys:
            network_keys["fixed"] = keys.pop("fixed")
        keys["net"] = load(keys.pop("model", written.model), **network_keys)
    return problem.replace(**keys)


def members_record(problem: object) -> Members:
    """Return the members of a cohort, or a problem as its only member."""
    if isinstance(problem, Cohort):
        return problem._record  # noqa: SLF001
    return Members((problem_record(problem),))


def spare_record(spare: object) -> Members | None:
    """Return the members of the cells to spare, if any are given."""
    with errors_at("spare"):
        return None if spare is None else members_record(spare)


def public_members(members: Members) -> Problem | Cohort:
    """Wrap a record as a public cohort, or as a problem if it has no names."""
    problems = [public_problem(record) for record in members.problems]
    if not members.is_cohort:
        return problems[0]
    return Cohort(dict(zip(members.names, problems, strict=True)), members.weights)
