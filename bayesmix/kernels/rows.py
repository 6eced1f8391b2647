"""The pass over the rows, where most of the time goes."""

from collections.abc import Callable
from typing import NamedTuple

from numba import types

from bayesmix.kernels.compiling import Callback, inner
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import ROW, Chunk, Indices
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, set_scaled

BLOCK = 512
"""The most rows that a likelihood is given at once, so that its buffers stay in cache."""

_POINTER = types.CPointer(types.float64)


def row_likelihood(function: Callable[..., float]) -> Callback:
    """Declare `(n, predictor, response, stride, shared, score) -> log-likelihood` of n rows.

    It sums the terms that depend on the linear predictors, and writes their derivatives to
    `score`. Predictor k of row i, and its score, are at `k * n + i`; column c of its response is
    at `c * stride + i`. `shared` is what the family's normaliser wrote.
    """
    count, numbers = types.int64, _POINTER
    return Callback(function, types.float64(count, numbers, numbers, count, numbers, numbers))


def normaliser(function: Callable[..., float]) -> Callback:
    """Declare `(dispersion, table, shared) -> the rest of the log-likelihood`.

    It runs once for each value of the family's own parameters, `dispersion`. `table`
    summarises the response. `shared[0]` must be set to the factor by which those
    parameters scale every row's curvature; it affects speed alone.
    """
    return Callback(function, types.float64(*[_POINTER] * 3))


class RowData(NamedTuple):
    """The design, by columns, and the response."""

    fixed: Floats
    """Shape (coefficients, rows). The coefficients are the last unknowns."""
    effect: Positions
    """Shape (group columns, rows): the unknown that each entry of `loading` multiplies."""
    loading: Floats
    fixed_predictor: Indices
    effect_predictor: Indices
    """The linear predictor to which each column belongs."""
    offset: Floats
    """Shape (predictors, rows)."""
    response: Floats
    """Shape (columns, rows)."""
    likelihood: int
    """Address of the row likelihood, or zero where the stand-in is itself exact."""


class Moving(NamedTuple):
    """What the rows take from the current parameters and from effects that are held fixed."""

    offset: Floats
    loading: Floats
    """These two are the rows' own, if nothing moves them."""
    shared: Floats
    """What the family's normaliser wrote."""


class StandIn(NamedTuple):
    """Each row's quadratic stand-in, -(predictors - target)' weight (predictors - target) / 2."""

    weight: Floats
    """Shape (predictors, predictors, rows)."""
    target: Floats
    """Shape (predictors, rows)."""


@inner
def _companions(rows: RowData, j: int) -> tuple[int, int, int, int]:
    """Columns go four at a time, to spare loads and stores. Give j's three, and how many count."""
    owner, last = rows.fixed_predictor, len(rows.fixed) - 1
    b = j + (j < last and owner[j + 1] == owner[j])
    c = b + (b < last and owner[b + 1] == owner[j])
    d = c + (c < last and owner[c + 1] == owner[j])
    return b, c, d, d - j + 1


@inner
def score_block(
    rows: RowData, moving: Moving, start: int, size: int, unknowns: Floats, buffers: Floats
) -> float:
    """Fill the buffers with some rows' predictors and scores. Return their log-likelihood."""
    predictors, coefficients = buffers[0], unknowns[len(unknowns) - len(rows.fixed) :]
    for k in range(len(rows.offset)):
        set_scaled(predictors[k * size :][:size], 1.0, moving.offset[k][start:])
    j = 0
    while j < len(rows.fixed):
        predictor = predictors[rows.fixed_predictor[j] * size :]
        b, c, d, used = _companions(rows, j)
        w, x = rows.fixed[j][start:], rows.fixed[b][start:]
        y, z = rows.fixed[c][start:], rows.fixed[d][start:]
        p, q = coefficients[j], coefficients[b] * (used > 1)
        r, s = coefficients[c] * (used > 2), coefficients[d] * (used > 3)
        for i in range(size):
            predictor[i] += p * w[i] + q * x[i] + r * y[i] + s * z[i]
        j += used
    for j in range(len(rows.effect)):
        predictor = predictors[rows.effect_predictor[j] * size :]
        effect, loading = rows.effect[j][start:], moving.loading[j][start:]
        # Apart from the lookups, the arithmetic vectorises.
        found = buffers[1]
        for i in range(size):
            found[i] = unknowns[effect[i]]
        for i in range(size):
            predictor[i] += loading[i] * found[i]
    response, stride = rows.response[0][start:], rows.response.shape[1]
    total: float = call_function(
        rows.likelihood, (size, predictors, response, stride, moving.shared, buffers[1])
    )
    return total


@inner
def project(
    rows: RowData, moving: Moving, start: int, size: int, values: Floats, total: Floats
) -> None:
    """Add A' times some rows' values, which are laid out by predictor, to `total`."""
    of_coefficients = total[len(total) - len(rows.fixed) :]
    j = 0
    while j < len(rows.fixed):
        own = values[rows.fixed_predictor[j] * size :]
        b, c, d, used = _companions(rows, j)
        w, x = rows.fixed[j][start:], rows.fixed[b][start:]
        y, z = rows.fixed[c][start:], rows.fixed[d][start:]
        p = q = r = s = 0.0
        for i in range(size):
            p, q = p + own[i] * w[i], q + own[i] * x[i]
            r, s = r + own[i] * y[i], s + own[i] * z[i]
        of_coefficients[j] += p
        of_coefficients[b] += q * (used > 1)
        of_coefficients[c] += r * (used > 2)
        of_coefficients[d] += s * (used > 3)
        j += used
    for j in range(len(rows.effect)):
        own = values[rows.effect_predictor[j] * size :]
        effect, loading = rows.effect[j][start:], moving.loading[j][start:]
        for i in range(size):
            total[effect[i]] += loading[i] * own[i]


@inner
def row_remainder(
    rows: RowData,
    moving: Moving,
    stand_in: StandIn,
    chunk: Chunk,
    unknowns: Floats,
    gradient: Floats,
    buffers: Floats,
) -> float:
    """Return a chunk's log-likelihood less its stand-in, and add to its `gradient`."""
    scale, total = moving.shared[0], 0.0
    for start in range(chunk[0, ROW], chunk[1, ROW], BLOCK):
        size = min(BLOCK, chunk[1, ROW] - start)
        total += score_block(rows, moving, start, size, unknowns, buffers)
        for a in range(len(rows.offset)):
            gap, score = buffers[0][a * size :], buffers[1][a * size :]
            weight, target = stand_in.weight[a, a][start:], stand_in.target[a][start:]
            squares = 0.0
            for i in range(size):
                gap[i] -= target[i]
                pull = scale * weight[i] * gap[i]
                squares += pull * gap[i]
                score[i] += pull
            for b in range(a):
                other_gap, other_score = buffers[0][b * size :], buffers[1][b * size :]
                weight = stand_in.weight[a, b][start:]
                for i in range(size):
                    squares += 2 * scale * weight[i] * gap[i] * other_gap[i]
                    score[i] += scale * weight[i] * other_gap[i]
                    other_score[i] += scale * weight[i] * gap[i]
            total += 0.5 * squares
        project(rows, moving, start, size, buffers[1], gradient)
    return total


@inner
def record_scores(
    rows: RowData, moving: Moving, unknowns: Floats, moments: Floats, buffers: Floats
) -> None:
    """Add to the sums from which each row's scores are regressed on its predictors.

    `moments` is shaped (3 + 2 K, K, rows), for K predictors. It holds a centre for them, sums of
    their deviations d and of the scores s, and then the matrices of sums of d d' and of s d'.
    """
    count, per_unit = len(rows.offset), 1 / moving.shared[0]
    for start in range(0, moments.shape[2], BLOCK):
        size = min(BLOCK, moments.shape[2] - start)
        score_block(rows, moving, start, size, unknowns, buffers)
        for a in range(count):
            add_scaled(buffers[0][a * size :][:size], -1.0, moments[0, a][start:])
        for a in range(count):
            deviation, score = buffers[0][a * size :], buffers[1][a * size :]
            add_scaled(moments[1, a][start : start + size], 1.0, deviation)
            add_scaled(moments[2, a][start : start + size], per_unit, score)
            for b in range(count):
                other = buffers[0][b * size :]
                squares, products = moments[3 + a, b][start:], moments[3 + count + a, b][start:]
                for i in range(size):
                    squares[i] += deviation[i] * other[i]
                    products[i] += per_unit * score[i] * other[i]


@normaliser
def no_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    """For a family with no parameters of its own."""
    shared[0] = 1.0
    return 0.0
