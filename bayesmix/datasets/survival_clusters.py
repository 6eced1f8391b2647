"""Synthetic survival data in clusters, after the design of Martínez Vargas (2019)."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.errors import InputError

HORIZON = 60.0
_SDS_FROM_FOLD = 4
_PILOT_ROWS = 3000


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Equally likely normal components, with covariances F Fᵀ."""

    means: Floats
    factors: Floats

    def place(self, cluster: Integers, noise: Floats) -> Floats:
        points = self.means[cluster]
        for number, factor in enumerate(self.factors):
            points[cluster == number] += noise[cluster == number] @ factor.T
        return points

    def chances(self, points: Floats) -> Floats:
        """Of each cluster, as (row, cluster)."""
        log_density = np.transpose(
            [
                -np.square((points - mean) @ np.linalg.inv(factor).T).sum(axis=1) / 2
                - np.log(np.diag(factor)).sum()
                for mean, factor in zip(self.means, self.factors, strict=True)
            ]
        )
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        return np.asarray(density / density.sum(axis=1, keepdims=True))


def _draw_mixture(covariates: int, clusters: int, rng: np.random.Generator) -> _Mixture:
    """Scale Wishart covariances together until the best classifier errs on 0.3% to 4% of rows."""
    means = rng.random((clusters, covariates))
    roots = rng.normal(size=(clusters, covariates, covariates + 1))
    factors = np.linalg.cholesky(roots @ roots.swapaxes(1, 2))
    if clusters == 1:
        return _Mixture(means, factors * 0.3 / np.sqrt(covariates + 1))
    cluster = rng.integers(clusters, size=_PILOT_ROWS)
    noise, wanted = rng.normal(size=(_PILOT_ROWS, covariates)), rng.uniform(0.003, 0.04)
    low, high = 1e-3, 3.0
    for _ in range(14):
        scale = float(np.sqrt(low * high))
        mixture = _Mixture(means, scale * factors)
        errors = mixture.chances(mixture.place(cluster, noise)).argmax(axis=1) != cluster
        low, high = (low, scale) if errors.mean() > wanted else (scale, high)
    # Clusters that differ in shape can be told apart at any scale. But `_bend` folds back at -2,
    # and beyond that a row's covariates would no longer fix its truth.
    widest = float(((means + 2) / _SDS_FROM_FOLD / np.linalg.norm(factors, axis=2)).min())
    return _Mixture(means, min(scale, widest) * factors)


def _bend(points: Floats) -> Floats:
    return (points / 2 + 1) ** 2 - 1


def _truncated(rates: Floats, cluster: Integers, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """From rates as (row, cluster, interval): times of at most 60, and each cluster's mean."""
    width, rows = HORIZON / rates.shape[2], np.arange(len(rates))
    spent = np.maximum(rates * width, 1e-6)
    dying = np.exp(-np.pad(spent.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])[..., :-1]) * -np.expm1(
        -spent
    )
    dying /= dying.sum(axis=2, keepdims=True)
    within = 1 / spent - np.exp(-spent) / -np.expm1(-spent)
    means = width * (dying * (np.arange(rates.shape[2]) + within)).sum(axis=2)
    reached = dying[rows, cluster].cumsum(axis=1)[:, :-1]
    interval = (reached < rng.random((len(rows), 1))).sum(axis=1)
    own = spent[rows, cluster, interval]
    return width * (interval - np.log1p(rng.random(len(rows)) * np.expm1(-own)) / own), means


def simulate_survival_clusters(
    rows: int = 1000,
    covariates: int = 2,
    clusters: int = 3,
    intervals: int = 1,
    *,
    seed: Seed,
    truncated: bool = False,
) -> pd.DataFrame:
    """Simulate patients in clusters, each with its own piecewise exponential regression.

    The data are synthetic. The seed also draws the clusters and their parameters, so split one
    table to get training and test rows.

    Parameters
    ----------
    rows, covariates, clusters : int
        How many to simulate.
    intervals : int
        Equal parts of the follow-up, which ends at 60. Each has its own baseline rate.
    seed : int or Generator
        Makes the result repeatable.
    truncated : bool
        The thesis's own design: every time is drawn given that it is at most 60, so none is
        censored, and `true_mean` is the mean of those times.

    Returns
    -------
    DataFrame
        Covariates `x1`, `x2`, ..., then `time`, `status` (1 at an event), the true `cluster`,
        and `true_mean`: the mean survival time restricted to 60, given the covariates alone.
    """
    counts = {"rows": rows, "covariates": covariates, "clusters": clusters, "intervals": intervals}
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number from 1, not {count!r}.")
    return simulate(rows, covariates, clusters, intervals, np.random.default_rng(seed), truncated)[
        0
    ]


def simulate(
    rows: int,
    covariates: int,
    clusters: int,
    intervals: int,
    rng: np.random.Generator,
    truncated: bool = False,
) -> tuple[pd.DataFrame, Floats, Floats]:
    """Also give each row's true chance of each cluster, and its rate there in each interval."""
    mixture = _draw_mixture(covariates, clusters, rng)
    beta = rng.integers(-1, 3, (clusters, covariates))
    at_centre = 1 / rng.uniform(5, 45, (intervals, clusters))
    cluster = rng.integers(clusters, size=rows)
    points = mixture.place(cluster, rng.normal(size=(rows, covariates)))
    x = _bend(points)
    risk = np.exp(np.clip(x @ beta.T - (beta * _bend(mixture.means)).sum(axis=1), -300, 300))

    width, time = HORIZON / intervals, np.full(rows, HORIZON)
    alive, mean = mixture.chances(points), np.zeros(rows)
    for j, baseline in enumerate(at_centre):
        rate = risk * baseline
        mean -= (alive * np.expm1(-rate * width) / rate).sum(axis=1)
        alive = alive * np.exp(-rate * width)
        wait = rng.exponential(1 / rate[np.arange(rows), cluster])
        time = np.where(wait < width, np.minimum(time, j * width + wait), time)

    if truncated:
        time, means = _truncated(risk[..., None] * at_centre.T, cluster, rng)
        mean = (mixture.chances(points) * means).sum(axis=1)

    table = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(covariates)]).assign(
        time=time, status=(time < HORIZON).astype(int), cluster=cluster, true_mean=mean
    )
    table.attrs["source"] = "synthetic"
    return table, mixture.chances(points), risk[..., None] * at_centre.T
