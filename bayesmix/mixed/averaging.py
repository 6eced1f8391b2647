"""Means over normal noise in one predictor or in several."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

Root = list[list[Any]]
"""A lower triangular matrix, whose entries are arrays shaped (draws, rows), or zero."""
_SOBOL_POINTS = 1024


def cholesky(covariance: Callable[[int, int], Any], size: int) -> Root:
    root: Root = []
    for i in range(size):
        row: list[Any] = []
        root.append(row)
        for j in range(i + 1):
            rest = covariance(i, j) - sum(a * b for a, b in zip(row, root[j][:j], strict=True))
            row.append(
                np.sqrt(np.maximum(rest, 0)) if i == j else rest / np.maximum(root[j][j], 1e-150)
            )
    return root


def times(root: Root, standard: Sequence[Any]) -> list[Any]:
    """Noise that `standard` lacks counts as zero."""
    return [sum(a * z for a, z in zip(row, standard, strict=False)) for row in root]


def _trapezoid(widest: float) -> list[tuple[float, float]]:
    """It converges geometrically, once its step is below the link's width."""
    step, reach = 0.6 / np.clip(widest, 1.0, 100.0), 6 + min(widest, 3.0)
    nodes = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    weights = np.exp(-0.5 * nodes**2)
    return list(zip(nodes, weights / weights.sum(), strict=True))


def rule(root: Root, count: int) -> Iterator[tuple[Sequence[float], float]]:
    """Points and weights for the first `count` standard normals behind the noise.

    The function may grow as fast as an exponential. Beyond two dimensions, it is a fixed sample.
    """
    if count > 2:
        from scipy.stats import qmc

        points = qmc.Sobol(count, seed=np.random.default_rng(0)).random(_SOBOL_POINTS)
        yield from ((point, 1 / _SOBOL_POINTS) for point in special.ndtri(points).tolist())
        return
    widest = (
        max(np.abs(np.nan_to_num(row[j])).max(initial=0.0) for row in root[j:])
        for j in range(count)
    )
    for pairs in itertools.product(*map(_trapezoid, widest)):
        weight = float(np.prod([w for _, w in pairs]))
        if count < 2 or weight > 1e-13:
            yield [z for z, _ in pairs], weight


def mean_over(root: Root, count: int, of: Callable[[list[Any]], Floats]) -> Floats:
    return np.asarray(sum(weight * of(times(root, point)) for point, weight in rule(root, count)))
