"""The covariance of one level's effects, from SDs and partial correlations.

A partial correlation r is held as the *share* (1 + r)/2, below the diagonal, row by row.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.kernels.precisions import precision_weights


def correlation_root(library: Any, size: int, shares: Any, one: Any) -> Any:
    """The Cholesky factor of the correlations. `one` has the shape of one share."""
    rows, done = [], 0
    for i in range(size):
        row, left = [], one
        for _ in range(i):
            share, done = shares[..., done], done + 1
            row.append(left * (2 * share - 1))
            left = left * 2 * library.sqrt(share * (1 - share))
        rows.append(library.stack([*row, left, *[0 * one] * (size - i - 1)], axis=-1))
    return library.stack(rows, axis=-2)


def sds_and_correlations(library: Any, root: Any, pairs: Sequence[tuple[int, int]]) -> list[Any]:
    """From any square root of the covariance."""
    sd = library.sqrt((root * root).sum(axis=-1))
    root = root / library.maximum(sd, 1e-300)[..., None]
    products = [(root[..., i, :] * root[..., j, :]).sum(axis=-1) for i, j in pairs]
    return [sd, library.stack(products, axis=-1)]


def sds_and_shares(root: Floats) -> list[Floats]:
    """From any square root of the covariance."""
    upper = np.linalg.qr(root.swapaxes(-1, -2), mode="r")
    lower = upper.swapaxes(-1, -2) * np.copysign(1.0, np.diagonal(upper, 0, -2, -1))[..., None, :]
    left = np.sqrt(np.cumsum(lower[..., ::-1] ** 2, axis=-1)[..., ::-1])
    below = (..., *np.tril_indices(root.shape[-1], -1))
    return [left[..., 0], (1 + lower[below] / left[below]) / 2]


def covariance_root(sd: Floats, cor: Floats, pairs: Sequence[tuple[int, int]]) -> Floats:
    """A root from SDs and correlations. Unlike Cholesky's, it exists at a correlation of 1."""
    matrix = np.zeros((*sd.shape, sd.shape[-1])) + np.eye(sd.shape[-1])
    for column, (i, j) in enumerate(pairs):
        matrix[..., i, j] = matrix[..., j, i] = cor[..., column]
    variances, axes = np.linalg.eigh(matrix)
    return np.asarray(sd[..., None] * axes * np.sqrt(np.maximum(variances, 0))[..., None, :])


@precision_weights
def precision_matrix(parameters: Floats, table: Floats, precision: Floats, root: Floats) -> float:
    """`table` holds the size, the levels, whether there are shares, and then the diagonal of the
    scale matrix of any inverse Wishart prior, whose trace term is added here."""
    size, correlated, total = int(table[0]), table[2] > 0, 0.0
    next_share = size
    for i in range(size):
        row, remaining = i * size, parameters[i]
        for j in range(i):
            root[row + j] = 0.0
            if correlated:
                share = parameters[next_share]
                root[row + j] = remaining * (2 * share - 1)
                remaining *= 2 * math.sqrt(share * (1 - share))
                next_share += 1
        total -= table[1] * math.log(remaining)
        # Replace this row of the covariance factor by that of its inverse.
        for j in range(i):
            product = 0.0
            for k in range(j, i):
                product += root[row + k] * root[k * size + j]
            root[row + j] = -product / remaining
        root[row + i] = 1 / remaining
    for i in range(size):
        for j in range(i + 1):
            product = 0.0
            for k in range(i, size):
                product += root[k * size + i] * root[k * size + j]
            precision[i * size + j] = product
        total -= 0.5 * table[3 + i] * precision[i * size + i]
    return float(total)
