"""The part of each row's predictors that a block's unknowns do not hold."""

from typing import NamedTuple

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.layout import Indices
from bayesmix.kernels.rows import BLOCK, Moving, RowData, StandIn, project
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, dot, set_scaled


class Outside(NamedTuple):
    """The columns of other blocks' effects, and those whose coefficients are parameters."""

    effect: Positions
    loading: Floats
    effect_predictor: Indices
    """As in `RowData`, but the positions are among the effects of all blocks."""
    pinned: Floats
    pinned_predictor: Indices
    pinned_parameter: Indices
    pinned_weight: Indices
    """Each column is multiplied by a parameter, and by one of the terms' weights."""


@inner
def _shift(
    rows: RowData,
    outside: Outside,
    start: int,
    size: int,
    effects: Floats,
    parameters: Floats,
    weights: Floats,
    offset: Floats,
) -> None:
    for k in range(len(offset)):
        set_scaled(offset[k][start : start + size], 1.0, rows.offset[k][start:])
    for j in range(len(outside.effect)):
        own = offset[outside.effect_predictor[j]][start:]
        effect, loading = outside.effect[j][start:], outside.loading[j][start:]
        for i in range(size):
            own[i] += loading[i] * effects[effect[i]]
    for j in range(len(outside.pinned)):
        own = offset[outside.pinned_predictor[j]][start : start + size]
        factor = parameters[outside.pinned_parameter[j]] * weights[outside.pinned_weight[j]]
        add_scaled(own, factor, outside.pinned[j][start:])


@inner
def rebase(
    rows: RowData,
    outside: Outside,
    stand_in: StandIn,
    effects: Floats,
    parameters: Floats,
    weights: Floats,
    moving: Moving,
    linear: Floats,
    buffers: Floats,
) -> None:
    """Fill the offset, and the stand-in's linear term A'W(y* - offset), then its sum of squares."""
    count, n_rows = rows.offset.shape
    for j in range(len(linear)):
        linear[j] = 0.0
    for start in range(0, n_rows, BLOCK):
        size = min(BLOCK, n_rows - start)
        if len(outside.effect) + len(outside.pinned):
            _shift(rows, outside, start, size, effects, parameters, weights, moving.offset)
        gaps, pulls = buffers[0][: count * size], buffers[1]
        for a in range(count):
            gap, pull = gaps[a * size :], pulls[a * size :]
            weight, target = stand_in.weight[a, a][start:], stand_in.target[a][start:]
            offset = moving.offset[a][start:]
            for i in range(size):
                gap[i] = target[i] - offset[i]
                pull[i] = weight[i] * gap[i]
            for b in range(a):
                other_gap, other_pull = gaps[b * size :], pulls[b * size :]
                weight = stand_in.weight[a, b][start:]
                for i in range(size):
                    pull[i] += weight[i] * other_gap[i]
                    other_pull[i] += weight[i] * gap[i]
        linear[-1] += dot(gaps, pulls)
        project(rows, moving, start, size, pulls, linear[:-1])
