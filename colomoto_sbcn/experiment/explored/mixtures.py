"""Turn the doses of inputs with pharmacology into mixtures of the actions that are explored.

In continuous time a rate is a sum over moves, and each move reads few inputs. So inputs that no
move or cost reads together may be drawn with one random number, and k of them need only k + 1
actions. In a synchronous step all nodes move at once, and every input is drawn apart.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import combinations, pairwise, product

from ...advice import option
from ...engine.arrays import EPSILON
from ...engine.budget import Budget, SizeLimitError
from ...engine.mdp.mixing import mixed
from ...engine.mdp.transient import Fading
from ...engine.sparse_mdp import Rounding
from ...explicit.mdp_exploration import MdpStateSpace
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...model.schedule import Dosing
from ...system.system import stochastic_system_of
from ..exposure import action_in_cell, curves_of, occupancies_of

MAX_PARTS = 4096

_SLIP_OF_AN_OCCUPANCY = 4

Parts = tuple[tuple[int, Fraction], ...]
"""The numbers of some explored actions, each with its probability."""


class Actions:
    """Numbers the actions of a member, and those that must be explored for them."""

    def __init__(self, problem: ControlProblem, dosings: Iterable[Dosing], budget: Budget) -> None:
        self._problem = problem
        self._budget = budget
        self.explored: dict[Choice, int] = {}
        self.choices: list[Choice] = []
        """What each action gives, which is what the constraints read."""
        self.parts: list[Parts] = []
        self.fading: dict[int, Fading] = {}
        self.corners: set[int] = set()
        """The actions that only serve to integrate those that are `fading`."""
        self._numbers: dict[object, int] = {}
        self._corners: dict[Choice, dict[frozenset[int], int]] = {}
        given = {name for dosing in dosings for name, _ in dosing.doses + dosing.residues}
        self._graded = sorted(given.intersection(problem.pharmacology))

    def of_choice(self, choice: Choice) -> int:
        """Number an action that is held as it is."""
        return self._number(choice, choice, [(choice, Fraction(1))])

    def of_dosing(self, dosing: Dosing, needs: Mapping[str, Fraction]) -> int:
        """Number the action of a cell that `needs` at least these partial doses."""
        problem = self._problem
        choice = action_in_cell(problem.network, dosing, needs)
        shares = occupancies_of(problem, dosing)
        if not shares:
            return self.of_choice(choice)
        self._budget.check()
        plain = choice._replace(active=tuple(own for own in choice.active if own[0] not in shares))
        is_fading = bool(dosing.residues) and problem.dynamics.is_asynchronous
        if is_fading:  # its mixture is only asked which moves are possible
            shares |= {name: Fraction(1, 2) for name, _ in dosing.residues}
        parts = [(_with(plain, on), chance) for on, chance in self._drawn(shares)]
        number = self._number((choice, dosing), choice, parts)
        if is_fading:
            curves = curves_of(problem, dosing, self._graded)
            self.fading[number] = Fading(curves, self._corners_of(plain))
        return number

    @property
    def is_mixed(self) -> bool:
        """Tell whether any action differs from the explored one of its number."""
        return bool(self._graded)

    def mixed(self, space: MdpStateSpace) -> MdpStateSpace:
        """Return the states of the `explored` actions, with these actions in their place."""
        mixtures = [{action: float(chance) for action, chance in own} for own in self.parts]
        mdp = mixed(space.mdp, mixtures, self._budget)
        slip = (max(map(len, mixtures)) + _SLIP_OF_AN_OCCUPANCY * len(self._graded)) * EPSILON
        costs = space.rounding.costs + slip * float(abs(space.mdp.choice_sets.costs).max())
        return replace(space, mdp=mdp, rounding=Rounding(space.rounding.weights + slip, costs))

    def _number(self, key: object, choice: Choice, parts: list[tuple[Choice, Fraction]]) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self.choices)
            self.choices.append(choice)
            self._explore(choice)
            self.parts.append(tuple((self._explore(own), chance) for own, chance in parts))
        return self._numbers[key]

    def _explore(self, choice: Choice) -> int:
        return self.explored.setdefault(choice, len(self.explored))

    def _drawn(self, shares: Mapping[str, Fraction]) -> Iterator[tuple[list[str], Fraction]]:
        """Yield each set of inputs that is on together, with its probability."""
        draws = []
        for names in self._drawn_alike([name for name, share in shares.items() if 0 < share < 1]):
            cuts = sorted({Fraction(0), Fraction(1), *(shares[name] for name in names)})
            draws.append(
                [
                    ([n for n in names if shares[n] >= high], high - low)
                    for low, high in pairwise(cuts)
                ]
            )
        _check_parts(math.prod(map(len, draws)))
        always = [name for name, share in shares.items() if share == 1]
        for outcome in product(*draws):
            on = [name for names, _ in outcome for name in names]
            yield always + on, math.prod((chance for _, chance in outcome), start=Fraction(1))

    def _drawn_alike(self, names: list[str]) -> list[list[str]]:
        """Sort inputs into few groups, in each of which no two are read together."""
        groups = list[list[str]]()
        for name in names:
            free = [group for group in groups if self._rivals[name].isdisjoint(group)]
            if free:
                free[0].append(name)
            else:
                groups.append([name])
        return groups

    @cached_property
    def _read_together(self) -> set[frozenset[str]]:
        problem, graded = self._problem, frozenset(self._graded)
        if len(graded) < 2 or problem.cost_function or not problem.dynamics.is_asynchronous:
            return {graded}
        system = stochastic_system_of(problem)
        literals = [move.literal for move in system.moves]
        literals += [literal for literal, _ in (*system.terms, *system.growth.rates)]
        reads = (system.circuit.support([literal]) for literal in literals)
        return {graded.intersection(name for name, _ in atoms) for atoms in reads}

    @cached_property
    def _rivals(self) -> dict[str, set[str]]:
        return {
            name: {other for names in self._read_together if name in names for other in names}
            for name in self._graded
        }

    def _corners_of(self, plain: Choice) -> dict[frozenset[int], int]:
        """Number the action with each set of inputs on that something reads together."""
        if plain not in self._corners:
            _check_parts(sum(2 ** len(names) for names in self._read_together))
            sets = {
                on
                for names in self._read_together
                for size in range(len(names) + 1)
                for on in combinations(sorted(names), size)
                if not self._problem.network.clash_among({*on, *dict(plain.active)})
            }
            corners = self._corners[plain] = {}
            for on in sorted({(), *sets}):
                choice = _with(plain, on)
                number = self._number(("corner", choice), choice, [(choice, Fraction(1))])
                corners[frozenset(map(self._graded.index, on))] = number
            self.corners.update(corners.values())
        return self._corners[plain]


def _with(choice: Choice, on: Iterable[str]) -> Choice:
    return choice._replace(active=tuple(sorted([*choice.active, *((name, 1) for name in on)])))


def _check_parts(count: int) -> None:
    if count > MAX_PARTS:
        raise SizeLimitError(
            f"the inputs with pharmacology are on and off in more than the limit of {MAX_PARTS:,} "
            "ways at once",
            remedy=f"Give fewer at a time, or use {option('method', 'simulate')}.",
        )
