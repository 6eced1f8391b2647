"""Shares between 0 and 1: beta, and ordered beta for those that reach either end."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.law import Law
from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import exp, log, log_gamma, one_minus_exp
from bayesmix.kernels.incomplete import log_beta_tail
from bayesmix.kernels.links import LOGIT, tails
from bayesmix.kernels.measures import by_row
from bayesmix.priors.laws import Prior
from bayesmix.transforms import LINKS, Link


@inlined
def _beta(odds: float, log_phi: float, y: float) -> tuple[float, float, float]:
    _, _, q, p = tails(LOGIT, odds)
    phi, log_y, log_rest = exp(log_phi), log(y), log(1 - y)
    first, by_first = log_gamma(p * phi)
    second, by_second = log_gamma(q * phi)
    both, by_both = log_gamma(phi)
    value = both - first - second + (p * phi - 1) * log_y + (q * phi - 1) * log_rest
    by_first, by_second = log_y - by_first, log_rest - by_second
    return (
        value,
        phi * p * q * (by_first - by_second),
        phi * (by_both + p * by_first + q * by_second),
    )


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    for i in range(n):
        out[i], out[n + i], out[2 * n + i] = _beta(eta[i], eta[n + i], y[i])
    return 0.0


@by_row
def _tail(
    n: int, eta: Floats, at: Floats, side: Floats, _: Floats, __: int, ___: Floats, out: Floats
) -> float:
    for i in range(n):
        (_below, _above, q, p), phi = tails(LOGIT, eta[i]), exp(eta[n + i])
        out[i] = log_beta_tail(p * phi, q * phi, at[i], 1 - at[i], side[i] > 0)
    return 0.0


@by_row
def _ordered(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    """A difference of logistic functions is F(first) F(-second) (1 - exp(-gap))."""
    for i in range(n):
        gap, zero, one = exp(eta[3 * n + i]), y[i] == 0, y[i] == 1
        above_zero, at_zero, rise_zero, fall_zero = tails(LOGIT, eta[i] - eta[2 * n + i])
        at_one, below_one, rise_one, fall_one = tails(LOGIT, eta[i] - eta[2 * n + i] - gap)
        value, by_mean, by_phi = _beta(eta[i], eta[n + i], 0.5 if zero | one else y[i])
        rest, by_cut = one_minus_exp(gap), fall_one - rise_zero
        value, by_gap = value + above_zero + below_one + log(rest), fall_one + (1 - rest) / rest
        if zero:
            value, by_mean, by_phi, by_cut, by_gap = at_zero, 0.0, 0.0, fall_zero, 0.0
        elif one:
            value, by_mean, by_phi, by_cut, by_gap = at_one, 0.0, 0.0, -rise_one, -rise_one
        out[i], out[n + i], out[2 * n + i] = value, by_mean - by_cut, by_phi
        out[3 * n + i], out[4 * n + i] = by_cut, by_gap * gap
    return 0.0


def beta_shapes(link: Link, given: Given) -> list[Any]:
    """Of the beta distribution with the predictor's mean and the precision `phi`."""
    maths = given.maths
    return [maths.exp(x) * given["phi"] for x in maths.log_tails(link, given.predictor)]


class Beta(Law):
    """Variance mean (1 - mean) / (1 + `phi`)."""

    name = "beta"
    aliases: ClassVar[tuple[str, ...]] = ("beta_family",)
    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog")
    kind = "continuous"
    density, tail, differenced, canonical, support = _density, _tail, True, "logit", (0.0, 1.0)
    parameters: Sequence[Auxiliary] = (
        Auxiliary("phi", Prior("LogNormal", (2.5, 2.5)), 10.0, curvature=1.0),
    )

    def _read(self, coding: Coding) -> Floats:
        column = self._single_column()
        values = read_numbers(self.name, column)
        require(self.name, column, (values >= 0) & (values <= 1), "a share, from 0 to 1")
        if self.zero == "impossible":
            what = 'above 0 and below 1 (for shares of exactly 0 or 1, use family="ordered_beta")'
            require(self.name, column, (values > 0) & (values < 1), what)
        return values

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]] | None:
        import pymc as pm

        return pm.Beta, dict(zip(("alpha", "beta"), beta_shapes(self.link, given), strict=True))

    def in_scipy(self, given: Given) -> Any:
        from scipy import stats

        return stats.beta(*beta_shapes(self.link, given))

    def log_density(self, given: Given, values: Floats) -> Any:
        (a, b), gammaln = beta_shapes(self.link, given), given.maths.gammaln
        height = gammaln(given["phi"]) - gammaln(a) - gammaln(b)
        return height + (a - 1) * np.log(values) + (b - 1) * np.log1p(-values)

    def variance(self, given: Given) -> Floats:
        mean = self.location(given)
        return np.asarray(mean * (1 - mean) / (1 + given["phi"]))

    def latent_variance(self, given: Given) -> Floats:
        return Beta.variance(self, given) / self.link.slope(given.predictor) ** 2

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        return np.asarray(rng.beta(*np.maximum(beta_shapes(self.link, given), 1e-300))).clip(
            1e-300, 1 - 2.0**-53
        )


class OrderedBeta(Beta):
    """0 if the predictor plus logistic noise is below `cut_zero`, 1 if it is over `cut_gap` above
    that, and otherwise beta (Kubinec, 2023)."""

    name = "ordered_beta"
    aliases = ("ordbeta",)
    links = ("logit",)
    density, differenced, support, zero = _ordered, False, (-1.0, 2.0), "special"
    additions = ("weights",)
    parameters = (
        Auxiliary("phi", Prior("LogNormal", (2.5, 2.5)), 5.0),
        Auxiliary("cut_zero", Prior("Normal", (-2.0, 3.0)), -2.0, "identity"),
        Auxiliary("cut_gap", Prior("LogNormal", (1.4, 0.7)), 4.0, widths=(0.7, 0.5)),
    )

    def in_pymc(self, given: Given) -> None:
        return None

    def _log_chances(self, given: Given) -> tuple[Any, Any, Any]:
        """Of 0, of a value between, and of 1."""
        maths, gap, first = given.maths, given["cut_gap"], given.predictor - given["cut_zero"]
        (above, zero), (one, below) = (
            maths.log_tails(LINKS["logit"], x) for x in (first, first - gap)
        )
        return zero, above + below + maths.log1mexp(-gap), one

    def log_density(self, given: Given, values: Floats) -> Any:
        (zero, between, one), where = self._log_chances(given), given.maths.where
        inner = super().log_density(given, np.where(values % 1 == 0, 0.5, values))
        return where(values == 0, zero, where(values == 1, one, between + inner))

    def cdf_bounds(self, given: Given, values: Floats) -> tuple[Floats, Floats]:
        zero, between, one = np.exp(self._log_chances(given))
        a, b = beta_shapes(self.link, given)
        below = zero * (values > 0) + between * special.betainc(a, b, values)
        return below, below + zero * (values == 0) + one * (values == 1)

    def cdf(self, given: Given, values: Floats) -> Floats:
        return self.cdf_bounds(given, values)[1]

    def mean(self, given: Given) -> Floats:
        _, between, one = np.exp(self._log_chances(given))
        return np.asarray(one + between * self.location(given))

    def variance(self, given: Given) -> Floats:
        _, between, one = np.exp(self._log_chances(given))
        squares = one + between * (super().variance(given) + self.location(given) ** 2)
        return np.asarray(squares - self.mean(given) ** 2)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        (zero, _, one), share = np.exp(self._log_chances(given)), rng.random(given.predictor.shape)
        return np.select([share < zero, share > 1 - one], [0.0, 1.0], super().simulate(given, rng))
