"""Counts whose gamma-distributed rates are integrated out: a negative binomial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.priors import Prior
from bayesmix.data.responses import read_counts
from bayesmix.kernels.elementary import exp, log1p, log_rising_excess
from bayesmix.kernels.rows import no_normaliser, row_likelihood
from bayesmix.mixed.counts import draw_counts, negative_binomial
from bayesmix.mixed.family import Coding, Dispersion, Family, Given
from bayesmix.steps.latent import Likelihood

TAU = "tau"
# Beyond this the counts are Poisson to working precision, and exp(tau) is still finite.
_LARGEST_TAU = 100.0


@row_likelihood
def _rows(n: int, eta: Floats, y: Floats, _: Floats, __: Floats, score: Floats) -> float:
    half, total = n // 2, 0.0
    for i in range(half):
        mean, shape = exp(eta[i]), exp(min(eta[half + i], _LARGEST_TAU))
        rising, slope = log_rising_excess(shape, y[i])
        growth, shrinkage = log1p(mean / shape), shape / (shape + mean)
        total += rising + y[i] * eta[i] - (y[i] + shape) * growth
        score[i] = (y[i] - mean) * shrinkage
        score[half + i] = slope - shape * growth + (y[i] + shape) * mean / (shape + mean)
    return total


def shape_of(tau: Floats) -> Floats:
    """The gamma shape, xi."""
    return np.exp(np.clip(tau, -_LARGEST_TAU, _LARGEST_TAU))


class GammaPoisson(Family):
    """The predictor is the log of exposure times the expected rate."""

    name = "gamma-Poisson"
    links = ("log",)
    kind = "count"
    dispersions = (Dispersion(TAU, Prior("Logistic", (0.0, 1.0)), 0.0, logarithmic=True),)

    def _read(self, coding: Coding) -> Floats:
        return read_counts(self.name, self._single_column())

    def likelihood(self) -> Likelihood:
        y = self.values
        return Likelihood(
            _rows, no_normaliser, y, self.trials, np.zeros(1), np.log(y + 0.5), second_guess=1.0
        )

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
        return negative_binomial(self.values[rows], given.predictor, shape_of(given[TAU]))

    def cdf(self, given: Given, values: Floats) -> Floats:
        shape, mean = shape_of(given[TAU]), self.mean(given)
        return np.asarray(special.betaincc(values + 1, shape, mean / (shape + mean)))

    def sides(self, fixed: Floats) -> tuple[Floats, Floats]:
        return fixed, np.where(self.values > 0, 0.5, 0.0)
