"""Covariates in a form that depends on neither their origins nor their units."""

from collections.abc import Collection

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design
from bayesmix.data.design.centring import centre_columns, origin_caution

# A column with less than this share of its SD left is a combination of lower terms.
_ALIASED = 1e-10


class Scaling:
    """Standardises a design's columns, with products and powers taken of centred covariates.

    The coefficients labelled in `apart` keep the meaning that the formula gives them.
    """

    def __init__(self, design: Design, apart: Collection[str] = ()) -> None:
        values, centring = design.rows.fixed, centre_columns(design, design.rows.fixed)
        self.cautions = origin_caution(centring.tied, "the model, which lacks a lower term,")
        self.centre, self.spread = values.mean(axis=0), np.ones(values.shape[1])
        varies = np.ptp(values, axis=0) > 0
        free = varies & [label not in apart for label in design.fixed_labels]
        self._lower = (centring.basis - np.eye(len(free))) * free[:, None]
        self._lower[:, self.apply(values).std(axis=0) <= _ALIASED * values.std(axis=0)] = 0.0
        self.spread[varies] = self.apply(values).std(axis=0)[varies]

    @property
    def moved(self) -> np.ndarray:
        """Which columns lose a multiple of lower terms."""
        return np.asarray(self._lower.any(axis=0))

    def apply(self, fixed: Floats) -> Floats:
        return self._centred(fixed - self.centre) / self.spread

    def matrix(self) -> Floats:
        """M, such that `apply(fixed)` is (fixed - centre) @ M."""
        return self._centred(np.eye(len(self.spread))) / self.spread

    def _centred(self, columns: Floats) -> Floats:
        # Not a matrix product, whose last bits vary by row and so would part equal patients.
        waiting = self.moved
        while waiting.any():
            ready = np.flatnonzero(waiting & ~self._lower[waiting].any(axis=0))
            for column in ready:
                for lower in np.flatnonzero(self._lower[:, column]):
                    columns[:, column] -= self._lower[lower, column] * columns[:, lower]
            waiting[ready] = False
        return columns
