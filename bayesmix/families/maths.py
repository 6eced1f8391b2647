"""The functions with which one formula serves both NumPy and PyTensor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from bayesmix.families.links import log_tails, symbolic_log_tails, symbolic_mean
from bayesmix.transforms import Link


@dataclass(frozen=True)
class Maths:
    """Whatever is not named here comes from the library."""

    library: Any
    gammaln: Callable[[Any], Any]
    logsumexp: Callable[..., Any]
    log1mexp: Callable[[Any], Any]
    """log(1 - exp(x))."""
    inverse: Callable[[Link, Any], Any]
    log_tails: Callable[[Link, Any], tuple[Any, Any]]
    assign: Callable[[Any, Any, Any], Any]
    """An array with some places of its last axis set to values."""

    @property
    def symbolic(self) -> bool:
        return self.library is not np

    def __getattr__(self, name: str) -> Any:
        return getattr(self.library, name)


def _log1mexp(x: Any) -> Any:
    with np.errstate(all="ignore"):
        x = np.minimum(x, 0.0)
        return np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _assign(whole: Any, at: Any, values: Any) -> Any:
    whole[..., at] = values
    return whole


NUMPY = Maths(
    np,
    special.gammaln,
    special.logsumexp,
    _log1mexp,
    lambda link, x: link.inverse(x),
    log_tails,
    _assign,
)


@cache
def symbolic() -> Maths:
    import pytensor.tensor as pt

    return Maths(
        pt,
        pt.gammaln,
        pt.logsumexp,
        pt.log1mexp,
        lambda link, x: symbolic_mean(link.name, x),
        symbolic_log_tails,
        lambda whole, at, values: pt.set_subtensor(whole[..., at], values),
    )
