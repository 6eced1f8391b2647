"""The units' own rates, which are gamma given a draw of everything else."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Floats, Integers
from bayesmix.errors import InputError
from bayesmix.posterior.draws import blocks, count_draws, summarise
from bayesmix.primm.family import TAU, shape_of
from bayesmix.primm.units import UnitModel

RATE_COLUMNS = ["observed", "mean", "sd", "lower", "upper", "shrinkage"]
_MOST_VALUES = 20_000_000
_LEAST_DRAWS = 400


def affordable_draws(draws: xr.Dataset, n_units: int) -> xr.Dataset:
    """Every draw, or for very many units an even spread of at least 400."""
    step = count_draws(draws) // max(_MOST_VALUES // n_units, _LEAST_DRAWS)
    return draws.isel(draw=slice(None, None, step)) if step > 1 else draws


class Rates:
    """Methods take row positions and return (draws, rows)."""

    def __init__(self, model: UnitModel[Any], draws: xr.Dataset, progress: bool = False) -> None:
        self.model, self.n_draws, self._progress = model, count_draws(draws), progress
        self._predictions = model.predictive(draws, None, "include", generator(0))
        self.counts, self.exposure = model.observed().values, model.exposure.to_numpy()
        self.index = self._predictions.index

    def blocks(self) -> Iterator[Integers]:
        return blocks(len(self.counts), self.n_draws, "Rates", self._progress)

    def conditional(self, rows: Integers) -> tuple[Floats, Floats, Floats]:
        """The gamma's shape and rate, and the rate that the covariates predict."""
        given, exposure = self._predictions.given(rows), self.exposure[rows]
        shape, expected = shape_of(given[TAU]), np.exp(given.predictor) / exposure
        with np.errstate(divide="ignore", over="ignore"):
            return shape + self.counts[rows], shape / expected + exposure, expected

    def draw(self, rows: Integers, rng: np.random.Generator) -> Floats:
        shape, rate, _ = self.conditional(rows)
        return np.asarray(rng.standard_gamma(shape) / rate)

    def table(self, prob: float, rng: np.random.Generator) -> pd.DataFrame:
        """Moments average the conditional ones, which is more precise than averaging draws."""
        check_probability(prob)
        values = np.empty((len(self.counts), len(RATE_COLUMNS)))
        for rows in self.blocks():
            shape, rate, _ = self.conditional(rows)
            mean, exposure = shape / rate, self.exposure[rows]
            values[rows, 0], values[rows, 1] = self.counts[rows] / exposure, mean.mean(axis=0)
            values[rows, 2] = np.sqrt((mean / rate).mean(axis=0) + mean.var(axis=0))
            values[rows, 3:5] = summarise(rng.standard_gamma(shape) / rate, prob)[:, 2:]
            values[rows, 5] = 1 - (exposure / rate).mean(axis=0)
        table = pd.DataFrame(values, self.index, RATE_COLUMNS)
        table.attrs["prob"] = prob
        return table

    def by_unit(self, name: str, values: Any) -> Floats:
        """One number for all units, or one for each, matched by index if it has one."""
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not (values.index.is_unique and self.index.isin(values.index).all()):
                raise InputError(f"{name} must have one value for each label of the data's index.")
            values = values.reindex(self.index)
        try:
            numbers = np.broadcast_to(np.asarray(values, float), self.counts.shape)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one number, or {len(self.counts):,}.") from None
        if (bad := ~(np.isfinite(numbers) & (numbers >= 0))).any():
            raise InputError(
                f"{name} must be finite and not negative, but is {numbers[bad][0]} in row "
                f"{self.index[int(bad.argmax())]}."
            )
        return numbers

    def exceedance(self, threshold: Any) -> "pd.Series[float]":
        limits = None if threshold is None else self.by_unit("threshold", threshold)
        chances = np.empty(len(self.counts))
        for rows in self.blocks():
            shape, rate, expected = self.conditional(rows)
            limit = expected if limits is None else limits[rows]
            chances[rows] = special.gammaincc(shape, rate * limit).mean(axis=0)
        return pd.Series(chances, self.index, name="probability")
