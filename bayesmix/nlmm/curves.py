"""Ready curves, and the other functions that an expression may apply to a parameter.

Each takes and returns PyTensor vectors. Their Python signatures are the ones users see.
"""

import math
from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt

Tensor = Any


def normal_cdf(x: Tensor) -> Tensor:
    return pt.erfc(-x / math.sqrt(2)) / 2


def _convolution(t: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """(exp(-first t) - exp(-second t)) / (second - first), also where the rates coincide."""
    t = pt.maximum(t, 0)
    square = pt.sqr((second - first) * t / 2)
    close = square < 0.0025
    series = 1 + square * (1 / 6 + square * (1 / 120 + square / 5040))
    apart = (pt.exp(-first * t) - pt.exp(-second * t)) / pt.switch(close, 1, second - first)
    return pt.switch(close, t * pt.exp(-(first + second) * t / 2) * series, apart)


def _remaining(t: Tensor, rate: Tensor, duration: Tensor | None) -> Tensor:
    """The share of a dose that is left, if it entered at once or steadily for `duration`."""
    if duration is None:
        return pt.ge(t, 0) * pt.exp(-rate * pt.maximum(t, 0))
    instant = pt.le(duration, 0)
    running = pt.switch(t < duration, pt.maximum(t, 0), duration)
    entered = -pt.expm1(-rate * running) / (rate * pt.switch(instant, 1, duration))
    return pt.switch(instant, pt.ge(t, 0), entered) * pt.exp(-rate * (pt.maximum(t, 0) - running))


def _two_phases(
    phase: Callable[[Tensor], Tensor], V1: Tensor, CL: Tensor, V2: Tensor, Q: Tensor
) -> Tensor:
    out, to_tissue, back = CL / V1, Q / V1, Q / V2
    gap = pt.sqrt(pt.sqr(out + to_tissue - back) + 4 * to_tissue * back)
    fast = (out + to_tissue + back + gap) / 2
    share = (fast - back) / gap
    # The slow rate comes from the product of the roots; their difference would cancel.
    return (share * phase(fast) + (1 - share) * phase(out * back / fast)) / V1


def one_compartment_oral(t: Tensor, dose: Tensor, ka: Tensor, V: Tensor, CL: Tensor) -> Tensor:
    return dose * ka / V * _convolution(t, CL / V, ka)


def one_compartment_iv(
    t: Tensor, dose: Tensor, V: Tensor, CL: Tensor, duration: Tensor | None = None
) -> Tensor:
    return dose / V * _remaining(t, CL / V, duration)


def two_compartment_oral(
    t: Tensor, dose: Tensor, ka: Tensor, V1: Tensor, CL: Tensor, V2: Tensor, Q: Tensor
) -> Tensor:
    return dose * ka * _two_phases(lambda rate: _convolution(t, rate, ka), V1, CL, V2, Q)


def two_compartment_iv(
    t: Tensor,
    dose: Tensor,
    V1: Tensor,
    CL: Tensor,
    V2: Tensor,
    Q: Tensor,
    duration: Tensor | None = None,
) -> Tensor:
    return dose * _two_phases(lambda rate: _remaining(t, rate, duration), V1, CL, V2, Q)


def emax(
    dose: Tensor, E0: Tensor, Emax: Tensor, EC50: Tensor, hill: Tensor | None = None
) -> Tensor:
    if hill is None:
        return E0 + Emax * dose / (EC50 + dose)
    none = pt.eq(dose, 0)
    share = pt.sigmoid(hill * pt.log(pt.switch(none, 1, dose) / EC50))
    return E0 + Emax * pt.switch(none, 0, share)


def logistic_growth(t: Tensor, asymptote: Tensor, midpoint: Tensor, scale: Tensor) -> Tensor:
    return asymptote * pt.sigmoid((t - midpoint) / scale)


def _of_one(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: function(x)


_CURVES = (
    one_compartment_oral,
    one_compartment_iv,
    two_compartment_oral,
    two_compartment_iv,
    emax,
    logistic_growth,
)
_SAME_NAME = ("exp", "expm1", "log1p", "log2", "log10", "sqrt", "abs", "sin", "cos", "tan", "tanh")

FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{curve.__name__: curve for curve in _CURVES},
    **{name: _of_one(getattr(pt, name)) for name in _SAME_NAME},
    **dict.fromkeys(("plogis", "expit"), _of_one(pt.sigmoid)),
    **dict.fromkeys(("qlogis", "logit"), lambda p: pt.log(p) - pt.log1p(-p)),
    **dict.fromkeys(("pmax", "maximum"), lambda x, y: pt.switch(x < y, y, x)),
    **dict.fromkeys(("pmin", "minimum"), lambda x, y: pt.switch(y < x, y, x)),
    **dict.fromkeys(("ifelse", "where"), lambda test, yes, no: pt.switch(test, yes, no)),
    "I": lambda x: x,
    "SSlogis": logistic_growth,
    "atan": _of_one(pt.arctan),
    "lgamma": _of_one(pt.gammaln),
    "log": lambda x, base=None: pt.log(x) if base is None else pt.log(x) / pt.log(base),
    "pnorm": normal_cdf,
    "softplus": _of_one(pt.softplus),
}

TO_NATURAL: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": FUNCTIONS["I"],
    "log": pt.exp,
    "logit": pt.sigmoid,
    "probit": normal_cdf,
}
TO_LINE: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": FUNCTIONS["I"],
    "log": pt.log,
    "logit": FUNCTIONS["logit"],
    "probit": lambda p: -math.sqrt(2) * pt.erfcinv(2 * p),
}
