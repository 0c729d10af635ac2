"""Turn a dose into what a cell feels.

A dose between 0 and 1 is the share of the cells in which a drug acts. Each cell has a threshold for
each input, uniform between 0 and 1, and the input is on in it while the dose is above that.

For an input with pharmacology, a dose is a concentration. The input is then on in every cell for a
share of the time, which is its *occupancy*.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise, product

import numpy as np

from ..advice import option
from ..engine.arrays import Floats
from ..engine.budget import SizeLimitError
from ..engine.runtime.clock import CLOCK
from ..logic.circuit import Atom, Circuit, Evaluator, mode_atom
from ..model.actions import Choice
from ..model.network import Network
from ..model.numbers import Time
from ..model.pharmacology import Concentration
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..model.schedule import Dosing, dosing_of

MAX_KINDS = 4096


def partial_doses(problem: ControlProblem, dosings: Iterable[Dosing]) -> dict[str, set[Fraction]]:
    """Return the shares of the cells below 1 that each input is given, if it has any."""
    found = defaultdict[str, set[Fraction]](set)
    for dosing in dosings:
        for name, dose in dosing.doses:
            if dose < 1 and name not in problem.pharmacology:
                found[name].add(Fraction(dose))
    return found


def kinds_of_cell(
    problem: ControlProblem, dosings: Iterable[Dosing]
) -> tuple[Floats, list[dict[str, Fraction]]]:
    """Return the share of each kind of cell that the dosings tell apart, and the doses it needs."""
    partial = partial_doses(problem, dosings)
    if math.prod(len(doses) + 1 for doses in partial.values()) > MAX_KINDS:
        raise SizeLimitError(
            f"the partial doses tell apart more than the limit of {MAX_KINDS:,} kinds of cell",
            remedy=f"Use fewer different doses, or {option('method', 'simulate')}.",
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
        (name, min(max(1, int(dose)), network.max_levels[name]))
        for name, dose in dosing.doses
        if dose >= needs.get(name, 0)
    ]
    return Choice(tuple(acting), dosing.mode or network.modes[0])


def dosing_for(network: Network, choice: Choice) -> Dosing:
    """Return the dosing under which every cell takes this action."""
    return dosing_of(dict(choice.active), None if choice.mode == network.modes[0] else choice.mode)


def shares_of_controls(problem: ControlProblem, dosing: Dosing) -> dict[Atom, float]:
    """Return the share of the cells that are given each control, where that is not 0."""
    shares = {mode_atom(dosing.mode or problem.network.modes[0]): 1.0}
    for name, written in dosing.doses:
        dose = 1 if name in problem.pharmacology else written
        shares |= dict.fromkeys(level_atoms(name, math.ceil(dose)), float(min(1, dose)))
    return shares


def concentrations(problem: ControlProblem, dosing: Dosing) -> dict[str, Concentration]:
    """Return the concentration of each input with pharmacology, where that is not 0."""
    doses = {name: dose for name, dose in dosing.doses if name in problem.pharmacology}
    return {**doses, **dict(dosing.residues)}


def occupancies_of(problem: ControlProblem, dosing: Dosing) -> dict[str, Fraction]:
    """Return the occupancy of each input that has a concentration."""
    levels = concentrations(problem, dosing)
    return {name: problem.pharmacology[name].occupancy(level) for name, level in levels.items()}


def aged(problem: ControlProblem, dosing: Dosing, time: Time | float) -> Dosing:
    """Return a dosing with what is left of its residues after some time."""
    doses, residues = dict(dosing.doses), []
    for name, level in dosing.residues:
        own = problem.pharmacology[name]
        left = own.left_after(level, time)
        if own.time_to_fall(left, float(doses.get(name, 0))):
            residues.append((name, left))
    return dosing._replace(residues=tuple(residues))


def curves_of(problem: ControlProblem, dosing: Dosing, names: Sequence[str]) -> Floats:
    """Return the curves of these inputs under a dosing, as `engine.occupancy` takes them."""
    doses, residues, curves = dict(dosing.doses), dict(dosing.residues), list[float]()
    for name in names:
        own, dose = problem.pharmacology[name], doses.get(name, 0)
        if name in residues:
            unit, rate = float(own.ec50 or 1), math.log(2) / (own.half_life or 1)
            hill = float(own.hill) if own.ec50 else 0.0
            curves += [residues[name] / unit, dose / unit, rate, hill, float(own.max_effect)]
        else:
            curves += [float(own.occupancy(dose)) if dose else 0, 0, 0, 0, 1]
    return np.array(curves, np.float64)


def modes_under(problem: ControlProblem, mode: str | None) -> dict[str, float]:
    """Return the share of each mode if this one is asked for. Switching draws it instead."""
    drawn = {name: float(chance) for name, chance in problem.dynamics.switching.items()}
    return drawn or {mode or problem.network.modes[0]: 1.0}


def price_of(problem: ControlProblem, dosing: Dosing, duration: float = 0.0) -> float:
    """Return what a growing dish pays for a dosing, in a step or in a unit of time.

    While a residue falls, that is the discounted mean over the `duration`.
    """
    if not problem.prices:
        return 0.0
    if dosing.residues and duration and problem.dynamics.is_asynchronous:
        return _mean_price(problem, dosing, duration)
    price = 0.0
    for mode, chance in modes_under(problem, dosing.mode).items():
        shares = shares_of_controls(problem, dosing._replace(mode=mode))
        shares |= {(name, 1): float(on) for name, on in occupancies_of(problem, dosing).items()}
        for literal, weight in problem.prices:
            price += chance * float(weight) * _chance_of(problem.circuit, literal, shares)
    return price


def _mean_price(problem: ControlProblem, dosing: Dosing, duration: float) -> float:
    with CLOCK.paused():
        from scipy.integrate import quad

    def paid_at(time: float) -> float:
        discount = math.exp(-problem.objective.decay * time)
        return discount * price_of(problem, aged(problem, dosing, time))

    doses = dict(dosing.doses)
    falls = [
        problem.pharmacology[name].time_to_fall(left, doses.get(name, 0))
        for name, left in dosing.residues
    ]
    kinks = [time for time in falls if time < duration]
    paid = quad(paid_at, 0, duration, points=kinks, epsabs=0, epsrel=1e-9, full_output=True)[0]
    return float(paid) / problem.objective.weight_of(duration, is_asynchronous=True)


def _chance_of(circuit: Circuit, literal: int, shares: Mapping[Atom, float]) -> float:
    """Return the probability of a literal, if each control is on independently with its share."""
    drawn = [atom for atom in circuit.support([literal]) if 0 < shares.get(atom, 0) < 1]
    evaluate, chance = Evaluator(circuit, [literal]), 0.0
    for values in product((False, True), repeat=len(drawn)):
        off = {atom for atom, is_on in zip(drawn, values, strict=True) if not is_on}
        if evaluate({atom for atom in shares.keys() - off if shares[atom]}.__contains__)[0]:
            chance += math.prod(1 - shares[atom] if atom in off else shares[atom] for atom in drawn)
    return chance
