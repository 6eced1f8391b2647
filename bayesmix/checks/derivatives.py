"""Each row's derivative in a column, by differences whose width adapts to that row."""

from collections.abc import Callable, Iterator

import numpy as np

from bayesmix.arrays import Floats, Integers

_FIRST_WIDTH = 4e-3
"""In SDs of the column."""
_SHRINKING = 32
_MOST_ROUNDS = 12
_TOLERANCE = 1e-3
"""Of the third difference. The error of the cubic through four points is far smaller."""
_NEGLIGIBLE = 0.05
"""The share of the mean absolute slope below which a row's own need not be as precise."""

Curve = Callable[[Floats, Integers], Iterator[tuple[Integers, Floats]]]
"""From values, as (point, row), and some rows to blocks of those, with (draw, point, row)."""
Collect = Callable[[Integers, Floats], None]


def differentiate(curve: Curve, own: Floats, fitted: Floats, collect: Collect) -> Integers:
    """Hand `collect` the slopes as (draw, row), and return the rows that have none.

    Four points around each row stay within the known values, outside which a transform may be
    undefined. They close in until the curve looks smooth, which it never does on a jump.
    """
    low, high = min(own.min(), fitted.min()), max(own.max(), fitted.max())
    # A power of two is added without rounding, however far the origin.
    width = 2.0 ** np.floor(np.log2(_FIRST_WIDTH * (fitted.std() or abs(high) or 1.0)))
    pending, typical = np.arange(len(own)), None
    for _ in range(_MOST_ROUNDS):
        start = np.minimum(np.maximum(own - 1.5 * width, low), high - 3 * width)
        points = np.minimum(start + width * np.arange(4)[:, None], high)
        offset = (own - start) / width - 1.5
        if typical is None:
            typical = _typical_change(curve, points) / width
        rough = []
        for rows, values in curve(points, pending):
            before, middle, after = np.moveaxis(np.diff(values, axis=1), 1, 0) / width
            bend, at = before - 2 * middle + after, offset[rows]
            rounding = np.finfo(float).eps * _size(values[:, 0]) / width
            allowed = _TOLERANCE * (_size(middle) + _NEGLIGIBLE * typical)
            failed = (_size(bend) + rounding * (typical > 0) > allowed) | (
                width < 4 * np.spacing(np.abs(own[rows]))
            )
            slopes = middle + at * (after - before) / 2 + (at**2 / 2 - 1 / 24) * bend
            collect(rows[~failed], slopes[:, ~failed])
            rough.append(rows[failed])
        pending, width = np.concatenate(rough), width / _SHRINKING
        if not len(pending):
            break
    return pending


def _size(values: Floats) -> Floats:
    """The root mean square over draws."""
    return np.asarray(np.sqrt(np.square(values).mean(axis=0)))


def _typical_change(curve: Curve, points: Floats) -> float:
    """The mean change between neighbouring points, in up to 200 rows and without any jump."""
    count = points.shape[1]
    changes = [
        np.median(_size(np.diff(values, axis=1)), axis=0)
        for _, values in curve(points, np.arange(0, count, -(-count // 200)))
    ]
    return float(np.nan_to_num(np.concatenate(changes), posinf=0.0).mean())
