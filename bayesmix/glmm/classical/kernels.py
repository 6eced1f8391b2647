"""Henderson's equations in the sampler's sparse layout, and part of their inverse."""

from typing import NamedTuple

import numpy as np

from bayesmix.kernels import cholesky, selected
from bayesmix.kernels.compiling import entry
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import Indices, Layout
from bayesmix.kernels.rows import BLOCK
from bayesmix.kernels.vectors import Floats, Positions


class Pattern(NamedTuple):
    """Where each product of two of a row's columns belongs."""

    effect: Positions
    """Shape (group columns, rows)."""
    fixed: Floats
    """Shape (coefficients, rows)."""
    pair: Indices
    pair_place: Positions
    """For each pair of group columns, the first no later than the second, and each row."""
    border_place: Positions
    """Shape (coefficients, unknowns)."""


@entry
def add_products(pattern: Pattern, loading: Floats, weight: Floats, matrix: Floats) -> None:
    """Add the entries of S'WS that involve an effect."""
    for k in range(len(pattern.pair)):
        first, second = loading[pattern.pair[k, 0]], loading[pattern.pair[k, 1]]
        place = pattern.pair_place[k]
        for i in range(len(weight)):
            matrix[place[i]] += weight[i] * first[i] * second[i]
    for j in range(len(pattern.fixed)):
        place, x = pattern.border_place[j], pattern.fixed[j]
        for a in range(len(loading)):
            effect, own = pattern.effect[a], loading[a]
            for i in range(len(weight)):
                matrix[place[effect[i]]] += weight[i] * x[i] * own[i]


@entry
def apply_to_rows(
    pattern: Pattern, inverse: Floats, loading: Floats, with_effects: Floats, with_fixed: Floats
) -> None:
    """For each row, add the covariances of its group columns' effects with z'u, and with x'b."""
    for k in range(len(pattern.pair)):
        a, b, place = pattern.pair[k, 0], pattern.pair[k, 1], pattern.pair_place[k]
        for i in range(len(place)):
            with_effects[a, i] += inverse[place[i]] * loading[b, i]
            if a != b:
                with_effects[b, i] += inverse[place[i]] * loading[a, i]
    for j in range(len(pattern.fixed) if len(with_fixed) else 0):
        place, x = pattern.border_place[j], pattern.fixed[j]
        for a in range(len(loading)):
            for i in range(len(x)):
                with_fixed[a, i] += inverse[place[pattern.effect[a, i]]] * x[i]


@entry
def factorise(layout: Layout, values: Floats) -> float:
    return cholesky.factorise(layout, values)


@entry
def solve(layout: Layout, values: Floats, vector: Floats) -> None:
    cholesky.solve_lower(layout, values, vector)
    cholesky.solve_upper(layout, values, vector)


@entry
def invert_sparse_run(layout: Layout, factor: Floats, inverse: Floats) -> None:
    selected.invert_sparse_run(layout, factor, inverse)


@entry
def score_rows(
    likelihood: int, predictors: Floats, response: Floats, shared: Floats, scores: Floats
) -> float:
    """Call a family's row likelihood, block by block. Arrays are shaped (predictors, rows)."""
    total, (count, stride) = 0.0, scores.shape
    given, found = np.empty(count * BLOCK), np.empty(count * BLOCK)
    for start in range(0, stride, BLOCK):
        size = min(BLOCK, stride - start)
        for k in range(count):
            for i in range(size):
                given[k * size + i] = predictors[k, start + i]
        total += call_function(
            likelihood, (size, given, response[0][start:], stride, shared, found)
        )
        for k in range(count):
            for i in range(size):
                scores[k, start + i] = found[k * size + i]
    return total
