"""Priors whose precision is a sum of fixed matrices, each over a squared SD."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.engine.latent import Precision
from bayesmix.kernels.precisions import precision_weights


@precision_weights
def _weights(parameters: Floats, table: Floats, weights: Floats, _: Floats) -> float:
    """`table` has the numbers of SDs and of rows. A row is a count of directions, and then each
    matrix's eigenvalue along them. The last matrix has no SD."""
    count, total = int(table[0]), 0.0
    for j in range(count):
        weights[j] = 1 / (parameters[j] * parameters[j])
    weights[count] = 1.0
    for row in range(int(table[1])):
        at, precision = 2 + row * (count + 2), 0.0
        for j in range(count + 1):
            precision += weights[j] * table[at + 1 + j]
        total += 0.5 * table[at] * math.log(precision)
    return total


def diagonal_precision(penalties: Floats) -> Precision:
    """Independent effects. `penalties` has a row for each SD, and then a constant one."""
    rows, counts = np.unique(penalties.T, axis=0, return_counts=True)
    table = np.r_[len(penalties) - 1, len(rows), np.column_stack([counts, rows]).ravel()]
    return Precision([sparse.diags_array(row) for row in penalties], _weights, table)


def scaled_precision(
    matrix: sparse.sparray, constraints: sparse.sparray | None = None
) -> Precision:
    """One matrix over one squared SD."""
    shape = np.shape(cast(Any, matrix))
    rank = shape[0] - (0 if constraints is None else np.shape(cast(Any, constraints))[0])
    matrices: Sequence[sparse.sparray] = [matrix, sparse.coo_array((shape[0], shape[0]))]
    return Precision(matrices, _weights, [1, 1, rank, 1, 0], constraints)
