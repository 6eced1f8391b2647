"""Whether the prior decides the answer: power-scaling (Kallioinen and others, 2024), by ArviZ."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayesmix.arrays import Floats
from bayesmix.checks.importance import LEAST_DRAWS
from bayesmix.errors import InputError
from bayesmix.posterior.draws import blocks, count_draws, parameter_draws
from bayesmix.posterior.prediction import fitted_rows, summable
from bayesmix.posterior.protocol import Model

THRESHOLD = 0.05
CONFLICT, PRIOR_DECIDES = "prior and data may conflict", "the prior decides"
_POWERS = (0.99, 1.01)


def _sensitivity(values: Floats, log_density: Floats) -> Floats:
    """`values` is (parameter, draw)."""
    if not np.isfinite(log_density).all():
        return np.full(len(values), np.nan)
    if np.ptp(log_density) < 1e-9:
        return np.zeros(len(values))
    weights = []
    for power in _POWERS:
        logs = array_stats.power_scale_lw(log_density, alpha=power)
        scaled = np.exp(logs - logs.max())
        weights.append(np.broadcast_to(scaled / scaled.sum(), values.shape)[:, None])
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.power_scale_sense(values[:, None], *weights, *_POWERS), float)


def power_scaling(
    model: Model, draws: xr.Dataset, progress: bool, likelihood: bool = True
) -> pd.DataFrame:
    """Without `likelihood`, that column is NaN and nothing passes over the rows."""
    if (n_draws := count_draws(draws)) < 4 * LEAST_DRAWS:
        raise InputError(f"Power-scaling needs at least {4 * LEAST_DRAWS} draws, not {n_draws}.")
    labels, values = parameter_draws(model, draws)
    values, total = values.reshape(len(labels), n_draws), np.full(n_draws, np.nan)
    prior = _sensitivity(values, model.log_prior(draws))
    if likelihood:
        predictive = fitted_rows(model, draws)
        rows = blocks(len(predictive.index), n_draws, "Sensitivity", progress)
        total = np.asarray(sum(summable(predictive)(at).sum(axis=1) for at in rows))
    data = _sensitivity(values, total)
    cases = [np.isnan(prior), prior < THRESHOLD, data >= THRESHOLD, data < THRESHOLD]
    diagnosis = np.select(cases, ["unknown", "", CONFLICT, PRIOR_DECIDES], "sensitive to the prior")
    columns = {"prior": prior, "likelihood": data, "diagnosis": diagnosis}
    return pd.DataFrame(columns, pd.Index(labels, name="parameter"))
