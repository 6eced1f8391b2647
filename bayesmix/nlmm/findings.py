"""Findings about a curve's parameters, for dosing records, whose rows cannot be changed singly."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import special

from bayesmix.arguments import generator
from bayesmix.arrays import Floats
from bayesmix.checks.findings.columns import Column
from bayesmix.checks.findings.sentences import OPEN, Finding
from bayesmix.checks.findings.wording import Words, sentence
from bayesmix.checks.replicates import choose, spaced_draws
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.columns import is_quantity
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.figures import canvas
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.structure import Structure

_MOST_DRAWS, _MOST_SUBJECTS, _MOST_LEVELS = 2000, 500, 8


class _Parameter:
    def __init__(
        self, structure: Structure, name: str, rows: pd.DataFrame, draws: xr.Dataset, prob: float
    ) -> None:
        self._structure, self._name, self._draws, self._prob = structure, name, draws, prob
        self._at, self._words = structure.names.index(name), Words(False, prob)
        self._natural = TRANSFORMS[structure.declared[name].transform].inverse
        self._population, first = structure.population(draws), np.unique(structure.codes, True)[1]
        self._chosen = choose(len(first), _MOST_SUBJECTS, generator(0))
        self._subjects = rows.iloc[first[self._chosen]]

    def _means(self, **settings: Any) -> Floats:
        """On the transformed scale, as (draw, subject)."""
        structure, subjects = self._structure, self._subjects.assign(**settings)
        own = structure.owner == self._at
        with collecting_warnings():
            design = structure.covariates.encode(subjects, len(subjects))
        return np.asarray(self._population.coefficients[:, own] @ design[:, own].T)

    def _typical(self, column: Column, values: Sequence[Any]) -> Floats:
        """As (value, draw), with the other covariates at their means."""
        means = [self._means(**{column.name: value}).mean(axis=1) for value in values]
        return np.asarray(self._natural(np.array(means)))

    def findings(self) -> Iterator[Finding]:
        structure, name, words = self._structure, self._name, self._words
        centre, group = self._means().mean(axis=1), structure.term.group
        design = structure.covariates.designs.get(name)
        text = f"in a typical level of {group}, {name} is "
        text += words.level_and_interval(self._natural(centre))
        if self._at < structure.n_between:
            reach = special.ndtri(0.9) * self._population.sd[:, self._at]
            low, high = self._natural(centre - reach), self._natural(centre + reach)
            text += (
                f". Between levels{' with the same covariates' * bool(design)}, it runs from "
                f"{words.level(low)} to {words.level(high)} in the middle 80% of them"
            )
        yield Finding(name, sentence(text))
        for label in column_names(*design.parsed.predictors()) if design else ():
            if label in self._subjects and (own := self._subjects[label]).nunique() > 1:
                try:
                    yield self._of_column(own)
                except InputError as error:
                    yield Finding(label, f"Nothing is said here of {label}. {error}")

    def _of_column(self, values: "pd.Series[Any]") -> Finding:
        is_factor = not is_quantity(values) or values.nunique() <= 3
        column, words = Column(str(values.name), values, is_factor), self._words
        levels = column.levels[:_MOST_LEVELS] if is_factor else column.at(0.1, 0.9)
        (first, *others), (start, *names) = self._typical(column, levels), map(column.shown, levels)
        changes = "; ".join(
            f"{words.change(own - first)} where it is {shown}{OPEN * words.open(own - first)}"
            for own, shown in zip(others, names, strict=True)
        )
        text = f"the typical {self._name} is {words.level(first)} where {column.name} is {start}"
        title = f"Effect of {column.name} on {self._name}"
        return Finding(title, sentence(f"{text}, and {changes}"), partial(self._draw, column))

    def _draw(self, column: Column) -> Figure:
        figure, axes = canvas.new_axes(column.name, self._name)
        places, tail = column.position(grid := column.grid()), (1 - self._prob) / 2
        low, middle, high = np.quantile(self._typical(column, grid), [tail, 0.5, 1 - tail], axis=1)
        if column.is_factor:
            axes.vlines(places, low, high, color=canvas.BAND, lw=9)
            canvas.level_ticks(axes, list(map(column.shown, grid)))
        else:
            axes.fill_between(places, low, high, color=canvas.BAND, lw=0)
        axes.plot(places, middle, "o" if column.is_factor else "-", label="Model")
        variable = self._structure.term.variable
        if variable in self._draws and self._at < self._structure.n_between:
            effects = self._draws[variable].to_numpy()[..., self._at].mean(axis=(0, 1))
            own = self._natural(self._means().mean(axis=0) + effects[self._chosen])
            axes.plot(column.numbers, own, "x", c=canvas.INK, ms=4, label="Each one's estimate")
        canvas.legend_above(axes, 2)
        return figure


def parameter_findings(
    structure: Structure, rows: pd.DataFrame, draws: xr.Dataset, prob: float
) -> list[Finding]:
    few = spaced_draws(draws, 1, _MOST_DRAWS)
    names = (name for name in structure.declared if name not in structure.family.errors)
    return [x for name in names for x in _Parameter(structure, name, rows, few, prob).findings()]
