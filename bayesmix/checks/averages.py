"""Expected responses, averaged over rows in which some columns are set to given values."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.column_uses import Uses, column_uses
from bayesmix.checks.empty_cells import EmptyCells
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.left_side import LeftSide
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.factors import Factor, as_factor
from bayesmix.data.table.frames import describe_rows, listing, select_columns, suggestion
from bayesmix.errors import InputError
from bayesmix.posterior.draws import INTERVAL_COLUMNS, blocks, count_draws, summarise
from bayesmix.posterior.prediction import check_effects
from bayesmix.posterior.protocol import Effects, Model


@dataclass(frozen=True, eq=False)
class Averages:
    """One request: which rows to average over, within which levels, and with which effects."""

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
    def _given(self) -> pd.DataFrame:
        source = self.model.fitted_data if self.new is None else self.new
        known = [str(name) for name in self.model.data.columns]
        if self.by is not None and self.new is None and self.by not in known:
            raise InputError(
                f"The model does not use {self.by!r}. Pass the rows that have it as new=."
            )
        rows = select_columns(source, [self.by] if self.by else [], known, like=self.model.data)
        if not len(rows):
            raise InputError("There are no rows to average over.")
        if self.by and rows[self.by].isna().any():
            raise InputError(
                f"Column {self.by!r} has missing values, so it cannot divide the rows."
            )
        return rows

    @cached_property
    def _distinct(self) -> tuple[Integers, Floats]:
        """Rows that agree in every column are predicted once: their positions and weights."""
        given = self._given
        weights = row_weights(self.model, given)
        if (odd := ~(np.isfinite(weights) & (weights >= 0))).any():
            rows = describe_rows(given.index, odd)
            raise InputError(f"The trials or weights must be 0 or more, but are not in {rows}.")
        if not weights.any():
            raise InputError("There are no trials or weights above zero to average over.")
        codes = np.column_stack([weights, *(pd.factorize(own)[0] for _, own in given.items())])
        _, first, copy_of = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        totals = np.bincount(copy_of.ravel(), weights)
        kept = np.argsort(first)[totals[np.argsort(first)] > 0]
        return first[kept], totals[kept]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The distinct rows that count."""
        return self._given.iloc[self._distinct[0]]

    @cached_property
    def _levels(self) -> Factor:
        return as_factor(self.rows[self.by] if self.by else pd.Series(np.zeros(len(self.rows))))

    @cached_property
    def _shares(self) -> Floats:
        weights, codes = self._distinct[1], self._levels.codes
        return np.asarray(weights / np.bincount(codes, weights)[codes])

    @cached_property
    def _empty_cells(self) -> EmptyCells | None:
        stated, fitted = self.model.specification(), self.model.fitted_data
        if "parameters" in stated:
            return None  # A curve's covariates are refused if they are collinear.
        return EmptyCells(
            self.model.designs[0].formula, fitted, row_weights(self.model, fitted) > 0
        )

    def column(self, name: str) -> tuple["pd.Series[Any]", Uses]:
        """A predictor's fitted values, and the parts that it plays."""
        fitted = self.model.fitted_data
        if not isinstance(name, str) or name not in fitted:
            names = list(map(str, fitted.columns))
            hint = suggestion(str(name), names) or f" It uses {listing(names, 20)}."
            raise InputError(f"The model does not use a column {name!r}.{hint}")
        if name == self.by:
            raise InputError(f"{name!r} cannot both change and divide the rows.")
        if not (uses := column_uses(self.model, name, self.effects)):
            raise InputError(
                f"Predictions do not depend on {name!r}: it is the response, the trials or a "
                f'weight, acts only on the spread, or is switched off by effects="{self.effects}".'
            )
        return fitted[name], uses

    def predictions(
        self, scenarios: Sequence[Mapping[str, Any]], positions: Integers | None = None
    ) -> Iterator[tuple[Integers, Floats]]:
        """Blocks of positions in `rows`, with their predictions as (draw, scenario, row).

        Scenarios are predicted together, so that they agree on the effect of a new group.
        """
        count, n_draws = len(self.rows), count_draws(self.draws)
        positions = np.arange(count) if positions is None else positions
        frames = [self.rows.assign(**changes) for changes in scenarios]
        changed, rng = pd.concat(frames), np.random.default_rng(self.seed)
        try:
            predictive = self.model.predictive(self.draws, changed, self.effects, rng)
        except InputError:
            # One scenario's own error counts and names the rows as the user knows them.
            for frame in frames:
                self.model.predictive(self.draws, frame, self.effects, rng)
            raise
        if self._empty_cells:
            self._empty_cells.warn_of(changed)
        # A forecast of correlated residuals would count as an effect of time.
        expected = getattr(predictive, "marginal", predictive.expected)
        starts = count * np.arange(len(scenarios))[:, None]
        for block in blocks(len(positions), n_draws * len(scenarios), "Averaging", self.progress):
            values = expected((starts + positions[block]).ravel())
            yield positions[block], values.reshape(n_draws, len(scenarios), len(block))

    def zeros(self, *shape: int) -> Floats:
        """An empty total, as (draw, ..., level of `by`)."""
        return np.zeros((count_draws(self.draws), *shape, len(self._levels.levels)))

    def add(self, total: Floats, positions: Integers, values: Floats) -> None:
        """Add these rows' share of the average in each level."""
        levels, shares = self._levels.codes[positions], self._shares[positions]
        for level in np.unique(levels):
            total[..., level] += values[..., levels == level] @ shares[levels == level]

    def under(self, *scenarios: Mapping[str, Any]) -> Floats:
        """The averages, as (scenario, draw, level of `by`)."""
        total = self.zeros(len(scenarios))
        for positions, values in self.predictions(scenarios):
            self.add(total, positions, values)
        return total.swapaxes(0, 1)

    def table(
        self,
        names: Sequence[str],
        parts: Iterable[tuple[Sequence[Any], Floats]],
        **attrs: Any,
    ) -> pd.DataFrame:
        """Summarise (key, draws), with a column for each name of the key."""
        keys: list[list[Any]] = []
        values = []
        for key, draws in parts:
            keys += [[*key, *[level] * bool(self.by)] for level in self._levels.levels]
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
        what = {
            "binary": "probability",
            "binomial": "probability",
            "ordinal": "mean category",
            "categorical": "probability",
        }
        return f"{observed.name}: {what.get(observed.kind, 'mean')}"


def row_weights(model: Model, rows: pd.DataFrame) -> Floats:
    """How many observations each row stands for: its trials or its weight, if it states them."""
    stated = model.specification()
    if stated.get("weights") in list(rows.columns):
        return as_numbers(rows[stated["weights"]])
    design, counts = model.designs[0], np.ones(len(rows))
    left = design.response.stated if design.response else LeftSide()
    for node in filter(None, map(left.additions.get, ("weights", "trials"))):
        if set(column_names(node)) <= set(rows):
            counts = counts * as_numbers(design.addition(node, rows))
    if left.function == "cbind" and model.observed().kind == "binomial":
        parts = left.parts
        absent = [name for name in column_names(*parts) if name not in rows]

        def total(frame: pd.DataFrame) -> Floats:
            evaluator = Evaluator(frame, {}, fitting=True)
            each = (evaluator.scope(part).finite_column(evaluator.value(part)) for part in parts)
            return np.asarray(sum(each))

        # In cbind(k, n - k) the column k cancels, so new rows need not have it.
        for unknown in ([*absent, *column_names(parts[0])], absent):
            known = rows[[name for name in column_names(*parts) if name not in unknown]]
            one, other = (
                on_complete_rows(
                    known.assign(**dict.fromkeys(unknown, value)), total, "Give the trials."
                )
                for value in (1.0, 2.0)
            )
            if np.allclose(one, other, rtol=1e-12):
                return one * counts
    return counts
