"""The weighted graph of nearest neighbours, and new rows' links to it."""

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from bayesmix.arrays import Floats, Integers

_JITTER = 1e-4
_LEAST_RADIUS = 1e-3
# Up to here an exact search of every pair, by BLAS, beats a tree in many dimensions.
_BRUTE_ROWS = 20_000


def content_order(*columns: Floats) -> Integers:
    """An order of the rows that follows from their values alone, but has no trend in them."""
    values = np.column_stack(columns)
    # Ranks, since the last bits of a standardised value vary with row order and with the machine.
    rounded = (values / np.maximum(np.abs(values).max(axis=0), 1e-300)).round(9)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(rounded).rank(method="dense"), index=False)
    return np.argsort(hashes.to_numpy(), kind="stable")


class Neighbourhood:
    """Joins each row to its nearest, with weights exp(-d² / (2 bandwidth² r_i r_j)).

    r is the distance to a row's last neighbour. Weights are scaled to a mean row sum of 1.
    """

    def __init__(self, points: Floats, order: Integers, neighbours: int, bandwidth: float) -> None:
        n_rows, n_axes = points.shape
        self._count, self._bandwidth = min(neighbours, n_rows - 1), bandwidth
        # Ties are broken by a fixed scatter. Breaking them by position would join patients
        # with similar outcomes whenever the table is sorted by time.
        scatter = np.empty((n_rows, n_axes + 2))
        scatter[order] = np.random.default_rng(0).random(scatter.shape) - 0.5
        jittered = _padded(points) + _JITTER * scatter
        algorithm = "brute" if n_axes > 5 and n_rows <= _BRUTE_ROWS else "kd_tree"
        self._search = NearestNeighbors(algorithm=algorithm, n_jobs=-1 if n_rows > 5000 else 1)
        distance, found = self._search.fit(jittered).kneighbors(n_neighbors=self._count)
        self._radius = np.maximum(distance[:, -1], _LEAST_RADIUS)
        one_way = self._weigh(distance, found, self._radius, np.ones(found.shape, bool))
        both_ways = one_way.maximum(one_way.T).tocsr()
        self._scale = n_rows / max(both_ways.sum(), 1e-300)
        self.weights: sparse.csr_array = both_ways * self._scale

    def _weigh(
        self, distance: Floats, found: Integers, radius: Floats, kept: np.ndarray
    ) -> sparse.csr_array:
        spread = 2 * self._bandwidth**2 * radius[:, None] * self._radius[found]
        weight, rows = np.exp(-(distance**2) / spread), np.nonzero(kept)[0]
        shape = len(found), len(self._radius)
        return sparse.csr_array((weight[kept], (rows, found[kept])), shape=shape)

    def links(self, points: Floats) -> sparse.csr_array:
        """Weights from new rows to their nearest, and to the rows that would count them so."""
        if not len(points):
            return sparse.csr_array((0, len(self._radius)))
        most = min(3 * self._count, len(self._radius))
        distance, found = self._search.kneighbors(_padded(points), most)
        kept = (np.arange(most) < self._count) | (distance < self._radius[found])
        radius = np.maximum(distance[:, self._count - 1], _LEAST_RADIUS)
        links = self._weigh(distance, found, radius, kept) * self._scale
        # Among ties, where every row is within reach, keep the pull of a fitted row.
        crowded = np.maximum(links.sum(axis=1) / 2, 1.0)
        return sparse.csr_array(sparse.diags_array(1 / crowded) @ links)


def _padded(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 2)))
