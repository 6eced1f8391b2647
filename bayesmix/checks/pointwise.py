"""How well each row is predicted by the others: LOO-PIT and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.posterior.protocol import Model

_EFFICIENCY_ELEMENTS = 500


@dataclass(frozen=True, eq=False)
class RowChecks:
    """Leave-one-out results for some of the fitted rows."""

    rows: Integers
    labels: pd.Index
    pit: Floats
    """Where each response falls in its predictive distribution; uniform if the model holds."""
    pareto_k: Floats
    pareto_limit: float
    elpd: Floats
    effective_parameters: Floats


def check_rows(
    model: Model, draws: xr.Dataset, rows: Integers, rng: np.random.Generator, progress: bool
) -> RowChecks:
    """Leave out each of `rows` in turn, by importance sampling."""
    predictive = fitted_rows(model, draws)
    n_draws = count_draws(draws)
    efficiency = importance.relative_efficiency(draws, _EFFICIENCY_ELEMENTS)
    below, up_to, pareto_k, elpd, parameters = np.empty((5, len(rows)))
    for at in blocks(len(rows), n_draws, "Leave-one-out", progress):
        log_likelihood = predictive.log_likelihood(rows[at])
        block = importance.leave_out(log_likelihood, efficiency, importance.smooth)
        weights = np.exp(block.log_weights)
        below[at], up_to[at] = (np.einsum("rd,dr->r", weights, p) for p in predictive.cdf(rows[at]))
        pareto_k[at], elpd[at] = block.pareto_k, block.elpd
        parameters[at] = block.effective_parameters
    # A discrete response is placed at random within its step, which makes the PIT uniform.
    pit = np.clip(below + rng.random(len(rows)) * (up_to - below), 0, 1)
    limit = importance.pareto_limit(n_draws)
    return RowChecks(rows, predictive.index[rows], pit, pareto_k, limit, elpd, parameters)


def uniform_band(n_values: int, grid: Floats, rng: np.random.Generator) -> Floats:
    """Half-width of a band that holds the whole ECDF of uniform values 95% of the time."""
    cells = np.diff(grid, prepend=0, append=1)
    ecdf = rng.multinomial(n_values, cells, size=2000).cumsum(axis=1)[:, :-1] / n_values
    sd = np.sqrt(grid * (1 - grid) / n_values)
    band: Floats = np.quantile(np.abs((ecdf - grid) / sd).max(axis=1), 0.95) * sd
    return band
