"""What a linear predictor's default priors are made from."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from bayesmix.priors.laws import Prior

WISHART = "InverseWishart"
AT_CENTRE = ", at the predictors' means"


def default_prior(name: str, scale: float, *location: float) -> Prior:
    """To three digits of `scale`, so that a printed default is the default itself."""
    digits = 2 - math.floor(math.log10(scale))
    return Prior(name, tuple(round(value, digits) + 0.0 for value in (*location, scale)))


def half_normal(width: float, unit: float, size: int) -> Prior:
    return default_prior("HalfNormal", width * unit)


@dataclass(frozen=True)
class Defaults:
    """One predictor's default priors, before they are scaled to its columns."""

    intercept: Prior
    slope: float
    """The prior SD of the effect of a column's own spread. Infinity gives a flat prior."""
    sd: Callable[[float, int], Prior]
    """From an effect's natural unit, and the number correlated with it, to its SD's prior."""
    sd_start: float = 0.5
    classes: tuple[str, str] = ("beta", "sd")
    """The keys under which users state one prior for all coefficients, and for all SDs."""
    centre_intercept: bool = True
    centre_others: bool = True
    """Whether priors describe the model with its covariates centred."""
    spread: float = 1.0
    """The width of the prior on the SD of a term that is written as a function."""
