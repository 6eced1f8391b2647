"""Group effects whose levels have a known covariance, as relatives in a pedigree do."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.design.relations import draw_with_precision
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
        noise = np.moveaxis(super().draw_standard(count, rng), 1, 0)
        related = draw_with_precision(self._between, noise.reshape(len(noise), -1))
        return np.moveaxis(related.reshape(noise.shape), 0, 1)

    def standard_variable(self) -> Any:
        import pymc as pm

        effects, entries = pm.Flat(self.standard_name, dims=self.dims), self._between.tocoo()
        products = entries.data[:, None] * effects[entries.row] * effects[entries.col]
        pm.Potential(f"related_{self.stem}", -0.5 * products.sum())
        return effects
