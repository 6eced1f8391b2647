"""The tails of the links that are distribution functions, and links in PyTensor."""

from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.transforms import LINKS, Link


def log_tails(link: Link, x: Floats) -> tuple[Floats, Floats]:
    """log F(x) and log(1 - F(x)), for a link whose inverse F is a distribution function."""
    if link.name == "logit":
        log_larger = -np.log1p(np.exp(-np.abs(x)))
        return log_larger + np.minimum(x, 0.0), log_larger - np.maximum(x, 0.0)
    if link.name in ("log", "identity"):
        with np.errstate(all="ignore"):
            return (x, np.log(-np.expm1(x))) if link.name == "log" else (np.log(x), np.log1p(-x))
    if link.name == "probit":
        return special.log_ndtr(x), special.log_ndtr(-x)
    return np.log(link.inverse(np.maximum(x, -40.0))) + np.minimum(x + 40.0, 0.0), -LINKS[
        "log"
    ].inverse(x)


def symbolic_link(name: str, x: Any) -> Any:
    """The link of a family's own parameter, in PyTensor."""
    import pytensor.tensor as pt

    lower, upper = LINKS[name].bounds
    if name == "identity":
        return x
    return pt.log(x - lower) - (pt.log(upper - x) if upper < np.inf else 0.0)


def symbolic_mean(name: str, x: Any) -> Any:
    """The inverse of any link, in PyTensor."""
    import pytensor.tensor as pt

    match name:
        case "identity":
            return pt.as_tensor(x)
        case "log":
            return pt.exp(x)
        case "inverse":
            return 1 / x
        case "sqrt":
            return pt.switch(x > 0, x * x, np.nan)
        case "logit" | "power":
            return LINKS[name].bounds[0] + pt.sigmoid(x)
    return pt.exp(symbolic_log_tails(LINKS[name], x)[0])


def symbolic_log_tails(link: Link, x: Any) -> tuple[Any, Any]:
    """`log_tails` in PyTensor."""
    import pytensor.tensor as pt

    if link.name == "logit":
        return -pt.softplus(-x), -pt.softplus(x)
    if link.name in ("log", "identity"):
        return (x, pt.log1mexp(x)) if link.name == "log" else (pt.log(x), pt.log1p(-x))
    if link.name == "probit":
        # PyMC 5's own normal log CDF has constants in single precision.
        size = pt.switch(x > 0, x, -x) * np.float64(np.sqrt(0.5))
        small = pt.log(pt.erfcx(size) / 2) - size**2
        large = pt.log1mexp(small)
        return pt.switch(x > 0, large, small), pt.switch(x > 0, small, large)
    return pt.log1mexp(-pt.exp(x)), -pt.exp(x)
