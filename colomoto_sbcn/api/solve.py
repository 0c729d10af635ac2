"""Solve a problem, and offer the answer as a `Controller` with its `Law`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeVar

from ..analysis.baselines import Baselines
from ..analysis.result import Result
from ..console import printable
from ..display.html import as_html
from ..display.progress import Progress
from ..display.report import controller_sheet
from ..display.sheet import Sheet, as_text, table_lines
from ..display.wording import (
    TOO_STIFF,
    bound_text,
    brief,
    cost_name,
    cost_text,
    interval,
    law_table,
    rule_texts,
)
from ..errors import ProblemError, warn
from ..evaluation.answer import Answer
from ..evaluation.long_run import fates_in
from ..evaluation.trajectory import Step, feedback_gains
from ..explicit.solution import Fate
from ..model.actions import Action
from ..model.algebra import DeltaMatrix
from ..model.arguments import read_path, read_truth
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy
from ..solver import solve_problem
from ..system.reduction import reduced_system
from ..writers.capacity import require_stationary
from .calls import check_made_by, public, public_methods
from .limits import limited, read_memory_limit
from .problem import Problem, problem_record, public_problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

T = TypeVar("T", bound=SupportsFloat | None)


@public
def solve(
    problem: Problem,
    *,
    method: str = "auto",
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Progress = None,
) -> "Controller":
    """Find the feedback controller with the least cost: the long-run average, or a total.

    Parameters
    ----------
    problem
        What is costly and what is forbidden.
    method
        ``"howard"`` lists the reachable states and solves their graph. ``"karp"`` does so with
        Algorithm 2 of Gao et al., for small graphs. ``"bounds"`` searches for a controller and
        proves a lower bound without such a list. ``"auto"`` combines the first and the last.
        Karp's method takes only the plain average, without chance or sensors.
    time_limit
        In seconds. ``"bounds"``, and ``"auto"`` once it has turned to bounds, default to 60.
        ``math.inf`` lifts that. Compiling is not counted.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what the machine, container or Dask worker
        has free.
    progress
        Whether to show a bar (by default for long solves, in a terminal or notebook), or a
        function that is given a dict several times a second. That has ``stage``, ``states``,
        ``lower_bound``, ``upper_bound``, ``memory``, ``seconds`` and ``best_estimate``.

    Returns
    -------
    Controller
        Its bounds come from a checked certificate. Check ``optimal``: a search by bounds that
        meets a limit or Ctrl-C returns the best controller so far.

    Raises
    ------
    InfeasibleError
        If it is proved that no controller meets the constraints, or is sure to reach the target.
    LimitError
        If a limit is met before any controller is found.

    Examples
    --------
    >>> from colomoto_sbcn import Problem, load
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> solve(Problem(net, initial=[], cost={"!A": 4, "B_off": 0.5}))
    <Controller: average cost 1/2 (optimal)>

    References
    ----------
    Gao, Sun, Xiang, Qin and Lee, IEEE Trans. Cybernetics, 2020.
    doi:10.1109/TCYB.2020.3003552
    """
    if isinstance(problem, Mapping) and all(isinstance(own, Problem) for own in problem.values()):
        raise ProblemError(
            "solve cannot take a cohort: a feedback law reads the state of one model's cell, so "
            "each member needs its own. For one schedule for all, use plan(cohort). For one "
            "member's law, use solve(cohort[name])."
        )
    record = problem_record(problem)
    with limited(time_limit, memory_limit, progress) as budget:
        solution = solve_problem(record, reduced_system(record), method, budget)
    return Controller(
        Result(record, solution, budget.seconds, read_memory_limit(memory_limit)), problem
    )


@dataclass(frozen=True, eq=False, repr=False)
class Figures:
    """Offers the figures that a controller and an evaluation have in common."""

    _result: Answer

    @property
    def average_cost(self) -> Any:
        """Return the long-run cost of a step, or under asynchronous updating of a unit of time.

        It is None under a target, a horizon or a discount.
        """
        return self._result.average_cost

    @property
    def total_cost(self) -> Any:
        """Return the cost under a target, a horizon or a discount, and otherwise None.

        It is infinite for a treatment that may miss the target.
        """
        return self._result.total_cost

    @property
    def lower_bound(self) -> Any:
        """Return a proved lower bound on any controller's cost, or on the evaluated treatment's.

        A simulated evaluation proves nothing, so its bounds are infinite.
        """
        return self._result.value.lower

    @property
    def upper_bound(self) -> Any:
        """Return a cost that this controller or treatment does not exceed, which is proved."""
        return self._result.value.upper

    @property
    def standard_error(self) -> float:
        """Return the standard error of a simulated cost, or 0 for one that is exact.

        Where rounding leaves a computed cost in doubt, it is a proved bound on the error. It is
        infinite if a law's runs did not settle, and the cost is then the upper bound.
        """
        return self._result.value.standard_error

    @property
    def activity(self) -> "Series":
        """Return the long-run mean level of each node and input.

        ``activity.attrs["standard_error"]`` has the error of each, which is 0 where it is exact.
        """
        found, names = self._result.activity, self._result.problem.network.as_loaded.max_levels
        if not found.is_settled:
            fault = (
                "the simulated runs had not settled, so these may not be the long-run activities"
            )
            warn(fault)
        _warn_of_rounding("activities", found.error_bound)
        return level_series("activity", found.activity, found.errors, names)

    @property
    def fates(self) -> tuple[Fate, ...]:
        """Return where runs end up, with the likeliest fate first.

        Each fate has a `probability`, an `average_cost` and an `activity`.
        """
        fates = fates_in(self._result.problem, self._result.phenotype)
        _warn_of_rounding("fates", self._result.phenotype.error_bound)
        return fates


def level_series(
    name: str, levels: Mapping[str, float], errors: Mapping[str, float], names: Iterable[str]
) -> "Series":
    """Return the known levels of `names`, with their errors in ``attrs``."""
    from .tables import TextSeries

    series = TextSeries(
        {own: levels[own] for own in names if own in levels}, name=name, dtype=float
    )
    series.attrs["standard_error"] = {name: errors.get(name, 0.0) for name in series.index}
    return series


@public_methods
class Law:
    """Holds a feedback law: one rule for each input and for the switch.

    Make one with `Controller.law`. It is only known to agree with its controller on the states that
    it covers.

    Examples
    --------
    >>> from colomoto_sbcn import example, solve
    >>> controller = solve(example("example1"))
    >>> list(controller.law().rules)
    ['u', '@a', '@b']
    """

    def __init__(self, problem: ControlProblem, policy: RulePolicy, cover: str) -> None:
        check_made_by("Law", "controller.law", isinstance(policy, RulePolicy))
        self._network, self._policy, self._cover = problem.network, policy, cover
        self._rules = rule_texts(self._network, policy, problem.picks_mode)
        self._table = law_table(problem, policy, cover)

    @property
    def rules(self) -> Mapping[str, str]:
        """Return the rules that say when each input is on, and when each ``"@mode"`` runs.

        A key such as ``"u:2"`` stands for the input u at level 2 or more.
        """
        return MappingProxyType(self._rules)

    @property
    def sensors(self) -> tuple[str, ...]:
        """Return the nodes that the rules read, none of which can be dropped."""
        return self._policy.sensors(self._network)

    @property
    def cover(self) -> str:
        """Return ``"runs"`` or ``"reachable"``, for the states that the law covers."""
        return self._cover

    def __repr__(self) -> str:
        return printable("\n".join(table_lines(self._table)))

    def _repr_html_(self) -> str:
        return as_html(Sheet("Law", [self._table]))


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class Controller(Figures):
    """Holds a feedback controller, with its cost and what is proved about it.

    Make one with `solve`, and print it for the report. With a set of initial states, the single
    figures and the run are those of the worst one. With a distribution, the cost is the mean. Costs
    are fractions, or floats where chance plays a part.

    A controller never changes. It can be copied, and sent to or from a process pool.

    Examples
    --------
    >>> from colomoto_sbcn import example, solve
    >>> controller = solve(example("example1"))
    >>> controller.average_cost, controller.optimal, controller.baselines.best_constant
    (Fraction(7, 2), True, Fraction(4, 1))
    """

    _result: Result
    problem: Problem
    """The problem that was solved."""
    _laws: dict[str, Law] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        is_made = isinstance(self._result, Result) and isinstance(self.problem, Problem)
        check_made_by("Controller", "solve", is_made)

    @property
    def gap(self) -> Any:
        """Return the upper bound minus the lower bound."""
        return self._result.gap

    @property
    def optimal(self) -> bool:
        """Tell whether the cost is proved least, under chance to one part in a million."""
        return self._result.value.is_optimal

    @property
    def transient_cost(self) -> Any:
        """Return what the run pays above its average, averaged over the positions of its cycle.

        It is None for a total cost, and under chance if the controller's states were not listed.
        """
        return checked(self._result, "transient_cost", self._result.solution.transient_cost)

    @property
    def transient_optimal(self) -> bool:
        """Tell whether the transient cost is least too.

        That is proved, except under chance, where it is only computed.
        """
        return self._result.transient_optimal

    @property
    def method(self) -> str:
        """Return ``"howard"``, ``"karp"`` or ``"bounds"``, for how the controller was found."""
        return self._result.solution.method

    @property
    def average_costs(self) -> Mapping[Any, int]:
        """Return the number of initial states with each cost, from the least up.

        The least cost is the J** of Gao et al. 2020. It is empty for a total cost.
        """
        return MappingProxyType(self._result.value.start_costs if self.total_cost is None else {})

    @property
    def total_costs(self) -> Mapping[Any, int] | None:
        """Return the number of initial states with each total cost, or None for an average."""
        return None if self.total_cost is None else MappingProxyType(self._result.value.start_costs)

    @property
    def infeasible_states(self) -> int:
        """Return how many initial states are forbidden, or have only runs that get stuck."""
        return self._result.infeasible_states

    @cached_property
    def transient(self) -> tuple[Step, ...]:
        """Return the steps before the cycle, or all those to a target or a horizon.

        Each step has a `state`, `inputs`, a `mode` and a `cost`.
        """
        return self._result.trajectory.transient()

    @cached_property
    def cycle(self) -> tuple[Step, ...]:
        """Return the steps that repeat for ever."""
        return self._result.trajectory.cycle()

    @property
    def final_state(self) -> dict[str, int] | None:
        """Return the state at the target or the horizon, or None if the run goes on for ever."""
        run = self._result.trajectory
        return run.state_after(len(run) - 1) if run.ends else None

    def __call__(self, state: Any, step: int = 0) -> Action:
        """Return the action to take in `state`.

        If the states were listed, the action is optimal in every reachable state, so a missed dose
        has an answer. A law that a search has found under chance or over sensors answers in every
        state, but is proved on its own runs only. Otherwise a state that is not covered is an
        error: use `continue_from`.

        Parameters
        ----------
        state
            A dict of levels, a list of the nodes that are on, or a string of levels.
        step
            It counts steps or intervals from 0, and matters only over a horizon.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller("111")
        Action(inputs={'u': 1}, mode='a')
        """
        return self._result.action_at(state, step)

    def continue_from(
        self,
        state: Any,
        step: int = 0,
        *,
        method: str = "auto",
        time_limit: float | None = None,
        memory_limit: int | str | None = None,
        progress: Progress = None,
    ) -> "Controller":
        """Solve again for the best controller from any `state`, such as after a missed dose.

        Parameters
        ----------
        state
            A dict of levels, a list of the nodes that are on, or a string of levels.
        step
            Over a horizon, the new controller is for the steps that are left from this one. It
            counts them from 0.
        method, time_limit, memory_limit, progress
            As for `solve`.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> solve(example("example1"), method="bounds").continue_from("010")
        <Controller: average cost 7/2 (optimal)>
        """
        problem = public_problem(self._result.problem_from(state, step))
        return solve(
            problem,
            method=method,
            time_limit=time_limit,
            memory_limit=memory_limit,
            progress=progress,
        )

    def average_cost_from(self, state: Any) -> Any:
        """Return the long-run cost of a step when the controller takes over in `state`.

        It is None under a target, a horizon or a discount.

        Parameters
        ----------
        state
            A dict of levels, a list of the nodes that are on, or a string of levels.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.average_cost_from("010")
        Fraction(7, 2)
        """
        cost = self._result.cost_from(state) if self.total_cost is None else None
        return checked(self._result, "cost_from", cost)

    def total_cost_from(self, state: Any) -> Any:
        """Return the total cost when the controller starts in `state`, or None for an average.

        Parameters
        ----------
        state
            A dict of levels, a list of the nodes that are on, or a string of levels.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> round(solve(example("priming")).total_cost_from(["Primed"]), 4)
        0.0183
        """
        cost = None if self.total_cost is None else self._result.cost_from(state)
        return checked(self._result, "cost_from", cost)

    def law(self, cover: str = "runs") -> Law:
        """Return the controller as a law: one small rule for each input and for the switch.

        Parameters
        ----------
        cover
            With ``"runs"``, the rules are right on the controller's own runs, which keeps them
            short. Off those runs they may do anything, even break a constraint. With
            ``"reachable"``, they are right after a missed dose too.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.law().sensors
        ('x1', 'x3')
        """
        policy = self._result.law(cover)
        if cover not in self._laws:
            self._laws[cover] = Law(self._result.problem, policy, cover)
        return self._laws[cover]

    @property
    def baselines(self) -> Baselines:
        """Return the costs of no treatment and of the best constant treatment.

        `no_treatment` has every input at 0, in the first mode. `best_constant` is the cost of
        `best_constant_action`. A cost is None if a constraint breaks. If `simulated` is true,
        simulation chose the best constant treatment, and `standard_error` and `settled` apply to
        both costs.
        """
        return self._result.baselines

    def feedback_gains(self) -> tuple[DeltaMatrix, DeltaMatrix]:
        """Return the feedback matrices K_u and K_σ of Gao et al. 2020.

        A matrix has `rows`, a `width` and `columns`. Iterating gives the row of each column. That
        is None for a state off the run, whose column is free and is shown as ``*``.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> solve(example("example1"), method="karp").feedback_gains()
        (δ2[1 2 * * 2 * 2 2], δ2[1 1 * * 1 * 1 2])
        """
        require_stationary(self._result.problem, "a pair of matrices")
        return feedback_gains(self._result.trajectory)

    def to_dataframe(self) -> "DataFrame":
        """Return the run as a table with one row a step.

        Under chance, the table holds the means over time, which are exact for few states.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> list(controller.to_dataframe()["phase"])
        ['transient', 'cycle', 'cycle', 'cycle', 'cycle']
        """
        from ..display.run_table import run_table
        from .tables import as_text_table

        return as_text_table(run_table(self._result))

    def plot(self, kind: str = "run", nodes: Iterable[str] | str | None = None) -> "Figure":
        """Draw the run, or another view of the controller.

        Parameters
        ----------
        kind
            ``"run"`` shows the nodes, doses and cost over time. ``"influence"`` shows who regulates
            whom, with blunt heads for inhibition and dotted lines from the sensors; it is laid out
            by Graphviz if ``dot`` is installed. ``"classes"`` counts the initial states by cost.
            ``"ostg"`` is the optimal state transition graph, with the run.
        nodes
            For the first two kinds: a list, or ``"all"``. By default a run shows up to 60 nodes
            that change, or under chance those of the cost and the constraints. An influence graph
            shows the shortest paths from the inputs to the cost, and then detours up to about 30
            nodes.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.plot("ostg").savefig("graph.pdf")
        """
        from ..display.plots import plot_controller

        return plot_controller(self._result, kind, nodes)

    def to_minibn(self, cover: str | None = None, booleanize: bool = False) -> Any:
        """Return the closed loop as a minibn network that carries the problem, law and costs.

        Parameters
        ----------
        cover
            Where the law must be right, as for `save`.
        booleanize
            Whether to split each multi-valued node into Boolean ones.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.to_minibn().average_cost
        Fraction(7, 2)
        """
        from ..adapters.exports import to_minibn

        network, cover = to_minibn(self._result, cover, read_truth(booleanize, "booleanize"))
        network.problem, network.law = self.problem, self.law(cover)
        return network

    def to_pyboolnet(self, cover: str | None = None) -> dict[str, Any]:
        """Return the closed loop as PyBoolNet's prime implicants.

        Parameters
        ----------
        cover
            Where the law must be right, as for `save`.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> sorted(controller.to_pyboolnet())
        ['x1', 'x2', 'x3']
        """
        from ..adapters.exports import to_pyboolnet

        return to_pyboolnet(self._result, cover)

    def to_biolqm(self, cover: str | None = None) -> Any:
        """Return the closed loop as a bioLQM model.

        This needs bioLQM's Java program.

        Parameters
        ----------
        cover
            Where the law must be right, as for `save`.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> model = controller.to_biolqm()  # doctest: +SKIP
        """
        from ..adapters.exports import to_biolqm

        return to_biolqm(self._result, cover)

    def to_aeon(self, cover: str | None = None) -> Any:
        """Return the closed loop as an AEON Boolean network.

        Parameters
        ----------
        cover
            Where the law must be right, as for `save`.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.to_aeon().variable_count()
        3
        """
        from ..adapters.exports import to_aeon

        return to_aeon(self._result, cover)

    def to_maboss(self, cover: str | None = None) -> Any:
        """Return the closed loop, with its rates and start, as a pyMaBoSS simulation.

        Parameters
        ----------
        cover
            Where the law must be right, as for `save`.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1").replace(updating="asynchronous", constraints=[]))
        >>> result = controller.to_maboss().run()
        """
        from ..adapters.exports import to_maboss

        return to_maboss(self._result, cover)

    def save(self, path: str | os.PathLike[str], cover: str | None = None) -> None:
        """Write the controller to a file.

        Parameters
        ----------
        path
            Its suffix gives the content: the closed loop (``.bnet``, ``.sbml``, ``.bnd``), the run
            (``.csv``) or everything (``.json``).
        cover
            Where the law must be right: ``"runs"`` or ``"reachable"``, as for `law`. By default it
            covers every reachable state. If that passes a limit it covers the runs, with a warning.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.save("closed_loop.sbml")
        """
        from ..writers.controller import save_controller

        save_controller(self._result, read_path(path), cover)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Controller":
        """Read a controller that was saved as ``.json``. It needs no other file.

        Parameters
        ----------
        path
            The file.

        Examples
        --------
        >>> from colomoto_sbcn import example, solve
        >>> controller = solve(example("example1"))
        >>> controller.save("controller.json")
        >>> Controller.load("controller.json")
        <Controller: average cost 7/2 (optimal)>
        """
        from ..storage.controller import read_controller

        return public_controller(read_controller(read_path(path)))

    def __repr__(self) -> str:
        proof = (
            "optimal"
            if self.optimal
            else f"not proved optimal, lower bound {bound_text(self.lower_bound)}"
        )
        cost = cost_text(self._result) if self.standard_error else brief(self._result.value.cost)
        return f"<Controller: {cost_name(self._result.problem).lower()} {cost} ({proof})>"

    def __str__(self) -> str:
        return printable(as_text(controller_sheet(self._result)))

    def _repr_html_(self) -> str:
        return as_html(controller_sheet(self._result, leads_with_law=True))


def checked(result: Answer, name: str, figure: T) -> T:
    """Return a figure of `result`, with a warning if rounding may have spoilt it."""
    if figure is not None and (error := result.solution.error_bounds.get(name)):
        span = interval(float(figure) - error, float(figure) + error)
        shown = "this cost" if name == "cost_from" else name
        warn(f"{shown} is known only to lie {span}, {TOO_STIFF}")
    return figure


def _warn_of_rounding(name: str, error: float) -> None:
    if error:
        warn(f"the {name} are known only to within {error:.2g}, {TOO_STIFF}")


def law_record(law: Law) -> RulePolicy:
    """Return the policy behind a public law."""
    return law._policy  # noqa: SLF001


def controller_record(controller: Controller) -> Result:
    """Return the result behind a public controller."""
    return controller._result  # noqa: SLF001


def public_controller(result: Result) -> Controller:
    """Wrap a result as a public controller."""
    return Controller(result, public_problem(result.problem))
