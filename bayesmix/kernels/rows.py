"""The pass over the rows, where most of the time goes."""

from collections.abc import Callable
from typing import NamedTuple

from numba import types

from bayesmix.kernels.compiling import Callback, inner
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import ROW, Chunk
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, dot, set_scaled

BLOCK = 512
"""The most rows that a likelihood is given at once, so that its buffers stay in cache."""

_POINTER = types.CPointer(types.float64)


def row_likelihood(function: Callable[..., float]) -> Callback:
    """Declare `(n, predictor, response, trials, shared, score) -> log-likelihood`.

    It sums the terms that depend on the linear predictor, and writes their derivatives
    to `score`. `shared` is what the family's normaliser wrote. Where a row has two
    predictors, the first half of each array is for the first, and the rest for the second.
    """
    return Callback(function, types.float64(types.int64, *[_POINTER] * 5))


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
    offset: Floats
    response: Floats
    trials: Floats
    likelihood: int
    """Address of the row likelihood, or zero where the stand-in is itself exact."""


class StandIn(NamedTuple):
    """Each row's quadratic stand-in, -weight (predictor - target)^2 / 2."""

    weight: Floats
    target: Floats


@inner
def score_block(
    rows: RowData, start: int, unknowns: Floats, shared: Floats, predictor: Floats, score: Floats
) -> float:
    """Fill the predictor and score of the rows from `start`. Return their log-likelihood."""
    set_scaled(predictor, 1.0, rows.offset[start:])
    coefficients = unknowns[len(unknowns) - len(rows.fixed) :]
    for j in range(len(rows.fixed)):
        add_scaled(predictor, coefficients[j], rows.fixed[j][start:])
    for j in range(len(rows.effect)):
        effect, loading = rows.effect[j][start:], rows.loading[j][start:]
        for i in range(len(predictor)):
            predictor[i] += loading[i] * unknowns[effect[i]]
    response, trials = rows.response[start:], rows.trials[start:]
    total: float = call_function(
        rows.likelihood, (len(predictor), predictor, response, trials, shared, score)
    )
    return total


@inner
def row_remainder(
    rows: RowData,
    stand_in: StandIn,
    chunk: Chunk,
    unknowns: Floats,
    shared: Floats,
    gradient: Floats,
    buffers: Floats,
) -> float:
    """Return a chunk's log-likelihood less its stand-in, and add to its `gradient`."""
    of_coefficients = gradient[len(gradient) - len(rows.fixed) :]
    scale, total = shared[0], 0.0
    for start in range(chunk[0, ROW], chunk[1, ROW], BLOCK):
        size = min(BLOCK, chunk[1, ROW] - start)
        predictor, score = buffers[0][:size], buffers[1][:size]
        total += score_block(rows, start, unknowns, shared, predictor, score)
        weight, target = stand_in.weight[start:], stand_in.target[start:]
        squares = 0.0
        for i in range(size):
            gap = predictor[i] - target[i]
            pull = scale * weight[i] * gap
            squares += pull * gap
            score[i] += pull
        total += 0.5 * squares
        for j in range(len(rows.fixed)):
            of_coefficients[j] += dot(score, rows.fixed[j][start:])
        for j in range(len(rows.effect)):
            effect, loading = rows.effect[j][start:], rows.loading[j][start:]
            for i in range(size):
                gradient[effect[i]] += loading[i] * score[i]
    return total


@inner
def record_scores(
    rows: RowData, chunk: Chunk, unknowns: Floats, shared: Floats, moments: Floats, buffers: Floats
) -> None:
    """Add to the sums from which each row's score is regressed on its predictor.

    The rows of `moments` are a centre for the predictor, then sums of its deviation d,
    of d^2, of the score s, and of s d.
    """
    for start in range(chunk[0, ROW], chunk[1, ROW], BLOCK):
        size = min(BLOCK, chunk[1, ROW] - start)
        deviation, score = buffers[0][:size], buffers[1][:size]
        score_block(rows, start, unknowns, shared, deviation, score)
        add_scaled(deviation, -1.0, moments[0][start:])
        add_scaled(moments[1][start : start + size], 1.0, deviation)
        add_scaled(moments[3][start : start + size], 1 / shared[0], score)
        squares, products = moments[2][start:], moments[4][start:]
        for i in range(size):
            squares[i] += deviation[i] * deviation[i]
            products[i] += deviation[i] * score[i] / shared[0]


@normaliser
def no_normaliser(dispersion: Floats, table: Floats, shared: Floats) -> float:
    """For a family with no parameters of its own."""
    shared[0] = 1.0
    return 0.0
