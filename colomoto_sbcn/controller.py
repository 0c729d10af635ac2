"""The result of `solve`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from .actions import Action
from .algebra import DeltaMatrix, delta_index
from .baselines import Baselines, compare
from .engine.arrays import pack_one
from .engine.budget import Budget
from .errors import InfeasibleError, LimitError, ProblemError
from .law import Law, synthesise
from .problem import Problem
from .solver.bits.reduction import reduced_system
from .solver.graph.solution import Solution
from .steps import Step, Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A feedback controller, with its cost and what is proved about it. Make one with `solve`.

    With several initial states, the single figures and the run are those of the worst one.
    """

    problem: Problem
    _solution: Solution
    _laws: dict[str, Law] = field(default_factory=dict, init=False)

    @property
    def average_cost(self) -> Fraction:
        """The long-run cost of a step."""
        return self._solution.run.average_cost

    @property
    def lower_bound(self) -> Fraction:
        """No controller has a lower average cost: this is proved."""
        return self._solution.lower_bound

    @property
    def gap(self) -> Fraction:
        return self.average_cost - self.lower_bound

    @property
    def optimal(self) -> bool:
        """Whether the average cost is proved least."""
        return self.gap == 0

    @property
    def transient_cost(self) -> Fraction:
        """What the run pays above its average, averaged over the positions of its cycle."""
        return self._solution.run.transient_cost

    @property
    def transient_optimal(self) -> bool:
        """Whether the transient cost is proved least too."""
        return self._solution.complete

    @property
    def method(self) -> str:
        """The method that found it: ``"howard"``, ``"karp"`` or ``"bounds"``."""
        return self._solution.method

    @property
    def average_costs(self) -> Mapping[Fraction, int]:
        """The number of initial states with each average cost, from the least (J**) up."""
        return MappingProxyType(self._solution.average_costs)

    @property
    def infeasible_states(self) -> int:
        """The number of initial states that are forbidden, or from which every run gets stuck."""
        return self._solution.infeasible_states

    @cached_property
    def transient(self) -> tuple[Step, ...]:
        """The steps before the cycle."""
        run = self._trajectory
        return tuple(Step(run, time) for time in range(run.cycle_start))

    @cached_property
    def cycle(self) -> tuple[Step, ...]:
        """The steps that repeat for ever."""
        run = self._trajectory
        return tuple(Step(run, time) for time in range(run.cycle_start, len(run)))

    def __call__(self, state: Any) -> Action:
        """What to do in `state`: a dict of levels, a list of the nodes that are on, or a string."""
        feedback = self._solution.feedback
        choice = feedback.choices[feedback.actions.item(self._row_of(state))]
        return choice.spelled_out(self.problem.network.inputs)

    def average_cost_from(self, state: Any) -> Fraction:
        """The long-run cost of a step when the controller takes over in `state`."""
        feedback = self._solution.feedback
        return feedback.gains[feedback.ranks.item(self._row_of(state))]

    def law(self, cover: str = "runs") -> Law:
        """One small rule for each input and for the switch.

        With ``cover="runs"`` the rules are right on the controller's own runs. With ``"reachable"``
        they are right after a missed dose too, and are usually longer.
        """
        if cover not in self._laws:
            self._laws[cover] = synthesise(self.problem, self._solution, cover)
        return self._laws[cover]

    @property
    def baselines(self) -> Baselines:
        """The average costs of no treatment and of the best constant treatment."""
        if isinstance(self._baselines, str):
            raise LimitError(self._baselines)
        return self._baselines

    def feedback_gains(self) -> tuple[DeltaMatrix, DeltaMatrix]:
        """The paper's K_u and K_σ. The columns of states off the run are free."""
        network = self.problem.network
        node_tops = [network.max_levels[node] for node in network.nodes]
        input_tops = [network.max_levels[name] for name in network.inputs]
        inputs, modes = {}, {}
        for step in self.transient + self.cycle:
            column = delta_index(step.state.values(), node_tops)
            inputs[column] = delta_index(step.inputs.values(), input_tops)
            modes[column] = network.modes.index(step.mode) + 1
        width = delta_index([0] * len(node_tops), node_tops)
        return (
            DeltaMatrix(delta_index([0] * len(input_tops), input_tops), width, inputs),
            DeltaMatrix(len(network.modes), width, modes),
        )

    def to_dataframe(self) -> "DataFrame":
        """The run, one row a step."""
        from .display.tables import run_table

        return run_table(self)

    def plot(self, kind: str = "run") -> "Figure":
        """Draw the ``"run"``, the ``"ostg"``, the ``"influence"`` graph or the ``"classes"``."""
        from .display.plots import plot_controller

        return plot_controller(self, kind)

    def to_minibn(self, cover: str = "runs", booleanize: bool = False) -> Any:
        """The closed loop as a minibn network, which carries the problem, the law and the costs."""
        from .exports import to_minibn

        return to_minibn(self, cover, booleanize)

    def to_pyboolnet(self, cover: str = "runs") -> dict[str, Any]:
        """The closed loop as PyBoolNet's prime implicants."""
        from .exports import to_pyboolnet

        return to_pyboolnet(self, cover)

    def to_biolqm(self, cover: str = "runs") -> Any:
        """The closed loop as a bioLQM model."""
        from .exports import to_biolqm

        return to_biolqm(self, cover)

    def to_aeon(self, cover: str = "runs") -> Any:
        """The closed loop as an AEON Boolean network."""
        from .exports import to_aeon

        return to_aeon(self, cover)

    def save(self, path: str | os.PathLike[str], cover: str = "runs") -> None:
        """Write the closed loop (``.bnet``, ``.sbml``), the run (``.csv``) or all (``.json``)."""
        from .exports import save

        save(self, path, cover)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Controller":
        """Read a controller that was saved as ``.json``. It needs no other file."""
        from .formats.controller_json import read_controller

        return read_controller(path)

    def __repr__(self) -> str:
        proof = "optimal" if self.optimal else f"not proved optimal, lower bound {self.lower_bound}"
        return f"<Controller: average cost {self.average_cost} ({proof})>"

    def __str__(self) -> str:
        from .display.report import report

        return report(self)

    def _repr_html_(self) -> str:
        from .display.html import controller_html

        return controller_html(self)

    @cached_property
    def _trajectory(self) -> Trajectory:
        return Trajectory(self.problem.network, self._solution.run)

    @cached_property
    def _baselines(self) -> Baselines | str:
        """Or why they are out of reach, so that each report does not try again."""
        feasible, budget = sum(self.average_costs.values()), Budget().without_waiting()
        try:
            return compare(self.problem, reduced_system(self.problem), feasible, budget)
        except LimitError as error:
            return str(error)

    def _row_of(self, state: Any) -> int:
        network, feedback = self.problem.network, self._solution.feedback
        levels = network._states.state(state)
        packed = pack_one(levels[node] >= level for node, level in network._bits)
        row = int(feedback.find(network._bits, packed)[0])
        if row < 0 and (constraint := self.problem._forbidding(levels)):
            raise InfeasibleError(f'this state is forbidden by the constraint "{constraint}"')
        if row < 0:
            why = "it cannot be reached" if self._solution.complete else "it is off its run"
            raise ProblemError(f"the controller does not cover this state: {why}. Solve from it.")
        if feedback.actions[row] < 0:
            raise InfeasibleError("no infinite run from this state meets the constraints")
        return row
