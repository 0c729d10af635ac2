"""Split measurements into folds, so that none is predicted from its own replicates."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

import numpy as np

from ..advice import option
from ..engine.arrays import Longs
from ..errors import LimitError, ProblemError, count_of, shorten
from ..model.arguments import is_listing, is_whole, items_of
from ..model.measurements import Condition, Measurements
from ..model.numbers import shown

ALWAYS_TRAINED_ON = -1
USUAL_FOLDS = 5
MAX_FOLDS = 1_000


def folds_of(data: Measurements, written: Any, seed: int) -> Longs:
    """Return the fold of each entry, from a number of folds or a label for each row of the table.

    None asks for the usual number, or for fewer if the table is small. With just one condition,
    all entries are then `ALWAYS_TRAINED_ON`.
    """
    conditions = condition_numbers(data)
    available = int(conditions.max()) + 1
    if written is None:
        if available == 1:
            return np.full(len(data), ALWAYS_TRAINED_ON, np.int64)
        written = min(USUAL_FOLDS, available)
    if is_listing(written) and not isinstance(written, str | bytes | Mapping | Set):
        return _labelled(data, conditions, _in_the_tables_order(data, written))
    if not is_whole(written) or isinstance(written, bool) or written < 2:
        raise ProblemError(
            "folds must be a whole number of 2 or more, or a list with a label for each row, not "
            f"{shown(written)}"
        )
    if written > available:
        advice = f"Use {option('folds', available)}, or add rows." if available > 1 else "Add rows."
        raise ProblemError(
            f"too few rows for {written:,} folds: {data.source} has "
            f"{count_of(available, 'different condition')}, and replicates stay in one fold. "
            f"{advice}"
        )
    _check_count(written)
    courses = course_numbers(data)
    units = courses if courses.max() + 1 >= written else conditions
    firsts = np.unique(units, return_index=True)[1]
    return _dealt([data.conditions[entry] for entry in firsts], int(written), seed)[units]


def _dealt(conditions: list[Condition], count: int, seed: int) -> Longs:
    """Deal conditions at random to folds of equal size, and spread each drug and member over them.

    A fold with most of a drug's rows could not be predicted, and the error would be a lottery.
    """
    folds, sizes = np.zeros(len(conditions), np.int64), np.zeros(count, np.int64)
    uses: dict[Hashable, Longs] = defaultdict(lambda: np.zeros(count, np.int64))
    usual, larger = divmod(len(conditions), count)
    for place in np.random.default_rng(seed).permutation(len(conditions)):
        traits = [*conditions[place].treatment.drugs, conditions[place].member]
        room = usual + 1 if (sizes > usual).sum() < larger else usual
        overlaps = np.sum([uses[trait] for trait in traits], axis=0)
        fold = np.lexsort((sizes, overlaps, sizes >= room))[0]
        folds[place] = fold
        sizes[fold] += 1
        for trait in traits:
            uses[trait][fold] += 1
    return folds


def course_numbers(data: Measurements) -> Longs:
    """Number the entries by their treatment and member, whatever their time."""
    return numbered((own.treatment, own.member) for own in data.conditions)


def condition_numbers(data: Measurements) -> Longs:
    """Number the entries so that replicates, and the values of one row, have the same number."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    conditions = numbered(data.conditions)
    rows = numbered(data.row_positions) + conditions.max() + 1
    size = int(rows.max()) + 1
    links = coo_array((np.ones(len(data)), (conditions, rows)), shape=(size, size))
    return numbered(connected_components(links, directed=False)[1][conditions].tolist())


def numbered(items: Iterable[Hashable]) -> Longs:
    """Number equal items alike, in the order in which they first come."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(item, len(numbers)) for item in items], np.int64)


def _check_count(folds: int) -> None:
    if folds > MAX_FOLDS:
        raise LimitError(f"there are more than the limit of {MAX_FOLDS:,} folds: use fewer")


def _in_the_tables_order(data: Measurements, written: Any) -> list[Any]:
    """Return the labels. Those of a Series go by its index, if that has all rows of the table."""
    import pandas as pd

    labels = items_of(written, "folds")
    is_indexed = isinstance(written, pd.Series) and written.index.is_unique
    if not is_indexed or len(set(data.rows)) < len(set(data.row_positions)):
        return labels
    by_row = dict(zip(written.index, labels, strict=True))
    if not by_row.keys() >= set(data.rows):
        return labels
    by_position = dict(zip(data.row_positions, map(by_row.get, data.rows), strict=True))
    return [by_position.get(position) for position in range(_row_count(data))]


def _row_count(data: Measurements) -> int:
    return data.row_count or max(data.row_positions) + 1


def _labelled(data: Measurements, conditions: Longs, labels: list[Any]) -> Longs:
    import pandas as pd

    rows = _row_count(data)
    if len(labels) != rows:
        raise ProblemError(
            f"folds has {count_of(len(labels), 'label')}, but {data.source} has "
            f"{count_of(rows, 'row')}. Give one for each row, with None for a row that is never "
            "held out."
        )
    numbers: dict[Hashable, int] = {}
    folds = np.full(len(data), ALWAYS_TRAINED_ON, np.int64)
    for entry, position in enumerate(data.row_positions):
        label = labels[position]
        try:
            if pd.isna(label) is not True:
                folds[entry] = numbers.setdefault(label, len(numbers))
        except (TypeError, ArithmeticError):
            raise ProblemError(
                f"folds: a label is a name or a number, not {shorten(repr(label))}"
            ) from None
    _check_count(len(numbers))
    if not numbers:
        raise ProblemError("folds holds out no row that has a measured value: label some")
    if not folds.any():
        raise ProblemError(
            "folds has one label for all rows, which leaves none to train on. Use two labels, or "
            "None for the rows that are never held out."
        )
    firsts = np.unique(conditions, return_index=True)[1][conditions]
    for entry in np.flatnonzero(folds != folds[firsts])[:1]:
        raise ProblemError(
            f"folds: the rows {shown(data.rows[firsts[entry]])} and {shown(data.rows[entry])} are "
            "replicates, so one would give the other away. Give them the same label."
        )
    return folds
