"""Define and read how the cells live in a dish: how they divide and die, and any preculture."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from ..errors import LimitError, ProblemError, shorten
from ..logic.circuit import FALSE
from .dynamics import Dynamics
from .numbers import Time, read_rate, shown
from .objective import SETTLED, Objective, check_steps, read_untreated_time

CULTURE_KEYS = ("division", "death", "preculture", "time_unit")
CELLS = "cells"
"""The term of a cost that every living cell pays."""
LEAST_COUNT, MOST_COUNT = 1e-250, 1e250
"""The counts that are told apart, for each cell at time 0. Floats end not far beyond."""

LIKE_DIVISION = re.compile("prolifer|division|mitosis|cytokinesis|^(v_)?(cell_?)?growth$", re.I)
LIKE_DEATH = re.compile("apopto(?!some)|death$|^(v_)?dead$|necro(p?to)?sis$|nonacd|antisurv", re.I)
"""How published models name the nodes that stand for these fates."""

_MOST_DIVISION_IN_A_STEP = 20
_LONGEST_UNIT = 20

RatesOrEvent = Mapping[str, Fraction] | str
"""The rate that each expression adds while it holds, or the one expression of an event."""


@dataclass(frozen=True)
class Culture:
    """Holds the keys of a dish as users give them. By default its cells neither divide nor die."""

    division: RatesOrEvent | None = None
    death: RatesOrEvent | None = None
    preculture: Time | Literal["settled"] | None = None
    time_unit: str | None = None
    is_updated: bool = False
    """Whether the model's own updates let the cells divide and die, as in UPMaBoSS."""

    @property
    def grows(self) -> bool:
        """Tell whether the living cells are counted."""
        return self.is_updated or self.division is not None or self.death is not None


class Growth(NamedTuple):
    """Holds division and death as literals of a circuit."""

    rates: tuple[tuple[int, Fraction], ...] = ()
    """Each literal with what it adds to the rate of growth, which for death is below 0."""
    divides: int = FALSE
    """A cell divides each time that this turns true."""
    dies: int = FALSE
    """A cell is dead as soon as this is true."""
    at_updates: tuple[int, ...] = ()
    """The `literals_read` by the updates of a UPMaBoSS model."""

    @property
    def literals(self) -> list[int]:
        """Return all literals, in the order that `with_literals` takes."""
        return [self.divides, self.dies, *(literal for literal, _ in self.rates), *self.at_updates]

    def with_literals(self, literals: list[int]) -> "Growth":
        """Return the same growth over the literals of another circuit."""
        divides, dies, *others = literals
        conditions, at_updates = others[: len(self.rates)], tuple(others[len(self.rates) :])
        rates = zip(conditions, (rate for _, rate in self.rates), strict=True)
        return Growth(tuple(pair for pair in rates if pair[0] != FALSE), divides, dies, at_updates)


def read_culture(
    division: object = None,
    death: object = None,
    preculture: object = None,
    time_unit: object = None,
) -> Culture:
    """Check the keys of a dish as users give them, and return the `Culture`."""
    return Culture(
        _read_rates_or_event(division, "division"),
        _read_rates_or_event(death, "death"),
        read_untreated_time(preculture, "preculture"),
        read_unit(time_unit, "time_unit"),
    )


def _read_rates_or_event(written: object, key: str) -> RatesOrEvent | None:
    if written is None or isinstance(written, str):
        return written
    if not isinstance(written, Mapping) or not all(isinstance(text, str) for text in written):
        raise ProblemError(
            f'{key} must map expressions to rates, as in {{"X": 0.02}}, or be one expression for '
            f'an event, as in "X". It is {shown(written)}. For a rate in every cell, give '
            '{"cells": 0.02}.'
        )
    return {text: read_rate(rate, f'{key} "{shorten(text)}"') for text, rate in written.items()}


def read_unit(written: object, key: str) -> str | None:
    """Read the label of a unit, which is only ever shown."""
    if written is None:
        return None
    is_label = isinstance(written, str) and written.isprintable()
    if not is_label or not 0 < len(str(written).strip()) <= _LONGEST_UNIT:
        raise ProblemError(
            f"{key} must be a label of up to {_LONGEST_UNIT} letters, not {shown(written)}"
        )
    return str(written).strip()


def check_culture(culture: Culture, objective: Objective, dynamics: Dynamics) -> None:
    """Raise `ProblemError` if the culture cannot be used with this objective and these dynamics."""
    if culture.preculture and culture.preculture != SETTLED:
        check_steps(culture.preculture, "preculture", dynamics)
    if not (culture.grows or culture.preculture):
        return
    key = "division or death" if culture.grows else "preculture"
    if culture.is_updated:
        key = "a UPMaBoSS model"
    if objective.worst_case:
        raise ProblemError(f"{key} cannot be used with worst_case: leave that out")
    if objective.stops_at_target or (culture.grows and objective.target is not None):
        raise ProblemError(
            f"{key} cannot be used with target, as a dish is read at a set time. Give a horizon "
            "and a terminal_cost."
        )
    if not culture.grows:
        return
    if objective.washout == SETTLED:
        raise ProblemError(
            f'{key} cannot be used with washout="{SETTLED}", as a count never settles. Give the '
            "washout a length."
        )
    if objective.discount and not objective.horizon:
        raise ProblemError(
            f"with {key}, discount needs a horizon, as the cells may grow faster than it shrinks"
        )
    rates = culture.division.values() if isinstance(culture.division, Mapping) else ()
    if not dynamics.is_asynchronous and sum(rates) > _MOST_DIVISION_IN_A_STEP:
        raise LimitError(
            f"division: the rates sum to more than the limit of {_MOST_DIVISION_IN_A_STEP} in a "
            "step. A step multiplies a cell by exp(division - death), so a doubling is 0.69."
        )


def too_many_cells(key: str, most: float) -> LimitError:
    """Return the error for a count that passes its limit within the time that `key` names."""
    return LimitError(
        f"within the {key}, the count passes the limit of {most:g}",
        remedy=f"Use a shorter {key}, or lower rates of division.",
    )
