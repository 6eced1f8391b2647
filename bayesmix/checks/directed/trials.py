"""What one directed check finds, and how its statistic becomes a p-value."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

if TYPE_CHECKING:
    from bayesmix.figures.misfits import Sketch

Check = Literal[
    "curve",
    "slope",
    "interaction",
    "between",
    "outlier",
    "serial",
    "spread",
    "zeros",
    "dispersion",
    "tails",
    "link",
    "omitted",
]
_LEAST_SKEW = 0.05


@dataclass(frozen=True)
class Repair:
    """The model to try next. It is empty where no change of formula or argument would do."""

    formula: str = ""
    family: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Trial:
    check: Check
    variable: str
    log_p: float
    finding: str
    """What is wrong, should it be flagged."""
    repair: Repair
    sketch: Callable[[], "Sketch"]
    size: float = math.nan
    """Of the missing piece in a typical row, on the scale of the linear predictor."""


@dataclass(frozen=True)
class Search:
    """All that was tried on one fit."""

    trials: Sequence[Trial]
    n_checked: int
    n_rows: int


def log_tail(observed: float, null: Floats) -> float:
    """The log of the chance of a value so high, from simulated ones.

    A gamma law with their first three moments reaches beyond the largest. Their own count is a
    floor, since a statistic of rare events is lumpier than any such law.
    """
    mean, sd = null.mean(), null.std()
    if not (np.isfinite(observed) and sd > 0):
        return 0.0
    shape = 4 / max(float(np.mean(((null - mean) / sd) ** 3)), _LEAST_SKEW) ** 2
    smooth = log_gamma_tail(shape, shape + (observed - mean) / sd * math.sqrt(shape))
    count = np.count_nonzero(null >= observed - 1e-9 * sd)
    return max(smooth, math.log(count / (len(null) + 1))) if count else smooth


def log_gamma_tail(shape: float, value: float) -> float:
    """It keeps falling where the probability itself underflows, so that misfits still rank."""
    if (chance := special.gammaincc(shape, max(value, 0.0))) > 1e-260:
        return math.log(chance)
    return (shape - 1) * math.log(value) - value - math.lgamma(shape)


def log_either_tail(observed: float, null: Floats) -> float:
    return min(0.0, math.log(2) + min(log_tail(observed, null), log_tail(-observed, -null)))
