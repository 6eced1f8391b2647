"""Means over normal noise in one predictor or in several."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers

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


def _sobol(count: int, size: int) -> Floats:
    from scipy.stats import qmc

    sequence = qmc.Sobol(count, seed=np.random.default_rng(0))
    return np.asarray(special.ndtri(sequence.random_base2((size - 1).bit_length())[:size]))


def _trapezoid(widest: float, step: float = 0.6, reach: float = 6) -> list[tuple[float, float]]:
    """It converges geometrically, once its step is below the link's width."""
    step, reach = step / np.clip(widest, 1.0, 100.0), reach + min(widest, 3.0)
    nodes = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    weights = np.exp(-0.5 * nodes**2)
    return list(zip(nodes, weights / weights.sum(), strict=True))


def rule(root: Root, count: int) -> Iterator[tuple[Sequence[float], float]]:
    """Points and weights for the first `count` standard normals behind the noise.

    The function may grow as fast as an exponential. Beyond two dimensions, it is a fixed sample.
    """
    if count > 2:
        yield from ((point, 1 / _SOBOL_POINTS) for point in _sobol(count, _SOBOL_POINTS).tolist())
        return
    widest = (
        max(np.abs(np.nan_to_num(row[j])).max(initial=0.0) for row in root[j:])
        for j in range(count)
    )
    for pairs in itertools.product(*(_trapezoid(x, 0.6 if count < 2 else 1.0) for x in widest)):
        weight = float(np.prod([w for _, w in pairs]))
        if count < 2 or weight > 1e-13:
            yield [z for z, _ in pairs], weight


class Pool(NamedTuple):
    """Rows of which only an average is wanted, in runs of `size` that are compared."""

    size: int
    repeats: int

    def rule(self, root: Root, count: int, rows: Integers) -> Iterator[tuple[list[Any], float]]:
        """The last normal has a coarse rule. For the others, the rows share out one sample."""
        widths = (np.abs(np.nan_to_num(row[count - 1])) for row in root[count - 1 :])
        last = _trapezoid(max(float(np.quantile(x, 0.95)) for x in widths), 1.2, 4)
        if count == 1:
            yield from (([node], weight) for node, weight in last)
            return
        sample = _sobol(count - 1, self.size * self.repeats).reshape(self.size, self.repeats, -1)
        for own, (node, weight) in itertools.product(sample.swapaxes(0, 1), last):
            yield [*own[rows % self.size].T, node], weight / self.repeats
