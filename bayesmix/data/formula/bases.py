"""Polynomial and spline bases as R defines them: learned once, then applied to any rows."""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats


@dataclass(frozen=True, eq=False)
class OrthogonalPolynomial:
    """Polynomials orthonormal over the fitted rows, kept as their three-term recurrence."""

    shifts: Floats
    norms: Floats

    @classmethod
    def learn(cls, x: Floats, degree: int) -> "OrthogonalPolynomial":
        """Stieltjes' procedure, normalised at each step so that nothing overflows."""
        shifts, norms = np.empty(degree), np.empty(degree + 1)
        norms[0] = np.sqrt(len(x))
        previous, current = np.zeros_like(x), np.full_like(x, 1 / norms[0])
        for k in range(degree):
            shifts[k] = x @ current**2
            following = (x - shifts[k]) * current - norms[k] * previous
            norms[k + 1] = np.linalg.norm(following)
            previous, current = current, following / norms[k + 1]
        return cls(shifts, norms)

    def __call__(self, x: Floats) -> Floats:
        basis = np.empty((len(x), len(self.shifts)))
        previous, current = np.zeros_like(x), np.full_like(x, 1 / self.norms[0])
        for k, shift in enumerate(self.shifts):
            basis[:, k] = ((x - shift) * current - self.norms[k] * previous) / self.norms[k + 1]
            previous, current = current, basis[:, k]
        return basis


@dataclass(frozen=True, eq=False)
class Spline:
    """B-splines. Natural ones have no curvature at the boundary and are linear beyond it."""

    knots: Floats
    boundary: tuple[float, float]
    degree: int
    intercept: bool
    natural: bool

    def __call__(self, x: Floats) -> Floats:
        from scipy.interpolate import BSpline  # Slow to import, and most formulas have no spline.

        padded = np.pad(np.r_[self.boundary[0], self.knots, self.boundary[1]], self.degree, "edge")
        size = len(padded) - self.degree - 1
        columns = np.eye(size)[:, 0 if self.intercept else 1 :]
        splines = BSpline(padded, columns, self.degree)
        if not self.natural:
            return np.asarray(splines(x), dtype=np.float64)
        inside = np.clip(x, *self.boundary)
        basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
        rotation, _ = np.linalg.qr(splines(self.boundary, nu=2).T, mode="complete")
        return np.asarray(basis @ rotation[:, 2:], dtype=np.float64)
