"""Effects on the response's own scale: ratios, predictions over a grid, contrasts and slopes."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.columns import as_numbers, column_kind
from bayesmix.data.factors import as_factor, level_label
from bayesmix.data.frames import listing, select_columns, suggestion
from bayesmix.errors import InputError
from bayesmix.results.draws import (
    INTERVAL_COLUMNS,
    blocks,
    check_probability,
    count_draws,
    summarise,
)
from bayesmix.results.prediction import check_effects
from bayesmix.results.protocol import Effects, Model

_GRID_POINTS = 25
_FEW_VALUES = 10
_MOST_CELLS = 10_000
_SLOPE_STEP = 1e-4


def ratio_table(model: Model, logs: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Exponentiate those rows of a table, by label, that are logarithms of ratios."""
    if not (kinds := model.ratios):
        raise InputError(
            "No coefficient of this model is the logarithm of a ratio. That takes an intercept, a "
            "predictor, and a logit, log or cloglog link. Use average_contrast() instead."
        )
    with np.errstate(over="ignore"):
        table = logs.loc[list(kinds)].map(np.exp).assign(kind=list(kinds.values()))
    table.attrs = {"plot": "ratios", "prob": prob}
    return table


@dataclass(frozen=True, eq=False)
class Averages:
    """Expected responses, averaged over rows in which some columns are set to given values."""

    model: Model
    draws: xr.Dataset
    new: Any
    by: str | None
    effects: Effects
    seed: int
    """Every scenario draws the same effects for a new group."""
    prob: float
    progress: bool

    def __post_init__(self) -> None:
        check_effects(self.effects)
        check_probability(self.prob)

    @cached_property
    def rows(self) -> pd.DataFrame:
        source = self.model.fitted_data if self.new is None else self.new
        known = [str(name) for name in self.model.data.columns]
        if self.by is not None and self.new is None and self.by not in known:
            raise InputError(
                f"The model does not use {self.by!r}. Pass the rows that have it as new=."
            )
        rows = select_columns(source, [self.by] if self.by else [], known)
        if not len(rows):
            raise InputError("There are no rows to average over.")
        if self.by and rows[self.by].isna().any():
            raise InputError(
                f"Column {self.by!r} has missing values, so it cannot divide the rows."
            )
        return rows

    def column(self, name: str) -> "pd.Series[Any]":
        """A predictor's fitted values."""
        fitted = self.model.fitted_data
        if not isinstance(name, str) or name not in fitted:
            names = list(map(str, fitted.columns))
            hint = suggestion(str(name), names) or f" It uses {listing(names, 20)}."
            raise InputError(f"The model does not use a column {name!r}.{hint}")
        if name == self.by:
            raise InputError(f"{name!r} cannot both change and divide the rows.")
        return fitted[name]

    def under(self, changes: Mapping[str, Any]) -> tuple[list[Any], Floats]:
        """The levels of `by`, and the average in each, as (draw, level)."""
        rows = self.rows.assign(**changes)
        factor = as_factor(rows[self.by] if self.by else pd.Series(np.zeros(len(rows))))
        # Rows that agree in every column need predicting only once.
        codes = pd.DataFrame({n: pd.factorize(rows.iloc[:, n])[0] for n in range(rows.shape[1])})
        _, first, counts = np.unique(codes, axis=0, return_index=True, return_counts=True)
        weights, levels = (
            counts / np.bincount(factor.codes)[factor.codes[first]],
            factor.codes[first],
        )
        rng = np.random.default_rng(self.seed)
        predictive = self.model.predictive(self.draws, rows.iloc[first], self.effects, rng)
        total = np.zeros((count_draws(self.draws), len(factor.levels)))
        for at in blocks(len(first), len(total), "Averaging", self.progress):
            values = predictive.expected(at)
            for level in np.unique(levels[at]):
                own = levels[at] == level
                total[:, level] += values[:, own] @ weights[at][own]
        return list(factor.levels), total

    def table(
        self,
        names: Sequence[str],
        parts: Iterable[tuple[Sequence[Any], list[Any], Floats]],
        **attrs: Any,
    ) -> pd.DataFrame:
        """Summarise (key, levels of `by`, draws), with a column for each name of the key."""
        keys: list[list[Any]] = []
        values = []
        for key, levels, draws in parts:
            keys += [[*key, *[level] * bool(self.by)] for level in levels]
            values.append(
                np.column_stack(
                    [summarise(draws, self.prob), (draws > attrs.get("null", 0)).mean(axis=0)]
                )
            )
        index = pd.MultiIndex.from_tuples(
            map(tuple, keys), names=[*names, *filter(None, [self.by])]
        )
        flat = index.get_level_values(0) if index.nlevels == 1 else index
        table = pd.DataFrame(np.vstack(values), flat, [*INTERVAL_COLUMNS, "p_above"])
        table = table if "null" in attrs else table[INTERVAL_COLUMNS].copy()
        table.attrs.update(attrs, effects=self.effects, prob=self.prob, response=self._response())
        return table

    def _response(self) -> str:
        observed = self.model.observed()
        what = {"binary": "probability", "binomial": "probability", "ordinal": "mean category"}
        return f"{observed.name}: {what.get(observed.kind, 'mean')}"


def _is_measurement(column: "pd.Series[Any]") -> bool:
    return column_kind(column) == "number" and column.nunique() > _FEW_VALUES


def _listed(name: str, values: Any) -> list[Any]:
    found = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not found:
        raise InputError(f"There are no values for {name!r}.")
    return found


def _require_change(name: str, largest: float) -> None:
    if largest == 0:
        raise InputError(
            f"Predictions do not depend on {name!r}: it is the response, or is switched off."
        )


def grid_table(averages: Averages, variables: Any) -> pd.DataFrame:
    given = (
        variables
        if isinstance(variables, Mapping)
        else dict.fromkeys(_listed("the grid", variables))
    )
    axes = {}
    for name, values in given.items():
        column = averages.column(name)
        if values is None and _is_measurement(column):
            values = np.linspace(column.min(), column.max(), _GRID_POINTS)
        axes[name] = _listed(name, as_factor(column).levels if values is None else values)
    size = math.prod(map(len, axes.values()))
    if not axes or size > _MOST_CELLS:
        raise InputError(
            f"A grid needs a variable, and at most {_MOST_CELLS:,} cells; this has {size:,}."
        )
    cells = itertools.product(*axes.values())
    parts = ((cell, *averages.under(dict(zip(axes, cell, strict=True)))) for cell in cells)
    table = averages.table(list(axes), parts, plot="grid")
    means = table["mean"].to_numpy().reshape(*map(len, axes.values()), -1)
    for number, (name, axis) in enumerate(axes.items()):
        if len(set(axis)) > 1:
            _require_change(name, np.ptp(means, axis=number).max())
    return table


def contrast_table(averages: Averages, variable: str, values: Any, comparison: str) -> pd.DataFrame:
    """Each later value against the first; for a measurement by default, one unit more."""
    if comparison not in ("difference", "ratio"):
        raise InputError(f'comparison must be "difference" or "ratio", not {comparison!r}.')
    column = averages.column(variable)
    if values is None and _is_measurement(column):
        own = as_numbers(select_columns(averages.rows, [variable])[variable])
        settings, names = [own, own + 1], [f"{variable} + 1"]
    else:
        settings = _listed(variable, as_factor(column).levels if values is None else values)
        names = [
            f"{variable}: {level_label(x)} vs {level_label(settings[0])}" for x in settings[1:]
        ]
    if not names:
        raise InputError(f"A contrast needs two values of {variable!r}.")
    (levels, base), *others = (averages.under({variable: setting}) for setting in settings)
    _require_change(variable, max(np.abs(other - base).max() for _, other in others))
    compare = np.subtract if comparison == "difference" else np.divide
    parts = (
        ([name], levels, compare(other, base))
        for name, (_, other) in zip(names, others, strict=True)
    )
    return averages.table(["contrast"], parts, plot=comparison, null=float(comparison == "ratio"))


def slope_table(averages: Averages, variable: str) -> pd.DataFrame:
    """By central differences, inwards at the ends of the fitted range."""
    column = averages.column(variable)
    if column_kind(column) != "number":
        raise InputError(
            f"{variable!r} is not numeric, so it has no slope. Use average_contrast()."
        )
    own, fitted = (
        as_numbers(select_columns(averages.rows, [variable])[variable]),
        as_numbers(column),
    )
    # Small against each value too, so that a logarithm is differenced well near zero.
    width = _SLOPE_STEP * min(
        fitted.std() or 1.0, max(np.abs(own).min(), fitted.std() / 1e3) or 1.0
    )
    lower = np.clip(
        own - width / 2, np.minimum(own, fitted.min()), np.maximum(own, fitted.max()) - width
    )
    try:
        (levels, before), (_, after) = (
            averages.under({variable: x}) for x in (lower, lower + width)
        )
    except InputError as error:
        raise InputError(
            f"There is no slope for {variable!r}; for a factor use average_contrast(). {error}"
        ) from error
    _require_change(variable, np.abs(after - before).max())
    return averages.table(
        ["slope"], [([variable], levels, (after - before) / width)], plot="slope", null=0.0
    )
