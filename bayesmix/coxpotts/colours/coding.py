"""Between the draws that a fit stores and the free variables of the PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.coxpotts import summaries
from bayesmix.coxpotts.colours.priors import PINNED
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.kernels.hierarchy import Hierarchy
from bayesmix.coxpotts.laws import LABELS, THETA
from bayesmix.results.hand_off import not_stored
from bayesmix.running.options import SamplingOptions

CENTRE, STEPS, TAU, DEVIATION = "centre", "centre_steps", "tau", "deviation"
"""With `LABELS`, the free variables. The centre's fused elements are in `STEPS`."""
STORED_CENTRE = "theta_centre"
_DRAWS = "chain", "draw"


def free_centre(prior: Hierarchy) -> np.ndarray:
    """Mark the centre's normal elements, but for those held at zero."""
    return np.asarray(~prior.fused & (prior.scale > PINNED))


def coordinates(target: ColourTarget) -> dict[str, np.ndarray]:
    """The positions along the free variables' dimensions."""
    prior = target.problem.prior
    positions = {
        "patient": np.arange(len(target.study.order)),
        "colour": np.arange(target.q),
        "parameter": np.arange(len(prior.scale)),
        f"{CENTRE}_parameter": np.flatnonzero(free_centre(prior)),
        f"{STEPS}_parameter": np.flatnonzero(prior.fused),
        f"{DEVIATION}_parameter": np.flatnonzero(prior.block >= 0),
    }
    return {dim: places for dim, places in positions.items() if len(places)}


def free_variables(target: ColourTarget, draws: xr.Dataset) -> xr.Dataset:
    coords, centre = coordinates(target), draws[STORED_CENTRE].to_numpy()
    free: dict[str, Any] = {
        name: ((*_DRAWS, dim), centre[..., coords[dim]])
        for name in (CENTRE, STEPS)
        if (dim := f"{name}_parameter") in coords
    }
    if target.taus and THETA not in draws:
        free |= {name: not_stored(draws) for name in (DEVIATION, LABELS)[: min(target.q, 2)]}
    elif target.taus:
        own = coords[dim := f"{DEVIATION}_parameter"]
        spread = draws[TAU].to_numpy()[..., None, target.problem.prior.block[own]]
        gaps = draws[THETA].to_numpy() - centre[..., None, :]
        free[DEVIATION] = (*_DRAWS, "colour", dim), gaps[..., own] / np.maximum(spread, 1e-300)
    # PyMC draws a variable from its prior unless the posterior has the model's coordinates.
    return xr.Dataset(free, coords)


def stored_draws(
    target: ColourTarget, parameters: Mapping[str, Sequence[str]], posterior: xr.Dataset
) -> xr.Dataset:
    coords, theta = coordinates(target), posterior[THETA].to_numpy()
    centre = np.zeros(theta[:, :, 0].shape)
    for name in (CENTRE, STEPS):
        if (dim := f"{name}_parameter") in coords:
            centre[..., coords[dim]] = posterior[name]
    labels = np.zeros((*theta.shape[:2], len(coords["patient"])), np.int8)
    if target.q > 1:
        labels[:] = posterior[LABELS]
    values = {name: posterior[name].to_numpy() for name in parameters}
    summary = summaries.summary_dataset(parameters, values)
    summary[STORED_CENTRE] = (*_DRAWS, "parameter"), centre
    return summaries.with_clusters(summary, labels, theta, SamplingOptions(theta.shape[1]))[0]
