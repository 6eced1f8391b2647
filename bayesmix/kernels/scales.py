"""Group effects whose SD differs between rows, by a factor that parameters decide."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.rows import RowData, StandIn
from bayesmix.kernels.vectors import Floats, Positions, set_scaled


class Scales(NamedTuple):
    """The group columns that are scaled. All arrays are empty if none is."""

    column: NDArray[np.int64]
    stratum: Positions
    """Shape (scaled columns, rows): the row of `design` that gives each factor."""
    design: Floats
    """Shape (strata, parameters): it gives the logarithms of the factors."""
    times: NDArray[np.int64]
    """For each parameter, another that multiplies it, if this is not negative."""
    pair: NDArray[np.int64]
    """Shape (pairs, 2): the pairs of group columns of which one or both are scaled."""
    pair_place: Positions
    """Shape (pairs, rows): where their products go in the factor's layout."""
    border_place: Positions
    """Shape (coefficients, effects): likewise, for products with a coefficient's column."""


@inner
def scale_loadings(
    scales: Scales, rows: RowData, parameters: Floats, factors: Floats, loading: Floats
) -> None:
    """Fill each stratum's factor, and the loadings that follow from them."""
    for s in range(len(factors)):
        total = 0.0
        for j in range(len(parameters)):
            other = parameters[scales.times[j]] if scales.times[j] >= 0 else 1.0
            total += scales.design[s, j] * parameters[j] * other
        factors[s] = math.exp(total)
    for j in range(len(loading)):
        set_scaled(loading[j], 1.0, rows.loading[j])
    for k in range(len(scales.column)):
        scaled, stratum = loading[scales.column[k]], scales.stratum[k]
        for i in range(len(scaled)):
            scaled[i] *= factors[stratum[i]]


@inner
def add_scaled_products(
    scales: Scales,
    rows: RowData,
    stand_in: StandIn,
    loading: Floats,
    scale: float,
    matrix: Floats,
) -> None:
    """Add the scaled columns' part of the stand-in's cross-products."""
    own = rows.effect_predictor
    for k in range(len(scales.pair)):
        a, b = scales.pair[k, 0], scales.pair[k, 1]
        weight, place = stand_in.weight[own[a], own[b]], scales.pair_place[k]
        for i in range(len(weight)):
            matrix[place[i]] += scale * weight[i] * loading[a, i] * loading[b, i]
    for a in scales.column:
        effect, weights = rows.effect[a], stand_in.weight[own[a]]
        for i in range(len(effect)):
            scaled = scale * loading[a, i]
            for j in range(len(rows.fixed)):
                product = weights[rows.fixed_predictor[j], i] * rows.fixed[j, i]
                matrix[scales.border_place[j, effect[i]]] += scaled * product
