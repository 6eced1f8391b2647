"""Counts without an upper limit: Poisson and negative binomial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.priors import Prior
from bayesmix.glmm.families.base import Coding, Dispersion, Family, Given
from bayesmix.kernels.elementary import exp, log1p, log_rising_excess
from bayesmix.kernels.rows import no_normaliser, normaliser, row_likelihood
from bayesmix.steps.latent import Likelihood

# NumPy draws no Poisson count above about 9e18. Long before that, the noise is negligible.
_LARGEST_RATE = 1e18


@row_likelihood
def _poisson_rows(n: int, eta: Floats, y: Floats, _: Floats, __: Floats, score: Floats) -> float:
    total = 0.0
    for i in range(n):
        mean = exp(eta[i])
        total += y[i] * eta[i] - mean
        score[i] = y[i] - mean
    return total


@normaliser
def _negative_binomial_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    """`table` holds the number of distinct counts, then each with its frequency."""
    shared[0], shared[1] = 1.0, dispersion[0]
    total = 0.0
    for k in range(int(table[0])):
        total += table[2 * k + 2] * log_rising_excess(dispersion[0], table[2 * k + 1])
    return total


@row_likelihood
def _negative_binomial_rows(
    n: int, eta: Floats, y: Floats, _: Floats, shared: Floats, score: Floats
) -> float:
    shape, excess, total = shared[1], 1 / shared[1], 0.0
    for i in range(n):
        mean = exp(eta[i])
        total += y[i] * eta[i] - (y[i] + shape) * log1p(mean * excess)
        score[i] = (y[i] - mean) / (1 + mean * excess)
    return total


def _draw_counts(rate: Floats, rng: np.random.Generator) -> Floats:
    return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)


class Poisson(Family):
    """Counts whose variance is their mean."""

    name = "poisson"
    links = ("log",)
    kind = "count"

    def _read(self, coding: Coding) -> Floats:
        return self._counts(self._single_column())

    def likelihood(self) -> Likelihood:
        guess = np.log(self.values + 0.5)
        return Likelihood(
            _poisson_rows, no_normaliser, self.values, self.trials, np.zeros(1), guess
        )

    def typical_predictor(self, offset: Floats) -> float:
        return float(np.log(self.values.sum() + 0.5) - special.logsumexp(offset))

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        pm.Poisson(name, pm.math.exp(predictor), observed=self.values.astype(int), dims="row")

    def variance(self, given: Given) -> Floats:
        return self.mean(given)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return _draw_counts(self.mean(given), rng)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        y = self.values[rows]
        return y * given.predictor - self.mean(given) - special.gammaln(y + 1)

    def cdf(self, given: Given, values: Floats) -> Floats:
        return special.gammaincc(values + 1, self.mean(given))

    def sides(self, fixed: Floats) -> tuple[Floats, Floats]:
        return fixed, np.where(self.values > 0, 0.5, 0.0)


class NegativeBinomial(Poisson):
    """Counts with variance mean + mean^2 / `shape`."""

    name = "negative_binomial"
    aliases = ("nbinom2", "negbinomial", "negbin")
    dispersions = (Dispersion("shape", Prior("LogNormal", (1.0, 3.0)), 2.0),)

    def likelihood(self) -> Likelihood:
        y = self.values
        distinct = np.column_stack(np.unique(y, return_counts=True))
        table = np.concatenate([[len(distinct)], distinct.ravel()])
        functions = _negative_binomial_rows, _negative_binomial_normaliser
        return Likelihood(*functions, y, self.trials, table, np.log(y + 0.5))

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        mean, counts = pm.math.exp(predictor), self.values.astype(int)
        pm.NegativeBinomial(name, mu=mean, alpha=own["shape"], observed=counts, dims="row")

    def variance(self, given: Given) -> Floats:
        mean = self.mean(given)
        return mean + mean**2 / given["shape"]

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return _draw_counts(rng.gamma(given["shape"], self.mean(given) / given["shape"]), rng)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        y, shape = self.values[rows], given["shape"]
        distinct, which = np.unique(y, return_inverse=True)
        ways = -special.betaln(shape, distinct + 1) - np.log(shape + distinct)
        log_odds = given.predictor - np.log(shape)
        return np.asarray(ways[:, which] + y * log_odds - (y + shape) * np.logaddexp(0, log_odds))

    def cdf(self, given: Given, values: Floats) -> Floats:
        shape = given["shape"]
        return special.betainc(shape, values + 1, shape / (shape + self.mean(given)))
