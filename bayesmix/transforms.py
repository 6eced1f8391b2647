"""Maps between a range and the real line: families' links, and the scales of parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

Curve = Callable[[Any], Floats]


@dataclass(frozen=True)
class Link:
    """A link function and its inverse."""

    name: str
    forward: Curve
    inverse: Curve
    slope: Curve
    """Of the inverse."""
    bounds: tuple[float, float] = (0.0, 1.0)
    """The range of the inverse."""
    average: Callable[[Floats, Floats], Floats] | None = None
    """The mean of the inverse at a normal with given mean and variance, if in closed form."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


def _named(name: str) -> Link:
    return LINKS[name]


def _exp(x: Floats) -> Floats:
    """Held where its square is still finite; only draws from a prior go further."""
    return np.exp(np.minimum(x, 350.0))


_LINE, _POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
LINKS = {
    link.name: link
    for link in [
        Link("identity", np.asarray, np.asarray, np.ones_like, _LINE, lambda mean, _: mean),
        Link(
            "log", np.log, _exp, _exp, _POSITIVE, lambda mean, variance: _exp(mean + variance / 2)
        ),
        Link("inverse", np.reciprocal, np.reciprocal, lambda x: -1 / x**2, _LINE),
        Link("sqrt", np.sqrt, np.square, lambda x: 2 * x, _POSITIVE, lambda mean, v: mean**2 + v),
        Link(
            "power",
            lambda p: special.logit(p - 1),
            lambda x: np.asarray(1 + special.expit(x), float),
            lambda x: special.expit(x) * special.expit(-x),
            (1.0, 2.0),
        ),
        Link("correlation", np.arctanh, np.tanh, lambda x: np.cosh(x) ** -2, (-1.0, 1.0)),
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
