"""Importance weights that leave one row out, smoothed by ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.posterior.draws import count_draws

Smoother = Callable[[Floats, float], tuple[Floats, Floats]]
"""From (row, draw) log-likelihood and relative ESS to normalised log weights and Pareto k."""

LEAST_DRAWS = 25
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class LeftOut:
    """What leaving out each row of a block gives."""

    log_weights: Floats
    """As (row, draw)."""
    pareto_k: Floats
    elpd: Floats
    effective_parameters: Floats


def leave_out(log_likelihood: Floats, efficiency: float, smoother: Smoother) -> LeftOut:
    """Reweight the draws for each row of a (draws, rows) log-likelihood."""
    by_row = np.array(log_likelihood.T, dtype=np.float64, order="C")
    n_draws = by_row.shape[1]
    log_weights = np.full(by_row.shape, -np.log(n_draws))
    with np.errstate(all="ignore"):
        finite = np.isfinite(by_row).all(axis=1)
        pareto_k = np.where(finite, 0.0, np.inf)
        # A row that says nothing, such as 0 of 0 trials, has equal weights and no tail to fit.
        for row in np.flatnonzero(finite & (np.ptp(by_row, axis=1) > _FLAT)):
            try:
                weights, shape = smoother(by_row[row : row + 1], efficiency)
                log_weights[row], pareto_k[row] = weights[0], shape[0]
            except ValueError:  # The tail is one repeated draw, as from a stuck chain.
                log_weights[row], pareto_k[row] = -by_row[row] - logsumexp(-by_row[row]), np.inf
        elpd = np.where(finite, logsumexp(log_weights + by_row, axis=1), by_row.min(axis=1))
        in_sample = logsumexp(by_row, axis=1) - np.log(n_draws)
        return LeftOut(log_weights, pareto_k, elpd, in_sample - elpd)


def smooth(log_likelihood: Floats, efficiency: float) -> tuple[Floats, Floats]:
    """The `Smoother` of arviz-stats, which negates the log-likelihood itself."""
    log_weights, pareto_k = array_stats.psislw(log_likelihood, r_eff=efficiency)
    return log_weights, pareto_k


def relative_efficiency(draws: xr.Dataset, most_elements: int | None = None) -> float:
    """Average ESS per draw over all variables, as `arviz.loo` does to size the Pareto tail.

    With `most_elements`, a larger variable is represented by evenly spaced elements.
    """
    if count_draws(draws) < LEAST_DRAWS:
        raise InputError(
            f"Leave-one-out needs at least {LEAST_DRAWS} draws, and is precise only with "
            f"thousands; this fit has {count_draws(draws)}. Fit again with more draws."
        )
    if draws.sizes["chain"] == 1:
        return 1.0
    total, count = 0.0, 0
    for variable in draws.data_vars.values():
        # Whole numbers are cluster labels, whose values mean nothing.
        if not variable.size or variable.dtype.kind != "f":
            continue
        flat = variable.values.reshape(*variable.shape[:2], -1)
        size = flat.shape[2]
        step = -(-size // most_elements) if most_elements else 1
        with np.errstate(all="ignore"):
            ess = array_stats.ess(flat[:, :, ::step], chain_axis=0, draw_axis=1, method="mean")
        total, count = total + size * float(np.mean(ess)), count + size
    efficiency = total / count / count_draws(draws)
    return efficiency if np.isfinite(efficiency) else 1.0


def pareto_limit(n_draws: int) -> float:
    """The k above which an estimate is unreliable (Vehtari and others, 2024)."""
    return min(1 - 1 / float(np.log10(n_draws)), 0.7)


def total_with_error(pointwise: Floats) -> tuple[float, float]:
    """Sum pointwise values, and give the sum's standard error."""
    with np.errstate(invalid="ignore"):
        total, error, *_ = array_stats.loo_summary(pointwise, np.zeros_like(pointwise))
    return float(total), float(error)
