"""Binary, ordinal and count responses."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data import responses
from bayesmix.mixed.counts import draw_counts
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.family import Family, Named, Reading
from bayesmix.nlmm.parameters import Parameter


class Bernoulli(Family):
    names = ("bernoulli", "binary", "binomial")
    kind = "binary"
    meaning = "log odds of the event"
    options = ("event",)

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        values, self.categories = responses.read_binary(self.name, column, reading.event)
        return [values]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        return -pt.softplus((1 - 2 * data[0]) * curve)

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        return special.expit(curve), special.expit(curve) * special.expit(-curve)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        return np.heaviside(curve - rng.logistic(size=curve.shape), 0.0)

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        absent = special.expit(-curve)
        return absent * data[0], np.maximum(absent, data[0])

    def facts(self) -> dict[str, str]:
        other, event = self.categories
        return {"Event": f"{self.response.text} is {event}, rather than {other}"}

    def sides(self) -> Floats:
        return self.columns[0]


class Ordinal(Family):
    """Each later category adds a positive step to the log odds of being at or below it."""

    names = ("cumulative", "ordinal")
    kind = "ordinal"
    meaning = "log odds of the lowest category"
    options = ("categories",)

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        codes, self.scores, self.categories = responses.read_ordinal(
            self.name, column, reading.categories
        )
        steps = np.diff(special.logit(np.cumsum(np.bincount(codes))[:-1] / len(codes)))
        self.added = {
            f"step[{label}]": Parameter(float(f"{step:.2g}"), "log", varies=False)
            for label, step in zip(self.categories[1:-1], steps, strict=True)
        }
        return [self.scores[codes]]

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

    def _at_most(self, curve: Floats, own: Named) -> Floats:
        """For each category but the last, along a new first axis."""
        steps = np.broadcast_arrays(curve, *(own[name] for name in self.added))
        return np.asarray(special.expit(np.cumsum(steps, axis=0)))

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        chances = np.diff(self._at_most(curve, own), axis=0, prepend=0, append=1)
        mean, square = np.tensordot([self.scores, self.scores**2], chances, 1)
        return mean, np.maximum(square - mean**2, 0)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        passed = (self._at_most(curve, own) < rng.random(curve.shape)).sum(axis=0)
        return np.where(np.isnan(curve), np.nan, self.scores[passed])

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        edges = np.pad(self._at_most(curve, own), [(1, 1), (0, 0), (0, 0)], constant_values=(0, 1))
        codes = np.searchsorted(self.scores, data[0])[None, None]
        return np.take_along_axis(edges, codes, 0)[0], np.take_along_axis(edges, codes + 1, 0)[0]

    def facts(self) -> dict[str, str]:
        return {"Categories": " < ".join(self.categories)}


class Poisson(Family):
    names = ("poisson", "count")
    kind = "count"
    meaning = "expected count"

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        return self._recorded(responses.read_counts(self.name, column))

    def _recorded(self, values: Floats) -> list[Floats]:
        return [values, special.gammaln(values + 1)]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        density = data[0] * pt.log(pt.switch(data[0], curve, 1)) - curve - data[1]
        return pt.switch(curve < 0, -math.inf, density)

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        mean = np.where(curve < 0, np.nan, curve)
        return mean, mean

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        return np.where(curve >= 0, draw_counts(np.where(curve >= 0, curve, 0), rng), np.nan)

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        below = np.where(data[0] > 0, special.pdtr(np.maximum(data[0] - 1, 0), curve), 0.0)
        return below, special.pdtr(data[0], curve)

    @property
    def scale(self) -> float:
        return float(self.columns[0].mean() + self.columns[0].std() or 1.0)

    def sides(self) -> Floats:
        return np.where(self.columns[0] > 0, 0.5, 0.0)
