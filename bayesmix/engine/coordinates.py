"""The map from t, which is nearly N(0, I), to the unconstrained parameters."""

from collections.abc import Sequence

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.target import Span
from bayesmix.kernels.density import BEND, Approximation

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
# Twice the variance of the cube of a standard normal.
_SKEW_NOISE = 30
_BENT = np.hypot(BEND, _NODES) - BEND
_BENT_MEAN = float(np.average(_BENT, weights=_WEIGHTS))
_BENT_VARIANCE = float(np.average((_BENT - _BENT_MEAN) ** 2, weights=_WEIGHTS))


def to_free(guide: Approximation, t: Floats) -> Floats:
    """The unconstrained parameters at t, which runs along the last axis."""
    centre, slope, skew = guide.margins
    y = t @ guide.mixing.T
    return np.asarray(centre + slope * y + skew * (np.hypot(BEND, y) - BEND))


def from_free(guide: Approximation, free: Floats) -> Floats:
    """Undo `to_free` for one point."""
    centre, slope, skew = guide.margins
    height, gap = free - centre + skew * BEND, slope**2 - skew**2
    y = (slope * height - skew * np.sqrt(height**2 + gap * BEND**2)) / gap
    return np.asarray(np.linalg.solve(guide.mixing, y), float)


def normal_map(spans: Sequence[Span], mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The `mixing` and `margins` for normal parameters. No block's t moves another's."""
    sd, mixing = np.sqrt(np.diag(covariance)), np.zeros(covariance.shape)
    correlation = covariance / np.outer(sd, sd)
    for own, first, _, last in spans:
        mixing[own, first:last] = np.linalg.cholesky(correlation[own][:, own])
    return mixing, np.array([mean, sd, np.zeros(len(sd))])


def fitted_map(
    spans: Sequence[Span], guide: Approximation, t: Floats, worth: float | None = None
) -> tuple[Floats, Floats]:
    """Match the mean, covariance and skewness of some draws, leaning on the last fit.

    Given what a draw is `worth` in independent ones, the fit follows only what is beyond noise.
    """
    count, free = len(t) * (worth or 1), to_free(guide, t)
    mean = free.mean(axis=0)
    if worth:
        shift = t.mean(axis=0)
        noise = min(1.0, len(shift) / (count * shift @ shift + 1e-300))
        mean += noise * (guide.margins[0] + guide.margins[2] * _BENT_MEAN - mean)
    deviation = free - mean
    root = guide.mixing * guide.margins[1][:, None]
    lean = 3 * max(len(span.parameters) for span in spans) + 10
    covariance = ((worth or 1) * deviation.T @ deviation + lean * root @ root.T) / (count + lean)
    mixing, (_, sd, _) = normal_map(spans, mean, covariance)
    # Skew over slope is about the skewness that it causes.
    ratio = ((deviation / sd) ** 3).sum(axis=0) * (worth or 1) / (count + 50)
    if worth:
        ratio *= np.maximum(1 - _SKEW_NOISE / (count * ratio**2 + 1e-300), 0)
    ratio = np.clip(ratio, -0.75, 0.75)
    slope = sd / np.sqrt(1 + ratio**2 * _BENT_VARIANCE)
    return mixing, np.array([mean - ratio * slope * _BENT_MEAN, slope, ratio * slope])
