"""The negative binomial log-likelihood of each unit, and its derivatives in eta and tau."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.families.count_laws import negative_binomial

_MOST_STEPS = 200
_TOLERANCE = 1e-8


class Units:
    """`predictor` is the log of exposure times the expected rate."""

    def __init__(self, counts: Floats, predictor: Floats, tau: Floats) -> None:
        self.counts, self.predictor = counts, np.clip(predictor, -300, 300)
        self.shape, self.mean = np.exp(np.clip(tau, -100, 100)), np.exp(self.predictor)
        self.shrinkage = self.shape / (self.shape + self.mean)
        self._rest = self.mean / (self.shape + self.mean)
        self.by_eta = (counts - self.mean) * self.shrinkage
        self.curvature = self.shrinkage * self._rest * (self.shape + counts)
        self.by_eta_tau = self.by_eta * self._rest

    @cached_property
    def total(self) -> float:
        return float(negative_binomial(self.counts, self.predictor, self.shape).sum())

    @cached_property
    def by_tau(self) -> Floats:
        rise = special.digamma(self.shape + self.counts) - special.digamma(self.shape)
        return np.asarray(self.shape * (rise - np.log1p(self.mean / self.shape)) - self.by_eta)

    @property
    def by_tau_tau(self) -> Floats:
        bend = special.zeta(2, self.shape + self.counts) - special.zeta(2, self.shape)
        rest = self.counts * self.shrinkage - self.by_eta_tau
        return np.asarray(self.by_tau + self.shape**2 * bend + rest)

    def curvature_slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of `curvature` in eta and in tau."""
        tilt = 2 * self.shrinkage - 1
        return self.curvature * tilt, self.curvature * (
            self.shape / (self.shape + self.counts) - tilt
        )


def newton_raphson(
    expand: Callable[[Floats], tuple[float, Floats, Floats]], start: Floats
) -> tuple[Floats, Floats, int, bool]:
    """Maximise, given the value, gradient and negative Hessian; halve steps that lower it.

    Return the maximum, the negative Hessian there, the steps taken, and whether they settled.
    """
    point, (height, gradient, hessian) = start, expand(start)
    for iteration in range(1, _MOST_STEPS + 1):
        size = np.sqrt(np.abs(np.diag(hessian))) + 1e-300
        scaled = hessian / np.outer(size, size)
        try:
            np.linalg.cholesky(scaled)
            step = np.linalg.solve(scaled, gradient / size) / size
        except np.linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(scaled)
            step = axes @ (gradient / size @ axes / np.maximum(np.abs(curvatures), 1e-6)) / size
        if np.abs(step * size).max() < _TOLERANCE:
            return point, hessian, iteration, True
        for _ in range(60):
            reached = expand(point + step)
            if reached[0] >= height - 1e-12 * abs(height):
                break
            step = step / 2
        else:
            break
        point, (height, gradient, hessian) = point + step, reached
    return point, hessian, iteration, bool(np.abs(gradient / size).max() < 1e-4)
