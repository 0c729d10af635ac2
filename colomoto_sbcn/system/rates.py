"""Keep the rates apart from the structure, so that problems with other rates share one system."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from fractions import Fraction

import numpy as np

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget
from ..logic.circuit import Circuit
from ..model.moves import Move, Rate, moves_by_rate, named_rates, varying_rates
from ..model.problem import ControlProblem
from .system import stochastic_system_of


def has_plain_rates(problem: ControlProblem) -> bool:
    """Tell whether a problem can be part of a `Structure`."""
    dynamics = problem.dynamics
    return dynamics.is_asynchronous and not (dynamics.switching or problem.has_functions)


def question_of(problem: ControlProblem) -> tuple[object, ...]:
    """Return all that a system takes from a problem, besides the way in which its nodes move."""
    objective = problem.objective
    ending = objective.target, objective.stops_at_target, objective.terminal_cost
    dish = problem.culture, problem.pharmacology
    return problem.cost, problem.constraints, problem.actions, *dish, *ending


def motion_of(problem: ControlProblem) -> Hashable:
    """Return a key that is equal for problems whose nodes move alike, but for their rates."""
    network, dynamics = problem.network, problem.dynamics
    in_files = {node for model in network.models.values() for node in model.rates}
    overridden = frozenset(in_files.intersection(dynamics.rates))
    noisy = bool(dynamics.noise), dynamics.noiseless, frozenset(dynamics.node_noise)
    return network, overridden, noisy, *dynamics.disturbances.items()


def alike_groups(problems: Sequence[ControlProblem]) -> list[list[int]]:
    """Group the problems that differ only in their rates, their starts and their fixed nodes."""
    groups = defaultdict[object, list[int]](list)
    for number, problem in enumerate(problems):
        network, key = problem.network, (number,)
        if has_plain_rates(problem) and not problem.updates:
            rules = [(mode, model.origin) for mode, model in network.models.items()]
            asked = repr([question_of(problem), problem.objective])
            key = (*rules, network.bits, *network.opposed_drugs, asked)  # type: ignore[assignment]
        groups[key].append(number)
    return list(groups.values())


class Structure:
    """Holds one `system` with every move that some alike problems can make.

    In place of a weight, each move has its number, which is its column in `rates`.
    """

    def __init__(self, problems: Sequence[ControlProblem], budget: Budget) -> None:
        self._problems = problems
        self._budget = budget
        self._numbers: dict[tuple[str, int, int], int] = {}
        self._terms: dict[Hashable, list[tuple[int, float, Rate]]] = {}
        """For each `motion_of` a problem, each move's number, its probability and its rate."""
        self.rates: Grid = np.zeros((0, 0))
        """The rate of each move, with one row for each problem."""
        self.system = stochastic_system_of(problems[0], self._joint_moves)

    def _joint_moves(self, _: ControlProblem, circuit: Circuit) -> list[Move]:
        for problem in self._problems:
            self._budget.check()
            if motion_of(problem) in self._terms:
                continue
            terms = self._terms[motion_of(problem)] = []
            for move, rate in moves_by_rate(problem, circuit):
                number = self._numbers.setdefault(move[:3], len(self._numbers))
                terms.append((number, float(move.weight), rate))
        self.rates = np.array([self.rates_of(problem) for problem in self._problems])
        is_used = self.rates.sum(axis=0) > 0
        return [Move(*key, Fraction(n)) for key, n in self._numbers.items() if is_used[n]]

    def rates_of(self, problem: ControlProblem) -> Floats:
        """Return the rate of each move, in a problem that moves as one of the first ones does."""
        values, rates = named_rates(problem), [0.0] * len(self._numbers)
        moves_as = self._problems[0] if len(self._problems) == 1 else problem
        for number, chance, rate in self._terms[motion_of(moves_as)]:
            rates[number] += chance * values[rate]
        return np.array(rates)

    def varying(self) -> tuple[Floats, Grid]:
        """Split the first problem's rates into a constant, and multiples of its `varying_rates`."""
        problem = self._problems[0]
        rows = {rate: row for row, rate in enumerate(varying_rates(problem))}
        values = named_rates(problem)
        constant, multiples = (
            np.zeros(len(self._numbers)),
            np.zeros((len(rows), len(self._numbers))),
        )
        for number, chance, rate in self._terms[motion_of(problem)]:
            if rate in rows:
                multiples[rows[rate], number] += chance
            else:
                constant[number] += chance * values[rate]
        return constant, multiples
