"""Cholesky factors of small dense matrices, for which a call to LAPACK costs too much."""

import math

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.vectors import Floats, add_scaled, dot


@inner
def factorise(matrix: Floats) -> float:
    """Overwrite the lower triangle with its factor L. Return log|L|, not finite on failure."""
    log_determinant = 0.0
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], matrix[j])) / matrix[j, j]
        row[i] = math.sqrt(row[i] - dot(row[:i], row))
        log_determinant += math.log(row[i])
    return log_determinant


@inner
def solve_lower(root: Floats, vector: Floats) -> None:
    """Overwrite v with the solution of L x = v."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(vector[:i], root[i])) / root[i, i]


@inner
def solve_upper(root: Floats, vector: Floats) -> None:
    """Overwrite v with the solution of L' x = v."""
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= root[i, i]
        add_scaled(vector[:i], -vector[i], root[i])


@inner
def multiply_upper(root: Floats, vector: Floats) -> None:
    """Overwrite x with L' x."""
    for i in range(len(vector)):
        add_scaled(vector[:i], vector[i], root[i])
        vector[i] *= root[i, i]
