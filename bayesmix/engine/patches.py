"""Cut a large map into patches, whose factors stay sparse however many areas there are.

Only the stand-in is cut. The links between patches are evaluated with the rows, in the remainder.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from bayesmix.engine.latent import EffectTerm
from bayesmix.kernels.layout import Indices

# In areas.
_LARGEST_WHOLE, _LARGEST_PATCH = 5000, 1500


def _halves(links: sparse.csr_array) -> list[Indices]:
    """Split a connected map by distance from an outlying area, across the fewest links."""
    n_areas, cuts = links.shape[0], []
    nearest, origin = np.full(n_areas, np.inf), 0
    first, second = links.nonzero()
    for _ in range(5):
        order = csgraph.breadth_first_order(links, origin, return_predecessors=False)
        rank = np.argsort(order)
        near, nearest = rank < n_areas / 2, np.minimum(nearest, rank)
        cuts.append((np.count_nonzero(near[first] != near[second]), near))
        origin = int(nearest.argmax())
    near = min(cuts, key=lambda cut: cut[0])[1]
    return [np.flatnonzero(near), np.flatnonzero(~near)]


def _patches(term: EffectTerm) -> Indices:
    """For each area, the number of its patch."""
    pattern, shape = term.precision.pattern, (term.n_levels, term.n_levels)
    pairs = pattern.first // term.size, pattern.second // term.size
    links = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape)
    links, patch = links + links.T, np.zeros(term.n_levels, np.int64)
    waiting = [np.arange(term.n_levels)]
    while waiting:
        areas = waiting.pop()
        own = links[areas][:, areas]
        part = csgraph.connected_components(own)[1]
        for large in np.flatnonzero(np.bincount(part) > _LARGEST_PATCH):
            inside = np.flatnonzero(part == large)
            for half in _halves(own[inside][:, inside]):
                waiting.append(areas[inside[half]])
                patch[waiting[-1]] = patch.max() + 1
    return patch


def patch_of_effects(terms: Sequence[EffectTerm]) -> Indices:
    """Zero for every effect that is not on a large map."""
    numbers = [np.empty(0, np.int64)]
    for term in terms:
        large = term.precision.planar and term.n_levels > _LARGEST_WHOLE
        patch = _patches(term) if large else np.zeros(term.n_levels, np.int64)
        numbers.append(np.repeat(patch, term.size))
    return np.concatenate(numbers)


def across_patches(patch: Indices, first: Indices, second: Indices) -> NDArray[np.bool_]:
    """Mark the prior's entries that are cut. Those beyond the effects in `patch` are not."""
    padded = np.append(patch, 0)
    return np.asarray(padded.take(first, mode="clip") != padded.take(second, mode="clip"))
