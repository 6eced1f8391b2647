"""Linearisations: each gives a working response and its variance, for the shared loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.families.base import Family, Given
from bayesmix.glmm.classical.equations import Equations

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_SHRINKAGE = {"probit": 1.0, "logit": (16 * math.sqrt(3) / (15 * math.pi)) ** 2}
_UNIT = {"shape": np.ones(1), "sigma": np.ones(1)}


@dataclass(frozen=True, eq=False)
class Expansion:
    """The current fit, about which the model is linearised."""

    family: Family
    equations: Equations
    response: Floats
    """For binomial rows, a proportion."""
    predictor: Floats
    fixed_part: Floats
    loading: Floats

    @cached_property
    def group_variance(self) -> Floats:
        """The diagonal of Z Sigma Z'."""
        return self.equations.prior.leverage(self.loading)[0]

    def slope(self, predictor: Floats) -> Floats:
        """Of the inverse link."""
        return self.family.link.slope(predictor)

    def variance(self, predictor: Floats) -> Floats:
        """The variance function, without any free dispersion."""
        family = self.family
        if family.kind != "binomial":
            return family.variance(Given(predictor, _UNIT, family.trials))
        # A row with no trials gets a variance so large that it has no weight.
        return family.variance(Given(predictor, _UNIT, np.ones(1))) / np.maximum(
            family.trials, 1e-100
        )

    def at(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The working response and variance of an ordinary GLM."""
        slope, mean = self.slope(predictor), self.family.link.inverse(predictor)
        return predictor + (self.response - mean) / slope, self.variance(predictor) / slope**2


Linearisation = Callable[[Expansion], tuple[Floats, Floats]]


def schall(now: Expansion) -> tuple[Floats, Floats]:
    return now.at(now.predictor)


def marginal(now: Expansion) -> tuple[Floats, Floats]:
    return now.at(now.fixed_part)


def trottier(now: Expansion) -> tuple[Floats, Floats]:
    """Schall's variance, averaged over the effects."""
    family, centre, a = now.family, now.fixed_part, now.group_variance
    if family.link.name == "logit":
        variance = 2 * (1 + np.exp(a / 2) * np.cosh(centre)) / family.trials
    else:
        nodes = centre + np.sqrt(a) * _NODES[:, None]
        variance = np.average(now.variance(nodes) / now.slope(nodes) ** 2, 0, _WEIGHTS)
    return schall(now)[0], variance


def gilmour_anderson_rae(now: Expansion) -> tuple[Floats, Floats]:
    """Linearise the marginal mean. Each variance function here is quadratic in the mean."""
    family, a = now.family, now.group_variance
    shrunk = 1 / np.sqrt(1 + _SHRINKAGE.get(family.link.name, 0.0) * a)
    marginal_predictor = shrunk * now.fixed_part + (a / 2 if family.link.name == "log" else 0.0)
    slope, mean = shrunk * now.slope(marginal_predictor), family.link.inverse(marginal_predictor)
    variance = now.variance(marginal_predictor) / slope**2 + family.quadratic_variance() * a
    return now.fixed_part + (now.response - mean) / slope, variance


def second_order(now: Expansion) -> tuple[Floats, Floats]:
    """PQL2 allows for the curvature of the inverse link over the effects' uncertainty."""
    response, variance = schall(now)
    factor = now.equations.factor(now.loading, 1 / variance, False)
    nudge = 1e-4 * now.family.scale
    bend = (now.slope(now.predictor + nudge) - now.slope(now.predictor - nudge)) / (2 * nudge)
    return response - bend / now.slope(now.predictor) * factor.leverage(now.loading)[
        0
    ] / 2, variance
