"""Counts without an upper limit: Poisson and negative binomial."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.responses import read_counts
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Auxiliary, Coding, Family, Given
from bayesmix.families.count_laws import draw_counts, negative_binomial
from bayesmix.families.links import symbolic_mean
from bayesmix.kernels.elementary import exp, log, log1p, log_rising_excess
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.priors.laws import Prior


@row_likelihood
def _poisson_rows(n: int, eta: Floats, y: Floats, _: int, __: Floats, score: Floats) -> float:
    total = 0.0
    for i in range(n):
        mean = exp(eta[i])
        total += y[i] * eta[i] - mean
        score[i] = y[i] - mean
    return total


@row_likelihood
def _additive_rows(n: int, eta: Floats, y: Floats, _: int, __: Floats, score: Floats) -> float:
    total = 0.0
    for i in range(n):
        total += y[i] * log(eta[i]) - eta[i] if eta[i] > 0 else -math.inf
        score[i] = y[i] / eta[i] - 1
    return total


@normaliser
def _negative_binomial_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    """`table` holds the number of distinct counts, then each with its frequency."""
    shared[0], shared[1] = 1.0, dispersion[0]
    total = 0.0
    for k in range(int(table[0])):
        total += table[2 * k + 2] * log_rising_excess(dispersion[0], table[2 * k + 1])[0]
    return total


@row_likelihood
def _negative_binomial_rows(
    n: int, eta: Floats, y: Floats, _: int, shared: Floats, score: Floats
) -> float:
    shape, excess, total = shared[1], 1 / shared[1], 0.0
    for i in range(n):
        mean = exp(eta[i])
        total += y[i] * eta[i] - (y[i] + shape) * log1p(mean * excess)
        score[i] = (y[i] - mean) / (1 + mean * excess)
    return total


class Poisson(Family):
    """Counts whose variance is their mean."""

    name = "poisson"
    links: ClassVar[tuple[str, ...]] = ("log", "identity")
    kind = "count"

    def _read(self, coding: Coding) -> Floats:
        counts = read_counts(self.name, self._single_column())
        additive = self.needs_positive_predictor
        self._guess = self._positive_guess(counts + 0.1) if additive else np.log(counts + 0.5)
        return counts

    def likelihood(self) -> Likelihood:
        additive = self.needs_positive_predictor
        rows = _additive_rows if additive else _poisson_rows
        return Likelihood(
            rows, [self.values], self._guess, scale=self.scale, positive=additive, concave=True
        )

    def typical_predictor(self, offset: Floats) -> float:
        if self.needs_positive_predictor:
            return super().typical_predictor(offset)
        return float(np.log(self.values.sum() + 0.5) - special.logsumexp(offset))

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        pm.Poisson(
            name,
            symbolic_mean(self.link.name, predictor),
            observed=self.values.astype(int),
            dims="row",
        )

    def variance(self, given: Given) -> Floats:
        return self.mean(given)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return draw_counts(self.mean(given), rng)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        y = self.values[rows]
        log_mean = np.log(given.predictor) if self.needs_positive_predictor else given.predictor
        return y * log_mean - self.mean(given) - special.gammaln(y + 1)

    def cdf(self, given: Given, values: Floats) -> Floats:
        return special.gammaincc(values + 1, self.mean(given))

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        if self.needs_positive_predictor:
            return None
        return fixed, np.where(self.values > 0, 0.5, 0.0)


class NegativeBinomial(Poisson):
    """Counts with variance mean + mean^2 / `shape`."""

    name = "negative_binomial"
    aliases = ("nbinom2", "negbinomial", "negbin")
    links = ("log",)
    parameters = (Auxiliary("shape", Prior("LogNormal", (1.0, 3.0)), 2.0, by_row=False),)

    def likelihood(self) -> Likelihood:
        y = self.values
        distinct = np.column_stack(np.unique(y, return_counts=True))
        table = np.concatenate([[len(distinct)], distinct.ravel()])
        normalise = _negative_binomial_normaliser
        return Likelihood(_negative_binomial_rows, [y], self._guess, normalise, table, concave=True)

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        mean, counts = pm.math.exp(predictor), self.values.astype(int)
        pm.NegativeBinomial(name, mu=mean, alpha=own["shape"], observed=counts, dims="row")

    def variance(self, given: Given) -> Floats:
        mean = self.mean(given)
        return mean + mean**2 / given["shape"]

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return draw_counts(rng.gamma(given["shape"], self.mean(given) / given["shape"]), rng)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        return negative_binomial(self.values[rows], given.predictor, given["shape"])

    def cdf(self, given: Given, values: Floats) -> Floats:
        shape = given["shape"]
        return special.betainc(shape, values + 1, shape / (shape + self.mean(given)))
