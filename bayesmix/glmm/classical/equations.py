"""Henderson's equations in scaled form, for effects u = (factor) s with s of unit variance.

An SD of zero is then an ordinary value, and SDs may differ between rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.engine.arrangement import number_effects, plan_effects
from bayesmix.engine.latent import EffectTerm
from bayesmix.engine.prior_table import precision_entries
from bayesmix.engine.target import orthogonal_basis
from bayesmix.errors import InputError
from bayesmix.glmm.classical import kernels
from bayesmix.kernels.layout import locate, n_values
from bayesmix.mixed.estimability import redundant_columns
from bayesmix.mixed.structure import Parts
from bayesmix.running.sampled import UnsupportedError


class Equations:
    """The pattern. Unknowns are the effects, in elimination order, then rotated coefficients."""

    def __init__(self, parts: Parts) -> None:
        rows = replace(parts.design.rows, fixed=parts.mean.coefficients.columns)
        terms = [
            EffectTerm(term.fitted.codes, term.fitted.values, len(term.levels), term.precision())
            for term in parts.owners
        ]
        self.owners = np.array([k for own in parts.owners.values() for k in own], np.intp)
        """The predictor of each group column. The coefficients here are those of the first."""
        self._membership = np.eye(len(parts.by_row))[self.owners].T
        effects, owner = number_effects(terms, len(rows.offset))
        kept = ~redundant_columns(rows.fixed)
        first, second, source, factor = precision_entries(terms)
        self.n_effects, self.n_fixed, self.offset = len(owner), int(kept.sum()), rows.offset
        try:
            self.layout, position = plan_effects(effects, owner, (first, second), self.n_fixed)
        except UnsupportedError as reason:
            raise InputError(f"This model is too large to estimate, because {reason}.") from None
        self.basis = np.zeros((len(kept), self.n_fixed))
        """From the rotated coefficients to all the design's, which are zero where redundant."""
        self.basis[kept] = orthogonal_basis(rows.fixed[:, kept])
        self.log_volume = float(np.linalg.slogdet(self.basis[kept])[1])
        effect, size = position[effects], self.n_effects + self.n_fixed
        pair = np.column_stack(np.triu_indices(len(effect))).astype(np.int64)
        places = [locate(self.layout, effect[a], effect[b]) for a, b in pair]
        every = np.arange(size)
        border = [locate(self.layout, 0 * every + j, every) for j in every[self.n_effects :]]
        self.pattern = kernels.Pattern(
            np.ascontiguousarray(effect, np.uint32),
            np.ascontiguousarray((rows.fixed @ self.basis).T),
            np.ascontiguousarray(pair),
            np.array(places, np.uint32).reshape(len(pair), len(rows.offset)),
            np.array(border, np.uint32).reshape(self.n_fixed, size),
        )
        ends = np.cumsum([term.n_levels * term.size for term in terms], dtype=int)
        self.positions = [
            at.reshape(term.n_levels, term.size)
            for term, at in zip(terms, np.split(position, ends), strict=False)
        ]
        """Of each term's effects among the unknowns, as (level, effect of a level)."""
        identity = np.concatenate([np.empty(0), *(np.eye(term.size).ravel() for term in terms)])
        self._prior = position[first], position[second], factor * identity[source]
        self._prior_matrix = np.zeros(n_values(self.layout))
        self._prior_matrix[locate(self.layout, *self._prior[:2])] = self._prior[2]

    def prior_times(self, effects: Floats) -> Floats:
        """The precision of the scaled effects, times a vector of them."""
        first, second, value = self._prior
        total = np.bincount(first, value * effects[second], self.n_effects)
        return total + np.bincount(
            second, value * (first != second) * effects[first], self.n_effects
        )

    def fixed_part(self, coefficients: Floats) -> Floats:
        """The offset plus X beta, from rotated coefficients."""
        return np.asarray(self.offset + coefficients @ self.pattern.fixed)

    def group_part(self, loading: Floats, effects: Floats) -> Floats:
        return np.asarray(np.einsum("ji,ji->i", loading, effects[self.pattern.effect]))

    def by_predictor(self, of_columns: Floats) -> Floats:
        """Add up values shaped (group column, row) within each predictor."""
        return np.asarray(self._membership @ of_columns)

    def project(self, loading: Floats, values: Floats) -> Floats:
        """Z' times a vector with an element for each row."""
        total = np.bincount(self.pattern.effect.ravel(), (loading * values).ravel(), self.n_effects)
        return np.asarray(total, float)

    def factor(self, loading: Floats, weight: Floats, with_fixed: bool) -> "Factor":
        """Factorise S'WS plus the prior. Without the coefficients, they are held at zero.

        The weight may then be shaped (predictors, predictors, rows).
        """
        matrix, pattern = self._prior_matrix.copy(), self.pattern
        corner = np.eye(self.n_fixed)
        if with_fixed:
            corner = (pattern.fixed * weight) @ pattern.fixed.T
        else:
            pattern = pattern._replace(fixed=pattern.fixed[:0])
        if weight.ndim == 1:
            kernels.add_products(pattern, loading, weight, matrix)
        for (a, b), (pair, places) in self._pairs.items() if weight.ndim > 1 else ():
            own = pattern._replace(pair=pair, pair_place=places)
            kernels.add_products(own, loading, weight[a, b], matrix)
        matrix[self.pattern.border_place[:, self.n_effects :]] = corner
        return Factor(self, matrix, 2 * kernels.factorise(self.layout, matrix), with_fixed)

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """The pairs of columns and their places, for each pair of predictors."""
        pattern, owners = self.pattern, self.owners[self.pattern.pair]
        found = {
            (a, b): (owners == (a, b)).all(axis=1) for a, b in np.unique(owners, axis=0).tolist()
        }
        return {key: (pattern.pair[at], pattern.pair_place[at]) for key, at in found.items()}

    @cached_property
    def prior(self) -> "Factor":
        """The factor of the prior alone."""
        return self.factor(np.zeros(self.pattern.effect.shape), 0 * self.offset, False)


@dataclass(frozen=True, eq=False)
class Factor:
    equations: Equations
    values: Floats
    log_determinant: float
    """Not finite if the matrix is not positive definite."""
    with_fixed: bool

    def solve(self, of_effects: Floats, of_fixed: Floats | None = None) -> tuple[Floats, Floats]:
        """The effects and the coefficients, for a right-hand side in the same two parts."""
        equations = self.equations
        rest = np.zeros(equations.n_fixed) if of_fixed is None else of_fixed
        vector = np.concatenate([of_effects, rest])
        kernels.solve(equations.layout, self.values, vector)
        return vector[: equations.n_effects], vector[equations.n_effects :]

    @cached_property
    def _dense_inverse(self) -> Floats:
        size = self.equations.layout.n_tail + self.equations.layout.n_border
        if not size:
            return np.empty((0, 0))
        root = self.values[len(self.values) - size**2 :].reshape(size, size)
        lower = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
        return np.asarray(lower + np.tril(lower, -1).T)

    @property
    def fixed_covariance(self) -> Floats:
        """Of the rotated coefficients."""
        first = len(self._dense_inverse) - self.equations.n_fixed
        return self._dense_inverse[first:, first:]

    @cached_property
    def inverse(self) -> Floats:
        """The entries of the inverse that the layout has."""
        layout, dense = self.equations.layout, self._dense_inverse
        inverse = np.zeros(len(self.values))
        inverse[len(inverse) - dense.size :] = dense.ravel()
        kernels.invert_sparse_run(layout, self.values, inverse)
        return inverse

    def covariances(self, loading: Floats) -> tuple[Floats, Floats]:
        """Of each group column's effect with its row's z'u, and with its row's x'b."""
        with_effects, with_fixed = np.zeros((2, *loading.shape))
        wanted = with_fixed if self.with_fixed else with_fixed[:0]
        kernels.apply_to_rows(self.equations.pattern, self.inverse, loading, with_effects, wanted)
        return with_effects, with_fixed

    def leverage(self, loading: Floats) -> tuple[Floats, Floats]:
        """The variance of each row's predictor, and its covariance with each column's effect."""
        with_effects, with_fixed = self.covariances(loading)
        variance = np.einsum("ji,ji->i", loading, with_effects + 2 * with_fixed)
        if self.with_fixed:
            fixed = self.equations.pattern.fixed
            variance += np.einsum("ji,ji->i", fixed, self.fixed_covariance @ fixed)
        return variance, with_effects + with_fixed
