"""Group effects whose levels have a known covariance, as relatives in a pedigree do."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.design.relations import symmetric_factor
from bayesmix.terms.base import Setting
from bayesmix.terms.groups import GroupEffects


class RelatedEffects(GroupEffects):
    """The standard effects have the known precision between levels."""

    def __init__(self, number: int, setting: Setting, precision: sparse.csr_array) -> None:
        super().__init__(number, setting)
        self._between, self.independent = precision, False

    @property
    def between_levels(self) -> sparse.csr_array:
        return self._between

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        factor = symmetric_factor(self._between)
        noise = np.moveaxis(super().draw_standard(count, rng), 1, 0)
        # With P K P' = L D L', the vector P' L sqrt(D) z has covariance K; K^-1 times it has K^-1.
        scaled = np.sqrt(factor.U.diagonal())[:, None] * noise.reshape(len(noise), -1)
        related = factor.solve((factor.L @ scaled)[factor.perm_r])
        return np.moveaxis(np.asarray(related, float).reshape(noise.shape), 0, 1)

    def standard_variable(self) -> Any:
        import pymc as pm

        effects, entries = pm.Flat(self.standard_name, dims=self.dims), self._between.tocoo()
        products = entries.data[:, None] * effects[entries.row] * effects[entries.col]
        pm.Potential(f"related_{self.stem}", -0.5 * products.sum())
        return effects
