"""Penalised least squares in sparse effects and a dense border, under linear constraints."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.design.relations import symmetric_factor


class Prior(NamedTuple):
    """The precision of the unknowns: a matrix for the sparse ones, and then a diagonal."""

    matrix: sparse.csr_array
    diagonal: Floats
    constraints: Floats
    """Orthonormal rows, each of which times the sparse unknowns is zero."""

    def times(self, unknowns: Floats) -> Floats:
        first, rest = np.split(unknowns, [self.matrix.shape[0]])
        return np.concatenate([self.matrix @ first, (self.diagonal * rest.T).T])


class NormalEquations:
    """A'WA plus the prior precision, factorised. Dense unknowns that are `held` do not move."""

    def __init__(
        self,
        loadings: sparse.csr_array,
        columns: Floats,
        weight: sparse.csr_array,
        prior: Prior,
        held: np.ndarray,
    ) -> None:
        self._moving, self._n_sparse, self.definite = ~held, loadings.shape[1], False
        columns = columns[:, ~held] if held.any() else columns
        weighted, self._width = weight @ columns, columns.shape[1]
        matrix = sparse.csr_array(loadings.T @ (weight @ loadings) + prior.matrix)
        if not (np.isfinite(matrix.data).all() and np.isfinite(weighted).all()):
            return
        try:
            self._factor = symmetric_factor(matrix) if self._n_sparse else None
        except RuntimeError:
            return
        self._pivots = self._factor.U.diagonal() if self._factor else np.ones(0)
        border = np.hstack([loadings.T @ weighted, prior.constraints.T])
        self._gains = self._solve_sparse(border)
        corner = columns.T @ weighted + np.diag(prior.diagonal[~held])
        self._corner = np.pad(corner, (0, len(prior.constraints))) - border.T @ self._gains
        if not (np.isfinite(self._corner).all() and (self._pivots > 0).all()):
            return
        # A unit diagonal, as far as cancellation allows, keeps every unit of measurement out.
        size = np.r_[np.diag(corner), np.diag(self._corner)[self._width :]]
        self._sizes = np.sqrt(np.abs(size) + 1e-300)
        values, axes = np.linalg.eigh(self._corner / np.outer(self._sizes, self._sizes))
        if np.count_nonzero(values > 1e-13) == self._width:
            self._inverse = (axes / values) @ axes.T / np.outer(self._sizes, self._sizes)
            self.definite = True

    def _solve_sparse(self, values: Floats) -> Floats:
        return np.asarray(self._factor.solve(values)) if self._factor and values.size else values

    def solve(self, pull: Floats) -> Floats:
        """For a vector, or for each column."""
        first, rest = np.split(pull, [self._n_sparse])
        right = -self._gains.T @ first
        right[: self._width] += rest[self._moving]
        found, dense = self._inverse @ right, np.zeros(rest.shape)
        dense[self._moving] = found[: self._width]
        return np.concatenate([self._solve_sparse(first) - self._gains @ found, dense])

    @property
    def covariance(self) -> Floats:
        """Of the dense unknowns that move."""
        return np.asarray(self._inverse[: self._width, : self._width])

    def log_determinant(self, among: np.ndarray) -> float:
        """Over the sparse unknowns and the marked dense ones, within the constraints."""
        kept = np.r_[among[self._moving], np.ones(len(self._corner) - self._width, bool)]
        sizes = self._sizes[kept]
        scaled = np.linalg.slogdet(self._corner[np.ix_(kept, kept)] / np.outer(sizes, sizes))[1]
        return float(np.log(self._pivots).sum() + scaled + 2 * np.log(sizes).sum())
