"""Priors on differences between neighbours, which leave a level free in each connected part."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bayesmix.arrays import Floats
from bayesmix.data.design.relations import draw_with_precision, symmetric_factor

# Keeps the matrix invertible. It is this share of the least precision in any direction, or less.
_RIDGE = 1e-5


def _inverse_diagonal(matrix: sparse.csr_array) -> Floats:
    """Reordered into a narrow band, the matrix is block tridiagonal."""
    order = reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)
    banded = sparse.csr_array(matrix[order][:, order])
    entries = banded.tocoo()
    width = max(int(np.abs(entries.row - entries.col).max()), 64)
    spans = [slice(start, start + width) for start in range(0, len(order), width)]
    inverses, gains, taken = [], [], np.zeros(())
    for here, following in zip(spans, [*spans[1:], slice(0, 0)], strict=True):
        rows = banded[here]
        link = rows[:, following].toarray()
        inverses.append(np.linalg.inv(rows[:, here].toarray() - taken))
        gains.append(inverses[-1] @ link)
        taken = link.T @ gains[-1]
    diagonal, covariance = np.empty(len(order)), np.empty((0, 0))
    for here, inverse, gain in zip(spans[::-1], inverses[::-1], gains[::-1], strict=True):
        covariance = inverse + gain @ covariance @ gain.T
        diagonal[order[here]] = np.diag(covariance)
    return diagonal


class Intrinsic:
    """Effects that are orthogonal to the rows of `null`, with typical variance 1 in each part.

    `null` is orthonormal, and spans what `structure` leaves free. Holding the `grounded` effects
    at zero removes that freedom too. The typical variance is a geometric mean (Sørbye and Rue,
    2014).
    """

    def __init__(
        self, structure: Any, null: sparse.csr_array, grounded: np.ndarray, part: np.ndarray
    ) -> None:
        self.null, self._free = null, np.delete(np.arange(len(part)), grounded)
        self._proper = sparse.csr_array(sparse.csr_array(structure)[self._free][:, self._free])
        variances = np.zeros(len(part))
        variances[self._free] = _inverse_diagonal(self._proper)
        factor = symmetric_factor(self._proper)
        for direction in (null[[k]].toarray()[0] for k in range(null.shape[0])):
            moved = np.zeros(len(part))
            moved[self._free] = factor.solve(direction[self._free])
            variances += direction * (null.T @ (null @ moved) - 2 * moved)
        sizes = np.bincount(part)
        self.scale = np.exp(np.bincount(part, np.log(variances)) / sizes)[part]
        ridge = sparse.diags_array(_RIDGE / sizes[part])
        self.precision = sparse.csr_array(sparse.diags_array(self.scale) @ structure + ridge)

    @cached_property
    def _dense_null(self) -> Floats:
        return np.asarray(self.null.toarray())

    def project(self, values: Any) -> Any:
        """Along the last axis, in NumPy or PyTensor."""
        return values - (values @ self._dense_null.T) @ self._dense_null

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        values = np.zeros((count, len(self.scale)))
        noise = rng.standard_normal((len(self._free), count))
        values[:, self._free] = draw_with_precision(self._proper, noise).T
        free = rng.standard_normal((count, self.null.shape[0])) @ self._dense_null
        return np.asarray(self.project(values) / np.sqrt(self.scale) + free)

    def log_density(self, values: Any) -> Any:
        """In PyTensor. Along `null`, which the effects ignore, the values are standard normal."""
        entries, effects = self.precision.tocoo(), self.project(values)
        squares = (entries.data * effects[entries.row] * effects[entries.col]).sum()
        return -0.5 * (squares + ((values @ self._dense_null.T) ** 2).sum())
