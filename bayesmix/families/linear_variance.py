"""Counts whose variance is proportional to their mean."""

import math
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.families.base import Auxiliary, Given
from bayesmix.families.count_laws import draw_counts, draw_upwards
from bayesmix.families.counts import Counts, NegativeBinomial
from bayesmix.kernels.count_terms import log_factorial
from bayesmix.kernels.elementary import exp, log, log1p, log_rising_excess
from bayesmix.kernels.measures import by_row
from bayesmix.priors.laws import Prior


@by_row
def _nbinom1(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    for i in range(n):
        phi, shape = exp(eta[n + i]), exp(eta[i] - eta[n + i])
        (rising, slope), growth = log_rising_excess(shape, y[i]), log1p(phi)
        out[i] = rising + y[i] * eta[i] - (y[i] + shape) * growth
        out[n + i] = slope + y[i] - shape * growth
        out[2 * n + i] = shape * growth - slope - (y[i] + shape) * phi / (1 + phi)
    for i in range(n):
        out[i] -= log_factorial(y[i])
    return 0.0


@by_row
def _generalised(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    for i in range(n):
        log_first, rest = eta[i] - eta[n + i] / 2, exp(-eta[n + i] / 2)
        first = exp(log_first)
        total = first + (1 - rest) * y[i]
        pull = (y[i] - 1) / total - 1
        out[i] = log_first + (y[i] - 1) * log(total) - total if total > 0 else -math.inf
        out[n + i] = 1 + pull * first
        out[2 * n + i] = (pull * (rest * y[i] - first) - 1) / 2
    for i in range(n):
        out[i] -= log_factorial(y[i])
    return 0.0


class LinearNegativeBinomial(NegativeBinomial):
    """Variance mean (1 + `phi`)."""

    name = "nbinom1"
    aliases = ()
    density = _nbinom1
    parameters = (Auxiliary("phi", Prior("LogNormal", (0.0, 2.5)), 1.0),)

    def shortcut(self) -> None:
        return None

    def _shape(self, given: Given) -> Any:
        return self.location(given) / given["phi"]


class GeneralisedPoisson(Counts):
    """Variance mean `phi`, which may be less than the mean (Consul and Jain, 1973)."""

    name = "generalised_poisson"
    aliases = ("generalized_poisson", "genpois")
    density = _generalised
    parameters = (Auxiliary("phi", Prior("LogNormal", (0.5, 2.0)), 1.5),)

    def _rates(self, given: Given) -> tuple[Any, Any]:
        """As a branching process: the first generation, and the offspring of each member."""
        rest = given["phi"] ** -0.5
        return self.location(given) * rest, 1 - rest

    def log_density(self, given: Given, values: Floats) -> Any:
        maths, (first, offspring) = given.maths, self._rates(given)
        total = first + offspring * values
        power = maths.log(maths.where(total > 0, total, 1.0)) * (values - 1)
        found = maths.log(first) + power - total - special.gammaln(values + 1)
        return maths.where(total > 0, found, -np.inf)

    def variance(self, given: Given) -> Floats:
        return self.mean(given) * given["phi"]

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        first, offspring = (x.ravel() for x in np.broadcast_arrays(*self._rates(given)))
        total = draw_counts(first, rng)
        alive = np.flatnonzero((total > 0) & (offspring > 0))
        born = total[alive]
        while len(alive):
            born = draw_counts(born * offspring[alive], rng)
            total[alive] += born
            alive, born = alive[born > 0], born[born > 0]
        total = total.reshape(given.predictor.shape)
        at = np.nonzero(offspring.reshape(total.shape) < 0)
        mean = self.mean(given)[at]
        lowest = np.maximum(np.floor(mean - 9 * np.sqrt(mean)), 0)
        total[at] = draw_upwards(self, given, at, lowest, lowest + np.inf, 0 * lowest, rng)
        return total
