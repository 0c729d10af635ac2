"""Hold a control problem: a network, where it starts, what is costly and what is forbidden."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..advice import setting
from ..errors import ProblemError, shorten
from ..logic.circuit import TRUE, Atom, Circuit, Evaluator, mode_atom
from .actions import Action, ActionSpace, Choice
from .arguments import read_truth
from .cubes import Cube, cube_size
from .culture import CELLS, LEAST_COUNT, Culture, Growth
from .distributions import Distribution, as_written
from .dynamics import ASYNCHRONOUS, Dynamics
from .memory import start_node
from .network import Network
from .numbers import Time, read_weight
from .objective import SETTLED, Objective
from .pharmacology import Pharmacology
from .states import written_levels
from .updates import Updates

StepFunction = Callable[[dict[str, int], dict[str, int], str], Any]
"""A cost or a constraint in Python: a function of ``(state, inputs, mode)``."""


class DynamicsKind(Enum):
    """Names who decides the rest of a step, once the controller has acted."""

    SYNCHRONOUS = auto()
    STOCHASTIC = auto()
    ASYNCHRONOUS = auto()
    GAME = auto()
    SAMPLED_DATA = auto()


class Constraint(NamedTuple):
    """Holds a constraint's text and literal, and whether it reads no input or mode."""

    text: str
    literal: int
    on_state_alone: bool


@dataclass(frozen=True, eq=False, repr=False)
class ControlProblem:
    """Holds a checked and parsed problem, as `build_problem` makes it."""

    network: Network
    circuit: Circuit
    """The network's circuit, with the cost and the constraints added."""
    actions: ActionSpace
    cubes: tuple[Cube, ...]
    """The initial states, as cubes of which no two overlap."""
    cost: Mapping[str, Fraction] | StepFunction
    terms: tuple[tuple[int, Fraction], ...]
    """The expressions of the cost, as (literal, weight) pairs."""
    scale: int
    """The least factor that makes every weight whole."""
    constraints: tuple[str | StepFunction, ...]
    expressions: tuple[Constraint, ...]
    """The constraints that are not Python functions, and those that keep opposed drugs apart."""
    dynamics: Dynamics
    distribution: Distribution | None
    """The distribution of the initial states, if the start is drawn from several."""
    sensors: tuple[str, ...] | None = None
    """The nodes that the law may read, or None for all."""
    objective: Objective = field(default_factory=Objective)
    may_end: int = TRUE
    """The literal of the target."""
    end_terms: tuple[tuple[int, Fraction], ...] = ()
    """The terminal cost, in the form of `terms`."""
    culture: Culture = field(default_factory=Culture)
    growth: Growth = field(default_factory=Growth)
    prices: tuple[tuple[int, Fraction], ...] = ()
    """With growth, the terms that the dish pays once. In `terms`, FALSE stands in their place."""
    end_price: Fraction = Fraction(0)
    """The same of the terminal cost, which cannot read an input."""
    pharmacology: Mapping[str, Pharmacology] = field(default_factory=dict)

    @property
    def grows(self) -> bool:
        """Tell whether the cells divide or die, so that the living are counted."""
        return self.culture.grows

    @property
    def updates(self) -> Updates | None:
        """Return the updates of a UPMaBoSS model. Other modes differ from these only in rates."""
        return self.network.updates.get(self.network.modes[0])

    @property
    def is_coupled(self) -> bool:
        """Tell whether the cells act on one another, so that the dish is no linear system."""
        return any(updates.is_coupled for updates in self.network.updates.values())

    @property
    def is_growth_rate(self) -> bool:
        """Tell whether the cost is the limit of log(cells) over time, plus the mean price."""
        return self.grows and not self.objective.horizon

    @property
    def counts_cells(self) -> bool:
        """Tell whether the cost is paid by living cells, so that it may span many decades."""
        return self.grows and bool(self.objective.horizon)

    @property
    def cost_is_count(self) -> bool:
        """Tell whether the cost is just the living cells at the end."""
        is_plain = self.objective.terminal_cost == {CELLS: 1} and not self.objective.discount
        return self.grows and is_plain and not any(weight for _, weight in self.terms + self.prices)

    @property
    def cost_unit(self) -> float:
        """Return the size of cost below which errors are absolute, and above which relative."""
        return LEAST_COUNT if self.counts_cells else 1.0

    @property
    def time_in_dish(self) -> Time | None:
        """Return the time from the start of any preculture to the reading, if that is fixed."""
        end, before = self.objective.end_time, self.culture.preculture
        return None if end is None or before == SETTLED else end + (before or 0)

    @property
    def is_cultured(self) -> bool:
        """Tell whether the problem is of a whole dish, so that no closed loop gives its cost."""
        return self.grows or bool(self.culture.preculture or self.pharmacology)

    def half_life(self, name: str) -> Time | None:
        """Return the half-life of an input, if it lingers after its dose is lowered."""
        return self.pharmacology[name].half_life if name in self.pharmacology else None

    @property
    def can_be_sampled(self) -> bool:
        """Tell whether random runs can estimate the cost.

        A set of starts has a worst case but no mean, and Python functions are too slow.
        """
        return not self.has_functions and (self.initial_count == 1 or bool(self.distribution))

    @property
    def is_timing_alone_random(self) -> bool:
        """Tell whether updating is asynchronous, and nothing else is random but the start."""
        dynamics = self.dynamics
        draws = self.network.random_nodes or dynamics.switching or dynamics.disturbances
        return dynamics.is_asynchronous and not (draws or dynamics.has_noise)

    def readable(self, bits: Iterable[Atom]) -> list[Atom]:
        """Return those of `bits` that a policy may read."""
        return [bit for bit in bits if self.may_read(bit[0])]

    def bits_of(self, nodes: Collection[str]) -> list[Atom]:
        """Return the bits that hold the levels of `nodes`."""
        return [bit for bit in self.network.bits if bit[0] in nodes]

    def may_read(self, node: str) -> bool:
        """Tell whether a policy may read `node`."""
        return self.sensors is None or node in self.sensors

    @property
    def is_stochastic(self) -> bool:
        """Tell whether the problem is an MDP, whose cost is an expectation in floats.

        It is if something is drawn at random, and under sampled-data control even if nothing is.
        """
        return (self.has_draws or self.is_sampled_data) and not self.objective.worst_case

    @property
    def is_sampled_data(self) -> bool:
        """Tell whether actions go by the clock: held for an interval, or begun or ended on time."""
        objective = self.objective
        if self.is_cultured:
            return True
        if self.dynamics.is_asynchronous:
            return bool(objective.interval or objective.horizon)
        return bool(objective.washout) or objective.interval not in (None, 1)

    @property
    def is_game(self) -> bool:
        """Tell whether the worst case is asked for, with draws or a distribution of starts.

        An adversary picks the draws. Over a distribution of starts, the cost is the mean of its
        plays.
        """
        return self.has_draws and self.objective.worst_case

    @property
    def has_draws(self) -> bool:
        """Tell whether anything but the controller decides the run."""
        return self.dynamics != Dynamics() or bool(self.distribution or self.network.random_nodes)

    @property
    def dynamics_kind(self) -> DynamicsKind:
        """Classify the dynamics."""
        if self.is_game:
            return DynamicsKind.GAME
        if self.is_sampled_data:
            return DynamicsKind.SAMPLED_DATA
        if self.dynamics.is_asynchronous:
            return DynamicsKind.ASYNCHRONOUS
        return DynamicsKind.STOCHASTIC if self.is_stochastic else DynamicsKind.SYNCHRONOUS

    @property
    def is_total_or_game(self) -> bool:
        """Tell whether the cost is anything but a long-run average with no adversary."""
        return self.objective.is_total or self.is_game

    def made_asynchronous(self) -> "ControlProblem":
        """Return the problem under asynchronous updating, with random draws for any adversary."""
        dynamics = replace(self.dynamics, updating=ASYNCHRONOUS)
        return replace(self, dynamics=dynamics, objective=replace(self.objective, worst_case=False))

    def in_the_long_run(self) -> "ControlProblem":
        """Return the problem of the long-run average cost, with random draws for any adversary."""
        objective = Objective(interval=self.objective.interval)
        return replace(self, objective=objective, may_end=TRUE, end_terms=())

    def with_objective(self, **changes: Any) -> "ControlProblem":
        """Return the problem with some settings of its objective changed, without any check."""
        return replace(self, objective=replace(self.objective, **changes))

    def unconstrained(self) -> "ControlProblem":
        """Drop the constraints, and the limits on which inputs may be on together."""
        groups = tuple((name,) for name in self.actions.inputs)
        actions = replace(self.actions, groups=groups, max_active=None)
        return replace(self, constraints=(), expressions=(), actions=actions)

    @cached_property
    def initial_count(self) -> int:
        """Count the initial states."""
        return sum(map(cube_size, self.cubes))

    @property
    def initial(self) -> tuple[dict[str, Any], ...]:
        """Return the cubes, or the distribution, as users write them."""
        if self.distribution:
            return (as_written(self.distribution),)
        tops = self.network.max_levels
        return tuple(
            {
                node: written_levels(levels, tops[node])
                for node, levels in zip(self.network.nodes, cube, strict=True)
            }
            for cube in self.cubes
        )

    @property
    def whole_initial(self) -> tuple[dict[str, Any], ...]:
        """Return `initial`, with the level that a signal returns to where it starts at another."""
        returning = self.network.returning.items()
        return tuple(
            start
            | {start_node(n): level for n, level in returning if level not in (None, start.get(n))}
            for start in self.initial
        )

    @property
    def max_active(self) -> int | None:
        """Return how many inputs may be on at once, or None for no limit."""
        return self.actions.max_active

    @property
    def cost_function(self) -> StepFunction | None:
        """Return the cost if it is a Python function, and otherwise None."""
        return self.cost if callable(self.cost) else None

    @cached_property
    def constraint_functions(self) -> list[StepFunction]:
        """Return the constraints that are Python functions."""
        return [item for item in self.constraints if callable(item)]

    @property
    def constraint_names(self) -> list[str]:
        """Name each constraint, for messages."""
        names = [f'"{shorten(item.text)}"' for item in self.expressions]
        return names + [f"the function {name_of(f)}" for f in self.constraint_functions]

    @property
    def has_functions(self) -> bool:
        """Tell whether the cost or a constraint is a Python function."""
        return bool(self.cost_function or self.constraint_functions)

    @property
    def sources_of_chance(self) -> str:
        """Name, for a message, all that makes the problem an MDP. It is empty if nothing does."""
        dynamics = self.dynamics
        sources = {
            'updating="asynchronous"': dynamics.is_asynchronous,
            "switching": dynamics.switching,
            "disturbances": dynamics.disturbances,
            "noise": dynamics.has_noise,
            "probabilistic rules": self.network.random_nodes,
            "a distribution of starts": self.distribution,
            "interval": self.is_sampled_data and self.objective.interval,
            "washout": self.objective.washout,
            "division or death": self.grows and not self.updates,
            f"a .upp (which {setting('upp', False)} leaves out)": self.updates,
            "preculture": self.culture.preculture,
            "pharmacology": self.pharmacology,
        }
        return " or ".join(source for source, is_present in sources.items() if is_present)

    def require_deterministic(self, what: str) -> None:
        """Refuse `what` if anything is drawn at random."""
        if self.has_draws or self.is_sampled_data:
            raise ProblemError(f"{what} cannot be used with {self.sources_of_chance}")

    def action_of(self, choice: Choice) -> Action:
        """Return `choice` as users see it, with no mode if the mode is drawn."""
        action = choice.spelled_out(self.network.inputs)
        return replace(action, mode=None) if self.dynamics.switching else action

    def starting_at(self, state: Mapping[str, int]) -> "ControlProblem":
        """Return the problem with `state` as its only start."""
        cube = tuple((state[node],) for node in self.network.nodes)
        return replace(self, cubes=(cube,), distribution=None)

    @property
    def picks_mode(self) -> bool:
        """Tell whether the controller has a mode to choose."""
        return len(self.network.modes) > 1 and not self.dynamics.switching

    def switches(self) -> dict[str, Atom]:
        """Map each input, and each ``@mode`` on offer, to the bit that says it is in use."""
        modes = {f"@{mode}": mode_atom(mode) for mode in self.network.modes if self.picks_mode}
        return {name: (name, 1) for name in self.network.inputs} | modes

    def observed_nodes(self) -> list[str]:
        """Return the `cost_nodes`, and those that a constraint reads."""
        return self._nodes_in(self._cost_literals + [c.literal for c in self.expressions])

    def cost_nodes(self) -> list[str]:
        """Return the nodes that a cost, the target, division or death reads."""
        return self._nodes_in(self._cost_literals)

    @property
    def _cost_literals(self) -> list[int]:
        charged = (literal for literal, _ in self.terms + self.end_terms)
        fates = self.growth._replace(at_updates=self.growth.at_updates[:2])
        return [self.may_end, *charged, *fates.literals]

    def _nodes_in(self, literals: list[int]) -> list[str]:
        read = {name for name, level in self.circuit.support(literals) if level}
        return [node for node in self.network.nodes if node in read]

    def forbidding(self, state: Mapping[str, int]) -> str | None:
        """Return the first constraint that rules out this state whatever is done in it."""
        for text, literal, on_state_alone in self.expressions:
            if on_state_alone and not self.holds(literal, state):
                return text
        return None

    def holds(self, literal: int, state: Mapping[str, int]) -> bool:
        """Tell whether a literal that reads only nodes is true in `state`."""
        return bool(Evaluator(self.circuit, [literal])(lambda atom: state[atom[0]] >= atom[1])[0])


def name_of(function: StepFunction) -> str:
    """Return the name of a function, or that of its type if it has none."""
    return getattr(function, "__name__", type(function).__name__)


def allows(
    constraint: StepFunction, state: dict[str, int], inputs: dict[str, int], mode: str
) -> bool:
    """Tell whether a constraint function allows a step, refusing an answer of None."""
    if (holds := constraint(state.copy(), inputs.copy(), mode)) is None:
        raise ProblemError("a constraint function returned None: it must return True or False")
    return read_truth(holds, "what a constraint function returns")


def read_step_cost(cost: object) -> Fraction:
    """Read what a cost function has returned."""
    if isinstance(cost, list | tuple | dict):
        raise ProblemError(f"the cost function must return one number, not a {type(cost).__name__}")
    return read_weight(bool(cost) if isinstance(cost, np.bool_) else cost, "the cost function")


def function_cost(
    problem: ControlProblem, state: dict[str, int], choice: Choice
) -> Fraction | None:
    """Return what the problem's functions charge for a step, or None if they forbid it."""
    inputs = choice.spelled_out(problem.network.inputs).inputs
    if not all(allows(f, state, inputs, choice.mode) for f in problem.constraint_functions):
        return None
    if problem.cost_function is None:
        return Fraction(0)
    cost = problem.cost_function(state.copy(), inputs, choice.mode)
    weight = read_step_cost(cost)
    if weight < 0 and problem.objective.target is not None:
        raise ProblemError(f"with a target, the cost function must not be negative: it gave {cost}")
    return weight
