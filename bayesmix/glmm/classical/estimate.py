"""The result of `GLMM.estimate`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Floats
from bayesmix.glmm.classical.equations import Equations
from bayesmix.glmm.marginal_means import Names, combinations
from bayesmix.mixed.estimate import MixedEstimate
from bayesmix.mixed.prediction import Predictions
from bayesmix.posterior.categories import by_category
from bayesmix.posterior.protocol import Effects


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMMEstimate(MixedEstimate):
    """A classical fit of a `GLMM`."""

    _loading: Floats
    """Of the scaled effects, as (group column, row)."""
    _covariance: Floats
    """Between the quantities."""

    def predict(
        self,
        new: pd.DataFrame | None = None,
        *,
        effects: Effects = "include",
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Give the expected response, or a parameter, at the estimates, in a column `mean`.

        Known groups take their conditional modes, and new ones zero. See `GLMMFit.predict`.
        """
        if parameter is not None:
            return self._predict(cast(Any, self.model).focused(parameter), new, effects)
        return by_category(self.model, lambda model: self._predict(model, new, effects))

    def marginal_means(
        self,
        factors: Names,
        by: Names | None = None,
        *,
        pairwise: bool = False,
        scale: str = "link",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate marginal means, with Wald intervals. See `GLMMFit.marginal_means`."""
        check_probability(prob)
        found = combinations(self.model, factors, by, pairwise, scale, True)
        labels = [each.label for each in self.quantities]
        values = np.array([each.value for each in self.quantities])
        at = np.array([labels.index(label) for label in found.labels], np.intp)
        # A column that empty cells left out has no estimate, and counts as zero.
        weights, at = found.weights[:, ~np.isnan(values[at])], at[~np.isnan(values[at])]
        linear = weights @ values[at] + found.offset
        errors = np.sqrt(
            np.einsum("ci,ij,cj->c", weights, self._covariance[np.ix_(at, at)], weights)
        )
        reach = special.ndtri((1 + prob) / 2) * errors
        lower, upper = np.sort([found.shown(linear - reach), found.shown(linear + reach)], axis=0)
        columns = {"estimate": found.shown(linear), "se": errors * np.abs(found.slope(linear))}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, found.index)
        table.attrs.update(prob=prob, scale=scale)
        return table

    @cached_property
    def conditional_aic(self) -> float | None:
        """The AIC for new rows of the same groups (Vaida and Blanchard, 2005).

        The effects count by the trace of the hat matrix, and the SDs are taken as known. It is
        None where another parameter than the mean has group effects.
        """
        parts, family = self._parts, self._parts.family
        if self.log_likelihood is None or any(each.terms for each in parts.others.values()):
            return None
        rows = np.arange(len(family.values))
        given = Predictions(parts, self._point, None, "include", generator(0)).given(rows)
        nudge = 1e-3 * family.step_size(given.predictor)
        below, at, above = (
            family.log_likelihood(replace(given, predictor=given.predictor + step * nudge), rows)
            for step in (-1, 0, 1)
        )
        weight = np.maximum((2 * at - below - above) / nudge**2, 1e-12 / family.scale**2)[0]
        leverage = Equations(parts).factor(self._loading, weight, True).leverage(self._loading)[0]
        others = [parts.constants, *(each.coefficients for each in parts.others.values())]
        own = sum(len(block.labels) for each in others for block in each.blocks)
        own += max(len(family.thresholds) - 1, 0)
        return float(-2 * at.sum() + 2 * (weight @ leverage + own))
