"""The result of `GLMM.estimate`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmix.arguments import generator
from bayesmix.arrays import Floats
from bayesmix.glmm.classical.equations import Equations
from bayesmix.mixed.estimate import MixedEstimate
from bayesmix.mixed.prediction import Predictions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMMEstimate(MixedEstimate):
    """A classical fit of a `GLMM`."""

    _loading: Floats
    """Of the scaled effects, as (group column, row)."""

    @cached_property
    def conditional_aic(self) -> float | None:
        """The AIC for new rows of the same groups (Vaida and Blanchard, 2005).

        The effects count by the trace of the hat matrix, and the SDs are taken as known.
        """
        if self.log_likelihood is None:
            return None
        parts, family = self._parts, self._parts.family
        rows = np.arange(len(family.values))
        given = Predictions(parts, self._point, None, "include", generator(0)).given(rows)
        nudge = 1e-3 * (
            np.abs(given.predictor) if family.needs_positive_predictor else family.scale
        )
        below, at, above = (
            family.log_likelihood(replace(given, predictor=given.predictor + step * nudge), rows)
            for step in (-1, 0, 1)
        )
        weight = np.maximum((2 * at - below - above) / nudge**2, 1e-12 / family.scale**2)[0]
        leverage = Equations(parts).factor(self._loading, weight, True).leverage(self._loading)[0]
        own = len(family.parameters) + max(len(family.thresholds) - 1, 0)
        own += sum(len(each.coefficients.labels) for each in parts.others.values())
        return float(-2 * at.sum() + 2 * (weight @ leverage + own))
