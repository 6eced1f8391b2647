"""Synthetic cohorts whose true survival curves are known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.datasets import survival_clusters


@dataclass(frozen=True, eq=False)
class Known:
    data: pd.DataFrame
    survival: Callable[[float], Floats]
    """Each row's true chance of outliving a time, given its covariates."""

    @property
    def formula(self) -> str:
        return "Surv(time, status) ~ " + " + ".join(self.data.filter(regex="^x").columns)


def _cohort(
    x: Floats, log_risk: Floats, baseline: Callable[[Floats], Floats], rng: np.random.Generator
) -> Known:
    """`baseline` is the cumulative hazard. Censoring is uniform up to time 4."""
    grid = np.linspace(0, 4, 4001) ** 3 / 16
    death = np.interp(rng.exponential(size=len(x)) * np.exp(-log_risk), baseline(grid), grid)
    lost = rng.uniform(0.2, 4, len(x))
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])])
    data = data.assign(time=np.minimum(death, lost), status=(death < lost) * 1)
    return Known(data, lambda time: np.exp(-np.exp(log_risk) * baseline(np.array(time))))


def without_subgroups(rows: int, seed: int) -> Known:
    """By the seed, in turn: two Weibull cohorts, a curved one, and one with a humped hazard."""
    rng, kind = np.random.default_rng([16, seed]), seed % 4
    x = np.column_stack([rng.normal(size=(rows, 2)), rng.random(rows), rng.integers(2, size=rows)])
    log_risk, shape = x @ rng.normal(0, 0.5, 4), rng.uniform(0.7, 1.8)
    if kind == 2:
        log_risk += 0.35 * (x[:, 0] ** 2 - 1) + 0.6 * np.sin(2 * np.pi * x[:, 2])
    if kind == 3:
        return _cohort(x, log_risk, lambda t: 0.5 * np.log1p((t / 0.7) ** 3), rng)
    return _cohort(x, log_risk, lambda t: (t / 1.5) ** shape, rng)


def quadrants(rows: int, seed: int) -> Known:
    """Four quadrants of a square, with hazards in the ratio 1 : 3 : 9 : 27 and no other effect."""
    rng = np.random.default_rng([17, seed])
    x = rng.uniform(-1, 1, (rows, 2))
    log_risk = np.log([0.2, 5.4, 1.8, 0.6])[(x > 0) @ np.array([1, 2])]
    return _cohort(x, log_risk, lambda t: t, rng)


def clusters(rows: int, covariates: int, count: int, seed: int) -> Known:
    """The design of `simulate_survival_clusters`, with one interval."""
    rng = np.random.default_rng([seed, covariates, count, 1])
    data, chances, rates = survival_clusters.simulate(rows, covariates, count, 1, rng)
    return Known(data, lambda time: (chances * np.exp(-rates[..., 0] * time)).sum(axis=1))
