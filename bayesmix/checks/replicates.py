"""Data sets simulated from the posterior, for a bounded number of rows and draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesmix.arrays import Floats, Integers
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.posterior.protocol import Model, Observed, Predictive

MOST_ROWS = 10_000
_MOST_DRAWS = 1_000
_MOST_VALUES = 4_000_000
_BINS = 10
_ROWS_PER_BIN = 10
_SMALLEST_TAIL = 1e-12


@dataclass(frozen=True, eq=False)
class Replicates:
    """The observed response in some rows, beside (draw, row) arrays from the model."""

    observed: Floats
    trials: Floats
    """All ones, unless the response is binomial."""
    mean: Floats
    variance: Floats
    simulated: Floats
    scores: Floats
    """Quantile residuals (Dunn and Smyth, 1996): standard normal if the model holds."""
    simulated_scores: Floats

    @cached_property
    def bins(self) -> Integers:
        """Each row's bin of predicted values, under each draw.

        Binning by the posterior mean would sort rows by their own response, through the
        group effects, and make a correct model look miscalibrated.
        """
        n_bins = int(np.clip(len(self.observed) // _ROWS_PER_BIN, 2, _BINS))
        predicted = self.mean / np.maximum(self.trials, 1)
        edges = np.quantile(predicted, np.arange(1, n_bins) / n_bins, axis=1, method="lower")
        bins = np.zeros(predicted.shape, dtype=np.int8)
        for edge in edges:
            bins += predicted > edge[:, None]
        return bins

    def by_bin(self, values: Floats | float) -> Floats:
        """Sum values within each bin of predictions, as (draw, bin)."""
        weights = np.broadcast_to(values, self.bins.shape)
        pairs = zip(self.bins, weights, strict=True)
        return np.array([np.bincount(bins, row, _BINS) for bins, row in pairs], dtype=np.float64)


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The mean response in some levels of a factor: observed, and simulated as (draw, level)."""

    levels: list[object]
    observed: Floats
    simulated: Floats
    n_levels: int
    all_rows: bool


def choose(count: int, most: int, rng: np.random.Generator) -> Integers:
    """Take every position below `count`, or a sorted random sample of `most`."""
    return np.arange(count) if count <= most else np.sort(rng.choice(count, most, replace=False))


def choose_cases(observed: Observed, most: int, rng: np.random.Generator) -> Integers:
    """`choose` among the rows that count. Whole weights stand for that many rows."""
    weights = np.ones(len(observed.values)) if observed.weights is None else observed.weights
    ends = np.cumsum(weights > 0 if (weights % 1).any() else weights).astype(np.int64)
    return np.searchsorted(ends, choose(int(ends[-1]), most, rng), side="right")


def spaced_draws(draws: xr.Dataset, n_rows: int, most: int = _MOST_DRAWS) -> xr.Dataset:
    """Keep evenly spaced draws from every chain: fewer, the more rows there are."""
    wanted = min(most, _MOST_VALUES // n_rows)
    if count_draws(draws) <= wanted:
        return draws
    per_chain = -(-wanted // draws.sizes["chain"])
    return draws.isel(draw=np.arange(per_chain) * draws.sizes["draw"] // per_chain)


class Simulator:
    """Simulates the fitted rows, given their own groups' effects."""

    def __init__(self, model: Model, draws: xr.Dataset, rng: np.random.Generator) -> None:
        self._observed: Observed = model.observed()
        draws = spaced_draws(draws, min(len(self._observed.values), MOST_ROWS))
        self._predictive: Predictive = fitted_rows(model, draws)
        self._n_draws = count_draws(draws)
        self._rng = rng

    def replicate(self, rows: Integers, progress: bool = False) -> Replicates:
        predictive, rng = self._predictive, self._rng
        mean, variance, simulated, scores = np.empty((4, self._n_draws, len(rows)))
        for at in blocks(len(rows), self._n_draws, "Simulating", progress):
            block = rows[at]
            mean[:, at] = predictive.mean(block)
            # It is costly, and no check of censored times can use it.
            variance[:, at] = (
                predictive.variance(block)
                if self._observed.events is None and self._observed.bounds is None
                else np.nan
            )
            simulated[:, at] = predictive.simulate(block, rng)
            below, up_to = predictive.cdf(block)
            position = below + rng.random(below.shape) * (up_to - below)
            scores[:, at] = ndtri(np.clip(position, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
        # The scores of simulated data are standard normal by construction.
        reference = rng.standard_normal(scores.shape)
        values = self._observed.values[rows]
        return Replicates(values, self._trials(rows), mean, variance, simulated, scores, reference)

    def group_means(self, factor: pd.Categorical, most_levels: int) -> GroupMeans:
        """Average the response, per trial if binomial, within a sample of a factor's levels."""
        codes = np.asarray(factor.codes)
        present = np.unique(codes[codes >= 0])
        levels = present[choose(len(present), most_levels, self._rng)]
        observed, simulated = np.empty(len(levels)), np.zeros((self._n_draws, len(levels)))
        all_rows = True
        for column, level in enumerate(levels):
            members = np.flatnonzero(codes == level)
            rows = members[choose(len(members), MOST_ROWS // len(levels), self._rng)]
            all_rows &= len(rows) == len(members)
            trials = max(self._trials(rows).sum(), 1)
            observed[column] = self._observed.values[rows].sum() / trials
            for at in blocks(len(rows), self._n_draws):
                responses = self._predictive.simulate(rows[at], self._rng)
                simulated[:, column] += responses.sum(axis=1) / trials
        labels = list(factor.categories[levels])
        return GroupMeans(labels, observed, simulated, len(present), all_rows)

    def _trials(self, rows: Integers) -> Floats:
        trials = self._observed.trials
        return np.ones(len(rows)) if trials is None else trials[rows]
