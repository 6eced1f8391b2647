"""Responses on the whole real line: Gaussian and Student-t."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.priors import Prior
from bayesmix.errors import InputError
from bayesmix.glmm.families.base import Coding, Dispersion, Family, Given
from bayesmix.kernels.elementary import log1p
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.steps.latent import Likelihood


@normaliser
def _gaussian_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    sigma, n_rows = dispersion[0], table[0]
    shared[0] = 1 / (sigma * sigma)
    return float(-n_rows * math.log(sigma))


@normaliser
def _student_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    sigma, nu, n_rows = dispersion[0], dispersion[1], table[0]
    shared[0] = (nu + 1) / ((nu + 3) * sigma * sigma)
    shared[1], shared[2] = 1 / (nu * sigma * sigma), nu + 1
    # The difference of log-gammas cancels for large nu, where its series is exact.
    height = -0.5 * math.log(2.0) - 0.25 / nu
    if nu < 1e4:
        height = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu)
    return float(n_rows * (height - math.log(sigma)))


@row_likelihood
def _student_rows(
    n: int, eta: Floats, y: Floats, _: Floats, shared: Floats, score: Floats
) -> float:
    precision, power, total = shared[1], shared[2], 0.0
    for i in range(n):
        error = y[i] - eta[i]
        square = precision * error * error
        total += log1p(square)
        score[i] = power * precision * error / (1 + square)
    return float(-0.5 * power * total)


class Gaussian(Family):
    """Normal errors with SD `sigma`."""

    name = "gaussian"
    aliases: ClassVar[tuple[str, ...]] = ("normal",)
    links = ("identity",)
    kind = "continuous"

    def _read(self, coding: Coding) -> Floats:
        values = self._numbers(self._single_column())
        if np.ptp(values) == 0:
            raise InputError(
                f"The response {self.response.text} is {values[0]:g} in every row, "
                "so there is no variation to model."
            )
        self.scale = float(np.std(values, ddof=1))
        prior = Prior("HalfNormal", (float(f"{2.5 * self.scale:.3g}"),))
        self.dispersions = [Dispersion("sigma", prior, 0.5 * self.scale)]
        return values

    def likelihood(self) -> Likelihood:
        table = np.array([len(self.values)], float)
        return Likelihood(
            None, _gaussian_normaliser, self.values, self.trials, table, self.values, self.scale
        )

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        pm.Normal(name, predictor, own["sigma"], observed=self.values, dims="row")

    def variance(self, given: Given) -> Floats:
        return np.broadcast_to(given["sigma"] ** 2, given.predictor.shape)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return given.predictor + given["sigma"] * rng.standard_normal(given.predictor.shape)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        z = (self.values[rows] - given.predictor) / given["sigma"]
        return -0.5 * z * z - np.log(given["sigma"] * math.sqrt(2 * math.pi))

    def cdf(self, given: Given, values: Floats) -> Floats:
        return special.ndtr((values - given.predictor) / given["sigma"])


class StudentT(Gaussian):
    """Heavy-tailed errors with scale `sigma` and `nu` degrees of freedom."""

    name = "student_t"
    aliases = ("t", "student")

    def _read(self, coding: Coding) -> Floats:
        values = super()._read(coding)
        self.dispersions = [*self.dispersions, Dispersion("nu", Prior("Gamma", (2.0, 0.1)), 5.0)]
        return values

    def likelihood(self) -> Likelihood:
        y, table = self.values, np.array([len(self.values)], float)
        return Likelihood(_student_rows, _student_normaliser, y, self.trials, table, y, self.scale)

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        pm.StudentT(
            name, own["nu"], mu=predictor, sigma=own["sigma"], observed=self.values, dims="row"
        )

    def variance(self, given: Given) -> Floats:
        nu = given["nu"]
        inflation = np.divide(nu, nu - 2, out=np.full_like(nu, np.inf), where=nu > 2)
        return super().variance(given) * inflation

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return given.predictor + given["sigma"] * rng.standard_t(given["nu"], given.predictor.shape)

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        nu, sigma = given["nu"], given["sigma"]
        z = (self.values[rows] - given.predictor) / sigma
        height = -special.betaln(nu / 2, 0.5) - np.log(sigma * np.sqrt(nu))
        return np.asarray(height - (nu + 1) / 2 * np.log1p(z * z / nu))

    def cdf(self, given: Given, values: Floats) -> Floats:
        return special.stdtr(given["nu"], (values - given.predictor) / given["sigma"])
