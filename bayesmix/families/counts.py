"""Counts without an upper limit: Poisson and negative binomial."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design.responses import read_counts
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.count_laws import draw_counts, negative_binomial
from bayesmix.families.law import Law
from bayesmix.kernels.count_terms import TABULATED, log_factorial, rising_terms
from bayesmix.kernels.elementary import exp, log, log1p, log_rising_excess
from bayesmix.kernels.measures import by_row, view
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


@by_row
def _poisson(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    for i in range(n):
        mean = exp(eta[i])
        out[i], out[n + i] = y[i] * eta[i] - mean, y[i] - mean
    for i in range(n):
        out[i] -= log_factorial(y[i])
    return 0.0


@by_row
def _negative_binomial(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    work, mean = np.empty((3, n)), np.empty(n)
    rising_terms(n, view(eta, 2 * n)[n:], y, work, np.empty(2 * TABULATED))
    shape, rising, slope = work[0], work[1], work[2]
    for i in range(n):
        mean[i] = exp(eta[i])
    for i in range(n):
        growth = log1p(mean[i] / shape[i])
        out[i] = rising[i] + y[i] * eta[i] - (y[i] + shape[i]) * growth
        slope[i] -= shape[i] * growth
    for i in range(n):
        inverse = 1 / (shape[i] + mean[i])
        out[n + i] = (y[i] - mean[i]) * shape[i] * inverse
        out[2 * n + i] = slope[i] + (y[i] + shape[i]) * mean[i] * inverse
    return 0.0


class Counts(Law):
    """What the families of counts share."""

    links: ClassVar[tuple[str, ...]] = ("log",)
    kind = "count"
    support, zero = (-1.0, math.inf), "possible"
    additions = (*Law.additions, "rate")

    def _read(self, coding: Coding) -> Floats:
        return read_counts(self.name, self._single_column())

    def typical_predictor(self, offset: Floats) -> float:
        if self.walled:
            return super().typical_predictor(offset)
        return float(np.log(self.values.sum() + 0.5) - special.logsumexp(offset))


class Poisson(Counts):
    """Counts whose variance is their mean."""

    name = "poisson"
    links = ("log", "identity", "sqrt")
    density = _poisson

    def shortcut(self) -> Likelihood | None:
        if rows := {"log": _poisson_rows, "identity": _additive_rows}.get(self.link.name):
            return Likelihood(
                rows, [self.values], self.guess(), scale=self.scale, walls=self.walls, concave=True
            )
        return None

    @property
    def textbook(self) -> bool:
        return self.plain

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]] | None:
        import pymc as pm

        return None if self.link.name == "sqrt" else (pm.Poisson, {"mu": self.location(given)})

    def variance(self, given: Given) -> Floats:
        return self.mean(given)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return draw_counts(self.mean(given), rng)

    def log_density(self, given: Given, values: Floats) -> Any:
        return (
            self.log_location(given) * values - self.location(given) - special.gammaln(values + 1)
        )

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> Floats:
        return (special.gammainc if upper else special.gammaincc)(values + 1, self.mean(given))


class NegativeBinomial(Counts):
    """Counts with variance mean + mean^2 / `shape`."""

    name = "negative_binomial"
    aliases: ClassVar[tuple[str, ...]] = ("nbinom2", "negbinomial", "negbin")
    density = _negative_binomial
    parameters = (Auxiliary("shape", Prior("LogNormal", (1.0, 3.0)), 2.0, follows="rate"),)

    def shortcut(self) -> Likelihood | None:
        if self.modelled:
            return None
        y = self.values
        distinct = np.column_stack(np.unique(y, return_counts=True))
        table = np.concatenate([[len(distinct)], distinct.ravel()])
        normalise = _negative_binomial_normaliser
        return Likelihood(
            _negative_binomial_rows, [y], self.guess(), normalise, table, concave=True
        )

    def _shape(self, given: Given) -> Any:
        return given["shape"]

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.NegativeBinomial, {"mu": self.location(given), "alpha": self._shape(given)}

    def variance(self, given: Given) -> Floats:
        mean = self.mean(given)
        return np.asarray(mean + mean**2 / self._shape(given))

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        shape = self._shape(given)
        return draw_counts(rng.gamma(shape, self.mean(given) / shape), rng)

    def log_density(self, given: Given, values: Floats) -> Any:
        if given.maths.symbolic:
            return super().log_density(given, values)
        return negative_binomial(values, given.predictor, self._shape(given))

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> Floats:
        shape, mean = self._shape(given), self.mean(given)
        arguments = (
            (values + 1, shape, mean / (shape + mean))
            if upper
            else (shape, values + 1, shape / (shape + mean))
        )
        return np.asarray(special.betainc(*arguments))
