"""Positive measurements: gamma and exponential."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.law import Law
from bayesmix.kernels.elementary import exp, log, log_gamma
from bayesmix.kernels.incomplete import log_gamma_tail
from bayesmix.kernels.log_times import weibull_density, weibull_tail
from bayesmix.kernels.measures import by_row
from bayesmix.kernels.rows import no_normaliser, normaliser, row_likelihood
from bayesmix.posterior.protocol import Kind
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


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    for i in range(n):
        shape, log_y = exp(eta[n + i]), log(y[i])
        (height, slope), ratio = log_gamma(shape), exp(log_y - eta[i])
        inner = log_y - eta[i] + eta[n + i] - ratio
        out[i] = shape * inner - height - log_y
        out[n + i], out[2 * n + i] = shape * (ratio - 1), shape * (inner + 1 - slope)
    return 0.0


@by_row
def _tail(
    n: int, eta: Floats, at: Floats, side: Floats, _: Floats, __: int, ___: Floats, out: Floats
) -> float:
    for i in range(n):
        out[i] = log_gamma_tail(exp(eta[n + i]), at[i] * exp(eta[n + i] - eta[i]), side[i] > 0)
    return 0.0


class Positive(Law):
    """What the families of positive values share. They can be those of survival times."""

    links: ClassVar[tuple[str, ...]] = ("log",)
    kind: Kind = "continuous"

    def _read(self, coding: Coding) -> Floats:
        column = self._single_column()
        values = read_numbers(self.name, column)
        advice = f" (zeros need hurdle_{self.name})" * bool((values == 0).any())
        require(self.name, column, values > 0, f"above zero{advice}")
        return values

    @property
    def proportional(self) -> bool:
        """Whether the predictor multiplies the hazard by one factor at all times."""
        return False


class Gamma(Positive):
    """Positive values with variance mean^2 / `shape`."""

    name = "gamma"
    links = ("log", "inverse", "identity")
    density, tail, differenced = _density, _tail, True
    parameters: Sequence[Auxiliary] = (
        Auxiliary("shape", Prior("LogNormal", (1.0, 3.0)), 2.0, curvature=1.0, follows="strata"),
    )

    def _shape(self, given: Given) -> Any:
        return given["shape"] if self.parameters else 1.0

    @property
    def textbook(self) -> bool:
        return self.plain and not self.modelled

    def shortcut(self) -> Likelihood | None:
        if self.modelled:
            return None
        log_y, table = np.log(self.values), np.array([len(self.values)], float)
        normalise = _gamma_normaliser if self.parameters else no_normaliser
        if not self.walled:
            return Likelihood(_gamma_rows, [log_y], log_y, normalise, table, concave=True)
        rows = _inverse_rows if self.link.name == "inverse" else _identity_rows
        return Likelihood(
            rows, [self.values], self.guess(), normalise, table, self.scale, self.walls
        )

    def typical_predictor(self, offset: Floats) -> float:
        if self.walled:
            return super().typical_predictor(offset)
        return float(special.logsumexp(self.guess() - offset) - np.log(len(offset)))

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        shape = self._shape(given)
        return pm.Gamma, {"alpha": shape, "beta": shape / self.location(given)}

    def in_scipy(self, given: Given) -> Any:
        from scipy import stats

        return stats.gamma(self._shape(given), scale=self.mean(given) / self._shape(given))

    def variance(self, given: Given) -> Floats:
        return np.asarray(self.mean(given) ** 2 / self._shape(given))

    def quadratic_variance(self) -> float:
        return 1.0

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        shape = self._shape(given)
        return np.asarray(rng.gamma(shape, self.mean(given) / shape))

    def log_density(self, given: Given, values: Floats) -> Any:
        maths, shape, log_y = given.maths, self._shape(given) * np.float64(1), np.log(values)
        log_scaled = maths.log(shape) - self.log_location(given) + log_y
        return log_scaled * shape - maths.exp(log_scaled) - maths.gammaln(shape) - log_y

    def restricted_mean(self, given: Given, horizon: float) -> Floats:
        shape, mean = self._shape(given), self.mean(given)
        scaled = shape * horizon / mean
        return np.asarray(
            mean * special.gammainc(shape + 1, scaled) + horizon * special.gammaincc(shape, scaled)
        )


class Exponential(Gamma):
    """The gamma family with its shape fixed at 1. The link is on the mean, not the rate."""

    name = "exponential"
    density, tail, differenced = weibull_density, weibull_tail, False
    parameters = ()

    @property
    def proportional(self) -> bool:
        return not self.walled

    def slots(self) -> Sequence[str | float]:
        return [0.0]

    def log_tail(self, given: Given, values: Floats, upper: bool) -> Any:
        above = -(values / self.location(given))
        return above if upper else given.maths.log1mexp(above)
