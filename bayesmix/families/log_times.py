"""Weibull, lognormal and log-logistic values. Coefficients act on the logarithm, as in survreg."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.positive import Positive
from bayesmix.kernels import log_times as kernels
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior
from bayesmix.transforms import LINKS, Link


class _LogTime(Positive):
    """The log of the value is the predictor, plus `_spread` times a standard error."""

    _standard: ClassVar[Link]
    """Its inverse is that error's distribution function."""
    _error_variance: ClassVar[float]
    parameters = (
        Auxiliary("shape", Prior("LogNormal", (0.3, 1.5)), 1.0, curvature=2.0, follows="strata"),
    )

    def _read(self, coding: Coding) -> Floats:
        values = super()._read(coding)
        if spread := float(np.std(np.log(values))):
            self.parameters = (self._own(spread / math.sqrt(self._error_variance)),)
        return values

    def _own(self, spread: float) -> Auxiliary:
        return replace(
            self.parameters[0],
            start=1 / spread,
            prior=default_prior("LogNormal", 1.5, -math.log(spread)),
        )

    def _spread(self, given: Given) -> Any:
        return 1 / given["shape"]

    @abstractmethod
    def _moment(self, power: Floats) -> Floats:
        """The mean of the exponential of this multiple of the error."""

    @abstractmethod
    def _error_density(self, given: Given, errors: Any) -> Any: ...

    def _errors(self, given: Given, values: Floats) -> Any:
        return -(given.predictor - np.log(values)) / self._spread(given)

    def log_density(self, given: Given, values: Floats) -> Any:
        density = self._error_density(given, self._errors(given, values))
        return density - given.maths.log(self._spread(given)) - np.log(values)

    def log_tail(self, given: Given, values: Floats, upper: bool) -> Any:
        return given.maths.log_tails(self._standard, self._errors(given, values))[upper]

    def _error_quantile(self, below: Floats, above: Floats) -> Floats:
        return np.where(below < above, 1, -1) * self._standard.forward(np.minimum(below, above))

    def quantile(self, given: Given, below: Floats, above: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(
                np.exp(given.predictor + self._spread(given) * self._error_quantile(below, above))
            )

    def mean(self, given: Given) -> Floats:
        return np.asarray(self.location(given) * self._moment(self._spread(given)))

    def average(self, given: Given, variance: Floats) -> Floats:
        return self.mean(given) * np.exp(variance / 2)

    def variance(self, given: Given) -> Floats:
        first, second = (self._moment(k * self._spread(given)) for k in (1, 2))
        with np.errstate(invalid="ignore"):
            return np.asarray(
                self.location(given) ** 2 * np.where(second < np.inf, second - first**2, np.inf)
            )

    def latent_variance(self, given: Given) -> Floats:
        return np.asarray(self._error_variance * self._spread(given) ** 2)


class Weibull(_LogTime):
    """Survival exp(-(t / exp(predictor))^`shape`)."""

    name = "weibull"
    density, tail = kernels.weibull_density, kernels.weibull_tail
    _standard, _error_variance = LINKS["cloglog"], math.pi**2 / 6

    @property
    def proportional(self) -> bool:
        return "shape" not in self._coding.modelled

    def _moment(self, power: Floats) -> Floats:
        return special.gamma(1 + power)

    def _error_density(self, given: Given, errors: Any) -> Any:
        return errors - given.maths.inverse(self.link, errors)

    def _error_quantile(self, below: Floats, above: Floats) -> Floats:
        return np.log(np.where(below < above, -np.log1p(-np.minimum(below, 0.5)), -np.log(above)))

    def restricted_mean(self, given: Given, horizon: float) -> Floats:
        spread, spent = (
            self._spread(given),
            self.link.inverse(self._errors(given, np.array(horizon))),
        )
        with np.errstate(invalid="ignore", over="ignore"):
            found = self.mean(given) * special.gammainc(spread, spent)
        return np.asarray(np.where(spent < 1e-9, horizon, found))


class Lognormal(_LogTime):
    """The logarithm is normal, with SD `sigma`."""

    name = "lognormal"
    density, tail = kernels.lognormal_density, kernels.lognormal_tail
    _standard, _error_variance = LINKS["probit"], 1.0
    parameters = (
        Auxiliary("sigma", Prior("HalfNormal", (2.5,)), 1.0, curvature=-2.0, follows="strata"),
    )

    def _own(self, spread: float) -> Auxiliary:
        return replace(
            self.parameters[0],
            start=0.8 * spread,
            prior=default_prior("HalfNormal", 2.5 * max(spread, 1.0 * bool(self.sets))),
        )

    def _spread(self, given: Given) -> Any:
        return given["sigma"]

    def _moment(self, power: Floats) -> Floats:
        return self.link.inverse(power**2 / 2)

    def _error_density(self, given: Given, errors: Any) -> Any:
        return -0.5 * (errors**2 + np.log(2 * np.pi))

    def restricted_mean(self, given: Given, horizon: float) -> Floats:
        spread, end = self._spread(given), self._errors(given, np.array(horizon))
        before = np.exp(given.predictor + spread**2 / 2 + special.log_ndtr(end - spread))
        return np.asarray(before + horizon * special.ndtr(-end))


class LogLogistic(_LogTime):
    """Survival 1 / (1 + (t / exp(predictor))^`shape`). The mean is finite if `shape` is above 1."""

    name = "loglogistic"
    density, tail = kernels.loglogistic_density, kernels.loglogistic_tail
    _standard, _error_variance = LINKS["logit"], math.pi**2 / 3

    def _moment(self, power: Floats) -> Floats:
        return np.where(power < 1, 1 / np.sinc(np.minimum(power, 1)), np.inf)

    def _error_density(self, given: Given, errors: Any) -> Any:
        below, above = given.maths.log_tails(self._standard, errors)
        return below + above
