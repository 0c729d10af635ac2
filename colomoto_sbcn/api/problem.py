"""Define `Problem`: a network, where it starts, what is costly and what is forbidden."""

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from types import MappingProxyType
from typing import Any

from ..display.html import as_html
from ..display.wording import lasting_note
from ..errors import ProblemError, count_of, errors_at, warn
from ..model.arguments import read_path
from ..model.culture import CELLS, CULTURE_KEYS, RatesOrEvent, read_culture
from ..model.dynamics import DYNAMICS_KEYS, read_dynamics, read_rates
from ..model.moves import stated_noise
from ..model.objective import OBJECTIVE_KEYS, read_objective
from ..model.problem import ControlProblem, StepFunction
from ..model.signals import lasting_changes
from ..model.states import as_plain_data, is_keyed
from ..model.stating import build_problem
from ..readers.problem_file import NETWORK_KEYS, ProblemFile, read_problem_file
from ..solver import check_sensors
from .calls import CallError, public_methods, stray_keyword
from .network import SwitchedNetwork, load, network_record

_KEPT_KEYS = (
    "cost", "constraints", "max_active", "sensors", *DYNAMICS_KEYS, *OBJECTIVE_KEYS, *CULTURE_KEYS,
    "pharmacology",
)  # fmt: skip


@public_methods
class Problem:
    """States an optimal control problem: least cost, by default per step in the long run.

    Parameters
    ----------
    net
        A network from `load`.
    initial
        A list of the nodes that are on; a dict of levels, with ``"*"`` for any; a string of levels;
        a list of such states or hypercubes; or ``"all"``. Or a distribution: ``"random"``, or a
        dict with values such as ``{0: 0.7, 1: 0.3}``. Or the name of one of ``net.named_states``.
    cost
        Maps expressions to weights. A step costs the sum of the weights of those that hold;
        ``"level(X)"`` costs its weight times X's level. Or a function of
        ``(state, inputs, mode)``, which is far slower. With a `terminal_cost` it may be left out.
    constraints
        Expressions, or such functions, that must hold at every step.
    max_active
        The most inputs that may be non-zero at once.
    others
        The level of the nodes that `initial` leaves out: 0, ``"*"`` for any, or ``"random"``.
        With ``"istate"`` they start as a MaBoSS model's ``.cfg`` says.
    updating
        ``"synchronous"``, or ``"asynchronous"``: continuous time, as in MaBoSS. The default is
        synchronous, except for a MaBoSS model. If its ``.cfg`` sets ``discrete_time``, there is
        no default.
    rates
        Under asynchronous updating, by node: one rate, or ``[up, down]``. The default is 1.
    switching
        The probability of each mode, if chance draws it after the controller has acted.
    disturbances
        By node: the probability that its rule is 1 at an update, and not 0.
    noise
        The probability that each Boolean node flips in a step, or its rate of flipping. Under
        asynchronous updating it may also go by node: one rate, or ``[up, down]``.
    sensors
        The only nodes that the law may read. ``[]`` leaves constant treatments.
    target
        An expression. The cost is then what is paid until it first holds, which it surely must.
        With `horizon`, it must hold at the last step.
    horizon
        A number of steps, or under asynchronous updating a time. The cost is summed up to it.
        For a UPMaBoSS model the default is its ``steps`` times its ``max_time``.
    terminal_cost
        As `cost`, paid once in the state where a run ends.
    discount
        Above 0 and below 1. The cost is then the sum of ``discount**t`` times that of step t.
    worst_case
        Whether an adversary, who sees the action, picks among the outcomes of chance.
    interval
        The steps or the time for which each action is held, such as between changes of medium.
        For a UPMaBoSS model the default is its ``max_time``.
    washout
        How long the cells go untreated after the horizon, before `terminal_cost` is read. With
        ``"settled"``, its long-run mean is read.
    division, death
        Each maps expressions to rates, and a cell divides or dies at the sum of those that hold.
        Or it is one expression: a cell divides each time that it turns true, or dies as soon as it
        is true. Each living cell then pays the term ``"cells"`` and the terms on its nodes. The
        default cost is the count at the end, or without a horizon the growth rate.
    preculture
        How long the cells grow in plain medium before time 0, or ``"settled"``.
    time_unit
        A label for reports and plots, such as ``"h"``. Nothing is converted.
    pharmacology
        A table by Boolean input, as in ``{"X_off": {"ec50": 2, "half_life": 8, "unit": "uM"}}``,
        which may also have ``hill`` and ``max_effect``. The dose of such an input is a
        concentration, which sets the share of the time for which it is on in each cell.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> Problem(net, initial=["A"], cost={"!A": 4, "B_off": 0.5}).cost["B_off"]
    Fraction(1, 2)
    """

    def __init__(
        self,
        net: SwitchedNetwork,
        *,
        initial: Any,
        cost: Mapping[str, Any] | StepFunction | None = None,
        constraints: Iterable[str | StepFunction] | str | StepFunction = (),
        max_active: int | None = None,
        others: int | str | None = None,
        updating: str | None = None,
        rates: Mapping[str, Any] | None = None,
        switching: Mapping[str, Any] | None = None,
        disturbances: Mapping[str, Any] | None = None,
        noise: Any = None,
        sensors: Iterable[str] | None = None,
        target: str | None = None,
        horizon: Any = None,
        terminal_cost: Mapping[str, Any] | None = None,
        discount: Any = None,
        worst_case: bool = False,
        interval: Any = None,
        washout: Any = None,
        division: Mapping[str, Any] | str | None = None,
        death: Mapping[str, Any] | str | None = None,
        preculture: Any = None,
        time_unit: str | None = None,
        pharmacology: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        if not isinstance(net, SwitchedNetwork):
            raise ProblemError(f"Problem needs a network from load(), not a {type(net).__name__}")
        network = network_record(net)
        updates = next(iter(network.updates.values()), None)
        culture = read_culture(division, death, preculture, time_unit)
        culture = replace(culture, is_updated=bool(updates))
        if cost is None and terminal_cost is None and not culture.grows:
            raise CallError("Problem() needs cost= or terminal_cost=. See help(Problem).")
        is_default = culture.grows and not any(map(_has_terms, (cost, terminal_cost)))
        self._network = net
        self._written = {
            "initial": _snapshot(as_plain_data(initial)),
            "others": others,
            "updating": updating,
            "noise": _snapshot(noise),
        }
        if updates:  # a copy on another network takes that one's times
            self._written |= {"horizon": horizon, "interval": interval}
            horizon = updates.steps * updates.max_time if horizon is None else horizon
            interval = updates.max_time if interval is None else interval
        if is_default:  # a copy without a horizon must not inherit the count
            self._written["terminal_cost"] = None
            terminal_cost = None if horizon is None else {CELLS: 1}
        self._record = build_problem(
            network,
            initial=self._written["initial"],
            cost={} if cost is None else cost,
            constraints=constraints,
            max_active=max_active,
            dynamics=read_dynamics(network, updating, rates, switching, disturbances, noise),
            others=others,
            sensors=sensors,
            objective=read_objective(
                target, horizon, terminal_cost, discount, worst_case, interval, washout
            ),
            culture=culture,
            pharmacology=pharmacology,
        )
        check_sensors(self._record)
        lasting = lasting_changes(self._record)
        if lasting:
            warn(lasting_note([network.labels[node] for node in lasting]))
        models = self._record.network.models.values()
        if not self._record.dynamics.is_asynchronous and any(model.rates for model in models):
            warn("synchronous updating ignores the model's rates")

    def replace(self, **keys: Any) -> "Problem":
        """Return a copy with some of the keywords changed, each as a whole.

        Parameters
        ----------
        **keys
            Any keywords of `Problem`, or ``net``.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> example("tlgl").replace(updating="asynchronous").updating
        'asynchronous'
        """
        current: dict[str, Any] = {key: getattr(self, key) for key in _KEPT_KEYS}
        current |= {"net": self.network, **self._written}
        for key in keys:
            if key in NETWORK_KEYS:
                raise CallError(f"{key} is a keyword of load(). Use replace(net=load(...)).")
            if key not in current:
                raise stray_keyword("Problem.replace", key, current)
        if keys.keys() != {"rates"} or self._record.updates:
            return Problem(**current | keys)
        # Nothing else depends on the rates, and a fit changes them many times.
        changed, record = copy.copy(self), self._record
        rates = read_rates(record.network.as_loaded, keys["rates"], record.dynamics.updating)
        changed._record = replace(record, dynamics=replace(record.dynamics, rates=rates))  # noqa: SLF001
        return changed

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Problem":
        """Read a TOML problem file.

        Parameters
        ----------
        path
            The file. Paths in it are relative to its folder.

        Examples
        --------
        >>> from pathlib import Path
        >>> lines = ['model = { A = "!A" }', "initial = []", "cost = { A = 1 }"]
        >>> _ = Path("problem.toml").write_text("\\n".join(lines))
        >>> Problem.load("problem.toml").network.nodes
        ('A',)
        """
        written = read_problem_file(read_path(path))
        if written.cohort_keys:
            warn(
                f"{path}: the table [cohort] is left out, with all that its members have of their "
                "own. To have it, use Cohort.load()."
            )
        warn_of_spare(written, path)
        return problem_in(written, path)

    @property
    def network(self) -> SwitchedNetwork:
        """Return the network to be controlled."""
        return self._network

    @property
    def initial(self) -> tuple[dict[str, Any], ...]:
        """Return the initial states as disjoint hypercubes.

        Each gives every node a level, a list of levels or ``"*"``. A distribution is one dict, with
        the probability of each level.
        """
        return self._record.initial

    @property
    def cost(self) -> Mapping[str, Fraction] | StepFunction:
        """Return the weight of each expression in the cost, or the cost function."""
        cost = self._record.cost
        return cost if callable(cost) else MappingProxyType(cost)

    @property
    def constraints(self) -> tuple[str | StepFunction, ...]:
        """Return the expressions and functions that must hold at every step."""
        return self._record.constraints

    @property
    def max_active(self) -> int | None:
        """Return the most inputs that may be non-zero at once, or None for no limit."""
        return self._record.max_active

    @property
    def updating(self) -> str:
        """Return ``"synchronous"`` or ``"asynchronous"``."""
        return self._record.dynamics.updating

    @property
    def rates(self) -> Mapping[str, tuple[Fraction, Fraction]]:
        """Return the rates up and down of the nodes that were given them."""
        return MappingProxyType(self._record.dynamics.rates)

    @property
    def switching(self) -> Mapping[str, Fraction]:
        """Return the probability of each mode, which is empty unless chance draws the mode."""
        return MappingProxyType(self._record.dynamics.switching)

    @property
    def disturbances(self) -> Mapping[str, Fraction]:
        """Return, for each disturbed node, the probability that its rule is 1 at an update."""
        return MappingProxyType(self._record.dynamics.disturbances)

    @property
    def noise(self) -> Fraction | Mapping[str, tuple[Fraction, Fraction]]:
        """Return the probability or the rate of a Boolean node's flips, or the rates by node."""
        noise = stated_noise(self._record)
        return MappingProxyType(noise) if isinstance(noise, dict) else noise

    @property
    def sensors(self) -> tuple[str, ...] | None:
        """Return the only nodes that the law may read, or None if it may read all."""
        return self._record.sensors

    @property
    def target(self) -> str | None:
        """Return the expression that a run must reach, or None."""
        return self._record.objective.target

    @property
    def horizon(self) -> int | Fraction | None:
        """Return the number of steps or the time over which costs are summed, or None."""
        return self._record.objective.horizon

    @property
    def terminal_cost(self) -> Mapping[str, Fraction]:
        """Return the weight of each expression that is paid for once, where a run ends."""
        return MappingProxyType(self._record.objective.terminal_cost)

    @property
    def discount(self) -> Fraction | None:
        """Return the factor by which each step counts less than the one before, or None."""
        return self._record.objective.discount

    @property
    def worst_case(self) -> bool:
        """Tell whether an adversary picks among the outcomes of chance."""
        return self._record.objective.worst_case

    @property
    def interval(self) -> int | Fraction | None:
        """Return the steps or the time for which each action is held, or None if none is given."""
        return self._record.objective.interval

    @property
    def washout(self) -> int | Fraction | str | None:
        """Return the untreated time after the horizon, ``"settled"``, or None."""
        return self._record.objective.washout

    @property
    def division(self) -> RatesOrEvent | None:
        """Return the rate of division that each expression adds, the event, or None."""
        return _read_only(self._record.culture.division)

    @property
    def death(self) -> RatesOrEvent | None:
        """Return the rate of death that each expression adds, the event, or None."""
        return _read_only(self._record.culture.death)

    @property
    def preculture(self) -> int | Fraction | str | None:
        """Return the time in plain medium before time 0, ``"settled"``, or None."""
        return self._record.culture.preculture

    @property
    def time_unit(self) -> str | None:
        """Return the label of the unit of time, or None."""
        return self._record.culture.time_unit

    @property
    def pharmacology(self) -> Mapping[str, Mapping[str, Any]]:
        """Return the keys of each input with pharmacology, without those at their defaults."""
        table = self._record.pharmacology
        return MappingProxyType({n: MappingProxyType(own.as_written()) for n, own in table.items()})

    def __repr__(self) -> str:
        network, is_timed = self.network, self._record.dynamics.is_asynchronous
        facts = [
            count_of(len(network.nodes), "node"),
            count_of(len(network.inputs), "input"),
            count_of(len(network.modes), "mode"),
            count_of(len(self.constraints), "constraint"),
            count_of(self._record.initial_count, "initial state"),
        ]
        if is_timed:
            facts.append("asynchronous")
        return f"<Problem: {', '.join(facts)}>"

    def _repr_html_(self) -> str:
        from ..display.cards import problem_sheet

        return as_html(problem_sheet(self._record))


def warn_of_spare(written: ProblemFile, path: object) -> None:
    """Warn that a problem does not hold its file's cells to spare, so that no plan ignores them."""
    if written.spare:
        warn(
            f"{path}: the table [spare] is for the command. In Python, give "
            "plan(problem, spare=problem.replace(...))."
        )


def problem_in(written: ProblemFile, path: object) -> Problem:
    """Make the problem that the file at `path` states."""
    with errors_at(path):
        return Problem(load(written.model, **written.network_keys), **written.problem_keys)


def _has_terms(cost: object) -> bool:
    return cost is not None and not (isinstance(cost, Mapping) and not cost)


def _read_only(written: RatesOrEvent | None) -> RatesOrEvent | None:
    return MappingProxyType(written) if isinstance(written, Mapping) else written


def _snapshot(written: Any, depth: int = 3) -> Any:
    """Return a copy that the caller's later changes do not reach."""
    if depth and is_keyed(written):
        return {key: _snapshot(value, depth - 1) for key, value in written.items()}
    if depth and isinstance(written, list):
        return [_snapshot(item, depth - 1) for item in written]
    return written


def problem_record(problem: object) -> ControlProblem:
    """Return the record behind a public problem, and refuse anything that is not one."""
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"a Problem is needed, not a {type(problem).__name__}. Make one with Problem(net, ...) "
            "or Problem.load(path)."
        )
    return problem._record  # noqa: SLF001


def public_problem(record: ControlProblem, made_from: Problem | None = None) -> Problem:
    """Wrap a record as a public problem, without checking it again.

    If the count is only the default cost of the problem that it was `made_from`, it stays so.
    """
    problem = Problem.__new__(Problem)
    problem._network, problem._record = SwitchedNetwork(record.network.as_loaded), record  # noqa: SLF001
    problem._written = {  # noqa: SLF001
        "initial": record.whole_initial,
        "others": None,
        "updating": record.dynamics.updating,
        "noise": None if record.dynamics.noiseless else stated_noise(record),
    }
    if made_from and "terminal_cost" in made_from._written:  # noqa: SLF001
        problem._written["terminal_cost"] = None  # noqa: SLF001
    return problem
