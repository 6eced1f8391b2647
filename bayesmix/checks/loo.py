"""Leave-one-out cross-validation and model comparison, as the installed ArviZ's own results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.checks.refits import Refits
from bayesmix.errors import warn
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.prediction import fitted_rows, row_labels
from bayesmix.posterior.protocol import Model

# ArviZ 0.x has its own smoothing, with a slightly different tail, and its own result class.
_BEFORE_ARVIZ_1 = az.__version__.startswith("0.")


def leave_one_out(fit: Posterior, progress: bool, refits: Refits | None) -> Any:
    """Compute what `arviz.loo(..., pointwise=True)` would, without the whole log-likelihood."""
    model, draws = fit.model, fit.prediction_draws
    predictive = fitted_rows(model, draws)
    n_rows, n_draws = len(predictive.index), count_draws(draws)
    efficiency = importance.relative_efficiency(draws)
    smoother = _smooth_before_arviz_1 if _BEFORE_ARVIZ_1 else importance.smooth
    elpd, pareto_k, parameters = np.empty((3, n_rows))
    for rows in blocks(n_rows, n_draws, "Leave-one-out", progress):
        block = importance.leave_out(predictive.log_likelihood(rows), efficiency, smoother)
        elpd[rows], pareto_k[rows] = block.elpd, block.pareto_k
        parameters[rows] = block.effective_parameters

    def exact(rows: Integers) -> dict[int, float]:
        assert refits is not None
        left_out = {row: np.array([row]) for row in rows.tolist()}
        return refits.run(model, left_out, partial(_score_row, model), progress)

    return finish_elpd(
        elpd, pareto_k, parameters, n_draws, predictive.index, "rows", exact if refits else None
    )


def _score_row(whole: Model, fit: Posterior, rows: Integers, rng: np.random.Generator) -> float:
    predictive = fit.model.predictive(
        fit.prediction_draws, whole.fitted_data.iloc[rows], "include", rng
    )
    values = predictive.score(np.arange(1), whole, rows)
    return float(logsumexp(values) - np.log(len(values)))


def finish_elpd(
    elpd: Floats,
    pareto_k: Floats,
    parameters: Floats,
    n_draws: int,
    labels: "pd.Index[Any]",
    what: str,
    exact: Callable[[Integers], dict[int, float]] | None,
) -> Any:
    """Replace unreliable values by `exact` ones, which get a Pareto k of 0, or warn of them."""
    limit = importance.pareto_limit(n_draws)
    if exact is not None and (pareto_k > limit).any():
        for at, value in exact(np.flatnonzero(pareto_k > limit)).items():
            parameters[at] += elpd[at] - value
            elpd[at], pareto_k[at] = value, 0.0
    if unreliable := int(np.sum(pareto_k > limit)):
        warn(
            f"Leave-one-out is unreliable for {unreliable:,} of {len(elpd):,} {what} (Pareto k "
            f"above {limit:.2f}), so elpd may be too optimistic. `.pareto_k` on the result shows "
            "which they are, and refit=True fits again without each of them."
        )
    # Rows are numbered, so that ArviZ pairs two fits by position whatever their indexes.
    coords = {"row": np.arange(len(elpd)), "label": ("row", row_labels(labels).to_numpy())}
    return _elpd_data(
        xr.DataArray(elpd, coords, "row"),
        xr.DataArray(pareto_k, coords, "row", name="pareto_k"),
        float(parameters.sum()),
        n_draws,
    )


def _smooth_before_arviz_1(log_likelihood: Floats, efficiency: float) -> tuple[Floats, Floats]:
    log_weights, pareto_k = az.psislw(-log_likelihood, efficiency)
    return log_weights, pareto_k


def _elpd_data(elpd: xr.DataArray, pareto_k: xr.DataArray, parameters: float, n_draws: int) -> Any:
    total, error = importance.total_with_error(elpd.values)
    limit = importance.pareto_limit(n_draws)
    counts = {
        "n_samples": n_draws,
        "n_data_points": elpd.size,
        "warning": bool((pareto_k > limit).any()),
    }
    fields: dict[str, object]
    rest = {"pareto_k": pareto_k, "scale": "log", "good_k": limit}
    if _BEFORE_ARVIZ_1:
        # ArviZ prints these by position.
        fields = {"elpd_loo": total, "se": error, "p_loo": parameters, **counts}
        fields |= {"loo_i": elpd.rename("loo_i"), **rest}
        return az.ELPDData(data=list(fields.values()), index=list(fields))

    from arviz_stats import utils

    fields = {"elpd": total, "se": error, "p": parameters, "elpd_i": elpd, **counts, **rest}
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    return utils.ELPDData(kind="loo", **fields)
