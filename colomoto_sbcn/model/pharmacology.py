"""Define and read how the concentration of a drug acts on a cell, and how it falls with time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction
from functools import lru_cache
from typing import Any

from ..errors import ProblemError, errors_at, unknown
from .culture import read_unit
from .network import Network, input_named
from .numbers import Time, read_time, read_weight, shown
from .objective import Objective

KEYS = ("ec50", "hill", "max_effect", "half_life", "unit")
LEAST_CONCENTRATION, MOST_CONCENTRATION = Fraction(1, 10**15), 10**15

_MOST_HILL = 100
_MOST_ODDS = 1e60
_NEGLIGIBLE_OCCUPANCY = 1e-22
"""Even a move at the highest rate that a model may have is then very rare."""
_DIGITS = Context(prec=30)

Concentration = int | Fraction | float


@dataclass(frozen=True)
class Pharmacology:
    """Says for which share of the time an input is on in each cell, at each concentration."""

    ec50: Fraction | None = None
    """Without one, a dose is from 0 to 1."""
    hill: Fraction = Fraction(1)
    max_effect: Fraction = Fraction(1)
    half_life: Time | None = None
    unit: str | None = None

    def occupancy(self, concentration: Concentration) -> Fraction:
        """Return the share of the time for which the input is on.

        It is a fraction, so that the share of the time off keeps its digits however small it is.

        >>> Pharmacology(ec50=Fraction(2), hill=Fraction(2)).occupancy(6)
        Fraction(9, 10)
        """
        if self.ec50 is None or not concentration:
            return self.max_effect * Fraction(concentration)
        odds = _power(Fraction(concentration) / self.ec50, self.hill)
        return self.max_effect * odds / (1 + odds)

    def left_after(self, concentration: Concentration, time: Time | float) -> float:
        """Return what is left of a concentration, some time after the drug was stopped."""
        if self.half_life is None:
            return 0.0
        return float(concentration) * math.exp2(-float(time) / self.half_life)

    def time_to_fall(self, concentration: float, dose: Concentration) -> float:
        """Return when a concentration meets a lower dose, or has no effect to speak of."""
        if self.half_life is None or not self.max_effect or concentration <= dose:
            return 0.0
        least = math.log2(self.ec50 or 1) + math.log2(_NEGLIGIBLE_OCCUPANCY) / self.hill
        floor = max(least, math.log2(dose)) if dose else least
        return max(0.0, (math.log2(concentration) - floor) * self.half_life)

    def as_written(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults."""
        usual = vars(Pharmacology())
        return {key: value for key, value in vars(self).items() if value != usual[key]}


@lru_cache(maxsize=4096)
def _power(base: Fraction, exponent: Fraction) -> Fraction:
    """Return a power, rounded once to a float and kept far from overflow."""
    decimals = (_DIGITS.divide(own.numerator, own.denominator) for own in (base, exponent))
    return Fraction(min(max(float(_DIGITS.power(*decimals)), 1 / _MOST_ODDS), _MOST_ODDS))


def read_pharmacology(network: Network, written: object) -> dict[str, Pharmacology]:
    """Check a table by input as users give it, and return it with ids in place of names."""
    if written is None:
        return {}
    if not isinstance(written, Mapping):
        raise ProblemError(
            'pharmacology must be a table by input, as in {"X_off": {"ec50": 2}}, not '
            f"{shown(written)}"
        )
    found: dict[str, Pharmacology] = {}
    for label, keys in written.items():
        with errors_at("pharmacology"):
            name = input_named(network, label)
        with errors_at(f'pharmacology: "{label}"'):
            if name in found:
                raise ProblemError("it is given twice")
            if network.max_levels[name] > 1:
                raise ProblemError("it has several levels, and only a Boolean input takes this")
            found[name] = _read_keys(keys)
            if found[name].half_life and network.rivals_of(name):
                rival = network.labels[min(network.rivals_of(name))]
                raise ProblemError(
                    f'it cannot have a half_life, as it would linger while "{rival}" pulls the '
                    "same node the other way. Leave out the half_life, or one of the two inputs."
                )
    return found


def _read_keys(written: object) -> Pharmacology:
    if not isinstance(written, Mapping):
        raise ProblemError(f'give a table, as in {{"ec50": 2, "hill": 1}}, not {shown(written)}')
    for key in written:
        if key not in KEYS:
            raise ProblemError(unknown("key", key, KEYS))
    given = {key: value for key, value in written.items() if value is not None}
    found: dict[str, Any] = {"unit": read_unit(given.get("unit"), "unit")}
    if "ec50" in given:
        wanted = "a positive number, from 1e-15 to 1e15"
        found["ec50"] = _number(given, "ec50", LEAST_CONCENTRATION, MOST_CONCENTRATION, wanted)
    if "hill" in given:
        wanted = f"a positive number, from 0.01 to {_MOST_HILL}"
        found["hill"] = _number(given, "hill", Fraction(1, _MOST_HILL), _MOST_HILL, wanted)
        if "ec50" not in given and found["hill"] != 1:
            raise ProblemError("hill is the slope of the curve round an ec50, so it needs one")
    if "max_effect" in given:
        found["max_effect"] = _number(given, "max_effect", Fraction(0), 1, "a share from 0 to 1")
    if "half_life" in given:
        found["half_life"] = read_time(given["half_life"], "half_life")
    return Pharmacology(**found)


def _number(
    given: Mapping[str, Any], key: str, least: Fraction, most: int, wanted: str
) -> Fraction:
    refusal = ProblemError(f"{key} must be {wanted}, not {shown(given[key])}")
    try:
        number = read_weight(given[key], key)
    except ProblemError:
        raise refusal from None
    if not least <= number <= most:
        raise refusal
    return number


def check_pharmacology(objective: Objective) -> None:
    """Raise `ProblemError` if the objective cannot be used with concentrations."""
    if objective.worst_case:
        raise ProblemError("pharmacology cannot be used with worst_case: leave that out")
    if objective.target is not None:
        raise ProblemError(
            "pharmacology cannot be used with target, as a dish is read at a set time. Give a "
            "horizon and a terminal_cost."
        )
