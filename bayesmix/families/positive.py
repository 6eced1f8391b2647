"""Positive measurements: gamma and exponential."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Auxiliary, Coding, Family, Given
from bayesmix.families.links import symbolic_mean
from bayesmix.kernels.elementary import exp, log
from bayesmix.kernels.rows import no_normaliser, normaliser, row_likelihood
from bayesmix.priors.laws import Prior


@normaliser
def _gamma_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    shape, n_rows = dispersion[0], table[0]
    shared[0] = shape
    return float(n_rows * (shape * (math.log(shape) - 1) - math.lgamma(shape)))


@row_likelihood
def _gamma_rows(n: int, eta: Floats, log_y: Floats, _: int, shared: Floats, score: Floats) -> float:
    shape, total = shared[0], 0.0
    for i in range(n):
        log_ratio = log_y[i] - eta[i]
        excess = exp(log_ratio) - 1
        total += log_ratio - excess
        score[i] = shape * excess
    return float(shape * total)


@row_likelihood
def _inverse_rows(n: int, eta: Floats, y: Floats, _: int, shared: Floats, score: Floats) -> float:
    shape, total = shared[0], 0.0
    for i in range(n):
        total += log(y[i] * eta[i]) - y[i] * eta[i] + 1
        score[i] = shape * (1 / eta[i] - y[i])
    return float(shape * total)


@row_likelihood
def _identity_rows(n: int, eta: Floats, y: Floats, _: int, shared: Floats, score: Floats) -> float:
    shape, total = shared[0], 0.0
    for i in range(n):
        ratio = y[i] / eta[i]
        total += log(ratio) - ratio + 1
        score[i] = shape * (ratio - 1) / eta[i]
    return float(shape * total)


class Gamma(Family):
    """Positive values with variance mean^2 / `shape`."""

    name = "gamma"
    links = ("log", "inverse", "identity")
    kind = "continuous"
    parameters: tuple[Auxiliary, ...] = (
        Auxiliary("shape", Prior("LogNormal", (1.0, 3.0)), 2.0, by_row=False),
    )

    def _read(self, coding: Coding) -> Floats:
        column = self._single_column()
        values = read_numbers(self.name, column)
        require(self.name, column, values > 0, "above zero")
        self._guess = (
            self._positive_guess(values) if self.needs_positive_predictor else np.log(values)
        )
        return values

    def _shape(self, own: Mapping[str, Any]) -> Any:
        return own.get("shape", 1.0)

    def likelihood(self) -> Likelihood:
        log_y, table = np.log(self.values), np.array([len(self.values)], float)
        normalise = _gamma_normaliser if self.parameters else no_normaliser
        if not self.needs_positive_predictor:
            return Likelihood(_gamma_rows, [log_y], log_y, normalise, table, concave=True)
        rows = _inverse_rows if self.link.name == "inverse" else _identity_rows
        return Likelihood(rows, [self.values], self._guess, normalise, table, self.scale, True)

    def typical_predictor(self, offset: Floats) -> float:
        if self.needs_positive_predictor:
            return super().typical_predictor(offset)
        return float(special.logsumexp(np.log(self.values) - offset) - np.log(len(offset)))

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        shape = self._shape(own)
        pm.Gamma(
            name,
            shape,
            shape / symbolic_mean(self.link.name, predictor),
            observed=self.values,
            dims="row",
        )

    def variance(self, given: Given) -> Floats:
        return np.asarray(self.mean(given) ** 2 / self._shape(given.own))

    def quadratic_variance(self) -> float:
        return 1.0

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        shape = self._shape(given.own)
        return np.asarray(rng.gamma(shape, self.mean(given) / shape))

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        shape, log_y = self._shape(given.own), np.log(self.values[rows])
        log_mean = np.log(self.mean(given)) if self.needs_positive_predictor else given.predictor
        log_scaled = log_y - log_mean + np.log(shape)
        return np.asarray(shape * log_scaled - np.exp(log_scaled) - special.gammaln(shape) - log_y)

    def cdf(self, given: Given, values: Floats) -> Floats:
        shape = self._shape(given.own)
        return np.asarray(special.gammainc(shape, shape * values / self.mean(given)))


class Exponential(Gamma):
    """The gamma family with its shape fixed at 1. The link is on the mean, not the rate."""

    name = "exponential"
    parameters = ()
