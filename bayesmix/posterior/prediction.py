"""Per-row results of any model, computed through blocks of rows."""

from collections.abc import Callable
from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability
from bayesmix.arrays import Floats, Integers
from bayesmix.errors import InputError
from bayesmix.posterior.draws import INTERVAL_COLUMNS, blocks, count_draws, summarise
from bayesmix.posterior.protocol import Effects, Model, Predictive

RESPONSE = "response"
"""The response's name in ArviZ's groups. The user's own may be illegal in netCDF."""


def expected_responses(
    model: Model,
    draws: xr.Dataset,
    new: pd.DataFrame | None,
    effects: Effects,
    rng: np.random.Generator,
    prob: float,
    progress: bool = True,
) -> pd.DataFrame:
    """Summarise the posterior of each row's expected response."""
    check_probability(prob)
    new = getattr(model, "rows_to_predict", None) if new is None else new
    predictive = _predictive(model, draws, new, effects, rng)
    values = np.empty((len(predictive.index), len(INTERVAL_COLUMNS)))
    for rows in blocks(len(values), count_draws(draws), "Predicting", progress):
        values[rows] = summarise(predictive.expected(rows), prob)
    table = pd.DataFrame(values, index=predictive.index, columns=INTERVAL_COLUMNS)
    table.attrs.update(effects=effects, prob=prob)
    return table


def simulate_responses(
    model: Model,
    draws: xr.Dataset,
    new: pd.DataFrame | None,
    effects: Effects,
    rng: np.random.Generator,
    progress: bool = True,
) -> xr.DataArray:
    """Simulate one response for each draw and row, as (chain, draw, row)."""
    predictive = _predictive(model, draws, new, effects, rng)
    simulated = by_row(
        lambda rows: predictive.simulate(rows, rng), draws, predictive.index, "Simulating", progress
    )
    return simulated.assign_attrs(effects=effects)


def pointwise_log_likelihood(
    model: Model, draws: xr.Dataset, progress: bool = True
) -> xr.DataArray:
    """Give each fitted row's log-likelihood under each draw, as (chain, draw, row)."""
    predictive = fitted_rows(model, draws)
    return by_row(predictive.log_likelihood, draws, predictive.index, "Log-likelihood", progress)


def pearson_residuals(model: Model, draws: xr.Dataset, progress: bool = True) -> "pd.Series[float]":
    """Compute (y - E[mean]) / sqrt(E[variance]), with expectations over the posterior."""
    predictive = fitted_rows(model, draws)
    observed = model.observed().values
    residuals = np.empty(len(observed))
    for rows in blocks(len(observed), count_draws(draws), "Residuals", progress):
        error = observed[rows] - predictive.mean(rows).mean(axis=0)
        variances = predictive.variance(rows)
        variance = variances.mean(axis=0)
        # A few Student-t draws without a variance would otherwise make every residual zero.
        if (unbounded := ~np.isfinite(variance)).any():
            median = np.median(np.nan_to_num(variances[:, unbounded], nan=np.inf, posinf=np.inf), 0)
            variance[unbounded] = np.where(np.isfinite(median), median, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals[rows] = np.where(error == 0, 0.0, error / np.sqrt(variance))
    return pd.Series(residuals, index=predictive.index, name="residual")


def fitted_rows(model: Model, draws: xr.Dataset) -> Predictive:
    """Predict the fitted rows with their own group effects."""
    # Fitted rows have no new levels, so nothing is drawn from this generator.
    return model.predictive(draws, None, "include", np.random.default_rng(0))


def summable(predictive: Predictive) -> Callable[[Integers], Floats]:
    """Rows' log-likelihoods whose sum is the joint one, even where residuals are correlated."""
    return getattr(predictive, "chained_log_likelihood", predictive.log_likelihood)


def row_labels(index: pd.Index) -> pd.Index:
    """Make an index usable as one xarray coordinate."""
    return index.to_flat_index().rename("row")


def check_effects(effects: object) -> None:
    if not isinstance(effects, str) or effects not in get_args(Effects):
        raise InputError(
            'effects must be "include" (each group\'s own), "zero" (a typical group) or '
            f'"average" (the mean over groups), not {effects!r}.'
        )


def _predictive(
    model: Model,
    draws: xr.Dataset,
    new: pd.DataFrame | None,
    effects: Effects,
    rng: np.random.Generator,
) -> Predictive:
    check_effects(effects)
    return model.predictive(draws, new, effects, rng)


def by_row(
    compute: Callable[[Integers], Floats],
    draws: xr.Dataset,
    index: pd.Index,
    description: str,
    progress: bool,
) -> xr.DataArray:
    values = np.empty((count_draws(draws), len(index)))
    for rows in blocks(len(index), len(values), description, progress):
        values[:, rows[0] : rows[-1] + 1] = compute(rows)
    return xr.DataArray(
        values.reshape(draws.sizes["chain"], draws.sizes["draw"], len(index)),
        dims=("chain", "draw", "row"),
        coords={
            "chain": draws["chain"].values,
            "draw": draws["draw"].values,
            "row": row_labels(index),
        },
        name=RESPONSE,
    )
