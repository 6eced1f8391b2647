"""The chance of each colour for a row, from its covariates and the other rows' colours."""

import numpy as np

from bayesmix.coxpotts.kernels.densities import (
    Densities,
    Moments,
    draw_log_density,
    gather_moments,
    predictive_log_density,
)
from bayesmix.kernels.compiling import entry
from bayesmix.kernels.potts import Graph, add_neighbours, exponentiate
from bayesmix.kernels.vectors import Floats, set_scaled


@entry
def gather_all_moments(prior: Densities, labels: np.ndarray, moments: Moments) -> None:
    """`gather_moments` for each draw, which runs along the first axis."""
    point = np.empty(len(prior.points))
    for draw in range(len(labels)):
        one = Moments(moments.rows[draw], moments.mean[draw], moments.root[draw])
        gather_moments(prior, labels[draw], one, point)


@entry
def colour_chances(
    links: Graph,
    prior: Densities,
    moments: Moments,
    labels: np.ndarray,
    own: np.ndarray,
    drawn: bool,
    chances: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill (draw, row, colour) for rows with these `links` to fitted ones, at the prior's points.

    The colours' densities are `drawn`, or else integrated out. For the latter, `own` is, as
    (draw, row), the colour whose moments hold the row, or else no colour.
    """
    (_, n_rows, q), points = chances.shape, prior.points
    affine = np.empty((len(points), len(points) + 1))
    density, scratch = np.zeros(n_rows), np.empty(n_rows)
    for draw in range(len(labels)):
        one = Moments(moments.rows[draw], moments.mean[draw], moments.root[draw])
        for c in range(q):
            if len(points) and drawn:
                draw_log_density(prior, one, c, affine, density, scratch, rng)
            elif len(points):
                predictive_log_density(prior, one, c, points, own[draw], affine, density, scratch)
            for i in range(n_rows):
                chances[draw, i, c] = density[i]
        for i in range(n_rows):
            weights = chances[draw][i]
            add_neighbours(links, labels[draw], i, weights)
            set_scaled(weights, 1 / exponentiate(weights), weights)
