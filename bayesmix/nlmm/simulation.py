"""The study repeated with new subjects, and where the real responses fall among the repeats."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayesmix.arrays import Floats, Integers
from bayesmix.nlmm.prediction import Predictions
from bayesmix.nlmm.structure import Structure
from bayesmix.posterior.draws import blocks, count_draws

_SIMULATIONS_PER_ROW = 10


def repeat_study(
    structure: Structure, draws: xr.Dataset, rows: Integers, rng: np.random.Generator
) -> Floats:
    """Simulate these rows, as (draw, row), with fresh effects for every subject."""
    root, term = structure.population(draws).root, structure.term
    present = np.unique(structure.codes[rows])
    # Pages that are never written take no memory.
    effects = np.zeros((len(root), len(term.levels), structure.n_varying))
    effects[:, present] = rng.standard_normal(
        (len(root), len(present), root.shape[1])
    ) @ root.swapaxes(1, 2)
    shape = draws.sizes["chain"], draws.sizes["draw"], *effects.shape[1:]
    fresh = draws.assign({term.variable: (("chain", "draw", *term.dims), effects.reshape(shape))})
    predictions = Predictions(structure, fresh, None, "include", rng)
    return np.hstack(
        [predictions.simulate(rows[at], rng) for at in blocks(len(rows), count_draws(draws))]
    )


def prediction_errors(
    observed: Floats,
    simulated: Floats,
    codes: Integers,
    decorrelate: np.ndarray,
    rng: np.random.Generator,
) -> Floats:
    """Normalised prediction distribution errors (Brendel and others, 2006).

    A subject's rows are decorrelated only if all are marked, and the simulations are many
    enough to estimate their covariance. Ties are broken at random.
    """
    values = np.vstack([observed, simulated])
    for subject in np.unique(codes):
        rows = np.flatnonzero(codes == subject)
        if decorrelate[rows].all() and len(rows) * _SIMULATIONS_PER_ROW <= len(simulated):
            # The data count among the simulations, so that their ranks are exactly uniform.
            centred = values[:, rows] - values[:, rows].mean(axis=0)
            orthogonal, triangle = np.linalg.qr(centred)
            values[:, rows] = orthogonal * np.sign(np.diag(triangle))
    below, tied = (values[1:] < values[0]).sum(axis=0), (values[1:] == values[0]).sum(axis=0)
    return np.asarray(
        ndtri((below + rng.uniform(0.01, 0.99, len(below)) * (tied + 1)) / len(values))
    )
