"""The moves of `kernels.potts`, callable from Python. Labels are changed in place."""

import numpy as np

from bayesmix.kernels.compiling import entry
from bayesmix.kernels.potts import (
    Graph,
    add_neighbours,
    draw_colour,
    draw_components,
    swendsen_wang,
)
from bayesmix.kernels.vectors import Floats, Positions, set_scaled


@entry
def sweep(
    graph: Graph, labels: Positions, field: Floats, n_sweeps: int, rng: np.random.Generator
) -> int:
    """Make Swendsen-Wang sweeps. Return the number of components in the last."""
    parent, sums, n_components = np.empty_like(labels), np.empty_like(field), 0
    for _ in range(n_sweeps):
        n_components = swendsen_wang(graph, labels, field, parent, sums, rng)
    return n_components


@entry
def redraw_sites(
    graph: Graph, labels: Positions, field: Floats, order: np.ndarray, rng: np.random.Generator
) -> None:
    """Redraw sites one by one, given the rest. In a random order the pass is reversible."""
    log_weights = np.empty(field.shape[1])
    for site in order:
        set_scaled(log_weights, 1.0, field[site])
        add_neighbours(graph, labels, site, log_weights)
        labels[site] = draw_colour(log_weights, rng)


@entry
def bond_components(graph: Graph, labels: Positions, rng: np.random.Generator) -> Positions:
    """Draw bonds given the labels. Return the first site of each site's component."""
    parent = np.empty_like(labels)
    draw_components(graph, labels, parent, rng)
    return parent
