"""Gaussian processes with the Matérn 3/2 covariance: gp(x) and gp(east, north)."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numba.extending import get_cython_function_address
from scipy import linalg
from scipy.spatial.distance import cdist

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.design.matrices import check_size
from bayesmix.data.formula.syntax import Call, Node, label
from bayesmix.engine.latent import Pattern, Precision
from bayesmix.kernels.intrinsics import by_reference, call_subroutine
from bayesmix.kernels.measures import view
from bayesmix.kernels.precisions import precision_weights
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Library
from bayesmix.priors.defaults import default_prior
from bayesmix.terms import pictures
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting, term_for
from bayesmix.terms.levels import Contribution
from bayesmix.terms.written import Scores, WrittenTerm, every_level, one_level

_MOST_EXACT = 250
_JITTER = 1e-6
_FEATURES = 48
_ROOT_3 = math.sqrt(3)
_UPPER = np.uint8(ord("U"))
_BASES = {1: (120, 1.5), 2: (400, 0.75)}
"""By dimension: the sines in the basis, and the box's margin over half the data's width."""
# The least range times the highest frequency (Riutort-Mayol and others, 2023).
_RESOLVED = 5.4


def _matern(library: Library, scaled: Any) -> Any:
    """The correlation at a distance over the range."""
    return (1 + _ROOT_3 * scaled) * library.exp(-_ROOT_3 * scaled)


@precision_weights
def _inverse(parameters: Floats, table: Floats, weights: Floats, _: Floats) -> float:
    """`table` has the size, the addresses of dpotrf and dpotri, and the matrix of distances."""
    size, variance = int(table[0]), parameters[0] * parameters[0]
    matrix = view(weights, size * size)
    for i in range(size):
        for j in range(i):
            x = _ROOT_3 * table[3 + i * size + j] / parameters[1]
            matrix[i * size + j] = variance * (1 + x) * math.exp(-x)
        matrix[i * size + i] = variance * (1 + _JITTER)
    order, failure, total = by_reference(size), by_reference(0), 0.0
    call_subroutine(int(table[1]), (by_reference(_UPPER), order, matrix, order, failure))
    if failure[0] != 0:
        return math.nan
    for i in range(size):
        total -= math.log(matrix[i * size + i])
    call_subroutine(int(table[2]), (by_reference(_UPPER), order, matrix, order, failure))
    return total


@precision_weights
def _spectrum(parameters: Floats, table: Floats, weights: Floats, _: Floats) -> float:
    """`table` has the size, the dimension, a constant, and the squared frequencies."""
    total, length = 0.0, parameters[1]
    for j in range(int(table[0])):
        shape = (3 + length * length * table[3 + j]) ** ((3 + table[1]) / 2)
        weights[j] = shape / (table[2] * parameters[0] * parameters[0] * length ** table[1])
        total += 0.5 * math.log(weights[j])
    return total


class Process(WrittenTerm):
    """Distances are Euclidean, and `range` is the length scale in their unit."""

    grouped = False

    def __init__(self, arguments: Arguments, setting: Setting, points: Floats) -> None:
        super().__init__(arguments, setting)
        self.ends = np.array([points.min(axis=0), points.max(axis=0)])
        self._centre, size = self.ends.mean(axis=0), float(np.linalg.norm(np.ptp(points, axis=0)))
        self._given, self._size = points, size
        reach = self.own_block(
            "range", default_prior("LogNormal", 1.0, math.log(size / 5)), size / 5
        )
        self.blocks = [self.spread_block(), reach]

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        return self.arguments.variables, ()

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        if new is None:
            return self.fitted
        points = self.arguments.points(new)
        for node, values, ends in zip(self.arguments.variables, points.T, self.ends.T, strict=True):
            self.arguments.warn_outside(node, values, ends, rows.index)
        return self._at(points)

    def _at(self, points: Floats) -> GroupRows:
        return GroupRows(np.zeros(len(points), np.intp), points - self._centre)

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        return _Field(self, draws, rows, stream)

    def continued(self, field: "_Field", points: Floats) -> Floats:
        """The process at any centred points, as (draws, points)."""
        raise NotImplementedError

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        field = _Field(self, draws, self._at(self._given[:1]), [0])
        shape = pictures.Shape(
            "", lambda x: self.continued(field, x - self._centre), np.ones(len(self._given), bool)
        )
        return pictures.shape_panels(self, self._given, [shape], scores())


class _Field(Contribution):
    """Each draw has a path of the prior, a sum of random waves, which new points condition."""

    def __init__(
        self, term: Process, draws: xr.Dataset, rows: GroupRows, stream: list[int]
    ) -> None:
        flat = GroupRows(rows.codes[:, 0], rows.values) if rows.codes.ndim > 1 else rows
        super().__init__(term, draws, flat, lambda: self.sd[..., None], stream)
        self._term, self._fitted = term, rows is term.fitted
        self.sd, self.range = term.reported_values(draws)
        self.weights: Floats | None = None
        if not self._fitted:
            rng, shape = np.random.default_rng(stream), (len(self.sd), _FEATURES)
            scale = np.sqrt(rng.chisquare(3, shape) / 3) * self.range
            self._waves = rng.standard_normal((*shape, term.ends.shape[1])) / scale[..., None]
            self._phases = rng.uniform(0, 2 * np.pi, shape)
            self._heights = rng.standard_normal(shape) * self.sd * math.sqrt(2 / _FEATURES)

    def path(self, draw: int, points: Floats) -> Floats:
        return np.asarray(
            np.cos(points @ self._waves[draw].T + self._phases[draw]) @ self._heights[draw]
        )

    def value(self, rows: Integers) -> Floats:
        if self._fitted:
            known = self.known[..., 0]
            return known @ self.values[rows].T if self._term.dense else known[:, self.codes[rows]]
        points, inverse = np.unique(self.values[rows], axis=0, return_inverse=True)
        return self._term.continued(self, points)[:, inverse.ravel()]


class ExactProcess(Process):
    """One effect at each distinct point."""

    def __init__(self, arguments: Arguments, setting: Setting, points: Floats) -> None:
        super().__init__(arguments, setting, points)
        distinct, codes = np.unique(points, axis=0, return_inverse=True)
        self._points, self.fitted = distinct - self._centre, one_level(codes.ravel())
        self._distances = cdist(self._points, self._points)
        self.set_levels(range(1, len(distinct) + 1))

    def precision(self) -> Precision:
        size, lapack = len(self._points), "scipy.linalg.cython_lapack"
        first, second = np.tril_indices(size)
        pattern = Pattern(first, second, first * size + second, np.ones(len(first)), size * size)
        addresses = [get_cython_function_address(lapack, name) for name in ("dpotrf", "dpotri")]
        return Precision(pattern, _inverse, np.r_[size, addresses, self._distances.ravel()])

    def _root(self, library: Library, length: Any) -> Any:
        jitter = _JITTER * np.eye(len(self._points))
        return library.linalg.cholesky(_matern(library, self._distances / length) + jitter)

    def _by_draw(self, apply: Callable[..., Floats], length: Floats, values: Floats) -> Floats:
        flat = values.reshape(-1, *values.shape[-2:])
        pairs = zip(length.ravel(), flat, strict=True)
        return np.reshape([apply(self._root(np, x), own) for x, own in pairs], values.shape)

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        if library is np and free[1].size > 1:
            return free[0][..., None] * self._by_draw(np.matmul, free[1], standard)
        sd, length = (own.ravel()[0] for own in free)
        return sd * (self._root(library, length) @ standard)

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        def solve(root: Floats, values: Floats) -> Floats:
            return np.asarray(linalg.solve_triangular(root, values, lower=True))

        return self._by_draw(solve, free[1], effects) / free[0][..., None]

    def continued(self, field: _Field, points: Floats) -> Floats:
        """By Matheron's rule: the path, plus the kriged gap between it and the effects."""
        known, every = field.known[..., 0], range(len(field.sd))
        distances = cdist(points, self._points)
        values, new = known[:, distances.argmin(axis=1)].astype(float), distances.min(axis=1) > 0
        if not new.any():
            return values
        if field.weights is None:
            gaps = (known[d] - field.path(d, self._points) for d in every)
            roots = ((self._root(np, x), True) for x in field.range[:, 0])
            field.weights = np.array(list(map(linalg.cho_solve, roots, gaps)))
        points, distances = points[new], distances[new]
        for d in every:
            kriged = _matern(np, distances / field.range[d]) @ field.weights[d]
            values[d, new] = field.path(d, points) + kriged
        return values


class SineProcess(Process):
    """The lowest sines on a box around the data (Solin and Särkkä, 2020)."""

    dense = True

    def __init__(self, arguments: Arguments, setting: Setting, points: Floats) -> None:
        super().__init__(arguments, setting, points)
        dimension, half = points.shape[1], np.ptp(points, axis=0) / 2
        count, margin = _BASES[dimension]
        count = arguments.whole("k", count, 10, 1500)[0]
        check_size(len(points), count)
        self._half = half + margin * half.max()
        numbers = np.indices([count] * dimension).reshape(dimension, -1).T + 1
        frequencies = numbers * np.pi / (2 * self._half)
        squares = np.square(frequencies).sum(axis=1)
        # Rounded, so that equal frequencies keep their order in any unit.
        lowest = np.argsort((squares / squares.min()).round(7), kind="stable")[:count]
        self._frequencies, self._squares = frequencies[lowest], squares[lowest]
        self._height = (2 * math.sqrt(math.pi)) ** dimension * math.gamma(1.5 + dimension / 2)
        self._height *= 3**1.5 / math.gamma(1.5) / self._half.prod()
        self.fitted = every_level(self._sines(points - self._centre))
        self.set_levels(range(1, count + 1))

    def _sines(self, points: Floats) -> Floats:
        pairs = zip((points + self._half).T, self._frequencies.T, strict=True)
        return np.asarray(math.prod(np.sin(np.outer(x, w)) for x, w in pairs))

    def facts(self) -> Mapping[str, str]:
        return {self.name: f"approximated by {len(self.levels):,} sines"}

    def precision(self) -> Precision:
        every = np.arange(len(self.levels))
        table = np.r_[len(every), len(self._half), self._height, self._squares]
        return Precision(
            Pattern(every, every, every, np.ones(len(every)), len(every)), _spectrum, table
        )

    def _sds(self, free: Sequence[Any]) -> Any:
        (sd, length), dimension = free, len(self._half)
        shape = (3 + length**2 * self._squares) ** (-(3 + dimension) / 2)
        return (sd * (self._height * length**dimension * shape) ** 0.5)[..., None]

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return standard * self._sds(free)

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return np.asarray(effects / self._sds(free))

    def continued(self, field: _Field, points: Floats) -> Floats:
        """The sines vanish at the box, so beyond the data it goes on from their nearest edge."""
        inside = np.clip(points, *(self.ends - self._centre))
        values = field.known[..., 0] @ self._sines(inside).T
        distance = np.linalg.norm(points - inside, axis=1)
        for d in range(len(values) * (far := distance > 0).any()):
            gap = values[d, far] - field.path(d, inside[far])
            values[d, far] = (
                field.path(d, points[far]) + _matern(np, distance[far] / field.range[d]) * gap
            )
        return np.asarray(values)

    def doubts(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[str]:
        length, shortest = (
            np.median(self.reported_values(draws)[1]),
            _RESOLVED / self._squares[-1] ** 0.5,
        )
        wanted = min(
            math.ceil(len(self.levels) * (1.3 * shortest / length) ** len(self._half)), 1500
        )
        note = (
            f"The range of {self.name}, about {length:.3g}, is too short for its basis, which "
            f"resolves {shortest:.3g} or more. Its estimate is biased and fine detail is lost: "
            f"try k={wanted}."
        )
        return [note] * bool(length < shortest)


@term_for("gp")
def _process(call: Call, setting: Setting) -> Process:
    arguments = Arguments(call, setting.design, ["k"])
    points = arguments.points()
    if points.shape[1] > 2:
        raise arguments.refuse("it takes one or two variables.")
    if (count := len(np.unique(points, axis=0))) < 3:
        names = ", ".join(map(label, arguments.variables))
        raise arguments.refuse(f"{names} has only {count} distinct values, too few for a process.")
    exact = count <= _MOST_EXACT and "k" not in arguments.given
    return (ExactProcess if exact else SineProcess)(arguments, setting, points)
