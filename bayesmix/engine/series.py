"""Correlated residuals: in the exact stand-in where that is cheap, and otherwise row by row."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.engine.latent import LatentModel, Serial
from bayesmix.kernels.rows import BLOCK
from bayesmix.kernels.serial import BACK, COUNTED, GAP

_MOST_ENTRIES = 5_000_000


def settle_series(model: LatentModel) -> LatentModel:
    """The same model, in the form that the sampler takes."""
    if (serial := model.serial) is None:
        return model
    width = sum(x.shape[1] for x in (*model.fixed, *(term.values for term in model.terms)))
    moving = model.pinned or any(term.scale for term in model.terms)
    if serial.plain and not moving and serial.gap.max() * width**2 < _MOST_ENTRIES:
        return replace(model, likelihood=serial.plain)
    return _in_sequence(model, serial.order)


def _in_sequence(model: LatentModel, order: Integers) -> LatentModel:
    """The likelihood sees one block of rows at a time, so each block but the first begins with a
    copy of the row before it, which counts for nothing itself."""
    ends = np.arange(BLOCK, len(order), BLOCK - 1)
    rows = np.insert(order, ends, order[ends - 1])
    response = np.array(model.likelihood.response, float)[:, rows]
    copies = ends + np.arange(len(ends))
    response[GAP, copies] = response[COUNTED, copies] = 0.0
    response[BACK] = response[GAP] > 0
    scales = {
        x: replace(x, design=x.design[rows], strata=None if x.strata is None else x.strata[rows])
        for x in {term.scale for term in model.terms if term.scale}
    }
    return replace(
        model,
        fixed=[columns[rows] for columns in model.fixed],
        offset=model.offset[:, rows],
        guess=model.guess[:, rows],
        terms=[
            replace(
                x, codes=x.codes[rows], values=x.values[rows], scale=x.scale and scales[x.scale]
            )
            for x in model.terms
        ],
        likelihood=replace(
            model.likelihood, response=list(response), guess=model.likelihood.guess[rows]
        ),
        pinned=[replace(each, values=each.values[rows]) for each in model.pinned],
    )


def linked_effects(serial: Serial, effects: Integers) -> tuple[Integers, Integers]:
    """The pairs of effects that neighbouring rows use."""
    first, second = np.broadcast_arrays(effects[:, None], effects[None, :, serial.before])
    return first.ravel(), second.ravel()


def link_entries(
    serial: Serial, columns: sparse.csr_array
) -> tuple[Integers, Integers, Integers, Floats]:
    """The lower triangles of C'SC, for the matrix S behind each of `serial.weights`."""
    later = np.flatnonzero(serial.before != np.arange(len(serial.before)))
    size, gap = columns.shape[1], serial.gap[later].astype(np.int64)
    ends = columns[later], columns[serial.before[later]]
    left, parts = sparse.coo_array(sparse.vstack(ends)), []
    # One product serves all gaps, once each has columns of its own.
    keys, compact = np.unique(np.tile(gap, 2)[left.row] * size + left.col, return_inverse=True)
    spread = sparse.csr_array((left.data, (compact, left.row)), (len(keys), left.shape[0]))
    for slot, right in enumerate((ends, ends[::-1]), 1):
        product = sparse.coo_array(spread @ sparse.csr_array(sparse.vstack(right)))
        own, row = np.divmod(keys[product.row], size)
        lower = row >= product.col
        parts.append([x[lower] for x in (row, product.col, 2 * own + slot, product.data)])
    first, second, source, factor = map(np.concatenate, zip(*parts, strict=True))
    return first, second, source, factor
