"""Store the choice sets of an MDP densely, so that all choices of a state are priced at once.

With many inputs, a state has many choices over the same few neighbours. Each choice then gets a
lane of a vector, which is far quicker than walking its short row of weights.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Longs, owners
from ..runtime.kernels import helper
from ..runtime.lanes import LANES, lanes_below, plus_scaled, scaled
from ..sparse_mdp import Mdp

_FEWEST_CHOICES = 6
_SMALL_TABLE = 4096


class DenseChoices(NamedTuple):
    """Holds rows of `LANES` choices: one with their costs, and one for each neighbour's weights.

    A choice set with more choices than lanes has several such groups of rows.
    """

    first_row: Longs
    """Of each choice set. It is empty where a table would not pay."""
    neighbours: Longs
    """How many neighbours the choices of each set have between them."""
    numbers: Floats


def dense_choices(mdp: Mdp) -> DenseChoices:
    """Return the table, or an empty one if the choices are few or it would be large."""
    sets, rows, most = mdp.choice_sets, mdp.rows, max(_SMALL_TABLE, len(mdp.targets) // 2)
    empty = DenseChoices(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    if mdp.first_choice[-1] < _FEWEST_CHOICES * len(mdp.choice_set) or len(sets.rows) > most:
        return empty
    lengths = np.diff(rows.starts)[sets.rows]
    if lengths.sum() > most // 4:
        return empty
    set_of, choice_of = owners(sets.starts), np.repeat(np.arange(len(lengths)), lengths)
    shifts = rows.starts[sets.rows] - (np.cumsum(lengths) - lengths)
    entries = np.arange(len(choice_of)) + shifts[choice_of]
    neighbours = np.zeros(len(sets.starts) - 1, np.int64)
    np.maximum.at(neighbours, set_of[choice_of], 1 + rows.places[entries].astype(np.int64))
    first_row = np.append(0, np.cumsum(-(-np.diff(sets.starts) // LANES) * (1 + neighbours)))
    if first_row[-1] * LANES > most:
        return empty
    group, lane = np.divmod(np.arange(len(set_of)) - sets.starts[set_of], LANES)
    own_row = first_row[set_of] + group * (1 + neighbours[set_of])
    room = np.zeros((first_row[-1] + 1) * LANES)
    skipped = -(room.ctypes.data // room.itemsize) % LANES  # no vector then spans two cache lines
    numbers = room[skipped : skipped + first_row[-1] * LANES].reshape(-1, LANES)
    numbers[own_row, lane] = sets.costs
    numbers[own_row[choice_of] + 1 + rows.places[entries], lane[choice_of]] = rows.weights[entries]
    return DenseChoices(first_row, neighbours, numbers.ravel())


@helper
def choices_below(
    table: DenseChoices,
    choice_set: int,
    group: int,
    share: float,
    rises: Floats,
    shift: float,
    bound: float,
) -> int:
    """Return a mask of the choices in one group whose price may be below `bound`.

    The price is a choice's `share` of its cost, plus its weights times `rises` less `shift`.
    Without a table, all lanes are marked.
    """
    if not len(table.first_row):
        return (1 << LANES) - 1
    row = table.first_row[choice_set] + group * (1 + table.neighbours[choice_set])
    total = scaled(share, table.numbers, row)
    for place in range(table.neighbours[choice_set]):
        total = plus_scaled(total, rises[place] - shift, table.numbers, row + 1 + place)
    return lanes_below(total, bound)
