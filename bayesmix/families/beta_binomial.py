"""Events in several trials, whose chance itself varies from row to row."""

from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.binomial import Binomial, log_ways
from bayesmix.families.proportions import beta_shapes
from bayesmix.kernels.elementary import exp, log_rising_excess
from bayesmix.kernels.links import LOGIT, tails
from bayesmix.kernels.measures import by_row
from bayesmix.priors.laws import Prior


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, trials: Floats, __: int, ___: Floats, out: Floats
) -> float:
    for i in range(n):
        log_p, log_q, q, p = tails(LOGIT, eta[i])
        phi, rest = exp(eta[n + i]), max(trials[i] - y[i], 0.0)
        first, by_first = log_rising_excess(p * phi, y[i])
        second, by_second = log_rising_excess(q * phi, rest)
        both, by_both = log_rising_excess(phi, trials[i])
        out[i] = first + second - both + y[i] * log_p + rest * log_q
        out[n + i] = (by_first + y[i]) * q - (by_second + rest) * p
        out[2 * n + i] = by_first + by_second - by_both
    for i in range(n):
        out[i] += log_ways(trials[i], y[i])
    return 0.0


class BetaBinomial(Binomial):
    """The binomial's variance, times 1 + (trials - 1) / (1 + `phi`)."""

    name = "beta_binomial"
    links = ("logit", "probit", "cloglog")
    density = _density
    parameters = (Auxiliary("phi", Prior("LogNormal", (2.5, 2.0)), 10.0),)

    def _read(self, coding: Coding) -> Floats:
        values = super()._read(coding)
        if self.trials.max() < 2:
            raise InputError(
                f"The {self.name} family needs rows with several trials, as in events | trials(n)."
            )
        return values

    def log_density(self, given: Given, values: Floats) -> Any:
        (a, b), n, gammaln = beta_shapes(self.link, given), given.trials, given.maths.gammaln
        rising = (
            gammaln(a + values) - gammaln(a) + gammaln(b + np.maximum(n - values, 0)) - gammaln(b)
        )
        return rising - gammaln(a + b + n) + gammaln(a + b) + self._log_ways(n, values)

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> None:
        return None

    def variance(self, given: Given) -> Floats:
        return super().variance(given) * (1 + (given.trials - 1) / (1 + given["phi"]))

    def latent_variance(self, given: Given) -> Floats:
        mean = self.mean(given)
        between = mean * (1 - mean) / (1 + given["phi"]) / self.link.slope(given.predictor) ** 2
        return np.asarray(super().latent_variance(given) + between)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        chance = rng.beta(*np.maximum(beta_shapes(self.link, given), 1e-300))
        return rng.binomial(given.trials.astype(np.int64), chance).astype(float)
