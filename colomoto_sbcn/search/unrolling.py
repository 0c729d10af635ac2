"""Encode the runs of a system as a SAT problem, with one copy of its circuit for each step."""

from collections.abc import Mapping, Sequence

from ..engine.budget import Budget
from ..logic.circuit import Atom, mode_atom
from ..logic.satisfiability import Formula
from ..model.actions import Choice
from ..system.machines import input_limits
from ..system.system import System

_BYTES_PER_GATE = 600
_CONFLICTS_BETWEEN_CHECKS = 1000


def reserve_steps(system: System, steps: int, budget: Budget) -> None:
    """Raise if so many copies of the system's circuit would not fit in the memory limit."""
    budget.reserve(steps * len(system.circuit.operands) * _BYTES_PER_GATE, "unrolling the rules")


class Unrolling:
    """Encodes the runs that meet the constraints, from `start`, or from any state if it is None."""

    def __init__(
        self, system: System, start: Mapping[Atom, bool] | None, formula: Formula | None = None
    ) -> None:
        self.formula = formula = formula or Formula()
        self._system = system
        if start is None:
            first = formula.variables_for(system.state)
            self.states = [[first[bit] for bit in system.state]]
        else:
            self.states = [[formula.TRUE if start[bit] else -formula.TRUE for bit in system.state]]
        self.terms: list[list[tuple[int, int]]] = []
        """For each step, the (literal, weight) pairs of its cost."""
        self.controls: list[dict[Atom, int]] = []
        self.allowed: list[int] = []
        self.model: list[int] = []
        """The last run found. Whoever asks the solver without `solve` sets it."""

    def extend_to(self, steps: int, budget: Budget) -> None:
        """Add copies of the circuit until the runs have at least `steps` steps."""
        system = self._system
        roots = [system.allowed, *system.next_state, *(literal for literal, _ in system.terms)]
        while len(self.controls) < steps:
            budget.check()
            controls = self._new_action()
            known = controls | dict(zip(system.state, self.states[-1], strict=True))
            allowed, *rest = self.formula.encode(system.circuit, roots, known.__getitem__)
            self.formula.require(allowed)
            self.allowed.append(allowed)
            self.controls.append(controls)
            self.states.append(rest[: len(system.state)])
            weights = (weight for _, weight in system.terms)
            self.terms.append(list(zip(rest[len(system.state) :], weights, strict=True)))

    def solve(self, assumptions: Sequence[int], conflicts: float, budget: Budget) -> bool | None:
        """Tell whether some run meets `assumptions`, or return None after so many `conflicts`."""
        while conflicts > 0:
            conflicts -= _CONFLICTS_BETWEEN_CHECKS
            budget.check()
            answer = self.formula.solve(assumptions, _CONFLICTS_BETWEEN_CHECKS)
            if answer is not None:
                self.model = self.formula.solver.get_model() if answer else self.model
                return answer
        return None

    def holds(self, literal: int) -> bool:
        """Tell whether a literal holds in the last run found.

        The solver omits variables that no clause has. They count as false.
        """
        is_on = abs(literal) <= len(self.model) and self.model[abs(literal) - 1] > 0
        return is_on == (literal > 0)

    def sequence(self, steps: int) -> list[Choice]:
        """Return the first `steps` actions of the last run found."""
        actions = self._system.actions
        sequence = []
        for controls in self.controls[:steps]:
            on = {atom for atom, literal in controls.items() if self.holds(literal)}
            levels = {name: level for name, level in sorted(on) if level}
            active = tuple((name, levels[name]) for name in actions.inputs if name in levels)
            sequence.append(Choice(active, next(m for m in actions.modes if mode_atom(m) in on)))
        return sequence

    def same_state(self, first: int, second: int) -> int:
        """Return a literal that forces the states at two times to be equal."""
        equal = self.formula.fresh()
        for one, other in zip(self.states[first], self.states[second], strict=True):
            self.formula.require(-equal, -one, other)
            self.formula.require(-equal, one, -other)
        return equal

    def _new_action(self) -> dict[Atom, int]:
        """Return variables for the controls of one step, constrained to form an action."""
        formula, actions = self.formula, self._system.actions
        controls = formula.variables_for(actions.atoms())
        formula.solver.set_phases([-literal for literal in controls.values()])
        modes = [controls[mode_atom(mode)] for mode in actions.modes]
        formula.require(*modes)
        _at_most(formula, modes, 1)
        for bits, most in input_limits(actions):
            _at_most(formula, [controls[bit] for bit in bits], most)
        return controls


def _at_most(formula: Formula, literals: list[int], most: int) -> None:
    """Require that at most `most` of the literals hold, by a sequential counter.

    ``reached[k]`` holds once more than k literals have held.
    """
    if len(literals) <= most:
        return
    reached = [-formula.TRUE] * (most + 1)
    for literal in literals:
        carries = [formula.conj(literal, below) for below in [formula.TRUE, *reached[:-1]]]
        reached = [formula.disj(*pair) for pair in zip(reached, carries, strict=True)]
    formula.require(-reached[most])
