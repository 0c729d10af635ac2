"""Compiled kernels have unsigned indices, and count from the end only by a literal number."""

import numba
import numpy as np
import pytest

from colomoto_sbcn.engine.arrays import Ints, Keys
from colomoto_sbcn.engine.runtime.indexing import with_unsigned_indices


def every_form(grid: Keys, places: Ints, i: int) -> int:
    grid[places[i], i] += places[-1]
    grid[i, -1] = places[places[i] - 1]
    return grid[i][0] + grid[1:, i][i] + len(places[:-i]) + grid.shape[i]


def entry(grid: Keys, row: int, column: int) -> int:
    return grid[row][0] + grid[0, column]


def compiled(function):
    return numba.njit(boundscheck=True)(with_unsigned_indices(function))


def test_every_form_of_index_gives_what_python_gives():
    ours, plain = np.arange(12).reshape(3, 4), np.arange(12).reshape(3, 4)
    places = np.array([0, 2, 7], np.int32)
    assert compiled(every_form)(ours, places, 1) == every_form(plain, places, 1)
    assert (ours == plain).all()


@pytest.mark.parametrize("place", [(-1, 0), (0, -1)])
def test_a_negative_variable_is_out_of_bounds(place):
    with pytest.raises(IndexError):
        compiled(entry)(np.zeros((2, 2), np.int64), *place)


def test_the_copy_keeps_its_place_in_the_source():
    copy, own = with_unsigned_indices(entry).__code__, entry.__code__
    assert (copy.co_filename, copy.co_firstlineno) == (own.co_filename, own.co_firstlineno)
