"""Penalised spline bases, each brought to functions with independent normal coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bayesmix.arrays import Floats

Functions = Callable[[Floats], Floats]
"""From points, as (row, variable), to columns."""
KINDS = ("tp", "cr", "ps", "cc")
_MOST_KNOTS = 400
_CHUNK = 4096
_TIED = 1e-5


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions that are orthonormal over the range of the data, and orthogonal to a constant."""

    low: Floats
    width: Floats
    """Each variable is measured from `low`, in units of `width`."""
    raw: Functions
    weights: Floats
    """On a constant, the variables and the raw functions."""
    penalty: Floats
    """Each function's prior precision. The straight lines come first, and have none."""

    def __call__(self, points: Floats) -> Floats:
        points = (points - self.low) / self.width
        chunks = np.array_split(points, len(points) // _CHUNK + 1)
        return np.vstack(
            [np.hstack([np.ones((len(x), 1)), x, self.raw(x)]) @ self.weights for x in chunks]
        )


def _thin_plate(knots: Floats, points: Floats) -> Floats:
    distance, size = cdist(points, knots), knots.shape[1]
    if size == 2:
        return np.asarray(distance**2 * np.log(np.maximum(distance, 1e-300)))
    return distance * distance * distance if size == 1 else -distance


def _periodic(knots: Floats, points: Floats) -> Floats:
    """Minus a Bernoulli polynomial, whose shifts span the cyclic cubic splines."""
    share = (points - knots.T) % 1
    return np.asarray(-np.square(share * (1 - share)))


def _b_splines(size: int, points: Floats) -> Floats:
    """Cubic on even knots, and straight beyond the ends."""
    from scipy.interpolate import BSpline

    splines = BSpline(np.arange(-3, size + 1) / (size - 3), np.eye(size), 3)
    inside = np.clip(points, 0, 1)
    return np.asarray(splines(inside[:, 0]) + (points - inside) * splines(inside[:, 0], nu=1))


def _whitening(kernel: Floats, unpenalised: Floats, size: int) -> Floats:
    """Coefficients at the knots that have unit penalty, within the kernel's leading directions."""
    values, axes = linalg.eigh(kernel)
    # A symmetric layout has equal eigenvalues, between which rounding must not choose.
    axes = axes[:, np.abs(values) >= np.sort(np.abs(values))[-size] * (1 - _TIED)]
    free = axes @ linalg.null_space(unpenalised.T @ axes)
    values, axes = linalg.eigh(free.T @ kernel @ free)
    return np.asarray(free @ axes / np.sqrt(np.maximum(values, 1e-14 * values.max())))


def _penalised(kind: str, distinct: Floats, size: int) -> tuple[Functions, Floats]:
    """Raw functions, and the combinations of them whose penalty is the identity."""
    if kind == "ps":
        steps = np.arange(size)
        return partial(_b_splines, size), np.maximum(steps[:, None] - steps[1:-1], 0.0)
    if kind == "cc":
        around = np.unique(np.r_[0.0, distinct[:, 0] % 1, 1.0].round(12))
        knots = np.quantile(around, np.linspace(0, 1, size))[:-1, None]
        raw = partial(_periodic, knots)
        return raw, _whitening(raw(knots), np.ones((size - 1, 1)), size - 1)
    if kind == "cr":
        knots = np.quantile(distinct, np.linspace(0, 1, size), axis=0)
    else:
        count = min(len(distinct), _MOST_KNOTS)
        knots = distinct[np.arange(count) * (len(distinct) - 1) // (count - 1)]
    raw = partial(_thin_plate, knots)
    return raw, _whitening(raw(knots), np.column_stack([np.ones(len(knots)), knots]), size)


def _aligned(values: Floats, sizes: Floats) -> Floats:
    """The signs, and rotations among equal sizes, that bring columns nearest to a fixed probe.

    LAPACK may choose any, but a saved fit must find the same functions on every machine.
    """
    probe = np.cos(np.square(np.arange(values.size) + 1.0) % 997).reshape(values.shape)
    rotation, cuts = (
        np.zeros((len(sizes),) * 2),
        np.flatnonzero(sizes[1:] < sizes[:-1] * (1 - _TIED)),
    )
    for alike in np.split(np.arange(len(sizes)), cuts + 1):
        rotation[np.ix_(alike, alike)] = linalg.polar(values[:, alike].T @ probe[:, alike])[0]
    return rotation


def learn_basis(kind: str, points: Floats, size: int, ends: Floats | None = None) -> Basis:
    """`size` counts as mgcv's k does. `ends` are those of a cycle, by default the data's."""
    distinct = np.unique(points, axis=0)
    low, high = (distinct.min(axis=0), distinct.max(axis=0)) if ends is None else ends[:, None]
    width = high - low if len(low) == 1 else distinct.std(axis=0)
    distinct = (distinct - low) / width
    raw, whitening = _penalised(kind, distinct, size)
    grid = distinct[:: len(distinct) // 2000 + 1]
    if len(low) == 1:
        grid = np.vstack([grid, np.linspace(0, 1, 4 * size + 1)[:, None]])
    plain = np.column_stack([np.ones(len(grid)), grid])
    n_plain = 1 if kind == "cc" else plain.shape[1]
    triangle = np.linalg.qr(plain[:, :n_plain], mode="r")
    lines = np.zeros((plain.shape[1], n_plain))
    lines[:n_plain] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    values = raw(grid) @ whitening
    removed = lines @ ((plain @ lines).T @ values)
    shapes, sizes, axes = np.linalg.svd(values - plain @ removed, full_matrices=False)
    sizes = np.maximum(sizes, 1e-9 * sizes[0])
    curved = np.vstack([-removed, whitening]) @ (axes.T / sizes) @ _aligned(shapes, sizes)
    weights = np.hstack([np.pad(lines[:, 1:], ((0, len(whitening)), (0, 0))), curved])
    penalty = np.r_[np.zeros(n_plain - 1), sizes @ sizes / sizes**2]
    return Basis(low, width, raw, weights * np.sqrt(len(grid)), penalty)
