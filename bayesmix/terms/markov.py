"""A Markov process in several series, continued from the points at which it is known.

A point is a complex number, series + 1j * time, since NumPy sorts those by series and then time.
"""

import bisect
from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows
from bayesmix.terms.levels import Contribution, Levels

Bridge = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
"""From the gaps to a point's neighbours, infinite where it has none, to their two weights in its
mean, and its variance. Each broadcasts to (draws, points)."""


def stationary(correlation: Callable[[Floats], Floats], sd: Floats | float = 1.0) -> Bridge:
    def bridge(before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
        a, b = correlation(before), correlation(after)
        whole = 1 - np.square(a * b)
        rest_a, rest_b = 1 - a * a, 1 - b * b
        return a * rest_b / whole, b * rest_a / whole, rest_a * rest_b / whole * sd**2

    return bridge


def _gaps(points: np.ndarray, others: np.ndarray) -> Floats:
    return np.where(points.real == others.real, np.abs(points.imag - others.imag), np.inf)


class Process:
    """`known` holds sorted points, and `values` gives (draws, points) for positions among them."""

    def __init__(
        self, known: np.ndarray, values: Callable[[Integers], Floats], bridge: Bridge
    ) -> None:
        # Two points of no series stand at the ends.
        self._known, self._bridge = np.r_[-1 + 0j, known, np.inf + 0j], bridge
        self._values, self._count = values, len(known)
        self._drawn: dict[tuple[float, float], Floats] = {}
        self._order: list[tuple[float, float]] = []

    def _at(self, places: Integers) -> Floats:
        return self._values(np.clip(places - 1, 0, max(self._count - 1, 0)))

    def conditional(self, points: np.ndarray, own: bool = True) -> tuple[Floats, Floats]:
        """The mean and variance given the known points, or without `own` given the others."""
        after = np.searchsorted(self._known, points, side="right")
        before = (after if own else np.searchsorted(self._known, points)) - 1
        a, b, variance = self._bridge(*(_gaps(points, self._known[x]) for x in (before, after)))
        mean = a * self._at(before) + b * self._at(after)
        return mean, np.broadcast_to(variance, mean.shape)

    def given_earlier(self, points: np.ndarray) -> tuple[Floats, Floats]:
        before = np.searchsorted(self._known, points) - 1
        gaps = _gaps(points, self._known[before])
        weight, _, variance = self._bridge(gaps, gaps + np.inf)
        return weight * self._at(before), variance

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> Floats:
        """Jointly with all that was drawn before, so that blocks of rows agree."""
        points, inverse = np.unique(points, return_inverse=True)
        after = np.searchsorted(self._known, points, side="right")
        left, right = self._at(after - 1).astype(float), self._at(after)
        for j in np.flatnonzero(self._known[after - 1] != points).tolist():
            sides = [(self._known[after[j] - 1], left[:, j]), (self._known[after[j]], right[:, j])]
            left[:, j] = self._insert(complex(points[j]), sides, rng)
        return left[:, inverse]

    def _insert(
        self, point: complex, sides: list[tuple[complex, Floats]], rng: np.random.Generator
    ) -> Floats:
        if (key := (point.real, point.imag)) in self._drawn:
            return self._drawn[key]
        place = bisect.bisect(self._order, key)
        if place and (near := self._order[place - 1]) > (sides[0][0].real, sides[0][0].imag):
            sides[0] = complex(*near), self._drawn[near]
        if place < len(self._order) and (near := self._order[place]) < (
            sides[1][0].real,
            sides[1][0].imag,
        ):
            sides[1] = complex(*near), self._drawn[near]
        gaps = _gaps(np.array(point), np.array([[sides[0][0]], [sides[1][0]]]))
        a, b, variance = (np.ravel(x) for x in self._bridge(gaps[0], gaps[1]))
        noise = rng.standard_normal(len(sides[0][1]))
        self._drawn[key] = a * sides[0][1] + b * sides[1][1] + np.sqrt(variance) * noise
        self._order.insert(place, key)
        return self._drawn[key]


class Continued(Contribution):
    """A term whose levels are the `known` points. Its rows' `values` are their own points."""

    def __init__(
        self,
        levels: Levels,
        draws: xr.Dataset,
        rows: GroupRows,
        sd: Floats,
        stream: list[int],
        known: np.ndarray,
        bridge: Bridge,
    ) -> None:
        ones = GroupRows(rows.codes, np.ones(rows.values.shape))
        super().__init__(levels, draws, ones, lambda: sd[..., None], stream)
        self._points, self._rng, self._left = (
            rows.values[:, 0],
            np.random.default_rng(stream),
            False,
        )
        self._process = Process(known, lambda at: self.known[:, at, 0], bridge)

    def require_stored(self) -> None:
        if not self.known.size:
            raise self.not_stored()

    def leave_new(self) -> np.ndarray:
        self._left = True
        return np.asarray(self.codes >= self.n_known)

    def value(self, rows: Integers) -> Floats:
        if (self.codes[rows] < self.n_known).all():
            return super().value(rows)
        if self._left:
            return self._process.conditional(self._points[rows])[0]
        return self._process.draw(self._points[rows], self._rng)

    def variance(self, rows: Integers) -> Floats:
        if self._left:
            return self._process.conditional(self._points[rows])[1]
        return super().variance(rows)


def locate(known: np.ndarray, points: np.ndarray, tolerance: float) -> GroupRows:
    """Rows for `Continued`. A point within rounding of a known one becomes that one."""
    nearest = np.minimum(np.searchsorted(known, points - 1j * tolerance), len(known) - 1)
    found = _gaps(points, known[nearest]) <= tolerance
    points = np.where(found, known[nearest], points)
    return GroupRows(np.where(found, nearest, len(known)), points[:, None])
