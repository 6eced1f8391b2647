"""Binary, ordinal and count responses: the GLMM's families, with a curve for a predictor."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.families.base import Coding, Given
from bayesmix.families.choosing import make_family
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.family import Family, Named, Reading
from bayesmix.nlmm.parameters import Parameter


class _Shared(Family):
    """A subclass adds the density as a tensor, from which the kernels' program is made."""

    names: ClassVar[tuple[str, ...]] = ()
    link = "logit"

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        coding = Coding(reading.event, reading.categories)
        self._law = make_family(self.name, self.link, self.response, coding)
        self.categories, self.scores = self._law.categories, self._law.scores
        return self._recorded(self._law.values)

    def _given(self, curve: Floats, own: Named) -> Given:
        return Given(curve, {}, np.ones(1))

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        given = self._given(curve, own)
        return self._law.mean(given), np.maximum(self._law.variance(given), 0)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        given = self._given(curve, own)
        undefined = np.isnan(given.predictor)
        given = replace(given, predictor=np.where(undefined, 0.0, given.predictor))
        return np.where(undefined, np.nan, self._law.simulate(given, rng))

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        return self._law.cdf_bounds(self._given(curve, own), data[0])

    def facts(self) -> dict[str, str]:
        return self._law.facts()


class Bernoulli(_Shared):
    names = ("bernoulli", "binary", "binomial")
    kind = "binary"
    meaning = "log odds of the event"
    options = ("event",)

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        return -pt.softplus((1 - 2 * data[0]) * curve)

    def sides(self) -> Floats:
        return self.columns[0]


class Ordinal(_Shared):
    """Each later category adds a positive step to the log odds of being at or below it."""

    names = ("cumulative", "ordinal")
    kind = "ordinal"
    meaning = "log odds of the lowest category"
    options = ("categories",)

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        columns = super()._read(column, reading)
        steps = np.diff(self._law.rough_thresholds())
        self.added = {
            f"step[{label}]": Parameter(float(f"{step:.2g}"), "log", varies=False)
            for label, step in zip(self.categories[1:-1], steps, strict=True)
        }
        return columns

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        y, lower, width = data[0], curve, pt.constant(0.0, dtype="float64")
        for score, name in zip(self.scores[1:-1], self.added, strict=True):
            lower, width = lower + (y > score) * own[name], width + pt.eq(y, score) * own[name]
        first, last = pt.eq(y, self.scores[0]), pt.eq(y, self.scores[-1])
        # A difference of two logistic functions is this product, in which nothing cancels.
        return (
            pt.switch(last, 0, -pt.softplus(-lower - width))
            + pt.switch(first, 0, -pt.softplus(lower))
            + pt.log(pt.switch(first | last, 1, 1 - pt.exp(-width)))
        )

    def _given(self, curve: Floats, own: Named) -> Given:
        steps = np.broadcast_arrays(np.zeros(curve.shape), *(own[name] for name in self.added))
        return Given(-curve, {"threshold": np.stack(steps, -1).cumsum(-1)}, np.ones(1))


class Poisson(_Shared):
    names = ("poisson", "count")
    kind = "count"
    meaning = "expected count"
    link = "identity"

    def _recorded(self, values: Floats) -> list[Floats]:
        return [values, special.gammaln(values + 1)]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        density = data[0] * pt.log(pt.switch(data[0], curve, 1)) - curve - data[1]
        return pt.switch(curve < 0, -math.inf, density)

    def _given(self, curve: Floats, own: Named) -> Given:
        return super()._given(np.where(curve < 0, np.nan, curve), own)

    @property
    def scale(self) -> float:
        return float(self.columns[0].mean() + self.columns[0].std() or 1.0)

    def sides(self) -> Floats:
        return np.where(self.columns[0] > 0, 0.5, 0.0)
