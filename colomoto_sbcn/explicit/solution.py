"""Define `Solution`, the one record that every solver, search and evaluation returns."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..errors import ProblemError, unknown
from ..logic.circuit import Atom
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..model.schedule import Timetable
from ..policy.policy import Policy, RulePolicy, TablePolicy
from ..system.run import Run

OPTIMALITY_GAP = 1e-6
HOWARD, KARP, BOUNDS = "howard", "karp", "bounds"
"""The methods of `solve`, by their public names. The first two solve every reachable state."""

EXACT, INTEGRATE, SIMULATE = "exact", "integrate", "simulate"
"""How the cost of a given treatment or of a plan was found. Integration proves no bounds."""
TREATMENT_METHODS = ("auto", EXACT, SIMULATE)

Cost = Fraction | float
"""A fraction, or a float if the problem is stochastic."""


class Stop(StrEnum):
    """Says what ended a search. Saved controllers and reports show the values."""

    TIME_LIMIT = "time_limit"
    MEMORY_LIMIT = "memory_limit"
    INTERRUPTED = "Ctrl-C"
    STALLED = "a long time without gain"


class Value(NamedTuple):
    """Gives the cost from the start, the worst feasible start of a set, or a distribution."""

    cost: Cost
    lower: Cost
    """Proved for every policy that was on offer."""
    upper: Cost
    """Proved for the policy that was found."""
    start_costs: Mapping[Any, int]
    """The number of feasible initial states at each cost, from the least up."""
    standard_error: float = 0.0
    """Above 0 if the cost is simulated. If rounding leaves it in doubt, a bound on its error."""
    unit: float = 1.0
    """The size below which the tolerance of a proof is absolute, and above which it is relative."""

    @property
    def feasible_starts(self) -> int:
        return sum(self.start_costs.values())

    @property
    def is_optimal(self) -> bool:
        return bounds_meet(self.lower, self.upper, self.unit)


@dataclass(frozen=True)
class Fate:
    """Describes one outcome of the long run: the recurrent classes of like cost and activity."""

    probability: float
    average_cost: float
    activity: dict[str, float]
    """The mean level of each node that the cost or a constraint reads."""


class Phenotype(NamedTuple):
    """Describes the cells in the long run."""

    activity: dict[str, float]
    """The mean level of the inputs, and of the nodes that were not dropped."""
    time_on: dict[str, float]
    """The share of time for which each input is not 0, and each ``@mode`` is chosen."""
    fates: tuple[Fate, ...]
    """The likeliest first."""
    errors: dict[str, float]
    """The standard error of each activity that is simulated. The others are exact."""
    is_settled: bool = True
    error_bound: float = 0.0
    """A bound on the error of the levels and fates, if rounding may exceed the tolerance."""
    readouts: Mapping[str, float] = {}

    def covers(self, names: Iterable[str]) -> bool:
        """Tell whether the activity of all these nodes and inputs is known."""
        return self.activity.keys() >= set(names)


class Readings(NamedTuple):
    """Holds means over the cells: floats for one moment, or arrays over the `times` of a course."""

    levels: dict[str, Any]
    """The mean level of the inputs, and of the nodes that were not dropped."""
    errors: dict[str, float]
    """The greatest standard error of each level that is not exact."""
    readouts: dict[str, Any]
    """The share of the cells that meet each of the problem's `readouts`."""
    runs: int = 0
    """How many runs the costs and readouts were simulated with, or 0 if they are exact."""
    costs: Any = 0.0
    times: Any = None
    cells: Any = None
    """With growth, the living cells for each at time 0. The levels are then means over those."""
    cells_error: float = 0.0
    """The standard error of the count, or in a course the greatest."""


class Estimate(NamedTuple):
    """Sums up simulated runs of a closed loop."""

    cost: float
    """Infinite if a run was seen to miss the target."""
    standard_error: float
    violation: float
    """The share of the runs that broke a constraint."""
    is_settled: bool
    """False if the cost or a node that it depends on may still have been changing."""
    duration: float
    phenotype: Phenotype | None = None
    """None for a total cost."""
    rise: float = 0.0
    """How much the average cost rose from the stretch of time before the last."""
    settling_time: float | None = None
    """About when the cost, its nodes and the doses came to their last means, if that is known."""
    success: float = 1.0
    """The share of the runs that reached the target."""
    final: Readings | None = None
    runs: int = 0
    """How many there were, if that has been kept."""


class FairStages(NamedTuple):
    """Lists constant treatments to give in turn, whose cost holds for every fair updating."""

    stages: tuple[tuple[Mapping[Atom, bool], Choice], ...]
    """Each action, after the values of bits at which it takes over."""
    ceiling: float


class FullObservation(NamedTuple):
    """Bounds the cost of the policies that may read every node, to show what sensors lose."""

    bound: Cost
    is_optimum: bool


@dataclass(frozen=True)
class Solution:
    """Holds a value with its bounds, a policy, and whatever else was found on the way."""

    method: str
    value: Value
    start: Mapping[str, int] | None = None
    """The state that the single figures are of. None for a distribution."""
    rules: RulePolicy | None = None
    """The policy, if it was given or found as rules."""
    table: TablePolicy | None = None
    """The action and the cost of each state, if the states were explored."""
    run: Run | None = None
    """From the worst start, with the adversary's best replies. None if runs are random."""
    phenotype: Phenotype | None = None
    """The exact long run, if it was worked out."""
    estimate: Estimate | None = None
    transient_cost: Cost | None = None
    is_transient_least: bool = False
    violation: float = 0.0
    """The probability of breaking a constraint, which only a user's own policy may do."""
    stopped_by: str | None = None
    """What ended a search, or would have if its bounds had not met."""
    stages: FairStages | None = None
    """The rules as stages, if they have that form."""
    full_observation: FullObservation | None = None
    success: float | None = None
    """The probability of reaching the target, for a user's own policy."""
    error_bounds: Mapping[str, float] = field(default_factory=dict)
    """A bound on the error of each other figure whose rounding may exceed the tolerance."""
    final: Readings | None = None

    @property
    def policy(self) -> Policy:
        """Return the rules if there are any, since they cover more states than the table."""
        policy = self.rules or self.table
        assert policy is not None
        return policy

    @property
    def is_from_search(self) -> bool:
        """Tell whether a search found the policy, so that other states may be unsolved."""
        return self.method == BOUNDS


def bounds_meet(lower: Cost, upper: Cost, unit: float = 1.0) -> bool:
    """Tell whether two bounds prove optimality: exactly, or for floats within the tolerance."""
    if isinstance(lower, Fraction) and isinstance(upper, Fraction):
        return lower >= upper
    lower, upper = float(lower), float(upper)
    if upper == -math.inf:  # the growth rate of a dish that dies out
        return True
    gap = upper - lower
    return gap < math.inf and gap <= OPTIMALITY_GAP * max(unit, min(abs(lower), abs(upper)))


def open_error(lower: float, upper: float) -> float:
    """Return half the distance between two bounds, or 0 if they meet within the tolerance."""
    return 0.0 if bounds_meet(lower, upper) else (upper - lower) / 2


def bounded_value(
    cost: float, error: float, start_costs: Mapping[Any, int], unit: float = 1.0
) -> Value:
    """Return the value of a cost that is within `error` of the true one."""
    lower, upper = cost - error, cost + error
    if not bounds_meet(lower, upper, unit):
        return Value(cost, lower, upper, start_costs, error, unit)
    cost = float(tidy(cost)) if unit == 1 else to_digits(cost, 11)
    return Value(cost, min(lower, cost), max(upper, cost), start_costs, unit=unit)


def without_bounds(value: Value) -> Value:
    """Return the value of a cost that was integrated, whose error is controlled but not proved."""
    cost = to_digits(float(value.cost), 9)
    return value._replace(cost=cost, lower=-math.inf, upper=math.inf)


def rounded(cost: Cost, unit: float = 1.0) -> Cost:
    """Round a float so that costs that differ only in their last digits tie."""
    if not isinstance(cost, float):
        return cost
    return round(cost, 8) + 0.0 if unit == 1 else to_digits(cost, 9)


def difference(one: Cost, other: Cost, unit: float = 1.0) -> Cost:
    """Return one cost less another, which is 0 if they differ only in their last digits."""
    if one == other or (unit != 1 and rounded(one, unit) == rounded(other, unit)):
        return one - other if isinstance(one, Fraction) else 0.0
    return rounded(one - other, unit)


def to_digits(count: float, digits: int) -> float:
    """Round a figure of any size to so many significant digits."""
    return float(f"{count:.{digits}g}")


def tidy(value: Any) -> Any:
    """Round to the digits that the equations are solved to, so that 1 is not 0.99999999999."""
    return np.round(value, 10) + 0.0


def in_fractions(problem: ControlProblem, timetable: Timetable, value: Value) -> Value:
    """Return a schedule's value as fractions, if nothing is drawn and it must be a whole sum.

    The bounds are then rounded inwards, to the sums that there can be.
    """
    objective, unit = problem.objective, Fraction(1, problem.scale)
    is_whole = all(dose >= 1 for _, dosing in timetable.phases for _, dose in dosing.doses)
    is_whole &= objective.end_time is not None and not (objective.discount or problem.has_draws)
    is_whole &= not (problem.cost_function or problem.is_cultured)
    if not is_whole or value.upper - value.cost > unit / 4:
        return value
    cost = round(value.cost / unit) * unit
    lower = math.ceil(value.lower / unit - 1e-3) * unit if value.lower > -math.inf else value.lower
    start_costs = {round(own / unit) * unit: count for own, count in value.start_costs.items()}
    return Value(cost, min(lower, cost), cost, start_costs)


def read_method(written: object) -> str:
    """Read the method of `evaluate` or `plan`."""
    if not isinstance(written, str) or written not in TREATMENT_METHODS:
        raise ProblemError(unknown("method", written, TREATMENT_METHODS))
    return written
