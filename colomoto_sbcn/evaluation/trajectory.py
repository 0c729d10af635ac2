"""Present a controller's run step by step, and in the paper's algebraic form."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ..console import printable
from ..engine.arrays import unpack
from ..engine.budget import Budget
from ..explicit.solution import Fate, Phenotype
from ..model.actions import Choice
from ..model.algebra import DeltaMatrix, delta_index
from ..model.network import Network
from ..model.problem import ControlProblem
from ..system.run import Run, terminal_cost_of

_STEPS_AT_ONCE = 4096


class Trajectory:
    """Holds a run over every node, up to its first repeated state or to its end."""

    def __init__(self, network: Network, run: Run, budget: Budget | None = None) -> None:
        self.network = network
        self._run = run
        self._states, self._run_steps, self.cycle_start = run.until_all_nodes_repeat(budget)

    def __len__(self) -> int:
        return len(self._states)

    def transient(self) -> "tuple[Step, ...]":
        """Return the steps before the cycle, which are all of them if the run ends."""
        return tuple(Step(self, time) for time in range(self.cycle_start))

    def cycle(self) -> "tuple[Step, ...]":
        """Return the steps that repeat for ever."""
        return tuple(Step(self, time) for time in range(self.cycle_start, len(self)))

    @property
    def ends(self) -> bool:
        """Tell whether the run ends, at a target or a horizon, and so has no cycle."""
        return self.cycle_start == len(self)

    def terminal_cost(self, problem: ControlProblem) -> Fraction:
        """Return what a run that `ends` pays in its last state."""
        return terminal_cost_of(problem, self._run)

    def state_after(self, time: int) -> dict[str, int]:
        """Return the state after step `time`, or the start for -1."""
        time = self.cycle_start if time + 1 == len(self) else time + 1
        keys = self._states[time : time + 1] if time < len(self) else self._run.states[-1:]
        return self.network.levels_of(unpack(keys, len(self.network.bits))[0].tolist())

    def phenotype(self, cost: float, observed: Iterable[str]) -> Phenotype:
        """Return the mean levels over the cycle, which is the one fate, at this `cost`."""
        network, period = self.network, len(self) - self.cycle_start
        levels = self.levels(slice(self.cycle_start, None)).mean(axis=0).tolist()
        means = dict(zip(network.nodes, levels, strict=True)) | dict.fromkeys(network.inputs, 0.0)
        for first, last, choice in self.spells(self.cycle_start, len(self)):
            for name, level in choice.spelled_out(network.inputs).inputs.items():
                means[name] += level * (last + 1 - first) / period
        return Phenotype(
            means, {}, (Fate(1.0, cost, {node: means[node] for node in observed}),), {}
        )

    def levels(self, times: slice = slice(None)) -> NDArray[np.int64]:
        """Return the levels at these `times`, with one row a step and one column a node."""
        network = self.network
        bits = unpack(self._states[times], len(network.bits))
        below = np.zeros((len(bits), bits.shape[1] + 1), np.int32)
        np.cumsum(bits, axis=1, out=below[:, 1:])
        bounds = np.cumsum([0, *(network.max_levels[node] for node in network.nodes)])
        return np.diff(below[:, bounds], axis=1).astype(np.int64)

    def changes(self) -> NDArray[np.int64]:
        """Count how often each node changes, up to the first repeated state or the end."""
        counts = np.zeros(len(self.network.nodes), np.int64)
        for first in range(0, len(self), _STEPS_AT_ONCE):
            levels = self.levels(slice(first, first + _STEPS_AT_ONCE + 1))
            counts += np.count_nonzero(np.diff(levels, axis=0), axis=0)
        if self.ends and len(self):
            counts += self.levels(slice(-1, None))[0] != [*self.state_after(len(self) - 1).values()]
        return counts

    def choice(self, time: int) -> Choice:
        """Return the action at this step."""
        return self._run.choices[self._run.actions.item(self._run_steps[time])]

    def cost(self, time: int) -> Fraction:
        """Return the cost of this step."""
        return Fraction(self._run.costs.item(self._run_steps[time])) / self._run.scale

    def spells(self, first: int, last: int) -> list[tuple[int, int, Choice]]:
        """Split the steps from `first` to before `last` into stretches with the same action.

        Each stretch is its first step, its last step and its action.
        """
        actions = self._run.actions[self._run_steps[first:last]]
        starts = (first + np.flatnonzero(np.diff(actions, prepend=-1))).tolist()
        return [
            (a, b - 1, self.choice(a)) for a, b in zip(starts, [*starts[1:], last], strict=False)
        ]


class Step:
    """Describes one step of a run: the state, what the controller does there, and the cost."""

    __slots__ = ("_time", "_trajectory")

    def __init__(self, trajectory: Trajectory, time: int) -> None:
        self._trajectory, self._time = trajectory, time

    @property
    def state(self) -> dict[str, int]:
        """Return the level of each node at the start of the step."""
        [levels] = self._trajectory.levels(slice(self._time, self._time + 1)).tolist()
        return dict(zip(self._trajectory.network.nodes, levels, strict=True))

    @property
    def inputs(self) -> dict[str, int]:
        """Return the level that the controller gives each input."""
        return (
            self._trajectory.choice(self._time).spelled_out(self._trajectory.network.inputs).inputs
        )

    @property
    def mode(self) -> str:
        """Return the mode that runs in this step."""
        return self._trajectory.choice(self._time).mode

    @property
    def cost(self) -> Fraction:
        """Return the cost of this step."""
        return self._trajectory.cost(self._time)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and self._fields() == other._fields()

    def __hash__(self) -> int:
        return hash((frozenset(self.state.items()), self.mode, self.cost))

    def __repr__(self) -> str:
        return printable("Step(state={}, inputs={}, mode={!r}, cost={!r})".format(*self._fields()))

    def _fields(self) -> tuple[dict[str, int], dict[str, int], str, Fraction]:
        return self.state, self.inputs, self.mode, self.cost


def feedback_gains(run: Trajectory) -> tuple[DeltaMatrix, DeltaMatrix]:
    """Return the paper's feedback matrices K_u and K_σ for a run.

    The columns of states off the run are free.
    """
    network = run.network
    node_tops = [network.max_levels[node] for node in network.nodes]
    input_tops = [network.max_levels[name] for name in network.inputs]
    inputs, modes = {}, {}
    for step in run.transient() + run.cycle():
        column = delta_index(step.state.values(), node_tops)
        inputs[column] = delta_index(step.inputs.values(), input_tops)
        modes[column] = network.modes.index(step.mode) + 1
    width = delta_index([0] * len(node_tops), node_tops)
    return (
        DeltaMatrix(delta_index([0] * len(input_tops), input_tops), width, inputs),
        DeltaMatrix(len(network.modes), width, modes),
    )
