"""Responses on the whole real line: Gaussian and Student-t."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arguments import positive_number
from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.data.table.frames import select_columns
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Coding, Family, Given
from bayesmix.kernels.compiling import Callback
from bayesmix.kernels.elementary import exp, log1p
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior


@normaliser
def _gaussian_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    """`table` holds the number of rows, and then sigma if that is known, or else zero."""
    n_rows, sigma = table[0], table[1] if table[1] > 0 else dispersion[0]
    shared[0] = 1 / (sigma * sigma)
    return float(-n_rows * math.log(sigma))


@normaliser
def _student_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    n_rows = table[0]
    sigma, nu = (table[1], dispersion[0]) if table[1] > 0 else (dispersion[0], dispersion[1])
    shared[0] = (nu + 1) / ((nu + 3) * sigma * sigma)
    shared[1], shared[2] = 1 / (nu * sigma * sigma), nu + 1
    # The difference of log-gammas cancels for large nu, where its series is exact.
    height = -0.5 * math.log(2.0) - 0.25 / nu
    if nu < 1e4:
        height = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu)
    return float(n_rows * (height - math.log(sigma)))


@row_likelihood
def _student_rows(
    n: int, eta: Floats, y: Floats, stride: int, shared: Floats, score: Floats
) -> float:
    precision, power, total = shared[1], shared[2], 0.0
    for i in range(n):
        error = y[i] - eta[i]
        square = y[stride + i] * precision * error * error
        total += log1p(square)
        score[i] = power * y[stride + i] * precision * error / (1 + square)
    return float(-0.5 * power * total)


@row_likelihood
def _uneven_gaussian_rows(
    n: int, eta: Floats, y: Floats, stride: int, _: Floats, score: Floats
) -> float:
    """The second predictor is log sigma."""
    total = 0.0
    for i in range(n):
        error = y[i] - eta[i]
        pull = y[stride + i] * exp(-2 * eta[n + i]) * error
        total -= eta[n + i] + 0.5 * pull * error
        score[i], score[n + i] = pull, pull * error - 1
    return total


@row_likelihood
def _uneven_student_rows(
    n: int, eta: Floats, y: Floats, stride: int, shared: Floats, score: Floats
) -> float:
    total, power = 0.0, shared[2]
    for i in range(n):
        error = y[i] - eta[i]
        pull = shared[1] * y[stride + i] * exp(-2 * eta[n + i]) * error
        total -= eta[n + i] + 0.5 * power * log1p(pull * error)
        pull *= power / (1 + pull * error)
        score[i], score[n + i] = pull, pull * error - 1
    return total


def _spread(values: Floats, offset: Floats | float) -> float:
    """The response's SD once the offset has done its part, unless that leaves nothing."""
    whole, rest = (float(np.std(x, ddof=1)) for x in (values, values - offset))
    return rest if rest > 1e-10 * whole else whole


class Gaussian(Family):
    """Normal errors with SD `sigma`, over the root of any weight."""

    name = "gaussian"
    aliases: ClassVar[tuple[str, ...]] = ("normal",)
    links = ("identity",)
    kind = "continuous"
    _functions: ClassVar[tuple[Callback | None, Callback, Callback]] = (
        None,
        _uneven_gaussian_rows,
        _gaussian_normaliser,
    )

    def _read(self, coding: Coding) -> Floats:
        values = read_numbers(self.name, self._single_column())
        if np.ptp(values) == 0:
            raise InputError(
                f"The response {self.response.text} is {values[0]:g} in every row, "
                "so there is no variation to model."
            )
        self.scale = float(np.std(values, ddof=1))
        self._weights = None if coding.weights is None else str(coding.weights.name)
        if coding.weights is not None:
            self.trials = self._checked_weights(coding.weights)
        self._modelled, self.known_sigma = "sigma" in coding.modelled, None
        if coding.sigma is not None:
            self.known_sigma = positive_number("sigma, if not a formula,", coding.sigma)
            return values
        weight = math.sqrt(self.trials.mean())
        prior = default_prior("HalfNormal", 2.5 * _spread(values, coding.offset) * weight)
        start = (0.7 if self._modelled else 0.5) * self.scale * weight
        self.parameters = [Auxiliary("sigma", prior, start, by_row=self._modelled)]
        return values

    def reach(self, offset: Floats) -> float:
        return _spread(self.values, offset)

    def _checked_weights(self, column: "pd.Series[Any]") -> Floats:
        weights = read_numbers(self.name, column)
        require(self.name, column, (weights > 0) & np.isfinite(weights), "a weight above zero")
        return weights

    def new_trials(self, formula: str, new: Any) -> Floats | None:
        if self._weights is None:
            return None
        return self._checked_weights(select_columns(new, [self._weights])[self._weights])

    def facts(self) -> dict[str, str]:
        facts = {"Weights": self._weights, "Known sigma": self.known_sigma}
        return {name: str(value) for name, value in facts.items() if value}

    def likelihood(self) -> Likelihood:
        even, uneven, normalise = self._functions
        y, table = self.values, [len(self.values), self.known_sigma or float(self._modelled)]
        rows = uneven if self._modelled else even
        return Likelihood(
            rows, [y, self.trials], y, normalise, table, self.scale, concave=rows is None
        )

    def _sd(self, own: Mapping[str, Any], weights: Floats) -> Any:
        return (self.known_sigma or own["sigma"]) / np.sqrt(weights)

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        pm.Normal(name, predictor, self._sd(own, self.trials), observed=self.values, dims="row")

    def variance(self, given: Given) -> Floats:
        return np.broadcast_to(self._sd(given.own, given.trials) ** 2, given.predictor.shape)

    def _errors(self, given: Given, values: Floats) -> Floats:
        return np.asarray((values - given.predictor) / self._sd(given.own, given.trials))

    def _noise(self, given: Given, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(given.predictor.shape)

    def _log_density(self, given: Given, errors: Floats) -> Floats:
        return -0.5 * (errors * errors + math.log(2 * math.pi))

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        sd = self._sd(given.own, given.trials)
        return np.asarray(given.predictor + sd * self._noise(given, rng))

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        standard = self._log_density(given, self._errors(given, self.values[rows]))
        return np.asarray(standard - np.log(self._sd(given.own, given.trials)))

    def cdf(self, given: Given, values: Floats) -> Floats:
        return special.ndtr(self._errors(given, values))


class StudentT(Gaussian):
    """Heavy-tailed errors with scale `sigma` and `nu` degrees of freedom."""

    name = "student_t"
    aliases = ("t", "student")
    _functions = (_student_rows, _uneven_student_rows, _student_normaliser)

    def _read(self, coding: Coding) -> Floats:
        values = super()._read(coding)
        self.parameters = [
            *self.parameters,
            Auxiliary("nu", Prior("Gamma", (2.0, 0.1)), 5.0, by_row=False),
        ]
        return values

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        import pymc as pm

        sigma = self._sd(own, self.trials)
        pm.StudentT(name, own["nu"], mu=predictor, sigma=sigma, observed=self.values, dims="row")

    def variance(self, given: Given) -> Floats:
        nu = given["nu"]
        inflation = np.divide(nu, nu - 2, out=np.full_like(nu, np.inf), where=nu > 2)
        return super().variance(given) * inflation

    def _noise(self, given: Given, rng: np.random.Generator) -> Floats:
        return rng.standard_t(given["nu"], given.predictor.shape)

    def _log_density(self, given: Given, errors: Floats) -> Floats:
        nu = given["nu"]
        height = -special.betaln(nu / 2, 0.5) - 0.5 * np.log(nu)
        return np.asarray(height - (nu + 1) / 2 * np.log1p(errors * errors / nu))

    def cdf(self, given: Given, values: Floats) -> Floats:
        return special.stdtr(given["nu"], self._errors(given, values))
