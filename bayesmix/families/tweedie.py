"""Amounts that can be exactly zero: a Poisson number of gamma amounts, added up.

The density is a series in that number (Dunn and Smyth, 2005). Where its terms form a wide bell,
every few of them give the sum to working precision.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.count_laws import draw_counts
from bayesmix.families.law import Law
from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.count_terms import log_factorial
from bayesmix.kernels.elementary import exp, log, log_gamma
from bayesmix.kernels.links import LOGIT, tails
from bayesmix.kernels.measures import by_row
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior

_REACH = 30
"""Terms on either side of the largest."""


@inlined
def _series(rate: float, shape: float, peak: float) -> tuple[float, float, float]:
    """log of the sum of exp(j rate) / (j! Gamma(j shape)), and means of j and j digamma."""
    centre, step = (
        max(np.floor(peak + 0.5), 1.0),
        max(np.floor(math.sqrt(peak / (1 + shape)) / 1.5), 1.0),
    )
    height = total = count = slope = 0.0
    for direction in (1, -1):
        for k in range(direction < 0, _REACH + 1):
            j = centre + direction * k * step
            if j < 1:
                break
            value, digamma = log_gamma(j * shape)
            term = j * rate - value - log_factorial(j)
            height = height if k else term
            weight = exp(term - height)
            total, count, slope = total + weight, count + weight * j, slope + weight * j * digamma
            if weight < 1e-15:
                break
    return height + log(total * step), count / total, slope / total


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    for i in range(n):
        log_r, log_s, s, r = tails(LOGIT, eta[2 * n + i])
        log_rate, shape = s * eta[i] - eta[n + i] - log_s, s / r
        value, by_rate, by_scale, by_shape = -exp(log_rate), -exp(log_rate), 0.0, 0.0
        if y[i] > 0:
            log_y = log(y[i])
            log_u = log_y - eta[n + i] - log_r - r * eta[i]
            peak = exp(s * log_y - eta[n + i] - log_s)
            total, count, slope = _series(log_rate + shape * log_u, shape, peak)
            value, by_rate = value + total - log_y - exp(log_u), by_rate + count
            by_scale, by_shape = exp(log_u) - shape * count, count * log_u - slope
        out[i], out[n + i], out[2 * n + i] = value, by_rate * s + by_scale * r, by_scale - by_rate
        out[3 * n + i] = (
            r * s * eta[i] * (by_scale - by_rate) + by_rate * r + by_scale * s - by_shape * shape
        )
    return 0.0


class Tweedie(Law):
    """Variance `phi` mean^`power`, for a power between 1 and 2."""

    name = "tweedie"
    links = ("log",)
    kind = "continuous"
    density, support, zero = _density, (-1.0, math.inf), "possible"
    additions = ("weights",)

    def _read(self, coding: Coding) -> Floats:
        column = self._single_column()
        values = read_numbers(self.name, column)
        require(self.name, column, values >= 0, "0 or more")
        if not values.any():
            raise InputError(f"The response {self.response.text} is 0 in every row.")
        # The unit of phi is the response's, to the power 2 - power.
        unit = float(values.mean())
        width = 2.5 + abs(math.log(unit)) / 2
        rough = max(values.var() / unit**2, 1e-4) * math.sqrt(unit)
        phi = Auxiliary(
            "phi", default_prior("LogNormal", width, math.log(rough)), rough, curvature=-1.0
        )
        # Near 1 the density is a comb, which any rounded response would fit perfectly.
        power = Auxiliary("power", Prior("Uniform", (1.05, 1.95)), 1.5, "power", widths=(1.0, 0.5))
        self.parameters = [replace(phi, widths=(width, 1.0)), power]
        return values

    def typical_predictor(self, offset: Floats) -> float:
        return float(np.log(self.values.sum()) - special.logsumexp(offset))

    def _parts(self, given: Given) -> tuple[Any, Any, Any]:
        """The Poisson rate, and the gamma's shape and scale."""
        mean, phi, r = self.location(given), given["phi"], given["power"] - 1
        return mean ** (1 - r) / (phi * (1 - r)), (1 - r) / r, phi * r * mean**r

    def log_density(self, given: Given, values: Floats) -> Any:
        def positive(part: Given, at: Any) -> Any:
            maths, (rate, shape, scale), y = part.maths, self._parts(part), values[at]
            s = 2 - part["power"]
            peak = maths.exp(s * np.log(y)) / (part["phi"] * s)
            centre = maths.maximum(maths.floor(peak + 0.5), 1)
            step = maths.maximum(maths.floor(maths.sqrt(peak / (1 + shape)) / 1.5), 1)
            growth = maths.log(rate) + shape * (np.log(y) - maths.log(scale))

            def term(k: Any) -> Any:
                j = maths.maximum(centre + step * k, 1)
                found = j * growth - maths.gammaln(j + 1) - maths.gammaln(j * shape)
                return maths.where(centre + step * k < 1, -np.inf, found)

            if maths.symbolic:
                total = maths.logsumexp(term(np.arange(-_REACH, _REACH + 1.0)[:, None]), axis=0)
            else:
                total = term(0)
                for side in (1, -1):
                    for k in range(1, _REACH + 1):
                        total = np.logaddexp(total, found := term(side * k))
                        if not (found > total - 35).any():
                            break
            return total + maths.log(step) - np.log(y) - y / scale

        return self.by_cases(given, (values > 0, positive)) - self._parts(given)[0]

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> Floats:
        rate, shape, scale = self._parts(given)
        step = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 1.5), 1)
        first = np.maximum(np.floor(rate - 8 * np.sqrt(rate)), 1)
        # From 1 the terms are no bell, so each one counts.
        step = np.where(first > 1, step, 1)
        total, j = np.exp(-rate) * (not upper), first
        while (weight := step * np.exp(j * np.log(rate) - rate - special.gammaln(j + 1))).size:
            if not (at := (weight > 1e-13) | (j < rate)).any():
                break
            tail = special.gammaincc if upper else special.gammainc
            total[at] += weight[at] * tail((j * shape)[at], (values / scale)[at])
            j = j + step
        return np.asarray(np.minimum(total, 1.0))

    def variance(self, given: Given) -> Floats:
        return given["phi"] * self.mean(given) ** given["power"]

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        rate, shape, scale = self._parts(given)
        return np.asarray(rng.gamma(draw_counts(rate, rng) * shape, scale))
