"""Predictions of a normal response whose residuals are correlated."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.families.base import Given
from bayesmix.mixed.linear import Mode
from bayesmix.mixed.prediction import Focus, Predictions
from bayesmix.mixed.serial import SerialPredictions
from bayesmix.mixed.structure import Parts


class CorrelatedPredictions(Predictions):
    """Of a normal response with correlated residuals.

    A row's likelihood is its density given all the others, which is what leaving it out needs
    (Bürkner, Gabry and Vehtari, 2021).
    """

    @cached_property
    def _serial(self) -> SerialPredictions:
        (draws, new, mode, _), residuals = self._setting, self._parts.residuals
        assert residuals is not None
        fitted = self if new is None else type(self)(self._parts, draws, None, mode, generator(0))

        def errors(rows: Integers) -> Floats:
            mean, sd = fitted._moments(fitted.given(rows))
            return np.asarray((self._family.values[rows] - mean) / sd)

        by_level = mode in ("include", "known")
        return SerialPredictions(residuals, draws, new, self.index, errors if by_level else None)

    def _moments(self, given: Given) -> tuple[Floats, Floats]:
        return self._family.mean(given), np.sqrt(self._family.variance(given))

    def expected(self, rows: Integers) -> Floats:
        mean = self.marginal(rows)
        if self._focus.parameter or np.ndim(shift := self._serial.forecast(rows)[0]) == 0:
            return mean
        return np.asarray(mean + shift * self._moments(self.given(rows))[1])

    def variance(self, rows: Integers) -> Floats:
        return super().variance(rows) * self._serial.forecast(rows)[1]

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        mean, sd = self._moments(self._with_noise(rows, rng))
        return np.asarray(mean + sd * self._serial.draw(rows, rng))

    def _errors(
        self, given: Given, values: Floats, rows: Integers, earlier: bool = False
    ) -> tuple[Floats, Floats]:
        """Standardised given the other rows, and the SD by which that divided them."""
        (mean, sd), (shift, share) = self._moments(given), self._serial.given_others(rows, earlier)
        return ((values - mean) / sd - shift) / share, sd * share

    def _density(
        self, given: Given, values: Floats, rows: Integers, earlier: bool = False
    ) -> Floats:
        errors, sd = self._errors(given, values, rows, earlier)
        return np.asarray(-0.5 * (errors**2 + np.log(2 * np.pi)) - np.log(sd))

    def _log_likelihood(self, given: Given, rows: Integers) -> Floats:
        return self._density(given, self._family.values[rows], rows)

    def chained_log_likelihood(self, rows: Integers) -> Floats:
        """Each row given the earlier ones, so that a series' sum is its joint density."""
        return self._density(self.given(rows), self._family.values[rows], rows, True)

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        below = special.ndtr(self._errors(self.given(rows), self._family.values[rows], rows)[0])
        return below, below

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        return self._density(self.given(rows), whole._parts.family.values[positions], rows)


def predictions_of(
    parts: Parts,
    draws: xr.Dataset,
    new: Any,
    mode: Mode,
    rng: np.random.Generator,
    focus: Focus | None = None,
) -> Predictions:
    kind = CorrelatedPredictions if parts.residuals else Predictions
    return kind(parts, draws, new, mode, rng, focus)
