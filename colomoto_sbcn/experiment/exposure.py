"""Turn a dose into what a cell feels.

A dose between 0 and 1 is the share of the cells in which a drug acts. Each cell has a threshold for
each input, uniform between 0 and 1, and the input is on in it while the dose is above that.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import pairwise, product

import numpy as np

from ..engine.arrays import Floats
from ..engine.budget import SizeLimitError
from ..logic.circuit import Atom, Evaluator, mode_atom
from ..model.actions import Choice
from ..model.network import Network
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..model.schedule import Dosing, dosing_of

MAX_KINDS = 4096


def partial_doses(dosings: Iterable[Dosing]) -> dict[str, set[Fraction]]:
    """Return the doses below 1 that each input is given, if it has any."""
    found = defaultdict[str, set[Fraction]](set)
    for dosing in dosings:
        for name, dose in dosing.doses:
            if dose < 1:
                found[name].add(Fraction(dose))
    return found


def kinds_of_cell(dosings: Iterable[Dosing]) -> tuple[Floats, list[dict[str, Fraction]]]:
    """Return the share of each kind of cell that the dosings tell apart, and the doses it needs.

    >>> kinds_of_cell([dosing_of({"u": Fraction(1, 4), "v": 1})])
    (array([0.25, 0.75]), [{'u': Fraction(1, 4)}, {'u': Fraction(1, 1)}])
    """
    partial = partial_doses(dosings)
    if math.prod(len(doses) + 1 for doses in partial.values()) > MAX_KINDS:
        raise SizeLimitError(
            f"the partial doses tell apart more than the limit of {MAX_KINDS:,} kinds of cell",
            remedy='Use fewer different doses, or method="simulate".',
        )
    ranges = [pairwise([Fraction(0), *sorted(doses), Fraction(1)]) for doses in partial.values()]
    shares, kinds = [], []
    for kind in product(*ranges):
        shares.append(math.prod(high - low for low, high in kind))
        kinds.append({name: high for name, (_, high) in zip(partial, kind, strict=True)})
    return np.array(shares, np.float64), kinds


def action_in_cell(network: Network, dosing: Dosing, needs: Mapping[str, Fraction]) -> Choice:
    """Return the action of a cell that `needs` at least these doses, and any dose of the rest."""
    acting = [
        (name, max(1, int(dose))) for name, dose in dosing.doses if dose >= needs.get(name, 0)
    ]
    return Choice(tuple(acting), dosing.mode or network.modes[0])


def dosing_for(network: Network, choice: Choice) -> Dosing:
    """Return the dosing under which every cell takes this action."""
    return dosing_of(dict(choice.active), None if choice.mode == network.modes[0] else choice.mode)


def shares_of_controls(network: Network, dosing: Dosing) -> dict[Atom, float]:
    """Return the share of the cells in which each control is on, where that is not 0."""
    shares = {mode_atom(dosing.mode or network.modes[0]): 1.0}
    for name, dose in dosing.doses:
        shares |= dict.fromkeys(level_atoms(name, math.ceil(dose)), float(min(1, dose)))
    return shares


def modes_under(problem: ControlProblem, mode: str | None) -> dict[str, float]:
    """Return the share of each mode if this one is asked for. Switching draws it instead."""
    drawn = {name: float(chance) for name, chance in problem.dynamics.switching.items()}
    return drawn or {mode or problem.network.modes[0]: 1.0}


def price_of(problem: ControlProblem, dosing: Dosing) -> float:
    """Return what a growing dish pays for a dosing, in a step or in a unit of time."""
    if not problem.prices:
        return 0.0
    evaluate, price = Evaluator(problem.circuit, [literal for literal, _ in problem.prices]), 0.0
    for mode, chance in modes_under(problem, dosing.mode).items():
        holds = evaluate(
            shares_of_controls(problem.network, dosing._replace(mode=mode)).__contains__
        )
        price += chance * float(
            sum(w for on, (_, w) in zip(holds, problem.prices, strict=True) if on)
        )
    return price
