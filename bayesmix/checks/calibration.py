"""Simulation-based calibration (Talts and others, 2018; Modrák and others, 2025).

Parameters drawn from the prior are also a draw from the posterior of the data simulated from
them. So if the sampler is right, their rank among its draws is uniform.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesmix.arguments import recorded_seed, require_count
from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.checks.replicates import spaced_draws
from bayesmix.errors import ConvergenceWarning, collecting_warnings
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import fitted_rows, summable
from bayesmix.posterior.protocol import Model, as_model
from bayesmix.running.tasks import run_tasks

LEVEL = 0.01
GRID = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
_RANKED_DRAWS = 100
_NULL_SIMULATIONS = 50_000

Sampler = Callable[[Any, np.random.Generator], xr.Dataset]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `bayesmix.calibrate`."""

    ranks: pd.DataFrame
    """By simulation and quantity: the share of draws below the truth. Ties break at random."""
    failures: Mapping[int, str]
    unconverged: int
    """How many fits warned of convergence. They are ranked like the others."""

    def _tails(self, counts: Integers) -> Floats:
        """An ECDF's least binomial tail probability along the grid (Säilynoja et al., 2022)."""
        n = len(self.ranks)
        law, every = stats.binom(n, GRID[:, None]), np.arange(n + 1)
        table = np.minimum(law.cdf(every), law.sf(every - 1))
        return np.asarray(table[np.arange(len(GRID)), counts].min(axis=-1))

    @cached_property
    def _null(self) -> Floats:
        cells = np.diff(GRID, prepend=0, append=1)
        counts = np.random.default_rng(0).multinomial(len(self.ranks), cells, _NULL_SIMULATIONS)
        return np.sort(self._tails(counts.cumsum(axis=1)[:, :-1]))

    def summary(self) -> pd.DataFrame:
        """Give each quantity's mean rank, coverage of 90% intervals, and test of uniformity.

        `p_value` is multiplied by the number of quantities, and `passed` is at the 1% level.
        """
        ranks = self.ranks
        tails = self._tails((ranks.to_numpy()[..., None] <= GRID).sum(axis=0))
        raw = (np.searchsorted(self._null, tails, side="right") + 1) / (len(self._null) + 1)
        p_values = np.minimum(1.0, raw * ranks.shape[1])
        columns = {"mean_rank": ranks.mean(), "coverage_90": ((ranks - 0.5).abs() < 0.45).mean()}
        return pd.DataFrame(columns).assign(p_value=p_values, passed=p_values > LEVEL)

    @property
    def passed(self) -> bool:
        """Whether no quantity's ranks depart from uniform. A correct sampler fails once in 100."""
        return bool(self.summary()["passed"].all())

    def plot(self) -> Any:
        """Draw each ECDF of ranks, less the uniform one, in the band that `passed` allows."""
        from bayesmix.figures.validation import rank_curves

        n, tail = len(self.ranks), np.quantile(self._null, LEVEL / self.ranks.shape[1])
        band = stats.binom(n, GRID).ppf([[tail], [1 - tail]]) / n - GRID
        curves = pd.DataFrame({point: (self.ranks <= point).mean() - point for point in GRID})
        return rank_curves(curves, band, self.summary()["passed"])

    def __repr__(self) -> str:
        verdict = "no sign of error" if self.passed else "FAILED"
        counts = (
            f"{len(self.ranks):,} simulations, {len(self.failures):,} left out, "
            f"{self.unconverged:,} unconverged"
        )
        table = self.summary().to_string(float_format="{:.3f}".format)
        return f"Calibration: {verdict} ({counts})\n{table}"


def calibrate(
    model: Any,
    simulations: int = 200,
    *,
    sample: Sampler | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Check that a model's sampler recovers parameters drawn from the priors.

    The design and the priors stay as they are, and the response is simulated. The check is
    sharpest under priors narrow enough to give plausible data.

    Parameters
    ----------
    model : a model, or a fit of one
        Its priors must be proper.
    simulations : int
        The number of data sets to simulate and fit.
    sample : callable, optional
        A sampler of your own, from a model and a generator to draws laid out as `fit.posterior`.
    seed, n_jobs
        As in `cross_validate`.
    **options
        For `fit`. About 100 evenly spaced draws are ranked, and they should be independent.
    """
    model, seed = as_model(model), recorded_seed(seed)
    require_count("simulations", simulations, 10)
    # Any pilot runs happen here, once.
    model.specification()
    sample = sample or partial(_fit, options)
    tasks = {n: partial(_simulate, model, sample, [seed, n]) for n in range(simulations)}
    outcomes = run_tasks(tasks, "simulations", n_jobs, progress, quiet=True)
    ranks = pd.DataFrame.from_dict(
        {n: row for n, (row, _) in outcomes.results.items()}, orient="index"
    )
    return Calibration(
        ranks, outcomes.failures, sum(doubt for _, doubt in outcomes.results.values())
    )


def _fit(options: Mapping[str, Any], model: Any, rng: np.random.Generator) -> xr.Dataset:
    draws: xr.Dataset = model.fit(**options, seed=rng, progress=False).prediction_draws
    return draws


def _quantities(model: Model, draws: xr.Dataset, names: list[str]) -> dict[str, Floats]:
    """The summary's parameters, one effect of each group term, and the log-likelihood.

    The last notices a sampler that ignores the data, whose other ranks would be uniform.
    """
    n_draws = count_draws(draws)
    found: dict[str, Floats] = {}
    for name, labels in model.parameters.items():
        if name in names:
            found |= dict(zip(labels, draws[name].to_numpy().reshape(n_draws, -1).T, strict=True))
    for effect in model.effect_variables:
        label = f"effect({effect.terms[0]}|{effect.group})"
        found[label] = draws[effect.variable].to_numpy().reshape(n_draws, -1)[:, 0]
    predictive = fitted_rows(model, draws)
    parts = (summable(predictive)(at).sum(axis=1) for at in blocks(len(predictive.index), n_draws))
    return found | {"log-likelihood": np.asarray(sum(parts))}


def _simulate(model: Model, sample: Sampler, seed: list[int]) -> tuple[dict[str, float], bool]:
    rng = np.random.default_rng(seed)
    truth = model.sample_prior(1, rng)
    simulated, names = model.simulated(truth, rng), list(map(str, truth.data_vars))
    with collecting_warnings() as warnings:
        draws = spaced_draws(sample(simulated, rng), 1, _RANKED_DRAWS)
    true, ranks = _quantities(simulated, truth, names), {}
    for label, values in _quantities(simulated, draws, names).items():
        below, tied = (values < true[label]).sum(), (values == true[label]).sum()
        ranks[label] = float(below + rng.random() * (tied + 1)) / (len(values) + 1)
    return ranks, any(kind is ConvergenceWarning for _, kind in warnings)
