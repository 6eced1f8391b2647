"""Derivatives of a normal log density in its mean and in the free entries of its covariance."""

import numpy as np

from bayesmix.arrays import Floats, Integers


def duplication(size: int, rows: Integers, columns: Integers) -> Floats:
    """As (entry, size, size): what each entry adds to the matrix. A covariance has two cells."""
    cells = np.zeros((len(rows), size, size))
    cells[np.arange(len(rows)), rows, columns] = cells[np.arange(len(rows)), columns, rows] = 1.0
    return cells


def normal_derivatives(
    precision: Floats, pull: Floats, pull_squared: Floats, cells: Floats
) -> tuple[Floats, Floats]:
    """The gradient and Hessian, for the mean and then the entries that `cells` describes.

    `pull` is the precision times the deviation from the mean, and `pull_squared` its outer
    product. Both results are linear in these, so their expectations may be passed, by subject.
    """
    score = np.einsum("aij,...ij->...a", cells, pull_squared - precision) / 2
    cross = -np.einsum("aij,...j->...ia", precision @ cells, pull)
    chained = np.einsum("aij,jk,bkl->abil", cells, precision, cells)
    second = -np.tensordot(pull_squared - precision / 2, chained, ([-2, -1], [2, 3]))
    first = np.broadcast_to(-precision, pull_squared.shape)
    hessian = np.block([[first, cross], [cross.swapaxes(-1, -2), second]])
    return np.concatenate([pull, score], axis=-1), hessian
