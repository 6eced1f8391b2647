"""Responses on the whole real line: Gaussian and Student-t."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arguments import positive_number
from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.data.table.frames import select_columns
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.law import Law
from bayesmix.kernels.compiling import Callback, inlined
from bayesmix.kernels.elementary import exp, log, log1p, log_rising_excess
from bayesmix.kernels.incomplete import log_beta_tail
from bayesmix.kernels.links import PROBIT, tails
from bayesmix.kernels.measures import by_row
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior
from bayesmix.transforms import LINKS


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


@inlined
def _variance(log_sigma: float, weight: float, known: float) -> tuple[float, float]:
    """A row's variance, and the share of it that follows sigma."""
    own = exp(2 * log_sigma) / weight
    return own + known, own / (own + known)


@by_row
def _gaussian(
    n: int, eta: Floats, y: Floats, _: Floats, columns: Floats, stride: int, __: Floats, out: Floats
) -> float:
    for i in range(n):
        variance, share = _variance(eta[n + i], columns[i], columns[stride + i])
        error = y[i] - eta[i]
        out[i] = -0.5 * (error * error / variance + log(2 * math.pi * variance))
        out[n + i], out[2 * n + i] = error / variance, (error * error / variance - 1) * share
    return 0.0


@by_row
def _gaussian_tail(
    n: int,
    eta: Floats,
    at: Floats,
    side: Floats,
    columns: Floats,
    stride: int,
    _: Floats,
    out: Floats,
) -> float:
    for i in range(n):
        variance, share = _variance(eta[n + i], columns[i], columns[stride + i])
        slope = side[i] / math.sqrt(variance)
        x = slope * (eta[i] - at[i])
        out[i], _above, rise, _fall = tails(PROBIT, x)
        out[n + i], out[2 * n + i] = rise * slope, -rise * x * share
    return 0.0


@by_row
def _student(
    n: int, eta: Floats, y: Floats, _: Floats, columns: Floats, stride: int, __: Floats, out: Floats
) -> float:
    for i in range(n):
        variance, share = _variance(eta[n + i], columns[i], columns[stride + i])
        error, nu = y[i] - eta[i], exp(eta[2 * n + i])
        height, slope = log_rising_excess(nu / 2, 0.5)
        growth, pull = (
            log1p(error * error / (nu * variance)),
            (nu + 1) * error / (nu * variance + error * error),
        )
        out[i] = height - 0.5 * (log(2 * math.pi * variance) + (nu + 1) * growth)
        out[n + i], out[2 * n + i] = pull, (pull * error - 1) * share
        out[3 * n + i] = slope + (pull * error - nu * growth) / 2
    return 0.0


@by_row
def _student_tail(
    n: int,
    eta: Floats,
    at: Floats,
    side: Floats,
    columns: Floats,
    stride: int,
    _: Floats,
    out: Floats,
) -> float:
    for i in range(n):
        error, nu = side[i] * (at[i] - eta[i]), exp(eta[2 * n + i])
        square = error * error / _variance(eta[n + i], columns[i], columns[stride + i])[0]
        small = log_beta_tail(
            nu / 2, 0.5, nu / (nu + square), square / (nu + square), False
        ) - math.log(2)
        out[i] = small if error > 0 else math.log1p(-math.exp(small))
    return 0.0


class Gaussian(Law):
    """Normal errors with SD `sigma`, over the root of any weight, or with known SEs."""

    name = "gaussian"
    aliases: ClassVar[tuple[str, ...]] = ("normal",)
    links = ("identity", "log", "sqrt")
    kind = "continuous"
    density, tail, canonical, support = _gaussian, _gaussian_tail, "identity", (-math.inf, math.inf)
    additions = (*Law.additions, "se")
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
        spread, self._linear = float(np.std(values, ddof=1)), self.link.name == "identity"
        self.scale = spread if self._linear else 1.0
        self._weights = None if coding.weights is None else str(coding.weights.name)
        if coding.weights is not None:
            self.trials = self._positive(coding.weights, "a weight")
        modelled, self.known_sigma = "sigma" in coding.modelled, None
        if coding.sigma is not None:
            self.known_sigma = positive_number("sigma, if not a formula,", coding.sigma)
        if (errors := self.response.additions.get("se")) is not None:
            self._read_errors(self._positive(errors, "a standard error"), modelled)
        if self.known_sigma:
            return values
        weight, offset = math.sqrt(self.trials.mean()), coding.offset if self._linear else 0.0
        prior = default_prior("HalfNormal", 2.5 * _spread(values, offset) * weight)
        start = (0.7 if modelled else 0.5) * spread * weight
        self.parameters = [Auxiliary("sigma", prior, start, curvature=-2.0 * (not self.known))]
        return values

    def _read_errors(self, errors: Floats, modelled: bool) -> None:
        if "with_sigma" in self.response.stated.switches:
            self.known = {"se": errors}
        elif modelled or self.known_sigma or self._weights:
            raise InputError(
                "With se(), there is no residual SD to weight, state or model. For one beside the "
                "known errors, write se(s, sigma = TRUE)."
            )
        else:
            self.trials, self.known_sigma = errors**-2.0, 1.0

    def reach(self, offset: Floats) -> float:
        return _spread(self.values, offset) if self._linear else self.scale

    def _positive(self, column: "pd.Series[Any]", what: str) -> Floats:
        values = read_numbers(self.name, column)
        require(self.name, column, (values > 0) & np.isfinite(values), f"{what} above zero")
        return values

    def new_known(self, name: str, design: Design, new: Any) -> Floats:
        if name != "se":
            return super().new_known(name, design, new)
        return self._positive(
            design.addition(self.response.stated.additions[name], new), "a standard error"
        )

    @property
    def _only_errors(self) -> bool:
        return "se" in self.response.additions and "with_sigma" not in self.response.stated.switches

    def new_trials(self, design: Design, new: Any) -> Floats | None:
        if self._only_errors:
            return self.new_known("se", design, new) ** -2.0
        if self._weights is None:
            return None
        return self._positive(select_columns(new, [self._weights])[self._weights], "a weight")

    def facts(self) -> dict[str, str]:
        facts = {
            "Weights": self._weights,
            "Known sigma": not self._only_errors and self.known_sigma,
        }
        return {name: str(value) for name, value in facts.items() if value} | super().facts()

    @property
    def textbook(self) -> bool:
        return self.plain and self._linear and not self.known

    def shortcut(self) -> Likelihood | None:
        if not self.textbook or any(own.by_row and own.name != "sigma" for own in self.parameters):
            return None
        even, uneven, normalise = self._functions
        y, table = self.values, [len(self.values), self.known_sigma or float(self.modelled)]
        rows = uneven if self.modelled else even
        return Likelihood(
            rows,
            [y, self.trials],
            y,
            normalise,
            table,
            self.scale,
            concave=rows is None,
            peaks_at_guess=True,
        )

    def slots(self) -> Sequence[str | float]:
        return [*([math.log(self.known_sigma)] if self.known_sigma else []), *super().slots()]

    def columns(self) -> list[Floats]:
        return [self.trials, self.known.get("se", 0 * self.trials) ** 2]

    def _sd(self, given: Given) -> Any:
        sd = (self.known_sigma or given["sigma"]) / np.sqrt(given.trials)
        return (sd**2 + given.known["se"] ** 2) ** 0.5 if "se" in self.known else sd

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Normal, {"mu": self.location(given), "sigma": self._sd(given)}

    def in_scipy(self, given: Given) -> Any:
        from scipy import stats

        return stats.norm(self.mean(given), self._sd(given))

    def variance(self, given: Given) -> Floats:
        return np.broadcast_to(self._sd(given) ** 2, given.predictor.shape)

    def latent_variance(self, given: Given) -> Floats:
        """Known errors count by their typical variance (Higgins and Thompson, 2002)."""
        typical = 0.0
        if "se" in self.response.additions:
            w = self.trials if self._only_errors else self.known["se"] ** -2.0
            typical = float((len(w) - 1) * w.sum() / (w.sum() ** 2 - w @ w))
        own = self.variance(replace(given, trials=np.ones(1), known={"se": np.zeros(1)}))
        return np.asarray(
            ((0 if self._only_errors else own) + typical) / self.link.slope(given.predictor) ** 2
        )

    def _errors(self, given: Given, values: Floats) -> Any:
        return -(self.location(given) - values) / self._sd(given)

    def _noise(self, given: Given, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(given.predictor.shape)

    def _standard_density(self, given: Given, errors: Floats) -> Floats:
        return -0.5 * (errors * errors + math.log(2 * math.pi))

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return np.asarray(self.mean(given) + self._sd(given) * self._noise(given, rng))

    def log_density(self, given: Given, values: Floats) -> Any:
        if given.maths.symbolic:
            return super().log_density(given, values)
        return self._standard_density(given, self._errors(given, values)) - np.log(self._sd(given))

    def log_tail(self, given: Given, values: Floats, upper: bool) -> Any:
        return given.maths.log_tails(LINKS["probit"], self._errors(given, values))[upper]


class StudentT(Gaussian):
    """Heavy-tailed errors with scale `sigma` and `nu` degrees of freedom."""

    name = "student_t"
    aliases = ("t", "student", "t_family")
    density, tail, differenced = _student, _student_tail, True
    _functions = (_student_rows, _uneven_student_rows, _student_normaliser)

    def _read(self, coding: Coding) -> Floats:
        values = super()._read(coding)
        self.parameters = [
            *self.parameters,
            Auxiliary("nu", Prior("Gamma", (2.0, 0.1)), 5.0, widths=(1.5, 1.0)),
        ]
        return values

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.StudentT, {"nu": given["nu"], **super().in_pymc(given)[1]}

    def in_scipy(self, given: Given) -> Any:
        from scipy import stats

        return stats.t(given["nu"], self.mean(given), self._sd(given))

    def variance(self, given: Given) -> Floats:
        nu = given["nu"]
        inflation = np.divide(nu, nu - 2, out=np.full_like(nu, np.inf), where=nu > 2)
        return super().variance(given) * inflation

    def _noise(self, given: Given, rng: np.random.Generator) -> Floats:
        return rng.standard_t(given["nu"], given.predictor.shape)

    def _standard_density(self, given: Given, errors: Floats) -> Floats:
        nu = given["nu"]
        height = -special.betaln(nu / 2, 0.5) - 0.5 * np.log(nu)
        return np.asarray(height - (nu + 1) / 2 * np.log1p(errors * errors / nu))

    def log_tail(self, given: Given, values: Floats, upper: bool) -> Any:
        return Law.log_tail(self, given, values, upper)
