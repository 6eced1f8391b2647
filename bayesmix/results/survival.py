"""What the fit of any survival model gives: curves, medians and restricted means."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability, generator, positive_number, recorded_seed
from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.table.columns import in_days
from bayesmix.errors import InputError, warn
from bayesmix.posterior.draws import INTERVAL_COLUMNS, blocks, count_draws, summarise
from bayesmix.posterior.prediction import check_effects
from bayesmix.posterior.protocol import Effects
from bayesmix.results.fit import Fit

_GRID_POINTS = 120
Compute = Callable[[Any, Integers], Floats]
"""From an object with `curve`, `median` and `restricted`, and some rows, to their results."""


class SurvivalMethods(Fit):
    """Curves and times are summarised over at most 1,000 evenly spaced draws."""

    @cached_property
    def _draws(self) -> xr.Dataset:
        return spaced_draws(self.prediction_draws, 1)

    def _laws(self, new: Any, effects: Effects, seed: Seed) -> tuple["pd.Index[Any]", Any, int]:
        """The rows' index, their laws, and the values that those hold for a draw and a row."""
        check_effects(effects)
        predictions = self.model.predictive(self._draws, new, effects, generator(seed))
        return predictions.index, predictions, 4

    def _by_row(
        self, new: Any, effects: Effects, seed: Seed, width: int, compute: Compute, progress: bool
    ) -> tuple["pd.Index[Any]", Floats]:
        """Stack the results for blocks of rows, each of which holds `width` values a draw."""
        index, laws, least = self._laws(new, effects, seed)
        per_row = count_draws(self._draws) * max(width, least) // 4
        parts = [
            compute(laws, rows) for rows in blocks(len(index), per_row, "Predicting", progress)
        ]
        return index, np.concatenate(parts) if parts else np.empty(0)

    def _times_table(
        self, new: Any, effects: Effects, seed: Seed, of: Compute, prob: float, progress: bool
    ) -> pd.DataFrame:
        check_probability(prob)
        index, values = self._by_row(
            new, effects, seed, 1, lambda laws, rows: summarise(of(laws, rows), prob), progress
        )
        table = pd.DataFrame(values.reshape(-1, len(INTERVAL_COLUMNS)), index, INTERVAL_COLUMNS)
        table.attrs["prob"] = prob
        return table

    def _before(
        self,
        horizon: Any,
        of: str,
        new: Any,
        effects: Effects,
        seed: Seed,
        prob: float,
        progress: bool,
    ) -> pd.DataFrame:
        """`_times_table` of a method of the laws that takes a horizon."""
        longest = self.model.observed().values.max()
        limit = positive_number("horizon", longest if horizon is None else in_days(horizon))
        table = self._times_table(
            new, effects, seed, lambda laws, rows: getattr(laws, of)(rows, limit), prob, progress
        )
        table.attrs["horizon"] = limit
        return table

    def _curves(
        self,
        hazard: bool,
        new: Any,
        times: Any,
        statistic: str,
        prob: float,
        effects: Effects,
        seed: Seed,
        progress: bool,
    ) -> pd.DataFrame:
        columns, reduce = self._time_points(times), _statistic(statistic, prob)
        points = columns.to_numpy(float)
        index, values = self._by_row(
            new,
            effects,
            seed,
            len(points),
            lambda laws, rows: reduce(laws.curve(rows, points, hazard)),
            progress,
        )
        return pd.DataFrame(values.reshape(len(index), len(points)), index, columns)

    def _time_points(self, times: Any) -> "pd.Index[Any]":
        if times is None:
            times = np.linspace(0, self.model.observed().values.max(), 51)[1:]
        points = np.atleast_1d(np.asarray(in_days(times)))
        if points.ndim > 1 or points.dtype.kind not in "iuf":
            raise InputError(f"times must be a list of numbers, not {times!r}.")
        if (bad := ~(np.isfinite(points) & (points >= 0))).any():
            raise InputError(f"times must be finite and not negative, unlike {points[bad][0]}.")
        index: pd.Index[Any] = pd.Index(points, name="time")
        return index

    def survival(
        self,
        new: pd.DataFrame | None = None,
        times: Any = None,
        *,
        statistic: str = "mean",
        prob: float = 0.95,
        effects: Effects = "include",
        seed: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Tabulate the chance of surviving beyond each time, as rows by times.

        `statistic` is the posterior's "mean" or "sd", or the "lower" or "upper" end of its
        equal-tailed interval of mass `prob`. By default there are 50 times across follow-up.
        `effects` and `seed` are those of `Fit.predict`.
        """
        return self._curves(False, new, times, statistic, prob, effects, seed, progress)

    def hazard(
        self,
        new: pd.DataFrame | None = None,
        times: Any = None,
        *,
        statistic: str = "mean",
        prob: float = 0.95,
        effects: Effects = "include",
        seed: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Tabulate the hazard among those still alive. Arguments are those of `survival`."""
        return self._curves(True, new, times, statistic, prob, effects, seed, progress)

    def median(
        self,
        new: pd.DataFrame | None = None,
        *,
        prob: float = 0.95,
        effects: Effects = "include",
        seed: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Summarise each row's median survival time. Beyond follow-up it is an extrapolation."""
        return self._times_table(
            new, effects, seed, lambda laws, rows: laws.median(rows), prob, progress
        )


def _reduce(statistic: str, prob: float, values: Floats) -> Floats:
    values = values.reshape(len(values), -1)
    if statistic == "mean":
        return np.asarray(values.mean(axis=0))
    return summarise(values, prob)[:, INTERVAL_COLUMNS.index(statistic)]


def _statistic(statistic: str, prob: float) -> Callable[[Floats], Floats]:
    check_probability(prob)
    if statistic not in INTERVAL_COLUMNS:
        raise InputError(f"statistic must be one of {INTERVAL_COLUMNS}, not {statistic!r}.")
    return partial(_reduce, statistic, prob)


def _check_causes(fits: Any) -> None:
    if not (
        isinstance(fits, Mapping)
        and len(fits) > 1
        and all(isinstance(x, SurvivalMethods) for x in fits.values())
    ):
        raise InputError(
            "Pass a dict from each of two or more causes to a fit of its survival model, such as "
            'that of "Surv(time, status == 1) ~ x".'
        )
    first, *others = seen = [fit.model.observed() for fit in fits.values()]
    if not all(
        np.shape(x.values) == first.values.shape and np.allclose(x.values, first.values)
        for x in others
    ):
        warn(
            "The fits differ in their rows or times. Each must count the other causes as censored."
        )
    elif shared := int((np.sum([x.events for x in seen], axis=0) > 1).sum()):
        raise InputError(
            f"{shared:,} rows have an event in several of the fits, but causes compete."
        )


def cumulative_incidence(
    fits: Mapping[Any, Fit],
    new: pd.DataFrame | None = None,
    times: Any = None,
    *,
    statistic: str = "mean",
    prob: float = 0.95,
    effects: Effects = "include",
    seed: Seed = None,
) -> pd.DataFrame:
    """Tabulate the chance of having had each of several competing events, as rows by (cause, time).

    Parameters
    ----------
    fits : dict
        From each cause to the fit of a survival model in which the others count as censored.
        The fits are taken as independent, and so are their group effects.
    new, times, statistic, prob, effects, seed
        As in `survival`.
    """
    _check_causes(fits)
    each: list[Any] = list(fits.values())
    reduce, columns = _statistic(statistic, prob), each[0]._time_points(times)
    points, rng = columns.to_numpy(float), np.random.default_rng(recorded_seed(seed))
    end = points.max() or 1.0
    grid = np.unique(
        [*points, *np.linspace(0, end, _GRID_POINTS), *np.geomspace(1e-4 * end, end, _GRID_POINTS)]
    )
    found = [fit._laws(new, effects, rng) for fit in each]
    index, count = found[0][0], min(count_draws(fit._draws) for fit in each)
    if any(len(own[0]) != len(index) for own in found):
        raise InputError("The fits have different rows. Pass the rows to predict as new=.")
    # Fits with one seed share their noise, so their draws are paired at random.
    orders = [rng.permutation(count_draws(fit._draws))[:count] for fit in each]
    values = np.empty((len(index), len(each) * len(points)))
    for rows in blocks(len(index), count * len(grid) // 4):
        curves = [
            laws.curve(rows, grid)[at] for (_, laws, _), at in zip(found, orders, strict=True)
        ]
        spent = -np.diff(np.log(np.maximum(curves, 1e-300)), axis=-1)
        leaving = -np.diff(np.prod(curves, axis=0), axis=-1)
        # In each step, those who leave are shared out by the causes' hazards.
        steps = leaving * spent / np.maximum(spent.sum(axis=0), 1e-300)
        incidence = np.concatenate([0 * steps[..., :1], steps.cumsum(axis=-1)], axis=-1)
        wanted = incidence[..., np.searchsorted(grid, points)].transpose(1, 2, 0, 3)
        values[rows] = reduce(wanted).reshape(len(rows), -1)
    return pd.DataFrame(
        values, index, pd.MultiIndex.from_product([list(fits), columns], names=["cause", "time"])
    )
