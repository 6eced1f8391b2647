"""Kernels read handles as they would tuples, and slice as Python does."""

import itertools
from typing import NamedTuple

import numba
import numpy as np

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.handles import Handle


class Inner(NamedTuple):
    table: np.ndarray
    factor: float


class Outer(NamedTuple):
    flag: bool
    own: Inner
    count: int
    positions: np.ndarray


@inner
def _weigh(record):
    record.own.table[1, 2, 0] = record.count
    return record.own.table[record.positions[1], 1, 3] * record.own.factor * record.flag


@inner
def _ends(vector, start, stop):
    part = vector[start:stop]
    return len(part), part[0] if len(part) else -1.0, len(vector[start:]), len(vector[:stop])


def test_fields_of_every_kind_are_read_and_arrays_are_written():
    table = np.arange(24.0).reshape(2, 3, 4)
    handle = Handle(Outer(True, Inner(table, -0.5), -7, np.array([0, 1], np.uint32)))
    assert numba.njit(lambda record: _weigh(record))(handle) == -0.5 * 19
    assert table[1, 2, 0] == -7


def test_a_slice_of_a_vector_is_pythons():
    vector, compiled = np.arange(4.0), numba.njit(lambda v, a, b: _ends(v, a, b))
    for ends in itertools.product(range(-6, 7), repeat=2):
        assert compiled(vector, *ends) == _ends.py_func(vector, *ends)
