"""A normal response with correlated residuals: in the sampler, in PyMC and in predictions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.engine.latent import Likelihood, Serial, Weights
from bayesmix.families.base import Family, Given
from bayesmix.families.normal import Gaussian
from bayesmix.kernels.serial import LINK_NAMES, series_constants, series_rows, series_weights
from bayesmix.posterior.draws import count_draws
from bayesmix.terms.markov import Process
from bayesmix.terms.series import Residuals


def takes_residuals(family: Family) -> bool | None:
    """For `Setting.residuals`."""
    if not (isinstance(law := getattr(family, "base", None), Gaussian) and law.name == "gaussian"):
        return None
    return law is family and law.plain and "se" not in law.response.additions


def serial_likelihood(
    residuals: Residuals, family: Family, parameters: Sequence[int]
) -> tuple[Likelihood, Serial]:
    """`parameters` are the positions of the correlation's, and of any constant sigma."""
    law, times, plain = cast(Gaussian, family), residuals.times, family.likelihood()
    rows, known = np.arange(len(law.values)), law.known_sigma or 0.0
    before = np.where(times.linked[times.codes], residuals.order[times.codes - 1], rows)
    gaps = times.in_steps(times.gaps)[times.codes]
    likelihood = replace(
        plain,
        rows=series_rows,
        response=[law.values, np.sqrt(law.trials), gaps, 1.0 * (rows - before), np.ones(len(rows))],
        normaliser=series_constants,
        table=[times.continuous, known, law.modelled, LINK_NAMES.index(law.link.name)],
        n_shared=0,
    )
    count, exact = 2 * len(times.distinct) + 1, plain.rows is None
    weights = Weights.of(series_weights, count, times.table(known, 0), parameters)
    numbers = times.gap_numbers[times.codes]
    return likelihood, Serial(
        residuals.order, before, numbers, weights if exact else None, plain if exact else None
    )


def observe(
    residuals: Residuals,
    family: Family,
    name: str,
    predictor: Any,
    own: Mapping[str, Any],
    free: Any,
) -> None:
    """The response is one vector, so PyMC has no log-likelihood by row to mislead `loo` with."""
    import pymc as pm
    import pytensor.tensor as pt

    law, times, order = cast(Gaussian, family), residuals.times, residuals.order
    given = Given(predictor, own, law.trials, law.known)

    def logp(value: Any, mean: Any, sd: Any, parameter: Any) -> Any:
        noise, given_last = times.whiten(pt, parameter, ((value - mean) / sd)[..., order])
        return (-0.5 * (noise**2 + np.log(2 * np.pi)) - pt.log(given_last * sd)).sum(axis=-1)

    def random(mean: Floats, sd: Floats, parameter: Floats, rng: Any, size: Any = None) -> Floats:
        noise = rng.standard_normal(np.broadcast_shapes((*(size or ()), 1), mean.shape))
        return np.asarray(mean + sd * times.colour(np, parameter, noise)[..., times.codes])

    arguments = law.location(given), law._sd(given) * pt.ones(len(order)), free
    pm.CustomDist(
        name,
        *arguments,
        logp=logp,
        random=random,
        signature="(n),(n),(k)->(n)",
        observed=law.values,
        dims="row",
    )


class SerialPredictions:
    """The residuals of some rows, in units of their SDs. Methods give (draws, rows).

    A new row at a time that its series lacks is conditioned on that series' fitted residuals.
    Any other row is a replicate, whose residual is drawn afresh with the same correlation.
    """

    def __init__(
        self,
        residuals: Residuals,
        draws: xr.Dataset,
        new: Any,
        index: pd.Index,
        errors: Callable[[Integers], Floats] | None,
    ) -> None:
        """`errors` gives the fitted rows' own, unless the groups' effects are switched off."""
        self._times, self._new, self._index = residuals.times, new, index
        bridge, zeros = residuals.bridge(draws), np.zeros((count_draws(draws), 1))
        self._fresh = Process(np.empty(0, complex), lambda at: zeros[:, at], bridge)
        self._fitted = errors and Process(
            self._times.points, lambda at: errors(residuals.order[at]), bridge
        )

    @cached_property
    def _located(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's point, and whether it is conditioned."""
        times = self._times
        if self._new is None:
            return times.points[times.codes], np.zeros(len(times.codes), bool)
        rows = times.locate(self._new, self._index)
        points = rows.values[:, 0]
        unseen = (rows.codes == len(times.points)) & (points.real <= times.points[-1].real)
        return points, unseen & bool(self._fitted)

    def forecast(self, rows: Integers) -> tuple[Floats | float, Floats | float]:
        """The mean and the variance."""
        if not self._fitted or not (marked := self._located[1][rows]).any():
            return 0.0, 1.0
        mean, variance = self._fitted.conditional(self._located[0][rows])
        return mean * marked, np.where(marked, variance, 1.0)

    def draw(self, rows: Integers, rng: np.random.Generator) -> Floats:
        points, marked = (values[rows] for values in self._located)
        fresh = self._fresh.draw(points[~marked], rng)
        values = np.empty((len(fresh), len(rows)))
        values[:, ~marked] = fresh
        if self._fitted and marked.any():
            values[:, marked] = self._fitted.draw(points[marked], rng)
        return values

    def given_others(self, rows: Integers, earlier: bool = False) -> tuple[Floats, Floats]:
        """The mean and the SD given all other fitted rows, or only the `earlier` ones."""
        assert self._fitted
        points, process = self._located[0][rows], self._fitted
        mean, variance = (
            process.given_earlier(points) if earlier else process.conditional(points, False)
        )
        return mean, np.sqrt(variance)
