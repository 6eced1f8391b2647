"""The prior precision of the effects: fixed sparse matrices, times weights that each term gives."""

from collections.abc import Callable
from typing import NamedTuple

from numba import types

from bayesmix.kernels.compiling import Callback, inner
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import Indices
from bayesmix.kernels.vectors import Floats

ADDRESS, PARAMETER, TABLE, WEIGHT = range(4)


def precision_weights(function: Callable[..., float]) -> Callback:
    """Declare `(parameters, table, weights, scratch) -> log density`, for one term.

    It writes the weights of the term's matrices, and returns half the log determinant of their
    sum, up to a constant. `table` holds the term's own constants, and `scratch` has room for as
    many numbers as `weights`.
    """
    return Callback(function, types.float64(*[types.CPointer(types.float64)] * 4))


class Terms(NamedTuple):
    """How to call each term's `precision_weights`."""

    starts: Indices
    """For each term, its function's ADDRESS and its first PARAMETER, TABLE entry and WEIGHT.
    A last row says where they end."""
    parameter: Indices
    table: Floats


@inner
def term_weights(
    terms: Terms, t: int, parameters: Floats, weights: Floats, buffers: Floats
) -> float:
    """Write one term's weights at the start of `weights`. Return its part of the log density."""
    at = terms.starts[t]
    for j in range(terms.starts[t + 1, PARAMETER] - at[PARAMETER]):
        buffers[0, j] = parameters[terms.parameter[at[PARAMETER] + j]]
    total: float = call_function(
        at[ADDRESS], (buffers[0], terms.table[at[TABLE] :], weights, buffers[1])
    )
    return total
