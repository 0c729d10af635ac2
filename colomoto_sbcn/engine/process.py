"""A Markov decision process: what listing makes under chance, and what the chance solver takes.

Steps and continuous time have one form. A weight is a probability or a rate, self-loops are left
out, and the *drift* of values v at a state is the sum of ``weight * (v[neighbour] - v[state])``.

A state's neighbours are stored once. The first ones have the same weights under every action, given
by the state's *common* row. Its *menu* lists its options: an action, a cost, and a row of weights
for the other neighbours. Rows and menus hold no state numbers, so most states share theirs.
"""

from typing import NamedTuple

from .arrays import Floats, Ints, Longs
from .runtime.kernels import helper


class Rows(NamedTuple):
    """Row r has the entries ``starts[r]`` to ``starts[r + 1]``."""

    starts: Longs
    places: Ints
    """Which neighbour: in a common row from the first, and otherwise from the first after those."""
    weights: Floats
    """0 marks a link that stands for noise: it can be taken, but its weight is applied apart."""
    totals: Floats


class Menus(NamedTuple):
    """Menu m has the options ``starts[m]`` to ``starts[m + 1]``, fewest active inputs first."""

    starts: Longs
    rows: Ints
    actions: Ints
    costs: Floats


class Process(NamedTuple):
    offsets: Longs
    targets: Ints
    state_costs: Floats
    common: Ints
    menu: Ints
    rows: Rows
    menus: Menus
    first_option: Longs
    """Where each state's options begin, in an array over all options of all states."""


class Rounding(NamedTuple):
    """How far the listed numbers may be from the exact ones."""

    weights: float
    """Relative."""
    costs: float
    """Absolute."""


def work_of(process: Process) -> int:
    """Roughly the operations of one pass."""
    return len(process.targets) + len(process.menu) + 2 * int(process.first_option[-1])


@helper
def option_count(process: Process, state: int) -> int:
    return process.first_option[state + 1] - process.first_option[state]  # type: ignore[no-any-return]


@helper
def own_edges(process: Process, state: int) -> int:
    """The edge from which the rows of the state's options count their places."""
    starts, row = process.rows.starts, process.common[state]
    return process.offsets[state] + starts[row + 1] - starts[row]  # type: ignore[no-any-return]


@helper
def option_row(process: Process, state: int, option: int) -> int:
    return process.menus.rows[process.menus.starts[process.menu[state]] + option]  # type: ignore[no-any-return]


@helper
def option_cost(process: Process, state: int, option: int) -> float:
    return process.menus.costs[process.menus.starts[process.menu[state]] + option]  # type: ignore[no-any-return]
