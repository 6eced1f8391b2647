"""The average outcome over the fitted rows, with some columns or group effects set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.averages import row_weights
from bayesmix.checks.kaplan_meier import kaplan_meier
from bayesmix.checks.replicates import choose, spaced_draws
from bayesmix.errors import InputError
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.protocol import Effects, Model, Observed, Predictive

_MOST_CATEGORIES = 8
_POOL = 20
_POINTS, _MOST_REPEATS = 200, 50


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the findings are about."""

    model: Model
    phrase: str
    axis: str
    is_chance: bool = False
    horizon: float | None = None
    category: int | None = None

    def of(self, predictive: Predictive, rows: Integers) -> Floats:
        if self.horizon is not None:
            return predictive.survival(rows, np.array([self.horizon]))[..., 0]
        # A forecast of correlated residuals would count as an effect of time.
        return np.asarray(getattr(predictive, "marginal", predictive.expected)(rows))

    @cached_property
    def observed(self) -> Observed:
        return self.model.observed()

    def in_data(self, rows: Integers) -> float:
        """Its crude value in these rows."""
        seen = self.observed
        if self.horizon is not None:
            entry, events = (np.asarray(x)[rows] for x in (seen.entry, seen.events))
            curve = kaplan_meier(entry, seen.values[rows], events)
            reached = curve.survival[np.searchsorted(curve.times, self.horizon, "right") - 1]
            return float(reached) if seen.values[rows].max() >= self.horizon else math.nan
        weights = np.ones(len(rows)) if seen.weights is None else seen.weights[rows]
        values = seen.values[rows] if self.category is None else seen.values[rows] == self.category
        total = weights.sum() if seen.trials is None else weights @ seen.trials[rows]
        return float(weights @ values / total) if total else math.nan


def outcomes(model: Model) -> list[Outcome]:
    seen = model.observed()
    name = seen.name
    if seen.kind == "survival":
        horizon = float(f"{np.median(seen.values):.2g}")
        phrase = f"the chance of no event by {name} {horizon:g}"
        return [Outcome(model, phrase, f"Event-free at {horizon:g}", True, horizon)]
    if seen.kind == "categorical":
        return [
            Outcome(
                cast(Any, model).focused(category=k),
                f"the chance that {name} is {x}",
                f"{name} = {x}",
                True,
                category=k,
            )
            for k, x in enumerate(seen.categories[:_MOST_CATEGORIES])
        ]
    if seen.kind == "binary":
        event = seen.categories[1] if seen.categories else "1"
        return [Outcome(model, f"the chance that {name} is {event}", f"{name} = {event}", True)]
    if seen.kind == "binomial":
        return [Outcome(model, f"the share of {name} among trials", f"Share of {name}", True)]
    if seen.kind == "ordinal":
        scale = f"scored from {seen.scores[0]:g} to {seen.scores[-1]:g}"
        return [Outcome(model, f"the average {name} ({scale})", name)]
    return [Outcome(model, f"the average {name}", name)]


def population_effects(model: Model) -> Effects:
    """The fitted groups' own effects would give intervals that hold for those groups alone.

    A nonlinear curve is told for a typical subject, and an inverse link has no average.
    """
    stated = model.specification()
    return "zero" if "parameters" in stated or stated.get("link") == "inverse" else "average"


class Scenarios:
    """Averages over at most so many of the fitted rows, under at most so many draws."""

    def __init__(
        self,
        outcome: Outcome,
        draws: xr.Dataset,
        n_rows: int,
        n_draws: int,
        effects: Effects | None = None,
    ) -> None:
        self.outcome, model = outcome, outcome.model
        self.draws, fitted = spaced_draws(draws, 1, n_draws), model.fitted_data
        self._effects = effects or population_effects(model)
        rows = fitted if len(fitted) <= n_rows else self._spread(fitted, n_rows)
        weights = row_weights(model, rows)
        self._rows, self._shares = rows[weights > 0], weights[weights > 0] / weights.sum()

    def _spread(self, fitted: pd.DataFrame, count: int) -> pd.DataFrame:
        """Rows evenly spaced in their predictions, whose average is close to that of all."""
        pool = fitted.iloc[choose(len(fitted), _POOL * count, generator(0))]
        few = spaced_draws(self.draws, 1, 8)
        effects: Effects = "zero" if self._effects == "average" else self._effects
        predictive = self.outcome.model.predictive(few, pool, effects, generator(0))
        order = np.argsort(self.outcome.of(predictive, np.arange(len(pool))).mean(axis=0))
        return pool.take(order[((np.arange(count) + 0.5) * len(pool) / count).astype(int)])

    def _predictive(
        self,
        settings: Sequence[Mapping[str, Any]],
        effects: Effects,
        rows: pd.DataFrame | None = None,
    ) -> Predictive:
        rows = self._rows if rows is None else rows
        rows = pd.concat([rows.assign(**own) for own in settings], ignore_index=True)
        return self.outcome.model.predictive(self.draws, rows, effects, generator(0))

    def _average(self, predictive: Predictive, count: int) -> Floats:
        size, n_draws = len(self._rows), count_draws(self.draws)
        total, starts = np.zeros((n_draws, count)), size * np.arange(count)[:, None]
        if pool := getattr(predictive, "pool", None):
            pool(size, min(math.ceil(_POINTS * self._shares @ self._shares), _MOST_REPEATS))
        for at in blocks(size, n_draws * count):
            values = self.outcome.of(predictive, (starts + at).ravel())
            total += values.reshape(n_draws, count, len(at)) @ self._shares[at]
        if not np.isfinite(total).all():
            raise InputError("Under some draws the prediction is undefined.")
        return total.T

    def under(self, *settings: Mapping[str, Any]) -> Floats:
        """As (setting, draw)."""
        return self._average(self._predictive(settings, self._effects), len(settings))

    def in_own_groups(self, positions: Integers, settings: Sequence[Mapping[str, Any]]) -> Floats:
        """The posterior means of some fitted rows, as (setting, row)."""
        rows = self.outcome.model.fitted_data.iloc[positions]
        every = np.arange(len(settings) * len(rows))
        values = self.outcome.of(self._predictive(settings, "include", rows), every)
        return np.asarray(values.mean(axis=0).reshape(len(settings), -1))

    def in_groups(
        self, roots: Mapping[str, Floats], standard: Floats, *settings: Mapping[str, Any]
    ) -> Floats:
        """With all rows in one group, whose standard effects are given: (group, setting, draw)."""
        predictive = self._predictive([own for _ in standard for own in settings], "include")
        codes = np.repeat(np.arange(len(standard)), len(settings) * len(self._rows))
        ends = np.cumsum([root.shape[-1] for root in roots.values()])
        for (variable, root), own in zip(
            roots.items(), np.split(standard, ends[:-1], 1), strict=True
        ):
            predictive.replace_effects(variable, own @ root.swapaxes(1, 2), codes)
        found = self._average(predictive, len(standard) * len(settings))
        return found.reshape(len(standard), len(settings), -1)
