"""A family from outside the package: Poisson counts with further zeros."""

import math

import numpy as np
from scipy import stats

from bayesmix.data.design.responses import read_counts
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Auxiliary, Family
from bayesmix.kernels.rows import row_likelihood
from bayesmix.priors.laws import Prior


@row_likelihood
def _rows(n, eta, y, stride, shared, score):
    total = 0.0
    for i in range(n):
        rate, odds = math.exp(eta[i]), math.exp(eta[n + i])
        if y[i] == 0:
            either = odds + math.exp(-rate)
            total += math.log(either)
            score[i], score[n + i] = -rate * math.exp(-rate) / either, odds / either
        else:
            total += y[i] * eta[i] - rate
            score[i], score[n + i] = y[i] - rate, 0.0
        total -= math.log1p(odds)
        score[n + i] -= odds / (1 + odds)
    return total


class ExcessZeros(Family):
    name = "excess_zeros"
    links = ("log",)
    kind = "count"
    parameters = (Auxiliary("zi", Prior("Beta", (2.0, 2.0)), 0.3, "logit"),)

    def _read(self, coding):
        return read_counts(self.name, self._single_column())

    def likelihood(self):
        return Likelihood(_rows, [self.values], np.log(self.values + 0.5))

    def observe(self, name, predictor, own):
        import pymc as pm

        rate = pm.math.exp(predictor)
        pm.ZeroInflatedPoisson(name, 1 - own["zi"], rate, observed=self.values, dims="row")

    def mean(self, given):
        return (1 - given["zi"]) * np.exp(given.predictor)

    def variance(self, given):
        return self.mean(given) * (1 + given["zi"] * np.exp(given.predictor))

    def simulate(self, given, rng):
        counts = rng.poisson(np.exp(given.predictor))
        return counts * (rng.random(counts.shape) > given["zi"]) * 1.0

    def log_likelihood(self, given, rows):
        y, zi = self.values[rows], given["zi"]
        return np.log(zi * (y == 0) + (1 - zi) * stats.poisson.pmf(y, np.exp(given.predictor)))

    def cdf(self, given, values):
        return given["zi"] + (1 - given["zi"]) * stats.poisson.cdf(values, np.exp(given.predictor))
