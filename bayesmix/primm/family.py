"""Counts whose gamma-distributed rates are integrated out: a negative binomial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.responses import read_counts
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Auxiliary, Coding, Family, Given
from bayesmix.families.count_laws import draw_counts, negative_binomial
from bayesmix.kernels.elementary import exp, log1p, log_rising_excess
from bayesmix.kernels.rows import row_likelihood
from bayesmix.priors.laws import Prior

TAU = "tau"
# Beyond this the counts are Poisson to working precision, and exp(tau) is still finite.
_LARGEST_TAU = 100.0


@row_likelihood
def _rows(n: int, eta: Floats, y: Floats, _: int, __: Floats, score: Floats) -> float:
    total = 0.0
    for i in range(n):
        mean, shape = exp(eta[i]), exp(min(eta[n + i], _LARGEST_TAU))
        rising, slope = log_rising_excess(shape, y[i])
        growth, shrinkage = log1p(mean / shape), shape / (shape + mean)
        total += rising + y[i] * eta[i] - (y[i] + shape) * growth
        score[i] = (y[i] - mean) * shrinkage
        score[n + i] = slope - shape * growth + (y[i] + shape) * mean / (shape + mean)
    return total


def shape_of(tau: Floats) -> Floats:
    """The gamma shape, xi."""
    return np.exp(np.clip(tau, -_LARGEST_TAU, _LARGEST_TAU))


class GammaPoisson(Family, listed=False):
    """The predictor is the log of exposure times the expected rate."""

    name = "gamma-Poisson"
    links = ("log",)
    kind = "count"
    parameters = (Auxiliary(TAU, Prior("Logistic", (0.0, 1.0)), 1.0, "identity"),)

    def _read(self, coding: Coding) -> Floats:
        return read_counts(self.name, self._single_column())

    def likelihood(self) -> Likelihood:
        return Likelihood(_rows, [self.values], np.log(self.values + 0.5))

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        mean, shape = pm.math.exp(predictor), pm.math.exp(own[TAU])
        pm.NegativeBinomial(
            name, mu=mean, alpha=shape, observed=self.values.astype(int), dims="row"
        )

    def variance(self, given: Given) -> Floats:
        mean = self.mean(given)
        return mean + mean**2 / shape_of(given[TAU])

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        shape = shape_of(given[TAU])
        return draw_counts(rng.gamma(shape, self.mean(given) / shape), rng)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        return self.log_point(given, self.values[rows])

    def log_point(self, given: Given, values: Floats) -> Floats:
        return negative_binomial(values, given.predictor, shape_of(given[TAU]))

    def cdf(self, given: Given, values: Floats) -> Floats:
        shape, mean = shape_of(given[TAU]), self.mean(given)
        return np.asarray(special.betaincc(values + 1, shape, mean / (shape + mean)))

    def sides(self, fixed: Floats) -> tuple[Floats, Floats]:
        return fixed, np.where(self.values > 0, 0.5, 0.0)
