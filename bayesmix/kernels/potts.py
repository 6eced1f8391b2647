"""Exact moves for colours on a graph, under a Potts prior and a field.

The target is exp(sum_i field[i, z_i] - sum_{i<j} coupling_ij [z_i != z_j]).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.elementary import exp
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, set_scaled


class Graph(NamedTuple):
    """Site i's neighbours are `neighbour[start[i]:start[i + 1]]`, in rising order."""

    start: NDArray[np.int64]
    neighbour: Positions
    coupling: Floats
    bond_chance: Floats


def make_graph(couplings: sparse.csr_array) -> Graph:
    """From a symmetric matrix of weights over the temperature, with an empty diagonal."""
    couplings = couplings.sorted_indices()
    values = np.array(couplings.data, float)
    start, neighbour = couplings.indptr.astype(np.int64), couplings.indices.astype(np.uint32)
    return Graph(start, neighbour, values, -np.expm1(-values))


@inner
def signed(position: Any) -> Any:
    """Numba would make a float of a sum of signed and unsigned integers."""
    return np.int64(position)


@inner
def find_root(parent: Positions, site: int) -> int:
    """The first site of a component. Halves the path on the way."""
    here = np.uint32(site)
    while parent[here] != here:
        parent[here] = parent[parent[here]]
        here = parent[here]
    root: int = signed(here)
    return root


@inner
def join(parent: Positions, first: int, second: int) -> None:
    """Merge the components of two sites."""
    first, second = find_root(parent, first), find_root(parent, second)
    parent[max(first, second)] = min(first, second)


@inner
def draw_components(
    graph: Graph, labels: Positions, parent: Positions, rng: np.random.Generator
) -> None:
    """Bond neighbours of one colour at random; leave each site's component in `parent`."""
    for site in range(len(labels)):
        parent[site] = site
        for edge in range(graph.start[site], graph.start[site + 1]):
            other = signed(graph.neighbour[edge])
            if other > site:
                break
            # A bond within a component would change nothing, so it need not be drawn.
            apart = labels[other] == labels[site] and parent[other] != parent[site]
            if apart and rng.random() < graph.bond_chance[edge]:
                join(parent, site, other)
    for site in range(len(labels)):
        parent[site] = parent[parent[site]]


@inner
def exponentiate(weights: Floats) -> float:
    """Turn log weights into weights whose largest is 1. Return their sum."""
    largest, total = -math.inf, 0.0
    for c in range(len(weights)):
        largest = max(largest, weights[c])
    for c in range(len(weights)):
        weights[c] = exp(weights[c] - largest)
        total += weights[c]
    return total


@inner
def draw_colour(log_weights: Floats, rng: np.random.Generator) -> int:
    """Draw an index with these log weights, which are overwritten."""
    left, last = exponentiate(log_weights) * rng.random(), 0
    for c in range(len(log_weights)):
        if log_weights[c] > 0:
            left, last = left - log_weights[c], c
            if left < 0:
                break
    return last


@inner
def swendsen_wang(
    graph: Graph,
    labels: Positions,
    field: Floats,
    parent: Positions,
    sums: Floats,
    rng: np.random.Generator,
) -> int:
    """Recolour whole components. Return their number. `sums` is scratch shaped like `field`."""
    draw_components(graph, labels, parent, rng)
    for site in range(len(labels)):
        if parent[site] == site:
            set_scaled(sums[site], 1.0, field[site])
        else:
            add_scaled(sums[parent[site]], 1.0, field[site])
    n_components = 0
    for site in range(len(labels)):
        if parent[site] == site:
            labels[site] = draw_colour(sums[site], rng)
            n_components += 1
        else:
            labels[site] = labels[parent[site]]
    return n_components


@inner
def add_neighbours(graph: Graph, labels: Positions, site: int, log_weights: Floats) -> None:
    """Add to each colour the pull of a site's neighbours."""
    for edge in range(graph.start[site], graph.start[site + 1]):
        log_weights[labels[graph.neighbour[edge]]] += graph.coupling[edge]


@inner
def gibbs_pass(
    graph: Graph, labels: Positions, field: Floats, scratch: Floats, rng: np.random.Generator
) -> None:
    """Redraw each site in turn, given the rest. `scratch` has one element for each colour."""
    for site in range(len(labels)):
        set_scaled(scratch, 1.0, field[site])
        add_neighbours(graph, labels, site, scratch)
        labels[site] = draw_colour(scratch, rng)
