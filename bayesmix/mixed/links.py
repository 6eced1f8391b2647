"""Links between the linear predictor and the mean, in NumPy and in PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

Curve = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Link:
    """A link function and its inverse."""

    name: str
    forward: Curve
    inverse: Curve
    slope: Curve
    """Of the inverse."""
    average: Callable[[Floats, Floats], Floats] | None = None
    """The mean of the inverse at a normal with given mean and variance, if in closed form."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


def _named(name: str) -> Link:
    return LINKS[name]


def _exp(x: Floats) -> Floats:
    """Held where its square is still finite; only draws from a prior go further."""
    return np.exp(np.minimum(x, 350.0))


LINKS = {
    link.name: link
    for link in [
        Link("identity", np.asarray, np.asarray, np.ones_like, lambda mean, _: mean),
        Link("log", np.log, _exp, _exp, lambda mean, variance: _exp(mean + variance / 2)),
        Link("inverse", np.reciprocal, np.reciprocal, lambda x: -1 / x**2),
        Link("logit", special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x)),
        Link(
            "probit", special.ndtri, special.ndtr, lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
        ),
        Link(
            "cloglog",
            lambda p: np.log(-np.log1p(-p)),
            lambda x: -np.expm1(-_exp(x)),
            lambda x: np.exp(x - _exp(x)),
        ),
    ]
}


def log_tails(link: Link, x: Floats) -> tuple[Floats, Floats]:
    """log F(x) and log(1 - F(x)), for a link whose inverse F is a distribution function."""
    if link.name == "logit":
        log_larger = -np.log1p(np.exp(-np.abs(x)))
        return log_larger + np.minimum(x, 0.0), log_larger - np.maximum(x, 0.0)
    if link.name == "probit":
        return special.log_ndtr(x), special.log_ndtr(-x)
    return np.log(link.inverse(np.maximum(x, -40.0))) + np.minimum(x + 40.0, 0.0), -_exp(x)


def symbolic_mean(link: Link, x: Any) -> Any:
    """The inverse of the log, identity or inverse link, in PyTensor."""
    import pytensor.tensor as pt

    return pt.exp(x) if link.name == "log" else 1 / x if link.name == "inverse" else x


def symbolic_log_tails(link: Link, x: Any) -> tuple[Any, Any]:
    """`log_tails` in PyTensor."""
    import pytensor.tensor as pt

    if link.name == "logit":
        return -pt.softplus(-x), -pt.softplus(x)
    if link.name == "probit":
        # PyMC 5's own normal log CDF has constants in single precision.
        size = pt.switch(x > 0, x, -x) * np.float64(np.sqrt(0.5))
        small = pt.log(pt.erfcx(size) / 2) - size**2
        large = pt.log1mexp(small)
        return pt.switch(x > 0, large, small), pt.switch(x > 0, small, large)
    return pt.log1mexp(-pt.exp(x)), -pt.exp(x)
